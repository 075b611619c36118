"""Small models with known answers."""

import numpy as np
import torch

import torchstock as ts
from torchstock.engine import Normal, Term
from torchstock.engine.autodiff.densities import as_terms
from torchstock.engine.autodiff.terms import evaluate


class Level(ts.Model):
    """x_t = mean + tanh(pull) (x_{t-1} − mean) + noise, seen with noise; the first x has a flat prior."""

    def __init__(self, observed, **starts):
        observed = torch.as_tensor(observed, dtype=torch.float64, device="cpu")
        parameters = {"mean": 0.0, "pull": 0.5, "log_sd": [-1.0, -1.0]} | starts
        super().__init__(parameters, observed.nan_to_num(posinf=0)[..., None], {"observed": observed})

    def process(self, theta):
        mean = Term(
            lambda x, mean, pull: mean + pull.tanh() * (x - mean), self.latent[:-1], theta["mean"], theta["pull"]
        )
        return [Normal(self.latent[1:], mean, theta["log_sd"][:, 0])]

    def observations(self, theta):
        cells = torch.arange(len(self.years), device=self.observed.device)
        return [ts.Observed(cells, self.latent[:, 0], theta["log_sd"][:, 1])]

    def derived(self, theta):
        return {
            "level": self.latent[:, 0],
            "change": Term(torch.sub, self.latent[-1, 0], self.latent[0, 0]),
            "log_ratio": theta["log_sd"][:, 0] - theta["log_sd"][:, 1],
        }


def level_series(members, count=60, seed=0):
    random = np.random.default_rng(seed)
    states = np.ones((members, count))
    for time in range(1, count):
        states[:, time] = 1 + 0.8 * (states[:, time - 1] - 1) + random.normal(0, 0.5, members)
    return states + random.normal(0, 0.8, states.shape)


def kalman(series, mean, pull, log_step, log_error, prior_variance=np.inf):
    """The exact objective of `Level`, and the standardised innovations after the first observation."""
    slope, step, error = np.tanh(pull), np.exp(2 * log_step), np.exp(2 * log_error)
    variance = 1 / (1 / error + 1 / prior_variance)
    state, total, innovations = series[0] * variance / error, 0.0, []
    for value in series[1:]:
        state, variance = mean + slope * (state - mean), slope**2 * variance + step
        innovations.append((value - state) / np.sqrt(variance + error))
        if not np.isnan(value):
            total += (innovations[-1] ** 2 + np.log(2 * np.pi * (variance + error))) / 2
            gain = variance / (variance + error)
            state, variance = state + gain * (value - state), (1 - gain) * variance
    return total, np.array(innovations)


class Formula(ts.Model):
    """No latent values: `function(x)` [member] is the objective."""

    def __init__(self, function, start):
        self.function = function
        super().__init__({"x": torch.as_tensor(start, dtype=torch.float64)}, None, {"unused": torch.zeros(1)})

    def terms(self, theta):
        return [self.function(theta["x"])]


class Sample(ts.Model):
    """Independent normal observations, for which everything is known in closed form."""

    def __init__(self, observed):
        observed = torch.as_tensor(observed, dtype=torch.float64)
        super().__init__({"mean": 0.0, "log_sd": 0.0}, None, {"observed": observed})

    def observations(self, theta):
        return [ts.Observed(torch.arange(self.observed.shape[1]), theta["mean"], theta["log_sd"])]


def assert_score_is_centred(model, replicates=2000):
    """The score of a density has mean zero under that density, and only under it."""
    simulated = ts.fitting.rng.simulate(model, range(replicates), 1, "new")
    theta = simulated.theta.unpack()
    densities = [*simulated.process(theta), *(x.density(simulated.observed) for x in simulated.observations(theta))]
    terms = as_terms(densities)
    sum(evaluate(term, simulated.states).sum() for term in terms).backward()
    score = simulated.theta.values.grad
    assert (score.mean(0) / score.std(0).clamp(min=1e-9) * replicates**0.5).abs().max() < 4
    assert torch.equal(simulated.observed.isnan(), model.observed.isnan().expand(replicates, -1))


def assert_independent_members(fit, **options):
    """A simulated member equals its fit alone, beside a hopeless one."""
    batch = fit.simulate(3, seed=1, **options)
    batch.observed[1] = torch.inf
    together, alone = (ts.fit(x, standard_errors=False) for x in (batch, batch.select([2])))
    assert together.converged.tolist() == [True, False, True]
    np.testing.assert_allclose(together[2].series()["estimate"], alone.series()["estimate"], rtol=1e-6)


def assert_survives_saving(fit, folder):
    fit.save(folder / "fit.npz")
    loaded = ts.load(folder)
    assert loaded.series().equals(fit.series()) and loaded.summary().equals(fit.summary())
    torch.testing.assert_close(loaded.model(), fit.model(), atol=1e-9, rtol=0, equal_nan=True)
