"""A fitted stock's coming years, for many draws at once. Any axes before the draw's are options."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

from torch import Tensor

from torchstock.studies.departures import Departures


class Year(NamedTuple):
    """[..., draw]. `stock` is the SSB, or a biomass model's biomass at the start of the year."""

    stock: Tensor
    f: Tensor
    catch: Tensor
    recruits: Tensor


class Dynamics(ABC):
    """Years are counted from `first_year`. A year's F is a level [..., draw or 1] times that year's `unit_f`.

    Attributes:
        names: what tables call the fields of a `Year`, as far as this kind of stock has them.
        start: the state in the first year.
        last_catch_year: in a closed loop, an assessment knows the catch up to this year, and needs no quota for it.
    """

    names: tuple[str, ...]
    first_year: int
    start: Any
    highest_f: float
    last_catch_year = 0

    @abstractmethod
    def unit_f(self, year: int) -> Tensor:
        """[draw], the F at level 1."""

    @abstractmethod
    def advance(self, state: Any, year: int, level: Tensor) -> tuple[Year, Any]:
        """What happens in the year, and the state that it leaves."""

    def depart(self, departures: Departures) -> None:  # noqa: B027
        """Take on those that change the stock itself. A biomass has none."""

    def details(self, state: Any, year: int, level: Tensor) -> dict[str, Tensor]:
        """What a forecast reports beyond a `Year`, [..., draw], such as the landings."""
        return {}
