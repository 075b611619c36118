from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import torchstock as ts
from tests.support.models import Level, Sample, level_series
from tests.support.stocks import EXAMPLE

SIZE = 20


@pytest.fixture(scope="module")
def sample():
    return ts.fit(Sample(np.random.default_rng(0).normal(3, 2, (1, SIZE))))


def test_performance_agrees_with_normal_theory(sample):
    study = ts.studies.selftest(sample, 3000, seed=1, intervals=True)
    table, sd = study.table.set_index("quantity"), np.exp(sample.parameters()["estimate"][1])
    exact = {
        ("mean", "bias"): 0,
        ("mean", "rmse"): sd / SIZE**0.5,
        ("mean", "coverage"): 2 * stats.t.cdf(1.96 * (1 - 1 / SIZE) ** 0.5, SIZE - 1) - 1,
        ("log_sd", "bias"): stats.chi2(SIZE - 1).expect(lambda x: np.log(x / SIZE) / 2),
    }
    for (quantity, name), value in exact.items():
        assert abs(table[name][quantity] - value) < 3 * table[f"{name}_se"][quantity]
    assert table["bias_se"]["mean"] == pytest.approx(sd / (SIZE * 3000) ** 0.5, rel=0.05)
    assert table["rmse_se"]["mean"] == pytest.approx(sd / (2 * SIZE * 3000) ** 0.5, rel=0.1)


def test_sam_recovers_the_truth_with_honest_intervals(example_fit):
    study = ts.studies.selftest(example_fit, 100, seed=1, intervals=True)
    series = study.table.query("quantity in ['ssb', 'fbar', 'recruitment']")
    assert study.tables["convergence"]["rate"][0] >= 0.98
    assert abs(series["relative_error"].mean()) < 0.02
    assert 0.92 < series["coverage"].mean() < 0.97


def test_failed_replicates_are_counted_and_listed():
    base = ts.fit(Level(level_series(1)))
    limited = ts.fit(base.model, max_evaluations=9)
    with pytest.warns(ts.TorchstockWarning, match="left out of the statistics"):
        study = ts.studies.selftest(limited, 30, seed=1)
    members, row = study.summary(), study.tables["convergence"].iloc[0]
    assert len(members) == 30 > row.converged > 0
    assert row.failed.split() == [str(member) for member in members["member"][~members["converged"]]]
    assert (study.table["n"] == row.converged).all()


def test_a_cross_test_shows_the_bias_of_a_wrong_mortality(example_fit):
    stock = ts.read_stock(EXAMPLE)
    wrong = replace(stock, natural_mortality=stock.natural_mortality * 2, fleets=stock.fleets[:2], config_path=None)
    estimation = {"right": example_fit, "wrong": ts.fit(ts.SAM(wrong, ts.SAMConfig(fbar=[3, 5])))}
    study = ts.studies.crosstest({"true": example_fit}, estimation, 12, seed=5)
    error = study.table.query("quantity == 'recruitment'").groupby("scenario")["relative_error"].mean()
    assert abs(error["true / right"]) < 0.05 < 1 < error["true / wrong"]
    same = ts.studies.selftest(example_fit, 12, seed=5).summary()["nll"]
    np.testing.assert_allclose(study.summary()["nll"][:12], same, atol=1e-9)
    with pytest.raises(ts.InputError, match="does not simulate Autumn in 2000"):
        ts.studies.crosstest(estimation["wrong"], example_fit, 2, seed=1)


def test_parametric_bootstrap_limits_agree_with_normal_theory(sample):
    table = ts.studies.bootstrap(sample, 4000, seed=1, level=0.9).table.set_index("quantity")
    mean, log_sd = table.loc["mean"], table.loc["log_sd"]
    np.testing.assert_allclose(
        mean[["percentile_low", "percentile_high"]].astype(float),
        mean[["delta_low", "delta_high"]].astype(float),
        atol=0.04,
    )
    shift = stats.norm.ppf(stats.chi2.cdf(SIZE, SIZE - 1))
    for kind, tails in (("percentile", [0.05, 0.95]), ("bc", stats.norm.cdf(2 * shift + stats.norm.ppf([0.05, 0.95])))):
        exact = log_sd["estimate"] + np.log(stats.chi2.ppf(tails, SIZE - 1) / SIZE) / 2
        np.testing.assert_allclose(log_sd[[f"{kind}_low", f"{kind}_high"]].astype(float), exact, atol=0.025)


def test_the_recommended_limits_are_exact_for_a_normal_sample():
    """In a sample of 6 the delta method is far off, but the pivots follow Student's t and χ²."""
    values = np.random.default_rng(0).normal(3, 2, 6)
    table = ts.studies.bootstrap(ts.fit(Sample(values[None])), 4000, level=0.9).table.set_index("quantity")
    student = stats.t.interval(0.9, 5, values.mean(), stats.sem(values))
    np.testing.assert_allclose(table.loc["mean", ["low", "high"]].astype(float), student, atol=0.07)
    log_sd = table.loc["log_sd"]
    lowest, highest = 6 * values.var() / np.exp(2 * log_sd[["high", "low"]].astype(float))
    assert stats.chi2.cdf(highest, 5) - stats.chi2.cdf(lowest, 5) == pytest.approx(0.9, abs=0.015)
    assert log_sd["corrected"] == pytest.approx(np.log(6 * values.var() / stats.chi2.median(5)) / 2, abs=0.035)
    delta_holds = 2 * stats.t.cdf(stats.norm.ppf(0.95) * (5 / 6) ** 0.5, 5) - 1
    assert table["delta_coverage"]["mean"] == pytest.approx(delta_holds, abs=0.02)


def test_a_study_describes_itself_and_writes_its_plot(example_fit, tmp_path, quick_plots):
    study = ts.studies.crosstest({"<b>": example_fit}, example_fit, 12)
    assert "12 of 12 refits converged" in repr(study)
    assert len(repr(study).splitlines()) < 15
    assert "&lt;b&gt; / estimation" in study._repr_html_()
    assert "read the relative errors" in study.notes[0]
    assert ts.studies.selftest(example_fit, 4, states="history").notes == []
    study.write(tmp_path)
    assert (tmp_path / "crosstest.png").read_bytes().startswith(b"\x89PNG")
    series = pd.read_csv(tmp_path / "series.csv").query("quantity == 'recruitment' and year == 2010")
    np.testing.assert_allclose(
        series["truth"], example_fit.simulate(12).states[:, example_fit.model.years.index(2010), 0].exp()
    )
    ts.studies.Study("mine", {"table": series}).write(tmp_path / "mine")


def test_a_residual_bootstrap_of_a_sample_resamples_its_values():
    values = np.array([0.0] * 8 + [10] * 2)
    with pytest.warns(ts.TorchstockWarning):  # a resample of zeros alone has no variance
        study = ts.studies.bootstrap(ts.fit(Sample(values[None]), max_evaluations=60), 400, seed=1, kind="residual")
    means = study.parameters().query("parameter == 'mean'")["estimate"][study.summary()["converged"].to_numpy()]
    np.testing.assert_allclose(means, means.round(), atol=1e-3)
    assert (means.round() == 2).sum() / 400 == pytest.approx(stats.binom.pmf(2, 10, 0.2), abs=0.06)


@pytest.mark.parametrize("kind", ["parametric", "residual"])
def test_bootstrap_intervals_of_sam_are_near_the_delta_method_s(example_fit, kind):
    study = ts.studies.bootstrap(example_fit, 120, seed=1, kind=kind)
    ssb = study.table.query("quantity == 'ssb'")
    widths = np.log(ssb["high"] / ssb["low"]) / np.log(ssb["delta_high"] / ssb["delta_low"])
    assert 0.85 < widths.median() < 1.15
    recruitment_sd = study.table.set_index("quantity").loc["logSdLogN[0]"]
    assert recruitment_sd["low"] < recruitment_sd["estimate"] < recruitment_sd["high"]
    assert recruitment_sd["high"] - recruitment_sd["low"] > 0.7 * (
        recruitment_sd["delta_high"] - recruitment_sd["delta_low"]
    )
    np.testing.assert_allclose(study.series("ssb").groupby("year")["estimate"].median(), ssb["estimate"], rtol=0.05)
