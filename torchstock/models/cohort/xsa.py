"""Extended survivors analysis, by year or by season, with the settings of FLXSA."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from typing import Any

import numpy as np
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
from torchstock.models.cohort.adapt import index_cells
from torchstock.models.cohort.backwards import Backwards, from_f, known_catch, zero_catch_notes
from torchstock.models.cohort.base import TINY, checked_stock, chosen_surveys, fbar_of, in_catch_years, with_one_catch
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
        ages = [age for age in fleet.ages[: len(fleet.ages) - fleet.plus_group] if age < stock.ages[-1]]
        fleets += [replace(fleet, values=fleet.values[ages], plus_group=False)] if ages else []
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
        options = {
            name: value for name, value in locals().items() if name not in ("self", "stock", "fleets", "__class__")
        }
        _checked(options)
        options["fbar"] = fbar_of(checked_stock(stock, "XSA"), fbar)
        given = in_catch_years(chosen_surveys(stock, fleets))
        source = _tuning(given if seasonal else with_one_catch(given))
        stock, seasons = with_one_catch(source), len(source.catches)
        table, series = index_cells(stock, "XSA")
        catch = np.stack([known_catch(fleet, stock) for fleet in source.catches], 1)
        names = [f"{fleet.name} age {age}" for fleet, age in series]
        parameters = {
            name: Parameter([start] * len(names), meanings=[f"{meaning}, {each}" for each in names])
            for name, start, meaning in (
                ("log_q", 0.0, "log catchability"),
                ("power", 1.0, "power"),
                ("log_sd", 0.0, "log sd"),
            )
        }
        alive = [f"log survivors from age {age}" for age in stock.ages[:-1]]
        parameters["log_survivors"] = Parameter([0.0] * len(alive), meanings=alive)
        parameters["change"] = Parameter(0.0, meanings=["mean square change in F over the last two iterations"])
        options["weights"] = _weights(weights, given, stock)
        super().__init__(stock, table, options, parameters, {"catch": catch}, source)
        self._notes += zero_catch_notes(catch.sum(1), stock, -2)

        own = {x.name: options[x.name] for x in fields(Control) if x.name in options}
        own |= {"rage": max(rage - stock.ages[0], -1), "by_variance": weighting == "variance", "seasons": seasons}
        self.control = Control(**own)
        self.register_buffer("m_shares", tensor_of(_m_shares(m_shares, seasons, stock.ages)))
        timing = np.array([_timing(fleet, seasons) for fleet, _ in series])[table["series"]]
        plateau = min(qage, stock.ages[-2])
        places = {(fleet.name, age): place for place, (fleet, age) in enumerate(series)}
        if late := [
            fleet.name for fleet, age in series if age > max(plateau, rage) and (fleet.name, plateau) not in places
        ]:
            raise InputError(f"{late[0]} starts after qage, whose catchability its ages would take; raise qage")
        manual = [options["weights"].get(x.name, [1.0] * len(x.ages))[age - x.ages[0]] for x, age in series]
        buffers = {
            "stages": (table["age"].to_numpy() - stock.ages[0]) * seasons + timing[:, 0].astype(int),
            "series": table["series"],
            "start": timing[:, 1],
            "end": timing[:, 2],
            "weight": np.array(manual)[table["series"]],
            "leader": [places[fleet.name, min(age, plateau) if age > rage else age] for fleet, age in series],
            "young": [age <= rage for _, age in series],
        }
        for name, values in buffers.items():
            self.register_buffer(f"index_{name}", tensor_of(values))

    def _by_stage(self, table: Tensor) -> Tensor:
        """[member, year, season, age] as [member, year, stage] of the true ages."""
        return table[..., :-1].mT.flatten(2)

    def _seasonal_m(self) -> Tensor:
        return self.population.natural_mortality[:, :, None] * self.m_shares

    def _indices(self) -> Indices:
        return Indices(self.observed, self.cell_years, *(getattr(self, f"index_{x}") for x in Indices._fields[2:]))

    def iterate(self) -> tuple[Round, Tensor, Tensor]:
        """Differentiable in the catch, the indices and M. See `Survivors.iterate`."""
        catch, m = self._by_stage(self.catch), self._by_stage(self._seasonal_m())
        return Survivors(catch, m, self._indices(), self.last_years(), self.control).iterate()

    def solved(self) -> Solved:
        (found, rounds, change), seasons = self.iterate(), self.control.seasons
        n, f = found.n[..., ::seasons], found.f.unflatten(2, (-1, seasons)).sum(3)
        # The plus group takes the F and the M of the oldest true age.
        plus_f = torch.where(f[..., -1:] > 0, f[..., -1:], f[..., -2:-1])
        plus = from_f(self.yearly_catch()[..., -1:], plus_f, self.population.natural_mortality[..., -2:-1]) * (
            plus_f > 0
        )
        states = torch.cat([n, plus, f, plus_f], 2).clamp(min=TINY).log()
        cohorts = self.last_years()[:, None] + torch.arange(len(self.ages) - 2, -1, -1, device=n.device)
        survivors = found.survivors.gather(1, cohorts).clamp(min=TINY).log()
        values = torch.cat([found.intercept, found.slope, found.sd.log(), survivors, change[:, None]], 1)
        return Solved(values, states, change <= max(self.control.tol, _SETTLED), rounds)

    def numbers(self, theta: dict[str, Tensor]) -> tuple[Tensor, Tensor]:
        log_n, log_f = self.member_states().chunk(2, 2)
        return log_n, log_f

    def _seasonal_numbers(self, theta: dict[str, Tensor]) -> tuple[Tensor, Tensor]:
        """log N and F [member, year, stage], forwards from the start of each year by Pope's formula."""
        log_n, log_f = self.numbers(theta)
        if self.control.seasons == 1:
            return log_n[..., :-1], log_f[..., :-1].exp()
        rows, m = [log_n.exp()], self._seasonal_m()
        for catch, own in zip(self.catch.unbind(2), m.unbind(2), strict=True):
            rows.append((rows[-1] * torch.exp(-own / 2) - catch).clamp(min=TINY) * torch.exp(-own / 2))
        logs = torch.stack(rows, 2).log()
        return self._by_stage(logs[:, :, :-1]), self._by_stage((-logs.diff(dim=2) - m).clamp(min=0))

    def observations(self, theta: dict[str, Tensor]) -> Sequence[Observed]:
        indices, (log_n, f) = self._indices(), self._seasonal_numbers(theta)
        log_n, z = (x[:, indices.years, indices.stages] for x in (log_n, f + self._by_stage(self._seasonal_m())))
        log_q, power, log_sd = (theta[name][:, indices.series] for name in ("log_q", "power", "log_sd"))
        mean = log_q + power * log_n + log_mean_survival(z, indices.start, indices.end)
        return [Observed(torch.arange(len(indices.series), device=z.device), mean, log_sd)]

    def diagnostics(self, estimates: Estimates) -> list[Diagnostic]:
        early = self.theta.unpack(estimates.values)["change"] > self.control.tol
        text = f"it stopped at maxit = {self.control.maxit} before the change in F was under tol; raise maxit"
        return [*super().diagnostics(estimates), Diagnostic(early, text)]


def _timing(fleet: Fleet, seasons: int) -> tuple[int, float, float]:
    """A survey's season, and its start and end as fractions of that."""
    season = min(int(fleet.time * seasons), seasons - 1)
    start, end = ((fleet.time + side * fleet.duration / 2) * seasons - season for side in (-1, 1))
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
    found = {whole.fleet(name).name: by_age("weights", x, whole.fleet(name).ages) for name, x in (given or {}).items()}
    return {fleet.name: found[fleet.name][: len(fleet.ages)] for fleet in tuned.surveys if fleet.name in found}
