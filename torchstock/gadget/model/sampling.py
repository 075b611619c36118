"""Errors for Gadget's data, which its scores do not state: their size is that of the fit's own residuals."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import scipy
import torch
from torch import Tensor

from torchstock.engine.autodiff.densities import Normal
from torchstock.engine.batched import to_numpy
from torchstock.fitting.model import Observed
from torchstock.gadget.model.component_data import Data
from torchstock.gadget.model.components import Distribution, IndexComponent, Statistics
from torchstock.gadget.model.values import ZERO, ratio


@dataclass
class _ComponentErrors:
    """Of the cells [member, cell]. Counts are φ times a Poisson; others are normal, as they are or as logs."""

    observed: Tensor
    expected: Tensor
    kind: str
    weights: Tensor

    def _has_residual(self) -> Tensor:
        if self.kind == "counts":
            return self.expected >= 1  # Pearson's residuals of rarer cells are too skewed to give a variance
        return (self.expected > 0) & (self.observed > 0) & (self.weights > 0)

    def _residuals(self) -> tuple[Tensor, Tensor]:
        """NaN where there is none, and their mean square [member, 1]."""
        observed = self.observed
        expected = self.expected
        errors = (observed / expected).log() if self.kind == "logs" else observed - expected
        residuals = torch.where(self._has_residual(), errors * self.weights.sqrt(), torch.nan)
        mean_square = (residuals**2).nanmean(1, keepdim=True)
        return residuals, mean_square.nan_to_num(1.0).clamp(min=ZERO)

    def draw(self, states: Tensor, noise: Tensor) -> Tensor:
        _, variance = self._residuals()
        expected = self.expected
        if self.kind == "counts":
            dispersion = variance.clamp(min=1)
            # By quantiles, so that the same normal noise serves. Past 8 sds the probability would round to 1.
            uniform = scipy.stats.norm.cdf(to_numpy(noise.clamp(-8, 8)))
            counts = scipy.stats.poisson.ppf(uniform, to_numpy(expected / dispersion))
            drawn = dispersion * expected.new_tensor(counts)
        else:
            errors = noise * ratio(variance, self.weights).sqrt()
            drawn = expected * errors.exp() if self.kind == "logs" else (expected + errors).clamp(min=0)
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
    kind = "logs" if "log" in part.function or part.kind == "catchinkilos" else "plain"
    weights = torch.ones_like(expected)
    if isinstance(part, Distribution):
        kind = "counts"
        weights = ratio(1.0, expected)
    if isinstance(part, IndexComponent):
        weights = weights * part.row_weights
    if isinstance(part, Statistics):
        weights = ratio(part.samples, modelled[..., 1])
    return Sampled(cells, expected.flatten(1), weights.flatten(1), None, kind)
