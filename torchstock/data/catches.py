"""Catches in weight with indices of biomass, and series of abundance: the data of biomass models."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from torchstock.data import catch_table
from torchstock.data.accounting import Ledger, listing
from torchstock.data.catch_table import CATCH, COVARIATES, TIMES, Series
from torchstock.data.cells import is_missing, shown
from torchstock.data.records import Record, Source, read_table, source_name
from torchstock.data.stock import MAX_FLEETS, MAX_YEARS
from torchstock.errors import InputError, warn

MAX_STEPS = 100_000
_ABUNDANCES = ("y", "abundance", "index")


@dataclass(frozen=True, eq=False)
class Catches:
    """One stock's series, each indexed by time in years. NaN is missing.

    Attributes:
        catch: the catch in weight over the period that starts at each time.
        indices: by name, indices of biomass at each time; 2001.5 is the middle of 2001.
        durations: of each catch period, in years. By default 1, or the spacing of evenly spaced shorter periods.
        covariates: "recruitment" and "predation", by year, for the prawn model.
        notes: what was not used, and what was assumed. A model shows them with its own.
    """

    name: str
    catch: pd.Series
    indices: Mapping[str, pd.Series]
    durations: pd.Series | None = None
    covariates: Mapping[str, pd.Series] = field(default_factory=dict)
    notes: Sequence[str] = ()

    def extended(self, first: int, count: int) -> Catches:
        """With `count` years from `first` on, in which the catch and each current index repeat their last value."""

        def longer(series: pd.Series, times: Sequence[float], value: float | None = None) -> pd.Series:
            later = [time for time in times if time > series.index[-1]]
            added = pd.Series(series[series > 0].iloc[-1] if value is None else value, later, dtype=float)
            return pd.concat([series, added]) if later else series

        years, indices = np.arange(first, first + count, dtype=float), dict(self.indices)
        for name, series in self.indices.items():
            if series.index[-1] >= first - 2:
                indices[name] = longer(series, (years + series.index[-1] % 1).tolist())
        covariates = {name: longer(x, years.tolist(), x.mean()) for name, x in self.covariates.items()}
        assert self.durations is not None
        return Catches(
            self.name,
            longer(self.catch, years.tolist()),
            indices,
            longer(self.durations, years.tolist(), 1.0),
            covariates,
            self.notes,
        )

    def __post_init__(self) -> None:
        listed = self._checked(self.catch, CATCH)
        indices = {name: self._checked(series, name) for name, series in self.indices.items()}
        if (listed < 0).any():
            raise InputError(f"the catch of {self.name} is negative in {listed.idxmin():g}; give 0 or more, or none")
        if not (listed > 0).any():
            raise InputError(f"{self.name} has no catch above zero; check the catch column")
        empty = [shown(name) for name, series in indices.items() if series.notna().any() and not (series > 0).any()]
        indices = {name: series.dropna() for name, series in indices.items() if (series > 0).any()}
        if not 1 <= len(indices) <= MAX_FLEETS or CATCH in indices:
            raise InputError(
                f"{self.name} has {len(indices) or 'no'} index with a value above zero; give 1 to {MAX_FLEETS}"
            )
        if empty:
            warn(note := f"{self.name}: an index without a value above zero is not used: {listing(empty)}")
            object.__setattr__(self, "notes", [*self.notes, f"{note}."])
        durations = self._durations(listed).loc[listed.first_valid_index() : listed.last_valid_index()]
        object.__setattr__(self, "catch", listed[durations.index])
        object.__setattr__(self, "durations", durations)
        object.__setattr__(self, "indices", indices)
        object.__setattr__(self, "covariates", {x: self._checked(y, x).dropna() for x, y in self.covariates.items()})
        if self.end - self.start > MAX_YEARS:
            raise InputError(f"{self.name} spans {self.start} to {self.end:g}, over the limit of {MAX_YEARS} years")

    def _checked(self, series: pd.Series, what: str) -> pd.Series:
        try:
            series = series.astype(float).set_axis(series.index.astype(float)).sort_index()
            good = np.isfinite(series.index).all() and series.index.is_unique and not np.isinf(series).any()
        except (AttributeError, TypeError, ValueError):
            good = False
        if not good:
            raise InputError(f"the {what} of {self.name} must be a Series of numbers, with each time once as its index")
        return series

    def _durations(self, catch: pd.Series) -> pd.Series:
        gaps = np.diff(catch.index)
        if self.durations is not None:
            durations = self._checked(self.durations, "durations").reindex(catch.index).fillna(1.0)
        elif (gaps > 1 - 1e-6).all() or np.ptp(gaps) < 0.02:
            durations = pd.Series(np.append(gaps, gaps[-1:] if len(gaps) else 1).clip(max=1), catch.index)
        else:
            raise InputError(f"the catch periods of {self.name} are uneven; add a column duration, in years")
        wrong = (durations <= 0) | (durations.to_numpy() > np.append(gaps, np.inf) + 0.01)
        if wrong.any():
            raise InputError(f"the catch period of {self.name} from {wrong.idxmax():g} is empty or overlaps the next")
        return durations

    @property
    def start(self) -> int:
        """The first year with any data."""
        return math.floor(min(series.index[0] for series in (self.catch, *self.indices.values())))

    @property
    def catch_ends(self) -> np.ndarray:
        return self.catch.index.to_numpy() + np.asarray(self.durations)

    @property
    def end(self) -> float:
        """The time of the last index value or the end of the last catch period."""
        return float(max(self.catch_ends[-1], *(series.index[-1] for series in self.indices.values())))


@dataclass
class _Values:
    """One stock's values so far: `series` by name and time, and the catch's `durations` by time."""

    series: dict[str, dict[float, float]] = field(default_factory=dict)
    durations: dict[float, float] = field(default_factory=dict)
    lines: dict[tuple[str, float], int] = field(default_factory=dict)

    def add(self, series: Series, record: Record, duration_column: str | None) -> None:
        value = record.number(series.column)
        own = self.series.setdefault(series.name, {})
        if math.isnan(value):
            if not is_missing(record.cells[series.time_column]):
                own.setdefault(series.time(record), value)
            return
        time = series.time(record)
        if series.name == CATCH and value < 0:
            raise record.error(f"the catch is {value:g}; give 0 or more, or leave it empty if it is missing")
        first = self.lines.setdefault((series.name, time), record.line)
        if first != record.line:
            remedy = "keep one, add a column stock, or give each season its own time, as in 2001.25"
            raise record.error(f"{series.name} for {time:g} was already given on line {first}; {remedy}")
        own[time] = value
        if series.name == CATCH and duration_column and not math.isnan(duration := record.number(duration_column)):
            self.durations[time] = duration

    def catches(self, name: str, notes: Sequence[str]) -> Catches:
        series = {key: pd.Series(values, dtype=float) for key, values in self.series.items()}
        catch = series.pop(CATCH, pd.Series(dtype=float)).sort_index()
        durations = pd.Series(self.durations) if self.durations else None
        # An empty catch cell is a missing period only if it keeps the rhythm of the others; else its row is an index's.
        known = catch.dropna()
        if durations is not None or (np.diff(known.index) > 1 - 1e-6).all():
            catch = known
        covariates = {key: series.pop(key) for key in COVARIATES if key in series}
        return Catches(name, catch, series, durations, covariates, notes)


def read_catches_by_stock(source: Source, *, indices: str | Sequence[str] | None = None) -> list[Catches]:
    """Every stock of a CSV, TSV or xlsx file or a DataFrame, in the order of its column `stock`, if it has one.

    The wide form has a column year, a column catch and a column for each index. The long form has the columns series,
    time and value, where one series is named catch.

    Args:
        indices: the columns or series that are indices of biomass. By default all but those that are evidently
            something else, such as errors, counts, effort, discards, quotas and remarks. A warning names those.
    """
    chosen = _chosen(indices)
    table = read_table(source, catch_table.is_header, "the columns year, catch and an index, or series, time and value")
    ledger = Ledger(table)
    names = catch_table.stock_names(table, ledger, "stock" if isinstance(source, pd.DataFrame) else table.path.stem)
    duration_column = ledger.use_one("the length of a catch period", "duration", "dtc")
    stocks = {name: _Values() for name in names.values()}
    for series in catch_table.used_series(table, ledger, chosen):
        for record in series.records:
            stocks[names[record.line]].add(series, record, duration_column)
    notes = ledger.close()
    try:
        return [values.catches(name, notes) for name, values in stocks.items()]
    except InputError as error:
        raise InputError(str(error), table.path) from None


def _chosen(indices: str | Iterable[str] | None) -> list[str] | None:
    if indices is None:
        return None
    names = list(indices) if isinstance(indices, Iterable) and not isinstance(indices, str) else [indices]
    if not names or not all(isinstance(name, str) for name in names):
        raise InputError(f"indices is {indices!r}; give the names of one or more columns or series, as in ['cpue']")
    return names


def read_catches(source: Source, stock: str | None = None, *, indices: str | Sequence[str] | None = None) -> Catches:
    """One stock's catches and indices; see `read_catches_by_stock`."""
    found = {each.name: each for each in read_catches_by_stock(source, indices=indices)}
    if stock in found or (stock is None and len(found) == 1):
        return found[stock or next(iter(found))]
    listed = ", ".join(list(found)[:8]) + (", ..." if len(found) > 8 else "")
    raise InputError(
        f"holds {len(found)} stock(s) ({listed}); name one, or use read_catches_by_stock", source_name(source)
    )


def read_abundances(source: Source) -> dict[str, pd.Series]:
    """By stock, log abundance at every whole time step. The column y holds logs; abundance or index holds numbers."""
    table = read_table(source, lambda x: bool(x & {*TIMES} and x & {*_ABUNDANCES}), "the columns t and y")
    ledger = Ledger(table)
    time_column = ledger.use_one("the time", *TIMES)
    column = ledger.use_one("the abundance", *_ABUNDANCES)
    assert time_column is not None and column is not None
    names = catch_table.stock_names(table, ledger, table.path.stem)
    found: dict[str, dict[int, float]] = {}
    for record in table.records:
        time = record.integer(time_column)
        value = record.number(column)
        own = found.setdefault(names[record.line], {})
        if time in own:
            raise record.error(f"the time {time} is repeated; keep one row, or add a column stock")
        if column != "y" and value <= 0:
            raise record.error(f"the {column} is {value:g}; give a number above zero, or leave it empty")
        own[time] = value if column == "y" else math.log(value)
    if any(max(own) - min(own) >= MAX_STEPS for own in found.values()):
        raise InputError(f"must have from 1 to {MAX_STEPS:,} time steps", table.path)
    ledger.close()
    return {name: pd.Series(own, name=name).reindex(range(min(own), max(own) + 1)) for name, own in found.items()}
