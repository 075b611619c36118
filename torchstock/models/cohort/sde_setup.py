"""From a stock to the cohort SDE's observations, starting states and parameters."""

from __future__ import annotations

import math

import numpy as np
import pandas as pd

from torchstock.data.stock import Stock
from torchstock.engine.parameters import Parameter
from torchstock.errors import InputError
from torchstock.models.cohort.base import cells_of, long_form
from torchstock.models.cohort.sde_grid import Steps

_FIRST_F = 0.4


def check_surveys(stock: Stock) -> None:
    for fleet in stock.surveys:
        pools_ages = fleet.plus_group and fleet.ages[-1] < stock.ages[-1]
        if fleet.kind == "aggregate" or pools_ages:
            problem = f"CohortSDE takes surveys of single ages, unlike {fleet.name}"
            raise InputError(f"{problem}; name the others in `fleets`")


def by_period(periods: pd.DataFrame, column: str, ages: list[int]) -> pd.DataFrame:
    """One column as [period's start, age]. It is NaN throughout if the periods lack it."""
    long = periods.reindex(columns=["start", "age", column])
    return long.pivot(index="start", columns="age")[column].reindex(columns=ages)


def supplied_availability(periods: pd.DataFrame, steps: Steps, ages: list[int]) -> np.ndarray:
    """[step, age], and 1 where none is given."""
    given = by_period(periods, "availability", ages).fillna(1.0).to_numpy()
    return np.where(steps.period[:, None] >= 0, given[steps.period], 1.0)


def observation_table(stock: Stock, catch: pd.DataFrame) -> pd.DataFrame:
    """The log catches and indices in order of time. A catch's year is the start of its period."""
    catches = long_form(np.log(catch.where(catch > 0))).assign(fleet="catch", kind="catch")
    surveys = [cells_of(fleet) for fleet in stock.surveys]
    table = pd.concat([catches, *surveys], ignore_index=True).astype({"age": int})
    return table.sort_values("year", kind="stable", ignore_index=True)


def places_of(table: pd.DataFrame, fleet: str, age_count: int) -> np.ndarray:
    """[time, age], a fleet's rows in the observation table."""
    own = table[table["fleet"] == fleet].sort_values(["year", "age"])
    return own.index.to_numpy().reshape(-1, age_count)


def starting_states(stock: Stock, steps: Steps, catch: np.ndarray) -> np.ndarray:
    """[step, state]: one q that gives a middling F, and the numbers that then give each age's mean catch."""
    q = _FIRST_F * len(stock.years) / max(steps.effort.sum(), 1e-300)
    # A step without effort has an idle F state, which rests at log 1.
    f = np.where(steps.effort > 0, q * steps.effort, 1.0)
    log_f = np.log(f)[:, None].repeat(len(stock.ages), 1)

    share_seen = np.isfinite(catch).mean(0).clip(1e-9)
    yearly_catch = np.nansum(catch, 0) / share_seen / len(stock.years)
    is_caught = yearly_catch > 0
    if not is_caught.any():
        raise InputError("CohortSDE needs catches at age; add cn.dat or periods.csv")
    yearly_catch = np.where(is_caught, yearly_catch, yearly_catch[is_caught].min())
    # C / F is the year's mean N, and there are more fish than that at its start.
    log_n = np.log(yearly_catch / _FIRST_F * 1.5)
    log_q = np.full(len(log_f), math.log(q))
    return np.column_stack([np.broadcast_to(log_n, log_f.shape), log_f, log_q])


def declared_parameters(stock: Stock, flat_from: int, seasonal: bool, log_recruits: float) -> dict[str, Parameter]:
    def single(start: float, meaning: str) -> Parameter:
        return Parameter(start, meanings=[meaning])

    def vector(start: float, meanings: list[str]) -> Parameter:
        return Parameter([start] * len(meanings), meanings=meanings)

    ages = stock.ages
    indices = [f"log catchability, {fleet.name} age {age}" for fleet in stock.surveys for age in fleet.ages]
    declared = {
        "log_recruits": single(log_recruits, "mean log recruitment"),
        "log_sd_recruits": single(-0.5, "log sd of the log recruitment"),
        "log_sd_f": single(-2.0, "log σ_f, of the relative noise in fishing mortality, per √year"),
        "log_sd_m": single(-1.5, "log σ_m, of the noise in natural mortality, per √year"),
        "trend": single(0.0, "Θ, the yearly trend in log catchability"),
        "log_sd_q": single(-2.0, "log σ_q, of the drift in log catchability, per √year"),
        "log_sd_catch": single(-1.0, "log sd of the catches that have no covariance"),
        "log_selection": vector(0.0, [f"log selection, age {age}" for age in ages if age < flat_from]),
        "log_survey_q": vector(0.0, indices),
        "log_sd_survey": vector(-0.7, [f"log sd, {fleet.name}" for fleet in stock.surveys]),
    }
    if seasonal:
        declared["log_kappa"] = vector(-1.0, [f"log κ, how seasonal the availability is, age {age}" for age in ages])
        declared["peak"] = vector(0.5, [f"time of year of full availability, age {age}" for age in ages])
    return declared
