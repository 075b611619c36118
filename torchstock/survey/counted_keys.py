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


def _of_classes(counts: Tensor, classes: Tensor) -> Tensor:
    """Counts [replicate, class, age], with each class's replaced by those of `classes` [replicate, class]."""
    within = classes.clamp(0, counts.shape[1] - 1)
    return counts.gather(1, within[..., None].expand_as(counts))


def filled(counts: Tensor, quarter: int) -> Tensor:
    """Counts [replicate, class, age] without empty classes, by DATRAS's rules. Some class must have fish.

    Under the first class with fish all are of age 1 in the first quarter, and else of age 0. Any other empty class
    takes the counts of the nearest one, or the mean of two.
    """
    size = counts.shape[1]
    places = torch.arange(size, device=counts.device)
    has_fish = counts.sum(2) > 0
    # The nearest class with fish on each side. Where a side has none, it is put so far off that the other wins.
    below = torch.where(has_fish, places, -2 * size).cummax(1).values
    above = torch.where(has_fish, places, 3 * size).flip(1).cummin(1).values.flip(1)
    lower = _of_classes(counts, below)
    upper = _of_classes(counts, above)
    # The upper class's weight is 1 if it is the nearer, 0 if the lower is, and ½ in a tie.
    nearer_side = ((places - below) - (above - places)).sign()
    upper_weight = (1 + nearer_side[..., None].to(counts)) / 2
    nearest = lower + upper_weight * (upper - lower)
    youngest_age = 1 if quarter == 1 else 0
    all_youngest = (torch.arange(counts.shape[2], device=counts.device) == youngest_age).to(counts)
    return torch.where((below < 0)[..., None], all_youngest, nearest)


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
        caught = sample.catch.groupby([*PERIOD, "Area"]).groups.keys()
        for cell in caught - self._fish.keys():
            year, quarter, area = cell
            warn(f"area {area} has no aged {sample.species} in {year} quarter {quarter}; it takes all areas' key")
            self._fish[cell] = fish[(fish["Year"] == year) & (fish["Quarter"] == quarter)]

    def _places(self, table: pd.DataFrame) -> np.ndarray:
        """Each row's length class, counted from the first."""
        whole_cm = np.floor(table["LngtCm"].to_numpy()).astype(int)
        return (whole_cm - self._sample.ends[0]).clip(0, self._size - 1)

    def _counts(self, fish: pd.DataFrame, ages: Tensor, weights: Tensor) -> Tensor:
        """[replicate, class, age] from each row's age and weight [replicate, row]."""
        width = self.ages[-1] + 1
        cells = self._sample.tensor(fish["place"], torch.long) * width + ages
        return summed(cells.expand_as(weights), weights, self._size * width).unflatten(1, (-1, width))

    def _in_area(
        self, period: Period, area: object, points: pd.DataFrame, kind: str, counts: Tensor, streams: Streams | None
    ) -> Tensor:
        """[replicate, point, age from 0]"""
        fish = self._fish[*period, area]
        tensor = self._sample.tensor
        ages = tensor(fish["Age"], torch.long)[None]
        weights = tensor(fish["NoAtALK"])[None]
        observed = self._counts(fish, ages, weights)
        if kind == "haul-based":
            times_drawn = counts[:, tensor(fish["row"], torch.long)]
            drawn = self._counts(fish, ages, weights * times_drawn)
            # A replicate that has lost all the area's aged fish keeps the real ones.
            drawn = torch.where(drawn.sum((1, 2), keepdim=True) > 0, drawn, observed)
        elif streams is not None:
            uniform = streams.uniform(len(fish), "fish", *period, area)
            rows = fish_within_lengths(fish["place"].to_numpy(), uniform)
            drawn = self._counts(fish, ages[0, rows], weights[0, rows])
        else:
            drawn = observed
        _, quarter = period
        key = _normalised(filled(drawn, quarter))
        return key[:, tensor(self._places(points), torch.long)]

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
        each_haul_once = self._sample.tensor(np.ones((1, len(self.survey.hauls))))
        return self._drawn_shares(period, points, "", each_haul_once, None)[0]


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
        shares = super()._in_area(period, area, points, kind, counts, streams)
        tensor = self._sample.tensor
        fish = self._fish[*period, area]
        classes = self._places(points) // self._width
        for wide_class, own in fish[fish["Area"] == area].groupby(fish["place"] // self._width):
            wanted = np.flatnonzero(classes == wide_class)
            if not len(wanted):
                continue
            hauls, haul_of_point = np.unique(points["row"].to_numpy()[wanted], return_inverse=True)
            has_donor, borrowed = self._borrowed(own, hauls, counts)
            place = tensor(wanted, torch.long)
            haul = tensor(haul_of_point, torch.long)
            shares[:, place] = torch.where(has_donor[:, haul, None], borrowed[:, haul], shares[:, place])
        return shares

    def _borrowed(self, fish: pd.DataFrame, hauls: np.ndarray, counts: Tensor) -> tuple[Tensor, Tensor]:
        """Whether each of `hauls` has a donor [replicate, haul], and the donor's shares [replicate, haul, age].

        The donor is the nearest haul that is in the replicate and has some of `fish`, which are of one class.
        """
        tensor = self._sample.tensor
        donors, donor_of_fish = np.unique(fish["row"], return_inverse=True)
        numbers = np.zeros((len(donors), self.ages[-1] + 1))
        np.add.at(numbers, (donor_of_fish, fish["Age"].to_numpy(int)), fish["NoAtALK"].to_numpy())
        nearest = tensor(self._nearest_first(donors, hauls), torch.long)
        is_drawn = counts[:, tensor(donors, torch.long)] > 0
        has_donor, first_drawn = is_drawn[:, nearest].max(2)
        donor = nearest[torch.arange(len(hauls), device=first_drawn.device), first_drawn]
        return has_donor, _normalised(tensor(numbers))[donor]

    def _nearest_first(self, donors: np.ndarray, hauls: np.ndarray) -> np.ndarray:
        """[haul, rank]: places in `donors`, by distance. Both arguments are rows of the survey's hauls."""
        ranks = list(range(1, min(_DONORS, len(donors)) + 1))
        distances, nearest = KDTree(self._positions[donors]).query(self._positions[hauls], ranks)
        # A haul's own fish come before those of another at the same position. Other ties go by name, not by row.
        is_another = donors[nearest] != hauls[:, None]
        order = np.lexsort((self._ranks[donors[nearest]], distances, is_another))
        return np.take_along_axis(nearest, order, 1)
