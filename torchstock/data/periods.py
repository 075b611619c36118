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
    periods, available = table.groupby("start"), table.get("availability", table["age"] * np.nan)
    later = table["start"].map(periods["start"].first().shift(-1))
    for wrong, problem in (
        (~(table["start"] < table["end"]), "needs a start before its end, both in years, as in 2004.25"),
        ((table["start"] < 0) | (table["end"] > 9999), "lies outside the years 0 to 9999"),
        ((table["age"] % 1 != 0) | (table["age"] < 0), "needs a whole age of 0 or more"),
        (~(table["effort"] >= 0), "needs an effort of 0 or more"),
        (table["catch"] < 0, "has a negative catch"),
        ((available < 0) | (available > 1), "has an availability outside 0 to 1"),
        (
            (table["catch"] > 0) & ((table["effort"] == 0) | (available == 0)),
            "has a catch without effort or availability",
        ),
        (table.duplicated(["start", "age"]), "repeats a period and age"),
        (table["end"] != periods["end"].transform("first"), "has another end than the other ages of its period"),
        (
            table["effort"] != periods["effort"].transform("first"),
            "has another effort than the other ages of its period",
        ),
        (table["end"] > later + 1e-9, "ends after the next period starts"),
    ):
        if wrong.any():
            raise InputError(f"a row of the periods {problem}; correct it", path, wrong.idxmax() if path else None)
    if periods.ngroups > MAX_PERIODS:
        raise InputError(f"there are over the limit of {MAX_PERIODS:,} periods; join some", path)
    table.attrs["path"] = path
    return table.astype({"age": int})


def yearly_catch(periods: pd.DataFrame) -> pd.DataFrame:
    """[year, age]. It is NaN where a period's catch is missing, or belongs to two years."""
    first, last = np.floor(periods["start"] + 1e-9).astype(int), np.ceil(periods["end"] - 1e-9).astype(int) - 1
    years, ages = range(first.min(), last.max() + 1), range(periods["age"].min(), periods["age"].max() + 1)
    table = periods.assign(year=first).groupby(["year", "age"])["catch"].sum(skipna=False).unstack().reindex(years)
    for low, high in zip(first[first < last], last[first < last], strict=True):
        table.loc[low:high] = np.nan
    return table.reindex(columns=ages)


def period_covariances(periods: pd.DataFrame, ages: list[int]) -> np.ndarray:
    """[period, age, age] of the log catches. A missing catch has a variance of 1, and a period without any, NaN."""
    matrices = []
    for start, rows in periods.groupby("start"):
        own = rows.set_index("age").reindex(index=ages)
        seen = (own["catch"] > 0).to_numpy()
        matrix, both = own.reindex(columns=[f"covariance_{age}" for age in ages]).to_numpy(), np.outer(seen, seen)
        given = not np.isnan(matrix[both]).all()
        matrix = np.where(both, matrix, np.eye(len(ages))) if given else matrix * np.nan
        if given and not (np.allclose(matrix, matrix.T, rtol=1e-6, atol=1e-12) and np.linalg.eigvalsh(matrix)[0] > 0):
            problem = f"the covariance of the period from {start:g} is not complete, symmetric and positive definite"
            raise InputError(f"{problem}; correct it", periods.attrs.get("path"), rows.index[0])
        matrices.append((matrix + matrix.T) / 2)
    return np.stack(matrices)
