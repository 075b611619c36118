"""Where a SPiCT fit starts: its parameters, and a path that goes with them."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import pandas as pd
from torch import Tensor

from torchstock.data.catches import CATCH, EFFORT, Catches
from torchstock.engine.batched import tensor_of
from torchstock.engine.parameters import Parameter, Parameters
from torchstock.models.biomass.base import CONTRAST, RATIOS
from torchstock.models.biomass.continuous import START_SD, catchabilities, noise_parameters
from torchstock.models.biomass.curves import ProductionCurve
from torchstock.models.biomass.euler_grid import EulerGrid
from torchstock.models.biomass.productivity import ConstantGrowth
from torchstock.models.biomass.robust import mixture_parameters
from torchstock.models.biomass.spict_settings import SPiCTSettings
from torchstock.models.biomass.starts import rough_history

_NEIGHBOURHOOD = 5  # values, whose median an outlier is judged by
_OUTLYING = 3.0  # sds of the steps
_HIGH_FS = (1.0, 3.0)  # per year


def starting_point(
    data: Catches, settings: SPiCTSettings, grid: EulerGrid, growth: ConstantGrowth
) -> tuple[dict[str, Parameter], Tensor]:
    """The parameters, but for those of the seasons, and the states [point, state]."""
    shape = settings.n or 2
    data = _without_outliers(data, settings.robust)
    history = rough_history(_with_some_index(data), grid.times, shape)
    curve = ProductionCurve.of(*tensor_of([history.log_r, history.log_k, math.log(shape)]))
    of_growth = growth.declared(float(curve.log_bmsy + curve.log_fmsy))
    parameters = {
        "logm": of_growth.pop("logm"),
        "logK": Parameter(history.log_k, meanings=["log carrying capacity"], advice=CONTRAST),
        "logq": catchabilities(data, grid.times, history.log_biomass),
        "logn": Parameter(math.log(shape), meanings=["log shape"], advice="hold the shape at n = 2"),
        **noise_parameters(data, settings.alpha, settings.beta),
        **of_growth,
    }
    if data.effort is not None:
        rates = _rates(data, EFFORT)
        log_q = float((np.interp(rates.index, grid.times, history.log_f) - np.log(rates)).mean())
        parameters["logqf"] = Parameter(log_q, meanings=["log F per unit of effort"], advice=CONTRAST)
        parameters["logsde"] = Parameter(math.log(START_SD), meanings=["log observation sd, effort"], advice=RATIOS)
    if settings.robust:
        parameters |= mixture_parameters()
    path = [history.log_biomass, history.log_f]
    if settings.time_varying_growth:
        path.append(np.zeros(len(grid.times)))
    return parameters, grid.states(*(tensor_of(part)[None] for part in path))[0]


def hard_fished_starts(theta: Parameters, grid: EulerGrid, states: Tensor) -> list[dict[str, Tensor]]:
    """The same catches and trends, from a small and productive stock that is at a quarter of its capacity.

    Data that fit a large stock with a low F often fit this story as well, and no search leads from one to the other.
    """
    starts = []
    log_b, log_f, *others = grid.path(states).unbind(2)
    log_catch = (log_b + log_f).mean(1, keepdim=True)
    for f in _HIGH_FS:
        shrinking = math.log(f) - log_f.mean(1, keepdim=True)
        values = theta.initial().clone()
        values[:, theta.columns("logK")] = log_catch - math.log(f) + math.log(4)
        values[:, theta.columns("logm")] = log_catch + math.log(2)
        of_catchability = [place for place, name in enumerate(theta.names) if name.startswith("logq")]
        values[:, of_catchability] += shrinking
        starts.append({"theta.values": values, "states": grid.states(log_b - shrinking, log_f + shrinking, *others)})
    return starts


def _rates(data: Catches, name: str) -> pd.Series:
    """The catch or the effort per year, where it is above zero, at the middle of each period."""
    values = data.observed_series()[name]
    lengths = data.lengths(name)
    rates = (values / lengths).set_axis(values.index + lengths / 2)
    return rates[rates > 0]


def _with_some_index(data: Catches) -> Catches:
    """Without an index, the catch per unit of effort shows how the stock has moved."""
    if data.indices:
        return data
    catch = _rates(data, CATCH)
    effort = _rates(data, EFFORT)
    return replace(data, indices={"cpue": np.interp(effort.index, catch.index, catch) / effort})


def _without_outliers(data: Catches, robust: list[str]) -> Catches:
    """With robust errors the states have several modes. This starts them in the one that passes the outliers by."""
    series = data.observed_series()
    for name in robust:
        logs = np.log(series[name].where(series[name] > 0))
        usual = logs.rolling(_NEIGHBOURHOOD, center=True, min_periods=1).median()
        step_sd = 1.48 * logs.diff().abs().median()
        series[name] = series[name].mask((logs - usual).abs() > _OUTLYING * step_sd, np.exp(usual))
    effort = None if data.effort is None else series[EFFORT]
    return replace(data, catch=series[CATCH], indices={name: series[name] for name in data.indices}, effort=effort)
