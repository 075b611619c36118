"""Each departure in the closed loop, against a case whose answer is known."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import torchstock as ts
from tests.support.commands import run
from tests.support.stocks import CATCHES
from torchstock.advice import ConstantCatch, ConstantF, Operating, Procedure, Shortcut, ShortTermForecast, closed_loop
from torchstock.studies import scenarios

FIRST = 2025
NO_ERROR = 1e-12


@pytest.fixture(scope="module")
def production():
    return ts.fit(ts.Production(ts.read_catches(CATCHES), estimator="state-space", alpha=2))


@pytest.fixture(scope="module")
def spict():
    return ts.fit(ts.SPiCT(ts.read_catches(CATCHES), steps=2))


@pytest.fixture(params=["example_fit", "production", pytest.param("spict", marks=pytest.mark.slow)])
def fit(request):
    return request.getfixturevalue(request.param)


def assessed_data(fit, monkeypatch, **keys):
    """What the last of three assessments was given, by fleet, year and age; and the paths, by year.

    The catch is fixed, so the true stock does not depend on the data.
    """
    given = []
    fit_models = ts.advice.estimation_model.fit_models

    def noting(models, *others):
        given.extend(models)
        return fit_models(models, *others)

    monkeypatch.setattr("torchstock.advice.estimation_model.fit_models", noting)
    rule = ConstantCatch(50_000 if fit.model.family == "sam" else 50)
    paths = closed_loop(scenarios(fit, **keys), {"fixed": rule}, 3, 1, noise_free=True).tables["paths"]
    assert not paths["failed"].any()
    model = given[-1]
    table = model.observation_table().assign(value=model.observed[0].exp().numpy())
    if model.family == "production":
        known = {
            "fleet": "catch",
            "kind": "catch",
            "year": model.years[:-1],
            "age": -1,
            "value": model.catch[0].numpy(),
        }
        table = pd.concat([table, pd.DataFrame(known)], ignore_index=True)
    return table, paths.set_index("year")


def test_the_keys_that_scale_the_data_reach_the_assessment_and_spare_the_real_years(fit, monkeypatch):
    exact, paths = assessed_data(fit, monkeypatch, error_factor=NO_ERROR)
    plain, _ = assessed_data(fit, monkeypatch)
    keys = {"catchability_drift": 0.1, "reported_catch": 0.8, "error_factor": 2}
    changed, same_paths = assessed_data(fit, monkeypatch, **keys)
    elapsed = np.floor(plain["year"]) - FIRST
    is_catch = plain["kind"] == "catch"
    factors = np.where(is_catch, np.where(elapsed >= 0, 0.8, 1), 1.1 ** elapsed.clip(lower=0))
    errors = plain["value"] / exact["value"]
    np.testing.assert_allclose(changed["value"], exact["value"] * errors**2 * factors, rtol=1e-9)
    assert (np.log(errors[(elapsed >= 0) & ~is_catch]).abs() > 1e-6).all() and (errors[elapsed < 0].dropna() == 1).all()
    np.testing.assert_allclose(same_paths["catch"], paths["catch"])
    if fit.model.family != "sam":
        np.testing.assert_allclose(exact["value"][is_catch].tail(2), paths["catch"][:2])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["example_fit", "production"])
def test_surveys_become_powers_are_thinned_and_are_dropped(name, request, monkeypatch):
    fit = request.getfixturevalue(name)
    exact, _ = assessed_data(fit, monkeypatch, error_factor=NO_ERROR)
    first, second = exact["fleet"][exact["kind"] == "index"].unique()
    is_coming = exact["year"] >= FIRST

    def halved(data, _):
        return data.assign(value=data["value"].where(data["fleet"] != "catch", data["value"] / 2))

    keys = {"hyperstability": 0.6, "without": second, "change": halved}
    changed, _ = assessed_data(fit, monkeypatch, error_factor=NO_ERROR, **keys)
    own = is_coming & (exact["fleet"] == first) & (exact["age"] == exact["age"].min())
    assert np.diff(np.log(changed["value"][own])) == pytest.approx(0.6 * np.diff(np.log(exact["value"][own])))
    assert changed["value"][is_coming & (exact["fleet"] == second)].isna().all()
    ratios = changed["value"] / exact["value"]
    np.testing.assert_allclose(ratios[is_coming & (exact["fleet"] == "catch")], 0.5)
    np.testing.assert_allclose(ratios[exact["year"] < FIRST - 1].dropna(), 1)

    thinned, _ = assessed_data(fit, monkeypatch, survey_every=2)
    seen = thinned[is_coming & (thinned["kind"] == "index")].dropna()
    assert set(np.floor(seen["year"])) == {FIRST} and set(seen["fleet"]) == {first, second}


@pytest.mark.slow
def test_ages_are_misread_and_the_catch_at_age_follows_the_true_m(example_fit, monkeypatch):
    keys = {"error_factor": NO_ERROR, "natural_mortality_factor": 2}
    exact, paths = assessed_data(example_fit, monkeypatch, **keys)
    read, _ = assessed_data(example_fit, monkeypatch, ageing_error=0.5, **keys)
    cells = (exact["fleet"] == "catch") & (exact["year"] == FIRST)
    caught = exact["value"][cells].to_numpy()
    weights = example_fit.model.stock().catches[0].catch_weight.loc[2022:].mean()
    assert caught @ weights == pytest.approx(paths["catch"][FIRST], rel=1e-6)
    assert read["value"][cells].iloc[0] == pytest.approx(caught @ stats.norm.cdf(1.5, exact["age"][cells], 0.5))


def test_m_and_the_recruits_change_from_their_first_year_to_a_known_equilibrium(example_fit):
    later = {"first_year": FIRST + 2}
    truths = {"base": example_fit} | scenarios(example_fit, "m", natural_mortality_factor={"value": 1.5, **later})
    truths |= scenarios(example_fit, "poor", recruitment_factor={"value": 0.5, **later})
    study = closed_loop(
        truths, {"none": ConstantF(0)}, 70, 1, recruitment="recent", estimation="perfect", noise_free=True
    )
    paths = study.tables["paths"].pivot(index="year", columns="scenario", values=["ssb", "recruitment"])
    np.testing.assert_allclose((paths["recruitment", "poor"] / paths["recruitment", "base"])[:4], [1, 1, 0.5, 0.5])
    assert (paths["ssb", "m"] < paths["ssb", "base"])[:4].tolist() == [False, False, False, True]

    stock = example_fit.model.stock()
    m = 1.5 * stock.natural_mortality[-3:].mean().to_numpy()
    n = paths["recruitment", "m"].iloc[-1] * np.exp(m - m.cumsum())
    n[-1] /= 1 - np.exp(-m[-1])
    ssb = paths["ssb"].iloc[-1]
    assert ssb["m"] == pytest.approx(n @ (stock.stock_weight[-3:].mean() * stock.maturity[-3:].mean()), rel=1e-6)
    assert ssb["poor"] == pytest.approx(ssb["base"] / 2, rel=1e-4)


def test_scenarios_share_their_random_numbers_and_their_differences_are_paired(production):
    rules = {"low": ConstantF(0.1), "high": ConstantF(0.3)}
    limit = production.series("biomass")["estimate"].iloc[-1]
    truths = {"plain": production} | scenarios(production, catchability_drift=[0, 0.3])
    study = closed_loop(truths, rules, 4, 6, limit=limit, settling_years=1)
    paths = study.tables["paths"].set_index("scenario")
    alone = closed_loop(production, rules, 4, 6).tables["paths"]
    pd.testing.assert_frame_equal(paths.loc["catchability_drift=0"].reset_index(drop=True), alone)

    table = study.tables["differences"].set_index(["scenario", "rule"]).drop(columns="against")
    assert (table.loc["catchability_drift=0"] == 0).all(axis=None)
    counted = paths.query("rule == 'high' and year > @FIRST").assign(risk=lambda own: own["biomass"] < limit)
    found = table.loc["catchability_drift=0.3", "high"]
    for name in ("risk", "catch", "biomass"):
        drifting, plain = (counted[name][x].to_numpy(float).reshape(6, 3) for x in ("catchability_drift=0.3", "plain"))
        paired = (drifting - plain).mean(1)
        assert found[[name, f"{name}_se"]].tolist() == pytest.approx([paired.mean(), stats.sem(paired)])
    assert found["assessment_error"] > 3 * found["assessment_error_se"] and found["biomass"] < 0


def test_a_strategy_evaluation_pairs_its_operating_models_too(example_fit):
    truths = {name: Operating(each) for name, each in scenarios(example_fit, recruitment_factor=[1, 0.5]).items()}
    procedure = Procedure(ConstantF(0.2), Shortcut(sd=0.1), ShortTermForecast(draws=0))
    study = ts.advice.mse(truths, procedure, 4, 5, blim=300_000)
    ssb = study.tables["paths"].query("year > 2024").groupby(["operating", "replicate"])["ssb"].mean()
    paired = ssb["recruitment_factor=0.5"] - ssb["recruitment_factor=1"]
    (row,) = study.tables["differences"].to_dict("records")
    assert [row["ssb"], row["ssb_se"]] == pytest.approx([paired.mean(), paired.sem()]) and row["ssb"] < 0


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"natural_mortality_factor": 2}, "natural_mortality_factor needs a model by age"),
        ({"recruitment_factor": 2}, "recruitment_factor needs a model by age"),
        ({"ageing_error": 0.5}, "ageing_error applies to no fleet"),
        ({"error_factor": {"value": 2, "fleets": "catch"}}, "error_factor cannot apply to catch"),
        ({"catchability_drift": {"value": 0.1, "first_year": 2010}}, "managed years, 2025 to 2027"),
        ({"without": {"first_year": 2028}}, "without starts in 2028"),
    ],
)
def test_a_key_that_cannot_apply_is_refused_by_name(production, keys, message):
    with pytest.raises(ts.InputError, match=message):
        closed_loop(scenarios(production, **keys), {"f": ConstantF(0.1)}, 3, 1)


def test_operating_models_that_cannot_serve_are_refused(production, example_fit):
    rules = {"f": ConstantF(0.1)}
    with pytest.raises(ts.InputError, match="reported_catch alters only the data"):
        closed_loop(scenarios(production, reported_catch=0.5), rules, 3, 1, estimation="perfect")
    with pytest.raises(ts.InputError, match="all be by age or all of biomass"):
        closed_loop({"a": production, "b": example_fit}, rules, 3, 1)
    with pytest.raises(ts.InputError, match="takes a fit"):
        closed_loop(scenarios(production.model), rules, 3, 1)


def test_a_file_gives_the_scenarios_resumes_and_names_the_line_of_a_fault(production, tmp_path, capsys, quick_plots):
    production.save(tmp_path / "fit.npz")
    file = tmp_path / "scenarios.toml"
    command = ["advice", "closed-loop", tmp_path / "fit.npz", "--rule", "f=0.2", "--years", 2, "--replicates", 2]
    command += ["--scenarios", file, "--out", tmp_path / "out"]
    file.write_text("[operating.base]\n[operating.hidden]\nreported_catch = 0.5")
    assert run(*command) == 0 and run(*command) == 0
    assert "Paired differences from base" in capsys.readouterr().out
    assert pd.read_csv(tmp_path / "out/differences.csv")["assessment_error"].item() != 0
    for text, message in (
        ("reported_catch = 0.6", "differs in its departures"),
        ("recruitment_factor = 0.5", "line 3"),
        ("set = { log_r = 0 }", "line 3"),
    ):
        file.write_text(f"[operating.base]\n[operating.hidden]\n{text}")
        assert run(*command) == 2
        assert message in capsys.readouterr().err
