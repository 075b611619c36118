"""Catch per unit of effort by haul, rectangle, area and whole survey (IBTS paper, 3.1 to 3.7), and its bootstraps."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchstock.checks import check_flags
from torchstock.data.datras.rectangles import on_sphere
from torchstock.data.datras.survey import Survey
from torchstock.engine.batched import to_numpy
from torchstock.errors import InputError
from torchstock.fitting.rng import check_replicates
from torchstock.survey import coverage, resampling, stratified
from torchstock.survey._catches import HaulCatches, Source, measure_of, source_of
from torchstock.survey.keys import Key
from torchstock.survey.resampling import Streams
from torchstock.survey.stratified import Cruise, cruises_of
from torchstock.survey.variance import Errors, effective_sizes

BOOTSTRAPS = ("datras", "stratified", "haul-based", "model-based")
_WITHOUT_AGES = ("stratified", "datras")


@dataclass
class CatchRates:
    """Numbers or kg per unit of effort. `torchstock.plot` draws them.

    Attributes:
        index: year, quarter, area, age and estimate, with its sd and 95% limits. These are analytic, unless there is a
            bootstrap; `analytic_sd` always is. The area "all" is the whole survey. Without a key, the column `length`
            or `quantity` takes the place of `age`.
        hauls, rectangles: the same estimates at those levels.
        replicates: [replicate, row of `index`].
        key: the key, or the catches.
        effective_sizes: by year, quarter and area, how many fish taken one by one at random would give the mean length,
            the mean age or the shares as precisely as the `fish` that were measured or aged in `hauls` hauls.
        unit: such as "numbers per hour".
        note: how often such limits hold the truth.
    """

    index: pd.DataFrame
    hauls: pd.DataFrame = field(repr=False)
    rectangles: pd.DataFrame = field(repr=False)
    replicates: np.ndarray = field(repr=False)
    key: Key | HaulCatches = field(repr=False)
    effective_sizes: pd.DataFrame = field(repr=False)
    unit: str
    note: str


def cpue(
    key: Key | HaulCatches | Survey,
    *,
    bootstrap: str | None = None,
    replicates: int = 1000,
    seed: int = 1,
    rectangle_weights: bool | Mapping[str, float] = False,
    sizes: Mapping[Any, float] | None = None,
    rescale: bool = True,
    effort: str = "duration",
) -> CatchRates:
    """The mean over each rectangle's hauls, then over each area's sampled rectangles, then over the sampled areas.

    Args:
        key: for rates at age. `catches(survey, ...)` gives biomass or lengths, and the survey itself total numbers.
        bootstrap: "datras" or "stratified" for the area key and without ages, "haul-based" for the area and haul keys,
            and "model-based" for the others.
        rectangle_weights: True for ICES's shares at survey depth in the North Sea, or your own. Others count as 1.
        sizes: of the areas. By default the sum of their rectangles at survey depth: all of a roundfish area's, or
            those of your own area that were ever sampled.
        rescale: draw one haul fewer than a rectangle has, which gives the right variance. False is the paper's form,
            whose limits are too narrow. The "datras" bootstrap draws from whole areas, and is never rescaled.
        effort: "duration", for rates per hour; "wings" or "doors", per km² swept between those; or a column of
            the hauls.
    """
    check_flags(rescale=rescale)
    source = source_of(key, "cpue")
    kind = _bootstrap(source, bootstrap, replicates, seed)
    cruises, unit_of_effort = cruises_of(source, effort, rectangle_weights, sizes)
    tables = []
    draws = []
    sample_sizes = []
    for cruise in cruises:
        errors = Errors(cruise)
        drawn = _bootstrapped(cruise, kind, replicates if kind else 0, seed, rescale)
        spread = _spread(drawn) if kind else _analytic_spread(errors)
        tables.append(
            cruise.labels().assign(estimate=cruise.estimates.ravel(), **spread, analytic_sd=errors.sd.ravel())
        )
        draws.append(drawn)
        sample_sizes.append(effective_sizes(errors))
    hauls, rectangles = _by_haul_and_rectangle(cruises)
    return CatchRates(
        index=pd.concat(tables, ignore_index=True),
        hauls=hauls,
        rectangles=rectangles,
        replicates=np.hstack(draws),
        key=source,
        effective_sizes=pd.concat(sample_sizes, ignore_index=True),
        unit=f"{measure_of(source)} per {unit_of_effort}",
        note=coverage.of_rates(source, kind, rescale),
    )


def _spread(values: np.ndarray) -> dict[str, Any]:
    """Of the replicates [replicate, row]."""
    low, high = np.quantile(values, [0.025, 0.975], axis=0)
    return {"sd": values.std(0, ddof=1), "low": low, "high": high, "bootstrap_mean": values.mean(0)}


def _analytic_spread(errors: Errors) -> dict[str, Any]:
    low, high = errors.limits()
    return {"sd": errors.sd.ravel(), "low": low.ravel(), "high": high.ravel(), "bootstrap_mean": np.nan}


def _by_haul_and_rectangle(cruises: list[Cruise]) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The hauls are in the survey's order."""
    names = {"Year": "year", "Quarter": "quarter", "Area": "area", "StatRec": "rectangle", "haul_id": "haul_id"}
    hauls = pd.concat([cruise.hauls[list(names)] for cruise in cruises]).rename(columns=names)
    classes = cruises[0].classes
    wide = pd.DataFrame(np.vstack([cruise.rates for cruise in cruises]), pd.MultiIndex.from_frame(hauls), classes)
    by_haul = wide.iloc[np.argsort(hauls.index)].stack().rename("estimate").reset_index()
    groups = ["year", "quarter", "area", "rectangle", classes.name]
    return by_haul, by_haul.groupby(groups, as_index=False)["estimate"].mean()


def _bootstrap(source: Source, bootstrap: str | None, replicates: int, seed: int) -> str:
    if bootstrap is None:
        return ""
    kind = {"haul": "haul-based", "model": "model-based"}.get(bootstrap, bootstrap.casefold().replace("_", "-"))
    suitable = source.bootstraps if isinstance(source, Key) else _WITHOUT_AGES
    if kind not in suitable:
        owner = f"the {source.kind} key" if isinstance(source, Key) else "catches without ages"
        problem = f"does not suit {owner}" if kind in BOOTSTRAPS else "is not supported"
        raise InputError(f"the bootstrap {bootstrap!r} {problem}; choose {' or '.join(suitable)}")
    check_replicates(replicates, seed, fewest=2)
    return kind


def _bootstrapped(cruise: Cruise, kind: str, replicates: int, seed: int, rescale: bool) -> np.ndarray:
    """[replicate, area and class]"""
    drawn = np.zeros((replicates, cruise.estimates.size))
    size = int(stratified.WORKING_NUMBERS / cruise.numbers_per_member)
    for streams in resampling.streams_of(seed, replicates, size, cruise.like):
        counts, shares = _drawn_hauls(cruise, kind, streams, rescale)
        key = None
        if isinstance(cruise.source, Key) and cruise.catch is not None:
            # Hauls that only the key can use stay in every replicate once.
            key_counts = counts.new_ones(len(counts), len(cruise.source.survey.hauls))
            key_counts[:, cruise.tensor(cruise.hauls.index, torch.long)] = counts
            key = cruise.source._drawn_shares(cruise.period, cruise.catch, kind, key_counts, streams)
        drawn[streams.replicates] = to_numpy(cruise.means(shares, key).flatten(1))
    return drawn


def _drawn_hauls(cruise: Cruise, kind: str, streams: Streams, rescale: bool) -> tuple[Tensor, Tensor]:
    """How often each haul counts in each replicate, and its share of its area's mean. Both are [replicate, haul]."""
    tensor = cruise.tensor
    counts, shares = streams.like.new_zeros(2, len(streams.replicates), len(cruise.hauls))
    for area, own in cruise.hauls.reset_index(drop=True).groupby("Area"):
        uniform = streams.uniform(len(own), "hauls", *cruise.period, area)
        factors = np.ones(len(own))
        if kind == "datras":
            sources = resampling.hauls_anywhere(uniform)
        else:
            rectangles, _ = pd.factorize(own["StatRec"])
            positions = on_sphere(*own[["lon", "lat"]].to_numpy(float).T)
            sources = resampling.hauls_within_rectangles(rectangles, positions, uniform)
            if rescale:
                factors = resampling.rao_wu_factors(rectangles)
        places = tensor(own.index, torch.long)
        counts[:, places] = resampling.summed(sources, tensor(factors), len(own))
        shares[:, places] = resampling.summed(sources, tensor(factors * own["share"].to_numpy()), len(own))
    return counts, shares
