"""Real assessments as their owners keep them, against SAM's results."""

import json
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest

import torchstock as ts
from tests.support.dense import gradient_of
from torchstock.data.sam.entries import read_entries
from torchstock.models.sam.saved import set_states
from torchstock.studies._process_residuals import distribution_of, drawn

pytestmark = pytest.mark.filterwarnings("ignore::torchstock.TorchstockWarning")


def slow(name):
    return pytest.param(name, marks=pytest.mark.slow)


REGULAR = ["whb2025", "coastalcod", "GOMcod", "wbss2026", "nssh2025", "nscod_flr", "mortality-model"]
BIOLOGY = ["stock-weight-model", "catch-weight-model", "maturity-model", "all-biology-models", "nscod_weights"]
WITH_OFF_OPTIMUM = ["wbss2026", "nssh2025", "nssh2025 with weights", "mortality-model", *BIOLOGY, slow("neahad2020")]
DEGENERATE = ["stock-weight-model", "maturity-model", "nssh2025 with weights"]


def case_of(reference, name):
    folder = reference / "sam/ices" / name.split()[0]
    if name == "nssh2025 with weights":
        stock = ts.read_stock(folder)
        config = stock.config.changed(stock_weight_model="smooth")
        return ts.SAM(stock, config), json.loads((folder / "expected_stock_weight_model.json").read_text())
    expected = json.loads((folder / "expected.json").read_text())
    if name == "nscod_weights":
        return ts.SAM(ts.read_stock(reference / "sam/nscod"), folder / "model.cfg"), expected
    return ts.SAM(ts.read_stock(folder), from_saved=name == "neahad2020"), expected


@cache
def fitted(reference, name):
    model, expected = case_of(reference, name)
    return ts.fit(model), expected


def start_at(model, by_name):
    for name, values in by_name.items():
        model.theta.start(name, [np.atleast_1d(values)])


@pytest.mark.parametrize("name", WITH_OFF_OPTIMUM)
def test_value_and_gradient_away_from_the_optimum(reference, name):
    model, expected = case_of(reference, name)
    point = expected["off_optimum"]
    start_at(model, point["fixed_effects"])
    assert model().item() == pytest.approx(point["nll"], abs=1e-7)
    gradient = gradient_of(model)[0]
    for parameter, theirs in point["gradient"].items():
        np.testing.assert_allclose(gradient[model.theta.columns(parameter)], theirs, atol=1e-5, rtol=0)


def check_series(fit, expected, with_errors=True):
    assert fit.nll[0] == pytest.approx(expected["nll"], abs=1e-6)
    for quantity in ("ssb", "fbar", "recruitment", "catch", "tsb"):
        ours, theirs = fit.series(quantity), pd.DataFrame(expected[quantity])
        assert ours["year"].tolist() == theirs["year"].tolist()
        np.testing.assert_allclose(ours["estimate"], theirs["estimate"], rtol=1e-5)
        if with_errors:
            np.testing.assert_allclose(np.log(ours["high"] / ours["estimate"]) / 1.96, theirs["log_se"], rtol=1e-3)


@pytest.mark.parametrize("name", [*REGULAR, *map(slow, [*BIOLOGY, "nssh2025 with weights"])])
def test_the_fit_from_our_own_starts(reference, name):
    fit, expected = fitted(reference, name)
    assert (fit.converged[0], fit.summary()["n_parameters"][0]) == (True, expected["n_fixed"])
    check_series(fit, expected, with_errors=name not in DEGENERATE)
    np.testing.assert_allclose(np.log(fit.at_age("n")), expected["logN"], atol=1e-5)


def test_a_stock_with_several_optima_from_sams_estimates_and_states(reference):
    model, expected = case_of(reference, "USAtlHerring")
    start_at(model, expected["fixed_effects"])
    set_states(model, model.design, {name: np.array(expected[name]) for name in ("logN", "logF")})
    check_series(ts.fit(model), expected)


@pytest.mark.slow
def test_the_old_meaning_of_the_variance_link_is_recognised(reference):
    model, expected = case_of(reference, "neahad2020")
    assert model().item() == pytest.approx(expected["nll"], abs=1e-6)


@pytest.mark.slow
def test_linked_and_correlated_errors_are_fitted_from_our_own_start(reference):
    _, expected = case_of(reference, "neahad2020")
    fit = ts.fit(ts.SAM(ts.read_stock(reference / "sam/ices/neahad2020")))
    assert fit.nll[0] == pytest.approx(expected["nll"], abs=1e-6)
    check_series(fit, expected)


def test_a_conf_that_was_edited_after_the_fit_is_pointed_out(reference):
    with pytest.warns(ts.TorchstockWarning, match=r"conf\$stockWeightModel was changed after the fit"):
        assert ts.read_stock(reference / "sam/ices/nssh2025").config.stock_weight_model is None


@pytest.mark.parametrize(("name", "folder"), [("whb2025", "whb2025"), ("nscod_flr", "nscod_options")])
def test_process_residuals_with_sams_own_noise(reference, name, folder):
    fit, _ = fitted(reference, name)
    found = distribution_of(fit, fit.model)
    is_n = found.labels["state"].str.startswith("logN").to_numpy()
    table = pd.read_csv(reference / "sam/ices" / folder / "procres.csv")
    for process, rows in (("N", is_n), ("F", ~is_n)):
        theirs = table[table["process"] == process]
        covariance = found.covariance[np.ix_(rows, rows)]
        np.testing.assert_allclose(found.mode[rows], theirs["mode"], atol=1e-5)
        np.testing.assert_allclose(np.sqrt(covariance.diagonal()), theirs["sd"], rtol=1e-3)
        np.testing.assert_allclose(drawn(found.mode[rows], covariance, theirs["z"]), theirs["residual"], atol=2e-3)


@pytest.mark.parametrize("name", ["coastalcod", "mortality-model"])
def test_an_exported_cfg_has_the_keys_of_the_original(reference, tmp_path, name):
    fit, _ = fitted(reference, name)
    ts.export(fit, tmp_path, "sam")
    ours = read_entries(tmp_path / "model.cfg")
    theirs = read_entries(next((reference / "sam/ices" / name).glob("*.cfg")))
    for key in ("keyLogFsta", "keyLogFpar", "keyVarObs", "keyVarF", "keyVarLogN", "obsCorStruct", "fbarRange"):
        assert ours[key].values() == theirs[key].values()
    again = ts.SAM(replace(ts.read_stock(tmp_path), name=name))
    assert again.config == fit.model.config
