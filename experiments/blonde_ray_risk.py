"""The coverage of SPiCT's 95% limits, and the real risk of ICES's 35th-percentile rule, for the blonde ray in 9a.

The benchmark's fit is the truth. Each replicate is fitted as the benchmark was, and advises for 2024 after an
intermediate year. That catch is then taken from the replicate's true stock.

python experiments/blonde_ray_risk.py ../shared/reference/production/ices/blonde_ray_9a.csv [REPLICATES]
"""

import sys
import time
import warnings

import numpy as np
import pandas as pd
import torch

import torchstock as ts
from torchstock.advice._project import rate_for
from torchstock.engine.laplace.curvature import quantities_at

PRIORS = {"logr": [np.log(0.22), 0.5], "logsdb": [np.log(0.15), 0.5], "logalpha": False, "logbeta": False}
YEAR = 2024
QUANTITIES = ("b_over_bmsy_last", "f_over_fmsy_last", "bmsy", "fmsy", "msy")
BLIM = 0.3  # of Bmsy
BIOMASS_RULE = {"breakpoint": 0.5, "limit": BLIM}
RULES = {
    "median": BIOMASS_RULE,
    "35th percentile": {**BIOMASS_RULE, "fractiles": {"catch": 0.35}},
    "15th percentile": {**BIOMASS_RULE, "fractiles": {"catch": 0.15}},
    "35th of catch, B and F": {**BIOMASS_RULE, "fractiles": {"catch": 0.35, "bbmsy": 0.35, "ffmsy": 0.35}},
}


class Unjudged(ts.SPiCT):
    """SPiCT itself gives advice however wide its limits are, where we would call the fit unreliable."""

    def diagnostics(self, estimates):
        return []


def share(events):
    """With its Monte Carlo standard error."""
    mean = np.mean(events)
    return f"{mean:.3f} ({np.sqrt(mean * (1 - mean) / len(events)):.3f})"


def coverage(fits, truth):
    table = fits.quantities()
    rows = []
    for name in QUANTITIES:
        own = table[table["quantity"] == name]
        true = truth[f"log_{name}"].exp().numpy()
        covered = (own["low"] <= true) & (true <= own["high"])
        rows.append((name, share(covered), share(true < own["low"]), np.median(own["estimate"] / true)))
    return pd.DataFrame(rows, columns=["quantity", "coverage", "truth under the limits", "median estimate / truth"])


def risks(fits, stocks, truth):
    """The year of the advice is fished at the constant F that takes the catch, and its process noise comes last."""
    theta = stocks.theta.unpack(stocks.theta.values.detach())
    log_biomass = truth["log_biomass"][:, stocks.years.index(YEAR)]
    fmsy = truth["log_fmsy"].exp()
    shocks = stocks.process_sd(theta) * torch.from_numpy(np.random.default_rng(1).standard_normal(len(stocks)))
    _, catch_at_fmsy = stocks.advance(theta, log_biomass, fmsy)
    advice = ts.advice.manage(fits, year=YEAR, scenarios={**RULES, "no fishing": {"f_factor": 0}})
    rows = []
    for rule, own in advice.groupby("scenario", sort=False):
        catch = torch.tensor(own["catch"].to_numpy())
        f = rate_for(lambda rate: stocks.advance(theta, log_biomass, rate)[1], catch, stocks.highest_rate)
        log_end, _ = stocks.advance(theta, log_biomass, f)
        status = torch.exp(log_end + shocks - truth["log_bmsy"])
        events = (f > fmsy, f > 1.7 * fmsy, status < BLIM)
        rows.append((rule, *(share(each.numpy()) for each in events), (catch / catch_at_fmsy).median().item()))
    return pd.DataFrame(rows, columns=["rule", "F > Fmsy", "F > 1.7 Fmsy", "B < Blim", "median catch / that at Fmsy"])


if __name__ == "__main__":
    warnings.simplefilter("ignore", ts.TorchstockWarning)
    fit = ts.fit(Unjudged(ts.read_catches(sys.argv[1]), n=2, priors=PRIORS))
    print(f"The benchmark's objective: {fit.nll[0]:.5f}")
    for states in ("new", "conditional"):
        began = time.process_time()
        replicates = fit.simulate(int(sys.argv[2]) if len(sys.argv) > 2 else 1000, seed=1, states=states)
        fits = ts.fit(replicates)
        print(f"\nStates: {states}.", fits.summary()["status"].value_counts().to_dict())
        limits = fits.quantities().set_index("quantity").loc[list(QUANTITIES)]
        has_limits = fits.converged & np.isfinite(limits["high"].to_numpy()).reshape(len(QUANTITIES), -1).all(0)
        with np.errstate(divide="ignore", invalid="ignore"):
            orders = np.floor(np.log10(limits["high"])) - np.floor(np.log10(limits["low"]))
        is_narrow = (orders["b_over_bmsy_last"].to_numpy() <= 1) & (orders["f_over_fmsy_last"].to_numpy() <= 1)
        for title, chosen in (("with finite limits", has_limits), ("as narrow as ICES asks", has_limits & is_narrow)):
            print(f"The {chosen.sum()} fits {title}:")
            stocks = replicates.select(np.flatnonzero(chosen))
            truth = quantities_at(stocks, stocks.theta.values.detach(), stocks.member_states())
            print(coverage(fits[chosen], truth).to_string(index=False))
            print(risks(fits[chosen], stocks, truth).to_string(index=False))
        print(f"{time.process_time() - began:.0f} CPU seconds", flush=True)
