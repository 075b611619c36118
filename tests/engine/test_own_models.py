"""Slips in a model of one's own, which would otherwise give a wrong fit or a wrong simulation."""

import numpy as np
import pytest
import torch
from scipy import stats

import torchstock as ts
from tests.support.models import Level, level_series
from torchstock.engine import Normal, Term

SERIES = level_series(1, count=20)


def with_terms(make):
    class Own(Level):
        def terms(self, theta):
            return make(self, theta)

    return Own(SERIES)


def square(a, b):
    return (a - b) ** 2


ZERO = torch.zeros(1)
CROSSED = {
    "data in a mean": lambda x, _: [Normal(x.latent[1:], Term(torch.add, x.latent[:-1], x.observed[:, :-1]), ZERO)],
    "data not sliced": lambda x, _: [Normal(x.latent[1:], Term(torch.add, x.latent[:-1], x.observed), ZERO)],
    "data as the value": lambda x, _: [Normal(x.observed, x.latent, ZERO)],
    "sds by time": lambda x, _: [Normal(x.latent, 0.0, x.observed)],
    "a bare term": lambda x, _: [Term(square, x.latent, x.observed)],
}


@pytest.mark.parametrize("slip", CROSSED)
def test_a_row_of_times_beside_a_column_of_them_is_refused(slip):
    with pytest.raises(ts.InputError, match="would pair every row"):
        ts.fit(with_terms(CROSSED[slip]))


def test_a_value_with_several_means_is_refused():
    with pytest.raises(ts.InputError, match="would count several times"):
        with_terms(lambda x, _: [Normal(x.latent, x.observed[:, :3], ZERO)])()


@pytest.mark.parametrize("row", [lambda x: x[:, None, :], lambda x: x[:, :5]], ids=["spelt out", "of another length"])
def test_all_pairs_can_still_be_meant(row):
    model = with_terms(lambda x, _: [Term(square, x.latent, row(x.observed))])
    values = row(model.observed).flatten().numpy()
    each = np.sum((values - values.mean()) ** 2) + np.log(len(values) / np.pi) / 2
    assert model().item() == pytest.approx(20 * each)


def poisson(log_mean, count):
    return log_mean.exp() - count * log_mean + torch.lgamma(count + 1)


class Counted(Level):
    def terms(self, theta):
        return [*self.process(theta), Term(poisson, self.latent[:, 0], self.observed.exp().round())]


class Drawn(Counted):
    def drawn_observations(self, theta, states, noise):
        return torch.as_tensor(stats.poisson.ppf(stats.norm.cdf(noise), states[..., 0].exp())).log()


def counted_fit(kind):
    counts = np.random.default_rng(1).poisson(np.exp(4 + level_series(1) / 3))
    model = kind(np.log(counts), mean=4.0)
    model.theta.fix("log_sd[1]")
    return ts.fit(model)


def test_poisson_counts_are_not_simulated_as_normal_ones():
    with pytest.raises(ts.InputError, match="define `drawn_observations`"):
        ts.studies.bootstrap(counted_fit(Counted), 5)


def test_a_model_that_draws_its_own_observations_gets_their_variance():
    fit = counted_fit(Drawn)
    simulated = fit.simulate(400, states="fitted")
    expected = simulated.states[..., 0].exp()
    # 24,000 squares of variance 2 have a standard error of 0.009.
    assert ((simulated.observed.exp() - expected) ** 2 / expected).mean().item() == pytest.approx(1, abs=0.03)
    with pytest.raises(ts.InputError, match="a residual bootstrap needs the normal errors"):
        ts.studies.bootstrap(fit, 5, kind="residual")


@pytest.mark.filterwarnings("error")
def test_terms_that_only_add_priors_leave_the_simulation_as_it_was():
    model = with_terms(lambda x, theta: [*Level.terms(x, theta), theta["mean"] ** 2, Normal(x.latent[0], 0.0, ZERO)])
    own, plain = (ts.fitting.rng.simulate(each, range(2), 1, "new") for each in (model, Level(SERIES)))
    assert torch.equal(own.observed, plain.observed)


def test_new_states_from_another_process_than_the_fitted_one_are_warned_of():
    def heavy_tailed(model, theta):
        steps = Term(lambda a, b: torch.log1p((a - b) ** 2), model.latent[1:], model.latent[:-1])
        return [steps, *(each.density(model.observed) for each in model.observations(theta))]

    with pytest.warns(ts.TorchstockWarning, match="another density than its `process`"):
        ts.fitting.rng.simulate(with_terms(heavy_tailed), range(2), 1, "new")


def test_terms_that_keep_their_own_copy_of_the_data_cannot_be_peeled():
    data = torch.as_tensor(level_series(1))

    class Copied(Level):
        def terms(self, theta):
            return [*self.process(theta), Normal(data, self.latent[:, 0], theta["log_sd"][:, 1])]

    with pytest.raises(ts.InputError, match="do not use it"):
        ts.studies.retro(ts.fit(Copied(data)), 2)
