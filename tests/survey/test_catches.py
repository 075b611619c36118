"""Catch rates and indices without ages, and per swept area."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import optimize, special

import torchstock as ts
from experiments import simulated_survey as truth
from tests.support.surveys import ABUNDANCE, exchange_file, small_survey
from torchstock.data.datras.effort import effort_of
from torchstock.survey import catches, cpue, fit_key, index

pytestmark = pytest.mark.filterwarnings("error::torchstock.TorchstockWarning")
SURVEY = small_survey((2020, 2021), net_varies=True)
HEADER = "RecordType,Quarter,Country,Ship,Gear,StNo,HaulNo,Year"


def whole(source, **options):
    return cpue(source, **options).index.query("area == 'all'")["estimate"].tolist()


def from_rows(folder, data_type, *rows):
    """One haul of 30 minutes, with rows of sex, category, factor, grams, total, length in cm and number."""
    lines = [
        f"{HEADER},HaulDur,ShootLat,ShootLong,StatRec,HaulVal,DataType",
        f"HH,1,XX,S,GOV,1,1,2020,30,56.2,2.2,41F2,V,{data_type}",
        f"{HEADER},AphiaID,LngtCode,Sex,CatIdentifier,SubFactor,CatCatchWgt,TotalNo,LngtClass,HLNoAtLngt",
        *(f"HL,1,XX,S,GOV,1,1,2020,126436,1,{row}" for row in rows),
    ]
    (folder / "rows.csv").write_text("\n".join(lines))
    return ts.read_datras(folder / "rows.csv", "cod")


def test_a_species_without_aged_fish(cases):
    survey = ts.read_datras(cases / "survey/no-ages")
    assert whole(survey) == [20]
    assert whole(catches(survey, by_length=10)) == [10, 0, 10]
    assert whole(catches(survey, by_length=[21])) == [10]
    weighed = catches(survey, "biomass", by_length=[0, 40], fish_weights=(0.01, 3))
    assert whole(weighed) == pytest.approx([10 * 0.01 * 20.5**3 / 1000, 10 * 0.01 * 40.5**3 / 1000])
    assert index(survey, family="stratified-mean").index["estimate"].tolist() == [10]
    with pytest.raises(ts.InputError, match=r"no aged cod.*--quantity numbers"):
        fit_key(survey)
    with pytest.raises(ts.InputError, match="no catch has a recorded weight"):
        catches(survey, "biomass")


def test_fish_that_were_only_counted_are_in_the_total_but_in_no_length_class(cases):
    survey = ts.read_datras(cases / "survey/counted-not-measured")
    assert catches(survey).by_haul["numbers"].tolist() == [10] * 4
    assert whole(survey.subset(HaulNo=["3", "4"], species="cod")) == [20]
    with pytest.warns(ts.TorchstockWarning, match="2 haul.s. caught cod that were not measured"):
        assert whole(catches(survey, by_length=20)) == [10, 10]
    with pytest.warns(ts.TorchstockWarning, match="not measured"):
        assert whole(survey.subset(LngtCm=lambda length: length > 30)) == [10]


@pytest.mark.parametrize(
    ("data_type", "rows", "number", "kg"),
    [
        ("R", ["U,1,2,900,10,20,2", "U,1,2,900,10,21,3"], 10, 0.9),
        ("C", ["U,1,1,900,10,20,4", "U,1,1,900,10,21,6"], 5, 0.45),
        ("R", ["F,1,1,900,2,20,2", "M,1,1,900,3,21,3"], 5, 0.9),
        ("R", ["F,1,1,500,2,20,2", "M,1,1,400,3,21,3"], 5, 0.9),
        ("R", ["U,1,1,900,2,20,2", "U,2,1,900,3,21,3"], 5, 1.8),
        ("P", ["U,11,4,900,11,20,2", "U,12,1,900,11,21,3"], 11, 0.9),
        ("R", ["U,1,1,900,2,20,2", "U,2,1,3000,7,-9,-9"], 9, 3.9),
        ("C", ["F,1,1,3000,4,-9,-9", "M,1,1,3000,6,-9,-9"], 5, 1.5),
    ],
)
def test_a_recorded_number_or_weight_counts_once(tmp_path, data_type, rows, number, kg):
    survey = from_rows(tmp_path, data_type, *rows)
    assert catches(survey).by_haul.iloc[0, 0] == number
    assert catches(survey, "biomass").by_haul.iloc[0, 0] == pytest.approx(kg)


def test_weights_are_fitted_or_recorded_and_their_gaps_and_slips_are_told(tmp_path):
    tables = truth.exchange_tables(SURVEY)
    true = SURVEY.lengths.groupby("haul_id")["CatCatchWgt"].first().reindex(SURVEY.hauls["haul_id"]) / 1000
    tables["CA"].loc[0, "IndWgt"] *= 1000
    tables["HL"].loc[tables["HL"]["HaulNo"] == 1, "CatCatchWgt"] = -9
    tables["HL"].loc[tables["HL"]["HaulNo"] == 2, "CatCatchWgt"] //= 10
    survey = ts.read_datras(exchange_file(tmp_path, tables))
    with pytest.warns(ts.TorchstockWarning, match="1 weighed fish .* left out"):
        fitted = catches(survey, "biomass")
    assert fitted.by_haul["biomass"].sum() == pytest.approx(true.sum(), rel=0.03)
    assert "L^3.0" in fitted.note
    with pytest.warns(ts.TorchstockWarning, match="1 haul.s. have .*recorded weight") as told:
        recorded = catches(survey, "biomass", fish_weights="recorded").by_haul["biomass"]
    assert len(told) == 2
    np.testing.assert_allclose(recorded[2:], true[2:])
    np.testing.assert_allclose(recorded[:2], true[:2], rtol=0.15)


def test_total_numbers_are_the_sum_over_ages_with_the_same_draws():
    options = {"bootstrap": "stratified", "replicates": 20, "effort": "wings"}
    with torch.device("meta"):
        total = cpue(SURVEY, **options)
    by_age = cpue(fit_key(SURVEY, lengths=(1, 150)), **options)
    np.testing.assert_allclose(total.replicates, by_age.replicates.reshape(20, -1, 7).sum(2))
    assert total.unit == "numbers per km²"


def test_swept_area_removes_the_bias_of_a_net_that_opens_wider_in_deep_water():
    survey = small_survey(hauls=80, rows=(45, 46), net_varies=True)
    true = truth.true_cpue(ABUNDANCE, 1, (45, 46))[0]
    assert whole(survey)[0] > 1.15 * true
    assert whole(survey, effort="wings")[0] == pytest.approx(true / truth.KM2_AN_HOUR, rel=0.07)
    for family in ("stratified-mean", "delta-gamma"):
        options = {} if family == "stratified-mean" else {"terms": "", "grid": survey.hauls[:1]}
        found = index(survey, family=family, effort="wings", **options)
        assert found.index["estimate"][0] == pytest.approx(true / truth.KM2_AN_HOUR, rel=0.07)


def test_gaps_in_the_swept_area_are_filled_from_the_same_gear():
    depth = np.geomspace(20, 200, 16)
    hauls = pd.DataFrame({"Depth": depth, "DoorSpread": 20 * np.log(depth), "Distance": 3000.0})
    hauls = hauls.assign(Gear="GOV", Ship="A", HaulDur=30, lon=0, lat=56, GroundSpeed=np.nan, HaulLong=0)
    expected = hauls["DoorSpread"] * 3000 / 1e6
    hauls.loc[[1, 2, 3], "Distance"] = [3, np.nan, np.nan]
    hauls.loc[1, "GroundSpeed"] = 4
    hauls.loc[2, "HaulLat"] = 56 + 2 / 60
    expected[[1, 2]] *= 2 * 1852 / 3000
    hauls.loc[[4, 5, 6], "DoorSpread"] = [np.nan, 900, np.nan]
    hauls.loc[6, "Gear"] = "BEAM"
    expected[6] = np.nan
    with pytest.warns(ts.TorchstockWarning, match="Distance in 3 and DoorSpread in 2 of 16 hauls"):
        np.testing.assert_allclose(effort_of(hauls, "doors").values, expected, rtol=2e-3)


def test_a_haul_without_an_effort_is_left_out_but_its_otoliths_are_not():
    hauls = SURVEY.hauls.assign(Own=SURVEY.hauls["HaulDur"].mask(SURVEY.hauls.index == 0) / 60)
    key = fit_key(replace(SURVEY, hauls=hauls), ages=(1, 3))
    with pytest.warns(ts.TorchstockWarning, match="1 haul.s. have no effort by Own"):
        found = cpue(key, effort="Own", bootstrap="haul-based", replicates=5)
    np.testing.assert_allclose(found.hauls["estimate"], cpue(key).hauls["estimate"][3:])
    with pytest.warns(ts.TorchstockWarning, match="in 1 the effort by Own is not known"):
        index(key, effort="Own", family="stratified-mean")


def test_a_biomass_index_is_a_fleet_without_ages_and_one_by_length_is_none(tmp_path):
    found = index(catches(SURVEY, "biomass"), family="stratified-mean", replicates=20)
    fleet = found.fleet()
    assert fleet.kind == "aggregate"
    np.testing.assert_allclose(np.ravel(list(fleet.covariances.values())), found.index["log_sd"] ** 2)
    found.write(tmp_path)
    assert (tmp_path / "survey.dat").exists()
    by_length = index(catches(SURVEY, by_length=[0, 30]), family="stratified-mean")
    assert by_length.index["length"].tolist() == [0, 30, 0, 30]
    by_length.write(tmp_path)
    assert not (tmp_path / "survey.dat").exists()
    with pytest.raises(ts.InputError, match="at age or of total biomass"):
        by_length.fleet()


def test_each_part_of_a_delta_model_has_its_own_terms():
    """Against a logistic regression and least squares that are written out here."""
    random = np.random.default_rng(2)
    hauls = SURVEY.hauls.assign(Year=2020)
    is_present = random.random(len(hauls)) < special.expit((hauls["Depth"] - 100) / 15)
    hauls["n"] = is_present * np.exp(hauls["lon"] + random.normal(size=len(hauls)))
    grid = pd.DataFrame({"Depth": [90, 130], "lon": [1, 3]})
    found = index(hauls, columns={1: "n"}, terms="lon", presence_terms="Depth", grid=grid)

    offset = np.log(hauls["HaulDur"] / 30)

    def deviance(line):
        eta = line[0] + line[1] * (hauls["Depth"] - 100) / 10 + offset
        return (np.logaddexp(0, eta) - is_present * eta).sum()

    intercept, slope = optimize.minimize(deviance, [0, 0]).x
    logs = (np.log(hauls["n"][is_present]) - offset[is_present]).to_numpy()
    line, (squares,), *_ = np.polyfit(hauls["lon"][is_present], logs, 1, full=True)
    positive = np.exp(np.polyval(line, grid["lon"]) + squares / (len(logs) - 2) / 2)
    expected = (special.expit(intercept + slope * (grid["Depth"] - 100) / 10) * positive).sum()
    assert found.index["estimate"][0] == pytest.approx(expected, rel=1e-4)

    knots = {"Depth": np.linspace(60, 170, 8)}
    other = index(hauls, columns={1: "n"}, terms="lon", presence_terms="s(Depth, k = 4)", knots=knots)
    assert other.regressions[1, "presence"].smooths()["term"].tolist() == ["s(Depth)"]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: catches(SURVEY, "weight"), "choose from numbers, biomass"),
        (lambda: catches(SURVEY, fish_weights="fitted"), "is for the quantity biomass"),
        (lambda: catches(SURVEY, "biomass", fish_weights=(3, 0.01)), "with b from 1 to 5"),
        (lambda: catches(replace(SURVEY, ages=SURVEY.ages[:5]), "biomass", fish_weights="fitted"), "needs 20 fish"),
        (lambda: catches(SURVEY, by_length=[30, 20]), "rising lower edges"),
        (lambda: catches(SURVEY, by_length=0), "give a width"),
        (lambda: catches(SURVEY, by_length=[300]), "the longest fish is"),
        (lambda: cpue(SURVEY, bootstrap="model-based"), "choose stratified or datras"),
        (lambda: cpue(SURVEY, effort="doors"), "no haul has a DoorSpread"),
        (lambda: cpue(SURVEY, effort="Ship"), "a column of numbers"),
        (lambda: index(SURVEY, family="tweedie", presence_terms="Depth"), "has no presence part"),
        (lambda: index(catches(SURVEY, by_length=1)), "widen the classes"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ts.InputError, match=message):
        call()


def test_rates_by_length_are_ices_own(reference):
    survey = ts.read_datras(reference / "survey/data/NS-IBTS_2015.zip", "cod").subset(Quarter=1, HaulVal="V")
    areas = pd.read_csv(reference / "survey/ices/rectangle_areas_2015.csv", dtype={"SubArea": str})
    ours = cpue(catches(survey, by_length=1, areas=dict(zip(areas["SubArea"], areas["Area"], strict=True)))).index
    table = pd.read_csv(reference / "survey/ices/cpue_per_length_per_area.csv")
    table = table.query("Year == 2015 and AphiaID == 126436 and LngtClass > 0")
    theirs = table.groupby(["Area", table["LngtClass"] // 10])["CPUE_number_per_hour"].sum()
    ours = ours.set_index(["area", "length"])["estimate"]
    # In the other areas ICES's totals are not those of its own hauls; see the reference's README.
    for area in (3, 5, 6, 7, 8, 10):
        np.testing.assert_allclose(ours[area][theirs[area].index], theirs[area], rtol=1e-3, atol=1e-4)
