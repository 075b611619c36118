"""A term's derivative programs as machine code: loops over its instances that gather, compute and add up.

An instance's row in the term's table holds the places of its latent values, its arguments and its Hessian's entries.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

from torchstock.engine.autodiff.derivatives import Derivatives
from torchstock.engine.autodiff.expressions import Program
from torchstock.engine.fused import functions
from torchstock.engine.fused.emitter import Array, IndexTable, Integer, Mask, Module, Number, Routine

KERNELS = ("assemble", "curvature", "response")
_LARGEST_WHOLE_POWER = 16


class Unsupported(Exception):
    """An operation that has no vector form here. The argument is its name."""


def _power(base: Any, exponent: Any) -> Number:
    if isinstance(exponent, Number):
        return functions.power(exponent.function.number(base), exponent)
    if abs(exponent) <= _LARGEST_WHOLE_POWER and exponent == int(exponent):
        return functions.whole_power(base, int(exponent))
    if abs(exponent) == 0.5:
        return base.sqrt() if exponent > 0 else 1 / base.sqrt()
    return functions.power(base, base.function.number(exponent))


def _clamp(x: Number, lower: Any = None, upper: Any = None) -> Number:
    x = x if lower is None else functions.maximum(x, lower)
    return x if upper is None else functions.minimum(x, upper)


def _polygamma(order: int, x: Number) -> Number:
    if order > 2:
        raise Unsupported(f"polygamma of order {order}")
    return functions.polygamma(order, x)


def _softplus(x: Number, beta: float = 1.0, threshold: float = 20.0) -> Number:
    return (x * beta > threshold).where(x, functions.log1p(functions.exp(x * beta)) / beta)


def _number(value: Any) -> Any:
    return value.where(1.0, 0.0) if isinstance(value, Mask) else value


def _mask(value: Any) -> Mask:
    return value if isinstance(value, Mask) else ~value.equals(0)


def _sign(x: Number) -> Number:
    return (x > 0).where(1.0, (x < 0).where(-1.0, 0.0))


_ON_NUMBERS: dict[str, Callable[..., Any]] = {
    "add": lambda x, y, alpha=1: x + y * alpha,
    "mul": operator.mul,
    "addcmul": lambda x, y, z, value=1: x + y * z * value,
    "addcdiv": lambda x, y, z, value=1: x + y / z * value,
    "reciprocal": lambda x: 1 / x,
    "type_as": lambda x, like: x,
    "pow": _power,
    "sqrt": Number.sqrt,
    "rsqrt": lambda x: 1 / x.sqrt(),
    "abs": abs,
    "sgn": _sign,
    "sign": _sign,
    "maximum": functions.maximum,
    "minimum": functions.minimum,
    "clamp": _clamp,
    "clamp_min": functions.maximum,
    "clamp_max": functions.minimum,
    "relu": lambda x: functions.maximum(x, 0.0),
    "threshold_backward": lambda slope, x, threshold: (x <= threshold).where(0.0, slope),
    "round": functions.rounded,
    "exp": functions.exp,
    "expm1": functions.expm1,
    "log": functions.log,
    "log1p": functions.log1p,
    "log10": lambda x: functions.log(x) / math.log(10),
    "logaddexp": functions.log_add_exp,
    "tanh": functions.tanh,
    "tanh_backward": lambda slope, y: slope * (1.0 - y * y),
    "sigmoid": functions.sigmoid,
    "sigmoid_backward": lambda slope, y: slope * y * (1.0 - y),
    "softplus": _softplus,
    "softplus_backward": lambda slope, x, beta, limit: (x * beta > limit).where(
        slope, slope * functions.sigmoid(x * beta)
    ),
    "lgamma": functions.log_gamma,
    "digamma": lambda x: functions.polygamma(0, x),
    "polygamma": _polygamma,
    "eq": Number.equals,
    "ne": lambda x, y: ~x.equals(y),
    "lt": operator.lt,
    "le": operator.le,
    "gt": operator.gt,
    "ge": operator.ge,
    "isnan": Number.is_nan,
}
"""By torch's names. A mask counts as 0 or 1 here."""
_ON_MASKS: dict[str, Callable[..., Any]] = {
    "_constant": lambda like, value: (
        like.function.mask(value) if isinstance(value, bool) else like.function.number(value)
    ),
    "where": lambda mask, x, y: mask.where(x, y),
    "masked_fill": lambda x, mask, value: mask.where(value, x),
    **dict.fromkeys(("logical_and", "bitwise_and"), lambda x, y: _mask(x) & _mask(y)),
    **dict.fromkeys(("logical_or", "bitwise_or"), lambda x, y: _mask(x) | _mask(y)),
    **dict.fromkeys(("logical_not", "bitwise_not"), lambda x: ~_mask(x)),
}


def _apply(name: str, arguments: Sequence[Any], keywords: dict[str, Any]) -> Any:
    """One of torch's operations on vectors."""
    try:
        if name in _ON_MASKS:
            return _ON_MASKS[name](*arguments, **keywords)
        if name == "mul" and all(isinstance(argument, Mask) for argument in arguments):
            return arguments[0] & arguments[1]
        return _ON_NUMBERS[name](*map(_number, arguments), **keywords)
    except (KeyError, TypeError, AttributeError):  # also a form of the operation, or a keyword, that we do not know
        raise Unsupported(name) from None


def _outputs(program: Program, inputs: Sequence[Number]) -> list[Number | None]:
    """None for an output that is zero."""
    return [_number(value) * scale if scale else None for scale, value in program.interpreted(inputs, _apply)]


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
