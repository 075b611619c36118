"""Surveys from plain tables of year by age, which need their time of year from elsewhere."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from torchstock.data import records
from torchstock.data.axes import NO_AGE
from torchstock.data.cells import Row, check_decimal_commas, is_comment, is_number, number, split
from torchstock.data.layouts.age_table import WORKBOOKS
from torchstock.data.layouts.inventory import Inventory, Source
from torchstock.data.layouts.roles import key_of
from torchstock.data.manifest import Manifest
from torchstock.data.stock import Fleet
from torchstock.errors import InputError
from torchstock.files import read_text

TIMES = "surveytime"
Times = Mapping[str, float | Sequence[float]]
"""By survey, its time as a fraction of the year, or its start and end."""


def _is_times(name: str) -> bool:
    return key_of(name).replace("_", "") == TIMES


def has_survey_times(workbook: Path) -> bool:
    return any(map(_is_times, records._sheets(workbook)))


def _rows(path: Path) -> list[Row]:
    if path.suffix.casefold() in WORKBOOKS:
        sheets = records._sheets(path)
        return next((rows for name, rows in sheets.items() if _is_times(name)), next(iter(sheets.values())))
    lines = read_text(path).split("\n")
    separator = next((mark for mark in ";\t," if any(mark in line for line in lines)), None)
    return [Row(line, split(text, separator), text) for line, text in enumerate(lines, 1)]


def read_survey_times(path: Path) -> dict[str, tuple[float, float]]:
    """TAF's table has a column for each survey, with its start and its end as the two rows."""
    rows = [row for row in _rows(path) if row.cells and not is_comment(row.text)]
    first = next((place for place, row in enumerate(rows) if is_number(row.cells[-1])), 0)
    body = rows[first:]
    if first and all(len(row.cells) == len(rows[first - 1].cells) + 1 for row in body):
        body = [replace(row, cells=row.cells[1:]) for row in body]  # R's row names
    if first == 0 or len(body) > 2 or any(len(row.cells) != len(rows[first - 1].cells) for row in body):
        raise InputError("needs a header of survey names, a row of their starts and a row of their ends", path)
    check_decimal_commas(body, path)
    times = {}
    for place, name in enumerate(rows[first - 1].cells):
        if name:
            ends = [number(row.cells[place], path, row.line) for row in body]
            times[name] = (ends[0], ends[-1])
    return times


def _bare(name: str) -> str:
    return key_of(name).removeprefix("survey_")


def _start_and_end(name: str, time: float | Sequence[float]) -> tuple[float, float]:
    ends = list(time) if isinstance(time, list | tuple) else [time]
    if len(ends) not in (1, 2) or not all(isinstance(end, int | float) and 0 <= end <= 1 for end in ends):
        raise InputError(
            f"the time of {name} is {time}; give a fraction of the year from 0 to 1, or a start and an end"
        )
    return ends[0], ends[-1]  # type: ignore[return-value]


def timed_surveys(inventory: Inventory, given: Times, are_needed: bool) -> list[Fleet]:
    """In the order of their times. `are_needed` where there is no other survey, so that the user is asked."""
    tables = {_bare(name): (name, source) for name, source in inventory.untimed.items()}
    times = {_bare(name): (name, time) for name, time in {**inventory.times, **given}.items()}
    inventory.is_order_incidental |= bool(given)
    fleets = []
    for key, (name, time) in times.items():
        if key not in tables:
            others = f"; the tables are {', '.join(inventory.untimed)}" if tables else ""
            raise InputError(f"has no table for the survey {name}, whose time is given{others}", inventory.folder)
        fleets.append(plain_survey(name, tables.pop(key)[1], time, inventory.manifest))
    if tables and are_needed and not fleets:
        names = [name for name, _ in tables.values()]
        problem = f"has no survey file, and {', '.join(names)} cannot be surveys without their time of year"
        raise InputError(f"{problem}; give each one's, as in --survey-time {names[0]}=0.125", inventory.folder)
    for name, source in tables.values():
        reason = f"if it is a survey, give its time with --survey-time {name}=..."
        if source.part:
            inventory.manifest.assume(f"{source.label()} is not used; {reason}", loudly=True)
        else:
            inventory.manifest.leave(source.path, reason, loudly=bool(fleets) or not inventory.surveys)
    return fleets


def plain_survey(name: str, source: Source, when: float | Sequence[float], manifest: Manifest) -> Fleet:
    start, end = _start_and_end(name, when)
    table = source.read()
    time = (start + end) / 2
    manifest.use(source.path, f"the survey {name} at time {time:g}")
    if len(table) == 1:
        manifest.assume(f"The survey {name} has a single year; check that its name is not misspelt.", loudly=True)
    kind = "aggregate" if list(table.columns) == [NO_AGE] else "survey"
    is_plus_group = bool(table.attrs.get("plus_group"))
    return Fleet(name, kind, table, time, plus_group=is_plus_group, duration=abs(end - start))  # type: ignore[arg-type]
