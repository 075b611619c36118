"""Errors for Gadget's data, which its scores do not state: their size is that of the fit's own residuals."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import torch
from scipy import stats
from torch import Tensor

from torchstock.engine.autodiff.densities import Normal
from torchstock.engine.batched import to_numpy
from torchstock.fitting.model import Observed
from torchstock.gadget.model.components import Data, Distribution, Statistics
from torchstock.gadget.model.values import ZERO, ratio


@dataclass
class _ComponentErrors:
    """Of the cells [member, cell]. Counts are φ times a Poisson; others are normal, as they are or as logs."""

    observed: Tensor
    expected: Tensor
    kind: str
    weights: Tensor

    def _residuals(self) -> tuple[Tensor, Tensor]:
        """NaN where there is none, and their mean square [member, 1]."""
        o, m = self.observed, self.expected
        used = (m >= 1) if self.kind == "counts" else (m > 0) & (o > 0) & (self.weights > 0)
        residuals = torch.where(
            used, (o / m).log() if self.kind == "logs" else (o - m) * self.weights.sqrt(), torch.nan
        )
        return residuals, (residuals**2).nanmean(1, keepdim=True).nan_to_num(1.0).clamp(min=ZERO)

    def draw(self, states: Tensor, noise: Tensor) -> Tensor:
        variance, m = self._residuals()[1], self.expected
        if self.kind == "counts":
            spread = variance.clamp(min=1)
            drawn = spread * m.new_tensor(
                stats.poisson.ppf(stats.norm.cdf(to_numpy(noise.clamp(-8, 8))), to_numpy(m / spread))
            )
        else:
            errors = noise * ratio(variance, self.weights).sqrt()
            drawn = m * errors.exp() if self.kind == "logs" else (m + errors).clamp(min=0)
        return torch.where(self.observed.isnan(), torch.nan, drawn)

    def standardised(self, states: Tensor) -> Tensor:
        residuals, variance = self._residuals()
        return residuals / variance.sqrt()


@dataclass
class Sampled(Observed):
    """`mean` is the expected value, and `log_sd` holds each cell's weight."""

    kind: str = "plain"

    def density(self, observed: Tensor) -> Normal | Any:
        return _ComponentErrors(observed[:, self.cells], self.mean, self.kind, self.log_sd)  # type: ignore[arg-type]


def sampled(part: Data, cells: Tensor, expected: Tensor, modelled: Tensor) -> Sampled:
    kind, weights = (
        "logs" if "log" in part.function or part.kind == "catchinkilos" else "plain",
        torch.ones_like(expected),
    )
    if isinstance(part, Distribution):
        kind, weights = "counts", ratio(1.0, expected)
    if isinstance(part, Statistics):
        weights = ratio(part.samples, modelled[..., 1])
    return Sampled(cells, expected.flatten(1), weights.flatten(1), None, kind)
