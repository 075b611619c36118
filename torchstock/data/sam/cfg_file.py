"""SAM's own model.cfg, read into a `SAMConfig`."""

from __future__ import annotations

import difflib
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from torchstock.data.cells import as_integer, is_missing, is_number, shown
from torchstock.data.sam.config import KEYED, RECRUITMENT_CODES, TOTALS, FleetConfig, SAMConfig
from torchstock.data.sam.groups import NO_KEY, NONE
from torchstock.data.settings import Origin
from torchstock.data.stock import Fleet, Stock, span
from torchstock.errors import InputError, warn
from torchstock.files import read_text

_NAMES = {
    "plus_group": "maxAgePlusGroup",
    "fbar": "fbarRange",
    "catchability": "keyLogFpar",
    "sd": "keyVarObs",
    "f_sd": "keyVarF",
    "f_states": "keyLogFsta",
    "process_sd": "keyVarLogN",
    "f_correlation": "corFlag",
    "correlation": "obsCorStruct",
    "correlation_steps": "keyCorObs",
    "recruitment": "stockRecruitmentModelCode",
    "recruitment_breaks": "constRecBreaks",
    "catch_scaling": "keyParScaledYA",
    "index_of": "keyBiomassTreat",
    "supplied_sd": "fixVarToWeight",
    "catchability_power": "keyQpow",
    "sd_link": "predVarObsLink",
    "extra_sd": "keyXtraSd",
    "likelihood": "obsLikelihoodFlag",
    "heavy_tails": "fracMixObs",
    "f_heavy_tails": "fracMixF",
    "n_heavy_tails": "fracMixN",
    "process_centre": "logNMeanAssumption",
    "initial_state": "initState",
}
_CODES: dict[str, dict[Any, Any]] = {
    "corFlag": {0: "independent", 1: "compound-symmetric", 2: "ar1", 3: "separable", 4: "parallel"},
    "obsCorStruct": {"ID": "independent", "AR": "ar", "US": "unstructured"},
    "stockRecruitmentModelCode": RECRUITMENT_CODES,
    "keyBiomassTreat": {NO_KEY: None, 0: "ssb", 1: "catch", 2: "fishable-biomass", 5: "tsb", 6: "numbers", 10: "fbar"}
    | {3: "total-catch", 4: "total-landings"},
    "obsLikelihoodFlag": {"LN": None, "ALN": "logistic-normal"},
    "logNMeanAssumption": {0: "median", 1: "mean", 2: "mode"},
    "initState": {0: None, 1: True},
    "fixVarToWeight": {0: "scale", 1: "exact"},
    "maxAgePlusGroup": {0: False, 1: True},
}
# Entries that are accepted only at the value that switches them off.
_SWITCHED_OFF: dict[str, Any] = {
    "keyVarLogP": NO_KEY,
    **dict.fromkeys(("stockWeightModel", "catchWeightModel", "matureModel", "mortalityModel"), 0),
}
# SAM reads these only under one of the latent-biology models, which are refused.
_DORMANT = [f"key{what}{part}" for what in ("StockWeight", "CatchWeight", "Mortality") for part in ("Mean", "ObsVar")]
_DORMANT += ["keyMatureMean"]
_KNOWN = (*_NAMES.values(), "minAge", "maxAge", "noScaledYears", "keyScaledYears", *_SWITCHED_OFF, *_DORMANT)


@dataclass
class _Entry:
    """One `$name` and the rows under it. NA is -1."""

    path: Path
    name: str
    line: int
    rows: list[tuple[int, list[Any]]] = field(default_factory=list)

    def error(self, problem: str, line: int | None = None) -> InputError:
        return InputError(f"${self.name} {problem}", self.path, line or (self.rows[0][0] if self.rows else self.line))

    def values(self) -> list[Any]:
        return [value for _, row in self.rows for value in row]

    def vector(self, *lengths: int, of: str = "") -> list[Any]:
        values = self.values()
        if lengths and len(values) not in lengths:
            raise self.error(f"has {len(values)} value(s); give {lengths[0]}{of and f', one for each {of}'}")
        codes = _CODES.get(self.name)
        for line, row in self.rows:
            for value in row:
                if codes is not None and value not in codes:
                    raise self.error(f"is {value}, which is not supported; use {', '.join(map(str, codes))}", line)
                if codes is None and not isinstance(value, int | float if self.name.startswith("fracMix") else int):
                    raise self.error(f"has {shown(str(value))} where a number or NA belongs; correct it", line)
        return values if codes is None else [codes[value] for value in values]

    def matrix(self, rows: int, columns: int, shape: str) -> np.ndarray:
        """Parameter numbers [rows, columns], with -1 for none."""
        self.vector()
        if len(self.rows) != rows:
            raise self.error(f"has {len(self.rows)} row(s) but needs {rows}: {shape}", self.line)
        # SAM never looks past the last age. Columns that only repeat it change nothing wherever they were meant.
        repeats = all(len(row) == len(self.rows[0][1]) and len(set(row[columns - 1 :])) == 1 for _, row in self.rows)
        for line, row in self.rows:
            if len(row) != columns and not repeats:
                raise self.error(f"has {len(row)} value(s) in this row but needs {columns}: {shape}", line)
        if rows and len(self.rows[0][1]) > columns:
            warn(
                f"{self.path}, line {self.line}: ${self.name} repeats its last column beyond the ages; that is dropped"
            )
        keys = np.array([row[:columns] for _, row in self.rows], dtype=np.int64).reshape(rows, columns).clip(NO_KEY)
        used = np.unique(keys[keys >= 0])
        if len(used) and used[-1] != len(used) - 1:
            skipped = int(np.flatnonzero(used != np.arange(len(used)))[0])
            raise self.error(f"skips the number {skipped}; number the parameters 0, 1, 2 and so on", self.line)
        return keys


def _value(token: str) -> Any:
    token = token.strip("\"'“”")
    if is_missing(token):
        return NO_KEY
    if is_number(token) and "," not in token and "d" not in token.lower():
        return float(token) if as_integer(token) is None else as_integer(token)
    return token.upper()


def _entries(path: Path) -> dict[str, _Entry]:
    entries: dict[str, _Entry] = {}
    current = None
    spellings = {name.casefold(): name for name in _KNOWN}
    for line, text in enumerate(read_text(path).split("\n"), 1):
        tokens = text.partition("#")[0].split()
        if tokens and tokens[0].startswith("$"):
            typed = tokens.pop(0)[1:]
            name = spellings.get(typed.casefold())
            if name is None:
                close = difflib.get_close_matches(typed[:50], _KNOWN, n=1)
                remedy = f"did you mean ${close[0]}?" if close else "remove it"
                raise InputError(f"{shown('$' + typed)} is not a supported setting; {remedy}", path, line)
            if name in entries:
                raise InputError(f"${name} was already given on line {entries[name].line}; keep one", path, line)
            current = entries[name] = _Entry(path, name, line)
        if tokens and current is not None:
            current.rows.append((line, [_value(token) for token in tokens]))
    if not entries:
        raise InputError("has no entry such as $minAge; give a model.cfg saved by SAM, or a .toml file", path)
    return entries


def _refuse_unsupported(entries: dict[str, _Entry], stock: Stock) -> None:
    for name, off in _SWITCHED_OFF.items():
        for line, row in entries[name].rows if name in entries else ():
            for value in row:
                if value != off and not (off == NO_KEY and isinstance(value, int) and value < 0):
                    problem = f"is {value}, but torchstock does not support this setting; remove it or set it to {off}"
                    raise entries[name].error(problem, line)
    for name, age in (("minAge", stock.ages[0]), ("maxAge", stock.ages[-1])):
        if name in entries and entries[name].vector(1) != [age]:
            raise entries[name].error(f"must be {age}, because the data have ages {span(stock.ages)}; make them agree")


def read_cfg(path: Path, stock: Stock) -> SAMConfig:
    """The file's rows stand for the stock's fleets in their order, and its columns for the stock's ages."""
    entries = _entries(path)
    _refuse_unsupported(entries, stock)
    fleets = _fleet_settings(entries, stock)
    settings: dict[str, Any] = {}
    if entry := entries.get("fbarRange"):
        settings["fbar"] = entry.vector(2)
    else:
        warn(f"{path} has no $fbarRange. Fbar is over the ages with the middle half of the catch, unlike in SAM.")
    if entry := entries.get("keyVarLogN"):
        entry.rows = [(entry.line, entry.vector(len(stock.ages), of="age"))]
        settings["process_sd"] = _groups(
            entry.matrix(1, len(stock.ages), "one for each age")[0], stock.ages, stock.ages
        )
    if entry := entries.get("stockRecruitmentModelCode"):
        (settings["recruitment"],) = entry.vector(1)
    if (entry := entries.get("constRecBreaks")) and settings.get("recruitment") == "constant":
        settings["recruitment_breaks"] = entry.vector()
    for setting, lengths in (("n_heavy_tails", (len(stock.ages), 1)), ("process_centre", (2,))):
        if entry := entries.get(_NAMES[setting]):
            values = entry.vector(*lengths)
            settings[setting] = values[0] if len(values) == 1 else values
    for setting in ("f_heavy_tails", "initial_state"):
        if entry := entries.get(_NAMES[setting]):
            (settings[setting],) = entry.vector(1)
    places = {setting: (entries[name].line, f"${name}") for setting, name in _NAMES.items() if name in entries}
    return SAMConfig(
        fleets={fleet.name: FleetConfig(**each) for fleet, each in zip(stock.fleets, fleets, strict=True)},
        catch_scaling=_scaling(entries, path, stock),
        origin=Origin(path, places),
        **settings,
    )


def _groups(row: np.ndarray, ages: list[int], own: list[int]) -> dict[int, Any]:
    """Labels for the ages `own`. An aggregate index has the first column."""
    keys = {age: int(row[max(age - ages[0], 0)]) for age in own}
    return {age: NONE if key == NO_KEY else key for age, key in keys.items()}


def _fleet_settings(entries: dict[str, _Entry], stock: Stock) -> list[dict[str, Any]]:
    fleets, ages, count = stock.fleets, stock.ages, len(stock.fleets) + (stock.tags is not None)
    found: list[dict[str, Any]] = [{} for _ in fleets]
    catches = sum(fleet.kind == "catch" for fleet in fleets)
    for setting, lengths, kinds in (
        ("f_correlation", (catches, 1), ("catch",)),
        ("correlation", (count,), ("catch", "survey")),
        ("supplied_sd", (count, 1), ("catch", "survey", "aggregate")),
        ("plus_group", (count, 1), ("catch", "survey")),
        ("index_of", (count,), ("aggregate",)),
        ("likelihood", (count,), ("catch", "survey")),
        ("heavy_tails", (count, 1), ("catch", "survey", "aggregate", "sum")),
    ):
        if entry := entries.get(_NAMES[setting]):
            values = entry.vector(*lengths, of="catch fleet" if setting == "f_correlation" else "fleet")
            # A single value is for every fleet, except the plus group of older files, which is the first fleet's.
            values *= count if len(values) == 1 and setting != "plus_group" else 1
            for fleet, own, value in zip(fleets, found, values, strict=False):
                if fleet.kind in kinds:
                    own[setting] = value

    def applies(setting: str, fleet: Fleet, own: dict[str, Any]) -> list[int]:
        fished = [age for age, label in own.get("f_states", {}).items() if label != NONE]
        seen = [age for age in fleet.ages if age in fished or "f_states" not in own]
        if setting in ("f_states", "f_sd"):
            separable = setting == "f_sd" and own.get("f_correlation") == "separable"
            return ages if fleet.kind == "catch" and not separable else []
        if setting == "correlation_steps":
            return list(range(seen[0], seen[-1])) if seen and own.get("correlation") == "ar" else []
        if fleet.kind == "sum" or own.get("index_of") in TOTALS or (setting, fleet.kind) == ("sd_link", "aggregate"):
            return []
        return [] if setting.startswith("catchability") and fleet.kind == "catch" else fleet.ages

    for setting in KEYED:
        if (entry := entries.get(_NAMES[setting])) and (setting in KEYED[:5] or set(entry.values()) - {NO_KEY}):
            steps = setting == "correlation_steps"
            columns = f"{'adjacent pair ' * steps}of the ages {span(ages)}"
            keys = entry.matrix(count, len(ages) - steps, f"a row for each fleet and a column for each {columns}")
            for fleet, own, row in zip(fleets, found, keys, strict=False):
                if chosen := applies(setting, fleet, own):
                    own[setting] = _groups(row, ages, chosen)
                elif setting in ("f_states", "catchability", "catchability_power") and (row >= 0).any():
                    raise entry.error(f"has parameters for {fleet.name}, which cannot use them; set that row to -1")
            used = {label for own in found for label in own.get(setting, {}).values()}
            if setting in ("catchability", "sd") and (idle := set(keys[keys >= 0].tolist()) - used):
                raise entry.error(f"has the number {min(idle)} only at ages that its fleet lacks; set those to -1")
    for line, row in entries["keyXtraSd"].rows if "keyXtraSd" in entries else ():
        if len(row) != 4 or not all(isinstance(x, int) and x >= 0 for x in row) or not 1 <= row[0] <= len(fleets):
            raise entries["keyXtraSd"].error("needs rows of a fleet from 1, a year, an age and a key from 0", line)
        found[row[0] - 1].setdefault("extra_sd", {}).setdefault(row[1], {})[row[2]] = row[3]
    return found


def _scaling(entries: dict[str, _Entry], path: Path, stock: Stock) -> dict[int, Any]:
    count = entries["noScaledYears"].vector(1)[0] if "noScaledYears" in entries else 0
    if count == 0:
        return {}
    for name in ("keyScaledYears", "keyParScaledYA"):
        if name not in entries:
            raise InputError(f"$noScaledYears is {count}, so add ${name}", path, entries["noScaledYears"].line)
    years = entries["keyScaledYears"].vector(count, of="of $noScaledYears")
    if len(set(years)) < count:
        raise entries["keyScaledYears"].error("repeats a year; give each once")
    shape = f"a row for each scaled year and a column for each of the ages {span(stock.ages)}"
    keys = entries["keyParScaledYA"].matrix(count, len(stock.ages), shape)
    return {year: _groups(row, stock.ages, stock.ages) for year, row in zip(years, keys, strict=True)}


def read_config(path: Path, stock: Stock) -> SAMConfig:
    """A model.cfg, or a TOML file."""
    return SAMConfig.read(path) if path.suffix.casefold() == ".toml" else read_cfg(path, stock)
