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

_TURN = 2 * math.pi / DAY
_BELOW, _ABOVE = 7.0, 5.5  # sds; the horizon moves the mass towards the catch
_TAIL_TERMS = 16


def intensity(coefficients: Tensor, hours: Tensor) -> Tensor:
    """λ at `hours` [member, ...], from `coefficients` [member, a0 a1 b1 a2 b2 ...]."""
    first, *others = coefficients.view(*coefficients.shape, *[1] * (hours.ndim - 1)).unbind(1)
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
    n, m = _TAIL_TERMS, np.arange(_TAIL_TERMS + 1)
    parts = n / (n + m) * special.comb(n + m, 2 * m) * 4.0**m
    return ((-1.0) ** m * (1 - parts.cumsum() / parts.sum()))[:-1].tolist()


def exposure(coefficients: Tensor, caught: Tensor, alpha: Tensor, middle: Tensor) -> Tensor:
    """∫ ψ′ λ over all ages, [member, stomach], from the Fourier transform of ψ′ at each frequency of λ."""
    count = 2 * coefficients.shape[1] - 1
    steps = torch.arange(max(count, _TAIL_TERMS + 1), dtype=caught.dtype, device=caught.device)
    spectrum = torch.fft.fft(intensity(coefficients, steps[None, :count] * DAY / count), norm="forward")
    level = spectrum[:, :1].real * softplus(alpha * middle, threshold=40) / alpha
    omega, alpha, middle = steps[1 : count // 2 + 1] * _TURN, alpha[..., None], middle[..., None]
    # The transform over all time is known, and what lies after the catch is a series in exp(−α β/ρ).
    x, orders = math.pi * omega / alpha, steps[1 : _TAIL_TERMS + 1]
    whole = (torch.exp(-1j * omega * middle) * (2 * x * torch.exp(-x) / -torch.expm1(-2 * x)) - 1) * 1j / omega
    powers = torch.exp(-alpha * middle * orders) * caught.new_tensor(_alternating_weights())
    after = (powers + 0j) @ (1 / (orders[:, None] * alpha - 1j * omega))
    waves = spectrum[:, None, 1 : count // 2 + 1] * torch.exp(1j * omega * caught[..., None])
    return level + 2 * (waves * (whole + after)).real.sum(2)


def node_count(largest_sd: float, harmonics: int) -> int:
    """Enough for the normal curve, and for the waves of λ that the widest one spans."""
    return 26 + math.ceil(2 * harmonics * _TURN * (_BELOW + _ABOVE) * largest_sd / 4)


@cache
def _legendre(count: int) -> list[list[float]]:
    nodes, weights = special.roots_legendre(count)
    return [((nodes + 1) / 2).tolist(), (weights / 2).tolist()]


def truncated_normal_rule(ages: Tensor, sds: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Gauss-Legendre nodes and weights [..., node] for the mean over true ages above zero."""
    (nodes, weights), scaled = ages.new_tensor(_legendre(count)), (ages / sds)[..., None]
    low = (-scaled).clamp(min=-_BELOW)
    width = (low.clamp(min=0) ** 2 + _ABOVE**2).sqrt() - low
    z = torch.addcmul(low, width, nodes)
    density = torch.addcmul(width.log() - HALF_LOG_TWO_PI - log_ndtr(scaled), z, z, value=-0.5).exp()
    return torch.addcmul(ages[..., None], z, sds[..., None]), density * weights
