"""SPiCT's options on a simulated stock: in simulation, studies and the closed loop, and when saved."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import torchstock as ts
from tests.support.stocks import CATCHES
from torchstock.engine.autodiff.terms import evaluate
from torchstock.engine.laplace.marginal import Laplace
from torchstock.engine.laplace.uncertainty import joint_of
from torchstock.fitting import rng
from torchstock.models.biomass.base import blank_data

pytestmark = pytest.mark.filterwarnings("ignore::torchstock.TorchstockWarning")
DATA = ts.read_catches(CATCHES)
CPUE = DATA.indices["cpue"]
USUAL = {"n": 2, "steps": 4, "priors": {"logr": [-0.7, 0.5], "logsdb": [-2.5, 0.3], "logsdc": [-2.5, 0.3]}}


def quarterly():
    shares = np.array([0.4, 0.3, 0.1, 0.2]) * np.random.default_rng(1).lognormal(0, 0.1, (len(DATA.catch), 4))
    times = (DATA.catch.index.to_numpy()[:, None] + np.arange(4) / 4).ravel()
    return replace(DATA, catch=pd.Series((DATA.catch.to_numpy()[:, None] * shares).ravel(), times), durations=None)


def with_outlier():
    return replace(DATA, indices={**DATA.indices, "cpue": CPUE.mask(CPUE.index == 2005, 5 * CPUE)})


def with_prior(data, priors, **settings):
    return ts.SPiCT(data, **USUAL | {"priors": USUAL["priors"] | priors}, **settings)


OPTIONS = {
    "factors": lambda: ts.SPiCT(
        replace(DATA, sd_factors={"cpue": pd.Series(np.linspace(3, 0.5, 35), CPUE.index)}), **USUAL
    ),
    "seasons": lambda: ts.SPiCT(quarterly(), **USUAL | {"steps": 8}),
    "robust": lambda: ts.SPiCT(with_outlier(), robust="cpue", **USUAL),
    "effort": lambda: with_prior(replace(DATA, indices={}, effort=DATA.catch / CPUE), {"logsde": [-2, 0.3]}),
    "regimes": lambda: ts.SPiCT(DATA, regime_starts=[2005], reference_points="deterministic", n=2, steps=4),
    "growth": lambda: with_prior(DATA, {"logsdm": [-2, 0.3], "logpsi": [-1.5, 0.3]}, time_varying_growth=True),
    "spinup": lambda: with_prior(DATA, {"logbkfrac": [-0.1, 0.2], "logq": {"cpue": [-4, 1]}}, spinup_steps=10),
}


@pytest.fixture(scope="module", params=OPTIONS)
def fit(request):
    model = OPTIONS[request.param]()
    if model.settings.robust:
        model.theta.fix("logitpp").fix("logp1robfac")
    return ts.fit(model)


def test_it_converges_with_a_narrow_hessian_and_survives_saving(fit, tmp_path):
    assert fit.converged[0]
    assert joint_of(Laplace(), fit.model).plan.layout.bandwidth <= 3 * fit.model.states.shape[2]
    fit.save(tmp_path / "fit.npz")
    loaded = ts.load(tmp_path / "fit.npz")
    assert loaded.model.structure() == fit.model.structure()
    assert loaded.model().item() == pytest.approx(fit.nll[0], abs=1e-7)


def test_simulated_data_follow_the_density_that_is_fitted(fit):
    drawn = fit.simulate(100, seed=1)
    theta = drawn.theta.unpack(drawn.theta.values.detach())
    for density in drawn.process(theta):
        steps = replace(density, value=evaluate(density.value, drawn.states)).standardised(drawn.states)
        assert (steps.mean().item(), steps.std().item()) == pytest.approx((0, 1), abs=0.03)
    for each in drawn.observations(theta):
        errors = each.density(drawn.observed).standardised(drawn.states)
        assert stats.kstest(errors.flatten(), "norm").pvalue > 1e-3


def test_a_year_s_advance_is_the_fit_s_own_forecast(fit):
    row = ts.advice.project(fit, f=fit.series("f")["estimate"].iloc[-2]).iloc[0]
    expected = (fit.series("catch")["estimate"].iloc[-1], fit.series("biomass")["estimate"].iloc[-1])
    assert (row["catch"], row["biomass_after"]) == pytest.approx(expected, rel=1e-5)


@pytest.mark.slow
def test_the_bootstrap_peels_and_an_interim_catch_take_it(fit):
    for kind in ("parametric", "residual"):
        status = ts.studies.bootstrap(fit, 6, kind=kind, states="conditional").summary()["status"]
        assert status.isin(["converged", "unreliable"]).sum() >= 5
    retro = ts.studies.retro(fit, 2, cut="spict")
    data = fit.model.catches()
    shorter = replace(
        data,
        catch=data.catch.loc[:2023.9],
        indices={name: index.loc[:2023.9] for name, index in data.indices.items()},
        effort=None if data.effort is None else data.effort.loc[:2023.9],
    )
    alone = fit.model.rebuilt(shorter)
    alone.theta.fixed = fit.model.theta.fixed
    assert retro.summary()["nll"][0] == pytest.approx(ts.fit(alone, standard_errors=False).nll[0], abs=1e-4)
    assert len(ts.studies.process_residuals(fit).table) == fit.model.states.shape[2]
    expected = fit.series("catch")["estimate"].iloc[-1]
    plain, given = (ts.advice.manage(fit, year=2026, scenarios="Fmsy", interim_catch=x) for x in (None, expected))
    assert given["catch"][0] == pytest.approx(plain["catch"][0], rel=1e-4)


@pytest.mark.slow
def test_the_closed_loop_takes_it(fit):
    study = ts.advice.closed_loop(fit, {"f": ts.advice.ConstantF(0.15)}, years=2, replicates=3)
    assert study.table["failed"][0] <= 1


def test_a_forecast_goes_on_from_the_last_growth(fit):
    f = fit.series("f")["estimate"].iloc[-2]
    expected = ts.advice.project(fit, 3, f=f)["biomass"]
    study = ts.advice.closed_loop(fit, {"f": ts.advice.ConstantF(f)}, 3, 1, estimation="perfect", noise_free=True)
    np.testing.assert_allclose(study.tables["paths"]["biomass"], expected, rtol=1e-6)


def test_robust_errors_are_drawn_from_the_mixture():
    model = OPTIONS["robust"]()
    theta = model.theta.unpack(model.theta.values.detach())
    noise = torch.tensor(stats.norm.ppf(np.linspace(0.001, 0.999, 999)))
    errors = (model.coming_observation(theta, "cpue", torch.zeros(1), noise) - theta["logq"][0, 0]) / 0.2
    mixture = 0.95 * stats.norm.cdf(errors) + 0.05 * stats.norm.cdf(errors / 15)
    np.testing.assert_allclose(mixture, np.linspace(0.001, 0.999, 999), atol=1e-9)


def test_coming_growth_has_the_variance_of_the_process():
    model = OPTIONS["growth"]().select([0] * 4000)
    theta = model.theta.unpack(model.theta.values.detach())
    noise = rng.draws(1, range(4000), lambda stream: stream.standard_normal(80), model.states)
    deviations = model.coming_parameters(theta, 80, noise)[-1]["growth_deviation"]
    assert deviations.std().item() == pytest.approx(0.1 / math.sqrt(2 * 0.1), rel=0.05)


def test_two_seasons_are_a_line_from_new_year_to_mid_year():
    model = ts.SPiCT(DATA, seasons=2, steps=8)
    model.theta.start("logphi", 1.0)
    assert model.seasons.log_factors(model.theta.unpack())[0].tolist() == [0, 0.25, 0.5, 0.75, 1, 0.75, 0.5, 0.25]


def test_a_fit_that_was_saved_without_a_start_or_seasons_keeps_its_grid():
    data = quarterly()
    data = replace(data, catch=data.catch.loc[1990.5:], indices={"survey": DATA.indices["survey"]})
    old = ts.SPiCT(data, steps=4, start=1990, seasons=1)
    first_keys = ("n", "alpha", "beta", "priors", "stabilise", "steps")
    structure = old.structure() | {"config": {key: old.structure()["config"][key] for key in first_keys}}
    restored = ts.SPiCT.restore(structure, {})
    assert (restored.times, restored.theta.names) == (old.times, old.theta.names)
    new = ts.SPiCT(blank_data(structure), steps=4)
    assert (old.times[0], new.times[0], new.seasons.count) == (1990, 1990.5, 4)


def test_a_prior_that_regimes_leave_idle_is_warned_of():
    with pytest.warns(ts.TorchstockWarning, match="prior logr is not used"):
        model = ts.SPiCT(DATA, regime_starts=[2005], **USUAL)
    assert "logr" not in model.priors_in_terms()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"seasons": 3}, "choose from 1, 2, 4"),
        ({"robust": ["lpue"]}, "choose from catch, cpue, survey"),
        ({"regime_starts": [1980]}, "a time in regime_starts"),
        ({"regime_starts": [2010, 2000]}, "each later than the last"),
        ({"regime_starts": [2000], "time_varying_growth": True}, "cannot be combined"),
        ({"spinup_steps": -1}, "spinup_steps is -1"),
        ({"start": 1995}, "start is 1995"),
        ({"reference_points": "d"}, "choose from stochastic, deterministic"),
        ({"priors": {"logq": {"lpue": [0, 1]}}}, "an index in the prior logq"),
        ({"priors": {"logq": [[0, 1]]}}, "one for each of cpue, survey"),
        ({"priors": {"logB": [5, 1]}}, r"\[mean, sd, time\]"),
        ({"priors": {"logB": [5, 1, 2000.1]}}, "no grid point; give 2000.125"),
        ({"priors": {"logsdm": [0, 1]}}, "needs time_varying_growth"),
        ({"priors": {"logngamma": [3, 6]}, "n": 0.8}, "needs an n above 1"),
    ],
)
def test_bad_settings_are_refused(settings, message):
    with pytest.raises(ts.InputError, match=message):
        ts.SPiCT(DATA, **settings)
