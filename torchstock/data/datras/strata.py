"""A user's own strata: which area each rectangle is in, and optionally its weight and its area's size."""

from __future__ import annotations

import math
from collections.abc import Set
from dataclasses import dataclass, field
from pathlib import Path

from torchstock.data.accounting import Ledger, spelt_two_ways
from torchstock.data.cells import as_integer, is_missing, shown
from torchstock.data.datras.rectangles import is_rectangle, respelt
from torchstock.data.records import read_table
from torchstock.errors import InputError

_RECTANGLE = ("rectangle", "statrec", "subarea")
_AREA = ("area", "roundfish", "stratum")


@dataclass
class Strata:
    """`areas` and `weights` are by rectangle, and `sizes` by area."""

    areas: dict[str, int | str] = field(default_factory=dict)
    weights: dict[str, float] = field(default_factory=dict)
    sizes: dict[int | str, float] = field(default_factory=dict)


def _is_header(titles: Set[str]) -> bool:
    return not titles.isdisjoint(_RECTANGLE) and not titles.isdisjoint(_AREA)


def read_strata(path: Path) -> Strata:
    table = read_table(path, _is_header, "the columns rectangle and area")
    ledger = Ledger(table)
    name_key = ledger.use_one("the rectangle", *_RECTANGLE)
    area_key = ledger.use_one("the area", *_AREA)
    assert name_key is not None and area_key is not None
    ledger.use("the weighting", "weight", "size")
    ledger.refuse_misspellings()
    labels = [record.cells[area_key] for record in table.records]
    if pair := spelt_two_ways(labels):
        raise InputError(f"an area is spelt both {shown(pair[0])} and {shown(pair[1])}; keep one", path)
    # R writes NA for a rectangle outside every area, which must not become an area of that name.
    outside = [record.line for record in table.records if record.cells[area_key] == "NA"]
    ledger.leave_rows(outside, "whose area is NA")
    records = [record for record in table.records if record.cells[area_key] != "NA"]
    if not records:
        raise InputError("gives no rectangle an area; fill in the column", path)
    numbered = all(as_integer(record.cells[area_key]) is not None for record in records)
    strata = Strata()
    for record in records:
        name = respelt(record.cells[name_key])
        if not is_rectangle(name) or name in strata.areas or is_missing(record.cells[area_key]):
            raise record.error(f"{shown(name)} must be a rectangle such as 37E9, given once and with an area")
        area = record.integer(area_key) if numbered else record.cells[area_key]
        strata.areas[name] = area
        weight = record.number("weight")
        size = record.number("size")
        # An empty cell is NaN, for which every comparison is false.
        size_differs = size > 0 and strata.sizes.setdefault(area, size) != size
        if weight < 0 or size <= 0 or size_differs:
            raise record.error("a weight is 0 or more, and the size is that of the whole area, the same on each row")
        if not math.isnan(weight):
            strata.weights[name] = weight
    ledger.close()
    return strata
