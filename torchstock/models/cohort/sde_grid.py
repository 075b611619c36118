"""The time grid of the cohort SDE: the catch periods, cut at each New Year, and the gaps between them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from torchstock.data.periods import checked_periods
from torchstock.data.stock import Stock, span
from torchstock.errors import InputError

_DIGITS = 9


def periods_of(stock: Stock) -> pd.DataFrame:
    """The stock's own, or else each year's catch as a period with one unit of effort."""
    if stock.periods is None:
        by_year = stock.catches[0].values.rename_axis(index="start")
        table = by_year.reset_index().melt("start", value_name="catch")
        table = table.assign(end=table["start"] + 1, effort=1.0, catch=table["catch"].clip(lower=0))
        return checked_periods(table)
    table = checked_periods(stock.periods)
    outside = (table["start"] < stock.years[0]) | (table["end"] > stock.years[-1] + 1) | ~table["age"].isin(stock.ages)
    if outside.any():
        problem = f"a period lies outside the stock's years {span(stock.years)} and ages {span(stock.ages)}"
        raise InputError(f"{problem}; extend the other files", stock.periods.attrs.get("path"), outside.idxmax())
    return table


@dataclass
class Steps:
    """Arrays over the steps. `period` is −1 between periods, where the `effort` is zero."""

    start: np.ndarray
    length: np.ndarray
    year: np.ndarray
    period: np.ndarray
    effort: np.ndarray

    @classmethod
    def of(cls, periods: pd.DataFrame, years: list[int]) -> Steps:
        """Effort is even within a period. Years after the last one repeat the effort of the year before them."""
        spans = periods.groupby("start", as_index=False)[["end", "effort"]].first().round(_DIGITS)
        edges = np.unique([*spans["start"], *spans["end"], *years, years[-1] + 1])
        start = edges[:-1]
        length = np.diff(edges)
        year = np.floor(start).astype(int)

        # A step is of the latest period to have started, unless that has already ended.
        latest = np.searchsorted(spans["start"], start, side="right") - 1
        in_period = (latest >= 0) & (start < spans["end"].to_numpy()[latest])
        period = np.where(in_period, latest, -1)

        effort_per_year = (spans["effort"] / (spans["end"] - spans["start"])).to_numpy()
        effort = np.where(in_period, effort_per_year[period] * length, 0.0)
        last_year = year[in_period].max()
        effort = np.where(year > last_year, effort[year == last_year].sum(), effort)
        return cls(start, length, year - years[0], period, effort)


def padded_groups(labels: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """[group, place]: the steps of each label from 0, filled up with the last one, and which are not such fill."""
    groups = [np.flatnonzero(labels == label) for label in range(count)]
    first = np.array([group[0] for group in groups])[:, None]
    last = np.array([group[-1] for group in groups])[:, None]
    longest = (last - first).max() + 1
    steps = first + np.arange(longest)
    return np.minimum(steps, last), (steps <= last).astype(float)
