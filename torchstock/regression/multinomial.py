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
        ctx.save_for_backward(x := x.clamp(min=1e-12))
        return x * torch.special.modified_bessel_k1(x)

    @staticmethod
    def backward(ctx: Any, weight: Tensor) -> Any:
        (x,) = ctx.saved_tensors
        return -weight * x * torch.special.modified_bessel_k0(x)


def field_covariance(distances: Tensor, theta: Tensor) -> Tensor:
    """[member, site, site]. At the `range` the correlation is 0.14."""
    sd, reach = (theta[:, place, None, None].exp() for place in (0, 1))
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
    """u is [logit, site then basis column], flattened; a site's value is γ + ν."""

    quadratic = False

    def __init__(self, data: _Data, theta: Tensor) -> None:
        self.data, self.logits = data, data.counts.shape[1] - 1
        count, columns = len(data.distances), data.basis.shape[1]
        identity = torch.eye(count, dtype=theta.dtype, device=theta.device)
        root = cholesky(field_covariance(data.distances, theta) + torch.exp(2 * theta[:, 2, None, None]) * identity)
        whitener = torch.linalg.solve_triangular(root, identity, upper=False)
        log_sd = pad(theta[:, 3:].expand(-1, data.penalised), (0, columns - data.penalised), value=math.log(_LINE_SD))
        self.precision = pad(whitener.mT @ whitener, (0, columns, 0, columns))
        self.precision = self.precision + torch.diag_embed(pad(torch.exp(-2 * log_sd), (count, 0)))
        self.constant = self.logits * (root.diagonal(dim1=1, dim2=2).log().sum(1) + log_sd.sum(1))

    def split(self, point: Tensor) -> tuple[Tensor, Tensor]:
        effects, curves = point.unflatten(-1, (self.logits, -1)).tensor_split([len(self.data.distances)], -1)
        return effects, curves

    def log_shares(self, point: Tensor) -> Tensor:
        """[member, row, category]"""
        effects, curves = self.split(point)
        return pad((effects[:, :, self.data.sites] + curves @ self.data.basis.T).mT, (0, 1)).log_softmax(2)

    def _pull(self, point: Tensor) -> Tensor:
        return (point.unflatten(1, (self.logits, -1)) @ self.precision).flatten(1)

    def value(self, point: Tensor) -> Tensor:
        return (self._pull(point) * point).sum(1) / 2 - (self.data.counts * self.log_shares(point)).sum((1, 2))

    def _by_site(self, values: Tensor) -> Tensor:
        """Sums over the last axis, which is the row."""
        return values.new_zeros(*values.shape[:-1], len(self.data.distances)).index_add(-1, self.data.sites, values)

    def gradient(self, point: Tensor) -> Tensor:
        counts = self.data.counts
        excess = (counts.sum(1, keepdim=True) * self.log_shares(point).exp() - counts).mT[:, :-1]
        return self._pull(point) + torch.cat([self._by_site(excess), excess @ self.data.basis], 2).flatten(1)

    def curvature(self, point: Tensor) -> Dense:
        basis, shares = self.data.basis, self.log_shares(point).exp().mT[:, :-1]
        same = torch.eye(self.logits, dtype=point.dtype, device=point.device)
        weight = self.data.counts.sum(1) * shares[:, :, None] * (same[..., None] - shares[:, None])
        scaled = weight[..., None, :] * basis.T
        border = self._by_site(scaled)
        upper = torch.cat([torch.diag_embed(self._by_site(weight)), border.mT], -1)
        blocks = torch.cat([upper, torch.cat([border, scaled @ basis], -1)], -2)
        blocks.diagonal(dim1=1, dim2=2).add_(self.precision[..., None])
        return Dense(blocks.transpose(2, 3).reshape(len(point), point.shape[1], -1))

    def score(self, point: Tensor, curvature: Dense) -> Tensor:
        return self.value(point) + self.constant + curvature.log_determinant() / 2


class FieldLogits:
    """A fit to `counts` [row, category], where each row has a covariate and is at one of the `positions` [site, axis].

    Attributes:
        parameters: `PARAMETERS`, which all categories share.
        nll, loglik, edf: the marginal objective; the log-likelihood at the mode, and the degrees of freedom there.
    """

    def __init__(self, counts: Tensor, covariate: np.ndarray, sites: Tensor, positions: Tensor) -> None:
        logits, distinct = counts.shape[1] - 1, len(np.unique(covariate))
        if logits * len(positions) > MAX_EFFECTS:
            problem = f"{len(positions)} sites by {logits} logits are over the limit of {MAX_EFFECTS} effects"
            raise InputError(f"{problem}; use fewer categories or a smaller area")
        self._ends, self._middle, self._spread = (covariate.min(), covariate.max()), covariate.mean(), covariate.std()
        formula = read_formula(f"s(x, k = {min(_RANK, distinct)})" if distinct > 3 else "x" if distinct > 1 else "1")
        self._design, self._positions = ModelMatrix(formula, self._frame(covariate)), positions
        basis, distances = counts.new_tensor(self._design.fitted), self._distances(positions)
        data = _Data(counts, sites, basis, self._design.penalised, distances)

        reach = math.log(max(float(distances.max()), 1.0))
        bend = -float((basis[:, : data.penalised] ** 2).sum(1).mean().clamp(min=1e-9).log()) / 2
        start = counts.new_tensor([[-0.3, reach - 1.5, -1.0, bend]])
        lower, upper = (start + start.new_tensor(x) for x in ((-4, -3, -3, -5), (2.5, 3, 3, 4)))
        search = Search.starting(start, start == start, lower, upper, torch.diag_embed(torch.full_like(start, 15.0)))
        mode = counts.new_zeros(1, logits * (len(positions) + basis.shape[1]))
        self._mode = minimise_score(lambda _, theta: _Logits(data, theta), search, mode, Stopping(2e-2, 5e-3, 100), 1)

        self._theta, self._logits = search.point, _Logits(data, search.point)
        self._curvature = self._logits.curvature(self._mode)
        self.converged, self.nll = bool(search.status == Status.CONVERGED), float(search.value)
        self.parameters = dict(zip(PARAMETERS, search.point[0].exp().tolist(), strict=True))
        self.loglik = float((counts * self._logits.log_shares(self._mode)).sum())
        own = self._curvature.inverse.reshape(*[logits, len(self._logits.precision[0])] * 2).diagonal(dim1=0, dim2=2)
        self.edf = self._mode.numel() - float((own * self._logits.precision[0, ..., None]).sum())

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
            logits = logits + (shifts - (shifts * logits.softmax(2)).sum(2, keepdim=True)).clamp(max=_LARGEST_RISE)
        return logits.softmax(2)

    def at_positions(self, covariate: np.ndarray, positions: Tensor) -> Tensor:
        """Shares [1, row, category] at any positions, from the field without site effects."""
        (effects, curves), count = self._logits.split(self._mode), len(self._positions)
        cross = field_covariance(self._distances(positions), self._theta)
        return self._linear(effects @ self._logits.precision[:, :count, :count] @ cross.mT, curves, covariate).softmax(
            2
        )

    def _linear(self, effects: Tensor, curves: Tensor, covariate: np.ndarray) -> Tensor:
        basis = curves.new_tensor(self._design(self._frame(covariate)))
        return pad((effects + curves @ basis.T).mT, (0, 1))
