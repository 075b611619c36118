"""A check of the Laplace approximation by importance sampling, with that approximation as the proposal."""

from __future__ import annotations

import numpy as np
import pandas as pd
import torch
from scipy.special import logsumexp

from torchstock.engine.autodiff.densities import Maximised
from torchstock.engine.batched import to_numpy
from torchstock.engine.capabilities import shifted
from torchstock.engine.laplace.marginal import Laplace
from torchstock.engine.laplace.uncertainty import factor_at, joint_of
from torchstock.errors import InputError, warn
from torchstock.fitting import rng
from torchstock.fitting.devices import resolve_device, working_size
from torchstock.fitting.result import Fit
from torchstock.studies.study import Study

_FEWEST_EFFECTIVE = 50


@torch.no_grad()
def laplace_check(fit: Fit, draws: int = 2000, *, seed: int = 1, device: str | torch.device = "auto") -> Study:
    """The objective at the estimates, by sampling. The tables are `check` and `weights`.

    Each draw is used with its mirror image about the mode, which cancels the skewness of the integrand.
    """
    fit.internal.single("checking the Laplace approximation")
    rng.check_replicates(draws, seed)
    model = fit.model.to(resolve_device(device, draws))
    joint = joint_of(Laplace(), model)
    is_maximised = any(isinstance(density, Maximised) for density in model.densities(model.theta.values))
    if joint is None or is_maximised:
        raise InputError("this model has no Laplace approximation in its likelihood to check")
    mode, factor = model.states.flatten(1).T, factor_at(joint, model.states)
    at_mode, working, parts = (
        joint.gradient(mode.contiguous())[0],
        working_size(model, fit.internal.settings.memory_gb),
        [],
    )
    for first in range(0, draws, working):
        numbers = range(first, min(first + working, draws))
        white = rng.draws(seed, numbers, lambda stream: stream.standard_normal(len(mode)), mode).T.contiguous()
        shift = factor.select(torch.zeros(len(numbers), dtype=torch.long, device=mode.device)).sample(white)
        moved = [shifted(model, model.states, sign * shift.T.reshape(-1, *model.states.shape[1:])) for sign in (1, -1)]
        both = [at_mode - joint.gradient(x.flatten(1).T.contiguous())[0] + (white**2).sum(0) / 2 for x in moved]
        parts.append(torch.stack(both).nan_to_num(-torch.inf, neginf=-torch.inf).logsumexp(0) - np.log(2))
    logs = to_numpy(torch.cat(parts))
    difference = np.log(draws) - logsumexp(logs)
    weights = np.exp(logs + difference)
    effective = weights.sum() ** 2 / (weights**2).sum()
    if not effective >= _FEWEST_EFFECTIVE:
        warn(f"the draws are worth only {effective:.1f} independent ones, so the check itself is unreliable; draw more")
    row = {"laplace_nll": fit.nll[0], "sampled_nll": fit.nll[0] + difference, "difference": difference}
    row |= {"difference_se": weights.std() / np.sqrt(draws), "draws": draws, "effective_draws": effective}
    tables = {"check": pd.DataFrame([row]), "weights": pd.DataFrame({"draw": range(draws), "log_weight": logs})}
    return Study("laplace-check", tables, fit)
