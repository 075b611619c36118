"""The analytic variance of catch rates (IBTS paper, 3.7), and the effective sample sizes that follow from it.

To first order an estimate is a sum over hauls, and their spread within rectangles gives its variance. The areas' add
up as in 3.7. A key is an estimate too: a counted key's error is part of each haul's term, and a model's key adds that
of its coefficients, which the areas share.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import scipy
import torch
from torch import Tensor

from torchstock.data.datras.rectangles import on_sphere
from torchstock.data.datras.survey import mid_lengths
from torchstock.engine.batched import to_numpy
from torchstock.survey import stratified
from torchstock.survey._catches import measure_of
from torchstock.survey.keys import Key
from torchstock.survey.resampling import Streams, nearest_others
from torchstock.survey.stratified import Cruise

_ROUNDING = 1e-20  # a variance of the mean under this share of the fish's own is zero


@dataclass(frozen=True)
class _Probe(Streams):
    """Zeros in place of normal numbers. The slopes in them are the sds that the numbers would have caused."""

    made: list[Tensor] = field(default_factory=list)

    def normal(self, count: int, *purpose: object) -> Tensor:
        self.made.append(self.like.new_zeros(len(self.replicates), count).requires_grad_())
        return self.made[-1]


@torch.enable_grad()
def _key_slopes(cruise: Cruise) -> np.ndarray:
    """[area, input, age]: how each estimate moves with the key.

    The inputs are how often each haul's aged fish count, and then the standard normal errors of a model's key.
    """
    key = cruise.source
    areas, classes = cruise.estimates.shape
    if not isinstance(key, Key) or cruise.catch is None:
        return np.zeros((areas, len(cruise.hauls), classes))
    slopes = []
    # Member i differentiates estimate i, so that one backward pass serves them all.
    estimates = torch.arange(areas * classes, device=cruise.like.device)
    for wanted in estimates.split(max(int(stratified.WORKING_NUMBERS / 3 / cruise.numbers_per_member), 1)):
        probe = _Probe(0, range(len(wanted)), cruise.like)
        counts = cruise.like.new_ones(len(wanted), len(key.survey.hauls)).requires_grad_()
        shares = key._drawn_shares(cruise.period, cruise.catch, key.bootstraps[-1], counts, probe)
        means = cruise.means(cruise.tensor(cruise.hauls["share"]).expand(len(wanted), -1), shares)
        # A key of a single age depends on nothing, and autograd needs something to depend on.
        total = means.flatten(1).gather(1, wanted[:, None]).sum().requires_grad_()
        by_haul, *by_error = torch.autograd.grad(total, [counts, *probe.made], materialize_grads=True)
        slopes.append(torch.cat([by_haul[:, cruise.tensor(cruise.hauls.index, torch.long)], *by_error], 1))
    return to_numpy(torch.cat(slopes)).reshape(areas, classes, -1).transpose(0, 2, 1)


class Errors:
    """The independent errors of a cruise's estimates. Their squares add up to the variance.

    Attributes:
        sd: [area, class]. NaN for a cruise of one haul.
    """

    def __init__(self, cruise: Cruise) -> None:
        self.cruise = cruise
        self._sizes = np.bincount(cruise.rectangles)[cruise.rectangles]  # of each haul's rectangle
        self._partners = _partners(cruise.hauls)
        self._slopes = _key_slopes(cruise)
        self.sd = np.stack([np.linalg.norm(self.of_rates(area), axis=0) for area in range(len(cruise.areas))])

    def of_rates(self, area: int) -> np.ndarray:
        """[error, class]"""
        by_haul, of_model = np.split(self._slopes[area], [len(self.cruise.hauls)])
        return np.vstack([self.of_mean(area, self.cruise.rates, by_haul), of_model])

    def of_mean(self, area: int, values: np.ndarray, through_key: np.ndarray) -> np.ndarray:
        """[error, column] of the area's mean of `values`. Both arrays are [haul, column]."""
        cruise = self.cruise
        if len(values) == 1:
            return np.full_like(values, np.nan)
        weights = (cruise.area_weights[area] * cruise.hauls["share"].to_numpy())[:, None]
        terms = weights * values + through_key
        sums = np.zeros((cruise.rectangles.max() + 1, values.shape[1]))
        np.add.at(sums, cruise.rectangles, terms)
        sizes = self._sizes[:, None]
        within = (terms - sums[cruise.rectangles] / sizes) * np.sqrt(sizes / np.maximum(sizes - 1, 1))
        # A rectangle's only haul has no spread of its own. Half its squared difference from the nearest stands in.
        is_lone = self._sizes == 1
        from_partner = weights * (values - values[self._partners]) / np.sqrt(2)
        return np.vstack([within[~is_lone], from_partner[is_lone], through_key[is_lone]])

    def limits(self) -> tuple[np.ndarray, np.ndarray]:
        """95% limits [area, class] by Student's t on the log scale, as catches are skewed."""
        estimates = self.cruise.estimates
        # A rectangle of n hauls gives n − 1 degrees of freedom, and a lone haul one.
        by_haul = np.maximum(self._sizes - 1, 1) / self._sizes
        degrees = (self.cruise.area_weights > 0) @ by_haul
        cv = self.sd / np.where(estimates > 0, estimates, 1.0)
        factor = np.exp(scipy.special.stdtrit(degrees, 0.975)[:, None] * cv)
        return estimates / factor, estimates * factor


def _partners(hauls: pd.DataFrame) -> np.ndarray:
    """[haul], the place of the nearest other haul of its area, or of any area if its own has no other."""
    positions = on_sphere(*hauls[["lon", "lat"]].to_numpy(float).T)
    partners = nearest_others(positions)
    for places in hauls.groupby("Area").indices.values():
        if len(places) > 1:
            partners[places] = places[nearest_others(positions[places])]
    return partners


def effective_sizes(errors: Errors) -> pd.DataFrame:
    """`CatchRates.effective_sizes` of one cruise: the variance among fish, over that of the survey's estimate."""
    cruise = errors.cruise
    year, quarter = cruise.period
    moments, measured = _length_moments(cruise)
    kind = cruise.classes.name
    has_shares = kind != "quantity" and measure_of(cruise.source) == "numbers" and len(cruise.classes) > 1
    sampled = _aged(cruise, cruise.source) if isinstance(cruise.source, Key) else measured
    rows = []
    for area, name in enumerate(cruise.areas):
        sizes = {"mean length": (measured, _of_mean_length(errors, area, moments))}
        total = cruise.estimates[area].sum()
        if has_shares and total > 0:
            shares = cruise.estimates[area] / total
            of_rates = errors.of_rates(area)
            of_shares = (of_rates - of_rates.sum(1, keepdims=True) * shares) / total
            if kind == "age":
                ages = cruise.classes.to_numpy(float)
                sizes["mean age"] = (sampled, _ratio(shares @ (ages - shares @ ages) ** 2, of_shares @ ages))
            sizes[f"shares at {kind}"] = (sampled, _ratio(shares @ (1 - shares), of_shares))
        is_inside = cruise.area_weights[area] > 0
        for of, (fish, size) in sizes.items():
            rows.append((year, quarter, name, of, int((fish[is_inside] > 0).sum()), fish[is_inside].sum(), size))
    return pd.DataFrame(rows, columns=["year", "quarter", "area", "of", "hauls", "fish", "effective_size"])


def _ratio(among_fish: float, errors: np.ndarray) -> float:
    of_estimate = (errors**2).sum()
    return among_fish / of_estimate if of_estimate > _ROUNDING * among_fish > 0 else np.nan


def _of_mean_length(errors: Errors, area: int, moments: np.ndarray) -> float:
    cruise = errors.cruise
    total, first, second = cruise.area_weights[area] @ (cruise.hauls[["share"]].to_numpy() * moments)
    if total == 0:
        return np.nan
    mean = first / total
    departures = (moments[:, 1:2] - mean * moments[:, :1]) / total
    return _ratio(round(second / total - mean**2, 9), errors.of_mean(area, departures, np.zeros_like(departures)))


def _by_haul(cruise: Cruise, places: np.ndarray, values: pd.Series) -> np.ndarray:
    """[haul], the sum of the `values` of rows whose hauls are at these places in the survey."""
    return np.bincount(places, values, len(cruise.source.survey.hauls))[cruise.hauls.index]


def _length_moments(cruise: Cruise) -> tuple[np.ndarray, np.ndarray]:
    """The sums of 1, L and L² over the catch per effort [haul, 3], and the fish that were measured [haul]."""
    survey = cruise.source.survey
    lengths = survey.lengths[survey.lengths["haul_id"].isin(cruise.hauls["haul_id"])]
    places = survey.rows_of(lengths)
    middles = mid_lengths(lengths)
    sums = np.column_stack([_by_haul(cruise, places, lengths["Count"] * middles**power) for power in range(3)])
    subsampling = lengths.reindex(columns=["SubFactor"])["SubFactor"].fillna(1.0).clip(lower=1)
    return sums / cruise.hauls[["effort"]].to_numpy(), _by_haul(cruise, places, lengths["Count"] / subsampling).round()


def _aged(cruise: Cruise, key: Key) -> np.ndarray:
    fish = key._sample.fish
    return _by_haul(cruise, fish["row"].to_numpy(), fish["NoAtALK"])
