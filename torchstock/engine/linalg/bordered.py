"""Hessians that have no order in time: dense, or a large diagonal with a dense border."""

from __future__ import annotations

from functools import cached_property

import torch
from torch import Tensor

from torchstock.engine.autodiff.densities import cholesky


class Dense:
    """A positive definite `matrix` [member, n, n]. A member whose matrix is not gets NaN throughout."""

    def __init__(self, matrix: Tensor) -> None:
        self.matrix = matrix
        self.root = cholesky(matrix.detach())

    def solve(self, vectors: Tensor) -> Tensor:
        """H⁻¹ b for b [member, n]; not differentiable."""
        forward = torch.linalg.solve_triangular(self.root, vectors.detach()[..., None], upper=False)
        return torch.linalg.solve_triangular(self.root.mT, forward, upper=True)[..., 0]

    def log_determinant(self, leading: int | None = None) -> Tensor:
        """Of the whole, or of the `leading` rows and columns."""
        root = self.root[:, :leading, :leading]
        matrix = self.matrix[:, :leading, :leading]
        value = 2 * root.diagonal(dim1=1, dim2=2).log().sum(1)
        if not matrix.requires_grad:
            return value
        # d log det H = ⟨H⁻¹, dH⟩ costs a fraction of differentiating the factorisation.
        change = (_inverse_of(root) * matrix).sum((1, 2))
        return value + _gradient_only(change)

    @cached_property
    def inverse(self) -> Tensor:
        """Not differentiable."""
        return _inverse_of(self.root)

    def inverse_trace(self, weights: Tensor) -> Tensor:
        """Σ w_i (H⁻¹)_ii, differentiable in H and in the weights [member, n]."""
        value = (self.inverse.diagonal(dim1=1, dim2=2) * weights).sum(1)
        if not self.matrix.requires_grad:
            return value
        # d(H⁻¹) = −H⁻¹ dH H⁻¹.
        sandwich = (self.inverse * weights.detach()[:, None]) @ self.inverse
        change = (sandwich * self.matrix).sum((1, 2))
        return value - _gradient_only(change)

    def sample(self, noise: Tensor) -> Tensor:
        """Draws [member, draw, n] with covariance H⁻¹, from standard normal noise of that shape."""
        return torch.linalg.solve_triangular(self.root.mT, noise.mT, upper=True).mT


def _gradient_only(value: Tensor) -> Tensor:
    """Zero, with the gradient of `value`."""
    return value - value.detach()


def _inverse_of(root: Tensor) -> Tensor:
    return torch.cholesky_inverse(root) if root.shape[1] else root


class Bordered:
    """[[diag(d), B], [Bᵀ, C]], with `diagonal` d [member, m], `border` B [member, m, n] and `corner` C.

    Its cost is linear in m.
    """

    def __init__(self, diagonal: Tensor, border: Tensor, corner: Tensor) -> None:
        self.diagonal = diagonal
        self.ratio = border / diagonal[..., None]
        self.rest = Dense(corner - border.mT @ self.ratio)  # the Schur complement

    def solve(self, vectors: Tensor) -> Tensor:
        first, second = vectors.detach().tensor_split([self.diagonal.shape[1]], 1)
        ratio = self.ratio.detach()
        # Eliminate the diagonal part, solve for the dense part, and substitute that back.
        reduced = second - (first[:, None] @ ratio)[:, 0]
        dense_part = self.rest.solve(reduced)
        diagonal_part = first / self.diagonal.detach() - (ratio @ dense_part[..., None])[..., 0]
        return torch.cat([diagonal_part, dense_part], 1)

    def log_determinant(self) -> Tensor:
        return self.diagonal.log().sum(1) + self.rest.log_determinant()


Curvature = Dense | Bordered
