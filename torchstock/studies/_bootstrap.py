"""Parametric and residual bootstraps, and the intervals that their refits give."""

from __future__ import annotations

from functools import partial
from typing import Any, Unpack

import numpy as np
import pandas as pd
import scipy
import torch
from torch import Tensor

from torchstock.checks import check_level
from torchstock.engine.batched import to_numpy
from torchstock.engine.optimise.estimates import Role
from torchstock.errors import InputError, warn
from torchstock.fitting import rng
from torchstock.fitting.batch import Batch
from torchstock.fitting.capabilities import ResamplesYears
from torchstock.fitting.checkpoints import Store
from torchstock.fitting.coverage import coverage_notes, is_measured
from torchstock.fitting.model import Model
from torchstock.fitting.own_terms import check_normal_observations
from torchstock.fitting.result import Fit
from torchstock.fitting.runner import RunOptions, Scenario
from torchstock.studies._selftest import simulated_for
from torchstock.studies.intervals import (
    bias_corrected_limits,
    fewest_replicates,
    percentile_limits,
    pivot_limits,
    studentised_limits,
)
from torchstock.studies.outcomes import Outcome, outcomes
from torchstock.studies.performance import convergence, joined
from torchstock.studies.study import Study, base_of, run_study
from torchstock.studies.truth import truth_of

_LIMITS = ("low", "high", "delta_low", "delta_high", "percentile_low", "percentile_high", "bc_low", "bc_high")
_UNMEASURED = "How often they hold the truth has not been measured for this model and these options."


def bootstrap(
    fit: Fit,
    replicates: int,
    *,
    seed: int = 1,
    kind: str = "parametric",
    states: str = "new",
    level: float = 0.95,
    **run: Unpack[RunOptions],
) -> Study:
    """Intervals for every parameter and derived quantity. The tables are `intervals` and `convergence`.

    Data are simulated from the fit and refitted. Each refit's error against its own truth, over its standard error,
    shows how many standard errors the limits need. That gives `low` and `high`, the interval to use. `corrected` is the
    estimate less the median error, and `delta_coverage` is how often the refits' usual limits held their truths.

    Args:
        kind: "parametric" draws normal errors; "residual" resamples each fleet's standardised residuals; "years",
            for Gadget, resamples each component's years.
        states: as in `selftest`. Any but "new" leaves the process variances too little room to vary.
    """
    if kind not in ("parametric", "residual", "years"):
        raise InputError(f"the kind of bootstrap is {kind!r}; choose parametric, residual or years")
    check_level(level)
    base = base_of(fit, "a bootstrap")
    rng.check_replicates(replicates, seed, states)
    if kind == "residual":
        check_normal_observations(base, "a residual bootstrap")
    is_studentised = base.has_likelihood
    held = {} if run.get("out") is None else Store(run["out"] or "").identity()
    if is_studentised and held.get("kind") == "bootstrap" and held.get("standard_errors") is False:
        # The first release refitted without standard errors, and by default drew the states given the data.
        is_studentised = False
        states = "conditional" if (states, held.get("states")) == ("new", "conditional") else states
        warn(
            f"{run['out']} holds a bootstrap of an earlier release, which goes on as it began, with the states "
            f'"{states}" and no standard errors. Its limits are too narrow; a new folder gets the better ones'
        )
    makers: dict[str, Any] = {
        "parametric": partial(simulated_for, base, None, seed, states),
        "residual": partial(_resampled, base, seed, states),
        "years": partial(_by_years, base, seed),
    }
    scenario = Scenario(base, range(replicates), makers[kind])
    options = {"replicates": replicates, "seed": seed, "states": states, "method": kind}
    tables = partial(_tables, fit.internal.with_errors(), level, kind == "years")
    notes = partial(_notes, fit.internal.with_errors(), states, kind, level)
    return run_study("bootstrap", fit, [scenario], options, tables, run, intervals=is_studentised, notes=notes)


def residual_pools(model: Model) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each fleet, its observed cells and their residuals, uncorrelated and rescaled to mean 0 and variance 1.

    Fitted states absorb part of the errors, so without the rescaling every replicate would be too quiet.
    """
    residuals = np.full(len(model.observation_table()), np.nan)
    with torch.no_grad():
        for each in model.observations(model.theta.unpack()):
            standardised = each.density(model.observed).standardised(model.states)
            residuals[to_numpy(each.cells)] = to_numpy(standardised)[0]
    pools = []
    for fleet, rows in model.observation_table().groupby("fleet", sort=False).indices.items():
        cells = rows[np.isfinite(residuals[rows])]
        if not len(cells):
            continue
        own = residuals[cells]
        if not own.std() > 0:
            raise InputError(f"{fleet} has too few residuals to resample; use the parametric bootstrap")
        pools.append((cells, (own - own.mean()) / own.std()))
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


def _by_years(base: Model, seed: int, replicates: range) -> tuple[Model, dict[str, Tensor]]:
    if not isinstance(base, ResamplesYears):
        raise InputError(f"{base.family} cannot resample its years; choose the parametric or the residual bootstrap")
    shape = base.year_noise_shape()
    same = base.select([0] * len(replicates), replicates)
    uniform = rng.draws(seed, replicates, lambda stream: stream.random(shape), base.states)
    return same.with_years_drawn(uniform), truth_of(same, same)


def limits_of(
    estimate: float, sd: float, errors: np.ndarray, sds: np.ndarray, level: float, by_percentiles: bool = False
) -> dict[str, float]:
    """One row of the table, on the scale of estimation. `errors` and `sds` [replicate] are those of its refits."""
    z = scipy.special.ndtri((1 + level) / 2)
    row = dict.fromkeys((*_LIMITS, "corrected", "delta_coverage"), np.nan)
    row["delta_low"] = estimate - z * sd
    row["delta_high"] = estimate + z * sd
    is_known = np.isfinite(errors)
    errors = errors[is_known]
    sds = sds[is_known]
    if len(errors) < 2:
        return row
    row["corrected"] = estimate - np.median(errors)
    row["percentile_low"], row["percentile_high"] = percentile_limits(estimate + errors, level)
    row["bc_low"], row["bc_high"] = bias_corrected_limits(estimate + errors, estimate, level)
    if by_percentiles:
        row["low"], row["high"] = percentile_limits(estimate + errors, level)
    elif sd > 0 and (sds > 0).any():
        # A log sd that runs off to −∞ has no standard error. On the way there its error over that goes to zero.
        with np.errstate(all="ignore"):
            pivots = np.where(sds > 0, errors / sds, 0.0)
        row["low"], row["high"] = studentised_limits(estimate, sd, pivots, level)
        row["delta_coverage"] = np.mean(np.abs(errors) <= z * sds)
    else:
        row["low"], row["high"] = pivot_limits(estimate, 1.0, errors, level)
    return row


def _intervals(own: Outcome, refits: Outcome, good: np.ndarray, level: float, by_percentiles: bool) -> pd.DataFrame:
    errors = (refits.value - refits.truth)[good]
    sds = refits.sd[good]
    # A parameter can be estimated in the fit and in none of the refits.
    names = refits.keys["quantity"].tolist()
    rows = []
    for place, name in enumerate(own.keys["quantity"]):
        estimate = own.value[0, place]
        columns = [place] if not own.is_parameter else [names.index(name)] if name in names else []
        its_errors = errors[:, columns].ravel()
        limits = limits_of(estimate, own.sd[0, place], its_errors, sds[:, columns].ravel(), level, by_percentiles)
        rows.append({"estimate": estimate, **limits, "n": np.isfinite(its_errors).sum()})
    on_own_scale = ["estimate", *_LIMITS, "corrected"]
    table = pd.DataFrame(rows, columns=[*on_own_scale, "delta_coverage", "n"])
    is_defined = np.isfinite(own.value[0])
    table[on_own_scale] = own.natural(table[on_own_scale].to_numpy(float))
    return own.keys.join(table)[is_defined]


def _at_limits(base: Batch) -> list[str]:
    """The parameters that stopped at a bound, or ran off to where they have no effect."""
    is_stuck = np.isin(to_numpy(base.estimates.roles)[0], (Role.AT_BOUND, Role.AT_LIMIT))
    return np.array(base.model.theta.names)[is_stuck].tolist()


def _tables(base: Batch, level: float, by_percentiles: bool, refits: dict[str, Batch]) -> dict[str, pd.DataFrame]:
    (batch,) = refits.values()
    parts = []
    for own, outcome in zip(outcomes(base), outcomes(batch), strict=True):
        part = _intervals(own, outcome, batch.converged, level, by_percentiles)
        if own.is_parameter and not by_percentiles:
            # Data that are simulated from such a value say nothing of how far from it the truth may be.
            part.loc[part["quantity"].isin(_at_limits(base)), ["low", "high", "corrected"]] = np.nan
        parts.append(part)
    # The study's series are then the replicates' errors about the estimate, which takes the place of their truths.
    for name, truth in batch.estimates.truth.items():
        estimate = base.estimates.derived[name].cpu()
        batch.estimates.derived[name] += estimate - truth
        batch.estimates.truth[name] = estimate.expand_as(truth)
    return {"intervals": joined(parts), "convergence": convergence(batch)}


def _notes(base: Batch, states: str, kind: str, level: float, refits: dict[str, Batch]) -> list[str]:
    (batch,) = refits.values()
    limits = {"parametric": "bootstrap"}.get(kind, f"{kind} bootstrap")
    has_figures = is_measured(limits, base.model) and states == "new"
    measured = coverage_notes(limits, [base.model]) if has_figures else []
    if kind == "years":
        advice = "low and high are the percentile limits."
    elif not base.model.has_likelihood:
        advice = f"{base.model.family} has no standard errors, so low and high rest on the refits' errors alone."
    elif batch.estimates.errors is None:
        advice = "The refits have no standard errors, so low and high rest on their errors alone."
        measured = []
    else:
        advice = "Use low and high."
    notes = [" ".join([advice, *(measured or [_UNMEASURED])])]
    if measured and kind == "parametric":
        notes += coverage_notes("percentile and bias-corrected", [base.model])
    if states != "new" and base.model.process(base.model.theta.unpack()):
        notes.append(f'With the states "{states}" the limits of the process variances are wrong; "new" gives theirs.')
    if _at_limits(base) and kind != "years":
        notes.append(f"{', '.join(_at_limits(base))} ended at a limit, and gets no interval; a profile gives one.")
    if batch.converged.sum() < fewest_replicates(level):
        notes.append(f"{level:.0%} limits need at least {fewest_replicates(level)} refits; these are too narrow.")
    return notes
