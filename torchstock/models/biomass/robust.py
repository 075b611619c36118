"""SPiCT's robust errors: normal with the usual sd, but in a small share of cases with a much larger one."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid, softplus
from torch.special import ndtr, ndtri

from torchstock.engine.autodiff.densities import HALF_LOG_TWO_PI, Normal
from torchstock.engine.autodiff.terms import Term
from torchstock.engine.parameters import Parameter
from torchstock.fitting.model import Observed

_ADVICE = "there may be no outliers to estimate it from; hold it fixed, or drop robust"
_BISECTIONS = 60
_SMALLEST_TAIL = 1e-300


def mixture_parameters() -> dict[str, Parameter]:
    """They start as in SPiCT, with 5% of the errors 15 times as wide."""
    return {
        "logitpp": Parameter(math.log(0.95 / 0.05), meanings=["logit share of ordinary errors"], advice=_ADVICE),
        "logp1robfac": Parameter(math.log(14), meanings=["log (outliers' sd factor − 1)"], advice=_ADVICE),
    }


@dataclass(frozen=True)
class Mixture:
    """p N(0, 1) + (1 − p) N(0, c²). `logit_share` is that of p and `log_width` is log c, both [member, 1]."""

    logit_share: Tensor
    log_width: Tensor

    @classmethod
    def of(cls, theta: dict[str, Tensor]) -> Mixture:
        return cls(theta["logitpp"][:, None], softplus(theta["logp1robfac"])[:, None])

    def _tail(self, size: Tensor) -> Tensor:
        """The probability of an error above `size`."""
        share = torch.sigmoid(self.logit_share)
        return share * ndtr(-size) + (1 - share) * ndtr(-size / self.log_width.exp())

    def to_normal(self, errors: Tensor) -> Tensor:
        """The standard normal values [member, n] at the same quantiles."""
        return -errors.sign() * ndtri(self._tail(errors.abs()).clamp(min=_SMALLEST_TAIL))

    def from_normal(self, noise: Tensor) -> Tensor:
        """The reverse. Each lies between the quantiles of the two parts."""
        low = noise.abs()
        high = low * self.log_width.exp()
        tail = ndtr(-low)
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            is_beyond = self._tail(middle) < tail
            low = torch.where(is_beyond, low, middle)
            high = torch.where(is_beyond, middle, high)
        return noise.sign() * (low + high) / 2


def _mixed(value: Tensor, mean: Tensor, wide: Tensor, excess: Tensor, odds: Tensor) -> Tensor:
    """The wide part is factored out, so that the exponent is never positive."""
    square = (value - mean) ** 2
    return wide * square - torch.log1p(odds * torch.exp(-excess * square))


@dataclass
class MixedNormal(Normal):
    """Of data [member, observation] whose errors, in units of the sd, follow the `mixture`."""

    mixture: Mixture = field(kw_only=True)

    def terms(self) -> Iterator[Term | Tensor]:
        assert isinstance(self.value, Tensor)
        is_seen = ~self.value.isnan()
        log_sd = self._padded(self.log_sd)
        mixture = self.mixture
        wide_constant = log_sd + mixture.log_width + HALF_LOG_TWO_PI - logsigmoid(-mixture.logit_share)
        yield torch.where(is_seen, wide_constant, 0.0)
        narrow = torch.where(is_seen, torch.exp(-2 * log_sd) / 2, 0.0)
        wide = narrow * torch.exp(-2 * mixture.log_width)
        odds = torch.where(is_seen, torch.exp(mixture.logit_share + mixture.log_width), 0.0)
        yield Term(_mixed, torch.where(is_seen, self.value, 0.0), self.mean, wide, narrow - wide, odds)

    def draw(self, states: Tensor, noise: Tensor) -> Tensor:
        return super().draw(states, self.mixture.from_normal(noise))

    def standardised(self, states: Tensor) -> Tensor:
        return self.mixture.to_normal(super().standardised(states))


@dataclass
class RobustObserved(Observed):
    mixture: Mixture = field(kw_only=True)

    def density(self, observed: Tensor) -> Normal:
        return MixedNormal(observed[:, self.cells], self.mean, self.log_sd, mixture=self.mixture)
