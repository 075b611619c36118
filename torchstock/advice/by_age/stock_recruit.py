"""Exact maximum likelihood fits of three stock-recruit curves with lognormal errors, for many sets of pairs at once.

    hockey-stick   a min(S, b)
    ricker         a S exp(−b S)
    beverton-holt  a S / (1 + b S)

In each, log a only shifts the log curve, so the fit is a search for b alone.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchstock.errors import InputError

CURVE_NAMES = ("hockey-stick", "ricker", "beverton-holt")
FEWEST_PAIRS = 5
_LOG_REACH = math.log(1e7)  # b S is sought this far over and under 1, beyond which Beverton-Holt is a straight line
_TIE = 1e-9
_GRID = 65
_GOLDEN_STEPS = 40
_GOLDEN = (math.sqrt(5) - 1) / 2


class Pairs(NamedTuple):
    """The recruits of each of `years` and the SSB of their parents, both [set, year]."""

    years: list[int]
    ssb: Tensor
    recruits: Tensor

    def check(self) -> None:
        if len(self.years) < FEWEST_PAIRS:
            problem = f"a stock-recruit curve needs {FEWEST_PAIRS} years of recruits with their parents"
            raise InputError(f"{problem}, but has {len(self.years)}; choose more years")
        is_positive = ((self.ssb > 0) & (self.recruits > 0)).all(0).tolist()
        if not all(is_positive):
            year = self.years[is_positive.index(False)]
            raise InputError(f"the recruits of {year} or the SSB of their parents is zero; leave that year out")


class Curves(NamedTuple):
    """One for each set, all [set]. `kind` is a position in `CURVE_NAMES`, and `sd` that of the log residuals."""

    kind: Tensor
    a: Tensor
    b: Tensor
    sd: Tensor

    def __call__(self, ssb: Tensor) -> Tensor:
        """The median recruits of an SSB [..., set]."""
        crowding = self.b * ssb
        smooth = torch.where(self.kind == CURVE_NAMES.index("ricker"), ssb * torch.exp(-crowding), ssb / (1 + crowding))
        return self.a * torch.where(self.kind == CURVE_NAMES.index("hockey-stick"), torch.minimum(ssb, self.b), smooth)

    def residuals(self, pairs: Pairs) -> Tensor:
        """[set, year], of the log recruits."""
        return (pairs.recruits.T / self(pairs.ssb.T)).log().T


def _variance(log_recruits: Tensor, log_shapes: Tensor) -> Tensor:
    """Of the residuals over the last axis, at the best a."""
    return (log_recruits - log_shapes).var(-1, correction=0)


def _best_corner(ssb: Tensor, log_recruits: Tensor) -> Tensor:
    """Between two neighbouring SSBs the squares are a parabola in log b, so each interval has one candidate.

    The corner stays within the SSBs that were seen, because the pairs cannot place it outside them.
    """
    log_ssb, order = ssb.log().sort(1)
    log_recruits = log_recruits.gather(1, order)
    count = ssb.shape[1]
    under = torch.arange(1, count, device=ssb.device)
    log_slope = (log_recruits - log_ssb).cumsum(1)[:, :-1] / under
    log_plateau = (log_recruits.sum(1, keepdim=True) - log_recruits.cumsum(1)[:, :-1]) / (count - under)
    corners = (log_plateau - log_slope).clamp(log_ssb[:, :-1], log_ssb[:, 1:])
    variances = [_variance(log_recruits, torch.minimum(log_ssb, corner[:, None])) for corner in corners.T]
    return corners.gather(1, torch.stack(variances, 1).argmin(1, keepdim=True))[:, 0].exp()


def _best_ricker(ssb: Tensor, log_recruits: Tensor) -> Tensor:
    """log (R / S) is a straight line in S."""
    centred = ssb - ssb.mean(1, keepdim=True)
    slope = (centred * (log_recruits - ssb.log())).sum(1) / (centred**2).sum(1)
    return (-slope).nan_to_num(0.0, 0.0, 0.0).clamp(min=0)


def _best_beverton_holt(ssb: Tensor, log_recruits: Tensor) -> Tensor:
    """A grid over log b, and then golden sections around its best point."""
    log_ssb = ssb.log()

    def variance(log_b: Tensor) -> Tensor:
        return _variance(log_recruits, log_ssb - (log_b.exp()[:, None] * ssb).log1p())

    steps = torch.linspace(-_LOG_REACH, _LOG_REACH, _GRID, dtype=ssb.dtype, device=ssb.device)
    grid = steps[:, None] - log_ssb.mean(1)
    best = grid.gather(0, torch.stack([variance(row) for row in grid]).argmin(0, keepdim=True))[0]
    spacing = 2 * _LOG_REACH / (_GRID - 1)
    low = best - spacing
    high = best + spacing
    for _ in range(_GOLDEN_STEPS):
        left = high - _GOLDEN * (high - low)
        right = low + _GOLDEN * (high - low)
        is_left = variance(left) < variance(right)
        high = torch.where(is_left, right, high)
        low = torch.where(is_left, low, left)
    return ((low + high) / 2).exp()


_BEST_B = {"hockey-stick": _best_corner, "ricker": _best_ricker, "beverton-holt": _best_beverton_holt}


def fit_curve(name: str, pairs: Pairs, b: float | None = None) -> Curves:
    """With `b` given, only a and the sd are fitted."""
    own_b = _BEST_B[name](pairs.ssb, pairs.recruits.log()) if b is None else torch.full_like(pairs.ssb[:, 0], b)
    kind = torch.full_like(own_b, CURVE_NAMES.index(name), dtype=torch.long)
    ones = torch.ones_like(own_b)
    residuals = Curves(kind, ones, own_b, ones).residuals(pairs)
    return Curves(kind, residuals.mean(1).exp(), own_b, residuals.std(1, correction=0))


def best_curves(names: Sequence[str], pairs: Pairs) -> Curves:
    """For each set, the one with the highest likelihood.

    Where the pairs show no bend, all three are the same straight line. Such a tie goes to the hockey stick, whose
    recruits then stop rising beyond the SSBs that were seen.
    """
    fits = [fit_curve(name, pairs) for name in names]
    sds = torch.stack([fit.sd for fit in fits])
    kinds = torch.stack([fit.kind for fit in fits])
    is_tied = sds <= sds.amin(0) * (1 + _TIE)
    best = torch.where(is_tied, kinds, len(CURVE_NAMES)).argmin(0, keepdim=True)
    return Curves(*(torch.stack(part).gather(0, best)[0] for part in zip(*fits, strict=True)))


def log_likelihood(curves: Curves, pairs: int) -> Tensor:
    return -pairs / 2 * (torch.log(2 * math.pi * curves.sd**2) + 1)


def autocorrelation(residuals: Tensor) -> Tensor:
    """[set], Pearson's, between consecutive residuals [set, year]. Residuals that do not vary have none."""
    earlier = residuals[:, :-1] - residuals[:, :-1].mean(1, keepdim=True)
    later = residuals[:, 1:] - residuals[:, 1:].mean(1, keepdim=True)
    return ((earlier * later).sum(1) / (earlier.norm(dim=1) * later.norm(dim=1))).nan_to_num(0.0).clamp(-1, 1)
