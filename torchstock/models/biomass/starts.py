"""Starting values, from the best of many trajectories without noise."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchstock.data.catches import Catches
from torchstock.engine.batched import to_numpy
from torchstock.models.biomass.base import tensor_of
from torchstock.models.biomass.curves import Curve

_LEAST_LEFT = 0.15  # a start keeps well clear of a collapse


def candidates(*axes: np.ndarray) -> list[Tensor]:
    """Every combination, as a vector for each axis."""
    return [tensor_of(each.ravel()) for each in np.meshgrid(*axes)]


def best_path(
    data: Catches, catch: np.ndarray, first: Tensor, growth: Callable[[int, Tensor], Tensor]
) -> tuple[int, np.ndarray]:
    """Of candidates with these first log biomasses and growth rates by year: the one that follows the indices best."""
    path, strain = [first], torch.zeros_like(first)
    for year, taken in enumerate(catch):
        left = 1 + growth(year, path[-1]) - taken * torch.exp(-path[-1])
        strain += (_LEAST_LEFT - left).clamp(0, 1)
        path.append(path[-1] + left.clamp(min=_LEAST_LEFT).log())
    paths, misfit = to_numpy(torch.stack(path, 1)), 1e3 * to_numpy(strain)
    for series in (series[series > 0] for series in data.indices.values()):
        residuals = np.log(series.to_numpy()) - paths[:, np.round(series.index - data.start).astype(int)]
        misfit += len(series) * np.log(residuals.var(1) + 1e-4) / 2
    # Among near equals, the smaller stock: an endless one fits a flat index, but no search returns from there.
    best = int(np.nanargmin(misfit + 0.5 * paths.max(1)))
    return best, paths[best]


def best_curve(data: Catches, catch: np.ndarray, shape: float, free: bool) -> tuple[float, float, np.ndarray]:
    """log r, log K and log B by year."""
    depletions = np.log([1.0, 0.7, 0.45, 0.25] if free else [1.0])
    log_r, log_k, depletion = candidates(
        np.linspace(-3, 0.2, 25), np.log(catch.max()) + np.linspace(0.5, 5, 90), depletions
    )
    curve = Curve.of(log_r, log_k, torch.full_like(log_r, math.log(shape)))
    best, path = best_path(data, catch, log_k + depletion, lambda _, log_biomass: curve.growth(log_biomass))
    return float(log_r[best]), float(log_k[best]), path


def rough_history(data: Catches, times: np.ndarray, shape: float) -> tuple[float, float, np.ndarray, np.ndarray]:
    """For a continuous model: log r, log K, and log B and log F at `times`."""
    rates = (data.catch / data.durations).dropna()
    middles = rates.index + np.asarray(data.durations[rates.index]) / 2  # type: ignore[index]
    years = np.arange(data.start, math.ceil(data.end) + 1)
    log_r, log_k, path = best_curve(data, np.interp(years[:-1] + 0.5, middles, rates), shape, free=True)
    log_biomass = np.interp(times, years, path)
    positive = (rates > 0).to_numpy()
    log_f = np.log(rates[positive].to_numpy()) - np.interp(middles[positive], years, path)
    return log_r, log_k, log_biomass, np.interp(times, middles[positive], log_f)
