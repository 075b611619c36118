import numpy as np

import torchstock as ts
from tests.support.models import Level, level_series


def test_a_fit_is_drawn_with_its_bands(example_fit):
    for axis, quantity in zip(ts.plot(example_fit).axes, ("ssb", "fbar", "recruitment", "catch"), strict=True):
        series, outline = example_fit.series(quantity), axis.collections[0].get_paths()[0].vertices[:, 1]
        np.testing.assert_allclose(axis.lines[0].get_ydata(), series["estimate"])
        assert (outline.min(), outline.max()) == (series["low"].min(), series["high"].max())


def test_a_large_batch_is_drawn_as_its_median():
    fit = ts.fit(Level(level_series(20)), standard_errors=False)
    (axis,) = ts.plot(fit).axes
    np.testing.assert_allclose(axis.lines[0].get_ydata(), fit.series().groupby("year")["estimate"].median())
