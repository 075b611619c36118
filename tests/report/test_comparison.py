"""From last year's assessment to this year's."""

from dataclasses import replace

import numpy as np
import pytest

import torchstock as ts
from tests.report.test_notebooks import Regression
from tests.support.stocks import EXAMPLE
from torchstock.report.comparison import changed_inputs, revisions


def test_the_revision_is_of_the_same_year_and_every_change_is_named(example_fit):
    stock = ts.read_stock(EXAMPLE)
    catch, spring, autumn = (fleet.up_to(fleet.years[-1] - 1) for fleet in stock.fleets)
    index = spring.values.copy()
    index.loc[2010, 2] *= 2
    mortality = stock.natural_mortality.copy()
    mortality.loc[2000:2001] += 0.1
    fleets = [catch, replace(spring, values=index), replace(autumn, time=0.5)]
    earlier = replace(stock, fleets=fleets, natural_mortality=mortality)
    last_year = ts.fit(ts.SAM(earlier, stock.config.changed(fbar=[3, 4])))
    fits = {"new": example_fit, "old": last_year}

    table = revisions(fits).set_index("quantity")
    assert set(table["since"]) == {"old"} and table["year"][["ssb", "fbar"]].tolist() == [2023, 2022]
    then, now = (fit.series("ssb").set_index("year")["estimate"][2023] for fit in (last_year, example_fit))
    assert table["relative_difference"]["ssb"] == pytest.approx(now / then - 1)

    changes = changed_inputs(fits).set_index("input")["change"]
    assert changes["catch"] == "7 values added in 2023"
    assert "1 value REVISED in 2010, most in 2010 at age 2" in changes["Spring"]
    assert "14 values REVISED in 2000-2001" in changes["natural_mortality"]
    assert changes["setting fleets.Autumn.time"] == "from 0.5 to 0.75" and "setting fbar" in changes
    assert changes.str.contains("REVISED").sum() == 2


def test_a_saved_fit_has_the_inputs_of_its_original(example_fit, tmp_path):
    example_fit.save(tmp_path / "fit.npz")
    assert changed_inputs({"a": example_fit, "b": ts.load(tmp_path / "fit.npz")})["change"].tolist() == ["no change"]


def test_a_changed_covariate_is_not_passed_as_no_change():
    years = np.arange(2000, 2012)
    counts, temperature = np.random.default_rng(1).normal(size=(2, 12))
    fits = {name: ts.fit(Regression(counts, temperature + shift, years)) for name, shift in (("a", 0), ("b", 1))}
    assert changed_inputs(fits)[["input", "change"]].to_numpy().tolist() == [["temperature", "changed"]]
