import math
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import optimize, stats

import torchstock as ts
from tests.support.dense import dense_laplace, finite_differences, gradient_of
from tests.support.stocks import CATCHES
from torchstock.engine.hmm import Grid
from torchstock.engine.laplace.curvature import quantities_at
from torchstock.engine.laplace.marginal import Laplace
from torchstock.models.biomass.floor import FLOOR, log_floored
from torchstock.report.plots import figure_of
from torchstock.studies._selftest import simulated_for

pytestmark = pytest.mark.filterwarnings("ignore::torchstock.TorchstockWarning")
DATA = ts.read_catches(CATCHES)
ONE_INDEX = replace(DATA, indices={"cpue": DATA.indices["cpue"]})


def prawn_data(sd=0.03, count=40):
    random = np.random.default_rng(1)
    catch, recruits, cod = (pd.Series(level * np.exp(random.normal(0, 0.45, count))) for level in (20, 10, 5))
    biomass = [200.0]
    for year in range(count - 1):
        biomass.append(0.7 * biomass[-1] - catch[year] + 9 * recruits[year] - 3 * cod[year])
    index = pd.Series(0.5 * np.array(biomass) * np.exp(random.normal(0, sd, count)))
    return ts.Catches("prawn", catch, {"cpue": index}, covariates={"recruitment": recruits, "predation": cod})


def deterministic_data():
    biomass, catch = [800.0], []
    for rate in np.interp(range(25), [0, 10, 15, 24], [0.1, 0.4, 0.05, 0.15]):
        catch.append(rate * biomass[-1])
        biomass.append(biomass[-1] * (1 + 0.5 * (1 - biomass[-1] / 1000) - rate))
    index = 0.01 * np.array(biomass) * np.exp(np.random.default_rng(1).normal(0, 0.05, 26))
    return ts.Catches("exact", pd.Series(catch), {"cpue": pd.Series(index)})


def abundances(count=150):
    random, states = np.random.default_rng(2), [3.0]
    for _ in range(count - 1):
        states.append(states[-1] + 0.3 * (1 - np.exp(states[-1]) / 900) + random.normal(0, 0.2))
    return np.array(states) + random.normal(0, 0.15, count)


SHORT = replace(
    DATA, catch=DATA.catch.loc[1998:2016], durations=None, indices={"cpue": DATA.indices["cpue"].loc[1998:2016]}
)
MODELS = {
    "observation": lambda: ts.Production(deterministic_data(), "pella-tomlinson", initial="free"),
    "process": lambda: ts.Production(ONE_INDEX, estimator="process"),
    "additive": lambda: ts.Production(ONE_INDEX, estimator="process", process_error="additive"),
    "total": lambda: ts.Production(DATA, "fox", estimator="total", alpha=2),
    "state-space": lambda: ts.Production(DATA, estimator="state-space"),
    "prawn": lambda: ts.Prawn(prawn_data()),
    "spict": lambda: ts.SPiCT(DATA, n=2, steps=4, priors={"logr": [-0.7, 0.5]}),
    "kalman": lambda: ts.KalmanSchaefer(SHORT, steps=2),
    "laplace": lambda: ts.ThetaLogistic(abundances()),
    "grid": lambda: ts.ThetaLogistic(abundances(), method="grid", cells=121),
}


@pytest.fixture(scope="module", params=MODELS)
def fit(request):
    return ts.fit(MODELS[request.param]())


def test_the_gradient_agrees_with_finite_differences(fit):
    model = fit.model
    model.theta.values.data += 0.02
    torch.testing.assert_close(gradient_of(model)[0], finite_differences(model), atol=1e-5, rtol=1e-6)


def test_a_member_equals_its_fit_alone_beside_a_hopeless_one(fit):
    batch = fit.simulate(3, seed=1)
    batch.observed[1, 5] = torch.inf
    together, alone = (ts.fit(each, standard_errors=False) for each in (batch, batch.select([2])))
    assert together.converged.tolist() == [True, False, True]
    np.testing.assert_allclose(together[2].series()["estimate"], alone.series()["estimate"], rtol=1e-6)


def test_saving_and_plotting(fit, tmp_path):
    fit.save(tmp_path / "fit.npz")
    loaded = ts.load(tmp_path / "fit.npz")
    pd.testing.assert_frame_equal(loaded.series(), fit.series())
    assert loaded.model().item() == pytest.approx(fit.nll[0], abs=1e-8)
    assert "Production curve" in [axis.get_title("left") for axis in figure_of(loaded).axes]


@pytest.mark.slow
def test_every_study_runs(fit):
    studies, name = ts.studies, fit.model.theta.names[0]
    assert studies.retro(fit, 2).table["rho"].notna().all()
    assert studies.jitter(fit, 3, seed=1, sd=0.02).table["difference"].abs().max() < 1e-3
    assert studies.profile(fit, name, points=3).tables["profile"]["deviance"].iloc[1] == pytest.approx(0, abs=1e-4)
    assert studies.bootstrap(fit, 6, seed=1, kind="residual").table["percentile_low"].notna().any()
    assert studies.ellipse(fit).table["area"][0] > 0
    assert 0.6 < studies.residuals(fit).tables["residuals"]["residual"].std() < 1.5


def test_state_space_limits_cover_unless_the_fit_says_that_its_process_error_vanished():
    replicates = ts.fit(MODELS["state-space"]()).simulate(100, seed=1)
    truth = quantities_at(replicates, replicates.theta.values, replicates.states)["log_b_over_bmsy"].detach().exp()
    fit = ts.fit(replicates)
    low, high = (fit.series("b_over_bmsy")[end].to_numpy().reshape(truth.shape) for end in ("low", "high"))
    covered = (low <= truth.numpy()) & (truth.numpy() <= high)
    warned = fit.summary()["message"].str.contains("too narrow").to_numpy()
    assert covered[fit.converged & ~warned].mean() > 0.82 > covered[warned].mean()


@pytest.mark.parametrize(
    ("name", "states"),
    [
        ("observation", "new"),
        ("process", "new"),
        ("additive", "new"),
        ("prawn", "new"),
        ("spict", "conditional"),
        ("laplace", "new"),
    ],
)
def test_simulated_truth_is_covered(name, states):
    study = ts.studies.selftest(ts.fit(MODELS[name]()), 60, seed=1, states=states, intervals=True)
    quantity = {
        "prawn": "biomass",
        "laplace": "abundance",
        "process": "log_sd_process",
        "additive": "log_sd_process",
    }.get(name, "b_over_bmsy")
    assert study.tables["convergence"]["rate"][0] > (
        0.5 if name == "additive" else 0.85
    )  # additive errors can go below zero
    assert 0.82 < study.table["coverage"][study.table["quantity"] == quantity].mean() <= 1


@pytest.mark.slow
def test_the_kalman_form_agrees_with_the_laplace_form():
    kalman = ts.fit(ts.KalmanSchaefer(DATA, alpha=2, beta=0.5, steps=2))
    laplace = ts.fit(ts.SPiCT(DATA, n=2, alpha=2, beta=0.5))
    ours, theirs = (x.series("b_over_bmsy").set_index("year").loc[1993:2024] for x in (kalman, laplace))
    np.testing.assert_allclose(ours["estimate"], theirs["estimate"], rtol=0.04)
    np.testing.assert_allclose(np.log(ours["high"] / ours["low"]), np.log(theirs["high"] / theirs["low"]), rtol=0.12)
    for first, second in ((kalman, laplace), (laplace, kalman)):
        table = ts.studies.crosstest(first, second, 4, seed=1, states="fitted").table
        assert table.query("quantity == 'b_over_bmsy'")["relative_error"].abs().mean() < 0.2


def test_a_discrete_model_in_a_cross_test_gets_the_simulated_catches():
    operating, estimation = ts.fit(MODELS["spict"]()), ts.fit(MODELS["state-space"]())
    table = ts.studies.crosstest(operating, estimation, 30, seed=1, states="conditional").table
    assert abs(table.query("quantity == 'msy'")["median_relative_error"].item()) < 0.1
    model, _ = simulated_for(operating.model, estimation.model, 1, "new", range(2))
    torch.testing.assert_close(
        model.catch.log(), operating.simulate(2, seed=1).observed[:, operating.model.catch_cells]
    )


def test_new_states_of_both_continuous_forms_follow_the_same_process():
    paths = []
    for model in (ts.KalmanSchaefer(SHORT), ts.SPiCT(SHORT, n=2, alpha=2, beta=1)):
        model.theta.start("logK", 7).start("logsdb", -2.5).start("logsdf", -2.5).start("logq", -4)
        if isinstance(model, ts.SPiCT):
            model.theta.start("logm", 7 + math.log(0.5 / 4))
            model.states = model.grid.states(
                *(torch.full((1, len(model.times)), x, dtype=torch.float64) for x in (6.5, -2))
            )
        else:
            model.theta.start("logr", math.log(0.5)).start("logB0", 6.5).start("logF0", -2)
        paths.append(ts.fitting.rng.simulate(model, range(3000), len(paths), "new").observed[:, -6:])
    torch.testing.assert_close(paths[0].mean(0), paths[1].mean(0), atol=0.03, rtol=0)
    torch.testing.assert_close(paths[0].std(0), paths[1].std(0), rtol=0.08, atol=0)
    assert paths[1][:, -2].mean().item() == pytest.approx(3 + math.log(1 - 2 * math.exp(-2)), abs=0.05)


def minus_log_normal(value, mean, sd):
    return ((value - mean) ** 2 / (2 * sd**2) + math.log(sd * math.sqrt(2 * math.pi))).sum()


def test_spict_with_irregular_times_and_gaps_equals_dense_algebra_in_its_own_states():
    catch = pd.Series([30, 0, 44, 20, 12.0], [2000, 2001, 2003, 2004, 2004.5])
    index = pd.Series([9, 7, 6, 5.5], [2000.3, 2002, 2003.7, 2005.2])
    data = ts.Catches("odd", catch, {"survey": index}, pd.Series([1, 1, 1, 0.5, 0.25], catch.index))
    model = ts.SPiCT(
        data,
        steps=4,
        seasons=1,
        stabilise=False,
        priors={"logn": False, "logalpha": False, "logbeta": False, "logbkfrac": [-0.3, 0.4]},
    )
    model.theta.start("logn", 0.5)
    m, capacity, q, n, sdb, sdf, sdi, sdc = model.theta.values[0].exp().tolist()

    def joint(flat):
        z, f = flat.view(2, -1)
        growth = n ** (n / (n - 1)) * m / ((n - 1) * capacity) * (1 - (z.exp() / capacity) ** (n - 1))
        total = minus_log_normal(z[1:], (z + (growth - f.exp() - sdb**2 / 2) / 4)[:-1], sdb / 2)
        total += minus_log_normal(f[1:], f[:-1] + 1e-8, sdf / 2) + minus_log_normal(
            z[0] - math.log(capacity), -0.3, 0.4
        )
        for value, first, last in ((30, 0, 4), (44, 12, 16), (20, 16, 18), (12, 18, 19)):
            total += minus_log_normal(((z + f)[first:last].exp().sum() / 4).log(), math.log(value), sdc)
        return total + minus_log_normal(z[[1, 8, 15, 21]] + math.log(q), torch.tensor(np.log(index.to_numpy())), sdi)

    mode = Laplace()(model.densities(model.theta.values), model.states).states
    assert model().item() == pytest.approx(
        dense_laplace(joint, torch.cat([mode[0, :, 0], model.log_f(mode)[0]]))[0].item(), abs=1e-9
    )


@pytest.mark.parametrize("estimator", ["state-space", "total"])
def test_discrete_state_estimators_equal_dense_algebra(estimator):
    index = DATA.indices["cpue"].drop([1995, 1996])
    model = ts.Production(
        replace(DATA, indices={"cpue": index.set_axis(index.index + 0.25)}),
        "fox",
        estimator=estimator,
        alpha=2,
        initial="free",
    )
    r, capacity, first, q, sd = model.theta.values[0].exp().tolist()
    years = (index.index - 1990).astype(int).tolist()

    def joint(states):
        z = torch.cat([states.new_tensor([math.log(first)]), states])
        expected = z.exp()[:-1] * (1 - r * (z[:-1] - math.log(capacity))) - torch.tensor(DATA.catch.to_numpy())
        seen = math.log(q) + 0.75 * z[years] + 0.25 * z[1:][years]
        return minus_log_normal(states, expected.log(), sd) + minus_log_normal(
            seen, torch.tensor(np.log(index.to_numpy())), 2 * sd
        )

    integrated, mode, _ = dense_laplace(joint, Laplace()(model.densities(model.theta.values), model.states).states)
    assert model().item() == pytest.approx((joint(mode) if estimator == "total" else integrated).item(), abs=1e-4)


@pytest.mark.parametrize("curve", ["schaefer", "fox", "pella-tomlinson"])
def test_reference_points_are_the_top_of_the_production_curve(curve):
    fit = ts.fit(ts.Production(deterministic_data(), curve))
    points, curve = fit.quantities().set_index("quantity")["estimate"], ts.advice.equilibrium(fit, 5001)
    top = curve.loc[curve["yield"].idxmax()]
    assert (top["yield"], top["biomass"], top["f"]) == pytest.approx(tuple(points[["msy", "bmsy", "fmsy"]]), rel=1e-3)


def test_stochastic_reference_points_are_equations_3_and_4_of_paper_vi():
    model = ts.KalmanSchaefer(SHORT)
    model.theta.start("logr", math.log(0.6)).start("logK", 5).start("logsdb", math.log(0.2))
    assert quantities_at(model, model.theta.values, model.states)["log_fmsy"].exp().item() == pytest.approx(
        0.3 - 2 * 1.4 / 3.4**2 * 0.04
    )
    assert quantities_at(model, model.theta.values, model.states)["log_bmsy"].exp().item() == pytest.approx(
        math.exp(5) / 2 * (1 - 0.04 / (0.3 * 1.7**2))
    )


def test_the_prawn_model_agrees_with_least_squares_and_recovers_the_truth():
    data = prawn_data()

    def residuals(logs):
        (survival, beta, delta, *biomass, q) = np.exp(logs)
        for year in range(39):
            biomass.append(
                survival * biomass[-1]
                - data.catch[year]
                + beta * data.covariates["recruitment"][year]
                - delta * data.covariates["predation"][year]
            )
        return np.log(data.indices["cpue"] / (q * np.array(biomass)))

    truth, found = np.log([0.7, 9, 3, 200, 0.5]), ts.fit(ts.Prawn(data)).parameters()[:5]
    np.testing.assert_allclose(
        found["estimate"], optimize.least_squares(residuals, truth, xtol=1e-13, ftol=1e-13).x, atol=1e-5
    )
    assert ((found["estimate"] - truth).abs() < 3 * found["sd"]).all()


def test_a_biomass_driven_below_zero_is_handled_smoothly():
    share = torch.tensor([-50, -1, FLOOR - 1e-12, FLOOR + 1e-12, 0.5], dtype=torch.float64, requires_grad=True)
    derivative = log_floored(share)
    assert derivative[-1].item() == math.log(0.5)
    for order in range(4):
        assert derivative.isfinite().all()
        assert derivative[2].item() == pytest.approx(derivative[3].item(), rel=1e-6), order
        (derivative,) = torch.autograd.grad(derivative.sum(), share, create_graph=True)
    model = ts.Production(DATA)
    model.theta.start("log_k", 5.0)
    assert gradient_of(model).isfinite().all()
    assert gradient_of(model)[0, 1] < 0


def test_the_grid_filter_and_smoother_are_exact_for_a_linear_model():
    series = np.array([0.3, -0.1, np.nan, 0.8, 0.5, 0.9])
    logs = (torch.tensor([math.log(0.4)], dtype=torch.float64), torch.tensor([math.log(0.3)], dtype=torch.float64))
    grid = Grid.of(
        torch.tensor([[-4.0, 5]], dtype=torch.float64), 1500, lambda x: 0.7 * x, torch.tensor(series)[None], logs
    )
    steps, seen = np.eye(6)[1:] - 0.7 * np.eye(6)[:-1], np.isfinite(series)
    covariance = np.linalg.inv(steps.T @ steps / 0.16 + np.diag(seen / 0.09))
    mean = covariance @ np.nan_to_num(series) / 0.09
    joint = -stats.norm.logpdf(steps @ mean, 0, 0.4).sum() - stats.norm.logpdf(series, mean, 0.3)[seen].sum()
    assert grid.nll().item() == pytest.approx(joint - np.linalg.slogdet(2 * np.pi * covariance)[1] / 2, abs=1e-4)
    np.testing.assert_allclose(torch.cat(grid.smoothed()), [mean, np.diag(covariance)], atol=1e-5)


@pytest.mark.parametrize(
    "build",
    [lambda data: ts.Production(data, estimator="state-space", alpha=2), lambda data: ts.SPiCT(data, n=2, steps=4)],
)
def test_a_late_index_and_a_missing_or_zero_catch_are_ordinary(build):
    late = replace(DATA, indices={"survey": DATA.indices["survey"]})
    gapped = replace(late, catch=late.catch.drop(2005).mask(lambda x: x.index == 1990, 0), durations=None)
    whole, broken = (ts.fit(build(data)) for data in (late, gapped))
    assert whole.converged[0] and broken.converged[0]
    # To SPiCT a zero is no observation, and its grid starts at the first that is one.
    assert broken.series("biomass")["year"].iloc[0] == (1991 if isinstance(broken.model, ts.SPiCT) else 1990)
    later = [x.series("b_over_bmsy").query("year >= 2000")["estimate"] for x in (whole, broken)]
    np.testing.assert_allclose(*later, rtol=0.1)
    assert any("2005 is filled in" in note or "missing: 1990" in note for note in broken.model.notes())


@pytest.mark.parametrize("build", [ts.Production, ts.SPiCT])
def test_a_short_series_without_contrast_gets_an_honest_status_and_a_hint(build):
    random = np.random.default_rng(0)
    catch, index = (pd.Series(level * np.exp(random.normal(0, 0.05, 8)), range(2000, 2008)) for level in (100, 2))
    row = ts.fit(build(ts.Catches("flat", catch, {"cpue": index}))).summary().iloc[0]
    assert not row.converged
    assert "lack contrast" in row.message


def test_an_index_can_be_left_out_and_the_laplace_approximation_checked():
    fit = ts.fit(MODELS["spict"]())
    alone = ts.fit(ts.SPiCT(ONE_INDEX, n=2, steps=4, priors={"logr": [-0.7, 0.5]}))
    left = ts.studies.leave_out(fit, ["survey"]).series("biomass")
    np.testing.assert_allclose(left["estimate"], alone.series("biomass")["estimate"], rtol=1e-3)
    check = ts.studies.laplace_check(fit, 1000, seed=1).table.iloc[0]
    assert abs(check.difference) < 0.2
    assert check.effective_draws > 500


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: ts.Production(DATA, "ricker"), "curve is 'ricker', which is not supported"),
        (lambda: ts.Production(DATA, alpha=2), "total and state-space estimators only"),
        (lambda: ts.Production(DATA, estimator="process"), "needs one index"),
        (lambda: ts.Prawn(DATA), "needs a series recruitment"),
        (lambda: ts.SPiCT(prawn_data()), "used by the prawn model only"),
        (lambda: ts.SPiCT(DATA, priors={"logqf": [0, 1]}), "logqf"),
        (lambda: ts.SPiCT(DATA, priors={"logr": [0, -1]}), r"give \[mean, sd\]"),
        (lambda: ts.SPiCT([DATA]), "one stock's Catches"),
        (lambda: ts.ThetaLogistic(np.ones(3)), "at least 6"),
    ],
)
def test_bad_settings_are_refused(build, message):
    with pytest.raises(ts.InputError, match=message):
        build()
