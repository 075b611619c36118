"""The true recruits of an operating model."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchstock.advice.by_age.recruits import pick
from torchstock.advice.by_age.stock_recruit import CURVE_NAMES, Pairs, autocorrelation, fit_curve
from torchstock.advice.years import YearChoice, positions
from torchstock.checks import check_choice

RESIDUALS = ("smoothed", "resampled", "lognormal", "autocorrelated")
NOISE_PER_YEAR = 2

RecruitsOf = Callable[[int, Tensor], Tensor]
"""From a coming year, counted from 0, and the parents' SSB [replicate] to the recruits [replicate]."""
Recruitment = Callable[[Pairs, Tensor], RecruitsOf]
"""Takes each replicate's own past, and standard normal noise [replicate, coming year, 2]."""


@dataclass(frozen=True)
class StockRecruit:
    """A curve that is fitted to each replicate's own past. It is the median: no error has a correction for bias.

    Attributes:
        curve: "hockey-stick", "ricker" or "beverton-holt".
        years: of the recruits that it is fitted to, as in "1998-2018"; by default all.
        residuals: "resampled" draws one of the replicate's log residuals, and "smoothed" adds a normal kernel's noise
            to that. "lognormal" is normal with their sd, and "autocorrelated" also has their correlation.
    """

    curve: str = "hockey-stick"
    years: YearChoice | None = None
    residuals: str = "smoothed"

    def __post_init__(self) -> None:
        check_choice("curve", self.curve, CURVE_NAMES)
        check_choice("residuals", self.residuals, RESIDUALS)

    def chosen(self, past: Pairs) -> Pairs:
        own = slice(None) if self.years is None else positions("the years of the recruitment", self.years, past.years)
        return Pairs(past.years[own], past.ssb[:, own], past.recruits[:, own])

    def __call__(self, past: Pairs, noise: Tensor) -> RecruitsOf:
        pairs = self.chosen(past)
        pairs.check()
        curves = fit_curve(self.curve, pairs)
        errors = self._errors(curves.residuals(pairs), noise, years_since=past.years[-1] - pairs.years[-1])
        return lambda year, ssb: curves(ssb) * errors[:, year].exp()

    def _errors(self, residuals: Tensor, noise: Tensor, years_since: int) -> Tensor:
        """[replicate, coming year], of the log recruits."""
        normal, choosing = noise.unbind(2)
        if self.residuals == "lognormal":
            return residuals.std(1, correction=0, keepdim=True) * normal
        if self.residuals == "autocorrelated":
            return _autoregression(residuals, normal, years_since)
        drawn = pick(residuals, torch.special.ndtr(choosing))
        return drawn if self.residuals == "resampled" else drawn + _bandwidth(residuals) * normal


def _bandwidth(residuals: Tensor) -> Tensor:
    """[replicate, 1], by Silverman's rule, as in R's `density`."""
    quartile_range = residuals.quantile(0.75, 1) - residuals.quantile(0.25, 1)
    spread = torch.minimum(residuals.std(1), quartile_range / 1.34)
    return 0.9 * spread[:, None] * residuals.shape[1] ** -0.2


def _autoregression(residuals: Tensor, normal: Tensor, years_since: int) -> Tensor:
    """It goes on from the last residual, which is `years_since` before the last year of the past."""
    sd = residuals.std(1, correction=0)
    rho = autocorrelation(residuals)
    memory = rho ** (years_since + 1)
    errors = [residuals[:, -1]]
    for own in normal.unbind(1):
        errors.append(memory * errors[-1] + sd * (1 - memory**2).sqrt() * own)
        memory = rho
    return torch.stack(errors[1:], 1)
