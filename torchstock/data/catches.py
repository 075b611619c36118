"""Catches in weight with indices of biomass, and series of abundance: the data of biomass models."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from torchstock.data import catch_table
from torchstock.data.accounting import Ledger, listing
from torchstock.data.catch_table import CATCH, COVARIATES, EFFORT, TIMES, Series, Wanted
from torchstock.data.cells import is_missing, shown
from torchstock.data.r.serialised import is_r_file
from torchstock.data.records import Record, Source, read_table, source_name
from torchstock.data.stock import MAX_FLEETS, MAX_YEARS
from torchstock.errors import InputError, warn

MAX_STEPS = 100_000
_ABUNDANCES = ("y", "abundance", "index")
_CURRENT_WITHIN = 2  # years; a series that ended earlier was discontinued
_RECENT_VALUES = 5
_MOST_STOCKS_NAMED = 8


@dataclass(frozen=True, eq=False)
class Catches:
    """One stock's series, each indexed by time in years. NaN is missing.

    Attributes:
        catch: the catch in weight over the period that starts at each time.
        indices: by name, indices of biomass at each time; 2001.5 is the middle of 2001.
        durations: of each catch period, in years. By default 1, or the spacing of evenly spaced shorter periods.
        covariates: "recruitment" and "predation", by year, for the prawn model.
        notes: what was not used, and what was assumed. A model shows them with its own.
        sd_factors: for SPiCT, under "catch", "effort" or an index's name, a factor on each value's sd. By default 1.
        effort, effort_durations: for SPiCT, the fishing effort over the period that starts at each time.
    """

    name: str
    catch: pd.Series
    indices: Mapping[str, pd.Series]
    durations: pd.Series | None = None
    covariates: Mapping[str, pd.Series] = field(default_factory=dict)
    notes: Sequence[str] = ()
    sd_factors: Mapping[str, pd.Series] = field(default_factory=dict)
    effort: pd.Series | None = None
    effort_durations: pd.Series | None = None

    def __post_init__(self) -> None:
        catch, durations = self._by_period(self.catch, self.durations, CATCH)
        self._set(catch=catch, durations=durations)
        if self.effort is not None:
            effort, effort_durations = self._by_period(self.effort, self.effort_durations, EFFORT)
            self._set(effort=effort, effort_durations=effort_durations)
        given_names = list(self.observed_series())
        self._set(indices=self._usable_indices())
        self._set(covariates={name: self._checked(own, name).dropna() for name, own in self.covariates.items()})
        self._set(sd_factors=self._usable_factors(given_names))
        if self.end - self.start > MAX_YEARS:
            raise InputError(f"{self.name} spans {self.start} to {self.end:g}, over the limit of {MAX_YEARS} years")

    def _set(self, **fields: object) -> None:
        for name, value in fields.items():
            object.__setattr__(self, name, value)

    def _checked(self, series: pd.Series, what: str) -> pd.Series:
        try:
            series = series.astype(float).set_axis(series.index.astype(float)).sort_index()
            is_good = np.isfinite(series.index).all() and series.index.is_unique and not np.isinf(series).any()
        except (AttributeError, TypeError, ValueError):
            is_good = False
        if not is_good:
            raise InputError(f"the {what} of {self.name} must be a Series of numbers, with each time once as its index")
        return series

    def _by_period(self, given: pd.Series, durations: pd.Series | None, what: str) -> tuple[pd.Series, pd.Series]:
        """The catch or the effort, and its durations, from its first value to its last."""
        listed = self._checked(given, what)
        if (listed < 0).any():
            raise InputError(f"the {what} of {self.name} is negative in {listed.idxmin():g}; give 0 or more, or none")
        if not (listed > 0).any():
            raise InputError(f"{self.name} has no {what} above zero; check the {what} column")
        lengths = self._durations(listed, durations, what).loc[listed.first_valid_index() : listed.last_valid_index()]
        return listed[lengths.index], lengths

    def _durations(self, values: pd.Series, given: pd.Series | None, what: str) -> pd.Series:
        gaps = np.diff(values.index)
        if given is not None:
            durations = self._checked(given, "durations").reindex(values.index).fillna(1.0)
        elif (gaps > 1 - 1e-6).all() or np.ptp(gaps) < 0.02:
            last_gap = gaps[-1] if len(gaps) else 1.0
            durations = pd.Series(np.append(gaps, last_gap).clip(max=1), values.index)
        else:
            raise InputError(f"the {what} periods of {self.name} are uneven; add a column duration, in years")
        overlaps = durations.to_numpy() > np.append(gaps, np.inf) + 0.01
        is_wrong = (durations <= 0) | overlaps
        if is_wrong.any():
            start = is_wrong.idxmax()
            raise InputError(f"the {what} period of {self.name} from {start:g} is empty or overlaps the next")
        return durations

    def _usable_indices(self) -> dict[str, pd.Series]:
        given = {name: self._checked(series, name) for name, series in self.indices.items()}
        usable = {name: series.dropna() for name, series in given.items() if (series > 0).any()}
        fewest = 1 if self.effort is None else 0
        if not fewest <= len(usable) <= MAX_FLEETS:
            count = len(usable) or "no"
            raise InputError(f"{self.name} has {count} index with a value above zero; give 1 to {MAX_FLEETS}")
        if CATCH in usable or (EFFORT in usable and self.effort is not None):
            raise InputError(f"an index of {self.name} has the name of its catch or its effort; rename it")
        empty = [shown(name) for name, series in given.items() if name not in usable and series.notna().any()]
        if empty:
            note = f"{self.name}: an index without a value above zero is not used: {listing(empty)}"
            warn(note)
            self._set(notes=[*self.notes, f"{note}."])
        return usable

    def _usable_factors(self, given_names: Sequence[str]) -> dict[str, pd.Series]:
        """With a value at each time of their series. Those that are all 1 are the same as none."""
        series = self.observed_series()
        usable = {}
        for name, given in self.sd_factors.items():
            if name not in given_names:
                names = listing([shown(each) for each in series])
                raise InputError(f"{self.name} has sd factors for {shown(name)}, but its series are {names}")
            factors = self._checked(given, f"sd factors of {name}")
            if (factors <= 0).any():
                raise InputError(f"the sd factor of {name} in {factors.idxmin():g} is not above zero; correct it")
            if name not in series:
                continue
            if not factors.index.isin(series[name].index).any():
                raise InputError(f"the sd factors of {name} are at none of its times; give them the same index")
            factors = factors.reindex(series[name].index).fillna(1.0)
            if (factors != 1).any():
                usable[name] = factors
        return usable

    def observed_series(self) -> dict[str, pd.Series]:
        """The catch, any effort, and the indices."""
        effort = {} if self.effort is None else {EFFORT: self.effort}
        return {CATCH: self.catch, **effort, **self.indices}

    def lengths(self, name: str) -> np.ndarray:
        """Of the periods of one of those, in years; 0 for an index."""
        if name in self.indices:
            return np.zeros(len(self.indices[name]))
        return np.asarray(self.durations if name == CATCH else self.effort_durations)

    def usual_sd_factor(self, name: str) -> float:
        """That which future values are taken to have."""
        if name not in self.sd_factors:
            return 1.0
        return float(self.sd_factors[name].iloc[-_RECENT_VALUES:].median())

    @property
    def start(self) -> int:
        """The first year with any data."""
        return math.floor(min(series.index[0] for series in self.observed_series().values()))

    @property
    def catch_ends(self) -> np.ndarray:
        return self.catch.index.to_numpy() + self.lengths(CATCH)

    @property
    def end(self) -> float:
        """The time of the last index value or the end of the last period."""
        return float(max(series.index[-1] + self.lengths(name)[-1] for name, series in self.observed_series().items()))

    def extended(self, first: int, count: int) -> Catches:
        """With `count` years from `first` on, in which the catch and each current series repeat their last value."""
        years = np.arange(first, first + count, dtype=float)
        series = self.observed_series()
        for name, own in series.items():
            is_current = name == CATCH or own.index[-1] >= first - _CURRENT_WITHIN
            if is_current:
                time_of_year = own.index[-1] % 1 if name in self.indices else 0.0
                series[name] = _longer(own, years + time_of_year, own[own > 0].iloc[-1])
        factors = {
            name: own.reindex(series[name].index, fill_value=self.usual_sd_factor(name))
            for name, own in self.sd_factors.items()
        }
        # The periods that are added last a year, as any without a duration does.
        return replace(
            self,
            catch=series[CATCH],
            indices={name: series[name] for name in self.indices},
            covariates={name: _longer(own, years, own.mean()) for name, own in self.covariates.items()},
            sd_factors=factors,
            effort=None if self.effort is None else series[EFFORT],
        )


def _longer(series: pd.Series, times: np.ndarray, value: float) -> pd.Series:
    later = times[times > series.index[-1]]
    return pd.concat([series, pd.Series(value, later, dtype=float)]) if len(later) else series


@dataclass
class _Values:
    """One stock's values so far, with their durations and sd factors, each by series and time."""

    series: dict[str, dict[float, float]] = field(default_factory=dict)
    durations: dict[str, dict[float, float]] = field(default_factory=dict)
    factors: dict[str, dict[float, float]] = field(default_factory=dict)
    lines: dict[tuple[str, float], int] = field(default_factory=dict)
    has_effort: bool = False

    def add(self, series: Series, record: Record) -> None:
        value = record.number(series.column)
        own = self.series.setdefault(series.name, {})
        if math.isnan(value):
            if not is_missing(record.cells[series.time_column]):
                own.setdefault(series.time(record), value)
            return
        time = series.time(record)
        if series.is_by_period and value < 0:
            raise record.error(f"the {series.name} is {value:g}; give 0 or more, or leave it empty if it is missing")
        first = self.lines.setdefault((series.name, time), record.line)
        if first != record.line:
            remedy = "keep one, add a column stock, or give each season its own time, as in 2001.25"
            raise record.error(f"{series.name} for {time:g} was already given on line {first}; {remedy}")
        own[time] = value
        self.has_effort |= series.is_by_period and series.name == EFFORT
        if series.duration_column and not math.isnan(duration := record.number(series.duration_column)):
            self.durations.setdefault(series.name, {})[time] = duration
        if not math.isnan(factor := series.sd_factor(record)):
            self.factors.setdefault(series.name, {})[time] = factor

    def _by_period(self, name: str) -> tuple[pd.Series, pd.Series | None]:
        values = pd.Series(self.series.get(name, {}), dtype=float).sort_index()
        durations = pd.Series(self.durations[name]) if name in self.durations else None
        # An empty cell is a missing period only if it keeps the rhythm of the others; else its row is an index's.
        known = values.dropna()
        if durations is not None or (np.diff(known.index) > 1 - 1e-6).all():
            return known, durations
        return values, durations

    def catches(self, name: str, notes: Sequence[str]) -> Catches:
        catch, durations = self._by_period(CATCH)
        effort, effort_durations = self._by_period(EFFORT) if self.has_effort else (None, None)
        by_period = (CATCH, EFFORT) if self.has_effort else (CATCH,)
        indices = {key: pd.Series(own, dtype=float) for key, own in self.series.items() if key not in by_period}
        covariates = {key: indices.pop(key) for key in COVARIATES if key in indices}
        factors = {key: pd.Series(own) for key, own in self.factors.items()}
        return Catches(name, catch, indices, durations, covariates, notes, factors, effort, effort_durations)


def read_catches_by_stock(
    source: Source,
    *,
    indices: str | Sequence[str] | None = None,
    sd_factors: Mapping[str, str] | None = None,
    effort: str | None = None,
) -> list[Catches]:
    """Every stock of a CSV, TSV or xlsx file or a DataFrame, in the order of its column `stock`, if it has one.

    The wide form has a column year, a column catch and a column for each index. The long form has the columns series,
    time and value, where one series is named catch, and may have duration and stdevfac.

    Args:
        indices: the columns or series that are indices of biomass. By default all but those that are evidently
            something else, such as errors, counts, effort, discards, quotas and remarks. A warning names those.
        sd_factors: for "catch", "effort" or an index, the column with a factor on each value's sd. Columns such as
            cpue_stdevfac and SPiCT's stdevfacC are found without it.
        effort: the column or series of fishing effort. One named effort is found without it if there is no index,
            or if it has durations in a long table.
    """
    wanted = Wanted.of(indices, sd_factors, effort)
    if not isinstance(source, pd.DataFrame) and is_r_file(source_name(source)):
        raise InputError("is an R file, which has settings too; read it with SPiCT.from_r", source_name(source))
    table = read_table(source, catch_table.is_header, "the columns year, catch and an index, or series, time and value")
    ledger = Ledger(table)
    default_name = "stock" if isinstance(source, pd.DataFrame) else table.path.stem
    names = catch_table.stock_names(table, ledger, default_name)
    stocks = {name: _Values() for name in names.values()}
    for series in catch_table.used_series(table, ledger, wanted):
        for record in series.records:
            stocks[names[record.line]].add(series, record)
    notes = ledger.close()
    try:
        return [values.catches(name, notes) for name, values in stocks.items()]
    except InputError as error:
        raise InputError(str(error), table.path) from None


def read_catches(
    source: Source,
    stock: str | None = None,
    *,
    indices: str | Sequence[str] | None = None,
    sd_factors: Mapping[str, str] | None = None,
    effort: str | None = None,
) -> Catches:
    """One stock's catches and indices; see `read_catches_by_stock`."""
    stocks = read_catches_by_stock(source, indices=indices, sd_factors=sd_factors, effort=effort)
    if stock is None and len(stocks) == 1:
        return stocks[0]
    found = {each.name: each for each in stocks}
    if stock in found:
        return found[stock]
    listed = ", ".join(list(found)[:_MOST_STOCKS_NAMED])
    if len(found) > _MOST_STOCKS_NAMED:
        listed += ", ..."
    problem = f"holds {len(found)} stock(s) ({listed})"
    raise InputError(f"{problem}; name one, or use read_catches_by_stock", source_name(source))


def read_abundances(source: Source) -> dict[str, pd.Series]:
    """By stock, log abundance at every whole time step. The column y holds logs; abundance or index holds numbers."""

    def is_header(names: set[str]) -> bool:
        return not names.isdisjoint(TIMES) and not names.isdisjoint(_ABUNDANCES)

    table = read_table(source, is_header, "the columns t and y")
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
