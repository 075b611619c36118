"""What the columns of a table of samples are taken to mean."""

import numpy as np
import pandas as pd
import pytest

import torchstock as ts
from torchstock.samples import age_composition, catch_at_age
from torchstock.samples.tables import read_ages

pytestmark = pytest.mark.filterwarnings("error::torchstock.TorchstockWarning")
WIDE = pd.DataFrame({"year": 2020, "age1": [50, 48, 52], "age2": [30, 33, 27], "age3": [20, 19, 21]})
FISH = pd.DataFrame({"sample": np.repeat([1, 2], 10), "age": np.tile(np.repeat([1, 2, 3], [6, 3, 1]), 2)})


def totals(table, columns=()):
    return read_ages(table, columns, None).counts.sum().to_dict()


@pytest.mark.parametrize(
    "names",
    [
        *(["age1", "age2", plus] for plus in ("age3.", "age3+", "Age3plus", "age_3_plus", "age 3+", "3+")),
        ["X1", "X2", "X3."],
    ],
)
def test_a_plus_group_under_any_name_is_counted(names):
    assert totals(WIDE.set_axis(["year", *names], axis=1)) == {1: 150, 2: 90, 3: 60}


@pytest.mark.parametrize("name", ["plusgroup", "age3-5", "Age.plus", "3 and older"])
def test_a_column_without_a_clear_age_stops_the_run(name):
    with pytest.raises(ts.InputError, match=f"'{name}' has no clear age; name it as in age3"):
        totals(WIDE.rename(columns={"age3": name}))


def test_a_column_that_only_resembles_an_age_is_none():
    with pytest.warns(ts.TorchstockWarning, match="'n4' .not named as the other ages are"):
        assert totals(WIDE.assign(n4=7)) == {1: 150, 2: 90, 3: 60}
    with pytest.raises(ts.InputError, match=r"plus group 'age2\+' overlaps age 3"):
        totals(WIDE.rename(columns={"age2": "age2+"}))


@pytest.mark.parametrize("name", ["fish", "number", "n"])
@pytest.mark.parametrize(
    "ids", [np.tile(range(1, 11), 2), range(101, 121), np.delete(range(23), [4, 9, 15]), [f"F{x}" for x in range(20)]]
)
def test_a_column_that_numbers_the_fish_is_no_count(name, ids):
    with pytest.warns(ts.TorchstockWarning, match=f"'{name}' .it numbers the fish"):
        assert totals(FISH.assign(**{name: ids})) == {1: 12, 2: 6, 3: 2}


@pytest.mark.parametrize("name", ["fish", "n", "count", "Freq"])
def test_counts_that_happen_to_run_on_are_still_counts(name):
    assert totals(pd.DataFrame({"age": [1, 2, 3, 4], name: [4, 3, 2, 1]})) == {1: 4, 2: 3, 3: 2, 4: 1}


def test_a_doubtful_count_is_warned_of():
    with pytest.warns(ts.TorchstockWarning, match="'n' is taken as a number of fish"):
        assert totals(FISH.assign(n=2)) == {1: 24, 2: 12, 3: 4}
    with pytest.warns(ts.TorchstockWarning, match="each row is taken as one fish; if 'Antal' holds"):
        totals(pd.DataFrame({"age": [1, 2], "Antal": [40, 7]}))


def test_measured_fish_are_not_weighted_by_their_ids():
    aged = pd.DataFrame({"length": [10, 20], "age1": [900, 100], "age2": [100, 900]})
    measured = pd.DataFrame({"length": [10] * 6 + [20] * 2, "fish": range(1, 9)})
    with pytest.warns(ts.TorchstockWarning, match="numbers the fish"):
        shares = age_composition(aged, "length", overdispersion=None).predict(measured, by=[]).table
    assert shares["estimate"][0] == pytest.approx(0.75 * 0.9 + 0.25 * 0.1, abs=1e-3)


def numbered_within_years():
    random = np.random.default_rng(3)
    young = random.binomial(100, 1 / (1 + np.exp(-random.normal(size=24))))
    years = np.repeat([2010, 2011, 2012], 8)
    return pd.DataFrame({"year": years, "sample": np.tile(range(8), 3), "age1": young, "age2": 100 - young})


@pytest.mark.parametrize("formula", ["factor(year)", "1"])
def test_samples_numbered_anew_each_year_have_their_own_effects_in_any_order(formula):
    table = numbered_within_years()
    right = age_composition(table.assign(sample=range(24)), formula).components()["sd"]
    found = age_composition(table.assign(boxes=2).sample(frac=1, random_state=1).iloc[:, ::-1], formula)
    np.testing.assert_allclose(found.components()["sd"], right, rtol=1e-4)
    assert "'boxes' is not used" in found.notes[0] and "within each year" in found.notes[1]


def test_samples_that_recur_elsewhere_are_warned_of():
    table = numbered_within_years()
    with pytest.warns(ts.TorchstockWarning, match="taken within each port"):
        assert len(read_ages(table.rename(columns={"year": "port"}), ["sample"], None).samples) == 24
    with pytest.warns(ts.TorchstockWarning, match="same sample but another 'zone' are taken as one"):
        assert len(read_ages(table.rename(columns={"year": "zone"}), ["sample"], None).samples) == 8


def test_labels_in_another_case_and_repeated_landings_are_warned_of():
    table = numbered_within_years().assign(area=np.tile(["North", "South"], 12))
    with pytest.warns(ts.TorchstockWarning, match="area has both 'North' and 'north'"):
        totals(table.assign(area=["north", *table["area"][1:]]).drop(columns="sample"), ["area"])
    found = age_composition(table, "(1 | area)")
    with pytest.warns(ts.TorchstockWarning, match="'north' counts as unsampled; the samples have 'North'"):
        found.predict(pd.DataFrame({"area": ["north"]}))
    landings = pd.DataFrame({"year": 2010, "area": ["North", "South", "North"], "landings": [5, 7, 5]})
    with pytest.warns(ts.TorchstockWarning, match="1 row.s. repeat an earlier one"):
        catch_at_age(landings, found, pd.DataFrame({"weight": [0.9, 1.1, 1.0]}), weight_formula="1")
