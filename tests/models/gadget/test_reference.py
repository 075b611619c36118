"""Against Gadget's own runs."""

import json

import numpy as np
import pandas as pd
import pytest
import torch

import torchstock as ts
from tests.support.commands import run
from tests.support.dense import gradient_of

pytestmark = pytest.mark.filterwarnings("ignore::torchstock.TorchstockWarning")
RUNS = ["cod start", "cod opt", "wolffish init", "wolffish opt", "twoarea true", "twoarea start", "twoarea opt"]


def case_of(reference, name):
    folder, which = name.split()
    results = reference / "gadget" / folder / "results" / which
    expected = json.loads(results.with_suffix(".json").read_text())
    return ts.Gadget(ts.read_gadget(reference / "gadget" / folder, expected["parameters"])), expected, results


@pytest.mark.parametrize("name", [*RUNS, "wolffish start"])
def test_every_component_and_the_tables(reference, name):
    model, expected, results = case_of(reference, name)
    scores = ts.gadget.table(model, "components").set_index("component")
    for each in expected["components"]:
        assert scores["score"][each["name"]] == pytest.approx(each["score"], rel=1e-6, abs=1e-12), each["name"]
    assert scores["weighted"].sum() == pytest.approx(expected["total"], rel=1e-6)
    if name not in RUNS:  # the stock collapses
        assert np.isfinite(np.asarray(gradient_of(model))).all()
        return
    for table, file, columns in (
        ("stocks", "stock", ["number", "mean_weight"]),
        ("catches", "catch", ["number", "biomass"]),
    ):
        theirs = pd.read_csv(f"{results}.{file}.csv.gz")
        theirs = theirs[theirs[columns[0 if file == "stock" else 1]] > 1e-6]
        both = theirs.merge(ts.gadget.table(model, table), "left", [x for x in theirs if x not in columns])
        for column in columns:
            known = both[both[f"{column}_x"].notna()]
            np.testing.assert_allclose(known[f"{column}_y"], known[f"{column}_x"], rtol=1e-6)


@pytest.mark.parametrize("name", ["twoarea true", "cod start"])
def test_the_gradient_agrees_with_finite_differences(reference, name):
    model = case_of(reference, name)[0]
    values = model.theta.values.detach()
    inside = model.theta.free() & (values > model.theta.lower) & (values < model.theta.upper)
    steps = 1e-6 * inside * values.abs() * torch.randn(3, values.shape[1], generator=torch.Generator().manual_seed(1))
    with torch.no_grad():
        up, down = model.replace({"theta.values": values + torch.cat([steps, -steps])})().chunk(2)
    np.testing.assert_allclose((up - down) / 2, steps @ torch.as_tensor(gradient_of(model))[0], rtol=1e-5)


def test_the_published_cod_model_gets_a_warning_about_gadgets_defect(reference):
    with pytest.warns(ts.TorchstockWarning, match="Gadget"):
        ts.Gadget(ts.read_gadget(reference / "gadget/cod/main.published", "params.final"))


def test_the_command_scores_a_parameter_file(reference, tmp_path, quick_plots):
    folder = reference / "gadget/twoarea"
    assert run("fit", folder, "--parameters", folder / "params.true", "--no-optimise", "--out", tmp_path) == 0
    summary, expected = json.loads((tmp_path / "summary.json").read_text()), case_of(reference, "twoarea true")[1]
    assert summary["nll"] == pytest.approx(expected["total"], rel=1e-9)
    assert summary["components"] == pytest.approx({x["name"]: x["score"] for x in expected["components"]})
    again = ts.Gadget(ts.read_gadget(folder, tmp_path / "params.out"))
    assert again().item() == pytest.approx(expected["total"], rel=1e-12)
