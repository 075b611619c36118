"""Torch's elementwise operations, by name, on vectors."""

from __future__ import annotations

import math
import operator
import sys
from collections.abc import Callable, Sequence
from typing import Any

import torch

from torchstock.engine.fused import functions, special
from torchstock.engine.fused.emitter import Mask, Number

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


def as_number(value: Any) -> Any:
    return value.where(1.0, 0.0) if isinstance(value, Mask) else value


def _mask(value: Any) -> Mask:
    return value if isinstance(value, Mask) else ~value.equals(0)


def _sign(x: Number) -> Number:
    return (x > 0).where(1.0, (x < 0).where(-1.0, 0.0))


def _nan_to_num(x: Number, nan: Any = None, posinf: Any = None, neginf: Any = None) -> Number:
    largest = sys.float_info.max
    infinite = (x > 0).where(largest if posinf is None else posinf, -largest if neginf is None else neginf)
    return x.is_finite().where(x, x.is_nan().where(0.0 if nan is None else nan, infinite))


def _xlogy(x: Any, y: Any) -> Number:
    """Either may be a literal."""
    function = (x if isinstance(x, Number) else y).function
    factor = function.number(x)
    argument = function.number(y)
    return (factor.equals(0) & ~argument.is_nan()).where(0.0, factor * functions.log(argument))


def _where(mask: Mask, x: Any, y: Any) -> Any:
    if isinstance(x, Mask) and isinstance(y, Mask):
        return mask.where(x, y)
    return mask.where(as_number(x), as_number(y))


def _masked_fill(x: Any, mask: Mask, value: Any) -> Any:
    if isinstance(x, Mask):
        return mask.where(_mask(value) if isinstance(value, Mask | Number) else mask.function.mask(bool(value)), x)
    return mask.where(as_number(value), x)


def _converted(x: Any, dtype: torch.dtype, **_: Any) -> Any:
    """The recorder has dealt with conversions to floating point."""
    if dtype == torch.bool:
        return _mask(x)
    if not isinstance(x, Mask):
        raise Unsupported(f"conversion to {dtype}")
    return as_number(x)


ON_NUMBERS: dict[str, Callable[..., Any]] = {
    "add": lambda x, y, alpha=1: x + y * alpha,
    "sub": lambda x, y, alpha=1: x - y * alpha,
    "rsub": lambda x, y, alpha=1: y - x * alpha,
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
    "floor": functions.floor,
    "ceil": lambda x: -functions.floor(-x),
    "nan_to_num": _nan_to_num,
    "exp": functions.exp,
    "expm1": functions.expm1,
    "log": functions.log,
    "log1p": functions.log1p,
    "log10": lambda x: functions.log(x) / math.log(10),
    "log2": lambda x: functions.log(x) / math.log(2),
    "xlogy": _xlogy,
    "sin": special.sin,
    "cos": special.cos,
    "tan": lambda x: special.sin(x) / special.cos(x),
    "atan": special.atan,
    "sinh": special.sinh,
    "cosh": special.cosh,
    "asinh": special.asinh,
    "erf": special.erf,
    "erfc": special.erfc,
    "special_log_ndtr": special.log_ndtr,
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
    "isinf": lambda x: abs(x).equals(math.inf),
}
"""By torch's names. A mask counts as 0 or 1 here."""
ON_MASKS: dict[str, Callable[..., Any]] = {
    "_constant": lambda like, value: (
        like.function.mask(value) if isinstance(value, bool) else like.function.number(value)
    ),
    "_to_copy": _converted,
    "where": _where,
    "masked_fill": _masked_fill,
    "logical_and": lambda x, y: _mask(x) & _mask(y),
    "logical_or": lambda x, y: _mask(x) | _mask(y),
    "logical_not": lambda x: ~_mask(x),
}
"""These take masks and numbers as they are."""
AMONG_MASKS: dict[str, Callable[..., Mask]] = {
    "add": operator.or_,
    "mul": operator.and_,
    "bitwise_and": operator.and_,
    "bitwise_or": operator.or_,
    "bitwise_not": operator.invert,
}
"""Where all arguments are masks. In torch, the sum of two is a mask too."""


def apply(name: str, arguments: Sequence[Any], keywords: dict[str, Any]) -> Any:
    """One of torch's operations on vectors."""
    try:
        if name in ON_MASKS:
            return ON_MASKS[name](*arguments, **keywords)
        if name in AMONG_MASKS and all(isinstance(argument, Mask) for argument in arguments):
            return AMONG_MASKS[name](*arguments, **keywords)
        return ON_NUMBERS[name](*map(as_number, arguments), **keywords)
    except (KeyError, TypeError, AttributeError):  # also a form of the operation, or a keyword, that we do not know
        raise Unsupported(name) from None
