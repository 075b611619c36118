import pytest
import torch
from torch.nn import functional

import torchstock as ts
from torchstock.engine import Latent, Term
from torchstock.engine.autodiff.derivatives import derivatives_of

FUNCTIONS = {
    "arithmetic": lambda a, b, x: (3 - a) * b / (x + a) - 2 / b + (a - a) + (-b) ** 3 + x**a + 2**b + a.sqrt(),
    "transcendental": lambda a, b, x: torch.lgamma(a + x) * b.sin() + torch.expm1(-a * b).square() + (a * x).log1p(),
    "squashing": lambda a, b, x: (
        torch.tanh(a * x) * torch.sigmoid(b) + functional.softplus(a - b * x) + torch.erf(a * b)
    ),
    "branching": lambda a, b, x: (
        torch.where(a > b, a**2 * x, b**3) + (a * b).clamp(max=1.2) + torch.maximum(a, b * x) ** 2
    ),
    "masks": lambda a, b, x: (a > 1) * 2.0 * b**2 + (b > 1) * x * a**3 + (a - b).abs() * a + torch.tensor(2.0) * a * b,
    "logaddexp": lambda a, b, x: torch.logaddexp(a * x, b) ** 2 + torch.special.log_ndtr(a - b),
    "linear": lambda a, b, x: 2 * a + x * b + 1,
}


def term_of(function):
    index = Latent(torch.zeros(1, dtype=torch.long))
    return Term(function, index, index, torch.ones(1, requires_grad=True))


@pytest.mark.parametrize("name", FUNCTIONS)
def test_programs_give_what_plain_autograd_does_to_third_order(name):
    function, programs = FUNCTIONS[name], derivatives_of(term_of(FUNCTIONS[name]))
    values = torch.rand(8, 40, dtype=torch.float64, generator=torch.Generator().manual_seed(1)) + 0.5
    a, b, x, *weights = (row.clone().requires_grad_() for row in values)

    def slope(value, variable):
        return torch.autograd.grad(value.sum() + 0 * (a * b * x).sum(), variable, create_graph=True)[0]

    def check(program, extra, expected):
        found = [scale * value.expand(40) for scale, value in program(a, b, x, *extra)]
        torch.testing.assert_close(found, expected)

    latent, value = (a, b), function(a, b, x)
    gradient = [slope(value, each) for each in latent]
    halves = {(i, j): slope(gradient[i], latent[j]) / (1 + (i == j)) for i in range(2) for j in range(i + 1)}
    assert all(halves[pair].abs().max() == 0 for pair in set(halves) - set(programs.pairs))
    trace = sum((w * halves[pair] for w, pair in zip(weights, programs.pairs, strict=False)), 0 * a)
    check(programs.gradient, (), [value, *gradient])
    check(programs.hessian, (), [halves[pair] for pair in programs.pairs])
    expected = [*(slope(trace, latent[i]) for i in programs.curved), slope(value + trace, x)]
    check(programs.curvature, weights[: len(programs.pairs)], expected)
    check(programs.response, weights[3:], [slope(weights[3] * gradient[0] + weights[4] * gradient[1], x)])


def test_a_changed_constant_is_never_served_from_the_cache():
    one = torch.ones(1, dtype=torch.float64)
    for power in (3, 4):
        (scale, value), *_ = derivatives_of(term_of(lambda a, b, x, p=power: a**p)).gradient(2 * one, one, one)
        assert scale * value == 2**power


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda a, b, x: a - b.mean(), "must be elementwise"),
        (lambda a, b, x: a if a > 0 else b, "torch.where"),
        (lambda a, b, x, outside=torch.ones(()): a * outside, "not among its arguments"),  # noqa: B008
    ],
)
def test_a_function_that_cannot_be_replayed_is_refused(function, message):
    with pytest.raises(ts.InputError, match=message):
        derivatives_of(term_of(function))
