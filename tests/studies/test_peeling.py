"""A peel, or a fit without a fleet, must equal the fit of files from which those data were cut."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch

import torchstock as ts
from tests.support.models import Level, Sample, level_series
from tests.support.stocks import CATCHES, EXAMPLE

pytestmark = pytest.mark.filterwarnings("ignore::torchstock.TorchstockWarning")
FIRST_YEAR = 2008


def short_stock(ends=(2023, 2024, 2023)):
    whole = ts.read_stock(EXAMPLE)
    fleets = [replace(x, values=x.values.loc[FIRST_YEAR:end]) for x, end in zip(whole.fleets, ends, strict=True)]
    return replace(whole, fleets=fleets, config_path=None)


def with_empty_row(fleet):
    def longer(table, factor):
        return pd.concat([table, (table.tail(1) * factor).set_axis([table.index[-1] + 1])])

    weights = {"catch_weight": longer(fleet.catch_weight, 1)} if fleet.kind == "catch" else {}
    return replace(fleet, values=longer(fleet.values, np.nan), **weights)


def last_values(fit):
    return fit.series().groupby("quantity")[["year", "estimate"]].last()


def assert_ends_like(rows, fit, rtol=1e-4):
    own, alone = rows.set_index("quantity").sort_index(), last_values(fit)
    assert own["year"].to_dict() == alone["year"].to_dict()
    np.testing.assert_allclose(own["estimate"], alone["estimate"], rtol=rtol)


def xsa(stock, **options):
    return ts.XSA(stock, qage=5, maxit=200, fbar=(3, 5), **options)


def adapt(stock, **options):
    return ts.ADAPT(stock, fbar=(3, 5), **options)


@pytest.mark.parametrize("make", [xsa, adapt])
def test_leaving_an_index_out_keeps_the_later_catches(make):
    stock = short_stock((2023, 2024, 2020))
    table = ts.studies.leave_out(ts.fit(make(stock)), ["Spring"]).table
    assert set(table["year"]) == {2023}
    assert_ends_like(table, ts.fit(make(stock, fleets=["Autumn"])))


def test_leaving_an_index_out_of_a_production_model_keeps_the_later_catches():
    catches = ts.read_catches(CATCHES)
    survey = catches.indices["survey"].iloc[:-5]

    def fitted(**indices):
        model = ts.Production(replace(catches, indices=indices), estimator="state-space", alpha=2)
        model.theta.fix("log_r", -1.0)
        return ts.fit(model)

    table = ts.studies.leave_out(fitted(cpue=catches.indices["cpue"], survey=survey), ["cpue"]).table
    assert_ends_like(table, fitted(survey=survey), rtol=1e-3)


def test_peels_cut_the_catches_before_they_reach_surveys_that_ended():
    peels = ts.studies.retro(ts.fit(xsa(short_stock((2023, 2019, 2019)))), 2).tables["peels"]
    assert_ends_like(peels.query("peel == 2"), ts.fit(xsa(short_stock((2021, 2019, 2019)))))


def test_recruits_that_a_peel_has_not_seen_owe_nothing_to_the_full_fit():
    def separable(peel):
        catch, spring, autumn = (stock := short_stock((2023 - peel, 2024 - peel, 2023 - peel))).fleets
        from_age_2 = replace(spring, values=spring.values.loc[:, 2:])
        return ts.fit(ts.Separable(replace(stock, fleets=[catch, from_age_2, autumn]), fbar=(3, 5)))

    alone = separable(1)
    assert_ends_like(ts.studies.retro(separable(0), 1).tables["peels"], alone, rtol=1e-3)
    *earlier, last = alone.series("recruitment")["estimate"]
    assert last == pytest.approx(np.exp(np.log(earlier).mean()))
    assert "geometric mean" in alone.summary()["message"][0]


class Lagged(ts.Model):
    """Each year has a level of its own, which is observed in the year after."""

    yearly_quantities = ("level", "seen")

    def __init__(self, observed):
        super().__init__({"level": [0.0] * 8}, None, {"observed": observed}, range(8))

    def seen(self, theta):
        return torch.nn.functional.pad(theta["level"][:, :-1], (1, 0))

    def observations(self, theta):
        return [ts.Observed(torch.arange(8), self.seen(theta), torch.zeros(1))]

    def derived(self, theta):
        return {"level": theta["level"], "seen": self.seen(theta)}


def test_an_estimate_that_rests_on_the_full_fit_is_left_out_of_rho():
    fit = ts.fit(Lagged(torch.arange(1.0, 9)[None]))
    with pytest.warns(ts.TorchstockWarning, match="some refits' level rest on a parameter that has no data"):
        study = ts.studies.retro(fit, 2)
    mohn = study.table.set_index("quantity")
    assert np.isnan(mohn["rho"]["level"])
    assert mohn["peels_failed"].to_dict() == {"level": "1 2", "seen": ""}
    assert mohn["rho"]["seen"] == pytest.approx(0, abs=1e-3)
    assert study.tables["peels"]["year"].tolist() == [6, 5, 6, 5]


@pytest.mark.parametrize("padded", [0, 1, 2], ids=["catch", "latest survey", "other survey"])
def test_an_empty_last_row_leaves_mohn_s_rho_as_it_is(padded):
    stock = short_stock((2022, 2023, 2022))
    fleets = list(stock.fleets)
    fleets[padded] = with_empty_row(fleets[padded])
    biology = {name: getattr(ts.read_stock(EXAMPLE), name) for name in ts.data.stock.BIOLOGY}
    plain, longer = (
        ts.studies.retro(ts.fit(ts.Separable(each, fbar=(3, 5))), 2).tables["peels"]
        for each in (stock, replace(stock, fleets=fleets, **biology))
    )
    pd.testing.assert_frame_equal(plain, longer, atol=1e-3, rtol=1e-3)


def test_missing_last_values_of_a_state_space_model_are_not_counted_as_peels():
    series = level_series(1)
    padded = np.pad(series, ((0, 0), (0, 2)), constant_values=np.nan)
    plain, longer = (ts.studies.retro(ts.fit(Level(each)), 3).tables["peels"] for each in (series, padded))
    assert plain["year"].tolist() == [58, 57, 56]
    pd.testing.assert_frame_equal(plain, longer, atol=1e-3)


@pytest.mark.parametrize("estimator", ["state-space", "total"])
def test_a_peel_of_a_production_model_knows_no_later_catch_or_year(estimator):
    catches = ts.read_catches(CATCHES)
    end = catches.catch.index[-1]

    def fitted(peel):
        # The index runs a year past the catches, so a catch is filled in.
        indices = {name: index[index.index < end + 1 - peel] for name, index in catches.indices.items()}
        cut = ts.Catches("x", catches.catch.loc[: end - 1 - peel], indices)
        return ts.fit(ts.Production(cut, estimator=estimator, alpha=2))

    study, alone = ts.studies.retro(fitted(0), 3), fitted(3)
    assert study.summary()["nll"][2] == pytest.approx(alone.nll[0], abs=1e-4)
    assert_ends_like(study.tables["peels"].query("peel == 3"), alone, rtol=2e-3)


def test_observations_without_years_are_not_peeled_as_if_each_were_one():
    shares = pd.DataFrame(np.random.default_rng(1).dirichlet([40, 30, 20, 10, 5], 8), range(2000, 2008), range(1, 6))
    composition = ts.samples.CompositionMortality(shares)
    composition.theta.fix("log_f").fix("log_selection")
    for model in (composition, Sample(level_series(1))):
        with pytest.raises(ts.InputError, match="needs the year of each observation"):
            ts.studies.retro(ts.fit(model), 2)
