"""The Lowestoft (ICES) format: tables by year and age, and survey files."""

from __future__ import annotations

import re
from collections.abc import Sequence
from itertools import takewhile
from pathlib import Path

import numpy as np
import pandas as pd

from torchstock.data.cells import Row, as_integer, check_decimal_commas, is_missing, is_number, number, shown, split
from torchstock.data.stock import MAX_AGES, MAX_FLEETS, MAX_YEARS, NO_AGE, Fleet
from torchstock.errors import InputError, warn
from torchstock.files import read_text

_HEADER_WITHIN = 30  # lines
_PAIR = re.compile(r'\s*"?[0-9]+"?\s*([,;])\s*"?[0-9]+"?[\s,;]*')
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


def _rows(text: str, path: Path) -> list[Row]:
    """The lines that hold anything. A comment is a row without cells."""
    lines = text.split("\n")
    # The first lines of a header are pairs of whole numbers, so what stands between two is the separator.
    plain = next((line for line in lines[:_HEADER_WITHIN] if re.fullmatch(r"[0-9]+\s+[0-9]+", line.strip())), None)
    marks = [found[1] for line in lines[:_HEADER_WITHIN] if len(line) < 2000 and (found := _PAIR.fullmatch(line))]
    separator = marks[0] if marks and plain is None else None
    rows = []
    for line, text in enumerate(lines, 1):
        if re.match(r"\s*#'\s*@", text):
            problem = f"R code in comments ({shown(text.strip())}) is not run; remove it"
            raise InputError(
                f"{problem}, and supply any weights or matrices as weights.csv or matrices.csv", path, line
            )
        cells = split(re.split(r"#(?!N/A)", text, maxsplit=1)[0], separator)
        if cells or text.strip().startswith("#"):
            rows.append(Row(line, cells, " ".join(text.strip(f" \t{separator or ''}").strip('"').split())))
    return rows


def _leading(row: Row) -> list[str]:
    """The numbers that open a header line; words may follow them."""
    return list(takewhile(is_number, row.cells))


def _integers(row: Row, count: int) -> list[int] | None:
    values = [value for cell in _leading(row) if (value := as_integer(cell)) is not None]
    return values if len(values) == len(_leading(row)) == count else None


def _range(row: Row, what: str, limit: int, path: Path) -> list[int]:
    pair = _integers(row, 2)
    if pair is None or pair[0] > pair[1] or (what == "age" and not 0 <= pair[0] <= pair[1] <= _OLDEST):
        raise InputError(f"expected the first and last {what}, but found {shown(row.text)}; correct it", path, row.line)
    if pair[1] - pair[0] >= limit:
        raise InputError(f"{what}s {pair[0]} to {pair[1]} are over the limit of {limit}; correct it", path, row.line)
    return list(range(pair[0], pair[1] + 1))


def _without_notes(rows: list[Row], count: int, path: Path) -> list[Row]:
    """Without lines of words after the `count` rows that the header calls for."""
    for row in rows[count:]:
        words = [cell for cell in row.cells if not is_number(cell) and not is_missing(cell)]
        if 2 * len(words) < len(row.cells):
            return rows
    if notes := rows[count:]:
        warn(f"{path}, line {notes[0].line}: the note under the table, {shown(notes[0].text)}, is not used")
    return rows[:count]


def _body(rows: Sequence[Row], count: int, width: int, header: Row, owner: str, path: Path) -> np.ndarray:
    """[count, width] numbers. Surplus columns are dropped, as SAM does, if every row has them."""
    remedy = "correct it, or write NA for a missing value"
    values = [[number(cell, path, row.line, remedy) for cell in row.cells] for row in rows]
    if len(rows) != count:
        line = rows[count].line if len(rows) > count else (rows[-1] if rows else header).line
        problem = f"{owner} has {len(rows)} row(s) of data, but its header on line {header.line} calls for {count}"
        raise InputError(f"{problem}; correct the header or the rows", path, line)
    lengths = [len(row) for row in values]
    usual = max(int(np.bincount(lengths).argmax()), width)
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


def read_table(path: Path) -> pd.DataFrame:
    """A table with a row per year and a column per age, from any of the format codes 1, 2, 3 and 5."""
    text, summed_fleets = _summed_fleets(read_text(path))
    rows = [row for row in _rows(text, path) if row.cells]
    candidates = range(min(len(rows) - 2, _HEADER_WITHIN))
    starts = (i for i in candidates if [len(_leading(row)) for row in rows[i : i + 3]] == [2, 2, 1])
    start = next(starts, next((i for i in candidates if rows[i].line > 2), None))
    if start is None:
        raise InputError("is not a Lowestoft table; it needs two title lines, then years, ages, a code and data", path)
    year_row, age_row, code_row, *data = rows[start:]
    years, ages = _range(year_row, "year", MAX_YEARS, path), _range(age_row, "age", MAX_AGES, path)
    shapes = {1: (len(years), len(ages)), 2: (1, len(ages)), 3: (1, 1), 5: (len(years), 1)}
    (code,) = _integers(code_row, 1) or [0]
    if code not in shapes:
        choices = "1 (by year and age), 2 (by age), 3 (one value) or 5 (by year)"
        raise InputError(f"the format code is {shown(code_row.text)}; use {choices}", path, code_row.line)
    data = _without_notes(data, shapes[code][0], path)
    check_decimal_commas(data, path)
    values = _body(data, *shapes[code], year_row, "the table", path)
    if code != 1 and len(data[0].cells) > shapes[code][1] == 1:
        raise InputError(f"format code {code} takes one value a row; correct the code", path, code_row.line)
    lines = {year: data[min(row, len(data) - 1)].line for row, year in enumerate(years)}
    table = _frame(values, years, ages, path, {"years": year_row.line, "ages": age_row.line, **lines})
    table.attrs["summed_fleets"] = summed_fleets
    return table


def read_surveys(path: Path) -> list[Fleet]:
    """The fleets of a survey file, as index over effort."""
    rows = _rows(read_text(path), path)

    def numeric(row: Row) -> bool:
        return bool(row.cells) and (is_missing(row.cells[0]) or len(_leading(row)) == len(row.cells))

    def opens_block(place: int) -> bool:
        shape = [len(_leading(row)) for row in rows[place + 1 : place + 3]]
        return not numeric(rows[place]) and shape == [2, 4]

    starts = [place for place in range(len(rows)) if opens_block(place)]
    stray = [row for row in rows[: starts[0] if starts else None] if numeric(row) and row.line > 2]
    if not starts or len(stray) > 1:
        raise InputError(
            "expected a survey's name, then lines with its first and last year, four numbers that end with its "
            "timing, and its first and last age; correct the header",
            path,
            stray[0].line if stray else None,
        )
    if len(starts) > MAX_FLEETS:
        raise InputError(f"has {len(starts)} surveys, over the limit of {MAX_FLEETS}", path)
    check_decimal_commas([row for row in rows[starts[0] :] if numeric(row)], path)
    marks = _PLUS_GROUPS.search(rows[0].text)
    pooled = marks[1].split() if marks else []
    ends = enumerate(zip(starts, [*starts[1:], len(rows)], strict=True), 1)
    return [_survey(rows[start:end], path, str(number) in pooled) for number, (start, end) in ends]


def _survey(block: list[Row], path: Path, plus_group: bool) -> Fleet:
    name, rows = block[0].text, [row for row in block[1:] if row.cells]
    if len(rows) < 3:
        raise InputError(f"{name} ends inside its header; add its ages and data", path, block[-1].line)
    year_row, timing_row, age_row, *data = rows
    years = _range(year_row, "year", MAX_YEARS, path)
    start, end = (number(cell, path, timing_row.line) for cell in timing_row.cells[2:4])
    if not (0 <= start <= 1 and 0 <= end <= 1):
        problem = f"{name} runs from {start:g} to {end:g}; give its timing as fractions of the year, from 0 to 1"
        raise InputError(problem, path, timing_row.line)
    aggregate = (_integers(age_row, 2) or _integers(age_row, 1) or [0])[0] < 0
    ages = [NO_AGE] if aggregate else _range(age_row, "age", MAX_AGES, path)
    data = _without_notes(data, len(years), path)
    values = _body(data, len(years), 1 + len(ages), year_row, name, path)
    effort = np.where(values[:, :1] > 0, values[:, :1], np.nan)
    with np.errstate(over="ignore"):
        table = _frame(values[:, 1:] / effort, years, ages, path, {"years": year_row.line, "ages": age_row.line})
    varying = pd.Series(effort[:, 0], years) if len(np.unique(effort[effort > 0])) > 1 else None
    extras: dict = {"plus_group": plus_group, "duration": abs(end - start), "effort": varying}
    return Fleet(name, "aggregate" if aggregate else "survey", table, (start + end) / 2, **extras)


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
    lines = [" ".join(title.split()) + f" [plus group in survey {pooled}]" * bool(pooled), str(100 + len(fleets))]
    for fleet in fleets:
        name = written_name(fleet.name)
        start, end = (round(fleet.time + side * fleet.duration / 2, 12) for side in (-1, 1))
        effort = pd.Series(1.0, fleet.years) if fleet.effort is None else fleet.effort.reindex(fleet.years)
        lines += [name, _ends(fleet.values.index), f"1 1 {start} {end}", _ends(fleet.values.columns)]
        lines += _lines(np.c_[effort, fleet.values.mul(effort, axis=0)])
    return "\n".join(lines) + "\n"
