"""Against SPiCT's results for official and benchmark assessments, within the tolerances of their README."""

import json

import numpy as np
import pandas as pd
import pytest
import torch

import torchstock as ts
from tests.support.dense import gradient_of
from tests.support.spict_cases import CASES, case_of, elements, fitted, log_sd
from torchstock.fitting.timed import ShortSteps
from torchstock.studies._process_residuals import distribution_of, drawn
from torchstock.studies.box_pierce import box_pierce_p

pytestmark = pytest.mark.filterwarnings("ignore:.*taken as indices:torchstock.TorchstockWarning")
QUICK = ("blonde_ray_9a", "packaged_effort", "packaged_quarterly_spline", "time_varying_growth")
PERIOD = ("management_interval", "management_evaluation", "intermediate_catch", "intermediate_catch_stdevfac")


def cases_of(names):
    return [pytest.param(name, marks=() if name in QUICK else pytest.mark.slow) for name in names]


def check_pair(rows, theirs):
    np.testing.assert_allclose(rows["estimate"], theirs["estimate"], rtol=1e-3)
    np.testing.assert_allclose(log_sd(rows), theirs["log_sd"], rtol=1e-2)


@pytest.mark.parametrize("name", CASES)
def test_away_from_the_optimum(reference, name):
    model, expected = case_of(reference, name)
    point = expected["off_optimum"]
    places = elements(model, expected)
    assert model.times[0] == expected["grid"]["first"]
    assert model.theta.free().sum() == len(places)
    model.theta.values.data[0, places] = torch.tensor(point["parameters"], dtype=torch.float64)
    assert model().item() == pytest.approx(point["objective"], abs=1e-6)
    np.testing.assert_allclose(gradient_of(model)[0, places], point["gradient"], atol=1e-5, rtol=0)


@pytest.mark.parametrize("name", cases_of(CASES))
def test_the_fit_from_our_own_starts(reference, name, tmp_path):
    fit, expected = fitted(reference, name)
    assert fit.converged[0]
    assert fit.nll[0] == pytest.approx(expected["objective"], abs=1e-4)
    parameters = fit.parameters().iloc[elements(fit.model, expected)]
    errors = np.abs(parameters["estimate"] - expected["estimate"])
    assert (errors < np.maximum(1e-3, 0.01 * np.array(expected["sd"]))).all()
    np.testing.assert_allclose(parameters["sd"], expected["sd"], rtol=1e-2)

    ours = fit.quantities()
    suffix = r"_by_regime\[.\]" if expected["settings"]["regime_starts"] else ""
    for key in ("Bmsy", "Fmsy", "MSY"):
        check_pair(ours[ours["quantity"].str.fullmatch(key.lower() + suffix)], expected[key])
    assert fit.model.times[fit.model.last_point] == expected["last_time"]
    for key in (key for key in expected if key.startswith(("last_B", "last_F"))):
        quantity = key.lower().removeprefix("last_").replace("msy", "msy_last")
        check_pair(ours.set_index("quantity").loc[quantity], expected[key])

    fit.save(tmp_path / "fit.npz")
    assert ts.load(tmp_path / "fit.npz").model().item() == pytest.approx(fit.nll[0], abs=1e-7)


def test_time_varying_growth_moves_fmsy_and_msy(reference):
    fit, expected = fitted(reference, "time_varying_growth")
    for key in ("Fmsy", "MSY"):
        check_pair(fit.series(f"{key.lower()}_by_year"), expected["growth"][key])


def advice_for(fit, settings, rule):
    start, end = rule.get("management_interval", settings["management_interval"])
    return ts.advice.manage(
        fit,
        year=start,
        years=end - start,
        evaluation=rule.get("management_evaluation"),
        scenarios={"one": {key: value for key, value in rule.items() if key not in PERIOD}},
        interim_catch=rule.get("intermediate_catch"),
        interim_sd_factor=rule.get("intermediate_catch_stdevfac", 1),
    ).iloc[0]


def check_line(row, theirs, msy):
    is_safeguard = "safeguard" in theirs["rule"]  # SPiCT solves that only roughly
    assert row["rule_f_factor"] == pytest.approx(theirs["f_factor"], rel=1e-3, abs=0.01 if is_safeguard else 1e-5)
    if is_safeguard:
        return
    assert row["catch"] == pytest.approx(theirs["TAC"], rel=1e-3, abs=1e-5 * msy)
    if table := theirs.get("table"):
        columns = {"B_over_Bmsy": "b_over_bmsy_end", "F_over_Fmsy": "f_over_fmsy_end", "B": "biomass_end", "F": "f_end"}
        for key, column in columns.items():
            assert row[column] == pytest.approx(table[key]["estimate"], rel=1e-3, abs=1e-5), key
        for key in ("B_over_Bmsy", "F_over_Fmsy") if row["catch"] > 0 else ("B_over_Bmsy",):
            assert log_sd(row, f"{key.lower()}_", columns[key]) == pytest.approx(table[key]["log_sd"], rel=1e-2)
        changes = (table["percent_change_B"], table["percent_change_F"])
        assert (row["biomass_change"], row["f_change"]) == pytest.approx(changes, rel=1e-3, abs=1e-2)


@pytest.mark.parametrize("name", cases_of([name for name in CASES if name != "anchoveta_peru"]))
def test_the_advice(reference, name):
    fit, expected = fitted(reference, name)
    scenarios = dict(expected["scenarios"])
    scenarios.pop("catch_out_of_reach", None)
    if right := scenarios.pop("ices_at_current_Fmsy", None):
        scenarios["ices"] = right | {"rule": scenarios["ices"]["rule"]}
    for theirs in scenarios.values():
        check_line(advice_for(fit, expected["settings"], theirs["rule"]), theirs, np.max(expected["MSY"]["estimate"]))


def test_blonde_ray_gives_the_benchmark_s_objective_and_advice(reference):
    fit, _ = fitted(reference, "blonde_ray_9a")
    assert round(fit.nll[0], 5) == 10.28411
    assert round(ts.advice.manage(fit, year=2024, scenarios=["ices"])["catch"][0], 1) == 259.6


@pytest.mark.slow
def test_a_catch_beyond_spict_s_search_is_found_and_one_out_of_reach_is_warned_of(reference):
    fit, _ = fitted(reference, "own_scenarios")
    assert ts.advice.manage(fit, scenarios={"tiny": {"catch_absolute": 0.01}})["catch"][0] == pytest.approx(0.01)
    with pytest.warns(ts.TorchstockWarning, match="scenario huge is more than the stock can supply"):
        assert ts.advice.manage(fit, scenarios={"huge": {"catch_absolute": 150}})["catch"][0] < 85


@pytest.mark.slow
def test_an_index_off_the_lattice_keeps_the_new_years_on_the_grid(reference):
    model, expected = case_of(reference, "index_first_off_lattice")
    assert model.times[0] == 1967.3125 and 1990 in model.times
    assert any("not at the first observation (1967.3)" in note for note in model.notes())
    assert set(np.diff(model.grid.catch.observed_ends)) == {16} and expected["catch_steps"][-1] == 15
    fit = ts.fit(model)
    assert ts.advice.manage(fit, scenarios=["ices"])["catch"][0] == pytest.approx(
        expected["scenarios"]["ices"]["TAC"], rel=0.1
    )


@pytest.mark.parametrize(
    "name", cases_of(["blonde_ray_9a", "packaged_hindcast_mase", "per_index_priors", "index_lags", "index_leads"])
)
def test_the_hindcast(reference, name):
    fit, expected = fitted(reference, name)
    theirs = expected["hindcast"]
    study = ts.studies.hindcast(fit, theirs["peels"])
    np.testing.assert_allclose(study.summary()["nll"], theirs["objective"], atol=1e-4)
    for fleet, own in theirs["indices"].items():
        assert study.table.set_index("fleet")["mase"][fleet] == pytest.approx(own["MASE"], abs=1e-3)
        rows = study.tables["predictions"].query("fleet == @fleet").set_index("peel")
        rows = rows.reindex(range(1, theirs["peels"] + 1))
        np.testing.assert_allclose(rows["year"], np.array(own["time"], dtype=float))
        np.testing.assert_allclose(rows["error"], np.array(own["log_predicted_minus_observed"], float), atol=1e-3)


@pytest.mark.parametrize("name", cases_of(["blonde_ray_9a", "index_lags", "index_leads"]))
def test_the_retro_with_spict_s_cut(reference, name):
    fit, expected = fitted(reference, name)
    theirs = expected["retro"]
    study = ts.studies.retro(fit, theirs["peels"], cut="spict")
    np.testing.assert_allclose(study.summary()["nll"], theirs["objective"], atol=1e-4)
    np.testing.assert_allclose(study.table["rho"], [theirs["rho_B_over_Bmsy"], theirs["rho_F_over_Fmsy"]], atol=1e-3)
    assert study.tables["peels"]["year"].unique().tolist() == theirs["compared_year"]


@pytest.mark.parametrize("name", cases_of(["blonde_ray_9a", "packaged_effort"]))
def test_the_one_step_residuals(reference, name):
    fit, expected = fitted(reference, name)
    table = ts.studies.residuals(fit).tables["residuals"].dropna()
    for fleet, theirs in expected["one_step_residuals"].items():
        ours = table.query("fleet == @fleet")["residual"].to_numpy()
        assert box_pierce_p(np.array(theirs["residual"])) == pytest.approx(theirs["p_box"], abs=1e-9)
        # A known difference: the ray's first catch residual, which rests on the objective given one catch alone.
        first = 1 if (name, fleet) == ("blonde_ray_9a", "catch") else 0
        np.testing.assert_allclose(ours[first:], theirs["residual"][first:], atol=1e-3)


@pytest.mark.parametrize("name", cases_of(["blonde_ray_9a", "packaged_hindcast_mase"]))
def test_the_process_residuals(reference, name):
    fit, expected = fitted(reference, name)
    table = ts.studies.process_residuals(fit).tables["residuals"]
    for process in "BF":
        ours = table.query("process == @process")
        theirs = pd.DataFrame({key: expected["process_residuals"][process][key] for key in ("mean_at_mode", "sd")})
        assert ours["year"].tolist() == expected["process_residuals"]["time"][: len(ours)]
        np.testing.assert_allclose(ours[["mode", "sd"]], theirs[: len(ours)], atol=1e-3)
        np.testing.assert_allclose(ours["residual"], 4 * ours["mean"])


@pytest.mark.slow
def test_spict_s_own_random_numbers_give_its_process_residuals(reference, monkeypatch):
    fit, expected = fitted(reference, "packaged_hindcast_mase")
    monkeypatch.setattr(ts.SPiCT, "short_steps", lambda model: ShortSteps(["B", "F"], model.grid.times[:-1], 1))
    steps = distribution_of(fit, fit.model)
    for process in "BF":
        own = np.flatnonzero(steps.labels["process"] == process)
        theirs = expected["process_residuals"][process]
        draw = drawn(steps.mode[own], steps.covariance[np.ix_(own, own)], np.array(theirs["standard_normals"]))
        np.testing.assert_allclose(draw.reshape(-1, 16).mean(1), theirs["drawn"], atol=1e-3)


@pytest.mark.slow
def test_the_checklist(reference):
    fit, expected = fitted(reference, "blonde_ray_9a")
    table = ts.studies.checklist(fit, starts=4).table.set_index("check")
    residuals = expected["one_step_residuals"]
    for check, value, verdict in (
        ("Standard errors that are not finite", 0, "pass"),
        ("Residuals of lpue: autocorrelation", residuals["lpue"]["p_box"], "pass"),
        ("Residuals of lpue: normality", residuals["lpue"]["p_shapiro"], "pass"),
        ("Residuals of lpue: bias", residuals["lpue"]["p_bias"], "pass"),
        ("Retrospective of B/Bmsy: Mohn's rho", expected["retro"]["rho_B_over_Bmsy"], "warning"),
        ("Production curve: Bmsy/K", expected["checklist"]["Bmsy_over_K"], "pass"),
        ("Limits of the last B/Bmsy: orders of magnitude", expected["checklist"]["orders_of_magnitude_B"], "pass"),
        ("Hindcast of lpue: MASE", expected["hindcast"]["indices"]["lpue"]["MASE"], "warning"),
    ):
        assert (table["value"][check], table["verdict"][check]) == (pytest.approx(value, abs=1e-3), verdict), check


def trial(cases, name, **settings):
    folder = cases / "spict" / name
    return ts.fit(ts.SPiCT(ts.read_catches(folder / "data.csv"), **settings)), folder


def check_trial(fit, path):
    expected = json.loads(path.read_text())
    ours = fit.quantities().set_index("quantity")
    assert fit.nll[0] == pytest.approx(expected["objective"], abs=1e-4)
    for key, quantity in (("Bmsy", "bmsy"), ("MSY", "msy"), ("last_B_over_Bmsy", "b_over_bmsy_last")):
        check_pair(ours.loc[quantity], expected[key])
    return expected


def ices(fit, **request):
    return ts.advice.manage(fit, scenarios=["ices"], **request)["catch"][0]


@pytest.mark.slow
class TestTrials:
    """The cases of cases/spict, but for the two about columns, which are in tests/data/test_catch_columns.py."""

    def test_advice_year(self, cases):
        fit, folder = trial(cases, "advice-year")
        expected = check_trial(fit, folder / "spict.json")
        assert ices(fit) == pytest.approx(expected["advice"]["TAC"], rel=1e-3)
        assert ices(fit, year=2022) == pytest.approx(expected["TAC_2022_after_an_intermediate_year"], rel=1e-3)
        assert ices(fit, year=2022, interim_catch=100) < ices(fit, year=2022, interim_catch=70)

    def test_interim_catch_pinned(self, cases):
        fit, folder = trial(cases, "interim-catch-pinned")
        expected = check_trial(fit, folder / "spict.json")
        with pytest.warns(ts.TorchstockWarning, match="not positive definite"):
            observed, held = (ices(fit, interim_catch=150, interim_sd_factor=factor) for factor in (1, 0.001))
        assert observed == pytest.approx(expected["TAC_interim_150"], rel=1e-3)
        assert held == pytest.approx(expected["TAC_interim_150_sdfac_0.001"], rel=1e-3)

    @pytest.mark.parametrize(
        ("name", "priors"), [("index-before-catches", {"logbkfrac": [-0.22314355, 0.2]}), ("split-year-catches", {})]
    )
    def test_the_grid_starts_at_the_first_observation(self, cases, name, priors):
        fit, folder = trial(cases, name, priors=priors)
        assert ices(fit) == pytest.approx(check_trial(fit, folder / "spict.json")["advice"]["TAC"], rel=1e-3)

    @pytest.mark.parametrize(("seasons", "file"), [(None, "spict.json"), (1, "spict_nseasons1.json")])
    def test_quarterly_no_season(self, cases, seasons, file):
        fit, folder = trial(cases, "quarterly-no-season", seasons=seasons)
        check_trial(fit, folder / file)

    @pytest.mark.parametrize(("name", "objective"), [("catch-gap", -10.14659), ("zero-catch", -9.15826)])
    def test_a_gap_is_not_summed_across_and_a_note_says_so(self, cases, name, objective):
        fit, _ = trial(cases, name)
        assert fit.nll[0] == pytest.approx(objective, abs=1e-4)
        assert any("SPiCT 1.3.9" in note and "gap" in note for note in fit.model.notes())

    def test_retro_index_lags(self, cases):
        fit, folder = trial(cases, "retro-index-lags")
        expected = check_trial(fit, folder / "spict.json")
        study = ts.studies.retro(fit, 3, cut="spict")
        np.testing.assert_allclose(study.summary()["nll"], [-9.6746, -8.8434, -6.8871], atol=1e-4)
        np.testing.assert_allclose(
            study.table["rho"], [expected["mohns_rho"][x] for x in ("BBmsy", "FFmsy")], atol=1e-3
        )
