"""How often the limits of forecasts and catch options hold what then happens.

python experiments/coverage_forecasts.py options|own-curve|spict|production|composition [DATA_SETS]

Each true stock is simulated beyond its data, and the advice comes from a fit to the data alone.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
import torch
from coverage_cases import CASES, SEED, catches, cod, holds, report, run

import torchstock as ts
from torchstock.engine.laplace.curvature import quantities_at
from torchstock.fitting import paths, rng
from torchstock.studies.simulated_data import with_data_of

AHEAD = 3  # years
AS_BEFORE = ("multiplier", 1)
FRACTILE = 0.35
STATUS = ("b_over_bmsy", "f_over_fmsy")


def true_series(stocks):
    """By name, [member, year]."""
    logs = quantities_at(stocks, stocks.theta.values.detach(), stocks.member_states())
    return {name.removeprefix("log_"): values.exp().numpy() for name, values in logs.items()}


def with_future(base, longer, count):
    """The true stocks over the `longer` model's years, and the fits to their data in the years of the `base`."""
    states = longer.states.clone()
    states[:, : base.states.shape[1]] = base.states
    stocks = rng.simulate(
        longer.replace({"theta.values": base.theta.values, "states": states}), range(count), SEED, "new"
    )
    seen = with_data_of(stocks, base).replace({"states": stocks.states[:, : base.states.shape[1]]})
    fits = ts.fit(seen.select(range(count), range(count)))
    good = np.flatnonzero(fits.converged)
    print(f"{len(good)} of {count} fits converged")
    return stocks.select(good), fits[good]


def sam_with_future(count, **settings):
    config = replace(ts.SAM(cod()).config, parameters={}, **settings)
    base = ts.fit(ts.SAM(cod(), config)).internal.base("this")
    return with_future(base, ts.SAM(cod().extended(AHEAD, sampled=True), config), count)


def scores_of(table, truth, years, member):
    """By quantity and year, for one fit's table of limits."""
    table = table[table["quantity"].isin(list(truth))]
    true = [truth[name][member, years.index(year)] for name, year in zip(table["quantity"], table["year"], strict=True)]
    return dict(zip(table["quantity"] + " " + table["year"].astype(str), holds(table, np.array(true)), strict=True))


def options(count=500):
    """By the defaults: the true recruits are a random walk, and the forecast resamples the last ten."""
    stocks, fits = sam_with_future(count)
    studies = [ts.advice.options(fit, points={"fmsy": 0.3}, biology_years=3) for fit in fits]
    medians = pd.DataFrame([study.table.set_index("option")["fbar"] for study in studies])

    # An option multiplies the F that there would have been, from the advice year on.
    is_f = torch.zeros_like(stocks.states[0], dtype=torch.bool)
    is_f[:, len(stocks.ages) :] = True
    is_managed = is_f & (torch.tensor(stocks.years) >= studies[0].table["year"][0])[:, None]
    log_factors = torch.tensor(np.log(medians["Fmsy"] / medians["Status quo"]).to_numpy())
    changed = stocks.replace({"states": stocks.states + is_managed * log_factors[:, None, None]})
    managed = stocks.replace({"states": paths.replayed(stocks, changed, held=is_f)})
    for option, truth in (("Status quo", true_series(stocks)), ("Fmsy", true_series(managed))):
        tables = [
            study.tables["forecast"].loc[lambda rows, option=option: rows["option"] == option] for study in studies
        ]
        report(option, [scores_of(table, truth, stocks.years, member) for member, table in enumerate(tables)])


def own_curve(count=500):
    """The truth, the fit and the forecast all have Ricker's curve."""
    stocks, fits = sam_with_future(count, recruitment="ricker")
    truth = true_series(stocks)
    scores = []
    for member, fit in enumerate(fits):
        study = ts.advice.forecast(fit, [AS_BEFORE] * AHEAD, recruitment="model", biology_years=3)
        scores.append(scores_of(study.tables["forecast"], truth, stocks.years, member))
    report("Forecast", scores)


def biomass_forecasts(stocks, fits, future):
    """F stays as it truly was. `future` gives the true series [member, year] from the true last B and F."""
    truth = true_series(stocks)
    model = fits[0].model
    first = int(model.first_forecast_year())
    biomass = truth["biomass"][:, stocks.years.index(first)]
    coming = future(biomass, truth["f"][:, stocks.years.index(model.last_f_year())])
    scores = []
    for member, fit in enumerate(fits):
        table = ts.advice.forecast(fit, [AS_BEFORE] * AHEAD).tables["forecast"]
        scores.append(scores_of(table, coming, list(range(first, first + AHEAD)), member))
    report("Forecast", scores)


def spict(count=560):
    base = ts.fit(CASES["spict"][0]()).internal.base("this")
    year = int(base.first_forecast_year())
    stocks, fits = with_future(base, base.rebuilt(catches().extended(year, 1)), count)
    truth = true_series(stocks)
    now = stocks.years.index(year)
    scenarios = {"median": {"f_factor": 1}, "fractile": {"f_factor": 1, "fractiles": {"catch": FRACTILE}}}
    scenarios |= {name: {"fractiles": {name: FRACTILE}, "breakpoint": 1e6} for name in ("bbmsy", "ffmsy")}
    scenarios["rule"] = {"breakpoint": 1e6}
    table = dict(iter(ts.advice.manage(fits, scenarios=scenarios).groupby("scenario")))
    scores = {}
    for name, place in (("catch", now), ("b_over_bmsy", now + 1), ("f_over_fmsy", now + 1)):
        limits = table["median"].rename(columns={f"{name}_low": "low", f"{name}_high": "high"})
        scores[name] = holds(limits, truth[name][:, place])
    report("Management at the present F", scores)

    # Far under its breakpoint the rule's F is in proportion to the fractiles of B/Bmsy and Fmsy/F, which shows them.
    medians = {name: fits.series(name).set_index("year")["estimate"][year].to_numpy() for name in STATUS}
    ratios = {name: table[name]["f_factor"].to_numpy() / table["rule"]["f_factor"].to_numpy() for name in scenarios}
    beyond = {
        "catch under": truth["catch"][:, now] < table["fractile"]["catch"].to_numpy(),
        "B/Bmsy under": truth["b_over_bmsy"][:, now] < medians["b_over_bmsy"] * ratios["bbmsy"],
        "F/Fmsy over": truth["f_over_fmsy"][:, now] > medians["f_over_fmsy"] / ratios["ffmsy"],
    }
    report(f"The truth beyond the fractile of {FRACTILE}", pd.DataFrame(beyond).astype(float))

    def future(biomass, f):
        steps = round(1 / stocks.euler_step)
        noise = torch.from_numpy(np.random.default_rng(SEED).standard_normal((len(f), AHEAD * steps + 1, 2)))
        noise[:, :, 1] = 0
        first = (torch.from_numpy(biomass).log(), torch.from_numpy(f).log())
        log_b, _ = stocks.euler_path(stocks.theta.unpack(stocks.theta.values.detach()), first, noise)
        by_step = log_b[:, :-1].exp().numpy().reshape(len(f), AHEAD, steps)
        return {"biomass": by_step[:, :, 0], "f": np.tile(f[:, None], AHEAD), "catch": f[:, None] * by_step.mean(2)}

    biomass_forecasts(stocks, fits, future)


def production(count=500):
    base = ts.fit(CASES["state-space"][0]())
    true = np.exp(base.parameters().set_index("parameter")["estimate"])
    stocks = base.simulate(count, seed=SEED)
    fits = ts.fit(stocks)
    good = np.flatnonzero(fits.converged)

    def future(biomass, f):
        random = np.random.default_rng(SEED)
        path = [biomass]
        for _ in range(AHEAD - 1):
            left = path[-1] * (1 + true["log_r"] * (1 - path[-1] / true["log_k"]) - f)
            path.append(left * random.lognormal(0, true["log_sd_process"], len(f)))
        by_year = np.column_stack(path)
        return {"biomass": by_year, "f": np.tile(f[:, None], AHEAD), "catch": f[:, None] * by_year}

    biomass_forecasts(stocks.select(good), fits[good], future)


def composition(count=200):
    """`catch_composition` is a fit with more years that have no data, so many are made at once as such."""
    base = ts.fit(CASES["mixed"][0]()).internal.base("this")
    stocks = rng.simulate(base.extended(AHEAD).replace({"hessian": base.hessian}), range(count), SEED, "new")
    fits = ts.fit(stocks)
    logits = quantities_at(stocks, stocks.theta.values.detach(), stocks.member_states())
    scores = {}
    for name in (name for name in logits if name.startswith("logit_share")):
        table = fits.series(name.removeprefix("logit_")).loc[lambda rows: rows["year"] == stocks.years[-1]]
        scores[name] = holds(table, logits[name][:, -1].sigmoid().numpy())[fits.converged]
    report(f"Shares {AHEAD} years on", scores)


PARTS = {
    "options": options,
    "own-curve": own_curve,
    "spict": spict,
    "production": production,
    "composition": composition,
}

if __name__ == "__main__":
    run(PARTS)
