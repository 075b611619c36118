"""Harvest rules: from what an assessment perceives to a target for the coming year."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from torchstock.checks import check_number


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
