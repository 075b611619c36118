import json
from functools import cache

import numpy as np
import pandas as pd
import pytest

import torchstock as ts
from torchstock.data.datras.rectangles import ROUNDFISH_AREAS
from torchstock.data.datras.species import APHIA_OF_TSN, species_code

read = cache(ts.read_datras)


@pytest.mark.parametrize("name", ["NS-IBTS_2005", "NS-IBTS_2015", "BITS_2009", "Exchange1"])
def test_counts_and_raised_numbers(reference, name):
    survey, folder = read(reference / f"survey/data/{name}.zip"), reference / "survey/reading"
    counts = json.loads((folder / f"{name}.json").read_text())
    dropped = survey.dropped.groupby("record")["rows"].sum()
    kept = {"HH": len(survey.hauls), "HL": len(survey.lengths), "CA": len(survey.ages)}
    assert {record: rows + dropped.get(record, 0) for record, rows in kept.items()} == counts["records"]
    assert dropped.get("CA", 0) == counts["CA_matching"]["unmatched"]

    theirs = pd.read_csv(folder / f"{name}_hauls.csv", dtype={"StatRec": str}).set_index("haul_id")
    hauls = survey.hauls.set_index("haul_id")
    theirs.index = theirs.index.str.upper()
    assert sorted(hauls.index) == sorted(theirs.index)
    theirs = theirs.loc[hauls.index]
    for column in ("DataType", "HaulVal", "StatRec"):
        assert hauls[column].fillna("").tolist() == theirs[column].fillna("").tolist()
    for column in ("HaulDur", "Roundfish", "TimeShotHour"):
        np.testing.assert_allclose(hauls[column].astype(float), theirs[column], rtol=1e-12)

    by_length = pd.read_csv(folder / f"{name}_lengths.csv").set_index(["species", "quarter", "LngtCm"])["n"]
    for species in counts["species"]:
        own = survey.subset(species=species)
        # R counts a haul as empty if its fish were not measured.
        unmeasured = own.unmeasured[own.unmeasured["AphiaID"] == species_code(species)]["haul_id"]
        assert len(unmeasured) <= 3
        theirs.loc[unmeasured, f"{species}_n_rounded"] = np.nan
        fish = own.lengths.assign(moment=own.lengths["Count"] * own.lengths["LngtCm"])
        for column, values in (
            ("n", fish.groupby("haul_id")["Count"].sum()),
            ("n_rounded", own.spectrum().round().sum(axis=1, skipna=False)),
            ("sum_n_times_cm", fish.groupby("haul_id")["moment"].sum()),
            ("aged", own.ages.dropna(subset="Age").groupby("haul_id")["NoAtALK"].sum()),
        ):
            np.testing.assert_allclose(values.reindex(hauls.index, fill_value=0), theirs[f"{species}_{column}"], 1e-9)
        totals = fish.groupby([fish["haul_id"].map(hauls["Quarter"]), "LngtCm"])["Count"].sum()
        assert totals.to_dict() == pytest.approx(by_length[species].to_dict(), rel=1e-9)


@pytest.mark.parametrize("year", [2005, 2015])
def test_ices_own_cpue_by_haul(reference, year):
    survey = read(reference / f"survey/data/NS-IBTS_{year}.zip").subset(Quarter=1)
    fish = survey.lengths.merge(survey.hauls, on="haul_id")
    fish = fish.assign(LngtClass=(10 * fish["LngtCm"]).round(), cpue=60 * fish["Count"] / fish["HaulDur"])
    keys = ["Ship", "HaulNo", "AphiaID", "LngtClass"]
    table = pd.read_csv(reference / "survey/ices/cpue_per_length_per_haul.csv.gz", dtype={"HaulNo": str})
    theirs = table.query("Year == @year and CPUE_number_per_hour > 0").groupby(keys)["CPUE_number_per_hour"].sum()
    assert len(theirs) > 9000
    np.testing.assert_allclose(fish.groupby(keys)["cpue"].sum().reindex(theirs.index), theirs, rtol=2e-5, atol=1e-4)


def test_the_new_layout(reference, tmp_path):
    """The samples do not join, so their stations are rewritten to the first haul's."""
    for record in ("HH", "HL", "CA"):
        header, *rows = (reference / f"survey/data/new_names/{record}.csv").read_text().splitlines()
        if record == "HH":
            station = rows[0].split(",")[9:11]
        else:
            rows = [",".join([*row.split(",")[:9], *station, *row.split(",")[11:]]) for row in rows]
        (tmp_path / f"{record}.csv").write_text("\n".join([header, *rows]))
    survey = ts.read_datras(tmp_path)
    assert len(survey.hauls) == 2 and survey.dropped.empty
    assert survey.hauls["Depth"].notna().all() and survey.hauls["StatRec"].str.fullmatch(r"\d\d[DE]\d").all()
    assert survey.lengths[["LngtCm", "Count"]].to_numpy().tolist() == [[17, 1.71], [18, 3.42]]
    assert survey.ages[["AphiaID", "LngtCm", "Age"]].to_numpy().tolist() == [[126438, 46, 4], [126438, 28, 1]]


def test_the_roundfish_areas_and_species_codes(reference):
    areas = pd.read_csv(reference / "survey/data/roundfish.csv", dtype={"StatRec": str}).dropna()
    assert dict(zip(areas["StatRec"], areas["Roundfish"], strict=True)) == ROUNDFISH_AREAS
    codes = pd.read_csv(reference / "survey/data/species_worms.csv").set_index("ITIS_TSN")["WoRMS_AphiaID"]
    assert {tsn: species_code(int(codes[tsn])) for tsn in APHIA_OF_TSN} == APHIA_OF_TSN
