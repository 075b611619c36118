"""A saved `sam` object: its data, its configuration as fitted, and its estimates."""

from __future__ import annotations

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from torchstock.data.axes import MAX_AGES
from torchstock.data.layouts.assembling import Parts
from torchstock.data.manifest import Manifest
from torchstock.data.provenance import SavedFit
from torchstock.data.r.objects import Malformed, RObject
from torchstock.data.r.sam_data import SAMData
from torchstock.data.r.sam_parameters import SavedEstimates
from torchstock.data.sam.cfg_file import config_of
from torchstock.data.sam.entries import Entry, Line
from torchstock.data.sam.groups import NO_KEY
from torchstock.data.sam.keys import KNOWN
from torchstock.errors import InputError

_NOT_OF_THE_MODEL = ("simFlag", "resFlag", "simKeepRec", "reportingLevel")


def read_saved_fit(fit: RObject, path: Path, manifest: Manifest) -> tuple[Parts, SavedFit]:
    as_fitted = fit.get("obj").get("env").get("data")
    entries = _entries(fit.get("conf"), as_fitted, path, manifest)
    names = fit.get("data").attribute("fleetNames")
    source = fit.get("data") if as_fitted.get("logobs").is_empty else as_fitted
    data = SAMData(source, [] if names.is_empty else names.texts("fleetNames"), _ages(entries), path)
    parts, outline = data.parts()
    config = config_of(entries, path, outline, as_fitted=True)
    estimates = SavedEstimates(fit, config, outline, path)
    objective = fit.get("opt").get("objective").numbers("the objective")
    version = fit.attribute("Version")
    saved = SavedFit(
        path=path,
        version=version.texts("the version")[0] if version.kind == "text" and not version.is_empty else "",
        config=replace(config, parameters=estimates.settings()),
        objective=float(objective.flat[0]) if objective.size else math.nan,
        parameters=estimates.parameters(),
        states=estimates.states(),
    )
    if saved.config.parameters:
        manifest.assume(f"Held, tied or bounded as in SAM's fit: {', '.join(saved.config.parameters)}.")
    return parts, saved


def _ages(entries: dict[str, Entry]) -> list[int]:
    if "minAge" not in entries or "maxAge" not in entries:
        raise Malformed("its configuration has no minAge and maxAge")
    (first,) = entries["minAge"].vector(1)
    (last,) = entries["maxAge"].vector(1)
    if not 0 <= first <= last < first + MAX_AGES:
        raise Malformed("its minAge and maxAge are not a range of ages")
    return list(range(first, last + 1))


def _entries(conf: RObject, as_fitted: RObject, path: Path, manifest: Manifest) -> dict[str, Entry]:
    """`conf` can be edited after fitting, but the copy inside `obj` is what the likelihood saw."""
    if conf.is_empty:
        raise Malformed("it has no conf")
    entries = {}
    for name, item in conf.items():
        if name in _NOT_OF_THE_MODEL:
            continue
        rows = _rows(item, name, first_code=1)
        if as_fitted.get(name).kind == "numbers":
            fitted = _rows(as_fitted.get(name), name, first_code=0)
            if _flat(fitted) != _flat(rows):
                manifest.assume(f"{path.name}: conf${name} was changed after the fit; it is taken as fitted.", True)
            rows = fitted
        if name in KNOWN:
            entries[name] = Entry(path, name, rows=rows)
        elif set(_flat(rows)) <= {NO_KEY, 0}:
            manifest.assume(f"{path.name}: conf${name} is unknown here, and is taken to be switched off.", True)
        else:
            raise InputError(f"conf${name} is set, but torchstock does not support this setting", path)
    return entries


def _flat(rows: list[Line]) -> list[Any]:
    return [value for row in rows for value in row.values]


def _rows(item: RObject, name: str, first_code: int) -> list[Line]:
    """As a model.cfg would have them. A factor's codes start at `first_code`."""
    if item.is_empty:
        return []
    if item.kind == "text":
        return [Line(None, [text.upper() for text in item.texts(name)])]
    if item.kind == "list":
        return [
            Line(None, [_value(x) for _, inner in item.items() if not inner.is_empty for x in inner.numbers(name).flat])
        ]
    numbers = item.numbers(name)
    if not item.attribute("levels").is_empty:
        levels = dict(enumerate(item.attribute("levels").texts(f"the levels of {name}"), first_code))
        return [Line(None, [levels.get(code, "NA").upper() for code in numbers.flat])]
    if numbers.ndim > 2:
        raise Malformed(f"{name} has too many dimensions")
    return [Line(None, [_value(each) for each in row]) for row in np.atleast_2d(numbers)]


def _value(number: float) -> int | float | str:
    if math.isnan(number):
        return NO_KEY
    if math.isinf(number):
        return "INF" if number > 0 else "-INF"
    return int(number) if number == int(number) and abs(number) < 2**31 else float(number)
