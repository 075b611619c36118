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
    both[::2], both[1::2] = even, odd
    return both


class BlockFactor(Factor):
    """`parts` has two tensors [eliminated block, member, ...] for each level.

    The whitener W is the inverse Cholesky factor of the block. The gain G = N WᵀW stacks its couplings N to the left
    and the right neighbour, and is absent from the last level, which has one block.
    """

    MEMBER_AXIS = 1

    @classmethod
    def of(cls, layout: Layout, entries: Tensor) -> Self:
        side, sources = layout.block_size, layout.block_sources
        both = entries.index_select(0, sources.flatten()).view(len(sources), -1, side, side, entries.shape[1])
        both = both.permute(1, 0, 4, 2, 3).contiguous()
        diagonal, below = both[0], both[-1, :-1]
        if padding := len(sources) * side - layout.size:
            diagonal[-1].diagonal(dim1=1, dim2=2)[:, -padding:].fill_(1.0)
        identity = torch.eye(side, dtype=entries.dtype, device=entries.device)
        parts, failures = [], []
        while len(diagonal):
            root, failure = torch.linalg.cholesky_ex(diagonal[::2])
            failures.append(failure)
            whitener = torch.linalg.solve_triangular(root, identity.expand_as(root), upper=False)
            parts.append(whitener)
            if len(diagonal) == 1:
                break
            couplings = _padded(below, 1, 2 * len(root))
            carried = torch.cat([couplings[::2].mT, couplings[1::2]], 2) @ whitener.mT
            parts.append(carried @ whitener)
            update, diagonal = carried @ carried.mT, diagonal[1::2]
            diagonal = diagonal - update[: len(diagonal), :, side:, side:]
            diagonal[: len(update) - 1] -= update[1:, :, :side, :side]
            below = -update[1 : len(diagonal), :, side:, :side]
        factor = cls(layout, entries[: layout.size].clone(), (torch.cat(failures) == 0).all(0), parts)
        factor.positive &= factor.log_determinant().isfinite()
        return factor

    def log_determinant(self) -> Tensor:
        return -2 * torch.cat([whitener.diagonal(dim1=2, dim2=3) for whitener in self.parts[::2]]).log().sum((0, 2))

    def solve(self, vector: Tensor) -> Tensor:
        return self._substitute(vector, whiten=True)

    def sample(self, noise: Tensor) -> Tensor:
        return self._substitute(noise, whiten=False)

    def _substitute(self, vector: Tensor, whiten: bool) -> Tensor:
        layout, side = self.layout, self.layout.block_size
        whiteners, gains = self.parts[::2], self.parts[1::2]
        blocks = pad(vector, (0, 0, 0, -len(vector) % side)).view(-1, side, vector.shape[1]).mT[..., None]
        eliminated = []
        for level, whitener in enumerate(whiteners):
            own, blocks = blocks[::2], blocks[1::2]
            if whiten and len(blocks):
                passed = gains[level] @ own
                blocks = blocks - passed[: len(blocks), :, side:]
                blocks[: len(passed) - 1] -= passed[1:, :, :side]
            eliminated.append(whitener.mT @ (whitener @ own if whiten else own))
        solution = eliminated.pop()
        for gain, own in zip(reversed(gains), reversed(eliminated), strict=True):
            around = _padded(solution, 1, len(own) + 1)
            solution = _interleaved(own - gain.mT @ torch.cat([around[:-1], around[1:]], 2), solution)
        return solution[..., 0].mT.flatten(0, 1)[: layout.size].contiguous()

    def selected_inverse(self) -> Tensor:
        layout, side = self.layout, self.layout.block_size
        diagonal = self.parts[-1].mT @ self.parts[-1]
        below = diagonal[:0]
        for whitener, gain in zip(reversed(self.parts[:-1:2]), reversed(self.parts[1::2]), strict=True):
            around, between = _padded(diagonal, 1, len(gain) + 1), _padded(below, 1, len(gain))
            neighbours = torch.cat([torch.cat([around[:-1], between.mT], 3), torch.cat([between, around[1:]], 3)], 2)
            cross = -(neighbours @ gain)
            below = _interleaved(cross[: len(diagonal), :, side:], cross[1:, :, :side].mT)
            diagonal = _interleaved(whitener.mT @ whitener - gain.mT @ cross, diagonal)
        both = torch.cat([diagonal, _padded(below, 0, len(diagonal))], 2) if len(below) else diagonal
        return both.flatten(2).mT[layout.block_places].contiguous()
