"""Stock-recruit curves: the log recruitment from the log SSB b and SAM's parameters r0, r1 and r2."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor


def _ricker(b: Tensor, r0: Tensor, r1: Tensor) -> Tensor:
    return r0 + b - (r1 + b).exp()


def _beverton_holt(b: Tensor, r0: Tensor, r1: Tensor) -> Tensor:
    return r0 + b - (r1 + b).exp().log1p()


def _hockey_stick(b: Tensor, r0: Tensor, r1: Tensor) -> Tensor:
    return r0 + (b - r1).clamp(max=0)


def _bent_hyperbola(b: Tensor, r0: Tensor, r1: Tensor, r2: Tensor) -> Tensor:
    ssb = b.exp()
    corner = r0.exp()
    bend = torch.exp(2 * r2) / 4
    return r1 + torch.log(ssb + (corner**2 + bend) ** 0.5 - ((ssb - corner) ** 2 + bend) ** 0.5)


def _power(b: Tensor, r0: Tensor, r1: Tensor) -> Tensor:
    return r0 + r1.sigmoid() * b


def _convex_power(b: Tensor, r0: Tensor, r1: Tensor) -> Tensor:
    return r0 + (r1.exp() + 1.0001) * b


def _shepherd(b: Tensor, r0: Tensor, r1: Tensor, r2: Tensor) -> Tensor:
    return r0 + b - (r2.exp() * (b - r1)).exp().log1p()


def _hassell(b: Tensor, r0: Tensor, r1: Tensor, r2: Tensor) -> Tensor:
    return r0 + b - r2.exp() * (r2 + r1 + b).exp().log1p()


def _saila_lorda(b: Tensor, r0: Tensor, r1: Tensor, r2: Tensor) -> Tensor:
    return r0 + r2.exp() * b - (r1 + b).exp()


def _sigmoidal(b: Tensor, r0: Tensor, r1: Tensor, r2: Tensor) -> Tensor:
    return r0 + r2.exp() * b - (r1 + r2.exp() * b).exp().log1p()


def log_autoregressive(log_recruits: Tensor, r0: Tensor, r1: Tensor) -> Tensor:
    """From last year's recruits, not from the SSB."""
    return r0 + (r1 / 2).tanh() * (log_recruits - r0)


class Curve(NamedTuple):
    """`start` gives parameters that are mildly bent at, and pass near, the mean log SSB and mean log recruitment."""

    function: Callable[..., Tensor]
    meanings: tuple[str, ...]
    start: Callable[[float, float], list[float]]


_SLOPE = "log recruits per SSB at the origin"
_CROWDING = "log density dependence"
_SHAPE = "log shape"
_LOG_TWO = math.log(2)


def _bent(log_ssb: float, log_recruits: float) -> list[float]:
    """At the origin, somewhat more recruits per SSB than the mean; density dependence sets in at twice the mean SSB."""
    return [log_recruits - log_ssb + 0.5, -log_ssb - _LOG_TWO]


def _bent_with_shape(log_ssb: float, log_recruits: float) -> list[float]:
    """A shape of 1 gives the plain Ricker or Beverton-Holt curve."""
    return [*_bent(log_ssb, log_recruits), 0.0]


CURVES = {
    "ricker": Curve(_ricker, (_SLOPE, _CROWDING), _bent),
    "beverton-holt": Curve(_beverton_holt, (_SLOPE, _CROWDING), _bent),
    "hockey-stick": Curve(
        _hockey_stick,
        ("log recruits on the plateau", "log SSB at the corner"),
        lambda log_ssb, log_recruits: [log_recruits, log_ssb],
    ),
    "bent-hyperbola": Curve(
        _bent_hyperbola,
        ("log SSB at the corner", "log half the slope", "log width of the corner"),
        lambda log_ssb, log_recruits: [log_ssb, log_recruits - log_ssb - 0.5, log_ssb - 1],
    ),
    "power": Curve(
        _power,
        ("log factor", "logit power"),
        lambda log_ssb, log_recruits: [log_recruits - log_ssb / 2, 0.0],  # a square root
    ),
    "convex-power": Curve(
        _convex_power,
        ("log factor", "log(power - 1)"),
        lambda log_ssb, log_recruits: [log_recruits - 1.135 * log_ssb, -2.0],  # 1 + exp(−2) is 1.135
    ),
    "shepherd": Curve(
        _shepherd,
        (_SLOPE, "log SSB at half the slope", _SHAPE),
        lambda log_ssb, log_recruits: [log_recruits - log_ssb + 0.5, log_ssb + _LOG_TWO, 0.0],
    ),
    "hassell": Curve(_hassell, (_SLOPE, _CROWDING, _SHAPE), _bent_with_shape),
    "saila-lorda": Curve(_saila_lorda, ("log factor", _CROWDING, _SHAPE), _bent_with_shape),
    "sigmoidal-beverton-holt": Curve(_sigmoidal, ("log factor", _CROWDING, _SHAPE), _bent_with_shape),
}
