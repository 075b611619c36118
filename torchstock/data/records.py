"""Tables with named columns, as people save them: CSV, TSV, xlsx, or a DataFrame."""

from __future__ import annotations

import difflib
import math
import re
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd

from torchstock.data.cells import Row, as_integer, check_decimal_commas, is_comment, is_missing, number, shown, split
from torchstock.errors import InputError
from torchstock.files import MAX_TEXT_BYTES, PathLike, read_text

_HEADER_WITHIN = 30  # lines
_MAX_COLUMNS = 500
_MAX_SHEET_ROWS = 1_048_576
_MAX_UNPACKED = 10 * MAX_TEXT_BYTES

Source: TypeAlias = PathLike | pd.DataFrame
IsHeader = Callable[[set[str]], bool]


def column_key(name: str) -> str:
    """A column's name without letter case, and without a unit in brackets: "Catch (t)" is "catch". A space is _."""
    return "_".join(re.sub(r"\s*[(\[][^()\[\]]*[)\]]$", "", name.strip()[:200]).casefold().split())


@dataclass(frozen=True)
class Record:
    """One row, by column key. `titles` has the names as they were typed."""

    path: Path
    line: int
    cells: dict[str, str]
    titles: dict[str, str]

    def error(self, problem: str) -> InputError:
        return InputError(problem, self.path, self.line)

    def number(self, column: str) -> float:
        if column not in self.cells:
            return math.nan
        remedy = f"correct it in the column {shown(self.titles[column])}, or leave it empty if it is missing"
        return number(self.cells[column], self.path, self.line, remedy)

    def integer(self, column: str, missing: int | None = None) -> int:
        value = missing if is_missing(self.cells[column]) else as_integer(self.cells[column])
        if value is None:
            raise self.error(f"the {column} is {shown(self.cells[column])}; give a whole number")
        return value


def check_spelling(given: Iterable[str], optional: Iterable[str], path: Path) -> None:
    """A column that is nearly an optional one would be passed over, and its default used in silence."""
    given, optional = list(given), list(optional)
    for name in (name for name in given if name not in optional):
        for close in difflib.get_close_matches(name, [x for x in optional if x not in given], n=1, cutoff=0.85):
            raise InputError(f"the column {shown(name)} is not used; name it {close}, or something quite else", path)


def source_name(source: Source) -> Path:
    """What messages call a source."""
    return Path("the DataFrame" if isinstance(source, pd.DataFrame) else source)


def read_records(source: Source, is_header: IsHeader, expected: str) -> Iterator[Record]:
    """The rows under the first line whose column keys satisfy `is_header`; `expected` describes that line."""
    path = source_name(source)
    if isinstance(source, pd.DataFrame):
        frame = source.reset_index(drop=not any(source.index.names))
        sheets = [_cell_rows([list(frame.columns), *frame.itertuples(index=False)])]
    elif path.suffix.casefold() in (".xlsx", ".xlsm"):
        sheets = _sheets(path)
    else:
        lines = read_text(path).split("\n")
        for start, text in enumerate(lines[:_HEADER_WITHIN]):
            for separator in (",", ";", "\t", "|", None) if not text.startswith("# ") else ():
                if is_header({column_key(cell) for cell in split(text, separator)}):
                    rows = [Row(n, split(x, separator), x) for n, x in enumerate(lines[start:], start + 1)]
                    return _records(path, rows, spaced=separator is None)
        sheets = []
    found = [
        rows[i:]
        for rows in sheets
        for i, row in enumerate(rows[:_HEADER_WITHIN])
        if is_header({*map(column_key, row.cells)})
    ]
    if len(found) > 1:
        raise InputError("has more than one table with these columns; keep one sheet and one header", path)
    if not found:
        raise InputError(f"has no header with {expected}; add one", path, 1)
    return _records(path, found[0])


def _cell_rows(values: Sequence[Sequence[Any]]) -> list[Row]:
    rows = []
    for line, row in enumerate(values, 1):
        cells = ["" if pd.isna(cell) is True else str(cell).strip() for cell in row]
        while cells and not cells[-1]:
            cells.pop()
        rows.append(Row(line, cells, cells[0] if cells else ""))
    return rows


def _sheets(path: Path) -> list[list[Row]]:
    import openpyxl

    try:
        with zipfile.ZipFile(path) as archive:
            if sum(item.file_size for item in archive.infolist()) > _MAX_UNPACKED:
                raise InputError(f"unpacks to over the limit of {_MAX_UNPACKED // 10**6} MB; keep only the data", path)
        with warnings.catch_warnings(action="ignore"), path.open("rb") as file:
            return [
                _sheet(sheet, path) for sheet in openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets
            ]
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"cannot be read ({error.strerror or error}); check the path", path) from None
    except Exception:  # openpyxl raises whatever its XML parser does
        raise InputError("is not an xlsx workbook, or is damaged; save it again, or as CSV", path) from None


def _sheet(sheet: Any, path: Path) -> list[Row]:
    sheet.reset_dimensions()  # some programs state them wrongly
    values: list[Sequence[Any]] = []
    for row in sheet.iter_rows(values_only=True):
        if len(values) > _MAX_SHEET_ROWS or any(cell is not None for cell in row[_MAX_COLUMNS:]):
            raise InputError(f"is over the limit of {_MAX_SHEET_ROWS:,} rows and {_MAX_COLUMNS} columns", path)
        values.append(row[:_MAX_COLUMNS])
    return _cell_rows(values)


def _records(path: Path, rows: list[Row], spaced: bool = False) -> Iterator[Record]:
    header, *rows = rows
    if len(header.cells) > _MAX_COLUMNS:
        raise InputError(f"has over the limit of {_MAX_COLUMNS} columns; use the long form", path, header.line)
    keys = [column_key(name) for name in header.cells]
    # Names that differ only in their brackets, as "CPUE (trawl)" and "CPUE (line)" do, keep them.
    keys = [name.casefold() if keys.count(key) > 1 else key for key, name in zip(keys, header.cells, strict=True)]
    if repeated := [key for place, key in enumerate(keys) if key and key in keys[:place]]:
        raise InputError(f"two columns are named {shown(repeated[0])}; rename or remove one", path, header.line)
    titles = dict(zip(keys, header.cells, strict=True))
    rows = [row for row in rows if row.cells and not is_comment(row.text)]
    if not rows:
        raise InputError("has no rows under its header; add them, or remove the file", path, header.line)
    check_decimal_commas(rows, path)
    for row in rows:
        if len(row.cells) > len(keys) or (spaced and len(row.cells) < len(keys)):
            problem = f"this row has {len(row.cells)} cells but the header has {len(keys)}"
            raise InputError(f"{problem}; check its separators and decimal commas", path, row.line)
        # An apostrophe is what `csv_text` puts before text that looks like a formula.
        cells = [cell[1:] if cell[:2] in ("'=", "'+", "'-", "'@") else cell for cell in row.cells]
        if any(cell and not key for key, cell in zip(keys[1:], cells[1:], strict=False)):
            raise InputError("this row has a value in a column without a name; name it or clear it", path, row.line)
        yield Record(path, row.line, dict(zip(keys, cells + [""] * (len(keys) - len(cells)), strict=True)), titles)
