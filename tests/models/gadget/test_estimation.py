"""Fits of the bundled model, cut to its first years."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchstock as ts
from tests.support.models import Formula, assert_survives_saving
from tests.support.stocks import EXAMPLES
from torchstock.gadget.reweighting import degrees_of_freedom, emphasised_runs

pytestmark = pytest.mark.filterwarnings("ignore::torchstock.TorchstockWarning")


def model_of(parameters="params.in", last=(2016, 4)):
    return ts.Gadget(replace(ts.read_gadget(EXAMPLES / "simulated_gadget", parameters), last=last))


@pytest.fixture(scope="module")
def logged(tmp_path_factory):
    runs = tmp_path_factory.mktemp("runs")
    return ts.fit(model_of(), logdir=runs), runs


def test_the_fit_finds_the_simulated_truth(logged, tmp_path):
    fit, truth = logged[0], model_of("params.true")
    assert fit.converged[0] and fit.nll[0] < truth().item()
    np.testing.assert_allclose(fit.model.theta.values.detach()[0, [0, 3, 4, 5]], [0.11, 68, 55, 28], rtol=0.05)
    assert_survives_saving(fit, tmp_path)


def test_the_log_follows_each_component(logged):
    log = EventAccumulator(str(next(logged[1].rglob("events*")).parent)).Reload()
    for name in logged[0].model.component_names:
        assert any(tag.endswith(name) for tag in log.Tags()["scalars"])


def test_a_member_equals_its_fit_alone_beside_a_hopeless_one(logged):
    batch = logged[0].simulate(3, seed=1)
    batch.weights = batch.weights * torch.tensor([[1], [torch.nan], [1]])
    together, alone = (ts.fit(x, standard_errors=False) for x in (batch, batch.select([2])))
    assert together.converged.tolist() == [True, False, True]
    np.testing.assert_allclose(together[2].series()["estimate"], alone.series()["estimate"], rtol=1e-4)


def test_the_bootstrap_of_years_brackets_the_estimate(logged):
    table = ts.studies.bootstrap(logged[0], 12, seed=1, kind="years").table.query("quantity == 'biomass'")
    assert (table["percentile_low"] < table["estimate"]).all() and (table["estimate"] < table["percentile_high"]).all()


def test_reweighting_floors_the_variance_of_an_index_that_it_can_fit_exactly():
    study = ts.gadget.reweight(model_of(last=(2014, 4)), {}, max_evaluations=60)
    weights, minima = study.table.set_index("component"), study.tables["minima"].set_index("component")
    assert weights["floored"]["index.small"] and weights["weight"]["index.small"] == pytest.approx(100)
    own = weights.loc["lengths.trawl"]
    assert (
        own["weight"] == pytest.approx(own["degrees"] / minima.loc["lengths.trawl"].min()) and own["degrees"] == 2 * 24
    )
    assert study.base.model.weights[0, 1] == own["weight"]


def test_degrees_of_freedom_are_counted_as_in_the_data_file():
    model = model_of(last=(2024, 4))
    part, cells = next((part, cells) for _, part, cells in model.data_parts() if part.name == "ages.survey")
    columns = ["year", "step", "area", "age", "length", "number"]
    rows = pd.read_csv(EXAMPLES / "simulated_gadget/ages.survey", sep=" ", comment=";", names=columns)
    seen = rows[rows["number"] > 0].assign(group=lambda x: x["length"].str[3:].astype(int) // 5)
    spans = seen.groupby(["year", "step", "age"])["group"].agg(lambda x: x.max() - x.min() + 1)
    expected = {"total": rows.groupby(["year", "step"]).ngroups * 8 * 24, "informative": spans.sum()}
    expected["positive"] = len(seen)
    assert expected["total"] > expected["informative"] > expected["positive"]
    assert {kind: degrees_of_freedom(part, model.observed[0, cells].numpy(), kind) for kind in expected} == expected


@pytest.mark.parametrize(
    ("groups", "together"),
    [
        (None, {"index.small", "index.large"}),
        ({"both": ["ages.survey", "index.large"]}, {"ages.survey", "index.large"}),
    ],
)
def test_a_group_is_emphasised_in_one_run_and_every_other_component_in_its_own(groups, together):
    model = model_of()
    runs, _, _ = emphasised_runs(model, groups)
    scores = {name: x.item() for name, x in model.components(model.theta.unpack()).items()}
    weighted = (pd.DataFrame(runs.weights.numpy(), columns=list(scores)) * scores).drop(columns="understocking")
    emphasised = [set(row.index[row > 2]) for _, row in weighted.iterrows()]
    assert emphasised == [{name} for name in weighted if name not in together] + [together]
    np.testing.assert_allclose(weighted, np.where(weighted > 2, 10_000, 1))


@pytest.mark.parametrize("steps", [{"annealing": 600}, {"pattern": 60}], ids=str)
def test_the_searches_leave_a_local_minimum(steps):
    def rippled(x):
        return (x**2 + 0.5 * (1 - torch.cos(8 * torch.pi * x))).sum(1)

    model = Formula(rippled, [[0.99, -0.74]])
    assert ts.fit(model).nll[0] > 1
    assert ts.studies.search(model, 16, seed=1, sd=0, **steps).nll[0] == pytest.approx(0, abs=1e-8)


def test_a_stiff_objective_converges_at_a_kink_only_if_that_is_its_minimum():
    class Stiff(Formula):
        curvature_interval = 80

    fit = ts.fit(
        Stiff(lambda x: 1e4 + 30 * (x[:, 0] - 0.3).abs() + 5 * x[:, 0] + (x[:, 1] - 2) ** 2, [[1.0, 1.0]]),
        standard_errors=False,
    )
    assert fit.converged[0] and fit.summary()["max_gradient"][0] > 1
    np.testing.assert_allclose(fit.parameters()["estimate"], [0.3, 2], atol=0.02)
    # Its gradient points the wrong way, so that the search stalls on a plain slope.
    misled = Stiff(lambda x: (2 * x.detach() - x).sum(1), [[1.0, 1.0]])
    assert ts.fit(misled, standard_errors=False).summary()["status"][0] == "stalled"
