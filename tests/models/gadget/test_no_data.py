"""A switch that only acts after the data stays as the parameter file has it."""

import pytest

import torchstock as ts
from torchstock.studies._jitter import _scattered

pytestmark = pytest.mark.filterwarnings("ignore::torchstock.TorchstockWarning")


@pytest.fixture
def model(reference):
    return ts.Gadget(ts.read_gadget(reference / "../cases/gadget/no-data-switch"))


def efforts(parameters):
    return parameters.query("parameter == 'effort'")["estimate"].tolist()


@pytest.mark.parametrize("annealing", [0, 5])
def test_a_search_leaves_it(model, annealing):
    found = ts.studies.search(model, 4, annealing=annealing, max_evaluations=5, standard_errors=False)
    assert efforts(found.parameters()) == pytest.approx([0.5] * 4)
    assert found.parameters().query("parameter == 'l50'")["estimate"].nunique() > 1


def test_a_jitter_leaves_it(model):
    starts, _ = _scattered(model, 1, 0.5, range(3))
    assert starts.theta.values[:, starts.theta.names.index("effort")].tolist() == pytest.approx([0.5] * 3)
