"""The forward models' changes in time: blocks of selection, drifting catchability, and estimated CVs."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import torchstock as ts
from tests.models.cohort.test_models import displaced, plain_forwards, projected, recent
from tests.support.commands import run
from tests.support.dense import dense_laplace
from tests.support.models import assert_independent_members, assert_survives_saving
from tests.support.stocks import EXAMPLE, tiny_stock
from torchstock.engine.autodiff.densities import as_terms
from torchstock.engine.autodiff.terms import evaluate
from torchstock.engine.laplace.marginal import Laplace
from torchstock.fitting import rng
from torchstock.models.cohort import aspm_states

pytestmark = pytest.mark.filterwarnings("ignore::torchstock.TorchstockWarning")
SELECTION = [0.12, 0.55, 0.9, 1, 1, 1, 1]
MODELS = {
    "blocks": lambda stock: ts.Separable(stock, selection_blocks=2015, fbar=[3, 5]),
    "drift": lambda stock: ts.Separable(stock, drifting=["Autumn"], fbar=[3, 5]),
    "aspm": lambda stock: ts.AgeProduction(stock, selection=SELECTION, estimate_cvs=True, fbar=[3, 5]),
}


@cache
def drifted():
    """The autumn survey's catchability wanders."""
    autumn = recent().fleet("Autumn")
    walk = np.random.default_rng(3).normal(0.03, 0.25, len(autumn.years)).cumsum()
    return recent().with_fleet(replace(autumn, values=autumn.values.mul(np.exp(walk), axis=0)))


@cache
def fitted(name):
    return ts.fit(MODELS[name](drifted()))


def test_blocks_against_plain_arithmetic():
    stock = tiny_stock(aggregate=True)
    model = ts.Separable(stock, selection_blocks=[2003, 2008])
    theta = displaced(model)
    by_block = np.exp(np.c_[theta["log_selection"].reshape(3, 2), np.zeros((3, 2))])
    selection = np.repeat(by_block, [3, 5, 2], axis=0)
    total, caught, _ = plain_forwards(stock, theta, selection, lambda z: np.exp(theta["log_first"]))
    total -= stats.norm.logpdf(stock.fleets[0].log_values(), np.log(caught), np.exp(theta["log_sd"][0])).sum()
    assert model().item() == pytest.approx(total, abs=1e-9)
    assert "age 2, 2003-2007" in model.theta.describe(model.theta.columns("log_selection[3]")[0])


def test_the_drift_is_integrated_out_as_a_multivariate_normal_would_be():
    stock = tiny_stock()
    model = ts.Separable(stock, drifting="survey")
    theta = displaced(model)
    f = np.exp(theta["log_f"][:, None] + [*theta["log_selection"], 0, 0])
    z = f + stock.natural_mortality.to_numpy()
    n = projected(np.exp(theta["log_first"]), np.exp(theta["log_recruits"]), z)
    catch_sd, survey_sd = np.exp(theta["log_sd"])
    total = -stats.norm.logpdf(stock.fleets[0].log_values(), np.log(n * f / z * -np.expm1(-z)), catch_sd).sum()

    residuals = stock.fleets[1].log_values() - np.log(n * np.exp(-0.4 * z))[1:, :3] - theta["log_q"]
    steps, ages = np.nonzero(np.isfinite(residuals))  # since the survey's first year
    covariance = np.exp(2 * theta["log_sd_q"]) * np.minimum.outer(steps, steps) + survey_sd**2 * np.eye(len(steps))
    total -= stats.multivariate_normal.logpdf(residuals[steps, ages], theta["trend"] * steps, covariance)
    assert model().item() == pytest.approx(total, abs=1e-4)


@pytest.mark.parametrize(
    "options",
    [
        {"logistic": True, "recruitment": "ricker"},
        {"first_year": "equilibrium", "index_of": "fishable-biomass"},
        {"first_year": "free", "plus_group": False, "index_of": "numbers"},
    ],
)
def test_the_estimated_cvs_objective_is_laplaces_of_the_penalised_one(options, monkeypatch):
    stock = tiny_stock(aggregate=True, plus_group=True)
    model = ts.AgeProduction(stock, estimate_cvs=True, **options)
    penalised = ts.AgeProduction(stock, **options)
    theta = {name: value.detach() for name, value in model.theta.unpack().items()}

    def joint(flat):
        log_recruits, log_f = flat.view(2, 1, -1)
        densities = penalised.terms(theta | {"log_recruits": log_recruits, "log_f": log_f})
        return sum(evaluate(term, penalised.states).sum() for term in as_terms(densities))

    with_slack = model().item()
    monkeypatch.setattr(aspm_states, "SURVIVAL_SD", 1e-3)
    states = Laplace()(model.densities(model.theta.values), model.states).states[0]
    value, mode, _ = dense_laplace(joint, torch.cat([states[:, 0], states[:, -1]]))
    assert model().item() == pytest.approx(value.item(), abs=1e-3)
    assert with_slack == pytest.approx(value.item(), abs=0.05)
    torch.testing.assert_close(states[:, 0], mode[:10], atol=1e-4, rtol=0)


@pytest.mark.parametrize("name", MODELS)
def test_members_are_independent_and_fits_are_saved(name, tmp_path):
    assert_independent_members(fitted(name))
    assert_survives_saving(fitted(name), tmp_path)


@pytest.mark.parametrize("name", MODELS)
def test_a_peel_equals_a_fit_to_the_shorter_data(name):
    """The peel ends in 2022 with a survey and no catch, so it has lost the last block."""
    full = fitted(name)
    if name == "blocks":
        full = ts.fit(ts.Separable(drifted(), selection_blocks=[2015, 2022], fbar=[3, 5]))
    peels = ts.studies.retro(full, 2, cut="fleet").tables["peels"].query("peel == 2")
    shorter = replace(drifted(), fleets=[x.up_to(x.years[-1] - 2) for x in drifted().fleets])
    both = peels.merge(ts.fit(MODELS[name](shorter)).series(), on=["quantity", "year"])
    assert len(both) == len(peels) >= 5
    np.testing.assert_allclose(both["estimate_x"], both["estimate_y"], rtol=1e-3)


@pytest.mark.parametrize(
    ("name", "parameters"),
    [("blocks", "log_selection"), ("drift", "log_sd_q|trend"), ("aspm", "log_sd_recruitment|log_sd_f")],
)
def test_a_self_test_recovers_the_parameters_and_the_stock(name, parameters):
    study = ts.studies.selftest(fitted(name), 40, seed=2)
    assert study.tables["convergence"]["rate"][0] > 0.9
    table = study.tables["performance"]
    own = table[table["quantity"].str.match(parameters)]
    assert len(own) >= 2
    # Maximum likelihood makes a log sd from 16 years somewhat low.
    allowed = 3 * own["bias_se"] + 0.15 * own["quantity"].str.startswith("log_sd")
    assert (own["bias"].abs() < allowed).all()
    assert table.query("quantity == 'ssb' and year > 2018")["median_relative_error"].abs().max() < 0.12


def test_a_drifting_index_takes_up_a_creep_that_would_bias_the_stock():
    truth = ts.fit(ts.Separable(recent()))
    creeping = ts.studies.scenarios(truth, "creep", catchability_drift={"value": 0.08, "fleets": ["Spring"]})
    models = {"steady": truth, "drifting": ts.Separable(recent(), drifting="Spring")}
    table = ts.studies.crosstest(creeping, models, 20).tables["performance"].query("quantity == 'ssb' and year == 2023")
    steady, drifting = table["median_relative_error"]
    assert steady > 0.25
    assert abs(drifting) < 0.1


@pytest.mark.parametrize("name", ["drift", "aspm"])
def test_the_other_studies_and_advice_take_the_random_effects(name):
    fit = fitted(name)
    residuals = ts.studies.residuals(fit).tables["residuals"]["residual"]
    assert residuals.count() > 130
    assert 0.8 < residuals.std() < 1.2
    assert ts.studies.leave_out(fit).table["converged"].all()
    assert ts.studies.hindcast(fit, 2).table["mase"].notna().all()
    assert len(ts.studies.process_residuals(fit).table) == {"drift": 1, "aspm": 4}[name]
    assert np.isfinite(fit.summary()["aic"][0])
    with pytest.raises(ts.InputError, match="random effects"):
        ts.studies.sweep(fit)

    own = fit.series("ssb").iloc[-1]
    forecast = ts.advice.forecast(fit, [("multiplier", 1)] * 2, replicates=2000).tables["forecast"]
    forecast = forecast.query("quantity == 'ssb'").iloc[0]
    assert forecast["year"] == own["year"]
    assert np.log(forecast["high"] / forecast["low"]) == pytest.approx(np.log(own["high"] / own["low"]), rel=0.1)


def test_simulated_states_follow_the_equations():
    model = rng.simulate(fitted("aspm").model, [0], 1, "new")
    n, f, _ = np.split(model.states[0].exp().numpy(), [7, 14], axis=1)
    z = f + drifted().natural_mortality.to_numpy()
    np.testing.assert_allclose(n, projected(n[0, 1:], n[:, 0], z), rtol=0.1)  # with the slack of the ties
    assert not np.allclose(n[1:, 0], fitted("aspm").series("recruitment")["estimate"][1:], rtol=0.1)


def test_a_factor_on_the_recruits_is_refused_where_they_are_parameters():
    halved = ts.studies.scenarios(fitted("drift"), recruitment_factor=0.5)
    with pytest.raises(ts.InputError, match="recruitment_factor"):
        ts.studies.crosstest(halved, fitted("drift"), 2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"selection_blocks": [2008]}, "2008; give a whole number from 2009 to 2023"),
        ({"selection_blocks": [2020, 2015]}, "in order"),
        ({"selection_blocks": [2015], "flat_from": 1}, "same selection"),
        ({"drifting": ["catch"]}, "is a catch"),
        ({"drifting": ["Autumn"], "fleets": ["Spring"]}, "Autumn"),
        ({"drifting": True}, "names of surveys"),
    ],
)
def test_settings_that_cannot_apply_are_refused(options, message):
    with pytest.raises(ts.InputError, match=message):
        ts.Separable(recent(), **options)


def test_the_command_line_takes_the_settings(tmp_path):
    settings = ["--set", "selection_blocks=2010", "--set", "drifting=Autumn"]
    assert run("fit", EXAMPLE, "--model", "separable", *settings, "--out", tmp_path) == 0
    assert "catchability Autumn" in set(pd.read_csv(tmp_path / "series.csv")["quantity"])
    assert run("check", EXAMPLE, "--model", "aspm", "--set", "estimate_cvs=true", "--set", "f_cv=false") == 2
