"""The landings, selection, weights and starting values of the age-structured production model."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch

from torchstock.checks import check_number
from torchstock.data.stock import NO_AGE, Stock
from torchstock.engine.parameters import Parameter
from torchstock.errors import InputError
from torchstock.models.age.recruitment import CURVES
from torchstock.models.cohort.base import TINY
from torchstock.models.cohort.forwards import log_caught
from torchstock.models.cohort.vpa import by_age

LANDINGS = "landings"
FIRST_F = 0.3
LEAST_CV = 1e-6
_LEAST_SELECTION = 1e-9


def landings_of(stock: Stock) -> pd.Series:
    """The stock's own, or else the catch numbers times their weights."""
    catch = stock.catches[0]
    assert catch.catch_weight is not None
    totals = stock.landings
    if totals is None:
        totals = (catch.values.clip(lower=0) * catch.catch_weight).sum(axis=1, skipna=False)
    totals = totals.reindex(catch.years)
    if not (totals > 0).any():
        raise InputError("the age-structured production model needs landings; add la.dat, or cn.dat")
    lacks_weights = catch.catch_weight.isna().any(axis=1) & (totals > 0)
    if lacks_weights.any():
        raise InputError(f"the catch weights of {lacks_weights.idxmax()} have a gap, and the landings need all ages'")
    is_zero = totals == 0
    if is_zero.any():
        raise InputError(f"the landings of {is_zero.idxmax()} are 0, which has no log; give a tiny amount, or NA")
    return totals.where(totals > 0)


def landings_cells(landings: pd.Series) -> pd.DataFrame:
    logs = np.log(landings).rename("value").rename_axis("year")
    return logs.reset_index().assign(fleet=LANDINGS, kind="catch", age=NO_AGE)


def selection_pattern(stock: Stock, selection: Any) -> np.ndarray:
    """By age, with a maximum of 1."""
    given = stock.maturity.mean().tolist() if selection is None else selection
    if isinstance(given, list | tuple):
        given = [value or _LEAST_SELECTION for value in given]  # zero has no log
    pattern = np.array(by_age("selection", given, stock.ages))
    return pattern / pattern.max()


def observation_cvs(stock: Stock, landings_cv: float, index_cv: float | Mapping[str, float]) -> list[Any]:
    """Of the landings, and then of each survey."""
    check_number("landings_cv", landings_cv, LEAST_CV)
    cvs: list[Any] = [landings_cv]
    for survey in stock.surveys:
        cv = index_cv.get(survey.name) if isinstance(index_cv, Mapping) else index_cv
        check_number(f"index_cv of {survey.name}", cv, LEAST_CV)
        cvs.append(cv)
    return cvs


class SteadyState(NamedTuple):
    """The start: a stock that gives the mean landings at a middling F. `log_survival` is from recruitment, by age."""

    log_recruits: float
    log_ssb: float
    log_survival: np.ndarray


def steady_state(stock: Stock, pattern: np.ndarray, landings: pd.Series) -> SteadyState:
    catch_weight = stock.catches[0].catch_weight
    assert catch_weight is not None
    log_f = np.log(FIRST_F * pattern)
    m = stock.natural_mortality.mean().to_numpy()
    z = np.exp(log_f) + m
    log_survival = -np.append(0, np.cumsum(z)[:-1])

    caught = log_caught(torch.tensor(log_survival), torch.tensor(log_f), torch.tensor(m)).exp().numpy()
    yield_per_recruit = (caught * catch_weight.mean()).sum()
    spawning_weight = (stock.maturity * stock.stock_weight).mean()
    ssb_per_recruit = (np.exp(log_survival) * spawning_weight).sum()
    log_recruits = math.log(landings.mean() / yield_per_recruit)
    log_ssb = log_recruits + math.log(max(ssb_per_recruit, TINY))
    return SteadyState(log_recruits, log_ssb, log_survival)


def own_parameters(ages: list[int], options: Mapping[str, Any], start: SteadyState) -> dict[str, Parameter]:
    """All but those by year and those of the observations."""
    if options["recruitment"] == "constant":
        recruitment = Parameter([start.log_recruits], meanings=["mean log recruitment"])
    else:
        curve = CURVES[options["recruitment"]]
        values = curve.start(start.log_ssb, start.log_recruits)
        recruitment = Parameter(values, meanings=curve.meanings, advice='choose recruitment = "constant"')
    own = {
        "rec_pars": recruitment,
        "log_sd_recruitment": Parameter(0.0, meanings=["log CV of the recruits about the curve"]),
    }
    if options["f_cv"]:
        own["log_sd_f"] = Parameter(0.0, meanings=["log CV of the steps in F"])
    if options["logistic"]:
        advice = "give a selection"
        first_fbar_age = float(options["fbar"][0])
        own["half_age"] = Parameter(first_fbar_age, ages[0] - 2, ages[-1], ["age at half selection"], advice)
        own["log_steepness"] = Parameter(0.5, -2, 3, ["log slope of the selection"], advice)
    if options["first_year"] == "free":
        log_n = start.log_recruits + start.log_survival[1:]
        meanings = [f"first log N, age {age}" for age in ages[1:]]
        own["log_first"] = Parameter(log_n.tolist(), meanings=meanings, advice='choose first_year = "fished"')
    return own
