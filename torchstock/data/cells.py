"""Lines of text into cells, and cells into numbers, for every reader of tables."""

from __future__ import annotations

import csv
import math
import re
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from torchstock.errors import InputError

_MISSING = {"", "na", "nan", "n/a", "#n/a", "null"}
_NUMBER = re.compile(r"[+-]?(?:[0-9]+(?:[.,][0-9]*)?|[.,][0-9]+)(?:[eEdD][+-]?[0-9]+)?")
_GROUPED = re.compile(r"[+-]?[1-9][0-9]{0,2},[0-9]{3}")
_GROUPED_BY_POINT = re.compile(r"[+-]?[1-9][0-9]{0,2}\.[0-9]{3}")
_THOUSANDS = re.compile(r"[+-]?[1-9][0-9]{0,2}([,.'’ \u00a0\u202f])[0-9]{3}(?:\1[0-9]{3})*(?:(?!\1)[.,][0-9]+)?")
_WORD = re.compile(r'"[^"]*"(?!\S)|\S+')
_SPREADSHEET_ERROR = re.compile(r"#(?:N/A|NAME\?|[A-Z/0]+!|#{3,}[,;\t])")


@dataclass(frozen=True)
class Row:
    """The cells of one line, and the line's number from 1."""

    line: int
    cells: list[str]
    text: str


def split(text: str, separator: str | None) -> list[str]:
    """Cells without quotes or padding, and without empty ones at the end. None splits at any white space."""
    if separator is None:
        # A spreadsheet that held the whole line in one cell puts quotes round all of it.
        is_one_cell = _WORD.fullmatch(text.strip()) is not None
        words = text.split() if is_one_cell else _WORD.findall(text)
        cells = [word.strip("\"'") for word in words]
    else:
        try:
            reader = csv.reader([text], delimiter=separator, skipinitialspace=True)
            cells = [cell.strip() for cell in next(reader, [])]
        except csv.Error:
            cells = [text]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def as_integer(cell: str) -> int | None:
    """A whole number, also as a spreadsheet writes it (1963.0)."""
    found = re.fullmatch(r"([+-]?[0-9]{1,9})(?:[.,]0{0,2}|\.0+)?", cell)
    return int(found[1]) if found else None


def shown(cell: str) -> str:
    """A cell for a message."""
    return repr(cell if len(cell) <= 40 else cell[:40] + "...")


def number(cell: str, path: Path, line: int, remedy: str = "correct it, or write NA for a missing value") -> float:
    """NaN for a missing value. Call `check_decimal_commas` on the file first."""
    if is_missing(cell):
        return math.nan
    if is_number(cell):
        value = float(cell.lower().replace(",", ".").replace("d", "e"))  # Fortran writes 1d3 for 1e3
        if math.isfinite(value):
            return value
    if _THOUSANDS.fullmatch(cell):
        raise _thousands_error(cell, path, line)
    raise InputError(f"{shown(cell)} is not a number; {remedy}", path, line)


def _thousands_error(cell: str, path: Path, line: int) -> InputError:
    return InputError(f"{shown(cell)} has a thousands separator; save the file without them", path, line)


def check_decimal_commas(rows: Iterable[Row], path: Path) -> None:
    """Refuse commas and points that may just as well separate thousands, and name the cell that is at fault."""
    cells = [(row.line, cell) for row in rows for cell in row.cells]
    commas = [(line, cell) for line, cell in cells if "," in cell and is_number(cell)]
    if not commas:
        return
    points = [(line, cell) for line, cell in cells if "." in cell and is_number(cell)]
    commas_may_group = all(_GROUPED.fullmatch(cell) for _, cell in commas)
    if not points and not commas_may_group:
        return  # decimal commas throughout
    for line, cell in cells:
        if _THOUSANDS.fullmatch(cell) and not is_number(cell):
            raise _thousands_error(cell, path, line)
    # Blame the mark that could be a separator, or else the rarer one.
    points_may_group = all(_GROUPED_BY_POINT.fullmatch(cell) for _, cell in points)
    if not commas_may_group and (points_may_group or len(points) < len(commas)):
        line, cell = points[0]
        problem = f"the point in {shown(cell)} could be a decimal mark or a separator, as others have decimal commas"
    else:
        line, cell = commas[0]
        problem = f"the comma in {shown(cell)} could be a decimal mark or a separator"
    raise InputError(f"{problem}; save the file with decimal points and no thousands separators", path, line)


def is_comment(text: str) -> bool:
    """A row that begins with a spreadsheet's error, such as #REF!, is data that went wrong."""
    return text.lstrip().startswith("#") and not _SPREADSHEET_ERROR.match(text.lstrip())
