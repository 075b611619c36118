"""The circular, hyperbolic and error functions on vectors, which only users' own models need."""

from __future__ import annotations

import math
from functools import cache

import numpy as np

from torchstock.engine.fused.emitter import Number
from torchstock.engine.fused.functions import (
    exp,
    expm1,
    log,
    log1p,
    polynomial,
    rounded,
    subroutine,
    with_sign_of,
)

LARGEST_ANGLE = 1e9
"""In radians. The sine and cosine of a larger one are NaN."""
_PI_PARTS = (3.141592502593994, 1.5099578831723193e-07, 1.078060505991553e-14, 6.564007085747001e-22)
"""Together π. The first three are so short that their multiples are exact, up to the largest angle."""
_HUGE = 1e150
"""Beside its square, 1 is lost."""
_CHEBYSHEV_DEGREE = 27


def _sine_about(x: Number, half_turns: Number) -> Number:
    """sin(x − π `half_turns`), where that angle is within π/2 of zero."""
    rest = x
    for part in _PI_PARTS:
        rest = rest - half_turns * part
    terms = [(-1) ** term / math.factorial(2 * term + 1) for term in range(12)]
    return (abs(x) <= LARGEST_ANGLE).where(rest * polynomial(rest * rest, terms), math.nan)


def _alternating(value: Number, count: Number) -> Number:
    """(−1)ⁿ times the value, for a whole `count` n."""
    return rounded(count * 0.5).equals(count * 0.5).where(value, -value)


@subroutine
def sin(x: Number) -> Number:
    half_turns = rounded(x / math.pi)
    return x.equals(0).where(x, _alternating(_sine_about(x, half_turns), half_turns))


@subroutine
def cos(x: Number) -> Number:
    half_turns = rounded(x / math.pi + 0.5)
    return _alternating(_sine_about(x, half_turns - 0.5), half_turns)


@subroutine
def atan(x: Number) -> Number:
    """The series is short, once the angle is under π/4 and has been halved."""
    is_steep = abs(x) > 1
    slope = is_steep.where(1 / abs(x), abs(x))
    shrinking = 1 / ((slope * slope + 1.0).sqrt() + 1.0)
    half = slope * shrinking
    angle = slope * (shrinking * polynomial(half * half, [2 * (-1) ** term / (2 * term + 1) for term in range(21)]))
    return with_sign_of(x, is_steep.where(math.pi / 2 - angle, angle))


def _half_exp(x: Number) -> Number:
    """This is finite a little further than exp x is."""
    root = exp(x * 0.5)
    return root * 0.5 * root


def sinh(x: Number) -> Number:
    excess = expm1(abs(x))
    return with_sign_of(x, (abs(x) > 700).where(_half_exp(abs(x)), (excess + excess / (excess + 1.0)) * 0.5))


def cosh(x: Number) -> Number:
    half = _half_exp(abs(x))
    return half + 0.25 / half


def asinh(x: Number) -> Number:
    size = abs(x)
    usual = log1p(size + size * size / ((size * size + 1.0).sqrt() + 1.0))
    return with_sign_of(x, (size > _HUGE).where(log(size) + math.log(2), usual))


@cache
def _erfcx_series() -> list[float]:
    """Chebyshev's coefficients of erfcx(x) / t in 2t − 1, where t = 3 / (3 + x)."""
    from scipy import fft, special

    count = 8 * _CHEBYSHEV_DEGREE  # more nodes than terms, so that their rounding errors cancel
    t = np.cos(np.pi * (np.arange(count) + 0.5) / (2 * count)) ** 2
    coefficients = fft.dct(special.erfcx(3 * (1 - t) / t) / t) / count
    return [coefficients[0] / 2, *coefficients[1 : _CHEBYSHEV_DEGREE + 1]]


@subroutine
def _erfcx(x: Number) -> Number:
    """exp(x²) erfc x for x ≥ 0, by Clenshaw's recurrence."""
    t = 3 / (x + 3.0)
    place = t * 2.0 - 1.0
    constant, *others = _erfcx_series()
    last = x.function.number(0.0)
    before_last = last
    for coefficient in reversed(others):
        newest = place * 2.0 * last + (coefficient - before_last)
        before_last = last
        last = newest
    return t * (place * last + (constant - before_last))


def erfc(x: Number) -> Number:
    tail = _erfcx(abs(x)) * exp(-(x * x))
    return (x < 0).where(2.0 - tail, tail)


def erf(x: Number) -> Number:
    terms = [2 / math.sqrt(math.pi) * (-1) ** term / (math.factorial(term) * (2 * term + 1)) for term in range(18)]
    return (abs(x) < 1).where(x * polynomial(x * x, terms), with_sign_of(x, 1.0 - erfc(abs(x))))


def log_ndtr(x: Number) -> Number:
    """Of the normal distribution function."""
    scaled = x * math.sqrt(0.5)
    tail = _erfcx(abs(scaled)) * 0.5
    exponent = -(scaled * scaled)
    return (x < 0).where(log(tail) + exponent, log1p(-(tail * exp(exponent))))
