import tracemalloc
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import torchstock as ts
from tests.support.stocks import CATCHES
from torchstock.engine.optimise.estimation import working_bytes

DATA = ts.read_catches(CATCHES)


@pytest.fixture(scope="module")
def schaefer():
    return ts.fit(ts.Production(DATA, estimator="state-space"))


@pytest.fixture(scope="module")
def spict():
    return ts.fit(ts.SPiCT(DATA, n=2))


def test_a_projection_by_hand_with_a_closed_year(schaefer):
    points, biomass = (
        schaefer.quantities().set_index("quantity")["estimate"],
        [schaefer.series("biomass")["estimate"].iloc[-1]],
    )
    for catch in (100, 0, 150):
        biomass.append(biomass[-1] * (1 + points["r"] * (1 - biomass[-1] / points["k"])) - catch)
    table = ts.advice.project(schaefer, catch=[100, 0, 150])
    assert table["year"].tolist() == [2025, 2026, 2027]
    np.testing.assert_allclose(table[["biomass_after", "catch"]].T, [biomass[1:], [100, 0, 150]], atol=1e-9)
    np.testing.assert_allclose(ts.advice.project(schaefer, f=table["f"])["catch"], [100, 0, 150], atol=1e-9)


def test_fishing_at_fmsy_leads_to_bmsy(schaefer):
    points = schaefer.quantities().set_index("quantity")["estimate"]
    last = ts.advice.project(schaefer, 100, f=points["fmsy"]).iloc[-1]
    assert (last["biomass"], last["catch"]) == pytest.approx((points["bmsy"], points["msy"]))


@pytest.mark.parametrize("name", ["schaefer", "spict"])
def test_a_catch_larger_than_the_stock_is_cut_and_reported(request, name):
    with pytest.warns(ts.TorchstockWarning, match="cannot supply the catch in 2026"):
        table = ts.advice.project(request.getfixturevalue(name), catch=[50, 1e5, 0])
    np.testing.assert_allclose(table["catch"] + table["shortfall"], [50, 1e5, 0], atol=1e-9)
    assert (table["biomass_after"] > 0).all()


def test_a_projection_at_current_f_is_the_fit_s_own_forecast(spict):
    row = ts.advice.project(spict, f=spict.series("f")["estimate"].iloc[-2]).iloc[0]
    assert (row["catch"], row["biomass_after"]) == pytest.approx(
        (spict.series("catch")["estimate"].iloc[-1], spict.series("biomass")["estimate"].iloc[-1])
    )


def test_an_interim_catch_removes_exactly_that_catch():
    survey = pd.concat([DATA.indices["survey"], pd.Series([230.0], [2025.5])])
    fit = ts.fit(ts.SPiCT(replace(DATA, indices={**DATA.indices, "survey": survey}), n=2))
    for catch in (40, 200):
        table = ts.advice.manage(fit, interim_catch=catch).set_index("scenario")
        assert table["year"]["currentCatch"] == 2026
        assert table["catch"]["currentCatch"] == pytest.approx(catch, rel=1e-5)
    assert table["f_over_fmsy_end"]["Fmsy"] == pytest.approx(1)


def test_an_interim_catch_needs_an_interim(spict):
    with pytest.raises(ts.InputError, match="runs past the last catch"):
        ts.advice.manage(spict, interim_catch=50)


def test_memory_is_linear_in_data_years_and_forecast_years(schaefer):
    def data(count):
        return ts.Catches("long", pd.Series(10.0, range(count)), {"index": pd.Series(np.linspace(2, 1, count))})

    def peak(years):
        tracemalloc.start()
        ts.advice.project(schaefer, years, f=0.1)
        return tracemalloc.get_traced_memory()[1], tracemalloc.stop()

    assert working_bytes(ts.SPiCT(data(100))) < 10.5 * working_bytes(ts.SPiCT(data(10)))
    assert peak(100)[0] < 10 * peak(10)[0]
