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
RAISED_TYPES = ("C", "R", "S")
_FEWEST_FOR_OUTLIERS = 20


def listed(value: Any) -> list[Any]:
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]


def dropped_table(counts: Mapping[tuple[str, str], int]) -> pd.DataFrame:
    return pd.DataFrame([(*key, rows) for key, rows in counts.items() if rows], columns=["record", "reason", "rows"])


@dataclass(frozen=True, eq=False)
class Survey:
    """Three tables, joined by `haul_id`, under the column names of DATRAS's R package.

    Attributes:
        hauls: a row per haul, with Year, Quarter, Ship, Gear, lon, lat, StatRec, Roundfish, Depth (m), HaulDur
            (minutes), TimeShotHour, HaulVal and more. A haul without a species in `lengths` caught none of it.
        lengths: AphiaID, LngtCm (the lower edge of the class) and Count, the raised number caught in the haul.
        ages: AphiaID, LngtCm, Age and NoAtALK, the number of fish that the row stands for.
        dropped: how many rows of each record were left out, and why.
        unmeasured: the haul_id and AphiaID of each catch with fish that were counted or weighed, but not measured.
    """

    hauls: pd.DataFrame
    lengths: pd.DataFrame
    ages: pd.DataFrame
    dropped: pd.DataFrame = field(default_factory=lambda: dropped_table({}))
    unmeasured: pd.DataFrame = field(default_factory=lambda: pd.DataFrame(columns=["haul_id", "AphiaID"]))

    def __post_init__(self) -> None:
        for name, needed in (
            ("hauls", ("Year", "Quarter", "lon", "lat", "HaulDur", "StatRec")),
            ("lengths", ("AphiaID", "LngtCm", "Count")),
            ("ages", ("AphiaID", "LngtCm", "Age", "NoAtALK")),
            ("unmeasured", ("AphiaID",)),
        ):
            table = getattr(self, name)
            if lacking := [column for column in ("haul_id", *needed) if column not in table]:
                raise InputError(f"a survey's {name} need the column {lacking[0]}")
            kept = table if name == "hauls" else table[table["haul_id"].isin(self.hauls["haul_id"])]
            object.__setattr__(self, name, kept.reset_index(drop=True))
        if (twice := self.hauls["haul_id"].duplicated()).any():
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
        names = {str(column).casefold(): column for table in tables.values() for column in table}
        for typed, wanted in columns.items():
            if (column := names.get(typed.casefold())) is None:
                close = difflib.get_close_matches(typed.casefold(), names, n=1)
                raise InputError(f"a survey has no column {typed}" + "".join(f"; try {names[x]}" for x in close))
            owners = {name: table for name, table in tables.items() if column in table}
            for name, table in owners.items():
                chosen = wanted(table[column]) if callable(wanted) else table[column].isin(listed(wanted))
                tables[name] = table[pd.Series(chosen, table.index).fillna(False).astype(bool)]
            if not any(len(tables[name]) for name in owners):
                present = sorted({value for table in owners.values() for value in table[column].dropna()})
                show = species_name if column == "AphiaID" else str
                asked = "the condition" if callable(wanted) else ", ".join(map(show, listed(wanted)[:8]))
                there = ", ".join(map(show, present[:12])) + ", ..." * (len(present) > 12)
                raise InputError(f"nothing is left: no row's {column} matches {asked}; the rows have {there or 'none'}")
        return replace(self, **tables)

    def valid(self) -> Survey:
        """Only the hauls that are valid, recorded all standard species, and have a duration and a position."""
        hauls, reasons = self.hauls.assign(**{name: x for name, x in _DEFAULTS.items() if name not in self.hauls}), {}
        for reason, wrong in (
            ("HaulVal is not V", hauls["HaulVal"] != "V"),
            ("StdSpecRecCode is not 1", hauls["StdSpecRecCode"].fillna(1) != 1),
            ("the duration is zero or missing", ~(hauls["HaulDur"] > 0)),
            ("the position is missing", hauls["lon"].isna() | hauls["lat"].isna()),
        ):
            reasons[reason] = wrong.to_numpy()
        return self.without(reasons)

    def without(self, reasons: Mapping[str, np.ndarray]) -> Survey:
        """Without the hauls that each reason marks, which are added to `dropped`."""
        lost, counts = np.zeros(len(self.hauls), dtype=bool), {}
        for reason, wrong in reasons.items():
            counts["HH", reason], lost = int((wrong & ~lost).sum()), lost | wrong
        if lost.all():
            causes = "; ".join(f"in {rows} {reason}" for (_, reason), rows in counts.items() if rows)
            raise InputError(f"no haul is left: {causes or 'there were none'}")
        return replace(self, hauls=self.hauls[~lost], dropped=_summed([self.dropped, dropped_table(counts)]))

    @staticmethod
    def combine(surveys: Sequence[Survey]) -> Survey:
        """Surveys of different hauls as one."""
        if not surveys:
            raise InputError("there are no surveys to combine")
        tables = [pd.concat([getattr(each, name) for each in surveys]) for name in ("hauls", "lengths", "ages")]
        dropped = _summed([each.dropped for each in surveys])
        unmeasured = pd.concat([each.unmeasured.astype({"AphiaID": "Int64"}) for each in surveys])
        return Survey(tables[0], tables[1], tables[2], dropped, unmeasured)

    def summary(self) -> pd.DataFrame:
        """By year and quarter: the hauls, ships, rectangles and species, and the fish caught and aged."""
        keys, groups = self.hauls.set_index("haul_id")[["Year", "Quarter"]], ["Year", "Quarter"]
        distinct = {name: (column, "nunique") for name, column in _COUNTED.items() if column in self.hauls}
        caught = self.lengths.join(keys, "haul_id").groupby(groups)
        aged = self.ages.dropna(subset="Age").join(keys, "haul_id").groupby(groups)["NoAtALK"].sum()
        table = self.hauls.groupby(groups).agg(**distinct)
        table = table.assign(species=caught["AphiaID"].nunique(), caught=caught["Count"].sum(), aged=aged)
        return table.fillna(0).reset_index()

    def only_species(self) -> int:
        """Its AphiaID."""
        present = self.lengths["AphiaID"].unique()
        if len(present) != 1 or pd.isna(present[0]):
            raise InputError(f"this needs the catches of one species, not {len(present)}; use subset(species=...)")
        return int(present[0])

    def spectrum(self, width: float = 1.0, start: float | None = None) -> pd.DataFrame:
        """One species' numbers caught [haul, class], in classes `width` cm wide from `start`, by their lower edges.

        By default they start with the class of the smallest length caught. Smaller fish join the first class.
        A haul whose catch cannot be raised, or was not all measured, has NaN.
        """
        self.only_species()
        lengths = self.lengths["LngtCm"].to_numpy()
        start = lengths.min() // (width or 1) * width if start is None else start
        if not (width > 0 and (lengths.max() - start) / width < MAX_CLASSES):
            raise InputError(f"the lengths run to {lengths.max():g} cm; choose a width for up to {MAX_CLASSES} classes")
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
        limits = {}
        for species, own in fish.dropna().groupby("AphiaID")["LngtCm"]:
            top = np.unique(own[own >= own.quantile(0.95, interpolation="lower")])
            if len(own) >= _FEWEST_FOR_OUTLIERS:
                limits[species] = top[:-1][top[1:] > 1.5 * top[:-1]].min(initial=2.5 * top[0])
        return fish[fish["LngtCm"].to_numpy() > fish["AphiaID"].map(limits).to_numpy(float, na_value=np.nan)]


_DEFAULTS = {"HaulVal": "V", "StdSpecRecCode": 1}
_COUNTED = {"hauls": "haul_id", "ships": "Ship", "rectangles": "StatRec"}


def _summed(tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
    return (
        pd.concat(tables).groupby(["record", "reason"], sort=False, as_index=False)["rows"].sum().astype({"rows": int})
    )
