"""Each operation that the kernels can emit, against torch over the whole range of a double."""

import ctypes
import math

import numpy as np
import pytest
import torch
from scipy import special
from torch.nn import functional

from torchstock.engine.autodiff.terms import Latent, Term
from torchstock.engine.fused import operations
from torchstock.engine.fused.emitter import Array, Integer, Module
from torchstock.engine.fused.machine import machine
from torchstock.engine.fused.special import LARGEST_ANGLE
from torchstock.engine.fused.terms import write_term
from torchstock.engine.laplace.joint import TermPlan

ATEN = torch.ops.aten
EPSILON = 2.0**-52
SMALLEST_NORMAL = 2.0**-1022


def both_signs(*parts):
    sizes = torch.from_numpy(np.concatenate(parts, dtype=float))
    return torch.cat([sizes, -sizes])


ENDS = [0.0, 5e-324, 1e-310, SMALLEST_NORMAL, 1e-300, 1e-17, 0.5, 1, 1.5, 2, 2.5, 3, 12, 20, 709.78, 709.79, 710.4]
ENDS += [745.1, 745.2, 2.0**52 - 0.5, 2.0**52 + 1, 2.0**53, 1e300, 1.7976931348623157e308, math.inf, math.nan]
RANDOM = np.random.default_rng(1)
WHOLE_RANGE = both_signs(
    ENDS,
    2.0 ** RANDOM.uniform(-1074, 1024, 20_000),
    10.0 ** RANDOM.uniform(-20, 20, 10_000),
    RANDOM.uniform(0, 760, 10_000),
    RANDOM.uniform(0, 15, 20_000),
    1 + 10.0 ** RANDOM.uniform(-16, 0, 2000),
    1 - 10.0 ** RANDOM.uniform(-16, 0, 2000),
    np.arange(100) / 2,
    np.arange(1000) * math.pi / 2,
)
SOME = both_signs(ENDS, 2.0 ** RANDOM.uniform(-1074, 1024, 40), RANDOM.uniform(0, 40, 60), RANDOM.uniform(0, 2, 30))
PAIRS = torch.cartesian_prod(SOME, SOME).unbind(1)
# A sum of products may be rounded once or twice. With few digits, both are exact.
SHORT = both_signs([0.0, 0.25, 1, 2, 64, math.inf, math.nan])
TRIPLES = torch.cartesian_prod(SHORT, SHORT, SHORT).unbind(1)


def emitted(name, *arguments, **keywords):
    """The operation as machine code, on tensors [value] and literals."""
    tensors = [each for each in arguments if isinstance(each, torch.Tensor)]

    def write(module, prefix):
        with module.function(f"{prefix}_run", Integer, *[Array] * (len(tensors) + 1)) as function:
            count, result, *arrays = function.arguments
            with function.loop(0, count) as place:
                loaded = iter([array[place] for array in arrays])
                operands = [operand(each, loaded) for each in arguments]
                result[place] = operations.as_number(operations.apply(name, operands, keywords))

    def operand(argument, loaded):
        if not isinstance(argument, torch.Tensor):
            return argument
        return next(loaded) > 0 if argument.dtype == torch.bool else next(loaded)

    form = [each.dtype if isinstance(each, torch.Tensor) else each for each in arguments]
    (address,) = machine().addresses(f"test {name} {form} {keywords}", write, ["run"])
    size = len(tensors[0])
    padded = [functional.pad(tensor.double(), (0, machine().lanes)).contiguous() for tensor in tensors]
    arrays = [torch.empty_like(padded[0]), *padded]
    run = ctypes.CFUNCTYPE(None, ctypes.c_int64, *[ctypes.c_void_p] * len(arrays))(address)
    run(math.ceil(size / machine().lanes), *(array.data_ptr() for array in arrays))
    return arrays[0][:size]


def largest_error(found, expected, floor=SMALLEST_NORMAL):
    """In units of the last place of the expected value, or of the `floor` if that is larger."""
    expected = expected.double()
    is_same = (found == expected) | (found.isnan() & expected.isnan())
    errors = (found - expected).abs() / expected.abs().clamp(min=floor) / EPSILON
    return errors.masked_fill(is_same, 0.0).nan_to_num(math.inf, math.inf).max().item()


# The largest error allowed, in units of the last place. That of erfc and log_ndtr is from rounding x² in the far tail.
OF_ONE = dict.fromkeys(["abs", "sgn", "sign", "relu", "round", "floor", "ceil", "isnan", "isinf", "nan_to_num"], 0)
OF_ONE |= {"reciprocal": 0, "logical_not": 0, "sqrt": 1, "rsqrt": 2, "exp": 2, "expm1": 3, "log": 3, "log1p": 3}
OF_ONE |= {"log10": 4, "log2": 4, "tanh": 4, "sigmoid": 4, "softplus": 4, "atan": 4, "sinh": 4, "cosh": 4}
OF_ONE |= {"asinh": 4, "erf": 4, "erfc": 300, "special_log_ndtr": 300}
KEEPS_THE_SIGN_OF_ZERO = ["round", "floor", "ceil", "sqrt", "expm1", "log1p", "tanh", "sin", "tan", "atan", "sinh"]
KEEPS_THE_SIGN_OF_ZERO += ["asinh", "erf"]
CIRCULAR = ["sin", "cos", "tan"]
GAMMA = ["lgamma", "digamma", "polygamma"]


@pytest.mark.parametrize("name", OF_ONE)
def test_a_function_of_one_number(name):
    # Torch's own sinh and cosh overflow a little too early.
    if name in ("sinh", "cosh"):
        with np.errstate(over="ignore"):
            expected = torch.from_numpy(getattr(np, name)(WHOLE_RANGE.numpy()))
    else:
        expected = getattr(ATEN, name)(WHOLE_RANGE)
    error = largest_error(emitted(name, WHOLE_RANGE), expected)
    assert error <= OF_ONE[name]


@pytest.mark.parametrize("name", KEEPS_THE_SIGN_OF_ZERO)
def test_the_sign_of_zero(name):
    assert emitted(name, both_signs([0.0])).signbit().tolist() == [False, True]


@pytest.mark.parametrize("name", CIRCULAR)
def test_a_circular_function_is_right_or_nan(name):
    expected = getattr(ATEN, name)(WHOLE_RANGE).masked_fill(WHOLE_RANGE.abs() > LARGEST_ANGLE, math.nan)
    error = largest_error(emitted(name, WHOLE_RANGE), expected)
    assert error <= 5


def test_log_gamma():
    # It is a difference of terms near 17, so beside its zeros only the absolute error is small.
    error = largest_error(emitted("lgamma", WHOLE_RANGE), WHOLE_RANGE.lgamma(), floor=1.0)
    assert error <= 64


def test_digamma():
    # Torch's loses its digits just above a pole, so there it is asked for the value beside the pole at zero.
    x = WHOLE_RANGE
    above_pole = x - x.round()
    by_reflection = (1 - x).digamma() - (1 - above_pole).digamma() + above_pole.digamma()
    expected = torch.where((x < -0.5) & (above_pole != 0), by_reflection, x.digamma())
    error = largest_error(emitted("digamma", x), expected, floor=10.0)
    assert error <= 32


@pytest.mark.filterwarnings("ignore:overflow")
@pytest.mark.parametrize("order", [1, 2])
def test_polygamma(order):
    """Against scipy, because torch's trigamma has only nine digits. A negative x follows by recurrence."""
    x = WHOLE_RANGE[~WHOLE_RANGE.signbit()]
    expected = torch.from_numpy(special.polygamma(order, x.numpy()))
    error = largest_error(emitted("polygamma", order, x), expected, floor=1e-290)
    assert error <= 16

    x = WHOLE_RANGE[(WHOLE_RANGE < -1e-90) & (WHOLE_RANGE > -30) & (WHOLE_RANGE.frac() != 0)].numpy()
    passed = ((x[:, None] + np.arange(30)) ** (-order - 1.0)).sum(1) * (-1) ** (order + 1) * math.factorial(order)
    expected = torch.from_numpy(special.polygamma(order, x + 30) + passed)
    error = largest_error(emitted("polygamma", order, torch.from_numpy(x)), expected, floor=10.0)
    assert error <= 32


OF_TWO = dict.fromkeys(["add", "sub", "rsub", "mul", "maximum", "minimum", "clamp_min", "clamp_max", "type_as"], 0)
OF_TWO |= dict.fromkeys(["eq", "ne", "lt", "le", "gt", "ge", "logical_and", "logical_or"], 0) | {"xlogy": 4}


@pytest.mark.parametrize("name", OF_TWO)
def test_a_function_of_two_numbers(name):
    assert largest_error(emitted(name, *PAIRS), getattr(ATEN, name)(*PAIRS)) <= OF_TWO[name]


def test_the_log_of_a_sum():
    error = largest_error(emitted("logaddexp", *PAIRS), torch.logaddexp(*PAIRS), floor=1.0)
    assert error <= 2


def test_a_power_loses_no_more_than_the_rounding_of_its_log():
    # At the very edge, that rounding decides whether it overflows.
    base, exponent = (each[PAIRS[0].abs() != ENDS[-3]] for each in PAIRS)
    found = emitted("pow", base, exponent)
    expected = base**exponent
    is_moderate = expected.abs().log().abs() < 10
    assert largest_error(found, expected) <= 1500
    assert largest_error(found[is_moderate], expected[is_moderate]) <= 20
    assert torch.equal(found.signbit()[expected == 0], expected.signbit()[expected == 0])


@pytest.mark.parametrize("exponent", [-16, -3, -2, -1, -0.5, 0, 0.5, 1, 3, 4.0, 16, 17, 1.5, -2.5, math.inf])
def test_a_fixed_power(exponent):
    allowed = 16 if abs(exponent) in (0, 0.5, 1, 2, 3, 4, 16) else 1500
    # As in torch's own x⁻², the reciprocal of a power that overflows is zero, though it could be subnormal.
    floor = SMALLEST_NORMAL / EPSILON if exponent < -2 else SMALLEST_NORMAL
    assert largest_error(emitted("pow", WHOLE_RANGE, exponent), WHOLE_RANGE**exponent, floor) <= allowed


def other_forms():
    x, y, z = TRIPLES
    one, other, third = (each > 0 for each in TRIPLES)
    return [
        ("add", (x, y), {"alpha": -2.0}),
        ("add", (x, 3), {}),
        ("add", (one, other), {}),
        ("add", (one, y), {}),
        ("sub", (x, y), {"alpha": 2}),
        ("rsub", (x, 1), {}),
        ("mul", (one, other), {}),
        ("mul", (one, y), {}),
        ("addcmul", (x, y, z), {"value": -0.5}),
        ("addcdiv", (x, y, z), {"value": 2.0}),
        ("pow", (2.0, x), {}),
        ("clamp", (x, y, z), {}),
        ("clamp", (x, None, 1.0), {}),
        ("clamp", (x, -1, None), {}),
        ("nan_to_num", (x, 1.0, None, -3.0), {}),
        ("xlogy", (2.0, x), {}),
        ("xlogy", (x, 2.0), {}),
        ("softplus", (x, 2.0, 3.0), {}),
        ("softplus_backward", (x, y, 2.0, 3.0), {}),
        ("threshold_backward", (x, y, 0), {}),
        ("tanh_backward", (x, y), {}),
        ("sigmoid_backward", (x, y), {}),
        ("eq", (one, other), {}),
        ("where", (one, y, z), {}),
        ("where", (one, other, third), {}),
        ("where", (one, other, z), {}),
        ("masked_fill", (x, other, 2.0), {}),
        ("masked_fill", (one, other, True), {}),
        ("_to_copy", (x,), {"dtype": torch.bool}),
        ("_to_copy", (one,), {"dtype": torch.long}),
        ("bitwise_and", (one, other), {}),
        ("bitwise_or", (one, other), {}),
        ("bitwise_not", (one,), {}),
    ]


@pytest.mark.parametrize(("name", "arguments", "keywords"), other_forms(), ids=[form[0] for form in other_forms()])
def test_masks_literals_and_keywords(name, arguments, keywords):
    expected = getattr(ATEN, name)(*arguments, **keywords)
    allowed = 64 if name == "pow" else 4
    assert largest_error(emitted(name, *arguments, **keywords), expected) <= allowed


@pytest.mark.parametrize("value", [-2.5, math.inf, True, False])
def test_a_constant(value):
    assert (emitted("_constant", SHORT, value) == value).all()


def test_no_operation_is_left_out():
    tested = {*OF_ONE, *CIRCULAR, *GAMMA, *OF_TWO, "logaddexp", "_constant", *(form[0] for form in other_forms())}
    assert tested == {*operations.ON_NUMBERS, *operations.ON_MASKS, *operations.AMONG_MASKS}


@pytest.mark.parametrize(
    ("name", "arguments", "keywords"),
    [
        ("i0", (SHORT,), {}),
        ("round", (SHORT,), {"decimals": 2}),
        ("polygamma", (3, SHORT), {}),
        ("bitwise_and", (SHORT, SHORT), {}),
    ],
)
def test_an_unknown_operation_or_form_is_named(name, arguments, keywords):
    with pytest.raises(operations.Unsupported, match=name):
        emitted(name, *arguments, **keywords)


ORDINARY = {name: getattr(ATEN, name) for name in [*OF_ONE, *CIRCULAR, "lgamma"]} | {
    "ndtr": torch.special.ndtr,
    "square": torch.square,
    "finite": lambda x: torch.where(x.isfinite(), x, 0.0),
    "clamp": lambda x: x.clamp(0.1, 0.9),
    "power": lambda x: x**x + 2**x + x**1.5,
    "extremes": lambda x: torch.maximum(x, x * x) * torch.minimum(x, 1 - x),
    "logs": lambda x: torch.logaddexp(x, -x) + torch.xlogy(x, x + 1),
    "flags": lambda x: (1 - (x > 1).long()) * x + x.bool().double(),
}


@pytest.mark.parametrize("name", ORDINARY)
def test_what_autograd_makes_of_an_operation_can_be_emitted_too(name):
    weight = torch.ones(1, 1, dtype=torch.float64, requires_grad=True)
    term = Term(lambda state, weight: state * ORDINARY[name](state * weight), Latent(torch.arange(1)), weight)
    write_term(Module(4), "term", TermPlan(term).derivatives, False)
