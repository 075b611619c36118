"""Catches in weight with indices of biomass, and series of abundance: the data of biomass models."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from torchstock.data.cells import shown
from torchstock.data.records import Record, Source, column_key, read_records, source_name
from torchstock.data.stock import MAX_FLEETS, MAX_YEARS
from torchstock.errors import InputError

CATCH = "catch"
COVARIATES = ("recruitment", "predation")
MAX_STEPS = 100_000
_TIMES = ("year", "time", "yr", "t")
_CATCHES = ("catch", "catches", "landings", "yield", "c", "ct", "obsc")
_UNSUPPORTED = re.compile(r"(?:.*[\W_])?(?:effort|cv|sd|se|stdev\w*|month|quarter|season)(?:[\W_\d].*)?")


@dataclass(frozen=True, eq=False)
class Catches:
    """One stock's series, each indexed by time in years. NaN is missing.

    Attributes:
        catch: the catch in weight over the period that starts at each time.
        indices: by name, indices of biomass at each time; 2001.5 is the middle of 2001.
        durations: of each catch period, in years. By default 1, or the spacing of evenly spaced shorter periods.
        covariates: "recruitment" and "predation", by year, for the prawn model.
    """

    name: str
    catch: pd.Series
    indices: Mapping[str, pd.Series]
    durations: pd.Series | None = None
    covariates: Mapping[str, pd.Series] = field(default_factory=dict)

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
        )

    def __post_init__(self) -> None:
        listed = self._checked(self.catch, CATCH)
        indices = {name: self._checked(series, name) for name, series in self.indices.items()}
        if (listed < 0).any():
            raise InputError(f"the catch of {self.name} is negative in {listed.idxmin():g}; give 0 or more, or none")
        if not (listed > 0).any():
            raise InputError(f"{self.name} has no catch above zero; check the catch column")
        indices = {name: series.dropna() for name, series in indices.items() if (series > 0).any()}
        if not 1 <= len(indices) <= MAX_FLEETS or CATCH in indices:
            raise InputError(
                f"{self.name} has {len(indices) or 'no'} index with a value above zero; give 1 to {MAX_FLEETS}"
            )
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


def _first_of(names: tuple[str, ...], record: Record) -> str:
    found = [name for name in names if name in record.cells]
    if len(found) > 1:
        raise InputError(f"has both the columns {found[0]} and {found[1]}; keep one", record.path)
    return found[0]


def _time(record: Record) -> float:
    if math.isnan(time := record.number(_first_of(_TIMES, record))):
        raise record.error("this row has no year; add it or remove the row")
    return time


def _is_long(names: set[str]) -> bool:
    return {"series", "value"} <= names and bool(names & {*_TIMES})


def _values(record: Record) -> Iterator[tuple[str, float]]:
    """A row's series and their values."""
    keys = [key for key in record.cells if key and key not in (*_TIMES, "stock", "duration")]
    if _is_long({*record.cells}):
        if extra := [key for key in keys if key not in ("series", "value")]:
            raise InputError(f"the column {shown(extra[0])} is not supported in the long form; remove it", record.path)
        named = [(record.cells["series"], "value")]
    else:
        _first_of(_CATCHES, record)
        named = [(record.titles[key], key) for key in keys]
    for name, column in named:
        key = column_key(name)
        if not key or _UNSUPPORTED.fullmatch(key):
            problem = f"the series {shown(name)} is not supported, and would pass for an index; remove it"
            raise record.error(f"{problem} (for effort, give catch over effort as an index)")
        yield CATCH if key in _CATCHES else key if key in COVARIATES else name, record.number(column)


def read_catches_by_stock(source: Source) -> list[Catches]:
    """Every stock of a CSV, TSV or xlsx file or a DataFrame, in the order of its column `stock`, if it has one.

    The wide form has a column year, a column catch and a column for each index. The long form has the columns series,
    time and value, where one series is named catch.
    """
    path = source_name(source)
    stocks: dict[str, dict[str, dict[float, float]]] = {}
    lines: dict[tuple[str, str, float], int] = {}
    spellings: dict[str, str] = {}
    expected = "the columns year, catch and an index, or series, time and value"
    for record in read_records(source, lambda x: _is_long(x) or bool(x & {*_TIMES} and x & {*_CATCHES}), expected):
        stock, time = (
            record.cells.get("stock", "stock" if isinstance(source, pd.DataFrame) else path.stem),
            _time(record),
        )
        if not stock:
            raise record.error("this row names no stock; fill in the column stock on every row")
        own = stocks.setdefault(stock, {})
        for typed, value in _values(record):
            name = spellings.setdefault(typed.casefold(), typed)
            if name == CATCH and value < 0:
                raise record.error(f"the catch is {value:g}; give 0 or more, or leave it empty if it is missing")
            if not math.isnan(value) and lines.setdefault((stock, name, time), record.line) != record.line:
                first = lines[stock, name, time]
                raise record.error(
                    f"{name} for {time:g} was already given on line {first}; keep one, or add a column stock"
                )
            if math.isnan(own.setdefault(name, {}).get(time, math.nan)):
                own[name][time] = value
            if name == CATCH and not math.isnan(value + (duration := record.number("duration"))):
                own.setdefault("", {})[time] = duration
    if not stocks:
        raise InputError("has no rows under its header", path)
    try:
        return [_stock(name, own) for name, own in stocks.items()]
    except InputError as error:
        raise InputError(str(error), path) from None


def _stock(name: str, found: dict[str, dict[float, float]]) -> Catches:
    series = {key: pd.Series(values, dtype=float) for key, values in found.items()}
    catch, durations = series.pop(CATCH, pd.Series(dtype=float)).sort_index(), series.pop("", None)
    # An empty catch cell is a missing period only if it keeps the rhythm of the others; else its row is an index's.
    known = catch.dropna()
    if durations is not None or (np.diff(known.index) > 1 - 1e-6).all():
        catch = known
    covariates = {key: series.pop(key) for key in COVARIATES if key in series}
    return Catches(name, catch, series, durations, covariates)


def read_catches(source: Source, stock: str | None = None) -> Catches:
    """One stock's catches and indices; see `read_catches_by_stock`."""
    found = {each.name: each for each in read_catches_by_stock(source)}
    if stock in found or (stock is None and len(found) == 1):
        return found[stock or next(iter(found))]
    listed = ", ".join(list(found)[:8]) + (", ..." if len(found) > 8 else "")
    raise InputError(
        f"holds {len(found)} stock(s) ({listed}); name one, or use read_catches_by_stock", source_name(source)
    )


def read_abundances(source: Source) -> dict[str, pd.Series]:
    """By stock, log abundance at every whole time step. The column y holds logs; abundance or index holds numbers."""
    path, columns = source_name(source), ("y", "abundance", "index")
    found: dict[str, dict[int, float]] = {}
    for record in read_records(source, lambda x: bool(x & {*_TIMES} and x & {*columns}), "the columns t and y"):
        column, time = _first_of(columns, record), record.integer(_first_of(_TIMES, record))
        if extra := set(record.cells) - {"", "stock", column, *_TIMES}:
            raise InputError(f"the column {shown(min(extra))} has no use in this model; remove it", path)
        own, value = found.setdefault(record.cells.get("stock", path.stem), {}), record.number(column)
        if time in own:
            raise record.error(f"the time {time} is repeated; keep one row, or add a column stock")
        if column != "y" and value <= 0:
            raise record.error(f"the {column} is {value:g}; give a number above zero, or leave it empty")
        own[time] = value if column == "y" else math.log(value)
    if not found or any(max(own) - min(own) >= MAX_STEPS for own in found.values()):
        raise InputError(f"must have from 1 to {MAX_STEPS:,} time steps", path)
    return {name: pd.Series(own, name=name).reindex(range(min(own), max(own) + 1)) for name, own in found.items()}
