"""From a survey to a key of any kind, and keys side by side."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
import torch

from torchstock.data.datras.rectangles import respelt
from torchstock.data.datras.species import species_code, species_name
from torchstock.data.datras.survey import MAX_CLASSES, RAISED_TYPES, Survey
from torchstock.data.stock import MAX_AGES
from torchstock.errors import InputError, warn
from torchstock.fitting.devices import resolve_device
from torchstock.survey import ratio_keys
from torchstock.survey.counted_keys import AreaKey, HaulKey
from torchstock.survey.keys import Key, Sample, by_period, with_hauls
from torchstock.survey.ratio_keys import RatioKey
from torchstock.survey.spatial_key import SpatialKey

KINDS = ("area", "haul", *ratio_keys.KINDS, "spatial")
WHOLE = "all"
_MOST_OUTSIDE = 0.1
_KINDS_BY_AREA = ("area", "haul", "stratified")
Areas = str | Mapping[str, Any] | None


def fit_key(
    survey: Survey,
    kind: str = "area",
    *,
    ages: Sequence[int] = (0, 6),
    lengths: Sequence[int] | None = None,
    width: int | None = None,
    areas: Areas = "Roundfish",
    device: str | torch.device = "auto",
) -> Key:
    """A key for each year and quarter of one species' survey. It uses every haul, so take `survey.valid()` first.

    Args:
        kind: "area" or "haul"; "spatial"; or Paper III's "glm", "stratified", "aic", "bic", "varying" or "common".
        ages: the youngest age and the plus group.
        lengths: the first and last class in cm, which take in all fish beyond them. For the area and haul keys the
            default is 15 to 90 for cod in the first quarter, and otherwise 7 to 110; for the others it is no limit.
        width: of the haul key's classes, in cm; 5 by default.
        areas: a column of the hauls, a mapping from rectangles to areas, or None for a single area. Hauls without an
            area are dropped. By default, though, a key that needs no areas keeps them, and a survey that is wholly
            outside the North Sea is one area.
    """
    if kind not in KINDS:
        raise InputError(f"the key {kind!r} is not supported; choose from {', '.join(KINDS)}")
    if not isinstance(survey, Survey):
        raise InputError("fit_key takes a Survey, as from read_datras(path, species='cod').valid()")
    if width is not None and not (kind == "haul" and isinstance(width, Integral) and width > 0):
        raise InputError("width is for the haul key, and is a whole number of cm above zero")
    _refuse_unsupported_types(survey.hauls)
    if lengths is None and kind in ("area", "haul"):
        winter_cod = survey.only_species() == species_code("cod") and (survey.hauls["Quarter"] == 1).all()
        lengths = (15, 90) if winter_cod else (7, 110)
    first, last = _ends(ages, "ages", MAX_AGES)
    survey = _measured(_with_areas(survey, areas, kind))
    sample = _sample(survey, list(range(first, last + 1)), lengths, resolve_device(device))
    if kind == "haul":
        return HaulKey(kind, sample, width or 5)
    return {"area": AreaKey, "spatial": SpatialKey}.get(kind, RatioKey)(kind, sample)


def _ends(given: Sequence[int], name: str, most: int) -> tuple[int, int]:
    whole = isinstance(given, Sequence | np.ndarray) and len(given) > 1 and all(isinstance(x, Integral) for x in given)
    if not whole or not 0 <= given[0] < given[-1] <= most or (len(given) > 2 and (np.diff(given) != 1).any()):
        raise InputError(f"{name} is {given}; give the first and the last, as rising whole numbers from 0 to {most}")
    return int(given[0]), int(given[-1])


def _refuse_unsupported_types(hauls: pd.DataFrame) -> None:
    if "DataType" in hauls and len(odd := hauls[hauls["DataType"].notna() & ~hauls["DataType"].isin(RAISED_TYPES)]):
        first = odd.iloc[0]
        problem = f"DataType {first['DataType']} is not supported, and {len(odd)} haul(s) have it"
        raise InputError(f"{problem}; use C, R or S, or leave out those hauls or their years: {first['haul_id']}")


def _measured(survey: Survey) -> Survey:
    """Without the hauls whose fish were not all measured, which would otherwise count as empty or too small."""
    lacking = survey._lacks_lengths()
    if lacking.any():
        problem = f"{lacking.sum()} haul(s) caught {species_name(survey.only_species())} that were not measured"
        first = survey.hauls["haul_id"][lacking].min()
        warn(f"{problem}, such as {first}; they are left out, so the mean catch may be too low")
    return survey.without({"some of the catch was not measured": lacking})


def _with_areas(survey: Survey, areas: Areas, kind: str) -> Survey:
    hauls = survey.hauls
    is_default = isinstance(areas, str) and areas == "Roundfish"
    if is_default and "Roundfish" in hauls and hauls["Roundfish"].isna().all():
        if kind in _KINDS_BY_AREA:
            warn("no haul is in a North Sea roundfish area, so all are one area; give strata (--strata FILE or none)")
        areas = None
    if isinstance(areas, Mapping):
        column = hauls["StatRec"].map({respelt(str(name)): area for name, area in areas.items()}).convert_dtypes()
    elif areas is None or areas in hauls:
        column = pd.Series(WHOLE, hauls.index) if areas is None else hauls[areas]
    else:
        raise InputError(f"the hauls have no column {areas} to take the areas from")
    if (column.astype(object) == WHOLE).any() and column.nunique() > 1:
        raise InputError(f"an area is named {WHOLE}, which stands for the whole survey; rename it")
    outside = column.isna() & (kind in _KINDS_BY_AREA or not is_default)
    if _MOST_OUTSIDE < outside.mean() < 1:
        warn(f"{outside.mean():.0%} of the hauls are in no area, and are left out; give strata (--strata FILE or none)")
    reasons = {
        "the haul is in none of the areas": outside,
        "the duration is zero or missing": ~(hauls["HaulDur"] > 0),
        "the position is missing": hauls[["lon", "lat", "StatRec"]].isna().any(axis=1),
    }
    return replace(survey, hauls=hauls.assign(Area=column)).without({why: x.to_numpy() for why, x in reasons.items()})


def _sample(survey: Survey, ages: list[int], lengths: Sequence[int] | None, device: torch.device) -> Sample:
    name, species = species_name(code := survey.only_species()), survey.ages["AphiaID"]
    if len(odd := survey.outliers()):
        listed = "; ".join(f"{row.LngtCm:g} cm in {row.record} of {row.haul_id}" for row in odd[:3].itertuples())
        warn(f"{len(odd)} length(s) of {name} are far above the rest; check their LngtCode: {listed}")
    spectrum = survey.spectrum()
    if len(unknown := spectrum.index[spectrum.isna().any(axis=1)]):
        warn(f"{len(unknown)} haul(s) have no DataType, and count as empty; correct or drop them: {unknown[0]}")
    spectrum = spectrum.fillna(0)
    ends = (0, MAX_CLASSES) if lengths is None else _ends(lengths, "lengths", MAX_CLASSES)
    rows, classes = np.nonzero(spectrum.to_numpy())
    catch = {"row": rows, "LngtCm": spectrum.columns.to_numpy()[classes].clip(*ends)}
    fish = survey.ages[(species == code).fillna(False) & (survey.ages["NoAtALK"] > 0)].dropna(subset=["Age", "LngtCm"])
    if (short := (fish.get("PlusGr") == "+") & (fish["Age"] < ages[-1])).any():
        warn(f"{short.sum()} aged row(s) mean age {fish['Age'][short].min():.0f} or older, and count as just that age")
    aged = {
        "row": survey.rows_of(fish),
        "LngtCm": fish["LngtCm"].clip(ends[0], ends[1] + 0.99),
        "NoAtALK": fish["NoAtALK"],
    }
    sample = Sample(
        survey,
        ages,
        with_hauls(pd.DataFrame(catch).assign(Count=spectrum.to_numpy()[rows, classes]), survey),
        with_hauls(pd.DataFrame(aged).assign(Age=fish["Age"].clip(upper=ages[-1]).astype(int)), survey),
        ends,
        device,
    )
    if lacking := dict(by_period(sample.catch)).keys() - dict(by_period(sample.fish)).keys():
        year, quarter = min(lacking)
        raise InputError(f"there is no aged {name} in {year} quarter {quarter}; give its CA rows, or leave it out")
    if sample.catch.empty:
        raise InputError(f"no {name} was caught in these hauls")
    return sample


def compare_keys(keys: Sequence[Key]) -> pd.DataFrame:
    """AIC and BIC of continuation-ratio keys of the same fish, from their edf. BIC's n is the number of fish."""
    if not keys or not all(isinstance(key, RatioKey) for key in keys):
        raise InputError(f"compare_keys takes keys of the kinds {', '.join(ratio_keys.KINDS)}")
    fish = [key._sample.fish.drop(columns="Area")[key._sample.fish["Age"] >= key.ages[0]] for key in keys]
    if not all(each.equals(fish[0]) and key.ages == keys[0].ages for each, key in zip(fish, keys, strict=True)):
        raise InputError("these keys are of different fish or ages, so their likelihoods do not compare")
    table = pd.DataFrame([{"key": key.kind, **key.summary()[["loglik", "edf"]].sum()} for key in keys])
    for name, cost in (("aic", 2), ("bic", np.log(fish[0]["NoAtALK"].sum()))):
        table[name] = cost * table["edf"] - 2 * table["loglik"]
    return table.assign(delta_aic=table["aic"] - table["aic"].min(), delta_bic=table["bic"] - table["bic"].min())
