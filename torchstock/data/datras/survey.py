"""A trawl survey: hauls, catches at length and aged fish, kept consistent with each other."""

from __future__ import annotations

import difflib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from torchstock.data.datras.species import species_code, species_name
from torchstock.errors import InputError

MAX_CLASSES = 5000
RAISED_TYPES = ("C", "P", "R", "S")
_CLASS_WIDTHS = {".": 0.1, "0": 0.5, "1": 1.0, "2": 2.0, "5": 5.0}  # in cm, by LngtCode
_FEWEST_FOR_OUTLIERS = 20
_NEEDED_COLUMNS = {
    "hauls": ("Year", "Quarter", "lon", "lat", "HaulDur", "StatRec"),
    "lengths": ("AphiaID", "LngtCm", "Count"),
    "ages": ("AphiaID", "LngtCm", "Age", "NoAtALK"),
    "unmeasured": ("AphiaID",),
}
_DEFAULTS = {"HaulVal": "V", "StdSpecRecCode": 1}  # for hauls that lack the column
_COUNTED = {"hauls": "haul_id", "ships": "Ship", "rectangles": "StatRec"}


def listed(value: Any) -> list[Any]:
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]


def mid_lengths(fish: pd.DataFrame) -> pd.Series:
    """The middle of each row's length class, in cm. Without a LngtCode the class is 1 cm wide."""
    codes = fish.reindex(columns=["LngtCode"])["LngtCode"]
    return fish["LngtCm"] + codes.map(_CLASS_WIDTHS).astype(float).fillna(1.0) / 2


def dropped_table(counts: Mapping[tuple[str, str], int]) -> pd.DataFrame:
    rows = [(record, reason, count) for (record, reason), count in counts.items() if count]
    return pd.DataFrame(rows, columns=["record", "reason", "rows"])


@dataclass(frozen=True, eq=False)
class Survey:
    """Three tables, joined by `haul_id`, under the column names of DATRAS's R package.

    Attributes:
        hauls: a row per haul, with Year, Quarter, Ship, Gear, lon, lat, StatRec, Roundfish, Depth (m), HaulDur
            (minutes), TimeShotHour, HaulVal and more. A haul without a species in `lengths` caught none of it.
        lengths: AphiaID, LngtCm (the lower edge of the class) and Count, the raised number caught in the haul.
            Weight is their part of the recorded catch weight, in kg.
        ages: AphiaID, LngtCm, Age and NoAtALK, the number of fish that the row stands for.
        dropped: how many rows of each record were left out, and why.
        unmeasured: the haul_id and AphiaID of each catch with fish that were counted or weighed, but not measured,
            with the Count and Weight of those fish where they are known.
    """

    hauls: pd.DataFrame
    lengths: pd.DataFrame
    ages: pd.DataFrame
    dropped: pd.DataFrame = field(default_factory=lambda: dropped_table({}))
    unmeasured: pd.DataFrame = field(default_factory=lambda: pd.DataFrame(columns=["haul_id", "AphiaID"]))

    def __post_init__(self) -> None:
        for name, needed in _NEEDED_COLUMNS.items():
            table = getattr(self, name)
            if lacking := [column for column in ("haul_id", *needed) if column not in table]:
                raise InputError(f"a survey's {name} need the column {lacking[0]}")
            # Fish go with their hauls, so that dropping a haul is enough.
            kept = table if name == "hauls" else table[table["haul_id"].isin(self.hauls["haul_id"])]
            object.__setattr__(self, name, kept.reset_index(drop=True))
        twice = self.hauls["haul_id"].duplicated()
        if twice.any():
            raise InputError(f"the haul {self.hauls['haul_id'][twice].iloc[0]} is there twice; keep one")

    def __repr__(self) -> str:
        return f"<Survey of {len(self.hauls)} hauls, {len(self.lengths)} rows of lengths and {len(self.ages)} of ages>"

    def subset(self, *, species: int | str | Sequence[int | str] | None = None, **columns: Any) -> Survey:
        """The rows that meet every condition, as in subset(species="cod", Year=range(2011, 2016), lon=lambda x: x > 0).

        A condition is a value, several values or a function of the column. It applies in each table that has the
        column; dropping a haul drops its fish, but dropping fish keeps the haul.
        """
        if species is not None:
            columns["AphiaID"] = [species_code(each) for each in listed(species)]
        tables = {name: getattr(self, name) for name in ("hauls", "lengths", "ages")}
        unmeasured = self.unmeasured
        names = {str(column).casefold(): column for table in tables.values() for column in table}
        for typed, wanted in columns.items():
            column = names.get(typed.casefold())
            if column is None:
                close = difflib.get_close_matches(typed.casefold(), names, n=1)
                hint = f"; try {names[close[0]]}" if close else ""
                raise InputError(f"a survey has no column {typed}{hint}")
            owners = {name: table for name, table in tables.items() if column in table}
            tables |= {name: _meeting(table, column, wanted) for name, table in owners.items()}
            left = [tables[name] for name in owners]
            if column == "AphiaID":
                unmeasured = _meeting(unmeasured, column, wanted)
                left.append(unmeasured)
            elif "lengths" in owners and "hauls" not in owners:
                # Nobody knows how many of the fish without lengths meet such a condition.
                unmeasured = unmeasured[["haul_id", "AphiaID"]]
            if not any(map(len, left)):
                raise _nothing_left(column, wanted, owners.values())
        return replace(self, **tables, unmeasured=unmeasured)

    def valid(self) -> Survey:
        """Only the hauls that are valid, recorded all standard species, and have a duration and a position."""
        hauls = self.hauls.assign(**{name: value for name, value in _DEFAULTS.items() if name not in self.hauls})
        reasons = {
            "HaulVal is not V": hauls["HaulVal"] != "V",
            "StdSpecRecCode is not 1": hauls["StdSpecRecCode"].fillna(1) != 1,
            "the duration is zero or missing": ~(hauls["HaulDur"] > 0),
            "the position is missing": hauls["lon"].isna() | hauls["lat"].isna(),
        }
        return self.without({reason: wrong.to_numpy() for reason, wrong in reasons.items()})

    def without(self, reasons: Mapping[str, np.ndarray]) -> Survey:
        """Without the hauls that each reason marks, which are added to `dropped`."""
        lost = np.zeros(len(self.hauls), dtype=bool)
        counts = {}
        for reason, wrong in reasons.items():
            # A haul is counted under the first reason that applies.
            counts["HH", reason] = int((wrong & ~lost).sum())
            lost = lost | wrong
        if lost.all():
            causes = "; ".join(f"in {rows} {reason}" for (_, reason), rows in counts.items() if rows)
            raise InputError(f"no haul is left: {causes or 'there were none'}")
        return replace(self, hauls=self.hauls[~lost], dropped=_summed([self.dropped, dropped_table(counts)]))

    @staticmethod
    def combine(surveys: Sequence[Survey]) -> Survey:
        """Surveys of different hauls as one."""
        if not surveys:
            raise InputError("there are no surveys to combine")
        return Survey(
            hauls=pd.concat([each.hauls for each in surveys]),
            lengths=pd.concat([each.lengths for each in surveys]),
            ages=pd.concat([each.ages for each in surveys]),
            dropped=_summed([each.dropped for each in surveys]),
            unmeasured=pd.concat([each.unmeasured.astype({"AphiaID": "Int64"}) for each in surveys]),
        )

    def summary(self) -> pd.DataFrame:
        """By year and quarter: the hauls, ships, rectangles and species, and the fish caught and aged."""
        keys = self.hauls.set_index("haul_id")[["Year", "Quarter"]]
        groups = ["Year", "Quarter"]
        distinct = {name: (column, "nunique") for name, column in _COUNTED.items() if column in self.hauls}
        caught = self.lengths.join(keys, "haul_id").groupby(groups)
        aged = self.ages.dropna(subset="Age").join(keys, "haul_id").groupby(groups)["NoAtALK"].sum()
        table = self.hauls.groupby(groups).agg(**distinct)
        table = table.assign(species=caught["AphiaID"].nunique(), caught=caught["Count"].sum(), aged=aged)
        table = table.fillna(0).reset_index()
        if self.lengths.empty and self.unmeasured.empty:
            return table.assign(species=np.nan, caught=np.nan)  # without HL rows they are unknown, which is not none
        return table

    def only_species(self) -> int:
        """Its AphiaID."""
        present = (self.lengths if len(self.lengths) else self.unmeasured)["AphiaID"].unique()
        if not len(present):
            raise InputError("this needs catches, and the survey has none; read the HL rows of these hauls too")
        if len(present) != 1 or pd.isna(present[0]):
            raise InputError(f"this needs the catches of one species, not {len(present)}; use subset(species=...)")
        return int(present[0])

    def spectrum(self, width: float = 1.0, start: float | None = None) -> pd.DataFrame:
        """One species' numbers caught [haul, class], in classes `width` cm wide from `start`, by their lower edges.

        By default they start with the class of the smallest length caught. Smaller fish join the first class.
        A haul whose catch cannot be raised, or was not all measured, has NaN.
        """
        species = self.only_species()
        if self.lengths.empty:
            raise InputError(f"no {species_name(species)} was measured, so there are only totals")
        lengths = self.lengths["LngtCm"].to_numpy()
        if start is None:
            start = lengths.min() // (width or 1) * width  # a width of 0 is refused below
        if not (width > 0 and (lengths.max() - start) / width < MAX_CLASSES):
            raise InputError(f"the lengths run to {lengths.max():g} cm; choose a width for up to {MAX_CLASSES} classes")
        # The small addition keeps a length on an edge from being rounded into the class below.
        classes = np.floor((lengths - start) / width + 1e-9).astype(int).clip(0)
        numbers = np.zeros((len(self.hauls), classes.max() + 1))
        np.add.at(numbers, (self.rows_of(self.lengths), classes), self.lengths["Count"].to_numpy())
        numbers[self._lacks_lengths()] = np.nan  # unknown, which is not none
        if "DataType" in self.hauls:
            numbers[~self.hauls["DataType"].isin(RAISED_TYPES)] = np.nan
        edges = pd.Index(np.round(start + width * np.arange(numbers.shape[1]), 9), name="LngtCm")
        return pd.DataFrame(numbers, self.hauls["haul_id"], edges)

    def _lacks_lengths(self) -> np.ndarray:
        """[haul], whether it caught some of the one species without measuring them."""
        own = self.unmeasured[self.unmeasured["AphiaID"].isin([self.only_species()])]
        return self.hauls["haul_id"].isin(own["haul_id"]).to_numpy()

    def rows_of(self, fish: pd.DataFrame) -> np.ndarray:
        """The position in `hauls` of each row's haul."""
        return pd.Index(self.hauls["haul_id"]).get_indexer(fish["haul_id"])

    def outliers(self) -> pd.DataFrame:
        """Lengths that look like a slip of unit: far above most of their species', or beyond a wide gap at the top."""
        columns = ["haul_id", "AphiaID", "LngtCm"]
        fish = pd.concat([self.lengths[columns].assign(record="HL"), self.ages[columns].assign(record="CA")])
        limits = {
            species: _longest_credible(lengths)
            for species, lengths in fish.dropna().groupby("AphiaID")["LngtCm"]
            if len(lengths) >= _FEWEST_FOR_OUTLIERS
        }
        limit = fish["AphiaID"].map(limits).to_numpy(float, na_value=np.nan)
        return fish[fish["LngtCm"].to_numpy() > limit]


def _meeting(table: pd.DataFrame, column: str, wanted: Any) -> pd.DataFrame:
    chosen = wanted(table[column]) if callable(wanted) else table[column].isin(listed(wanted))
    return table[pd.Series(chosen, table.index).fillna(False).astype(bool)]


def _longest_credible(lengths: pd.Series) -> float:
    """2.5 times the 95th percentile, or less where the next length above some other is over 1.5 times as long."""
    top = np.unique(lengths[lengths >= lengths.quantile(0.95, interpolation="lower")])
    before_gaps = top[:-1][top[1:] > 1.5 * top[:-1]]
    return before_gaps.min(initial=2.5 * top[0])


def _nothing_left(column: str, wanted: Any, tables: Iterable[pd.DataFrame]) -> InputError:
    """For a condition that no row of these tables meets."""
    present = sorted({value for table in tables for value in table[column].dropna()})
    show = species_name if column == "AphiaID" else str
    asked = "the condition" if callable(wanted) else ", ".join(map(show, listed(wanted)[:8]))
    there = ", ".join(map(show, present[:12]))
    if len(present) > 12:
        there += ", ..."
    return InputError(f"nothing is left: no row's {column} matches {asked}; the rows have {there or 'none'}")


def _summed(tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Tables of dropped rows as one."""
    by_reason = pd.concat(tables).groupby(["record", "reason"], sort=False, as_index=False)
    return by_reason["rows"].sum().astype({"rows": int})
