"""Inside the closed loop: the data that the true stock gives."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd
from torch import Tensor

from torchstock.advice.dynamics import Year
from torchstock.fitting import rng
from torchstock.fitting.model import Model
from torchstock.studies._scenarios import changed_by_user, typical_of
from torchstock.studies.departures import Departures


class Observations(Model):
    """Just observations, with their table: the real ones, and those that have been simulated so far."""

    def __init__(self, table: pd.DataFrame, observed: Tensor) -> None:
        super().__init__({}, None, {"observed": observed})
        self.table = table

    def observation_table(self) -> pd.DataFrame:
        return self.table


class ObservationModel(ABC):
    """Follows the true stock of each replicate through the years. `table` has the real cells and the coming ones."""

    table: pd.DataFrame

    @abstractmethod
    def data(self, years: int) -> Any:
        """The real data, with room for so many more years."""

    @abstractmethod
    def observe(self, dynamics: Any, state: Any, year: int, level: Tensor, found: Year, following: Any) -> None:
        """Take note of a year, which led from `state` to `following`."""

    @abstractmethod
    def observations(self) -> Observations:
        """All so far. Later years' cells hold no meaningful values."""


@dataclass(frozen=True)
class Reporting:
    """How a scenario changes the simulated data of these replicates. `model` is the fit to the real data."""

    departures: Departures
    model: Model
    seed: int
    replicates: Sequence[int]

    def reported(self, table: pd.DataFrame, drawn: Tensor, expected: Callable[[], Tensor]) -> Tensor:
        """In place of the logs that were `drawn` [replicate, cell]. `expected` gives them without their errors."""
        departures = self.departures
        if departures.settings:
            ages = getattr(self.model, "ages", ())
            drawn = departures.observed(table, expected(), drawn, typical_of(self.model, table), ages)
        if departures.change is not None:
            drawn = changed_by_user(departures.change, table, drawn, self.replicates, self.seed)
        return drawn


def observation_noise(seed: int, replicates: Sequence[int], cells: int, like: Tensor) -> Tensor:
    """[replicate, cell], standard normal. The cells are in order of time, so a longer run begins with the same."""
    return rng.draws([seed, rng.Stream.OBSERVATION_ERROR], replicates, lambda x: x.standard_normal(cells), like)
