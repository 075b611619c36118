"""A whole stock in one table of quantity, year, age and value, with a fleet and a time where they are needed."""

from __future__ import annotations

import difflib
import math
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from torchstock.data.accounting import Ledger
from torchstock.data.axes import NO_AGE
from torchstock.data.cells import as_integer, is_missing, shown
from torchstock.data.layouts.age_table import Age, age_of, completed
from torchstock.data.layouts.inventory import COMMON, Inventory, Source
from torchstock.data.layouts.roles import BY_FLEET, RESULTS, ROLE_BY_NAME, key_of, role_of
from torchstock.data.records import Record, read_table
from torchstock.errors import InputError

_QUANTITY = ("quantity", "slot")
_VALUE = ("value", "data")
_OF_A_SURVEY = ("index", "survey", "cpue")
_ABOUT_A_SURVEY = ("cv", "sd", "se", "var", "variance", "weight", "effort", "index_var")
_EXPECTED = "the columns quantity, year, age and value"


def _is_header(names: set[str]) -> bool:
    return {"year", "age"} <= names and bool(names & {*_QUANTITY}) and bool(names & {*_VALUE})


def is_long_table(path: Path) -> bool:
    """A faulty one counts too, so that its fault is explained."""
    if not path.is_file():
        return False
    is_found = False

    def noting(names: set[str]) -> bool:
        nonlocal is_found
        is_found = is_found or _is_header(names)
        return False

    try:
        read_table(path, noting, _EXPECTED)
    except InputError:
        return is_found
    return is_found


class LongTable(NamedTuple):
    """`quantity` and `value` are the file's names for those columns. The `ledger` has them, the year and the age."""

    records: Sequence[Record]
    quantity: str
    value: str
    ledger: Ledger


def read_long_table(path: Path) -> LongTable:
    table = read_table(path, _is_header, _EXPECTED)
    ledger = Ledger(table)
    quantity = ledger.use_one("the quantity", *_QUANTITY) or ""
    value = ledger.use_one("the value", *_VALUE) or ""
    ledger.use("the cell", "year", "age")
    return LongTable(table.records, quantity, value, ledger)


def add_long_table(inventory: Inventory, path: Path) -> None:
    records, quantity, value, ledger = read_long_table(path)
    ledger.use("the cell", "fleet", "time")
    groups: dict[tuple[str, str], list[Record]] = {}
    spellings: dict[str, str] = {}
    for record in records:
        fleet = record.cells.get("fleet", COMMON)
        fleet = COMMON if is_missing(fleet) else spellings.setdefault(key_of(fleet), fleet)
        name = spellings.setdefault(key_of(record.cells[quantity]), record.cells[quantity])
        groups.setdefault((name, fleet), []).append(record)

    for (name, fleet), rows in groups.items():
        part = f"{name}, {fleet}" if fleet else name
        source = Source(path, partial(table_of_rows, rows, value), part)
        role = role_of(name)
        if role is not None:
            inventory.add(role, fleet if role in BY_FLEET else COMMON, source)
        elif key_of(name) in RESULTS:
            ledger.leave_rows((row.line for row in rows), f"of {name}, a result or a total,", quietly=True)
        elif key_of(name) not in _OF_A_SURVEY and (fleet or key_of(name) in _ABOUT_A_SURVEY):
            _refuse_misspelling(name, rows[0])
            ledger.leave_rows((row.line for row in rows), f"of the quantity {shown(name)}, which is no index,")
        else:
            _refuse_misspelling(name, rows[0])
            survey = (fleet or name) if key_of(name) in _OF_A_SURVEY else part
            inventory.untimed[survey] = source
            if (time := _time_of(rows)) is not None:
                inventory.times[survey] = (time, time)
    inventory.is_order_incidental = True
    for note in ledger.close():
        inventory.manifest.assume(note)


def _refuse_misspelling(name: str, first: Record) -> None:
    close = difflib.get_close_matches(key_of(name), [*ROLE_BY_NAME, *_OF_A_SURVEY], n=1, cutoff=0.85)
    if not name or (close and close[0] != key_of(name)):
        remedy = f"did you mean {close[0]}?" if close else "name it"
        raise first.error(f"the quantity {shown(name)} is unknown; {remedy}")


def _time_of(rows: Sequence[Record]) -> float | None:
    timed = [row for row in rows if not math.isnan(row.number("time"))]
    for row in timed:
        if row.number("time") != timed[0].number("time"):
            raise row.error(f"this survey has another time on line {timed[0].line}; give it one time for all years")
    return timed[0].number("time") if timed else None


def _age(record: Record) -> Age:
    label = record.cells["age"]
    if is_missing(label) or label.casefold() == "all" or as_integer(label) == NO_AGE:
        return Age(NO_AGE, False)
    age = age_of(label)
    if age is None:
        raise record.error(f"the age is {shown(label)}; give a whole number, 6+ for a plus group, or NA for none")
    return age


def table_of_rows(rows: Sequence[Record], value: str) -> pd.DataFrame:
    """One quantity's rows as year by age. `value` names their column of numbers."""
    cells: dict[tuple[int, int], Record] = {}
    for row in rows:
        first = cells.setdefault((row.integer("year"), _age(row).age), row)
        if first is not row:
            raise row.error(f"this cell was already given on line {first.line}; keep one, or name their fleets")
    table = pd.Series({cell: row.number(value) for cell, row in cells.items()}).unstack()
    if NO_AGE in table.columns and table.shape[1] > 1:
        raise next(row for (_, age), row in cells.items() if age == NO_AGE).error("this row needs an age; add it")
    lines = {year: row.line for (year, _), row in reversed(cells.items())}
    return completed(table, rows[0].path, lines, any(_age(row).is_plus_group for row in rows))
