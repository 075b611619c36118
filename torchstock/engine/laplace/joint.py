"""The joint negative log density J(u, θ) of a batch, and its derivatives, assembled term by term.

The member axis is last here, so that gathering and scattering latent values moves whole rows.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchstock.engine.autodiff.derivatives import derivatives_of
from torchstock.engine.autodiff.terms import Latent, Term, leaves, shape_of
from torchstock.engine.linalg.factor import take_members
from torchstock.engine.linalg.layout import Layout


class TermPlan:
    """What does not change between evaluations of a term: its programs and index tables."""

    entries: Tensor
    """[pair, instance], where each local second derivative goes in the layout."""
    units: list[Tensor]
    """For a term that goes by rows, which are then its first axis: each entry [row, 1, ...] of their unit vectors."""

    def __init__(self, term: Term) -> None:
        self.shape = shape_of(term)
        tables = [leaf.index.expand(self.shape).flatten() for leaf in leaves(term) if isinstance(leaf, Latent)]
        # A value that occurs twice, as in both a mean and its sd, is one variable: the Hessian grows with their square.
        distinct, numbers = _distinct(tables)
        self.derivatives = derivatives_of(term, numbers)
        self.index = torch.stack(distinct)
        self.units = []
        if self.derivatives.by_rows:
            count = len(distinct)
            identity = torch.eye(count, dtype=torch.float64, device=self.index.device)
            self.units = list(identity.view(count, count, *[1] * len(self.shape)))
            self.shape = (count, *self.shape)
            self.index = torch.cat([self.index.repeat(1, count), self.index.view(1, -1)])
        self.tables = self.index.unbind()
        self.rows = self.index[[row for row, _ in self.derivatives.pairs]]
        self.columns = self.index[[column for _, column in self.derivatives.pairs]]

    def gather(self, source: Tensor, tables: Tensor) -> Sequence[Tensor]:
        """For each of `tables` [table, instance], its rows of `source` as [*instances, member]."""
        rows = source.squeeze(1).index_select(0, tables.flatten())
        return rows.view(len(tables), *self.shape, source.shape[1]).unbind()

    def flat(self, value: Tensor, members: int) -> Tensor:
        return value.expand(*self.shape, members).reshape(-1, members)

    def scatter(self, target: Tensor, tables: Sequence[Tensor], values: Sequence[tuple[float, Tensor]]) -> None:
        """Add each of a program's outputs to the rows of `target` that its table names."""
        full_shape = (*self.shape, target.shape[1])
        # A single member goes faster as a vector than as rows of length one.
        rows = target.squeeze(1)
        flat_shape = (-1, *rows.shape[1:])
        for table, (scale, value) in zip(tables, values, strict=True):
            if scale:
                full = value if value.shape == full_shape else value.expand(full_shape)
                rows.index_add_(0, table, full.reshape(flat_shape), alpha=scale)


def _distinct(tables: Sequence[Tensor]) -> tuple[list[Tensor], list[int]]:
    """The tables that differ, and the place of each given one among them."""
    distinct: list[Tensor] = []
    numbers = []
    for table in tables:
        matches = (place for place, known in enumerate(distinct) if torch.equal(known, table))
        number = next(matches, len(distinct))
        if number == len(distinct):
            distinct.append(table)
        numbers.append(number)
    return distinct, numbers


class Plan:
    """The terms' plans and the layout of their Hessian, for latent values of shape [times, width]."""

    def __init__(self, terms: Sequence[Term], times: int, width: int) -> None:
        self.terms = [TermPlan(term) for term in terms]
        rows = torch.cat([term.rows.flatten() for term in self.terms])
        columns = torch.cat([term.columns.flatten() for term in self.terms])
        self.layout = Layout(times, width, rows, columns)
        for term in self.terms:
            term.entries = self.layout.find(term.rows, term.columns)


def arguments_of(terms: Sequence[Term]) -> list[list[Tensor]]:
    """Each term's tensor arguments, member axis first."""
    return [[leaf for leaf in leaves(term) if isinstance(leaf, Tensor)] for term in terms]


@dataclass
class Joint:
    """J as a function of the latent values u [latent, member], at fixed parameters and data."""

    plan: Plan
    arguments: list[list[Tensor]]

    @classmethod
    def of(cls, plan: Plan, terms: Sequence[Term], dtype: torch.dtype) -> Joint:
        def member_last(argument: Tensor) -> Tensor:
            return argument.detach().movedim(0, -1).to(dtype).contiguous()

        return cls(plan, [[member_last(argument) for argument in own] for own in arguments_of(terms)])

    def select(self, members: Tensor) -> Joint:
        def selected(argument: Tensor) -> Tensor:
            is_shared = argument.shape[-1] == 1
            return argument if is_shared else take_members(argument, members)

        return Joint(self.plan, [[selected(argument) for argument in own] for own in self.arguments])

    def _inputs(self, states: Tensor) -> Iterator[tuple[TermPlan, tuple[Tensor, ...]]]:
        for term, arguments in zip(self.plan.terms, self.arguments, strict=True):
            units = (unit[..., None] for unit in term.units)
            yield term, (*term.gather(states, term.index), *arguments, *units)

    def gradient(self, states: Tensor) -> tuple[Tensor, Tensor]:
        """J [member] and ∂J/∂u [latent, member]."""
        members = states.shape[1]
        total = states.new_zeros(members)
        gradient = torch.zeros_like(states)
        for term, inputs in self._inputs(states):
            (scale, value), *slopes = term.derivatives.gradient(*inputs)
            total.add_(term.flat(value, members).sum(0), alpha=scale)
            term.scatter(gradient, term.tables, slopes)
        return total, gradient

    def hessian(self, states: Tensor) -> Tensor:
        """∂²J/∂u² as [entry, member]."""
        layout = self.plan.layout
        entries = states.new_zeros(layout.entries, states.shape[1])
        for term, inputs in self._inputs(states):
            term.scatter(entries, term.entries.unbind(), term.derivatives.hessian(*inputs))
        entries[: layout.size] *= 2
        return entries

    def curvature(self, states: Tensor, inverse: Tensor) -> tuple[Tensor, list[Tensor]]:
        """With s = ½ ⟨Σ, H⟩ and Σ = `inverse` held constant: ∂s/∂u, and ∂(J + s)/∂x for the active arguments x."""
        in_states = torch.zeros_like(states)
        in_arguments = []
        for (term, inputs), arguments in zip(self._inputs(states), self.arguments, strict=True):
            curved = term.derivatives.curved
            outputs = term.derivatives.curvature(*inputs, *term.gather(inverse, term.entries))
            term.scatter(in_states, [term.tables[position] for position in curved], outputs[: len(curved)])
            in_arguments += _reduced(term, arguments, outputs[len(curved) :], states.shape[1])
        return in_states, in_arguments

    def response(self, states: Tensor, direction: Tensor) -> list[Tensor]:
        """∂(v · ∂J/∂u)/∂x for the active arguments x, with v = `direction` held constant."""
        in_arguments = []
        for (term, inputs), arguments in zip(self._inputs(states), self.arguments, strict=True):
            outputs = term.derivatives.response(*inputs, *term.gather(direction, term.index))
            in_arguments += _reduced(term, arguments, outputs, states.shape[1])
        return in_arguments


def _reduced(
    term: TermPlan, arguments: list[Tensor], outputs: Sequence[tuple[float, Tensor]], members: int
) -> list[Tensor]:
    """Derivatives by instance, summed over the instances that share each value of an argument."""
    reduced = []
    for position, (scale, value) in zip(term.derivatives.active, outputs, strict=True):
        own_shape = arguments[position].shape[:-1]
        by_instance = value.expand(*term.shape, members)
        reduced.append(by_instance.sum_to_size(*own_shape, members) * scale)
    return reduced
