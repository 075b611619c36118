"""One-step-ahead residuals: each observation against its prediction from all earlier ones.

Every prefix of the observations is a member of one batch, evaluated at the estimated parameters.
"""

from __future__ import annotations

import math

import numpy as np
import pandas as pd
import scipy
import torch
from torch import Tensor

from torchstock.engine.autodiff.terms import Latent, leaves
from torchstock.engine.batched import to_numpy
from torchstock.engine.laplace.backends import using_backend
from torchstock.engine.laplace.marginal import Laplace
from torchstock.engine.laplace.truncation import up_to
from torchstock.engine.laplace.uncertainty import joint_of
from torchstock.errors import InputError, warn
from torchstock.fitting.capabilities import first_state_prior, settling_years, terms_so_far
from torchstock.fitting.devices import resolve_device, working_size
from torchstock.fitting.model import Model
from torchstock.fitting.own_terms import check_normal_observations
from torchstock.fitting.result import Fit
from torchstock.studies.study import Study

_GROUPS = 5  # each is cut off at its own last time
_SMALLEST_GROUP = 128  # prefixes; fewer cost about as much
_ACCURACY = 1e-4
_MAX_LAGS = 10


def residuals(fit: Fit, *, device: str | torch.device = "auto") -> Study:
    """The tables are `tests`, by fleet, and `residuals`, which are independent standard normal if the model is right.

    A state-space model's first years, two for SAM, have none. The tests are for bias (t test), normality
    (Shapiro-Wilk) and autocorrelation in time (Ljung-Box, summed over ages).
    """
    fit.internal.single("computing residuals")
    model = fit.model.to(resolve_device(device))
    check_normal_observations(model, "computing residuals")
    table = model.observation_table().assign(observed=to_numpy(model.observed)[0])
    integrated = joint_of(Laplace(), model) is not None
    skipped_years = settling_years(model) if integrated else 0
    first_year = np.floor(table["year"].min()) + skipped_years
    settled = (table["year"] >= first_year) & (table["kind"] != "biology")
    cells = np.flatnonzero(settled & table["observed"].notna())
    if len(cells) == 0:
        raise InputError("there are no observations after the first years, so there is nothing to predict")
    times = _latest_times(model)[cells] if integrated else None
    with using_backend(fit.internal.settings.backend):
        rises, slopes = _steps(model, cells, times, working_size(model, fit.internal.settings.memory_gb))
    # For a normal prediction r² exp(r²) = h² exp(2Δ) / 2π, with Δ the rise in the objective and h its slope.
    with np.errstate(divide="ignore"):
        logs = 2 * np.log(np.abs(slopes)) + 2 * rises - math.log(2 * math.pi)
    squares = scipy.special.wrightomega(logs).real  # which solves x + log x = logs
    table["residual"] = pd.Series(np.sign(slopes) * np.sqrt(squares), cells)
    failed = int(np.isnan(rises).sum())
    if failed:
        warn(f"{failed} residual(s) could not be computed, because the earlier data leave the states without a mode")
    tests = [{"fleet": fleet, **_tests(own)} for fleet, own in table[settled].groupby("fleet", sort=False)]
    table = table[table["kind"] != "biology"].drop(columns="kind").reset_index(drop=True)
    return Study("residuals", {"tests": pd.DataFrame(tests), "residuals": table}, fit)


def _latest_times(model: Model) -> np.ndarray:
    """For each cell, the latest time of any state on which it or an earlier cell depends."""
    latest = np.zeros(model.observed.shape[1], dtype=np.int64)
    for each in model.observations(model.theta.unpack()):
        cells = to_numpy(each.cells)
        for table in (to_numpy(leaf.index) for leaf in leaves(each.mean) if isinstance(leaf, Latent)):
            # The parts of a list share their rows, though not their columns.
            rows = table.max(-1, keepdims=True) if isinstance(each.mean, list) and table.ndim > 1 else table
            latest[cells] = np.maximum(latest[cells], rows // model.states.shape[2])
    return np.maximum.accumulate(latest)


def _steps(model: Model, cells: np.ndarray, times: np.ndarray | None, working: int) -> tuple[np.ndarray, np.ndarray]:
    """For each of `cells`, the rise Δ in the objective on adding it, and the objective's slope h in it.

    States after a cell's time have no bearing on it and are left out, so a cell that opens a new time needs its own
    baseline. So does one that follows a missing cell, to which a model may give a prior.
    """
    cut = times is not None
    if times is None:
        times = np.zeros_like(cells)
    opens_time = np.diff(times, prepend=-1) != 0
    follows_gap = np.diff(cells, prepend=-2) != 1
    # The prefixes stand in a row. A cell's own is at its place, and its baseline just before.
    places = np.arange(len(cells)) + np.cumsum(opens_time | follows_gap)
    lasts = np.empty(places[-1] + 1, dtype=np.int64)
    lasts[places - 1] = cells - 1
    lasts[places] = cells
    horizons = np.empty_like(lasts)
    horizons[places - 1] = times
    horizons[places] = times

    size = min(working, max(len(lasts) // _GROUPS + 1, _SMALLEST_GROUP))
    # Each group's objectives have a constant of their own, so the groups overlap and no difference spans two.
    groups = [slice(low, low + size + 1) for low in range(0, len(lasts) - 1, size)]
    parts = [_prefixes(model, lasts[group], horizons[group], cut) for group in groups]
    rises = torch.cat([values.diff() for values, _ in parts])
    slopes = torch.cat([own[1:] for _, own in parts])
    return to_numpy(rises)[places - 1], to_numpy(slopes)[places - 1]


def _prefixes(model: Model, lasts: np.ndarray, horizons: np.ndarray, cut: bool) -> tuple[Tensor, Tensor]:
    """The objective given the cells up to `lasts` and the states up to `horizons`, and its slope in the last cell."""
    last = torch.as_tensor(lasts, device=model.states.device)[:, None]
    horizon = torch.as_tensor(horizons, device=model.states.device)
    observed = model.observed.expand(len(last), -1).clone().requires_grad_()
    included = torch.arange(observed.shape[1], device=last.device) <= last
    start = model.states[:, : horizons.max() + 1].expand(len(last), -1, -1)
    with torch.enable_grad():
        densities = terms_so_far(model, model.theta.unpack(model.theta.values.detach()), observed, included)
        if cut:
            densities = up_to([*densities, *first_state_prior(model)], model.states, start.shape[1], horizon)
        value = Laplace()(densities, start, observed.new_full((len(last),), _ACCURACY)).value
        (slope,) = torch.autograd.grad(value.sum(), observed)
    return value.detach(), slope.gather(1, last.clamp(min=0))[:, 0]


def ljung_box(series: np.ndarray) -> tuple[float, int]:
    """Q and its degrees of freedom, for a series in which NaN is a gap."""
    count = int(np.isfinite(series).sum())
    statistic = 0.0
    freedom = 0
    for lag in range(1, min(_MAX_LAGS, count // 5) + 1):
        centred = series - np.nanmean(series)
        products = centred[lag:] * centred[:-lag]
        pairs = int(np.isfinite(products).sum())
        if pairs:
            correlation = np.nansum(products) / np.nansum(centred**2)
            statistic += count * (count + 2) * correlation**2 / pairs
            freedom += 1
    return statistic, freedom


def normality_tests(residuals: pd.Series) -> dict[str, float]:
    """Their number, mean and sd, and the p-values of a t test and of Shapiro-Wilk's. NaN is left out."""
    values = residuals.dropna()
    enough = len(values) >= 3
    return {
        "n": len(values),
        "mean": values.mean(),
        "sd": values.std(),
        "bias_p": scipy.stats.ttest_1samp(values, 0).pvalue if enough else np.nan,
        "normality_p": scipy.stats.shapiro(values).pvalue if enough else np.nan,
    }


def _tests(own: pd.DataFrame) -> dict[str, float]:
    by_age = [ljung_box(series.to_numpy()) for _, series in own.groupby("age")["residual"]]
    statistic, freedom = np.sum(by_age, axis=0)
    ljung_box_p = scipy.stats.chi2.sf(statistic, freedom) if freedom else np.nan
    return normality_tests(own["residual"]) | {"ljung_box_p": ljung_box_p}
