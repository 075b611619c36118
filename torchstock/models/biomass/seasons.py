"""SPiCT's seasonal pattern in F: a periodic B-spline on the log scale, whose first coefficient is zero."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from torchstock.engine.batched import Batched, tensor_of, to_numpy
from torchstock.engine.parameters import Parameter
from torchstock.models.biomass.euler_grid import EulerGrid

_ADVICE = "the catches may not show the seasons; set seasons = 1"


def spline_basis(seasons: int, steps: int) -> np.ndarray:
    """[step of the year, coefficient]. It is quadratic for four seasons, linear for two, and flat for one."""
    knots, past_knot = np.divmod(np.arange(steps) * seasons / steps, 1)
    pieces = {
        1: [np.ones(steps)],
        2: [1 - past_knot, past_knot],
        4: [(1 - past_knot) ** 2 / 2, 0.5 + past_knot - past_knot**2, past_knot**2 / 2],
    }
    basis = np.zeros((steps, seasons))
    for later, piece in enumerate(pieces[seasons]):
        basis[np.arange(steps), (knots.astype(int) + later) % seasons] = piece
    return basis


class Seasons(Batched):
    """F = exp(f + s), where f is the random walk and s depends on the time of year.

    Attributes:
        basis: [coefficient, step of the year], without the first coefficient.
        shares: [step of the year], that of the grid's points which fall on each.
    """

    basis: Tensor
    shares: Tensor

    def __init__(self, count: int, grid: EulerGrid) -> None:
        super().__init__()
        self.count = count
        self.register_buffer("basis", tensor_of(spline_basis(count, grid.steps)[:, 1:].T))
        points = np.bincount(to_numpy(grid.phases), minlength=grid.steps)
        self.register_buffer("shares", tensor_of(points / points.sum()))

    def declared(self) -> dict[str, Parameter]:
        if self.count == 1:
            return {}
        meanings = [f"seasonal spline of log F, coefficient {number}" for number in range(1, self.count)]
        return {"logphi": Parameter([0.0] * len(meanings), meanings=meanings, advice=_ADVICE)}

    def log_factors(self, theta: dict[str, Tensor]) -> Tensor:
        """s [member, step of the year]."""
        if self.count == 1:
            return self.shares.new_zeros(1, len(self.shares))
        return theta["logphi"] @ self.basis

    def log_relative(self, theta: dict[str, Tensor]) -> Tensor:
        """[member, step of the year], log F less log F without season. As in SPiCT, the mean is over the whole grid."""
        log_factors = self.log_factors(theta)
        if self.count == 1:
            return log_factors
        log_mean = (torch.exp(log_factors) @ self.shares).log()
        return log_factors - log_mean[:, None]
