"""How often the remaining limits hold the truth: of Kobe plots, Mohn's rho, regressions, samples and means of refits.

python experiments/coverage_others.py PART [DATA_SETS]

The parts are kobe-CASE for a biomass model in `coverage_cases`, rho, gam, glmm, lengths, feeding and monte-carlo.
"""

from functools import partial

import numpy as np
import pandas as pd
import torch
from coverage_cases import CASES, SEED, holds, report, run, true_model
from feeding_paper import COD
from interval_coverage import Scored, ellipse_holds
from scipy.special import expit

import torchstock as ts
from torchstock.fitting import rng
from torchstock.fitting.batch import Z95
from torchstock.fitting.internal import Settings
from torchstock.fitting.model import join_models
from torchstock.report.annotations import Annotations
from torchstock.report.summary_plots import STATUS, status_of
from torchstock.studies._retro import _peeled
from torchstock.studies.data_years import Calendar
from torchstock.studies.rho_range import SimulatedRetro, with_range


def kobe(case, count=500):
    """The 95% region of the last B/Bmsy and F/Fmsy, and the usual ellipse of Bmsy and Fmsy."""
    base, derived = true_model(case)
    simulated = rng.simulate(base, range(count), SEED, "new")
    fits, *_ = Scored(base, derived).fitted(simulated)
    first = fits[int(fits.converged.argmax())]
    status = status_of(first, Annotations())
    pair = [f"{name}_last" if case == "spict" else (name, status.path.index[-1]) for name in STATUS]
    np.testing.assert_allclose(first.covariance(*pair), status.covariance)
    scores = {"Kobe": ellipse_holds(simulated, fits, pair), "Bmsy and Fmsy": ellipse_holds(simulated, fits)}
    report(f"Regions of {case}", pd.DataFrame(scores).astype(float))


def rho(count=500, replicates=39, peels=3):
    """Each data set's rho against the range from its own fit."""
    fit = ts.fit(CASES["sam"][0]())
    base = fit.internal.base("this")
    cuts = _peeled(base, Calendar.of(base, "this"), peels, by_time=True)
    used = ts.studies.retro(fit, peels).tables["peels"].query("quantity in ('ssb', 'fbar', 'recruitment')")
    retro = SimulatedRetro(base, cuts.applied, peels, used, SEED)
    rhos_of = partial(retro.rhos_of, settings=Settings(standard_errors=False), device=torch.device("cpu"))
    fits = ts.fit(fit.simulate(count, seed=SEED))
    fits = fits[fits.converged]
    real = rhos_of(fits.model)

    scores = []
    for members in np.array_split(np.arange(len(fits)), len(fits) // 25 + 1):
        parts = [
            rng.simulate(fits[int(each)].model, range(replicates), SEED + 1 + int(each), "new") for each in members
        ]
        by_chance = rhos_of(join_models(parts)).reshape(len(members), replicates, -1)
        for own, simulated in zip(real[members], by_chance, strict=True):
            mohn = pd.DataFrame({"quantity": retro.quantities, "rho": own})
            table = with_range(
                mohn, pd.DataFrame(simulated, columns=retro.quantities).melt(None, None, "quantity", "rho")
            )
            scores.append(dict(zip(retro.quantities, np.where(np.isnan(own), np.nan, holds(table, own)), strict=True)))
    report("Mohn's rho", scores)


def within_two_sds(table, column, truth):
    """[member], the share of its rows."""
    errors = table[column].to_numpy().reshape(-1, len(truth)) - np.asarray(truth)
    return (np.abs(errors) <= Z95 * table["sd"].to_numpy().reshape(errors.shape)).mean(1)


def gam(count=500):
    """A smooth's band, over its 300 points."""
    random = np.random.default_rng(SEED)
    data = pd.DataFrame({"depth": random.uniform(20, 200, 300)})
    effect = 1.5 * np.sin(data["depth"].to_numpy() / 30)
    shape = (count, len(data))
    responses = {
        "gaussian": random.normal(effect, 1, shape),
        "binomial": random.binomial(1, expit(effect), shape).astype(float),
        "gamma": random.gamma(2, np.exp(effect) / 2, shape),
    }
    scores = {}
    for family, response in responses.items():
        fit = ts.regression.gam("~ s(depth)", data, family=family, response=response)
        scores[family] = within_two_sds(fit.predict(), "predictor", effect)
        scores[f"{family}, the smooth alone"] = within_two_sds(
            fit.predict(terms=["s(depth)"]), "predictor", effect - effect.mean()
        )
    report("GAM", scores)


def glmm(count=500, ships=15):
    """The intercept and a slope, with 20 hauls of each ship."""
    random = np.random.default_rng(SEED)
    ship = np.repeat(np.arange(ships), 20)
    data = pd.DataFrame({"ship": ship.astype(str), "x": random.normal(size=len(ship))})
    coefficients = [0.3, 0.8]
    predictor = (
        coefficients[0] + coefficients[1] * data["x"].to_numpy() + random.normal(0, 0.7, (count, ships))[:, ship]
    )
    responses = {"gaussian": random.normal(predictor), "binomial": random.binomial(1, expit(predictor)).astype(float)}
    scores = {}
    for family, response in responses.items():
        fit = ts.regression.glmm("~ x + (1 | ship)", data, family=family, response=response)
        for (term, table), truth in zip(fit.coefficients().groupby("term", sort=False), coefficients, strict=True):
            scores[f"{family}, {term}"] = within_two_sds(table, "estimate", [truth])
    report("Mixed model", scores)


def lengths(count=500):
    """3,000 measured fish of three ages, and 15 aged ones from each length class."""
    truth = {"share": [0.6, 0.3, 0.1], "mean_length": [18.0, 25, 31], "length_sd": [2.4, 3.2, 3.1]}
    random = np.random.default_rng(SEED)
    models = []
    for _ in range(count):
        age = random.choice(3, 10_000, p=truth["share"])
        length = random.normal(np.take(truth["mean_length"], age), np.take(truth["length_sd"], age))
        fish = pd.DataFrame({"age": age, "length": np.floor(length)})
        measured = fish[:3000].value_counts("length").reindex(range(55), fill_value=0)
        aged = fish[3000:].groupby("length").head(15)
        models.append(ts.samples.LengthMixture(measured, pd.crosstab(aged["length"], aged["age"])))
    fits = ts.fit(models)
    fits = fits[fits.converged]
    scores = {
        name: holds(fits.series(name), np.tile(own, len(fits))).reshape(-1, 3).mean(1) for name, own in truth.items()
    }
    report("Length mixture", scores)


def feeding(count=100):
    """The paper's cod, with 150 stomachs."""
    fits = ts.fit(COD.model(150, count, seed=SEED, errors=True))
    fits = fits[fits.converged]
    band = fits.series()
    by_hour = holds(band, COD.intensity_at(band["year"].to_numpy() % 24))
    report("Feeding", {"ration": holds(fits.quantities(), 2.4), "intensity": by_hour.reshape(len(fits), -1).mean(1)})


def monte_carlo(count=200, replicates=30):
    """The limits of a self-test's mean relative error, against the mean of all the self-tests."""
    series = ts.studies.selftest(ts.fit(CASES["sam"][0]()), count * replicates, seed=SEED).series()
    last = series[series["year"] == series["year"].max()].query("quantity in ('ssb', 'fbar', 'recruitment')")
    scores = {}
    for quantity, own in last.groupby("quantity"):
        tests = own.groupby(own["member"] // replicates)["relative_error"]
        scores[quantity] = ((tests.mean() - own["relative_error"].mean()).abs() <= Z95 * tests.sem()).astype(float)
    report("Monte Carlo limits", scores)


PARTS = {f"kobe-{case}": partial(kobe, case) for case in CASES}
PARTS |= {"rho": rho, "gam": gam, "glmm": glmm, "lengths": lengths, "feeding": feeding, "monte-carlo": monte_carlo}

if __name__ == "__main__":
    run(PARTS)
