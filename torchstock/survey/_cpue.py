"""Catch per hour at age by haul, rectangle, area and whole survey (IBTS paper, 3.1 to 3.7), and its bootstraps."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchstock.checks import check_flags
from torchstock.data.datras.rectangles import DEPTH_WEIGHTS, ROUNDFISH_AREAS, on_sphere, rectangle_size, respelt
from torchstock.engine.batched import to_numpy
from torchstock.errors import InputError, warn
from torchstock.fitting.rng import check_replicates
from torchstock.survey import resampling
from torchstock.survey._fit_key import WHOLE
from torchstock.survey.keys import PERIOD, Key, Period, by_period
from torchstock.survey.resampling import Streams

BOOTSTRAPS = ("datras", "stratified", "haul-based", "model-based")
_WORKING_NUMBERS = 2e7
_MEASURED = {True: "about 90%", False: "about 80%"}  # by experiments/survey_coverage.py


@dataclass
class CatchRates:
    """Numbers per hour. `torchstock.plot` draws them.

    Attributes:
        index: year, quarter, area, age and estimate, with the bootstrap's mean, sd and 95% percentile limits. The
            area "all" is the whole survey.
        hauls, rectangles: the same estimates at those levels.
        replicates: [replicate, row of `index`].
        note: how often such limits hold the truth.
    """

    index: pd.DataFrame
    hauls: pd.DataFrame = field(repr=False)
    rectangles: pd.DataFrame = field(repr=False)
    replicates: np.ndarray = field(repr=False)
    key: Key = field(repr=False)
    note: str = ""


def cpue(
    key: Key,
    *,
    bootstrap: str | None = None,
    replicates: int = 1000,
    seed: int = 1,
    rectangle_weights: bool | Mapping[str, float] = False,
    sizes: Mapping[Any, float] | None = None,
    rescale: bool = True,
) -> CatchRates:
    """The mean over each rectangle's hauls, then over each area's sampled rectangles, then over the sampled areas.

    Args:
        bootstrap: "datras" or "stratified" for the area key, "haul-based" for it or the haul key, and "model-based"
            for the others.
        rectangle_weights: True for ICES's shares at survey depth in the North Sea, or your own. Others count as 1.
        sizes: of the areas. By default the sum of their rectangles at survey depth: all of a roundfish area's, or
            those of your own area that were ever sampled.
        rescale: draw one haul fewer than a rectangle has, which gives the right variance. False is the paper's form,
            whose limits are too narrow. The "datras" bootstrap draws from whole areas, and is never rescaled.
    """
    check_flags(rescale=rescale)
    kind = _bootstrap(key, bootstrap, replicates, seed)
    hauls = _within_areas(key.survey.hauls)
    hauls = hauls.assign(share=_shares(hauls, rectangle_weights), size=_sizes(hauls, sizes))
    per_hour = key.numbers_at_age().to_numpy() * 60 / key.survey.hauls[["HaulDur"]].to_numpy()
    caught = dict(by_period(key._sample.catch.dropna(subset="Area")))
    tables = []
    draws = []
    for period, own in by_period(hauls):
        areas, weights = _area_weights(own)
        estimates = weights @ (own[["share"]].to_numpy() * per_hour[own.index])
        labels = {"area": np.repeat(np.array(areas, object), len(key.ages)), "age": np.tile(key.ages, len(areas))}
        year, quarter = period
        tables.append(pd.DataFrame({"year": year, "quarter": quarter, **labels, "estimate": estimates.ravel()}))
        drawn = np.zeros((replicates if kind else 0, estimates.size))
        if kind and period in caught:
            numbers_per_replicate = len(caught[period]) * (3 * len(key.ages) + 10) + len(hauls)
            size = int(_WORKING_NUMBERS / numbers_per_replicate)
            for streams in resampling.streams_of(seed, replicates, size, key._sample.tensor(0.0)):
                by_haul = _replicated(key, kind, period, own, caught[period], streams, rescale)
                drawn[streams.replicates] = to_numpy((key._sample.tensor(weights) @ by_haul).flatten(1))
        draws.append(drawn)
    values = np.hstack(draws)
    index = pd.concat(tables, ignore_index=True).assign(**_spread(values))
    return CatchRates(index, *_by_haul_and_rectangle(hauls, per_hour, key), values, key, _note(kind, rescale))


def _spread(values: np.ndarray) -> dict[str, Any]:
    """Of the replicates [replicate, row], of which there may be none."""
    if not len(values):
        return dict.fromkeys(("sd", "low", "high", "bootstrap_mean"), np.nan)
    low, high = np.quantile(values, [0.025, 0.975], axis=0)
    return {"sd": values.std(0, ddof=1), "low": low, "high": high, "bootstrap_mean": values.mean(0)}


def _note(kind: str, rescale: bool) -> str:
    if not kind:
        return ""
    share = "about 92%" if kind == "datras" else _MEASURED[rescale]
    return f"In simulated surveys with two hauls to a rectangle, such 95% limits held the truth {share} of the time."


def _by_haul_and_rectangle(hauls: pd.DataFrame, per_hour: np.ndarray, key: Key) -> tuple[pd.DataFrame, pd.DataFrame]:
    names = {"Year": "year", "Quarter": "quarter", "Area": "area", "StatRec": "rectangle", "haul_id": "haul_id"}
    places = pd.MultiIndex.from_frame(hauls[list(names)].rename(columns=names))
    wide = pd.DataFrame(per_hour[hauls.index], places, key.ages).rename_axis(columns="age")
    by_haul = wide.stack().rename("estimate").reset_index()
    by_rectangle = by_haul.groupby(["year", "quarter", "area", "rectangle", "age"], as_index=False)["estimate"].mean()
    return by_haul, by_rectangle


def _within_areas(hauls: pd.DataFrame) -> pd.DataFrame:
    """A key that needs no areas also covers hauls that are in none. The index stays their place in its survey."""
    outside = hauls["Area"].isna().sum()
    if outside:
        warn(f"{outside} of {len(hauls)} hauls are in no area, and are left out of the rates; give fit_key its areas")
    return hauls.dropna(subset="Area")


def _bootstrap(key: Key, bootstrap: str | None, replicates: int, seed: int) -> str:
    if not isinstance(key, Key):
        raise InputError("cpue takes a key, as from fit_key(survey)")
    if bootstrap is None:
        return ""
    kind = {"haul": "haul-based", "model": "model-based"}.get(bootstrap, bootstrap.casefold().replace("_", "-"))
    if kind not in key.bootstraps:
        problem = f"does not suit the {key.kind} key" if kind in BOOTSTRAPS else "is not supported"
        raise InputError(f"the bootstrap {bootstrap!r} {problem}; choose {' or '.join(key.bootstraps)}")
    check_replicates(replicates, seed, fewest=2)
    return kind


def _positive(values: Mapping[Any, float], what: str, zero: bool = False) -> None:
    for name, value in values.items():
        if not (isinstance(value, int | float | np.number) and 0 <= value < np.inf and (zero or value > 0)):
            raise InputError(f"the {what} of {name} is {value}; give a number above zero")


def _shares(hauls: pd.DataFrame, weights: bool | Mapping[str, float]) -> pd.Series:
    """Each haul's weight in its area's mean."""
    known = {respelt(str(x)): y for x, y in weights.items()} if isinstance(weights, Mapping) else DEPTH_WEIGHTS
    _positive(known, "weight", zero=True)
    own = hauls["StatRec"].map(known if weights else {}).astype(float).fillna(1.0)
    own /= hauls.groupby([*PERIOD, "Area", "StatRec"])["StatRec"].transform("size")
    total = own.groupby([hauls[name] for name in (*PERIOD, "Area")]).transform("sum")
    if (total == 0).any():
        year, area = hauls[total == 0].iloc[0][["Year", "Area"]]
        raise InputError(f"every rectangle that was sampled in area {area} in {year} has weight 0; leave the area out")
    return own / total


def _sizes(hauls: pd.DataFrame, given: Mapping[Any, float] | None) -> pd.Series:
    if given is None:
        roundfish = hauls["Area"].astype(object).eq(hauls["StatRec"].map(ROUNDFISH_AREAS)).all()
        pairs = ROUNDFISH_AREAS.items() if roundfish else set(zip(hauls["StatRec"], hauls["Area"], strict=True))
        table = pd.DataFrame(sorted(pairs, key=str), columns=["name", "area"])
        size = table["name"].map(lambda name: rectangle_size(name) * DEPTH_WEIGHTS.get(name, 1.0))
        return hauls["Area"].map(size.groupby(table["area"]).sum()).astype(float)
    _positive(given, "size")
    sizes = hauls["Area"].astype(str).map({str(area): size for area, size in given.items()})
    if sizes.isna().any():
        raise InputError(f"area {hauls['Area'][sizes.isna()].iloc[0]} has no size; give one for every area")
    return sizes.astype(float)


def _area_weights(hauls: pd.DataFrame) -> tuple[list[Any], np.ndarray]:
    """The areas, then the whole survey, and [area, haul] what each haul's share counts for in them."""
    codes, areas = pd.factorize(hauls["Area"], sort=True)
    member = np.arange(len(areas))[:, None] == codes
    if list(areas) == [WHOLE]:
        return [WHOLE], member.astype(float)
    sizes = hauls["size"].to_numpy()  # of each haul's area
    total_size = (member * sizes).max(1).sum()
    return [*areas.tolist(), WHOLE], np.vstack([member, sizes / total_size])


def _replicated(
    key: Key, kind: str, period: Period, hauls: pd.DataFrame, catch: pd.DataFrame, streams: Streams, rescale: bool
) -> Tensor:
    """[replicate, haul, age]: each haul's catch per hour, times its weight in the replicate's mean of its area."""
    tensor = key._sample.tensor
    counts, weights = streams.like.new_zeros(2, len(streams.replicates), len(key.survey.hauls))
    for area, own in hauls.groupby("Area"):
        uniform = streams.uniform(len(own), "hauls", *period, area)
        factors = np.ones(len(own))
        if kind == "datras":
            sources = resampling.hauls_anywhere(uniform)
        else:
            rectangles, _ = pd.factorize(own["StatRec"])
            positions = on_sphere(*own[["lon", "lat"]].to_numpy(float).T)
            sources = resampling.hauls_within_rectangles(rectangles, positions, uniform)
            if rescale:
                factors = resampling.rao_wu_factors(rectangles)
        rows = tensor(own.index, torch.long)
        counts[:, rows] = resampling.summed(sources, tensor(factors), len(own))
        shares = resampling.summed(sources, tensor(factors * own["share"].to_numpy()), len(own))
        weights[:, rows] = shares * tensor(60 / own["HaulDur"])
    caught = (weights[:, tensor(catch["row"], torch.long)] * tensor(catch["Count"]))[..., None]
    caught = caught * key._drawn_shares(period, catch, kind, counts, streams)
    places = tensor(hauls.index.get_indexer(catch["row"]), torch.long)
    return caught.new_zeros(len(caught), len(hauls), len(key.ages)).index_add(1, places, caught)
