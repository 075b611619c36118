"""Multinomial logits with a smooth covariate, a Matérn field and a site effect for each category.

μ_k = f_k(x) + γ_k(site) + ν_k(site), against the last category. All three are integrated out by Laplace.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchstock.engine.autodiff.densities import cholesky
from torchstock.engine.laplace.convex import minimise_score
from torchstock.engine.linalg.bordered import Dense
from torchstock.engine.optimise.lbfgs import Search, Stopping
from torchstock.engine.optimise.status import Status
from torchstock.errors import InputError
from torchstock.regression.design import ModelMatrix
from torchstock.regression.formula import read_formula

MAX_EFFECTS = 6000
PARAMETERS = ("field_sd", "range", "site_sd", "curve_sd")
_RANK = 6
_LARGEST_RISE = 3.0  # of a log share in a draw
_LINE_SD = 30.0  # of each logit's intercept and slope; it only keeps separated categories finite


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


def field_covariance(distances: Tensor, theta: Tensor) -> Tensor:
    """[member, site, site]. At the `range` the correlation is 0.14."""
    sd = theta[:, 0, None, None].exp()
    reach = theta[:, 1, None, None].exp()
    return sd**2 * _Matern.apply(math.sqrt(8) * distances / reach)


@dataclass
class _Data:
    """`counts` [row, category] at the `sites` [row], with the covariate's `basis` [row, column]."""

    counts: Tensor
    sites: Tensor
    basis: Tensor
    penalised: int
    distances: Tensor


class _Logits:
    """u is [logit, site then basis column], flattened; a site's value is γ + ν. θ is the logs of `PARAMETERS`."""

    quadratic = False

    def __init__(self, data: _Data, theta: Tensor) -> None:
        self.data = data
        self.logits = data.counts.shape[1] - 1
        sites = len(data.distances)
        columns = data.basis.shape[1]
        identity = torch.eye(sites, dtype=theta.dtype, device=theta.device)
        site_variance = torch.exp(2 * theta[:, 2, None, None])
        root = cholesky(field_covariance(data.distances, theta) + site_variance * identity)
        whitener = torch.linalg.solve_triangular(root, identity, upper=False)
        curve_log_sd = theta[:, 3:].expand(-1, data.penalised)
        log_sd = pad(curve_log_sd, (0, columns - data.penalised), value=math.log(_LINE_SD))
        # Every logit has the same prior: a dense block for the sites, then a diagonal one for the curve.
        of_sites = pad(whitener.mT @ whitener, (0, columns, 0, columns))
        of_curve = torch.diag_embed(pad(torch.exp(-2 * log_sd), (sites, 0)))
        self.precision = of_sites + of_curve
        # Half the log determinant of the prior's covariance.
        self.constant = self.logits * (root.diagonal(dim1=1, dim2=2).log().sum(1) + log_sd.sum(1))

    def split(self, point: Tensor) -> tuple[Tensor, Tensor]:
        effects, curves = point.unflatten(-1, (self.logits, -1)).tensor_split([len(self.data.distances)], -1)
        return effects, curves

    def log_shares(self, point: Tensor) -> Tensor:
        """[member, row, category]"""
        effects, curves = self.split(point)
        logits = effects[:, :, self.data.sites] + curves @ self.data.basis.T
        return pad(logits.mT, (0, 1)).log_softmax(2)  # the last category's logit is 0

    def _pull(self, point: Tensor) -> Tensor:
        """The prior's precision times u."""
        return (point.unflatten(1, (self.logits, -1)) @ self.precision).flatten(1)

    def value(self, point: Tensor) -> Tensor:
        penalty = (self._pull(point) * point).sum(1) / 2
        loglik = (self.data.counts * self.log_shares(point)).sum((1, 2))
        return penalty - loglik

    def _by_site(self, values: Tensor) -> Tensor:
        """Sums over the last axis, which is the row."""
        return values.new_zeros(*values.shape[:-1], len(self.data.distances)).index_add(-1, self.data.sites, values)

    def gradient(self, point: Tensor) -> Tensor:
        counts = self.data.counts
        expected = counts.sum(1, keepdim=True) * self.log_shares(point).exp()
        excess = (expected - counts).mT[:, :-1]
        return self._pull(point) + torch.cat([self._by_site(excess), excess @ self.data.basis], 2).flatten(1)

    def curvature(self, point: Tensor) -> Dense:
        basis = self.data.basis
        shares = self.log_shares(point).exp().mT[:, :-1]
        same = torch.eye(self.logits, dtype=point.dtype, device=point.device)
        # The multinomial's information n p_j (δ_jk − p_k), as [member, logit j, logit k, row].
        weight = self.data.counts.sum(1) * shares[:, :, None] * (same[..., None] - shares[:, None])
        scaled = weight[..., None, :] * basis.T
        # Each pair of logits has a block: sites by sites, which is diagonal, its border, and curve by curve.
        border = self._by_site(scaled)
        upper = torch.cat([torch.diag_embed(self._by_site(weight)), border.mT], -1)
        lower = torch.cat([border, scaled @ basis], -1)
        blocks = torch.cat([upper, lower], -2)
        blocks.diagonal(dim1=1, dim2=2).add_(self.precision[..., None])
        return Dense(blocks.transpose(2, 3).reshape(len(point), point.shape[1], -1))

    def score(self, point: Tensor, curvature: Dense) -> Tensor:
        return self.value(point) + self.constant + curvature.log_determinant() / 2


def _curve_formula(distinct: int) -> str:
    """The richest curve that this many distinct values of the covariate can inform."""
    if distinct > 3:
        return f"s(x, k = {min(_RANK, distinct)})"
    return "x" if distinct > 1 else "1"


def _first_search(data: _Data) -> Search:
    """θ starts from the scales of the data, and is bounded about that start."""
    log_extent = math.log(max(float(data.distances.max()), 1.0))
    # This sd lets the curve bend by about one logit.
    mean_square = (data.basis[:, : data.penalised] ** 2).sum(1).mean().clamp(min=1e-9)
    curve_log_sd = -float(mean_square.log()) / 2
    start = data.counts.new_tensor([[-0.3, log_extent - 1.5, -1.0, curve_log_sd]])
    lower = start + start.new_tensor([-4, -3, -3, -5])
    upper = start + start.new_tensor([2.5, 3, 3, 4])
    free = torch.ones_like(start, dtype=torch.bool)
    rough_curvature = torch.diag_embed(torch.full_like(start, 15.0))
    return Search.starting(start, free, lower, upper, rough_curvature)


class FieldLogits:
    """A fit to `counts` [row, category], where each row has a covariate and is at one of the `positions` [site, axis].

    Attributes:
        parameters: `PARAMETERS`, which all categories share.
        nll, loglik, edf: the marginal objective; the log-likelihood at the mode, and the degrees of freedom there.
    """

    def __init__(self, counts: Tensor, covariate: np.ndarray, sites: Tensor, positions: Tensor) -> None:
        logits = counts.shape[1] - 1
        distinct = len(np.unique(covariate))
        if logits * len(positions) > MAX_EFFECTS:
            problem = f"{len(positions)} sites by {logits} logits are over the limit of {MAX_EFFECTS} effects"
            raise InputError(f"{problem}; use fewer categories or a smaller area")
        self._ends = (covariate.min(), covariate.max())
        self._middle = covariate.mean()
        self._spread = covariate.std()
        formula = read_formula(_curve_formula(distinct))
        self._design = ModelMatrix(formula, self._frame(covariate))
        self._positions = positions
        basis = counts.new_tensor(self._design.fitted)
        distances = self._distances(positions)
        data = _Data(counts, sites, basis, self._design.penalised, distances)

        search = _first_search(data)
        mode = counts.new_zeros(1, logits * (len(positions) + basis.shape[1]))
        self._mode = minimise_score(lambda _, theta: _Logits(data, theta), search, mode, Stopping(2e-2, 5e-3, 100), 1)

        self._theta = search.point
        self._logits = _Logits(data, search.point)
        self._curvature = self._logits.curvature(self._mode)
        self.converged = bool(search.status == Status.CONVERGED)
        self.nll = float(search.value)
        self.parameters = dict(zip(PARAMETERS, search.point[0].exp().tolist(), strict=True))
        self.loglik = float((counts * self._logits.log_shares(self._mode)).sum())
        self.edf = self._edf()

    def _edf(self) -> float:
        """The number of effects, less the trace of the inverse Hessian times the prior's precision."""
        precision = self._logits.precision[0]
        logits = self._logits.logits
        inverse = self._curvature.inverse.reshape(logits, len(precision), logits, len(precision))
        own_blocks = inverse.diagonal(dim1=0, dim2=2)  # the prior links no two logits
        return self._mode.numel() - float((own_blocks * precision[..., None]).sum())

    def _frame(self, covariate: np.ndarray) -> pd.DataFrame:
        return pd.DataFrame({"x": (covariate.clip(*self._ends) - self._middle) / (self._spread or 1.0)})

    def _distances(self, positions: Tensor) -> Tensor:
        return torch.cdist(positions, self._positions, compute_mode="donot_use_mm_for_euclid_dist")

    @property
    def size(self) -> int:
        return self._mode.shape[1]

    def at_sites(self, covariate: np.ndarray, sites: Tensor, noise: Tensor | None = None) -> Tensor:
        """Shares [draw, row, category], at the mode or moved from it by standard normal `noise` [draw, `size`]."""
        effects, curves = self._logits.split(self._mode)
        logits = self._linear(effects[:, :, sites], curves, covariate)
        if noise is not None:
            effects, curves = self._logits.split(self._curvature.sample(noise[None])[0])
            shifts = self._linear(effects[:, :, sites], curves, covariate)
            # Where the data rule a category out its logit has no lower limit, and a normal draw would mirror that.
            mean_shift = (shifts * logits.softmax(2)).sum(2, keepdim=True)
            logits = logits + (shifts - mean_shift).clamp(max=_LARGEST_RISE)
        return logits.softmax(2)

    def at_positions(self, covariate: np.ndarray, positions: Tensor) -> Tensor:
        """Shares [1, row, category] at any positions, from the field without site effects."""
        effects, curves = self._logits.split(self._mode)
        sites = len(self._positions)
        # Kriging: the field's mean at the positions, given the sites' values.
        cross = field_covariance(self._distances(positions), self._theta)
        field = effects @ self._logits.precision[:, :sites, :sites] @ cross.mT
        return self._linear(field, curves, covariate).softmax(2)

    def _linear(self, effects: Tensor, curves: Tensor, covariate: np.ndarray) -> Tensor:
        basis = curves.new_tensor(self._design(self._frame(covariate)))
        return pad((effects + curves @ basis.T).mT, (0, 1))
