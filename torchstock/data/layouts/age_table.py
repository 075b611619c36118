"""Tables of year by age under a header, as CSV or xlsx: TAF's, R's, or a spreadsheet's."""

from __future__ import annotations

import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from torchstock.data import records
from torchstock.data.axes import MAX_AGES, MAX_YEARS, NO_AGE, span
from torchstock.data.cells import Row, as_integer, check_decimal_commas, is_comment, is_number, number, shown, split
from torchstock.data.headers import HEADER_WITHIN, column_key
from torchstock.data.manifest import Manifest
from torchstock.errors import InputError
from torchstock.files import read_text

WORKBOOKS = (".xlsx", ".xlsm")
_YEAR = ("year", "years", "yr", "year/age", "year\\age")
_AGE = ("age", "ages", "age/year", "age\\year")
_AGE_LABEL = re.compile(r"(?:x|a|age)?[ ._]?([0-9]{1,2})(?:[.,]0)? ?(\+|\.|_?plus)?")
_YEAR_LABEL = re.compile(r"x?([0-9]{4})(?:[.,]0)?")
_SEPARATORS = (",", ";", "\t", "|", None)


class Age(NamedTuple):
    age: int
    is_plus_group: bool


def age_of(label: str) -> Age | None:
    """Of 6, 6+, "age 6", and R's X6 and X6. for those."""
    found = _AGE_LABEL.fullmatch(label.strip().casefold())
    return Age(int(found[1]), bool(found[2])) if found else None


def _is_header(cells: Sequence[str]) -> bool:
    keys = [column_key(cell) for cell in cells]
    ages = sum(age_of(cell) is not None for cell in cells)
    if any(key in _YEAR for key in keys):
        return len(cells) == 2 or ages > 0
    return ages > 0 and (keys[0] == "" or ages == len(cells) > 1)


def _is_transposed(cells: Sequence[str]) -> bool:
    has_corner = len(cells) > 2 and column_key(cells[0]) in ("", *_AGE)
    return has_corner and all(_YEAR_LABEL.fullmatch(cell.casefold()) for cell in cells[1:])


def from_header_on(rows: Sequence[Row]) -> list[Row] | None:
    """The header and what follows it, if the rows hold such a table."""
    rows = [row for row in rows if row.cells and not is_comment(row.text)]
    for place, row in enumerate(rows[:HEADER_WITHIN]):
        below = rows[place + 1].cells if place + 1 < len(rows) else []
        has_year_below = any(_YEAR_LABEL.fullmatch(cell) for cell in below)
        if (_is_transposed(row.cells) and below) or (_is_header(row.cells) and has_year_below):
            return rows[place:]
    return None


def sheets_of(path: Path) -> dict[str, list[Row]]:
    """By name, those of a workbook's sheets that hold such a table. A text file is one sheet without a name."""
    if path.suffix.casefold() in WORKBOOKS:
        return {name: table for name, rows in records._sheets(path).items() if (table := from_header_on(rows))}
    lines = read_text(path).split("\n")
    for separator in _SEPARATORS:
        top = [Row(line, split(text, separator), text) for line, text in enumerate(lines[: 3 * HEADER_WITHIN], 1)]
        if from_header_on(top):
            rows = [Row(line, split(text, separator), text) for line, text in enumerate(lines, 1)]
            return {"": from_header_on(rows) or []}
    return {}


def _turned(rows: Sequence[Row]) -> list[Row]:
    """Ages in rows, as FLR prints them. All then count as being on the header's line."""
    header = rows[0]
    columns = [[_cell(row, place) for row in rows] for place in range(len(header.cells))]
    turned = [Row(header.line, [cells[0].casefold().removeprefix("x"), *cells[1:]], "") for cells in columns[1:]]
    return [Row(header.line, ["year", *columns[0][1:]], ""), *turned]


def table_of(rows: Sequence[Row], path: Path, manifest: Manifest) -> pd.DataFrame:
    """Years that the rows skip are NaN. One column that is no age gives the column -1."""
    if _is_transposed(rows[0].cells):
        for row in rows:
            _check_width(row, len(rows[0].cells), path)
        rows = _turned(rows)
    header, *body = rows
    titles = _titles(header, body)
    keys = [column_key(title) for title in titles]
    year_place = next((place for place, key in enumerate(keys) if key in _YEAR), 0)
    body = _without_notes(body, year_place, path, manifest)
    ages = _age_columns(titles, year_place, header, path, manifest)
    for row in body:
        _check_width(row, len(titles), path)
    check_decimal_commas([Row(row.line, [_cell(row, place) for place in ages], "") for row in body], path)

    lines: dict[int, int] = {}
    for row in body:
        year = as_integer(_cell(row, year_place))
        if year is None:
            raise InputError(f"the year is {shown(_cell(row, year_place))}; give a whole number", path, row.line)
        if year in lines:
            raise InputError(f"{year} was already given on line {lines[year]}; keep one", path, row.line)
        lines[year] = row.line
    values = [[number(_cell(row, place), path, row.line) for place in ages] for row in body]
    table = pd.DataFrame(np.array(values), list(lines), [each.age for each in ages.values()])
    is_plus_group = any(each.is_plus_group for each in ages.values())
    return completed(table, path, {"years": header.line, "ages": header.line, **lines}, is_plus_group)


def completed(table: pd.DataFrame, path: Path, lines: dict, is_plus_group: bool) -> pd.DataFrame:
    """In order and with every year, knowing its file."""
    first = table.index.min()
    last = table.index.max()
    if last - first >= MAX_YEARS or table.shape[1] > MAX_AGES:
        raise InputError(f"is over the limit of {MAX_YEARS} years and {MAX_AGES} ages; check {first} and {last}", path)
    ages = sorted(table.columns)
    if ages != list(range(ages[0], ages[-1] + 1)):
        raise InputError(f"has the ages {span(ages)}; give each age once, without gaps", path, lines.get("ages"))
    table = table.reindex(index=range(first, last + 1), columns=ages)
    table.attrs.update(path=str(path), lines=lines, plus_group=is_plus_group)
    return table


def _titles(header: Row, body: Sequence[Row]) -> list[str]:
    """R's write.table gives the row names no place in the header."""
    are_longer = all(len(row.cells) == len(header.cells) + 1 for row in body)
    has_row_names = are_longer and (age_of(header.cells[0]) is not None or body[0].text.startswith('"'))
    return ["", *header.cells] if has_row_names else header.cells


def _cell(row: Row, place: int) -> str:
    return row.cells[place] if place < len(row.cells) else ""


def _check_width(row: Row, width: int, path: Path) -> None:
    # Between spaces an empty cell leaves no trace, so the others would move up.
    is_spaced = " " in row.text.strip() and not re.search(r"[,;\t|]", row.text)
    if len(row.cells) > width or (is_spaced and len(row.cells) < width):
        problem = f"this row has {len(row.cells)} cells but the header has {width}"
        raise InputError(f"{problem}; check its separators and decimal commas", path, row.line)


def _without_notes(body: list[Row], year_place: int, path: Path, manifest: Manifest) -> list[Row]:
    """Rows of words under the table, such as a mean or a source."""
    count = len(body)
    while count > 1 and not _cell(body[count - 1], year_place)[:1].isdigit():
        count -= 1
    if notes := [row.line for row in body[count:]]:
        has_numbers = any(is_number(cell) for row in body[count:] for cell in row.cells)
        manifest.assume(f"{path.name}: {records.lines_text(notes)}, without a year, is not used.", has_numbers)
    return body[:count]


def _age_columns(titles: list[str], year_place: int, header: Row, path: Path, manifest: Manifest) -> dict[int, Age]:
    """By position."""
    others = [place for place, title in enumerate(titles) if place != year_place and (title or place > 0)]
    ages = {place: age for place in others if (age := age_of(titles[place]))}
    if not ages and len(others) == 1:
        return {others[0]: Age(NO_AGE, False)}
    oldest = max((each.age for each in ages.values()), default=NO_AGE)
    for place in others:
        title = titles[place]
        if place in ages and ages[place].is_plus_group and ages[place].age != oldest:
            raise InputError(f"the plus group {shown(title)} is not the oldest age; remove one", path, header.line)
        if place in ages:
            continue
        if column_key(title) == "effort" or re.search(r"[0-9+]|plus|gp$", title.casefold()) or not ages:
            remedy = (
                "divide the index by it and remove it" if column_key(title) == "effort" else "name it as in 6 or 6+"
            )
            raise InputError(f"the column {shown(title)} is not an age; {remedy}", path, header.line)
        manifest.assume(f"{path.name}: the column {shown(title)} is no age, and is not used.", loudly=True)
    return ages
