"""Small made-up assessments in awkward layouts, with SAM's answers."""

import json

import pandas as pd
import pytest

from tests.support.commands import run

USUAL = 87.03912, {("ssb", 2021): 168923.7, ("fbar", 2020): 0.30159, ("recruitment", 2020): 78159}
CASES = {
    "cfg-hockeystickcurve .": USUAL,
    "cfg-newer-keys-off .": USUAL,
    "cfg-text-after-key .": USUAL,
    "config-other-name .": (121.42594, {("ssb", 2021): 148587.7, ("fbar", 2020): 0.32687}),
    "index-discards-dropped index.txt": USUAL,
    "index-fleet-txt index.txt": USUAL,
    "index-fleet-txt index.txt --survey fleet.txt": USUAL,
    "lf-as-numbers .": USUAL,
    "prefixed-names .": USUAL,
    "saved-fit model.RData": USUAL,
    "survey-adds-a-year . --survey update.dat": USUAL,
    "survey-subset . --fleets 1,3": USUAL,
    "taf-csv .": USUAL,
    "taf-layout .": USUAL,
    "two-fleets-from-sam .": (157.52505, {("ssb", 2021): 149777.4}),
    "stock-weight-model .": (-111.90419, {("ssb", 2021): 166371.7}),
    "catch-weight-model .": (-100.71270, {("catch", 2020): 63781.8}),
    "maturity-model .": (-257.19172, {("ssb", 2021): 168548.4}),
}


@pytest.mark.parametrize("command", CASES)
def test_the_command_gives_sams_answer(cases, tmp_path, monkeypatch, command):
    case, *arguments = command.split()
    monkeypatch.chdir(cases / "sam" / case)
    monkeypatch.setattr("torchstock.report.plots.save_plot", lambda *_: None)
    assert run("fit", *arguments, "--out", tmp_path) == 0
    nll, values = CASES[command]
    # The landings and discards of that case are rounded to six digits each.
    allowed = 5e-5 if case == "index-discards-dropped" else 1e-5
    assert json.loads((tmp_path / "summary.json").read_text())["nll"] == pytest.approx(nll, abs=allowed)
    series = pd.read_csv(tmp_path / "series.csv").set_index(["quantity", "year"])["estimate"]
    assert {key: series[key] for key in values} == pytest.approx(values, rel=2e-5)
