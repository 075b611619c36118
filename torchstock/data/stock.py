"""An age-structured stock: its fleets and its biology, aligned by year and age."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torchstock.data.axes import MAX_AGES, MAX_FLEETS, MAX_YEARS, NO_AGE, same_name, span
from torchstock.data.fleet import (
    CATCH_TABLES,
    ORDER_OF_KINDS,
    SUPPLIED_TABLES,
    Fleet,
    UnstatedTime,
    is_index,
    overview,
    tables_of,
)
from torchstock.data.manifest import Manifest
from torchstock.data.outline import FleetOutline, Outline
from torchstock.data.provenance import Provenance
from torchstock.data.sam.config import SAMConfig
from torchstock.data.sam.reading import own_config
from torchstock.data.tags import checked_tags
from torchstock.data.year_by_age import aligned, alignment_faults, place_of, spread_over
from torchstock.display import Described, Description
from torchstock.errors import InputError, warn

__all__ = ["CATCH_TABLES", "NO_AGE", "Fleet", "Stock", "alignment_faults"]

BIOLOGY = ("stock_weight", "maturity", "natural_mortality", "f_before_spawning", "m_before_spawning")
MAY_HAVE_GAPS = ("stock_weight", "maturity", "natural_mortality")
SPANNED = "the catches and surveys span"
_YEARS_AVERAGED = 3


@dataclass(frozen=True, eq=False, repr=False)
class Stock(Described):
    """Fleets, catch fleets first, and biology. Tables are cut to the years and ages that the fleets span.

    Each part of the biology may be one number, a value for each age, an array [year, age], or a DataFrame as a
    `Fleet` takes it. The stock holds them all as DataFrames.

    Attributes:
        name: the label of its fit.
        fleets: one catch fleet at least, and the surveys.
        stock_weight: mean weight in the stock. Its unit times that of the catch numbers is the unit of biomass.
        maturity: proportion mature.
        natural_mortality: M, per year. These three may have gaps if SAM is to model them.
        f_before_spawning: the fraction of the year's F that acts before spawning; none if omitted.
        m_before_spawning: the same for M.
        config_path: the file that holds `config`, which SAM uses unless it is given another.
        landings: the total catch in weight by year, for a model without catches at age.
        tags: releases and recaptures, with the columns of tags.csv.
        periods: catches and effort within the years, with the columns of periods.csv.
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
        if not isinstance(self.fleets, Sequence) or not all(isinstance(fleet, Fleet) for fleet in self.fleets):
            raise InputError("a stock's fleets are a list of Fleet, as in [Fleet('catch', 'catch', table, ...)]")
        self._set("fleets", tuple(in_order(self.fleets)))
        self._check_fleets()
        self._set("fleets", tuple(_timed(self._with_tables_cut(fleet)) for fleet in self.fleets))
        for name in BIOLOGY:
            given = getattr(self, name)
            if given is None and name not in MAY_HAVE_GAPS:
                given = 0.0
            table = spread_over(given, name.replace("_", " "), self.years, self.ages)
            self._set(name, aligned(table, name, self.years, self.ages, SPANNED))
        self.check_complete(but=MAY_HAVE_GAPS)
        self._check_sums()
        if self.tags is not None:
            self._set("tags", checked_tags(self.tags, self.years, self.ages))

    def _set(self, name: str, value: Any) -> None:
        object.__setattr__(self, name, value)

    def _check_fleets(self) -> None:
        if not self.catches or len(self.fleets) > MAX_FLEETS:
            raise InputError(f"a stock needs a catch fleet, and may have up to {MAX_FLEETS} fleets")
        for number, fleet in enumerate(self.fleets):
            if any(same_name(fleet.name, other.name) for other in self.fleets[:number]):
                raise InputError(f"two fleets are named {fleet.name}; rename one", *place_of(fleet.values, "years"))
        if len(self.years) > MAX_YEARS or len(self.ages) > MAX_AGES:
            limits = f"{MAX_YEARS} years and {MAX_AGES} ages"
            raise InputError(f"the fleets span {span(self.years)} and ages {span(self.ages)}; the limit is {limits}")

    def _check_sums(self) -> None:
        for fleet in self.fleets:
            kinds = [self.fleet(part).kind for part in fleet.parts]
            has_parts = len(kinds) > 1
            if (fleet.kind == "sum") != has_parts or set(kinds) - {"catch"}:
                raise InputError(f"{fleet.name} must be of kind sum to have parts, and those two catch fleets or more")

    def _with_tables_cut(self, fleet: Fleet) -> Fleet:
        """A catch fleet's tables reach as far as any catch does, and no further."""
        caught = [each for each in self.fleets if not is_index(each)]
        oldest = max(each.ages[-1] for each in caught)
        youngest = min(each.ages[0] for each in caught)
        cut = {}
        for name, table in tables_of(fleet, *CATCH_TABLES).items():
            years = [year for year in self.catch_years if year in table.index]
            ages = list(range(max(youngest, table.columns[0]), min(oldest, table.columns[-1]) + 1))
            if table.shape != (len(years), len(ages)):
                cut[name] = aligned(table, name, years, ages, "the catch has")
        return replace(fleet, **cut) if cut else fleet

    def check_complete(self, but: Sequence[str] = ()) -> None:
        """Refuse a gap in the biology, except in these tables."""
        for name in BIOLOGY:
            if name not in but:
                aligned(getattr(self, name), name, self.years, self.ages, SPANNED, complete=True)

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
        return _years_of([fleet for fleet in self.fleets if not is_index(fleet)])

    @property
    def catches(self) -> list[Fleet]:
        """The catch fleets."""
        return [fleet for fleet in self.fleets if fleet.kind == "catch"]

    @property
    def surveys(self) -> list[Fleet]:
        """The indices, with and without ages."""
        return [fleet for fleet in self.fleets if is_index(fleet)]

    @property
    def years(self) -> list[int]:
        """From the first year of any fleet to the last."""
        return _years_of(self.fleets)

    @property
    def ages(self) -> list[int]:
        """From the youngest age of any fleet to the oldest."""
        aged = [fleet for fleet in self.fleets if fleet.kind != "aggregate"]
        youngest = min(fleet.ages[0] for fleet in aged)
        oldest = max(fleet.ages[-1] for fleet in aged)
        return list(range(youngest, oldest + 1))

    def fleet(self, name: str) -> Fleet:
        """The fleet of this name. Spaces and letter case do not count."""
        for fleet in self.fleets:
            if same_name(fleet.name, name):
                return fleet
        names = ", ".join(fleet.name for fleet in self.fleets)
        raise InputError(f"there is no fleet {name!r}; the fleets are {names}")

    def with_fleet(self, fleet: Fleet) -> Stock:
        """A copy in which this fleet takes the place of its namesake, or else comes last.

        A model.cfg goes by position and by age, so the copy keeps none unless the fleets stay as they were in that.
        """
        fleets = [fleet if same_name(fleet.name, each.name) else each for each in self.fleets]
        if fleet not in fleets:
            fleets.append(fleet)
        is_same_outline = [each.ages for each in fleets] == [each.ages for each in self.fleets]
        if self.config_path is not None and not is_same_outline:
            warn(f"{self.config_path} does not describe {fleet.name}; give SAM a SAMConfig, or it takes the defaults")
        biology = {name: self._with_spare_years(name) for name in BIOLOGY}
        return replace(self, fleets=fleets, config_path=self.config_path if is_same_outline else None, **biology)

    def _with_spare_years(self, name: str) -> Any:
        """A table with all the years of its file, unless it has been changed since it was read."""
        table = getattr(self, name)
        whole = self.origin.whole_biology.get(name)
        if whole is None:
            was_omitted = name not in MAY_HAVE_GAPS and not table.any(axis=None)
            return None if was_omitted else table
        as_read = whole.reindex(index=table.index, columns=table.columns)
        return whole if np.array_equal(as_read, table, equal_nan=True) else table

    def extended(self, count: int, sampled: bool = False) -> Stock:
        """With more years, in which every table has the mean of its last three.

        With `sampled`, so have the fleets that reach the last year or the one before. Otherwise nothing is observed.
        """
        if not count:
            return replace(self)
        end = self.years[-1] + count
        fleets = list(self.fleets)
        if sampled:
            is_current = [fleet.years[-1] >= self.years[-1] - 1 for fleet in fleets]
            fleets = [_sampled_on(x, count) if current else x for x, current in zip(fleets, is_current, strict=True)]
        else:
            # The fleets set the stock's years, so one of them must reach the end.
            fleets[0] = _unobserved_until(fleets[0], end)
        biology = {name: _longer(getattr(self, name), end) for name in BIOLOGY}
        return replace(self, fleets=fleets, **biology)

    def missing(self) -> pd.DataFrame:
        """The cells that are treated as missing: fleet, year, age and the reason (NA, zero or negative)."""
        rows = []
        for fleet in self.fleets:
            values = fleet.values.to_numpy()
            reasons = np.select([values == 0, values < 0], ["zero", "negative"], "NA")
            for row, column in np.argwhere(~(values > 0)):
                rows.append((fleet.name, fleet.years[row], fleet.ages[column], str(reasons[row, column])))
        return pd.DataFrame(rows, columns=["fleet", "year", "age", "reason"])

    def _description(self) -> Description:
        headline = f"Stock {self.name}: {span(self.years)}, ages {span(self.ages)}"
        remarks = [] if self.config_path is None else [f"SAM's settings are in {self.config_path.name}."]
        return Description(headline, overview(self.fleets), remarks)


def in_order(fleets: Sequence[Fleet]) -> list[Fleet]:
    """As SAM has them: catches, surveys, sums of catches."""
    return sorted(fleets, key=lambda fleet: ORDER_OF_KINDS[fleet.kind])


def outline_of(fleets: Sequence[Fleet], has_tags: bool) -> Outline:
    outlines = [FleetOutline(fleet.name, fleet.kind, fleet.ages, fleet.plus_group) for fleet in in_order(fleets)]
    if has_tags:
        outlines.append(FleetOutline("tags", "tags", []))
    return Outline(outlines)


def _years_of(fleets: Sequence[Fleet]) -> list[int]:
    first = min(fleet.years[0] for fleet in fleets)
    last = max(fleet.years[-1] for fleet in fleets)
    return list(range(first, last + 1))


def _timed(fleet: Fleet) -> Fleet:
    if not isinstance(fleet.time, UnstatedTime):
        return fleet
    warn(f"the survey {fleet.name} has no time of year, so it is taken on 1 January; give it one, as in time=0.5")
    return replace(fleet, time=0.0)


def _longer(table: pd.DataFrame, last: int) -> pd.DataFrame:
    """Up to the year `last`, with the mean of its last rows."""
    mean = table.tail(_YEARS_AVERAGED).mean().fillna(table.mean())
    later = range(table.index[-1] + 1, last + 1)
    return pd.concat([table, pd.DataFrame([mean] * len(later), later)])


def _unobserved_until(fleet: Fleet, last: int) -> Fleet:
    tables = {name: _longer(table, last) for name, table in tables_of(fleet, *CATCH_TABLES).items()}
    return replace(fleet, values=fleet.values.reindex(range(fleet.years[0], last + 1)), **tables)


def _sampled_on(fleet: Fleet, count: int) -> Fleet:
    """For `count` more years, in which it is as precise as it has been of late."""
    last = fleet.years[-1] + count
    own_tables = tables_of(fleet, "values", *CATCH_TABLES, *SUPPLIED_TABLES)
    tables = {name: _longer(table, last) for name, table in own_tables.items()}
    matrices = dict(fleet.covariances)
    recent = [matrix for year, matrix in matrices.items() if year in fleet.years[-_YEARS_AVERAGED:]]
    if recent:
        matrices |= {year: np.mean(recent, 0) for year in range(fleet.years[-1] + 1, last + 1)}
    return replace(fleet, **tables, covariances=matrices)
