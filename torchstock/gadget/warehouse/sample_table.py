"""A table of sampled fish, with a row for each fish or group of like fish."""

from __future__ import annotations

import math
import re
from typing import Any, NamedTuple

import pandas as pd

from torchstock.data.accounting import Ledger
from torchstock.data.cells import is_missing, shown
from torchstock.data.records import Record, Source, Table, read_table
from torchstock.errors import InputError

_LONGEST = 5000  # cm
_OLDEST = 500
_HEAVIEST = 2e-3  # kg over the cube of the length in cm. A cube of water has 1e-3, and a cod 1e-5.
_UNIT = re.compile(r"[(\[]([^()\[\]]*)[)\]]$")
_PER_UNIT = {"length": {"cm": 1, "mm": 10}, "weight": {"kg": 1, "g": 1000}}
_FISH_COLUMNS = ["haul", "length", "count", "age", "weight", "stock"]


class HaulsAndFish(NamedTuple):
    """Hauls and their fish.

    Attributes:
        hauls: year, step or month, and effort. They may have an area, a subdivision and its size.
        measured: all that was caught, with `haul` as a position in `hauls`, length (cm), count and weight (kg).
        examined: the same for fish that may have an age, a stock or a weight. NaN or "" stands for none. A column
            `or_older` may mark the ages that are those of a plus group.
    """

    hauls: pd.DataFrame
    measured: pd.DataFrame
    examined: pd.DataFrame
    notes: list[str]


def _is_header(keys: set[str]) -> bool:
    return {"year", "length"} <= keys and bool(keys & {"haul", "sample"}) and bool(keys & {"step", "month"})


def _per_unit(table: Table, column: str) -> float:
    """How many of the unit in a column's title, as in "length (mm)", make one of Gadget's."""
    found = _UNIT.search(table.titles.get(column, "").strip())
    unit = found[1].strip().casefold() if found else ""
    if unit and unit not in _PER_UNIT[column]:
        raise InputError(f"the {column} is in {shown(unit)}; give it in {' or '.join(_PER_UNIT[column])}", table.path)
    return _PER_UNIT[column].get(unit, 1)


def _above_zero(record: Record, column: str) -> float:
    """NaN if it is missing."""
    value = record.number(column)
    if value <= 0 or math.isinf(value):
        raise record.error(f"the {column} is {shown(record.cells[column])}; give a number above zero, or none")
    return value


class _Rows:
    """Reads the cells of each record, once the table's columns are known."""

    def __init__(self, table: Table, ledger: Ledger) -> None:
        self.haul_column = ledger.use_one("the hauls", "haul", "sample") or "haul"
        self.time_column = ledger.use_one("the time of year", "step", "month") or "step"
        self.count_column = ledger.use_one("the number of fish", "count", "number")
        ledger.use("the samples", "year", "length", "age", "weight", "stock", "area", "subdivision", "effort")
        self.per_cm = _per_unit(table, "length")
        self.per_kg = _per_unit(table, "weight")

    def haul(self, record: Record) -> dict[str, Any]:
        if is_missing(record.cells[self.haul_column]):
            raise record.error(f"the {self.haul_column} has no name; give one in every row")
        time = record.integer(self.time_column)
        if time < 1 or (self.time_column == "month" and time > 12):
            raise record.error(f"the {self.time_column} is {time}; count them from 1 within the year")
        own: dict[str, Any] = {"year": record.integer("year"), self.time_column: time, "effort": 1.0}
        if "effort" in record.cells:
            own["effort"] = _above_zero(record, "effort")
            if math.isnan(own["effort"]):
                raise record.error("the effort is missing; give it in every row, or remove the column")
        if "area" in record.cells:
            own["area"] = record.integer("area")
        if "subdivision" in record.cells:
            own["subdivision"] = record.cells["subdivision"].upper()
        return own

    def _count(self, record: Record, has_length: bool) -> float:
        if self.count_column is None:
            return float(has_length)
        count = record.number(self.count_column)
        if math.isnan(count) and not has_length:
            return 0.0
        if not 0 <= count < math.inf:
            raise record.error(f"the {self.count_column} is {shown(record.cells[self.count_column])}; give 0 or more")
        return count

    def fish(self, record: Record) -> list[Any] | None:
        """Its length, count, age, weight and stock. None for a row that only stands for its haul."""
        has_length = not is_missing(record.cells["length"])
        has_age = not is_missing(record.cells.get("age", ""))
        count = self._count(record, has_length)
        if not has_length and (count or has_age):
            raise record.error("these fish have no length; give it, or remove the haul, whose catch is not known")
        if not count:
            return None
        length = _above_zero(record, "length") / self.per_cm
        age = record.integer("age") if has_age else math.nan
        if length > _LONGEST:
            raise record.error(f"the length is over the limit of {_LONGEST:,} cm; correct it")
        if age < 0 or age > _OLDEST:
            raise record.error(f"the age is {age}; give 0 to {_OLDEST}, or leave it empty if it is missing")
        stock = record.cells.get("stock", "")
        return [length, count, age, _above_zero(record, "weight") / self.per_kg, "" if is_missing(stock) else stock]


def read_sample_table(source: Source) -> HaulsAndFish:
    """A haul's name need only be its own within a step or month."""
    table = read_table(source, _is_header, "the columns haul, year, step or month, and length")
    ledger = Ledger(table)
    rows = _Rows(table, ledger)
    ledger.refuse_misspellings()
    hauls: dict[tuple[int, int, str], dict[str, Any]] = {}
    fish = []
    for record in table.records:
        haul = rows.haul(record)
        name = record.cells[rows.haul_column]
        key = (haul["year"], haul[rows.time_column], name.casefold())
        known = hauls.setdefault(key, haul)
        if unlike := [column for column in haul if haul[column] != known[column]]:
            raise record.error(f"the haul {shown(name)} had another {unlike[0]} before; correct it, or rename one")
        if (own := rows.fish(record)) is not None:
            fish.append([key, *own])
    if not fish:
        raise InputError("has no fish; add them", table.path)
    # In an order of their own, so that a bootstrap does not depend on that of the rows.
    places = {key: place for place, key in enumerate(sorted(hauls))}
    all_fish = pd.DataFrame([[places[key], *own] for key, *own in fish], columns=_FISH_COLUMNS)
    if (all_fish["weight"] / all_fish["length"] ** 3).dropna().gt(_HEAVIEST).mean() > 0.5:
        ledger.remark('the weights are far too great for the lengths; if they are in grams, name them "weight (g)"')
    return HaulsAndFish(pd.DataFrame([hauls[key] for key in places]), all_fish, all_fish, ledger.close())
