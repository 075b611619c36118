"""From the entries of SAM's own configuration to a `SAMConfig`. Rows stand for fleets, and columns for ages."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

from torchstock.data.axes import span
from torchstock.data.outline import FleetOutline, Outline
from torchstock.data.sam.config import KEYED, MODELLED_TABLES, TOTALS, FleetConfig, SAMConfig
from torchstock.data.sam.entries import Entry, Line
from torchstock.data.sam.groups import NO_KEY, NONE
from torchstock.data.sam.keys import NAMES, RETIRED_CURVE, SWITCHED_OFF
from torchstock.data.settings import Origin
from torchstock.errors import InputError

_BY_FLEET = {
    "correlation": ("catch", "survey"),
    "supplied_sd": ("catch", "survey", "aggregate"),
    "plus_group": ("catch", "survey"),
    "index_of": ("aggregate",),
    "likelihood": ("catch", "survey"),
    "heavy_tails": ("catch", "survey", "aggregate", "sum"),
}
"""Settings with a value for each fleet, and the kinds of fleet that heed it."""
_ONCE_SCALAR = ("supplied_sd", "plus_group", "heavy_tails")
_OFF_BY_DEFAULT = ("catchability_power", "sd_link")


def config_of(entries: dict[str, Entry], path: Path, outline: Outline, as_fitted: bool = False) -> SAMConfig:
    """`as_fitted` takes parameters that nothing uses for what they are in a saved fit: held, and no slip."""
    return _Translation(entries, path, outline, as_fitted).config()


class _Translation:
    def __init__(self, entries: dict[str, Entry], path: Path, outline: Outline, as_fitted: bool) -> None:
        self.entries = entries
        self.path = path
        self.fleets = outline.fleets
        self.ages = outline.ages
        self.as_fitted = as_fitted
        self.by_fleet: list[dict[str, Any]] = [{} for _ in self.fleets]
        self.catches = [place for place, fleet in enumerate(self.fleets) if fleet.kind == "catch"]

    def entry(self, setting: str) -> Entry | None:
        return self.entries.get(NAMES[setting])

    def config(self) -> SAMConfig:
        self.refuse_unsupported()
        self.check_ages()
        self.read_fleet_choices()
        for setting in KEYED:
            self.read_fleet_keys(setting)
        self.read_extra_sds()
        settings = self.process_settings()
        for table in MODELLED_TABLES:
            settings |= self.biology_settings(table)
        places = {setting: (entry.line, f"${entry.name}") for setting in NAMES if (entry := self.entry(setting))}
        fleets = zip(self.fleets, self.by_fleet, strict=True)
        return SAMConfig(
            fleets={fleet.name: FleetConfig(**own) for fleet, own in fleets if fleet.kind != "tags"},
            catch_scaling=self.scaling(),
            origin=Origin(self.path, places),
            **settings,
        )

    def refuse_unsupported(self) -> None:
        for name, off in SWITCHED_OFF.items():
            for line, row in self.entries[name].rows if name in self.entries else ():
                keys = [NO_KEY if isinstance(value, int) and value < 0 else value for value in row]
                if on := [value for value in keys if value not in off]:
                    problem = f"is {on[0]}, but torchstock does not support this setting"
                    raise self.entries[name].error(f"{problem}; remove it or set it to {off[0]}", line)

    def check_ages(self) -> None:
        ends = {"minAge": self.ages[0], "maxAge": self.ages[-1]}
        given = {name: self.entries[name].vector(1)[0] if name in self.entries else age for name, age in ends.items()}
        for name, age in ends.items():
            if given[name] == age:
                continue
            remedy = "make them agree"
            if self.ages[0] <= given["minAge"] < given["maxAge"] <= self.ages[-1]:
                remedy += f", or cut the data with --ages {given['minAge']}-{given['maxAge']}"
            raise self.entries[name].error(f"must be {age}, because the data have ages {span(self.ages)}; {remedy}")

    def fleet_advice(self, count: int) -> str:
        """For a configuration with `count` fleets."""
        names = ", ".join(fleet.name for fleet in self.fleets)
        fewer = ". If the assessment uses only some of the surveys, name those with --fleets"
        return f" ({names})" + (fewer if 1 < count < len(self.fleets) else "")

    def read_fleet_choices(self) -> None:
        if entry := self.entry("f_correlation"):
            values = entry.vector(len(self.catches), 1, each="catch fleet")
            for place, value in zip(self.catches, values * len(self.catches), strict=False):
                self.by_fleet[place]["f_correlation"] = value
        count = len(self.fleets)
        for setting, kinds in _BY_FLEET.items():
            if (entry := self.entry(setting)) is None:
                continue
            lengths = (count, 1) if setting in _ONCE_SCALAR else (count,)
            values = entry.vector(*lengths, each="fleet", advice=self.fleet_advice(len(entry.values())))
            # A single value is for every fleet, except the plus group of older files, which is the first fleet's.
            if len(values) == 1 and setting != "plus_group":
                values = values * count
            for fleet, own, value in zip(self.fleets, self.by_fleet, values, strict=False):
                if fleet.kind in kinds:
                    own[setting] = value

    def keys(self, entry: Entry, rows: int, columns: int, shape: str) -> np.ndarray:
        keys = entry.matrix(rows, columns, shape)
        if not self.as_fitted:
            entry.check_numbering()
        return keys

    def labels(self, row: np.ndarray, ages: list[int]) -> dict[int, Any]:
        """A row's keys at these ages. An aggregate index has the first column."""
        keys = {age: int(row[max(age - self.ages[0], 0)]) for age in ages}
        return {age: NONE if key == NO_KEY else key for age, key in keys.items()}

    def labels_by_age(self, entry: Entry) -> dict[int, Any]:
        """Of a key that is a vector over the ages."""
        entry.rows = [Line(entry.line, entry.vector(len(self.ages), each="age"))]
        return self.labels(self.keys(entry, 1, len(self.ages), "one for each age")[0], self.ages)

    def keyed_ages(self, setting: str, fleet: FleetOutline, own: dict[str, Any]) -> list[int]:
        """The ages at which a fleet heeds its row of a key matrix."""
        if fleet.kind in ("sum", "tags") or own.get("index_of") in TOTALS:
            return []
        if setting in ("f_states", "f_sd"):
            is_separable = setting == "f_sd" and own.get("f_correlation") == "separable"
            return self.ages if fleet.kind == "catch" and not is_separable else []
        if setting == "correlation_steps":
            seen = [age for age in fleet.ages if own.get("f_states", {}).get(age) != NONE]
            return list(range(seen[0], seen[-1])) if seen and own.get("correlation") == "ar" else []
        unheeded_by = "aggregate" if setting == "sd_link" else "catch" if setting.startswith("catchability") else None
        return [] if fleet.kind == unheeded_by else fleet.ages

    def read_fleet_keys(self, setting: str) -> None:
        entry = self.entry(setting)
        if entry is None or (setting in _OFF_BY_DEFAULT and set(entry.values()) <= {NO_KEY}):
            return
        is_steps = setting == "correlation_steps"
        columns = "adjacent pair of the ages" if is_steps else "of the ages"
        shape = f"a column for each {columns} {span(self.ages)}, and a row for each fleet"
        width = len(self.ages) - 1 if is_steps else len(self.ages)
        keys = self.keys(entry, len(self.fleets), width, shape + self.fleet_advice(len(entry.rows)))
        must_be_heeded = setting == "f_states" or (setting.startswith("catchability") and not self.as_fitted)
        for fleet, own, row in zip(self.fleets, self.by_fleet, keys, strict=True):
            if ages := self.keyed_ages(setting, fleet, own):
                own[setting] = self.labels(row, ages)
            elif must_be_heeded and fleet.kind != "tags" and (row >= 0).any():
                raise entry.error(f"has parameters for {fleet.name}, which cannot use them; set that row to -1")
        used = {label for own in self.by_fleet for label in own.get(setting, {}).values()}
        idle = set(keys[keys >= 0].tolist()) - used
        if idle and setting in ("catchability", "sd") and not self.as_fitted:
            raise entry.error(f"has the number {min(idle)} only at ages that its fleet lacks; set those to -1")

    def read_extra_sds(self) -> None:
        if (entry := self.entry("extra_sd")) is None:
            return
        entry.take_beside(len(entry.beside) == 4)
        for line, row in entry.rows:
            are_counts = all(isinstance(value, int) and value >= 0 for value in row)
            if len(row) != 4 or not are_counts or not 1 <= row[0] <= len(self.fleets):
                raise entry.error("needs rows of a fleet from 1, a year, an age and a key from 0", line)
            fleet, year, age, key = row
            self.by_fleet[fleet - 1].setdefault("extra_sd", {}).setdefault(year, {})[age] = key

    def process_settings(self) -> dict[str, Any]:
        settings: dict[str, Any] = {}
        for setting in ("recruitment", "f_heavy_tails", "initial_state"):
            if entry := self.entry(setting):
                (settings[setting],) = entry.vector(1)
        for setting in ("fbar", "process_centre"):
            if entry := self.entry(setting):
                settings[setting] = entry.vector(2)
        if entry := self.entry("process_sd"):
            settings["process_sd"] = self.labels_by_age(entry)
        if entry := self.entry("n_heavy_tails"):
            shares = entry.vector(len(self.ages), 1)
            settings["n_heavy_tails"] = shares[0] if len(shares) == 1 else shares
        if (entry := self.entry("recruitment_breaks")) and settings.get("recruitment") == "constant":
            settings["recruitment_breaks"] = entry.vector()
        curve = self.entries.get(RETIRED_CURVE)
        is_curve_given = curve is not None and set(curve.values()) - {NO_KEY}
        if curve and is_curve_given and settings.get("recruitment") == "bent-hyperbola" and not self.as_fitted:
            raise curve.error("is not supported with recruitment code 63; remove it, and hold rec_pars[2] with --fix")
        return settings

    def biology_settings(self, table: str) -> dict[str, Any]:
        """The keys of a model that is off are dormant, whatever they hold."""
        entry = self.entry(f"{table}_model")
        model = entry.vector(1)[0] if entry else None
        if entry is None or model is None:
            return {}
        settings = {f"{table}_model": model}
        for setting in (name for name in (f"{table}_mean", f"{table}_sd") if name in NAMES):
            keys = self.entry(setting)
            if keys is None:
                raise entry.error(f"is on, so add ${NAMES[setting]} with a parameter number for each age")
            if table != "catch_weight":
                settings[setting] = self.labels_by_age(keys)
                continue
            shape = f"a row for each catch fleet and a column for each of the ages {span(self.ages)}"
            for place, row in zip(self.catches, self.keys(keys, len(self.catches), len(self.ages), shape), strict=True):
                self.by_fleet[place][setting] = self.labels(row, self.ages)
        return settings

    def scaling(self) -> dict[int, Any]:
        counter = self.entries.get("noScaledYears")
        count = counter.vector(1)[0] if counter else 0
        if counter is None or count == 0:
            return {}
        for name in ("keyScaledYears", "keyParScaledYA"):
            if name not in self.entries:
                raise InputError(f"$noScaledYears is {count}, so add ${name}", self.path, counter.line)
        years = self.entries["keyScaledYears"].vector(count, each="of $noScaledYears")
        if len(set(years)) < count:
            raise self.entries["keyScaledYears"].error("repeats a year; give each once")
        shape = f"a row for each scaled year and a column for each of the ages {span(self.ages)}"
        keys = self.keys(self.entries["keyParScaledYA"], count, len(self.ages), shape)
        return {year: self.labels(row, self.ages) for year, row in zip(years, keys, strict=True)}
