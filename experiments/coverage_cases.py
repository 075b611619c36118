"""The true models of the coverage experiments, and how those score their limits."""

import sys
import time
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import theta_logistic_paper
import torch

import torchstock as ts

EXAMPLES = Path(ts.__file__).parent / "examples"
LEVEL = 0.95
SEED = 1000  # the recommended interval was chosen on the data sets of another
BY_AGE = ["log_ssb", "log_fbar", "log_recruitment"]
BY_BIOMASS = ["log_b_over_bmsy", "log_f_over_fmsy", "log_msy"]


def cod():
    return ts.read_stock(EXAMPLES / "simulated_cod")


def catches(indices=None):
    return ts.read_catches(EXAMPLES / "simulated_catches.csv", indices=indices)


def effort_vpa():
    """The effort is in proportion to SAM's Fbar, with an error of a tenth of its mean."""
    stock = cod()
    fbar = ts.fit(ts.SAM(stock)).series("fbar").set_index("year")["estimate"]
    survey = stock.surveys[0]
    effort = fbar[survey.years] + np.random.default_rng(1).normal(0, 0.1 * fbar.mean(), len(survey.years))
    with_effort = stock.with_fleet(replace(survey, effort=effort))
    return ts.EffortVPA(with_effort, selection=[0.12, 0.55, 0.9, 1, 1, 1, 1], fleets=[survey.name])


def prawn(years=40):
    random = np.random.default_rng(1)
    catch, recruits, predators = (pd.Series(level * random.lognormal(0, 0.45, years)) for level in (20, 10, 5))
    biomass = [200.0]
    for year in range(years - 1):
        biomass.append(0.7 * biomass[-1] - catch[year] + 9 * recruits[year] - 3 * predators[year])
    index = pd.Series(0.5 * np.array(biomass) * random.lognormal(0, 0.1, years))
    covariates = {"recruitment": recruits, "predation": predators}
    return ts.Prawn(ts.Catches("prawn", catch, {"cpue": index}, covariates=covariates))


def theta_logistic():
    """At the true values of Paper II's case with r0 = 0.1 and θ = 1.5, from its first state."""
    model, states = theta_logistic_paper.simulated(0.1, 1.5, 1)
    return model.replace({"states": torch.from_numpy(states)[..., None]})


def composition_mortality(years=20):
    """The shares have errors of 0.2%, as the method needs."""
    random = np.random.default_rng(1)
    f = random.uniform(0.3, 1.2, years)[:, None] * np.array([0.1, 0.35, 0.7, 0.9, 1, 1])
    f[-1] = f[-2]
    z = f + 0.2
    numbers = random.lognormal(0, 1, f.shape)
    for year in range(1, years):
        numbers[year, 1:] = (numbers[year - 1] * np.exp(-z[year - 1]))[:-1]
    seen = numbers * f / z * -np.expm1(-z) * random.lognormal(0, 0.002, f.shape)
    return ts.samples.CompositionMortality(pd.DataFrame(seen, range(2000, 2000 + years), range(1, 7)))


def production(estimator, **settings):
    return lambda: ts.Production(catches(), estimator=estimator, **settings)


CASES = {
    "sam": (lambda: ts.SAM(cod()), BY_AGE),
    "xsa": (lambda: ts.XSA(cod(), qage=5, maxit=100), BY_AGE),
    "adapt": (lambda: ts.ADAPT(cod()), BY_AGE),
    "effort-vpa": (effort_vpa, BY_AGE),
    "separable": (lambda: ts.Separable(cod()), BY_AGE),
    "aspm": (lambda: ts.AgeProduction(cod()), BY_AGE),
    "cohort-sde": (lambda: ts.CohortSDE(ts.read_stock(EXAMPLES / "simulated_sandeel"), seasonal=True), BY_AGE),
    "mixed": (lambda: ts.MixedStock(ts.read_mixed_stocks(EXAMPLES / "simulated_mixed")), None),
    "spict": (lambda: ts.SPiCT(catches(), steps=4), ["log_b_over_bmsy_last", "log_f_over_fmsy_last", "log_msy"]),
    "kalman-schaefer": (lambda: ts.KalmanSchaefer(catches()), BY_BIOMASS),
    "observation": (production("observation"), BY_BIOMASS),
    "process": (lambda: ts.Production(catches(["survey"]), estimator="process"), BY_BIOMASS),
    "total": (production("total"), BY_BIOMASS),
    "state-space": (production("state-space"), BY_BIOMASS),
    "state-space-alpha": (production("state-space", alpha=2), BY_BIOMASS),
    "prawn": (prawn, ["log_biomass", "log_f", "replacement_yield"]),
    "theta-logistic": (theta_logistic, ["log_abundance", "log_msy"]),
    "composition-mortality": (composition_mortality, ["log_f"]),
}
"""By name, a model, and its main derived quantities; None for all."""


def true_model(name):
    """That of a case, or SAM's of a folder, at its true values; and the names of its main quantities."""
    build, derived = CASES.get(name, (lambda: ts.SAM(ts.read_stock(name)), BY_AGE))
    model = build()
    return model if name == "theta-logistic" else ts.fit(model).internal.base("a simulation"), derived


def holds(table, truth):
    """[row], 1 where the columns low and high hold the truth. A row without limits is a miss."""
    return ((table["low"] <= truth) & (truth <= table["high"])).to_numpy(float)


def report(title, scores):
    """`scores` has a row for each data set: 0 or 1, or the share of several limits that held. NaN has no truth."""
    scores = pd.DataFrame(scores)
    table = pd.DataFrame({"held": scores.mean(), "error": scores.sem(), "data sets": scores.count()})
    print(f"\n{title} ({time.process_time():.0f} CPU s so far)\n{table.round(3).to_string()}", flush=True)


def run(parts):
    """The command line names one of `parts`, and may give it whole numbers."""
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", ts.TorchstockWarning)
    name, *numbers = sys.argv[1:]
    parts[name](*map(int, numbers))
