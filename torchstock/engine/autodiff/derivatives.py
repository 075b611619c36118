"""Every derivative of a term that the Laplace approximation needs, taken once by autograd and kept as programs."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchstock.engine.autodiff.expressions import Program
from torchstock.engine.autodiff.recording import Recorder
from torchstock.engine.autodiff.terms import Latent, Term, compute, leaves

_CACHE_SIZE = 256
_LARGEST_WRITTEN_OUT = 3000
"""Steps for a term's whole Hessian. Its third derivatives take three times as many, and a second to compile."""
_cache: dict[Any, Derivatives] = {}


def _differentiate(value: Any, variables: Sequence[Tensor]) -> Sequence[Tensor | None]:
    if not variables or not isinstance(value, Tensor) or not value.requires_grad:
        return [None] * len(variables)
    return torch.autograd.grad(value, variables, create_graph=True, allow_unused=True)


def _along(direction: Sequence[Tensor], gradient: Sequence[Tensor | None]) -> Any:
    return sum(step * slope for step, slope in zip(direction, gradient, strict=True) if slope is not None)


def _lower_half(
    recorder: Recorder, gradient: Sequence[Tensor | None], latent: Sequence[Tensor]
) -> dict[tuple[int, int], Tensor] | None:
    """None if it is too large to write out."""
    most_nodes = len(recorder.graph.nodes) + _LARGEST_WRITTEN_OUT
    entries = {}
    for row, slope in enumerate(gradient):
        for column, entry in enumerate(_differentiate(slope, latent[: row + 1])):
            if entry is not None:
                entries[row, column] = entry * (0.5 if row == column else 1.0)
        if len(recorder.graph.nodes) > most_nodes:
            return None
    return entries


def _one_row(
    gradient: Sequence[Tensor | None], latent: Sequence[Tensor], unit: Sequence[Tensor]
) -> dict[tuple[int, int], Tensor]:
    """Halved, because every entry off the diagonal comes again in its column's row."""
    own = len(latent)
    entries = _differentiate(_along(unit, gradient), latent)
    return {(own, column): entry / 2 for column, entry in enumerate(entries) if entry is not None}


class Derivatives:
    """Programs for one instance j(u, x) of a term, with latent values u and tensor arguments x.

    Each takes u, then x, then what its line names:

    - `gradient`: j, then ∂j/∂u.
    - `hessian`: ∂²j/∂u_a∂u_b for (a, b) in `pairs`, the entries with a ≥ b that are not identically zero, halved
      where a = b. They form a matrix M with H = M + Mᵀ.
    - `curvature`, given Σ at `pairs`: with s = ⟨Σ, M⟩, ∂s/∂u for `curved`, then ∂(j + s)/∂x for `active`.
    - `response`, given v beside u: ∂(v · ∂j/∂u)/∂x for `active`.

    A large term goes `by_rows`, so that its programs stay as short as the term itself, times a constant. Each of its n
    rows is then an instance with 1/n of j, and with that row of H from one pass of the chain rule through the inner
    values. The row's own latent value follows u, and the n entries of its unit vector follow x.
    `of_whole_term` is what `gradient` would be without that.
    """

    def __init__(self, recorder: Recorder, value: Tensor, latent: list[Tensor], arguments: list[Tensor]) -> None:
        self.active = [position for position, argument in enumerate(arguments) if argument.requires_grad]
        active = [arguments[position] for position in self.active]

        def program(outputs: Sequence[Tensor | None], extra: Sequence[Tensor] = ()) -> Program:
            inputs = [recorder.value(variable) for variable in (*latent, *arguments, *extra)]
            return Program(recorder.graph, [recorder.value(output) for output in outputs], inputs)

        def nonzero(entry: Tensor | None) -> bool:
            return recorder.value(entry).scale != 0

        with recorder:
            gradient = _differentiate(value, latent)
            self.of_whole_term = program([value, *gradient])
            entries = _lower_half(recorder, gradient, latent)
            self.by_rows = entries is None
            if entries is None:
                unit = [recorder.variable(False) for _ in latent]
                entries = _one_row(gradient, latent, unit)
                value = value / len(unit)
                gradient = [*(None if slope is None else slope / len(unit) for slope in gradient), None]
                latent = [*latent, recorder.variable(True)]
                arguments = [*arguments, *unit]
            halves = {pair: entry for pair, entry in entries.items() if nonzero(entry)}
            inverse = [recorder.variable(False) for _ in halves]
            trace = sum(weight * entry for weight, entry in zip(inverse, halves.values(), strict=True))
            in_latent = _differentiate(trace, latent)
            in_arguments = _differentiate(value + trace, active)
            direction = [recorder.variable(False) for _ in latent]
            response = _differentiate(_along(direction, gradient), active)

        self.latent_count = len(latent)
        self.argument_count = len(arguments)
        self.pairs = list(halves)
        self.curved = [position for position, entry in enumerate(in_latent) if nonzero(entry)]
        self.gradient = program([value, *gradient])
        self.hessian = program(list(halves.values()))
        self.gradient_and_hessian = program([value, *gradient, *halves.values()])
        self.curvature = program([*(in_latent[position] for position in self.curved), *in_arguments], inverse)
        self.response = program(response, direction)

    @cached_property
    def description(self) -> str:
        """All that the programs compute, alike in every process."""
        programs = [each.description() for each in (self.gradient_and_hessian, self.curvature, self.response)]
        return repr((self.latent_count, self.argument_count, self.active, self.curved, self.pairs, programs))


def derivatives_of(term: Term, latent_numbers: Sequence[int] = ()) -> Derivatives:
    """The term's derivatives. They are cached by what its function computes, so a changed function is never stale.

    `latent_numbers` numbers its index tables from 0. Equal ones have the same number, and are one variable.
    By default all differ.
    """
    latent_numbers = latent_numbers or range(sum(isinstance(leaf, Latent) for leaf in leaves(term)))
    recorder = Recorder()
    numbers = iter(latent_numbers)
    with torch.enable_grad():
        latent = [recorder.variable(True) for _ in range(max(latent_numbers) + 1)]
        arguments = []
        variables = []
        for leaf in leaves(term):
            if isinstance(leaf, Latent):
                variables.append(latent[next(numbers)])
            else:
                arguments.append(recorder.variable(leaf.requires_grad))
                variables.append(arguments[-1])
        supply = iter(variables)
        with recorder:
            value = compute(term, lambda _: next(supply))
        are_active = tuple(argument.requires_grad for argument in arguments)
        key = (len(latent), are_active, tuple(recorder.graph.nodes), recorder.value(value))
        if key not in _cache:
            if len(_cache) >= _CACHE_SIZE:
                del _cache[next(iter(_cache))]
            _cache[key] = Derivatives(recorder, value, latent, arguments)
    return _cache[key]
