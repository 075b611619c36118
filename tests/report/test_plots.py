import io
import subprocess
import sys

import matplotlib as mpl
import numpy as np
import pytest
from matplotlib import pyplot

import torchstock as ts
from tests.support.models import Level, level_series
from tests.support.stocks import EXAMPLE
from torchstock.report.input_plots import cohort_correlations
from torchstock.report.plots import figure_of, save_plot
from torchstock.report.style import STYLE


@pytest.fixture(autouse=True)
def _closed_figures():
    yield
    pyplot.close("all")


def test_a_fit_is_drawn_with_its_bands(example_fit):
    for axis, quantity in zip(ts.plot(example_fit).axes, ("ssb", "fbar", "recruitment", "catch"), strict=True):
        series, outline = example_fit.series(quantity), axis.collections[0].get_paths()[0].vertices[:, 1]
        np.testing.assert_allclose(axis.lines[0].get_ydata(), series["estimate"])
        assert (outline.min(), outline.max()) == (series["low"].min(), series["high"].max())


def test_a_large_batch_is_drawn_as_its_median():
    fit = ts.fit(Level(level_series(20)), standard_errors=False)
    (axis,) = ts.plot(fit).axes
    np.testing.assert_allclose(axis.lines[0].get_ydata(), fit.series().groupby("year")["estimate"].median())


def titles(figure):
    return [axis.get_title("left") for axis in figure.axes]


def test_the_standard_graphs_have_ages_units_lines_and_the_observed_catch(example_fit):
    figure = ts.plot(example_fit, reference_points={"blim": 2e6, "Fmsy": 0.3}, units={"biomass": "t"})
    ssb, fbar, _, catch = figure.axes
    assert "Fbar, ages 3-5" in fbar.get_title("left") and ssb.get_ylabel() == "t"
    assert ssb.lines[-1].get_ydata()[0] == 2e6 < ssb.get_ylim()[1] and fbar.lines[-1].get_ydata()[0] == 0.3
    fleet = ts.read_stock(EXAMPLE).catches[0]
    outlines = [path.get_extents() for path in catch.collections[-1].get_paths()]
    np.testing.assert_allclose([bar.height for bar in outlines], (fleet.values * fleet.catch_weight).sum(axis=1))
    np.testing.assert_allclose([bar.intervalx.mean() for bar in outlines], fleet.values.index)
    assert catch.get_ylim()[1] > max(bar.y1 for bar in outlines)

    figure.draw_without_rendering()
    legends = [axis.get_legend() for axis in figure.axes if axis.get_legend()]
    assert len(legends) == 3
    assert not any(legend.get_window_extent().overlaps(axis.bbox) for legend in legends for axis in figure.axes)


@pytest.mark.parametrize("view", ["fit", "selectivity"])
def test_a_saved_plot_is_the_picture_that_matplotlib_would_save(example_fit, tmp_path, view):
    save_plot(example_fit, tmp_path / "own.png", view)
    plain = io.BytesIO()
    with mpl.rc_context(STYLE):
        figure_of(example_fit, view).savefig(plain, dpi=120)
    plain.seek(0)
    np.testing.assert_array_equal(pyplot.imread(tmp_path / "own.png"), pyplot.imread(plain))


def test_the_plots_load_without_scipys_statistics():
    program = "import sys, torchstock.report.plots; sys.exit('scipy.stats' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0


def test_the_fit_to_the_data_has_a_panel_for_each_age(example_fit):
    stock = ts.read_stock(EXAMPLE)
    figure = ts.plot(example_fit, "data")
    assert len(figure.axes) == sum(len(fleet.ages) for fleet in stock.fleets)
    fitted, observed = figure.axes[titles(figure).index("Spring, age 2")].lines
    np.testing.assert_allclose(10 ** observed.get_ydata(), stock.fleet("Spring").values[2])
    np.testing.assert_allclose(10 ** fitted.get_ydata(), example_fit.at_age("index", "Spring")[2])


def test_consistency_follows_the_year_classes_in_a_stock_and_in_its_fit(example_fit):
    stock = ts.read_stock(EXAMPLE)
    logs = stock.fleet("Spring").log_values()
    expected = np.corrcoef(logs[:-2, 0], logs[2:, 2])[0, 1]
    for source in (stock, example_fit):
        assert cohort_correlations(source)["Spring"].loc[3, 1] == pytest.approx(expected)
    assert {"Spring", "Autumn"} <= set(titles(ts.plot(stock, "consistency")))
    assert len(ts.plot(stock).axes[0].get_yticklabels()) == 3


def test_recruits_are_set_against_their_own_parents(example_fit):
    points = ts.plot(example_fit, "stock-recruit").axes[0].collections[1].get_offsets()
    np.testing.assert_allclose(points[:, 0], example_fit.series("ssb")["estimate"][:-1])
    np.testing.assert_allclose(points[:, 1], example_fit.series("recruitment")["estimate"][1:])


def test_the_kobe_region_agrees_with_the_limits_of_the_last_catch_year(example_fit):
    (axis,) = ts.plot(example_fit, "kobe", reference_points={"Btrigger": 1e5, "Fmsy": 0.3}).axes
    ssb = example_fit.series("ssb").set_index("year").loc[2023]
    # A 95% region in two dimensions reaches 2.448 standard errors.
    reach = ssb["estimate"] * (ssb["high"] / ssb["estimate"]) ** (2.448 / 1.96)
    assert axis.patches[0].get_xy()[:, 0].max() == pytest.approx(reach / 1e5, rel=1e-3)


def test_several_fits_are_overlaid_under_their_names(example_fit):
    for fits, names in (
        ([example_fit] * 2, ["1: simulated_cod", "2: simulated_cod"]),
        ({"a": example_fit, "b": example_fit}, ["a", "b"]),
    ):
        assert [text.get_text() for text in ts.plot(fits).legends[0].get_texts()] == names


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"view": "kobe"}, "needs an SSB and an Fbar, and the reference points"),
        ({"reference_points": {"Blimit": 1}}, "choose from Blim"),
        ({"reference_points": {"Blim": "1e5"}}, "give a number"),
        ({"view": "data", "units": {"biomass": "t"}}, "are for the views"),
    ],
)
def test_what_cannot_be_drawn_is_refused(example_fit, arguments, message):
    with pytest.raises(ts.InputError, match=message):
        ts.plot(example_fit, **arguments)
