"""Weights, variances and covariance matrices that come with the observations: weights.csv and matrices.csv."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from torchstock.data.accounting import Ledger
from torchstock.data.cells import as_integer, shown
from torchstock.data.records import Record, read_table
from torchstock.data.stock import NO_AGE, Fleet, same_name, span
from torchstock.errors import InputError
from torchstock.files import write_csv

_TABLES = {"weight": "weights", "variance": "variances"}


class _Locator:
    """Finds a record's fleet, and its year and ages within that fleet, and refuses a cell given twice."""

    def __init__(self, fleets: Sequence[Fleet]) -> None:
        self.names = [fleet.name for fleet in fleets]
        self.ranges = [(fleet.years, fleet.ages) for fleet in fleets]
        self.lines: dict[tuple[int, ...], int] = {}

    def __call__(self, record: Record, *age_columns: str) -> tuple[int, ...]:
        name = record.cells["fleet"]
        named = (place for place, other in enumerate(self.names) if same_name(name, other))
        fleet = next(named, (as_integer(name) or 0) - 1)
        if not 0 <= fleet < len(self.names):
            listed = ", ".join(f"{place} {other}" for place, other in enumerate(self.names, 1))
            raise record.error(f"there is no fleet {shown(name)}; give the number or name of one of {listed}")
        years, ages = self.ranges[fleet]
        year, given = record.integer("year"), [record.integer(column, missing=NO_AGE) for column in age_columns]
        if not (years[0] <= year <= years[-1] and all(age in ages for age in given)):
            raise record.error(f"{self.names[fleet]} covers {span(years)} and ages {span(ages)}; correct this row")
        cell = (fleet, year - years[0], *(age - ages[0] for age in given))
        if self.lines.setdefault(cell, record.line) != record.line:
            raise record.error(f"this cell was already given on line {self.lines[cell]}; keep one")
        return cell


def _changed(fleet: Fleet, path: Path, **changes: object) -> Fleet:
    try:
        return replace(fleet, **changes)  # type: ignore[arg-type]
    except InputError as error:
        raise InputError(str(error), path) from None


def with_weights(fleets: Sequence[Fleet], path: Path) -> list[Fleet]:
    """The fleets with the weights or variances of a file with columns fleet, year, age, and weight or variance."""
    locate = _Locator(fleets)
    tables = [{name: np.full(fleet.values.shape, np.nan) for name in _TABLES.values()} for fleet in fleets]
    expected = "the columns fleet, year, age, and weight or variance"
    given = read_table(path, lambda names: {"fleet", "year", "age"} <= names and bool(names & {*_TABLES}), expected)
    ledger = Ledger(given)
    ledger.use("the cell", "fleet", "year", "age")
    ledger.use("its weight", *_TABLES)
    ledger.close()
    for record in given.records:
        fleet, year, age = locate(record, "age")
        for column, name in _TABLES.items():
            tables[fleet][name][year, age] = value = record.number(column)
            if value <= 0 and fleets[fleet].values.iat[year, age] > 0:
                raise record.error(f"the {column} is {value:g}; give one above zero, or NA for none")
    return [
        _changed(fleet, path, **{k: pd.DataFrame(x, fleet.years, fleet.ages) for k, x in own.items() if (x > 0).any()})
        for fleet, own in zip(fleets, tables, strict=True)
    ]


def with_matrices(fleets: Sequence[Fleet], path: Path) -> list[Fleet]:
    """The fleets with the matrices of a file with columns fleet, year, age1, age2 and value. One triangle is enough."""
    locate = _Locator(fleets)
    found: list[dict[int, np.ndarray]] = [{} for _ in fleets]
    columns = ("fleet", "year", "age1", "age2", "value")
    given = read_table(path, {*columns}.issubset, f"the columns {', '.join(columns)}")
    ledger = Ledger(given)
    ledger.use("an entry of a matrix", *columns)
    ledger.close()
    for record in given.records:
        place, row, first, second = locate(record, "age1", "age2")
        years, ages = locate.ranges[place]
        if years[row] not in found[place]:
            found[place][years[row]] = np.full((len(ages), len(ages)), np.inf)
        found[place][years[row]][first, second] = record.number("value")
    for fleet, matrices in zip(fleets, found, strict=True):
        for year, matrix in matrices.items():
            matrices[year] = matrix = np.where(np.isinf(matrix), matrix.T, matrix)
            if np.isinf(matrix).any():
                first, second = (fleet.ages[place] for place in np.argwhere(np.isinf(matrix))[0])
                raise InputError(f"{fleet.name} in {year} lacks the entry for ages {first} and {second}; add it", path)
    return [_changed(fleet, path, covariances=matrices) for fleet, matrices in zip(fleets, found, strict=True)]


def weights_table(fleets: Sequence[Fleet]) -> pd.DataFrame:
    rows = []
    for place, fleet in enumerate(fleets, 1):
        tables = [getattr(fleet, name) for name in _TABLES.values()]
        both = np.stack([np.full(fleet.values.shape, np.nan) if x is None else x.to_numpy() for x in tables], -1)
        years, ages = fleet.years, fleet.ages
        rows += [(place, years[y], ages[a], *both[y, a]) for y, a in np.argwhere(np.isfinite(both).any(-1))]
    return pd.DataFrame(rows, columns=["fleet", "year", "age", *_TABLES]).dropna(axis=1, how="all")


def completed(covariance: np.ndarray) -> np.ndarray:
    """With any row and column of NaN, which is that of a missing observation, made independent of the rest."""
    return np.where(np.isnan(covariance), np.eye(len(covariance)), covariance)


def refuse_stock_folder(folder: Path) -> None:
    """Results are named as a stock's files are, and must not replace them."""
    if folder.is_dir() and any(path.name.casefold() in ("nm.dat", "model.cfg") for path in folder.iterdir()):
        raise InputError("holds a stock, whose files would be overwritten; choose another output folder", folder)


def write_matrices(fleet: Fleet, folder: Path, label: int | str) -> None:
    """One fleet's matrices.csv. Without matrices an older file is removed, or it would pass for theirs."""
    if fleet.covariances:
        write_csv(folder / "matrices.csv", matrices_table([fleet]).assign(fleet=label))
    else:
        (folder / "matrices.csv").unlink(missing_ok=True)


def matrices_table(fleets: Sequence[Fleet]) -> pd.DataFrame:
    rows = [
        (place, year, fleet.ages[first], fleet.ages[second], value)
        for place, fleet in enumerate(fleets, 1)
        for year, matrix in fleet.covariances.items()
        for (first, second), value in np.ndenumerate(matrix)
    ]
    return pd.DataFrame(rows, columns=["fleet", "year", "age1", "age2", "value"])
