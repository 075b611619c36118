"""Draws from the posterior of any fitted model."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchstock.engine.batched import to_numpy
from torchstock.engine.hmc import Sampler
from torchstock.engine.laplace.curvature import quantities_at
from torchstock.engine.mcmc_diagnostics import effective_size, r_hat
from torchstock.engine.optimise.estimates import Role
from torchstock.errors import InputError, warn
from torchstock.fitting import rng
from torchstock.fitting.batch import Batch, long_table, natural, reported_name
from torchstock.fitting.coverage import coverage_notes
from torchstock.fitting.devices import resolve_device
from torchstock.fitting.progress import Watcher
from torchstock.fitting.result import Fit
from torchstock.studies.study import Study

_WORST_R_HAT = 1.05
_FEWEST_EFFECTIVE = 100
_MOST_DIVERGED = 0.01
MAX_KEPT = 250_000_000
"""The most numbers among the draws that are kept: 2 GB."""


@torch.no_grad()
def mcmc(
    fit: Fit,
    draws: int = 500,
    *,
    seed: int = 1,
    chains: int = 16,
    warmup: int = 150,
    leaps: int = 6,
    device: str | torch.device = "auto",
    progress: bool = False,
) -> Study:
    """Sample each member's posterior. The tables are `posterior`, `derived` and `draws`.

    The prior is the model's own: normal where `theta.prior` set one, and otherwise flat between the bounds.

    Args:
        draws, warmup: iterations of each chain that are kept, and that tune the sampler first.
        chains: for each member. They share the batch, so many short ones cost little more than a few.
        leaps: steps along each trajectory.
    """
    rng.check_replicates(draws, seed)
    if draws < 8 or chains < 2 or warmup < 20 or leaps < 1:
        raise InputError("sampling needs at least 8 draws, 2 chains, 20 warm-up iterations and 1 leap")
    fit.internal.check_likelihood("sampling")
    model = fit.model
    batch = fit.internal.with_errors()
    if not np.isfinite(fit.nll).all():
        raise InputError("a member's fit never started, so there is nowhere to sample from; leave it out")
    columns = sum(x.numel() for x in (batch.estimates.values, *batch.estimates.derived.values()))
    if columns * chains * draws > MAX_KEPT:
        raise InputError(f"the draws would hold over {MAX_KEPT:,} numbers; sample fewer members at a time")
    rows = np.repeat(np.arange(len(model)), chains).tolist()
    place = resolve_device(device, len(rows))
    rowed = model.select(rows).to(place)
    # Every member gets the same random numbers, so that its draws do not depend on its place in the batch.
    stream = np.random.default_rng(seed)

    def random(shape: tuple[int, ...]) -> Tensor:
        numbers = torch.as_tensor(stream.standard_normal((chains, *shape)), device=place)
        return torch.cat([numbers] * len(model))

    free = ~np.isin(to_numpy(batch.estimates.roles), (Role.FIXED, Role.TIED, Role.NO_DATA))
    assert batch.estimates.covariance is not None
    covariance = batch.estimates.covariance[rows].to(place)
    sampler = Sampler(rowed, chains, torch.as_tensor(free[rows], device=place), covariance, random)
    kept: dict[str, list[Tensor]] = {}
    with Watcher("mcmc", warmup + draws, None, progress) as watcher:
        for iteration, found in enumerate(sampler.run(warmup, draws, leaps), 1):
            watcher.stored(iteration)
            if found is None:  # during the warm-up
                continue
            state, diverged = found
            drawn = {"values": rowed.theta.tied(state.values), "diverged": diverged}
            drawn |= quantities_at(rowed, state.values, state.states)
            for name, tensor in drawn.items():
                kept.setdefault(name, []).append(tensor.clone())
    arrays = {}
    for name, parts in kept.items():
        array = to_numpy(torch.stack(parts, 1))
        arrays[name] = array.reshape(len(model), chains, draws, math.prod(array.shape[2:]))
    return Study("mcmc", _tables(batch, arrays, free), fit, notes=coverage_notes("mcmc", [model]))


def _described(draws: np.ndarray) -> dict[str, np.ndarray]:
    """Statistics [member, n] of draws [member, chain, draw, n]."""
    low, median, high = np.quantile(draws, [0.025, 0.5, 0.975], axis=(1, 2))
    by_chain = np.moveaxis(draws, 0, 2)
    return {
        "mean": draws.mean((1, 2)),
        "sd": draws.std((1, 2), ddof=1),
        "low": low,
        "median": median,
        "high": high,
        "r_hat": r_hat(by_chain),
        "ess": effective_size(by_chain),
    }


def _tables(batch: Batch, arrays: dict[str, np.ndarray], free: np.ndarray) -> dict[str, pd.DataFrame]:
    """`arrays` are [member, chain, draw, n], and `free` is [member, element]."""
    model = batch.model
    posterior = long_table(model, {"parameter": model.theta.names}, _described(arrays["values"]))
    posterior = posterior[free.ravel()].reset_index(drop=True)
    draws = _draws_table(batch, arrays)
    _warn_of_poor_mixing(posterior, draws)
    return {"posterior": posterior, "derived": _derived_table(batch, arrays), "draws": draws}


def _derived_table(batch: Batch, arrays: dict[str, np.ndarray]) -> pd.DataFrame:
    series = batch.derived_names(True)
    parts = []
    for name in (*series, *batch.derived_names(False)):
        keys: dict[str, Any] = {"quantity": batch.quantity_labels(name)}
        if name in series:
            keys = {"quantity": reported_name(name), "year": batch.model.years}
        with np.errstate(all="ignore"):
            table = long_table(batch.model, keys, _described(natural(name, arrays[name])))
        parts.append(table[table["median"].notna()])
    return pd.concat(parts, ignore_index=True) if parts else pd.DataFrame(columns=["member", "quantity", "year"])


def _draws_table(batch: Batch, arrays: dict[str, np.ndarray]) -> pd.DataFrame:
    members, chains, draws, _ = arrays["values"].shape
    keys = {"chain": np.repeat(range(chains), draws), "draw": np.tile(range(draws), chains)}
    columns = {"diverged": arrays["diverged"].reshape(members, -1)}
    for element, name in enumerate(batch.model.theta.names):
        columns[name] = arrays["values"][..., element].reshape(members, -1)
    return long_table(batch.model, keys, columns)


def _warn_of_poor_mixing(posterior: pd.DataFrame, draws: pd.DataFrame) -> None:
    has_mixed = (posterior["r_hat"] < _WORST_R_HAT) & (posterior["ess"] > _FEWEST_EFFECTIVE)
    if not has_mixed.all():
        row = posterior[~has_mixed].iloc[0]
        mixing = f"{row.parameter} of {row.member} has R-hat {row.r_hat:.2f} and {row.ess:.0f} effective draws"
        warn(f"the chains have not mixed: {mixing}; draw more, or give it a prior or bounds")
    share = draws["diverged"].mean()
    if share > _MOST_DIVERGED:
        warn(f"{share:.0%} of the trajectories diverged, so part of the posterior may be missed; try tighter priors")
