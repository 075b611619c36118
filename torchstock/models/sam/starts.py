"""SAM's parameters under SAM's names, with their meanings and with starting values taken from the data."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from torchstock.data.sam.groups import NO_KEY, ages_phrase, key_array, members_of
from torchstock.data.stock import Stock, span
from torchstock.engine.parameters import Parameter
from torchstock.errors import InputError
from torchstock.models.age.recruitment import CURVES
from torchstock.models.sam import biology_setup
from torchstock.models.sam.design import Design
from torchstock.models.sam.dynamics import WITH_RHO

_TERMINAL_F = 0.4
_UNSTRUCTURED_BOUND = 10.0


def _filled(table: pd.DataFrame) -> np.ndarray:
    """A table that is modelled may have gaps."""
    return table.interpolate(limit_direction="both").interpolate(axis=1, limit_direction="both").to_numpy()


def starting_states(stock: Stock, design: Design) -> np.ndarray:
    """[year, state] from a rough cohort analysis: N from the catches that follow, and a level F by state."""
    years, ages = design.years, design.ages
    catches = []
    for fleet, data in zip(design.catches, stock.fleets, strict=False):
        logs = pd.DataFrame(data.log_values(), data.years, data.ages)[fleet.ages].reindex(index=years, columns=ages)
        catches.append(np.exp(logs.interpolate(limit_direction="both")).fillna(0).to_numpy())
    caught, mortality = np.sum(catches, axis=0), _filled(stock.natural_mortality)
    z = _TERMINAL_F + mortality
    numbers = caught * z / (_TERMINAL_F * -np.expm1(-z))
    oldest = np.flatnonzero(caught.any(0))[-1]
    for age in range(oldest + 1, len(ages)):
        numbers[:, age] = numbers[:, age - 1] * np.exp(-z[:, age])
    for age in reversed(range(oldest)):
        survivors = np.append(numbers[1:, age + 1], numbers[-1, age + 1])
        if age == len(ages) - 2 and design.catches[0].plus_group:
            survivors = survivors * numbers[:, age].clip(1e-9) / (numbers[:, age] + numbers[:, age + 1])
        numbers[:, age] = survivors * np.exp(mortality[:, age]) + caught[:, age] * np.exp(mortality[:, age] / 2)
    log_f = np.zeros((len(years), design.f_count))
    for fleet, own in zip(design.catches, catches, strict=True):
        rate = np.log((own * np.exp(mortality / 2) / numbers).clip(1e-4, 1.0))
        keys = key_array(fleet.keys["f_states"], ages)
        for state in fleet.states:
            log_f[:, state] = rate[:, keys == state].mean()
    extras = [
        pd.DataFrame(data.log_values(), data.years, data.ages)[fleet.ages]
        .reindex(years)
        .interpolate(limit_direction="both")
        for fleet, data in zip(design.fleets, stock.fleets, strict=True)
        if fleet.extras
    ]
    fields = [biology_setup.starting_field(stock, field) for field in design.fields]
    return np.nan_to_num(np.concatenate([np.log(numbers), log_f, *extras, *fields], 1))


def _meanings(what: str, tables: Iterable[tuple[Any, Mapping[int, int]]]) -> list[str]:
    """For each parameter number, where it is used."""
    uses: dict[int, list[str]] = {}
    for owner, keys in tables:
        for key, ages in members_of(keys).items():
            uses.setdefault(key, []).append(f"{owner}{ages_phrase(ages)}".strip())
    return [f"{what}, {' and '.join(uses[key])}" for key in sorted(uses) if key != NO_KEY]


def _recruitment(stock: Stock, design: Design, states: np.ndarray) -> Parameter:
    log_recruits = states[:, 0]
    advice = "choose a simpler recruitment model"
    if design.recruitment == "random-walk":
        return Parameter([])
    if design.recruitment == "constant":
        periods = np.searchsorted(design.recruitment_breaks, design.years)
        years = [np.array(design.years)[periods == period].tolist() for period in range(periods.max() + 1)]
        means = [float(log_recruits[periods == period].mean()) for period in range(len(years))]
        return Parameter(means, meanings=[f"mean log recruitment, {span(each)}" for each in years], advice=advice)
    if design.recruitment == "ar1":
        meanings = ["mean log recruitment", "2 atanh of its autocorrelation"]
        return Parameter([float(log_recruits.mean()), 1.0], meanings=meanings, advice=advice)
    ssb = (np.exp(states[:, : len(design.ages)]) * _filled(stock.maturity) * _filled(stock.stock_weight)).sum(1)
    if (ssb <= 0).any():
        year = design.years[int(np.argmin(ssb))]
        raise InputError(f"a stock-recruit curve needs spawners, but maturity or stock weight is all zero in {year}")
    curve = CURVES[design.recruitment]
    start = curve.start(float(np.log(ssb).mean()), float(log_recruits.mean()))
    return Parameter(start, meanings=curve.meanings, advice=advice)


def declared_parameters(stock: Stock, design: Design, states: np.ndarray) -> dict[str, Parameter]:
    """In SAM's order. Catchabilities start at zero here; the model centres them on the data."""

    def keyed(start: float, what: str, setting: str) -> Parameter:
        meanings = _meanings(what, ((fleet.name, fleet.keys[setting]) for fleet in design.fleets))
        return listed(start, meanings, f"share it with other ages ({setting} in the configuration) or hold it fixed")

    def listed(start: float, meanings: list[str], advice: str, bound: float = np.inf) -> Parameter:
        return Parameter([start] * len(meanings), -bound, bound, meanings, advice)

    pairs = [
        f"correlation factor, {fleet.name} ages {other} and {age}"
        for fleet in design.fleets
        for place, age in enumerate(fleet.ages)
        for other in fleet.ages[: place * (fleet.correlation == "unstructured")]
    ]
    rhos = [f"atanh correlation of F steps, {x.name}" for x in design.catches if x.f_correlation in WITH_RHO]
    simpler_f = "choose a simpler f_correlation (corFlag)"
    declared = {
        "logFpar": keyed(0.0, "log catchability", "catchability"),
        "logSdLogFsta": keyed(-1.2, "log sd of F steps", "f_sd"),
        "logSdLogN": listed(
            -0.7,
            _meanings("log process sd of N", [("", design.process_sd)]),
            "share it with other ages (process_sd in the configuration) or hold it fixed",
        ),
        "logSdLogObs": keyed(-0.7, "log observation sd", "sd"),
        "transfIRARdist": keyed(0.05, "log distance to the next age", "correlation_steps"),
        "sigmaObsParUS": listed(0.0, pairs, 'choose the correlation "ar" for that fleet', _UNSTRUCTURED_BOUND),
        "rec_pars": _recruitment(stock, design, states),
        "itrans_rho": listed(0.5, rhos, simpler_f),
        "logScale": listed(0.0, _meanings("log catch scaling", design.catch_scaling.items()), "scale fewer years"),
    }
    if design.catches[0].f_correlation == "separable":
        log_f, kept = states[0, len(design.ages) :][: design.f_count], 1 - np.tanh(1.0)
        alpha = [*((log_f[:-1] - log_f.mean()) * kept), -log_f.mean() * kept]
        meanings = [
            *(f"selection intercept, F state {k}" for k in range(len(log_f) - 1)),
            "minus the F level's intercept",
        ]
        declared["sepFalpha"] = Parameter(alpha, meanings=meanings, advice=simpler_f)
        parts = ("selection", "the F level")
        declared["sepFlogitRho"] = listed(1.0, [f"atanh autocorrelation of {part}" for part in parts], simpler_f)
        declared["sepFlogSd"] = listed(-1.0, [f"log sd of {part}" for part in parts], simpler_f)
    logistic = [f"log sd of the total, {fleet.name}" for fleet in design.fleets if fleet.logistic]
    years = [(f"{fleet.name} {year}", keys) for fleet in design.fleets for year, keys in fleet.extra_sd.items()]
    rare = {
        "logQpow": keyed(0.0, "log power of the catchability", "catchability_power"),
        "logSdLogTotalObs": listed(-1.0, logistic, "choose the lognormal likelihood"),
        "predVarObs": keyed(0.0, "log power of the variance", "sd_link"),
        "logXtraSd": listed(0.0, _meanings("log extra sd", years), "give the factor more observations"),
    }
    declared |= {name: parameter for name, parameter in rare.items() if parameter.meanings}
    if stock.tags is not None:
        kinds, advice = sorted(set(stock.tags["type"])), "pool the types of tags, or hold it fixed"
        declared["logitReleaseSurvival"] = listed(0.0, [f"logit survival of tagging, type {x}" for x in kinds], advice)
        declared["logitRecapturePhi"] = listed(
            0.0, [f"logit dispersion of recaptures, type {x}" for x in kinds], advice
        )
    if design.initial_state:
        log_n, log_f = np.split(states[0], np.cumsum([len(design.ages), design.f_count]))[:2]
        declared["initF"] = Parameter(log_f.tolist(), meanings=[f"first log F, state {x}" for x in range(len(log_f))])
        declared["initN"] = Parameter(log_n.tolist(), meanings=[f"first log N, age {age}" for age in design.ages])
    return declared | biology_setup.declared_parameters(stock, design)
