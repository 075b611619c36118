"""The hindcast and the checklist, for models other than SPiCT, whose own are tested against its results."""

from dataclasses import replace

import numpy as np
import pytest

import torchstock as ts
from tests.support.stocks import CATCHES

pytestmark = pytest.mark.filterwarnings("ignore::torchstock.TorchstockWarning")
DATA = ts.read_catches(CATCHES)


def test_sam_s_prediction_is_what_a_fit_without_that_value_expects(example_fit):
    study = ts.studies.hindcast(example_fit, 2)
    model = example_fit.model
    table = model.observation_table()
    last = table["year"].max()
    is_unseen = (table["year"] == last) | ((table["year"] == last - 1) & (table["kind"] == "index"))
    observed = model.observed.clone()
    observed[0, np.flatnonzero(is_unseen)] = np.nan
    expected = ts.fit(model.with_observed(observed), standard_errors=False).at_age("index", "Spring").loc[last - 1]

    rows = study.tables["predictions"].query("fleet == 'Spring'")
    second = rows.query("peel == 2").set_index("age")
    np.testing.assert_allclose(second["predicted"], expected[second.index], rtol=1e-3)
    np.testing.assert_array_equal(rows.query("peel == 1")["naive"], second["observed"])
    mase = np.abs(np.log(rows["predicted"] / rows["observed"])).sum() / np.abs(rows["naive_error"]).sum()
    assert study.table.set_index("fleet")["mase"]["Spring"] == pytest.approx(mase)


@pytest.mark.parametrize("errors", ["lognormal", "additive"])
def test_known_catches_carry_the_last_index_forward(errors):
    cpue = DATA.indices["cpue"]
    fit = ts.fit(ts.Production(replace(DATA, indices={"cpue": cpue}), estimator="process", process_error=errors))
    study = ts.studies.hindcast(fit, 1)
    r, k, q = np.exp(study.parameters()["estimate"][:3])
    biomass = cpue[2023] / q
    expected = q * (biomass + r * biomass * (1 - biomass / k) - DATA.catch[2023])
    assert study.tables["predictions"]["predicted"].tolist() == [pytest.approx(expected, rel=1e-4)]


def test_an_index_that_ended_earlier_has_no_score():
    data = replace(DATA, indices={**DATA.indices, "cpue": DATA.indices["cpue"].loc[:2015]})
    table = ts.studies.hindcast(ts.fit(ts.SPiCT(data, n=2, steps=2)), 2).table.set_index("fleet")
    assert np.isnan(table["mase"]["cpue"]) and table["peels_used"].to_dict() == {"cpue": 0, "survey": 2}


def test_a_fit_that_failed_gets_a_checklist_that_says_so():
    table = ts.studies.checklist(ts.fit(ts.SPiCT(DATA, steps=2), max_evaluations=2)).table
    assert list(table)[:3] == ["check", "value", "verdict"]
    assert table["verdict"][0] == "fail"
    assert "pass" not in table["verdict"].tolist()


@pytest.mark.slow
def test_a_checklist_fails_a_trend_that_the_model_cannot_follow():
    cpue = DATA.indices["cpue"]
    creeping = replace(DATA, indices={**DATA.indices, "cpue": cpue * np.exp(0.05 * (cpue.index - 2000).map(abs))})
    fit = ts.fit(ts.Production(creeping, estimator="state-space", alpha=2))
    residuals = ts.studies.residuals(fit)
    verdicts = ts.studies.checklist(fit, 2, starts=2, studies=[residuals]).table.set_index("check")["verdict"]
    assert verdicts["Residuals of cpue: autocorrelation"] == "fail"
    with pytest.raises(ts.InputError, match="of the same fit"):
        ts.studies.checklist(ts.fit(ts.SPiCT(DATA, n=2, steps=2)), studies=[residuals])
