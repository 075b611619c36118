"""Starting values, from the best of many trajectories without noise."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchstock.data.catches import CATCH, Catches
from torchstock.engine.batched import tensor_of, to_numpy
from torchstock.models.biomass.curves import ProductionCurve

_LEAST_LEFT = 0.15  # a start keeps well clear of a collapse
_STRAIN_WEIGHT = 1e3
_K_POINTS = 21
_K_ZOOMS = 6
_LOG_K_OVER_CATCH = 2.75  # the middle of the first search, and how far it reaches to each side
_LOG_K_REACH = 2.25

Growth = Callable[[int, Tensor], Tensor]
"""From a year's number and log B to the production per unit of biomass."""


class RoughHistory(NamedTuple):
    """A curve, and log B and log F [time] that go with it."""

    log_r: float
    log_k: float
    log_biomass: np.ndarray
    log_f: np.ndarray


def candidates(*axes: np.ndarray) -> list[Tensor]:
    """Every combination, as a vector for each axis."""
    return [tensor_of(each.ravel()) for each in np.meshgrid(*axes)]


def misfits(data: Catches, catch: np.ndarray, first: Tensor, growth: Growth) -> tuple[np.ndarray, np.ndarray]:
    """For candidates with these first log biomasses: the misfit to the indices, and log B [candidate, year]."""
    path = [first]
    strain = torch.zeros_like(first)
    for year, taken in enumerate(catch):
        left = 1 + growth(year, path[-1]) - taken * torch.exp(-path[-1])
        strain += (_LEAST_LEFT - left).clamp(0, 1)
        path.append(path[-1] + left.clamp(min=_LEAST_LEFT).log())
    paths = to_numpy(torch.stack(path, 1))
    misfit = _STRAIN_WEIGHT * to_numpy(strain)
    for index in data.indices.values():
        positive = index[index > 0]
        years = np.round(positive.index - data.start).astype(int)
        residuals = np.log(positive.to_numpy()) - paths[:, years]
        misfit += len(positive) * np.log(residuals.var(1) + 1e-4) / 2
    # Among near equals, the smaller stock: an endless one fits a flat index, but no search returns from there.
    return np.nan_to_num(misfit + 0.5 * paths.max(1), nan=np.inf), paths


def _every_year(curve: ProductionCurve) -> Growth:
    return lambda _, log_biomass: curve.growth(log_biomass)


def _zoomed(axis: np.ndarray, centre: float) -> np.ndarray:
    """As many points, from one old spacing under the centre to one above it."""
    spacing = np.ptp(axis) / max(len(axis) - 1, 1)
    return centre + np.linspace(-1, 1, len(axis)) * spacing


def best_curve(
    data: Catches, catch: np.ndarray, shape: float, free: bool, zooms: int = 1
) -> tuple[float, float, np.ndarray]:
    """log r, log K and log B by year. With `free`, the first biomass may lie under K.

    A stock that was fished down fits only on a knife's edge in K, so K is refined for every r and first depletion.
    Further `zooms` refine those two as well.
    """
    rates = np.linspace(-3, 0.2, 17)
    depletions = np.linspace(-1.4, 0, 5) if free else np.zeros(1)
    log_shape = tensor_of(math.log(shape))
    offsets = tensor_of(np.linspace(-1, 1, _K_POINTS))
    for _ in range(zooms):
        log_r, depletion = (each[:, None] for each in candidates(rates, depletions))
        log_k = torch.full_like(log_r, math.log(catch.max()) + _LOG_K_OVER_CATCH)
        reach = _LOG_K_REACH
        for _ in range(_K_ZOOMS):
            tried = log_k + reach * offsets
            curve = ProductionCurve.of(log_r.expand_as(tried).flatten(), tried.flatten(), log_shape)
            misfit, paths = misfits(data, catch, (tried + depletion).flatten(), _every_year(curve))
            best_columns = tensor_of(misfit.reshape(tried.shape).argmin(1))
            log_k = tried.gather(1, best_columns[:, None])
            reach = reach * 2 / (_K_POINTS - 1)
        best = int(misfit.argmin())
        row = best // _K_POINTS
        rates = _zoomed(rates, float(log_r[row]))
        depletions = _zoomed(depletions, float(depletion[row]))
    return float(log_r[row]), float(log_k[row]), paths[best]


def rough_history(data: Catches, times: np.ndarray, shape: float) -> RoughHistory:
    """For a continuous model, at its `times`."""
    lengths = data.lengths(CATCH)
    rates = pd.Series(data.catch.to_numpy() / lengths, data.catch.index + lengths / 2).dropna()
    years = np.arange(data.start, math.ceil(data.end) + 1)
    # Catches by season are averaged first, as the season at mid-year is no guide to the year.
    yearly = rates.groupby(np.floor(rates.index) + 0.5).mean() if lengths.min() < 1 else rates
    catch = np.interp(years[:-1] + 0.5, yearly.index, yearly)
    log_r, log_k, path = best_curve(data, catch, shape, free=True)
    positive = rates[rates > 0]
    log_f = np.log(positive.to_numpy()) - np.interp(positive.index, years, path)
    return RoughHistory(log_r, log_k, np.interp(times, years, path), np.interp(times, positive.index, log_f))
