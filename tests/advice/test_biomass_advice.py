import tracemalloc

import numpy as np
import pandas as pd
import pytest

import torchstock as ts
from tests.support.stocks import CATCHES
from torchstock.advice.spict_interim import with_interim_catch
from torchstock.engine.laplace.curvature import quantities_at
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


def test_an_interim_catch_with_a_tiny_sd_removes_exactly_that_catch(spict):
    for catch in (40, 200):
        table = ts.advice.manage(spict, year=2026, scenarios=["currentF"], interim_catch=catch, interim_sd_factor=1e-3)
        longer = with_interim_catch(spict.model, catch, 1e-3, 2026)
        fitted = quantities_at(longer, longer.theta.values, longer.states)
        assert fitted["log_catch"][0, -3].exp().item() == pytest.approx(catch, rel=1e-4)
        assert table["catch"][0] == pytest.approx(fitted["log_catch_next_year"].exp().item(), rel=1e-5)


def test_several_interim_catches_are_a_year_each(spict):
    longer = with_interim_catch(spict.model, [60, 130], 1e-3, 2027)
    fitted = quantities_at(longer, longer.theta.values, longer.states)["log_catch"][0, -4:-2].exp()
    np.testing.assert_allclose(fitted.detach(), [60, 130], rtol=1e-4)
    with pytest.raises(ts.InputError, match="one catch for it all, or 2 by year"):
        ts.advice.manage(spict, year=2027, interim_catch=[60, 70, 80])


def test_the_uncertainty_carried_forward_is_that_of_the_fit_s_own_forecast(spict):
    row = ts.advice.manage(spict, scenarios="currentF").iloc[0]
    for quantity, column in (("catch", "catch"), ("b_over_bmsy", "b_over_bmsy"), ("f_over_fmsy", "f_over_fmsy")):
        own = spict.series(quantity).iloc[-1]
        assert (row[f"{column}_low"], row[f"{column}_high"]) == pytest.approx((own["low"], own["high"]), rel=1e-4)


def test_a_batch_gets_each_member_s_own_advice(spict):
    batch = ts.fit(spict.simulate(2, seed=1, states="conditional"))
    request = {"year": 2026, "scenarios": ["ices", "currentCatch"], "interim_catch": 90, "previous_advice": 100}
    together = ts.advice.manage(batch, **request)
    pd.testing.assert_frame_equal(together[2:].reset_index(drop=True), ts.advice.manage(batch[1], **request), rtol=1e-4)
    np.testing.assert_allclose(together["advice_change"], together["catch"] - 100)


@pytest.mark.parametrize(
    ("request_", "message"),
    [
        ({"year": 2024}, "must come after the data; give a year from 2025"),
        ({"years": 0}, "years is 0"),
        ({"year": 2027, "evaluation": 2026}, "evaluation is 2026"),
        ({"interim_sd_factor": 0.1}, "needs an interim_catch"),
        ({"year": 2026, "interim_catch": -5}, "interim_catch is -5"),
        ({"scenarios": ["msy"]}, "choose from currentCatch"),
        ({"scenarios": {}}, "1 to 200 scenarios"),
        ({"scenarios": {"f_factor": 0.5}}, "must be a scenario's table"),
        ({"scenarios": {"a": {"breakpoints": 1}}}, "did you mean breakpoint"),
        ({"scenarios": {"a": {"f_factor": 1, "limit": 0.3}}}, "f_factor leaves limit no say"),
        ({"scenarios": {"a": {"fractiles": {"catch": 35}}}}, "the fractile catch is 35"),
        ({"scenarios": {"a": {"fractiles": {"bbmsy": 0.35}}}}, "only through a breakpoint"),
        ({"scenarios": {"a": {"breakpoint": [0.5, 0.3]}}}, "the lower first"),
        ({"scenarios": {"a": {"safeguard": {"probability": 0.9}}}}, "the limit of the safeguard"),
    ],
)
def test_a_bad_request_is_refused(spict, request_, message):
    with pytest.raises(ts.InputError, match=message):
        ts.advice.manage(spict, **request_)


def test_a_fault_in_a_file_of_scenarios_names_its_line(spict, tmp_path):
    (tmp_path / "a.toml").write_text('[one]\nf_factor = 1\n["Half F"]\nf_factor = -0.5\n')
    with pytest.raises(ts.InputError, match=r"a.toml, line 3: in the scenario Half F, f_factor is -0.5"):
        ts.advice.manage(spict, scenarios=tmp_path / "a.toml")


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
