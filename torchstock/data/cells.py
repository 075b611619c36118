"""Lines of text into cells, and cells into numbers, for every reader of tables."""

from __future__ import annotations

import csv
import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

from torchstock.errors import InputError

_MISSING = {"", "na", "nan", "n/a", "#n/a", "null"}
_NUMBER = re.compile(r"[+-]?(?:[0-9]+(?:[.,][0-9]*)?|[.,][0-9]+)(?:[eEdD][+-]?[0-9]+)?")
_GROUPED = re.compile(r"[+-]?[1-9][0-9]{0,2},[0-9]{3}")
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
        cells = [cell.strip("\"'") for cell in text.split()]
    else:
        try:
            cells = [cell.strip() for cell in next(csv.reader([text], delimiter=separator, skipinitialspace=True), [])]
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
    value = float(cell.lower().replace(",", ".").replace("d", "e")) if is_number(cell) else math.inf
    if math.isinf(value):
        raise InputError(f"{shown(cell)} is not a number; {remedy}", path, line)
    return value


def check_decimal_commas(rows: Iterable[Row], path: Path) -> None:
    """Refuse commas that may just as well separate thousands."""
    numbers: Sequence[tuple[int, str]] = [(row.line, cell) for row in rows for cell in row.cells if is_number(cell)]
    commas = [(line, cell) for line, cell in numbers if "," in cell]
    if commas and (any("." in cell for _, cell in numbers) or all(_GROUPED.fullmatch(cell) for _, cell in commas)):
        line, cell = commas[0]
        raise InputError(
            f"the comma in {shown(cell)} could be a decimal mark or a separator; "
            "save the file with decimal points and no thousands separators",
            path,
            line,
        )


def is_comment(text: str) -> bool:
    """A row that begins with a spreadsheet's error, such as #REF!, is data that went wrong."""
    return text.lstrip().startswith("#") and not _SPREADSHEET_ERROR.match(text.lstrip())
