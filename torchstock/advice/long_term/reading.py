"""An assessment's results from an FLStock or a long table."""

from __future__ import annotations

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from torchstock.advice.long_term.history import SLOTS, StockHistory
from torchstock.data.layouts.long_table import LongTable, is_long_table, read_long_table, table_of_rows
from torchstock.data.layouts.roles import key_of, role_of
from torchstock.data.manifest import Manifest
from torchstock.data.r import flr
from torchstock.data.r.choosing import STOCK, candidates_in, choose, explained
from torchstock.data.r.serialised import is_r_file
from torchstock.data.records import Record
from torchstock.errors import InputError

_NEEDED = SLOTS[:6]
_RESULTS = {"stock_n": "stock.n", "natage": "stock.n", "harvest": "harvest", "fatage": "harvest"}
_LANDED_FRACTION = "landed fraction"
_DISCARDS = "discards.n"
_BY_ROLE = {role_of(slot): slot for slot in (*SLOTS[2:], _DISCARDS)} | {"lf": _LANDED_FRACTION}
_FRACTIONS = ("mat", "harvest.spwn", "m.spwn", _LANDED_FRACTION)
_FBAR_ENDS = ("minfbar", "maxfbar")

Found = tuple[dict[str, pd.DataFrame], Sequence[float], list[str]]
"""The tables by slot, the first and last age of Fbar if the file has them, and notes."""


def _from_long_table(table: LongTable) -> Found:
    records, quantity, value, ledger = table
    groups: dict[str, list[Record]] = {}
    for record in records:
        groups.setdefault(key_of(record.cells[quantity]), []).append(record)

    ends = [groups.pop(name)[0].number(value) for name in _FBAR_ENDS if name in groups]
    tables = {}
    for name, rows in groups.items():
        role = role_of(name)
        slot = _RESULTS.get(name) if role is None else _BY_ROLE.get(role)
        if slot is None:
            ledger.leave_rows((row.line for row in rows), f"of {name}, which EqSim does not need,", quietly=True)
        elif slot in tables:
            raise rows[0].error(f"{name} is a second table of {slot}; keep one")
        else:
            tables[slot] = table_of_rows(rows, value)
    return tables, ends, list(ledger.close())


def _from_flstock(path: Path, stock: str | None) -> Found | None:
    if not any(each.kind == STOCK for each in candidates_in(path)[0]):
        return None
    chosen, _ = choose([path], stock, Manifest(path.parent))
    if chosen.kind != STOCK:
        return None
    with explained(chosen):
        quants = {slot: chosen.item.attribute(slot) for slot in (*SLOTS, _DISCARDS)}
        tables = {slot: flr.table_of_quant(quant, slot, path) for slot, quant in quants.items() if not quant.is_empty}
        limits = flr.range_of(chosen.item, chosen.name)
        units = chosen.item.attribute("harvest").attribute("units")
        if not units.is_empty and units.texts("the units") == ["hr"]:
            raise InputError(f"the harvest of {chosen.name} is a harvest rate, which is not supported; give F", path)
    notes = [f"The FLStock is {chosen.name}."]
    if math.isnan(limits.get("plusgroup", math.nan)):
        notes.append("It has no plus group, but EqSim takes the last age as one.")
    return tables, [limits[name] for name in _FBAR_ENDS if math.isfinite(limits.get(name, math.nan))], notes


def _aligned(tables: dict[str, pd.DataFrame], path: Path) -> dict[str, pd.DataFrame]:
    """Over the years and ages of the numbers."""
    numbers = tables["stock.n"].dropna(how="all")
    years = range(numbers.index[0], numbers.index[-1] + 1)
    for slot, table in tables.items():
        if list(table.columns) != list(numbers.columns):
            raise InputError(f"{slot} and stock.n have different ages; make them agree", path)
        highest = 1 if slot in _FRACTIONS else np.inf
        is_wrong = ((table < 0) | (table > highest)).any(axis=1)
        if is_wrong.any():
            allowed = "from 0 to 1" if slot in _FRACTIONS else "of 0 or more"
            raise InputError(f"{slot} has a wrong value in {is_wrong.idxmax()}; give values {allowed}", path)
    return {slot: table.reindex(years) for slot, table in tables.items()}


def _complete(tables: dict[str, pd.DataFrame], notes: list[str]) -> None:
    """Add the tables that may be left out."""
    ones = pd.DataFrame(1.0, tables["stock.n"].index, tables["stock.n"].columns)
    for slot in ("harvest.spwn", "m.spwn"):
        if slot not in tables:
            tables[slot] = ones - 1
            notes.append(f"There is no {slot}, so it is 0.")
    if "catch.n" not in tables and {"landings.n", _DISCARDS} <= tables.keys():
        tables["catch.n"] = tables["landings.n"] + tables[_DISCARDS]
    elif "landings.n" not in tables and {"catch.n", _DISCARDS} <= tables.keys():
        tables["landings.n"] = (tables["catch.n"] - tables[_DISCARDS]).clip(lower=0)
    if not {"catch.n", "landings.n"} <= tables.keys():
        if _LANDED_FRACTION not in tables:
            notes.append("Nothing tells the landings from the catch, so all is landed.")
        tables["catch.n"] = tables.get("catch.n", ones)
        tables["landings.n"] = tables["catch.n"] * tables.get(_LANDED_FRACTION, ones)
    if "landings.wt" not in tables:
        tables["landings.wt"] = tables["catch.wt"]
        notes.append("There is no landings.wt, so it is catch.wt.")


def read_history(path: Path, stock: str | None, fbar: Sequence[int] | None) -> StockHistory | None:
    """None if this is no FLStock or long table with results in it, and so has to be fitted first."""
    found = None
    if path.is_file() and is_r_file(path):
        found = _from_flstock(path, stock)
    elif path.suffix != ".npz" and is_long_table(path) and _has_results(table := read_long_table(path)):
        if stock is not None:
            raise InputError("a long table holds one stock; remove stock", path)
        found = _from_long_table(table)
    if found is None:
        return None
    tables, ends, notes = found
    tables = {slot: table for slot, table in tables.items() if table.notna().any(axis=None)}
    if "stock.n" not in tables:
        return None
    if lacking := [slot for slot in _NEEDED if slot not in tables]:
        raise InputError(f"has no {', '.join(lacking)}, which EqSim needs; add that", path)
    tables = _aligned(tables, path)
    _complete(tables, notes)

    ends = ends if fbar is None else fbar
    ages = tables["stock.n"].columns.tolist()
    if len(ends) != 2:
        remedy = "give them, as in --fbar 2-4, or add rows for minfbar and maxfbar"
        raise InputError(f"does not say which ages Fbar is the mean of; {remedy}", path)
    if ends[0] not in ages or ends[1] not in ages or ends[0] > ends[1]:
        raise InputError(f"the ages of Fbar are {ends[0]}-{ends[1]}; give some within {ages[0]}-{ages[-1]}", path)
    return StockHistory(tables, range(int(ends[0]), int(ends[1]) + 1), notes=notes)


def _has_results(table: LongTable) -> bool:
    return any(key_of(record.cells[table.quantity]) in _RESULTS for record in table.records)
