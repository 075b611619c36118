"""The analytic variance, the effective sample size, and the precision of other designs."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import torchstock as ts
from tests.support.surveys import small_survey
from torchstock.survey import catches, compare_designs, cpue, fit_key, stratified
from torchstock.survey.resampling import Streams
from torchstock.survey.thinning import Otoliths

SURVEY = small_survey(hauls=4)


def of_hauls(numbers, rectangles, areas=1):
    """Hauls of an hour from west to east, which caught `numbers` of 30 cm."""
    names = [f"H{place}" for place in range(len(numbers))]
    hauls = pd.DataFrame({"haul_id": names, "StatRec": rectangles, "Roundfish": areas})
    hauls = hauls.assign(lon=hauls.index**2 / 10, Year=2020, Quarter=1, lat=57.6, HaulDur=60)
    lengths = pd.DataFrame({"haul_id": names, "AphiaID": 126436, "LngtCm": 30.0, "Count": numbers})
    return ts.Survey(hauls, lengths, lengths.assign(Age=1, NoAtALK=1))


def test_equation_3_7_by_hand():
    survey = of_hauls(
        [2, 6, 1, 4, 10, 7, 3, 9], ["44F0"] * 2 + ["44F1"] * 3 + ["44F2"] + ["44F3"] * 2, [1] * 6 + [2] * 2
    )
    found = cpue(survey, sizes={1: 3, 2: 1}).index
    # The lone haul of 7 is nearest to that of 10.
    first = (np.var([2, 6], ddof=1) / 2 + np.var([1, 4, 10], ddof=1) / 3 + (7 - 10) ** 2 / 2) / 3**2
    second = np.var([3, 9], ddof=1) / 2
    np.testing.assert_allclose(found["sd"] ** 2, [first, second, (3**2 * first + second) / 4**2])
    factors = np.exp(stats.t.ppf(0.975, [4, 1, 5]) * found["sd"] / found["estimate"])
    np.testing.assert_allclose(found["high"], found["estimate"] * factors)
    np.testing.assert_allclose(found["low"], found["estimate"] / factors)
    assert np.isnan(cpue(of_hauls([2], ["44F0"])).index["sd"]).all()


@pytest.mark.filterwarnings("ignore::torchstock.TorchstockWarning")
@pytest.mark.parametrize(
    ("kind", "bootstrap"), [("area", "haul-based"), ("haul", "haul-based"), ("glm", "model-based")]
)
def test_the_analytic_sd_has_the_keys_error_as_a_bootstrap_does(kind, bootstrap):
    """Every haul has the same catch, so the key's error is all that there is."""
    lengths = SURVEY.hauls[["haul_id"]].merge(pd.DataFrame({"LngtCm": np.arange(25.0, 65)}), how="cross")
    survey = replace(SURVEY, hauls=SURVEY.hauls.assign(HaulDur=30), lengths=lengths.assign(AphiaID=126436, Count=1.0))
    with torch.device("meta"):
        found = cpue(fit_key(survey, kind, ages=(1, 4), areas=None), bootstrap=bootstrap, replicates=1500).index
    # A bootstrap also loses whole length classes and donors, which no slope shows.
    np.testing.assert_allclose(found["analytic_sd"], found["sd"], rtol=0.06 if kind == "glm" else 0.25)
    assert (found["analytic_sd"] > 0.01 * found["estimate"]).all()


def test_the_area_keys_analytic_sd_is_that_of_reweighting_one_haul_at_a_time():
    survey = small_survey(rows=(44,))
    rates = cpue(fit_key(survey, ages=(1, 3), areas=None))
    terms = rates.hauls.pivot(index="haul_id", columns="age", values="estimate") / len(survey.hauls)
    for name in terms.index:
        ages = survey.ages.assign(NoAtALK=np.where(survey.ages["haul_id"] == name, 1 + 1e-6, 1))
        moved = cpue(fit_key(replace(survey, ages=ages), ages=(1, 3), areas=None))
        terms.loc[name] += (moved.index["estimate"] - rates.index["estimate"]).to_numpy() / 1e-6
    variance = 2 * terms.groupby(survey.hauls.set_index("haul_id")["StatRec"]).var().sum()
    np.testing.assert_allclose(rates.index["sd"], np.sqrt(variance), rtol=1e-5)


@pytest.mark.parametrize(("alike", "expected"), [(False, 6000), (True, 600)])
def test_the_effective_size_is_the_fish_if_they_are_independent_and_the_hauls_if_a_hauls_are_alike(alike, expected):
    survey = of_hauls([1] * 600, "44F0")
    drawn = np.random.default_rng(1).integers(20, 40, (600, 1 if alike else 10))
    fish = survey.lengths.loc[survey.lengths.index.repeat(10)].assign(LngtCm=np.broadcast_to(drawn, (600, 10)).ravel())
    survey = ts.Survey(survey.hauls, fish, fish.assign(Age=fish["LngtCm"] // 5 - 3, NoAtALK=1))
    for source, kinds in ((catches(survey, by_length=5), 2), (fit_key(survey, ages=(1, 4)), 3)):
        sizes = cpue(source).effective_sizes.query("area == 'all'")
        assert sizes[["hauls", "fish"]].to_numpy().tolist() == [[600, 6000]] * kinds
        np.testing.assert_allclose(sizes["effective_size"], expected, rtol=0.12)


def test_half_the_hauls_have_twice_the_variance():
    found = compare_designs(SURVEY, hauls=[0.5, 0.25], replicates=2000).table.query("area == 'all'")
    assert found["hauls"].tolist() == [64, 32, 16]
    assert (found["sd_ratio_se"] < 0.03).all()
    assert (abs(found["sd_ratio"] - np.sqrt([1, 2, 4])) < 4 * found["sd_ratio_se"] + 1e-9).all()
    assert (found["bias"].abs() < 0.01).all()
    # Either of two hauls is as far from their mean, so there is no Monte Carlo error.
    pair = compare_designs(of_hauls([2, 6], "44F0"), hauls=0.5, replicates=2).summary
    assert pair["sd_ratio"].tolist() == pytest.approx([1, np.sqrt(2)])


@pytest.mark.parametrize(("per", "owner"), [("haul", "row"), ("area", "Area")])
def test_a_quota_is_filled_from_the_hauls_that_are_kept(per, owner):
    sample = fit_key(replace(SURVEY, ages=SURVEY.ages.assign(NoAtALK=2.0)))._sample
    hauls = (torch.arange(64) % 3 > 0).double().expand(2, 2, -1)
    kept = Otoliths(sample, per, 10).kept(hauls, np.array([np.inf, 3]), Streams(1, range(2), hauls)).numpy()
    groups = [sample.fish[owner], sample.fish["LngtCm"] // 10]
    counts = pd.DataFrame(kept.T).groupby(groups).sum().to_numpy().T
    np.testing.assert_array_equal(kept[0], 2 * (sample.fish["row"] % 3 > 0))
    np.testing.assert_array_equal(counts[[1, 3]], counts[[0, 2]].clip(max=3))
    assert (kept[1] != kept[3]).any()


@pytest.mark.filterwarnings("ignore::torchstock.TorchstockWarning")
@pytest.mark.parametrize("kind", ["area", "haul", "glm", "stratified"])
def test_a_thinned_key_is_the_key_of_the_fish_that_are_left(kind):
    key = fit_key(SURVEY, kind, ages=(1, 3))
    fish = key._sample.fish
    numbers = np.random.default_rng(1).integers(0, 3, (2, len(fish)))
    shares = key._thinned(torch.tensor(numbers).double())((2020, 1), key._sample.catch)
    left = fish.assign(haul_id=SURVEY.hauls["haul_id"].to_numpy()[fish["row"]], AphiaID=126436, NoAtALK=numbers[1])
    alone = fit_key(replace(SURVEY, ages=left), kind, ages=(1, 3))
    np.testing.assert_allclose(shares[1], alone._all_shares(key._sample.catch), atol=1e-3)


def test_designs_do_not_depend_on_the_chunks_or_on_each_other(monkeypatch):
    key = fit_key(SURVEY, ages=(1, 3))
    with torch.device("meta"):
        found = compare_designs(key, hauls=0.5, otoliths=[1, 4], per="area", replicates=6)
    ratios = found.summary.query("age == 2")["sd_ratio"].to_numpy().reshape(2, 3)
    assert ratios[0, 0] == pytest.approx(1)
    assert ratios[0, 2] > ratios[0, 1] > 1
    monkeypatch.setattr(stratified, "WORKING_NUMBERS", 1)
    fewer = compare_designs(key, hauls=0.5, otoliths=1, per="area", replicates=6).table
    same = found.table[found.table["otoliths_per_class"].fillna(0) != 4].reset_index(drop=True)
    pd.testing.assert_frame_equal(fewer, same)


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        ("area", {"hauls": 50}, "from 0.01 to 1"),
        ("area", {"otoliths": [0]}, "a whole number of 1 or more"),
        ("area", {"per": "rectangle"}, "choose from haul, area"),
        ("spatial", {}, "cannot be refitted for each design"),
        (None, {"otoliths": 1}, "need a key"),
        (None, {"hauls": 1}, "make 1 design"),
    ],
)
def test_bad_designs(kind, options, message):
    survey = small_survey(rows=(44,))
    with pytest.raises(ts.InputError, match=message):
        compare_designs(survey if kind is None else fit_key(survey, kind, ages=(1, 2)), **options)
