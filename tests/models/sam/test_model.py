import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch

import torchstock as ts
from tests.models.sam.plain import check_against_plain
from tests.support.models import assert_score_is_centred
from tests.support.stocks import EXAMPLE, random_covariances, tiny_stock

Fleet = ts.FleetConfig


@pytest.mark.parametrize("first_age", [0, 1, 3])
@pytest.mark.parametrize("curve", ["ricker", "beverton-holt"])
def test_stock_recruit_curves_at_any_first_age(first_age, curve):
    check_against_plain(tiny_stock(first_age, count=11), ts.SAMConfig(recruitment=curve), recruitment=curve)


def test_recruitment_with_breaks():
    config = ts.SAMConfig(recruitment="constant", recruitment_breaks=[2003, 2006])
    check_against_plain(tiny_stock(), config, recruitment="constant", breaks=[2003, 2006])


@pytest.mark.parametrize("structure", range(11, 17))
def test_the_six_error_structures_of_paper_iv(structure):
    stock = tiny_stock(covariances=random_covariances(range(2002, 2010), 3))
    check_against_plain(stock, ts.SAMConfig(fleets={"survey": Fleet(error_structure=structure)}), structure=structure)


@pytest.mark.parametrize("index_of", ["ssb", "catch", "fishable-biomass", "tsb", "numbers", "fbar"])
def test_aggregate_indices(index_of):
    config = ts.SAMConfig(fleets={"eggs": Fleet(index_of=index_of)})
    check_against_plain(tiny_stock(aggregate=True), config, index_of=index_of)


def test_a_correlated_survey_with_its_own_plus_group_and_gaps():
    config = ts.SAMConfig(fleets={"survey": Fleet(plus_group=True, correlation="ar")})
    check_against_plain(tiny_stock(), config, survey_plus=True, correlation="ar")


def test_a_stock_without_a_plus_group():
    check_against_plain(tiny_stock(), ts.SAMConfig(fleets={"trawl": Fleet(plus_group=False)}), plus=False)


@pytest.mark.parametrize("kind", ["independent", "compound-symmetric", "ar1", "parallel"])
def test_two_catch_fleets(kind):
    fleets = {"trawl": Fleet(f_correlation=kind), "nets": Fleet(f_correlation=kind), "eggs": Fleet(index_of="catch")}
    check_against_plain(
        tiny_stock(catches=2, aggregate=True), ts.SAMConfig(fleets=fleets), f_correlation=kind, index_of="catch"
    )


def test_fleets_in_another_order_keep_their_labels(example_fit):
    stock = ts.read_stock(EXAMPLE)
    catch, spring, autumn = stock.fleets
    other = ts.SAM(
        replace(stock, fleets=[autumn, catch, spring]),
        ts.SAMConfig(fbar=[3, 5], fleets={"catch": example_fit.model.config.fleets["catch"]}),
    )
    ours, theirs = (
        fit.parameters().set_index("meaning")["estimate"].sort_index() for fit in (ts.fit(other), example_fit)
    )
    assert other.theta.meanings[0] == "log catchability, Autumn age 1"
    pd.testing.assert_series_equal(ours, theirs, atol=1e-5)


def test_two_catch_fleets_keep_their_labels_in_either_order():
    stock, tables = tiny_stock(catches=2), []
    for fleets in (stock.fleets, stock.fleets[::-1]):
        model = ts.SAM(replace(stock, fleets=fleets))
        model.theta.fix("logSdLogFsta", -2).fix("itrans_rho").fix("logSdLogN", -2)
        tables.append(ts.fit(model).states().set_index(["state", "year"]).drop(columns="member").sort_index())
    assert "logF nets ages 3-4" in tables[0].index
    pd.testing.assert_frame_equal(*tables, atol=1e-5)


def test_ssb_takes_stock_weights_and_yield_takes_catch_weights(example_fit):
    stock, states = ts.read_stock(EXAMPLE), example_fit.model.states[0, 10].numpy()
    n, f, m = np.exp(states[:7]), np.exp(states[7:])[[0, 1, 2, 3, 4, 4, 4]], stock.natural_mortality.loc[2000]
    found = example_fit.series().query("year == 2000").set_index("quantity")["estimate"]
    assert found["ssb"] == pytest.approx((n * stock.maturity.loc[2000] * stock.stock_weight.loc[2000]).sum())
    caught = n * f / (f + m) * (1 - np.exp(-f - m))
    assert found["catch"] == pytest.approx((caught * stock.fleets[0].catch_weight.loc[2000]).sum())
    assert found["catch"] > 1.1 * (caught * stock.stock_weight.loc[2000]).sum()


def test_two_models_fitted_in_turn_do_not_affect_each_other(example_fit):
    stock = ts.read_stock(EXAMPLE)
    one, other = ts.SAM(stock), ts.SAM(stock, ts.SAMConfig(recruitment="constant"))
    before = one.theta.values.clone()
    values = [ts.fit(model, standard_errors=False).nll[0] for model in (one, other, one)]
    assert values[0] == values[2] != values[1]
    assert torch.equal(one.theta.values, before)


@pytest.mark.filterwarnings("ignore::torchstock.TorchstockWarning")
def test_a_replicate_equals_its_fit_alone_beside_a_hopeless_one(example_fit):
    batch = example_fit.simulate(30, seed=3)
    batch.observed[1] *= 1e200
    fit = ts.fit(batch, standard_errors=False)
    assert fit.converged.tolist() == [member != 1 for member in range(30)]
    for member in (0, 17):
        alone = ts.fit(batch.select([member]), standard_errors=False)
        np.testing.assert_allclose(fit[member].series()["estimate"], alone.series()["estimate"], rtol=1e-8)


def test_a_confounded_catchability_is_named_with_its_fleet():
    # An index of catch and a factor on every catch: only their product is known when nothing else sets the scale.
    stock = ts.read_stock(EXAMPLE)
    config = replace(ts.SAM(stock).config, catch_scaling={"1990-2023": ["1-7"]})
    with pytest.warns(ts.TorchstockWarning):
        row = ts.fit(ts.SAM(stock, config)).summary().iloc[0]
    assert row.status == "not-identified"
    assert re.search(r"logFpar\[\d\] \(log catchability, Spring.*share it with other ages", row.message)


def test_a_variance_that_runs_to_zero_is_named_with_its_fleet(example_fit):
    model = example_fit.model
    exact = model.simulated(None, torch.zeros_like(model.observed)).observed
    cells = torch.tensor(model.observation_table().eval("fleet == 'catch' and age > 1").to_numpy())
    fit = ts.fit(model.with_observed(torch.where(cells, exact, model.observed)))
    assert fit.converged[0]
    assert re.search(
        r"logSdLogObs\[1\] \(log observation sd, catch ages 2-7\) ran to a limit.*hold it fixed",
        fit.summary()["message"][0],
    )
    assert fit.series()["high"].notna().all()


def test_the_objective_stays_smooth_as_f_steps_become_perfectly_correlated(example_fit):
    batch = example_fit.model.select([0] * 3)
    batch.theta.start("itrans_rho", [8.0, 9.0, 10.0])
    differences = batch().detach().diff()
    assert (differences[1] / differences[0]).item() == pytest.approx(np.exp(-2), rel=0.05)


def test_missing_cells_are_named_and_all_kinds_are_treated_alike():
    stock, values = tiny_stock(), []
    for gap in (0.0, -1.0, np.nan):
        survey = replace(stock.fleets[1], values=stock.fleets[1].values.replace(0.0, gap))
        model = ts.SAM(replace(stock, fleets=[stock.fleets[0], survey]))
        values.append(model().item())
    assert values[0] == values[1] == values[2]
    assert (
        "survey: 4 NA or zero cell(s) are treated as missing: ages 1, 3 in 2005; age 2 in 2003, 2005."
        in ts.SAM(stock).notes()
    )


@pytest.mark.parametrize("kind", ["ar1", "compound-symmetric", "separable"])
def test_simulated_data_follow_the_fitted_density(kind):
    fleets = {"trawl": Fleet(f_correlation=kind), "survey": Fleet(correlation="unstructured", plus_group=True)}
    model = ts.SAM(
        tiny_stock(3, aggregate=True),
        ts.SAMConfig(fleets=fleets, recruitment="beverton-holt", catch_scaling={2004: ["3-4"]}),
    )
    model.theta.values.data += 0.3 * torch.arange(len(model.theta.names)).cos() - 0.5
    assert_score_is_centred(model, 4000)


def test_states_are_kept_or_drawn_anew(example_fit):
    kept, new = (example_fit.simulate(3, seed=1, states=states) for states in ("fitted", "new"))
    fitted = example_fit.model.states.expand(3, -1, -1)
    assert torch.equal(kept.states, fitted)
    assert torch.equal(new.states[:, 0], fitted[:, 0])
    assert (new.states[:, 1:] != fitted[:, 1:]).all()
    assert not torch.equal(kept.observed[0].nan_to_num(), kept.observed[1].nan_to_num())
