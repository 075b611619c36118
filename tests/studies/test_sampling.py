import numpy as np
import pytest
import torch
from scipy import integrate, stats

import torchstock as ts
from tests.support.models import Formula, Sample
from torchstock.engine import Normal, Term
from torchstock.engine.mcmc_diagnostics import effective_size, r_hat

VALUES = np.random.default_rng(0).normal(3, 2, (2, 12))


def test_the_posterior_of_a_normal_sample_is_student_s_and_members_do_not_interact():
    fit = ts.fit(Sample(VALUES))
    study = ts.studies.mcmc(fit, 200, seed=1, chains=256, warmup=60, leaps=3)
    for values, (_, row) in zip(VALUES, study.table.query("parameter == 'mean'").iterrows(), strict=True):
        exact = stats.t(11, values.mean(), values.std(ddof=1) / 12**0.5)
        np.testing.assert_allclose(
            row[["low", "median", "high"]].astype(float), exact.ppf([0.025, 0.5, 0.975]), atol=0.05 * exact.std()
        )
    assert (study.table["r_hat"] < 1.02).all()
    alone = ts.studies.mcmc(fit[1], 200, seed=1, chains=256, warmup=60, leaps=3)
    np.testing.assert_allclose(alone.table["mean"], study.table["mean"][2:], atol=1e-6)


def test_bounds_and_priors_shape_the_posterior():
    model = Formula(lambda x: x[:, 0] - x[:, 1] + 0 * x[:, 2] + x[:, 3] ** 2 / 2, [[1.0, -1, 0.5, 0]])
    model.theta.bound("x[0]", lower=0).bound("x[1]", upper=2).bound("x[2]", -1, 3).prior("x[2]", 0, 1e3).prior(
        "x[3]", 2, 1
    )
    table = ts.studies.mcmc(ts.fit(model), 250, seed=1, warmup=80, leaps=4).table
    np.testing.assert_allclose(table[["mean", "sd"]].T, [[1, 1, 1, 1], [1, 1, 4 / 12**0.5, 0.5**0.5]], atol=0.09)


@pytest.mark.slow
def test_the_draws_carry_no_laplace_error():
    counts = torch.tensor([[0.0, 0, 1, 0, 0, 3, 0, 0]])

    class Counts(ts.Model):
        def terms(self, theta):
            x = self.latent[:, 0]
            return [Normal(x, 0.0, theta["log_sd"]), Term(lambda x, n: (x - 1).exp() - n * (x - 1), x, self.counts)]

        def derived(self, theta):
            return {"x": self.latent[5, 0]}

    model = Counts({"log_sd": 0.0}, torch.zeros(1, 8, 1), {"counts": counts})
    model.theta.prior("log_sd", 0.7, 0.5)
    study = ts.studies.mcmc(ts.fit(model), 120, seed=1, chains=64, warmup=30, leaps=2)
    log_sd, x = np.linspace(-2, 3.5, 221)[:, None, None], np.linspace(-80, 8, 8001)[:, None]
    density = stats.norm.pdf(x, 0, np.exp(log_sd)) * np.exp(counts[0].numpy() * (x - 1) - np.exp(x - 1))
    marginal = integrate.trapezoid(density, axis=1)
    weights = marginal.prod(1) * stats.norm.pdf(log_sd.ravel(), 0.7, 0.5)
    state = integrate.trapezoid(density * x, axis=1)[:, 5] / marginal[:, 5]
    for row, exact in ((study.table.iloc[0], log_sd.ravel()), (study.tables["derived"].iloc[0], state)):
        assert abs(row["mean"] - np.average(exact, weights=weights)) < 4 * row["sd"] / row["ess"] ** 0.5 < 0.15


def test_the_diagnostics_agree_with_theory():
    noise = np.random.default_rng(1).normal(size=(8, 4000))
    chains = noise.copy()
    for draw in range(1, 4000):
        chains[:, draw] += 0.8 * chains[:, draw - 1]
    assert effective_size(chains) == pytest.approx(32_000 * 0.2 / 1.8, rel=0.12)
    assert r_hat(chains) < 1.01
    assert r_hat(noise + np.arange(8)[:, None] / 3) > 1.2
    assert r_hat(noise * np.array([1] * 4 + [4] * 4)[:, None]) > 1.1


def test_chains_that_have_not_mixed_are_reported(example_fit):
    with pytest.warns(ts.TorchstockWarning, match="have not mixed"):
        study = ts.studies.mcmc(example_fit, 8, seed=1, chains=3, warmup=20, leaps=2)
    ssb = study.tables["derived"].query("quantity == 'ssb'")
    np.testing.assert_allclose(ssb["median"], example_fit.series("ssb")["estimate"], rtol=0.1)
