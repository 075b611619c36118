"""A wide or long catch table as series: which is the catch, which are indices, and which are not used."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from torchstock.data import catch_names
from torchstock.data.accounting import Ledger, listing, spelt_two_ways
from torchstock.data.cells import as_integer, is_missing, is_number, shown
from torchstock.data.records import Record, Table, column_key, lines_text
from torchstock.data.stock import MAX_FLEETS
from torchstock.errors import InputError

CATCH = "catch"
EFFORT = "effort"
EFFORTS = (EFFORT, "obse")
COVARIATES = ("recruitment", "predation")
TIMES = ("year", "time", "yr", "t", "timec")
CATCHES = ("catch", "catches", "landings", "yield", "c", "ct", "obsc")
CHOOSING = "--index NAME, or indices= in Python"
_FEWEST_ROW_NUMBERS = 5
_FEWEST_OF_A_SERIES = 3
_FARTHEST_TIME = 100  # years from the row's own


@dataclass(frozen=True)
class Wanted:
    """The columns or series that the user named; see `read_catches_by_stock`."""

    indices: Sequence[str] | None
    sd_factors: Mapping[str, str]
    effort: str | None

    @classmethod
    def of(cls, indices: Any, sd_factors: Any, effort: Any) -> Wanted:
        names = None
        if indices is not None:
            names = list(indices) if isinstance(indices, Iterable) and not isinstance(indices, str) else [indices]
            if not names or not all(isinstance(name, str) for name in names):
                remedy = "give the names of one or more columns or series, as in ['cpue']"
                raise InputError(f"indices is {indices!r}; {remedy}")
        columns = {} if sd_factors is None else sd_factors
        if not isinstance(columns, Mapping) or not all(isinstance(name, str) for name in (*columns, *columns.values())):
            raise InputError(f"sd_factors is {sd_factors!r}; give each series a column, as in {{'cpue': 'cpue_cv'}}")
        if effort is not None and not isinstance(effort, str):
            raise InputError(f"effort is {effort!r}; give the name of one column or series")
        return cls(names, columns, effort)


@dataclass(frozen=True)
class Series:
    """The values in `column` of these records, at the times in `time_column`. A catch or an effort `is_by_period`."""

    name: str
    records: Sequence[Record]
    column: str
    time_column: str
    is_by_period: bool = False
    duration_column: str | None = None
    factor_column: str | None = None

    def sd_factor(self, record: Record) -> float:
        """NaN for none."""
        if self.factor_column is None:
            return math.nan
        factor = record.number(self.factor_column)
        if factor <= 0:
            title = record.titles[self.factor_column]
            raise record.error(f"the sd factor in {shown(title)} is {factor:g}; give a number above zero")
        return factor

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


def used_series(table: Table, ledger: Ledger, wanted: Wanted) -> list[Series]:
    """The catch, the covariates, the effort and the indices. The ledger gets all the rest."""
    duration = ledger.use_one("the length of a period", "duration", "dtc")
    time = ledger.use_one("the time", *TIMES)
    assert time is not None
    named_factors = _named_factor_columns(table, ledger, wanted.sd_factors)
    is_long_form = is_long({*table.titles})
    is_guess = wanted.indices is None
    found = _of_rows(table, ledger, time) if is_long_form else _of_columns(table, ledger, time)
    known = [series for series in found if series.name in (CATCH, *COVARIATES)]
    others = [series for series in found if series.name not in (CATCH, *COVARIATES)]

    efforts = [] if wanted.effort is None else _named(others, [wanted.effort], table, "effort")
    others = [series for series in others if series not in efforts]
    indices = _guessed(others) if wanted.indices is None else _named(others, wanted.indices, table, "index")
    if not efforts and is_guess:
        efforts = _evident_effort(others, has_indices=bool(indices), duration=duration if is_long_form else None)
        others = [series for series in others if series not in efforts]
    if is_long_form:
        _check_spelling(others, [*known, *indices], ledger, is_guess)
    else:
        ledger.use("an index", *(series.column for series in indices))
        ledger.use("the effort", *(series.column for series in efforts))
        indices = [_with_own_times(series, ledger, is_alone=len(indices) == 1) for series in indices]
        efforts = [_with_own_times(series, ledger, is_alone=False) for series in efforts]
    _check_indices(indices, efforts, others, ledger, is_guess)

    catches = [series for series in known if series.name == CATCH]
    by_period = [*catches, *(replace(series, name=EFFORT) for series in efforts)]
    observed = [*(replace(series, is_by_period=True, duration_column=duration) for series in by_period), *indices]
    observed = _with_sd_factors(observed, ledger, named_factors, is_long_form)

    index_names = {series.name for series in indices}
    for series in others:
        if series.name not in index_names and (is_long_form or series.column not in ledger.purposes):
            _leave(series, ledger, is_long_form, is_guess)
    for key in ledger.open_columns():
        if meaning := catch_names.other_meaning(table.titles[key]):
            ledger.leave(key, meaning)
    return [*observed, *(series for series in known if series.name != CATCH)]


def _check_indices(
    indices: Sequence[Series], efforts: Sequence[Series], others: Sequence[Series], ledger: Ledger, is_guess: bool
) -> None:
    if not indices and not efforts:
        unused = listing([shown(series.name) for series in others])
        remedy = f"{unused} did not look like one. Add one, or choose it with {CHOOSING}" if others else "add one"
        raise InputError(f"has no index; {remedy}. For SPiCT a column named effort will do", ledger.path)
    if is_guess and len(indices) > 1 and not all(catch_names.is_plain_index(series.name) for series in indices):
        names = listing([shown(series.name) for series in indices])
        ledger.remark(f"{names} are all taken as indices of biomass; choose with {CHOOSING}")


def _evident_effort(others: Sequence[Series], has_indices: bool, duration: str | None) -> list[Series]:
    """Beside an index, effort is often just what that was computed from, and fitting both would count it twice."""
    for series in others:
        if column_key(series.name) in EFFORTS and series.given():
            has_durations = duration is not None and not is_missing(series.given()[0].cells[duration])
            if has_durations or not has_indices:
                return [series]
    return []


def _named_factor_columns(table: Table, ledger: Ledger, named: Mapping[str, str]) -> dict[str, str]:
    """By the series' name as it was given, the key of its column."""
    for title in named.values():
        if column_key(title) not in table.titles:
            titles = listing([shown(each) for each in table.titles.values()])
            raise InputError(f"has no column {shown(title)} of sd factors; it has {titles}", table.path)
        ledger.use("sd factors", column_key(title))
    return {name: column_key(title) for name, title in named.items()}


def _with_sd_factors(
    observed: Sequence[Series], ledger: Ledger, named: Mapping[str, str], is_long_form: bool
) -> list[Series]:
    keys = [column_key(series.name) for series in observed]
    for name in named:
        if column_key(name) not in keys:
            names = listing([shown(series.name) for series in observed])
            raise InputError(f"sd_factors names {shown(name)}, but the series that are fitted are {names}", ledger.path)
    columns = {column_key(name): column for name, column in named.items()}
    shared = ledger.use_one("sd factors", "stdevfac") if is_long_form else None
    index_count = sum(not series.is_by_period for series in observed)
    found = []
    for key, series in zip(keys, observed, strict=True):
        column = columns.get(key, shared)
        if column is None and not is_long_form:
            letter = series.name[0] if series.is_by_period else "i" if index_count == 1 else None
            candidates = catch_names.factor_columns(series.column, letter)
            column = next((name for name in candidates if name in ledger.open_columns()), None)
        if column is not None:
            ledger.use("sd factors", column)
            _remark_on_factors(series, column, ledger)
        found.append(replace(series, factor_column=column))
    return found


def _remark_on_factors(series: Series, column: str, ledger: Ledger) -> None:
    records = series.given()
    empty = [record.line for record in records if is_missing(record.cells[column])]
    if 0 < len(empty) < len(records):
        ledger.remark(f"the sd factor of {shown(series.name)} is empty on {lines_text(empty)}, and is taken as 1")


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


def _named(others: Sequence[Series], chosen: Sequence[str], table: Table, what: str) -> list[Series]:
    found: dict[str, Series] = {}
    for name in chosen:
        matches = [series for series in others if series.name.casefold() == name.strip().casefold()]
        matches = matches or [series for series in others if column_key(series.name) == column_key(name)]
        if len(matches) != 1:
            names = listing([shown(series.name) for series in others]) or "none"
            raise InputError(f"has no {what} {shown(name)}; the series to choose from are {names}", table.path)
        found[matches[0].name] = matches[0]
    return list(found.values())


def _leave(series: Series, ledger: Ledger, is_long_form: bool, is_guess: bool) -> None:
    meaning = _evident_meaning(series) or ("row numbers" if is_guess else "not chosen")
    # Whoever gives errors or seasons expects them to count, whichever indices are chosen.
    quietly = not is_guess and meaning not in (catch_names.ERROR, catch_names.TIME)
    if column_key(series.name) in EFFORTS:
        meaning = "effort; the setting effort fits it"
    if is_long_form:
        lines = [record.line for record in series.records]
        ledger.leave_rows(lines, f"of the series {shown(series.name)} ({meaning})", quietly)
    else:
        ledger.leave(series.column, meaning, quietly)


def _with_own_times(index: Series, ledger: Ledger, is_alone: bool) -> Series:
    names = list(catch_names.time_columns(index.column))
    if is_alone:
        names.append("timei")
    column = next((name for name in names if name in ledger.open_columns()), None)
    if column is None:
        return index
    ledger.use(f"the times of {index.name}", column)
    title = ledger.titles[column]
    timed = replace(index, time_column=column)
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
