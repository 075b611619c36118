"""When a model's data end. Only values count: a row in which all are missing is as if it were not there."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from torchstock.engine.batched import to_numpy
from torchstock.errors import InputError
from torchstock.fitting.capabilities import HasKnownInputs
from torchstock.fitting.model import Model
from torchstock.fitting.own_terms import check_terms_use_observed
from torchstock.fitting.timed import USUAL_STEP, HasObservationTimes

INSTANT = 1e-6
"""In years; two times that are closer are the same."""


@dataclass(frozen=True)
class Calendar:
    """The whole years of a single model's data.

    Attributes:
        cells: the observation table, and whether each cell `is_seen` and `is_dating`. Weights and maturities may run
            on past the stock's own data, so they do not date it. `start` and `end` are those of the cell's period.
        last_input: the last year of the catches that are taken as known, or minus infinity.
        overhang: how many years the model runs on after its data.
        horizon: the year in which the model ends at the latest.
    """

    cells: pd.DataFrame
    last_input: float
    overhang: float
    horizon: float

    @classmethod
    def of(cls, model: Model, purpose: str) -> Calendar:
        table = model.observation_table()
        if table.empty:
            raise InputError(f"{purpose} needs observations, and {model.family} is fitted to none")
        if not _knows_the_years(model):
            raise InputError(
                f"{purpose} needs the year of each observation, but {model.family} has {len(table)} observations in "
                f"{len(model.years)} years and no `observation_table` that dates them"
            )
        check_terms_use_observed(model, purpose)
        start, end = _periods(model, table)
        cells = table.assign(
            start=start,
            end=end,
            year=np.floor(table["year"].astype(float)),
            is_seen=~np.isnan(to_numpy(model.observed[0])),
            is_dating=table["kind"] != "biology",
        )
        last_input = model.last_input_year() if isinstance(model, HasKnownInputs) else -math.inf
        last_row = max(cells["year"][cells["is_dating"]].max(), last_input)
        return cls(cells, last_input, model.years[-1] - last_row, model.horizon.item())

    def _years(self, kept: np.ndarray | bool = True) -> pd.Series:
        return self.cells["year"][self.cells["is_seen"] & self.cells["is_dating"] & kept]

    @property
    def earliest(self) -> float:
        return self._years().min()

    @property
    def latest(self) -> float:
        return max(self._years().max(), self.last_input)

    @property
    def end(self) -> float:
        """The model's last year, were there no empty rows."""
        return self.end_with(True)

    def end_with(self, kept: np.ndarray | bool) -> float:
        """The same with only these observations. The known catches all stay."""
        latest = max([self.last_input, *self._years(kept)])
        return float(min(latest + self.overhang, self.horizon))

    def seen(self) -> pd.DataFrame:
        """The cells that have a value and date the stock."""
        return self.cells[self.cells["is_seen"] & self.cells["is_dating"]]

    def catches_end(self) -> float:
        """The time at which the last catch period ends, or minus infinity."""
        seen = self.seen()
        return float(max([self.last_input + 1, *seen["end"][seen["kind"] == "catch"]]))

    def fleet_ends(self) -> pd.Series:
        """For each cell, the last year in which its fleet has a value; NaN if it has none."""
        seen_years = self.cells["year"].where(self.cells["is_seen"])
        return seen_years.groupby(self.cells["fleet"]).transform("max")

    def catch_limit(self) -> float:
        """The last year with a catch, if empty rows follow it. The catch that a model gives for those is a forecast."""
        catches = self.cells[self.cells["kind"] == "catch"]
        last = catches["year"][catches["is_seen"]].max()
        return last if last < catches["year"].max() else math.inf


def time_step(model: Model) -> float:
    return model.time_step if isinstance(model, HasObservationTimes) else USUAL_STEP


def _periods(model: Model, table: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """The start and end [observation]. In a model by whole years a catch fills its year; the rest is at mid-year."""
    times = table["year"].to_numpy(float)
    if isinstance(model, HasObservationTimes):
        return times, times + model.observation_lengths()
    years = np.floor(times)
    is_catch = (table["kind"] == "catch").to_numpy()
    return np.where(is_catch, years, years + 0.5), np.where(is_catch, years + 1, years + 0.5)


def _knows_the_years(model: Model) -> bool:
    lists_them = hasattr(model, "_table") or type(model).observation_table is not Model.observation_table
    return lists_them or model.observed.shape[1] == len(model.years)
