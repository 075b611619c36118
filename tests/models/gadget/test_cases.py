"""Folders as people have them, against Gadget's own scores, and the other spellings that it reads."""

import json
import re

import numpy as np
import pandas as pd
import pytest

import torchstock as ts
from tests.support.commands import run
from tests.support.gadget import copy_of, scores_of, swap

pytestmark = pytest.mark.filterwarnings("ignore::torchstock.TorchstockWarning")
SCORED = ["lengthgivenvar", "numberfile", "printfile", "shared-index-file", "surveydistribution", "wgts-main"]


@pytest.fixture
def folder(cases, tmp_path):
    return copy_of(cases, "printfile", tmp_path)


@pytest.mark.parametrize("name", SCORED)
def test_a_case_gives_gadgets_scores(cases, name, tmp_path, monkeypatch, quick_plots):
    monkeypatch.chdir(cases / "gadget" / name)
    command, answer = (cases / "gadget" / name / "CASE.txt").read_text().splitlines()[:2]
    expected = {key: float(value) for key, value in re.findall(r"(\w+) (\d+\.\d+)", answer.partition("runs it:")[2])}
    assert run(*command.partition("torchstock ")[2].split(), "--out", tmp_path) == 0
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert {"total": summary["nll"], **summary["components"]} == pytest.approx(expected, rel=1e-10)
    assert summary["notes"] == []


def test_a_main_file_in_a_subfolder_is_read_from_anywhere(cases, tmp_path, monkeypatch):
    folder = copy_of(cases, "wgts-main", tmp_path)
    expected = scores_of(folder)
    swap(folder / "params.in", "k 0.3", "k 0.4")
    deeper = folder / "WGTS/RETRO/main.r1"
    deeper.parent.mkdir()
    deeper.write_text((folder / "WGTS/main.final").read_text())
    assert scores_of(ts.read_gadget(deeper, "WGTS/params.final")) == expected
    monkeypatch.chdir(folder / "WGTS")
    final = ts.read_gadget("main.final", "params.final")
    assert final.name == "wgts-main" and scores_of(final) == expected
    assert "name WGTS/params.final to use those" in ts.read_gadget("main.final").notes[0]
    (folder / "params.in").unlink()
    with pytest.raises(ts.InputError, match=r"no params.in; .* such as WGTS/params.final"):
        ts.read_gadget("main.final")


def test_a_random_start_lies_between_the_bounds_and_the_fit_ends_at_the_optimum(cases, tmp_path, quick_plots):
    folder = cases / "gadget/random-start"
    assert run("fit", folder, "--out", tmp_path) == 0
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["nll"] == pytest.approx(986.2075, abs=1e-4)
    assert "k is random" in summary["notes"][0]
    optima = pd.read_csv(tmp_path / "optima.csv")
    assert optima["kept"].tolist() == [True] + [False] * (len(optima) - 1)
    assert optima["nll"][0] == pytest.approx(summary["nll"]) and 1 < optima["starts"].sum() <= 12


def test_each_further_start_draws_a_random_switch_anew(cases):
    model = ts.Gadget(ts.read_gadget(cases / "gadget/random-start"))
    found = ts.studies.search(model, 100, sd=0, max_evaluations=1, standard_errors=False).parameters()
    drawn = found.query("parameter == 'k'")["estimate"]
    assert np.sort(drawn) == pytest.approx(np.linspace(0.05, 1, 100), abs=0.15)
    assert found.query("parameter == 'l50'")["estimate"].to_numpy() == pytest.approx(25)


def test_a_random_switch_that_is_held_gets_a_warning(folder):
    swap(folder / "params.in", "k 0.3 0.05 1 1", "k RANDOM 0.05 1 0")
    with pytest.warns(ts.TorchstockWarning, match="k is random but not optimised"):
        ts.read_gadget(folder)


def test_the_optima_of_a_search_are_told_apart(folder):
    """The index sees only |x − 1|, and a little of x itself."""
    swap(folder / "recruits", "#r1", "(* (+ 1 (* 0.1 #x)) (exp (* -1 (power (- (abs (- #x 1)) 0.5) 2))))")
    (folder / "params.in").write_text((folder / "params.in").read_text().replace(" 1\n", " 0\n") + "x random 0 2 1\n")
    model = ts.Gadget(ts.read_gadget(folder))
    grid = model.select([0] * 401)
    grid.theta.start("x", np.linspace(0, 2, 401))
    totals = np.pad(grid().detach().numpy(), 1, constant_values=np.inf)
    dips = np.sort(totals[1:-1][(totals[1:-1] < totals[:-2]) & (totals[1:-1] < totals[2:])])
    optima = ts.studies.search(model, 24, standard_errors=False).optima()
    assert len(optima) > 1 and optima["starts"].sum() == 24
    assert optima["nll"].to_numpy() == pytest.approx(dips[: len(optima)], abs=1e-3)
    assert optima["difference"].to_numpy() == pytest.approx(optima["nll"] - optima["nll"][0])


def test_a_year_without_fishing_has_a_catch_of_exactly_zero(folder, tmp_path, quick_plots):
    swap(folder / "catches", "2001 1 1 boat 50\n2001 2 1 boat 50\n", "")
    swap(folder / "recruits", "18 3", "15 0.9")  # leaves 1e-23 fish in the next group
    assert run("fit", folder, "--no-optimise", "--out", tmp_path / "out") == 0
    series = pd.read_csv(tmp_path / "out/series.csv").query("year == 2001").set_index("quantity")["estimate"]
    assert series["catch"] == series["harvest_rate"] == 0
    for path in (tmp_path / "out").glob("*.csv"):
        assert not re.search(r"e-(2[1-9]|[3-9]\d|\d{3})", path.read_text()), path.name


@pytest.mark.parametrize(
    ("file", "present", "older"),
    [
        ("likelihood", "sitype lengths", "sitype length"),
        ("likelihood", "sumofsquares", "sumofsquares aggregation_level 0 minimumprobability 20"),
        ("likelihood", "understocking", "understocking areaaggfile areas powercoeff 2 yearsandsteps all all"),
        ("fish", "normalparamfile recruits", "renewaldatafile recruits"),
        ("fleet", "[component]", "[fleetcomponent]"),
        ("fleet", "livesonareas 1", "livesonareas 1\nlengths 10 50"),
        ("params.in", "r3 2 0.1 20 1", "r3 2 0.1 20 1\nunused 5 0 1 1"),
    ],
)
def test_an_older_form_changes_no_score(folder, file, present, older):
    expected = scores_of(folder)
    swap(folder / file, present, older)
    assert scores_of(folder) == expected


@pytest.mark.parametrize(
    ("file", "old", "present", "older"),
    [
        ("fleet", "exponentiall50 0.3 #l50", "constant 0.5", "constsuitfunc 0.5"),
        ("fleet", "exponentiall50 0.3 #l50", "exponential -5 0.2 0 1", "expsuitfunca -5 0.2 0 1"),
        ("fleet", "exponentiall50 0.3 #l50", "andersen 0 0 1 1 2", "andersensuitfunc 0 0 1 1 2"),
        ("likelihood", "lengthgivenstddev", "weightgivenstddev", "weightgivenvar"),
        ("likelihood", "sumofsquares", "multinomial", "multinomial aggregationlevel 1 epsilon 0"),
    ],
)
def test_an_older_name_is_the_present_one(folder, file, old, present, older):
    before = scores_of(folder)
    swap(folder / file, old, present)
    expected = scores_of(folder)
    swap(folder / file, present, older)
    assert scores_of(folder) == expected != before


def test_a_time_variable_and_parameters_in_their_other_forms(folder):
    expected = scores_of(folder)
    swap(folder / "fish", "#k", "rate")
    (folder / "rate").write_text("rate\nnrofcoeff 0\nmultipler 2\ndata\n2001 1 (/ #k 2)\n")
    (folder / "params.in").write_text("switches k l50 r0 r1 r2 r3\n0.3 25 2 2 2 2\n")
    assert scores_of(folder) == expected


def test_recruits_in_a_numberfile_are_those_of_the_same_normal_curve(folder):
    expected = scores_of(folder)
    middles = np.array([15.0, 25, 35, 45])
    shares = np.exp(-(((middles - 18) / 3) ** 2) / 2)
    rows = ["2001 1 1 1 10 999 9", "2001 1 1 1 50 999 9"]  # replaced, and too long
    for year in range(4):
        for middle, share in zip(middles, shares / shares.sum(), strict=True):
            rows.append(f"{2001 + year} 1 1 1 {middle - year} (* {1e4 * share} #r{year}) {1e-5 * middle**3}")
    (folder / "recruits").write_text("\n".join(rows))
    swap(folder / "fish", "normalparamfile recruits", "numberfile recruits")
    model = ts.Gadget(ts.read_gadget(folder))
    assert scores_of(model) == pytest.approx(expected, rel=1e-12)
    assert model.derived(model.theta.unpack())["log_recruitment"].exp().tolist() == [pytest.approx([2e4] * 4)]
    assert [note.split(" are not")[0] for note in model.notes()] == [
        "recruits: 1 row(s) that a later row replaces",
        "recruits: 1 row(s) with an unknown length",
    ]


def test_a_year_that_gadget_would_not_score_gets_a_warning(folder):
    (folder / "sizes").write_text("2002 1 all all l10 5\n")
    swap(folder / "likelihood", "sumofsquares", "sumofsquares aggregationlevel 1")
    with pytest.warns(ts.TorchstockWarning, match="no data in step 2 of 2002"):
        ts.Gadget(ts.read_gadget(folder))


def test_a_definition_is_stored_with_the_fields_of_the_first_release(folder):
    """A study's folder knows its model by them."""
    stored = json.dumps(ts.Gadget(ts.read_gadget(folder)).structure())
    assert not re.search(r'"index_type"|"weights"|"suitability": null|"parameters": \[\]|"random"', stored)
