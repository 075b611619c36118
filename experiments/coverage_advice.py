"""How often the limits of forecasts and reference points hold the truth, for models other than SAM and SPiCT.

python experiments/coverage_advice.py CASE [DATA_SETS]

The true future is the model's own dynamics, from the true last state and at the true F, so this tests the limits and
not the dynamics. By age, each coming year has the true recruits of one of the last ten. Those models have no true
stock-recruit curve, so only their points per recruit are scored.
"""

from functools import partial

import numpy as np
import pandas as pd
import torch
from coverage_cases import CASES, SEED, report, run, true_model
from coverage_forecasts import AHEAD, AS_BEFORE, true_series
from coverage_reference_points import DRAWS, YEARS, deterministic_limits, scored
from interval_coverage import Scored

from torchstock.advice._reference_points import _simulated
from torchstock.advice.adapters import operating_model_of
from torchstock.advice.assumptions import Assumptions, Purpose
from torchstock.advice.by_age import per_recruit
from torchstock.advice.by_age.dynamics import AgeDynamics, f_at, numbers_at
from torchstock.advice.by_age.recruits import Resampled
from torchstock.advice.by_biomass.dynamics import BiomassDynamics
from torchstock.advice.projection import Projection, Targets
from torchstock.errors import InputError
from torchstock.fitting import rng

TARGETS = Targets.of([AS_BEFORE] * AHEAD)
TRUE_DRAWS = 1001


def normal(*shape):
    return torch.from_numpy(np.random.default_rng(SEED).standard_normal(shape))


def future_of(dynamics):
    """The stock, F and the catch, each [year, draw]."""
    years = Projection(dynamics, TARGETS).years()[:AHEAD]
    return np.array([[year.found[place][0].numpy() for year in years] for place in range(3)])


def true_by_age(stocks, operating):
    states = stocks.member_states()
    born = numbers_at(stocks.population, states)[:, operating.recruitment_years, 0]
    dynamics = AgeDynamics(stocks, states, operating.dynamics(AHEAD).biology, Resampled(born))
    dynamics.noise = normal(len(stocks), AHEAD + 2, len(stocks.ages))
    dynamics.noise[:, :, 1:] = 0  # survival has no errors in these models
    if operating.is_long_term:
        dynamics.pattern = f_at(stocks.population, states, operating.selection_years).mean(1, keepdim=True)
    return dynamics


def true_biomass(stocks, years):
    series = true_series(stocks)
    biomass = series["biomass"][:, stocks.years.index(stocks.first_forecast_year())]
    f = series["f"][:, stocks.years.index(stocks.last_f_year())]
    return BiomassDynamics(stocks, torch.tensor(biomass).log(), torch.tensor(f).log(), normal(len(stocks), years + 2))


def forecasts(stocks, operating_models):
    first = operating_models[0]
    dynamics = true_by_age(stocks, first) if first.adapter.kind == "age" else true_biomass(stocks, AHEAD)
    true = future_of(dynamics)
    names = [f"{name} {dynamics.first_year + year}" for name in dynamics.names[:3] for year in range(AHEAD)]
    scores = []
    for member, operating in enumerate(operating_models):
        low, high = np.nanquantile(future_of(operating.dynamics(AHEAD, 1, range(1000))), [0.025, 0.975], axis=2)
        scores.append(((low <= true[..., member]) & (true[..., member] <= high)).ravel())
    report("Forecast", pd.DataFrame(scores, columns=names).astype(float))


def points_per_recruit(stocks, operating_models):
    true = pd.DataFrame(per_recruit._points(true_by_age(stocks, operating_models[0]), [35]))
    limits = deterministic_limits([operating.dynamics(1, 1, range(DRAWS)) for operating in operating_models])
    scores = [scored(table.drop(["fmsy", "bmsy", "msy"]), true.iloc[member]) for member, table in enumerate(limits)]
    report("Points per recruit", scores)


def msy_points(stocks, operating_models):
    """The true simulated ones are the same for all stocks, which have forgotten their start by then."""
    long_term = _simulated(true_biomass(stocks.select([0] * TRUE_DRAWS), YEARS), YEARS).points
    true_simulated = long_term.set_index("quantity")["estimate"]
    true_own = {name: true_series(stocks)[name][0] for name in true_simulated.index}
    own = []
    simulated = []
    for operating in operating_models:
        drawn = operating.dynamics(YEARS, 1, range(DRAWS))
        own.append(scored(operating.equilibria(drawn, None).points.set_index("quantity").loc[list(true_own)], true_own))
        simulated.append(scored(_simulated(drawn, YEARS).points.set_index("quantity"), true_simulated))
    report("The fit's own points", own)
    report("Simulated points", simulated)


def advice(case, count=200):
    base, derived = true_model(case)
    stocks = rng.simulate(base, range(count), SEED, "new")
    fits, *_ = Scored(base, derived).fitted(stocks)
    usable = []
    short_term = []
    long_term = []
    for member in np.flatnonzero(fits.converged).tolist():
        operating = operating_model_of(fits[member], Assumptions(Purpose.FORECAST))
        try:
            operating.estimation_errors(1, range(1))
        except InputError:  # such a fit gives no advice
            continue
        usable.append(member)
        short_term.append(operating)
        long_term.append(operating_model_of(fits[member], Assumptions(Purpose.LONG_TERM)))
    print(f"\n{case}: {len(usable)} of {count} data sets give advice")
    with torch.no_grad():
        forecasts(stocks.select(usable), short_term)
        points = points_per_recruit if short_term[0].adapter.kind == "age" else msy_points
        points(stocks.select(usable), long_term)


if __name__ == "__main__":
    run({case: partial(advice, case) for case in CASES})
