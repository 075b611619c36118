import json
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
import torch

import torchstock as ts
from tests.support.commands import run
from torchstock.regression import multinomial
from torchstock.survey import compare_keys, cpue, fit_key
from torchstock.survey.counted_keys import filled
from torchstock.survey.delta_gam import grid_cells

pytestmark = pytest.mark.filterwarnings("ignore::torchstock.TorchstockWarning")
KEYS = {"area": ("area", None), "haul_1cm": ("haul", 1), "haul_5cm": ("haul", 5)}


@cache
def winter(reference, year, species):
    return ts.read_datras(reference / f"survey/data/NS-IBTS_{year}.zip", species).subset(Quarter=1)


@pytest.mark.parametrize("year", [2005, 2015])
@pytest.mark.parametrize("name", KEYS)
def test_design_based_cpue(reference, year, name):
    theirs = pd.read_csv(reference / f"survey/design/cod_{year}Q1_own_calculation.csv").query("key == @name")
    kind, width = KEYS[name]
    ours = cpue(fit_key(winter(reference, year, "cod").valid(), kind, width=width)).index.query("area != 'all'")
    assert ours[["area", "age"]].to_numpy().tolist() == theirs[["rfa", "age"]].to_numpy().tolist()
    np.testing.assert_allclose(ours["estimate"], theirs["mcpue"], rtol=1e-9)


@pytest.mark.parametrize("name", KEYS)
def test_the_papers_own_code_in_area_1(reference, name):
    """It keeps the invalid hauls."""
    theirs = pd.read_csv(reference / "survey/design/cod_2015Q1_paper_code.csv").query("key == @name and rfa == 1")
    kind, width = KEYS[name]
    ours = cpue(fit_key(winter(reference, 2015, "cod").subset(Roundfish=1), kind, width=width)).index
    np.testing.assert_allclose(ours["estimate"][:7], theirs["mcpue"], rtol=1e-9)


def test_the_filled_area_key(reference):
    theirs = pd.read_csv(reference / "survey/design/cod_2015Q1_rfa1_area_key.csv", index_col=0)
    fish = fit_key(winter(reference, 2015, "cod").subset(Roundfish=1))._sample.fish
    counts = np.zeros(theirs.shape)
    np.add.at(counts, (fish["LngtCm"].astype(int) - 15, fish["Age"]), fish["NoAtALK"])
    np.testing.assert_array_equal(filled(torch.tensor(counts)[None], 1)[0], theirs)


@pytest.mark.parametrize(("kind", "bootstrap"), [("area", "datras"), ("area", "stratified"), ("haul", "haul_based")])
def test_bootstrap_sds_of_table_4(reference, kind, bootstrap):
    theirs = pd.read_csv(reference / "survey/design/table4_published.csv").query("procedure == @bootstrap")
    key = fit_key(winter(reference, 2015, "cod").subset(Roundfish=1), kind)
    ours = cpue(key, bootstrap=bootstrap, replicates=4000, rescale=False).index
    # What is left is mostly the Monte Carlo error of the published ones.
    np.testing.assert_allclose(ours["sd"][:7], theirs["sd"], rtol=0.05)


@pytest.mark.parametrize(
    ("species", "name"),
    [*(("cod", x) for x in ("glm", "aic", "bic")), *(("haddock", x) for x in ("glm", "aic", "bic", "varcof"))],
)
def test_continuation_ratio_keys(reference, species, name):
    stored = json.loads((reference / f"survey/alk/{species}_2005Q1.json").read_text())
    survey, theirs = winter(reference, 2005, species).valid().subset(Gear="GOV"), stored["models"][name]
    key = fit_key(survey, name.replace("varcof", "varying"), ages=stored["ages"])
    logits, expected = key.summary(), pd.DataFrame(theirs["logits"])
    assert len(key.survey.hauls) == stored["hauls"] and logits["fish"].tolist() == expected["fish"].tolist()
    assert logits["converged"].all() and (logits["score"] < expected["score"] + 1e-5).all()
    np.testing.assert_allclose(logits["edf"], expected["edf_total"], atol=0.1)

    close = 1e-6 if name == "glm" else 2e-3
    points = pd.DataFrame(theirs["probabilities"])
    np.testing.assert_allclose(key.probabilities(points), points.filter(like="age"), atol=close)
    numbers = pd.read_csv(reference / f"survey/alk/{species}_2005Q1_n_at_age.csv").query("model == @name")
    numbers = numbers.set_index(numbers["haul_id"].str.upper()).filter(like="age")
    errors = key.numbers_at_age(rounded=True).loc[numbers.index].to_numpy() - numbers.to_numpy()
    assert (np.abs(errors) <= close * numbers.sum(axis=1).to_numpy()[:, None]).all()
    if name == "glm":
        np.testing.assert_allclose(logits["loglik"], expected["loglik"], atol=1e-6, rtol=0)
        assert compare_keys([key])["aic"][0] == pytest.approx(theirs["AIC"], abs=1e-5)


def test_glm_coefficients(reference):
    fish = pd.read_csv(reference / "survey/alk/cod_2005Q1_aged_fish.csv")
    for theirs in json.loads((reference / "survey/alk/cod_2005Q1.json").read_text())["models"]["glm"]["logits"]:
        age = theirs["age"]
        fit = ts.regression.gam(f"Age > {age} ~ LngtCm", fish[fish["Age"] >= age], family="binomial", weights="NoAtALK")
        ours = fit.coefficients().set_index("term")["estimate"].to_dict()
        assert ours == pytest.approx(theirs["parametric"], abs=1e-6)


def test_the_area_key_gives_ices_own_product_where_the_reference_says_it_can(reference):
    survey = winter(reference, 2015, "cod")
    survey = replace(survey, hauls=survey.hauls[survey.hauls["HaulVal"] == "V"])
    areas = pd.read_csv(reference / "survey/ices/rectangle_areas_2015.csv", dtype={"SubArea": str})
    key = fit_key(survey, lengths=(1, 150), areas=dict(zip(areas["SubArea"], areas["Area"], strict=True)))
    ours = cpue(key).index.pivot(index="area", columns="age", values="estimate")
    table = pd.read_csv(reference / "survey/ices/cpue_per_age_per_area.csv").query("Year == 2015 and AphiaID == 126436")
    theirs = table.set_index("Area")[[f"Age_{age}" for age in range(7)]].fillna(0)
    np.testing.assert_allclose(ours.loc[[5, 6, 8, 10]], theirs.loc[[5, 6, 8, 10]], rtol=1e-4, atol=1e-4)


@cache
def index_hauls(reference):
    return pd.read_csv(reference / "survey/index/hauls.csv", dtype={"StatRec": str})


@pytest.mark.parametrize("family", ["delta-lognormal", "delta-gamma", "tweedie"])
def test_cod_indices(reference, family):
    theirs = json.loads((reference / f"survey/index/cod_2011-2015_{family.replace('-', '_')}.json").read_text())
    hauls = index_hauls(reference).query("2011 <= Year <= 2015")
    found = ts.survey.index(hauls, columns={age: f"cod{age}" for age in (1, 2, 3, 4)}, family=family)
    check_index(found, theirs)
    assert found.fits["loglik"].sum() == pytest.approx(theirs["loglik_total"], abs=0.5)
    ours = hauls["haul_id"].isin(found._ages[0].setting.grid["haul_id"])
    in_r = hauls["haul_id"].isin(pd.read_csv(reference / "survey/index/grid.csv")["haul_id"])
    # Of a cell's only two hauls, R takes the one that rounding or the order of the rows favours.
    is_tied = hauls.groupby(grid_cells(hauls))["lon"].transform("size") == 2
    assert ours.sum() == in_r.sum() and ours[~is_tied].equals(in_r[~is_tied])


def check_index(found, theirs):
    for fit in theirs["fits"]:
        for part, expected in ((k, v) for k, v in fit.items() if k != "age"):
            ours = found.regressions[fit["age"], part.replace("tweedie", "all")]
            summary = ours.summary().iloc[0]
            assert summary["converged"] and summary["score"] < expected["score"] + 0.01
            np.testing.assert_allclose(ours.smooths()["edf"], [each["edf"] for each in expected["smooths"]], atol=0.1)
            assert summary.get("power") == pytest.approx(expected.get("tweedie_p"), abs=0.002)
    expected = pd.DataFrame(theirs["index"]).sort_values(["Year", "age"])
    np.testing.assert_allclose(found.index["estimate"], expected["index"], rtol=0.005)
    np.testing.assert_allclose(found.index[["low", "high"]], expected[["lo", "up"]], rtol=0.05)


def test_a_long_haddock_index_with_other_knots(reference):
    theirs = json.loads((reference / "survey/index/haddock_2004-2017_delta_lognormal.json").read_text())
    grid = pd.read_csv(reference / "survey/index/grid.csv")
    found = ts.survey.index(index_hauls(reference), columns={2: "haddock2"}, grid=grid)
    np.testing.assert_allclose(found.index["estimate"], pd.DataFrame(theirs["index"])["index"], rtol=0.03)


@pytest.mark.parametrize("part", ["presence", "positive"])
def test_the_haddock_fits_with_mgcvs_knots(reference, part):
    (theirs,) = json.loads((reference / "survey/index/haddock_2004-2017_delta_lognormal.json").read_text())["fits"]
    hauls, theirs = index_hauls(reference).astype({"Year": str}).assign(A1=lambda x: x["haddock2"], dum=1), theirs[part]
    knots = pd.read_csv(reference / "survey/index/haddock_2004-2017_knots.csv").query("part == @part")
    knots = {"lon": knots["lon"], "lat": knots["lat"], "TimeShotHour": np.linspace(0, 24, 6)}
    data, held = hauls[hauls["A1"] > 0.01] if part == "positive" else hauls, [x["lambda"] for x in theirs["smooths"]]
    options = {"family": theirs["family"], "method": "ML", "gamma": 1.4, "knots": knots}
    expected = pd.read_csv(reference / "survey/index/haddock_2004-2017_delta_lognormal_fitted.csv")[f"eta_{part}_age2"]
    fit = ts.regression.gam(theirs["formula"], data, smoothing=held, **options)
    np.testing.assert_allclose(fit.predict()["predictor"], expected.dropna(), atol=1e-6, rtol=0)
    assert ts.regression.gam(theirs["formula"], data, **options).summary()["score"][0] < theirs["score"] + 0.01


@pytest.mark.parametrize("species", ["cod", "haddock"])
def test_the_stratified_mean(reference, species):
    columns = {age: f"{species}{age}" for age in (1, 2, 3, 4)}
    ours = ts.survey.index(index_hauls(reference), columns=columns, family="stratified-mean").index
    theirs = pd.read_csv(reference / "survey/index/stratified_mean.csv").query("species == @species")
    np.testing.assert_allclose(ours["estimate"], theirs.sort_values(["Year", "age"])["index"], rtol=1e-9)


def test_the_whole_chain_from_the_exchange_files(reference, tmp_path):
    path = reference / "survey/data/NS-IBTS_Q1_2004-2017_cod_haddock.zip"
    selection = ("--species", "cod", "--quarter", 1, "--ages", "1-4", "--years", "2011-2015", "--gear", "GOV")
    assert run("survey", "index", path, *selection, "--out", tmp_path) == 0
    theirs = json.loads((reference / "survey/index/cod_2011-2015_delta_lognormal.json").read_text())["index"]
    expected = pd.DataFrame(theirs).sort_values(["Year", "age"])["index"]
    np.testing.assert_allclose(pd.read_csv(tmp_path / "index.csv")["estimate"], expected, rtol=0.005)


@pytest.mark.slow
def test_the_spatial_keys_knots_change_no_rate_by_one_percent(reference, monkeypatch):
    """Areas 1 to 6 have more hauls with aged cod than there are knots."""
    survey = winter(reference, 2015, "cod").valid().subset(Roundfish=range(1, 7))
    rates = cpue(fit_key(survey, "spatial", ages=(1, 4))).index["estimate"]
    monkeypatch.setattr(multinomial, "KNOTS", len(survey.hauls))
    exact = cpue(fit_key(survey, "spatial", ages=(1, 4))).index["estimate"]
    assert not rates.equals(exact)
    np.testing.assert_allclose(rates, exact, rtol=0.01)
