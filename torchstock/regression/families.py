"""Exponential families with their usual links, in terms of the linear predictor η.

Tensors are [member, row]; the scale φ and Tweedie's power p are [member, 1]. For a unit weight, the log density is
`saturated` − `deviance` / 2φ.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from torchstock.errors import InputError

_WINDOW = 48  # terms of Tweedie's series that are summed about its peak
_SHARED_TERMS = 96  # up to this many, all rows sum the same terms from the first


class Family:
    """The Gaussian family with the identity link, whose methods the others replace."""

    name = "gaussian"
    needs = "finite"
    has_scale = True
    canonical = True
    filler = 1.0
    """A valid response, for rows that do not count."""

    def allows(self, y: Tensor) -> Tensor:
        return y.isfinite()

    def mean(self, eta: Tensor) -> Tensor:
        return eta

    def first_guess(self, y: Tensor, weights: Tensor) -> Tensor:
        """η near the data."""
        return y

    def deviance(self, y: Tensor, eta: Tensor, power: Tensor) -> Tensor:
        return (y - eta) ** 2

    def residual(self, y: Tensor, eta: Tensor, power: Tensor) -> Tensor:
        """(y − μ) μ' / V(μ), where V is the variance function."""
        return y - eta

    def fisher_weight(self, eta: Tensor, power: Tensor) -> Tensor:
        """W = μ'² / V(μ)."""
        return torch.ones_like(eta)

    def newton_weight(self, y: Tensor, eta: Tensor, power: Tensor) -> Tensor:
        """W°, the observed information."""
        return self.fisher_weight(eta, power)

    def saturated(self, y: Tensor, weights: Tensor, scale: Tensor, power: Tensor) -> Tensor:
        """The log density at μ = y, with these prior weights."""
        return -torch.log(2 * math.pi * scale / weights) / 2


class Binomial(Family):
    """Logit link. y is a proportion and the weight is the number of trials."""

    name = "binomial"
    needs = "from 0 to 1, with the numbers of trials as weights"
    has_scale = False

    def allows(self, y: Tensor) -> Tensor:
        return (y >= 0) & (y <= 1)

    def mean(self, eta: Tensor) -> Tensor:
        return eta.sigmoid()

    def first_guess(self, y: Tensor, weights: Tensor) -> Tensor:
        # Half a success and half a failure are added, so that 0 and 1 have finite logits.
        return ((weights * y + 0.5) / (weights + 1)).logit()

    def deviance(self, y: Tensor, eta: Tensor, power: Tensor) -> Tensor:
        return 2 * (_entropy(y) + (1 - y) * eta - logsigmoid(eta))

    def residual(self, y: Tensor, eta: Tensor, power: Tensor) -> Tensor:
        return y - eta.sigmoid()

    def fisher_weight(self, eta: Tensor, power: Tensor) -> Tensor:
        mean = eta.sigmoid()
        return mean * (1 - mean)

    def saturated(self, y: Tensor, weights: Tensor, scale: Tensor, power: Tensor) -> Tensor:
        successes = weights * y
        failures = weights * (1 - y)
        ways = torch.lgamma(weights + 1) - torch.lgamma(successes + 1) - torch.lgamma(failures + 1)
        return ways + weights * _entropy(y)


def _entropy(y: Tensor) -> Tensor:
    return torch.xlogy(y, y) + torch.xlogy(1 - y, 1 - y)


def _log_or_zero(y: Tensor) -> Tensor:
    """log y, with a finite stand-in at y = 0, so that the branch that is not taken spoils no gradient."""
    return y.masked_fill(y == 0, 1.0).log()


class Tweedie(Family):
    """Log link and variance φ μ^p, with 1 < p < 2: a Poisson sum of gammas, which can be zero."""

    name = "tweedie"
    needs = "0 or more"
    canonical = False
    filler = 0.0

    def allows(self, y: Tensor) -> Tensor:
        return y.isfinite() & (y >= 0)

    def mean(self, eta: Tensor) -> Tensor:
        return eta.exp()

    def first_guess(self, y: Tensor, weights: Tensor) -> Tensor:
        # A tenth of the mean is added, so that zeros have logs.
        shift = 0.1 * (y * weights).sum(1, keepdim=True) / weights.sum(1, keepdim=True)
        return torch.log(y + shift + 1e-100)

    def deviance(self, y: Tensor, eta: Tensor, power: Tensor) -> Tensor:
        low = 1 - power
        high = 2 - power
        at_data = torch.where(y > 0, torch.exp(high * _log_or_zero(y)) / (low * high), 0.0)
        return 2 * (at_data - y * torch.exp(low * eta) / low + torch.exp(high * eta) / high)

    def residual(self, y: Tensor, eta: Tensor, power: Tensor) -> Tensor:
        return (y - eta.exp()) * torch.exp((1 - power) * eta)

    def fisher_weight(self, eta: Tensor, power: Tensor) -> Tensor:
        return torch.exp((2 - power) * eta)

    def newton_weight(self, y: Tensor, eta: Tensor, power: Tensor) -> Tensor:
        return ((2 - power) * eta.exp() + (power - 1) * y) * torch.exp((1 - power) * eta)

    def saturated(self, y: Tensor, weights: Tensor, scale: Tensor, power: Tensor) -> Tensor:
        log_y = _log_or_zero(y)
        log_scale = (scale / weights).log()
        shape = (2 - power) / (power - 1)  # α, of each gamma
        poisson_mean = torch.exp((2 - power) * log_y - log_scale) / (2 - power)  # how many gammas, at μ = y
        log_ratio = shape * (log_y - (power - 1).log()) - (1 + shape) * log_scale - (2 - power).log()
        peak = torch.where(y > 0, poisson_mean.detach(), 1.0)
        series = _log_series(log_ratio, shape, peak)
        # With a mean of zero, a zero is certain.
        return torch.where(y > 0, series - log_y + poisson_mean / (1 - power), 0.0)


def _log_series(log_ratio: Tensor, shape: Tensor, peak: Tensor) -> Tensor:
    """log Σ_j ratio^j / (j! Γ(j α)) over j ≥ 1, whose terms are largest near `peak` (Dunn and Smyth 2005)."""
    # The terms form a bell with this sd. Nine sds past the peak they are under the rounding error.
    spread = (peak / (1 + shape.detach())).sqrt()
    last = float((peak + 9 * spread + 12).nan_to_num(0.0, posinf=0.0).max())
    if last <= _SHARED_TERMS:
        stride = torch.ones_like(peak)
        j = torch.arange(1, max(last, 2), dtype=peak.dtype, device=peak.device)
    else:
        # Where the terms form a wide bell, every few of them give the sum to machine precision.
        stride = (spread / 1.25).floor().clamp(min=1)
        first = (peak.round() - 21 * stride).clamp(min=1)
        j = first[..., None] + stride[..., None] * torch.arange(_WINDOW, dtype=peak.dtype, device=peak.device)
    terms = j * log_ratio[..., None] - (torch.lgamma(j + 1) + torch.lgamma(j * shape[..., None]))
    return terms.logsumexp(-1) + stride.log()


class Gamma(Tweedie):
    """Log link; the weights are Tweedie's at p = 2."""

    name = "gamma"
    needs = "above zero"
    filler = 1.0

    def allows(self, y: Tensor) -> Tensor:
        return y.isfinite() & (y > 0)

    def deviance(self, y: Tensor, eta: Tensor, power: Tensor) -> Tensor:
        return 2 * (y * torch.exp(-eta) - 1 - y.log() + eta)

    def saturated(self, y: Tensor, weights: Tensor, scale: Tensor, power: Tensor) -> Tensor:
        shape = weights / scale
        return shape * (shape.log() - 1) - torch.lgamma(shape) - y.log()


FAMILIES = {family.name: family for family in (Family(), Binomial(), Gamma(), Tweedie())}


def family_named(name: str) -> Family:
    if not isinstance(name, str) or name.casefold() not in FAMILIES:
        raise InputError(f"the family {name!r} is not supported; choose from {', '.join(FAMILIES)}")
    return FAMILIES[name.casefold()]
