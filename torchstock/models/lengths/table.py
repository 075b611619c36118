"""A table of numbers at length, in the three shapes in which people keep one."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from torchstock.data.accounting import Ledger
from torchstock.data.axes import MAX_YEARS, span
from torchstock.data.cells import shown
from torchstock.data.records import Record, Source, Table, read_table
from torchstock.errors import InputError

WHOLE_YEAR = 0
"""In place of a quarter."""
_NUMBER_COLUMNS = ("number", "numbers", "count", "catch", "index", "n")
_HEADING = re.compile(r"x?([0-9]+(?:\.[0-9]+)?)")  # R's read.csv puts an X in front of a number
_SHAPES = "year, length and number; or year and a column for each length; or length and a column for each year"
_ROUNDING = 1e-6


class _Cell(NamedTuple):
    line: int
    year: int
    quarter: int
    length: float
    width: float
    number: float


@dataclass(frozen=True)
class Lengths:
    """`classes` has the columns year, quarter, low, high and number. `notes` say what was assumed or not used."""

    path: Path
    classes: pd.DataFrame
    notes: list[str]


def read_lengths(source: Source, width: float | None) -> Lengths:
    table = read_table(source, _is_header, f"the columns {_SHAPES}")
    ledger = Ledger(table)
    length_column = ledger.use_one("the length classes", "length", "midpoint")
    cells = pd.DataFrame(_cells(table, ledger, length_column), columns=_Cell._fields)
    if not (cells["number"] > 0).any():
        raise InputError("has no fish; give numbers above zero", table.path)
    if cells["year"].max() - cells["year"].min() >= MAX_YEARS:
        raise InputError(f"its years span over the limit of {MAX_YEARS}; correct them", table.path)
    _check_repeats(cells, table, ledger)
    cells["width"] = _widths(cells, width, table, ledger)
    if length_column == "midpoint":
        cells["length"] -= cells["width"] / 2
    elif np.allclose(cells["length"] / cells["width"] % 1, 0.5):
        ledger.remark("the lengths look like midpoints but are taken as lower edges; if they are, name them midpoint")
    cells = _without_gaps(cells, ledger)
    classes = cells.assign(low=cells["length"], high=cells["length"] + cells["width"])
    return Lengths(table.path, classes[["year", "quarter", "low", "high", "number"]], ledger.close())


def _is_header(keys: set[str]) -> bool:
    has_length = bool(keys & {"length", "midpoint"})
    has_headings = any(_HEADING.fullmatch(key) for key in keys)
    return ("year" in keys and has_length) or (has_headings and ("year" in keys or has_length))


def _cells(table: Table, ledger: Ledger, length_column: str | None) -> Iterator[_Cell]:
    has_years = "year" in table.titles
    ledger.use("the time of the catch", "year", "quarter")
    if length_column is not None:
        ledger.use("the widths of the classes", "width")
    if has_years and length_column is not None:
        number_column = ledger.use_one("the numbers", *_NUMBER_COLUMNS)
        if number_column is None:
            raise InputError(f"has no column number; it has {', '.join(list(table.titles)[:20])}", table.path)
        for record in table.records:
            yield _cell(record, record.integer("year"), record.number(length_column), number_column)
        return
    headings = _headings(table, ledger, are_years=not has_years)
    for record in table.records:
        for key, heading in headings.items():
            if length_column is None:
                yield _cell(record, record.integer("year"), heading, key)
            else:
                yield _cell(record, int(heading), record.number(length_column), key)


def _headings(table: Table, ledger: Ledger, are_years: bool) -> dict[str, float]:
    """The columns of numbers in a wide table, with the length or the year of each."""
    headings = {}
    for key in ledger.open_columns():
        found = _HEADING.fullmatch(key)
        if found and (not are_years or float(found[1]).is_integer()):
            headings[key] = float(found[1])
        elif any(character.isdigit() for character in key):
            wanted = "a year" if are_years else "the lower edge of a length class"
            raise InputError(f"the column {shown(table.titles[key])} must be headed by {wanted} alone", table.path)
    ledger.use("the numbers", *headings)
    return headings


def _cell(record: Record, year: int, length: float, number_column: str) -> _Cell:
    quarter = record.integer("quarter") if "quarter" in record.cells else WHOLE_YEAR
    if "quarter" in record.cells and not 1 <= quarter <= 4:
        raise record.error(f"the quarter is {quarter}; give 1, 2, 3 or 4")
    if not 0 <= length < np.inf:
        raise record.error("the length is missing or under zero; give one of 0 or more")
    width = record.number("width")
    if "width" in record.cells and not 0 < width < np.inf:
        raise record.error("the width is missing or not above zero; give that of the length class")
    number = record.number(number_column)
    if number < 0 or number == np.inf:
        raise record.error(f"the number of fish is {number:g}; give 0 or more")
    return _Cell(record.line, year, quarter, length, width, number)


def _check_repeats(cells: pd.DataFrame, table: Table, ledger: Ledger) -> None:
    """A class may come twice only if another column, such as the gear, tells the rows apart."""
    place = cells[["year", "quarter", "length"]]
    if not place.duplicated().any():
        return
    others = ledger.open_columns()
    labels = {record.line: tuple(record.cells[key] for key in others) for record in table.records}
    is_copy = place.assign(label=[labels[line] for line in cells["line"]]).duplicated()
    if is_copy.any():
        copy = cells[is_copy].iloc[0]
        problem = f"the length {copy['length']:g} comes twice in {copy['year']:.0f}"
        raise InputError(f"{problem}; remove one, or add them up", table.path, int(copy["line"]))
    ledger.remark(f"rows that differ only in {', '.join(shown(table.titles[key]) for key in others)} are added up")


def _widths(cells: pd.DataFrame, width: float | None, table: Table, ledger: Ledger) -> pd.Series | float:
    if "width" in ledger.purposes:
        if width is not None:
            raise InputError("has a column of widths, and a width was given too; remove one", table.path)
        return cells["width"]
    steps = np.diff(np.unique(cells["length"]))
    if width is None:
        if not len(steps):
            raise InputError("has a single length class; give its width", table.path)
        width = float(steps.min())
        ledger.remark(f"the length classes are taken to be {width:g} wide", quietly=True)
    classes_apart = steps / width
    if (np.abs(classes_apart - classes_apart.round().clip(1)) > _ROUNDING).any():
        remedy = "give the right width, or a long table with a column width"
        raise InputError(f"its lengths are not those of classes {width:g} wide; {remedy}", table.path)
    # An empty class may be left out, but hardly every second one.
    is_wider = classes_apart.round() > 1
    if len(steps) > 2 and is_wider.mean() > 0.25:
        ledger.remark(f"many lengths are over {width:g} apart, and the classes between them are taken as empty")
    return width


def _without_gaps(cells: pd.DataFrame, ledger: Ledger) -> pd.DataFrame:
    """A year without any number is missing. In any other, an empty cell counts as no fish."""
    is_empty = cells["number"].isna()
    has_data = ~is_empty.groupby(cells["year"]).transform("all")
    if gaps := int((is_empty & has_data).sum()):
        ledger.remark(f"{gaps} cell(s) without a number are taken to hold no fish")
    cells = cells[~is_empty].copy()
    quarters = cells.groupby("year")["quarter"].nunique()
    partial = quarters.index[quarters < cells["quarter"].nunique()]
    if len(partial):
        ledger.remark(f"quarters that other years have are taken as without a catch in {span(partial.tolist())}")
    return cells
