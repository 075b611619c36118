"""How well indices follow cohorts (Berg 2013, Paper III, 2.1)."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from torchstock.errors import InputError

_FEWEST_PAIRS = 3


def _logs(index: Any) -> pd.DataFrame:
    """[year, age] of the whole survey, NaN where the index is not above zero."""
    table = index if isinstance(index, pd.DataFrame) else getattr(index, "index", None)
    if not isinstance(table, pd.DataFrame) or not {"year", "age", "estimate"} <= set(table):
        raise InputError("consistency takes a survey's indices, or a table with the columns year, age and estimate")
    if "area" in table and table["area"].nunique() > 1:
        table = table[table["area"] == "all"]
    if table.empty or table.duplicated(["year", "age"]).any():
        raise InputError("consistency needs one index for each year and age; pick one quarter and one area")
    wide = table.pivot(index="year", columns="age", values="estimate")
    return np.log(wide.where(wide > 0))


def _a_year_later(logs: pd.DataFrame) -> pd.DataFrame:
    """Under each year and age, the same cohort's value in the next year."""
    return logs.rename(index=lambda year: year - 1, columns=lambda age: age - 1)


def consistency(index: Any, other: Any = None) -> pd.DataFrame:
    """By age, the correlation of log indices, and the number of pairs; under 3 give none.

    Internal consistency sets each year and age against the next year and age. With an `other` survey it is external,
    between the same year and age. Years with an index of zero are left out.
    """
    first = _logs(index)
    second = _a_year_later(first) if other is None else _logs(other)
    first, second = first.align(second, join="inner")
    rows = []
    for age in first.columns:
        correlation = first[age].corr(second[age], min_periods=_FEWEST_PAIRS)
        paired = first[age].notna() & second[age].notna()
        rows.append((age, correlation, int(paired.sum())))
    return pd.DataFrame(rows, columns=["age", "correlation", "pairs"])
