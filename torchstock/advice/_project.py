"""Equilibrium yield and projections of a biomass model, at the estimates and without noise."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchstock.advice.targets import crossing
from torchstock.engine.batched import to_numpy
from torchstock.errors import InputError, warn
from torchstock.fitting.batch import Batch, long_table
from torchstock.fitting.devices import CPU
from torchstock.fitting.fit import on_device
from torchstock.fitting.result import Fit
from torchstock.models.biomass.base import BiomassModel
from torchstock.models.biomass.theta_logistic import ThetaLogistic

MAX_YEARS = 10_000
_NEARLY_NONE = 1e-9


def _theta(batch: Batch) -> dict[str, Tensor]:
    """The estimates, which are NaN for a member that did not converge."""
    failed = ~batch.estimates.converged[:, None]
    return batch.model.theta.unpack(batch.estimates.values.masked_fill(failed, torch.nan))


def equilibrium(fit: Fit, points: int = 101) -> pd.DataFrame:
    """The production curve: for biomasses from 0 to K, the yield and the fishing rate f that keep each as it is.

    The prawn model has no K, so its line runs to its largest biomass. Where productivity changes, the curve is that
    of the last regime, or of the mean growth. It runs on the CPU.
    """
    if not 2 <= points <= MAX_YEARS:
        raise InputError(f"the number of points is {points}; give 2 to {MAX_YEARS}")
    return on_device(fit, CPU).internal.table(lambda batch: [_curve(batch, points)])


def _curve(batch: Batch, points: int) -> pd.DataFrame:
    model = batch.model
    if not isinstance(model, BiomassModel | ThetaLogistic):
        raise InputError(f"an equilibrium yield needs a biomass model, not {model.family}")
    derived = batch.estimates.derived
    log_top = derived["log_k"] if "log_k" in derived else derived["log_biomass"].amax(1)
    shares = torch.linspace(0, 1, points, dtype=log_top.dtype, device=log_top.device).clamp(min=_NEARLY_NONE)
    log_biomass = log_top + shares.log()[:, None]
    biomass = to_numpy(log_biomass.exp().T)
    surplus = to_numpy(model.surplus(_theta(batch), log_biomass).T)
    return long_table(model, {}, {"biomass": biomass, "yield": surplus, "f": surplus / biomass})


def rate_for(catch_at: Callable[[Tensor], Tensor], target: Tensor, highest: float) -> Tensor:
    """The fishing rate that takes the `target` catch, or the highest allowed where none does."""
    return crossing(lambda rate: catch_at(rate) - target, torch.zeros_like(target), torch.full_like(target, highest))


def project(
    fit: Fit,
    years: int | None = None,
    *,
    catch: float | Sequence[float] | None = None,
    f: float | Sequence[float] | None = None,
) -> pd.DataFrame:
    """Biomass, catch and f for each year after the data, under a `catch` or a fishing rate `f`.

    Give one number, or one for each year. `f` is a harvest rate, or an F for a model in continuous time. A catch
    that the stock cannot supply is cut to what the highest rate takes, and the rest is the column `shortfall`.
    It runs on the CPU.
    """
    if (catch is None) == (f is None):
        raise InputError("a projection takes either catch or f")
    targets = np.atleast_1d(np.asarray(f if catch is None else catch, dtype=float))
    years = len(targets) if years is None else years
    is_valid = np.isfinite(targets) & (targets >= 0)
    if not 1 <= years <= MAX_YEARS or targets.shape not in ((1,), (years,)) or not is_valid.all():
        raise InputError(f"a projection takes 1 to {MAX_YEARS} years, and one value of 0 or more, or one for each")
    yearly = np.broadcast_to(targets, years).tolist()
    table = on_device(fit, CPU).internal.table(lambda batch: [_projected(batch, yearly, catch is not None)])
    short = table[table["shortfall"] > 0]
    if len(short):
        warn(f"{short['member'].iloc[0]} cannot supply the catch in {short['year'].iloc[0]}; see the column shortfall")
    return table


def _projected(batch: Batch, targets: list[float], by_catch: bool) -> pd.DataFrame:
    model = batch.model
    if not isinstance(model, BiomassModel):
        raise InputError(f"a projection needs a model of catches and indices, not {model.family}")
    if not by_catch and max(targets) > model.highest_rate:
        raise InputError(f"f is {max(targets):g}, but this model allows at most {model.highest_rate:g}")
    first = model.years.index(model.first_forecast_year())
    log_biomass = batch.estimates.derived["log_biomass"][:, first].masked_fill(~batch.estimates.converged, torch.nan)
    rows = []
    for value, theta in zip(targets, model.coming_parameters(_theta(batch), len(targets)), strict=True):
        target = torch.full_like(log_biomass, value)
        rate = target
        if by_catch:
            rate = rate_for(partial(_catch_at, model, theta, log_biomass), target, model.highest_rate)
        following, taken = model.advance(theta, log_biomass, rate)
        shortfall = torch.zeros_like(taken)
        if by_catch:
            shortfall = torch.where(taken < target * (1 - _NEARLY_NONE), target - taken, 0.0)
        rows.append(
            {
                "biomass": log_biomass.exp(),
                "catch": taken,
                "f": rate.masked_fill(taken.isnan(), torch.nan),
                "shortfall": shortfall,
                "biomass_after": following.exp(),
            }
        )
        log_biomass = following
    columns = {name: to_numpy(torch.stack([row[name] for row in rows], 1)) for name in rows[0]}
    return long_table(model, {"year": model.years[first] + np.arange(len(targets))}, columns)


def _catch_at(model: BiomassModel, theta: dict[str, Tensor], log_biomass: Tensor, rate: Tensor) -> Tensor:
    return model.advance(theta, log_biomass, rate)[1]
