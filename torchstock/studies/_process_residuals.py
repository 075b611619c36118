"""Process residuals: the steps of the latent states, in units of their own spread."""

from __future__ import annotations

import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchstock.engine.autodiff.densities import Autoregression, Normal, cholesky
from torchstock.engine.autodiff.terms import evaluate
from torchstock.engine.batched import to_numpy
from torchstock.engine.laplace.curvature import STATES, curvature_of
from torchstock.engine.laplace.marginal import Laplace
from torchstock.engine.laplace.uncertainty import factor_at, joint_of
from torchstock.engine.optimise.estimates import Role
from torchstock.errors import InputError
from torchstock.fitting import rng
from torchstock.fitting.devices import resolve_device, working_size
from torchstock.fitting.model import Model, Process, latent_index
from torchstock.fitting.result import Fit
from torchstock.fitting.timed import HasShortSteps
from torchstock.studies._residuals import normality_tests
from torchstock.studies.box_pierce import box_pierce_p
from torchstock.studies.study import Study

MAX_RESIDUALS = 5000
"""Their covariance is a dense matrix."""
_ROWS_AT_ONCE = 256
_JITTER = 1e-12  # of a variance; the residuals of a step that the data fix would leave the covariance singular


class ResidualDistribution(NamedTuple):
    """Of the standardised steps given the data. `labels` has each one's process, state and year."""

    labels: pd.DataFrame
    mode: np.ndarray
    covariance: np.ndarray


def process_residuals(fit: Fit, *, seed: int = 1, device: str | torch.device = "auto") -> Study:
    """The tables are `tests`, by process, and `residuals`, each under the year and the state that its step leads to.

    At the estimates the steps are shrunk towards zero (`mode`). So, as in SAM, the `residual` is one random draw
    given the data, the parameters' uncertainty included. Such draws are standard normal if the model is right.

    As in SPiCT, the short steps of a model in continuous time are averaged over each year, or with seasons over each
    quarter, under the time at which that begins. The draw is then the column `mean`, which like `mode` and `sd` is on
    SPiCT's scale, and the `residual` is that times the root of the number of steps.
    """
    rng.check_replicates(1, seed, "new")
    model = fit.internal.single("computing process residuals").model.to(resolve_device(device))
    found = distribution_of(fit, model)
    table = found.labels.assign(mode=found.mode, sd=np.sqrt(found.covariance.diagonal()))
    (stream,) = rng.streams(seed, [0])
    table["residual"] = drawn(found.mode, found.covariance, stream.standard_normal(len(table)))
    if isinstance(model, HasShortSteps):
        table.insert(table.columns.size - 1, "mean", table["residual"])
        table["residual"] *= np.sqrt(table.pop("steps"))
    tests = []
    for process, own in table.groupby("process", sort=False):
        tests.append({"process": process, **normality_tests(own["residual"])})
        if isinstance(model, HasShortSteps):
            tests[-1]["box_pierce_p"] = box_pierce_p(own["residual"].to_numpy())
    return Study("process-residuals", {"tests": pd.DataFrame(tests), "residuals": table}, fit)


def drawn(mode: np.ndarray, covariance: np.ndarray, standard_normal: np.ndarray) -> np.ndarray:
    return mode + np.linalg.cholesky(covariance + _JITTER * np.eye(len(mode))) @ standard_normal


def _standardised(density: Process, states: Tensor) -> Tensor:
    """[member, step, component]; a correlated component is conditional on those before it."""
    if isinstance(density, Autoregression):
        mean = density.draw(states, states.new_zeros(len(states), *density.value.index.shape))
        steps = evaluate(density.value, states) - mean
        return torch.linalg.solve_triangular(cholesky(density.covariance), steps.mT, upper=False).mT
    if isinstance(density, Normal):
        return replace(density, value=evaluate(density.value, states)).standardised(states)
    return density.standardised(states)


def _residuals(model: Model, values: Tensor, states: Tensor) -> Tensor:
    """[member, residual]"""
    process = model.process(model.theta.unpack(values))
    parts = [_standardised(density, states).flatten(1) for density in process]
    if isinstance(model, HasShortSteps):
        per_block = model.short_steps().per_block
        parts = [torch.stack([block.mean(1) for block in part.split(per_block, 1)], 1) for part in parts]
    return torch.cat(parts, 1)


def _labels(model: Model) -> tuple[pd.DataFrame, Tensor]:
    """In the order of the table, with the place of each among the `_residuals`."""
    if isinstance(model, HasShortSteps):
        steps = model.short_steps()
        starts = steps.starts[:: steps.per_block]
        names = np.repeat(steps.processes, len(starts))
        labels = pd.DataFrame({"process": names, "state": names, "year": np.tile(starts, len(steps.processes))})
        in_block = np.bincount(np.arange(len(steps.starts)) // steps.per_block)
        labels["steps"] = np.tile(in_block, len(steps.processes))
        return labels, torch.arange(len(labels), device=model.states.device)
    process = model.process(model.theta.unpack())
    places, order = torch.cat([latent_index(density).flatten() for density in process]).sort()
    times, states = np.divmod(to_numpy(places), model.states.shape[2])
    names = np.array(model.state_names())[states]
    processes = [re.sub(r" ages? [-0-9, ]+$", "", name) for name in names]
    return pd.DataFrame({"process": processes, "state": names, "year": np.array(model.times)[times]}), order


def _jacobians(model: Model, rows: Tensor) -> tuple[Tensor, Tensor]:
    """Of these residuals in θ [row, element] and in the states [row, latent]. Each row is a member of one batch."""
    values = model.theta.values.detach().expand(len(rows), -1).clone().requires_grad_()
    states = model.states.expand(len(rows), -1, -1).clone().requires_grad_()
    with torch.enable_grad():
        own = _residuals(model, values, states).gather(1, rows[:, None])
        in_theta, in_states = torch.autograd.grad(own.sum(), [values, states], materialize_grads=True)
    return in_theta, in_states.flatten(1)


@torch.no_grad()
def distribution_of(fit: Fit, model: Model) -> ResidualDistribution:
    """By the delta method."""
    laplace = Laplace()
    process = model.process(model.theta.unpack())
    joint = joint_of(laplace, model) if process else None
    if joint is None:
        raise InputError(f"{model.family} has no random process that is integrated out by Laplace's method")
    labels, order = _labels(model)
    if len(order) > MAX_RESIDUALS:
        raise InputError(f"that would be {len(order):,} process residuals, over the limit of {MAX_RESIDUALS:,}")

    roles = fit.internal.with_errors().estimates.roles.to(order.device)
    estimated = (roles == Role.ESTIMATED) | (roles == Role.AT_LIMIT)
    curvature = curvature_of(laplace, model, estimated, working_size(model, fit.internal.settings.memory_gb))
    if not bool(curvature.covariance.isfinite().all()):
        raise InputError(
            "the fit's parameters have no covariance, so the residuals have no distribution; see its message"
        )
    parts = [_jacobians(model, rows) for rows in order.split(_ROWS_AT_ONCE)]
    in_theta = torch.cat([part[0] for part in parts])
    in_states = torch.cat([part[1] for part in parts])

    factor = factor_at(joint, model.states)
    solved = [
        factor.select(order.new_zeros(len(rows))).solve(rows.T.contiguous()) for rows in in_states.split(_ROWS_AT_ONCE)
    ]
    given_theta = in_states @ torch.cat(solved, 1)
    total_slopes = in_theta + in_states @ curvature.slopes[STATES][0].flatten(1).T
    covariance = given_theta + total_slopes @ curvature.covariance[0] @ total_slopes.T
    mode = _residuals(model, model.theta.values, model.states)[0, order]
    return ResidualDistribution(labels, to_numpy(mode), to_numpy((covariance + covariance.T) / 2))
