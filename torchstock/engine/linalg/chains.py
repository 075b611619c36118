"""A Gaussian chain of vectors x₀, x₁, ... whose density is exp(−½ Σ |x_t|² − ½ Σ (x_t, x_t+1)ᵀ K (x_t, x_t+1)).

Every link K [member, 2m, 2m] is the same, so n of them are integrated out in about log₂ n steps.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchstock.engine.autodiff.densities import cholesky


class Reduced(NamedTuple):
    """What is left of some links once vectors are integrated out.

    Attributes:
        precision: [..., k, k], that which the links add to the vectors that remain.
        log_determinant: [...], of the precision of the vectors that are gone.
    """

    precision: Tensor
    log_determinant: Tensor


def _with_identity(matrix: Tensor) -> Tensor:
    return matrix + torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)


def _log_determinant(root: Tensor) -> Tensor:
    return 2 * root.diagonal(dim1=-2, dim2=-1).log().sum(-1)


def _eliminated(kept: Tensor, coupling: Tensor, gone: Tensor) -> Reduced:
    """The Schur complement, where the vector that goes has the precision `gone` from its links."""
    root = cholesky(_with_identity(gone))
    whitened = torch.linalg.solve_triangular(root, coupling, upper=False)
    return Reduced(kept - whitened.mT @ whitened, _log_determinant(root))


def _blocks(segment: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Of the first end, of the last end with the first, and of the last end."""
    size = segment.shape[-1] // 2
    return segment[..., :size, :size], segment[..., size:, :size], segment[..., size:, size:]


def _doubled(segment: Reduced) -> Reduced:
    """Two copies of a segment end to end, without the vector that they share."""
    first, across, last = _blocks(segment.precision)
    size = first.shape[-1]
    ends = pad(first, (0, size, 0, size)) + pad(last, (size, 0, size, 0))
    joined = _eliminated(ends, torch.cat([across, across.mT], -1), last + first)
    return Reduced(joined.precision, joined.log_determinant + 2 * segment.log_determinant)


def _lengthened(tail: Reduced, segment: Reduced) -> Reduced:
    """A tail that hangs from the far end of a segment, as a tail of the near end."""
    first, across, last = _blocks(segment.precision)
    longer = _eliminated(first, across, last + tail.precision)
    return Reduced(longer.precision, longer.log_determinant + segment.log_determinant + tail.log_determinant)


def tail(link: Tensor, counts: Tensor, most: int) -> Reduced:
    """What `counts` [..., member] links after a vector add to its precision. No count is above `most`."""
    segment = Reduced(link, link.new_zeros(len(link)))
    found = Reduced(torch.zeros_like(_blocks(link)[0]), segment.log_determinant)
    for bit in range(most.bit_length()):
        if bit:
            segment = _doubled(segment)
        longer = _lengthened(found, segment)
        taken = counts // 2**bit % 2 == 1
        found = Reduced(
            torch.where(taken[..., None, None], longer.precision, found.precision),
            torch.where(taken, longer.log_determinant, found.log_determinant),
        )
    return found


def whole_log_determinant(first: Reduced) -> Tensor:
    """Of the precision of a vector together with its tail."""
    return first.log_determinant + _log_determinant(cholesky(_with_identity(first.precision)))


def draw(link: Tensor, linked: Tensor, last: Tensor, noise: Tensor) -> Tensor:
    """Vectors [member, time, m] from standard normal `noise` of that shape.

    Args:
        linked: [member, time − 1], 1 where a vector is linked to the next and 0 where it is not.
        last: [member, m, m], the precision that a tail adds to the last vector.
    """
    links = [link * each[:, None, None] for each in linked.unbind(1)]
    ahead = [last]
    for each in reversed(links):
        first, across, second = _blocks(each)
        ahead.insert(0, _eliminated(first, across, second + ahead[0]).precision)
    vectors: list[Tensor] = []
    for behind, precision, own in zip([torch.zeros_like(link), *links], ahead, noise.unbind(1), strict=True):
        _, across, second = _blocks(behind)
        root = cholesky(_with_identity(second + precision))
        white = own[..., None]
        if vectors:
            white = white - torch.linalg.solve_triangular(root, across @ vectors[-1], upper=False)
        vectors.append(torch.linalg.solve_triangular(root.mT, white, upper=True))
    return torch.stack(vectors, 1)[..., 0]
