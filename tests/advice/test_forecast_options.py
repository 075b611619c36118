"""SAM's forecast options against SAM, and the table of catch options against plain forecasts."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import torchstock as ts
from tests.support.stocks import CATCHES, EXAMPLE
from torchstock.cli.app import app

pytestmark = pytest.mark.filterwarnings("ignore::torchstock.TorchstockWarning")

OPTIONS = {
    "ave.years": "biology_years",
    "rec.years": "recruitment_years",
    "overwriteSelYears": "selection_years",
    "customSel": "selection",
    "year.base": "base_year",
    "processNoiseF": "f_noise",
}
OPTIONS |= {f"use{table}model": "biology_models" for table in ("SW", "CW", "MO", "NM")}
TARGETS = {"fscale": "multiplier", "fval": "f", "landval": "landings"}
POINTS = {"fmsy": 0.3, "fmsy_lower": 0.2, "fmsy_upper": 0.4, "fpa": 0.45, "flim": 0.6}
POINTS |= {"blim": 200_000, "bpa": 380_000, "btrigger": 400_000}


def like_sam(fit, expected, replicates):
    given = expected["options"]
    targets = [
        next((ours, given[theirs][year]) for theirs, ours in TARGETS.items() if theirs in given and given[theirs][year])
        for year in range(len(expected["year"]))
    ]
    keywords = {OPTIONS[name]: value for name, value in given.items() if name not in TARGETS}
    table = ts.advice.forecast(fit, targets, replicates=replicates, **keywords).tables["forecast"]
    return table.pivot(index="year", columns="quantity")


@pytest.mark.parametrize(
    "name",
    ["nscod_options", *(pytest.param(x, marks=pytest.mark.slow) for x in ("whb2025", "all-biology-models"))],
)
def test_forecasts_are_sams(reference, name):
    expected = json.loads((reference / "sam/ices" / name / "forecasts.json").read_text())
    fit = ts.fit(ts.SAM(ts.read_stock(reference / ("sam/nscod" if name == "nscod_options" else f"sam/ices/{name}"))))
    for case in expected["deterministic"]:
        found = like_sam(fit, case, 0)["estimate"]
        assert found.index.tolist() == case["year"]
        for quantity in ("fbar", "recruitment", "ssb", "catch", "landings", "fbar_landings", "tsb"):
            np.testing.assert_allclose(found[quantity], case[quantity], rtol=1e-5, err_msg=f"{case['name']} {quantity}")
    for case in expected.get("stochastic", ()):
        found = like_sam(fit, case, 8000)
        for quantity in ("fbar", "ssb", "catch", "tsb"):
            theirs = case[quantity]
            errors = np.abs(found["estimate"][quantity] - theirs["median"])
            assert (errors <= 4 * np.array(theirs["median_mc_se"]) + 1e-6).all(), (case["name"], quantity)
            for limit in ("low", "high"):
                np.testing.assert_allclose(found[limit][quantity], theirs[limit], rtol=0.08)


def test_the_made_up_case_from_the_command_line(cases, tmp_path, quick_plots):
    fit = ts.fit(ts.SAM(ts.read_stock(cases / "sam/forecast-options")))
    for keywords, wanted in (
        ({}, [64738, 153907]),
        ({"recruitment_years": "2011-2019"}, [64870, 154955]),
        ({"biology_years": (2018, 2020)}, [65878, 155443]),
        ({"selection_years": range(2018, 2021)}, [64240, 154652]),
    ):
        row = ts.advice.forecast(fit, [("f", 0.3)] * 3, replicates=0, **keywords).table.set_index("year").loc[2022]
        assert [row["catch"], row["next_ssb"]] == pytest.approx(wanted, abs=1)
        if not keywords:
            assert [row["landings"], row["discards"]] == pytest.approx([60160, 4578], abs=1)
    fit.save(tmp_path / "fit.npz")
    words = ["--option", "f=0.3,f=0.3,f=0.3,f=0.3", "--base-year", "2020", "--replicates", "0", "--out"]
    result = CliRunner().invoke(app, ["advice", "forecast", str(tmp_path / "fit.npz"), *words, str(tmp_path / "out")])
    assert result.exit_code == 0, result.output
    row = pd.read_csv(tmp_path / "out/options.csv").set_index("year").loc[2022]
    assert [row["catch"], row["next_ssb"]] == pytest.approx([67344, 162112], abs=1)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"recruitment_years": "1900-2000"}, "within 1990-2024"),
        ({"recruitment_years": "2020-2010"}, "the first year and then the last"),
        ({"biology_years": [2010, 2012, 2014]}, "the first and the last"),
        ({"base_year": 2020}, "choose from 2023, 2024"),
        ({"selection": [1, 2]}, "a value for each of the"),
        ({"selection": [1] * 6, "selection_years": 3}, "remove one"),
        ({"biology_models": True}, "no models of biology"),
    ],
)
def test_bad_assumptions_are_refused(example_fit, keywords, message):
    with pytest.raises(ts.InputError, match=message):
        ts.advice.forecast(example_fit, replicates=0, **keywords)


def test_an_msy_states_its_recruitment_and_warns_beyond_the_data():
    stock = ts.read_stock(EXAMPLE)
    fit = ts.fit(ts.SAM(replace(stock, fleets=[fleet.up_to(2023) for fleet in stock.fleets])))
    with pytest.warns(ts.TorchstockWarning, match="times the highest SSB.*beverton-holt fitted to 1991-2023"):
        ts.advice.reference_points(fit, recruitment="beverton-holt", biology_years=1, years=60, replicates=50)
    table = ts.advice.reference_points(fit, recruitment="recent", recruitment_years="2000-2009", years=4, replicates=4)
    points = table.table.query("method == 'deterministic'").set_index("quantity")
    recruits = fit.series("recruitment").set_index("year")["estimate"].loc[2000:2009].mean()
    assert points["assumes"]["msy"] == "resampled from 2000-2009"
    assert points["estimate"]["msy"] == pytest.approx(recruits * points["estimate"]["yield per recruit at fmax"])


def test_each_option_is_the_forecast_of_its_target(example_fit):
    interim = ("catch", 70_000)
    study = ts.advice.options(
        example_fit, points=POINTS, last_advice=60_000, interim=interim, own={"Mine": ("catch", 5e4)}, replicates=200
    )
    table = study.table.set_index("option")
    ssb = table["ssb"]["MSY rule"]
    assert ssb < 400_000
    targets = {"MSY rule": ("f", 0.3 * ssb / 400_000), "MSY rule, upper": ("f", 0.4 * ssb / 400_000)}
    targets |= {"Flim": ("f", 0.6), "Status quo": ("multiplier", 1), "SSB = Bpa": ("ssb", 380_000)}
    targets |= {"Mine": ("catch", 5e4)}
    plain = {name: [interim, target] for name, target in targets.items()}
    plain = ts.advice.forecast(example_fit, plain, replicates=200, limit=200_000).table.groupby("option").last()
    columns = ["year", "catch", "landings", "discards", "fbar", "next_ssb", "risk"]
    np.testing.assert_allclose(table.loc[plain.index, columns], plain[columns], rtol=1e-8, atol=1e-6)
    assert table["advice_change"]["Mine"] == pytest.approx(-100 / 6)
    assert table["ssb_change"]["SSB = Bpa"] == pytest.approx(100 * (380_000 / ssb - 1))
    assert study.tables["interim"][["year", "catch"]].to_numpy().tolist() == [[2024, pytest.approx(70_000)]]
    assert study.tables["forecast"].groupby("quantity")["year"].max()[["ssb", "catch"]].tolist() == [2026, 2025]


def test_the_rule_allows_for_fishing_before_spawning():
    stock = ts.read_stock(EXAMPLE)
    fit = ts.fit(ts.SAM(replace(stock, f_before_spawning=stock.maturity * 0 + 0.5)), standard_errors=False)
    rule = ts.advice.options(fit, points={"fmsy": 0.3, "btrigger": 400_000}, replicates=0).table.iloc[0]
    assert rule["fbar"] == pytest.approx(0.3 * rule["ssb"] / 400_000, rel=1e-8)


def test_a_biomass_model_has_options_too():
    fit = ts.fit(ts.Production(ts.read_catches(CATCHES)))
    table = ts.advice.options(fit, points={"fmsy": 0.2, "btrigger": 1}, interim=("catch", 50), replicates=0).table
    assert table["year"][0] == 2026
    assert table["catch"][0] == pytest.approx(0.2 * ts.advice.project(fit, catch=[50])["biomass_after"][0])


def test_the_command_reads_the_folders_settings(example_fit, tmp_path, quick_plots):
    example_fit.save(tmp_path / "fit.npz")
    command = ["advice", "options", str(tmp_path), "--replicates", "0", "--out", str(tmp_path / "out")]
    text = 'last_advice = 60000\n[points]\nfmsy = 0.3\nbtrigger = 1000\n[options]\n"Same quota" = { catch = 60000 }\n'
    (tmp_path / "advice.toml").write_text(text)
    result = CliRunner().invoke(app, command)
    assert result.exit_code == 0, result.output
    table = pd.read_csv(tmp_path / "out/options.csv").set_index("option")
    assert table["fbar"]["MSY rule"] == pytest.approx(0.3)
    assert table["advice_change"]["Same quota"] == pytest.approx(0, abs=1e-6)
    (tmp_path / "advice.toml").write_text(text.replace("btrigger", "btriger"))
    with pytest.raises(ts.InputError, match=r"advice.toml, line 4: btriger .* did you mean btrigger"):
        ts.advice.options(example_fit, tmp_path / "advice.toml")
