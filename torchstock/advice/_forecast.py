"""Short-term forecasts of many catch options at once."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import pairwise

import pandas as pd
import torch

from torchstock.advice.adapters import operating_model_of
from torchstock.advice.assumptions import Assumptions, Purpose
from torchstock.advice.dynamics import Dynamics
from torchstock.advice.projection import (
    ProjectedYear,
    Projection,
    Target,
    Targets,
    by_option,
    is_met,
    limits_table,
    medians,
    risk_of,
)
from torchstock.advice.statements import assumption_table, forecast_notes
from torchstock.advice.years import YearChoice
from torchstock.checks import check_number
from torchstock.errors import warn
from torchstock.fitting import rng
from torchstock.fitting.result import Fit
from torchstock.studies.study import Study

_MULTIPLIERS = (0.0, 0.5, 0.75, 1.0, 1.25, 1.5)
_AS_BEFORE = ("multiplier", 1.0)


def _options_table(
    dynamics: Dynamics, targets: Targets, years: list[ProjectedYear], limit: float | None
) -> pd.DataFrame:
    stock_name, f_name = dynamics.names[:2]
    parts = []
    for year, (now, following) in enumerate(pairwise(years)):
        columns = {
            "option": targets.names,
            "year": dynamics.first_year + year,
            "target": targets.kinds[:, year],
            "value": targets.values[:, year].numpy(),
            stock_name: medians(now.found.stock),
            f_name: medians(now.found.f),
            "catch": medians(now.found.catch),
            f"next_{stock_name}": medians(following.found.stock),
            "risk": risk_of(following.found.stock, limit),
            "met": is_met(targets, year, now, following),
        }
        columns |= {name: medians(now.details[name]) for name in ("landings", "discards") if name in now.details}
        parts.append(pd.DataFrame(columns))
    return by_option(parts)


@torch.no_grad()
def forecast(
    fit: Fit,
    options: Mapping[str, Sequence[Target]] | Sequence[Target] | None = None,
    *,
    replicates: int = 1000,
    seed: int = 1,
    limit: float | None = None,
    recruitment: str | None = None,
    recruitment_years: YearChoice | None = None,
    biology_years: YearChoice | None = None,
    selection_years: YearChoice | None = None,
    selection: Sequence[float] | None = None,
    base_year: int | None = None,
    f_noise: bool | None = None,
    biology_models: bool | None = None,
) -> Study:
    """The tables are `options`, with medians and the risk, `forecast`, with 95% limits, and `assumptions`.

    It runs on the CPU. Years are a count of the last ones, or a range such as "1998-2018".

    Args:
        options: by name, a target for each year, starting with an age model's base year or the year after a biomass
            model's data. ("f", x), ("catch", x) and ("landings", x) set the median, and ("exact-catch", x) every
            replicate's catch; ("multiplier", x) scales the year before's F; ("ssb", x) sets the next year's median
            SSB or biomass. By default, multiples of the last F.
        replicates: 0 gives the forecast without any noise.
        limit: the risk is the probability that the next year's SSB or biomass is under it.
        recruitment: "recent", the default, resamples the `recruitment_years`, by default 10.
            See `reference_points` for the others.
        biology_years: weights, maturity and M are their means; by default 5.
        selection_years, selection: fix the selection at the mean F of these years, or at a value for each age.
        base_year: the model's last year, the default, or the one before it.
        f_noise: False takes the random steps out of SAM's F.
        biology_models: False takes the means of the raw tables, in place of SAM's fitted fields.
    """
    rng.check_replicates(replicates, seed, fewest=0)
    assumptions = Assumptions(
        Purpose.FORECAST,
        recruitment=recruitment,
        recruitment_years=recruitment_years,
        biology_years=biology_years,
        selection_years=selection_years,
        selection=selection,
        base_year=base_year,
        f_noise=f_noise,
        biology_models=biology_models,
    )
    operating = operating_model_of(fit, assumptions)
    if options is None:
        already_fished = [_AS_BEFORE for _ in range(operating.adapter.years_already_fished)]
        options = {f"F x {x:g}": [*already_fished, ("multiplier", x), _AS_BEFORE] for x in _MULTIPLIERS}
    if limit is not None:
        check_number("limit", limit, 0)
    targets = Targets.of(options)
    operating.check_size(targets.years, replicates, len(targets.names))

    dynamics = operating.dynamics(targets.years, seed, range(replicates) if replicates else None)
    years = Projection(dynamics, targets).years()
    table = _options_table(dynamics, targets, years, limit if replicates else None)
    if not table["met"].all():
        missed = table[~table["met"]].iloc[0]
        wanted = f"the {missed['target']} {missed['value']:g} in {missed['year']}"
        warn(f"{missed['option']}: no F from 0 to {dynamics.highest_f:g} gives {wanted}; see the column met")
    tables = {
        "options": table,
        "forecast": limits_table(dynamics, targets.names, years[:-1]),
        "assumptions": assumption_table(operating.stated()),
    }
    return Study("forecast", tables, fit, notes=forecast_notes(operating, replicates))
