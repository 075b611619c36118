"""The Hessian of the multinomial field model, at a cost that is linear in the sites.

Given the knots and the curves, the sites are independent. So each site's few logits are eliminated on their own, and
only the Schur complement, over the knots and the curves, is dense.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchstock.engine.autodiff.densities import cholesky
from torchstock.engine.linalg.bordered import Dense


class Information(NamedTuple):
    """The likelihood's Hessian. A `coefficient` is a logit and a column of its curve, flattened."""

    sites: Tensor  # [member, site, logit, logit]
    border: Tensor  # [member, site, logit, coefficient]
    curves: Tensor  # [member, coefficient, coefficient]


class FieldPrior(NamedTuple):
    """Every logit's. A site's value is normal about its `weights` times the knots' values."""

    weights: Tensor  # [member, site, knot]
    site_precision: Tensor  # [member, site]
    knot_precision: Tensor  # [member, knot, knot]
    curve_precision: Tensor  # [member, column]


class _WeightedGrams(torch.autograd.Function):
    """Φᵀ diag(w) Φ [member, pair, knot, knot] for w [member, pair, site], with one weighted copy of Φ at a time."""

    @staticmethod
    def forward(ctx: Any, matrix: Tensor, weights: Tensor) -> Tensor:
        ctx.save_for_backward(matrix, weights)
        return torch.stack([matrix.mT @ (each[..., None] * matrix) for each in weights.unbind(1)], 1)

    @staticmethod
    def backward(ctx: Any, pulls: Tensor) -> Any:
        matrix, weights = ctx.saved_tensors
        of_matrix = torch.zeros_like(matrix)
        of_weights = []
        for pull, each in zip(pulls.unbind(1), weights.unbind(1), strict=True):
            product = matrix @ (pull + pull.mT)
            of_matrix += each[..., None] * product
            of_weights.append((product * matrix).sum(2) / 2)
        return of_matrix, torch.stack(of_weights, 1)


def _knot_blocks(matrix: Tensor, weights: Tensor) -> Tensor:
    """[member, logit, logit, knot, knot] from symmetric `weights` [member, site, logit, logit]."""
    logit = torch.arange(weights.shape[2], device=weights.device)
    rows, columns = torch.tril_indices(len(logit), len(logit), device=weights.device)
    packed = _WeightedGrams.apply(matrix, weights[:, :, rows, columns].mT)
    high = torch.maximum(logit[:, None], logit)
    low = torch.minimum(logit[:, None], logit)
    return packed[:, high * (high + 1) // 2 + low]


class FieldCurvature:
    """H for u = (sites' values [site, logit], knots' values [logit, knot], curves [logit, column]), each flattened."""

    def __init__(self, information: Information, prior: FieldPrior) -> None:
        logits = information.sites.shape[2]
        identity = torch.eye(logits, dtype=prior.weights.dtype, device=prior.weights.device)
        own_precision = prior.site_precision[..., None, None] * identity
        self._root = cholesky(information.sites + own_precision)
        self._whitener = torch.linalg.solve_triangular(self._root, identity, upper=False)
        self._inverse = self._whitener.mT @ self._whitener
        self._border = information.border
        self._link = prior.site_precision[..., None] * prior.weights  # minus H's entries between sites and knots

        # What each site tells of the field there, once its own effect is integrated out.
        passed_on = own_precision @ self._inverse @ information.sites
        blocks = _knot_blocks(prior.weights, (passed_on + passed_on.mT) / 2)
        blocks = blocks + identity[..., None, None] * prior.knot_precision[:, None, None]
        of_knots = blocks.transpose(2, 3).flatten(3).flatten(1, 2)
        solved_border = self._inverse @ self._border
        between = torch.einsum("msk,mslc->mlkc", self._link, solved_border).flatten(1, 2)
        of_curves = information.curves + torch.diag_embed(prior.curve_precision.repeat(1, logits))
        of_curves = of_curves - self._border.flatten(1, 2).mT @ solved_border.flatten(1, 2)
        upper = torch.cat([of_knots, between], 2)
        lower = torch.cat([between.mT, of_curves], 2)
        self._rest = Dense(torch.cat([upper, lower], 1))

    def log_determinant(self) -> Tensor:
        return 2 * self._root.diagonal(dim1=2, dim2=3).log().sum((1, 2)) + self._rest.log_determinant()

    def _split(self, vectors: Tensor) -> tuple[Tensor, Tensor]:
        """[member, vector, u] as the sites' part [member, site, logit, vector], and the rest."""
        sites, logits = self._root.shape[1:3]
        of_sites, rest = vectors.tensor_split([sites * logits], 2)
        return of_sites.mT.unflatten(1, (sites, logits)), rest

    def _joined(self, of_sites: Tensor, rest: Tensor) -> Tensor:
        """The reverse of `_split`, after the sites have followed the knots and curves of `rest`."""
        logits = self._root.shape[2]
        knots, curves = rest.tensor_split([logits * self._link.shape[2]], 2)
        from_knots = torch.einsum("msk,mvlk->mslv", self._link, knots.unflatten(2, (logits, -1)))
        from_curves = torch.einsum("mslc,mvc->mslv", self._border, curves)
        moved = of_sites + self._inverse @ (from_knots - from_curves)
        return torch.cat([moved.flatten(1, 2).mT, rest], 2)

    @torch.no_grad()
    def solve(self, vectors: Tensor) -> Tensor:
        """H⁻¹ b for b [member, u]; not differentiable."""
        of_sites, rest = self._split(vectors[:, None])
        alone = self._inverse @ of_sites
        to_knots = (alone[..., 0].mT @ self._link).flatten(1)
        to_curves = (alone * self._border).sum((1, 2))
        solved = self._rest.solve(rest[:, 0] + torch.cat([to_knots, -to_curves], 1))
        return self._joined(alone, solved[:, None])[:, 0]

    def sample(self, noise: Tensor) -> Tensor:
        """Draws [member, draw, u] with covariance H⁻¹, from standard normal noise of that shape."""
        of_sites, rest = self._split(noise)
        return self._joined(self._whitener.mT @ of_sites, self._rest.sample(rest))
