"""The mean over hauls, rectangles and areas (IBTS paper, 3.3 to 3.6), for the data and for many versions of them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchstock.data.datras.effort import effort_of
from torchstock.data.datras.rectangles import DEPTH_WEIGHTS, ROUNDFISH_AREAS, rectangle_size, respelt
from torchstock.errors import InputError, warn
from torchstock.survey._catches import Source, by_haul, like_of
from torchstock.survey.keys import PERIOD, Key, Period, by_period
from torchstock.survey.selection import WHOLE

RectangleWeights = bool | Mapping[str, float]
WORKING_NUMBERS = 2e7
"""How many numbers the members that are computed together may hold."""


class Cruise:
    """The hauls of one year and quarter.

    Attributes:
        hauls: in the order of their names, and indexed by their place in the survey. Each has its `effort`, its
            rectangle's `weight`, and its `share` of its area's mean.
        rates: [haul, class], the catch per unit of effort. `classes` are the ages, the lengths or the one total.
        areas: their names, and then "all".
        area_weights: [area, haul], what each haul's share counts for in them.
        rectangles: [haul], numbered from 0. One that lies in two areas counts as two.
        catch: these hauls' rows of a key's `Sample.catch`, each with the `place` of its haul; None without any.
    """

    def __init__(self, source: Source, period: Period, hauls: pd.DataFrame, caught: pd.DataFrame) -> None:
        self.source = source
        self.period = period
        self.hauls = hauls
        self.like = like_of(source)
        self.classes = caught.columns
        self.rates = caught.to_numpy()[hauls.index] / hauls[["effort"]].to_numpy()
        self.areas, self.area_weights = _area_weights(hauls)
        self.rectangles = hauls.groupby(["Area", "StatRec"]).ngroup().to_numpy()
        self.estimates = self.area_weights @ (hauls[["share"]].to_numpy() * self.rates)
        self.catch: pd.DataFrame | None = None
        if isinstance(source, Key):
            catch = source._sample.catch
            catch = catch.assign(place=hauls.index.get_indexer(catch["row"])).query("place >= 0")
            self.catch = catch if len(catch) else None

    def tensor(self, values: object, dtype: torch.dtype = torch.float64) -> Tensor:
        return torch.tensor(np.asarray(values), dtype=dtype, device=self.like.device)

    @property
    def numbers_per_member(self) -> int:
        """Roughly how many numbers `means` holds for each member, with the key's shares."""
        rows = 0 if self.catch is None else len(self.catch)
        return (rows + len(self.hauls)) * (3 * len(self.classes) + 10) + len(self.source.survey.hauls)

    def labels(self) -> pd.DataFrame:
        """A row for each area and class."""
        year, quarter = self.period
        areas = np.repeat(np.array(self.areas, object), len(self.classes))
        classes = np.tile(self.classes, len(self.areas))
        return pd.DataFrame({"year": year, "quarter": quarter, "area": areas, self.classes.name: classes})

    def means(self, shares: Tensor, key: Tensor | None = None) -> Tensor:
        """[member, area, class], for each haul's `shares` [member, haul] of its area's mean.

        `key` [member, row of `catch`, age] takes the place of the real key.
        """
        if key is None or self.catch is None:
            by_haul = shares[..., None] * self.tensor(self.rates)
        else:
            places = self.tensor(self.catch["place"], torch.long)
            per_effort = shares / self.tensor(self.hauls["effort"])
            caught = (per_effort[:, places] * self.tensor(self.catch["Count"]))[..., None] * key
            by_haul = caught.new_zeros(*shares.shape, len(self.classes)).index_add(1, places, caught)
        return self.tensor(self.area_weights) @ by_haul


def cruises_of(
    source: Source, effort: str, rectangle_weights: RectangleWeights, sizes: Mapping[Any, float] | None
) -> tuple[list[Cruise], str]:
    """Each year and quarter's, and the unit of effort."""
    hauls = _within_areas(source.survey.hauls).sort_values("haul_id")
    efforts = effort_of(hauls, effort)
    hauls = hauls.assign(effort=efforts.values, weight=_rectangle_weights(hauls, rectangle_weights))
    hauls = hauls.assign(size=_sizes(hauls, sizes))
    unknown = hauls["haul_id"][hauls["effort"].isna()]
    if len(unknown):
        warn(f"{len(unknown)} haul(s) have no effort by {effort}, and are left out of the rates: {unknown.iloc[0]}")
        hauls = hauls.dropna(subset="effort")
    hauls = hauls.assign(share=_shares(hauls))
    caught = by_haul(source)
    return [Cruise(source, period, own, caught) for period, own in by_period(hauls)], efforts.unit


def _within_areas(hauls: pd.DataFrame) -> pd.DataFrame:
    """A key that needs no areas also covers hauls that are in none. The index stays their place in its survey."""
    outside = hauls["Area"].isna().sum()
    if outside:
        problem = f"{outside} of {len(hauls)} hauls are in no area, and are left out of the rates"
        warn(f"{problem}; give fit_key or catches its areas")
    return hauls.dropna(subset="Area")


def _positive(values: Mapping[Any, float], what: str, zero: bool = False) -> None:
    for name, value in values.items():
        if not (isinstance(value, int | float | np.number) and 0 <= value < np.inf and (zero or value > 0)):
            raise InputError(f"the {what} of {name} is {value}; give a number above zero")


def _rectangle_weights(hauls: pd.DataFrame, weights: RectangleWeights) -> pd.Series:
    known = {respelt(str(x)): y for x, y in weights.items()} if isinstance(weights, Mapping) else DEPTH_WEIGHTS
    _positive(known, "weight", zero=True)
    return hauls["StatRec"].map(known if weights else {}).astype(float).fillna(1.0)


def _shares(hauls: pd.DataFrame) -> pd.Series:
    """Each haul's weight in its area's mean."""
    own = hauls["weight"] / hauls.groupby([*PERIOD, "Area", "StatRec"])["StatRec"].transform("size")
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
