"""SAM's parameters under SAM's names, with their meanings and with starting values taken from the data."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from torchstock.data.sam.groups import NO_KEY, ages_phrase, key_array, members_of
from torchstock.data.stock import Fleet, Stock, span
from torchstock.engine.parameters import Parameter
from torchstock.errors import InputError
from torchstock.models.age.recruitment import CURVES
from torchstock.models.sam import biology_setup
from torchstock.models.sam.design import Design, FleetDesign
from torchstock.models.sam.dynamics import WITH_RHO

_TERMINAL_F = 0.4
_UNSTRUCTURED_BOUND = 10.0
_F_RANGE = (1e-4, 1.0)  # of a start
_FEWEST_FISH = 1e-9
_SIMPLER_F = "choose a simpler f_correlation (corFlag)"


def _filled(table: pd.DataFrame) -> np.ndarray:
    """A table that is modelled may have gaps."""
    return biology_setup.filled(table).to_numpy()


def starting_states(stock: Stock, design: Design) -> np.ndarray:
    """[year, state] from a rough cohort analysis: N from the catches that follow, and a level F by state."""
    catches = []
    for fleet, data in zip(design.catches, stock.catches, strict=True):
        logs = _logs_in_every_year(data, fleet, design).reindex(columns=design.ages)
        catches.append(np.exp(logs).fillna(0).to_numpy())
    mortality = _filled(stock.natural_mortality)
    numbers = _cohort_analysis(np.sum(catches, axis=0), mortality, design.catches[0].plus_group)
    log_f = _level_log_f(design, catches, numbers, mortality)

    extras = []
    for fleet, data in zip(design.fleets, stock.fleets, strict=True):
        if fleet.extras:
            extras.append(_logs_in_every_year(data, fleet, design))
    fields = [biology_setup.starting_field(stock, field) for field in design.fields]
    return np.nan_to_num(np.concatenate([np.log(numbers), log_f, *extras, *fields], 1))


def _logs_in_every_year(data: Fleet, fleet: FleetDesign, design: Design) -> pd.DataFrame:
    """[model year, the fleet's age], with the gaps filled from the neighbouring years."""
    logs = pd.DataFrame(data.log_values(), data.years, data.ages)[fleet.ages]
    return logs.reindex(design.years).interpolate(limit_direction="both")


def _cohort_analysis(caught: np.ndarray, mortality: np.ndarray, plus_group: bool) -> np.ndarray:
    """N [year, age] by Pope's approximation, backwards from the oldest age that is caught."""
    age_count = caught.shape[1]
    # Baranov's equation at an assumed F gives the numbers to work back from.
    z = _TERMINAL_F + mortality
    numbers = caught * z / (_TERMINAL_F * -np.expm1(-z))
    oldest_caught = np.flatnonzero(caught.any(0))[-1]
    for age in range(oldest_caught + 1, age_count):
        numbers[:, age] = numbers[:, age - 1] * np.exp(-z[:, age])

    for age in reversed(range(oldest_caught)):
        # The last year has no next one, and stands in for it.
        survivors = np.append(numbers[1:, age + 1], numbers[-1, age + 1])
        if plus_group and age == age_count - 2:
            # Only a share of next year's plus group comes from this age.
            both_ages = numbers[:, age] + numbers[:, age + 1]
            survivors = survivors * numbers[:, age].clip(_FEWEST_FISH) / both_ages
        m = mortality[:, age]
        numbers[:, age] = survivors * np.exp(m) + caught[:, age] * np.exp(m / 2)
    return numbers


def _level_log_f(design: Design, catches: list[np.ndarray], numbers: np.ndarray, mortality: np.ndarray) -> np.ndarray:
    """[year, F state]: in every year, the mean log of the share of the mid-year stock that is caught."""
    log_f = np.zeros((len(design.years), design.f_count))
    for fleet, caught in zip(design.catches, catches, strict=True):
        harvest_rate = caught * np.exp(mortality / 2) / numbers
        log_rate = np.log(harvest_rate.clip(*_F_RANGE))
        keys = key_array(fleet.keys["f_states"], design.ages)
        for state in fleet.states:
            log_f[:, state] = log_rate[:, keys == state].mean()
    return log_f


def _meanings(what: str, tables: Iterable[tuple[Any, Mapping[int, int]]]) -> list[str]:
    """For each parameter number, where it is used."""
    uses: dict[int, list[str]] = {}
    for owner, keys in tables:
        for key, ages in members_of(keys).items():
            uses.setdefault(key, []).append(f"{owner}{ages_phrase(ages)}".strip())
    return [f"{what}, {' and '.join(uses[key])}" for key in sorted(uses) if key != NO_KEY]


def _alike(start: float, meanings: list[str], advice: str, bound: float = np.inf) -> Parameter:
    """An element for each meaning, all with one start."""
    return Parameter([start] * len(meanings), -bound, bound, meanings, advice)


def _advice_to_share(setting: str) -> str:
    return f"share it with other ages ({setting} in the configuration) or hold it fixed"


def _keyed(design: Design, start: float, what: str, setting: str) -> Parameter:
    """The parameter that one of the fleets' settings numbers."""
    keys_by_fleet = [(fleet.name, fleet.keys[setting]) for fleet in design.fleets]
    return _alike(start, _meanings(what, keys_by_fleet), _advice_to_share(setting))


def _period_means(design: Design, log_recruits: np.ndarray) -> tuple[list[float], list[str]]:
    """For constant recruitment, each period's mean and what it means."""
    years = np.array(design.years)
    periods = np.searchsorted(design.recruitment_breaks, years)
    means = []
    meanings = []
    for period in range(periods.max() + 1):
        within = periods == period
        means.append(float(log_recruits[within].mean()))
        meanings.append(f"mean log recruitment, {span(years[within].tolist())}")
    return means, meanings


def _recruitment(stock: Stock, design: Design, states: np.ndarray) -> Parameter:
    log_recruits = states[:, 0]
    advice = "choose a simpler recruitment model"
    if design.recruitment == "random-walk":
        return Parameter([])
    if design.recruitment == "constant":
        means, meanings = _period_means(design, log_recruits)
        return Parameter(means, meanings=meanings, advice=advice)
    if design.recruitment == "ar1":
        meanings = ["mean log recruitment", "2 atanh of its autocorrelation"]
        return Parameter([float(log_recruits.mean()), 1.0], meanings=meanings, advice=advice)
    numbers = np.exp(states[:, : len(design.ages)])
    ssb = (numbers * _filled(stock.maturity) * _filled(stock.stock_weight)).sum(1)
    if (ssb <= 0).any():
        year = design.years[int(np.argmin(ssb))]
        raise InputError(f"a stock-recruit curve needs spawners, but maturity or stock weight is all zero in {year}")
    curve = CURVES[design.recruitment]
    start = curve.start(float(np.log(ssb).mean()), float(log_recruits.mean()))
    return Parameter(start, meanings=curve.meanings, advice=advice)


def declared_parameters(stock: Stock, design: Design, states: np.ndarray) -> dict[str, Parameter]:
    """In SAM's order. Catchabilities start at zero here; the model centres them on the data."""
    process_sds = _meanings("log process sd of N", [("", design.process_sd)])
    with_rho = [fleet for fleet in design.catches if fleet.f_correlation in WITH_RHO]
    rhos = [f"atanh correlation of F steps, {fleet.name}" for fleet in with_rho]
    scalings = _meanings("log catch scaling", design.catch_scaling.items())
    declared = {
        "logFpar": _keyed(design, 0.0, "log catchability", "catchability"),
        "logSdLogFsta": _keyed(design, -1.2, "log sd of F steps", "f_sd"),
        "logSdLogN": _alike(-0.7, process_sds, _advice_to_share("process_sd")),
        "logSdLogObs": _keyed(design, -0.7, "log observation sd", "sd"),
        "transfIRARdist": _keyed(design, 0.05, "log distance to the next age", "correlation_steps"),
        "sigmaObsParUS": _unstructured(design),
        "rec_pars": _recruitment(stock, design, states),
        "itrans_rho": _alike(0.5, rhos, _SIMPLER_F),
        "logScale": _alike(0.0, scalings, "scale fewer years"),
    }

    first_log_n = states[0, : len(design.ages)]
    first_log_f = states[0, len(design.ages) : len(design.ages) + design.f_count]
    if design.catches[0].f_correlation == "separable":
        declared |= _separable(first_log_f)
    declared |= _rare(design)
    if stock.tags is not None:
        declared |= _tagging(stock.tags)
    if design.initial_state:
        declared |= _initial_state(design, first_log_n, first_log_f)
    return declared | biology_setup.declared_parameters(stock, design)


def _unstructured(design: Design) -> Parameter:
    """An element for each pair of a fleet's ages, row by row through the lower triangle."""
    pairs = []
    for fleet in design.fleets:
        if fleet.correlation != "unstructured":
            continue
        for place, age in enumerate(fleet.ages):
            pairs += [f"correlation factor, {fleet.name} ages {younger} and {age}" for younger in fleet.ages[:place]]
    return _alike(0.0, pairs, 'choose the correlation "ar" for that fleet', _UNSTRUCTURED_BOUND)


def _separable(log_f: np.ndarray) -> dict[str, Parameter]:
    atanh_rho = 1.0
    # An autoregression rests at its intercept / (1 − ρ), so these intercepts keep F where it starts.
    decay = 1 - np.tanh(atanh_rho)
    level = log_f.mean()
    selection = log_f[:-1] - level
    intercepts = [*(selection * decay), -level * decay]
    meanings = [f"selection intercept, F state {state}" for state in range(len(selection))]
    meanings.append("minus the F level's intercept")
    parts = ("selection", "the F level")
    return {
        "sepFalpha": Parameter(intercepts, meanings=meanings, advice=_SIMPLER_F),
        "sepFlogitRho": _alike(atanh_rho, [f"atanh autocorrelation of {part}" for part in parts], _SIMPLER_F),
        "sepFlogSd": _alike(-1.0, [f"log sd of {part}" for part in parts], _SIMPLER_F),
    }


def _rare(design: Design) -> dict[str, Parameter]:
    """Those that are declared only if they have an element."""
    totals = [f"log sd of the total, {fleet.name}" for fleet in design.fleets if fleet.logistic]
    extra_keys = []
    for fleet in design.fleets:
        extra_keys += [(f"{fleet.name} {year}", keys) for year, keys in fleet.extra_sd.items()]
    rare = {
        "logQpow": _keyed(design, 0.0, "log power of the catchability", "catchability_power"),
        "logSdLogTotalObs": _alike(-1.0, totals, "choose the lognormal likelihood"),
        "predVarObs": _keyed(design, 0.0, "log power of the variance", "sd_link"),
        "logXtraSd": _alike(0.0, _meanings("log extra sd", extra_keys), "give the factor more observations"),
    }
    return {name: parameter for name, parameter in rare.items() if parameter.meanings}


def _tagging(tags: pd.DataFrame) -> dict[str, Parameter]:
    kinds = sorted(set(tags["type"]))
    survivals = [f"logit survival of tagging, type {kind}" for kind in kinds]
    dispersions = [f"logit dispersion of recaptures, type {kind}" for kind in kinds]
    advice = "pool the types of tags, or hold it fixed"
    return {
        "logitReleaseSurvival": _alike(0.0, survivals, advice),
        "logitRecapturePhi": _alike(0.0, dispersions, advice),
    }


def _initial_state(design: Design, log_n: np.ndarray, log_f: np.ndarray) -> dict[str, Parameter]:
    f_meanings = [f"first log F, state {state}" for state in range(len(log_f))]
    n_meanings = [f"first log N, age {age}" for age in design.ages]
    return {
        "initF": Parameter(log_f.tolist(), meanings=f_meanings),
        "initN": Parameter(log_n.tolist(), meanings=n_meanings),
    }
