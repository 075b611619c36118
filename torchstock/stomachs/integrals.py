"""The integrals of equations 5 and 6. Times are in hours, and an `age` is counted back from the catch."""

from __future__ import annotations

import math
from functools import cache

import numpy as np
import torch
from scipy import special
from torch import Tensor
from torch.nn.functional import softplus
from torch.special import log_ndtr

from torchstock.engine.autodiff.densities import HALF_LOG_TWO_PI
from torchstock.stomachs.contents import DAY

_TURN = 2 * math.pi / DAY  # radians an hour
_BELOW = 7.0  # sds
_ABOVE = 5.5  # sds; the horizon moves the mass towards the catch
_TAIL_TERMS = 16


def intensity(coefficients: Tensor, hours: Tensor) -> Tensor:
    """λ at `hours` [member, ...], from `coefficients` [member, a0 a1 b1 a2 b2 ...]."""
    padding = [1] * (hours.ndim - 1)
    first, *others = coefficients.view(*coefficients.shape, *padding).unbind(1)
    root = (first / 2).expand(-1, *hours.shape[1:])
    for number, (a, b) in enumerate(zip(others[::2], others[1::2], strict=True), 1):
        angles = hours * (number * _TURN)
        root = root.addcmul(a, angles.cos()).addcmul(b, angles.sin())
    return root.square()


def horizon(ages: Tensor, alpha: Tensor, middle: Tensor) -> Tensor:
    """ψ′, whose `middle` is β/ρ."""
    return torch.sigmoid(torch.addcmul(alpha * middle, -alpha, ages))


@cache
def _alternating_weights() -> list[float]:
    """They sum an alternating series from its first terms (Cohen, Rodriguez Villegas and Zagier 2000)."""
    n = _TAIL_TERMS
    m = np.arange(_TAIL_TERMS + 1)
    parts = n / (n + m) * special.comb(n + m, 2 * m) * 4.0**m
    signs = (-1.0) ** m
    weights = signs * (1 - parts.cumsum() / parts.sum())
    return weights[:-1].tolist()


def exposure(coefficients: Tensor, caught: Tensor, alpha: Tensor, middle: Tensor) -> Tensor:
    """∫ ψ′ λ over all ages, [member, stomach], from the Fourier transform of ψ′ at each frequency of λ."""
    # λ is a square, with twice the harmonics of its root. This many hours of the day give its spectrum exactly.
    count = 2 * coefficients.shape[1] - 1
    steps = torch.arange(max(count, _TAIL_TERMS + 1), dtype=caught.dtype, device=caught.device)
    hours = steps[None, :count] * DAY / count
    spectrum = torch.fft.fft(intensity(coefficients, hours), norm="forward")
    # The mean of λ, times the integral of ψ′.
    level = spectrum[:, :1].real * softplus(alpha * middle, threshold=40) / alpha
    positive = slice(1, count // 2 + 1)
    omega = steps[positive] * _TURN
    transform = _horizon_transform(omega, steps[1 : _TAIL_TERMS + 1], alpha[..., None], middle[..., None])
    waves = spectrum[:, None, positive] * torch.exp(1j * omega * caught[..., None])
    # The negative frequencies give the conjugates.
    return level + 2 * (waves * transform).real.sum(2)


def _horizon_transform(omega: Tensor, orders: Tensor, alpha: Tensor, middle: Tensor) -> Tensor:
    """∫ ψ′(age) exp(−i ω age) over ages above zero, [member, stomach, frequency]. `orders` are 1, 2 and so on."""
    # The transform over all time is known, and what lies after the catch is a series in exp(−α β/ρ).
    x = math.pi * omega / alpha
    damping = 2 * x * torch.exp(-x) / -torch.expm1(-2 * x)  # x / sinh(x), which cannot overflow in this form
    whole = (torch.exp(-1j * omega * middle) * damping - 1) * 1j / omega
    powers = torch.exp(-alpha * middle * orders) * omega.new_tensor(_alternating_weights())
    integrals = 1 / (orders[:, None] * alpha - 1j * omega)
    return whole + powers.to(integrals.dtype) @ integrals


def node_count(largest_sd: float, harmonics: int) -> int:
    """Enough for the normal curve, and for the waves of λ that the widest one spans."""
    return 26 + math.ceil(2 * harmonics * _TURN * (_BELOW + _ABOVE) * largest_sd / 4)


@cache
def _legendre(count: int) -> list[list[float]]:
    """Nodes and weights on the interval from 0 to 1."""
    nodes, weights = special.roots_legendre(count)
    return [((nodes + 1) / 2).tolist(), (weights / 2).tolist()]


def truncated_normal_rule(ages: Tensor, sds: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Gauss-Legendre nodes and weights [..., node] for the mean over true ages above zero."""
    nodes, weights = ages.new_tensor(_legendre(count))
    scaled = (ages / sds)[..., None]
    # In sds from the estimate, the range starts at a true age of zero, or where the tail is negligible.
    low = (-scaled).clamp(min=-_BELOW)
    # It ends where the density has fallen from its peak in the range as it does over `_ABOVE` sds.
    high = (low.clamp(min=0) ** 2 + _ABOVE**2).sqrt()
    width = high - low
    z = torch.addcmul(low, width, nodes)
    log_constant = width.log() - HALF_LOG_TWO_PI - log_ndtr(scaled)
    density = torch.addcmul(log_constant, z, z, value=-0.5).exp()
    return torch.addcmul(ages[..., None], z, sds[..., None]), density * weights
