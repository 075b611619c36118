from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch

import torchstock as ts
from experiments.simulated_survey import true_cpue
from tests.support.surveys import ABUNDANCE, small_survey
from torchstock.survey import compare_keys, consistency, cpue, fit_key, resampling, stratified
from torchstock.survey._fit_key import KINDS
from torchstock.survey.counted_keys import filled

SURVEY = small_survey()
PAIRS = [("area", "datras"), ("area", "stratified"), ("area", "haul-based"), ("haul", "haul-based")]
PAIRS += [("bic", "model-based"), ("stratified", "model-based"), ("spatial", "model-based")]


def tiny(catches, aged, rectangles=("44F0", "44F0", "44F1", "43F1"), minutes=(30, 60, 30, 30)):
    """Four hauls from west to east, with (haul, length, number) caught and (haul, length, age) aged."""
    hauls = {"haul_id": list("ABCD"), "lon": [0.1, 0.2, 1.1, 1.2], "StatRec": rectangles, "HaulDur": minutes}
    return ts.Survey(
        pd.DataFrame(hauls).assign(Year=2020, Quarter=1, lat=57.6, Roundfish=[1, 1, 1, 2]),
        pd.DataFrame(catches, columns=["haul_id", "LngtCm", "Count"]).assign(AphiaID=126436),
        pd.DataFrame(aged, columns=["haul_id", "LngtCm", "Age"]).assign(AphiaID=126436, NoAtALK=1),
    )


def test_filling_rules():
    counts = torch.zeros(1, 7, 3).double()
    counts[0, 1, 1], counts[0, 5, 2] = 2, 4
    assert filled(counts, 3)[0].tolist() == [
        [1, 0, 0],
        [0, 2, 0],
        [0, 2, 0],
        [0, 1, 2],
        [0, 0, 4],
        [0, 0, 4],
        [0, 0, 4],
    ]
    assert filled(counts, 1)[0, 0].tolist() == [0, 1, 0]


def test_catch_rates_by_hand():
    survey = tiny([("A", 30, 6), ("C", 30, 2), ("D", 30, 5)], [("A", 30, 1), ("C", 30, 2), ("C", 30, 9), ("D", 30, 2)])
    found = cpue(fit_key(survey, ages=(1, 2)), sizes={1: 3, 2: 1})
    first = ((12 + 0) / 2 + 4) / 2  # the empty haul B counts
    expected = [first / 3, 2 * first / 3, 0, 10, 0.75 * first / 3, 0.75 * 2 * first / 3 + 0.25 * 10]
    np.testing.assert_allclose(found.index["estimate"], expected)
    assert found.index["area"].tolist() == [1, 1, 2, 2, "all", "all"]
    np.testing.assert_allclose(found.rectangles.query("rectangle == '44F0'")["estimate"], [2, 4])
    weighted = cpue(fit_key(survey, "haul", ages=(1, 2)), rectangle_weights={"44F1": 0.5}).index["estimate"]
    np.testing.assert_allclose(weighted[:2], [6 / 1.5, 0.5 * 4 / 1.5])


def test_the_haul_key_borrows_from_the_nearest_haul_of_the_area_and_then_from_the_area():
    survey = tiny([("B", 31, 1), ("C", 50, 1)], [("A", 30, 1), ("C", 32, 2), ("C", 44, 3), ("D", 50, 4)])
    points = pd.DataFrame({"haul_id": ["B", "C", "C"], "LngtCm": [31, 31, 50]})
    assert fit_key(survey, "haul").probabilities(points).idxmax(axis=1).tolist() == [1, 2, 3]


def test_an_area_without_aged_fish_takes_the_key_of_all_with_a_warning():
    with pytest.warns(ts.TorchstockWarning, match="area 2 has no aged cod"):
        assert fit_key(tiny([("D", 30, 5)], [("A", 30, 3)])).numbers_at_age().loc["D", 3] == 5


@pytest.mark.parametrize("kind", ["glm", "bic", "spatial"])
def test_an_age_that_never_overlaps_the_next_gives_a_usable_key(kind, recwarn):
    ages = SURVEY.ages.assign(Age=np.where(SURVEY.ages["LngtCm"] < 30, 1, SURVEY.ages["Age"].clip(lower=2)))
    key = fit_key(replace(SURVEY, ages=ages), kind, ages=(0, 4))
    assert kind == "spatial" or "age 1 in 2020 quarter 1 does not overlap" in str(recwarn.pop().message)
    shares = key.probabilities(pd.DataFrame({"LngtCm": [22, 38], "lon": 2, "lat": 58}))
    np.testing.assert_allclose(shares[[0, 1]], [[0, 1], [0, 0]], atol=0.01)
    table = cpue(key, bootstrap="model-based", replicates=100).index.query("age == 1")
    assert (table["sd"] < 0.4 * table["estimate"]).all()


@pytest.mark.filterwarnings("ignore:age 1 .* does not overlap")
@pytest.mark.parametrize("kind", KINDS)
def test_every_key_keeps_the_catch_and_finds_the_true_ages(kind):
    with torch.device("meta"):
        key = fit_key(SURVEY, kind, ages=(1, 4))
        found = cpue(key, sizes={1: 1, 2: 1}).index.query("area == 'all'")["estimate"]
    np.testing.assert_allclose(key.numbers_at_age().sum(axis=1), SURVEY.spectrum().sum(axis=1))
    truth = true_cpue(ABUNDANCE, 4, range(43, 47))
    np.testing.assert_allclose(found / found.sum(), truth / truth.sum(), atol=0.05)
    lengths = key.length_given_age()
    np.testing.assert_allclose(lengths.groupby("age")["probability"].sum(), 1)
    means = (lengths["probability"] * (lengths["LngtCm"] + 0.5)).groupby(lengths["age"]).sum()
    np.testing.assert_allclose(means[:3], 112 * -np.expm1(-0.22 * np.arange(1, 4)), rtol=0.06)


@pytest.mark.filterwarnings("ignore::torchstock.TorchstockWarning")
def test_the_six_models_compare_and_the_common_one_shares_its_field():
    survey = small_survey((2020, 2021), rows=range(34, 50, 2))
    keys = {kind: fit_key(survey, kind, ages=(1, 4)) for kind in KINDS[2:-1]}
    table = compare_keys(list(keys.values())).set_index("key")
    np.testing.assert_allclose(table["edf"][["glm", "stratified"]], [12, 24], atol=1.5)
    assert table["bic"].idxmin() == "common" and table["aic"].idxmax() == "glm"
    assert table["edf"]["aic"] > table["edf"]["bic"] > table["edf"]["common"]
    with pytest.raises(ts.InputError, match="different fish"):
        compare_keys([keys["glm"], fit_key(survey.subset(Year=2020), "glm", ages=(1, 4))])


@pytest.mark.filterwarnings("ignore::torchstock.TorchstockWarning")
@pytest.mark.parametrize(("kind", "bootstrap"), PAIRS)
def test_a_replicate_depends_on_the_seed_and_its_number_alone(kind, bootstrap, monkeypatch):
    key = fit_key(SURVEY, kind, ages=(1, 4))
    with torch.device("meta"):
        many = cpue(key, bootstrap=bootstrap, replicates=300)
    np.testing.assert_allclose(many.index["bootstrap_mean"], many.index["estimate"], rtol=0.08)
    monkeypatch.setattr(stratified, "WORKING_NUMBERS", 1)
    np.testing.assert_allclose(cpue(key, bootstrap=bootstrap, replicates=3).replicates, many.replicates[:3], rtol=1e-9)
    if kind == "area":
        alone = cpue(fit_key(SURVEY.subset(Roundfish=1), ages=(1, 4)), bootstrap=bootstrap, replicates=3)
        np.testing.assert_allclose(alone.replicates[:, :4], many.replicates[:3, :4])


@pytest.mark.parametrize(("rescale", "divisor"), [(True, 4), (False, 8)])
def test_the_stratified_bootstrap_has_the_textbook_variance(rescale, divisor):
    """With one age the key plays no part. The mean of two hauls has s² / 2 = (x₁ − x₂)² / 4; the paper gets half."""
    survey = replace(SURVEY, ages=SURVEY.ages.assign(Age=1))
    found = cpue(fit_key(survey, ages=(1, 2), areas=None), bootstrap="stratified", replicates=4000, rescale=rescale)
    pairs = found.hauls.query("age == 1").groupby("rectangle")["estimate"].agg(np.ptp)
    assert found.index["sd"][0] == pytest.approx(np.sqrt((pairs**2 / divisor).sum()) / len(pairs), rel=0.04)


def test_a_rescaled_rectangle_keeps_its_weight_with_one_draw_fewer():
    assert resampling.rao_wu_factors(np.array([0, 1, 0, 2, 1, 1])).tolist() == [0, 0, 2, 1, 1.5, 1.5]


def test_lone_hauls_and_fish_compete_with_their_nearest():
    uniform = torch.linspace(0, 0.999, 1000).double()[:, None].expand(-1, 4)
    hauls = resampling.hauls_within_rectangles(np.array([0, 0, 1, 2]), np.array([[0.0], [1], [2], [9]]), uniform)
    assert [torch.bincount(hauls[:, x], minlength=4).tolist() for x in (0, 2, 3)] == [
        [500, 500, 0, 0],
        [0, 500, 500, 0],
        [0, 0, 500, 500],
    ]
    fish = resampling.fish_within_lengths(np.array([10, 20, 23, 23]), uniform)
    assert torch.bincount(fish[:, 1], minlength=4).tolist() == [0, 500, 250, 250]


def test_consistency_follows_cohorts():
    years, ages = np.meshgrid(range(2000, 2010), [1, 2, 3])
    table = pd.DataFrame({"year": years.ravel(), "age": ages.ravel()})
    table["estimate"] = np.exp(np.sin(7.0 * (table["year"] - table["age"])) - table["age"])
    assert consistency(table).to_numpy() == pytest.approx(np.array([[1, 1, 9], [2, 1, 9]]))
    other = table.assign(estimate=1 / table["estimate"].where(table["year"] > 2000, np.inf))
    assert consistency(table, other).to_numpy() == pytest.approx(np.array([[age, -1, 9] for age in (1, 2, 3)]))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fit_key(SURVEY, "smooth"), "choose from area, haul"),
        (lambda: fit_key(SURVEY, ages=(4, 1)), "rising whole numbers"),
        (lambda: fit_key(SURVEY, width=5), "for the haul key"),
        (lambda: fit_key(SURVEY, areas={"30F0": 1}), "no haul is left: in 32 the haul is in none"),
        (lambda: fit_key(replace(SURVEY, ages=SURVEY.ages[:0])), "no aged cod in 2020 quarter 1"),
        (lambda: cpue(fit_key(SURVEY, "haul"), bootstrap="datras"), "does not suit the haul key; choose haul-based"),
        (lambda: cpue(fit_key(SURVEY), sizes={1: 5}), "area 2 has no size"),
        (lambda: fit_key(SURVEY).probabilities(pd.DataFrame({"LngtCm": [1], "lon": 0, "lat": 1})), "needs haul_id"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ts.InputError, match=message):
        call()
