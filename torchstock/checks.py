"""Checks of arguments and settings, with one wording for all."""

from __future__ import annotations

import math
from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

from torchstock.errors import InputError


def check_number(name: str, value: Any, low: float = 0.0, high: float = math.inf, whole: bool = False) -> None:
    """A setting must be finite and from `low` to `high`."""
    is_number = isinstance(value, Integral if whole else Real) and not isinstance(value, bool)
    if is_number and math.isfinite(value) and low <= value <= high:
        return
    kind = "whole number" if whole else "number"
    ends = f"from {low:g} to {high:g}" if high < math.inf else f"of {low:g} or more"
    raise InputError(f"{name} is {value!r}; give a {kind} {ends}")


def check_choice(name: str, value: Any, allowed: Sequence[Any]) -> None:
    if value not in allowed:
        listed = ", ".join(str(each).lower() if isinstance(each, bool) else str(each) for each in allowed)
        raise InputError(f"{name} is {value!r}, which is not supported; choose from {listed}")


def check_flags(**settings: Any) -> None:
    for name, value in settings.items():
        check_choice(name, value, (True, False))


def check_positive(**settings: float | None) -> None:
    for name, value in settings.items():
        is_positive = isinstance(value, int | float) and 0 < value < math.inf
        if value is not None and not is_positive:
            raise InputError(f"{name} is {value!r}; give a number above zero")


def check_level(level: float) -> None:
    if not 0 < level < 1:
        raise InputError(f"the level is {level}; give a probability such as 0.95")
