"""The TOML file of a cross-test: its operating and estimation models."""

from __future__ import annotations

import math
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any

from torchstock.cli.actions import fit_of
from torchstock.cli.options import FitOptions
from torchstock.data.settings import Origin, read_toml
from torchstock.errors import InputError
from torchstock.fitting.model import Model
from torchstock.fitting.result import Fit
from torchstock.workflow.options import ModelOptions

MAX_SCENARIOS = 1000
_COMMON = ("data", "model", "config", "weights", "matrices", "fix")


def read_scenarios(
    file: Path, path: Path, options: ModelOptions, run: FitOptions
) -> tuple[dict[str, Fit | Model], dict[str, Fit | Model]]:
    """Each model is fitted to the real data first. What an entry leaves out comes from the command line."""
    content, origin = read_toml(file)
    origin.check_names(content, ("operating", "estimation"))
    roles = {role: content.get(role) or {"base": {}} for role in ("operating", "estimation")}
    for role, entries in roles.items():
        if not isinstance(entries, dict) or not all(isinstance(entry, dict) for entry in entries.values()):
            raise origin.error(role, f"must have a table for each model, as in [{role}.base]")
        for name, entry in entries.items():
            _check(name, entry, (*_COMMON, "set") if role == "operating" else _COMMON, origin)
    grids = {
        name: {key: x if isinstance(x, list) else [x] for key, x in entry.get("set", {}).items()}
        for name, entry in roles["operating"].items()
    }
    count = sum(math.prod(map(len, grid.values())) for grid in grids.values()) * len(roles["estimation"])
    if count > MAX_SCENARIOS:
        raise InputError(f"has {count} scenarios, over the limit of {MAX_SCENARIOS}; split the study", file)

    fits: dict[str, Fit] = {}

    def fitted(entry: dict[str, Any]) -> Fit:
        given: dict[str, Any] = {
            key: file.parent / entry[key] for key in ("config", "weights", "matrices") if key in entry
        }
        given |= {"model": entry["model"], "config": given.get("config"), "set": None} if "model" in entry else {}
        held = [*(options.fix or ()), *(f"{key}={value}" for key, value in entry.get("fix", {}).items())]
        source = (file.parent / entry["data"] if "data" in entry else path, replace(options, **given, fix=held))
        if repr(source) not in fits:
            fits[repr(source)] = fit_of(*source, run)
        return fits[repr(source)]

    operating: dict[str, Fit | Model] = {}
    for name, grid in grids.items():
        for values in product(*grid.values()):
            model = fitted(roles["operating"][name]).internal.base(f"the operating model {name}")
            try:
                for key, value in zip(grid, values, strict=True):
                    model.theta.start(key, value)
            except InputError as error:
                raise origin.error("set", f"cannot be applied: {error}", name) from None
            varied = (f"{key}={value}" for key, value in zip(grid, values, strict=True) if len(grid[key]) > 1)
            operating[" ".join([name, *varied])] = model
    return operating, {name: fitted(entry) for name, entry in roles["estimation"].items()}


def _check(name: str, entry: dict[str, Any], known: tuple[str, ...], origin: Origin) -> None:
    origin.check_names(entry, known, name)
    for key, value in entry.items():
        if key not in ("fix", "set"):
            if not isinstance(value, str):
                raise origin.error(key, "must be text in quotes", name)
            continue
        rows = (
            [x if isinstance(x, list) and key == "set" else [x] for x in value.values()]
            if isinstance(value, dict)
            else [[]]
        )
        if not all(row and all(isinstance(x, int | float) for x in row) for row in rows):
            raise origin.error(key, 'must give parameters numbers, as in { "logSdLogN[1]" = -2 }', name)
