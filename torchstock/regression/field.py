"""A Matérn field of fixed rank: its values at some knots, and each site's best prediction from those.

What the knots leave unexplained at a site is kept, as a variance of that site's own. So every site
has the field's full variance, and with a knot at each site the field is exact.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchstock.engine.autodiff.densities import cholesky

_CLOSEST = 1e-4  # of the sites' extent; knots nearer to each other would make their covariance singular


class _Matern(torch.autograd.Function):
    """x K₁(x), the Matérn correlation for ν = 1. Torch has no derivative of its Bessel functions."""

    @staticmethod
    def forward(ctx: Any, x: Tensor) -> Tensor:
        x = x.clamp(min=1e-12)  # K₁ is infinite at 0, where the product tends to 1
        ctx.save_for_backward(x)
        return x * torch.special.modified_bessel_k1(x)

    @staticmethod
    def backward(ctx: Any, weight: Tensor) -> Any:
        (x,) = ctx.saved_tensors
        return -weight * x * torch.special.modified_bessel_k0(x)


def distances_between(positions: Tensor, others: Tensor) -> Tensor:
    return torch.cdist(positions, others, compute_mode="donot_use_mm_for_euclid_dist")


def knots_among(positions: np.ndarray, counts: np.ndarray, most: int) -> np.ndarray:
    """The rows of up to `most` positions [site, axis]. Each is the one farthest from those before it.

    A site with larger `counts` tells more of the field, so its distance counts for somewhat more.
    """
    importance = counts**0.25
    chosen = [int(importance.argmax())]
    gaps = np.linalg.norm(positions - positions[chosen[0]], axis=1)
    closest = _CLOSEST * gaps.max()
    while len(chosen) < most and gaps.max() > closest:
        chosen.append(int(np.where(gaps > closest, gaps * importance, 0).argmax()))
        gaps = np.minimum(gaps, np.linalg.norm(positions - positions[chosen[-1]], axis=1))
    return np.array(chosen)


class KnotField:
    """The field with this `sd` and range (`reach`), both [member]. At the range the correlation is 0.14.

    Attributes:
        precision: [member, knot, knot], of its values at the knots.
        half_log_determinant: [member], of their covariance.
    """

    def __init__(self, between_knots: Tensor, sd: Tensor, reach: Tensor) -> None:
        self._variance = sd[:, None] ** 2
        self._reach = reach[:, None, None]
        knots = len(between_knots)
        identity = torch.eye(knots, dtype=sd.dtype, device=sd.device)
        root = cholesky(self._correlation(between_knots))
        self._whitener = torch.linalg.solve_triangular(root, identity, upper=False)
        self.precision = self._whitener.mT @ self._whitener / self._variance[..., None]
        self.half_log_determinant = root.diagonal(dim1=1, dim2=2).log().sum(1) + knots * sd.log()

    def _correlation(self, distances: Tensor) -> Tensor:
        return _Matern.apply(math.sqrt(8) * distances / self._reach)

    def kriging(self, to_knots: Tensor) -> tuple[Tensor, Tensor]:
        """For sites at these distances: the knots' weights [member, site, knot], and the variance that is left."""
        whitened = self._correlation(to_knots) @ self._whitener.mT
        unexplained = 1 - (whitened**2).sum(2)
        return whitened @ self._whitener, self._variance * unexplained
