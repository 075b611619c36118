"""Starting values, from the best of many trajectories without noise."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchstock.data.catches import Catches
from torchstock.engine.batched import tensor_of, to_numpy
from torchstock.models.biomass.curves import ProductionCurve

_LEAST_LEFT = 0.15  # a start keeps well clear of a collapse
_K_POINTS, _K_ZOOMS = 21, 6

Growth = Callable[[int, Tensor], Tensor]


def candidates(*axes: np.ndarray) -> list[Tensor]:
    """Every combination, as a vector for each axis."""
    return [tensor_of(each.ravel()) for each in np.meshgrid(*axes)]


def misfits(data: Catches, catch: np.ndarray, first: Tensor, growth: Growth) -> tuple[np.ndarray, np.ndarray]:
    """For candidates with these first log biomasses and yearly growth rates: the misfit to the indices, and log B."""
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
    return np.nan_to_num(misfit + 0.5 * paths.max(1), nan=np.inf), paths


def _every_year(curve: ProductionCurve) -> Growth:
    return lambda _, log_biomass: curve.growth(log_biomass)


def best_curve(
    data: Catches, catch: np.ndarray, shape: float, free: bool, zooms: int = 1
) -> tuple[float, float, np.ndarray]:
    """log r, log K and log B by year.

    A stock that was fished down fits only on a knife's edge in K, so K is refined for every r and first depletion.
    Further `zooms` refine those two as well.
    """
    rates, depletions = np.linspace(-3, 0.2, 17), np.linspace(-1.4, 0, 5) if free else np.zeros(1)
    for _ in range(zooms):
        log_r, depletion = (each[:, None] for each in candidates(rates, depletions))
        log_k, reach = torch.full_like(log_r, math.log(catch.max()) + 2.75), 2.25
        for _ in range(_K_ZOOMS):
            tried = log_k + reach * tensor_of(np.linspace(-1, 1, _K_POINTS))
            curve = ProductionCurve.of(log_r.expand_as(tried).flatten(), tried.flatten(), tensor_of(math.log(shape)))
            misfit, paths = misfits(data, catch, (tried + depletion).flatten(), _every_year(curve))
            log_k, reach = (
                tried.gather(1, tensor_of(misfit.reshape(tried.shape).argmin(1))[:, None]),
                reach * 2 / (_K_POINTS - 1),
            )
        best = int(misfit.argmin())
        row = best // _K_POINTS
        rates, depletions = (
            float(x[row]) + np.linspace(-1, 1, len(axis)) * np.ptp(axis) / max(len(axis) - 1, 1)
            for x, axis in ((log_r, rates), (depletion, depletions))
        )
    return float(log_r[row]), float(log_k[row]), paths[best]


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
