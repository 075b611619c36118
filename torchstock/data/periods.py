"""Catches and effort over periods of any length: periods.csv."""

from __future__ import annotations

import re
from pathlib import Path

import numpy as np
import pandas as pd

from torchstock.data.accounting import Ledger
from torchstock.data.records import read_table
from torchstock.errors import InputError

COLUMNS = ("start", "end", "age", "catch", "effort")
MAX_PERIODS = 5000
_COVARIANCE = re.compile(r"covariance_([0-9]{1,3})")
_INSTANT = 1e-9  # years; times that are closer differ only by rounding


def read_periods(path: Path) -> pd.DataFrame:
    """By line."""
    given = read_table(path, {*COLUMNS}.issubset, f"the columns {', '.join(COLUMNS)}")
    ledger = Ledger(given)
    ledger.use("the catch of a period", *COLUMNS, "availability")
    ages = {record.number("age") for record in given.records}
    ledger.use("the covariance", *(f"covariance_{age:g}" for age in sorted(ages)))
    for key in ledger.open_columns():
        if _COVARIANCE.fullmatch(key):
            ledger.leave(key, "no row has that age")
    ledger.close()
    rows = {record.line: {key: record.number(key) for key in ledger.purposes} for record in given.records}
    table = pd.DataFrame(rows.values(), list(rows))
    table.attrs["path"] = path
    return checked_periods(table)


def checked_periods(given: pd.DataFrame) -> pd.DataFrame:
    path = given.attrs.get("path")
    if given.empty or not {*COLUMNS} <= {*given.columns}:
        raise InputError(f"the periods need rows, and the columns {', '.join(COLUMNS)}", path)
    table = given.astype(float).sort_values(["start", "age"], kind="stable")
    for problem, wrong in _faults(table).items():
        if wrong.any():
            line = wrong.idxmax() if path else None
            raise InputError(f"a row of the periods {problem}; correct it", path, line)
    if table["start"].nunique() > MAX_PERIODS:
        raise InputError(f"there are over the limit of {MAX_PERIODS:,} periods; join some", path)
    table.attrs["path"] = path
    return table.astype({"age": int})


def _faults(table: pd.DataFrame) -> dict[str, pd.Series]:
    """For each thing that can be wrong, the rows in which it is. A test under ~ also refuses a missing value."""
    start = table["start"]
    end = table["end"]
    effort = table["effort"]
    available = table.get("availability", pd.Series(np.nan, table.index))
    periods = table.groupby("start")
    next_start = start.map(periods["start"].first().shift(-1))
    return {
        "needs a start before its end, both in years, as in 2004.25": ~(start < end),
        "lies outside the years 0 to 9999": (start < 0) | (end > 9999),
        "needs a whole age of 0 or more": (table["age"] % 1 != 0) | (table["age"] < 0),
        "needs an effort of 0 or more": ~(effort >= 0),
        "has a negative catch": table["catch"] < 0,
        "has an availability outside 0 to 1": (available < 0) | (available > 1),
        "has a catch without effort or availability": (table["catch"] > 0) & ((effort == 0) | (available == 0)),
        "repeats a period and age": table.duplicated(["start", "age"]),
        "has another end than the other ages of its period": end != periods["end"].transform("first"),
        "has another effort than the other ages of its period": effort != periods["effort"].transform("first"),
        "ends after the next period starts": end > next_start + _INSTANT,
    }


def yearly_catch(periods: pd.DataFrame) -> pd.DataFrame:
    """[year, age]. It is NaN where a period's catch is missing, or belongs to two years."""
    first_year = np.floor(periods["start"] + _INSTANT).astype(int)
    last_year = np.ceil(periods["end"] - _INSTANT).astype(int) - 1  # an end at New Year is of the year before
    years = range(first_year.min(), last_year.max() + 1)
    ages = range(periods["age"].min(), periods["age"].max() + 1)
    sums = periods.assign(year=first_year).groupby(["year", "age"])["catch"].sum(skipna=False)
    table = sums.unstack().reindex(years)
    straddles = first_year < last_year
    for first, last in zip(first_year[straddles], last_year[straddles], strict=True):
        table.loc[first:last] = np.nan
    return table.reindex(columns=ages)


def _is_covariance(matrix: np.ndarray) -> bool:
    is_symmetric = np.allclose(matrix, matrix.T, rtol=1e-6, atol=1e-12)  # never so with a NaN
    return is_symmetric and np.linalg.eigvalsh(matrix)[0] > 0


def period_covariances(periods: pd.DataFrame, ages: list[int]) -> np.ndarray:
    """[period, age, age] of the log catches. A missing catch has a variance of 1, and a period without any, NaN."""
    matrices = []
    for start, rows in periods.groupby("start"):
        own = rows.set_index("age").reindex(index=ages)
        seen = (own["catch"] > 0).to_numpy()
        both_seen = np.outer(seen, seen)
        given = own.reindex(columns=[f"covariance_{age}" for age in ages]).to_numpy()
        if np.isnan(given[both_seen]).all():
            matrices.append(np.full(given.shape, np.nan))
            continue
        matrix = np.where(both_seen, given, np.eye(len(ages)))
        if not _is_covariance(matrix):
            problem = f"the covariance of the period from {start:g} is not complete, symmetric and positive definite"
            raise InputError(f"{problem}; correct it", periods.attrs.get("path"), rows.index[0])
        matrices.append((matrix + matrix.T) / 2)
    return np.stack(matrices)
