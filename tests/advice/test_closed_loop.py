from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchstock as ts
from tests.support.stocks import CATCHES, EXAMPLE, tiny_stock
from torchstock.advice import ConstantCatch, ConstantF, HockeyStick, closed_loop

PERFECT = {"seed": 1, "estimation": "perfect", "noise_free": True}
RULES = {"low": ConstantF(0.1), "high": ConstantF(0.5)}


@pytest.fixture(scope="module")
def schaefer():
    return ts.fit(ts.Production(ts.read_catches(CATCHES)))


@pytest.fixture(scope="module")
def assessed(example_fit, tmp_path_factory):
    out = tmp_path_factory.mktemp("loop")
    return closed_loop(example_fit, RULES, 4, 4, seed=1, out=out / "study", logdir=out / "runs", chunk_size=4), out


def test_a_biomass_settles_at_its_equilibrium_under_each_rule(schaefer):
    points = schaefer.quantities().set_index("quantity")["estimate"]
    r, k = 2 * points["fmsy"], 2 * points["bmsy"]
    rules = {"f": ConstantF(r / 4), "catch": ConstantCatch(3 * r * k / 16), "stick": HockeyStick(r, k)}
    last = closed_loop(schaefer, rules, 150, 1, **PERFECT).tables["paths"].groupby("rule", sort=False).last()
    np.testing.assert_allclose(last["biomass"], [0.75 * k, 0.75 * k, 0.5 * k], rtol=1e-6)


def test_a_stock_by_age_settles_at_its_equilibrium(example_fit):
    stock, series = example_fit.model.stock(), example_fit.series("recruitment")
    last = closed_loop(example_fit, {"f": ConstantF(0.3)}, 80, 1, recruitment="recent", **PERFECT).tables["paths"]
    f = np.exp(example_fit.states().query("year == year.max()")["estimate"].to_numpy()[len(stock.ages) :])
    f = np.append(f, [f[-1]] * (len(stock.ages) - len(f)))
    f *= 0.3 / example_fit.series("fbar")["estimate"].iloc[-1]
    m, weight, mature = (
        x[-3:].mean().to_numpy() for x in (stock.natural_mortality, stock.stock_weight, stock.maturity)
    )
    n = series["estimate"][-10:].mean() * np.exp(-np.cumsum([0, *(f + m)[:-1]]))
    n[-1] /= 1 - np.exp(-(f + m)[-1])
    assert last["fbar"].iloc[-1] == pytest.approx(0.3)
    assert last["ssb"].iloc[-1] == pytest.approx((n * weight * mature).sum(), rel=1e-6)


def test_the_refitted_assessment_tracks_the_true_stock(assessed):
    paths, table = assessed[0].tables["paths"], assessed[0].table.set_index("rule")
    assert table["assessments"].tolist() == [16, 16] and not paths["failed"].any()
    assert np.corrcoef(np.log(paths["perceived"]), np.log(paths["ssb"]))[0, 1] > 0.8
    assert 0.01 < np.log(paths["perceived"] / paths["ssb"]).std() < 0.3
    np.testing.assert_allclose(paths["catch"], paths["advice"], rtol=1e-6)
    assert table["ssb"]["low"] > table["ssb"]["high"]


def test_a_resumed_or_smaller_loop_gives_the_same_paths(example_fit, assessed):
    study, out = assessed
    sorted((out / "study").rglob("*.npz"))[0].unlink()
    resumed = closed_loop(example_fit, RULES, 4, 4, seed=1, out=out / "study")
    pd.testing.assert_frame_equal(resumed.tables["paths"], study.tables["paths"])
    alone = closed_loop(example_fit, {"high": RULES["high"]}, 2, 1, seed=1).tables["paths"]
    together = study.tables["paths"].query("rule == 'high' and replicate == 0")
    np.testing.assert_allclose(alone["perceived"], together["perceived"][:2], rtol=1e-3)
    with pytest.raises(ts.InputError, match="another study"):
        closed_loop(example_fit, RULES | {"low": ConstantF(0.2)}, 4, 4, seed=1, out=out / "study")


def test_the_log_follows_the_years(assessed):
    log = EventAccumulator(str(next((assessed[1] / "runs").rglob("events*")).parent)).Reload()
    assert len(log.Scalars("loop/share_failed")) == 8 and log.Tags()["images"]


def test_failed_assessments_leave_the_quota_standing_and_are_counted(example_fit):
    def unsettled(stock):
        return ts.XSA(stock, maxit=2)

    with pytest.warns(ts.TorchstockWarning, match="6 of 6 assessments failed"):
        study = closed_loop(example_fit, {"f": ConstantF(0.3)}, 3, 2, seed=1, estimation=unsettled)
    assert study.table["failed"][0] == 6
    assert (study.tables["paths"].groupby("replicate")["advice"].nunique() == 1).all()


@pytest.mark.slow
def test_other_models_can_assess(example_fit, schaefer):
    for fit, estimation, name in ((example_fit, ts.Separable, "ssb"), (schaefer, None, "biomass")):
        paths = closed_loop(fit, {"f": ConstantF(0.15)}, 3, 3, seed=1, estimation=estimation).tables["paths"]
        assert not paths["failed"].any() and 0 < np.abs(np.log(paths["perceived"] / paths[name])).median() < 0.4


def test_implementation_error_keeps_the_mean_catch_and_risk_counts_the_years_under_the_limit(schaefer):
    limit = schaefer.series("biomass")["estimate"].iloc[-1]
    rules = {"own": lambda seen: ("catch", 0.1 * seen.stock)}
    study = closed_loop(schaefer, rules, 10, 300, seed=1, estimation="perfect", implementation_sd=0.3, limit=limit)
    paths = study.tables["paths"]
    ratio = paths["catch"] / paths["advice"]
    assert ratio.mean() == pytest.approx(1, abs=0.02) and np.log(ratio).std() == pytest.approx(0.3, abs=0.02)
    assert 0 < study.table["risk"][0] == pytest.approx((paths["biomass"] < limit).mean())


@pytest.mark.parametrize("settling_years", [0, 2])
def test_every_column_of_the_performance_follows_from_the_paths(settling_years):
    schaefer = ts.fit(ts.Production(ts.read_catches(CATCHES), estimator="state-space"))

    def silent_in_one_year(seen):
        return "f", np.nan if seen.year == 2026 else 0.35

    rules = {"steady": ConstantF(0.2), "gap": silent_in_one_year}
    limit = schaefer.series("biomass")["estimate"].iloc[-1]
    with pytest.warns(ts.TorchstockWarning, match="7 of 70 assessments failed"):
        study = closed_loop(schaefer, rules, 5, 7, limit=limit, implementation_sd=0.4, settling_years=settling_years)
    for row, (rule, failed) in zip(study.table.to_dict("records"), {"steady": 0, "gap": 7}.items(), strict=True):
        paths = study.tables["paths"].query("rule == @rule")
        biomass, catch, perceived = (paths[x].to_numpy().reshape(7, 5) for x in ("biomass", "catch", "perceived"))
        counted = np.s_[:, settling_years:]
        under = biomass[counted] < limit
        # The first counted year has a change only if a year comes before it.
        changes = np.abs(np.diff(catch))[:, max(settling_years - 1, 0) :]
        expected = {
            "risk": under.mean(),
            "risk_se": under.mean(1).std(ddof=1) / np.sqrt(7),
            "highest_yearly_risk": under.mean(0).max(),
            "catch": np.median(catch[counted].mean(1)),
            "biomass": np.median(biomass[counted].mean(1)),
            "catch_variability": np.median(changes.mean(1) / catch[counted].mean(1)),
            "assessment_error": np.nanmedian(perceived[counted] / biomass[counted]) - 1,
            "assessments": 35,
            "failed": failed,
        }
        assert row.pop("rule") == rule
        assert row == pytest.approx(expected, rel=1e-12)
        yearly = study.tables["years"].query("rule == @rule and quantity == 'biomass'")[["estimate", "low", "high"]]
        np.testing.assert_allclose(yearly.T, np.quantile(biomass, [0.5, 0.025, 0.975], axis=0))
    # No column is right by being zero, or by being equal to another.
    assert (study.table.drop(columns="rule") != 0).any().all()
    assert (study.table["risk"] < study.table["highest_yearly_risk"]).any()


def test_a_rule_that_gives_no_target_is_refused(schaefer):
    with pytest.raises(ts.InputError, match="a rule must give"):
        closed_loop(schaefer, {"bad": lambda seen: 0.3}, 2, 2, seed=1)


def seen_by(fit, years=2, **options):
    """What a rule of constant F perceives in each year, and the paths."""
    seen = []
    rules = {"rule": lambda perceived: seen.append(perceived) or ("f", 0.2)}
    paths = closed_loop(fit, rules, years, 2, **options).tables["paths"]
    return seen[-years:], paths


def test_another_model_gets_the_sum_of_the_fleets_and_their_fbar_ages():
    stock = ts.read_stock(EXAMPLE)
    catch, random = stock.fleets[0], np.random.default_rng(1)
    halves = [
        replace(catch, name=name, values=catch.values * random.lognormal(np.log(0.5), 0.25, catch.values.shape))
        for name in ("catch", "nets")
    ]
    fit = ts.fit(ts.SAM(replace(stock, fleets=[*halves, *stock.surveys], config_path=None), ts.SAMConfig(fbar=(1, 3))))
    paths = seen_by(fit, estimation=ts.Separable, noise_free=True)[1]
    # The first assessment has only the real data, so it can be made by hand.
    summed = replace(catch, values=halves[0].values + halves[1].values)
    by_hand = ts.fit(ts.Separable(replace(stock, fleets=[summed, *stock.surveys], config_path=None), fbar=(1, 3)))
    options = {"on": [("multiplier", 1), ("multiplier", 1)], "rule": [("multiplier", 1), ("f", 0.2)]}
    expected = ts.advice.forecast(by_hand, options, replicates=0, biology_years=3).table.groupby("option").last()
    np.testing.assert_allclose(paths["perceived"][0], expected["ssb"]["on"], rtol=1e-3)
    np.testing.assert_allclose(paths["advice"][0], expected["catch"]["rule"], rtol=1e-3)
    errors = ts.studies.crosstest(fit, ts.Separable(fit.model.stock()), 4, states="fitted").table
    assert abs(errors.query("quantity == 'ssb'")["relative_error"].mean()) < 0.1


def test_a_rule_is_told_what_happened_in_the_year_before(example_fit, schaefer):
    assert seen_by(schaefer, **PERFECT)[0][0].catch[0] == ts.read_catches(CATCHES).catch.iloc[-1]
    np.testing.assert_allclose(seen_by(example_fit, **PERFECT)[0][1].f, 0.2)
    stock = ts.read_stock(EXAMPLE)
    fit = ts.fit(ts.SAM(replace(stock, fleets=[fleet.up_to(2023) for fleet in stock.fleets])))
    seen, paths = seen_by(fit, implementation_sd=0.8)
    first = paths[paths["year"] == 2024]
    assert (
        np.abs(np.log(seen[1].catch / first["catch"])).sum() < np.abs(np.log(seen[1].catch / first["advice"])).sum() / 2
    )


def test_supplied_variances_go_on():
    variances = tiny_stock().fleets[1].values * 0 + 0.04
    longer = tiny_stock(variances=variances.fillna(0.04)).extended(3, sampled=True).fleets[1]
    np.testing.assert_allclose(longer.variances.loc[2012], 0.04)
    longer = tiny_stock(covariances={2009: np.eye(3) / 4}).extended(3, sampled=True).fleets[1]
    np.testing.assert_allclose(longer.covariances[2012], np.eye(3) / 4)


def test_a_rule_with_another_threshold_is_another_study(schaefer, tmp_path):
    def run(threshold):
        return closed_loop(schaefer, {"r": lambda x: ("f", 0.2 * (x.stock > threshold))}, 2, 1, out=tmp_path, **PERFECT)

    start = schaefer.series("biomass")["estimate"].iloc[-1]
    assert run(0.9999 * start).table.equals(run(0.9999 * start).table)
    with pytest.raises(ts.InputError, match="another study"):
        run(1.0001 * start)
