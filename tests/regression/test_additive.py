import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

import torchstock as ts
from torchstock.regression import gam
from torchstock.regression.families import FAMILIES

RANDOM = np.random.default_rng(1)
DATA = pd.DataFrame({"x": RANDOM.random(240), "z": RANDOM.random(240), "g": np.resize(list("abc"), 240)})
DATA["h"] = np.resize(list("ppqq"), 240)
ETA = np.sin(5 * DATA["x"]) + 0.5 * (DATA["g"] == "b")
DATA["gaussian"], DATA["binomial"] = ETA + RANDOM.normal(0, 0.4, 240), RANDOM.random(240) < 1 / (1 + np.exp(-2 * ETA))
DATA["gamma"], DATA["tweedie"] = RANDOM.gamma(4, np.exp(ETA) / 4), RANDOM.gamma(2 * RANDOM.poisson(np.exp(ETA)), 0.5)


@pytest.mark.parametrize(
    ("formula", "names"),
    [
        ("g * x", "(Intercept) gb gc x gb:x gc:x"),
        ("0 + g + h", "ga gb gc hq"),
        ("g / x - 1", "ga gb gc ga:x gb:x gc:x"),
        ("g * h - g:h + I(x^2)", "(Intercept) gb gc hq I(x^2)"),
        ("x + I(2 * x) + factor(z > 0.5)", "(Intercept) x factor(z>0.5)1"),
    ],
)
def test_formulas_expand_as_in_r(formula, names):
    assert gam(f"gaussian ~ {formula}", DATA).coefficients()["term"].tolist() == names.split()


def test_a_linear_model_is_least_squares():
    fit = gam("gaussian ~ x + offset(2 * z)", DATA)
    theirs = stats.linregress(DATA["x"], DATA["gaussian"] - 2 * DATA["z"])
    expected = [[theirs.intercept, theirs.intercept_stderr], [theirs.slope, theirs.stderr]]
    np.testing.assert_allclose(fit.coefficients()[["estimate", "sd"]], expected, rtol=1e-8)
    residuals = DATA["gaussian"] - fit.predict()["mean"]
    loglik = stats.norm.logpdf(residuals, 0, residuals.std(ddof=0)).sum()
    np.testing.assert_allclose(fit.summary()[["aic", "bic"]], [[6 - 2 * loglik, 3 * np.log(240) - 2 * loglik]])
    np.testing.assert_allclose(np.diag(fit.covariance(DATA[:3])) ** 0.5, fit.predict(DATA[:3])["sd"])


@pytest.mark.parametrize("name", FAMILIES)
def test_a_familys_weights_are_the_derivatives_of_its_deviance(name):
    family, y, power = FAMILIES[name], torch.tensor(DATA[name].to_numpy(float))[None], torch.tensor([[1.6]]).double()
    power, eta = power * 0 + 2 if name == "gamma" else power, torch.tensor(ETA.to_numpy())[None].requires_grad_()
    (slope,) = torch.autograd.grad(family.deviance(y, eta, power).sum() / 2, eta, create_graph=True)
    torch.testing.assert_close(-slope, family.residual(y, eta, power))
    torch.testing.assert_close(torch.autograd.grad(slope.sum(), eta)[0], family.newton_weight(y, eta, power))
    torch.testing.assert_close(family.newton_weight(family.mean(eta), eta, power), family.fisher_weight(eta, power))


@pytest.mark.parametrize("scale", [3.0, 0.002])
def test_tweedies_density_is_a_poisson_sum_of_gammas(scale):
    y, mean, p = np.array([0.3, 2.0, 2.5]), 2.2, 1.4
    count, rate = np.arange(1, 5000)[:, None], mean ** (2 - p) / (scale * (2 - p))
    terms = stats.gamma.logpdf(y, count * (2 - p) / (p - 1), scale=scale * (p - 1) * mean ** (p - 1))
    expected = np.logaddexp.reduce(terms + stats.poisson.logpmf(count, rate))
    y, eta, phi, power = (torch.tensor(np.atleast_2d(x)) for x in (y, np.log(mean), scale, p))
    ours = FAMILIES["tweedie"].saturated(y, y**0, phi, power) - FAMILIES["tweedie"].deviance(y, eta, power) / (2 * phi)
    np.testing.assert_allclose(ours[0], expected, rtol=1e-9)


@pytest.mark.parametrize(
    ("family", "method"), [("gaussian", "GCV"), ("binomial", "UBRE"), ("gamma", "GCV"), ("tweedie", "ML")]
)
def test_the_search_finds_the_minimum_of_the_score(family, method):
    def fitted(**options):
        return gam(f"{family} ~ g + s(x)", DATA, family=family, method=method, **options)

    fit = fitted()
    near = np.log(fit.smooths()["smoothing"][0])
    best = optimize.minimize_scalar(
        lambda x: fitted(smoothing=[np.exp(x)]).summary()["score"][0],
        bounds=(near - 2, near + 3),
        options={"xatol": 0.01},
    )
    assert best.x == pytest.approx(near, abs=0.03)


@pytest.mark.filterwarnings("ignore::torchstock.TorchstockWarning")
@pytest.mark.parametrize("family", FAMILIES)
def test_a_member_of_a_batch_equals_its_fit_alone_beside_a_hopeless_one(family):
    counts = np.random.default_rng(2).poisson(1, (10, 240)) * (np.arange(10) != 3)[:, None]
    formula = f"{family} ~ g + s(x, bs = 'ts') + s(z, bs = 'cc', k = 5)"
    batch, alone = (gam(formula, DATA, family=family, counts=x) for x in (counts, counts[7]))
    assert batch.summary()["converged"].tolist() == [member != 3 for member in range(10)]
    np.testing.assert_allclose(
        batch.predict().query("member == 7")["predictor"], alone.predict()["predictor"], atol=1e-5
    )


@pytest.mark.parametrize("family", FAMILIES)
def test_counts_are_repeated_rows(family):
    counts, formula = np.resize([0, 1, 2, 3, 1], 240), f"{family} ~ g + x + s(h, bs = 're')"
    counted = gam(formula, DATA, family=family, method="ML", counts=counts)
    repeated = gam(formula, DATA.loc[DATA.index.repeat(counts)], family=family, method="ML")
    pd.testing.assert_frame_equal(counted.summary(), repeated.summary(), atol=1e-4)


def test_intervals_cover_a_simulated_curve():
    response = ETA.to_numpy() + np.random.default_rng(3).normal(0, 0.4, (200, 240))
    found = gam("g + s(x)", DATA, response=response).predict()
    assert 0.93 < (abs(found["predictor"] - np.tile(ETA, 200)) < 1.96 * found["sd"]).mean() < 0.985


def test_separation_gives_a_step_and_a_warning():
    with pytest.warns(ts.TorchstockWarning, match="separated"):
        fit = gam("x > 0.5 ~ x", DATA, family="binomial")
    np.testing.assert_allclose(fit.predict()["mean"], DATA["x"] > 0.5, atol=1e-4)


def test_rows_with_missing_values_are_left_out_with_a_warning():
    with pytest.warns(ts.TorchstockWarning, match="1 row.*being 5"):
        assert gam("gaussian ~ x", DATA.assign(x=DATA["x"].where(DATA.index != 5))).summary()["n"][0] == 239


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("gaussian ~ gg", {}, "no column gg; did you mean g"),
        ("gaussian ~ te(x, z)", {}, r"te\(x,z\) is not supported"),
        ("gaussian ~ s(x, m = 1)", {}, "option m"),
        ("gaussian ~ s(x, bs = 'cr')", {}, "choose bs from"),
        ("gaussian ~ s(x, k = 300)", {}, "k = 300 for 240 distinct"),
        ("gaussian ~ s(g)", {}, "g must be numbers"),
        ("gaussian ~ x +", {}, "cannot be read at its end"),
        ("gaussian ~ __import__('os')", {}, "not supported"),
        ("gaussian ~ offset(log(x - x))", {}, "not finite in row 0"),
        ("gaussian ~ factor(x > 2)", {}, "only the level 0"),
        ("gaussian ~ " + "(" * 200 + "x" + ")" * 200, {}, "over the limit"),
        ("gaussian ~ x", {"family": "gamma"}, "must be above zero"),
        ("gaussian ~ x", {"family": "poisson"}, "'poisson' is not supported"),
        ("gaussian ~ x", {"method": "UBRE"}, "choose GCV"),
        ("gaussian ~ x", {"weights": [1, 2]}, "for 240 rows"),
    ],
)
def test_bad_input(formula, options, message):
    with pytest.raises(ts.InputError, match=message):
        gam(formula, DATA, **options)


PIECES = [
    *[
        "x",
        "z",
        "g",
        "h",
        "1",
        "0",
        "2.5",
        "(",
        ")",
        "+",
        "-",
        "*",
        "/",
        ":",
        "^",
        "|",
        "~",
        ",",
        ">",
        "==",
        "'a'",
        "`x`",
    ],
    "s(",
    "I(",
    "log(",
    "factor(",
    "offset(",
    "k=",
    "by=",
]


@pytest.mark.filterwarnings("ignore::torchstock.TorchstockWarning")
@given(st.lists(st.sampled_from(PIECES), max_size=8))
def test_any_formula_gives_a_fit_or_our_own_error(pieces):
    try:
        fit = gam("gaussian ~ " + " ".join(pieces), DATA[:40])
    except ts.InputError:
        return
    assert np.isfinite(fit.predict()["predictor"]).all()


def test_no_tensor_is_made_without_a_device():
    with torch.device("meta"):
        assert gam("tweedie ~ s(x)", DATA, family="tweedie", counts=np.ones((9, 240))).summary()["converged"].all()
