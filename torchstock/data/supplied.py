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
        fleet = self._fleet_of(record)
        years, ages = self.ranges[fleet]
        year = record.integer("year")
        given = [record.integer(column, missing=NO_AGE) for column in age_columns]
        if not (years[0] <= year <= years[-1] and all(age in ages for age in given)):
            raise record.error(f"{self.names[fleet]} covers {span(years)} and ages {span(ages)}; correct this row")
        cell = (fleet, year - years[0], *(age - ages[0] for age in given))
        first_line = self.lines.setdefault(cell, record.line)
        if first_line != record.line:
            raise record.error(f"this cell was already given on line {first_line}; keep one")
        return cell

    def _fleet_of(self, record: Record) -> int:
        """Its position. A file gives the name, or the number from 1."""
        name = record.cells["fleet"]
        for place, other in enumerate(self.names):
            if same_name(name, other):
                return place
        number = as_integer(name)
        if number is not None and 1 <= number <= len(self.names):
            return number - 1
        listed = ", ".join(f"{place} {other}" for place, other in enumerate(self.names, 1))
        raise record.error(f"there is no fleet {shown(name)}; give the number or name of one of {listed}")


def _changed(fleet: Fleet, path: Path, **changes: object) -> Fleet:
    try:
        return replace(fleet, **changes)  # type: ignore[arg-type]
    except InputError as error:
        raise InputError(str(error), path) from None


def _heads_weights(names: set[str]) -> bool:
    return {"fleet", "year", "age"} <= names and any(column in names for column in _TABLES)


def with_weights(fleets: Sequence[Fleet], path: Path) -> list[Fleet]:
    """The fleets with the weights or variances of a file with columns fleet, year, age, and weight or variance."""
    locate = _Locator(fleets)
    tables = [{name: np.full(fleet.values.shape, np.nan) for name in _TABLES.values()} for fleet in fleets]
    given = read_table(path, _heads_weights, "the columns fleet, year, age, and weight or variance")
    ledger = Ledger(given)
    ledger.use("the cell", "fleet", "year", "age")
    ledger.use("its weight", *_TABLES)
    ledger.close()
    for record in given.records:
        fleet, year, age = locate(record, "age")
        for column, name in _TABLES.items():
            value = record.number(column)
            tables[fleet][name][year, age] = value
            if value <= 0 and fleets[fleet].values.iat[year, age] > 0:
                raise record.error(f"the {column} is {value:g}; give one above zero, or NA for none")
    changed = []
    for data, own in zip(fleets, tables, strict=True):
        frames = {
            name: pd.DataFrame(values, data.years, data.ages) for name, values in own.items() if (values > 0).any()
        }
        changed.append(_changed(data, path, **frames))
    return changed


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
        matrices = found[place]
        year = years[row]
        if year not in matrices:
            # Infinity marks an entry that is not given, because NaN may be given, for a missing observation.
            matrices[year] = np.full((len(ages), len(ages)), np.inf)
        matrices[year][first, second] = record.number("value")
    for fleet, matrices in zip(fleets, found, strict=True):
        for year, matrix in matrices.items():
            matrices[year] = _mirrored(matrix, fleet, year, path)
    return [_changed(fleet, path, covariances=matrices) for fleet, matrices in zip(fleets, found, strict=True)]


def _mirrored(given: np.ndarray, fleet: Fleet, year: int, path: Path) -> np.ndarray:
    """With each entry that is not given taken from the other triangle."""
    matrix = np.where(np.isinf(given), given.T, given)
    lacking = np.argwhere(np.isinf(matrix))
    if len(lacking):
        first, second = (fleet.ages[place] for place in lacking[0])
        raise InputError(f"{fleet.name} in {year} lacks the entry for ages {first} and {second}; add it", path)
    return matrix


def weights_table(fleets: Sequence[Fleet]) -> pd.DataFrame:
    rows = []
    for place, fleet in enumerate(fleets, 1):
        none = np.full(fleet.values.shape, np.nan)
        tables = [getattr(fleet, name) for name in _TABLES.values()]
        both = np.stack([none if table is None else table.to_numpy() for table in tables], -1)
        years = fleet.years
        ages = fleet.ages
        for row, column in np.argwhere(np.isfinite(both).any(-1)):
            rows.append((place, years[row], ages[column], *both[row, column]))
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
