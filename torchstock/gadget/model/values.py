"""Formulas as tensors of the switches."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import reduce
from itertools import chain, pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchstock.engine.batched import Batched, columns_at, tensor_of
from torchstock.gadget.files.formulas import Call, Switch, Tree

ZERO = 1e-20
"""What Gadget takes for zero."""
_UNDER_ZERO = math.nextafter(ZERO, 0)


def ratio(above: Tensor | float, below: Tensor) -> Tensor:
    """Zero where `below` is."""
    return above / torch.threshold(below, _UNDER_ZERO, math.inf)


def _guarded(function: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
    """The function, but 0 for an argument that is not above zero."""
    return lambda x: torch.where(x < ZERO, 0.0, function(x.clamp(min=ZERO)))


def _true(x: Tensor) -> Tensor:
    return x.abs() >= ZERO


def _chained(compare: Callable[[Tensor, Tensor], Tensor]) -> Callable[..., Tensor]:
    """1 if it holds of each argument and the next, as in (< 0 x 1)."""
    return lambda *x: reduce(operator.and_, (compare(*pair) for pair in pairwise(x))).to(x[0])


_OPERATORS: dict[str, Callable[..., Tensor]] = {
    "+": lambda *x: reduce(operator.add, x),
    "*": lambda *x: reduce(operator.mul, x),
    "-": lambda x, *rest: reduce(operator.sub, rest, x) if rest else -x,
    "/": lambda x, *rest: reduce(operator.truediv, rest, x) if rest else 1 / x,
    "power": lambda x, *rest: x ** rest[0] if rest else 10**x,
    **{name: getattr(torch, name) for name in ("exp", "sin", "cos", "abs")},
    **{name: _guarded(getattr(torch, name)) for name in ("log", "log10", "sqrt")},
    "<": _chained(operator.lt),
    ">": _chained(operator.gt),
    "=": _chained(lambda x, y: ~_true(x - y)),
    "not": lambda x: (~_true(x)).to(x),
    "and": lambda *x: reduce(operator.and_, map(_true, x)).to(x[0]),
    "or": lambda *x: reduce(operator.or_, map(_true, x)).to(x[0]),
    "if": lambda test, x, y: torch.where(_true(test), x, y),
}


class Switches:
    """The values [member] of the switches, by their names in lower case, and of every formula that has been met."""

    def __init__(self, values: Mapping[str, Tensor], like: Tensor) -> None:
        self.values = values
        self.like = like
        self._known: dict[Tree, Tensor] = {}

    def __call__(self, tree: Tree) -> Tensor:
        if isinstance(tree, Switch):
            return self.values[tree.name]
        if tree not in self._known:
            self._known[tree] = self._evaluated(tree)
        return self._known[tree]

    def _evaluated(self, tree: float | Call) -> Tensor:
        if not isinstance(tree, Call):
            return self.like.new_full((1,), tree)
        if tree.operator == "pi":
            return self.like.new_full((1,), math.pi)
        arguments = [self(argument) for argument in tree.arguments]
        return _OPERATORS[tree.operator](*arguments)

    def side_by_side(self, trees: Sequence[Any]) -> Tensor:
        """[member or 1, tree], for formulas of one form, as each year's recruits have. An operator is called once."""
        first = trees[0]
        if all(tree == first for tree in trees):
            return self(first)[:, None].expand(-1, len(trees))
        if isinstance(first, Call):
            by_argument = zip(*(tree.arguments for tree in trees), strict=True)
            return _OPERATORS[first.operator](*map(self.side_by_side, by_argument))
        if isinstance(first, Switch):
            return torch.stack([self(tree) for tree in trees], 1)
        return self.like.new_tensor([trees])


def _form(tree: Tree) -> Hashable:
    """What is left of a formula without its numbers and the names of its switches."""
    if isinstance(tree, Call):
        return tree.operator, *map(_form, tree.arguments)
    return "switch" if isinstance(tree, Switch) else "number"


class Values(Batched):
    """An array of formulas. Calling it gives [member or 1, *shape]."""

    numbers: Tensor
    places: Tensor

    def __init__(self, trees: Sequence[Tree], shape: Sequence[int]) -> None:
        super().__init__()
        # Each distinct number and formula is kept once, the numbers first. `places` lays them out as the array.
        numbers = list(dict.fromkeys(tree for tree in trees if isinstance(tree, float)))
        by_form: dict[Hashable, list[Tree]] = {}
        for tree in dict.fromkeys(tree for tree in trees if not isinstance(tree, float)):
            by_form.setdefault(_form(tree), []).append(tree)
        self.by_form = list(by_form.values())
        order = {tree: place for place, tree in enumerate(chain(numbers, *self.by_form))}
        places = np.array([order[tree] for tree in trees], dtype=int).reshape(shape)
        self.register_buffer("numbers", tensor_of(np.array(numbers, dtype=float))[None])
        self.register_buffer("places", tensor_of(places))

    def forward(self, switches: Switches) -> Tensor:
        if not self.by_form:
            return columns_at(self.numbers, self.places)
        parts = [self.numbers, *map(switches.side_by_side, self.by_form)]
        members = max(len(part) for part in parts)
        return columns_at(torch.cat([part.expand(members, -1) for part in parts], 1), self.places)


class Schedule(Values):
    """Parameters that may change with time. Steps with the same ones, and as long, are of one epoch.

    Attributes:
        epochs: that of each step.
        share: [epoch], Δt, a step's share of the year.
    """

    share: Tensor

    def __init__(self, by_step: Sequence[tuple[Tree, ...]], shares: Sequence[float]) -> None:
        keys = list(zip(by_step, shares, strict=True))
        distinct = {key: place for place, key in enumerate(dict.fromkeys(keys))}
        trees = [tree for of_epoch, _ in distinct for tree in of_epoch]
        super().__init__(trees, (len(distinct), len(by_step[0])))
        self.epochs = [distinct[key] for key in keys]
        self.register_buffer("share", self.numbers.new_tensor([share for _, share in distinct]))

    def columns(self, switches: Switches, axes: int = 1) -> Sequence[Tensor]:
        """Each parameter as [member, epoch], with more axes of length 1."""
        values = self(switches)
        return values.view(*values.shape, *[1] * axes).unbind(2)

    def by_step(self, table: Tensor) -> list[Tensor]:
        """From [member, epoch, ...] to a tensor for each step."""
        parts = table.unbind(1)
        return [parts[epoch] for epoch in self.epochs]
