"""Against SPiCT, TMB, the printed tables and the reference's own fits."""

import json
import math
import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
import torch

import torchstock as ts
from tests.support.dense import gradient_of

CASES = ["albacore_default", "albacore_fixed", "albacore_two_indices", "hake_default", "hake_fixed"]
FIXED = {"n": 2, "stabilise": False, "priors": {"logn": False, "logalpha": [math.log(4), 1e-3], "logbeta": [0, 1e-3]}}
SERIES = {"biomass": "B", "f": "F", "b_over_bmsy": "B_over_Bmsy", "f_over_fmsy": "F_over_Fmsy"}


def case_of(reference, name, **options):
    data = ts.read_catches(reference / "production" / f"{name.removesuffix('_default').removesuffix('_fixed')}.csv")
    expected = json.loads((reference / "production" / f"spict_{name}.json").read_text())
    return ts.SPiCT(data, **(options or FIXED if "fixed" in name else {})), expected


@cache
def fitted(reference, name):
    model, expected = case_of(reference, name)
    return ts.fit(model), expected


def check_point(model, point, value_within, gradient_within):
    model.theta.values.data[model.theta.free()] = torch.tensor(point["parameters"], dtype=torch.float64)
    assert model().item() == pytest.approx(point["objective"], abs=value_within)
    np.testing.assert_allclose(gradient_of(model)[model.theta.free()], point["gradient"], atol=gradient_within, rtol=0)


def check_fit(fit, expected, within):
    parameters = fit.parameters().query("role != 'fixed'")
    assert fit.converged[0]
    assert fit.nll[0] == pytest.approx(expected["objective"], abs=within[0])
    np.testing.assert_allclose(parameters["estimate"], expected["estimate"], atol=within[1], rtol=0)
    np.testing.assert_allclose(parameters["sd"], expected["se"], rtol=within[2])


def log_sd(table):
    return np.log(table["high"] / table["estimate"]) / 1.96


@pytest.mark.parametrize("name", CASES)
def test_spict_away_from_the_optimum(reference, name):
    model, expected = case_of(reference, name)
    check_point(model, expected["off_optimum"], 1e-5, 1e-5)


@pytest.mark.parametrize("name", CASES)
def test_spict_estimates_series_and_reference_points(reference, name):
    fit, expected = fitted(reference, name)
    check_fit(fit, expected, (1e-4, 1e-3, 1e-2))
    for quantity, theirs in [
        *((x, expected["series"][key]) for x, key in SERIES.items()),
        ("catch", expected["catch_fitted"]),
    ]:
        np.testing.assert_allclose(fit.series(quantity)["estimate"], theirs["est"], rtol=1e-3)
        np.testing.assert_allclose(log_sd(fit.series(quantity)), theirs["log_se"], rtol=1e-2)
    ours = fit.quantities()
    for key, theirs in expected["derived"].items():
        label = (
            key.lower()
            .replace("_stoch", "")
            .replace("_det", "_deterministic")
            .replace("alpha1", "alpha")
            .replace("alpha2", "alpha[1]")
        )
        rows = ours[ours["quantity"].isin([label, f"{label}[0]", *(["alpha[1]"] if key == "alpha" else [])])]
        np.testing.assert_allclose(rows["estimate"], np.atleast_1d(theirs["est"]), rtol=1e-3, strict=False, err_msg=key)
        np.testing.assert_allclose(log_sd(rows), np.atleast_1d(theirs["log_se"]), rtol=1e-2, err_msg=key)
        assert len(rows) > 0


@pytest.mark.parametrize("name", CASES)
def test_spict_residuals_mohn_s_rho_and_scenarios(reference, name):
    fit, expected = fitted(reference, name)
    residuals = ts.studies.residuals(fit).tables["residuals"].dropna().groupby("fleet")
    for (_, ours), theirs in zip(residuals, [expected["osa"]["catch"], *expected["osa"]["index"]], strict=True):
        np.testing.assert_allclose(ours["residual"], theirs["residual"], atol=1e-3)
    retro = ts.studies.retro(fit)
    np.testing.assert_allclose(
        retro.summary()["nll"], [peel["objective"] for peel in expected["retro"]["peels"]], atol=1e-4
    )
    np.testing.assert_allclose(retro.table["rho"], [expected["retro"][f"rho_{x}_over_{x}msy"] for x in "BF"], atol=1e-3)
    ours, theirs = ts.advice.manage(fit), pd.DataFrame(expected["management"]).T
    assert ours["scenario"].tolist() == theirs.index.tolist()
    for column, key in (("catch", "catch"), ("f_factor", "f_factor"), ("b_over_bmsy_end", "B_over_Bmsy_end")):
        np.testing.assert_allclose(ours[column], theirs[key], rtol=1e-3)
    np.testing.assert_allclose(ours["catch_log_sd"], theirs["catch_log_se"], rtol=1e-2)


@pytest.mark.parametrize("name", ["albacore_fixed", "hake_fixed"])
def test_spict_with_exact_ratios(reference, name):
    model, expected = case_of(reference, name, n=2, alpha=4, beta=1, stabilise=False, priors={"logn": False})
    check_fit(ts.fit(model), expected["exact_ratios"], (1e-4, 1e-3, 1e-2))
    check_point(model, expected["exact_ratios"]["off_optimum"], 1e-5, 1e-5)


@pytest.fixture(scope="module")
def albacore(reference):
    expected = json.loads((reference / "production/schaefer_albacore.json").read_text())
    return ts.read_catches(reference / "production/albacore.csv"), expected


def headline(fit):
    found = fit.quantities().set_index("quantity")["estimate"]
    q = np.exp(fit.parameters().query("parameter in ['logq[0]', 'log_q[0]']")["estimate"].item())
    return {
        "r": found["r"],
        "K": found["k"],
        "q": q,
        "B1990": fit.series("biomass")["estimate"].iloc[-1],
        "MSP": found["r"] * found["k"] / 4,
    }


@pytest.mark.parametrize(
    ("key", "options"),
    [
        ("observation_error_B1967_is_K", {}),
        ("observation_error_B1967_free", {"initial": "free"}),
        ("process_error_additive", {"estimator": "process", "process_error": "additive"}),
        ("process_error_lognormal", {"estimator": "process"}),
    ],
)
def test_discrete_schaefer(albacore, key, options):
    found, expected = headline(ts.fit(ts.Production(albacore[0], **options))), albacore[1]["own_fits"][key]
    assert found == pytest.approx({name: expected[name] for name in found}, rel=1e-5)


def test_the_kalman_filter_gives_the_ctsm_r_column_of_table_1(albacore):
    found, printed = headline(ts.fit(ts.KalmanSchaefer(albacore[0]))), albacore[1]["published_table"]["ctsm_r"]
    assert round(found.pop("r"), 2) == printed["r"]
    assert found == pytest.approx({name: printed.get(name, printed["q_times_1e4"] / 100) for name in found}, rel=3e-4)


@pytest.mark.parametrize(("alpha", "key"), [(2, "nll_alpha_on_variance"), (4, "nll_alpha_on_sd")])
def test_the_kalman_filter_away_from_the_optimum(albacore, alpha, key):
    model, point = ts.KalmanSchaefer(albacore[0], alpha=alpha, steps=32), albacore[1]["own_fits"]["ekf_off_optimum"]
    model.theta.values.data[0] = torch.tensor(point["parameters"], dtype=torch.float64)
    assert model().item() == pytest.approx(point[key], abs=1e-8)


def test_theta_logistic(reference):
    expected = json.loads((reference / "theta_logistic/tmb_expected.json").read_text())
    (series,) = ts.read_abundances(reference / "theta_logistic/series.csv").values()
    fit = ts.fit(model := ts.ThetaLogistic(series))
    check_fit(fit, expected, (1e-8, 1e-5, 1e-3))
    np.testing.assert_allclose(fit.states()["estimate"], expected["state"], atol=1e-5)
    np.testing.assert_allclose(fit.states()["sd"], expected["state_se"], rtol=1e-3)
    for point in expected["off_optimum"]:
        check_point(model, point, 1e-8, 1e-6)
    # The grid has no Laplace error, so it is close but not equal.
    grid = ts.fit(ts.ThetaLogistic(series, method="grid"))
    check_fit(grid, expected, (0.2, 0.06, 0.1))
    np.testing.assert_allclose(grid.states()["estimate"], expected["state"], atol=0.01)
    np.testing.assert_allclose(grid.states()["sd"], expected["state_se"], rtol=0.05)


@pytest.mark.filterwarnings("ignore::torchstock.TorchstockWarning")
@pytest.mark.slow
@pytest.mark.parametrize("name", ["had-arct", "dab-nsea"])
def test_a_pit_of_the_laplace_approximation_does_not_hide_spicts_optimum(name, reference):
    (stock,) = (x for x in ts.read_catches_by_stock(reference / "production/many_stocks.csv") if x.name == name)
    theirs = pd.read_csv(reference / "production/many_stocks_spict.csv", index_col="stock")["objective"][name]
    fit = ts.fit(ts.SPiCT(stock), starts=8)
    assert fit.nll[0] == pytest.approx(theirs, abs=1e-4)
    pits = fit.optima().query("difference < -1")
    assert len(pits) and set(pits["status"]) <= {"laplace-fails", "not-identified"}


@pytest.mark.slow
def test_an_optimum_at_which_the_states_are_far_from_normal_gets_a_warning(reference):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ts.TorchstockWarning)
        (stock,) = (
            x for x in ts.read_catches_by_stock(reference / "production/many_stocks.csv") if x.name == "arg-5b6a"
        )
        model = ts.SPiCT(stock)
    with pytest.warns(ts.TorchstockWarning, match="in doubt"):
        fit = ts.fit(model)
    assert "may be a fault of the Laplace approximation" in fit.summary()["message"][0]


@pytest.mark.filterwarnings("ignore::torchstock.TorchstockWarning")
@pytest.mark.slow
def test_real_stocks_get_a_fit_or_an_honest_status(reference):
    stocks = ts.read_catches_by_stock(reference / "production/many_stocks.csv")
    models = [ts.SPiCT(each) for each in stocks]
    assert len(models) == 124
    fit = ts.fit(models[::20])
    summary = fit.summary()
    assert summary["member"].tolist() == [each.name for each in stocks[::20]]
    ours = summary.set_index("member")
    # From one start it meets the pits. Whether it settles in one turns on rounding, but either way it must say so.
    assert "Laplace approximation" in ours["message"]["dab-nsea"]
    assert ours["status"].drop("dab-nsea").to_dict() == {
        "BOOPBOO_IS": "laplace-fails",  # spict does not converge either
        "anp-78ab": "converged",
        "hke-soth": "converged",
        "pand-barn": "converged",
        "smr-arct": "unreliable",  # spict too has finite sds, but no MSY
        "whg-47d": "unreliable",  # the limits of MSY are seven decades apart
    }
    theirs = pd.read_csv(reference / "production/many_stocks_spict.csv", index_col="stock")
    at_optimum = ours.index[~ours["message"].str.contains("Laplace approximation")]
    np.testing.assert_allclose(ours["nll"][at_optimum], theirs["objective"][at_optimum], atol=1e-4)
    msy = fit[fit.converged].quantities().query("quantity == 'msy' and member != 'dab-nsea'").set_index("member")
    np.testing.assert_allclose(msy["estimate"], theirs["MSY"][msy.index], rtol=1e-4)
    assert msy["high"].notna().all()
