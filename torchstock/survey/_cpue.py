"""Catch per hour at age by haul, rectangle, area and whole survey (IBTS paper, 3.1 to 3.7), and its bootstraps."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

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


@dataclass
class CatchRates:
    """Numbers per hour. `torchstock.plot` draws them.

    Attributes:
        index: year, quarter, area, age and estimate, with the bootstrap's mean, sd and 95% percentile limits. The
            area "all" is the whole survey.
        hauls, rectangles: the same estimates at those levels.
        replicates: [replicate, row of `index`].
    """

    index: pd.DataFrame
    hauls: pd.DataFrame = field(repr=False)
    rectangles: pd.DataFrame = field(repr=False)
    replicates: np.ndarray = field(repr=False)
    key: Key = field(repr=False)


def cpue(
    key: Key,
    *,
    bootstrap: str | None = None,
    replicates: int = 1000,
    seed: int = 1,
    rectangle_weights: bool | Mapping[str, float] = False,
    sizes: Mapping[Any, float] | None = None,
) -> CatchRates:
    """The mean over each rectangle's hauls, then over each area's sampled rectangles, then over the sampled areas.

    Args:
        bootstrap: "datras" or "stratified" for the area key, "haul-based" for it or the haul key, and "model-based"
            for the others.
        rectangle_weights: True for ICES's shares at survey depth in the North Sea, or your own. Others count as 1.
        sizes: of the areas. By default the sum of their rectangles at survey depth: all of a roundfish area's, or
            those of your own area that were ever sampled.
    """
    kind = _bootstrap(key, bootstrap, replicates, seed)
    hauls = _within_areas(key.survey.hauls)
    hauls = hauls.assign(share=_shares(hauls, rectangle_weights), size=_sizes(hauls, sizes))
    rates = key.numbers_at_age().to_numpy() * 60 / key.survey.hauls[["HaulDur"]].to_numpy()
    caught = dict(by_period(key._sample.catch.dropna(subset="Area")))
    tables = []
    draws = []
    for period, own in by_period(hauls):
        areas, weights = _area_weights(own)
        estimates = weights @ (own[["share"]].to_numpy() * rates[own.index])
        labels = {"area": np.repeat(np.array(areas, object), len(key.ages)), "age": np.tile(key.ages, len(areas))}
        tables.append(pd.DataFrame({"year": period[0], "quarter": period[1], **labels, "estimate": estimates.ravel()}))
        draws.append(np.zeros((replicates if kind else 0, estimates.size)))
        if kind and period in caught:
            size = int(_WORKING_NUMBERS / (len(caught[period]) * (3 * len(key.ages) + 10) + len(hauls)))
            for streams in resampling.streams_of(seed, replicates, size, key._sample.tensor(0.0)):
                drawn = key._sample.tensor(weights) @ _replicated(key, kind, period, own, caught[period], streams)
                draws[-1][streams.replicates] = to_numpy(drawn.flatten(1))
    index, values = pd.concat(tables, ignore_index=True), np.hstack(draws)
    spread = [values.mean(0), values.std(0, ddof=1), *np.quantile(values, [0.025, 0.975], 0)] if kind else [np.nan] * 4
    index = index.assign(sd=spread[1], low=spread[2], high=spread[3], bootstrap_mean=spread[0])

    names = {"Year": "year", "Quarter": "quarter", "Area": "area", "StatRec": "rectangle", "haul_id": "haul_id"}
    places = pd.MultiIndex.from_frame(hauls[list(names)].rename(columns=names))
    by_haul = pd.DataFrame(rates[hauls.index], places, key.ages)
    by_haul = by_haul.rename_axis(columns="age").stack().rename("estimate").reset_index()
    rectangles = by_haul.groupby(["year", "quarter", "area", "rectangle", "age"], as_index=False)["estimate"].mean()
    return CatchRates(index, by_haul, rectangles, values, key)


def _within_areas(hauls: pd.DataFrame) -> pd.DataFrame:
    """A key that needs no areas also covers hauls that are in none. The index stays their place in its survey."""
    if outside := hauls["Area"].isna().sum():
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
    member, sizes = np.arange(len(areas))[:, None] == codes, hauls["size"].to_numpy()
    if list(areas) == [WHOLE]:
        return [WHOLE], member.astype(float)
    return [*areas.tolist(), WHOLE], np.vstack([member, sizes / (member * sizes).max(1).sum()])


def _replicated(
    key: Key, kind: str, period: Period, hauls: pd.DataFrame, catch: pd.DataFrame, streams: Streams
) -> Tensor:
    """[replicate, haul, age]: each haul's catch per hour, times its weight in the replicate's mean of its area."""
    tensor = key._sample.tensor
    counts, weights = streams.like.new_zeros(2, len(streams.replicates), len(key.survey.hauls))
    for area, own in hauls.groupby("Area"):
        uniform, rows = streams.uniform(len(own), "hauls", *period, area), tensor(own.index, torch.long)
        if kind == "datras":
            sources = resampling.hauls_anywhere(uniform)
        else:
            positions = on_sphere(*own[["lon", "lat"]].to_numpy(float).T)
            sources = resampling.hauls_within_rectangles(pd.factorize(own["StatRec"])[0], positions, uniform)
        counts[:, rows] = resampling.summed(sources, tensor(1.0), len(own))
        weights[:, rows] = resampling.summed(sources, tensor(own["share"]), len(own)) * tensor(60 / own["HaulDur"])
    caught = (weights[:, tensor(catch["row"], torch.long)] * tensor(catch["Count"]))[..., None]
    caught = caught * key._drawn_shares(period, catch, kind, counts, streams)
    places = tensor(hauls.index.get_indexer(catch["row"]), torch.long)
    return caught.new_zeros(len(caught), len(hauls), len(key.ages)).index_add(1, places, caught)
