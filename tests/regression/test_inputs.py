"""What the columns of a regression's data are taken to mean."""

import numpy as np
import pandas as pd
import pytest

import torchstock as ts
from torchstock.regression import gam, glmm

pytestmark = pytest.mark.filterwarnings("error::torchstock.TorchstockWarning")
DEPTH = np.tile([10.5, 20, 30, 40, 50, 60], 6)
DATA = pd.DataFrame({"depth": DEPTH, "area": np.repeat(["North", "South", "West"], 12)})
DATA["y"] = np.sin(DEPTH / 15) + np.repeat([0, 1, -1], 12) + np.random.default_rng(1).normal(0, 0.2, len(DATA))


@pytest.mark.parametrize(("fit", "formula"), [(gam, "y ~ area + s(depth, k = 4)"), (glmm, "y ~ depth + (1 | area)")])
def test_neither_order_nor_an_unrelated_column_changes_a_fit(fit, formula):
    turned = DATA.assign(remark=np.nan).sample(frac=1, random_state=1).iloc[:, ::-1]
    found, right = (fit(formula, data, family="gaussian").predict(DATA)["mean"] for data in (turned, DATA))
    np.testing.assert_allclose(found, right, atol=1e-6)


@pytest.mark.parametrize(("cells", "named"), [(["<5", *map(str, DEPTH[1:])], "<5"), (["10,5", "20"] * 18, "10,5")])
def test_numbers_that_are_text_are_warned_of(cells, named):
    data = DATA.assign(depth=cells)
    with pytest.warns(ts.TorchstockWarning, match=f"depth is text, as in '{named}', so it is taken as a factor"):
        gam("y ~ depth", data)
    gam("y ~ factor(depth)", data)


def test_a_level_in_two_spellings_is_warned_of():
    with pytest.warns(ts.TorchstockWarning, match="area has both 'North' and 'north '"):
        gam("y ~ area", DATA.assign(area=["north ", *DATA["area"][1:]]))
