"""Multinomial logits with a smooth covariate, a Matérn field and a site effect for each category.

μ_k = f_k(x) + γ_k(site) + ν_k(site), against the last category. All three are integrated out by Laplace.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchstock.engine.batched import to_numpy
from torchstock.engine.laplace.convex import minimise_score
from torchstock.engine.optimise.lbfgs import Search, Stopping
from torchstock.engine.optimise.status import Status
from torchstock.errors import InputError
from torchstock.regression.design import ModelMatrix
from torchstock.regression.field import KnotField, distances_between, knots_among
from torchstock.regression.field_curvature import FieldCurvature, FieldPrior, Information
from torchstock.regression.formula import read_formula

KNOTS = 150
"""The field's rank. It is exact for data at this many sites or fewer."""
MAX_EFFECTS = 6000  # knots × logits
MAX_SITES = 50_000
PARAMETERS = ("field_sd", "range", "site_sd", "curve_sd")
_RANK = 6
_LARGEST_RISE = 3.0  # of a log share in a draw
_LINE_SD = 30.0  # of each logit's intercept and slope; it only keeps separated categories finite


@dataclass
class _Data:
    """`counts` [row, category] at the `sites` [row], with the covariate's `basis` [row, column]."""

    counts: Tensor
    sites: Tensor
    basis: Tensor
    penalised: int
    between_knots: Tensor  # distances [knot, knot]
    to_knots: Tensor  # distances [site, knot]


class _Effects(NamedTuple):
    """The parts of u, with the member first."""

    sites: Tensor  # γ + ν [site, logit]
    knots: Tensor  # γ [logit, knot]
    curves: Tensor  # [logit, column]

    def flattened(self) -> Tensor:
        return torch.cat([part.flatten(1) for part in self], 1)


class _Logits:
    """u is `_Effects`, flattened. θ is the logs of `PARAMETERS`."""

    quadratic = False

    def __init__(self, data: _Data, theta: Tensor) -> None:
        self.data = data
        self.logits = data.counts.shape[1] - 1
        field_sd, reach, site_sd, _ = theta.exp().unbind(1)
        self.field = KnotField(data.between_knots, field_sd, reach)
        weights, unexplained = self.field.kriging(data.to_knots)
        site_variance = site_sd[:, None] ** 2 + unexplained
        curve_log_sd = theta[:, 3:].expand(-1, data.penalised)
        log_sd = pad(curve_log_sd, (0, data.basis.shape[1] - data.penalised), value=math.log(_LINE_SD))
        self.prior = FieldPrior(weights, 1 / site_variance, self.field.precision, torch.exp(-2 * log_sd))
        # Half the log determinant of the prior's covariance.
        self.constant = self.logits * (site_variance.log().sum(1) / 2 + self.field.half_log_determinant + log_sd.sum(1))

    def split(self, point: Tensor) -> _Effects:
        sites, knots = self.data.to_knots.shape
        of_sites, of_knots, curves = point.tensor_split([self.logits * sites, self.logits * (sites + knots)], 1)
        by_logit = (self.logits, -1)
        return _Effects(
            of_sites.unflatten(1, (sites, -1)), of_knots.unflatten(1, by_logit), curves.unflatten(1, by_logit)
        )

    def log_shares(self, point: Tensor) -> Tensor:
        """[member, row, category]"""
        effects = self.split(point)
        logits = effects.sites[:, self.data.sites] + self.data.basis @ effects.curves.mT
        return pad(logits, (0, 1)).log_softmax(2)  # the last category's logit is 0

    def _own_effects(self, effects: _Effects) -> Tensor:
        """[member, site, logit]: each site's value, less what the knots predict there."""
        return effects.sites - self.prior.weights @ effects.knots.mT

    def value(self, point: Tensor) -> Tensor:
        effects = self.split(point)
        prior = self.prior
        of_sites = (prior.site_precision[..., None] * self._own_effects(effects) ** 2).sum((1, 2))
        of_knots = (effects.knots @ prior.knot_precision * effects.knots).sum((1, 2))
        of_curves = (prior.curve_precision[:, None] * effects.curves**2).sum((1, 2))
        loglik = (self.data.counts * self.log_shares(point)).sum((1, 2))
        return (of_sites + of_knots + of_curves) / 2 - loglik

    def _by_site(self, values: Tensor) -> Tensor:
        """Sums over the second axis, which is the row."""
        totals = values.new_zeros(len(values), len(self.data.to_knots), *values.shape[2:])
        return totals.index_add(1, self.data.sites, values)

    def gradient(self, point: Tensor) -> Tensor:
        effects = self.split(point)
        prior = self.prior
        counts = self.data.counts
        expected = counts.sum(1, keepdim=True) * self.log_shares(point).exp()
        excess = (expected - counts)[..., :-1]
        pull = prior.site_precision[..., None] * self._own_effects(effects)
        return _Effects(
            sites=pull + self._by_site(excess),
            knots=effects.knots @ prior.knot_precision - pull.mT @ prior.weights,
            curves=prior.curve_precision[:, None] * effects.curves + excess.mT @ self.data.basis,
        ).flattened()

    def information(self, point: Tensor) -> Information:
        basis = self.data.basis
        shares = self.log_shares(point).exp()[..., :-1]
        same = torch.eye(self.logits, dtype=point.dtype, device=point.device)
        # The multinomial's information n p_j (δ_jk − p_k), as [member, row, logit j, logit k].
        weight = self.data.counts.sum(1)[:, None, None] * shares[..., None] * (same - shares[:, :, None])
        with_basis = (weight[..., None] * basis[:, None, None]).flatten(3)
        of_curves = torch.einsum("rb,mrjc->mjbc", basis, with_basis).flatten(1, 2)
        return Information(self._by_site(weight), self._by_site(with_basis), of_curves)

    def curvature(self, point: Tensor) -> FieldCurvature:
        return FieldCurvature(self.information(point), self.prior)

    def score(self, point: Tensor, curvature: FieldCurvature) -> Tensor:
        return self.value(point) + self.constant + curvature.log_determinant() / 2


def _curve_formula(distinct: int) -> str:
    """The richest curve that this many distinct values of the covariate can inform."""
    if distinct > 3:
        return f"s(x, k = {min(_RANK, distinct)})"
    return "x" if distinct > 1 else "1"


def _first_search(data: _Data) -> Search:
    """θ starts from the scales of the data, and is bounded about that start."""
    log_extent = math.log(max(float(data.to_knots.max()), 1.0))
    # This sd lets the curve bend by about one logit.
    mean_square = (data.basis[:, : data.penalised] ** 2).sum(1).mean().clamp(min=1e-9)
    curve_log_sd = -float(mean_square.log()) / 2
    start = data.counts.new_tensor([[-0.3, log_extent - 1.5, -1.0, curve_log_sd]])
    lower = start + start.new_tensor([-4, -3, -3, -5])
    upper = start + start.new_tensor([2.5, 3, 3, 4])
    free = torch.ones_like(start, dtype=torch.bool)
    rough_curvature = torch.diag_embed(torch.full_like(start, 15.0))
    return Search.starting(start, free, lower, upper, rough_curvature)


def _check_size(sites: int, knots: int, logits: int) -> None:
    if logits * knots > MAX_EFFECTS:
        problem = f"{knots} knots by {logits} logits are over the limit of {MAX_EFFECTS} effects"
        raise InputError(f"{problem}; use fewer categories")
    if sites > MAX_SITES:
        raise InputError(f"{sites} sites are over the limit of {MAX_SITES}; use a smaller area")


class FieldLogits:
    """A fit to `counts` [row, category], where each row has a covariate and is at one of the `positions` [site, axis].

    Attributes:
        parameters: `PARAMETERS`, which all categories share.
        knots: [knot, axis], the positions that carry the field. They are among the sites that have counts.
        nll, loglik, edf: the marginal objective; the log-likelihood at the mode, and the degrees of freedom there.
    """

    def __init__(self, counts: Tensor, covariate: np.ndarray, sites: Tensor, positions: Tensor) -> None:
        logits = counts.shape[1] - 1
        informed, site_of_row = np.unique(to_numpy(sites), return_inverse=True)
        candidates = to_numpy(positions)[informed]
        totals = np.bincount(site_of_row, to_numpy(counts.sum(1)))
        self.knots = positions.new_tensor(candidates[knots_among(candidates, totals, KNOTS)])
        _check_size(len(positions), len(self.knots), logits)
        self._ends = (covariate.min(), covariate.max())
        self._middle = covariate.mean()
        self._spread = covariate.std()
        formula = read_formula(_curve_formula(len(np.unique(covariate))))
        self._design = ModelMatrix(formula, self._frame(covariate))
        basis = counts.new_tensor(self._design.fitted)
        between_knots = distances_between(self.knots, self.knots)
        to_knots = distances_between(positions, self.knots)
        data = _Data(counts, sites, basis, self._design.penalised, between_knots, to_knots)

        search = _first_search(data)
        mode = counts.new_zeros(1, logits * (len(positions) + len(self.knots) + basis.shape[1]))
        self._mode = minimise_score(lambda _, theta: _Logits(data, theta), search, mode, Stopping(2e-2, 5e-3, 100), 1)

        self._logits = _Logits(data, search.point)
        self._curvature = self._logits.curvature(self._mode)
        self.converged = bool(search.status == Status.CONVERGED)
        self.nll = float(search.value)
        self.parameters = dict(zip(PARAMETERS, search.point[0].exp().tolist(), strict=True))
        self.loglik = float((counts * self._logits.log_shares(self._mode)).sum())
        self.edf = self._edf()

    @torch.enable_grad()
    def _edf(self) -> float:
        """The trace of H⁻¹ times the information, which is the slope of log det H in a factor on the information."""
        factor = self._mode.new_ones(()).requires_grad_()
        information = Information(*(factor * part for part in self._logits.information(self._mode)))
        log_determinant = FieldCurvature(information, self._logits.prior).log_determinant()
        return float(torch.autograd.grad(log_determinant.sum(), factor)[0])

    def _frame(self, covariate: np.ndarray) -> pd.DataFrame:
        return pd.DataFrame({"x": (covariate.clip(*self._ends) - self._middle) / (self._spread or 1.0)})

    @property
    def size(self) -> int:
        return self._mode.shape[1]

    def at_sites(self, covariate: np.ndarray, sites: Tensor, noise: Tensor | None = None) -> Tensor:
        """Shares [draw, row, category], at the mode or moved from it by standard normal `noise` [draw, `size`]."""
        effects = self._logits.split(self._mode)
        logits = self._linear(effects.sites[:, sites], effects.curves, covariate)
        if noise is not None:
            moves = self._logits.split(self._curvature.sample(noise[None])[0])
            shifts = self._linear(moves.sites[:, sites], moves.curves, covariate)
            # Where the data rule a category out its logit has no lower limit, and a normal draw would mirror that.
            mean_shift = (shifts * logits.softmax(2)).sum(2, keepdim=True)
            logits = logits + (shifts - mean_shift).clamp(max=_LARGEST_RISE)
        return logits.softmax(2)

    def at_positions(self, covariate: np.ndarray, positions: Tensor) -> Tensor:
        """Shares [1, row, category] at any positions, from the field without site effects."""
        effects = self._logits.split(self._mode)
        weights, _ = self._logits.field.kriging(distances_between(positions, self.knots))
        return self._linear(weights @ effects.knots.mT, effects.curves, covariate).softmax(2)

    def _linear(self, at_rows: Tensor, curves: Tensor, covariate: np.ndarray) -> Tensor:
        basis = curves.new_tensor(self._design(self._frame(covariate)))
        return pad(at_rows + basis @ curves.mT, (0, 1))
