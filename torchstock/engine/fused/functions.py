"""exp, log and the like on vectors. LLVM would call the C library once for each lane."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import wraps

from torchstock.engine.fused.emitter import Number, Operand

_ROUNDER = 1.5 * 2.0**52
"""Adding this leaves no bits for a fraction, and the whole part in the lowest ones."""
_LN2_HIGH = 0.6931471803691238
_LN2_LOW = 1.9082149292705877e-10
"""Together log 2. The first is so short that its multiples are exact."""
_EXPONENT_BIAS = 1023
_FRACTION_BITS = 52
_SIGN_BIT = -(2**63)
_ONE_BITS = 0x3FF0000000000000
_ROOT_HALF_BITS = 0x3FE6A09E667F3BCD
_SMALLEST_NORMAL = 2.0**-1022
_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6, -3617 / 510)
"""B₂, B₄ and so on."""
_MOST_WRITTEN_OUT = 8
_SHIFT = 12
"""From here on, Stirling's series is exact to the last digit."""


def subroutine(body: Callable[[Number], Number]) -> Callable[[Number], Number]:
    """A call spills every register, so a function's first few uses are written out. Later ones call one copy."""
    name = f"vector_{body.__name__.strip('_')}"

    @wraps(body)
    def called(x: Number) -> Number:
        x.function.subroutine_uses += 1
        if x.function.subroutine_uses <= _MOST_WRITTEN_OUT:
            return body(x)
        module = x.function.module
        if name not in module.definitions:
            with module.function(name, Number, returns=True) as function:
                function.write(f"ret {body(*function.arguments).typed}")
        return x.function.value(Number, f"call {x.type} @{name}({x.typed})")

    return called


def polynomial(x: Number, coefficients: Sequence[float]) -> Number:
    """From the constant on. The even and the odd powers are two chains, which the processor runs side by side."""
    square = x * x
    halves = []
    for own in (coefficients[0::2], coefficients[1::2]):
        total = x.function.number(own[-1])
        for coefficient in reversed(own[:-1]):
            total = total * square + coefficient
        halves.append(total)
    return halves[0] + x * halves[1]


def maximum(x: Number, y: Operand) -> Number:
    """NaN if either is, as in torch."""
    return ((x > y) | x.is_nan()).where(x, y)


def minimum(x: Number, y: Operand) -> Number:
    return ((x < y) | x.is_nan()).where(x, y)


def with_sign_of(x: Number, size: Number) -> Number:
    """Also that of a zero."""
    return (abs(size).bits() + (x.bits() & _SIGN_BIT)).number()


def rounded(x: Number) -> Number:
    """To the nearest whole number, and from a half to the even one."""
    size = abs(x)
    whole = (size < 2.0**_FRACTION_BITS).where((size + 2.0**_FRACTION_BITS) - 2.0**_FRACTION_BITS, size)
    return with_sign_of(x, whole)


def floor(x: Number) -> Number:
    nearest = rounded(x)
    return with_sign_of(x, (nearest > x).where(nearest - 1.0, nearest))


def _power_of_two(exponent: Number) -> Number:
    return (((exponent + _ROUNDER).bits() + _EXPONENT_BIAS) << _FRACTION_BITS).number()


def _reduced_exp(x: Number) -> tuple[Number, Number, Number]:
    """exp x = a b (1 + p). The power of two comes in two halves, so that it may overflow or vanish as it should."""
    x = (x > 710).where(710.0, (x < -746).where(-746.0, x))
    twos = (x * math.log2(math.e) + _ROUNDER) - _ROUNDER
    rest = x - twos * _LN2_HIGH - twos * _LN2_LOW
    half = (twos * 0.5 + _ROUNDER) - _ROUNDER
    series = rest * polynomial(rest, [1 / math.factorial(power) for power in range(1, 14)])
    return _power_of_two(half), _power_of_two(twos - half), series


@subroutine
def exp(x: Number) -> Number:
    one, other, series = _reduced_exp(x)
    return (one * series + one) * other


@subroutine
def expm1(x: Number) -> Number:
    one, other, series = _reduced_exp(x)
    scale = one * other
    return with_sign_of(x, (x > 700).where((one * series + one) * other, scale * series + (scale - 1.0)))


@subroutine
def log(x: Number) -> Number:
    """With x = 2ᵉ m, m within √2 of 1, and s = (m − 1) / (m + 1): log m = 2 (s + s³/3 + ...)."""
    is_tiny = x < _SMALLEST_NORMAL
    bits = is_tiny.where(x * 2.0**54, x).bits() + (_ONE_BITS - _ROOT_HALF_BITS)
    exponent = ((bits >> _FRACTION_BITS) + x.function.number(_ROUNDER).bits()).number() - (_ROUNDER + _EXPONENT_BIAS)
    exponent = is_tiny.where(exponent - 54.0, exponent)
    mantissa = ((bits & (2**_FRACTION_BITS - 1)) + _ROOT_HALF_BITS).number()
    ratio = (mantissa - 1.0) / (mantissa + 1.0)
    result = exponent * math.log(2) + ratio * polynomial(ratio * ratio, [2 / (2 * term + 1) for term in range(11)])
    at_the_ends = x.equals(0).where(-math.inf, (x > 0).where(x, math.nan))
    return ((x > 0) & x.is_finite()).where(result, at_the_ends)


def rough_log(x: Number) -> Number:
    """Within 0.06 for a positive normal number, from its exponent and a straight line between the powers of two."""
    bits = x.bits()
    exponent = ((bits >> _FRACTION_BITS) + x.function.number(_ROUNDER).bits()).number() - (_ROUNDER + _EXPONENT_BIAS)
    mantissa = ((bits & (2**_FRACTION_BITS - 1)) + _ONE_BITS).number()
    return (exponent + mantissa - 1.0) * math.log(2)


def log1p(x: Number) -> Number:
    """The second term gives back what was rounded away in 1 + x."""
    whole = x + 1.0
    lost = (x - (whole - 1.0)) / whole
    return with_sign_of(x, log(whole) + lost.is_finite().where(lost, 0.0))


def tanh(x: Number) -> Number:
    shortfall = expm1(abs(x) * -2.0)
    return with_sign_of(x, shortfall / (shortfall + 2.0))


def sigmoid(x: Number) -> Number:
    return 1 / (exp(-x) + 1.0)


def log_add_exp(x: Number, y: Number) -> Number:
    gap = x.equals(y).where(0.0, -abs(x - y))  # equal infinities have no difference
    return maximum(x, y) + log1p(exp(gap))


def whole_power(x: Number, exponent: int) -> Number:
    if exponent < 0:
        return 1 / whole_power(x, -exponent)
    if exponent < 2:
        return x if exponent else x.function.number(1.0)
    root = whole_power(x, exponent // 2)
    return root * root * x if exponent % 2 else root * root


def power(x: Number, y: Number) -> Number:
    size = (y.equals(0) | abs(x).equals(1)).where(1.0, exp(y * log(abs(x))))
    is_whole = rounded(y).equals(y)
    is_odd = is_whole & ~rounded(y * 0.5).equals(y * 0.5)
    is_complex = (x < 0) & x.is_finite() & ~is_whole
    return is_complex.where(math.nan, is_odd.where(with_sign_of(x, size), size))


@subroutine
def _sinc(x: Number) -> Number:
    """sin πx / πx, for |x| up to ½."""
    terms = [(-1) ** term * math.pi ** (2 * term) / math.factorial(2 * term + 1) for term in range(12)]
    return polynomial(x * x, terms)


def _pi_cot_pi(x: Number) -> Number:
    """π cot πx."""
    fraction = x - rounded(x)
    complement = 0.5 - abs(fraction)
    return complement * math.pi * _sinc(complement) / _sinc(fraction) / fraction


def _reflected(x: Number) -> Number:
    """The gamma functions of a negative x follow from those of 1 − x."""
    return (x < 0).where(1.0 - x, x)


@subroutine
def log_gamma(x: Number) -> Number:
    """Stirling's series, after Γ(x + 1) = x Γ(x) has led far enough from zero."""
    far = _reflected(x)
    product = x.function.number(1.0)
    for _ in range(_SHIFT):
        is_near = far < _SHIFT
        product = is_near.where(product * far, product)
        far = is_near.where(far + 1.0, far)
    inverse = 1 / far
    terms = [bernoulli / (2 * term * (2 * term - 1)) for term, bernoulli in enumerate(_BERNOULLI, 1)]
    leading = (far - 0.5) * (log(far) - 1.0) + (math.log(2 * math.pi) - 1) / 2
    direct = leading + inverse * polynomial(inverse * inverse, terms) - log(product)
    fraction = abs(x - rounded(x))
    mirrored = -log(fraction * _sinc(fraction)) - direct
    is_infinite = abs(x).equals(math.inf) | ((x < 0) & fraction.equals(0))
    return is_infinite.where(math.inf, (x < 0).where(mirrored, direct))


def polygamma(order: int, x: Number) -> Number:
    """The derivatives of log Γ: digamma for `order` 0, up to 2, which is the highest that Laplace's method needs."""
    far = _reflected(x)
    sign = (-1) ** (order + 1)
    passed = x.function.number(0.0)
    for _ in range(_SHIFT):
        is_near = far < _SHIFT
        passed = is_near.where(passed + whole_power(far, -order - 1), passed)
        far = is_near.where(far + 1.0, far)
    inverse = 1 / far
    terms = [
        bernoulli * math.factorial(2 * term + order - 1) / math.factorial(2 * term)
        for term, bernoulli in enumerate(_BERNOULLI, 1)
    ]
    leading = whole_power(inverse, order) * math.factorial(order - 1) if order else -log(far)
    nearby = (passed + whole_power(inverse, order + 1) * 0.5) * math.factorial(order)
    direct = (leading + nearby + whole_power(inverse, order + 2) * polynomial(inverse * inverse, terms)) * sign
    cotangent = _pi_cot_pi(x)
    cosecant_squared = cotangent * cotangent + math.pi**2
    mirrored = [direct - cotangent, cosecant_squared - direct, direct - cotangent * cosecant_squared * 2.0][order]
    if order == 0:  # at a pole, its sign depends on the side
        mirrored = rounded(x).equals(x).where(math.nan, mirrored)
    return (x < 0).where(mirrored, direct)
