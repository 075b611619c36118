"""Surveys that could have been: some of a real survey's hauls and otoliths, drawn without replacement.

A replicate puts the hauls and the otoliths in a random order, and every design keeps the first ones in it. So designs
are nested, and their differences have little Monte Carlo error.
"""

from __future__ import annotations

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchstock.errors import InputError
from torchstock.survey.keys import PERIOD, Sample, by_period
from torchstock.survey.resampling import Streams, summed
from torchstock.survey.stratified import Cruise

MAX_OTOLITHS = 5_000_000


def _shuffled_within(groups: Tensor, priority: Tensor) -> Tensor:
    """[replicate, item]: the items by their `groups` [item], and within those by `priority` [replicate, item]."""
    by_priority = priority.argsort(dim=1, stable=True)
    return by_priority.gather(1, groups[by_priority].argsort(dim=1, stable=True))


def _firsts(groups: np.ndarray) -> np.ndarray:
    """For each place among the sorted items, the place at which its group begins."""
    ordered = np.sort(groups)
    return np.searchsorted(ordered, ordered)


def _ranks_within(cruise: Cruise, groups: np.ndarray, priority: Tensor) -> Tensor:
    """[replicate, haul], each haul's place in its group, from 0."""
    order = _shuffled_within(cruise.tensor(groups, torch.long), priority)
    ranks = cruise.tensor(np.arange(len(groups)) - _firsts(groups))
    return torch.zeros_like(priority).scatter(1, order, ranks.expand_as(priority))


def kept_hauls(cruise: Cruise, fractions: np.ndarray, streams: Streams) -> Tensor:
    """[replicate, design, haul], 1 if it is kept. Each area keeps these `fractions` [design] of its hauls, and some.

    Hauls go first from the rectangles that have most, so no rectangle is lost while another has two.
    """
    hauls = cruise.hauls
    within, between = streams.uniform(2 * len(hauls), "kept hauls", *cruise.period).chunk(2, 1)
    in_rectangle = _ranks_within(cruise, cruise.rectangles, within)
    areas = hauls.groupby("Area").ngroup().to_numpy()
    in_area = _ranks_within(cruise, areas, in_rectangle + between)
    quotas = np.floor(fractions[:, None] * np.bincount(areas)[areas] + 0.5).clip(1)
    return (in_area[:, None] < cruise.tensor(quotas)).to(in_area)


def shares_of_hauls(cruise: Cruise, kept: Tensor) -> Tensor:
    """[member, haul], each kept haul's share of its area's mean. NaN where those of an area have no weight at all."""

    def totals(groups: np.ndarray, values: Tensor) -> Tensor:
        group = cruise.tensor(groups, torch.long).expand_as(values)
        return summed(group, values, groups.max() + 1).gather(1, group)

    weights = cruise.tensor(cruise.hauls["weight"]) * kept / totals(cruise.rectangles, kept).clamp(min=1)
    return weights / totals(cruise.hauls.groupby("Area").ngroup().to_numpy(), weights)


class Otoliths:
    """A key's aged fish one by one, in length classes `width` cm wide of each haul or each area (`per`)."""

    def __init__(self, sample: Sample, per: str, width: int) -> None:
        self._sample = sample
        fish = sample.fish
        in_row = np.ceil(fish["NoAtALK"]).astype(int)
        if in_row.sum() > MAX_OTOLITHS:
            raise InputError(f"{in_row.sum():,} aged fish are over the limit of {MAX_OTOLITHS:,}; take fewer years")
        # A row that stands for a fraction of fish gives each of its otoliths a part of that.
        fish = fish.assign(number=fish["NoAtALK"] / in_row, length_class=fish["LngtCm"] // width)
        self._fish = fish.loc[fish.index.repeat(in_row)].sort_values(PERIOD, kind="stable")
        owner = "row" if per == "haul" else "Area"
        self._groups = self._fish.groupby([*PERIOD, owner, "length_class"], dropna=False).ngroup().to_numpy()

    def __len__(self) -> int:
        return len(self._fish)

    def kept(self, hauls: Tensor, quotas: np.ndarray, streams: Streams) -> Tensor:
        """[member, row of `Sample.fish`], how many fish are left. A member is a replicate and a design, flattened.

        Args:
            hauls: [replicate, design, haul of the survey], 1 if it is kept.
            quotas: [design], the most otoliths in a class. An area's is filled from the hauls that are kept.
        """
        tensor = self._sample.tensor
        draws = [streams.uniform(len(own), "kept otoliths", *period) for period, own in by_period(self._fish)]
        order = _shuffled_within(tensor(self._groups, torch.long), torch.cat(draws, 1))

        def in_order(values: pd.Series | pd.Index, dtype: torch.dtype) -> Tensor:
            return tensor(values, dtype)[order][:, None].expand(-1, len(quotas), -1)

        was_caught = hauls.gather(2, in_order(self._fish["row"], torch.long))
        earlier = was_caught.cumsum(2) - was_caught
        earlier_in_class = earlier - earlier[..., tensor(_firsts(self._groups), torch.long)]
        is_read = earlier_in_class < tensor(quotas)[:, None]
        numbers = was_caught * is_read * in_order(self._fish["number"], torch.float64)
        rows = in_order(self._fish.index, torch.long)
        return summed(rows.flatten(0, 1), numbers.flatten(0, 1), len(self._sample.fish))
