"""Keys that are counts of aged fish: DATRAS's key by area, and the key by haul (IBTS paper, 3.2.1 and 3.2.2)."""

from __future__ import annotations

import numpy as np
import pandas as pd
import torch
from scipy.spatial import KDTree
from torch import Tensor

from torchstock.data.datras.rectangles import on_sphere
from torchstock.errors import warn
from torchstock.survey.keys import PERIOD, Key, Period, Sample
from torchstock.survey.resampling import Streams, fish_within_lengths, summed

_DONORS = 48  # the chance that a replicate has none of a haul's nearest 48 is under 1e-14


def filled(counts: Tensor, quarter: int) -> Tensor:
    """Counts [replicate, class, age] without empty classes, by DATRAS's rules. Some class must have fish.

    Under the first class with fish all are of age 1 in the first quarter, and else of age 0. Any other empty class
    takes the counts of the nearest one, or the mean of two.
    """
    size = counts.shape[1]
    places, has = torch.arange(size, device=counts.device), counts.sum(2) > 0
    below = torch.where(has, places, -2 * size).cummax(1).values
    above = torch.where(has, places, 3 * size).flip(1).cummin(1).values.flip(1)
    lower, upper = (counts.gather(1, x.clamp(0, size - 1)[..., None].expand_as(counts)) for x in (below, above))
    lean = (1 + (2 * places - below - above).sign()[..., None].to(counts)) / 2
    youngest = (torch.arange(counts.shape[2], device=counts.device) == (quarter == 1)).to(counts)
    return torch.where((below < 0)[..., None], youngest, lower + lean * (upper - lower))


def _normalised(counts: Tensor) -> Tensor:
    return counts / counts.sum(-1, keepdim=True)


class AreaKey(Key):
    """Ages under the youngest that is asked for are counted too, and their share of the catch is not reported."""

    bootstraps: tuple[str, ...] = ("stratified", "datras", "haul-based")

    def __init__(self, kind: str, sample: Sample) -> None:
        super().__init__(kind, sample)
        self._size = sample.ends[1] - sample.ends[0] + 1
        fish = sample.fish.assign(place=self._places(sample.fish))
        self._fish = dict(iter(fish.groupby([*PERIOD, "Area"])))
        for cell in sample.catch.groupby([*PERIOD, "Area"]).groups.keys() - self._fish.keys():
            year, quarter, area = cell
            warn(f"area {area} has no aged {sample.species} in {year} quarter {quarter}; it takes all areas' key")
            self._fish[cell] = fish[(fish["Year"] == year) & (fish["Quarter"] == quarter)]

    def _places(self, table: pd.DataFrame) -> np.ndarray:
        return (np.floor(table["LngtCm"].to_numpy()).astype(int) - self._sample.ends[0]).clip(0, self._size - 1)

    def _counts(self, fish: pd.DataFrame, ages: Tensor, weights: Tensor) -> Tensor:
        """[replicate, class, age] from each row's age and weight [replicate, row]."""
        width = self.ages[-1] + 1
        cells = self._sample.tensor(fish["place"], torch.long) * width + ages
        return summed(cells.expand_as(weights), weights, self._size * width).unflatten(1, (-1, width))

    def _in_area(
        self, period: Period, area: object, points: pd.DataFrame, kind: str, counts: Tensor, streams: Streams | None
    ) -> Tensor:
        """[replicate, point, age from 0]"""
        fish, tensor = self._fish[*period, area], self._sample.tensor
        ages, weights = tensor(fish["Age"], torch.long)[None], tensor(fish["NoAtALK"])[None]
        real = drawn = self._counts(fish, ages, weights)
        if kind == "haul-based":
            drawn = self._counts(fish, ages, weights * counts[:, tensor(fish["row"], torch.long)])
            drawn = torch.where(drawn.sum((1, 2), keepdim=True) > 0, drawn, real)
        elif streams is not None:
            rows = fish_within_lengths(fish["place"].to_numpy(), streams.uniform(len(fish), "fish", *period, area))
            drawn = self._counts(fish, ages[0, rows], weights[0, rows])
        return _normalised(filled(drawn, period[1]))[:, tensor(self._places(points), torch.long)]

    def _drawn_shares(
        self, period: Period, points: pd.DataFrame, kind: str, counts: Tensor, streams: Streams | None
    ) -> Tensor:
        shares = counts.new_full((len(counts), len(points), len(self.ages)), torch.nan)
        for area, own in points.reset_index(drop=True).groupby("Area"):
            if (*period, area) in self._fish:
                found = self._in_area(period, area, own, kind, counts, streams)
                shares[:, self._sample.tensor(own.index, torch.long)] = found[..., self.ages[0] :]
        return shares

    def _shares(self, period: Period, points: pd.DataFrame) -> Tensor:
        return self._drawn_shares(period, points, "", self._sample.tensor(np.ones((1, len(self.survey.hauls)))), None)[
            0
        ]


class HaulKey(AreaKey):
    """A haul's own fish in classes `width` cm wide; else the area's nearest haul's; else the area key."""

    bootstraps = ("haul-based",)

    def __init__(self, kind: str, sample: Sample, width: int) -> None:
        super().__init__(kind, sample)
        self._width = width
        self._positions = on_sphere(*self.survey.hauls[["lon", "lat"]].to_numpy(float).T)
        self._ranks = pd.factorize(self.survey.hauls["haul_id"], sort=True)[0]

    def _in_area(
        self, period: Period, area: object, points: pd.DataFrame, kind: str, counts: Tensor, streams: Streams | None
    ) -> Tensor:
        shares, tensor = super()._in_area(period, area, points, kind, counts, streams), self._sample.tensor
        fish, classes = self._fish[*period, area], self._places(points) // self._width
        for wide, own in fish[fish["Area"] == area].groupby(fish["place"] // self._width):
            wanted = np.flatnonzero(classes == wide)
            if not len(wanted):
                continue
            donors, donor_of = np.unique(own["row"], return_inverse=True)
            keys = np.zeros((len(donors), self.ages[-1] + 1))
            np.add.at(keys, (donor_of, own["Age"].to_numpy(int)), own["NoAtALK"].to_numpy())
            hauls, haul_of = np.unique(points["row"].to_numpy()[wanted], return_inverse=True)
            ranks = list(range(1, min(_DONORS, len(donors)) + 1))
            distances, nearest = KDTree(self._positions[donors]).query(self._positions[hauls], ranks)
            # A haul's own fish come before those of another at the same position. Other ties go by name, not by row.
            order = np.lexsort((self._ranks[donors[nearest]], distances, donors[nearest] != hauls[:, None]))
            nearest = tensor(np.take_along_axis(nearest, order, 1), torch.long)
            present, first = (counts[:, tensor(donors, torch.long)] > 0)[:, nearest].max(2)
            borrowed = _normalised(tensor(keys))[nearest[torch.arange(len(hauls), device=first.device), first]]
            place, haul = tensor(wanted, torch.long), tensor(haul_of, torch.long)
            shares[:, place] = torch.where(present[:, haul, None], borrowed[:, haul], shares[:, place])
        return shares
