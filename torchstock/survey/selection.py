"""Which hauls can be used, and which area each is in."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from torchstock.data.datras.rectangles import respelt
from torchstock.data.datras.species import species_name
from torchstock.data.datras.survey import RAISED_TYPES, Survey
from torchstock.errors import InputError, warn

WHOLE = "all"
_MOST_OUTSIDE = 0.1  # the share of hauls that may be in no area without a warning
Areas = str | Mapping[str, Any] | None


def refuse_unsupported_types(hauls: pd.DataFrame) -> None:
    if "DataType" not in hauls:
        return
    data_types = hauls["DataType"]
    unsupported = hauls[data_types.notna() & ~data_types.isin(RAISED_TYPES)]
    if len(unsupported):
        first = unsupported.iloc[0]
        problem = f"DataType {first['DataType']} is not supported, and {len(unsupported)} haul(s) have it"
        raise InputError(f"{problem}; use C, P, R or S, or leave out those hauls or their years: {first['haul_id']}")


def without_unmeasured(survey: Survey, lacking: np.ndarray) -> Survey:
    """Without the hauls that are `lacking` part of their catch, which would otherwise count as empty or too small."""
    if lacking.any():
        problem = f"{lacking.sum()} haul(s) caught {species_name(survey.only_species())} that were not measured"
        first = survey.hauls["haul_id"][lacking].min()
        warn(f"{problem}, such as {first}; they are left out, so the mean catch may be too low")
    return survey.without({"some of the catch was not measured": lacking})


def _area_column(hauls: pd.DataFrame, areas: Areas) -> pd.Series:
    """Each haul's area, which is missing for a haul in none."""
    if isinstance(areas, Mapping):
        area_of_rectangle = {respelt(str(rectangle)): area for rectangle, area in areas.items()}
        column = hauls["StatRec"].map(area_of_rectangle).convert_dtypes()
    elif areas is None:
        column = pd.Series(WHOLE, hauls.index)
    elif areas in hauls:
        column = hauls[areas]
    else:
        raise InputError(f"the hauls have no column {areas} to take the areas from")
    if (column.astype(object) == WHOLE).any() and column.nunique() > 1:
        raise InputError(f"an area is named {WHOLE}, which stands for the whole survey; rename it")
    return column


def with_areas(survey: Survey, areas: Areas, needs_areas: bool) -> Survey:
    """With the column Area, and without the hauls that cannot be placed or have no duration."""
    hauls = survey.hauls
    is_default = isinstance(areas, str) and areas == "Roundfish"
    if is_default and "Roundfish" in hauls and hauls["Roundfish"].isna().all():
        if needs_areas:
            warn("no haul is in a North Sea roundfish area, so all are one area; give strata (--strata FILE or none)")
        areas = None
    column = _area_column(hauls, areas)
    # A key that needs no areas loses no hauls to areas that the user never asked for.
    outside = column.isna() & (needs_areas or not is_default)
    if _MOST_OUTSIDE < outside.mean() < 1:
        warn(f"{outside.mean():.0%} of the hauls are in no area, and are left out; give strata (--strata FILE or none)")
    reasons = {
        "the haul is in none of the areas": outside,
        "the duration is zero or missing": ~(hauls["HaulDur"] > 0),
        "the position is missing": hauls[["lon", "lat", "StatRec"]].isna().any(axis=1),
    }
    survey = replace(survey, hauls=hauls.assign(Area=column))
    return survey.without({reason: rows.to_numpy() for reason, rows in reasons.items()})


def warn_of_outliers(survey: Survey) -> None:
    outliers = survey.outliers()
    if len(outliers):
        name = species_name(survey.only_species())
        listed = "; ".join(f"{row.LngtCm:g} cm in {row.record} of {row.haul_id}" for row in outliers[:3].itertuples())
        warn(f"{len(outliers)} length(s) of {name} are far above the rest; check their LngtCode: {listed}")


def haul_ranks(survey: Survey) -> np.ndarray:
    """[haul], its place in the order of the names. Random numbers go by this, and never by the order of the rows."""
    return pd.factorize(survey.hauls["haul_id"], sort=True)[0]
