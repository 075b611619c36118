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
        table = stock.catches[0].values.rename_axis(index="start").reset_index().melt("start", value_name="catch")
        return checked_periods(table.assign(end=table["start"] + 1, effort=1.0, catch=table["catch"].clip(lower=0)))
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
        start, length = edges[:-1], np.diff(edges)
        period = np.searchsorted(spans["start"], start, side="right") - 1
        period = np.where((period >= 0) & (start < spans["end"].to_numpy()[period]), period, -1)
        rate = (spans["effort"] / (spans["end"] - spans["start"])).to_numpy()
        effort, year = np.where(period >= 0, rate[period] * length, 0.0), np.floor(start).astype(int)
        last = year[period >= 0].max()
        return cls(start, length, year - years[0], period, np.where(year > last, effort[year == last].sum(), effort))


def padded_groups(labels: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """[group, place]: the steps of each label from 0, filled up with the last one, and which are not such fill."""
    first, last = (np.array([np.flatnonzero(labels == x)[end] for x in range(count)]) for end in (0, -1))
    steps = first[:, None] + np.arange((last - first).max() + 1)
    return np.minimum(steps, last[:, None]), 1.0 * (steps <= last[:, None])
