"""A penalised likelihood and the criteria for its smoothness (Wood 2006, 2011), as a problem for the engine."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torchstock.engine.linalg.bordered import Dense
from torchstock.regression.families import Family

RIDGE = 1e-13
"""Per unit of weight, on the unpenalised columns. It keeps separated or absent levels finite and moves nothing else."""
_MOST_PAIR_BYTES = 400e6
_FEWEST_FOR_PAIRS = 8

# The places in θ; see `Penalised`.
SMOOTHNESS = slice(None, -2)
LOG_SCALE = -2
POWER = -1


class Gram:
    """X'WX [member, column, column] for weights [member, row], where all members share X."""

    def __init__(self, matrix: Tensor, members: int) -> None:
        self.matrix = matrix
        rows, size = matrix.shape
        pair_bytes = 4 * rows * size**2  # 8 bytes for each of half the pairs
        self.paired = members >= _FEWEST_FOR_PAIRS and 0 < pair_bytes < _MOST_PAIR_BYTES
        if self.paired:
            # With every pair of columns multiplied once, a batch is a single product at half the arithmetic.
            self.pairs = torch.cat([matrix[:, : last + 1] * matrix[:, last, None] for last in range(size)], 1)
            column = torch.arange(size, device=matrix.device)
            high = torch.maximum(column[:, None], column)
            low = torch.minimum(column[:, None], column)
            # Where each entry of X'WX lies in the packed triangle.
            self.places = (high * (high + 1) // 2 + low).flatten()

    def __call__(self, weights: Tensor) -> Tensor:
        if self.paired and len(weights) > 2:
            packed = weights @ self.pairs
            return packed.gather(1, self.places.expand(len(packed), -1)).unflatten(1, (self.matrix.shape[1], -1))
        return self.matrix.T @ (weights[..., None] * self.matrix)


@dataclass
class Rows:
    """Every member's data. A first axis of length 1 is shared.

    Attributes:
        response, weights, counts: [member, row]: y, the prior weights, and how often each row occurs.
        gamma: [member], γ, which inflates the cost of each degree of freedom.
        units: [member, smooth], the λ at which a smooth would have about one degree of freedom.
        fixed_gram: X'WX of a Gaussian model, which never changes.
    """

    response: Tensor
    weights: Tensor
    counts: Tensor
    gamma: Tensor
    units: Tensor
    fixed_gram: Tensor | None = None

    def select(self, members: Tensor) -> Rows:
        own = {name: values[members] for name, values in vars(self).items() if values is not None and len(values) > 1}
        return replace(self, **own)


@dataclass
class Setup:
    """What all members share. `smooths` [column] numbers the smooth of each penalised column."""

    family: Family
    method: str
    gram: Gram
    offset: Tensor
    smooths: Tensor
    log_scales: float


def power_of(theta: Tensor) -> Tensor:
    """Tweedie's p from its logit. It stays clear of 1 and 2, where the density's series breaks down."""
    return 1.01 + 0.98 * theta.sigmoid()


class Penalised:
    """J = (deviance + β'Sβ) / 2.

    θ holds t = log(1 + unit / λ) for each smooth, then log φ, then the logit of Tweedie's p. In t, unlike in log λ, the
    score has a slope where a smooth vanishes, so a search can reach that end and can leave it.
    """

    def __init__(self, setup: Setup, rows: Rows, theta: Tensor) -> None:
        self.setup = setup
        self.rows = rows
        self.family = setup.family
        self.quadratic = rows.fixed_gram is not None
        self.matrix = setup.gram.matrix
        self.weight = rows.weights * rows.counts
        self.count = rows.counts.sum(1)
        self.smoothing = rows.units / theta[:, SMOOTHNESS].expm1()
        self.scale = theta[:, LOG_SCALE].exp()
        # The gamma is Tweedie's p = 2, and the other families do not read the power.
        self.power = power_of(theta[:, POWER:]) if self.family.name == "tweedie" else theta.new_full((1, 1), 2.0)
        self.ridge = RIDGE * self.weight.sum(1, keepdim=True).expand(len(theta), self.free)
        self.penalty = torch.cat([self.smoothing[:, setup.smooths], self.ridge], 1)

    @property
    def free(self) -> int:
        """M_p, the number of unpenalised columns."""
        return self.matrix.shape[1] - len(self.setup.smooths)

    def predictor(self, point: Tensor) -> Tensor:
        # A row that does not count must not overflow, however far the fit strays there.
        return torch.addmm(self.setup.offset, point, self.matrix.T) * self._counted

    @cached_property
    def _counted(self) -> Tensor:
        return self.weight.sign()

    def deviance(self, point: Tensor) -> Tensor:
        return (self.weight * self.family.deviance(self.rows.response, self.predictor(point), self.power)).sum(1)

    def value(self, point: Tensor) -> Tensor:
        return (self.deviance(point) + (self.penalty * point**2).sum(1)) / 2

    def gradient(self, point: Tensor) -> Tensor:
        residuals = self.weight * self.family.residual(self.rows.response, self.predictor(point), self.power)
        return self.penalty * point - residuals @ self.matrix

    def curvature(self, point: Tensor, fisher: bool = False) -> Dense:
        gram = self.rows.fixed_gram
        if gram is None:
            eta = self.predictor(point)
            if fisher:
                information = self.family.fisher_weight(eta, self.power)
            else:
                information = self.family.newton_weight(self.rows.response, eta, self.power)
            gram = self.setup.gram(self.weight * information)
        return Dense(gram + torch.diag_embed(self.penalty))

    def saturated(self, scale: Tensor) -> Tensor:
        rows = self.rows
        return (rows.counts * self.family.saturated(rows.response, rows.weights, scale[:, None], self.power)).sum(1)

    def score(self, point: Tensor, curvature: Dense) -> Tensor:
        """The criterion, on the scale of a log-likelihood and without the constants that `criterion` restores."""
        if self.setup.method in ("UBRE", "GCV"):
            return self._prediction_score(point, curvature)
        return self._likelihood_score(point, curvature)

    def _prediction_score(self, point: Tensor, curvature: Dense) -> Tensor:
        # The edf take Fisher's weights, which are Newton's under a canonical link.
        fisher = curvature if self.family.canonical else self.curvature(point, fisher=True)
        edf = point.shape[1] - fisher.inverse_trace(self.penalty)
        cost = self.rows.gamma * edf
        deviance = self.deviance(point)
        if self.setup.method == "UBRE":
            return deviance / 2 + cost
        return self.count * (deviance.log() / 2 - torch.log(self.count - cost))

    def _likelihood_score(self, point: Tensor, curvature: Dense) -> Tensor:
        gamma = self.rows.gamma
        misfit = self.value(point) / self.scale
        if self.family.has_scale:
            misfit = misfit - self.saturated(self.scale)
        penalised = len(self.setup.smooths)
        score = misfit / gamma - self.penalty[:, :penalised].log().sum(1) / 2
        # ML integrates out the penalised coefficients only, and REML all of them.
        if self.setup.method == "ML":
            return score + curvature.log_determinant(penalised) / 2
        return score + (curvature.log_determinant() - self.free * torch.log(2 * math.pi * self.scale / gamma)) / 2

    def criterion(self, point: Tensor) -> Tensor:
        """The score as mgcv reports it."""
        score = self.score(point, self.curvature(point))
        method = self.setup.method
        if method == "UBRE":
            return 2 * score / self.count - 1
        if method == "GCV":
            return self.count * torch.exp(2 * score / self.count)
        if not self.family.has_scale:
            score = score - self.saturated(self.scale) / self.rows.gamma
        if method == "REML":
            score = score + self.setup.log_scales  # undoes the scaling of the unpenalised columns
        return score
