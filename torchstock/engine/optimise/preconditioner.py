"""A measured Hessian as the search's metric, where the history of L-BFGS learns too slowly."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

_STEP = 1e-6
_FLATTEST = 1e-8  # the least eigenvalue, with a unit diagonal


def measured_hessian(
    gradient_at: Callable[[Tensor, Tensor], Tensor],
    point: Tensor,
    gradient: Tensor,
    moving: Tensor,
    upper: Tensor,
    working: int,
    is_cautious: bool = False,
) -> Tensor:
    """[member, element, element] among the `moving` elements, by forward differences and made positive definite.

    `gradient_at(members, points)` takes positions in this batch, `working` at a time. A negative curvature counts
    by its size, which suits a search. For a verdict it `is_cautious`, and counts as none: a kink can make it huge.
    """
    hessian = point.new_zeros(*point.shape, point.shape[1])
    steps = _STEP * point.abs().clamp(min=1)
    steps = torch.where(point + steps > upper, -steps, steps)
    for pairs in moving.nonzero().split(working) if bool(moving.any()) else ():
        members, elements = pairs.unbind(1)
        step = steps[members, elements, None]
        shifted = point[members].scatter_add(1, elements[:, None], step)
        hessian[members, elements] = (gradient_at(members, shifted) - gradient[members]) / step
    both = moving[:, :, None] & moving[:, None, :]
    hessian = torch.where(both, (hessian + hessian.mT) / 2, 0.0).nan_to_num(0.0, 0.0, 0.0)
    return torch.where(both, _made_positive(hessian, gradient.nan_to_num(), moving, is_cautious), 0.0)


def _made_positive(hessian: Tensor, gradient: Tensor, moving: Tensor, is_cautious: bool) -> Tensor:
    """A direction with little or negative curvature gets enough for Newton's step along it to be one unit at most."""
    diagonal = hessian.diagonal(dim1=1, dim2=2)
    size = torch.maximum(diagonal.abs(), gradient.abs()).clamp(min=1e-12).sqrt()
    scales = size[:, :, None] * size[:, None, :]
    eigenvalues, vectors = torch.linalg.eigh(hessian / scales)
    slopes = (vectors.mT @ (gradient * moving / size)[..., None])[..., 0].abs()
    reach = (vectors.abs() / size[..., None]).amax(1)
    eigenvalues = torch.maximum(eigenvalues if is_cautious else eigenvalues.abs(), slopes * reach).clamp(min=_FLATTEST)
    return (vectors * eigenvalues[:, None]) @ vectors.mT * scales
