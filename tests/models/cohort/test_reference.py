import json
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest

import torchstock as ts
from tests.support.commands import run

pytestmark = pytest.mark.filterwarnings("ignore::torchstock.TorchstockWarning")
read = cache(ts.read_stock)


def stored(reference, name):
    return json.loads((reference / f"vpa/{name}.json").read_text())


def n_and_f(fit):
    return np.split(np.exp(fit.states()["estimate"].to_numpy()).reshape(len(fit.model.years), -1), 2, 1)


def stock_of(catch, m, surveys=()):
    ones = catch * 0 + 1.0
    return ts.Stock("test", [ts.Fleet("catch", "catch", catch, catch_weight=ones), *surveys], ones, ones, ones * m)


def xsa(stock, settings):
    return ts.fit(ts.XSA(stock, **{name.replace(".", "_"): value for name, value in settings.items()}))


def test_the_courses_cohort_analysis(reference):
    theirs = stored(reference, "cohort_course_cod")
    catch = pd.read_csv(reference / "vpa/course_cod_catch.csv", index_col=0).set_axis(theirs["ages"], axis=1)
    n, f = n_and_f(ts.fit(ts.VPA(stock_of(catch, np.array(theirs["M"])), terminal_f=0.1, plus_group=False)))
    np.testing.assert_allclose(n, theirs["N"], rtol=1e-6)
    np.testing.assert_allclose(f, theirs["F"], rtol=1e-6)
    np.testing.assert_allclose(f, theirs["F_printed"], atol=5.01e-4)


@pytest.mark.parametrize(
    ("name", "case"),
    [
        *(("cod4", x) for x in ("stored_run_1", "power_model", "exact_vpa")),
        *(("ple4", x) for x in ("one_iteration", "defaults", "defaults_converged", "light_shrinkage")),
    ],
)
def test_xsa_reruns(reference, name, case):
    theirs = stored(reference, f"xsa_{name}")["runs"][case]
    fit = xsa(read(reference / "vpa" / name), theirs["settings"])
    for ours, key in zip(n_and_f(fit), "NF", strict=True):
        np.testing.assert_allclose(ours, theirs[key], rtol=1e-6)
    found = {name: value[0].detach().numpy() for name, value in fit.model.theta.unpack().items()}
    np.testing.assert_allclose(np.exp(found["log_survivors"]), theirs["survivors"], rtol=1e-6)
    q, power, ages = (np.concatenate([fleet[key] for fleet in theirs["fleets"]]) for key in ("q", "power", "ages"))
    np.testing.assert_allclose(1 / found["power"], power, rtol=1e-6)
    young = ages <= theirs["settings"]["rage"]
    np.testing.assert_allclose(np.where(young, -found["log_q"] / found["power"], np.exp(found["log_q"])), q, rtol=1e-6)
    summary = fit.summary().iloc[0]
    assert summary["converged"] == (case != "one_iteration" and theirs["final_change"] < 1e-6)
    assert ("maxit" in summary["message"]) == (
        not summary["converged"] or theirs["final_change"] > theirs["settings"]["tol"]
    )


@pytest.mark.parametrize("number", range(8))
def test_the_runs_that_are_stored_with_flxsa(reference, number):
    theirs = stored(reference, "xsa_cod4_stored")["runs"][number]
    n, f = n_and_f(xsa(read(reference / "vpa/cod4"), theirs["settings"]))
    # They hold six good digits: FLXSA's own rerun of the first, which the test above matches, is half a fish off too.
    np.testing.assert_allclose(n, theirs["N"], atol=0.005, rtol=2e-6)
    np.testing.assert_allclose(f, theirs["F"], atol=5e-6, rtol=2e-6)


def test_xsa_from_the_command_line_with_the_index_file(reference, tmp_path):
    theirs = stored(reference, "xsa_cod4")["runs"]["power_model"]
    lines = [f"{name.replace('.', '_')} = {json.dumps(value)}" for name, value in theirs["settings"].items()]
    (tmp_path / "xsa.toml").write_text("\n".join([*lines, "fbar = [2, 4]"]))
    options = ("--model", "xsa", "--config", tmp_path / "xsa.toml", "--out", tmp_path)
    assert run("fit", reference / "vpa/cod4/index.dat", *options) == 0
    series = pd.read_csv(tmp_path / "series.csv").set_index("quantity")["estimate"]
    np.testing.assert_allclose(series["fbar"], np.array(theirs["F"])[:, 1:4].mean(1), rtol=1e-6)
    np.testing.assert_allclose(series["recruitment"], np.array(theirs["N"])[:, 0], rtol=1e-6)


def check_adapt(fit, theirs, objective):
    assert fit.converged[0] and objective == pytest.approx(theirs["objective"], abs=1e-6)
    for ours, key in zip(n_and_f(fit), "NF", strict=True):
        np.testing.assert_allclose(ours, theirs[key], rtol=1e-4)
    quantities = fit.quantities().set_index("quantity")["estimate"]
    np.testing.assert_allclose(quantities.filter(like="q "), theirs["q"], rtol=1e-3)


@pytest.mark.parametrize("case", ["one_F", "one_F_power", "all_F"])
def test_adapt_on_cod(reference, case):
    given, stock = stored(reference, "adapt_cod4"), read(reference / "vpa/cod4")
    survey = stock.fleet("IBTS_Q1_IV")
    stock = replace(stock, fleets=[stock.fleets[0], replace(survey, values=survey.values.loc[:, :5])])
    selection = None if case == "all_F" else given["terminal_selection"]
    fit = ts.fit(ts.ADAPT(stock, selection=selection, power=case == "one_F_power", timing=False))
    check_adapt(fit, given["runs"][case], fit.quantities().set_index("quantity")["estimate"]["sum_of_squares"])


@pytest.mark.parametrize("case", ["ls", "ml"])
def test_adapt_on_the_small_case(reference, case):
    given = stored(reference, "adapt_small")
    ranges = zip(given["index"], given["index_min_age"], given["index_max_age"], strict=True)
    surveys = [
        ts.Fleet(f"index {number}", "survey", pd.DataFrame({low: values}, given["years"]), plus_group=high > low)
        for number, (values, low, high) in enumerate(ranges)
    ]
    stock = stock_of(pd.DataFrame(given["catch"], given["years"], given["ages"]), given["M"], surveys)
    fit = ts.fit(ts.ADAPT(stock, power=True, timing=False, variances="common" if case == "ls" else "by-index"))
    squares = fit.quantities().set_index("quantity")["estimate"]["sum_of_squares"]
    check_adapt(fit, given["runs"][case], squares if case == "ls" else fit.nll[0])
