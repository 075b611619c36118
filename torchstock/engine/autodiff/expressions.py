"""Elementwise expressions, simplified as they are built, and programs that replay them on tensors.

Autograd's higher derivatives repeat themselves and are full of sign changes, ones and zeros. Here equal
subexpressions are one node, and constant factors ride beside a node instead of costing an operator call.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor


@dataclass(frozen=True)
class Slot:
    """An argument that is another node's result."""

    node: int


class Node(NamedTuple):
    """One operator call. Arguments are slots or literals; an input has no operator."""

    operator: Callable[..., Tensor] | None
    arguments: tuple[Any, ...]
    keywords: tuple[tuple[str, Any], ...] = ()


class Scaled(NamedTuple):
    """A number times a node. Node `UNIT` is the constant one."""

    scale: float
    node: int


UNIT = 0
ZERO = Scaled(0.0, UNIT)


def _constant(like: Tensor, value: float | bool) -> Tensor:
    return like.new_full((), value, dtype=torch.bool if isinstance(value, bool) else None)


class Graph:
    """Expressions over numbered inputs. Input 0 also lends its device and dtype to constants."""

    def __init__(self) -> None:
        self.nodes: list[Node] = [Node(None, ())]
        self.inputs: list[int] = []
        self._known: dict[tuple[Node, tuple[type, ...]], int] = {}

    def input(self) -> Scaled:
        self.inputs.append(len(self.nodes))
        self.nodes.append(Node(None, ()))
        return Scaled(1.0, self.inputs[-1])

    def call(self, operator: Callable[..., Tensor], *arguments: Any, **keywords: Any) -> Scaled:
        node = Node(operator, arguments, tuple(keywords.items()))
        key = (node, tuple(map(type, arguments)))  # True == 1.0, but they are different constants
        if key not in self._known:
            self._known[key] = len(self.nodes)
            self.nodes.append(node)
        return Scaled(1.0, self._known[key])

    def constant(self, value: float | bool) -> Slot:
        return Slot(self.call(_constant, Slot(self.inputs[0]), value).node)

    def slot(self, value: Scaled) -> Slot:
        """The value with its factor multiplied in, for an operator that cannot carry one."""
        if value.node == UNIT:
            return self.constant(value.scale)
        if value.scale == 1:
            return Slot(value.node)
        return Slot(self.call(torch.mul, Slot(value.node), value.scale).node)

    def as_float(self, value: Scaled) -> Scaled:
        return value if value.node == UNIT else self.call(Tensor.type_as, Slot(value.node), Slot(self.inputs[0]))

    def add(self, left: Scaled, right: Scaled) -> Scaled:
        if left.scale == 0:
            return right
        if right.scale == 0:
            return left
        if left.node == right.node:
            return Scaled(left.scale + right.scale, left.node) if left.scale != -right.scale else ZERO
        left, right = sorted((left, right), key=self._order_in_sum)
        # a x + b y = a (x + (b / a) y), which is one call.
        ratio = right.scale / left.scale
        if right.node == UNIT:
            total = self.call(torch.add, Slot(left.node), ratio)
        else:
            total = self.call(torch.add, Slot(left.node), Slot(right.node), alpha=ratio)
        return Scaled(left.scale, total.node)

    def _order_in_sum(self, value: Scaled) -> tuple[bool, bool, int]:
        """A constant goes second, and otherwise a product, where a program can fuse it with the sum."""
        return value.node == UNIT, self.is_product(value.node), value.node

    def multiply(self, left: Scaled, right: Scaled) -> Scaled:
        scale = left.scale * right.scale
        if scale == 0:
            return ZERO
        # In a fixed order, x y and y x are one node.
        first, second = sorted((left.node, right.node))
        if first == UNIT:
            return Scaled(scale, second)
        product = self.call(torch.mul, Slot(first), Slot(second))
        return Scaled(scale, product.node)

    def reciprocal(self, value: Scaled) -> Scaled:
        if value.scale == 0:
            return Scaled(float("inf"), UNIT)
        node = UNIT if value.node == UNIT else self.call(torch.reciprocal, Slot(value.node)).node
        return Scaled(1 / value.scale, node)

    def is_product(self, node: int) -> bool:
        operator, arguments, _ = self.nodes[node]
        return operator is torch.mul and isinstance(arguments[1], Slot)


def _operands(node: Node) -> list[int]:
    return [argument.node for argument in node.arguments if isinstance(argument, Slot)]


class Step(NamedTuple):
    """One call of a program, between numbered registers. The `spent` ones are not read again."""

    node: Node
    call: Callable[..., Tensor]
    sources: list[int]
    target: int
    spent: list[int]


def operator_name(node: Node) -> str:
    """As torch has it, without the overload."""
    return getattr(node.operator, "__name__", "").partition(".")[0]


def _needed_nodes(graph: Graph, results: list[int]) -> dict[int, Node]:
    """The nodes that the results depend on, in order, with a + b * c as one call."""
    uses = Counter(results)
    # A node comes after its operands, so one pass backwards finds all that is used.
    for number in reversed(range(len(graph.nodes))):
        if uses[number]:
            uses.update(_operands(graph.nodes[number]))
    needed = {number: node for number, node in enumerate(graph.nodes) if uses[number] and node.operator}

    for number, node in list(needed.items()):
        adds_two_nodes = node.operator is torch.add and node.keywords
        if not adds_two_nodes:
            continue
        addend, product = node.arguments
        # A product that is used elsewhere too has to be computed anyway.
        if graph.is_product(product.node) and uses[product.node] == 1:
            factors = needed.pop(product.node).arguments
            _, alpha = node.keywords[0]
            needed[number] = Node(torch.addcmul, (addend, *factors), (("value", alpha),))
    return needed


class Program:
    """The operator calls that some outputs of a graph need, and no others."""

    def __init__(self, graph: Graph, outputs: Sequence[Scaled], inputs: Sequence[Scaled]) -> None:
        self.scales = [output.scale for output in outputs]
        results = [graph.constant(1.0).node if output.node == UNIT else output.node for output in outputs]
        needed = _needed_nodes(graph, results)

        place = {value.node: position for position, value in enumerate(inputs)}
        self._registers: list[Any] = [None] * len(inputs)
        last_use = {operand: number for number, node in needed.items() for operand in _operands(node)}
        last_use.update(dict.fromkeys(results, -1))  # a result is never spent
        self._steps: list[Step] = []
        for number, node in needed.items():
            assert node.operator is not None
            sources = [place[a.node] if isinstance(a, Slot) else self._register(a) for a in node.arguments]
            place[number] = self._register(None)
            spent = [place[operand] for operand in _operands(node) if last_use[operand] == number]
            call = partial(node.operator, **dict(node.keywords)) if node.keywords else node.operator
            self._steps.append(Step(node, call, sources, place[number], spent))
        self._results = [place[result] for result in results]

    def _register(self, literal: Any) -> int:
        self._registers.append(literal)
        return len(self._registers) - 1

    def __len__(self) -> int:
        return len(self._steps)

    def __call__(self, *inputs: Tensor) -> list[tuple[float, Tensor]]:
        """Each output as a factor and a tensor, whose shape is that of the inputs it depends on."""
        registers = self._registers.copy()
        registers[: len(inputs)] = inputs
        for _, call, sources, target, spent in self._steps:
            registers[target] = call(*[registers[source] for source in sources])
            for register in spent:
                registers[register] = None
        return [(scale, registers[result]) for scale, result in zip(self.scales, self._results, strict=True)]

    def interpreted(
        self, inputs: Sequence[Any], apply: Callable[[str, list[Any], dict[str, Any]], Any]
    ) -> list[tuple[float, Any]]:
        """The same on values of another kind, with `apply(name, arguments, keywords)` in place of torch."""
        registers = [*inputs, *self._registers[len(inputs) :]]
        for step in self._steps:
            arguments = [registers[source] for source in step.sources]
            registers[step.target] = apply(operator_name(step.node), arguments, dict(step.node.keywords))
        return [(scale, registers[result]) for scale, result in zip(self.scales, self._results, strict=True)]

    def description(self) -> str:
        """All that it computes, alike in every process."""
        steps = [(operator_name(x.node), x.node.keywords, x.sources, x.target) for x in self._steps]
        return repr((self._registers, steps, self._results, self.scales))
