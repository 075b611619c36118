"""Reference points and forecasts: against SAM's, against plain arithmetic, and at the edges."""

from dataclasses import replace

import numpy as np
import pytest

import torchstock as ts
from tests.models.sam.test_reference import fitted
from tests.support.operators import operators_of
from tests.support.stocks import CATCHES, EXAMPLE

QUANTITIES = ("fbar", "recruitment", "ssb", "catch")


@pytest.fixture(scope="module")
def schaefer():
    return ts.fit(ts.Production(ts.read_catches(CATCHES)))


def wide(study, column="estimate"):
    return study.tables["forecast"].pivot(index="year", columns="quantity", values=column)


def targets_of(expected):
    pairs = zip(*(expected["forecast"]["settings"][name] for name in ("fscale", "fval")), strict=True)
    return [("f", value) if scale is None else ("multiplier", scale) for scale, value in pairs]


@pytest.mark.filterwarnings("ignore::torchstock.TorchstockWarning")
@pytest.mark.parametrize("name", ["nscod", "nsher"])
class TestAgainstSam:
    def test_reference_points(self, reference, name):
        fit, expected = fitted(reference, name)
        points = expected["reference_points"]["optimised"]
        table = ts.advice.reference_points(fit, years=4, replicates=200).table
        table = table[table["method"] == "deterministic"].set_index("quantity")
        for theirs, ours in (("Fmax", "fmax"), ("F01", "f0.1"), ("F35SPR", "f35%spr")):
            found = table["estimate"][[ours, f"yield per recruit at {ours}", f"ssb per recruit at {ours}"]]
            wanted = [points[theirs][each] for each in ("F", "yield_per_recruit", "ssb_per_recruit")]
            np.testing.assert_allclose(found, wanted, rtol=1e-5)
        limits = [points["F35SPR"]["F_low"], points["F35SPR"]["F_high"]]
        np.testing.assert_allclose(table.loc["f35%spr", ["low", "high"]].astype(float), limits, rtol=0.08)

    def test_the_forecast_without_noise(self, reference, name):
        fit, expected = fitted(reference, name)
        found = wide(ts.advice.forecast(fit, targets_of(expected), replicates=0))
        assert found.index.tolist() == expected["forecast"]["year"]
        for quantity in QUANTITIES:
            np.testing.assert_allclose(found[quantity], expected["forecast"]["deterministic"][quantity], rtol=1e-4)

    def test_the_stochastic_forecast(self, reference, name):
        fit, expected = fitted(reference, name)
        study, theirs = ts.advice.forecast(fit, targets_of(expected), replicates=20_000), expected["forecast"]
        for quantity in QUANTITIES:
            # Their run has 4,000 replicates.
            error = np.sqrt(1 + 1 / 5) * np.array(theirs["median_mc_se"][quantity])
            assert (np.abs(wide(study)[quantity] - theirs["median"][quantity]) <= 3 * error + 1e-6).all(), quantity
            for limit in ("low", "high"):
                np.testing.assert_allclose(wide(study, limit)[quantity], theirs[limit][quantity], rtol=0.08)


def test_each_kind_of_target_is_met_and_options_do_not_affect_each_other(example_fit):
    usual = ts.advice.forecast(example_fit, [("multiplier", 1)] * 2, replicates=200).table
    catch, ssb, hold = 0.8 * usual["catch"][1], 1.1 * usual["next_ssb"][1], ("multiplier", 1)
    targets = {"f": 0.2, "multiplier": 0.5, "catch": catch, "exact-catch": catch, "ssb": ssb}
    options = {kind: [hold, (kind, value)] for kind, value in targets.items()}
    study = ts.advice.forecast(example_fit, options, replicates=200, limit=ssb)
    last = study.table.groupby("option").last()
    assert last["fbar"]["f"] == pytest.approx(0.2) and last["next_ssb"]["ssb"] == pytest.approx(ssb)
    assert last["fbar"]["multiplier"] == pytest.approx(usual["fbar"][1] / 2)
    assert last["catch"]["catch"] == pytest.approx(catch) and last["risk"]["ssb"] == pytest.approx(0.5, abs=0.01)
    exact = study.tables["forecast"].query("option == 'exact-catch' and quantity == 'catch'").iloc[-1]
    assert [exact["low"], exact["high"]] == pytest.approx([catch, catch])
    alone = ts.advice.forecast(example_fit, options["catch"], replicates=200).table
    assert alone["next_ssb"][1] == pytest.approx(last["next_ssb"]["catch"], rel=1e-10)


@pytest.mark.parametrize("closure", [("f", 0), ("catch", 0), ("exact-catch", 0)])
def test_a_closed_year_in_the_middle(example_fit, schaefer, closure):
    for fit in (example_fit, schaefer):
        table = ts.advice.forecast(fit, [("f", 0.2), closure, ("f", 0.2)], replicates=50).table
        assert table["catch"][1] == 0 and table["catch"][2] > 0 and table["met"].all()


def test_a_catch_larger_than_the_stock_is_flagged(example_fit, schaefer):
    for fit in (example_fit, schaefer):
        with pytest.warns(ts.TorchstockWarning, match="gives the catch 1e"):
            table = ts.advice.forecast(fit, [("catch", 1e12), ("f", 0.1)], replicates=50).table
        assert table["met"].tolist() == [False, True] and np.isfinite(table["catch"]).all()


def test_the_work_grows_as_the_years_do(example_fit):
    short, long = (
        operators_of(lambda n=n: ts.advice.forecast(example_fit, [("f", 0.2)] * n, replicates=0)) for n in (10, 100)
    )
    assert long.calls < 10.5 * short.calls and long.largest < 10.5 * short.largest


def test_msy_is_where_a_long_forecast_settles():
    # With a catch in its last year, both take their weights and selection from that year.
    stock = ts.read_stock(EXAMPLE)
    example_fit = ts.fit(ts.SAM(replace(stock, fleets=[fleet.up_to(2023) for fleet in stock.fleets])))
    options = {"recruitment": "beverton-holt", "biology_years": 1}
    table = ts.advice.reference_points(example_fit, years=60, replicates=50, **options).table
    points = table[table["method"] == "deterministic"].set_index("quantity")["estimate"]
    runs = {str(x): [("f", x * points["fmsy"])] * 200 for x in (0.9, 1, 1.1)}
    last = ts.advice.forecast(example_fit, runs, replicates=0, **options).table.groupby("option").last()
    assert last["catch"].idxmax() == "1"
    assert last.loc["1", ["catch", "ssb"]].tolist() == pytest.approx(points[["msy", "bmsy"]].tolist(), rel=1e-4)
    simulated = table[table["method"] == "simulated"].set_index("quantity")
    assert simulated["low"]["fmsy"] < points["fmsy"] < simulated["high"]["fmsy"]


def test_the_simulated_msy_of_a_schaefer_stock_is_near_a_quarter_of_rk(schaefer):
    table = ts.advice.reference_points(schaefer).table.pivot(index="quantity", columns="method", values="estimate")
    np.testing.assert_allclose(table["simulated"], table["deterministic"], rtol=0.08)


def test_without_process_noise_the_simulated_bmsy_is_as_uncertain_as_half_of_k(schaefer):
    table = ts.advice.reference_points(schaefer).table.query("quantity == 'bmsy'").set_index("method")
    widths = np.log(table["high"] / table["low"])
    assert widths["simulated"] == pytest.approx(widths["deterministic"], rel=0.25)


def test_a_model_without_standard_errors_says_what_its_limits_lack():
    fit = ts.fit(ts.XSA(ts.read_stock(EXAMPLE)))
    with pytest.warns(ts.TorchstockWarning, match="leave out the error of the assessment"):
        table = ts.advice.forecast(fit, replicates=20).table
    assert table["ssb"][0] == pytest.approx(fit.series("ssb")["estimate"].iloc[-1])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"options": [("f", -1)]}, "0 or more"),
        ({"options": [("effort", 1)]}, "choose from"),
        ({"options": {"a": [("f", 1)], "b": [("f", 1)] * 2}}, "same years"),
        ({"options": [("f", 0.1)] * 1001}, "from 1 to 1000"),
        ({"recruitment": "ricker", "recruitment_years": 3}, "remove it"),
        ({"biology_years": 300}, "from 1 to 35"),
        ({"recruitment": "model"}, "not supported"),
    ],
)
def test_bad_options_are_refused(example_fit, options, message):
    with pytest.raises(ts.InputError, match=message):
        ts.advice.forecast(example_fit, **options)


@pytest.mark.parametrize("following", [("f", 0.8), ("multiplier", 3), ("catch", 1.5e5), ("ssb", 3e5)])
def test_the_next_ssb_allows_for_the_next_f_before_spawning(following):
    stock = ts.read_stock(EXAMPLE)
    fit = ts.fit(ts.SAM(replace(stock, f_before_spawning=stock.maturity * 0 + 0.5)), standard_errors=False)
    table = ts.advice.forecast(fit, [("multiplier", 1), ("ssb", 2.3e5), following], replicates=0).table
    assert table["met"].all() and table["ssb"][2] == pytest.approx(2.3e5) and table["next_ssb"][0] == table["ssb"][1]


def test_an_exact_catch_is_not_met_if_some_replicates_cannot_supply_it(example_fit):
    most = ts.advice.forecast(example_fit, [("f", 5)], replicates=100).table["catch"][0]
    with pytest.warns(ts.TorchstockWarning, match="exact-catch"):
        ts.advice.forecast(example_fit, [("exact-catch", 0.95 * most)], replicates=100)


def test_spicts_status_quo_is_that_of_its_scenarios():
    fit = ts.fit(ts.SPiCT(ts.read_catches(CATCHES), steps=4))
    theirs = ts.advice.manage(fit).set_index("scenario")["catch"]["currentF"]
    assert ts.advice.forecast(fit, [("multiplier", 1)], replicates=0).table["catch"][0] == pytest.approx(
        theirs, rel=2e-3
    )


@pytest.mark.slow
def test_the_centre_of_the_process_does_not_change_msy():
    def msy(centre):
        fit = ts.fit(
            ts.SAM(ts.read_stock(EXAMPLE), ts.SAMConfig(recruitment="beverton-holt", process_centre=[centre] * 2))
        )
        return ts.advice.reference_points(fit, years=40, replicates=100).table["estimate"].iloc[-1]

    assert msy("mean") == pytest.approx(msy("median"), rel=0.05)


def test_a_catch_that_rises_to_the_highest_f_has_no_fmsy():
    stock = ts.read_stock(EXAMPLE)
    fit = ts.fit(
        ts.SAM(replace(stock, fleets=[replace(stock.fleets[0], catch_weight=stock.maturity * 0 + 1), *stock.surveys]))
    )
    with pytest.warns(ts.TorchstockWarning, match="keeps rising"):
        table = ts.advice.reference_points(fit, recruitment="recent", years=20, replicates=20).table
    assert table.query("quantity == 'fmsy'")["estimate"].isna().all()
