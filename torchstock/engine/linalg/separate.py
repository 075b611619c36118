"""A Hessian that falls into independent parts, each factored within its own narrow band."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from torchstock.engine.linalg.factor import Factor, put_members, take_members
from torchstock.engine.linalg.layout import Layout


@dataclass(frozen=True)
class SeparateStructure:
    """Makes a `SeparateFactor`. `kinds` has the factorisation of each of the layout's parts."""

    kinds: Sequence[type[Factor]]

    def of(self, layout: Layout, entries: Tensor) -> SeparateFactor:
        pairs = zip(self.kinds, layout.parts, strict=True)
        factors = [kind.of(part.layout, entries[part.entries]) for kind, part in pairs]
        positive = torch.stack([factor.positive for factor in factors]).all(0)
        return SeparateFactor(layout, entries[: layout.size].clone(), positive, factors)


class SeparateFactor(Factor):
    """`factors` has one for each of the layout's parts."""

    def __init__(self, layout: Layout, diagonal: Tensor, positive: Tensor, factors: list[Factor]) -> None:
        super().__init__(layout, diagonal, positive, [])
        self.factors = factors

    @classmethod
    def of(cls, layout: Layout, entries: Tensor) -> Self:
        raise TypeError("a SeparateStructure makes this factor")

    def log_determinant(self) -> Tensor:
        return torch.stack([factor.log_determinant() for factor in self.factors]).sum(0)

    def solve(self, vector: Tensor) -> Tensor:
        return self._by_part(vector, lambda factor, own: factor.solve(own))

    def sample(self, noise: Tensor) -> Tensor:
        return self._by_part(noise, lambda factor, own: factor.sample(own))

    def _by_part(self, vector: Tensor, apply: Callable[[Factor, Tensor], Tensor]) -> Tensor:
        result = torch.empty_like(vector)
        for part, factor in zip(self.layout.parts, self.factors, strict=True):
            result[part.latent] = apply(factor, vector[part.latent])
        return result

    def selected_inverse(self) -> Tensor:
        inverse = self.diagonal.new_empty(self.layout.entries - 1, self.diagonal.shape[1])
        for part, factor in zip(self.layout.parts, self.factors, strict=True):
            inverse[part.entries[:-1]] = factor.selected_inverse()
        return inverse

    def select(self, members: Tensor) -> Self:
        factors = [factor.select(members) for factor in self.factors]
        return type(self)(self.layout, take_members(self.diagonal, members), self.positive[members], factors)

    def put(self, members: Tensor, other: Self) -> None:
        for factor, theirs in zip(self.factors, other.factors, strict=True):
            factor.put(members, theirs)
        put_members(self.diagonal, members, other.diagonal)
        self.positive[members] = other.positive
