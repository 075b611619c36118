"""The interface that the factorisations of a Hessian share."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Self

from torch import Tensor

from torchstock.engine.linalg.layout import Layout


class Factor(ABC):
    """A factor of each member's H. Vectors are [latent, member] and matrices are [entry, member].

    Attributes:
        diagonal: [latent, member], that of H.
        positive: [member], whether H is positive definite. Where not, the rest is meaningless.
        parts: the factor itself, in tensors whose member axis is `MEMBER_AXIS`.
    """

    MEMBER_AXIS: int

    def __init__(self, layout: Layout, diagonal: Tensor, positive: Tensor, parts: list[Tensor]) -> None:
        self.layout = layout
        self.diagonal = diagonal
        self.positive = positive
        self.parts = parts

    @classmethod
    @abstractmethod
    def of(cls, layout: Layout, entries: Tensor) -> Self: ...

    @abstractmethod
    def log_determinant(self) -> Tensor: ...

    @abstractmethod
    def solve(self, vector: Tensor) -> Tensor:
        """H⁻¹ times `vector`."""

    @abstractmethod
    def sample(self, noise: Tensor) -> Tensor:
        """Draws from N(0, H⁻¹), given standard normal `noise`."""

    @abstractmethod
    def selected_inverse(self) -> Tensor:
        """H⁻¹ at the layout's entries."""

    def select(self, members: Tensor) -> Self:
        parts = [take_members(part, members, self.MEMBER_AXIS) for part in self.parts]
        return type(self)(self.layout, take_members(self.diagonal, members), self.positive[members], parts)

    def put(self, members: Tensor, other: Self) -> None:
        for part, theirs in zip(self.parts, other.parts, strict=True):
            put_members(part, members, theirs, self.MEMBER_AXIS)
        put_members(self.diagonal, members, other.diagonal)
        self.positive[members] = other.positive


def are_positive(pivots: Tensor) -> Tensor:
    """[member], from pivots [latent, member]. The sum finds an infinite one, which the least would hide."""
    return (pivots.amin(0) > 0) & pivots.sum(0).isfinite()


def take_members(tensor: Tensor, members: Tensor, axis: int = -1) -> Tensor:
    if axis != -1:
        return tensor.index_select(axis, members)
    return tensor.gather(-1, members.expand(*tensor.shape[:-1], -1))  # several times faster on a last axis


def put_members(tensor: Tensor, members: Tensor, values: Tensor, axis: int = -1) -> None:
    if axis != -1:
        tensor.index_copy_(axis, members, values)
    else:
        tensor.scatter_(-1, members.expand_as(values), values)
