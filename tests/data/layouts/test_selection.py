"""`fleets`, `ages` and `missing`, against the same done by hand."""

from dataclasses import replace

import numpy as np
import pytest

import torchstock as ts
from tests.support.stocks import EXAMPLE
from torchstock.data import lowestoft

STOCK = ts.read_stock(EXAMPLE)
CATCH, SPRING, AUTUMN = STOCK.fleets


@pytest.mark.parametrize("fleets", [["autumn"], [2], "catch,Autumn"])
def test_a_cfg_for_all_surveys_serves_for_some(fleets):
    model = ts.SAM(ts.read_stock(EXAMPLE, fleets=fleets))
    whole = ts.SAM(STOCK).config
    assert list(model.config.fleets) == ["catch", "Autumn"]
    assert model.config.fleets["Autumn"] == whole.fleets["Autumn"]
    assert model.config.fleets["catch"] == whole.fleets["catch"]


def test_some_ages_of_a_survey():
    stock = ts.read_stock(EXAMPLE, fleets=["Spring:2-4", "Autumn"])
    assert stock.fleet("Spring").values.equals(SPRING.values[[2, 3, 4]])
    assert ts.SAM(stock).config.fleets["Spring"].catchability == [2, 3, 4]


def test_a_plus_group_keeps_the_catch_in_numbers_and_in_weight():
    stock = ts.read_stock(EXAMPLE, ages=(2, 6))
    catch = stock.catches[0]
    assert stock.ages == [2, 3, 4, 5, 6]
    np.testing.assert_allclose(catch.values[6], CATCH.values[6] + CATCH.values[7])
    tonnes = (CATCH.values * CATCH.catch_weight).loc[:, 2:].sum(axis=1)
    np.testing.assert_allclose((catch.values * catch.catch_weight).sum(axis=1), tonnes)
    # The last year has no catch, and takes the composition of the year before.
    shares = CATCH.values.loc[2023, 6:] / CATCH.values.loc[2023, 6:].sum()
    assert stock.stock_weight.loc[2024, 6] == pytest.approx(shares @ STOCK.stock_weight.loc[2024, 6:])
    assert stock.natural_mortality.equals(STOCK.natural_mortality.loc[:, 2:6])
    assert ts.SAM(stock).config.fleets["catch"].f_states == [2, 3, 4, "5-6"]


def test_a_cfg_for_the_cut_ages_is_taken_as_it_is_and_suggests_the_cut(folder):
    (folder / "model.cfg").write_text("$minAge\n1\n$maxAge\n6\n$fbarRange\n2 4\n$keyVarLogN\n0 1 1 1 2 2\n")
    with pytest.raises(ts.InputError, match="--ages 1-6"):
        ts.SAM(ts.read_stock(folder))
    assert ts.SAM(ts.read_stock(folder, ages="1-6")).config.process_sd == [1, "2-4", "5-6"]


def test_a_survey_that_ends_inside_the_plus_group_is_pointed_out():
    with pytest.warns(ts.TorchstockWarning, match=r"ends at age \d, but is fitted as an index of ages 4\+"):
        stock = ts.read_stock(EXAMPLE, ages=(1, 4))
    np.testing.assert_allclose(stock.fleet("Spring").values[4], SPRING.values[[4, 5]].sum(axis=1, skipna=False))


def test_a_plus_group_that_lacks_an_age_is_missing():
    with pytest.warns(ts.TorchstockWarning, match="lacks some ages of its plus group in 2016-2017"):
        stock = ts.read_stock(EXAMPLE, ages=(1, 6), missing=["catch:2016-2017:6"])
    assert stock.catches[0].values[6].isna().loc[2015:2018].tolist() == [False, True, True, False]


def test_chosen_cells_and_values_are_missing():
    value = CATCH.values.loc[2000, 3]
    stock = ts.read_stock(EXAMPLE, missing=["Spring:2004-2005:1-2", "autumn:2010", float(value)])
    new = set(map(tuple, stock.missing().to_numpy()[:, :3])) - set(map(tuple, STOCK.missing().to_numpy()[:, :3]))
    spring = {("Spring", year, age) for year in (2004, 2005) for age in (1, 2)}
    assert new == {("catch", 2000, 3), *spring, *(("Autumn", 2010, age) for age in AUTUMN.ages)}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"fleets": ["Winter"]}, "1 Spring, 2 Autumn"),
        ({"fleets": ["Spring:1-9"]}, "which has 1-5"),
        ({"fleets": [1, "Spring"]}, "each survey once"),
        ({"ages": (0, 6)}, "within 1-7"),
        ({"ages": "six"}, "within 1-7"),
        ({"missing": [12345.678]}, "matches no catch or index"),
        ({"missing": ["Spring:1900"]}, "Spring covers 1994-2024"),
        ({"missing": ["everything"]}, "FLEET:YEARS"),
    ],
)
def test_a_faulty_choice_is_explained(arguments, message):
    with pytest.raises(ts.InputError, match=message):
        ts.read_stock(EXAMPLE, **arguments)


def test_a_survey_adds_a_year_unless_the_biology_was_changed_in_memory(folder):
    (folder / "survey.dat").write_text(lowestoft.surveys_text("t", [SPRING.up_to(2023), AUTUMN.up_to(2023)]))
    last_year = ts.read_stock(folder)
    assert last_year.years[-1] == 2023
    assert ts.SAM(last_year.with_fleet(SPRING).with_fleet(AUTUMN))().item() == ts.SAM(STOCK)().item()
    with pytest.raises(ts.InputError, match=r"natural mortality .* add 2024"):
        replace(last_year, natural_mortality=last_year.natural_mortality * 2).with_fleet(SPRING)
