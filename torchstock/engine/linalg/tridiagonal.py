"""Odd-even reduction where a block is one number, so that every operation is on whole rows of members."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Self

import torch
from torch import Tensor

from torchstock.engine.linalg.factor import Factor, are_positive
from torchstock.engine.linalg.layout import Layout


class TridiagonalFactor(Factor):
    """`parts` has the pivots, and then each level's gains from an eliminated value to the next and the previous one."""

    MEMBER_AXIS = -1

    @classmethod
    def of(cls, layout: Layout, entries: Tensor) -> Self:
        diagonal = entries[: layout.size].clone()
        below = entries.index_select(0, layout.block_sources[:-1, -1].flatten())
        pivots = diagonal.clone()
        parts = [pivots]
        for own, rest in _levels(pivots):
            with_next = below[::2]
            with_previous = below[1::2]
            to_next = with_next / own[: len(rest)]
            to_previous = with_previous / own[1:]
            rest.addcmul_(to_next, with_next, value=-1)
            rest[: len(to_previous)].addcmul_(to_previous, with_previous, value=-1)
            # The two neighbours of an eliminated value become neighbours of each other.
            below = (to_previous[: len(rest) - 1] * below[2::2]).neg_()
            parts += [to_next, to_previous]
        return cls(layout, diagonal, are_positive(pivots), parts)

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
            links.append((own[: rest.shape[0]], rest, to_next))
            links.append((own[1:], rest[: to_previous.shape[0]], to_previous))
        if whiten:
            for own, rest, gain in links:
                rest.addcmul_(gain, own, value=-1)
        solution /= self.parts[0] if whiten else self.parts[0].sqrt()
        for own, rest, gain in reversed(links):
            own.addcmul_(gain, rest, value=-1)
        return solution

    def selected_inverse(self) -> Tensor:
        diagonal = self.parts[0].reciprocal()
        below = diagonal[:0]
        for (own, rest), to_next, to_previous in reversed(self._with_gains(diagonal)):
            between = below  # the covariance of each eliminated value's two neighbours
            below = diagonal.new_empty(len(own) + len(rest) - 1, diagonal.shape[1])
            # First minus its covariance with each neighbour, and from those its variance.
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
        rest = values[1::2]
        yield values[::2], rest
        values = rest
