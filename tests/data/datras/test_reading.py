import tracemalloc
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import torchstock as ts
from experiments.simulated_survey import exchange_tables, exchange_text
from tests.support.surveys import exchange_file, small_survey
from torchstock.data.datras import exchange
from torchstock.data.datras.rectangles import respelt

SURVEY = small_survey(rows=(43, 44), columns=("E9", "F0"))
TEXT = exchange_text(exchange_tables(SURVEY))


@pytest.fixture
def tables():
    return {record: table.astype(object) for record, table in exchange_tables(SURVEY).items()}


def assert_same(survey, expected=SURVEY):
    for name, columns in (
        ("hauls", ["haul_id", "lon", "lat", "StatRec", "HaulDur", "TimeShotHour", "Depth"]),
        ("lengths", ["haul_id", "AphiaID", "LngtCm", "Count"]),
        ("ages", ["haul_id", "AphiaID", "LngtCm", "Age", "NoAtALK"]),
    ):
        pd.testing.assert_frame_equal(
            getattr(survey, name)[columns], getattr(expected, name)[columns], check_dtype=False
        )


@pytest.mark.parametrize(
    "saved",
    [
        TEXT.encode(),
        TEXT.encode("utf-16"),
        TEXT.replace("\n", "\r\n").encode("utf-8-sig"),
        TEXT.replace("\n", "\r").encode(),
        ("Torsk fra Nordsøen\n\n" + TEXT.replace("\nRecordType", "\n\n,,,\nRecordType")).encode("cp1252"),
        TEXT.replace(",", ";").replace(".", ",").encode(),
        TEXT.replace(",", "\t").encode(),
        TEXT.lower().encode(),
        TEXT.replace("\n", ",,,\n").encode(),
        TEXT.replace("43E9", "4.30E+10").replace("44E9", "44000000000").encode(),
        exchange_text(exchange_tables(SURVEY), quoting=1).encode(),
        exchange_text(dict(reversed(exchange_tables(SURVEY).items()))).encode(),
    ],
    ids=range(12),
)
def test_files_as_people_save_them(tmp_path, saved):
    (tmp_path / "a.csv").write_bytes(saved)
    assert_same(ts.read_datras(tmp_path / "a.csv"))


def test_pieces_files_and_zips_give_the_same(tmp_path, tables, monkeypatch):
    with zipfile.ZipFile(tmp_path / "all.zip", "w") as archive:
        for record, table in tables.items():
            archive.writestr(f"{record}.csv", table.to_csv(index=False))
    monkeypatch.setattr(exchange, "_PIECE", 3000)
    assert_same(ts.read_datras(tmp_path / "all.zip", "Gadus morhua"))
    assert_same(ts.read_datras([exchange_file(tmp_path, {x: y}, f"{x}.csv") for x, y in tables.items()], 126436))


def test_minus_nine_is_missing_before_any_arithmetic(tmp_path, tables):
    tables["HL"].loc[0, "HLNoAtLngt"], tables["HL"].loc[1, "SubFactor"] = "-9.0000", -9
    last = tables["HH"].index[-1]
    tables["HH"].loc[last, ["HaulDur", "DataType"]] = -9, "C"
    survey = ts.read_datras(exchange_file(tmp_path, tables))
    assert survey.lengths["Count"][0] == SURVEY.lengths["Count"][1] and (survey.lengths["Count"] > 0).all()
    unraised = (SURVEY.lengths["haul_id"] == SURVEY.hauls["haul_id"][last]).sum()
    assert survey.dropped["rows"].tolist() == [1, unraised]
    assert survey.valid().dropped.iloc[-1].tolist() == ["HH", "the duration is zero or missing", 1]


def test_a_longitude_of_minus_nine_is_real_where_the_rectangle_says_so(tmp_path, tables):
    tables["HH"].loc[[0, 1], "ShootLong"], tables["HH"].loc[0, "StatRec"] = -9.0, "43E1"
    np.testing.assert_array_equal(ts.read_datras(exchange_file(tmp_path, tables)).hauls["lon"][:2], [-9, np.nan])


def test_per_hour_subsampled_and_millimetre_rows_give_the_same_catch(tmp_path, tables):
    hauls, lengths = tables["HH"], tables["HL"]
    hauls["DataType"] = np.resize(["C", "S", "R"], len(hauls))
    own = lengths.merge(hauls[["HaulNo", "HaulDur", "DataType"]], how="left")
    lengths["SubFactor"] = 4
    lengths["HLNoAtLngt"] = lengths["HLNoAtLngt"] / 4 * np.where(own["DataType"] == "C", 60 / own["HaulDur"], 1)
    lengths.loc[::2, "LngtCode"], lengths.loc[::2, "LngtClass"] = ".", 10 * lengths["LngtClass"][::2]
    lengths.loc[::3, ["SpecCodeType", "SpecCode"]] = "T", 164712
    assert_same(ts.read_datras(exchange_file(tmp_path, tables)))


def test_an_aged_fish_without_a_haul_joins_the_only_one_in_its_rectangle(tmp_path, tables):
    tables["HH"].loc[0, "StatRec"] = "45F3"
    tables["CA"].loc[[0, 1], ["StNo", "HaulNo"]] = -9
    tables["CA"].loc[[0, 1], "AreaCode"] = "45F3", "46F3"
    survey = ts.read_datras(exchange_file(tmp_path, tables))
    assert survey.ages["haul_id"][0] == SURVEY.hauls["haul_id"][0] and len(survey.ages) == len(SURVEY.ages) - 1
    assert survey.dropped.to_numpy().tolist() == [["CA", "has no haul, nor a single one in its rectangle", 1]]


def test_a_length_ten_times_too_large_is_flagged_with_its_haul(tmp_path, tables):
    assert SURVEY.outliers().empty
    tables["HL"].loc[0, "LngtClass"] *= 10
    survey = ts.read_datras(exchange_file(tmp_path, tables))
    with pytest.warns(ts.TorchstockWarning, match=f"far above the rest.*{SURVEY.hauls['haul_id'][0]}"):
        ts.survey.fit_key(survey, areas=None)


def test_other_species_are_never_held(tmp_path, tables, monkeypatch):
    others = pd.concat([tables["HL"].assign(SpecCode=code) for code in range(1, 60)])
    monkeypatch.setattr(exchange, "_PIECE", 200_000)
    paths = []
    for year in range(2001, 2009):
        own = {**tables, "HL": pd.concat([tables["HL"], others])}
        paths.append(exchange_file(tmp_path, {x: y.assign(Year=year) for x, y in own.items()}, f"{year}.csv"))
    peaks = []
    for files in (paths[:2], paths):
        tracemalloc.start()
        survey = ts.read_datras(files, "cod")
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert len(survey.lengths) == 8 * len(SURVEY.lengths) and peaks[1] < 2 * peaks[0]


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda x: x[:-9], r"line \d+: this row has \d+ cells.*cut short"),
        (lambda x: x[x.index("\nRecordType") :], "has no HH rows"),
        (lambda x: x[x.index("\n") :], "rows before any header"),
        (lambda x: x.replace("HaulDur", "Other"), "line 1: the HH header lacks the column HaulDur or HaulDuration"),
        (lambda x: x.replace(",30.0,", ",thirty,", 1), r"line \d: HaulDur is 'thirty'; give a number of 0 or more"),
        (lambda x: x.replace("\nHL,", "\n,", 1), "this row has no RecordType"),
        (lambda x: x.replace("126436,1,", "126436,7,", 1), "LngtCode is '7'"),
        (lambda x: x.replace("\nHL,", "\nCA,", 1), "each go under their own header"),
        (lambda x: x.replace(",GOV,2,2,", ",GOV,1,1,", 1).replace("SIM2", "SIM1").replace("SIM3", "SIM1"), "differs"),
        (lambda x: "year,catch\n2000,1\n", "no header that starts with RecordType"),
    ],
)
def test_bad_files(tmp_path, damage, message):
    (tmp_path / "a.csv").write_text(damage(TEXT))
    with pytest.raises(ts.InputError, match=f"a.csv.*{message}"):
        ts.read_datras(tmp_path / "a.csv")


def test_bad_zips_species_and_overlaps(tmp_path, tables):
    with zipfile.ZipFile(tmp_path / "a.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("a.csv", TEXT)
    (tmp_path / "cut.zip").write_bytes((tmp_path / "a.zip").read_bytes()[:-200])
    for arguments, message in (
        ((tmp_path / "cut.zip",), "truncated"),
        ((tmp_path / "none.zip",), "cannot be read"),
        ((tmp_path / "a.zip", "hadock"), "did you mean haddock"),
        ((tmp_path / "a.zip", "haddock"), "no catch of haddock"),
        (([tmp_path / "a.zip", exchange_file(tmp_path, tables)],), "would count twice"),
    ):
        with pytest.raises(ts.InputError, match=message):
            ts.read_datras(*arguments)


@settings(max_examples=60)
@given(st.integers(0, 3000), st.integers(0, 40), st.text(',;"\n\r-9.eEHLC \0é', max_size=6))
def test_any_damage_gives_a_survey_or_our_own_error(tmp_path, place, removed, inserted):
    (tmp_path / "a.csv").write_text(TEXT[:place] + inserted + TEXT[place + removed :], encoding="utf-8")
    try:
        survey = ts.read_datras(tmp_path / "a.csv")
    except ts.InputError:
        return
    assert survey.lengths["haul_id"].isin(survey.hauls["haul_id"]).all() and (survey.lengths["Count"] >= 0).all()


def test_subsets_stay_consistent_and_combine():
    east, west = SURVEY.subset(lon=lambda x: x > 0), SURVEY.subset(statrec=["43E9", "44E9"])
    assert set(east.lengths["haul_id"]) == set(east.ages["haul_id"]) == set(east.hauls["haul_id"])
    pd.testing.assert_frame_equal(ts.Survey.combine([east, west]).summary(), SURVEY.summary())
    large = SURVEY.subset(LngtCm=lambda x: x > 85)
    assert len(large.hauls) == len(SURVEY.hauls) and large.ages["LngtCm"].min() > 85
    assert SURVEY.spectrum(5).to_numpy().sum() == SURVEY.summary()["caught"][0]
    with pytest.raises(ts.InputError, match="no row's Quarter matches 3; the rows have 1"):
        SURVEY.subset(Quarter=3)
    with pytest.raises(ts.InputError, match="is there twice"):
        ts.Survey.combine([east, SURVEY])


def test_rectangles():
    assert [ts.survey.rectangle_at(*x) for x in ((-0.5, 54.2), (0, 54), (-44, 36), (0, 20))] == [
        "37E9",
        "37F0",
        "01A0",
        None,
    ]
    assert ts.survey.rectangle_centre("37e9") == (-0.5, 54.25) and respelt("4.0E+09") == "40E8"


@given(st.floats(-44, 68), st.floats(36, 85))
def test_a_position_lies_in_its_rectangle(lon, lat):
    middle = ts.survey.rectangle_centre(ts.survey.rectangle_at(lon, lat))
    assert abs(middle[0] - lon) <= 0.5 and abs(middle[1] - lat) <= 0.25
