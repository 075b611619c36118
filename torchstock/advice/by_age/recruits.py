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
_CROWDING_REACH = 100  # the grid's density dependence is up to so many times over or under 1 / the typical SSB
_LOWEST_SSB = 1e-100


def pick(pool: Tensor, uniform: Tensor) -> Tensor:
    """From each row of `pool` [row, value], values with equal chances by `uniform` noise [row, ...]."""
    count = pool.shape[1]
    chosen = (uniform * count).long().clamp(max=count - 1)
    return pool.expand(len(uniform), -1).gather(1, chosen.reshape(len(uniform), -1)).view(uniform.shape)


@dataclass
class Resampled:
    """From a `pool` [draw or 1, year] of estimates, whatever the SSB."""

    pool: Tensor

    def __call__(self, ssb: Tensor, noise: Tensor | None) -> Tensor:
        born = self.pool.mean(1) if noise is None else pick(self.pool, torch.special.ndtr(noise))
        return torch.broadcast_tensors(born, ssb)[0]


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
        logs = CURVES[self.name].function(ssb.clamp(min=_LOWEST_SSB).log(), *self.parameters)
        if noise is not None:
            logs = logs + self.sd * (noise + self.shift * self.sd)
        return logs.exp()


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
    if name == "hockey-stick":
        grid = log_ssb.min() + steps * (log_ssb.max() - log_ssb.min())
    else:
        grid = -log_ssb.mean() + math.log(_CROWDING_REACH) * (2 * steps - 1)

    residuals = log_recruits - CURVES[name].function(log_ssb, grid.new_zeros(()), grid[:, None])
    weights = counts / counts.sum(1, keepdim=True)
    shifts = weights @ residuals.T
    variance, best = (weights @ residuals.T**2 - shifts**2).min(1)
    shift = shifts.gather(1, best[:, None])[:, 0]
    return OnCurve(name, (shift, grid[best]), variance.clamp(min=0).sqrt())
