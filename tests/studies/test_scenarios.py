"""Each departure against a case whose answer is known."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import torchstock as ts
from tests.support.commands import run
from tests.support.stocks import CATCHES, EXAMPLE, tiny_stock
from torchstock.studies import scenarios
from torchstock.studies._scenarios import simulate_scenario
from torchstock.studies._selftest import simulated_for


@pytest.fixture(scope="module")
def model(example_fit):
    return example_fit.model


@pytest.fixture(scope="module")
def production():
    return ts.fit(ts.Production(ts.read_catches(CATCHES), estimator="total"))


def simulated(model, states="new", replicates=range(2), **keys):
    (scenario,) = scenarios(model, **keys).values()
    return simulate_scenario(model, scenario.departures, replicates, 1, states)


def data(model, states="new", **keys):
    """The second replicate's log observations, by fleet, year and age."""
    _, reported = simulated(model, states, **keys)
    return pd.Series(
        reported.observed[1].numpy(), pd.MultiIndex.from_frame(model.observation_table().drop(columns="kind"))
    )


def effect(model, **keys):
    return (data(model, **keys) - data(model)).rename("change").reset_index().dropna()


def without_errors(model):
    quiet = model.replace({})
    quiet.theta.start("logSdLogObs", -40)
    return quiet


def test_a_drift_a_step_and_misreporting_multiply_just_their_cells(model):
    found = effect(model, catchability_drift=0.03)
    elapsed = found["year"] - found.groupby("fleet")["year"].transform("min")
    np.testing.assert_allclose(np.exp(found["change"]), np.where(found["fleet"] == "catch", 1, 1.03**elapsed))
    step = {"step": 2, "fleets": "Autumn", "first_year": 2010}
    found = effect(model, catchability_drift=step, reported_catch={"value": 0.7, "first_year": 2015})
    expected = np.select(
        [found.eval("fleet == 'Autumn' and year >= 2010"), found.eval("fleet == 'catch' and year >= 2015")], [2, 0.7], 1
    )
    np.testing.assert_allclose(np.exp(found["change"]), expected)


def test_errors_grow_and_an_index_becomes_a_power(model):
    exact = data(without_errors(model))
    np.testing.assert_allclose(data(model, error_factor=3) - exact, 3 * (data(model) - exact), atol=1e-9)
    powered = data(without_errors(model), hyperstability=0.6)
    slope, _ = np.polyfit(exact["Spring"].xs(2, level="age"), powered["Spring"].xs(2, level="age"), 1)
    assert slope == pytest.approx(0.6)
    np.testing.assert_allclose(powered["catch"], exact["catch"])


def test_ageing_error_moves_fish_and_loses_none(model):
    quiet = without_errors(model)
    exact = np.exp(data(quiet))
    count = len(model.ages)
    older = 0.8 * np.eye(count) + 0.2 * np.eye(count, k=1)
    older[-1, -1] = 1
    read = np.exp(data(quiet, ageing_error=older))
    true = exact["Spring"][2010].to_numpy()  # which lacks the oldest ages
    np.testing.assert_allclose(read["Spring"][2010].iloc[:2], [0.8 * true[0], 0.2 * true[0] + 0.8 * true[1]])
    assert read["Spring"][2010].sum() == pytest.approx(true.sum())
    true = exact["catch"][2010].to_numpy()
    youngest = true @ stats.norm.cdf(1.5, model.ages, 0.5)
    assert np.exp(data(quiet, ageing_error=0.5))["catch"][2010][1] == pytest.approx(youngest)


def test_surveys_are_thinned_and_dropped(model):
    seen = data(model, survey_every={"value": 3, "fleets": ["Spring"], "first_year": 2016}, without="Autumn").dropna()
    assert seen["Spring"].index.unique("year").tolist() == [*range(1994, 2017), 2019, 2022]
    assert seen.index.unique("fleet").tolist() == ["catch", "Spring"]


def test_a_factor_on_m_is_a_stock_with_that_m(model):
    stock = ts.read_stock(EXAMPLE)
    other = ts.SAM(replace(stock, natural_mortality=stock.natural_mortality * 1.5))
    other = other.replace({"theta.values": model.theta.values, "states": model.states})
    np.testing.assert_allclose(data(model, natural_mortality_factor=1.5), data(other), atol=1e-9)


@pytest.mark.parametrize("states", ["fitted", "conditional", "history"])
def test_a_factor_on_m_reaches_states_that_are_kept(model, states):
    change = simulated(model, states, natural_mortality_factor=2)[0].states - simulated(model, states)[0].states
    np.testing.assert_allclose(change[0, 1:, 1], -model.population.natural_mortality[0, :-1, 0])


@pytest.mark.parametrize("recruitment", ["random-walk", "ricker"])
def test_a_regime_shift_halves_the_recruits_once_and_then_acts_through_the_spawners(recruitment):
    model = ts.SAM(tiny_stock(), ts.SAMConfig(recruitment=recruitment))
    shifted, _ = simulated(model, recruitment_factor={"value": 0.5, "first_year": 2004})
    factors = (shifted.states - simulated(model)[0].states)[0].exp().numpy()
    np.testing.assert_allclose(factors[:5, 0], [1, 1, 1, 1, 0.5])
    assert factors[5, 1] == pytest.approx(0.5)
    assert np.allclose(factors[5:, 0], 0.5) == (recruitment == "random-walk")


def test_history_keeps_f_and_recruits_and_draws_survival(example_fit, model):
    states = example_fit.simulate(200, states="history").states
    count = len(model.ages)
    assert (
        states[:, :, [0, *range(count, states.shape[2])]] == model.states[:, :, [0, *range(count, states.shape[2])]]
    ).all()
    survival_sd = model.theta.unpack()["logSdLogN"][0, 1].exp().item()
    assert states[:, 1:, 1].std(0).mean().item() == pytest.approx(survival_sd, rel=0.05)

    spict = ts.SPiCT(ts.read_catches(CATCHES), steps=2)
    drawn, _ = simulated(spict, "history")
    np.testing.assert_allclose(spict.log_f(drawn.states)[1], spict.log_f(spict.states)[0], atol=1e-8)
    assert not np.allclose(drawn.states[0, :, 0], drawn.states[1, :, 0])


def test_an_own_function_gets_each_replicate_s_own_random_numbers(model):
    def noisy(data, random):
        return data.assign(value=data["value"] * np.where(data["fleet"] == "Spring", 1 + random.random(), 1))

    changes = simulated(model, change=noisy)[1].observed - simulated(model)[1].observed
    factors = changes.nan_to_num().amax(1).exp()
    assert 1 < factors[0] != factors[1] < 2
    alone = simulated(model, replicates=range(1, 2), change=noisy)[1].observed
    np.testing.assert_allclose(alone[0], data(model, change=noisy))


def test_refits_show_the_known_effects_with_paired_errors(example_fit):
    """Halving every catch halves the stock and leaves F, in each replicate, so the paired error all but vanishes."""
    truths = scenarios(example_fit, reported_catch=[1, 0.5]) | scenarios(example_fit, "noisy", error_factor=2)
    study = ts.studies.crosstest(truths, {"sam": example_fit}, 16)
    last = (
        study.series().query("year == 2023").pivot(index="member", columns=["scenario", "quantity"], values="estimate")
    )
    ratios = last["reported_catch=0.5 / sam"] / last["reported_catch=1 / sam"]
    np.testing.assert_allclose(ratios[["ssb", "fbar"]], [[0.5, 1]] * 16, rtol=2e-3)

    errors = (
        study.series("ssb").query("year == 2023").pivot(index="member", columns="scenario", values="relative_error")
    )
    paired = errors["noisy / sam"] - errors["reported_catch=1 / sam"]
    table = study.tables["differences"].query("year == 2023").set_index(["scenario", "quantity"])
    assert table.loc[("noisy / sam", "ssb"), ["relative_error", "relative_error_se"]].tolist() == pytest.approx(
        [paired.mean(), paired.sem()]
    )
    assert table["relative_rmse_se"]["reported_catch=0.5 / sam", "fbar"] < 1e-3

    sds = study.parameters().query("scenario == 'noisy / sam' and parameter == 'logSdLogObs[2]'")
    assumed = example_fit.parameters().set_index("parameter")["estimate"]["logSdLogObs[2]"]
    np.testing.assert_allclose(sds["truth"], assumed + np.log(2))
    assert sds["estimate"].mean() == pytest.approx(assumed + np.log(2), abs=0.08)


def test_a_biomass_model_with_half_the_catch_finds_half_the_stock(production):
    study = ts.studies.crosstest(scenarios(production, reported_catch=[1, 0.5]), production, 3)
    found = study.series("biomass").pivot(index=["member", "year"], columns="scenario", values=["estimate", "truth"])
    np.testing.assert_allclose(found["estimate"].iloc[:, 0] / found["estimate"].iloc[:, 1], 0.5, rtol=5e-3)
    np.testing.assert_allclose(found["truth"].iloc[:, 0], found["truth"].iloc[:, 1])


def test_known_catches_at_age_are_misreported_and_misread():
    model = ts.ADAPT(tiny_stock())
    (scenario,) = scenarios(model, reported_catch=0.5, ageing_error=0.6).values()
    refit, _ = simulated_for(model, model, 1, "new", range(1), scenario.departures)
    np.testing.assert_allclose(refit.catch.sum(-1), model.catch.sum(-1) / 2)
    read_as_youngest = stats.norm.cdf(1.5, model.ages, 0.6)
    np.testing.assert_allclose(refit.catch[..., 0], model.catch.numpy() @ read_as_youngest / 2)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"catchability_drfit": 0.03}, "did you mean catchability_drift"),
        ({"catchability_drift": 3}, "0.03 for 3%"),
        ({"catchability_drift": {"step": 2}}, "first_year of its step"),
        ({"reported_catch": {"value": 0.5, "fleets": ["Spring"]}}, "cannot apply to Spring; choose from catch"),
        ({"error_factor": {"value": 2, "first_year": 2050}}, "after its data end"),
        ({"natural_mortality_factor": {"value": 2, "fleets": ["catch"]}}, "no setting fleets"),
        ({"ageing_error": [[0.5, 0.4], [0, 1]]}, "sum to 1"),
        ({"ageing_error": [[1, 0], [0, 1]]}, "has 2 rows"),
        ({"survey_every": [2, 2]}, "same value twice"),
        ({"change": lambda data, _: data[1:]}, "return the table that it got"),
    ],
)
def test_a_setting_that_cannot_work_is_refused(example_fit, keys, message):
    with pytest.raises(ts.InputError, match=message):
        ts.studies.crosstest(scenarios(example_fit, **keys), example_fit, 1)


@pytest.mark.parametrize("key", ["natural_mortality_factor", "recruitment_factor", "ageing_error"])
def test_a_biomass_model_refuses_what_needs_ages(production, key):
    with pytest.raises(ts.InputError, match=key):
        ts.studies.crosstest(scenarios(production, **{key: 2}), production, 1)


def test_a_file_gives_a_grid_and_the_line_of_a_fault(example_fit, tmp_path, capsys, quick_plots):
    example_fit.save(tmp_path / "fit.npz")
    file = tmp_path / "scenarios.toml"
    command = [
        "study",
        "crosstest",
        tmp_path / "fit.npz",
        "--scenarios",
        file,
        "--replicates",
        2,
        "--out",
        tmp_path / "out",
    ]
    file.write_text('[operating.a]\nsurvey_every = [1, 2]\ncatchability_drift = { value = 0.03, fleets = ["Spring"] }')
    assert run(*command) == 0
    assert pd.read_csv(tmp_path / "out/differences.csv")["scenario"][0] == "a survey_every=2 / base"
    file.write_text(file.read_text().replace("0.03", "0.04"))
    assert run(*command) == 2
    assert "differs in its departures" in capsys.readouterr().err
    file.write_text(file.read_text().replace("Spring", "Winter"))
    assert run(*command) == 2
    assert "line 3" in capsys.readouterr().err
