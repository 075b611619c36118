"""Cholesky factors of block-tridiagonal matrices, at a cost linear in the blocks. A dense matrix is one block."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchstock.engine.layout import Layout


@dataclass
class Factor:
    """H = U S Uᵀ, with U unit lower block-bidiagonal and S block-diagonal. Vectors are [latent, member].

    Attributes:
        whitener: [block, member, size, size], the inverse of the lower Cholesky factor of each S_t.
        gain: [block - 1, member, size, size], the blocks under U's diagonal.
        positive: [member], whether H is positive definite. Where not, the rest is meaningless.
    """

    layout: Layout
    whitener: Tensor
    gain: Tensor
    positive: Tensor

    @classmethod
    def of(cls, layout: Layout, entries: Tensor) -> Factor:
        """Factor the matrices whose distinct entries are `entries` [entry, member]."""
        members, side = entries.shape[1], layout.block_size
        # LAPACK writes columns, so this layout spares it a copy.
        whitener = entries.new_empty(layout.blocks, members, side, side).mT
        gain = entries.new_empty(layout.blocks - 1, members, side, side)
        identity = torch.eye(side, dtype=entries.dtype, device=entries.device).expand(members, side, side)
        padding = layout.blocks * side - layout.size
        failures, carried = [], None
        for block, sources in enumerate(layout.sources):
            diagonal, below = entries.index_select(0, sources).view(2, side, side, members).permute(0, 3, 1, 2)
            last = block == layout.blocks - 1
            if last and padding:
                diagonal.diagonal(dim1=1, dim2=2)[:, -padding:].fill_(1.0)
            if carried is not None:
                diagonal = torch.baddbmm(diagonal, carried, carried.mT, alpha=-1)
            root, failure = torch.linalg.cholesky_ex(diagonal)
            failures.append(failure)
            inverse = torch.linalg.solve_triangular(root, identity, upper=False, out=whitener[block])
            if not last:
                carried = torch.bmm(below.contiguous(), inverse.mT)
                torch.bmm(carried, inverse, out=gain[block])
        positive = (torch.stack(failures) == 0).all(0) & (whitener.diagonal(dim1=2, dim2=3) > 0).all(2).all(0)
        return cls(layout, whitener, gain, positive)

    def select(self, members: Tensor) -> Factor:
        whitener = self.whitener.mT.index_select(1, members).mT
        return Factor(self.layout, whitener, self.gain.index_select(1, members), self.positive[members])

    def put(self, members: Tensor, other: Factor) -> None:
        self.whitener.mT[:, members] = other.whitener.mT
        self.gain[:, members] = other.gain
        self.positive[members] = other.positive

    def log_determinant(self) -> Tensor:
        return -2 * self.whitener.diagonal(dim1=2, dim2=3).log().sum((0, 2))

    def solve(self, vector: Tensor) -> Tensor:
        """H⁻¹ times `vector`."""
        blocks = self._split(vector)
        parts = blocks.unbind()
        for gain, before, after in zip(self.gain, parts, parts[1:], strict=False):
            after.baddbmm_(gain, before, alpha=-1)
        return self._colour(self.whitener @ blocks)

    def sample(self, noise: Tensor) -> Tensor:
        """Draws from N(0, H⁻¹), given standard normal `noise`."""
        return self._colour(self._split(noise))

    def selected_inverse(self) -> Tensor:
        """H⁻¹ at the layout's entries, [entry, member]."""
        layout = self.layout
        _, members, side, _ = self.whitener.shape
        inverse = self.whitener.new_empty(layout.blocks, 2, members, side, side)
        following = None
        for block in reversed(range(layout.blocks)):
            whitener, (diagonal, below) = self.whitener[block], inverse[block]
            torch.bmm(whitener.mT, whitener, out=diagonal)
            if following is not None:
                below.baddbmm_(following, self.gain[block], beta=0, alpha=-1)
                diagonal.baddbmm_(self.gain[block].mT, below, alpha=-1)
            following = diagonal
        offset = layout.offset_of
        return inverse.flatten(3).transpose(2, 3)[layout.block_of, offset // side**2, offset % side**2].contiguous()

    def _split(self, vector: Tensor) -> Tensor:
        blocks, side = self.layout.blocks, self.layout.block_size
        padded = pad(vector, (0, 0, 0, blocks * side - len(vector)))
        return padded.view(blocks, side, -1).transpose(1, 2).contiguous().unsqueeze(3)

    def _colour(self, white: Tensor) -> Tensor:
        blocks = self.whitener.mT @ white
        parts, gains = blocks.unbind(), self.gain.mT.unbind()
        for block in reversed(range(len(gains))):
            parts[block].baddbmm_(gains[block], parts[block + 1], alpha=-1)
        return blocks.squeeze(3).transpose(1, 2).flatten(0, 1)[: self.layout.size].contiguous()
