"""Building a stock in memory, and what objects show of themselves."""

import io
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch

import torchstock as ts
from tests.support.stocks import EXAMPLE
from torchstock.engine import Normal, Term

CATCH = pd.DataFrame({"Year": [2001, 2000, 2002], "1": [4, 1, 7], "age 2": [5, 2, 8], "3+": [6, 3, 9]})
VALUES = np.arange(1.0, 10).reshape(3, 3)


def stock_with(*surveys, **biology):
    catch = ts.Fleet("catch", "catch", CATCH, catch_weight=[1, 2, 3])
    given = {"stock_weight": 2, "maturity": [0, 0.5, 1], "natural_mortality": 0.2} | biology
    return ts.Stock("mine", [catch, *surveys], **given)


@pytest.mark.parametrize(
    ("values", "labels", "is_plus"),
    [
        (CATCH, {}, True),
        (pd.read_csv(io.StringIO('"","X1","X2","X3."\n2000,1,2,3\n2001,4,5,6\n2002,7,8,9')), {}, True),
        (CATCH.set_axis(["year", 1, 2, 3], axis=1).melt("year", var_name="age"), {}, False),
        (VALUES, {"first_year": 2000, "first_age": 1}, False),
    ],
)
def test_every_form_of_a_table_gives_the_same_fleet(values, labels, is_plus):
    fleet = ts.Fleet("survey", "survey", values, 0.5, **labels)
    assert (fleet.years, fleet.ages, fleet.plus_group) == ([2000, 2001, 2002], [1, 2, 3], is_plus)
    np.testing.assert_array_equal(fleet.values, VALUES)
    assert not replace(fleet, plus_group=False).plus_group


def test_biology_is_a_number_a_vector_or_an_array():
    eggs = ts.Fleet("eggs", "aggregate", pd.Series([3.0, 4.0], [2002, 2003], name="index"), 0.3)
    stock = stock_with(eggs, stock_weight={"3+": 9, 1: 1, 2: 4}, m_before_spawning=np.full((4, 3), 0.25))
    assert stock.natural_mortality.shape == (4, 3) and (stock.natural_mortality == 0.2).all(axis=None)
    # With as many years as ages, a vector is still by age.
    assert stock.catches[0].catch_weight.loc[2002].tolist() == [1, 2, 3]
    assert stock.maturity[2].tolist() == [0.5] * 4 and stock.stock_weight.loc[2003].tolist() == [1, 4, 9]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: stock_with(maturity=[0, 1]), r"maturity has the shape \(2,\); give one number, 3 for the ages 1-3"),
        (lambda: stock_with(maturity=pd.Series([0, 0.5, 1])), "labelled 0-2; label it by the ages, 1-3"),
        (lambda: stock_with(natural_mortality=None), "natural mortality must be numbers"),
        (lambda: stock_with(maturity=[0, 50, 100]), "give a value from 0 to 1"),
        (lambda: ts.Fleet("s", "survey", VALUES, 0.5), "give first_year and first_age"),
        (lambda: ts.Fleet("s", "survey", CATCH.assign(effort=1), 0.5), "'effort', which is neither"),
        (lambda: ts.Fleet("s", "survey", CATCH.assign(**{"4": 1}), 0.5), "plus group at age 3, which is not its"),
    ],
)
def test_what_could_be_misread_is_refused(make, message):
    with pytest.raises(ts.InputError, match=message):
        make()


def test_a_survey_without_a_time_is_warned_of_once():
    with pytest.warns(ts.TorchstockWarning, match="spring has no time of year"):
        stock = stock_with(ts.Fleet("spring", "survey", CATCH))
    with warnings.catch_warnings(action="error"):
        replace(stock, name="again")
        stock_with(ts.Fleet("spring", "survey", CATCH, 0.0))


def test_a_fault_made_in_memory_does_not_blame_the_file():
    stock = ts.read_stock(EXAMPLE)
    for table in (stock.maturity * 100, stock.maturity.iloc[:-2], stock.maturity.iloc[:, :-1]):
        with pytest.raises(ts.InputError, match=r"^maturity (is|covers|has)"):
            replace(stock, maturity=table)
    stock.natural_mortality.iloc[3, 1] = np.nan
    with pytest.raises(ts.InputError, match=r"^natural mortality is missing"):
        ts.SAM(stock)


def test_objects_show_themselves_briefly(example_fit):
    stock = replace(ts.read_stock(EXAMPLE), name="<b>cod")
    many = example_fit[[0] * 500]
    for shown in (stock, stock.fleets[1], ts.SAM(stock), example_fit, many, many.model):
        assert len(repr(shown).splitlines()) <= 15
        assert "<table" in shown._repr_html_() and "<b>" not in shown._repr_html_()
    assert "Autumn" in repr(stock) and "500 of 500" in repr(many)
    assert f"{example_fit.series('ssb')['estimate'].iloc[-1]:,.0f}" in repr(example_fit)


def _warmed(level, effect, temperature):
    return level + effect * temperature


class Regression(ts.Model):
    yearly_quantities = ("level",)

    def __init__(self, observed, temperature, years):
        parameters = {"mean": 0.0, "effect": 0.0, "log_sd": 0.0}
        super().__init__(parameters, None, {"observed": observed, "temperature": temperature}, years)

    def terms(self, theta):
        return [Normal(self.observed, self.derived(theta)["level"], theta["log_sd"])]

    def derived(self, theta):
        return {"level": Term(_warmed, theta["mean"], theta["effect"], self.temperature)}


def test_an_own_model_takes_numpy_data_and_years(tmp_path):
    years = np.arange(2000, 2012)
    temperature = np.random.default_rng(1).normal(size=12)[::-1]
    counts = pd.Series(np.arange(12) % 5, years)
    model = Regression(counts, temperature, years)
    fit = ts.fit(model)
    slope, intercept = np.polyfit(temperature, counts, 1)
    np.testing.assert_allclose(fit.parameters()["estimate"][:2], [intercept, slope], atol=1e-5)
    fit.save(tmp_path / "fit.npz")
    assert ts.load(tmp_path / "fit.npz", model=model).series()["year"].tolist() == years.tolist()
    with pytest.raises(ts.InputError, match="as many values as there are members"):
        Regression(torch.zeros(12, 12), temperature, years)
