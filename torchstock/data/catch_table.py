"""A wide or long catch table as series: which is the catch, which are indices, and which are not used."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

from torchstock.data import catch_names
from torchstock.data.accounting import Ledger, listing, spelt_two_ways
from torchstock.data.cells import as_integer, is_missing, is_number, shown
from torchstock.data.records import Record, Table, column_key
from torchstock.data.stock import MAX_FLEETS
from torchstock.errors import InputError

CATCH = "catch"
COVARIATES = ("recruitment", "predation")
TIMES = ("year", "time", "yr", "t", "timec")
CATCHES = ("catch", "catches", "landings", "yield", "c", "ct", "obsc")
CHOOSING = "--index NAME, or indices= in Python"
_FEWEST_ROW_NUMBERS = 5
_FEWEST_OF_A_SERIES = 3
_FARTHEST_TIME = 100  # years from the row's own


@dataclass(frozen=True)
class Series:
    """The values in `column` of these records, at the times in `time_column`."""

    name: str
    records: Sequence[Record]
    column: str
    time_column: str

    def given(self) -> list[Record]:
        return [record for record in self.records if not is_missing(record.cells[self.column])]

    def cells(self) -> list[str]:
        return [record.cells[self.column] for record in self.given()]

    def time(self, record: Record) -> float:
        time = record.number(self.time_column)
        if math.isnan(time):
            name = "year" if self.time_column in TIMES else record.titles[self.time_column]
            raise record.error(f"this row has no {name}; add it or remove the row")
        return time


def is_long(names: set[str]) -> bool:
    return {"series", "value"} <= names and not names.isdisjoint(TIMES)


def is_header(names: set[str]) -> bool:
    return is_long(names) or not (names.isdisjoint(TIMES) or names.isdisjoint(CATCHES))


def stock_names(table: Table, ledger: Ledger, default: str) -> dict[int, str]:
    """By line."""
    if ledger.use_one("the stock", "stock") is None:
        return {record.line: default for record in table.records}
    for record in table.records:
        if not record.cells["stock"]:
            raise record.error("this row names no stock; fill in the column stock on every row")
    names = {record.line: record.cells["stock"] for record in table.records}
    if pair := spelt_two_ways(names.values()):
        line = max(min(line for line in names if names[line] == name) for name in pair)
        raise InputError(f"a stock is spelt both {shown(pair[0])} and {shown(pair[1])}; keep one", table.path, line)
    return names


def used_series(table: Table, ledger: Ledger, chosen: Sequence[str] | None) -> list[Series]:
    """The catch, the covariates and the indices. The ledger gets all the rest."""
    time = ledger.use_one("the time", *TIMES)
    assert time is not None
    long = is_long({*table.titles})
    found = _of_rows(table, ledger, time) if long else _of_columns(table, ledger, time)
    known = [series for series in found if series.name in (CATCH, *COVARIATES)]
    others = [series for series in found if series.name not in (CATCH, *COVARIATES)]
    indices = _guessed(others) if chosen is None else _named(others, chosen, table)
    if long:
        _check_spelling(others, [*known, *indices], ledger, is_guess=chosen is None)
    else:
        ledger.use("an index", *(series.column for series in indices))
        indices = [_with_own_times(series, ledger, is_alone=len(indices) == 1) for series in indices]

    used = {series.name for series in indices}
    for series in others:
        if series.name not in used and (long or series.column not in ledger.purposes):
            _leave(series, ledger, long, is_guess=chosen is None)
    for key in ledger.open_columns():
        if meaning := catch_names.other_meaning(table.titles[key]):
            ledger.leave(key, meaning)
    if not indices:
        unused = listing([shown(series.name) for series in others])
        remedy = f"{unused} did not look like one. Add one, or choose it with {CHOOSING}" if others else "add one"
        raise InputError(f"has no index; {remedy} (for effort, give catch over effort)", table.path)
    if chosen is None and len(indices) > 1 and not all(catch_names.is_plain_index(x.name) for x in indices):
        names = listing([shown(series.name) for series in indices])
        ledger.remark(f"{names} are all taken as indices of biomass; choose with {CHOOSING}")
    return [*known, *indices]


def _catch_key(keys: Sequence[str], table: Table) -> str | None:
    """Landings beside a catch are a part of it."""
    found = [key for key in CATCHES if key in keys]
    if len(found) > 1 and "landings" in found and found[0] in ("catch", "catches"):
        found.remove("landings")
    if len(found) > 1:
        raise InputError(f"has both {found[0]} and {found[1]}; keep one", table.path)
    return found[0] if found else None


def _own_name(title: str, catch: str | None) -> str:
    key = column_key(title)
    if key == catch:
        return CATCH
    return key if key in COVARIATES else title


def _of_columns(table: Table, ledger: Ledger, time: str) -> list[Series]:
    catch = _catch_key(list(table.titles), table)
    assert catch is not None
    ledger.use("the catch", catch)
    ledger.use("a covariate", *(key for key in COVARIATES if key in table.titles))
    ledger.refuse_misspellings()
    keys = [key for key in table.titles if key in (catch, *COVARIATES, *ledger.open_columns())]
    return [Series(_own_name(table.titles[key], catch), table.records, key, time) for key in keys]


def _of_rows(table: Table, ledger: Ledger, time: str) -> list[Series]:
    ledger.use("the series", "series", "value")
    typed = {record.cells["series"] for record in table.records}
    catch = _catch_key([column_key(name) for name in typed], table)
    if catch is None:
        raise InputError(f"has no series named catch, only {listing(sorted(map(shown, typed)))}; add it", table.path)
    # Of several spellings the capitals win, whichever comes first.
    spellings = {name.casefold(): _own_name(name, catch) for name in sorted(typed, reverse=True)}
    rows: dict[str, list[Record]] = {}
    for record in table.records:
        if is_missing(record.cells["series"]):
            raise record.error("this row names no series; fill in the column series on every row")
        rows.setdefault(spellings[record.cells["series"].casefold()], []).append(record)
    return [Series(name, records, "value", time) for name, records in rows.items()]


def _evident_meaning(series: Series) -> str | None:
    """Why it can be no index, by its name or its cells."""
    if meaning := catch_names.other_meaning(series.name):
        return meaning
    if not series.cells():
        return "no values"
    # Under the name of an index, text is a fault that must stop the run.
    if not any(map(is_number, series.cells())) and not catch_names.is_plain_index(series.name):
        return "text"
    return None


def _numbers_rows(series: Series) -> bool:
    """pandas calls its row numbers index."""
    numbers = {as_integer(cell) for cell in series.cells()}
    count = len(series.records)
    return count >= _FEWEST_ROW_NUMBERS and numbers in (set(range(count)), set(range(1, count + 1)))


def _guessed(others: Sequence[Series]) -> list[Series]:
    possible = [series for series in others if _evident_meaning(series) is None]
    return [series for series in possible if not _numbers_rows(series)] or possible


def _named(others: Sequence[Series], chosen: Sequence[str], table: Table) -> list[Series]:
    found: dict[str, Series] = {}
    for name in chosen:
        matches = [series for series in others if series.name.casefold() == name.strip().casefold()]
        matches = matches or [series for series in others if column_key(series.name) == column_key(name)]
        if len(matches) != 1:
            names = listing([shown(series.name) for series in others]) or "none"
            raise InputError(f"has no index {shown(name)}; the series to choose from are {names}", table.path)
        found[matches[0].name] = matches[0]
    return list(found.values())


def _leave(series: Series, ledger: Ledger, long: bool, is_guess: bool) -> None:
    meaning = _evident_meaning(series) or ("row numbers" if is_guess else "not chosen")
    # Whoever gives errors or seasons expects them to count, whichever indices are chosen.
    quietly = not is_guess and meaning not in (catch_names.ERROR, catch_names.TIME)
    if long:
        lines = [record.line for record in series.records]
        ledger.leave_rows(lines, f"of the series {shown(series.name)} ({meaning})", quietly)
    else:
        ledger.leave(series.column, meaning, quietly)


def _with_own_times(index: Series, ledger: Ledger, is_alone: bool) -> Series:
    names = [*catch_names.time_columns(index.column), *(["timei"] if is_alone else [])]
    column = next((name for name in names if name in ledger.open_columns()), None)
    if column is None:
        return index
    ledger.use(f"the times of {index.name}", column)
    title = ledger.titles[column]
    timed = Series(index.name, index.records, index.column, column)
    for record in timed.given():
        if abs(timed.time(record) - record.number(index.time_column)) > _FARTHEST_TIME:
            raise record.error(f"{title} is {shown(record.cells[column])}; give the time with its year, as in 2001.5")
    ledger.remark(f"the times of {shown(index.name)} are those in the column {shown(title)}", quietly=True)
    return timed


def _moments(series: Series) -> set[tuple[str, float]]:
    return {(record.cells.get("stock", ""), record.number(series.time_column)) for record in series.given()}


def _check_spelling(others: Sequence[Series], used: Sequence[Series], ledger: Ledger, is_guess: bool) -> None:
    """A slip in one row of a long table takes that value from its series, and would make a new index of it."""
    moments = {series.name: _moments(series) for series in (*others, *used)}
    used_names = {series.name for series in used}
    for series in others:
        is_used = series.name in used_names
        if catch_names.other_meaning(series.name) or (is_used and not is_guess):
            continue
        own = moments[series.name]
        for meant in used[:MAX_FLEETS]:
            theirs = moments[meant.name]
            fills_gaps = meant is not series and 0 < len(own) <= len(theirs) and own.isdisjoint(theirs)
            if not fills_gaps or not catch_names.are_alike(series.name, meant.name):
                continue
            problem = f"the series {shown(series.name)} may be a misspelling of {shown(meant.name)}"
            same_letters = catch_names.letters(series.name) == catch_names.letters(meant.name)
            if is_guess and (len(own) < _FEWEST_OF_A_SERIES or same_letters or meant.name == CATCH):
                raise series.records[0].error(f"{problem}; correct it, or name the indices with {CHOOSING}")
            ledger.remark(f"{problem} (line {series.records[0].line})")
        if is_used and len(own) == 1 and len(used) > 2:
            ledger.remark(f"the index {shown(series.name)} has one value only, on line {series.given()[0].line}")
