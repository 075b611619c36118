import numpy as np
import pytest
import torch
from scipy import optimize

import torchstock as ts
from tests.support.models import Formula, Level, kalman, level_series
from torchstock.engine import Normal

pytestmark = pytest.mark.filterwarnings("ignore::torchstock.TorchstockWarning")


def rosenbrock(x):
    return (100 * (x[:, 1:] - x[:, :-1] ** 2) ** 2 + (1 - x[:, :-1]) ** 2).sum(1)


def estimates(fit):
    return fit.model.theta.values.detach().numpy()


def test_each_member_finds_the_minimum_in_its_own_number_of_steps():
    fit = ts.fit(Formula(rosenbrock, [[-1.2, 1, 0], [1.01, 1, 1], [8, -5, 3]]))
    np.testing.assert_allclose(estimates(fit), 1, atol=1e-5)
    assert fit.summary()["evaluations"].nunique() == 3


@pytest.mark.parametrize("seed", range(6))
def test_bounded_quadratics_agree_with_scipy(seed):
    random = np.random.default_rng(seed)
    design, target = random.normal(size=(9, 6)), 3 * random.normal(size=9)
    model = Formula(lambda x: ((x @ torch.tensor(design).T - torch.tensor(target)) ** 2).sum(1), [[5.0] * 6])
    model.theta.bound("x", -0.5, 0.7)
    fit, exact = ts.fit(model), optimize.lsq_linear(design, target, (-0.5, 0.7), method="bvls")
    np.testing.assert_allclose(estimates(fit)[0], exact.x, atol=1e-5)
    assert (fit.parameters()["role"] == "at-bound").tolist() == (exact.active_mask != 0).tolist()


def test_ties_priors_and_values_fixed_per_member():
    model = Formula(lambda x: ((x - torch.tensor([1.0, 3, 5, 7])) ** 2).sum(1) / 2, [[0.0] * 4] * 2)
    model.theta.tie("x[0]", "x[1]").prior("x[2]", 1, 0.5).fix("x[3]", [4, 4], where=[True, False])
    fit = ts.fit(model)
    np.testing.assert_allclose(estimates(fit), [[2, 2, 1.8, 4], [2, 2, 1.8, 7]], atol=1e-6)
    np.testing.assert_allclose(fit.parameters()["sd"][:4], [0.5**0.5, 0.5**0.5, 0.2**0.5, np.nan], atol=1e-6)
    assert fit.summary()["n_parameters"].tolist() == [2, 3]
    assert fit.nll[1] == pytest.approx(1 + 3.2**2 / 2 + 1.6**2 / 2 + np.log(0.5 * np.sqrt(2 * np.pi)))


def test_fixing_one_of_two_tied_parameters_holds_both():
    model = Formula(lambda x: (x**2).sum(1), [[1.0, 2, 3]])
    model.theta.tie("x[0]", "x[1]").fix("x[1]", 4)
    np.testing.assert_allclose(estimates(ts.fit(model)), [[4, 4, 0]], atol=1e-6)


def test_estimates_and_all_standard_errors_agree_with_exact_formulas():
    series = level_series(1, 40)[0]
    fit = ts.fit(Level(series[None]))
    exact = optimize.minimize(
        lambda x: kalman(series, *x)[0], [1, 1, -1, -1], method="Nelder-Mead", tol=1e-11, options={"maxiter": 5000}
    )
    np.testing.assert_allclose(estimates(fit)[0], exact.x, atol=1e-5)

    def smoother(x):
        slope, steps = np.tanh(x[1]), np.eye(40)[1:] - np.tanh(x[1]) * np.eye(40)[:-1]
        covariance = np.linalg.inv(steps.T @ steps / np.exp(2 * x[2]) + np.eye(40) / np.exp(2 * x[3]))
        return covariance @ (
            steps.sum(0) * x[0] * (1 - slope) / np.exp(2 * x[2]) + series / np.exp(2 * x[3])
        ), covariance

    def jacobian(function, x):
        return np.array([(function(x + step) - function(x - step)) / 2e-4 for step in 1e-4 * np.eye(4)])

    parameters = np.linalg.inv(jacobian(lambda x: jacobian(lambda y: kalman(series, *y)[0], x), exact.x))
    slopes = jacobian(lambda x: smoother(x)[0], exact.x)
    states = smoother(exact.x)[1] + slopes.T @ parameters @ slopes
    np.testing.assert_allclose(fit.covariance(), parameters, rtol=1e-3, atol=1e-6)
    np.testing.assert_allclose(fit.states()["sd"], np.sqrt(np.diag(states)), rtol=1e-4)
    table = fit.quantities().set_index("quantity")
    change = np.sqrt(states[0, 0] + states[-1, -1] - 2 * states[0, -1])
    ratio = np.sqrt(parameters[2, 2] + parameters[3, 3] - 2 * parameters[2, 3])
    assert table["high"]["change"] - table["estimate"]["change"] == pytest.approx(1.96 * change, rel=1e-4)
    assert table["high"]["ratio"] / table["estimate"]["ratio"] == pytest.approx(np.exp(1.96 * ratio), rel=1e-3)
    joint = fit.covariance(("level", 3), ("state 0", 4), "pull").to_numpy()
    np.testing.assert_allclose(joint[0], [states[3, 3], states[3, 4], (parameters @ slopes)[1, 3]], rtol=1e-3)


@pytest.mark.parametrize("members", [4, 40])
def test_a_member_equals_its_fit_alone_beside_hopeless_ones(members):
    series = level_series(members, 150)
    series[1, 7], series[2] = np.inf, np.nan
    fit = ts.fit(Level(series))
    assert fit.summary()["status"][:4].tolist() == ["converged", "not-finite", "no-mode", "converged"]
    assert fit[1:3].series()["estimate"].isna().all()
    for member in (0, 3):
        alone = ts.fit(Level(series[[member]]))
        np.testing.assert_allclose(estimates(fit)[member], estimates(alone)[0], atol=1e-8)
        np.testing.assert_allclose(fit[member].series()["high"], alone.series()["high"], atol=1e-7)


def test_failures_explain_themselves_and_name_the_parameter():
    def row(function, start, **settings):
        return ts.fit(Formula(function, [start]), **settings).summary().iloc[0]

    limited = row(lambda x: x[:, 0] ** 2 - 3 * x[:, 1], [0.0, 0], max_evaluations=5)
    assert (limited.status, "x[1]" in limited.message, "x[0]" in limited.message) == ("evaluation-limit", True, False)
    cliff = row(lambda x: x[:, 0] ** 2 + torch.where(x[:, 1] >= 1, x[:, 1], 99), [0.0, 1])
    assert (cliff.status, "x[1]" in cliff.message) == ("stalled", True)
    confounded = row(lambda x: (x[:, 0] + x[:, 2] - 1) ** 2 + x[:, 1] ** 2, [0.0, 1, 0])
    assert (confounded.status, "x[0], x[2]" in confounded.message) == ("not-identified", True)
    saddle = row(lambda x: x[:, 0] ** 2 - x[:, 1] ** 2, [1.0, 0])
    assert (saddle.status, "x[1]" in saddle.message) == ("not-identified", True)


def test_a_failure_warns():
    with pytest.warns(ts.TorchstockWarning, match="1 of 1 member.* did not converge"):
        ts.fit(Formula(lambda x: x.sum(1), [[0.0]]), max_evaluations=3)


def test_a_step_into_nan_is_shortened():
    fit = ts.fit(Formula(lambda x: (30 * x - x.log()).sum(1), [[0.5]]))
    assert estimates(fit)[0, 0] == pytest.approx(1 / 30, abs=1e-7)


def test_a_parameter_without_data_is_held_for_that_member_only():
    class Means(ts.Model):
        def terms(self, theta):
            return [Normal(self.values, theta["mean"], torch.zeros(1))]

    fit = ts.fit(Means({"mean": [9.0, 9.0]}, None, {"values": torch.tensor([[1, 2], [3, torch.nan]])}))
    np.testing.assert_allclose(estimates(fit), [[1, 2], [3, 9]], atol=1e-6)
    assert fit.converged.all()
    assert fit.summary()["message"].tolist() == ["", "no data inform mean[1], which stayed at the start"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda theta: theta.fix("log_sdd"), "did you mean log_sd"),
        (lambda theta: theta.start("log_sd", [1, 2, 3]), "2 element"),
        (lambda theta: theta.start("mean", np.nan), "not a finite number"),
        (lambda theta: theta.bound("mean", 2, 1), "above its upper"),
        (lambda theta: theta.prior("mean", 0, 0), "above zero"),
    ],
)
def test_bad_settings_are_refused(change, message):
    with pytest.raises(ts.InputError, match=message):
        change(Level(level_series(1)).theta)


def test_a_single_member_with_states_but_no_latent_values_gets_its_hessian():
    model = Formula(rosenbrock, [[-1.2, 1, 0]])
    model.states = torch.zeros(1, 3, 2, dtype=torch.float64)
    model.curvature_interval = 5
    np.testing.assert_allclose(estimates(ts.fit(model, standard_errors=False)), 1, atol=1e-3)
