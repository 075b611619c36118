"""CSV and TSV files with named columns, as people save them."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

from torchstock.data.cells import Row, as_integer, check_decimal_commas, is_missing, number, shown, split
from torchstock.errors import InputError
from torchstock.files import read_text

_HEADER_WITHIN = 30  # lines


@dataclass(frozen=True)
class Record:
    """One row, by lower-case column name."""

    path: Path
    line: int
    cells: dict[str, str]

    def error(self, problem: str) -> InputError:
        return InputError(problem, self.path, self.line)

    def number(self, column: str) -> float:
        return number(self.cells[column], self.path, self.line) if column in self.cells else math.nan

    def integer(self, column: str, missing: int | None = None) -> int:
        value = missing if is_missing(self.cells[column]) else as_integer(self.cells[column])
        if value is None:
            raise self.error(f"the {column} is {shown(self.cells[column])}; give a whole number")
        return value


def read_records(path: Path, is_header: Callable[[set[str]], bool], expected: str) -> Iterator[Record]:
    """The rows under the first line whose lower-case names satisfy `is_header`; `expected` describes that line."""
    lines = read_text(path).split("\n")
    for start, text in enumerate(lines[:_HEADER_WITHIN]):
        for separator in (",", ";", "\t", "|", None):
            names = [cell.casefold() for cell in split(text, separator)]
            if is_header(set(names)):
                return _records(path, lines, start, separator, names)
    raise InputError(f"has no header with {expected}; add one", path, 1)


def _records(path: Path, lines: list[str], start: int, separator: str | None, names: list[str]) -> Iterator[Record]:
    repeated = [name for place, name in enumerate(names) if name and name in names[:place]]
    if repeated:
        raise InputError(f"two columns are named {shown(repeated[0])}; rename or remove one", path, start + 1)
    rows = [Row(line, split(text, separator), text) for line, text in enumerate(lines[start + 1 :], start + 2)]
    rows = [row for row in rows if row.cells and not row.text.lstrip().startswith("#")]
    check_decimal_commas(rows, path)
    for row in rows:
        if len(row.cells) > len(names) or (separator is None and len(row.cells) < len(names)):
            problem = f"this row has {len(row.cells)} cells but the header has {len(names)}"
            raise InputError(f"{problem}; check its separators and decimal commas", path, row.line)
        # An apostrophe is what `csv_text` puts before text that looks like a formula.
        cells = [cell[1:] if cell[:2] in ("'=", "'+", "'-", "'@") else cell for cell in row.cells]
        yield Record(path, row.line, dict(zip(names, cells + [""] * (len(names) - len(cells)), strict=True)))
