"""The TOML file of scenarios: the operating models of a cross-test or a closed loop, and a cross-test's estimators."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

from torchstock.advice.loop_scenarios import coming_departures
from torchstock.cli.actions import fit_of
from torchstock.cli.options import FitOptions
from torchstock.data.settings import Origin, read_toml
from torchstock.errors import InputError
from torchstock.fitting.model import Model
from torchstock.fitting.result import Fit
from torchstock.studies._scenarios import MAX_SCENARIOS, OperatingScenario, check_departures, scenarios
from torchstock.studies.departures import KEYS, DepartureError, alternatives
from torchstock.workflow.options import ModelOptions

Entry = dict[str, Any]
_COMMON = ("data", "model", "config", "weights", "matrices", "fix")
_OF_A_CROSSTEST = {"operating": (*_COMMON, "set", *KEYS), "estimation": _COMMON}
# A loop draws its true parameters about the estimates, so it can set none.
_OF_A_LOOP = {"operating": (*_COMMON, *KEYS)}


def read_scenarios(
    file: Path, path: Path, options: ModelOptions, run: FitOptions
) -> tuple[dict[str, OperatingScenario], dict[str, Fit]]:
    """The operating and the estimation models of a cross-test."""

    def check(scenario: OperatingScenario) -> None:
        check_departures(scenario.model("an operating model"), scenario.departures)

    return _read(file, path, options, run, _OF_A_CROSSTEST, check)


def read_loop_scenarios(
    file: Path, path: Path, options: ModelOptions, run: FitOptions, years: int, assesses: bool
) -> dict[str, OperatingScenario]:
    """The operating models of a closed loop of so many years."""
    check = partial(coming_departures, years=years, assesses=assesses)
    return _read(file, path, options, run, _OF_A_LOOP, check)[0]


def _read(
    file: Path,
    path: Path,
    options: ModelOptions,
    run: FitOptions,
    allowed: dict[str, tuple[str, ...]],
    check: Callable[[OperatingScenario], object],
) -> tuple[dict[str, OperatingScenario], dict[str, Fit]]:
    """Each model is fitted to the real data first. What an entry leaves out comes from the command line."""
    content, origin = read_toml(file)
    origin.check_names(content, tuple(allowed))
    entries = {role: _entries(content, role, keys, origin) for role, keys in allowed.items()}
    operating_entries = entries["operating"]
    estimation_entries = entries.get("estimation", {})
    count = sum(_size(name, entry, origin) for name, entry in operating_entries.items())
    count *= max(len(estimation_entries), 1)
    if count > MAX_SCENARIOS:
        raise InputError(f"has {count} scenarios, over the limit of {MAX_SCENARIOS}; split the study", file)

    fits: dict[str, Fit] = {}

    def fitted(entry: Entry) -> Fit:
        source = _source(entry, file.parent, path, options)
        if repr(source) not in fits:
            fits[repr(source)] = fit_of(*source, run)
        return fits[repr(source)]

    operating: dict[str, OperatingScenario] = {}
    for name, entry in operating_entries.items():
        for label, truth in _truths(name, entry, fitted(entry), origin).items():
            with _blaming(origin, name):
                made = scenarios(truth, label, **_departures(entry))
                for scenario in made.values():
                    check(scenario)
            operating |= made
    return operating, {name: fitted(entry) for name, entry in estimation_entries.items()}


@contextmanager
def _blaming(origin: Origin, name: str) -> Iterator[None]:
    """A fault in a departure gets its file and line."""
    try:
        yield
    except DepartureError as error:
        raise origin.error(error.key, error.wording, name) from None


def _entries(content: dict[str, Any], role: str, keys: tuple[str, ...], origin: Origin) -> dict[str, Entry]:
    entries = content.get(role) or {"base": {}}
    if not isinstance(entries, dict) or not all(isinstance(entry, dict) for entry in entries.values()):
        raise origin.error(role, f"must have a table for each model, as in [{role}.base]")
    for name, entry in entries.items():
        origin.check_names(entry, keys, name)
        for key, value in entry.items():
            if key in ("fix", "set"):
                if not _gives_numbers(value, may_list=key == "set"):
                    raise origin.error(key, 'must give parameters numbers, as in { "logSdLogN[1]" = -2 }', name)
            elif key in _COMMON and not isinstance(value, str):
                raise origin.error(key, "must be text in quotes", name)
    return entries


def _gives_numbers(table: Any, may_list: bool) -> bool:
    if not isinstance(table, dict):
        return False
    rows = [value if may_list and isinstance(value, list) else [value] for value in table.values()]
    return all(row and all(isinstance(number, int | float) for number in row) for row in rows)


def _departures(entry: Entry) -> Entry:
    return {key: value for key, value in entry.items() if key in KEYS}


def _parameter_grid(entry: Entry) -> dict[str, list[float]]:
    return {key: value if isinstance(value, list) else [value] for key, value in entry.get("set", {}).items()}


def _size(name: str, entry: Entry, origin: Origin) -> int:
    with _blaming(origin, name):
        lists = [alternatives(key, value) for key, value in _departures(entry).items()]
    return math.prod(map(len, lists)) * math.prod(map(len, _parameter_grid(entry).values()))


def _source(entry: Entry, folder: Path, path: Path, options: ModelOptions) -> tuple[Path, ModelOptions]:
    """The data and options of an entry. Its paths start from the file's `folder`."""
    given: dict[str, Any] = {key: folder / entry[key] for key in ("config", "weights", "matrices") if key in entry}
    if "model" in entry:
        # The command line's settings were meant for another family.
        given |= {"model": entry["model"], "config": given.get("config"), "set": None}
    held = [*(options.fix or ()), *(f"{key}={value}" for key, value in entry.get("fix", {}).items())]
    return folder / entry["data"] if "data" in entry else path, replace(options, **given, fix=held)


def _truths(name: str, entry: Entry, fit: Fit, origin: Origin) -> dict[str, Fit | Model]:
    """The fit, or its model at each combination of the values under `set`."""
    grid = _parameter_grid(entry)
    if not grid:
        return {name: fit}
    truths: dict[str, Fit | Model] = {}
    for values in product(*grid.values()):
        model = fit.internal.base(f"the operating model {name}")
        chosen = dict(zip(grid, values, strict=True))
        try:
            for key, value in chosen.items():
                model.theta.start(key, value)
        except InputError as error:
            raise origin.error("set", f"cannot be applied: {error}", name) from None
        varied = [f"{key}={value}" for key, value in chosen.items() if len(grid[key]) > 1]
        truths[" ".join([name, *varied])] = model
    return truths
