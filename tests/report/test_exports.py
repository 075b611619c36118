"""Tables by age, and the formats of other tools."""

from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

import torchstock as ts
from tests.support.commands import run
from tests.support.stocks import EXAMPLE, EXAMPLES, random_covariances, tiny_stock

pytestmark = pytest.mark.filterwarnings("ignore::torchstock.TorchstockWarning")
STOCK = ts.read_stock(EXAMPLE)


def series(fit, quantity):
    return fit.series(quantity).set_index("year")["estimate"]


def test_the_tables_by_age_obey_the_models_equations(example_fit):
    n, f = example_fit.at_age("n"), example_fit.at_age("f")
    z = f + STOCK.natural_mortality
    np.testing.assert_allclose((n * STOCK.stock_weight).sum(axis=1), series(example_fit, "tsb"))
    np.testing.assert_allclose(example_fit.at_age("selection"), f.div(series(example_fit, "fbar"), axis=0))
    np.testing.assert_allclose(example_fit.at_age("catch"), (n * f / z * (1 - np.exp(-z)))[:-1])
    spring = example_fit.at_age("index", "spring")
    alive = (n * np.exp(-STOCK.fleet("Spring").time * z)).loc[spring.index, spring.columns]
    log_q = example_fit.parameters().set_index("parameter")["estimate"]["logFpar[1]"]
    np.testing.assert_allclose(spring[2], np.exp(log_q) * alive[2])
    with pytest.raises(ts.InputError, match="choose from Spring, Autumn"):
        example_fit.at_age("index")


@pytest.mark.parametrize(
    ("family", "example"),
    [
        *((family, "simulated_cod") for family in ("sam", "xsa", "vpa", "adapt", "separable")),
        *(
            pytest.param(*each, marks=pytest.mark.slow)
            for each in [("aspm", "simulated_cod"), ("cohort-sde", "simulated_sandeel")]
        ),
    ],
)
def test_every_model_by_age_writes_its_tables(tmp_path, quick_plots, family, example):
    settings = ["--set", "terminal_f=0.3"] if family == "vpa" else []
    assert run("fit", EXAMPLES / example, "--model", family, *settings, "--out", tmp_path) == 0
    fit = ts.load(tmp_path / "fit.npz")
    n = pd.read_csv(tmp_path / "n_at_age.csv").set_index("year")
    np.testing.assert_allclose(n.iloc[:, 1], series(fit, "recruitment"))
    catch = pd.read_csv(tmp_path / "fitted_catch_at_age.csv").set_index("year").iloc[:, 2:]
    weights = ts.read_stock(EXAMPLES / example).catches[0].catch_weight
    tonnes = (catch.loc[weights.index].to_numpy() * weights).sum(axis=1)
    np.testing.assert_allclose(tonnes, series(fit, "catch"), rtol=1e-6)
    assert (tmp_path / "fitted_index_at_age.csv").exists() == (family != "vpa")


def test_the_tables_of_gadget_and_of_mixed_stocks(tmp_path, quick_plots):
    assert run("fit", EXAMPLES / "simulated_gadget", "--no-optimise", "--out", tmp_path / "gadget") == 0
    fit = ts.load(tmp_path / "gadget/fit.npz")
    caught = ts.gadget.table(fit, "catches").query("prey == 'mature'").groupby("year")["number"].sum()
    np.testing.assert_allclose(fit.at_age("catch", "mature").sum(axis=1), caught)
    assert run("fit", EXAMPLES / "simulated_mixed", "--no-optimise", "--out", tmp_path / "mixed") == 0
    fit = ts.load(tmp_path / "mixed/fit.npz")
    np.testing.assert_allclose(
        sum(fit.at_age("n", x).iloc[:, 0] for x in ("north", "east")), series(fit, "recruitment")
    )


def test_a_batch_has_rows_by_member_and_a_failed_one_no_numbers(example_fit):
    simulated = example_fit.simulate(2)
    observed = simulated.observed.clone()
    observed[0] = np.inf
    batch = ts.fit(simulated.with_observed(observed), standard_errors=False)
    assert batch.at_age("n").loc[0].isna().all(axis=None)
    pd.testing.assert_frame_equal(batch.at_age("n").loc[1], batch[1].at_age("n"))


def test_tafs_tables(example_fit, tmp_path):
    example_fit.save(tmp_path / "fit.npz")
    assert run("export", tmp_path / "fit.npz", "--format", "taf", "--out", tmp_path / "taf") == 0
    assert (tmp_path / "taf/natage.csv").read_text().startswith("Year,1,2,3,4,5,6,7+\n1990,")
    summary = pd.read_csv(tmp_path / "taf/summary.csv").set_index("Year")
    assert list(summary)[:6] == ["Rec", "Rec_lo", "Rec_hi", "TSB", "TSB_lo", "TSB_hi"]
    np.testing.assert_allclose(summary["SSB_hi"], example_fit.series("ssb")["high"])
    assert summary.loc[2024, ["Removals", "Fbar"]].isna().all()
    assert run("export", tmp_path / "fit.npz", "--format", "taf", "--out", tmp_path / "taf") == 2


def awkward_model():
    stock = tiny_stock(catches=2, aggregate=True, covariances=random_covariances([2003, 2007], 3))
    trawl, nets = stock.catches
    both = ts.Fleet("both", "sum", (trawl.values + nets.values).loc[:2002], parts=["trawl", "nets"])
    fleets = [replace(fleet, values=fleet.values.loc[2003:]) for fleet in (trawl, nets)]
    surveys = [replace(stock.surveys[0], name="IBTS Q1/Q3"), stock.surveys[1]]
    settings = {"IBTS Q1/Q3": ts.FleetConfig(correlation="ar"), "eggs": ts.FleetConfig(index_of="tsb")}
    config = ts.SAMConfig(fleets=settings, catch_scaling={2005: ["1-4"]}, stock_weight_model="smooth-plus-group")
    return ts.SAM(replace(stock, fleets=[*fleets, *surveys, both]), config)


@pytest.mark.parametrize("layout", ["taf", "sam"])
def test_an_export_is_read_back_as_the_same_model(tmp_path, layout):
    model = awkward_model()
    model.theta.fixed[:] = True
    ts.fit(model).save(tmp_path / "fit.npz")
    fit = ts.load(tmp_path / "fit.npz")
    ts.export(fit, tmp_path, layout)
    again = ts.SAM(ts.read_stock(tmp_path))
    assert again().item() == pytest.approx(fit.nll[0], abs=1e-7)
    assert bool(again.theta.fixed.all()) == (layout == "taf")
    assert fit.series("catch")["year"].tolist() == list(range(2000, 2010))


def test_the_stock_assessment_graphs(example_fit, tmp_path):
    with pytest.warns(ts.TorchstockWarning, match="ICES needs AssessmentYear"):
        (path,) = ts.export(example_fit, tmp_path, "sag", fields={"stockcode": "cod<&>", "Blim": 1e-7})
    root = ElementTree.parse(path).getroot()
    assert [(x.tag, x.text) for x in root][:3] == [("StockCode", "cod<&>"), ("Blim", "0.0000001"), ("Fage", "3-5")]
    years = root.findall("Fish_Data")
    assert [float(x.findtext("StockSize")) for x in years] == series(example_fit, "ssb").tolist()
    catch = STOCK.catches[0]
    assert float(years[0].findtext("Catches")) == pytest.approx((catch.values * catch.catch_weight).iloc[0].sum())
    assert (years[-1].findtext("Catches"), years[-1].findtext("FishingPressure")) == ("", "")
    with pytest.raises(ts.InputError, match="did you mean FMSY"):
        ts.export(example_fit, tmp_path / "b", "sag", fields={"FMSYY": 0.3})


def test_process_residuals_are_standard_normal_on_simulated_data(example_fit, tmp_path, quick_plots):
    assert run("study", "process-residuals", EXAMPLE, "--out", tmp_path) == 0
    table = pd.read_csv(tmp_path / "residuals.csv")
    assert table.groupby("process").size().to_dict() == {"logF": 34 * 5, "logN": 34 * 7}
    assert table["mode"].std() < 0.7
    # Three standard errors for 408 draws.
    assert abs(table["residual"].mean()) < 0.15 and abs(table["residual"].std() - 1) < 0.11
    assert (tmp_path / "process-residuals.png").exists()
