"""The bootstrap p-value of a feeding pattern."""

import numpy as np
import pytest
from scipy import stats

import torchstock as ts
from torchstock.stomachs import harmonics

CONSTANT = ts.samples.FeedingScenario([0.1], predator_lengths=(50, 60))
pytestmark = pytest.mark.filterwarnings("ignore::torchstock.TorchstockWarning")


@pytest.fixture(scope="module")
def model():
    return ts.samples.Feeding(CONSTANT.stomachs(25), CONSTANT.evacuation, harmonics=1, errors=False, heavier=10)


def test_the_p_value_ranks_the_sample_among_those_of_the_smaller_model(model):
    """With times taken as exact the test is regular, so the bootstrap must come near χ²."""
    tests = ts.samples.feeding_pattern(model, starts=1, replicates=99).table
    p = tests["p_against_fullest"][0]
    assert tests["p_bootstrap"][0] == pytest.approx(p, abs=3 * np.sqrt(p * (1 - p) / 99) + 0.01)


@pytest.mark.parametrize(("larger", "chosen"), [(0, 1), (10, 0)])
def test_a_doubtful_rejection_is_put_to_the_bootstrap_which_decides(model, monkeypatch, larger, chosen):
    def simulated(null, order, replicates, **_):
        return np.where(np.array(replicates) < larger, 1e9, -1.0)

    monkeypatch.setattr(harmonics, "simulated_statistics", simulated)
    monkeypatch.setattr(stats.chi2, "sf", lambda statistic, _: np.full(np.shape(statistic), 0.01))
    tests = ts.samples.feeding_pattern(model, starts=1).table
    assert tests["p_bootstrap"][0] == (1 + larger) / 100
    assert tests["chosen"].idxmax() == chosen
