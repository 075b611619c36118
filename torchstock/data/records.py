"""Tables with named columns, as people save them: CSV, TSV, xlsx, or a DataFrame."""

from __future__ import annotations

import difflib
import math
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd

from torchstock.data.cells import (
    Row,
    as_integer,
    check_decimal_commas,
    is_comment,
    is_missing,
    is_number,
    number,
    shown,
    split,
)
from torchstock.data.headers import (
    HEADER_WITHIN,
    IsHeader,
    column_key,
    find_header,
    full_width,
    has_row_names,
    quotes_text_only,
)
from torchstock.errors import InputError
from torchstock.files import MAX_TEXT_BYTES, PathLike, read_text

_MAX_COLUMNS = 500
_MAX_SHEET_ROWS = 1_048_576
_MAX_UNPACKED = 10 * MAX_TEXT_BYTES
_MOST_LINES_NAMED = 5
_THOUSANDS_APART = re.compile(r"(?:^|,) *([1-9][0-9]{0,2},[0-9]{3}(?:\.[0-9]+)?) *(?=,|$)")

Source: TypeAlias = PathLike | pd.DataFrame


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


@dataclass(frozen=True)
class Table:
    """What was read. A `Ledger` takes it from here.

    Attributes:
        titles: by column key, the names as they were typed. Row names are no column.
        remarks: on what looked like data but is not among the records.
    """

    path: Path
    titles: dict[str, str]
    records: Sequence[Record] = ()
    remarks: Sequence[str] = ()


def lines_text(lines: Sequence[int]) -> str:
    listed = ", ".join(map(str, lines[:_MOST_LINES_NAMED]))
    if len(lines) > _MOST_LINES_NAMED:
        return f"lines {listed}, ..."
    return f"line {listed}" if len(lines) == 1 else f"lines {listed}"


def check_spelling(given: Iterable[str], optional: Iterable[str], path: Path) -> None:
    """A column that is nearly an optional one would be passed over, and its default used in silence."""
    given = list(given)
    optional = list(optional)
    absent = [name for name in optional if name not in given]
    for name in given:
        if name in optional:
            continue
        close = difflib.get_close_matches(name, absent, n=1, cutoff=0.85)
        if close:
            raise InputError(f"the column {shown(name)} is not used; name it {close[0]}, or something quite else", path)


def source_name(source: Source) -> Path:
    """What messages call a source."""
    return Path("the DataFrame" if isinstance(source, pd.DataFrame) else source)


def read_records(source: Source, is_header: IsHeader, expected: str) -> Iterator[Record]:
    """Just the rows of `read_table`, for a file that torchstock wrote itself."""
    return iter(read_table(source, is_header, expected).records)


def read_table(source: Source, is_header: IsHeader, expected: str) -> Table:
    """The rows under the line whose column keys satisfy `is_header`; `expected` describes that line."""
    path = source_name(source)
    if isinstance(source, pd.DataFrame):
        frame = source.reset_index(drop=not any(source.index.names))
        rows = _cell_rows([list(frame.columns), *frame.itertuples(index=False)])
        table = _sheet_table(path, {"": rows}, is_header)
    elif path.suffix.casefold() in (".xlsx", ".xlsm"):
        table = _sheet_table(path, _sheets(path), is_header)
    else:
        table = _text_table(path, is_header)
    if table is None:
        raise InputError(f"has no header with {expected}; add one", path, 1)
    return table


def _text_table(path: Path, is_header: IsHeader) -> Table | None:
    lines = read_text(path).split("\n")
    found = find_header(lines, is_header)
    if found is None:
        return None
    rows = [Row(line, split(text, found.separator), text) for line, text in enumerate(lines, 1)]
    header = rows[found.place]
    body = _data_rows(rows[found.place + 1 :])
    remarks = _passed_over(rows, found.place)
    if has_row_names(header, body, found.separator):
        header = replace(header, cells=["", *header.cells])
        if not quotes_text_only(body):
            remarks.append("each row has one cell more than the header, so the first is taken as the row's name")
    elif found.separator == ",":
        _refuse_split_thousands(header, body, path)
    return _table(path, header, body, remarks, spaced=found.separator is None)


def _sheet_table(path: Path, sheets: dict[str, list[Row]], is_header: IsHeader) -> Table | None:
    found = [
        (name, place)
        for name, rows in sheets.items()
        for place, row in enumerate(rows[:HEADER_WITHIN])
        if is_header({*map(column_key, row.cells)})
    ]
    if len(found) > 1:
        raise InputError("has more than one table with these columns; keep one sheet and one header", path)
    if not found:
        return None
    name, place = found[0]
    rows = sheets[name]
    remarks = _passed_over(rows, place)
    for other, own in sheets.items():
        if other != name and any(_holds_numbers(row) for row in own):
            remarks.append(f"the sheet {shown(other)} is not used")
    return _table(path, rows[place], _data_rows(rows[place + 1 :]), remarks)


def _data_rows(rows: Sequence[Row]) -> list[Row]:
    return [row for row in rows if row.cells and not is_comment(row.text)]


def _holds_numbers(row: Row) -> bool:
    """Unlike prose, in which a year or two may occur."""
    numbers = sum(is_number(cell.lstrip("# ")) for cell in row.cells)
    filled = sum(1 for cell in row.cells if cell)
    return numbers >= 2 and numbers >= filled / 3


def _passed_over(rows: Sequence[Row], header: int) -> list[str]:
    """Titles and comments need no mention, unless they look like data: a sample may be named #12."""
    above = [row.line for row in _data_rows(rows[:header]) if _holds_numbers(row)]
    commented = [row.line for row in rows[header + 1 :] if is_comment(row.text) and _holds_numbers(row)]
    remarks = []
    for reason, lines in (("above the header", above), ("that start with #", commented)):
        if lines:
            remarks.append(f"{len(lines)} row(s) of numbers {reason} are not used ({lines_text(lines)})")
    return remarks


def _refuse_split_thousands(header: Row, rows: Sequence[Row], path: Path) -> None:
    """1,200 without quotes is two cells. If the row ends in an empty cell, it would even seem to fit the header."""
    width = full_width(header, ",")
    widths = [full_width(row, ",") for row in rows]
    # Some programs end every row with a separator.
    is_padded = all(own > width and len(row.cells) < own for row, own in zip(rows, widths, strict=True))
    usual = min(widths, default=width) if is_padded else width
    for row, own in zip(rows, widths, strict=True):
        if own > usual and (grouped := _THOUSANDS_APART.search(row.text)):
            problem = f"this row has {own} cells but the header has {width}, and {shown(grouped[1])} may be one number"
            raise InputError(f"{problem}; save the file without thousands separators", path, row.line)


def _cell_rows(values: Sequence[Sequence[Any]]) -> list[Row]:
    rows = []
    for line, row in enumerate(values, 1):
        # A cell that holds a list makes isna give an array, so it is compared with True itself.
        cells = ["" if pd.isna(cell) is True else str(cell).strip() for cell in row]
        while cells and not cells[-1]:
            cells.pop()
        rows.append(Row(line, cells, cells[0] if cells else ""))
    return rows


def _sheets(path: Path) -> dict[str, list[Row]]:
    import openpyxl

    try:
        with zipfile.ZipFile(path) as archive:
            if sum(item.file_size for item in archive.infolist()) > _MAX_UNPACKED:
                raise InputError(f"unpacks to over the limit of {_MAX_UNPACKED // 10**6} MB; keep only the data", path)
        with warnings.catch_warnings(action="ignore"), path.open("rb") as file:
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            return {sheet.title: _sheet(sheet, path) for sheet in book.worksheets}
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


def _keys(header: Row, path: Path) -> list[str]:
    if len(header.cells) > _MAX_COLUMNS:
        raise InputError(f"has over the limit of {_MAX_COLUMNS} columns; use the long form", path, header.line)
    keys = [column_key(name) for name in header.cells]
    # Names that differ only in their brackets, as "CPUE (trawl)" and "CPUE (line)" do, keep them.
    keys = [name.casefold() if keys.count(key) > 1 else key for key, name in zip(keys, header.cells, strict=True)]
    if repeated := [key for place, key in enumerate(keys) if key and key in keys[:place]]:
        raise InputError(f"two columns are named {shown(repeated[0])}; rename or remove one", path, header.line)
    return keys


def _cells(row: Row, keys: Sequence[str], path: Path, spaced: bool) -> dict[str, str]:
    if len(row.cells) > len(keys) or (spaced and len(row.cells) < len(keys)):
        problem = f"this row has {len(row.cells)} cells but the header has {len(keys)}"
        raise InputError(f"{problem}; check its separators and decimal commas", path, row.line)
    # An apostrophe is what `csv_text` puts before text that looks like a formula.
    cells = [cell[1:] if cell[:2] in ("'=", "'+", "'-", "'@") else cell for cell in row.cells]
    # Only the first column, of row names, may go without a name.
    unnamed = [cell for key, cell in zip(keys[1:], cells[1:], strict=False) if not key]
    if any(unnamed):
        raise InputError("this row has a value in a column without a name; name it or clear it", path, row.line)
    cells += [""] * (len(keys) - len(cells))
    return {key: cell for key, cell in zip(keys, cells, strict=True) if key}


def _table(path: Path, header: Row, rows: list[Row], remarks: list[str], spaced: bool = False) -> Table:
    keys = _keys(header, path)
    if not rows:
        raise InputError("has no rows under its header; add them, or remove the file", path, header.line)
    if keys[0]:
        check_decimal_commas(rows, path)
    else:
        # R names a repeated row 1.1, whatever the decimal mark.
        check_decimal_commas([replace(row, cells=row.cells[1:]) for row in rows], path)
        names = [row.cells[0] for row in rows if row.cells[0]]
        could_be_row_names = all(map(is_number, names)) or len(set(names)) == len(rows)
        if not could_be_row_names:
            remarks = [*remarks, "the first column has no name, and is not used"]
    titles = {key: title for key, title in zip(keys, header.cells, strict=True) if key}
    records = [Record(path, row.line, _cells(row, keys, path, spaced), titles) for row in rows]
    return Table(path, titles, records, remarks)
