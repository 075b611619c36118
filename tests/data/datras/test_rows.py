"""Every exchange row is used once, or is listed, whatever tool the file went through."""

import warnings

import numpy as np
import pandas as pd
import pytest

import torchstock as ts
from experiments.simulated_survey import exchange_tables
from tests.support.commands import run
from tests.support.surveys import exchange_file, small_survey
from torchstock.survey.delta_gam import representative_hauls

pytestmark = pytest.mark.filterwarnings("error::torchstock.TorchstockWarning", "ignore:.*the key is a step")
SURVEY = small_survey(rows=(43, 44), columns=("E9", "F0"))
FIRST = SURVEY.hauls["haul_id"][0]
SELECTION = ("--species", "cod", "--quarter", 1, "--ages", "1-2")


@pytest.fixture
def tables():
    return {record: table.astype(object) for record, table in exchange_tables(SURVEY).items()}


@pytest.fixture
def cases(reference):
    return reference / "../cases/survey"


def rates(survey, kind="area", **options):
    found = ts.survey.cpue(ts.survey.fit_key(survey, kind, ages=(1, 2), **options)).index
    return found[found["area"] == "all"]["estimate"].tolist()


def totals(survey):
    return survey.summary()[["hauls", "caught", "aged"]].sum().tolist()


def test_fish_that_were_only_counted_make_no_empty_haul(cases):
    survey = ts.read_datras(cases / "counted-not-measured")
    assert survey.spectrum().isna().all(axis=1).tolist() == [False, False, True, True]
    halves = [survey.subset(HaulNo=["1", "3"]), survey.subset(HaulNo=["2", "4"])]
    for each in (survey, ts.Survey.combine(halves)):
        with pytest.warns(ts.TorchstockWarning, match="2 haul.s. caught cod that were not measured"):
            assert rates(each) == pytest.approx([10, 10])


@pytest.mark.parametrize(
    ("cells", "is_unknown"),
    [
        ({"LngtClass": -9}, True),
        ({"LngtClass": 200, "SubFactor": 0}, True),
        ({"LngtClass": -9, "HLNoAtLngt": -9, "SpecVal": 5}, True),
        ({"LngtClass": -9, "HLNoAtLngt": -9, "CatIdentifier": 2, "CatCatchWgt": 900}, True),
        ({"LngtClass": -9, "HLNoAtLngt": -9, "TotalNo": 0}, False),
        ({"LngtClass": -9, "SpecCode": 126437}, False),
    ],
)
def test_which_rows_make_a_catch_unknown(tmp_path, tables, cells, is_unknown):
    tables["HL"] = pd.concat([tables["HL"], tables["HL"][:1].assign(**cells)])
    spectrum = ts.read_datras(exchange_file(tmp_path, tables)).subset(species="cod").spectrum()
    assert spectrum.index[spectrum.isna().any(axis=1)].tolist() == ([FIRST] if is_unknown else [])


@pytest.mark.parametrize(("name", "expected"), [("r-row-names", [4, 40, 8]), ("no-header", [4, 40, 0])])
def test_row_names_and_the_submission_layout(cases, name, expected):
    assert totals(ts.read_datras(cases / name)) == expected


def test_a_download_without_its_header_is_not_read_one_column_off(cases, tmp_path):
    text = (cases / "no-header/submission.csv").read_text()
    for damaged, message in (
        (text.replace("HL,", "HL,NS-IBTS,"), "line 2: has rows before any header"),
        (text.replace("\nHL,", "\nHK,", 1), "line 2: this row does not start with HH, HL or CA"),
        (text.replace("HH,", "H H,", 1), "line 1: this row does not start with HH, HL or CA"),
        (text.replace(",40,5", ",forty,5", 1), "line 3: LngtClass is 'forty'"),
    ):
        (tmp_path / "a.csv").write_text(damaged)
        with pytest.raises(ts.InputError, match=message):
            ts.read_datras(tmp_path / "a.csv")


@pytest.mark.parametrize("separator", [",", " ", "\t"])
def test_write_table_and_the_files_that_macos_leaves(tmp_path, tables, separator):
    for record, table in tables.items():
        table.to_csv(tmp_path / f"{record}.csv", sep=separator, index_label=False, quoting=2)
        (tmp_path / f"._{record}.csv").write_bytes(b"\0\5\26\7")
    assert totals(ts.read_datras(tmp_path)) == totals(SURVEY)
    assert totals(ts.read_datras(tmp_path.glob("*.csv"))) == totals(SURVEY)


def test_codes_that_were_taken_for_numbers_still_join(cases, tmp_path, tables):
    assert rates(ts.read_datras(cases / "leading-zeros")) == pytest.approx([10, 10])
    tables = {record: table.assign(Ship="7.40E+10") for record, table in tables.items()}
    tables["HH"] = pd.concat([tables["HH"], tables["HH"].assign(Ship="74E9")])
    tables["CA"]["Ship"] = "74000000000"
    assert totals(ts.read_datras(exchange_file(tmp_path, tables))) == totals(SURVEY)


def test_catches_without_a_haul_are_warned_of(tmp_path, tables):
    tables["HH"].loc[0, "StNo"] = "A1"
    with pytest.warns(ts.TorchstockWarning, match=f"no HH row has the haul {FIRST}.*count as empty"):
        ts.read_datras(exchange_file(tmp_path, tables))


@pytest.mark.parametrize("hauls", [[1], SURVEY.hauls["HaulNo"].astype(int).tolist()], ids=["one", "all"])
def test_hauls_that_were_pasted_twice_count_once(tmp_path, tables, hauls):
    twice = {name: pd.concat([x, x[x["HaulNo"].astype(int).isin(hauls)]]) for name, x in tables.items()}
    with pytest.warns(ts.TorchstockWarning, match="repeat an earlier one, and are left out"):
        survey = ts.read_datras(exchange_file(tmp_path, twice))
    assert totals(survey) == totals(SURVEY)
    assert survey.dropped["record"].tolist() == ["HH", "HL", "CA"]


def test_a_single_row_is_a_repeat_only_where_it_cannot_be_another_fish(tmp_path, tables):
    hauls, caught, aged = totals(SURVEY)
    twins = {name: pd.concat([table, table[:1]]) for name, table in tables.items()}
    with pytest.warns(ts.TorchstockWarning, match="1 HL row.*count again"):
        found = totals(ts.read_datras(exchange_file(tmp_path, twins)))
    assert found == [hauls, caught + SURVEY.lengths["Count"][0], aged + 1]
    twins["HL"] = twins["HL"].assign(Sex="F", CatIdentifier=1)
    with pytest.warns(ts.TorchstockWarning, match="1 HL row.*left out"):
        assert totals(ts.read_datras(exchange_file(tmp_path, twins))) == [hauls, caught, aged + 1]


def test_type_p_is_raised_by_its_factor_and_an_unknown_type_stops_a_key_that_covers_it(cases, tmp_path):
    survey = ts.read_datras(cases / "type-p")
    assert rates(survey.subset(Year=2020)) == pytest.approx([10, 10])
    assert survey.dropped.empty
    text = (cases / "type-p/exchange.csv").read_text()
    (tmp_path / "p.csv").write_text(text.replace("2021,W,126436,1,1,1,20", "2021,W,126436,1,3,1,20"))
    assert rates(ts.read_datras(tmp_path / "p.csv")) == pytest.approx([10, 10, 30, 10])
    (tmp_path / "x.csv").write_text(text.replace("V,1,P", "V,1,X"))
    survey = ts.read_datras(tmp_path / "x.csv")
    assert rates(survey.subset(Year=2020)) == pytest.approx([10, 10])
    assert survey.dropped.to_numpy().tolist() == [["HL", "its haul's DataType is not supported", 2]]
    with pytest.raises(ts.InputError, match=r"DataType X is not supported.*2021:1:XX"):
        rates(survey)


def test_a_file_of_hauls_alone_has_a_summary_but_no_empty_catches(tmp_path, tables):
    path = exchange_file(tmp_path, {"HH": tables["HH"]})
    with pytest.warns(ts.TorchstockWarning, match="has no HL rows"):
        survey = ts.read_datras(path)
    row = survey.summary().iloc[0]
    assert (row["hauls"], row["rectangles"]) == (8, 4)
    assert np.isnan(row["caught"])
    for function in (ts.survey.cpue, ts.survey.fit_key, ts.survey.index):
        with pytest.raises(ts.InputError, match="read the HL rows"):
            function(survey)
    with pytest.raises(ts.InputError, match="has no HL rows"):
        ts.read_datras(path, species="cod")
    with warnings.catch_warnings(action="ignore"):
        assert run("survey", "summary", path, "--out", tmp_path / "out") == 0
    assert (tmp_path / "out/hauls.png").exists()


def test_a_survey_outside_the_north_sea_is_one_area(cases, capsys):
    with pytest.warns(ts.TorchstockWarning, match="all are one area"):
        assert rates(ts.read_datras(cases / "outside-north-sea")) == pytest.approx([10, 10])
    with warnings.catch_warnings(action="ignore"):
        assert run("survey", "cpue", cases / "outside-north-sea", *SELECTION) == 0
    assert "Left out" not in capsys.readouterr().out


def test_a_key_that_needs_no_areas_keeps_the_hauls_outside_them():
    inside = SURVEY.hauls["lon"] > 0
    hauls = SURVEY.hauls.assign(Roundfish=SURVEY.hauls["Roundfish"].where(inside))
    key = ts.survey.fit_key(ts.Survey(hauls, SURVEY.lengths, SURVEY.ages), "glm", ages=(1, 2))
    numbers = ts.survey.fit_key(SURVEY, "glm", ages=(1, 2), areas=None).numbers_at_age()
    pd.testing.assert_frame_equal(key.numbers_at_age(), numbers)
    with pytest.warns(ts.TorchstockWarning, match=f"{(~inside).sum()} of {len(hauls)} hauls are in no area"):
        found = ts.survey.cpue(key, bootstrap="model-based", replicates=50)
    per_hour = 60 * numbers[inside.to_numpy()] / hauls.loc[inside, ["HaulDur"]].to_numpy()
    np.testing.assert_allclose(found.hauls["estimate"], per_hour.stack())
    np.testing.assert_allclose(found.index["bootstrap_mean"], found.index["estimate"], rtol=0.1)


def test_the_grid_does_not_depend_on_the_order_of_the_hauls(cases):
    first, second = (representative_hauls(ts.read_datras(cases / f"row-order/{x}.csv").hauls) for x in "ab")
    assert first["haul_id"].tolist() == second["haul_id"].tolist()


@pytest.mark.parametrize("kind", ["area", "haul", "glm"])
def test_neither_order_nor_an_unrelated_column_changes_the_rates(tmp_path, tables, kind):
    # Hauls at one position are equally near to any other.
    tables["HH"][["ShootLong", "ShootLat"]] = (
        tables["HH"].groupby("StatRec")[["ShootLong", "ShootLat"]].transform("min")
    )
    tables["CA"] = tables["CA"][tables["CA"]["HaulNo"].astype(int) > 2]
    right = rates(ts.read_datras(exchange_file(tmp_path, tables)), kind, areas=None)
    turned = {name: table.assign(Observer="Ann").iloc[::-1, ::-1] for name, table in tables.items()}
    assert rates(ts.read_datras(exchange_file(tmp_path, turned)), kind, areas=None) == pytest.approx(right, rel=1e-7)


@pytest.mark.filterwarnings("ignore::torchstock.TorchstockWarning")
def test_the_order_of_the_rows_does_not_change_what_a_seed_draws():
    survey = small_survey((2020, 2021), rows=(44, 45, 46))
    shuffled = ts.Survey(*(x.sample(frac=1, random_state=1) for x in (survey.hauls, survey.lengths, survey.ages)))

    def results(each):
        keys = {kind: ts.survey.fit_key(each, kind, ages=(1, 3)) for kind in ("area", "haul", "bic")}
        keys["spatial"] = ts.survey.fit_key(each.subset(Year=2020), "spatial", ages=(1, 3))
        for key in keys.values():
            for bootstrap in key.bootstraps:
                yield ts.survey.cpue(key, bootstrap=bootstrap, replicates=5).index
        yield ts.survey.cpue(each, bootstrap="stratified", replicates=5).index
        yield ts.survey.compare_designs(keys["haul"], replicates=3).table
        yield ts.survey.index(keys["area"], replicates=5, terms="s(lon, lat, k = 8, bs = 'ts')").index
        yield ts.survey.index(each.hauls.drop(columns="haul_id").assign(n=each.hauls["Depth"]), columns={1: "n"}).index

    for first, second in zip(results(survey), results(shuffled), strict=True):
        pd.testing.assert_frame_equal(first, second, rtol=1e-9)


@pytest.mark.filterwarnings("ignore::torchstock.TorchstockWarning")
def test_reversed_hauls_give_the_same_index_and_limits(cases):
    surveys = [ts.read_datras(cases / f"row-order/{name}.csv") for name in "ab"]
    first, second = (ts.survey.index(ts.survey.fit_key(each, ages=(1, 2), areas=None)) for each in surveys)
    pd.testing.assert_frame_equal(first.index, second.index, rtol=1e-9)
    # A regression's own rows stay in the order in which they were given.
    forwards, backwards = (each.regressions[1, "positive"].predict()["predictor"] for each in (first, second))
    np.testing.assert_allclose(forwards, backwards[::-1])
    assert not np.allclose(forwards, backwards)


def test_a_plus_group_that_r_renamed_is_counted(cases):
    found = ts.samples.age_composition(cases / "samples-plus-group-column/ages.csv")
    shares = found.predict(pd.DataFrame({"year": [2020]})).table["estimate"]
    assert shares.tolist() == pytest.approx([0.5, 0.3, 0.2], abs=1e-3)
