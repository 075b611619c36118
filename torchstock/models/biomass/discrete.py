"""Biomass in yearly steps with known catches, B' = (B + g(B) − C) e^ε and I = q B e^η (Berg 2013, 3.1 and 3.2)."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchstock.checks import check_choice, check_positive
from torchstock.data.catches import Catches
from torchstock.data.stock import span
from torchstock.engine.autodiff.densities import HALF_LOG_TWO_PI, Density, Maximised, Normal
from torchstock.engine.autodiff.terms import Expression, Term, as_column, evaluate, take
from torchstock.engine.batched import tensor_of
from torchstock.engine.optimise.estimates import Estimates, Role
from torchstock.engine.parameters import Parameter
from torchstock.errors import InputError, warn
from torchstock.fitting.capabilities import HasKnownInputs, HasOneStepRules, HasQualifiedObjective
from torchstock.fitting.model import Diagnostic, Model, Observed
from torchstock.models.biomass.base import (
    CONTRAST,
    RATIOS,
    BiomassModel,
    observation_list,
)

ESTIMATORS = ("observation", "process", "total", "state-space")
Revise = Callable[[int, Tensor], Tensor]
_LEAST_PROCESS_SD = 0.005  # under it a depleted stock's likelihood is a knife's edge in K
FLOOR = 1e-4
"""The share of the first biomass under which a later one is bent away from zero."""


def log_floored(share: Tensor) -> Tensor:
    """log x above `FLOOR`. Under it x falls ever more slowly towards zero, with three continuous derivatives."""
    under = (share / FLOOR - 1).clamp(max=0)
    return share.clamp(min=FLOOR).log() - torch.log1p(-under + under**2 - under**3)


def yearly(series: pd.Series, years: Sequence[int], what: str, stock: str, notes: list[str]) -> np.ndarray:
    """A value for every year. The model cannot do without, so gaps are bridged, and that is said."""
    values = series.set_axis(series.index.astype(int)).reindex(years)
    if values.isna().all():
        raise InputError(f"{stock} has no {what} in {span(years)}; add that series")
    if values.isna().any():
        notes.append(
            f"The {what} of {stock} in {span(values.index[values.isna()].tolist())} is filled in from its neighbours."
        )
        warn(notes[-1])
    return values.interpolate(limit_direction="both").to_numpy()


def annual_catches(data: Catches) -> tuple[list[int], np.ndarray, list[str]]:
    """The years whose first biomass is known or follows from a catch, the catches, and notes on gaps."""
    if (data.catch.index % 1 != 0).any() or (np.asarray(data.durations) != 1).any():
        raise InputError(f"{data.name} has catches that are not by calendar year; sum them, or use a continuous model")
    years, notes = list(range(data.start, math.ceil(data.end) + 1)), list[str]()
    return years, yearly(data.catch, years[:-1], "catch", data.name, notes), notes


def _between(early: Tensor, late: Tensor, fraction: Tensor, log_q: Tensor) -> Tensor:
    return log_q + early + fraction * (late - early)


def _first_or(state: Tensor, is_first: Tensor, first: Tensor) -> Tensor:
    return state + is_first * (first - state)


class Discrete(BiomassModel, HasOneStepRules, HasKnownInputs, HasQualifiedObjective):
    """The four estimators, for any yearly production. A subclass gives `production` and its parameters.

    The states, where there are any, are log B from the second year on.
    """

    catch: Tensor
    index_years: Tensor
    index_fractions: Tensor

    def __init__(
        self,
        data: Catches,
        options: dict[str, Any],
        own: Mapping[str, Parameter],
        path: np.ndarray,
        years: list[int],
        known: Mapping[str, np.ndarray],
    ) -> None:
        """`path` is log B by year at the starting values `own`."""
        self.estimator, self.errors, alpha = (
            options["estimator"],
            options.get("process_error", "lognormal"),
            options["alpha"],
        )
        check_choice("estimator", self.estimator, ESTIMATORS)
        check_choice("process_error", self.errors, ("lognormal", "additive")[: 1 + (self.estimator == "process")])
        check_positive(alpha=alpha)
        self.has_states = self.estimator in ("total", "state-space")
        if alpha is not None and not self.has_states:
            raise InputError("alpha applies to the total and state-space estimators only; remove it")
        self.alpha = alpha or (1.0 if self.estimator == "total" else None)
        table = observation_list(data, with_catches=False)
        times = table["year"].to_numpy() - years[0]
        if self.estimator == "process" and (len(data.indices) > 1 or (times % 1 != 0).any()):
            raise InputError("the process estimator needs one index, at the start of each year; choose state-space")

        residuals = (table["value"] - np.interp(times, range(len(years)), path)).groupby(table["fleet"])
        names = list(data.indices)
        log_q, sd = residuals.mean()[names], residuals.std()[names].fillna(0.2).clip(0.05)
        parameters = {
            **own,
            "log_q": Parameter(log_q.tolist(), meanings=[f"log catchability, {x}" for x in names], advice=CONTRAST),
        }
        if self.estimator != "observation":
            start = math.log(0.1) + (table["value"].mean() if self.errors == "additive" else 0)
            lower = math.log(_LEAST_PROCESS_SD) if self.estimator == "state-space" else -math.inf
            parameters["log_sd_process"] = Parameter(
                start, lower, meanings=["log sd of the process error"], advice=RATIOS
            )
        if self.estimator != "process" and self.alpha is None:
            meanings = [f"log observation sd, {name}" for name in names]
            parameters["log_sd_index"] = Parameter(np.log(sd).tolist(), meanings=meanings, advice=RATIOS)
        super().__init__(data, table, options, parameters, path[1:, None] if self.has_states else None, years, known)
        self.times = self.years[1:]
        whole = np.minimum(times.astype(int), len(years) - 2)
        self.register_buffer("index_years", tensor_of(whole))
        self.register_buffer("index_fractions", tensor_of(times - whole)[None])
        self._index_times = times.astype(int).tolist()

    def production(self, theta: dict[str, Tensor]) -> tuple[Callable[..., Tensor], list[Any]]:
        """An elementwise function from log B and some arguments to g(B) / B, and those: [member] or [member, year]."""
        raise NotImplementedError

    def log_first(self, theta: dict[str, Tensor]) -> Tensor:
        return theta["log_b0"] if "log_b0" in theta else theta["log_k"]

    def _step(self, theta: dict[str, Tensor], log_biomass: Expression) -> Term:
        """Next year's log biomass over [year]."""
        growth, arguments = self.production(theta)

        def step(log_b: Tensor, catch: Tensor, log_first: Tensor, *others: Tensor) -> Tensor:
            return log_first + log_floored((log_b.exp() * (1 + growth(log_b, *others)) - catch) * torch.exp(-log_first))

        return Term(step, log_biomass, self.catch, self.log_first(theta), *arguments)

    def _path(self, theta: dict[str, Tensor], revise: Revise = lambda _, x: x, taken: Revise | None = None) -> Tensor:
        """Log B [member, year], stepped forwards.

        From a year and its log B, `revise` may give another log B, and `taken` then another catch.
        """
        term = self._step(theta, 0.0)
        columns = [x.unbind(1) if x.ndim == 2 else [x] * self.catch.shape[1] for x in term.arguments[1:]]
        path = [revise(0, self.log_first(theta))]
        for year, (catch, *arguments) in enumerate(zip(*columns, strict=True)):
            catch = catch if taken is None else taken(year, path[-1])
            path.append(revise(year + 1, term.function(path[-1], catch, *arguments)))
        return torch.stack(torch.broadcast_tensors(*path), 1)

    def _from_index(self, theta: dict[str, Tensor], observed: Tensor) -> tuple[Tensor, Tensor]:
        """For the process estimator: log B = log I − log q where there is an index, and what was predicted for it."""
        cells, predicted = {year: cell for cell, year in enumerate(self._index_times)}, []

        def revise(year: int, expected: Tensor) -> Tensor:
            if year not in cells:
                return expected
            predicted.append(expected)
            value = observed[:, cells[year]]
            return torch.where(value.isnan(), expected, value.nan_to_num(posinf=torch.inf) - theta["log_q"][:, 0])

        return self._path(theta, revise), torch.stack(torch.broadcast_tensors(*predicted), 1)

    def log_biomass(self, theta: dict[str, Tensor]) -> Expression:
        """Over [year]."""
        if self.estimator == "process":
            return self._from_index(theta, self.observed)[0]
        if not self.has_states:
            return self._path(theta)
        year = torch.arange(len(self.years), device=self.catch.device)
        return Term(
            _first_or, self.latent[(year - 1).clamp(min=0), 0], (year == 0).to(self.catch)[None], self.log_first(theta)
        )

    def process(self, theta: dict[str, Tensor]) -> Sequence[Normal]:
        if not self.has_states:
            return []
        mean = self._step(theta, take(self.log_biomass(theta), -1, slice(None, -1)))
        return [Normal(self.latent, as_column(mean), theta["log_sd_process"])]

    def _log_sd_index(self, theta: dict[str, Tensor]) -> Tensor:
        if self.alpha is None:
            return theta["log_sd_index"][:, self.index_numbers]
        return theta["log_sd_process"][:, None] + math.log(self.alpha)

    def observations(self, theta: dict[str, Tensor]) -> Sequence[Observed]:
        log_q = theta["log_q"][:, self.index_numbers]
        if self.estimator == "process":
            return [self._next_index(theta, log_q)]
        biomass = self.log_biomass(theta)
        ends = [take(biomass, -1, self.index_years + later) for later in (0, 1)]
        return [
            Observed(self.index_cells, Term(_between, *ends, self.index_fractions, log_q), self._log_sd_index(theta))
        ]

    def _next_index(self, theta: dict[str, Tensor], log_q: Tensor) -> Observed:
        """Each index value given the one before. After a gap of k years its variance is k times as large."""
        mean = (self._from_index(theta, self.observed)[1] + log_q)[:, 1:]
        time, seen = self.index_years + self.index_fractions, ~self.observed.isnan()
        gap = (time[:, 1:] - torch.where(seen, time, time[:, :1]).cummax(1).values[:, :-1]).clamp(min=1)
        log_sd, value = (
            theta["log_sd_process"][:, None] + gap.log() / 2,
            self.observed[:, 1:].nan_to_num(posinf=torch.inf),
        )
        if self.errors == "additive":
            # A normal error on I, as a density of log I, so that the likelihoods compare.
            mean = torch.where(seen[:, 1:], value + torch.expm1(mean - value), mean)
            log_sd = log_sd - value
        return Observed(self.index_cells[1:], mean, log_sd)

    def terms(self, theta: dict[str, Tensor]) -> Sequence[Density]:
        if self.estimator != "total":
            return super().terms(theta)
        # The steps after a peel's end fit perfectly. Not being integrated out, they would shrink the sd.
        idle_steps = (~self.within_horizon()).sum(1)
        return [*super().terms(theta), Maximised(), -idle_steps * (theta["log_sd_process"] + HALF_LOG_TWO_PI)]

    def why_no_aic(self) -> str:
        if self.estimator == "total":
            return "the total estimator maximises over the biomasses, where a likelihood integrates them out"
        return ""

    def scored_observations(self) -> Tensor:
        if self.estimator != "process":
            return self.observed
        return torch.nn.functional.pad(self.observed[:, 1:], (1, 0), value=torch.nan)

    def definitions(self) -> dict[str, str]:
        return dict.fromkeys(("log_f", "log_fmsy"), "a share of the year's first biomass")

    def last_input_year(self) -> float:
        times, _ = self._structure["catch"]
        return times[-1]

    def with_inputs_until(self, last_years: Tensor) -> Self:
        """Later catches are filled in with the last, as when an index runs on after the catches in a file."""
        last = (last_years - self.years[0]).long().clamp(min=0)
        sources = torch.arange(self.catch.shape[1], device=last.device).minimum(last[:, None])
        return self.replace({"catch": self.catch.expand(len(last), -1).gather(1, sources)})

    def first_state_prior(self) -> list[Density]:
        return []

    settling_years = 0

    def simulated(self, state_noise: Tensor | None, observation_noise: Tensor) -> Self:
        """The real catches would drive many new paths to extinction, so there they follow the latest simulated index.

        Following the true biomass instead would make the catches carry news of it, which the likelihood denies.
        """
        if self.estimator != "process" and (state_noise is None or not self.has_states):
            return super().simulated(None, observation_noise)
        theta = self.theta.unpack(self.theta.values.detach())
        fitted = evaluate(self.log_biomass(theta), self.member_states())
        if state_noise is None or self.estimator == "process":
            rates = self.catch / fitted[:, :-1].exp()
            path, observed = self._drawn_index(theta, rates, observation_noise)
            return self.replace({"observed": observed, "catch": rates * path[:, :-1].exp()})
        shocks = theta["log_sd_process"].exp()[:, None] * torch.nn.functional.pad(state_noise[..., 0], (1, 0))
        errors = self._log_sd_index(theta).exp() * observation_noise + 0 * self.observed
        departures, signals = torch.zeros_like(fitted), [torch.zeros_like(fitted[:, 0])]

        def taken(year: int, log_biomass: Tensor) -> Tensor:
            departures[:, year] = log_biomass - fitted[:, year]
            ends = (departures[:, self.index_years + later] for later in (0, 1))
            seen = _between(*ends, self.index_fractions, errors)  # type: ignore[call-arg]
            signal = seen.masked_fill((self.index_years + self.index_fractions).ceil() != year, torch.nan).nanmean(1)
            signals.append(torch.where(signal.isnan(), signals[-1], signal))
            return self.catch[:, year] * signals[-1].exp()

        path = self._path(theta, lambda year, expected: expected + shocks[:, year], taken)
        drawn = self.replace({"states": path[:, 1:, None], "catch": self.catch * torch.stack(signals[1:], 1).exp()})
        return drawn.simulated(None, observation_noise)

    def with_inputs_of(self, simulated: Model) -> Self:
        if isinstance(simulated, Discrete) and simulated.years == self.years:
            return self.replace({"catch": simulated.catch})
        table = simulated.observation_table()
        cells = pd.Series(table.index, table["year"])[(table["kind"] == "catch").to_numpy()]
        if not cells.index.is_unique or not set(self.years[:-1]) <= set(cells.index):
            raise InputError("this model needs a simulated catch for each of its years; give both models the same data")
        catch = simulated.observed[:, cells[self.years[:-1]].tolist()].exp()
        return self.replace({"catch": torch.where(catch.isnan(), self.catch, catch)})

    def _drawn_index(self, theta: dict[str, Tensor], rates: Tensor, observation_noise: Tensor) -> tuple[Tensor, Tensor]:
        """For the process estimator: a path of log B, and the index that is proportional to it."""
        observed, log_q = self.observed.expand(len(self), -1).clone(), theta["log_q"][:, 0]
        cells = {year: cell for cell, year in enumerate(self._index_times)}
        log_sd = self._next_index(theta, theta["log_q"]).log_sd + (observed[:, 1:] if self.errors == "additive" else 0)

        def revise(year: int, expected: Tensor) -> Tensor:
            cell = cells.get(year)
            if cell is None:
                return expected
            if cell:
                error, mean = log_sd[:, cell - 1].exp() * observation_noise[:, cell], expected + log_q
                drawn = mean + (log_floored(1 + error / mean.exp()) if self.errors == "additive" else error)
                observed[:, cell] = torch.where(observed[:, cell].isnan(), torch.nan, drawn)
            return torch.where(observed[:, cell].isnan(), expected, observed[:, cell] - log_q)

        return self._path(theta, revise, lambda year, log_b: rates[:, year] * log_b.exp()), observed

    def state_names(self) -> list[str]:
        return ["logB"]

    def biomass_and_harvest(self, theta: dict[str, Tensor]) -> dict[str, Expression]:
        """The harvest rate is the year's catch over its first biomass."""
        biomass = self.log_biomass(theta)
        catch = torch.nn.functional.pad(self.catch, (0, 1), value=torch.nan)
        return {"log_biomass": biomass, "log_f": Term(torch.sub, catch.log(), biomass)}

    def diagnostics(self, estimates: Estimates) -> list[Diagnostic]:
        path = estimates.derived["log_biomass"]
        collapsed = ((path - path[:, :1] < math.log(FLOOR)) & self.within_horizon()).any(1)
        text = f"the catches exceed what this stock could have supplied; {CONTRAST}"
        diagnostics = [*super().diagnostics(estimates), Diagnostic(collapsed, text, fatal=True)]
        if self.estimator == "state-space":
            vanished = estimates.roles[:, self.theta.columns("log_sd_process")[0]] == Role.AT_BOUND
            diagnostics.append(
                Diagnostic(vanished, "no process error was found, so the limits may be far too narrow; set alpha")
            )
        return diagnostics

    def _typical_growth(self, theta: dict[str, Tensor], log_biomass: Tensor) -> Tensor:
        growth, arguments = self.production(theta)
        return growth(log_biomass, *(x.mean(1) if x.ndim == 2 else x for x in arguments))

    def process_sd(self, theta: dict[str, Tensor]) -> Tensor | float:
        if self.errors == "additive":
            raise InputError("an additive process error cannot be projected with noise; choose the lognormal one")
        return theta["log_sd_process"].exp() if "log_sd_process" in theta else 0.0

    def observation_errors(self, theta: dict[str, Tensor]) -> tuple[Tensor, Tensor, Tensor | float]:
        sd = (
            theta["log_sd_index"].exp()
            if "log_sd_index" in theta
            else theta["log_sd_process"].exp()[:, None] * (self.alpha or 0)
        )
        return theta["log_q"], sd.expand_as(theta["log_q"]), 0.0

    def surplus(self, theta: dict[str, Tensor], log_biomass: Tensor) -> Tensor:
        return log_biomass.exp() * self._typical_growth(theta, log_biomass)

    def advance(self, theta: dict[str, Tensor], log_biomass: Tensor, rate: Tensor) -> tuple[Tensor, Tensor]:
        left = 1 + self._typical_growth(theta, log_biomass) - rate
        return log_biomass + log_floored(left), rate * log_biomass.exp()

    highest_rate = 0.95

    def extra_numbers(self) -> int:
        return 100 * len(self.years)
