"""From a survey to a key of any kind, and keys side by side."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Integral

import numpy as np
import pandas as pd
import torch

from torchstock.data.datras.species import species_code, species_name
from torchstock.data.datras.survey import MAX_CLASSES, Survey
from torchstock.data.stock import MAX_AGES
from torchstock.errors import InputError, warn
from torchstock.fitting.devices import resolve_device
from torchstock.survey import ratio_keys
from torchstock.survey.counted_keys import AreaKey, HaulKey
from torchstock.survey.keys import Key, Sample, by_period, with_hauls
from torchstock.survey.ratio_keys import RatioKey
from torchstock.survey.selection import (
    Areas,
    haul_ranks,
    refuse_unsupported_types,
    warn_of_outliers,
    with_areas,
    without_unmeasured,
)
from torchstock.survey.spatial_key import SpatialKey

KINDS = ("area", "haul", *ratio_keys.KINDS, "spatial")
_KINDS_BY_AREA = ("area", "haul", "stratified")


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
    refuse_unsupported_types(survey.hauls)
    if lengths is None and kind in ("area", "haul"):
        lengths = _default_lengths(survey)
    first, last = _ends(ages, "ages", MAX_AGES)
    survey = with_areas(survey, areas, needs_areas=kind in _KINDS_BY_AREA)
    survey = without_unmeasured(survey, survey._lacks_lengths())
    sample = _sample(survey, list(range(first, last + 1)), lengths, resolve_device(device))
    if kind == "haul":
        return HaulKey(kind, sample, width or 5)
    if kind == "area":
        return AreaKey(kind, sample)
    if kind == "spatial":
        return SpatialKey(kind, sample)
    return RatioKey(kind, sample)


def _default_lengths(survey: Survey) -> tuple[int, int]:
    """The first and last class of a counted key, in cm."""
    is_winter_cod = survey.only_species() == species_code("cod") and (survey.hauls["Quarter"] == 1).all()
    return (15, 90) if is_winter_cod else (7, 110)


def _ends(given: Sequence[int], name: str, most: int) -> tuple[int, int]:
    if not _is_rising_range(given, most):
        raise InputError(f"{name} is {given}; give the first and the last, as rising whole numbers from 0 to {most}")
    return int(given[0]), int(given[-1])


def _is_rising_range(given: Sequence[int], most: int) -> bool:
    """Whether these are the two ends of a range within 0 to `most`, or every whole number of one."""
    if not isinstance(given, Sequence | np.ndarray) or len(given) < 2:
        return False
    if not all(isinstance(value, Integral) for value in given):
        return False
    has_gaps = len(given) > 2 and (np.diff(given) != 1).any()
    return 0 <= given[0] < given[-1] <= most and not has_gaps


def _checked_spectrum(survey: Survey) -> pd.DataFrame:
    """Numbers [haul, 1 cm class], with a warning of doubtful lengths and of hauls that cannot be raised."""
    warn_of_outliers(survey)
    spectrum = survey.spectrum()
    unknown = spectrum.index[spectrum.isna().any(axis=1)]
    if len(unknown):
        warn(f"{len(unknown)} haul(s) have no DataType, and count as empty; correct or drop them: {unknown[0]}")
    return spectrum.fillna(0)


def _in_order(rows: pd.DataFrame, survey: Survey) -> pd.DataFrame:
    """With their hauls' columns, and in an order that the file's has no part in."""
    values = [rows[name].to_numpy() for name in rows if name != "row"]
    order = np.lexsort([*reversed(values), haul_ranks(survey)[rows["row"]]])
    return with_hauls(rows.iloc[order], survey)


def _catch_rows(survey: Survey, spectrum: pd.DataFrame, ends: tuple[int, int]) -> pd.DataFrame:
    """`Sample.catch`"""
    numbers = spectrum.to_numpy()
    rows, classes = np.nonzero(numbers)
    lengths = spectrum.columns.to_numpy()[classes].clip(*ends)
    catch = pd.DataFrame({"row": rows, "LngtCm": lengths, "Count": numbers[rows, classes]})
    return _in_order(catch, survey)


def _aged_rows(survey: Survey, plus_group: int, ends: tuple[int, int]) -> pd.DataFrame:
    """`Sample.fish`"""
    of_species = (survey.ages["AphiaID"] == survey.only_species()).fillna(False)
    fish = survey.ages[of_species & (survey.ages["NoAtALK"] > 0)].dropna(subset=["Age", "LngtCm"])
    short = (fish.get("PlusGr") == "+") & (fish["Age"] < plus_group)
    if short.any():
        warn(f"{short.sum()} aged row(s) mean age {fish['Age'][short].min():.0f} or older, and count as just that age")
    aged = {
        "row": survey.rows_of(fish),
        # Aged fish keep their millimetres, so the last class runs to just under the next cm.
        "LngtCm": fish["LngtCm"].clip(ends[0], ends[1] + 0.99),
        "NoAtALK": fish["NoAtALK"],
        "Age": fish["Age"].clip(upper=plus_group).astype(int),
    }
    return _in_order(pd.DataFrame(aged), survey)


def _sample(survey: Survey, ages: list[int], lengths: Sequence[int] | None, device: torch.device) -> Sample:
    name = species_name(survey.only_species())
    spectrum = _checked_spectrum(survey)
    ends = (0, MAX_CLASSES) if lengths is None else _ends(lengths, "lengths", MAX_CLASSES)
    catch = _catch_rows(survey, spectrum, ends)
    fish = _aged_rows(survey, ages[-1], ends)
    sample = Sample(survey, ages, catch, fish, ends, device)
    periods_caught = {period for period, _ in by_period(catch)}
    periods_aged = {period for period, _ in by_period(fish)}
    if lacking := periods_caught - periods_aged:
        year, quarter = min(lacking)
        remedy = "give its CA rows, leave it out, or do without ages"
        ways = "--quantity numbers, --quantity biomass or --by-length 1; in Python, survey.catches"
        raise InputError(f"there is no aged {name} in {year} quarter {quarter}; {remedy}: {ways}")
    if sample.catch.empty:
        raise InputError(f"no {name} was caught in these hauls")
    return sample


def _fitted_fish(key: Key) -> pd.DataFrame:
    """The aged fish that count in a key's likelihood, whatever areas they were given."""
    fish = key._sample.fish.drop(columns="Area")
    return fish[fish["Age"] >= key.ages[0]]


def compare_keys(keys: Sequence[Key]) -> pd.DataFrame:
    """AIC and BIC of continuation-ratio keys of the same fish, from their edf. BIC's n is the number of fish."""
    if not keys or not all(isinstance(key, RatioKey) for key in keys):
        raise InputError(f"compare_keys takes keys of the kinds {', '.join(ratio_keys.KINDS)}")
    fish = _fitted_fish(keys[0])
    if not all(_fitted_fish(key).equals(fish) and key.ages == keys[0].ages for key in keys):
        raise InputError("these keys are of different fish or ages, so their likelihoods do not compare")
    table = pd.DataFrame([{"key": key.kind, **key.summary()[["loglik", "edf"]].sum()} for key in keys])
    deviance = -2 * table["loglik"]
    table["aic"] = deviance + 2 * table["edf"]
    table["bic"] = deviance + np.log(fish["NoAtALK"].sum()) * table["edf"]
    table["delta_aic"] = table["aic"] - table["aic"].min()
    table["delta_bic"] = table["bic"] - table["bic"].min()
    return table
