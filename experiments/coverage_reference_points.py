"""How often the limits of reference points hold the true ones, which are worked out here in plain NumPy.

python experiments/coverage_reference_points.py hockey-stick|ricker|spict [DATA_SETS]

Under hockey-stick the fits have SAM's random walk, so the curve is fitted to their estimates, as by default. Under
ricker they estimate the true curve themselves. The long-term simulations have half the usual years and replicates.
"""

from copy import copy
from dataclasses import replace

import numpy as np
import pandas as pd
import torch
from coverage_cases import CASES, SEED, cod, holds, report, run

import torchstock as ts
from torchstock.advice._reference_points import _simulated
from torchstock.advice.adapters import operating_model_of
from torchstock.advice.assumptions import Assumptions, Purpose
from torchstock.advice.by_age import per_recruit
from torchstock.advice.by_age.dynamics import f_at, numbers_at
from torchstock.studies._selftest import simulated_for

YEARS = 50
DRAWS = 200
TRUE_DRAWS = 41
AT_ONCE = 50  # data sets
FS = np.geomspace(0.005, 5, 2000)
CURVES = {
    "hockey-stick": lambda ssb, a, b: np.exp(a) * np.minimum(ssb / np.exp(b), 1),
    "ricker": lambda ssb, a, b: ssb * np.exp(a - np.exp(b) * ssb),
}
IN_EQUILIBRIUM = {
    "hockey-stick": lambda spr, a, b: np.exp(a) * (a + np.log(spr) > b),
    "ricker": lambda spr, a, b: np.maximum(a + np.log(spr), 0) / (np.exp(b) * spr),
}
"""The recruits, from the SSB per recruit."""


class TrueCod:
    """With the mean biology of the last ten catch years. No fish die before spawning."""

    def __init__(self, fit, curve):
        stock = cod()
        years = stock.catches[0].years[-10:]
        self.m = stock.natural_mortality.loc[years].mean().to_numpy()
        self.spawning = (stock.maturity.loc[years].mean() * stock.stock_weight.loc[years].mean()).to_numpy()
        self.weight = stock.catches[0].catch_weight.loc[years].mean().to_numpy()
        theta = fit.model.theta.unpack(fit.model.theta.values.detach())
        self.parameters = theta["rec_pars"][0].tolist()
        self.sds = theta["logSdLogN"][0].exp().numpy()[np.minimum(np.arange(len(self.m)), 1)]
        self.curve = curve

    def caught(self, f):
        return self.weight * f / (f + self.m) * -np.expm1(-f - self.m)

    def per_recruit(self, f):
        """The yield and the SSB, of F [..., age]."""
        z = f + self.m
        alive = np.exp(z - z.cumsum(-1))
        alive[..., -1] /= -np.expm1(-z[..., -1])
        return (alive * self.caught(f)).sum(-1), alive @ self.spawning

    def deterministic(self, selection):
        ypr, spr = self.per_recruit(FS[:, None] * selection)
        first_yield, unfished = self.per_recruit(1e-8 * selection)
        places = {
            "fmax": ypr.argmax(),
            "f0.1": (np.gradient(ypr, FS) < 0.1 * first_yield / 1e-8).argmax(),
            "f35%spr": (spr < 0.35 * unfished).argmax(),
        }
        points = {name: FS[place] for name, place in places.items()}
        points |= {f"yield per recruit at {name}": ypr[place] for name, place in places.items()}
        points |= {f"ssb per recruit at {name}": spr[place] for name, place in places.items()}
        born = IN_EQUILIBRIUM[self.curve](spr, *self.parameters)
        best = (born * ypr).argmax()
        return points | {"fmsy": FS[best], "bmsy": (born * spr)[best], "msy": (born * ypr)[best]}

    def simulated(self, selection, n, near, random):
        """At the F, `near` the deterministic Fmsy, with the highest median catch."""
        fs = near * np.linspace(0.5, 1.3, 33)
        f = fs[:, None, None] * selection
        caught = self.caught(f)
        survival = np.exp(-f - self.m)
        catch = ssb = 0
        for year in range(YEARS):
            spawners = n @ self.spawning
            if year >= YEARS // 2:
                catch += (n * caught).sum(-1) / (YEARS - YEARS // 2)
                ssb += spawners / (YEARS - YEARS // 2)
            alive = n * survival
            n = np.roll(alive, 1, -1)
            n[..., -1] += alive[..., -1]
            n[..., 0] = CURVES[self.curve](spawners, *self.parameters)
            n = n * random.lognormal(0, self.sds, (TRUE_DRAWS, len(self.m)))
        return at_best(fs, catch, ssb)


def at_best(fs, catch, stock):
    """Of means [F, draw]."""
    best = np.median(catch, 1).argmax()
    return {"fmsy": fs[best], "bmsy": np.median(stock[best]), "msy": np.median(catch[best])}


def drawn_from(fit):
    return operating_model_of(fit, Assumptions(Purpose.LONG_TERM)).dynamics(YEARS, 1, range(DRAWS))


def deterministic_limits(dynamics):
    """A table for each fit. These are the steps of `reference_points`, for many fits at once."""
    joined = copy(dynamics[0])
    joined.pattern = torch.cat([each.pattern for each in dynamics])
    joined.start = joined.start._replace(n=torch.cat([each.start.n for each in dynamics]))
    parameters = zip(*(each.recruits.parameters for each in dynamics), strict=True)
    joined.recruits = replace(joined.recruits, parameters=tuple(map(torch.cat, parameters)))
    points = per_recruit._points(joined, [35])
    del points["ssb per recruit at f35%spr"]  # which the biology alone decides
    draws = torch.stack(list(points.values())).view(len(points), len(dynamics), DRAWS).numpy()
    limits = np.nanquantile(draws, per_recruit._TAILS, axis=2, method="nearest")
    return [pd.DataFrame(own, list(points), ["low", "high"]) for own in limits.T]


def scored(table, truth):
    return dict(zip(table.index, holds(table, pd.Series(truth)[table.index]), strict=True))


@torch.no_grad()
def by_age(curve, count=500):
    config = replace(ts.SAM(cod()).config, parameters={})
    with torch.enable_grad():
        true_fit = ts.fit(ts.SAM(cod(), replace(config, recruitment=curve)))
        assessment = true_fit if curve == "ricker" else ts.fit(ts.SAM(cod(), config))
        stocks = true_fit.simulate(count, seed=SEED)
        data, _ = simulated_for(true_fit.model, assessment.internal.base("this"), SEED, "new", range(count))
        fits = ts.fit(data)
    true = TrueCod(true_fit, curve)
    f = f_at(stocks.population, stocks.states)[:, -2, 0].numpy()  # the last year has no catch
    selections = f / f[:, stocks.population.fbar_ages].mean(1, keepdims=True)
    numbers = numbers_at(stocks.population, stocks.states)[:, -1].numpy()
    random = np.random.default_rng(SEED)

    good = np.flatnonzero(fits.converged)
    in_equilibrium = []
    long_term = []
    for members in np.array_split(good, len(good) // AT_ONCE + 1):
        dynamics = [drawn_from(fits[int(member)]) for member in members]
        for member, drawn, limits in zip(members, dynamics, deterministic_limits(dynamics), strict=True):
            points = true.deterministic(selections[member])
            in_equilibrium.append(scored(limits, points))
            simulated = true.simulated(selections[member], numbers[member], points["fmsy"], random)
            long_term.append(scored(_simulated(drawn, YEARS).points.set_index("quantity"), simulated))
    report("Deterministic", in_equilibrium)
    report("Simulated", long_term)


def spict(count=560):
    base = ts.fit(CASES["spict"][0]())
    fits = ts.fit(base.simulate(count, seed=SEED))
    points = base.quantities().set_index("quantity")["estimate"]
    theta = np.exp(base.parameters().set_index("parameter")["estimate"])
    n, k, sd = theta["logn"], theta["logK"], theta["logsdb"]
    gamma = n ** (n / (n - 1)) / (n - 1)

    step = base.model.euler_step
    random = np.random.default_rng(SEED)
    fs = points["fmsy"] * np.linspace(0.7, 1.3, 61)
    biomass = np.full((len(fs), 1001), points["bmsy"])
    path = []
    for _ in range(round(YEARS / step)):
        path.append(biomass)
        growth = gamma * theta["logm"] / k * (1 - (biomass / k) ** (n - 1))
        biomass = (
            biomass * random.lognormal(0, sd * step**0.5, 1001) * np.exp(step * (growth - fs[:, None] - sd**2 / 2))
        )
    mean = np.mean(path[len(path) // 2 :], 0)
    truth = at_best(fs, fs[:, None] * mean, mean)

    own = fits[fits.converged].quantities().groupby("quantity")
    report("The fit's own", {name: holds(own.get_group(name), points[name]) for name in truth})
    with torch.no_grad():
        tables = [_simulated(drawn_from(fit), YEARS).points.set_index("quantity") for fit in fits[fits.converged]]
    report("Simulated", [scored(table, truth) for table in tables])


PARTS = {curve: lambda *count, curve=curve: by_age(curve, *count) for curve in CURVES} | {"spict": spict}

if __name__ == "__main__":
    run(PARTS)
