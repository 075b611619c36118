"""FLR's FLStock and FLIndices."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from torchstock.data.axes import NO_AGE
from torchstock.data.cells import as_integer
from torchstock.data.layouts import named_files
from torchstock.data.layouts.age_table import age_of, completed
from torchstock.data.layouts.finding import files_in
from torchstock.data.layouts.inventory import COMMON, Inventory, Source
from torchstock.data.r.choosing import INDICES, SINGLE_INDICES, UsableObject, candidates_in, explained
from torchstock.data.r.objects import Malformed, RObject
from torchstock.data.sam.config import FleetConfig, SAMConfig
from torchstock.data.stock import Fleet
from torchstock.errors import InputError

_OF_THE_CATCH = {
    "cn": "catch.n",
    "cw": "catch.wt",
    "ln": "landings.n",
    "lw": "landings.wt",
    "dn": "discards.n",
    "dw": "discards.wt",
}
_OF_THE_STOCK = {"sw": "stock.wt", "mo": "mat", "nm": "m", "pf": "harvest.spwn", "pm": "m.spwn"}
_FURTHER_AXES = ("unit", "season", "area", "iter")


def table_of_quant(quant: RObject, what: str, path: Path) -> pd.DataFrame:
    """An FLQuant, which is age by year, as year by age."""
    values = quant.numbers(what, axes=6)
    for axis, size in zip(_FURTHER_AXES, values.shape[2:], strict=True):
        if size != 1:
            raise InputError(f"{what} has {size} of the axis {axis}, which is not supported; keep or sum to one", path)
    labels = quant.labels(0, what)
    ages = [NO_AGE] if labels in (["all"], ["-1"]) else [age.age for x in labels if (age := age_of(x))]
    years = [year for label in quant.labels(1, what) if (year := as_integer(label)) is not None]
    if values.size == 0 or (len(set(ages)), len(set(years))) != values.shape[:2]:
        raise Malformed(f"{what} is not by whole ages and years")
    if np.isinf(values).any():
        raise InputError(f"{what} has infinite values; set them to NA", path)
    return completed(pd.DataFrame(values[:, :, 0, 0, 0, 0].T, years, ages), path, {}, is_plus_group=False)


def range_of(item: RObject, what: str) -> dict[str, float]:
    """The slot `range` of an FLStock or an FLIndex, such as its minfbar."""
    limits = item.attribute("range")
    return dict(zip(limits.names, limits.numbers(f"the range of {what}", axes=1).tolist(), strict=True))


def add_stock(inventory: Inventory, stock: UsableObject, indices: Sequence[UsableObject]) -> SAMConfig:
    """Put the tables into the inventory, and give the settings that an FLStock holds."""
    slots = _OF_THE_CATCH | _OF_THE_STOCK
    tables = {role: table_of_quant(stock.item.attribute(slot), slot, stock.path) for role, slot in slots.items()}
    for name in ("weight", "recap"):
        if not stock.item.attribute("catch.n").attribute(name).is_empty:
            problem = f"the attribute {name} of catch.n is not supported"
            raise InputError(f"{problem}; remove it, or give the SAM fit that was made from it", stock.path)
    caught = tables["cn"] if tables["cn"].notna().any(axis=None) else tables["ln"]
    catch_years = caught.dropna(how="all").index
    if catch_years.empty:
        raise InputError(f"{stock.name} has no catch.n; fill it", stock.path)
    for role, table in tables.items():
        if role in _OF_THE_CATCH:
            table = table.loc[catch_years[0] : catch_years[-1]]
        if table.notna().any(axis=None):
            inventory.add(role, COMMON, Source(stock.path, table.copy, f"{stock.name}@{slots[role]}"))

    for each in indices:
        inventory.surveys.append(Source(each.path, _fleets_of(each).copy, each.name))
    if not indices:
        named_files.add_surveys(inventory, files_in(inventory.folder))
    inventory.ends_with_biology = True
    return _own_settings(stock)


def _own_settings(stock: UsableObject) -> SAMConfig:
    limits = range_of(stock.item, stock.name)
    ends = [limits.get(name, math.nan) for name in ("minfbar", "maxfbar")]
    settings = SAMConfig(fbar=[int(end) for end in ends] if all(map(math.isfinite, ends)) else None)
    has_plus_group = not math.isnan(limits.get("plusgroup", math.nan))
    return settings if has_plus_group else replace(settings, fleets={"catch": FleetConfig(plus_group=False)})


def _fleets_of(indices: UsableObject) -> list[Fleet]:
    with explained(indices):
        items = indices.item.items() if indices.kind == INDICES else [(indices.name, indices.item)]
        return [_survey(name or f"index {x}", item, indices.path) for x, (name, item) in enumerate(items, 1)]


def _survey(name: str, index: RObject, path: Path) -> Fleet:
    table = table_of_quant(index.attribute("index"), f"the index of {name}", path)
    kind = index.attribute("type")
    if not kind.is_empty and kind.texts("a type") == ["partial"]:
        raise InputError(f"{name} is of the type partial, which is not supported; remove it", path)
    limits = range_of(index, name)
    start = limits.get("startf", math.nan)
    end = limits.get("endf", math.nan)
    is_aggregate = list(table.columns) == [NO_AGE]
    if is_aggregate and math.isnan(start + end):
        return Fleet(name, "aggregate", table)
    if not (0 <= start <= 1 and 0 <= end <= 1):
        raise InputError(f"{name} has no time of year; set startf and endf in its range, from 0 to 1", path)
    return Fleet(name, "aggregate" if is_aggregate else "survey", table, (start + end) / 2, duration=abs(end - start))


def read_indices(path: Path) -> list[Fleet]:
    """Those of a file with one FLIndices, or with single indices."""
    found = [each for each in candidates_in(path)[0] if each.kind in (INDICES, *SINGLE_INDICES)]
    sets = [each for each in found if each.kind == INDICES]
    if not found or len(sets) > 1:
        raise InputError(f"holds {len(sets)} FLIndices; save one", path)
    return [fleet for each in sets or found for fleet in _fleets_of(each)]
