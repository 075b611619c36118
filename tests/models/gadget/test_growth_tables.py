"""Growth whose weights come from a table, against arithmetic: no run of Gadget with it is at hand."""

import re
import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import torchstock as ts
from tests.models.gadget.test_processes import LENGTHS, after_one_step, grown, model_of, stock
from tests.support.stocks import EXAMPLES
from torchstock import gadget


def weights(by_group):
    cells = [(step, group, step * weight) for step in (1, 2) for group, weight in enumerate(by_group, 1)]
    return pd.DataFrame(cells, columns=["step", "group", "weight"]).assign(year=2000, area=1)


@pytest.mark.parametrize(
    ("function", "parameters", "increments"),
    [
        ("lengthpower", [-0.5, 200], 200 / 4 / np.sqrt(LENGTHS)),
        ("lengthpower", [0, 24], np.full(len(LENGTHS), 6.0)),
        ("lengthvb", [110, 0.5], (110 - LENGTHS) * (1 - np.exp(-0.5 / 4))),
    ],
)
def test_fish_grow_by_the_curve_and_get_the_tables_weights(function, parameters, increments):
    fish = stock(growth=gadget.Growth(function, parameters, 10, 3, weights(LENGTHS / 10)))
    np.testing.assert_allclose(after_one_step(fish), grown(increments))
    np.testing.assert_allclose(after_one_step(fish, column="mean_weight"), LENGTHS / 10)


def test_weights_of_coarse_groups_are_joined_by_straight_lines():
    fish = stock(growth=gadget.Growth("lengthpower", [0, 24], 10, 3, weights([1, 4, 10])))
    found = after_one_step(replace(fish, growth_lengths=[10, 40, 70, 100]), column="mean_weight")
    np.testing.assert_allclose(found, [1, 1, 2, 3, 4, 6, 8, 10, 10])


def test_a_lacking_weight_or_table_is_refused():
    growth = gadget.Growth("lengthpower", [0, 24], 10, 3, weights(LENGTHS).iloc[:-1])
    with pytest.raises(ts.InputError, match="no weight in 2000, step 2, area 1, length group 9"):
        model_of(stock(growth=growth))
    with pytest.raises(ts.InputError, match="table of weights"):
        model_of(stock(growth=replace(growth, weights=None)))


@pytest.mark.filterwarnings("ignore::torchstock.TorchstockWarning")
def test_the_weights_are_read_by_the_labels_of_the_growth_groups(tmp_path):
    folder = shutil.copytree(EXAMPLES / "simulated_gadget", tmp_path / "model")
    text = (folder / "immature").read_text().replace("lengthvbsimple", "lengthpower")
    text = re.sub(r"growthparameters.*", "growthparameters -0.2 20\nweightgrowthfile grown", text)
    (folder / "immature").write_text(text)
    lines = (folder / re.search(r"growthandeatlengths\s+(\S+)", text)[1]).read_text().splitlines()
    groups = [line.split() for line in lines if line.strip() and not line.startswith(";")]
    rows = [f"2013 1 1 {label.upper()} {(float(low) + float(high)) / 100}" for label, low, high in groups[::-1]]
    (folder / "grown").write_text("\n".join([*rows, "2013 1 1 huge 9"]))
    model = ts.Gadget(replace(ts.read_gadget(folder), first=(2013, 1), last=(2013, 1)))
    assert any("grown: 1 row(s) with an unknown group" in note for note in model.notes())
    oldest = gadget.table(model, "stocks").query("stock == 'immature' and age == 3")
    step = model.frame.stocks[0].lengths[2]
    assert len(oldest) > 3
    np.testing.assert_allclose(oldest["mean_weight"], (oldest["length"] + step / 2) / 50)
