"""From samples to the data of components, against sums by hand, and the bootstrap of those samples."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import torchstock as ts
from experiments.gadget_bootstrap import SAMPLED, expected_catch, simulated_samples, small_model
from tests.support.commands import run
from tests.support.gadget import copy_of, scores_of
from tests.support.surveys import exchange_file, small_survey
from torchstock import gadget
from torchstock.gadget.warehouse._bootstrap import limits
from torchstock.gadget.warehouse.resampling import Resampling

pytestmark = pytest.mark.filterwarnings("ignore::torchstock.TorchstockWarning")
SMALL = small_model()
ALL = {"all": [1, 2, 3, 4]}
AGES = {"young": [1], "old": [2, 3, 4]}
LENGTHS = {"short": (10, 30), "long": (30, 70)}
TABLE = """haul,year,month,subdivision,effort,length,age,weight,count
a,2001,3,north,1,20,1,0.08,2
a,2001,3,north,1,20,,,6
a,2001,3,north,1,40,2,0.64,1
b,2001,3,north,2,40,9,0.64,1
b,2001,3,north,2,40,1,0.64,1
b,2001,3,north,2,80,,,3
c,2001,3,south,1,,,,
a,1990,3,north,1,20,1,,50
"""


@pytest.fixture
def table(tmp_path):
    (tmp_path / "samples.csv").write_text(TABLE)
    return tmp_path / "samples.csv"


def with_one(kind, definition=SMALL, **fields):
    fields = {"areas": {"all": [1]}, "fleets": ["survey"], "stocks": ["cod"]} | fields
    return replace(definition, components=[gadget.Component("it", kind, 1, **fields)])


def data_of(warehouse, kind, definition=SMALL, **fields):
    filled = gadget.aggregate(with_one(kind, definition, **fields), {"IT": warehouse})
    assert np.isfinite(scores_of(filled)["it"])
    return filled.components[0].data


def values_of(*arguments, **fields):
    data = data_of(*arguments, **fields)
    labels = [name for name in ("stock", "age", "length", "label") if name in data]
    return dict(zip(data[labels].agg(" ".join, axis=1), data["value"], strict=True))


def test_a_table_gives_each_kind_of_data(table):
    """The age of 9 and the length of 80 are in the plus groups, and the haul without fish counts in an index."""
    warehouse = gadget.Warehouse(table)
    assert values_of(warehouse, "catchdistribution", ages=ALL, lengths=LENGTHS) == {"all short": 8, "all long": 6}
    by_age = values_of(warehouse, "catchdistribution", ages=AGES, lengths=LENGTHS)
    assert by_age == pytest.approx({"young short": 2, "young long": 1, "old long": 2})
    means = data_of(warehouse, "catchstatistics", ages=AGES, function="lengthgivenstddev")
    assert means[["count", "value", "sd"]].to_numpy() == pytest.approx(
        np.array([[3, 80 / 3, np.std([20, 20, 40], ddof=1)], [2, 40, 0]])
    )
    weights = values_of(warehouse, "catchstatistics", ages=AGES, function="weightnostddev")
    assert weights == pytest.approx({"young": 0.8 / 3, "old": 0.64})
    index = {"function": "linearfit", "lengths": LENGTHS}
    assert values_of(warehouse, "surveyindices", **index) == pytest.approx({"short": 8 / 3, "long": (1 + 5 / 2) / 3})
    # The fish that were weighed lie on 1e-5 l³.
    biomass = values_of(warehouse, "surveyindices", biomass=True, **index)
    assert biomass == pytest.approx({"short": 0.64 / 3, "long": (0.64 + (1.28 + 3 * 5.12) / 2) / 3})


def test_fish_that_were_aged_by_length_are_raised_to_the_length_distribution(table):
    warehouse = gadget.Warehouse(table, stratified=True)
    # The 3 fish of 80 cm take the key of 40 cm, which is a third young.
    raised = {"young short": 8, "young long": 2, "old long": 4}
    table_of = {"ages": AGES, "lengths": LENGTHS}
    assert values_of(warehouse, "catchdistribution", function="pearson", **table_of) == pytest.approx(raised)
    scaled = {cell: 5 * number / 14 for cell, number in raised.items()}
    assert values_of(warehouse, "catchdistribution", **table_of) == pytest.approx(scaled)
    within_lengths = {"young short": 2, "young long": 1, "old long": 2}
    assert values_of(warehouse, "catchdistribution", function="stratified", **table_of) == pytest.approx(within_lengths)
    means = values_of(warehouse, "catchstatistics", ages=AGES, function="lengthnostddev")
    assert means == pytest.approx({"young": (8 * 20 + 40 + 80) / 10, "old": 60})
    index = values_of(warehouse, "surveyindices", ages=AGES, function="linearfit")
    assert index == pytest.approx({"young": (8 + 3.5 / 3) / 3, "old": 3.5 * 2 / 3 / 3})
    notes = gadget.aggregate(with_one("catchdistribution", **table_of), {"it": warehouse}).notes
    assert notes == [
        "it: 1 haul(s) outside its time or areas are not used.",
        "it: 21% of the fish take the key of the nearest length, as theirs has none.",
        "it: 21% of the fish are longer than the model's 70 cm; check the unit of length.",
    ]


def test_subdivisions_give_hauls_their_areas_and_their_weights(table):
    index = {"function": "linearfit", "lengths": {"all": (10, 70)}}
    sizes = pd.DataFrame({"subdivision": ["North", "south"], "size": [1, 3]})
    assert values_of(gadget.Warehouse(table, sizes), "surveyindices", **index) == pytest.approx({"all": 5.75 / 4})

    two = replace(SMALL, areas=(1, 2), months=[2, 10])
    warehouse = gadget.Warehouse(table, pd.DataFrame({"subdivision": ["north", "south"], "area": [2, 1]}))
    areas = {"one": [1], "two": [2], "both": [1, 2]}
    data = data_of(warehouse, "surveyindices", two, areas=areas, **index)
    assert data["value"].tolist() == pytest.approx([0, 11.5 / 2, 11.5 / 3])
    assert data["step"].tolist() == [2] * 3
    with pytest.raises(ts.InputError, match="several areas"):
        data_of(gadget.Warehouse(table), "surveyindices", two, **index)
    with pytest.raises(ts.InputError, match="in every step an area has no samples"):
        data_of(warehouse, "catchdistribution", two, areas=areas, ages=ALL, lengths=LENGTHS)


def test_stages_are_counted_and_units_in_the_titles_are_heeded():
    (cod,) = SMALL.stocks
    fleets = [replace(x, suitability=x.suitability | {"ripe": x.suitability["cod"]}) for x in SMALL.fleets]
    two = replace(SMALL, stocks=[cod, replace(cod, name="ripe")], fleets=fleets)
    fish = {
        "Sample": 1,
        "year": 2002,
        "step": 1,
        "Length (mm)": [200, 400, 400, 400],
        "stock": ["cod", "Ripe", "cod", ""],
    }
    own = {"stocks": ["cod", "ripe"], "ages": ALL, "lengths": LENGTHS}
    found = values_of(gadget.Warehouse(pd.DataFrame(fish)), "stockdistribution", two, **own)
    assert found == pytest.approx({"cod all short": 1, "cod all long": 1, "ripe all long": 1})


@pytest.mark.parametrize("stratified", [False, True])
def test_a_component_of_one_stock_gets_only_its_fish(stratified):
    (cod,) = SMALL.stocks
    two = replace(SMALL, stocks=[cod, replace(cod, name="ripe")])
    fish = {"length": [20, 40, 40, 40], "stock": ["cod", "cod", "ripe", ""], "count": [2, 1, 3, 4]}
    warehouse = gadget.Warehouse(pd.DataFrame(fish).assign(haul=1, year=2002, step=1), stratified=stratified)
    index = values_of(warehouse, "surveyindices", two, function="linearfit", lengths=LENGTHS)
    # The 4 fish without a stock are shared out as the others of their length are, or else as all the others.
    assert index == pytest.approx({"short": 2, "long": 2} if stratified else {"short": 20 / 6, "long": 10 / 6})
    means = values_of(warehouse, "catchstatistics", two, ages=ALL, function="lengthnostddev")
    assert means == pytest.approx({"all": 30 if stratified else 80 / 3})


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"length": [200, 400]}, "100% of the fish are longer than the model's 70 cm; check the unit"),
        ({"weight": [80, 640]}, "if they are in grams"),
        ({"age": [0, 2]}, "50% of the fish are outside its ages"),
        ({"stock": ["cod", "ling"]}, "the stock ling, which the model lacks"),
    ],
)
def test_samples_that_do_not_suit_the_model_get_a_warning(columns, message):
    fish = pd.DataFrame({"haul": 1, "year": 2002, "step": 1, "length": [20, 40], "age": [1, 2]} | columns)
    with pytest.warns(ts.TorchstockWarning, match=message):
        data_of(gadget.Warehouse(fish), "catchdistribution", ages=AGES, lengths=LENGTHS)


def test_a_survey_gives_the_catch_rates_of_its_own_key():
    survey = small_survey([2001, 2002])
    hauls = survey.hauls.set_index("haul_id")
    caught = survey.lengths.join(hauls[["Year", "HaulDur"]], "haul_id")
    caught["rate"] = 60 * caught["Count"] / caught["HaulDur"] / caught["Year"].map(hauls["Year"].value_counts())
    aged = survey.ages.join(hauls["Year"], "haul_id").assign(young=lambda x: x["NoAtALK"] * (x["Age"] == 1))
    key = aged.groupby(["Year", "LngtCm"])[["young", "NoAtALK"]].sum()
    key = key.reset_index().sort_values("LngtCm")
    caught = pd.merge_asof(caught.sort_values("LngtCm"), key, on="LngtCm", by="Year", direction="nearest")
    young = caught["rate"] * caught["young"] / caught["NoAtALK"]

    warehouse = gadget.Warehouse(survey)
    index = data_of(warehouse, "surveyindices", ages={"young": [1]}, function="linearfit")
    assert index["value"].tolist() == pytest.approx(young.groupby(caught["Year"]).sum().tolist())
    means = data_of(warehouse, "catchstatistics", ages=ALL, function="lengthnostddev")
    of_2001 = caught.query("Year == 2001")
    assert means["value"][0] == pytest.approx(np.average(of_2001["LngtCm"], weights=of_2001["Count"]) + 0.5)


def test_a_surveys_plus_group_that_the_labels_split_is_reported():
    survey = small_survey([2001])
    marked = survey.ages.assign(Age=survey.ages["Age"].clip(upper=2), PlusGr=np.where(survey.ages["Age"] > 1, "+", ""))
    sources = {"it": gadget.Warehouse(replace(survey, ages=marked))}
    for ages, is_reported in [(AGES, False), ({"young": [1, 2], "old": [3, 4]}, True)]:
        notes = gadget.aggregate(with_one("catchdistribution", ages=ages, lengths=LENGTHS), sources).notes
        assert ("recorded as 2 or older" in " ".join(notes)) == is_reported


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("north,2,80", "north,3,80", "line 7: the haul 'b' had another effort"),
        ("80,,,3", ",,,3", "line 7: these fish have no length"),
        ("40,9,", "40,-9,", "line 5: the age is -9"),
        ("80,,,3", "80,,,", "line 7: the count is"),
        (",length,", ",length (in),", "the length is in 'in'"),
        (",effort,", ",efforts,", "name it effort"),
    ],
)
def test_a_doubtful_table_is_refused(table, old, new, message):
    table.write_text(TABLE.replace(old, new))
    with pytest.raises(ts.InputError, match=message):
        gadget.Warehouse(table)


@pytest.mark.parametrize(("unit", "units"), [("hauls", 6), ("subdivisions", 3)])
def test_a_resampled_index_has_the_variance_of_a_mean(unit, units):
    counts = np.array([3.0, 9, 20, 14, 1, 7])
    where = {"haul": range(6), "subdivision": [1, 1, 2, 2, 3, 3], "step": 1, "length": 20, "count": counts}
    samples = pd.concat([pd.DataFrame({"year": year, **where}) for year in (2001, 2002)])
    sources = {"it": gadget.Warehouse(samples)}
    index = with_one("surveyindices", function="linearfit", lengths={"all": (10, 70)})
    model = ts.Gadget(gadget.aggregate(index, sources))
    drawn = Resampling(model, sources, unit).replicates(model, 1, range(2000)).observed.numpy()
    assert drawn.mean() == pytest.approx(counts.mean(), rel=0.03)
    assert drawn.var(0) == pytest.approx(counts.reshape(units, -1).mean(1).var(ddof=1) / units, rel=0.1)
    # A subdivision is drawn for all its years at once.
    assert np.corrcoef(drawn.T)[0, 1] == pytest.approx(float(unit == "subdivisions"), abs=0.08)


def test_a_replicate_without_samples_of_a_step_or_an_age_does_not_count_them_as_zero():
    fish = {"haul": [1, 2, 1], "year": [2001, 2001, 2002], "step": 1, "subdivision": list("aba"), "age": [1, 2, 1]}
    sources = {"it": gadget.Warehouse(pd.DataFrame(fish).assign(length=[20, 40, 22]))}
    model = ts.Gadget(gadget.aggregate(with_one("catchstatistics", ages=AGES, function="lengthnostddev"), sources))
    drawn = Resampling(model, sources, "subdivisions").replicates(model, 1, range(20)).observed.nan_to_num(-1)
    assert drawn.unique(dim=0).tolist() == [[20, 40, -1, -1], [20, 40, 22, 0]]


def test_the_limits_of_normal_replicates_are_students():
    replicates = 10 + 2 * norm.ppf(np.arange(1, 1000) / 1000)[:, None]
    assert limits(replicates, 0.95, 5).ravel() == pytest.approx([10 - 2 * 2.5706, 10 + 2 * 2.5706], rel=1e-4)


@pytest.fixture(scope="module")
def samples():
    return simulated_samples(expected_catch(SMALL, "ages", per_haul=40), np.random.default_rng(1), subdivisions=6)


@pytest.mark.slow
def test_a_replicate_is_the_fit_to_its_own_subdivisions(samples):
    """Of two subdivisions one is drawn, so each replicate is the fit to one of them."""
    halves = samples.assign(subdivision=samples["subdivision"] % 2)

    def fitted(table):
        sources = dict.fromkeys(SAMPLED, gadget.Warehouse(table))
        return ts.fit(ts.Gadget(gadget.aggregate(SMALL, sources))), sources

    fit, sources = fitted(halves)
    study = gadget.bootstrap(fit, sources, 6, unit="subdivisions")
    alone = sorted(fitted(half)[0].parameters()["estimate"][0] for _, half in halves.groupby("subdivision"))
    row = study.table.query("quantity == 'k'").iloc[0]
    drawn = study.parameters().query("parameter == 'k'")["estimate"]
    assert sorted(set(drawn.round(4))) == pytest.approx(alone, abs=1e-4)
    assert row["low"] < alone[0] and alone[1] < row["high"]
    assert row["estimate"] == fit.parameters()["estimate"][0]
    in_chunks = gadget.bootstrap(fit, sources, 3, unit="subdivisions", chunk_size=2)
    assert in_chunks.summary()["nll"].tolist() == pytest.approx(study.summary()["nll"][:3].tolist())
    with pytest.raises(ts.InputError, match="the data of ages are not those of its samples"):
        gadget.bootstrap(fit, {"ages": gadget.Warehouse(halves[:-30])}, 2)


def test_the_commands_lead_from_samples_to_intervals(samples, tmp_path, monkeypatch, quick_plots, capsys):
    monkeypatch.chdir(tmp_path)
    samples.to_csv("samples.csv", index=False)
    filled = gadget.aggregate(SMALL, dict.fromkeys(SAMPLED, gadget.Warehouse(samples)))
    empty = [replace(each, data=each.data[:0]) for each in filled.components]
    gadget.write_model(replace(SMALL, components=empty), "empty")
    source = ["--samples", "lengths,ages=samples.csv", "--samples", "index=./samples.csv"]
    assert run("gadget", "aggregate", "empty", *source, "--out", "model") == 0
    assert scores_of("model") == pytest.approx(scores_of(filled), rel=1e-12)
    assert run("gadget", "bootstrap", "model", *source, "--replicates", 4, "--out", "study") == 0
    assert "72 hauls were drawn anew" in capsys.readouterr().out
    intervals = pd.read_csv("study/intervals.csv").query("quantity == 'biomass'")
    assert len(intervals) == 6 and (intervals["low"] < intervals["high"]).all()


def test_the_command_aggregates_a_datras_file(cases, tmp_path):
    folder = copy_of(cases, "printfile", tmp_path)
    (folder / "time").write_text("firstyear 2020 firststep 1 lastyear 2020 laststep 2 notimesteps 2 6 6")
    source = ["--survey", f"sizes,means={exchange_file(tmp_path)}", "--species", "cod"]
    assert run("gadget", "aggregate", folder, *source, "--out", tmp_path / "out") == 0
    sizes = ts.read_gadget(tmp_path / "out").components[2].data
    assert sizes["value"].sum() == pytest.approx(small_survey().lengths.query("LngtCm >= 10")["Count"].sum())
