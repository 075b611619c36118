"""Where the coming recruits come from."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchstock.checks import check_choice
from torchstock.errors import InputError
from torchstock.models.age.recruitment import CURVES

FITTED = ("hockey-stick", "beverton-holt", "ricker")
CHOICES = ("recent", "model", *FITTED)
_GRID = 200


@dataclass
class Resampled:
    """From a `pool` [draw or 1, year] of estimates, whatever the SSB."""

    pool: Tensor

    def __call__(self, ssb: Tensor, noise: Tensor | None) -> Tensor:
        if noise is None:
            return self.pool.mean(1) + 0 * ssb
        chosen = (torch.special.ndtr(noise) * self.pool.shape[1]).long().clamp(max=self.pool.shape[1] - 1)
        return self.pool.expand(len(noise), -1).gather(1, chosen[:, None])[:, 0] + 0 * ssb


@dataclass
class OnCurve:
    """Lognormal about a curve, which is their median unless their log has a `shift` times its variance.

    `parameters` and `sd` are each [draw or 1].
    """

    name: str
    parameters: tuple[Tensor, ...]
    sd: Tensor
    shift: float = 0.0

    def __call__(self, ssb: Tensor, noise: Tensor | None) -> Tensor:
        logs = CURVES[self.name].function(ssb.clamp(min=1e-100).log(), *self.parameters)
        return torch.exp(logs if noise is None else logs + self.sd * (noise + self.shift * self.sd))


Recruits = Resampled | OnCurve


def fitted_curve(name: str, log_ssb: Tensor, log_recruits: Tensor, counts: Tensor) -> OnCurve:
    """By least squares to pairs [pair] that count as often as `counts` [draw, pair] says.

    The first parameter only shifts the log curve, so a grid over the second finds the best fit even at a corner. A
    hockey stick's corner stays within the SSBs that were seen.
    """
    check_choice("recruitment", name, FITTED)
    if len(log_ssb) < 3 or not bool(log_ssb.isfinite().all()):
        raise InputError("a stock-recruit curve needs three years with spawners; choose recruitment = 'recent'")
    steps = torch.linspace(0, 1, _GRID, dtype=log_ssb.dtype, device=log_ssb.device)
    low, high = log_ssb.min(), log_ssb.max()
    grid = low + steps * (high - low) if name == "hockey-stick" else -log_ssb.mean() + math.log(100) * (2 * steps - 1)
    residuals = log_recruits - CURVES[name].function(log_ssb, grid.new_zeros(()), grid[:, None])
    weights = counts / counts.sum(1, keepdim=True)
    level = weights @ residuals.T
    variance, best = (weights @ residuals.T**2 - level**2).min(1, keepdim=True)
    return OnCurve(name, (level.gather(1, best)[:, 0], grid[best[:, 0]]), variance[:, 0].clamp(min=0).sqrt())
