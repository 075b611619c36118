"""A user's own strata: which area each rectangle is in, and optionally its weight and its area's size."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from pathlib import Path

from torchstock.data.cells import as_integer, shown
from torchstock.data.datras.rectangles import is_rectangle, respelt
from torchstock.data.records import read_records
from torchstock.errors import InputError

_RECTANGLE, _AREA = ("rectangle", "statrec", "subarea"), ("area", "roundfish", "stratum")


@dataclass
class Strata:
    """`areas` and `weights` are by rectangle, and `sizes` by area."""

    areas: dict[str, int | str] = field(default_factory=dict)
    weights: dict[str, float] = field(default_factory=dict)
    sizes: dict[int | str, float] = field(default_factory=dict)


def read_strata(path: Path) -> Strata:
    expected = "the columns rectangle and area"
    records = list(read_records(path, lambda names: bool(names & {*_RECTANGLE} and names & {*_AREA}), expected))
    if not records:
        raise InputError("has no rows under its header", path)
    name_key, area_key = (next(key for key in keys if key in records[0].cells) for keys in (_RECTANGLE, _AREA))
    if extra := set(records[0].cells) - {"", name_key, area_key, "weight", "size"}:
        raise InputError(f"the column {shown(min(extra))} is not supported; keep {expected}, weight and size", path)
    numbered, strata = all(as_integer(record.cells[area_key]) is not None for record in records), Strata()
    for record in records:
        name, area = respelt(record.cells[name_key]), record.integer(area_key) if numbered else record.cells[area_key]
        if not is_rectangle(name) or name in strata.areas or area == "":
            raise record.error(f"{shown(name)} must be a rectangle such as 37E9, given once and with an area")
        strata.areas[name], weight, size = area, record.number("weight"), record.number("size")
        if weight < 0 or size <= 0 or (size > 0 and strata.sizes.setdefault(area, size) != size):
            raise record.error("a weight is 0 or more, and the size is that of the whole area, the same on each row")
        if not math.isnan(weight):
            strata.weights[name] = weight
    return strata
