import numpy as np
import pandas as pd
import pytest
import torch

import torchstock as ts
from tests.support.dense import gradient_of
from tests.support.models import assert_survives_saving
from tests.support.stocks import CATCHES
from torchstock.fitting import rng

pytestmark = pytest.mark.filterwarnings("ignore::torchstock.TorchstockWarning")


def short_series(**options):
    years = np.arange(2000, 2005)
    catch = pd.Series([20.0, 26, 31, 24, 18], years)
    index = pd.Series([60.0, 52, 41, 44, 47], years + 0.3)
    return ts.KalmanSchaefer(ts.Catches("short", catch, {"index": index}), **options)


@pytest.mark.parametrize("r", [0.4, 6.0])
def test_the_exact_solution_is_what_short_steps_lead_to(r):
    exact = short_series(steps=None)
    stepped = short_series(steps=96)
    for model in (exact, stepped):
        model.theta.start("logr", np.log(r))
    # Only the first covariance still takes steps, 32 in a year.
    torch.testing.assert_close(exact(), stepped(), atol=2e-5, rtol=1e-6)
    torch.testing.assert_close(gradient_of(exact)[0], gradient_of(stepped)[0], atol=1e-4, rtol=1e-5)
    smoothed = [model.smoothed(model.theta.unpack()) for model in (exact, stepped)]
    torch.testing.assert_close(*smoothed, atol=1e-5, rtol=1e-5)


def test_the_exact_solution_keeps_its_variances_positive_at_any_growth_rate():
    model = short_series(steps=None)
    model.theta.start("logr", np.log(30))
    _, covariances = model.smoothed(model.theta.unpack())
    assert model().isfinite().all()
    assert (torch.linalg.eigvalsh(covariances) > 0).all()


def test_a_fit_without_steps_is_saved(tmp_path):
    fit = ts.fit(ts.KalmanSchaefer(ts.read_catches(CATCHES), steps=False), max_evaluations=3)
    assert_survives_saving(fit, tmp_path)


def test_the_catches_of_a_stock_that_collapses_can_be_simulated():
    model = short_series()
    model.theta.start("logF0", np.log(500))
    simulated = rng.simulate(model, range(2), 1, "new")
    assert simulated.observed.isfinite().all()
    assert simulated.observed.min() < -800  # whose exp is no float
