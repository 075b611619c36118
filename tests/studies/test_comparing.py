from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import torchstock as ts
from tests.models.mixed.test_mixed import OPTIONS, until
from tests.support.models import Level, Sample, level_series
from tests.support.stocks import CATCHES, EXAMPLE, tiny_stock
from torchstock.fitting import rng
from torchstock.studies._selftest import simulated_for
from torchstock.studies.comparable import check_comparable
from torchstock.studies.truth import truth_of

VALUES = np.random.default_rng(0).normal(3, 2, (1, 20))


def production(estimator, **options):
    catches = ts.read_catches(CATCHES)
    index = catches.indices["cpue"]
    yearly = ts.Catches("x", catches.catch, {"cpue": index.set_axis(np.floor(index.index))})
    return ts.Production(yearly, estimator=estimator, **options)


def test_the_process_estimator_is_given_its_first_index_and_so_fits_other_data():
    count = production("observation").observed.shape[1]
    with pytest.raises(ts.InputError, match=f"different observations.*{count - 1} and {count} values"):
        check_comparable({name: production(name) for name in ("observation", "process")})


def test_an_objective_that_is_maximised_over_the_states_has_no_aic():
    total = ts.fit(production("total", alpha=2))
    assert total.converged[0] and total.summary()["aic"].isna().all()
    with pytest.raises(ts.InputError, match=r"total cannot be compared by AIC, because .* maximises"):
        ts.studies.compare({"plain": ts.fit(production("observation")), "total": total})
    with pytest.raises(ts.InputError, match="no Laplace approximation"):
        ts.studies.laplace_check(total)


def test_a_penalised_objective_has_no_aic():
    with pytest.raises(ts.InputError, match="includes penalties"):
        check_comparable({name: ts.AgeProduction(tiny_stock(), f_cv=cv) for name, cv in (("a", 0.1), ("b", 0.4))})


@pytest.mark.filterwarnings("error")
def test_likelihoods_of_the_same_index_compare_without_a_warning():
    check_comparable({"plain": production("observation"), "states": production("state-space", alpha=2)})


def test_fits_with_and_without_observations_of_biology_do_not_compare():
    class WithWeights(Sample):
        def observation_table(self):
            kinds = ["index"] * 15 + ["biology"] * 5
            return pd.DataFrame({"fleet": kinds, "kind": kinds, "year": range(20), "age": -1})

    with pytest.raises(ts.InputError, match="only one of them has a model of weights"):
        ts.studies.compare({"plain": ts.fit(Sample(VALUES[:, :15])), "weights": ts.fit(WithWeights(VALUES))})


def test_priors_that_differ_are_named():
    with_prior = Sample(VALUES)
    with_prior.theta.prior("mean", 3, 0.01)
    with pytest.warns(ts.TorchstockWarning, match="priors, which differ for mean"):
        ts.studies.compare({"flat": ts.fit(Sample(VALUES)), "prior": ts.fit(with_prior)})
    catches = ts.read_catches(CATCHES)
    with pytest.warns(ts.TorchstockWarning, match="differ for logr"):
        check_comparable({"a": ts.SPiCT(catches), "b": ts.SPiCT(catches, priors={"logr": [-1, 0.1]})})


def test_a_flat_prior_on_the_states_of_only_one_family_is_named():
    series = level_series(1)
    with pytest.warns(ts.TorchstockWarning, match="arbitrary constant"):
        check_comparable({"states": Level(series), "none": Sample(series)})


@pytest.mark.parametrize("family", ["sam", "separable"])
def test_the_true_fbar_of_a_cross_test_is_over_the_estimation_model_s_ages(example_fit, family):
    stock, operating = ts.read_stock(EXAMPLE), example_fit.model
    young = replace(operating.config, fbar=(1, 2))
    fitter = ts.SAM(stock, young) if family == "sam" else ts.Separable(stock, fbar=(1, 2))
    _, truth = simulated_for(operating, fitter, 1, "new", range(2))
    states = rng.simulate(operating, range(2), 1, "new").states
    first = len(stock.ages)
    assert operating.state_names()[first : first + 2] == ["logF age 1", "logF age 2"]
    np.testing.assert_allclose(truth["truth.log_fbar"].exp(), states[..., first : first + 2].exp().mean(2))
    assert operating.population.fbar_ages == ts.SAM(stock).population.fbar_ages


def test_recruits_of_another_age_are_not_scored(example_fit):
    stock = ts.read_stock(EXAMPLE)
    fleets = [replace(fleet, values=fleet.values.loc[:, 2:]) for fleet in stock.fleets]
    older = ts.Separable(replace(stock, fleets=fleets, config_path=None), fbar=(3, 5))
    with pytest.warns(ts.TorchstockWarning, match=r"recruitment is not scored.*age 1 against age 2"):
        table = ts.studies.crosstest(example_fit, older, 1).table
    assert {"ssb", "fbar", "recruitment"} & set(table["quantity"]) == {"ssb", "fbar"}


def test_a_harvest_rate_is_not_scored_against_an_instantaneous_f():
    catches = ts.read_catches(CATCHES)
    _, truth = simulated_for(ts.SPiCT(catches, steps=1), ts.Production(catches), 1, "fitted", range(1))
    assert {"truth.log_f", "truth.log_fmsy", "truth.log_msy"} & set(truth) == {"truth.log_msy"}


def test_the_true_fbar_of_mixed_stocks_follows_the_estimation_model_too():
    mixed = ts.MixedStock(until(2009), **OPTIONS)
    single = ts.Separable(tiny_stock(), fbar=(1, 1))
    at_age_1 = truth_of(mixed, single)["truth.log_fbar"]
    at_age_2 = truth_of(mixed, ts.Separable(tiny_stock(), fbar=(2, 2)))["truth.log_fbar"]
    both = truth_of(mixed, ts.Separable(tiny_stock(), fbar=(1, 2)))["truth.log_fbar"]
    assert (at_age_1 != at_age_2)[both.isfinite()].all() and both.isfinite().any()
    np.testing.assert_allclose(both.exp(), (at_age_1.exp() + at_age_2.exp()) / 2)
