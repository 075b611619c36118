"""What the outputs say of how often their limits hold the truth."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import torchstock as ts
from tests.support.commands import run
from tests.support.models import Sample
from tests.support.stocks import CATCHES
from torchstock import families
from torchstock.fitting.coverage import ALL_HELD, MEASURED, Coverage, coverage_notes
from torchstock.studies.rho_range import with_range
from torchstock.survey import coverage as survey_coverage

PAGE = Path(__file__).resolve().parents[2] / "docs/studies.md"


@pytest.fixture(scope="module")
def spict():
    return ts.fit(ts.SPiCT(ts.read_catches(CATCHES), steps=2))


def documented():
    """An empty cell for the limits or the model repeats the one above. Rows in bold are headings."""
    section = PAGE.read_text(encoding="utf-8").partition("### How often 95% limits hold the truth")[2]
    lines = [line for line in section.partition("\n## ")[0].splitlines() if re.match(r"\| [^*]", line)]
    rows = []
    for line in lines[1:]:
        limits, model, quantities, held = (cell.strip() for cell in line.split("|")[1:5])
        figures = [int(figure) for figure in re.findall(r"\d+", held)]
        rows.append(
            Coverage(limits or rows[-1].limits, model or rows[-1].model, quantities, min(figures), max(figures))
        )
    return rows


def test_the_outputs_have_the_figures_of_the_docs_and_every_one_that_is_off():
    kinds = {row.limits for row in MEASURED} | set(ALL_HELD)
    rows = [row for row in documented() if row.limits in kinds]
    always_said = ("bootstrap", "residual bootstrap", "mcmc")
    wanted = [row for row in rows if row.lowest < 92 or row.highest > 97 or row.limits in always_said]
    assert sorted(MEASURED) == sorted(wanted)
    assert all(families.find(row.model.partition(" ")[0]) for row in MEASURED)
    without_remark = {row[:2] for row in rows} - {row[:2] for row in wanted}
    assert {(limits, model) for limits, models in ALL_HELD.items() for model in models} == without_remark


def test_the_settings_of_the_forward_models_have_figures_of_their_own(example_fit):
    stock = example_fit.model.stock()
    cases = {
        "aspm, such 95% limits held the true last SSB and Fbar 88%": ts.AgeProduction(stock),
        "Fbar 91 to 92%": ts.AgeProduction(stock, estimate_cvs=True),
        "sds 21 to 91%": ts.Separable(stock),
        "log selections 88 to 93%": ts.Separable(stock, selection_blocks=[2012]),
        "catchability 79%": ts.Separable(stock, drifting=["Spring"]),
    }
    for words, model in cases.items():
        (note,) = coverage_notes("fit", [model])
        assert words in note


def test_limits_that_were_never_measured_say_so(spict, example_fit):
    assert "has not been measured for this model" in repr(ts.fit(Sample(np.arange(5.0)[None])))
    with pytest.warns(ts.TorchstockWarning, match="at least 39"):
        assert "not been measured for spict" in ts.studies.retro(spict, 1, replicates=3).notes[0]
    assert ts.studies.retro(spict, 1).notes == []
    adapt = ts.fit(ts.ADAPT(example_fit.model.stock()))
    per_recruit, msy = ts.advice.reference_points(adapt, years=10, replicates=20).notes
    assert "90 to 94%" in per_recruit and "not been measured" in msy
    assert "not been measured" in survey_coverage.of_index("tweedie", True, "length", "numbers")
    assert "by length held the truth about 91%" in survey_coverage.of_index("tweedie", False, "length", "numbers")


def test_a_fit_says_what_its_limits_hold_only_where_that_is_off(spict, example_fit):
    assert "held the true last B/Bmsy, F/Fmsy and MSY 80 to 84% of the time" in repr(spict)
    assert "In simulations" not in repr(example_fit)
    assert "In simulations" not in repr(ts.fit(spict.model, standard_errors=False))
    catches = ts.read_catches(CATCHES)
    for alpha, words in ((None, "MSY 74 to 88%"), (2, "true sd 91%")):
        assert words in repr(ts.fit(ts.Production(catches, estimator="state-space", alpha=alpha)))


def test_each_study_says_it_of_its_own_limits(spict, example_fit):
    assert "Bmsy and Fmsy 75%" in ts.studies.ellipse(spict).notes[0]
    assert "sds 90 to 98%" in ts.studies.profile(spict, "logsdf", points=5).notes[0]
    assert "biomass and F 83 to 85%" in ts.advice.forecast(spict, replicates=10).notes[0]
    assert ts.advice.forecast(spict, replicates=0).notes == []
    assert "57%" in ts.advice.options(example_fit, points={"fmsy": 0.3}, replicates=10).notes[0]
    assert "57%" not in ts.advice.forecast(example_fit, recruitment="ricker", replicates=10).notes[0]
    recommended, others, _ = ts.studies.bootstrap(example_fit, 3).notes
    assert "93 to 97%" in recommended and "88 to 92%" in others
    assert "not been measured" in ts.studies.bootstrap(example_fit, 3, states="fitted").notes[0]


def test_a_kobe_plot_says_what_its_region_holds(spict):
    (axis,) = ts.plot(spict, "kobe").axes
    assert "95% region\n(held 78% in simulations)" in axis.get_legend_handles_labels()[1]


def test_an_ellipse_on_a_knife_s_edge_points_to_the_profile(spict):
    assert "profile" in ts.studies.ellipse(ts.fit(ts.Production(ts.read_catches(CATCHES)))).notes[-1]
    assert len(ts.studies.ellipse(spict).notes) == 1


@pytest.mark.slow
def test_the_commands_print_it_once(spict, tmp_path, capsys):
    spict.save(tmp_path / "fit.npz")
    commands = [("fit", CATCHES, "--set", "steps=2")]
    commands += [
        (*words, tmp_path / "fit.npz") for words in (("advice", "manage"), ("advice", "forecast"), ("study", "ellipse"))
    ]
    for command in commands:
        assert run(*command) == 0
        assert capsys.readouterr().out.count("In simulations of spict") == 1, command


def test_the_range_of_39_rhos_holds_a_further_one_95_times_in_100():
    """Each of 40 values in turn is the real one. Only the two most extreme may lie outside."""
    rhos = np.random.default_rng(1).normal(size=40)
    held = 0
    for place, rho in enumerate(rhos):
        others = pd.DataFrame({"quantity": "ssb", "rho": np.delete(rhos, place)})
        row = with_range(pd.DataFrame({"quantity": ["ssb"], "rho": rho}), others).iloc[0]
        assert (row["low"] <= rho <= row["high"]) == (row["p_value"] > 0.05)
        held += row["low"] <= rho <= row["high"]
    assert held == 38
