"""Parametric and residual bootstraps, with percentile and bias-corrected intervals."""

from __future__ import annotations

from functools import partial
from typing import Any, Unpack

import numpy as np
import pandas as pd
import torch
from scipy.special import ndtr, ndtri
from torch import Tensor

from torchstock.checks import check_level
from torchstock.engine.batched import to_numpy
from torchstock.errors import InputError
from torchstock.fitting import rng
from torchstock.fitting.batch import Batch
from torchstock.fitting.capabilities import ResamplesYears
from torchstock.fitting.model import Model
from torchstock.fitting.own_terms import check_normal_observations
from torchstock.fitting.result import Fit
from torchstock.fitting.runner import RunOptions, Scenario
from torchstock.studies._selftest import simulated_for
from torchstock.studies.outcomes import outcomes
from torchstock.studies.performance import convergence
from torchstock.studies.study import Study, base_of, run_study
from torchstock.studies.truth import truth_of


def bootstrap(
    fit: Fit,
    replicates: int,
    *,
    seed: int = 1,
    kind: str = "parametric",
    states: str = "conditional",
    level: float = 0.95,
    **run: Unpack[RunOptions],
) -> Study:
    """Intervals for every parameter and derived quantity. The tables are `intervals` and `convergence`.

    A replicate's value is the estimate plus that refit's error against its own truth, on the scale of estimation.
    With the states kept this is the refit's estimate itself.

    Args:
        kind: "parametric" draws normal errors; "residual" resamples each fleet's standardised residuals; "years",
            for Gadget, resamples each component's years.
        states: as in `Fit.simulate`. "fitted" lacks the process error, and "new" wanders from this stock's history.
    """
    if kind not in ("parametric", "residual", "years"):
        raise InputError(f"the kind of bootstrap is {kind!r}; choose parametric, residual or years")
    check_level(level)
    base = base_of(fit, "a bootstrap")
    rng.check_replicates(replicates, seed, states)
    if kind == "residual":
        check_normal_observations(base, "a residual bootstrap")
    makers: dict[str, Any] = {
        "parametric": (simulated_for, base, None),
        "residual": (_resampled, base),
        "years": (_by_years, base),
    }
    scenario = Scenario(base, range(replicates), partial(*makers[kind], seed, states))
    options = {"replicates": replicates, "seed": seed, "states": states, "method": kind}
    return run_study("bootstrap", fit, [scenario], options, partial(_tables, fit.internal.with_errors(), level), run)


def residual_pools(model: Model) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each fleet, its observed cells and their residuals, uncorrelated and rescaled to mean 0 and variance 1.

    Fitted states absorb part of the errors, so without the rescaling every replicate would be too quiet.
    """
    residuals = np.full(len(model.observation_table()), np.nan)
    with torch.no_grad():
        for each in model.observations(model.theta.unpack()):
            residuals[to_numpy(each.cells)] = to_numpy(each.density(model.observed).standardised(model.states))[0]
    pools = []
    for fleet, rows in model.observation_table().groupby("fleet", sort=False).indices.items():
        cells = rows[np.isfinite(residuals[rows])]
        if len(cells) and not residuals[cells].std() > 0:
            raise InputError(f"{fleet} has too few residuals to resample; use the parametric bootstrap")
        if len(cells):
            pools.append((cells, (residuals[cells] - residuals[cells].mean()) / residuals[cells].std()))
    return pools


def _resampled(base: Model, seed: int, states: str, replicates: range) -> tuple[Model, dict[str, Tensor]]:
    pools = residual_pools(base)

    def errors(stream: np.random.Generator) -> np.ndarray:
        drawn = np.zeros(base.observed.shape[1])
        for cells, pool in pools:
            drawn[cells] = stream.choice(pool, len(cells))
        return drawn

    simulated = rng.simulate(base, replicates, seed, states, errors)
    return simulated, truth_of(simulated, simulated)


def _by_years(base: Model, seed: int, states: str, replicates: range) -> tuple[Model, dict[str, Tensor]]:
    if not isinstance(base, ResamplesYears):
        raise InputError(f"{base.family} cannot resample its years; choose the parametric or the residual bootstrap")
    shape = base.year_noise_shape()
    same = base.select([0] * len(replicates), replicates)
    return same.with_years_drawn(rng.draws(seed, replicates, lambda x: x.random(shape), base.states)), truth_of(
        same, same
    )


def bootstrap_limits(values: np.ndarray, estimate: float, level: float) -> list[float]:
    """The percentile limits, then Efron's bias-corrected ones, which need replicates on both sides of the estimate."""
    tails = ndtri(np.array([1 - level, 1 + level]) / 2)
    below = np.mean(values < estimate) + np.mean(values == estimate) / 2
    corrected = np.quantile(values, ndtr(2 * ndtri(below) + tails)) if 0 < below < 1 else [np.nan, np.nan]
    return [*np.quantile(values, ndtr(tails)), *corrected]


def _tables(base: Batch, level: float, refits: dict[str, Batch]) -> dict[str, pd.DataFrame]:
    (batch,) = refits.values()
    parts = []
    for own, outcome in zip(outcomes(base), outcomes(batch), strict=True):
        estimate, half = own.value[0], ndtri((1 + level) / 2) * own.sd[0]
        errors = pd.DataFrame((outcome.value - outcome.truth)[batch.converged].T, outcome.keys["quantity"])
        errors = errors.reindex(own.keys["quantity"]) if own.is_parameter else errors
        limits = np.full((len(estimate), 4), np.nan)
        for row, column in enumerate(errors.to_numpy()):
            if len(finite := column[np.isfinite(column)]) > 1 and np.isfinite(estimate[row]):
                limits[row] = bootstrap_limits(estimate[row] + finite, estimate[row], level)
        names = ("estimate", "delta_low", "delta_high", "percentile_low", "percentile_high", "bc_low", "bc_high")
        columns = dict(
            zip(names, own.natural(np.vstack([estimate, estimate - half, estimate + half, limits.T])), strict=True)
        )
        parts.append(own.keys.assign(**columns, n=errors.notna().sum(axis=1).to_numpy())[np.isfinite(estimate)])
    # The study's series are then the replicates' values, which scatter about the estimate.
    for name in (*batch.derived_names(True), *batch.derived_names(False)):
        batch.estimates.derived[name] += base.estimates.derived[name].cpu() - batch.estimates.truth[name]
    return {"intervals": pd.concat(parts, ignore_index=True), "convergence": convergence(batch)}
