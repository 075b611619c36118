"""A covariance that does not exist must never be taken for one of zero."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import torchstock as ts
from tests.support.stocks import CATCHES

pytestmark = pytest.mark.filterwarnings(r"ignore:\d+ of \d+ member")


def without_contrast():
    years = range(2000, 2020)
    index = np.exp(np.random.default_rng(0).normal(0, 0.2, 20))
    return ts.Catches("flat", pd.Series(50.0, years), {"i": pd.Series(index, years)})


ADVICE = {
    "forecast": lambda fit: ts.advice.forecast(fit, [("f", 0.1)] * 2, replicates=200),
    "reference points": lambda fit: ts.advice.reference_points(fit, replicates=10),
    "closed loop": lambda fit: ts.advice.closed_loop(fit, {"f": ts.advice.ConstantF(0.1)}, 2, 2, estimation="perfect"),
}


def test_leaving_out_the_standard_errors_does_not_get_an_unidentified_fit_past_the_advice():
    model = ts.Production(without_contrast(), initial="free")
    checked = ts.fit(model)
    unchecked = ts.fit(model, standard_errors=False)
    assert checked.summary()["status"][0] == "not-identified"
    assert unchecked.converged[0]
    for advise in ADVICE.values():
        with pytest.raises(ts.InputError, match=r"advice needs a converged fit, but .* lack contrast"):
            advise(unchecked)


def test_an_identified_fit_has_the_same_limits_with_and_without_standard_errors():
    model = ts.Production(ts.read_catches(CATCHES), estimator="state-space")
    with_errors, without = (ADVICE["forecast"](ts.fit(model, standard_errors=x)) for x in (True, False))
    pd.testing.assert_frame_equal(without.tables["forecast"], with_errors.tables["forecast"], rtol=1e-3)


def test_after_a_closed_year_the_limits_are_those_of_the_last_biomass():
    catches = ts.read_catches(CATCHES)
    closed = replace(catches, catch=catches.catch.where(catches.catch.index < 2024, 0.0))
    fit = ts.fit(ts.Production(closed))
    table = ts.advice.forecast(fit, [("f", 0.1)], replicates=20_000).tables["forecast"]
    limits = table.query("quantity == 'biomass'")[["low", "high"]].iloc[0]
    np.testing.assert_allclose(limits, fit.series("biomass")[["low", "high"]].iloc[-1], rtol=0.005)


def test_any_other_gap_in_the_covariance_is_refused(monkeypatch):
    fit = ts.fit(ts.Production(ts.read_catches(CATCHES), estimator="state-space"))
    whole = ts.Fit.covariance

    def with_a_gap(self, *names):
        table = whole(self, *names)
        table.loc["log_k", "log_k"] = np.nan
        return table

    monkeypatch.setattr(ts.Fit, "covariance", with_a_gap)
    with pytest.raises(ts.InputError, match="the covariance of log_k cannot be computed"):
        ADVICE["forecast"](fit)


@pytest.mark.slow
def test_an_unidentified_stock_gets_no_management_scenarios(reference):
    stocks = {stock.name: stock for stock in ts.read_catches_by_stock(reference / "production/many_stocks.csv")}
    fit = ts.fit([ts.SPiCT(stocks[name]) for name in ("whg-47d", "hke-soth")], standard_errors=False)
    assert fit.converged.all()
    with pytest.warns(ts.TorchstockWarning, match="get no scenarios"):
        table = ts.advice.manage(fit)
    assert set(table["member"]) == {"hke-soth"}
    assert (table["catch_low"] < table["catch_high"]).all()
    with pytest.raises(ts.InputError, match="need a converged fit"):
        ts.advice.manage(fit["whg-47d"])
