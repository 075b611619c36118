"""Which columns and series of a catch table become indices."""

import numpy as np
import pandas as pd
import pytest

import torchstock as ts
from tests.support.stocks import CATCHES

pytestmark = pytest.mark.filterwarnings("error::torchstock.TorchstockWarning")
YEARS = np.arange(2001, 2007)
TABLE = pd.DataFrame({"year": YEARS, "catch": [80, 110, 150, 170, 160, 120], "cpue": [9.8, 9.1, 8.3, 7.0, 6.2, 6.4]})
OTHER = [0.98, 0.75, 0.73, 1.2, 0.6, 0.9]
LONG = TABLE.melt("year", var_name="series")
STRAYS = [
    *("sdev", "SE", "cpue_cv", "cpueSD", "CPUE (sd)", "cpue.lower95", "upper", "stdevfac", "weight"),
    *("ntrips", "n", "n_hauls", "survey_n", "effort", "obsE", "fishing days", "quarter", "month", "season", "date"),
    *("X", "X.1", "Unnamed: 0", "...1", "id", "discards", "Landings", "catch_trawl", "TAC (t)", "quota", "remarks"),
    *("log_cpue", "temperature", "F"),
]
INDICES = [
    *("IBTS Q1", "lpue", "catch per hour", "kg/haul", "catch_rate", "survey_quarter1", "upper_bay_cpue", "N. Sea"),
    *("high seas", "Fangstrate", "SSB", "biomass", "logbook", "индекс"),
]


def assert_plain(data):
    assert data.catch.to_dict() == dict(zip(YEARS, TABLE["catch"], strict=True))
    assert {name: x.to_dict() for name, x in data.indices.items()} == {
        "cpue": dict(zip(YEARS, TABLE["cpue"], strict=True))
    }


@pytest.mark.parametrize("name", STRAYS)
def test_a_stray_column_or_series_is_named_and_never_fitted(name):
    wide = TABLE.assign(**{name: OTHER})
    for table in (wide, wide.melt("year", var_name="series")):
        with pytest.warns(ts.TorchstockWarning, match="not used") as caught:
            data = ts.read_catches(table)
        assert_plain(data)
        assert repr(name) in str(caught[0].message) and repr(name) in data.notes[0]


@pytest.mark.parametrize("name", INDICES)
def test_a_single_index_may_have_any_other_name(name):
    assert list(ts.read_catches(TABLE.rename(columns={"cpue": name})).indices) == [name]


@pytest.mark.parametrize(
    ("name", "values", "reason"),
    [("index", range(6), "row numbers"), ("who", list("abcdef"), "text"), ("index2", -1.0, "above zero")],
)
def test_what_can_be_no_index_is_known_by_its_cells(name, values, reason):
    with pytest.warns(ts.TorchstockWarning, match=reason):
        assert_plain(ts.read_catches(TABLE.assign(**{name: values})))


def test_several_guesses_are_warned_of_and_indices_chooses():
    table = TABLE.assign(wind=OTHER, count=OTHER)
    with pytest.warns(ts.TorchstockWarning, match="'cpue' and 'wind' are all taken as indices.*--index"):
        ts.read_catches(table.drop(columns="count"))
    chosen = ts.read_catches(table, indices="CPUE")
    assert_plain(chosen)
    assert "'wind' (not chosen)" in chosen.notes[0]
    assert list(ts.read_catches(table, indices=["count", "cpue"]).indices) == ["count", "cpue"]
    with pytest.raises(ts.InputError, match="no index 'catch'; the series to choose from are 'cpue', 'wind'"):
        ts.read_catches(table, indices=["catch"])
    with pytest.raises(ts.InputError, match="one or more"):
        ts.read_catches(table, indices=[])


def test_errors_are_warned_of_even_when_the_indices_are_chosen():
    with pytest.warns(ts.TorchstockWarning, match="'cv' .an error or a weight. is not used"):
        assert_plain(ts.read_catches(LONG.assign(cv=2.0), indices=["cpue"]))


@pytest.mark.parametrize(
    ("table", "named", "series"),
    [
        (LONG.assign(stdevfac=[1] * 6 + OTHER), None, "cpue"),
        (LONG.assign(cv=[None] * 6 + OTHER), {"cpue": "cv"}, "cpue"),
        (TABLE.assign(cpue_stdevfac=OTHER), None, "cpue"),
        (TABLE.assign(stdevfacI=OTHER), None, "cpue"),
        (TABLE.assign(stdevfacC=OTHER), None, "catch"),
        (TABLE.assign(Quality=OTHER), {"Catch": "quality"}, "catch"),
    ],
)
def test_sd_factors_go_to_their_series(table, named, series):
    data = ts.read_catches(table, sd_factors=named)
    assert_plain(data)
    assert {name: own.tolist() for name, own in data.sd_factors.items()} == {series: OTHER}


def test_bad_sd_factors_are_refused_and_empty_ones_remarked_on():
    with pytest.raises(ts.InputError, match="line 4: the sd factor in 'stdevfacC' is 0"):
        ts.read_catches(TABLE.assign(stdevfacC=[1, 1, 0, 1, 1, 1]))
    with pytest.raises(ts.InputError, match="no column 'cv' of sd factors"):
        ts.read_catches(TABLE, sd_factors={"cpue": "cv"})
    with pytest.raises(ts.InputError, match="names 'lpue', but the series that are fitted are"):
        ts.read_catches(TABLE.assign(cv=OTHER), sd_factors={"lpue": "cv"})
    with pytest.warns(ts.TorchstockWarning, match="empty on lines 4, 5, 6, 7, and is taken as 1"):
        data = ts.read_catches(TABLE.assign(stdevfacC=[3, 2, None, None, None, None]))
    assert data.sd_factors["catch"].tolist() == [3, 2, 1, 1, 1, 1]
    with pytest.warns(ts.TorchstockWarning, match="Production does not use the sd factors"):
        ts.Production(data)


def test_effort_is_fitted_only_where_that_is_evidently_meant():
    effort = pd.DataFrame({"year": YEARS, "series": "effort", "value": OTHER, "duration": 1})
    for data in (
        ts.read_catches(TABLE.drop(columns="cpue").assign(Effort=OTHER)),
        ts.read_catches(TABLE.assign(days=OTHER), effort="days"),
        ts.read_catches(pd.concat([LONG, effort])),
    ):
        assert data.effort.tolist() == OTHER
    with pytest.warns(ts.TorchstockWarning, match="the setting effort fits it"):
        assert ts.read_catches(TABLE.assign(effort=OTHER)).effort is None


@pytest.mark.parametrize(("index", "time"), [("obsI", "timeI"), ("cpue", "timeI"), ("Survey", "survey_time")])
def test_an_index_takes_its_own_times(index, time):
    table = TABLE.rename(columns={"cpue": index}).assign(**{time: YEARS + 0.5})
    (found,) = ts.read_catches(table).indices.values()
    assert found.to_dict() == dict(zip(YEARS + 0.5, TABLE["cpue"], strict=True))


@pytest.mark.parametrize(
    ("row", "slip", "meant"), [(8, "cpeu", "cpue"), (8, "c.p.u.e.", "cpue"), (2, "cacth", "catch")]
)
def test_a_misspelt_series_is_no_new_index(row, slip, meant):
    table = LONG.copy()
    table.loc[row, "series"] = slip
    with pytest.raises(ts.InputError, match=f"line {row + 2}: the series '{slip}' may be a misspelling of '{meant}'"):
        ts.read_catches(table)
    with pytest.warns(ts.TorchstockWarning, match="may be a misspelling"):
        assert list(ts.read_catches(table, indices=["cpue"]).indices) == ["cpue"]


def test_numbered_series_that_follow_each_other_are_two_indices():
    table = LONG.assign(series=["catch"] * 6 + ["index1"] * 4 + ["index2"] * 2)
    assert list(ts.read_catches(table).indices) == ["index1", "index2"]


@pytest.mark.slow
def test_neither_order_nor_stray_columns_change_a_fit():
    plain = pd.read_csv(CATCHES, comment="#")
    cluttered = plain.assign(X=range(len(plain)), discards=plain["catch"] / 10, tac=200, sdev=0.3, ntrips=900)
    with pytest.warns(ts.TorchstockWarning, match="'ntrips'.*'sdev'.*'tac'.*'discards'.*'X'"):
        model = ts.Production(ts.read_catches(cluttered.sample(frac=1, random_state=1).iloc[:, ::-1]))
    assert "'discards'" in model.notes()[1]
    fit = ts.fit([model, ts.Production(ts.read_catches(plain))], standard_errors=False)
    assert fit.nll[0] == pytest.approx(fit.nll[1], abs=1e-6)


def test_the_tables_of_the_trials(reference):
    cases = reference / "../cases/spict"
    for name, index, strays in (
        ("extra-column-as-index/sdev.csv", "lpue", "'sdev'.*'ntrips'"),
        ("discards-as-index/catches.csv", "cpue", "'X'.*'discards'.*'tac'"),
    ):
        with pytest.warns(ts.TorchstockWarning, match=strays):
            assert list(ts.read_catches(cases / name).indices) == [index]


@pytest.mark.slow
def test_an_index_with_its_own_times_gives_the_objective_of_spict(reference):
    data = ts.read_catches(reference / "../cases/spict/extra-column-as-index/data.csv")
    assert ts.fit(ts.SPiCT(data), standard_errors=False).nll[0] == pytest.approx(-11.43463, abs=1e-4)
