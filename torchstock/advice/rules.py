"""Harvest rules: from what an assessment perceives to a target for the coming year."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from torchstock.checks import check_choice, check_number
from torchstock.errors import InputError


@dataclass(frozen=True)
class Perception:
    """Arrays have a value for each replicate.

    Attributes:
        year: the one that the advice is for.
        stock: the SSB or biomass that is expected for it, if fishing goes on as it is.
        f, catch: of the year before it.
    """

    year: int
    stock: np.ndarray
    f: np.ndarray
    catch: np.ndarray


Rule = Callable[[Perception], tuple[str, "np.ndarray | float"]]
"""It gives ("f", values) or ("catch", values)."""


def target_of_rule(rule: Rule, perceived: Perception) -> tuple[bool, np.ndarray]:
    """Whether it is an F, and its values."""
    found = rule(perceived)
    problem = InputError('a rule must give ("f", values) or ("catch", values), with a value of 0 or more for each')
    try:
        kind = found[0]
        values = np.broadcast_to(np.asarray(found[1], dtype=float), perceived.stock.shape)
    except (TypeError, ValueError, IndexError):
        raise problem from None
    if kind not in ("f", "catch") or (values < 0).any():
        raise problem
    return kind == "f", values


@dataclass(frozen=True)
class HockeyStick:
    """The ICES advice rule: `f` at or above the `trigger` stock, and less in proportion under it."""

    f: float
    trigger: float

    def __post_init__(self) -> None:
        check_number("f", self.f, 0)
        check_number("trigger", self.trigger, 1e-300)

    def __call__(self, perceived: Perception) -> tuple[str, np.ndarray]:
        return "f", self.f * np.minimum(perceived.stock / self.trigger, 1)


@dataclass(frozen=True)
class IcesRule:
    """The three rules of ICES's workshop on North Sea stocks (2019). All are a `HockeyStick` at or above `blim`.

    Under `blim`, "A" goes on down to zero, "B" has a quarter of `f`, and "C" has the greater of those two.
    """

    f: float
    trigger: float
    kind: str = "A"
    blim: float | None = None

    def __post_init__(self) -> None:
        HockeyStick(self.f, self.trigger)
        check_choice("kind", self.kind, ("A", "B", "C"))
        if self.kind != "A" or self.blim is not None:
            check_number("blim", self.blim, 0)

    def __call__(self, perceived: Perception) -> tuple[str, np.ndarray]:
        _, sliding = HockeyStick(self.f, self.trigger)(perceived)
        if self.kind == "A":
            return "f", sliding
        quarter = self.f / 4
        under_blim = quarter if self.kind == "B" else np.maximum(sliding, quarter)
        return "f", np.where(perceived.stock < self.blim, under_blim, sliding)


@dataclass(frozen=True)
class ConstantF:
    f: float

    def __post_init__(self) -> None:
        check_number("f", self.f, 0)

    def __call__(self, perceived: Perception) -> tuple[str, float]:
        return "f", self.f


@dataclass(frozen=True)
class ConstantCatch:
    catch: float

    def __post_init__(self) -> None:
        check_number("catch", self.catch, 0)

    def __call__(self, perceived: Perception) -> tuple[str, float]:
        return "catch", self.catch
