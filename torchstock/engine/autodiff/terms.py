"""Terms: elementwise functions of a few latent values, from which a model builds its joint density."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from itertools import product
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchstock.engine.batched import columns_at
from torchstock.errors import InputError


@dataclass(frozen=True)
class Latent:
    """An index table that stands for latent values. Slice `model.latent` [time, state] to get one."""

    index: Tensor

    def __getitem__(self, key: Any) -> Latent:
        return Latent(self.index[key])


class Term:
    """`function(*arguments)`, for every instance of every member.

    The function is elementwise torch code. An argument is a `Latent`; a tensor whose first axis is the member (or
    has length 1) and whose other axes broadcast against the instances; a Python number; another `Term`, which
    stands for its value; or a tuple or list of these. Index tables and numbers must not change with the parameters.
    """

    def __init__(self, function: Callable[..., Any], *arguments: Any) -> None:
        self.function = function
        self.arguments = arguments
        self._leaves = leaves(arguments)


class ChangeOfVariables(Term):
    """−log |∂w/∂u|, for a model whose terms are densities of w but whose states u are other coordinates.

    It is added at the mode and has no part in finding it, which gives exactly the Laplace approximation in w. Other
    coordinates can make the Hessian much sparser. It must not depend on the parameters.
    """


Expression = Term | Latent | Tensor | float


_LEAF = (Latent, Tensor)
_SEQUENCE = (tuple, list)


def leaves(item: Any) -> list[Latent | Tensor]:
    """The index tables and tensors of an expression, in the order in which `compute` visits them."""
    if isinstance(item, Term):
        return item._leaves
    if isinstance(item, _SEQUENCE):
        found = []
        for part in item:
            found += [part] if isinstance(part, _LEAF) else leaves(part)
        return found
    return [item] if isinstance(item, _LEAF) else []


def _walk(item: Any, leaf: Callable[[Any], Any], term: Callable[..., Any]) -> Any:
    if isinstance(item, _LEAF):
        return leaf(item)
    if isinstance(item, Term):
        return term(item.function, *[_walk(argument, leaf, term) for argument in item.arguments])
    if isinstance(item, _SEQUENCE):
        parts = [_walk(part, leaf, term) for part in item]
        return item._make(parts) if hasattr(item, "_make") else parts
    return item


def compute(item: Any, leaf: Callable[[Any], Any]) -> Any:
    """The value of an expression, with `leaf` supplying a tensor for each of its leaves."""
    return _walk(item, leaf, lambda function, *arguments: function(*arguments))


def map_leaves(item: Any, leaf: Callable[[Any], Any]) -> Any:
    """The same expression over other leaves."""
    return _walk(item, leaf, Term)


def _shapes(item: Any) -> frozenset[tuple[int, ...]]:
    return frozenset([leaf.index.shape if isinstance(leaf, Latent) else leaf.shape[1:] for leaf in leaves(item)])


def shape_of(item: Any) -> tuple[int, ...]:
    """The shape of an expression's instances, without the member axis."""
    return _broadcast(_shapes(item))


@lru_cache(maxsize=1024)
def _broadcast(shapes: frozenset[tuple[int, ...]]) -> tuple[int, ...]:
    try:
        return np.broadcast_shapes(*shapes)
    except ValueError:
        listed = ", ".join(str(list(each)) for each in sorted(shapes))
        raise InputError(f"a term's arguments do not broadcast; without the member axis they are {listed}") from None


def check_not_crossed(item: Any) -> None:
    """Refuse [time] beside [time, 1], which would pair every time with every other.

    Where one argument has the whole shape, or the lengths are far apart, the table of all pairs is taken as meant.
    """
    _check_shapes_not_crossed(_shapes(item))


@lru_cache(maxsize=1024)
def _check_shapes_not_crossed(shapes: frozenset[tuple[int, ...]]) -> None:
    columns = [shape for shape in shapes if len(shape) > 1 and shape[-1] == 1 and shape[-2] > 1]
    for column, row in product(columns, shapes):
        is_crossing = 0 < len(row) < len(column) and row[-1] > 1 and abs(row[-1] - column[-2]) <= 1
        if is_crossing and not any(shape[-2:] == (column[-2], row[-1]) for shape in shapes):
            raise InputError(
                f"a term has arguments of the shapes {list(column)} and {list(row)}, without the member axis, which "
                "would pair every row of one with every element of the other; slice the states as latent[:, 0], or "
                "add an axis with [..., None]. If all pairs are meant, write [..., None, :]"
            )


def take(item: Any, axis: int, index: Tensor | slice | int) -> Any:
    """The same expression for some of its instances. `axis` is negative, and broadcast axes stay as they are."""
    later_axes = (slice(None),) * (-axis - 1)

    key: Any = (..., index, *later_axes)
    first: Any = (..., 0, *later_axes)

    def pick(leaf: Latent | Tensor) -> Latent | Tensor:
        shape = leaf.index.shape if isinstance(leaf, Latent) else leaf.shape[1:]
        if len(shape) < -axis:
            return leaf
        if shape[axis] == 1:
            return leaf[first] if isinstance(index, int) else leaf
        is_whole = isinstance(index, slice) and index == slice(0, shape[axis])
        return leaf if is_whole else leaf[key]

    return map_leaves(item, pick)


def as_column(item: Any) -> Any:
    """An expression over [time] as one over [time, 1]."""
    return map_leaves(item, lambda leaf: leaf[..., None])


def aligned(leaf: Latent | Tensor, states: Tensor, axes: int) -> Tensor:
    """A leaf's values as [member, *instances] with `axes` instance axes. `states` is [member, time, state]."""
    values = columns_at(states.flatten(1), leaf.index) if isinstance(leaf, Latent) else leaf
    return values.reshape(len(values), *[1] * (axes + 1 - values.ndim), *values.shape[1:])


def evaluate(item: Any, states: Tensor) -> Tensor:
    """An expression's value [member, *instances] at `states` [member, time, state], by ordinary torch."""
    shape = shape_of(item)
    value = compute(item, lambda leaf: aligned(leaf, states, len(shape)))
    return torch.as_tensor(value, dtype=states.dtype, device=states.device).expand(len(states), *shape)
