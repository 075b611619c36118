"""The series that a model in yearly steps takes as known."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd

from torchstock.data.catches import CATCH, Catches
from torchstock.data.stock import span
from torchstock.errors import InputError, warn


def yearly(series: pd.Series, years: Sequence[int], what: str, stock: str, notes: list[str]) -> np.ndarray:
    """A value for every year. The model cannot do without, so gaps are bridged, and that is said."""
    values = series.set_axis(series.index.astype(int)).reindex(years)
    gaps = values.index[values.isna()].tolist()
    if len(gaps) == len(values):
        raise InputError(f"{stock} has no {what} in {span(years)}; add that series")
    if gaps:
        notes.append(f"The {what} of {stock} in {span(gaps)} is filled in from its neighbours.")
        warn(notes[-1])
    return values.interpolate(limit_direction="both").to_numpy()


def annual_catches(data: Catches) -> tuple[list[int], np.ndarray, list[str]]:
    """The years whose first biomass is known or follows from a catch, the catches, and notes on gaps."""
    if (data.catch.index % 1 != 0).any() or (data.lengths(CATCH) != 1).any():
        raise InputError(f"{data.name} has catches that are not by calendar year; sum them, or use a continuous model")
    years = list(range(data.start, math.ceil(data.end) + 1))
    notes: list[str] = []
    catch = yearly(data.catch, years[:-1], "catch", data.name, notes)
    return years, catch, notes
