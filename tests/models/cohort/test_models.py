from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import optimize, stats

import torchstock as ts
from tests.support.commands import run
from tests.support.dense import finite_differences, gradient_of
from tests.support.models import assert_independent_members, assert_survives_saving
from tests.support.stocks import EXAMPLE, tiny_stock

pytestmark = pytest.mark.filterwarnings("ignore::torchstock.TorchstockWarning")
MODELS = {
    "xsa": lambda stock: ts.XSA(stock, maxit=100),
    "adapt": ts.ADAPT,
    "separable": ts.Separable,
    "aspm": lambda stock: ts.AgeProduction(stock, logistic=True, recruitment="beverton-holt", first_year="equilibrium"),
}


@cache
def recent():
    stock = ts.read_stock(EXAMPLE)
    return replace(stock, fleets=[replace(x, values=x.values.loc[2008:]) for x in stock.fleets], config_path=None)


@cache
def fitted(name):
    return ts.fit((MODELS | {"aspm": ts.AgeProduction})[name](recent()))


def n_and_f(fit):
    return np.split(np.exp(fit.states()["estimate"].to_numpy()).reshape(len(fit.model.years), -1), 2, 1)


def projected(first, recruits, z):
    n = np.zeros(z.shape)
    n[0, 1:], n[:, 0] = first, recruits
    for year in range(1, len(z)):
        for age in range(z.shape[1]):
            n[year, min(age + 1, z.shape[1] - 1)] += n[year - 1, age] * np.exp(-z[year - 1, age])
    return n


def exact_stock(seasons=1):
    """No noise. F is proportional to effort, and flat over the oldest ages."""
    stock, random = tiny_stock(count=12), np.random.default_rng(1)
    effort = pd.Series(random.uniform(50, 150, 12), stock.years)
    f, m = 0.004 * effort.to_numpy()[:, None] * [0.4, 1, 1, 1], np.full((12, 4), 0.2)
    n, template = projected([600, 300, 250], random.uniform(500, 1500, 12), f + m), stock.maturity * 0
    caught = [
        template + n * np.exp(-(f + m) * x / seasons) * f / (f + m) * -np.expm1(-(f + m) / seasons)
        for x in range(seasons)
    ]
    fleets = [ts.Fleet(f"catch {x}", "catch", each, catch_weight=template + 1) for x, each in enumerate(caught)]
    fleets.append(ts.Fleet("survey", "survey", template + 0.01 * n * np.exp(-(f + m) * 0.6), 0.6, effort=effort))
    return replace(stock, fleets=fleets, natural_mortality=template + m), n, f


@pytest.mark.parametrize("oldest_ages", [0, 1])
def test_an_exact_vpa_recovers_the_stock_that_gave_the_catches(oldest_ages):
    stock, n, f = exact_stock()
    found = n_and_f(ts.fit(ts.VPA(stock, terminal_f=list(f[-1]), exact=True, oldest_ages=oldest_ages)))
    np.testing.assert_allclose(found, [n, f], rtol=1e-9)
    pope = n_and_f(ts.fit(ts.VPA(stock, terminal_f=list(f[-1]), oldest_ages=oldest_ages)))
    assert 1e-4 < np.abs(pope[0] / n - 1).max() < 0.03


def test_tuning_to_effort_finds_the_terminal_f():
    stock, _, f = exact_stock()
    noisy = stock.fleets[1].effort + np.random.default_rng(0).normal(0, 0.2, 12)
    stock = stock.with_fleet(replace(stock.fleets[1], effort=noisy))
    fit = ts.fit(ts.EffortVPA(stock, selection=[0.4, 1, 1, 1], exact=True, oldest_ages=1))
    np.testing.assert_allclose(n_and_f(fit)[1], f, rtol=0.01)


@pytest.mark.parametrize("seasons", [1, 2, 4])
def test_seasonal_xsa_recovers_a_stock_without_noise(seasons):
    stock, n, f = exact_stock(seasons)
    options = {"seasonal": True, "shk_f": True, "fse": 1.0, "shk_ages": 1, "shk_yrs": 1, "vpa": True, "qage": 2}
    found = n_and_f(ts.fit(ts.XSA(stock, **options | {"shk_f": False}, tol=1e-22, maxit=2000)))
    np.testing.assert_allclose(found, [n, f], rtol=1e-6)


def test_seasonal_xsa_with_one_season_is_xsa():
    one, other = (ts.fit(ts.XSA(recent(), seasonal=flag, rage=1)).series() for flag in (True, False))
    pd.testing.assert_frame_equal(one, other)


def test_xsa_is_differentiable_in_the_catch():
    model = ts.XSA(recent(), tol=0, maxit=8)

    def total(catch):
        return model.replace({"catch": catch}).iterate()[0].n[:, -1].log().sum()

    catch, direction = (
        model.catch.clone().requires_grad_(),
        model.catch * torch.rand(model.catch.shape, generator=torch.Generator().manual_seed(0)),
    )
    total(catch).backward()
    change = (total(model.catch + 1e-6 * direction) - total(model.catch - 1e-6 * direction)) / 2e-6
    assert (catch.grad * direction).sum().item() == pytest.approx(change.item(), rel=1e-6)


def plain_forwards(stock, theta, selection, first):
    f = np.exp(theta["log_f"])[:, None] * selection
    z = f + stock.natural_mortality.to_numpy()
    n = projected(first(z), np.exp(theta["log_recruits"]), z)
    ssb = (
        n
        * stock.maturity
        * stock.stock_weight
        * np.exp(-stock.f_before_spawning * f - stock.m_before_spawning * (z - f))
    ).sum(axis=1)
    survey = np.log(n * np.exp(-0.4 * z))[1:, :3] + theta["log_q"][:3]
    eggs = np.log(ssb.to_numpy())[2:, None] + theta["log_q"][3]
    total = sum(
        -np.nansum(stats.norm.logpdf(fleet.log_values(), mean, np.exp(log_sd)))
        for fleet, mean, log_sd in zip(stock.surveys, (survey, eggs), theta["log_sd"][1:], strict=True)
    )
    return total, n * f / z * (1 - np.exp(-z)), ssb.to_numpy()


def displaced(model):
    model.theta.values.data += 0.2 * torch.arange(len(model.theta.names)).sin()
    torch.testing.assert_close(gradient_of(model)[0], finite_differences(model), atol=1e-5, rtol=1e-6)
    return {name: value[0].detach().numpy() for name, value in model.theta.unpack().items()}


def test_catch_at_age_against_plain_arithmetic():
    model = ts.Separable(stock := tiny_stock(aggregate=True))
    theta = displaced(model)
    total, caught, _ = plain_forwards(
        stock, theta, np.exp([*theta["log_selection"], 0, 0]), lambda z: np.exp(theta["log_first"])
    )
    total -= stats.norm.logpdf(stock.fleets[0].log_values(), np.log(caught), np.exp(theta["log_sd"][0])).sum()
    assert model().item() == pytest.approx(total, abs=1e-9)


@pytest.mark.parametrize("first_year", ["equilibrium", "fished", "free"])
def test_the_production_model_against_plain_arithmetic(first_year):
    stock = tiny_stock(aggregate=True)
    theta = displaced(model := ts.AgeProduction(stock, logistic=True, first_year=first_year, recruitment="ricker"))

    def first(z):
        steady = np.tile(z[0] if first_year == "fished" else stock.natural_mortality.iloc[0], (400, 1))
        settled = projected(0, np.exp(theta["log_recruits"][0]), steady)[-1, 1:]
        return np.exp(theta["log_first"]) if first_year == "free" else settled

    selection = 1 / (1 + np.exp(-np.exp(theta["log_steepness"]) * (np.arange(1, 5) - theta["half_age"])))
    total, caught, ssb = plain_forwards(stock, theta, selection, first)
    parents, (a, b), catch = np.append(ssb[0], ssb[:-1]), np.exp(theta["rec_pars"]), stock.fleets[0]
    for residuals, log_sd in (
        (
            np.log((catch.values * catch.catch_weight).sum(axis=1) / (caught * catch.catch_weight).sum(axis=1)),
            theta["log_sd"][0],
        ),
        (theta["log_recruits"] - np.log(a * parents * np.exp(-b * parents)), theta["log_sd_recruitment"]),
        (np.diff(theta["log_f"]), theta["log_sd_f"]),
    ):
        total -= stats.norm.logpdf(residuals, 0, np.exp(log_sd)).sum()
    assert model().item() == pytest.approx(total, abs=1e-8)


@pytest.mark.parametrize("name", MODELS)
def test_members_are_independent_and_fits_are_saved(name, tmp_path):
    assert_independent_members(fitted(name))
    assert_survives_saving(fitted(name), tmp_path)
    assert {"ssb", "fbar", "recruitment", "catch"} <= set(fitted(name).series()["quantity"])


@pytest.mark.parametrize("name", ["xsa", "adapt", "separable"])
def test_a_peel_equals_a_fit_to_the_shorter_data(name):
    stock = replace(recent(), fleets=[x.up_to(2023) for x in recent().fleets])
    make = {"xsa": lambda x: ts.XSA(x, maxit=100, fbar=[3, 5])}.get(name, lambda x: MODELS[name](x, fbar=[3, 5]))
    peels = ts.studies.retro(ts.fit(make(stock)), 2).tables["peels"].query("peel == 2").set_index("quantity")
    shorter = ts.fit(make(replace(stock, fleets=[x.up_to(2021) for x in stock.fleets]))).series().query("year == 2021")
    np.testing.assert_allclose(peels["estimate"][shorter["quantity"]], shorter["estimate"], rtol=1e-3)


@pytest.mark.parametrize(("name", "lowest"), [("separable", 0.85), ("adapt", 0.85), ("aspm", 0.85)])
def test_simulation_recovers_the_truth(name, lowest):
    # The production model's penalties bias it unless its indices are precise and its selection is near the truth.
    informed = {"selection": [0.12, 0.55, 0.9, 1, 1, 1, 1], "index_cv": 0.15}
    fit = ts.fit(ts.AgeProduction(recent(), **informed)) if name == "aspm" else fitted(name)
    study = ts.studies.selftest(fit, 60, seed=2, intervals=True)
    ssb = study.tables["performance"].query("quantity == 'ssb' and year > 2018")
    assert ssb["median_relative_error"].abs().max() < 0.1 and ssb["coverage"].mean() > lowest
    assert study.tables["convergence"]["rate"][0] > 0.95


def test_a_cross_test_hands_the_simulated_catches_to_every_model():
    fitters = {name: fitted(name) for name in MODELS}
    study = ts.studies.crosstest(fitted("separable"), fitters, 12, seed=1)
    catch = study.tables["performance"].query("quantity == 'catch'").groupby("scenario")["relative_rmse"].mean()
    assert len(catch) == 4 and (catch < 0.25).all() and (catch > 0.02).all()


def test_xsa_takes_its_uncertainty_from_a_bootstrap():
    table = ts.studies.bootstrap(fitted("xsa"), 100, seed=1, kind="residual").tables["intervals"]
    assert fitted("xsa").series()["low"].isna().all()
    ssb = table.query("quantity == 'ssb'").set_index("year")
    width = ssb["percentile_high"] / ssb["percentile_low"]
    assert width[2008] < 1.05 and 1.15 < width[2023] < 2


def test_more_weight_on_a_source_lowers_its_misfit():
    table = ts.studies.sweep(fitted("aspm")).tables["sweep"]
    own = table[table["source"] == "Spring"].sort_values("factor")
    assert (
        own["misfit Spring"].is_monotonic_decreasing
        and own["misfit landings"].iloc[-1] > own["misfit landings"].iloc[0]
    )


def with_catch(change):
    values = recent().fleets[0].values.copy()
    change(values)
    return recent().with_fleet(replace(recent().fleets[0], values=values))


def test_zero_and_missing_catches_are_explained_by_year_and_age():
    def setting(value, year=2023, age=3):
        return with_catch(lambda table: table.loc.__setitem__((year, age), value))

    fit = ts.fit(model := ts.XSA(setting(0.0), maxit=100))
    assert fit.converged[0] and fit.series()["estimate"].gt(0).all()
    assert any("No catch in 2023 at age 3" in note for note in model.notes())
    assert ts.fit(ts.Separable(setting(0.0))).converged[0]
    with pytest.raises(ts.InputError, match="catch of 2023 at age 3 is missing"):
        ts.ADAPT(setting(np.nan))
    message = ts.fit(ts.VPA(setting(1e9, 2015), terminal_f=0.3)).summary()["message"][0]
    assert "catch of 2015 at age 3 takes nearly all that the cohort can supply" in message


def test_a_missing_tuning_year_is_noted():
    assert "Autumn: 4 cell(s) are missing or not above zero: 2020 age 1" in " ".join(ts.XSA(recent()).notes())


def test_the_exact_equation_is_solved_at_any_f():
    from torchstock.models.cohort.backwards import from_survivors

    for ratio in (1e-6, 0.5, 30.0, 1e5):
        wanted = optimize.brentq(lambda f, ratio=ratio: f / (f + 0.3) * np.expm1(f + 0.3) - ratio, 0, 50, xtol=1e-15)
        found = from_survivors(*torch.tensor([ratio, 1.0, 0.3], dtype=torch.float64), True)[1]
        assert found.item() == pytest.approx(wanted, rel=1e-7)


def test_an_unknown_setting_is_refused_by_name(capsys):
    assert run("fit", EXAMPLE, "--model", "xsa", "--set", "window=100") == 2
    assert "window is not a supported setting" in capsys.readouterr().err


def test_adapt_takes_the_surveys_times_unless_told_otherwise_and_a_saved_fit_keeps_its_own(tmp_path):
    stock = tiny_stock()
    timed, untimed = ts.ADAPT(stock), ts.ADAPT(stock, timing=False)
    theta = timed.theta.unpack()
    _, log_f = timed.numbers(theta)
    z = (log_f.exp() + timed.population.natural_mortality)[:, timed.cell_years, timed.cell_ages]
    torch.testing.assert_close(timed._log_stock(theta), untimed._log_stock(theta) - stock.surveys[0].time * z)
    ts.fit(untimed, max_evaluations=1000).save(tmp_path / "fit.npz")
    assert not ts.load(tmp_path / "fit.npz").model.survey_times.any()
