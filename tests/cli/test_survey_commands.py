import json

import numpy as np
import pandas as pd
import pytest

import torchstock as ts
from tests.support.commands import run
from tests.support.stocks import EXAMPLE

FILE = EXAMPLE.parent / "simulated_survey.zip"
COD = ("--species", "cod", "--quarter", 1)


def test_cpue_with_own_strata(tmp_path):
    rows = [
        f"{row}F{column};{'West' if column < 2 else '=East'};{1 + 2 * (column < 2)}"
        for row in range(40, 47)
        for column in range(4)
    ]
    (tmp_path / "strata.csv").write_text("\n".join(["Rectangle;Area;Size (km2)", *rows]))
    options = ("--years", 2024, "--key", "haul", "--bootstrap", "haul-based", "--replicates", 50, "--ages", "1-4")
    assert run("survey", "cpue", FILE, *COD, *options, "--strata", tmp_path / "strata.csv", "--out", tmp_path) == 0
    table = pd.read_csv(tmp_path / "index.csv")
    assert {"year", "area", "age", "estimate", "sd", "low", "high"} <= set(table) and table["sd"].notna().all()
    wide = table.pivot(index="age", columns="area", values="estimate")
    np.testing.assert_allclose(wide["all"], 0.75 * wide["West"] + 0.25 * wide["'=East"])
    assert {path.name for path in tmp_path.glob("*.png")} == {"index.png", "key.png", "key-maps.png", "hauls.png"}


@pytest.mark.slow
def test_from_exchange_files_to_an_assessment_in_two_commands(tmp_path, quick_plots):
    options = ("--ages", "1-3", "--key", "glm", "--replicates", 12, "--years", "2021-2024")
    assert run("survey", "index", FILE, *COD, *options, "--name", "New", "--out", tmp_path / "index") == 0
    table, nll = pd.read_csv(tmp_path / "index/index.csv"), set()
    for structure in (11, 16):
        setting, out = f"fleets.New.error_structure={structure}", tmp_path / str(structure)
        assert run("fit", EXAMPLE, "--survey", tmp_path / "index", "--set", setting, "--out", out) == 0
        nll.add(json.loads((out / "summary.json").read_text())["nll"])
    model = ts.load(out).model
    fleet = model.stock().fleet("New")
    np.testing.assert_allclose(fleet.values.to_numpy().ravel(), table["estimate"])
    np.testing.assert_allclose(fleet.variances.to_numpy().ravel(), table["log_sd"] ** 2)
    assert len(nll) == 2 and model.config.fleets["New"].plus_group and len(fleet.covariances) == 4
    assert model.config.fleets["catch"] == ts.SAM(ts.read_stock(EXAMPLE)).config.fleets["catch"]


def test_a_species_without_ages(cases, tmp_path, capsys, quick_plots):
    path = cases / "survey/no-ages/exchange.csv"
    assert run("survey", "cpue", path, *COD, "--ages", "1-2") == 2
    assert "--quantity numbers" in capsys.readouterr().err
    for options, expected in (
        (("--quantity", "numbers"), [20]),
        (("--by-length", 20), [10, 10]),
        (("--by-length", "20+"), [20]),
        (("--by-length", "20,30", "--quantity", "biomass", "--fish-weights", "100,1"), [20.5, 40.5]),
    ):
        assert run("survey", "cpue", path, *COD, *options, "--out", tmp_path) == 0
        assert pd.read_csv(tmp_path / "index.csv").query("area == 'all'")["estimate"].tolist() == expected


def test_a_biomass_index_per_swept_area_goes_into_an_assessment(tmp_path, capsys, quick_plots):
    options = (
        "--quantity",
        "biomass",
        "--effort",
        "wings",
        "--terms",
        "lat",
        "--presence-terms",
        "",
        "--replicates",
        9,
    )
    assert run("survey", "index", FILE, *COD, *options, "--name", "New", "--out", tmp_path / "index") == 0
    assert "limits of an index of biomass held the truth" in capsys.readouterr().out
    assert run("fit", EXAMPLE, "--survey", tmp_path / "index", "--out", tmp_path / "fit") == 0
    fleet = ts.load(tmp_path / "fit").model.stock().fleet("New")
    table = pd.read_csv(tmp_path / "index/index.csv")
    assert fleet.kind == "aggregate"
    np.testing.assert_allclose(fleet.values.to_numpy().ravel(), table["estimate"])
    np.testing.assert_allclose(fleet.variances.to_numpy().ravel(), table["log_sd"] ** 2)


def test_designs(tmp_path, capsys):
    options = ("--years", 2024, "--ages", "1-3", "--hauls", 0.5, "--otoliths", 1, "--replicates", 20)
    assert run("survey", "designs", FILE, *COD, *options, "--out", tmp_path) == 0
    assert "(x 1.00)" in capsys.readouterr().out
    summary = pd.read_csv(tmp_path / "designs_summary.csv")
    assert summary["hauls"].tolist() == [56] * 6 + [28] * 6
    assert (tmp_path / "designs.png").exists()


def test_new_catch_numbers_and_a_survey_replace_the_folders(folder, tmp_path):
    stock = ts.read_stock(folder)
    ts.write_stock(stock, tmp_path / "same")
    assert (
        run("fit", folder, "--catch-at-age", tmp_path / "same", "--survey", tmp_path / "same", "--out", tmp_path / "a")
        == 0
    )
    assert ts.load(tmp_path / "a").nll[0] == pytest.approx(ts.fit(ts.SAM(stock)).nll[0], abs=1e-6)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("cpue", "--species", "codd", "--quarter", 1), "did you mean cod"),
        (("cpue", "--species", "cod", "--quarter", 3), "no row's Quarter matches 3"),
        (("cpue", *COD, "--ages", "one"), "--ages is 'one'"),
        (("cpue", *COD, "--area", 7), "choose from 1, 2"),
        (("cpue", *COD, "--replicates", 7), "needs --bootstrap"),
        (("cpue", *COD, "--device", "cuda:9"), "CUDA"),
        (("cpue", *COD, "--by-length", "five"), "--by-length is 'five'"),
        (("cpue", *COD, "--fish-weights", "fitted"), "is for --quantity biomass"),
        (("designs", *COD, "--hauls", "50%"), "--hauls is '50%'"),
        (("index", *COD), "give --ages"),
        (("index", *COD, "--ages", "1-3", "--family", "normal"), "'normal' is not supported"),
        (("index", *COD, "--ages", "1-3", "--out", EXAMPLE), "holds a stock"),
    ],
)
def test_bad_input(arguments, message, capsys):
    assert run("survey", arguments[0], FILE, *arguments[1:]) == 2
    assert message in capsys.readouterr().err
