"""A check of the Laplace approximation by importance sampling, with that approximation as the proposal."""

from __future__ import annotations

import numpy as np
import pandas as pd
import scipy
import torch
from torch import Tensor

from torchstock.engine.autodiff.densities import Maximised
from torchstock.engine.batched import to_numpy
from torchstock.engine.capabilities import shifted
from torchstock.engine.laplace.joint import Joint
from torchstock.engine.laplace.marginal import Laplace
from torchstock.engine.laplace.uncertainty import factor_at, joint_of
from torchstock.errors import InputError, warn
from torchstock.fitting import rng
from torchstock.fitting.devices import resolve_device, working_size
from torchstock.fitting.model import Model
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
    working = working_size(model, fit.internal.settings.memory_gb)
    log_weights = _log_weights(model, joint, draws, seed, working)

    # The mean weight is the true likelihood over Laplace's.
    difference = np.log(draws) - scipy.special.logsumexp(log_weights)
    weights = np.exp(log_weights + difference)
    effective = weights.sum() ** 2 / (weights**2).sum()
    if not effective >= _FEWEST_EFFECTIVE:
        warn(f"the draws are worth only {effective:.1f} independent ones, so the check itself is unreliable; draw more")
    row = {
        "laplace_nll": fit.nll[0],
        "sampled_nll": fit.nll[0] + difference,
        "difference": difference,
        "difference_se": weights.std() / np.sqrt(draws),
        "draws": draws,
        "effective_draws": effective,
    }
    tables = {"check": pd.DataFrame([row]), "weights": pd.DataFrame({"draw": range(draws), "log_weight": log_weights})}
    return Study("laplace-check", tables, fit)


def _log_weights(model: Model, joint: Joint, draws: int, seed: int, working: int) -> np.ndarray:
    """[draw]: the joint density over the normal one, each relative to its value at the mode."""

    def joint_at(states: Tensor) -> Tensor:
        return joint.gradient(states.flatten(1).T.contiguous())[0]

    mode = model.states
    factor = factor_at(joint, mode)
    at_mode = joint_at(mode)
    parts = []
    for first in range(0, draws, working):
        numbers = range(first, min(first + working, draws))
        white = rng.draws(seed, numbers, lambda stream: stream.standard_normal(mode.numel()), mode).T.contiguous()
        repeated = factor.select(torch.zeros(len(numbers), dtype=torch.long, device=mode.device))
        shift = repeated.sample(white).T.reshape(-1, *mode.shape[1:])
        normal_rise = (white**2).sum(0) / 2
        pair = [normal_rise - (joint_at(shifted(model, mode, sign * shift)) - at_mode) for sign in (1, -1)]
        # Where the density is not a number, it is zero.
        logs = torch.stack(pair).nan_to_num(-torch.inf, neginf=-torch.inf)
        parts.append(logs.logsumexp(0) - np.log(2))
    return to_numpy(torch.cat(parts))
