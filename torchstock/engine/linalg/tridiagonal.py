"""Odd-even reduction where a block is one number, so that every operation is on whole rows of members."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Self

import torch
from torch import Tensor

from torchstock.engine.linalg.factor import Factor
from torchstock.engine.linalg.layout import Layout


class TridiagonalFactor(Factor):
    """`parts` has the pivots, and then each level's gains from an eliminated value to the next and the previous one."""

    MEMBER_AXIS = -1

    @classmethod
    def of(cls, layout: Layout, entries: Tensor) -> Self:
        diagonal, below = (
            entries[: layout.size].clone(),
            entries.index_select(0, layout.block_sources[:-1, -1].flatten()),
        )
        parts = [diagonal.clone()]
        for own, rest in _levels(parts[0]):
            to_next, to_previous = below[::2] / own[: len(rest)], below[1::2] / own[1:]
            rest.addcmul_(to_next, below[::2], value=-1)
            rest[: len(to_previous)].addcmul_(to_previous, below[1::2], value=-1)
            below = (to_previous[: len(rest) - 1] * below[2::2]).neg_()
            parts += [to_next, to_previous]
        return cls(layout, diagonal, (parts[0].amin(0) > 0) & parts[0].sum(0).isfinite(), parts)

    def log_determinant(self) -> Tensor:
        return self.parts[0].log().sum(0)

    def solve(self, vector: Tensor) -> Tensor:
        return self._substitute(vector, whiten=True)

    def sample(self, noise: Tensor) -> Tensor:
        return self._substitute(noise, whiten=False)

    def _with_gains(self, values: Tensor) -> list[tuple[tuple[Tensor, Tensor], Tensor, Tensor]]:
        return list(zip(_levels(values), self.parts[1::2], self.parts[2::2], strict=True))

    def _substitute(self, vector: Tensor, whiten: bool) -> Tensor:
        solution = vector.clone(memory_format=torch.contiguous_format)
        links = []
        for (own, rest), to_next, to_previous in self._with_gains(solution):
            links += [(own[: rest.shape[0]], rest, to_next), (own[1:], rest[: to_previous.shape[0]], to_previous)]
        for own, rest, gain in links if whiten else ():
            rest.addcmul_(gain, own, value=-1)
        solution /= self.parts[0] if whiten else self.parts[0].sqrt()
        for own, rest, gain in reversed(links):
            own.addcmul_(gain, rest, value=-1)
        return solution

    def selected_inverse(self) -> Tensor:
        diagonal = self.parts[0].reciprocal()
        below = diagonal[:0]
        for (own, rest), to_next, to_previous in reversed(self._with_gains(diagonal)):
            between, below = below, diagonal.new_empty(len(own) + len(rest) - 1, diagonal.shape[1])
            torch.mul(to_next, rest, out=below[::2])
            torch.mul(to_previous, rest[: len(to_previous)], out=below[1::2])
            below[2::2].addcmul_(to_previous[: len(between)], between)
            below[1::2][: len(between)].addcmul_(to_next[1:], between)
            own[: len(rest)].addcmul_(to_next, below[::2])
            own[1:].addcmul_(to_previous, below[1::2])
            below.neg_()
        blocks, places = self.layout.block_places
        return torch.cat([diagonal, below]).index_select(0, blocks + len(diagonal) * places)


def _levels(values: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    """Views of the values that each level eliminates, and of those that it leaves."""
    while values.shape[0] > 1:
        yield values[::2], (values := values[1::2])
