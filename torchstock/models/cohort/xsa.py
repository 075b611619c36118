"""Extended survivors analysis, by year or by season, with the settings of FLXSA."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchstock.checks import check_choice, check_flags, check_number
from torchstock.data.stock import Fleet, Stock
from torchstock.engine.batched import tensor_of
from torchstock.engine.capabilities import Solved, SolvesItself
from torchstock.engine.optimise.estimates import Estimates
from torchstock.engine.parameters import Parameter
from torchstock.errors import InputError
from torchstock.fitting.model import Diagnostic, Observed
from torchstock.models.cohort.backwards import Backwards, from_f, known_catch, zero_catch_notes
from torchstock.models.cohort.base import TINY, checked_stock, chosen_surveys, fbar_of, in_catch_years, with_one_catch
from torchstock.models.cohort.indices import Series, index_cells
from torchstock.models.cohort.vpa import by_age
from torchstock.models.cohort.xsa_iteration import Control, Indices, Round, Survivors, log_mean_survival

MAX_ITERATIONS = 10_000
_SETTLED = 1e-6  # the mean square change in F under which a run that stops at maxit is still of use


def _checked(options: Mapping[str, Any]) -> None:
    check_flags(**{name: options[name] for name in ("shk_n", "shk_f", "vpa")})
    check_choice("weighting", options["weighting"], ("variance", "manual"))
    check_number("maxit", options["maxit"], 1, MAX_ITERATIONS, whole=True)
    for name, low in (("tol", 0), ("min_nse", 1e-9), ("fse", 1e-9), ("tspower", 0)):
        check_number(name, options[name], low)
    for name, low in (("rage", -1), ("qage", 0), ("shk_yrs", 1), ("shk_ages", 1), ("tsrange", 1)):
        check_number(name, options[name], low, whole=True)


def _tuning(stock: Stock) -> Stock:
    """Only the true ages are tuned."""
    fleets = []
    for fleet in stock.surveys:
        if fleet.kind == "aggregate":
            raise InputError(f"XSA cannot use {fleet.name}, which has no ages; name the other fleets in `fleets`")
        true_ages = fleet.ages[:-1] if fleet.plus_group else fleet.ages
        ages = [age for age in true_ages if age < stock.ages[-1]]
        if ages:
            fleets.append(replace(fleet, values=fleet.values[ages], plus_group=False))
    return replace(stock, fleets=[*stock.catches, *fleets])


class XSA(SolvesItself, Backwards, family="xsa"):
    """The last age is a plus group. There is no likelihood, so take the uncertainty from a bootstrap.

    Its parameters are results: for each fleet and age log U = `log_q` + `power` log N ± exp(`log_sd`).

    Args:
        tol, maxit: stop when the mean square change in the last year's F over two iterations is at most this.
        min_nse: the least standard error that an index can have.
        rage, qage: catchability follows a power of N up to `rage`, and is constant from `qage` on.
        shk_n: shrink the ages up to `rage` to their mean N.
        shk_f, fse: shrink, with this standard error, to the mean F of the last `shk_yrs` years or `shk_ages` ages.
        tsrange, tspower: the taper's span in years, and its power; 0 for equal weights.
        vpa: solve Baranov's equation, in place of Pope's approximation.
        seasonal: each catch fleet is a season, all equally long and in their order. A survey lies within one.
        m_shares: for each season, its share of M: a number, or one for each age. By default equal.
        weighting, weights: "manual" leaves out the weighting by variance. `weights` multiplies a fleet's, by age.
        fleets: the surveys to use; by default all.
        fbar: the first and last age of Fbar.
    """

    m_shares: Tensor

    def __init__(
        self,
        stock: Stock,
        *,
        tol: float = 1e-9,
        maxit: int = 30,
        min_nse: float = 0.3,
        fse: float = 0.5,
        rage: int = 0,
        qage: int = 10,
        shk_n: bool = True,
        shk_f: bool = True,
        shk_yrs: int = 5,
        shk_ages: int = 5,
        tsrange: int = 20,
        tspower: float = 3,
        vpa: bool = False,
        seasonal: bool = False,
        m_shares: Sequence[float | Sequence[float]] | None = None,
        weighting: str = "variance",
        weights: Mapping[str, float | Sequence[float]] | None = None,
        fleets: Sequence[str] | None = None,
        fbar: Sequence[int] | None = None,
    ) -> None:
        options: dict[str, Any] = {
            "tol": tol,
            "maxit": maxit,
            "min_nse": min_nse,
            "fse": fse,
            "rage": rage,
            "qage": qage,
            "shk_n": shk_n,
            "shk_f": shk_f,
            "shk_yrs": shk_yrs,
            "shk_ages": shk_ages,
            "tsrange": tsrange,
            "tspower": tspower,
            "vpa": vpa,
            "seasonal": seasonal,
            "m_shares": m_shares,
            "weighting": weighting,
            "weights": weights,
        }
        _checked(options)
        options["fbar"] = fbar_of(checked_stock(stock, "XSA"), fbar)
        given = in_catch_years(chosen_surveys(stock, fleets))
        by_season = _tuning(given if seasonal else with_one_catch(given))
        seasons = len(by_season.catches)
        stock = with_one_catch(by_season)
        table, series = index_cells(stock, "XSA")
        catch = np.stack([known_catch(fleet, stock) for fleet in by_season.catches], 1)
        options["weights"] = _weights(weights, given, stock)
        super().__init__(stock, table, options, _parameters(series, stock.ages), {"catch": catch}, by_season)

        self._notes += zero_catch_notes(catch.sum(1), stock, -2)
        self.control = _control(options, stock.ages, seasons)
        self.register_buffer("m_shares", tensor_of(_m_shares(m_shares, seasons, stock.ages)))
        self._register_indices(table, series, options)

    def _register_indices(self, table: pd.DataFrame, series: list[Series], options: Mapping[str, Any]) -> None:
        """The tables that `Indices` describes."""
        seasons = self.control.seasons
        series_of_cell = table["series"]
        timing = np.array([_timing(fleet, seasons) for fleet, _ in series])
        season, start, end = timing[series_of_cell].T
        age_position = table["age"].to_numpy() - self.ages[0]
        weights = np.array([_manual_weight(options["weights"], fleet, age) for fleet, age in series])
        plateau = min(options["qage"], self.ages[-2])
        buffers = {
            "stages": age_position * seasons + season.astype(int),
            "series": series_of_cell,
            "start": start,
            "end": end,
            "weight": weights[series_of_cell],
            "leader": _leaders(series, options["rage"], plateau),
            "young": [age <= options["rage"] for _, age in series],
        }
        for name, values in buffers.items():
            self.register_buffer(f"index_{name}", tensor_of(values))

    def _by_stage(self, table: Tensor) -> Tensor:
        """[member, year, season, age] as [member, year, stage] of the true ages."""
        return table[..., :-1].mT.flatten(2)

    def _seasonal_m(self) -> Tensor:
        return self.population.natural_mortality[:, :, None] * self.m_shares

    def _indices(self) -> Indices:
        tables = [getattr(self, f"index_{name}") for name in Indices._fields[2:]]
        return Indices(self.observed, self.cell_years, *tables)

    def iterate(self) -> tuple[Round, Tensor, Tensor]:
        """Differentiable in the catch, the indices and M. See `Survivors.iterate`."""
        catch = self._by_stage(self.catch)
        m = self._by_stage(self._seasonal_m())
        return Survivors(catch, m, self._indices(), self.last_years(), self.control).iterate()

    def solved(self) -> Solved:
        found, rounds, change = self.iterate()
        # The cohorts that are alive in each member's last year, from the youngest age to the oldest true one.
        cohorts = self.last_years()[:, None] + torch.arange(len(self.ages) - 2, -1, -1, device=change.device)
        log_survivors = found.survivors.gather(1, cohorts).clamp(min=TINY).log()
        values = torch.cat([found.intercept, found.slope, found.sd.log(), log_survivors, change[:, None]], 1)
        has_settled = change <= max(self.control.tol, _SETTLED)
        return Solved(values, self._yearly_states(found), has_settled, rounds)

    def _yearly_states(self, found: Round) -> Tensor:
        """log N on 1 January and the log of the year's F, with the plus group added."""
        seasons = self.control.seasons
        n = found.n[..., ::seasons]
        f = found.f.unflatten(2, (-1, seasons)).sum(3)
        # The plus group takes the F and the M of the oldest true age, or the F of the age before if that has none.
        plus_f = torch.where(f[..., -1:] > 0, f[..., -1:], f[..., -2:-1])
        plus_m = self.population.natural_mortality[..., -2:-1]
        plus_n = from_f(self.yearly_catch()[..., -1:], plus_f, plus_m)
        plus_n = plus_n * (plus_f > 0)  # without an F, the catch says nothing of the numbers
        return torch.cat([n, plus_n, f, plus_f], 2).clamp(min=TINY).log()

    def numbers(self, theta: dict[str, Tensor]) -> tuple[Tensor, Tensor]:
        log_n, log_f = self.member_states().chunk(2, 2)
        return log_n, log_f

    def _seasonal_numbers(self, theta: dict[str, Tensor]) -> tuple[Tensor, Tensor]:
        """log N and F [member, year, stage], forwards from the start of each year by Pope's formula."""
        log_n, log_f = self.numbers(theta)
        if self.control.seasons == 1:
            return log_n[..., :-1], log_f[..., :-1].exp()
        m = self._seasonal_m()
        numbers = [log_n.exp()]
        for catch, season_m in zip(self.catch.unbind(2), m.unbind(2), strict=True):
            half_survival = torch.exp(-season_m / 2)
            after_catch = (numbers[-1] * half_survival - catch).clamp(min=TINY)
            numbers.append(after_catch * half_survival)
        logs = torch.stack(numbers, 2).log()
        z = -logs.diff(dim=2)
        f = (z - m).clamp(min=0)
        return self._by_stage(logs[:, :, :-1]), self._by_stage(f)

    def observations(self, theta: dict[str, Tensor]) -> Sequence[Observed]:
        indices = self._indices()
        log_n, f = self._seasonal_numbers(theta)
        z = f + self._by_stage(self._seasonal_m())
        log_q = theta["log_q"][:, indices.series]
        power = theta["power"][:, indices.series]
        log_sd = theta["log_sd"][:, indices.series]
        log_survival = log_mean_survival(indices.at_cells(z), indices.start, indices.end)
        mean = log_q + power * indices.at_cells(log_n) + log_survival
        cells = torch.arange(len(indices.series), device=z.device)
        return [Observed(cells, mean, log_sd)]

    def diagnostics(self, estimates: Estimates) -> list[Diagnostic]:
        early = self.theta.unpack(estimates.values)["change"] > self.control.tol
        text = f"it stopped at maxit = {self.control.maxit} before the change in F was under tol; raise maxit"
        return [*super().diagnostics(estimates), Diagnostic(early, text)]


def _parameters(series: list[Series], ages: list[int]) -> dict[str, Parameter]:
    """Places for the results, in the order in which `solved` gives them."""

    def by_series(start: float, meaning: str) -> Parameter:
        meanings = [f"{meaning}, {fleet.name} age {age}" for fleet, age in series]
        return Parameter([start] * len(series), meanings=meanings)

    survivors = [f"log survivors from age {age}" for age in ages[:-1]]
    return {
        "log_q": by_series(0.0, "log catchability"),
        "power": by_series(1.0, "power"),
        "log_sd": by_series(0.0, "log sd"),
        "log_survivors": Parameter([0.0] * len(survivors), meanings=survivors),
        "change": Parameter(0.0, meanings=["mean square change in F over the last two iterations"]),
    }


def _control(options: Mapping[str, Any], ages: list[int], seasons: int) -> Control:
    settings = {field.name: options[field.name] for field in fields(Control) if field.name in options}
    settings["rage"] = max(options["rage"] - ages[0], -1)
    return Control(**settings, by_variance=options["weighting"] == "variance", seasons=seasons)


def _leaders(series: list[Series], rage: int, plateau: int) -> list[int]:
    """For each series, the one whose catchability it has. Above the `plateau` age that is constant."""
    places = {(fleet.name, age): place for place, (fleet, age) in enumerate(series)}
    leaders = []
    for fleet, age in series:
        leading_age = age if age <= rage else min(age, plateau)
        if (fleet.name, leading_age) not in places:
            raise InputError(f"{fleet.name} starts after qage, whose catchability its ages would take; raise qage")
        leaders.append(places[fleet.name, leading_age])
    return leaders


def _manual_weight(weights: Mapping[str, list[float]], fleet: Fleet, age: int) -> float:
    if fleet.name not in weights:
        return 1.0
    return weights[fleet.name][age - fleet.ages[0]]


def _timing(fleet: Fleet, seasons: int) -> tuple[int, float, float]:
    """A survey's season, and its start and end as fractions of that."""
    season = min(int(fleet.time * seasons), seasons - 1)
    start = (fleet.time - fleet.duration / 2) * seasons - season
    end = (fleet.time + fleet.duration / 2) * seasons - season
    if start < -1e-6 or end > 1 + 1e-6:
        raise InputError(f"{fleet.name} runs through more than one of the {seasons} seasons; give each its own fleet")
    return season, max(start, 0.0), min(end, 1.0)


def _m_shares(given: Any, seasons: int, ages: list[int]) -> np.ndarray:
    """[season, age]"""
    if given is None:
        return np.full((seasons, len(ages)), 1 / seasons)
    rows = [by_age("m_shares", each, ages) for each in given] if isinstance(given, list | tuple) else []
    if len(rows) != seasons or not np.allclose(np.sum(rows, 0), 1, atol=1e-3):
        raise InputError(f"m_shares needs an entry for each of the {seasons} season(s), which add up to 1 at each age")
    return np.array(rows) / np.sum(rows, 0)


def _weights(given: Any, whole: Stock, tuned: Stock) -> dict[str, list[float]]:
    """By fleet, for the ages that are tuned."""
    if not isinstance(given or {}, Mapping):
        raise InputError("weights must be a table from fleets to numbers, as in weights = { IBTS = [1, 1, 0.5] }")
    found = {}
    for name, weights in (given or {}).items():
        fleet = whole.fleet(name)
        found[fleet.name] = by_age("weights", weights, fleet.ages)
    # Tuning drops only a fleet's oldest ages.
    return {fleet.name: found[fleet.name][: len(fleet.ages)] for fleet in tuned.surveys if fleet.name in found}
