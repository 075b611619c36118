"""The hauls that an index can use, and what they caught."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from torchstock.data.datras.effort import DURATION, effort_of
from torchstock.errors import InputError, warn
from torchstock.regression.formula import read_formula
from torchstock.survey._catches import HaulCatches, Source, by_haul
from torchstock.survey.delta_gam import PARTS
from torchstock.survey.keys import Key

_MOST_MISSING = 0.5  # the share of hauls that may lack a default covariate
_COVARIATES = ("Ship", "Depth", "TimeShotHour")
_EFFORT = "HaulEffort"
_ORDER = ("haul_id", "Year", "lon", "lat", "HaulDur", "Depth")
Terms = dict[str, str | None]


class IndexHauls(NamedTuple):
    """In an order that the file's has no part in, so that a seed always draws the same."""

    hauls: pd.DataFrame  # indexed by their place among the usable ones, as given
    numbers: pd.DataFrame  # [haul, class]
    rows: np.ndarray  # [haul], its place among all that were given
    effort: str  # the column that holds it
    unit: str  # of the effort


def terms_by_part(family: str, terms: str | None, presence_terms: str | None) -> Terms:
    if family not in PARTS:
        raise InputError(f"the family {family!r} is not supported; choose from {', '.join(PARTS)}")
    by_part: Terms = dict.fromkeys(PARTS[family], terms)
    if presence_terms is not None:
        if "presence" not in by_part:
            raise InputError(
                f"the {family} family has no presence part; remove presence_terms, or choose a delta family"
            )
        by_part["presence"] = presence_terms
    return by_part


def index_hauls(
    source: Source | pd.DataFrame, columns: Mapping[int, str] | None, terms: Terms, effort: str
) -> IndexHauls:
    hauls, numbers = _given(source, columns)
    if "Quarter" in hauls and hauls["Quarter"].nunique() > 1:
        raise InputError("an index is of one quarter; use subset(Quarter=...) before the key")
    sort_keys = pd.concat([hauls.filter(_ORDER), numbers], axis=1, ignore_index=True)
    order = sort_keys.sort_values(list(sort_keys.columns)).index
    hauls = hauls.loc[order]
    reasons = unusable(hauls, terms)
    sparse = _sparse(hauls) if None in terms.values() else []
    effort_column, unit = "HaulDur", "haul"
    if effort != DURATION:
        efforts = effort_of(hauls, effort)
        effort_column, unit = _EFFORT, efforts.unit
        hauls = hauls.assign(**{_EFFORT: efforts.values})
        reasons[f"the effort by {effort} is not known"] = efforts.values.isna().to_numpy()
    hauls = hauls[_left(reasons)]
    # If the other part's terms name such a covariate, only the hauls that have it are left.
    if lacking := [name for name in sparse if name not in hauls or hauls[name].isna().any()]:
        warn(f"most hauls have no {' or '.join(lacking)}, so the index has no such term")
        hauls = hauls.drop(columns=lacking, errors="ignore")
    rows = hauls.index.to_numpy()
    places = np.argsort(np.argsort(rows))
    return IndexHauls(hauls.set_axis(places), numbers.loc[rows], rows, effort_column, unit)


def _given(source: Source | pd.DataFrame, columns: Mapping[int, str] | None) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The hauls, and their numbers [haul, class]."""
    if isinstance(source, Key | HaulCatches) and columns is None:
        return source.survey.hauls, by_haul(source, rounded=True).reset_index(drop=True)
    if not isinstance(source, pd.DataFrame) or not columns:
        others = "or a table of hauls, and its columns of numbers, as in {1: 'cod1'}"
        raise InputError(f"index takes a key, catches or a survey; {others}")
    if lacking := [name for name in ("Year", "lon", "lat", "HaulDur", *columns.values()) if name not in source]:
        raise InputError(f"the hauls have no column {lacking[0]}; add it")
    hauls = source.reset_index(drop=True)
    numbers = pd.DataFrame({age: pd.to_numeric(hauls[name], "coerce") for age, name in sorted(columns.items())})
    usable = (numbers >= 0) & np.isfinite(numbers)
    bad = ~usable.all(axis=1)
    if bad.any():
        raise InputError(f"row {source.index[bad][0]} has a number at age that is not 0 or more; correct it")
    return hauls.astype({"Year": int}), numbers.rename_axis(columns="age")


def _sparse(hauls: pd.DataFrame) -> list[str]:
    """The default covariates that most hauls lack."""
    return [name for name in _COVARIATES if name not in hauls or hauls[name].isna().mean() > _MOST_MISSING]


def unusable(hauls: pd.DataFrame, terms: Terms) -> dict[str, np.ndarray]:
    """By reason, the hauls that lack something that the index needs."""
    needed = ["lon", "lat"]
    if "DataType" in hauls:
        needed.append("DataType")
    if not terms:
        needed.append("StatRec")  # the stratified mean has no parts
    elif None in terms.values():
        needed += [name for name in _COVARIATES if name not in _sparse(hauls)]
    reasons = {"the duration is zero or missing": ~(hauls["HaulDur"] > 0).to_numpy()}
    for name in needed:
        reasons[f"{name} is missing"] = ~read_formula(name).complete(hauls)
    is_complete = np.ones(len(hauls), dtype=bool)
    for formula in terms.values():
        is_complete &= read_formula(formula or "1").complete(hauls)
    reasons["a variable of the terms is missing"] = ~is_complete
    return reasons


def _left(reasons: Mapping[str, np.ndarray]) -> np.ndarray:
    """[haul], whether no reason applies to it."""
    kept = ~np.logical_or.reduce(list(reasons.values()))
    if not kept.all():
        lost = "; ".join(f"in {rows.sum()} {reason}" for reason, rows in reasons.items() if rows.any())
        if not kept.any():
            raise InputError(f"no haul is left for the index: {lost}")
        warn(f"{(~kept).sum()} haul(s) are left out of the index: {lost}")
    return kept
