"""The Lowestoft (ICES) format: tables by year and age, and survey files."""

from __future__ import annotations

import re
from collections.abc import Sequence
from itertools import pairwise, takewhile
from pathlib import Path

import numpy as np
import pandas as pd

from torchstock.data.cells import Row, as_integer, check_decimal_commas, is_missing, is_number, number, shown, split
from torchstock.data.stock import MAX_AGES, MAX_FLEETS, MAX_YEARS, NO_AGE, Fleet
from torchstock.errors import InputError, warn
from torchstock.files import read_text

_HEADER_WITHIN = 30  # lines
_PAIR = re.compile(r'\s*"?[0-9]+"?\s*([,;])\s*"?[0-9]+"?[\s,;]*')
_SPACED_PAIR = re.compile(r"[0-9]+\s+[0-9]+")
_LONGEST_PAIR = 2000  # characters, with the empty cells that a spreadsheet adds
_R_CODE = re.compile(r"\s*#'\s*@")
_COMMENT = re.compile(r"#(?!N/A)")
_OLDEST = 300
_SUM_OF = re.compile(
    r"#' ?@sumof\s{1,9}#{1,2}' *([0-9]{1,3} *: *[0-9]{1,3}|c\([0-9]{1,3}L?(?:, *[0-9]{1,3}L?)+\)) *$", re.M
)
# The format has no way to say this, so it goes into the title, which other programs pass over.
_PLUS_GROUPS = re.compile(r"\[plus group in survey ([0-9 ]+)\]", re.IGNORECASE)


def _summed_fleets(text: str) -> tuple[str, list[int]]:
    """The text without SAM's mark of a sum of catch fleets, and the numbers of those from 1."""
    found = _SUM_OF.search(text)
    if found is None:
        return text, []
    numbers = [int(each) for each in re.findall("[0-9]+", found[1])]
    if ":" in found[1]:
        numbers = list(range(numbers[0], numbers[1] + 1))
    return text.replace(found[0], "\n" * found[0].count("\n")), numbers


def _separator(lines: list[str]) -> str | None:
    """The first lines of a header are pairs of whole numbers, so what stands between two is the separator."""
    header = lines[:_HEADER_WITHIN]
    if any(_SPACED_PAIR.fullmatch(line.strip()) for line in header):
        return None
    for line in header:
        if len(line) < _LONGEST_PAIR and (pair := _PAIR.fullmatch(line)):
            return pair[1]
    return None


def _rows(content: str, path: Path) -> list[Row]:
    """The lines that hold anything. A comment is a row without cells."""
    lines = content.split("\n")
    separator = _separator(lines)
    padding = " \t" + (separator or "")
    rows = []
    for line, text in enumerate(lines, 1):
        if _R_CODE.match(text):
            problem = f"R code in comments ({shown(text.strip())}) is not run"
            remedy = "remove it, and supply any weights or matrices as weights.csv or matrices.csv"
            raise InputError(f"{problem}; {remedy}", path, line)
        before_comment = _COMMENT.split(text, maxsplit=1)[0]
        cells = split(before_comment, separator)
        if cells or text.strip().startswith("#"):
            words = text.strip(padding).strip('"').split()
            rows.append(Row(line, cells, " ".join(words)))
    return rows


def _leading(row: Row) -> list[str]:
    """The numbers that open a header line; words may follow them."""
    return list(takewhile(is_number, row.cells))


def _number_counts(rows: Sequence[Row]) -> list[int]:
    """How many numbers open each row, by which a header is known."""
    return [len(_leading(row)) for row in rows]


def _integers(row: Row, count: int) -> list[int] | None:
    """The row's leading numbers, if they are whole and there are just so many."""
    leading = _leading(row)
    whole = [value for value in map(as_integer, leading) if value is not None]
    return whole if len(whole) == len(leading) == count else None


def _range(row: Row, what: str, limit: int, path: Path) -> list[int]:
    pair = _integers(row, 2)
    if pair is None or pair[0] > pair[1] or (what == "age" and not 0 <= pair[0] <= pair[1] <= _OLDEST):
        raise InputError(f"expected the first and last {what}, but found {shown(row.text)}; correct it", path, row.line)
    first, last = pair
    if last - first >= limit:
        raise InputError(f"{what}s {first} to {last} are over the limit of {limit}; correct it", path, row.line)
    return list(range(first, last + 1))


def _without_notes(rows: list[Row], count: int, path: Path) -> list[Row]:
    """Without lines of words after the `count` rows that the header calls for."""
    for row in rows[count:]:
        words = [cell for cell in row.cells if not is_number(cell) and not is_missing(cell)]
        is_mostly_numbers = 2 * len(words) < len(row.cells)
        if is_mostly_numbers:
            return rows
    if notes := rows[count:]:
        warn(f"{path}, line {notes[0].line}: the note under the table, {shown(notes[0].text)}, is not used")
    return rows[:count]


def _body(rows: Sequence[Row], count: int, width: int, header: Row, owner: str, path: Path) -> np.ndarray:
    """[count, width] numbers. Surplus columns are dropped, as SAM does, if every row has them."""
    remedy = "correct it, or write NA for a missing value"
    values = [[number(cell, path, row.line, remedy) for cell in row.cells] for row in rows]
    if len(rows) != count:
        # The first row too many, or else the last line before those that are lacking.
        line = rows[count].line if len(rows) > count else [header, *rows][-1].line
        problem = f"{owner} has {len(rows)} row(s) of data, but its header on line {header.line} calls for {count}"
        raise InputError(f"{problem}; correct the header or the rows", path, line)
    lengths = [len(row) for row in values]
    commonest = int(np.bincount(lengths).argmax())
    usual = max(commonest, width)
    for row, length in zip(rows, lengths, strict=True):
        if length != usual:
            problem = f"this row of {owner} has {length} value(s) where {usual} are expected"
            raise InputError(f"{problem}; write NA for a missing value, and no spaces within numbers", path, row.line)
    if usual > width:
        warn(f"{path}: {owner} has {usual - width} column(s) beyond its header's ages. They are dropped, not summed.")
    return np.array(values)[:, :width]


def _frame(values: np.ndarray, years: list[int], ages: list[int], path: Path, lines: dict) -> pd.DataFrame:
    table = pd.DataFrame(np.broadcast_to(values, (len(years), len(ages))).copy(), years, ages)
    table.attrs.update(path=str(path), lines=lines)
    return table


def _table_start(rows: list[Row], path: Path) -> int:
    """The place of the row of years, which the ages and the format code follow."""
    candidates = range(min(len(rows) - 2, _HEADER_WITHIN))
    for place in candidates:
        if _number_counts(rows[place : place + 3]) == [2, 2, 1]:
            return place
    # A damaged header is taken to follow the two title lines, so that the message can point into it.
    for place in candidates:
        if rows[place].line > 2:
            return place
    raise InputError("is not a Lowestoft table; it needs two title lines, then years, ages, a code and data", path)


def read_table(path: Path) -> pd.DataFrame:
    """A table with a row per year and a column per age, from any of the format codes 1, 2, 3 and 5."""
    text, summed_fleets = _summed_fleets(read_text(path))
    rows = [row for row in _rows(text, path) if row.cells]
    year_row, age_row, code_row, *data = rows[_table_start(rows, path) :]
    years = _range(year_row, "year", MAX_YEARS, path)
    ages = _range(age_row, "age", MAX_AGES, path)
    shapes = {1: (len(years), len(ages)), 2: (1, len(ages)), 3: (1, 1), 5: (len(years), 1)}
    (code,) = _integers(code_row, 1) or [0]
    if code not in shapes:
        choices = "1 (by year and age), 2 (by age), 3 (one value) or 5 (by year)"
        raise InputError(f"the format code is {shown(code_row.text)}; use {choices}", path, code_row.line)

    count, width = shapes[code]
    data = _without_notes(data, count, path)
    check_decimal_commas(data, path)
    values = _body(data, count, width, year_row, "the table", path)
    if code != 1 and width == 1 and len(data[0].cells) > 1:
        raise InputError(f"format code {code} takes one value a row; correct the code", path, code_row.line)

    lines: dict[str | int, int] = {"years": year_row.line, "ages": age_row.line}
    for place, year in enumerate(years):
        lines[year] = data[min(place, len(data) - 1)].line  # a single row stands for all years
    table = _frame(values, years, ages, path, lines)
    table.attrs["summed_fleets"] = summed_fleets
    return table


def _is_data(row: Row) -> bool:
    return bool(row.cells) and (is_missing(row.cells[0]) or len(_leading(row)) == len(row.cells))


def _survey_starts(rows: list[Row], path: Path) -> list[int]:
    """The place of each survey's name, which a row of two numbers and a row of four follow."""
    starts = []
    for place, row in enumerate(rows):
        if not _is_data(row) and _number_counts(rows[place + 1 : place + 3]) == [2, 4]:
            starts.append(place)
    # One row of numbers may come first: the count of the surveys. More mean a survey whose header was not recognised.
    preamble = rows[: starts[0]] if starts else rows
    stray = [row for row in preamble if _is_data(row) and row.line > 2]
    if not starts or len(stray) > 1:
        raise InputError(
            "expected a survey's name, then lines with its first and last year, four numbers that end with its "
            "timing, and its first and last age; correct the header",
            path,
            stray[0].line if stray else None,
        )
    if len(starts) > MAX_FLEETS:
        raise InputError(f"has {len(starts)} surveys, over the limit of {MAX_FLEETS}", path)
    return starts


def read_surveys(path: Path) -> list[Fleet]:
    """The fleets of a survey file, as index over effort."""
    rows = _rows(read_text(path), path)
    starts = _survey_starts(rows, path)
    check_decimal_commas([row for row in rows[starts[0] :] if _is_data(row)], path)
    marks = _PLUS_GROUPS.search(rows[0].text)
    with_plus_group = marks[1].split() if marks else []
    blocks = [rows[start:end] for start, end in pairwise([*starts, len(rows)])]
    return [_survey(block, path, str(place) in with_plus_group) for place, block in enumerate(blocks, 1)]


def _survey(block: list[Row], path: Path, plus_group: bool) -> Fleet:
    name = block[0].text
    rows = [row for row in block[1:] if row.cells]
    if len(rows) < 3:
        raise InputError(f"{name} ends inside its header; add its ages and data", path, block[-1].line)
    year_row, timing_row, age_row, *data = rows
    years = _range(year_row, "year", MAX_YEARS, path)
    start, end = (number(cell, path, timing_row.line) for cell in timing_row.cells[2:4])
    if not (0 <= start <= 1 and 0 <= end <= 1):
        problem = f"{name} runs from {start:g} to {end:g}; give its timing as fractions of the year, from 0 to 1"
        raise InputError(problem, path, timing_row.line)
    # A negative age marks an index without ages.
    age_numbers = _integers(age_row, 2) or _integers(age_row, 1) or [0]
    aggregate = age_numbers[0] < 0
    ages = [NO_AGE] if aggregate else _range(age_row, "age", MAX_AGES, path)
    data = _without_notes(data, len(years), path)
    values = _body(data, len(years), 1 + len(ages), year_row, name, path)
    effort = np.where(values[:, :1] > 0, values[:, :1], np.nan)
    with np.errstate(over="ignore"):
        table = _frame(values[:, 1:] / effort, years, ages, path, {"years": year_row.line, "ages": age_row.line})
    effort_varies = len(np.unique(effort[effort > 0])) > 1
    return Fleet(
        name,
        "aggregate" if aggregate else "survey",
        table,
        time=(start + end) / 2,
        duration=abs(end - start),
        plus_group=plus_group,
        effort=pd.Series(effort[:, 0], years) if effort_varies else None,
    )


def _lines(values: np.ndarray) -> list[str]:
    return [" ".join("NA" if np.isnan(value) else repr(value) for value in row) for row in values.tolist()]


def _ends(labels: pd.Index) -> str:
    return f"{labels[0]} {labels[-1]}"


def table_text(title: str, table: pd.DataFrame) -> str:
    header = [" ".join(title.split()), "1 2", _ends(table.index), _ends(table.columns), "1"]
    return "\n".join([*header, *_lines(table.to_numpy())]) + "\n"


def written_name(name: str) -> str:
    """A survey's name, such that it cannot be taken for data."""
    name = " ".join(name.split())
    return name if name[:1].isalpha() or name.startswith("#") else f"Survey {name}".strip()


def surveys_text(title: str, fleets: Sequence[Fleet]) -> str:
    pooled = " ".join(str(number) for number, fleet in enumerate(fleets, 1) if fleet.plus_group)
    title = " ".join(title.split())
    if pooled:
        title += f" [plus group in survey {pooled}]"
    lines = [title, str(100 + len(fleets))]  # the format counts surveys from 101
    for fleet in fleets:
        name = written_name(fleet.name)
        start = round(fleet.time - fleet.duration / 2, 12)
        end = round(fleet.time + fleet.duration / 2, 12)
        effort = pd.Series(1.0, fleet.years) if fleet.effort is None else fleet.effort.reindex(fleet.years)
        lines += [name, _ends(fleet.values.index), f"1 1 {start} {end}", _ends(fleet.values.columns)]
        numbers = fleet.values.mul(effort, axis=0)
        lines += _lines(np.column_stack([effort, numbers]))
    return "\n".join(lines) + "\n"
