"""A slow or stuck search goes on with a measured Hessian, and is judged by what it could still gain."""

import json

import numpy as np
import pytest
import torch

import torchstock as ts
from tests.support.models import Formula, Level, level_series
from torchstock.engine.optimise import restarts
from torchstock.engine.optimise.objective import Objective

pytestmark = pytest.mark.filterwarnings("ignore::torchstock.TorchstockWarning")


def summary(model, **options):
    return ts.fit(model, standard_errors=False, **options).summary()


class Stretched(Level):
    """With twelve more parameters in a narrow valley, whose floor adds nothing to the objective."""

    def __init__(self, observed):
        super().__init__(observed, extra=[1.0] * 12)

    def terms(self, theta):
        weights = torch.logspace(-1, 6, 12, dtype=torch.float64)
        return [*super().terms(theta), weights * theta["extra"].cumsum(1) ** 2]


def test_a_slow_latent_model_goes_on_with_a_measured_hessian(monkeypatch):
    series = level_series(2)
    guided = summary(Stretched(series), max_evaluations=80)
    assert guided["converged"].all()
    np.testing.assert_allclose(guided["nll"], summary(Level(series))["nll"], atol=1e-7)
    alone = summary(Stretched(series[1:]), max_evaluations=80)
    assert alone["evaluations"].item() == guided["evaluations"][1]

    monkeypatch.setattr(restarts, "_SLOW_WITH_LATENT", 10**6)
    assert set(summary(Stretched(series), max_evaluations=80)["status"]) == {"evaluation-limit"}


def test_a_member_whose_hessian_cannot_be_measured_keeps_its_history(monkeypatch):
    model = Level(level_series(1))
    undisturbed = summary(model)
    calls = []

    def without_a_mode(self, members, point, moving, working, is_cautious):
        calls.append(members)
        return point * torch.nan, 1e-20 * torch.eye(point.shape[1]).to(point)[None]

    monkeypatch.setattr(restarts, "_SLOW_WITH_LATENT", 3)
    monkeypatch.setattr(Objective, "hessian", without_a_mode)
    assert summary(model).equals(undisturbed)
    assert calls


def test_a_minimum_too_sharp_for_the_tolerance_has_converged():
    sharp = Formula(lambda x: 1e15 * (x[:, 0] ** 2 - 2) ** 2 + (x[:, 1] - 3) ** 2, [[1.5, 0.7]])
    fit = ts.fit(sharp, standard_errors=False)
    assert fit.converged[0]
    assert fit.summary()["max_gradient"][0] > 1
    np.testing.assert_allclose(fit.parameters()["estimate"], [2**0.5, 3], atol=1e-3)


NO_MINIMUM_IN_REACH = {
    "a gradient that points uphill": lambda x: (2 * x.detach() - x).sum(1),
    "a cliff": lambda x: x[:, 0] ** 2 + torch.where(x[:, 1] >= 1, x[:, 1], 99),
    "a wall of NaN": lambda x: x[:, 0] ** 2 + torch.where(x[:, 1] >= 1, x[:, 1], torch.nan),
}


@pytest.mark.parametrize("constant", [0, 1e9])
@pytest.mark.parametrize("obstacle", NO_MINIMUM_IN_REACH)
def test_a_member_that_is_stuck_on_a_slope_has_not_converged(obstacle, constant):
    model = Formula(lambda x: NO_MINIMUM_IN_REACH[obstacle](x) + constant, [[0.0, 1.0]])
    assert summary(model)["status"][0] == "stalled"


def test_a_member_that_is_stuck_on_the_way_down_a_crease_has_not_converged():
    def crease(x):
        return 1000 + (x[:, 0] ** 2 + x[:, 1]).abs() + 0.01 * (x[:, 0] - 3) ** 2

    found = summary(Formula(crease, np.random.default_rng(1).normal(0, 3, (1000, 2))), max_evaluations=400)
    statuses = set(found.query("nll > 1000.001")["status"])
    assert "stalled" in statuses
    assert "converged" not in statuses


@pytest.mark.slow
def test_real_haddock_with_catchability_powers(reference):
    folder = reference / "sam/ices/neahad2020"
    found = summary(ts.SAM(ts.read_stock(folder))).iloc[0]
    assert found.status == "converged"
    assert found.nll == pytest.approx(json.loads((folder / "expected.json").read_text())["nll"], abs=1e-6)
