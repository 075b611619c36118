"""Fits of the bundled model, cut to its first years."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchstock as ts
from tests.support.models import Formula, assert_survives_saving
from tests.support.stocks import EXAMPLES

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
