from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import torchstock as ts
from tests.support.commands import run
from tests.support.stocks import EXAMPLE
from torchstock.samples import slice_cohorts

GROWTH = (110, 0.22, 0.0)
LONG = pd.DataFrame({"year": [2020] * 3 + [2021] * 3, "length": [10, 20, 30] * 2, "number": [100, 50, 10, 40, 80, 0.0]})


def length_at(age):
    return 110 * (1 - np.exp(-0.22 * age))


def at_length(numbers, time, cv):
    """The expected numbers [year, cm] of fish whose ages are known."""
    means = length_at(numbers.columns.to_numpy() + time)
    shares = np.diff(stats.norm.cdf(np.arange(161)[:, None], means, cv * means), axis=0)
    return pd.DataFrame(numbers.to_numpy() @ shares.T, numbers.index.rename("year"))


def test_a_class_that_a_cut_divides_is_shared_in_proportion():
    sliced = slice_cohorts(LONG, (1, 3), cuts=[18, 30], length_weight=(2, 3))
    np.testing.assert_allclose(sliced.numbers, [[80, 20 + 50, 10], [32, 8 + 80, 0]])
    np.testing.assert_allclose(sliced.mean_lengths.loc[2020], [14, (20 * 19 + 50 * 25) / 70, 35])
    assert sliced.mean_weights.loc[2020, 1] == pytest.approx(2 * (18**4 - 10**4) / 4 / 8)
    # The plus group of 2021 is empty, and takes the weight of the other year.
    np.testing.assert_allclose(sliced.mean_weights[3], 2 * (40**4 - 30**4) / 4 / 10)


def test_a_growth_curve_cuts_half_a_year_to_each_side_of_the_fish_at_that_time():
    table = at_length(pd.DataFrame([[5.0, 3, 2]], [2020], [1, 2, 3]), 0.5, 0.02)
    np.testing.assert_allclose(slice_cohorts(table, (1, 3), growth=GROWTH).cuts, [length_at(np.array([2, 3]))])
    survey = slice_cohorts(table, (1, 3), growth=(110, 0.22, -0.3), survey_time=0.1)
    np.testing.assert_allclose(survey.cuts, [length_at(np.array([1.6, 2.6]) + 0.3)])


def test_each_quarter_has_its_own_cuts():
    true = pd.DataFrame([[500.0, 300, 200]], [2020], [1, 2, 3])
    by_quarter = [at_length(true, (quarter - 0.5) / 4, 0.01).assign(quarter=quarter) for quarter in (1, 4)]
    np.testing.assert_allclose(slice_cohorts(pd.concat(by_quarter), (1, 3), growth=GROWTH).numbers, 2 * true)


def test_every_shape_of_table_gives_the_same(tmp_path):
    by_length = LONG.pivot(index="year", columns="length", values="number")
    by_length.rename(columns="X{}".format).to_csv(tmp_path / "from_r.csv", sep=";")
    middles = LONG.assign(midpoint=LONG["length"] + 5).drop(columns="length")
    uneven = pd.concat([LONG[1:].assign(width=10), LONG[:1].assign(width=8, number=80)])
    uneven = pd.concat([uneven, LONG[:1].assign(length=18, width=2, number=20)])
    expected = slice_cohorts(LONG, (1, 3), cuts=[18, 30]).numbers
    for table in (by_length, by_length.T, tmp_path / "from_r.csv", middles, uneven):
        pd.testing.assert_frame_equal(slice_cohorts(table, (1, 3), cuts=[18, 30]).numbers, expected)


def test_overlapping_ages_leak_as_the_normal_distribution_says():
    true = pd.DataFrame([[1000.0, 100, 600, 50]], [2020], [1, 2, 3, 4])
    sliced = slice_cohorts(at_length(true, 0.5, 0.1), (1, 4), growth=GROWTH)
    means = length_at(np.arange(1.5, 5))
    edges = np.array([-np.inf, *length_at(np.arange(2, 5)), np.inf])
    leaks = np.diff(stats.norm.cdf(edges[:, None], means, 0.1 * means), axis=0)
    np.testing.assert_allclose(sliced.numbers.loc[2020], leaks @ true.loc[2020], rtol=0.01)
    assert sliced.numbers.loc[2020].sum() == pytest.approx(1750)
    assert sliced.numbers.loc[2020, 2] > 1.3 * true.loc[2020, 2]


@pytest.mark.filterwarnings("ignore::torchstock.TorchstockWarning")
def test_landings_and_a_sliced_survey_give_the_assessment_of_the_true_ages():
    """Stefansson's 9.2: ages 1 and 2 and a plus group."""
    stock = ts.read_stock(EXAMPLE)
    spring = stock.fleet("Spring")
    sliced = slice_cohorts(at_length(spring.values, spring.time, 0.05), (1, 3), growth=GROWTH, survey_time=spring.time)
    pooled = spring.values[[1, 2]].join(spring.values.loc[:, 3:].sum(axis=1).rename(3))
    fleets = [sliced.fleet("Spring"), replace(spring, values=pooled, plus_group=True)]
    fit = ts.fit([ts.AgeProduction(stock.with_fleet(x), fleets=["Spring"], estimate_cvs=True) for x in fleets])
    assert fit.converged.all()
    np.testing.assert_allclose(fit[0].series("ssb")["estimate"], fit[1].series("ssb")["estimate"], rtol=0.02)


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (LONG, {}, "either the cuts"),
        (LONG, {"cuts": [18]}, "cuts has 1 value.*ages 2-3"),
        (LONG, {"cuts": [30, 18]}, "in order"),
        (LONG, {"growth": (110, -0.2, 0)}, "K is -0.2"),
        (LONG, {"growth": GROWTH, "width": 4}, "not those of classes 4 wide"),
        (LONG.assign(number=-1), {"growth": GROWTH}, "number of fish is -1"),
        (LONG.assign(number=0), {"growth": GROWTH}, "has no fish"),
        (LONG.assign(year=2020), {"growth": GROWTH}, "length 10 comes twice in 2020"),
        (LONG.assign(quarter=[1, 3] * 3), {"growth": GROWTH, "survey_time": 0.1}, "several quarters"),
        (LONG.rename(columns={"number": "kg"}), {"growth": GROWTH}, "no column number"),
        (pd.DataFrame({"year": [2020], "10": 1, "20": 2, "30+": 1}), {"growth": GROWTH}, "30\\+"),
    ],
)
def test_what_cannot_be_sliced_is_refused(table, options, message):
    with pytest.raises(ts.InputError, match=message):
        slice_cohorts(table, (1, 3), **options)


@pytest.mark.parametrize(
    ("table", "ages", "message"),
    [
        (LONG.assign(length=LONG["length"] * 10), (1, 3), "longer than Linf"),
        (LONG, (1, 3), "younger by the curve"),
        (LONG, (0, 9), "less than a length class"),
        (LONG.assign(length=LONG["length"] + 5), (0, 1), "look like midpoints"),
        (LONG.assign(year=2020, gear=["trawl"] * 3 + ["net"] * 3), (0, 1), "differ only in .?gear.? are added up"),
        (LONG.assign(year=[2018] * 3 + [2021] * 3), (0, 1), "no numbers for 2019-2020"),
        (LONG.assign(number=[1, 2, np.nan, 1, 2, 3]), (0, 1), "1 cell.s. without a number"),
    ],
)
@pytest.mark.filterwarnings("ignore::torchstock.TorchstockWarning")
def test_what_is_doubtful_is_said(table, ages, message):
    with pytest.warns(ts.TorchstockWarning, match=message):
        slice_cohorts(table, ages, growth=GROWTH)


@pytest.mark.filterwarnings("ignore::torchstock.TorchstockWarning")
def test_the_command_writes_what_the_models_read(tmp_path, capsys):
    catch = ts.read_stock(EXAMPLE).catches[0]
    lengths = tmp_path / "lengths.csv"
    at_length(catch.values, 0.5, 0.001).to_csv(lengths)
    out = tmp_path / "sliced"
    command = ["samples", "slice", lengths, "--growth", "110,0.22,0", "--out", out]
    assert run(*command, "--ages", "1-7", "--length-weight", "1e-5,3") == 0
    (read,) = ts.read_fleets(out, catch)
    np.testing.assert_allclose(read.values, catch.values, rtol=1e-6)
    assert (out / "cw.dat").exists()
    assert run("check", EXAMPLE, "--model", "separable", "--catch-at-age", out) == 0

    assert run(*command, "--ages", "1-3", "--survey-time", "0.5", "--name", "Groundfish") == 0
    (survey,) = ts.read_fleets(out)
    assert (survey.name, survey.time, survey.plus_group) == ("Groundfish", 0.5, True)
    np.testing.assert_allclose(survey.values[3], catch.values.loc[:, 3:].sum(axis=1), rtol=1e-6)
    assert not (out / "cn.dat").exists()

    assert run(*command, "--ages", "1-3", "--cuts", "20;30") == 2
    assert "commas between" in capsys.readouterr().err


def test_a_file_of_the_users_own_is_not_removed_by_a_result(tmp_path):
    (tmp_path / "survey.dat").write_text("mine")
    sliced = ts.samples.slice_cohorts(pd.DataFrame({"year": [2001], "10": 5, "20": 3}), (1, 2), cuts=[20])
    with pytest.raises(ts.InputError, match=r"holds survey\.dat"):
        sliced.write(tmp_path)
    assert (tmp_path / "survey.dat").read_text() == "mine"
