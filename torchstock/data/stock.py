"""An age-structured stock: its fleets and its biology, aligned by year and age."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd

from torchstock.data.axes import MAX_AGES, MAX_FLEETS, MAX_YEARS, NO_AGE, same_name, span
from torchstock.data.manifest import Manifest
from torchstock.data.outline import FleetOutline, Outline
from torchstock.data.provenance import Provenance
from torchstock.data.sam.config import SAMConfig
from torchstock.data.sam.reading import own_config
from torchstock.data.tags import checked_tags
from torchstock.errors import InputError, warn

BIOLOGY = ("stock_weight", "maturity", "natural_mortality", "f_before_spawning", "m_before_spawning")
CATCH_TABLES = ("catch_weight", "landing_weight", "discard_weight", "landed_fraction")
MAY_HAVE_GAPS = ("stock_weight", "maturity", "natural_mortality")
SPANNED = "the catches and surveys span"
_ORDER = {"catch": 0, "survey": 1, "aggregate": 1, "sum": 2}
_FRACTIONS = ("maturity", "f_before_spawning", "m_before_spawning", "landed_fraction")


@dataclass(frozen=True, eq=False)
class Fleet:
    """One source of observations. Its tables have a row per year and a column per age.

    Attributes:
        kind: "catch" in numbers at age, "survey" index at age, "aggregate" index with the one column -1, or the "sum"
            of the catch fleets that are its `parts`, for years in which they cannot be told apart.
        values: the observations. NaN, zero and negative cells are missing.
        time: τ, when in the year a survey is taken, from 0 to 1.
        weights: SAM's observation weights: relative precisions, or variances if the configuration says so.
        variances: of the log observations, known from sampling. They take precedence over `weights`.
        covariances: by year, a matrix over the fleet's ages for the log observations. One whose diagonal is all
            ones gives correlations only.
        catch_weight, landing_weight, discard_weight, landed_fraction: of a catch fleet, which needs the first.
        plus_group: the last age is known to hold all older ones, though the stock may have more ages.
        duration: of a survey, in years, with `time` in its middle.
        effort: by year, that which the values were divided by, if it varies.
    """

    name: str
    kind: Literal["catch", "survey", "aggregate", "sum"]
    values: pd.DataFrame
    time: float = 0.0
    weights: pd.DataFrame | None = None
    variances: pd.DataFrame | None = None
    covariances: Mapping[int, np.ndarray] = field(default_factory=dict)
    catch_weight: pd.DataFrame | None = None
    landing_weight: pd.DataFrame | None = None
    discard_weight: pd.DataFrame | None = None
    landed_fraction: pd.DataFrame | None = None
    plus_group: bool = False
    duration: float = 0.0
    effort: pd.Series | None = None
    parts: Sequence[str] = ()

    def __post_init__(self) -> None:
        if self.kind not in _ORDER or not 0 <= self.duration / 2 <= min(self.time, 1 - self.time) + 1e-9:
            raise InputError(f"fleet {self.name} needs a kind of {', '.join(_ORDER)}, and a time within the year")
        values = _labelled(self.values, f"the values of {self.name}")
        if self.kind == "aggregate" and list(values.columns) != [NO_AGE]:
            raise InputError(f"the aggregate index {self.name} must have the single column {NO_AGE}")
        if self.kind != "aggregate" and values.columns[0] < 0:
            raise InputError(f"fleet {self.name} has a negative age; an index without ages is of kind aggregate")
        object.__setattr__(self, "values", values)
        if self.kind == "catch" and self.catch_weight is None:
            raise InputError(f"the catch fleet {self.name} needs catch_weight")
        for name in CATCH_TABLES:
            if getattr(self, name) is not None:
                # Further years and ages stay until the stock is known: other fleets may be fishing there.
                table = _labelled(getattr(self, name), name.replace("_", " "))
                ages = list(range(self.ages[0], max(self.ages[-1], table.columns[-1]) + 1))
                _aligned(table, name, self.years, ages, "the catch has")
                object.__setattr__(self, name, table)
        for name in ("weights", "variances"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, self._supplied(getattr(self, name), name))
        for year, matrix in self.covariances.items():
            self._check_covariance(year, np.asarray(matrix, dtype=float))

    @property
    def years(self) -> list[int]:
        return self.values.index.tolist()

    @property
    def ages(self) -> list[int]:
        return self.values.columns.tolist()

    def up_to(self, year: int) -> Fleet:
        """Without the later years."""
        tables = {
            x: getattr(self, x) for x in ("values", "weights", "variances", "effort") if getattr(self, x) is not None
        }
        kept = {each: matrix for each, matrix in self.covariances.items() if each <= year}
        return replace(self, **{name: table.loc[:year] for name, table in tables.items()}, covariances=kept)

    def log_values(self) -> np.ndarray:
        """[year, age], NaN where missing."""
        return np.log(self.values.where(self.values > 0).to_numpy())

    def _supplied(self, table: pd.DataFrame, name: str) -> pd.DataFrame:
        if not (table.index.isin(self.years).all() and table.columns.isin(self.ages).all()):
            raise InputError(f"the {name} of {self.name} must lie in {span(self.years)}, ages {span(self.ages)}")
        table = table.reindex(index=self.years, columns=self.ages).astype(float)
        bad = np.argwhere(((table <= 0) | np.isinf(table)).to_numpy() & np.isfinite(self.log_values()))
        if len(bad):
            place = f"{self.years[bad[0, 0]]}, age {self.ages[bad[0, 1]]}"
            raise InputError(f"the {name} of {self.name} must be above zero, unlike that of {place}; use NA for none")
        return table.where((table > 0) & np.isfinite(table))

    def _check_covariance(self, year: int, matrix: np.ndarray) -> None:
        if year not in self.years or matrix.shape != (len(self.ages),) * 2:
            raise InputError(f"the matrix of {self.name} for {year} must be of its years, over ages {span(self.ages)}")
        if np.isnan(matrix).any():
            return
        symmetric = np.isfinite(matrix).all() and np.allclose(matrix, matrix.T, rtol=1e-6, atol=1e-12)
        if not symmetric or np.linalg.eigvalsh(matrix)[0] <= 0:
            raise InputError(f"the matrix of {self.name} for {year} is not symmetric and positive definite; correct it")


@dataclass(frozen=True, eq=False)
class Stock:
    """Fleets, catch fleets first, and biology. Tables are cut to the years and ages that the fleets span.

    Attributes:
        stock_weight: mean weight in the stock. Its unit times that of the catch numbers is the unit of biomass.
        maturity: proportion mature.
        natural_mortality: M, per year. These three may have gaps if SAM is to model them.
        f_before_spawning, m_before_spawning: fractions of the year's F and M; none if omitted.
        config_path: the file that holds `config`, which SAM uses unless it is given another.
        landings: the total catch in weight by year, for a model without catches at age.
        periods: catches and effort within the years, with the columns of periods.csv.
        tags: releases and recaptures, with the columns of tags.csv.
    """

    name: str
    fleets: Sequence[Fleet]
    stock_weight: pd.DataFrame
    maturity: pd.DataFrame
    natural_mortality: pd.DataFrame
    f_before_spawning: pd.DataFrame | None = None
    m_before_spawning: pd.DataFrame | None = None
    config_path: Path | None = None
    landings: pd.Series | None = None
    tags: pd.DataFrame | None = None
    periods: pd.DataFrame | None = None
    origin: Provenance = field(default_factory=Provenance, repr=False)

    def __post_init__(self) -> None:
        fleets = tuple(in_order(self.fleets))
        object.__setattr__(self, "fleets", fleets)
        if not fleets or fleets[0].kind != "catch" or len(fleets) > MAX_FLEETS:
            raise InputError(f"a stock needs a catch fleet, and may have up to {MAX_FLEETS} fleets")
        for number, fleet in enumerate(fleets):
            if any(same_name(fleet.name, other.name) for other in fleets[:number]):
                raise InputError(f"two fleets are named {fleet.name}; rename one", *_place(fleet.values, "years"))
        if len(self.years) > MAX_YEARS or len(self.ages) > MAX_AGES:
            limits = f"{MAX_YEARS} years and {MAX_AGES} ages"
            raise InputError(f"the fleets span {span(self.years)} and ages {span(self.ages)}; the limit is {limits}")
        object.__setattr__(self, "fleets", tuple(map(self._with_tables_cut, fleets)))
        for name in BIOLOGY:
            table = getattr(self, name)
            if table is None:
                table = pd.DataFrame(0.0, self.years, self.ages)
            object.__setattr__(self, name, _aligned(table, name, self.years, self.ages, SPANNED))
        self.check_complete(but=MAY_HAVE_GAPS)
        for fleet in fleets:
            kinds = [self.fleet(part).kind for part in fleet.parts]
            if (fleet.kind == "sum") != (len(kinds) > 1) or set(kinds) - {"catch"}:
                raise InputError(f"{fleet.name} must be of kind sum to have parts, and those two catch fleets or more")
        if self.tags is not None:
            object.__setattr__(self, "tags", checked_tags(self.tags, self.years, self.ages))

    def _with_tables_cut(self, fleet: Fleet) -> Fleet:
        """A catch fleet's tables reach as far as any catch does, and no further."""
        caught = [each for each in self.fleets if each.kind in ("catch", "sum")]
        oldest = max(each.ages[-1] for each in caught)
        youngest = min(each.ages[0] for each in caught)
        cut = {}
        for name in CATCH_TABLES:
            table = getattr(fleet, name)
            if table is None:
                continue
            years = [year for year in self.catch_years if year in table.index]
            ages = list(range(max(youngest, table.columns[0]), min(oldest, table.columns[-1]) + 1))
            if table.shape != (len(years), len(ages)):
                cut[name] = _aligned(table, name, years, ages, "the catch has")
        return replace(fleet, **cut) if cut else fleet

    def check_complete(self, but: Sequence[str] = ()) -> None:
        """Refuse a gap in the biology, except in these tables."""
        for name in BIOLOGY:
            if name not in but:
                _aligned(getattr(self, name), name, self.years, self.ages, SPANNED, complete=True)

    @property
    def config(self) -> SAMConfig:
        """SAM's settings as they came with the files, or the defaults. `changed` gives a copy with others."""
        return own_config(self)

    @property
    def manifest(self) -> Manifest:
        """Which file served for what when the stock was read, what was assumed, and what was not used."""
        return self.origin.manifest

    def outline(self) -> Outline:
        return outline_of(self.fleets, self.tags is not None)

    @property
    def catch_years(self) -> list[int]:
        caught = [fleet for fleet in self.fleets if fleet.kind in ("catch", "sum")]
        return list(range(min(x.years[0] for x in caught), max(x.years[-1] for x in caught) + 1))

    @property
    def catches(self) -> list[Fleet]:
        return [fleet for fleet in self.fleets if fleet.kind == "catch"]

    @property
    def surveys(self) -> list[Fleet]:
        """With and without ages."""
        return [fleet for fleet in self.fleets if fleet.kind in ("survey", "aggregate")]

    @property
    def years(self) -> list[int]:
        return list(range(min(f.years[0] for f in self.fleets), max(f.years[-1] for f in self.fleets) + 1))

    @property
    def ages(self) -> list[int]:
        aged = [fleet for fleet in self.fleets if fleet.kind != "aggregate"]
        return list(range(min(fleet.ages[0] for fleet in aged), max(fleet.ages[-1] for fleet in aged) + 1))

    def fleet(self, name: str) -> Fleet:
        for fleet in self.fleets:
            if same_name(fleet.name, name):
                return fleet
        raise InputError(f"there is no fleet {name!r}; the fleets are {', '.join(f.name for f in self.fleets)}")

    def with_fleet(self, fleet: Fleet) -> Stock:
        """A copy in which this fleet takes the place of its namesake, or else comes last.

        A model.cfg goes by position and by age, so the copy keeps none unless the fleets stay as they were in that.
        """
        fleets = [fleet if same_name(fleet.name, each.name) else each for each in self.fleets]
        fleets += [fleet] * (fleet not in fleets)
        same = [each.ages for each in fleets] == [each.ages for each in self.fleets]
        if self.config_path is not None and not same:
            warn(f"{self.config_path} does not describe {fleet.name}; give SAM a SAMConfig, or it takes the defaults")
        biology = {name: self._with_spare_years(name) for name in BIOLOGY}
        return replace(self, fleets=fleets, config_path=self.config_path if same else None, **biology)

    def _with_spare_years(self, name: str) -> Any:
        """A table with all the years of its file, unless it has been changed since it was read."""
        table = getattr(self, name)
        whole = self.origin.whole_biology.get(name)
        if whole is None:
            return None if name not in MAY_HAVE_GAPS and not table.any(axis=None) else table
        as_read = whole.reindex(index=table.index, columns=table.columns)
        return whole if np.array_equal(as_read, table, equal_nan=True) else table

    def extended(self, count: int, sampled: bool = False) -> Stock:
        """With more years, in which every table has the mean of its last three.

        With `sampled`, so have the fleets that reach the last year or the one before. Otherwise nothing is observed.
        """

        def longer(table: pd.DataFrame, last: int) -> pd.DataFrame:
            mean = table.tail(3).mean().fillna(table.mean())
            return pd.concat(
                [table, pd.DataFrame([mean] * (last - table.index[-1]), range(table.index[-1] + 1, last + 1))]
            )

        fleets, end = [], self.years[-1] + count
        for fleet in self.fleets:
            if count and (fleet.years[-1] >= self.years[-1] - 1 if sampled else fleet is self.fleets[0]):
                last = fleet.years[-1] + count if sampled else end
                tables = {x: longer(getattr(fleet, x), last) for x in CATCH_TABLES if getattr(fleet, x) is not None}
                values = (
                    longer(fleet.values, last) if sampled else fleet.values.reindex(range(fleet.years[0], last + 1))
                )
                if sampled:
                    supplied = (x for x in ("weights", "variances") if getattr(fleet, x) is not None)
                    tables |= {x: longer(getattr(fleet, x), last) for x in supplied}
                    tables["covariances"] = _with_later_matrices(fleet, last)
                fleet = replace(fleet, values=values, **tables)
            fleets.append(fleet)
        return replace(self, fleets=fleets, **{x: longer(getattr(self, x), end) for x in BIOLOGY if count})

    def missing(self) -> pd.DataFrame:
        """The cells that are treated as missing: fleet, year, age and the reason (NA, zero or negative)."""
        rows = []
        for fleet in self.fleets:
            values = fleet.values.to_numpy()
            for row, column in np.argwhere(~(values > 0)):
                reason = "zero" if values[row, column] == 0 else "negative" if values[row, column] < 0 else "NA"
                rows.append((fleet.name, fleet.years[row], fleet.ages[column], reason))
        return pd.DataFrame(rows, columns=["fleet", "year", "age", "reason"])


def in_order(fleets: Sequence[Fleet]) -> list[Fleet]:
    """As SAM has them: catches, surveys, sums of catches."""
    return sorted(fleets, key=lambda fleet: _ORDER[fleet.kind])


def outline_of(fleets: Sequence[Fleet], has_tags: bool) -> Outline:
    outlines = [FleetOutline(fleet.name, fleet.kind, fleet.ages, fleet.plus_group) for fleet in in_order(fleets)]
    return Outline([*outlines, FleetOutline("tags", "tags", [])] if has_tags else outlines)


def _with_later_matrices(fleet: Fleet, last: int) -> dict[int, np.ndarray]:
    recent = [matrix for year, matrix in fleet.covariances.items() if year in fleet.years[-3:]]
    later = range(fleet.years[-1] + 1, last + 1) if recent else ()
    return {**fleet.covariances, **{year: np.mean(recent, 0) for year in later}}


def _place(table: pd.DataFrame, part: str | int) -> tuple[str | None, int | None]:
    """The file and line of a table's "years", its "ages" or one year's row, if it came from a file."""
    return table.attrs.get("path"), table.attrs.get("lines", {}).get(part)


def _labelled(table: pd.DataFrame, what: str) -> pd.DataFrame:
    """As floats, with consecutive whole years and ages in order."""
    try:
        whole = all((axis.astype(float) == axis.astype(int)).all() for axis in (table.index, table.columns))
        result = table.astype(float).set_axis(table.index.astype(int)).set_axis(table.columns.astype(int), axis=1)
    except (AttributeError, TypeError, ValueError):
        whole = False
    if not whole or table.empty or np.isinf(result.to_numpy()).any():
        raise InputError(f"{what} must be a DataFrame of finite numbers, with years as its index and ages as columns")
    result = result.sort_index().sort_index(axis=1).rename_axis(index="year", columns="age")
    if any((np.diff(axis) != 1).any() for axis in (result.index, result.columns)):
        raise InputError(f"{what} must have each year and age once, without gaps; use NaN for missing values")
    return result


def alignment_faults(
    table: pd.DataFrame, name: str, years: list[int], ages: list[int], owner: str, complete: bool
) -> Iterator[InputError]:
    """Of a table that should cover these years and ages. Older ages are refused: they would change the plus group."""
    what = name.replace("_", " ")
    table = _labelled(table, what)
    if lacking := span([year for year in years if year not in table.index]):
        problem = f"{what} covers {span(table.index.tolist())}, but {owner} {span(years)}; add {lacking}"
        yield InputError(problem, *_place(table, "years"))
    if ages[0] < table.columns[0] or ages[-1] != table.columns[-1]:
        problem = f"{what} has ages {span(table.columns.tolist())}, but {owner} ages {span(ages)}; make them agree"
        yield InputError(problem, *_place(table, "ages"))
    table = table.loc[years[0] : years[-1], ages[0] : ages[-1]]
    values, highest = table.to_numpy(), 1 if name in _FRACTIONS else np.inf
    for row, column in np.argwhere((values < 0) | (values > highest) | (np.isnan(values) & complete)):
        year, age, value = table.index[row], table.columns[column], values[row, column]
        allowed = "from 0 to 1" if name in _FRACTIONS else "of 0 or more"
        problem = f"{what} is {'missing' if np.isnan(value) else value} in {year} at age {age}; give a value {allowed}"
        yield InputError(problem, *_place(table, year))


def _aligned(
    table: pd.DataFrame, name: str, years: list[int], ages: list[int], owner: str, complete: bool = False
) -> pd.DataFrame:
    fault = next(alignment_faults(table, name, years, ages, owner, complete), None)
    if fault is not None:
        raise fault
    return _labelled(table, name).loc[years, ages]
