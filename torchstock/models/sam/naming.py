"""What each of SAM's states and observations is, in the order in which the model holds them."""

from __future__ import annotations

import pandas as pd

from torchstock.data.sam.groups import NO_KEY, ages_phrase, members_of
from torchstock.models.sam import tagging
from torchstock.models.sam.design import Design

_Row = tuple[str, str, int, int]
"""Fleet, kind, year and age."""


def state_names(design: Design) -> list[str]:
    """Of one year."""
    names = [f"logN age {age}" for age in design.ages]
    names += _f_state_names(design)
    for fleet in design.fleets:
        if fleet.extras:
            names += [f"missing {fleet.name}{ages_phrase([age])}" for age in fleet.ages]
    for label in design.field_labels():
        names += [f"{label} age {age}" for age in design.ages]
    return names


def _f_state_names(design: Design) -> list[str]:
    names = {}
    for fleet in design.catches:
        prefix = f"logF {fleet.name}" if len(design.catches) > 1 else "logF"
        for state, ages in members_of(fleet.keys["f_states"]).items():
            if state != NO_KEY:
                names[state] = prefix + ages_phrase(ages)
    return [names[state] for state in sorted(names)]


def observation_table(design: Design, tag_rows: pd.DataFrame | None) -> pd.DataFrame:
    """A row for each cell of `observed`, as `cells` lays them out."""
    rows: list[_Row] = []
    for field in design.fields:
        rows += [(field.name, "biology", year, age) for year in field.years for age in design.ages]
    rows += _fleet_rows(design)
    if tag_rows is not None:
        # Rows of tags have no one age, so they are numbered instead.
        rows += [(tagging.FLEET, "index", year, number) for number, year in enumerate(tag_rows["recapture_year"])]
    return pd.DataFrame(rows, columns=["fleet", "kind", "year", "age"])


def _fleet_rows(design: Design) -> list[_Row]:
    """By year, then fleet, then age."""
    cells = []
    for number, fleet in enumerate(design.fleets):
        cells += [(year, number, age) for year in fleet.years for age in fleet.ages]
    rows = []
    for year, number, age in sorted(cells):
        fleet = design.fleets[number]
        kind = "catch" if fleet.kind in ("catch", "sum") else "index"
        rows.append((fleet.name, kind, year, age))
    return rows
