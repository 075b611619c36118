import numpy as np
import pandas as pd
import pytest
import torch

import torchstock as ts
from tests.support.marks import slow
from tests.support.surveys import small_survey
from torchstock.survey import _index, fit_key, index
from torchstock.survey.delta_gam import PARTS
from torchstock.survey.resampling import Streams

SURVEY = small_survey((2020, 2021, 2022), hauls=4)
COLUMNS = {1: "young", 2: "old"}


@pytest.fixture(scope="module")
def key():
    return fit_key(SURVEY, "bic", ages=(1, 3))


@pytest.fixture
def hauls(key):
    numbers = key.numbers_at_age().to_numpy() * (np.random.default_rng(1).random((len(SURVEY.hauls), 3)) < 0.7)
    return SURVEY.hauls.assign(young=numbers[:, 0], old=numbers[:, 2])


@pytest.mark.parametrize("family", ["delta-lognormal", *slow(*sorted(PARTS.keys() - {"delta-lognormal"}))])
def test_each_family_finds_the_trend_within_its_bootstrap_error(key, family):
    with torch.device("meta"):
        found = index(key, family=family, replicates=30)
    logs, sds = (found.index.pivot(index="year", columns="age", values=x).to_numpy() for x in ("estimate", "log_sd"))
    errors = np.diff(np.log(logs), axis=0) - np.log(1.5)
    assert (abs(errors) < 3 * np.hypot(sds[1:], sds[:-1])).all() and (sds < 0.25).all()
    # A haul's luck is shared by its ages.
    assert all((matrix.to_numpy() > 0).all() for matrix in found.covariances.values())


def test_a_replicate_equals_a_fit_to_its_own_hauls():
    """With parametric terms no basis depends on the sample, so the two must agree."""
    terms, key = "lat + log(HaulDur)", fit_key(SURVEY, "glm", ages=(1, 3))
    found = index(key, terms=terms, replicates=5)
    by_name = SURVEY.hauls.sort_values("haul_id")
    year = pd.factorize(by_name["Year"])[0]
    rows = _index.redrawn(year, year, Streams(1, range(3, 4), torch.zeros(())).uniform(len(year), "hauls"))[0]
    drawn = by_name.iloc[rows.numpy()].assign(new=[str(number) for number in range(len(year))])
    tables = [drawn, *(x.merge(drawn[["haul_id", "new"]]) for x in (SURVEY.lengths, SURVEY.ages))]
    resampled = ts.Survey(*(x.assign(haul_id=x["new"]) for x in tables))
    alone = index(fit_key(resampled, "glm", ages=(1, 3)), terms=terms, grid=found._ages[0].setting.grid)
    np.testing.assert_allclose(found.replicates[3].ravel(), alone.index["estimate"], rtol=1e-5)


def test_replicates_do_not_depend_on_the_chunks(key, monkeypatch):
    whole = index(key, replicates=9).replicates
    monkeypatch.setattr(_index, "_CHUNK", 5)
    np.testing.assert_allclose(index(key, replicates=6).replicates, whole[:6], rtol=1e-3)


def test_likelihoods_compare_across_families(hauls):
    """A change of unit must move each of them alike."""
    for family in list(PARTS)[:3]:
        fits = [
            index(x, columns=COLUMNS, family=family, terms="", threshold=0).fits
            for x in (hauls, hauls.assign(young=10 * hauls["young"]))
        ]
        expected = (hauls["young"] > 0).sum() * np.log(10)
        assert fits[0]["loglik"].sum() - fits[1]["loglik"].sum() == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize("family", ["delta-lognormal", "tweedie"])
def test_years_with_no_positive_haul_with_one_and_with_only_positive_ones(hauls, family):
    hauls.loc[hauls["Year"] == 2020, "young"] = 0
    hauls.loc[hauls["Year"] == 2022, "young"] += 1
    hauls.loc[hauls["Year"] == 2021, "old"] = np.eye(64)[0] * 5
    with pytest.warns(ts.TorchstockWarning) as caught:
        found = index(hauls, columns=COLUMNS, family=family, replicates=30)
    assert "no haul caught age 1 in 2020" in str(caught[0].message) and "replicates of 2021" in str(caught[1].message)
    table = found.index.set_index(["year", "age"])
    assert table["estimate"][2020, 1] == 0 and np.isfinite(table["log_sd"].drop((2020, 1))).all()
    assert table["replicates"][2020, 2] == table["replicates"][2022, 1] == 30 > table["replicates"][2021, 2] > 10
    assert found.fleet().values.isna().to_numpy().sum() == 1
    with pytest.warns(ts.TorchstockWarning, match="no haul caught"):
        drawn = index(hauls, columns=COLUMNS, family=family).index.set_index(["year", "age"])
    with pytest.warns(ts.TorchstockWarning, match="no haul caught"):
        resampled = index(hauls, columns={1: "young"}, family=family, replicates=300).index.set_index(["year", "age"])
    # With so few hauls the model's own error is about 15% under the bootstrap's, whose Monte Carlo error is 4%.
    assert 0.75 < drawn["log_sd"][2022, 1] / resampled["log_sd"][2022, 1] < 1


def test_a_duration_of_zero_never_becomes_an_offset(hauls):
    with pytest.warns(ts.TorchstockWarning, match="in 1 the duration is zero"):
        found = index(hauls.assign(HaulDur=hauls["HaulDur"].where(hauls.index != 7, 0)), columns=COLUMNS)
    pd.testing.assert_frame_equal(found.index, index(hauls.drop(index=7), columns=COLUMNS).index)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"family": "poisson"}, "choose from delta-lognormal"),
        ({"replicates": 3}, "from 4 to"),
        ({"terms": "s(Dept)"}, "did you mean Depth"),
        ({"threshold": 1e9}, "too few for a model"),
        ({"family": "stratified-mean", "terms": "Depth"}, "not used by the stratified mean"),
    ],
)
def test_bad_input(hauls, options, message):
    with pytest.raises(ts.InputError, match=message):
        index(hauls, columns=COLUMNS, **options)
