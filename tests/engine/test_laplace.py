import gc

import numpy as np
import pytest
import torch

import torchstock as ts
from tests.support.dense import dense_laplace, finite_differences, gradient_of, normal
from tests.support.models import Level, kalman, level_series
from torchstock.engine import Latent, Normal, Term
from torchstock.engine.autodiff import derivatives
from torchstock.engine.laplace.backends import using_backend
from torchstock.engine.laplace.marginal import Laplace


@pytest.mark.parametrize("members", [2, 30])
def test_a_linear_model_equals_the_kalman_filter(members):
    series = level_series(members)
    series[0, 5:9] = series[1, -3:] = np.nan
    exact = [kalman(row, 0.0, 0.5, -1, -1)[0] for row in series]
    np.testing.assert_allclose(Level(series)().detach(), exact, atol=1e-10)


def poisson(state, other, count, slope):
    return (state + slope * other).exp() - count * (state + slope * other)


class Counts(ts.Model):
    """Two correlated, nonlinear states that look `lag` steps back, seen through counts."""

    def __init__(self, lag, markov=False):
        counts = torch.tensor([[3.0, 0, 5, 2, 8, 1, 4, 6, 2, 0, 3]])
        super().__init__({"slope": 0.3, "log_sd": [-0.5, -0.8], "rho": 0.4}, torch.zeros(1, 11, 2), {"counts": counts})
        self.lag, self.markov = lag, markov

    def terms(self, theta):
        x, rho = self.latent, theta["rho"][:, None, None]
        correlation = rho + (1 - rho) * torch.eye(2)
        return [
            Normal(x[: self.lag], 0.0, theta["log_sd"]),
            Normal(x[self.lag :], Term(torch.sin, x[: -self.lag]), theta["log_sd"], correlation, self.markov),
            Term(poisson, x[:, 0], x[:, 1], self.counts, theta["slope"]),
        ]

    def joint(self, flat):
        x, sd = flat.view(11, 2), torch.tensor([-0.5, -0.8], dtype=torch.float64).exp()
        steps = torch.tensor([[1, 0.4], [0.4, 1]], dtype=torch.float64) * sd * sd[:, None]
        total = sum(normal(row, torch.diag(sd**2)) for row in x[: self.lag])
        total = total + sum(normal(row, steps) for row in x[self.lag :] - x[: -self.lag].sin())
        return total + poisson(x[:, 0], x[:, 1], self.counts[0], 0.3).sum()


@pytest.mark.parametrize(("lag", "markov"), [(1, False), (1, True), (3, False), (9, False)])
def test_a_nonlinear_model_equals_dense_algebra_and_finite_differences(lag, markov):
    model = Counts(lag, markov)
    start = Laplace()(model.densities(model.theta.values), model.states).states
    assert model().item() == pytest.approx(dense_laplace(model.joint, start)[0].item(), abs=1e-10)
    torch.testing.assert_close(gradient_of(model)[0], finite_differences(model), atol=1e-7, rtol=0)


@pytest.mark.parametrize("backend", ["fused", "torch"])
@pytest.mark.parametrize("lag", [1, 3])
def test_terms_that_go_by_rows_equal_dense_algebra_and_finite_differences(lag, backend, monkeypatch):
    monkeypatch.setattr(derivatives, "_LARGEST_WRITTEN_OUT", -1)
    monkeypatch.setattr(derivatives, "_cache", {})
    model = Counts(lag)
    with using_backend(backend):
        start = Laplace()(model.densities(model.theta.values), model.states).states
        assert model().item() == pytest.approx(dense_laplace(model.joint, start)[0].item(), abs=1e-10)
        torch.testing.assert_close(gradient_of(model)[0], finite_differences(model), atol=1e-7, rtol=0)
    assert all(each.by_rows for each in derivatives._cache.values())


def test_the_programs_of_a_term_with_many_latent_values_grow_only_as_the_term_does():
    def tangled(values):
        level = 0.0
        for value in values:
            level = torch.tanh(level * value + value)
        return level

    def steps(count):
        term = Term(tangled, [Latent(torch.tensor([place])) for place in range(count)])
        return len(derivatives.derivatives_of(term).curvature)

    assert steps(80) < 2.2 * steps(40)


def test_backward_weighs_members_and_reaches_shared_data():
    model = Counts(1).select([0, 0])
    model.counts.requires_grad_()
    (model() * torch.tensor([1.0, 2.0])).sum().backward()
    torch.testing.assert_close(model.theta.values.grad[1], 2 * model.theta.values.grad[0])
    shifted = [model.replace({"counts": model.counts.detach() + step})()[0] for step in (1e-5, -1e-5)]
    assert model.counts.grad.sum().item() == pytest.approx(3 * (shifted[0] - shifted[1]).item() / 2e-5, abs=1e-6)


def test_a_torch_optimiser_can_fit_a_model():
    model = Level(level_series(1))
    optimiser = torch.optim.LBFGS(model.parameters(), max_iter=60, line_search_fn="strong_wolfe")

    def closure():
        optimiser.zero_grad()
        (value := model().sum()).backward()
        return value

    optimiser.step(closure)
    assert model().item() == pytest.approx(ts.fit(Level(level_series(1))).nll[0], abs=1e-6)


@pytest.mark.slow
def test_a_point_gives_the_same_value_after_hundreds_of_calls_with_flat_memory():
    model = Counts(1)
    first, counts = (model().item(), gradient_of(model).clone()), []
    for call in range(200):
        model.theta.start("log_sd", 900.0 if call == 50 else -call / 200)
        assert gradient_of(model).isfinite().all() == (call != 50)
        if call in (20, 199):
            gc.collect()
            counts.append(sum(type(each) is torch.Tensor for each in gc.get_objects()))
    model.theta.start("log_sd", [-0.5, -0.8])
    assert (model().item(), counts[1]) == (first[0], counts[0])
    assert torch.equal(gradient_of(model), first[1])


def test_a_tensor_without_a_member_axis_is_refused():
    model = Counts(1)
    model.terms = lambda theta: [Term(torch.mul, model.latent[:, 0], model.counts[0])]
    with pytest.raises(ts.InputError, match="first axis must be the member"):
        model()
