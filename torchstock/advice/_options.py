"""The table of catch options on an ICES advice sheet."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch

from torchstock.advice.adapters import operating_model_of
from torchstock.advice.assumptions import Assumptions, Purpose
from torchstock.advice.dynamics import Dynamics
from torchstock.advice.operating_model import OperatingModel
from torchstock.advice.option_settings import OF_THE_FORECAST, Points, read_settings, target_of
from torchstock.advice.projection import (
    ProjectedYear,
    Projection,
    Target,
    Targets,
    is_met,
    limits_table,
    medians,
    risk_of,
)
from torchstock.advice.statements import assumption_table, forecast_notes
from torchstock.checks import check_number, check_positive
from torchstock.data.settings import Origin
from torchstock.errors import InputError, warn
from torchstock.files import PathLike
from torchstock.fitting import rng
from torchstock.fitting.result import Fit
from torchstock.studies.study import Study

MSY_RULE = "MSY rule"
_AS_BEFORE = ("multiplier", 1.0)
_MOST_YEARS_AHEAD = 10
_MOST_ROUNDS = 50


@dataclass
class _AdviceYear:
    """Projects options that share the targets of the years `before` it."""

    dynamics: Dynamics
    before: list[Target]

    def projected(self, options: Mapping[str, Target]) -> tuple[Targets, list[ProjectedYear]]:
        targets = Targets.of({name: [*self.before, target] for name, target in options.items()})
        return targets, Projection(self.dynamics, targets).years()

    def under_the_rule(self, f: float, btrigger: float) -> float:
        """f × SSB / Btrigger, or f if that is less. Where F comes before spawning, the SSB depends on the answer."""
        ruled = f
        for _ in range(_MOST_ROUNDS):
            _, years = self.projected({"": ("f", ruled)})
            guess = ruled
            ruled = f * min(float(medians(years[-2].found.stock)[0]) / btrigger, 1.0)
            if abs(ruled - guess) <= 1e-10 * f:
                break
        return ruled


def _standard_options(year: _AdviceYear, points: Points) -> dict[str, Target]:
    stock = "SSB" if year.dynamics.names[0] == "ssb" else "Biomass"
    options: dict[str, Target] = {}
    if points.btrigger is not None:
        ruled = {
            MSY_RULE: points.fmsy,
            f"{MSY_RULE}, lower": points.fmsy_lower,
            f"{MSY_RULE}, upper": points.fmsy_upper,
        }
        for name, f in ruled.items():
            if f is None:
                continue
            reduced = year.under_the_rule(f, points.btrigger)
            # Above Btrigger the ends of the range are the plain options below.
            if name == MSY_RULE or reduced < f:
                options[name] = ("f", reduced)
    rates = {
        "Fmsy": points.fmsy,
        "Fmsy lower": points.fmsy_lower,
        "Fmsy upper": points.fmsy_upper,
        "F = 0": 0.0,
        "Fpa": points.fpa,
        "Flim": points.flim,
    }
    options |= {name: ("f", f) for name, f in rates.items() if f is not None}
    options["Status quo"] = _AS_BEFORE
    sizes = {"Blim": points.blim, "Bpa": points.bpa, "Btrigger": points.btrigger}
    return options | {f"{stock} = {name}": ("ssb", size) for name, size in sizes.items() if size is not None}


def _targets_before(operating: OperatingModel, first_year: int, advice_year: int | None, interim: Any) -> list[Target]:
    """F goes on as it is, up to the interim year."""
    earliest = first_year + operating.adapter.years_already_fished
    if advice_year is None:
        interim_year = max(operating.adapter.last_catch_year() + 1, first_year)
        advice_year = interim_year + 1
    check_number("advice_year", advice_year, earliest, earliest + _MOST_YEARS_AHEAD, whole=True)
    before = [_AS_BEFORE for _ in range(first_year, advice_year)]
    if interim is not None:
        if not before:
            raise InputError(f"{advice_year} follows the data, so there is no interim year; remove interim")
        before[-1] = target_of("interim", interim)
    return before


def _outcomes(dynamics: Dynamics, now: ProjectedYear, following: ProjectedYear) -> dict[str, np.ndarray]:
    """[option], the medians of one year."""
    stock_name, f_name = dynamics.names[:2]
    columns = {"catch": now.found.catch}
    columns |= {name: now.details[name] for name in ("landings", "discards") if name in now.details}
    columns[f_name] = now.found.f
    columns |= {name: now.details[name] for name in ("fbar_landings", "fbar_discards") if name in now.details}
    columns[stock_name] = now.found.stock
    columns[f"next_{stock_name}"] = following.found.stock
    return {name: medians(values) for name, values in columns.items()}


def _interim_table(dynamics: Dynamics, targets: Targets, years: list[ProjectedYear]) -> pd.DataFrame:
    """The years before the advice. Where F comes before spawning, their next SSB differs by option and is left out."""
    rows = []
    for year in range(targets.years - 1):
        row = {"year": dynamics.first_year + year, "target": targets.kinds[0, year]}
        row["value"] = targets.values[0, year].item()
        outcomes = _outcomes(dynamics, years[year], years[year + 1])
        row |= {name: values[0] if np.allclose(values, values[0]) else np.nan for name, values in outcomes.items()}
        if "recruitment" in dynamics.names:
            row["recruitment"] = medians(years[year].found.recruits)[0]
        if not is_met(targets, year, years[year], years[year + 1])[0]:
            problem = f"no F gives the {row['target']} {row['value']:g} in {row['year']}"
            raise InputError(f"{problem}; give another interim, in the units of the stock")
        rows.append(row)
    return pd.DataFrame(rows, columns=list(rows[0]) if rows else ["year", "target", "value"])


def _warn_of(table: pd.DataFrame, stock_name: str, blim: float | None) -> None:
    if not table["met"].all():
        missed = ", ".join(table["option"][~table["met"]])
        warn(f"no F meets the target of {missed}; the table has the nearest, and false in the column met")
    left = table[f"next_{stock_name}"][table["option"] == MSY_RULE]
    if blim is not None and (left < blim).any():
        warn(f"the {MSY_RULE} leaves the stock under Blim; see the option that reaches Blim, or F = 0")


@torch.no_grad()
def options(
    fit: Fit,
    settings: PathLike | None = None,
    *,
    points: Mapping[str, float] | None = None,
    last_advice: float | None = None,
    interim: Target | None = None,
    own: Mapping[str, Target] | None = None,
    advice_year: int | None = None,
    replicates: int = 1000,
    seed: int = 1,
    **assumptions: Any,
) -> Study:
    """ICES's catch options. The tables are `options`, `interim`, `forecast` and `assumptions`. It runs on the CPU.

    Args:
        settings: an advice.toml. What is given here goes before it.
        points: any of fmsy, fmsy_lower, fmsy_upper, fpa, flim, blim, bpa and btrigger.
        last_advice: the catch that was advised last year.
        interim: the target of the year before the advice, as in `forecast`; by default F goes on as it is.
        own: further options by name, such as {"Same quota": ("catch", 50_000)}.
        advice_year: by default the second after the last catch, and always after the forecast's first.
        replicates: 0 gives the options without any noise, and without a risk.
        assumptions: those of `forecast`, such as recruitment_years.
    """
    rng.check_replicates(replicates, seed, fewest=0)
    Origin().check_names(assumptions, OF_THE_FORECAST)
    filed = {} if settings is None else read_settings(settings)
    given = {"last_advice": last_advice, "interim": interim, "advice_year": advice_year} | assumptions
    chosen: dict[str, Any] = filed | {name: value for name, value in given.items() if value is not None}
    agreed = Points.of({**filed.get("points", {}), **(points or {})})
    own_options = {str(name): target_of(name, each) for name, each in {**filed.get("own", {}), **(own or {})}.items()}
    last_advice = chosen.get("last_advice")
    if last_advice != 0:
        check_positive(last_advice=last_advice)

    operating = operating_model_of(fit, Assumptions(Purpose.FORECAST, **{x: chosen.get(x) for x in OF_THE_FORECAST}))
    first_year = operating.dynamics(1).first_year
    before = _targets_before(operating, first_year, chosen.get("advice_year"), chosen.get("interim"))
    operating.check_size(len(before) + 1, replicates, options=len(own_options) + 15)
    dynamics = operating.dynamics(len(before) + 1, seed, range(replicates) if replicates else None)
    advice = _AdviceYear(dynamics, before)
    standard = _standard_options(advice, agreed)
    if clashes := standard.keys() & own_options.keys():
        raise InputError(f"{min(clashes)!r} is the name of a standard option; rename yours")
    targets, years = advice.projected(standard | own_options)

    stock_name = dynamics.names[0]
    now, following = years[-2:]
    table = pd.DataFrame({"option": targets.names, "year": first_year + len(before)})
    table = table.assign(**_outcomes(dynamics, now, following))
    table[f"{stock_name}_change"] = 100 * (table[f"next_{stock_name}"] / table[stock_name] - 1)
    table["advice_change"] = 100 * (table["catch"] / last_advice - 1) if last_advice else np.nan
    table["risk"] = risk_of(following.found.stock, agreed.blim if replicates else None)
    table["met"] = is_met(targets, len(before), now, following)
    interim_table = _interim_table(dynamics, targets, years)
    _warn_of(table, stock_name, agreed.blim)

    # The options first differ in their stock after the advice year.
    limits = limits_table(dynamics, targets.names, years)
    limits = limits[(limits["year"] <= first_year + len(before)) | (limits["quantity"] == stock_name)]
    stated = operating.stated() | {name: f"{value:.10g}" for name, value in vars(agreed).items() if value is not None}
    if lacking := [name for name, value in vars(agreed).items() if value is None]:
        stated["not given"] = ", ".join(lacking)
    if last_advice is not None:
        stated["last_advice"] = f"{last_advice:.10g}"
    tables = {
        "options": table,
        "interim": interim_table,
        "forecast": limits.reset_index(drop=True),
        "assumptions": assumption_table(stated),
    }
    return Study("options", tables, fit, notes=forecast_notes(operating, replicates))
