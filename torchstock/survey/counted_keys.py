"""Keys that are counts of aged fish: DATRAS's key by area, and the key by haul (IBTS paper, 3.2.1 and 3.2.2)."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from scipy.spatial import KDTree
from torch import Tensor

from torchstock.data.datras.rectangles import on_sphere
from torchstock.errors import warn
from torchstock.survey.keys import PERIOD, Key, Period, Sample, SharesAt
from torchstock.survey.resampling import Streams, fish_within_lengths, summed
from torchstock.survey.selection import haul_ranks

_DONORS = 48  # the chance that a replicate has none of a haul's nearest 48 is under 1e-14


class _Aged(NamedTuple):
    """What each row of an area's aged fish holds in each replicate. Both are [replicate, row], or [1, row]."""

    ages: Tensor
    numbers: Tensor
    hauls: Tensor | None = None  # how often each haul of the survey occurs [replicate, haul], if the fish go with it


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

    def _observed(self, fish: pd.DataFrame) -> _Aged:
        return _Aged(self._sample.tensor(fish["Age"], torch.long)[None], self._sample.tensor(fish["NoAtALK"])[None])

    def _by_age(self, groups: np.ndarray, size: int, aged: _Aged) -> Tensor:
        """[replicate, group, age from 0], for rows that are each in one of `size` groups."""
        width = self.ages[-1] + 1
        cells = self._sample.tensor(groups, torch.long) * width + aged.ages
        return summed(cells.expand_as(aged.numbers), aged.numbers, size * width).unflatten(1, (-1, width))

    def _counts(self, fish: pd.DataFrame, aged: _Aged) -> Tensor:
        """[replicate, class, age from 0]"""
        return self._by_age(fish["place"].to_numpy(), self._size, aged)

    def _in_area(self, period: Period, area: object, points: pd.DataFrame, aged: _Aged) -> Tensor:
        """[replicate, point, age from 0]"""
        fish = self._fish[*period, area]
        drawn = self._counts(fish, aged)
        # A replicate that has lost all the area's aged fish keeps the real ones.
        drawn = torch.where(drawn.sum((1, 2), keepdim=True) > 0, drawn, self._counts(fish, self._observed(fish)))
        _, quarter = period
        key = _normalised(filled(drawn, quarter))
        return key[:, self._sample.tensor(self._places(points), torch.long)]

    def _shares_from(
        self, period: Period, points: pd.DataFrame, members: int, aged_in: Callable[[object, pd.DataFrame], _Aged]
    ) -> Tensor:
        """[member, point, age], where `aged_in` gives the members' ages from an area and its real fish."""
        shares = self._sample.tensor(np.nan).repeat(members, len(points), len(self.ages))
        for area, own in points.reset_index(drop=True).groupby("Area"):
            if (*period, area) in self._fish:
                found = self._in_area(period, area, own, aged_in(area, self._fish[*period, area]))
                shares[:, self._sample.tensor(own.index, torch.long)] = found[..., self.ages[0] :]
        return shares

    def _drawn_shares(
        self, period: Period, points: pd.DataFrame, kind: str, counts: Tensor, streams: Streams
    ) -> Tensor:
        def aged_in(area: object, fish: pd.DataFrame) -> _Aged:
            ages, numbers, _ = self._observed(fish)
            if kind == "haul-based":
                return _Aged(ages, numbers * counts[:, self._sample.tensor(fish["row"], torch.long)], counts)
            rows = fish_within_lengths(fish["place"].to_numpy(), streams.uniform(len(fish), "fish", *period, area))
            return _Aged(ages[0, rows], numbers[0, rows])

        return self._shares_from(period, points, len(counts), aged_in)

    def _thinned(self, numbers: Tensor) -> SharesAt:
        def aged_in(_: object, fish: pd.DataFrame) -> _Aged:
            return _Aged(self._observed(fish).ages, numbers[:, self._sample.tensor(fish.index, torch.long)])

        return partial(self._shares_from, members=len(numbers), aged_in=aged_in)

    def _shares(self, period: Period, points: pd.DataFrame) -> Tensor:
        return self._shares_from(period, points, 1, lambda _, fish: self._observed(fish))[0]


class HaulKey(AreaKey):
    """A haul's own fish in classes `width` cm wide; else the area's nearest haul's; else the area key."""

    bootstraps = ("haul-based",)

    def __init__(self, kind: str, sample: Sample, width: int) -> None:
        super().__init__(kind, sample)
        self._width = width
        self._positions = on_sphere(*self.survey.hauls[["lon", "lat"]].to_numpy(float).T)
        self._ranks = haul_ranks(self.survey)

    def _in_area(self, period: Period, area: object, points: pd.DataFrame, aged: _Aged) -> Tensor:
        shares = super()._in_area(period, area, points, aged)
        tensor = self._sample.tensor
        fish = self._fish[*period, area].reset_index(drop=True)
        classes = self._places(points) // self._width
        for wide_class, own in fish[fish["Area"] == area].groupby(fish["place"] // self._width):
            wanted = np.flatnonzero(classes == wide_class)
            if not len(wanted):
                continue
            hauls, haul_of_point = np.unique(points["row"].to_numpy()[wanted], return_inverse=True)
            rows = tensor(own.index, torch.long)
            donor, borrowed = self._borrowed(own, hauls, _Aged(aged.ages[:, rows], aged.numbers[:, rows]))
            place = tensor(wanted, torch.long)
            haul = tensor(haul_of_point, torch.long)
            donor = donor[:, haul]
            borrowed = borrowed[:, haul]
            if aged.hauls is not None and aged.hauls.requires_grad:
                # For the analytic variance: a borrowed error is the donor's, however many hauls repeat it.
                borrower = tensor(points["row"].to_numpy()[wanted], torch.long)
                moved = aged.hauls.gather(1, donor.clamp(min=0)) - aged.hauls[:, borrower]
                error = (borrowed - shares[:, place]).detach().nan_to_num()
                borrowed = borrowed + (moved - moved.detach())[..., None] * error
            shares[:, place] = torch.where(donor[..., None] >= 0, borrowed, shares[:, place])
        return shares

    def _borrowed(self, fish: pd.DataFrame, hauls: np.ndarray, aged: _Aged) -> tuple[Tensor, Tensor]:
        """The donor of each of `hauls` [replicate, haul], −1 if it has none, and its shares [replicate, haul, age].

        The donor is the nearest haul that has some of `fish` in the replicate. These fish are of one class.
        """
        tensor = self._sample.tensor
        donors, donor_of_fish = np.unique(fish["row"], return_inverse=True)
        # How often a haul is drawn does not change its own shares, so they have no derivative in that.
        numbers = self._by_age(donor_of_fish, len(donors), aged).detach()
        nearest = tensor(self._nearest_first(donors, hauls), torch.long)
        has_fish = numbers.sum(2) > 0
        has_donor, first_drawn = has_fish[:, nearest].max(2)
        donor = nearest[torch.arange(len(hauls), device=first_drawn.device), first_drawn]
        shares = _normalised(numbers).gather(1, donor[..., None].expand(-1, -1, numbers.shape[2]))
        return torch.where(has_donor, tensor(donors, torch.long)[donor], -1), shares

    def _nearest_first(self, donors: np.ndarray, hauls: np.ndarray) -> np.ndarray:
        """[haul, rank]: places in `donors`, by distance. Both arguments are rows of the survey's hauls."""
        ranks = list(range(1, min(_DONORS, len(donors)) + 1))
        distances, nearest = KDTree(self._positions[donors]).query(self._positions[hauls], ranks)
        # A haul's own fish come before those of another at the same position. Other ties go by name, not by row.
        is_another = donors[nearest] != hauls[:, None]
        order = np.lexsort((self._ranks[donors[nearest]], distances, is_another))
        return np.take_along_axis(nearest, order, 1)
