"""Strategy evaluation: against ICES's workshop, against arithmetic, and its grid, search, plan and resuming."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from typer.testing import CliRunner

import torchstock as ts
from tests.support.stocks import EXAMPLE
from torchstock.advice import (
    Banking,
    ConstantCatch,
    ConstantF,
    FullAssessment,
    IcesRule,
    Operating,
    Perception,
    Procedure,
    Quota,
    QuotaLimit,
    Shortcut,
    ShortTermForecast,
    StockRecruit,
    mse,
    mse_search,
)
from torchstock.advice.by_age.stock_recruit import Pairs
from torchstock.advice.strategy.operating import Conditioned
from torchstock.advice.strategy.true_stock import TrueStock
from torchstock.cli.app import app
from torchstock.studies._scenarios import scenarios

pytestmark = pytest.mark.filterwarnings("ignore::torchstock.TorchstockWarning")
BLIM = 250_000


def quick(rule, **parts):
    return Procedure(rule, **{"assessment": Shortcut(), "forecast": ShortTermForecast(draws=0)} | parts)


def wide(study, name, procedure="procedure"):
    paths = study.tables["paths"]
    return paths[paths["procedure"] == procedure].pivot(index="replicate", columns="year", values=name).to_numpy()


@pytest.fixture(scope="module")
def operating(example_fit):
    return Operating(example_fit, first_catch=70_000)


@pytest.fixture(scope="module")
def conditioned(operating):
    return Conditioned(operating, 3)


@pytest.mark.slow
def test_the_workshops_unfished_stock_and_its_first_quota(reference):
    folder = reference / "advice/wknsmse_cod"
    fit = ts.fit(ts.SAM(ts.read_stock(folder)))
    cod = Operating(fit, StockRecruit(years="1998-2018"), "2013-2017", "2013-2017", first_catch=53_058)
    ours = mse(cod, quick(ConstantF(0)), blim=107_000).table.set_index("period")
    theirs = pd.read_csv(folder / "published.csv").query("om == 'baseline' and rule == 'F0'").iloc[0]
    np.testing.assert_allclose(ours["ssb"], [theirs[f"ssb_{period}"] for period in ours.index], rtol=0.02)
    assert ours["risk3"]["short"] == pytest.approx(theirs["risk3_short"], abs=0.03)

    procedure = Procedure(
        IcesRule(0.31, 150_000), FullAssessment(hold=["logScale"]), ShortTermForecast(1000, 1998, 4, 3)
    )
    first = mse(cod, procedure, 1, 20, blim=107_000, paths=20).tables["paths"].query("year == 2019")
    assert 113_100 < first["perceived"].median() < 115_000
    assert 27_500 < first["quota"].median() < 28_200


def test_parameters_and_states_are_drawn_jointly(example_fit, conditioned):
    pasts = conditioned.pasts(1, range(2000))
    parameters = [f"logFpar[{number}]" for number in range(3)]
    values = pasts.theta.values[:, [pasts.theta.names.index(name) for name in parameters]]
    drawn = torch.cat([values, pasts.states[:, -2:].flatten(1)], 1).detach().numpy().T
    states = [(name, year) for year in (2023, 2024) for name in pasts.state_names()]
    wanted = example_fit.covariance(*parameters, *states).to_numpy()
    sds = np.sqrt(np.diag(wanted))
    correlation = wanted / np.outer(sds, sds)
    # Four standard errors of 2,000 draws.
    np.testing.assert_allclose(drawn.std(1), sds, rtol=4 / np.sqrt(4000))
    np.testing.assert_allclose(np.corrcoef(drawn), correlation, atol=4 / np.sqrt(2000))
    assert np.abs(correlation[:3, 3:]).max() > 0.15


def test_the_simulated_catches_are_the_true_ones_with_the_replicates_errors(conditioned):
    truth = TrueStock(conditioned, 1, range(400))
    caught = truth.fish(torch.full((400,), 70_000.0, dtype=torch.float64), torch.zeros(400)).catch
    np.testing.assert_allclose(caught, 70_000)
    observations = truth.observations()
    cells = observations.table.query("kind == 'catch' and year == 2024").index
    weights = truth.population.catch_weight[:, 0, truth.first_row]
    total = (observations.observed[:, cells.tolist()].exp() * weights).sum(1).detach()
    assert total.median() == pytest.approx(70_000, rel=0.02) and total.log().std() > 0.02
    recent = conditioned.adapter.data().catches[0].catch_weight.tail(5).to_numpy()
    assert np.isclose(weights.numpy()[:, None], recent).all(2).any(1).all()


def test_residuals_have_the_spread_and_the_memory_of_the_past():
    random = np.random.default_rng(1)
    residuals = np.zeros(400)
    for year in range(1, 400):
        residuals[year] = 0.7 * residuals[year - 1] + 0.3 * random.normal()
    ssb = random.uniform(100, 200, 400)
    past = Pairs(list(range(400)), *(torch.tensor(x).expand(500, -1) for x in (ssb, 5 * ssb * np.exp(residuals))))
    noise = torch.tensor(random.normal(size=(500, 30, 2)))
    for kind, memory in (("autocorrelated", np.corrcoef(residuals[1:], residuals[:-1])[0, 1]), ("resampled", 0)):
        recruits_of = StockRecruit("ricker", residuals=kind)(past, noise)
        logs = np.log([recruits_of(year, torch.full((500,), 150.0)).numpy() for year in range(10, 30)])
        assert logs.std() == pytest.approx(residuals.std(), rel=0.05)
        assert np.corrcoef(logs[1:].ravel(), logs[:-1].ravel())[0, 1] == pytest.approx(memory, abs=0.04)


def test_the_three_rules_differ_only_under_blim():
    seen = Perception(2020, np.array([10.0, 40, 60, 200]), np.zeros(4), np.zeros(4))
    for kind, shares in {"A": [0.1, 0.4, 0.6, 1], "B": [0.25, 0.25, 0.6, 1], "C": [0.25, 0.4, 0.6, 1]}.items():
        np.testing.assert_allclose(IcesRule(0.4, 100, kind, blim=50)(seen)[1], 0.4 * np.array(shares))


def test_a_limit_and_banking_are_lifted_for_a_small_stock():
    ssb = np.array([200.0, 200, 90, 90])
    quotas = np.array([10.0, 500, 10, 10])
    given = Quota(2020, 0, quotas, np.full(4, 100.0), np.array([0.1, 0.9, 0.1, 0.9]), ssb, ssb, 2 * ssb, trigger=100)
    assert QuotaLimit()(given).tolist() == [80, 125, 10, 10]
    assert Banking()(given).tolist() == [-1, -50, 0, 0]
    assert Banking(0.1, "outside-limits", bpa=100, fpa=0.4)(replace(given, years_managed=1)).tolist() == [1, 50, 1, 0]


def test_what_is_banked_is_caught_the_year_after_and_the_statistics_follow_from_the_paths(operating):
    procedures = {
        "steps": quick(ConstantCatch(30_000), limit=QuotaLimit(), banking=Banking()),
        "noisy": quick(IcesRule(0.45, 300_000), assessment=Shortcut(0.3, 0.5)),
    }
    study = mse(operating, procedures, 5, 21, blim=BLIM, paths=21, periods={"late": "2027-2029"})
    quotas = np.array([56_000, 44_800, 35_840, 30_000, 30_000])
    borrowed = 0.1 * quotas * [-1, 1, -1, 1, -1]
    np.testing.assert_allclose(wide(study, "catch", "steps")[0, 1:], quotas + borrowed - [0, *borrowed[:-1]])

    catch, ssb, quota, seen = (wide(study, name, "noisy") for name in ("catch", "ssb", "quota", "perceived"))
    expected = {
        "catch": np.median(catch[:, 3:]),
        "ssb": np.median(ssb[:, 3:]),
        "risk1": (ssb[:, 3:] < BLIM).mean(),
        "risk3": (ssb[:, 3:] < BLIM).mean(0).max(),
        "iav": np.median(np.abs(catch[:, 3:] / catch[:, 2:-1] - 1)),
        "iav_tac": np.median(np.abs(quota[:, 4:] / quota[:, 3:-1] - 1)),
        "on_slope": (seen[:, 3:] < 300_000).mean(),
    }
    assert study.table.iloc[1][list(expected)].to_dict() == pytest.approx(expected)
    assert 0 < expected["risk1"] < expected["risk3"] and 0 < expected["on_slope"] < 1


@pytest.mark.parametrize("last_survey", [2024, pytest.param(2023, marks=pytest.mark.slow)])
def test_the_first_quota_is_the_plain_forecasts(example_fit, last_survey):
    fit = example_fit
    targets = [("multiplier", 1), ("f", 0.2)]
    if last_survey == 2023:
        stock = ts.read_stock(EXAMPLE)
        fit = ts.fit(ts.SAM(replace(stock, fleets=[fleet.up_to(2023) for fleet in stock.fleets])))
        targets = [("multiplier", 1), *targets]
    procedure = Procedure(ConstantF(0.2), forecast=ShortTermForecast(draws=0, selection_years=3))
    paths = mse(Operating(fit), procedure, 2, 2, blim=BLIM).tables["paths"]
    plain = ts.advice.forecast(fit, targets, replicates=0, selection_years="2021-2023").table.iloc[-1]
    first = paths[paths["year"] == plain["year"]]
    np.testing.assert_allclose(first[["quota", "perceived"]], [[plain["catch"], plain["ssb"]]] * 2, rtol=1e-4)
    assert not paths["failed"].any()


@pytest.mark.slow
def test_scenarios_mislead_the_assessment_or_change_the_stock(example_fit):
    truths = scenarios(example_fit, "plain")
    truths |= scenarios(example_fit, "creep", catchability_drift=0.25)
    truths |= scenarios(example_fit, "poor", recruitment_factor=0.5)
    models = {name: Operating(truth) for name, truth in zip(("plain", "creep", "poor"), truths.values(), strict=True)}
    paths = mse(models, Procedure(ConstantF(0.2), forecast=ShortTermForecast(50)), 4, 5, blim=BLIM).tables["paths"]
    error = (paths["perceived"] / paths["ssb"])[paths["year"] == 2028].groupby(paths["operating"]).median()
    assert 0.8 < error["plain"] < 1.25 and error["creep"] > 1.2 * error["plain"]
    recruits = paths.query("year == 2025").groupby("operating")["recruitment"].sum()
    assert recruits["poor"] == pytest.approx(recruits["plain"] / 2, rel=0.02)


def test_a_failed_assessment_leaves_the_quota_standing(operating):
    def silent_in_one_year(seen):
        return "f", np.nan if seen.year == 2026 else 0.2

    with pytest.warns(ts.TorchstockWarning, match="2 of 6 assessments failed"):
        quotas = wide(mse(operating, quick(silent_in_one_year), 3, 2, blim=BLIM), "quota")
    assert (quotas[:, 2] == quotas[:, 1]).all() and (quotas[:, 3] != quotas[:, 2]).all()


@pytest.mark.slow
def test_a_search_finds_the_grids_best_with_fewer_replicates(operating, quick_plots):
    procedure = quick(IcesRule(0.3, 300_000), assessment=Shortcut(0.2))
    options = {"grid": {"f": [0.05, 0.1, 0.2, 0.3, 0.4, 0.6], "trigger": [1e5, 3e5]}, "blim": BLIM}
    whole = mse(operating, procedure, 8, 400, **options).table.query("period == 'medium'")
    best = whole[whole["risk3"] <= 0.05].nlargest(1, "catch").iloc[0]
    study = mse_search(operating, procedure, 8, 400, **options)
    assert f"f {best['f']:g}," in ts.plot(study).axes[-3].get_ylabel()
    search = study.table
    found = search.iloc[0]
    assert (found["verdict"], found["f"], found["trigger"]) == ("best", best["f"], best["trigger"])
    assert [found["catch"], found["risk3"]] == pytest.approx([best["catch"], best["risk3"]])
    assert search["replicates"].sum() < whole["replicates"].sum() / 2
    assert set(search["verdict"]) == {"best", "too risky", "lower catch"}


@pytest.mark.slow
def test_it_resumes_whatever_the_chunks_and_refuses_an_edited_rule(operating, tmp_path, quick_plots):
    def run(f, **where):
        def rule(seen):
            return "f", f

        noisy = {"assessment": Shortcut(0.2), "forecast": ShortTermForecast(20)}
        procedures = {"own": quick(rule, **noisy), "ices": quick(IcesRule(0.3, 3e5), **noisy)}
        return mse(operating, procedures, 3, 5, blim=BLIM, **where).tables["paths"]

    first = run(0.2, out=tmp_path / "out", chunk_size=3, logdir=tmp_path / "runs")
    pd.testing.assert_frame_equal(run(0.2), first)
    removed, *kept = sorted((tmp_path / "out").rglob("*.npz"))
    times = [path.stat().st_mtime_ns for path in kept]
    removed.unlink()
    pd.testing.assert_frame_equal(run(0.2, out=tmp_path / "out"), first)
    assert [path.stat().st_mtime_ns for path in kept] == times
    with pytest.raises(ts.InputError, match="another study"):
        run(0.21, out=tmp_path / "out")
    tags = [EventAccumulator(str(path.parent)).Reload().Tags() for path in (tmp_path / "runs").rglob("events*")]
    assert any("loop/ssb" in each["scalars"] for each in tags) and any(each["images"] for each in tags)


PLAN = """
fit = "fit.npz"
blim = 250000
years = 2
replicates = 3
shortcut = { sd = 0.1 }
forecast = { draws = 0 }
grid = { f = [0.2, 0.3], trigger = [300000, 400000] }

[operating.recent]
recruitment = { curve = "ricker", years = "2000-2024" }
first_catch = 70000

[procedure.B]
rule = { kind = "B", f = 0.3, trigger = 300000 }
limit = { down = 0.1 }
"""


@pytest.mark.slow
def test_a_plan_is_the_same_study_as_its_parts(example_fit, tmp_path, quick_plots):
    example_fit.save(tmp_path / "fit.npz")
    (tmp_path / "plan.toml").write_text(PLAN)
    result = CliRunner().invoke(app, ["advice", "mse", str(tmp_path / "plan.toml"), "--out", str(tmp_path / "out")])
    assert result.exit_code == 0, result.output
    table = pd.read_csv(tmp_path / "out/statistics.csv")
    operating = Operating(example_fit, StockRecruit("ricker", "2000-2024"), first_catch=70_000)
    procedure = quick(IcesRule(0.2, 400_000, "B", BLIM), assessment=Shortcut(0.1), limit=QuotaLimit(down=0.1))
    alone = mse(operating, procedure, 2, 3, blim=BLIM).table.iloc[0]
    assert table.iloc[1][["f", "trigger", "ssb"]].tolist() == pytest.approx([0.2, 400_000, alone["ssb"]])

    (tmp_path / "plan.toml").write_text(PLAN.replace("down", "dwn"))
    result = CliRunner().invoke(app, ["advice", "mse", str(tmp_path / "plan.toml")])
    assert "line 15: in [procedure.B], dwn of limit" in f"{result.output}{result.exception}"


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"blim": None}, "give blim"),
        ({"grid": {"trigger": [1, 2]}}, "no setting trigger"),
        ({"grid": {"f": [0.1, 0.1]}}, "each once"),
        ({"procedures": ConstantF(0.1)}, "a Procedure"),
        ({"years": 500}, "from 1 to 100"),
    ],
)
def test_bad_settings_are_refused(operating, keywords, message):
    with pytest.raises(ts.InputError, match=message):
        mse(operating, **{"procedures": quick(ConstantF(0.1)), "blim": BLIM} | keywords)
