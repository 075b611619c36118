"""SPiCT's official and benchmark cases as models, and their results beside ours."""

import json
import math
from functools import cache

import numpy as np

import torchstock as ts

CASES = [
    *("blonde_ray_9a", "na_sma", "anchoveta_peru", "packaged_stdevfac", "packaged_effort", "packaged_robust_catch"),
    *("packaged_quarterly_spline", "packaged_hindcast_mase", "spinup", "logngamma", "per_index_priors"),
    *("other_priors", "index_first", "time_varying_growth", "regimes", "intermediate_year", "own_scenarios"),
    *("index_lags", "index_leads"),
]
"""All but index_first_off_lattice, which shows a fault of SPiCT's."""


def _priors(given):
    priors = dict.fromkeys(("logn", "logalpha", "logbeta"), False)
    for key, prior in given.items():
        name, _, index = key.partition("_")
        if index:
            priors.setdefault(name, {})[index] = list(prior.values())
        else:
            priors[name] = list(prior.values())
    return priors


def case_of(reference, name):
    """The model, and what it should give. Where SPiCT has a fault, the case is changed to make up for that."""
    folder = reference / "production/ices"
    expected = json.loads((folder / f"{name}.json").read_text())
    expected |= expected.get("catches_over_own_duration", {})
    settings = expected["settings"]
    priors = _priors(settings["priors"])
    if "logFFmsy" in priors:
        # SPiCT counts this prior twice, which is a narrower one and a constant.
        sd = priors["logFFmsy"][1]
        priors["logFFmsy"][1] = sd / math.sqrt(2)
        for result in (expected, expected["off_optimum"]):
            result["objective"] -= math.log(2 * sd * math.sqrt(math.pi))
    names = ("spinup_steps", "reference_points", "stabilise", "robust", "regime_starts", "time_varying_growth")
    model = ts.SPiCT(ts.read_catches(folder / f"{name}.csv"), priors=priors, **{key: settings[key] for key in names})
    for parameter, value in settings["fixed"].items():
        if parameter in model.theta.names:
            model.theta.fix(parameter, value)
    return model, expected


@cache
def fitted(reference, name):
    model, expected = case_of(reference, name)
    return ts.fit(model), expected


def elements(model, expected):
    """The places in θ of the case's parameters."""
    indices = [name for name, _ in model.structure()["indices"]]
    places = []
    for key in expected["parameter_order"]:
        name, _, part = key.partition("_")
        number = int(part) - 1 if part.isdigit() else indices.index(part) if part else 0
        places.append(model.theta.columns(name)[number])
    return places


def log_sd(table, name="", estimate="estimate"):
    return np.log(table[f"{name}high"] / table[estimate]) / 1.96
