from dataclasses import replace

import pytest

import torchstock as ts
from tests.support.stocks import CATCHES

pytestmark = pytest.mark.filterwarnings("ignore::torchstock.TorchstockWarning")


@pytest.fixture(scope="module")
def models():
    catches = ts.read_catches(CATCHES)
    name, index = next(iter(catches.indices.items()))
    with_zero = {**catches.indices, name: index.mask(index.index == index.index[3], 0.0)}
    stocks = [replace(catches, name="clean"), replace(catches, name="gappy", indices=with_zero)]
    return {stock.name: ts.Production(stock) for stock in stocks}


@pytest.mark.parametrize("order", [("clean", "gappy"), ("gappy", "clean")])
def test_each_member_reports_its_own_notes_also_after_saving(models, order, tmp_path):
    fit = ts.fit([models[name] for name in order], standard_errors=False, max_evaluations=2)
    fit.save(tmp_path / "fit.npz")
    rejoined = ts.Fit.join([fit[1], fit[0]])
    assert models["clean"].notes() != models["gappy"].notes()
    for each in (fit, ts.load(tmp_path / "fit.npz"), rejoined):
        assert {name: each[name].model.notes() for name in order} == {name: models[name].notes() for name in order}


def test_a_batch_says_whom_a_note_is_about(models):
    fit = ts.fit(list(models.values()), standard_errors=False, max_evaluations=2)
    assert fit.model.notes() == [*models["clean"].notes(), f"gappy: {models['gappy'].notes()[-1]}"]


def test_simulated_stomachs_are_counted_for_each_member():
    scenario = ts.samples.FeedingScenario([0.05, 0.15], predator_lengths=(50, 60))
    model = ts.samples.Feeding(scenario.stomachs(20), scenario.evacuation, harmonics=1, heavier=1)
    batch = ts.fitting.rng.simulate(model, range(2), 1, "new")
    first, second = batch.observed.isfinite().sum(1).tolist()
    assert first != second
    assert [note.split(" prey")[0] for note in batch.notes()] == [
        f"0: 20 stomachs hold {first}",
        f"1: 20 stomachs hold {second}",
    ]
