import numpy as np
import pandas as pd
import pytest
import torch
from scipy import linalg, optimize, special, stats

import torchstock as ts
from torchstock.regression import gam, glmm, multinomial
from torchstock.regression.multinomial import FieldLogits, _Data, _Logits

RANDOM = np.random.default_rng(1)
DATA = pd.DataFrame({"a": RANDOM.integers(0, 12, 150), "b": RANDOM.integers(0, 6, 150), "x": RANDOM.normal(size=150)})
ETA = 0.5 * DATA["x"] + RANDOM.normal(0, 0.8, 12)[DATA["a"]] + RANDOM.normal(0, 0.5, 6)[DATA["b"]]
DATA = DATA.assign(n=20, y=ETA + RANDOM.normal(0, 0.5, 150))
DATA["p"] = RANDOM.binomial(20, special.expit(DATA["y"])) / 20
X, ZA, ZB = np.c_[np.ones(150), DATA["x"]], np.eye(12)[DATA["a"]], np.eye(6)[DATA["b"]]


def dense_reml(y, weights, variances):
    """The restricted likelihood and β, by dense algebra."""
    inverse = np.linalg.inv(variances[0] * ZA @ ZA.T + variances[1] * ZB @ ZB.T + np.diag(variances[2] / weights))
    beta = np.linalg.solve(X.T @ inverse @ X, X.T @ inverse @ y)
    logs = np.linalg.slogdet(X.T @ inverse @ X)[1] - np.linalg.slogdet(inverse)[1] + 148 * np.log(2 * np.pi)
    return -(logs + (y - X @ beta) @ inverse @ (y - X @ beta)) / 2, beta, inverse


def best_reml(y, weights):
    found = optimize.minimize(lambda x: -dense_reml(y, weights, np.exp(x))[0], np.zeros(3))
    return np.exp(found.x), *dense_reml(y, weights, np.exp(found.x))


def test_reml_and_its_predictions_agree_with_dense_algebra():
    weights, y = RANDOM.uniform(0.5, 2, 150), DATA["y"].to_numpy()
    fit = glmm("y ~ x + (1|a) + (1|b)", DATA, family="gaussian", weights=weights)
    variances, loglik, beta, inverse = best_reml(y, weights)
    np.testing.assert_allclose([*fit.components()["variance"], fit.summary()["scale"][0]], variances, rtol=1e-3)
    assert fit.summary()["loglik"][0] == pytest.approx(loglik, abs=1e-5)

    # Levels 20 and 21 were never sampled. This is universal kriging.
    new = pd.DataFrame({"a": [0, 20, 20, 3], "b": [1, 1, 21, 21], "x": [0.0, 1, 2, 3]})

    def shared(one, other):
        return sum(
            v * (one[g].to_numpy()[:, None] == other[g].to_numpy()) for v, g in zip(variances, "ab", strict=False)
        )

    gain, own = shared(new, DATA) @ inverse, np.c_[np.ones(4), new["x"]]
    rest = own - gain @ X
    covariance = shared(new, new) - gain @ shared(DATA, new) + rest @ np.linalg.solve(X.T @ inverse @ X, rest.T)
    np.testing.assert_allclose(fit.predict(new)["predictor"], own @ beta + gain @ (y - X @ beta), atol=1e-4)
    np.testing.assert_allclose(fit.covariance(new), covariance, atol=1e-3)


def test_pseudo_likelihood_is_a_fixed_point_of_reml_on_the_linearised_data():
    fit = glmm("p ~ x + (1|a) + (1|b)", DATA, method="pseudo", weights="n")
    eta, mean = fit.predict()[["predictor", "mean"]].to_numpy().T
    variances, _, beta, _ = best_reml(eta + (DATA["p"].to_numpy() - mean) / (mean * (1 - mean)), 20 * mean * (1 - mean))
    np.testing.assert_allclose([*fit.components()["variance"], fit.summary()["scale"][0]], variances, rtol=3e-3)
    np.testing.assert_allclose(fit.coefficients()["estimate"], beta, atol=1e-3)
    assert fit.summary()["scale"][0] > 1.5


def test_laplace_is_close_to_quadrature_and_without_groups_is_a_glm():
    fit = glmm("p ~ x + (1|a)", DATA, weights="n")
    nodes = np.linspace(-6, 6, 2001)
    eta = (X @ fit.coefficients()["estimate"].to_numpy())[:, None] + fit.components()["sd"][0] * nodes
    logs = ZA.T @ stats.binom.logpmf((20 * DATA[["p"]].to_numpy()).round(), 20, special.expit(eta))
    exact = special.logsumexp(logs + stats.norm.logpdf(nodes), 1, b=nodes[1] - nodes[0]).sum()
    assert fit.summary()["loglik"][0] == pytest.approx(exact, abs=0.02)
    plain = [each("p ~ x", DATA, family="binomial", weights="n").coefficients() for each in (glmm, gam)]
    pd.testing.assert_frame_equal(*plain, atol=1e-6)


def test_the_restricted_likelihood_integrates_the_intercept_out():
    fit, nodes = glmm("p ~ (1|a)", DATA, weights="n", method="reml"), np.linspace(-5, 5, 801)
    logs = ZA.T @ stats.binom.logpmf((20 * DATA[["p"]].to_numpy()).round(), 20, special.expit(nodes))
    given = special.logsumexp(logs[:, None] + stats.norm.logpdf(nodes, nodes[:, None], fit.components()["sd"][0]), 2)
    exact = special.logsumexp(given.sum(0)) + 13 * np.log(nodes[1] - nodes[0])
    assert fit.summary()["loglik"][0] == pytest.approx(exact, abs=0.02)


def test_tests_of_effects_are_those_of_separate_fits():
    fit = glmm("p ~ x + (1|a) + (1|b)", DATA, weights="n")
    tests, slope = fit.tests().set_index("term")["statistic"], fit.coefficients().iloc[1]
    without = glmm("p ~ x + (1|a)", DATA, weights="n").summary()["loglik"][0]
    assert tests["b"] == pytest.approx(2 * (fit.summary()["loglik"][0] - without), abs=1e-4)
    assert tests["x"] == pytest.approx((slope["estimate"] / slope["sd"]) ** 2)


@pytest.mark.filterwarnings("ignore::torchstock.TorchstockWarning")
@pytest.mark.parametrize(
    ("family", "method"), [("binomial", "laplace"), ("binomial", "pseudo"), ("binomial", "reml"), ("gaussian", "reml")]
)
def test_a_member_of_a_batch_equals_its_fit_alone_beside_a_hopeless_one(family, method):
    response = np.random.default_rng(2).binomial(20, special.expit(ETA.to_numpy()), (9, 150)) / 20
    response[4] = np.nan
    options = {"family": family, "method": method, "weights": "n"}
    with torch.device("meta"):
        batch, alone = (glmm("x + (1|a/b)", DATA, response=x, **options) for x in (response, response[6]))
    assert batch.summary()["converged"].tolist() == [member != 4 for member in range(9)]
    np.testing.assert_allclose(
        batch.predict().query("member == 6")["predictor"], alone.predict()["predictor"], atol=1e-3
    )


@pytest.mark.parametrize(
    ("formula", "message"),
    [("p ~ (x|a)", "only random intercepts"), ("p ~ (1|n)", "n has only the level 20"), ("p ~ s(x)", "no smooths")],
)
def test_bad_formulas(formula, message):
    with pytest.raises(ts.InputError, match=message):
        glmm(formula, DATA)


def field_data():
    random = np.random.default_rng(3)
    positions, sites, x = random.uniform(0, 100, (60, 2)), np.repeat(range(60), 6), random.normal(size=360)
    distances = np.linalg.norm(positions[:, None] - positions, axis=2)
    scaled = (8**0.5 * distances / 50).clip(1e-9)
    fields = random.multivariate_normal(np.zeros(60), scaled * special.k1(scaled), 2).T
    shares = special.softmax(np.c_[fields[sites] + np.c_[-2 * x, 1 - x**2], np.zeros(360)], 1)
    return random.multinomial(10, shares).astype(float), x, sites, positions, shares


def small_field_model(knots):
    """Five sites, the first of which are the knots."""
    counts, x, sites, positions, _ = (torch.tensor(each[:30]) for each in field_data())
    distances = torch.cdist(positions[:5], positions[:5])
    return _Data(counts, sites, torch.stack([x**2, x, x**0], 1), 1, distances[:knots, :knots], distances[:, :knots])


def test_the_field_models_derivatives_are_those_of_its_density():
    data = small_field_model(knots=3)
    theta = torch.tensor([[0.2, 3.5, -1, 0.3]]).double()
    point = torch.linspace(-1, 1, 22).double()[None]
    logits = _Logits(data, theta)
    torch.testing.assert_close(torch.func.jacrev(logits.value)(point)[0], logits.gradient(point))
    hessian = torch.func.jacrev(logits.gradient)(point)[0, :, 0]
    curvature = logits.curvature(point)
    torch.testing.assert_close(curvature.log_determinant()[0], hessian.logdet())
    torch.testing.assert_close(curvature.solve(point)[0], torch.linalg.solve(hessian, point[0]))
    root = curvature.sample(torch.eye(22).double()[None])[0]
    torch.testing.assert_close(root.T @ root, hessian.inverse())

    def score(theta, point):
        problem = _Logits(data, theta)
        return problem.score(point, problem.curvature(point))

    assert torch.autograd.gradcheck(score, (theta.requires_grad_(), point.requires_grad_()))


@pytest.mark.parametrize("knots", [3, 5])
def test_the_field_has_its_full_variance_at_every_site_and_is_exact_at_the_knots(knots):
    prior = _Logits(small_field_model(knots), torch.tensor([[0.2, 3.5, -1, 0.3]]).double()).prior
    weights, site_precision, knot_precision, curve_precision = (each[0].numpy() for each in prior)
    implied = weights @ linalg.inv(knot_precision) @ weights.T + np.diag(1 / site_precision)
    scaled = 8**0.5 * small_field_model(5).to_knots.numpy().clip(1e-9) / np.exp(3.5)
    exact = np.exp(0.4) * scaled * special.k1(scaled) + np.exp(-2) * np.eye(5)
    np.testing.assert_allclose(implied[:knots], exact[:knots], atol=1e-9)
    np.testing.assert_allclose(np.diag(implied), np.diag(exact))
    np.testing.assert_allclose(1 / curve_precision, [np.exp(0.6), 900, 900])


def test_fewer_knots_than_sites_give_nearly_the_same_shares(monkeypatch):
    counts, x, sites, positions, _ = field_data()
    positions[1] = positions[0]
    arguments = (torch.tensor(counts), x, torch.tensor(sites), torch.tensor(positions))
    exact = FieldLogits(*arguments)
    monkeypatch.setattr(multinomial, "KNOTS", 40)
    reduced = FieldLogits(*arguments)
    assert (len(exact.knots), len(reduced.knots)) == (59, 40)
    shares = [each.at_sites(x, torch.tensor(sites))[0] for each in (exact, reduced)]
    assert (shares[0] - shares[1]).abs().mean() < 0.005
    assert reduced.edf == pytest.approx(exact.edf, rel=0.03)


def test_the_field_model_recovers_a_simulated_field():
    counts, x, sites, positions, shares = field_data()
    fit = FieldLogits(torch.tensor(counts), x, torch.tensor(sites), torch.tensor(positions))
    assert fit.converged and 0.6 < fit.parameters["field_sd"] < 1.6 and 25 < fit.parameters["range"] < 100
    draws = fit.at_sites(x, torch.tensor(sites), torch.tensor(np.random.default_rng(4).normal(size=(400, fit.size))))
    low, high = np.quantile(draws, [0.025, 0.975], 0)
    assert ((low < shares) & (shares < high)).mean() > 0.88
    assert np.abs(fit.at_positions(x, torch.tensor(positions[sites]))[0].numpy() - shares).mean() < 0.05
