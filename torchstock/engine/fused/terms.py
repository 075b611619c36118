"""A term's derivative programs as machine code: loops over its instances that gather, compute and add up.

An instance's row in the term's table holds the places of its latent values, its arguments and its Hessian's entries.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

from torchstock.engine.autodiff.derivatives import Derivatives
from torchstock.engine.autodiff.expressions import Program
from torchstock.engine.fused.emitter import Array, IndexTable, Integer, Module, Number, Routine
from torchstock.engine.fused.operations import apply, as_number

KERNELS = ("assemble", "curvature", "response")


def _outputs(program: Program, inputs: Sequence[Number]) -> list[Number | None]:
    """None for an output that is zero."""
    return [as_number(value) * scale if scale else None for scale, value in program.interpreted(inputs, apply)]


def _add(target: Array, places: Sequence[Integer], values: Sequence[Number | None]) -> None:
    for place, value in zip(places, values, strict=True):
        if value is not None:
            target[place] += value


class _Instance(NamedTuple):
    """The places of one instance, and the `inputs` that all its programs start with."""

    latent: list[Integer]
    active: list[Integer]
    entries: list[Integer]
    inputs: list[Number]


@contextmanager
def _instances(function: Routine, derivatives: Derivatives) -> Iterator[_Instance]:
    count, table, states, arguments = function.arguments[:4]
    first_argument = derivatives.latent_count
    first_entry = first_argument + derivatives.argument_count
    width = first_entry + len(derivatives.pairs)
    with function.loop(0, count) as instance:
        row = instance * width
        places = [table.short(row + column) for column in range(width)]
        latent = places[:first_argument]
        own = places[first_argument:first_entry]
        inputs = [*(states[place] for place in latent), *(arguments[place] for place in own)]
        yield _Instance(latent, [own[position] for position in derivatives.active], places[first_entry:], inputs)


def write_term(module: Module, name: str, derivatives: Derivatives, is_change_of_variables: bool) -> None:
    """Its `KERNELS`. Each takes the count of instances, the table, the states, the arguments and three arrays."""
    signature = (Integer, IndexTable, Array, Array, Array, Array, Array)
    with module.function(f"{name}_assemble", *signature) as function:
        gradient, hessian, objective = function.arguments[4:]
        total = function.cell(objective[0])
        with _instances(function, derivatives) as instance:
            program = derivatives.gradient if is_change_of_variables else derivatives.gradient_and_hessian
            value, *slopes = _outputs(program, instance.inputs)
            total.add(0.0 if value is None else value)
            _add(gradient, instance.latent, slopes[: len(instance.latent)])
            if not is_change_of_variables:
                _add(hessian, instance.entries, slopes[len(instance.latent) :])
        objective[0] = total.get()

    with module.function(f"{name}_curvature", *signature) as function:
        inverse, pull, in_arguments = function.arguments[4:]
        if not is_change_of_variables:
            with _instances(function, derivatives) as instance:
                covariances = [inverse[place] for place in instance.entries]
                slopes = _outputs(derivatives.curvature, [*instance.inputs, *covariances])
                curved = [instance.latent[position] for position in derivatives.curved]
                _add(pull, curved, slopes[: len(curved)])
                _add(in_arguments, instance.active, slopes[len(curved) :])

    with module.function(f"{name}_response", *signature) as function:
        direction, _, in_arguments = function.arguments[4:]
        if derivatives.active and not is_change_of_variables:
            with _instances(function, derivatives) as instance:
                steps = [direction[place] for place in instance.latent]
                _add(in_arguments, instance.active, _outputs(derivatives.response, [*instance.inputs, *steps]))
