"""Block-tridiagonal Cholesky factors by odd-even reduction. A dense matrix is the case of one block.

Each level eliminates every other block at once, so the work is linear in the blocks but the number of operator calls
is logarithmic. That suits small batches and GPUs.
"""

from __future__ import annotations

from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchstock.engine.linalg.factor import Factor
from torchstock.engine.linalg.layout import Layout


def _padded(blocks: Tensor, front: int, length: int) -> Tensor:
    """Zero blocks before and after, to `length` in all."""
    return pad(blocks, (0, 0, 0, 0, 0, 0, front, length - front - len(blocks)))


def _interleaved(even: Tensor, odd: Tensor) -> Tensor:
    both = even.new_empty(len(even) + len(odd), *even.shape[1:])
    both[::2] = even
    both[1::2] = odd
    return both


def _blocks_of(layout: Layout, entries: Tensor) -> tuple[Tensor, Tensor]:
    """The blocks [block, member, side, side] on the diagonal, and those under them."""
    side = layout.block_size
    sources = layout.block_sources
    both = entries.index_select(0, sources.flatten())
    both = both.view(len(sources), -1, side, side, entries.shape[1])
    both = both.permute(1, 0, 4, 2, 3).contiguous()
    diagonal = both[0]
    below = both[-1, :-1]
    if padding := len(sources) * side - layout.size:
        # The identity fills up the last block, and adds nothing to the log-determinant.
        diagonal[-1].diagonal(dim1=1, dim2=2)[:, -padding:].fill_(1.0)
    return diagonal, below


def _schur_complement(kept: Tensor, update: Tensor) -> tuple[Tensor, Tensor]:
    """The next level's blocks on and under the diagonal.

    `update` [eliminated block, member, 2 side, 2 side] is what each takes off its left and its right neighbour.
    """
    side = kept.shape[-1]
    diagonal = kept - update[: len(kept), :, side:, side:]
    diagonal[: len(update) - 1] -= update[1:, :, :side, :side]
    below = -update[1 : len(diagonal), :, side:, :side]
    return diagonal, below


class BlockFactor(Factor):
    """`parts` has two tensors [eliminated block, member, ...] for each level.

    The whitener W is the inverse Cholesky factor of the block. The gain G = N WᵀW stacks its couplings N to the left
    and the right neighbour, and is absent from the last level, which has one block.
    """

    MEMBER_AXIS = 1

    @classmethod
    def of(cls, layout: Layout, entries: Tensor) -> Self:
        diagonal, below = _blocks_of(layout, entries)
        identity = torch.eye(layout.block_size, dtype=entries.dtype, device=entries.device)
        parts = []
        failures = []
        while len(diagonal):
            root, failure = torch.linalg.cholesky_ex(diagonal[::2])
            failures.append(failure)
            whitener = torch.linalg.solve_triangular(root, identity.expand_as(root), upper=False)
            parts.append(whitener)
            if len(diagonal) == 1:
                break
            # A block at either end lacks a neighbour, and is coupled to a zero block in its place.
            couplings = _padded(below, 1, 2 * len(root))
            to_neighbours = torch.cat([couplings[::2].mT, couplings[1::2]], 2)
            carried = to_neighbours @ whitener.mT
            parts.append(carried @ whitener)
            diagonal, below = _schur_complement(diagonal[1::2], carried @ carried.mT)
        positive = (torch.cat(failures) == 0).all(0)
        factor = cls(layout, entries[: layout.size].clone(), positive, parts)
        # LAPACK need not report entries that are not finite as a failure.
        factor.positive &= factor.log_determinant().isfinite()
        return factor

    def log_determinant(self) -> Tensor:
        diagonals = [whitener.diagonal(dim1=2, dim2=3) for whitener in self.parts[::2]]
        return -2 * torch.cat(diagonals).log().sum((0, 2))

    def solve(self, vector: Tensor) -> Tensor:
        return self._substitute(vector, whiten=True)

    def sample(self, noise: Tensor) -> Tensor:
        return self._substitute(noise, whiten=False)

    def _substitute(self, vector: Tensor, whiten: bool) -> Tensor:
        """Down the levels and up again. Noise is white already, so it passes nothing on along the way down."""
        side = self.layout.block_size
        whiteners = self.parts[::2]
        gains = self.parts[1::2]
        filled = pad(vector, (0, 0, 0, -len(vector) % side))
        blocks = filled.view(-1, side, vector.shape[1]).mT[..., None]
        eliminated = []
        for level, whitener in enumerate(whiteners):
            own = blocks[::2]
            blocks = blocks[1::2]
            if whiten and len(blocks):
                passed = gains[level] @ own
                blocks = blocks - passed[: len(blocks), :, side:]
                blocks[: len(passed) - 1] -= passed[1:, :, :side]
            white = whitener @ own if whiten else own
            eliminated.append(whitener.mT @ white)

        solution = eliminated.pop()
        for gain, own in zip(reversed(gains), reversed(eliminated), strict=True):
            around = _padded(solution, 1, len(own) + 1)
            neighbours = torch.cat([around[:-1], around[1:]], 2)
            solution = _interleaved(own - gain.mT @ neighbours, solution)
        return solution[..., 0].mT.flatten(0, 1)[: self.layout.size].contiguous()

    def selected_inverse(self) -> Tensor:
        """Up the levels. Given the covariance S of its neighbours, a block has −S G with them and WᵀW + Gᵀ S G."""
        side = self.layout.block_size
        *whiteners, last = self.parts[::2]
        gains = self.parts[1::2]
        diagonal = last.mT @ last
        below = diagonal[:0]
        for whitener, gain in zip(reversed(whiteners), reversed(gains), strict=True):
            around = _padded(diagonal, 1, len(gain) + 1)
            between = _padded(below, 1, len(gain))
            left_rows = torch.cat([around[:-1], between.mT], 3)
            right_rows = torch.cat([between, around[1:]], 3)
            neighbours = torch.cat([left_rows, right_rows], 2)
            cross = -(neighbours @ gain)
            with_right = cross[: len(diagonal), :, side:]
            with_left = cross[1:, :, :side]
            own = whitener.mT @ whitener - gain.mT @ cross
            below = _interleaved(with_right, with_left.mT)
            diagonal = _interleaved(own, diagonal)
        both = torch.cat([diagonal, _padded(below, 0, len(diagonal))], 2) if len(below) else diagonal
        return both.flatten(2).mT[self.layout.block_places].contiguous()
