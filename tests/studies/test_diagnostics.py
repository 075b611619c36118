from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import integrate, optimize, stats

import torchstock as ts
from tests.support.models import Formula, Level, Sample, kalman, level_series
from tests.support.stocks import EXAMPLE
from torchstock.engine import Normal, Term
from torchstock.studies._residuals import ljung_box

VALUES = np.random.default_rng(0).normal(3, 2, 20)


def cut_stock(ends):
    stock = ts.read_stock(EXAMPLE)
    return replace(
        stock, fleets=[replace(x, values=x.values.loc[:end]) for x, end in zip(stock.fleets, ends, strict=True)]
    )


@pytest.mark.parametrize(("cut", "autumn_end"), [("time", 2012), ("fleet", 2009)])
@pytest.mark.filterwarnings("ignore:Autumn ended earlier")
def test_a_peel_equals_a_fit_of_files_cut_by_time(cut, autumn_end):
    study = ts.studies.retro(ts.fit(ts.SAM(cut_stock([2023, 2024, 2012]))), 3, cut=cut)
    alone = ts.fit(ts.SAM(cut_stock([2020, 2021, autumn_end])))
    assert study.summary()["nll"][2] == pytest.approx(alone.nll[0], abs=1e-6)
    np.testing.assert_allclose(
        study.series("ssb").query("member == 3")["estimate"], alone.series("ssb")["estimate"], rtol=1e-4
    )


def test_a_failed_peel_is_named_and_left_out_of_mohn_s_rho(example_fit):
    needed = ts.studies.retro(example_fit, 8).summary()["evaluations"]
    with pytest.warns(ts.TorchstockWarning, match="did not converge"):
        study = ts.studies.retro(ts.fit(example_fit.model, max_evaluations=int(needed.max()) - 1), 8)
    row, peels = study.table.iloc[0], study.tables["peels"].query("quantity == 'ssb' and converged")
    assert row.peels_failed.split() == [str(peel + 1) for peel in np.flatnonzero(needed == needed.max())]
    assert row.peels_used.split() == [str(peel) for peel in peels["peel"]]
    assert row.rho == pytest.approx((peels["estimate"] / peels["full"] - 1).mean())


def test_jitter_lists_each_optimum_with_its_starts():
    fit = ts.fit(Formula(lambda x: ((x**2 - 1) ** 2 + 0.2 * x).sum(1), [[1.0]]))
    with pytest.warns(ts.TorchstockWarning, match="lower than the fit"):
        table = ts.studies.jitter(fit, 40, seed=1, sd=1.5).table
    roots = np.sort(np.roots([4, 0, -4, 0.2]))[[0, 2]]
    np.testing.assert_allclose(table["nll"], (roots**2 - 1) ** 2 + 0.2 * roots, atol=1e-6)
    assert table["starts"].sum() == 40
    assert table["starts"].min() >= 5


def test_profiles_agree_with_normal_theory():
    study = ts.studies.profile(ts.fit(Sample(VALUES[None])), ["mean", "log_sd"], points=13)
    surface, limits = study.tables["profile"], study.table[["low", "high"]].to_numpy()
    exact = [
        -stats.norm.logpdf(VALUES, mean, np.exp(log_sd)).sum()
        for mean, log_sd in surface[["mean", "log_sd"]].to_numpy()
    ]
    np.testing.assert_allclose(surface["nll"], exact)
    half = VALUES.std() * np.sqrt(np.expm1(3.8415 / 20))
    np.testing.assert_allclose(limits[0], VALUES.mean() + np.array([-half, half]), atol=2e-3)
    shifts = [optimize.brentq(lambda d: 20 * (2 * d + np.expm1(-2 * d)) - 3.8415, 0, end) for end in (-2, 2)]
    np.testing.assert_allclose(limits[1], np.log(VALUES.std()) + shifts, atol=2e-3)


def test_a_profile_that_stays_low_has_no_limit():
    with pytest.warns(ts.TorchstockWarning, match="widen its range"):
        row = ts.studies.profile(
            ts.fit(Sample(VALUES[None])), "mean", ranges={"mean": (VALUES.mean() - 0.1, 9)}
        ).table.iloc[0]
    assert np.isnan(row.low)
    assert row.high > row.estimate


def test_one_step_residuals_are_the_kalman_innovations():
    series = level_series(1)
    series[0, 20:23] = np.nan
    fit = ts.fit(Level(series))
    study = ts.studies.residuals(fit)
    exact = kalman(series[0], *fit.parameters()["estimate"], prior_variance=100)[1]
    np.testing.assert_allclose(study.tables["residuals"]["residual"][2:], exact[1:], atol=1e-7)
    assert study.table["normality_p"][0] == pytest.approx(stats.shapiro(exact[1:], nan_policy="omit").pvalue, abs=0.01)


def test_ljung_box_by_hand_and_under_the_null():
    # Alternating signs: the lag-1 autocorrelation is -9/10 and the lag-2 one is 8/10.
    assert ljung_box(np.array([1.0, -1] * 5)) == pytest.approx((10 * 12 * (0.81 / 9 + 0.64 / 8), 2))
    noise = np.random.default_rng(1).normal(size=(600, 80))
    noise[:, 30:40] = np.nan
    assert np.mean([stats.chi2.sf(*ljung_box(row)) < 0.05 for row in noise]) == pytest.approx(0.05, abs=0.025)


def test_importance_sampling_finds_the_laplace_error():
    counts = torch.tensor([[0.0, 0, 1, 0, 4, 2]])

    class Counts(ts.Model):
        def terms(self, theta):
            x = self.latent[:, 0]
            return [Normal(x, theta["mean"], torch.zeros(1)), Term(lambda x, n: x.exp() - n * x, x, self.counts)]

    fit = ts.fit(Counts({"mean": 0.0}, torch.zeros(1, 6, 1), {"counts": counts}))
    mean, row = fit.parameters()["estimate"][0], ts.studies.laplace_check(fit, 20_000, seed=1).table.iloc[0]
    areas = [
        integrate.quad(lambda x, n=n: stats.norm.pdf(x, mean) * np.exp(n * x - np.exp(x)), -9, 6)[0]
        for n in counts[0].tolist()
    ]
    assert abs(row.sampled_nll + np.log(areas).sum()) < 3 * row.difference_se < abs(row.difference)
    assert abs(ts.studies.laplace_check(ts.fit(Level(level_series(1))), 60, seed=1).table["difference"][0]) < 1e-8


def test_the_likelihood_ratio_test_agrees_with_normal_theory():
    free, null = Sample(VALUES[None]), Sample(VALUES[None])
    null.theta.fix("mean", 2)
    row = ts.studies.compare({"free": ts.fit(free), "null": ts.fit(null)}).table.iloc[1]
    statistic = 20 * np.log(np.mean((VALUES - 2) ** 2) / VALUES.var())
    assert (row.member, row.against, row.df) == ("free", "null", 1)
    assert (row.lr_statistic, row.p_value) == pytest.approx((statistic, stats.chi2.sf(statistic, 1)))
    with pytest.raises(ts.InputError, match="different observations"):
        ts.studies.compare({"one": ts.fit(free), "other": ts.fit(Sample(VALUES[None, 1:]))})


def test_an_ellipse_has_the_area_of_its_outline_and_the_fit_s_own_errors(example_fit):
    study = ts.studies.ellipse(example_fit)
    row, (x, y) = study.table.iloc[0], np.log(study.tables["outline"][["x", "y"]].to_numpy().T)
    assert row.area == pytest.approx(abs(np.sum(x[:-1] * y[1:] - x[1:] * y[:-1])) / 2, rel=1e-3)
    ssb = example_fit.series("ssb").iloc[-1]
    assert (row.x, row.x_sd) == pytest.approx((ssb.estimate, np.log(ssb.high / ssb.estimate) / 1.96), rel=1e-5)
    assert row.correlation < 0
    plain = ts.studies.ellipse(ts.fit(Sample(VALUES[None])), "mean", "log_sd").table.iloc[0]
    assert plain.area == pytest.approx(np.pi * 5.9915 * VALUES.std() / 20 / 2**0.5, rel=1e-4)
