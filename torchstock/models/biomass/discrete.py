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
from torchstock.engine.autodiff.densities import HALF_LOG_TWO_PI, Density, Maximised, Normal
from torchstock.engine.autodiff.terms import Expression, Term, as_column, evaluate, take
from torchstock.engine.batched import tensor_of
from torchstock.engine.optimise.estimates import Estimates, Role
from torchstock.engine.parameters import Parameter
from torchstock.errors import InputError
from torchstock.fitting.capabilities import HasKnownInputs, HasOneStepRules, HasQualifiedObjective
from torchstock.fitting.model import Diagnostic, Model, Observed
from torchstock.models.biomass.base import CONTRAST, RATIOS, BiomassModel, observation_list
from torchstock.models.biomass.discrete_simulation import path_of_index, path_under_feedback
from torchstock.models.biomass.floor import FLOOR, log_floored

ESTIMATORS = ("observation", "process", "total", "state-space")
Revise = Callable[[int, Tensor], Tensor]
_LEAST_PROCESS_SD = 0.005  # under it a depleted stock's likelihood is a knife's edge in K
_START_PROCESS_SD = 0.1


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
    settling_years = 0
    highest_rate = 0.95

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
        self.estimator = options["estimator"]
        self.errors = options.get("process_error", "lognormal")
        alpha = options["alpha"]
        check_choice("estimator", self.estimator, ESTIMATORS)
        is_process = self.estimator == "process"
        check_choice("process_error", self.errors, ("lognormal", "additive") if is_process else ("lognormal",))
        check_positive(alpha=alpha)
        self.has_states = self.estimator in ("total", "state-space")
        if alpha is not None and not self.has_states:
            raise InputError("alpha applies to the total and state-space estimators only; remove it")
        self.alpha = 1.0 if alpha is None and self.estimator == "total" else alpha
        table = observation_list(data, with_catches=False)
        times = table["year"].to_numpy() - years[0]
        if is_process and (len(data.indices) > 1 or (times % 1 != 0).any()):
            raise InputError("the process estimator needs one index, at the start of each year; choose state-space")

        log_biomass = np.interp(times, range(len(years)), path)
        parameters = {**own, **self._error_parameters(table, log_biomass, list(data.indices))}
        super().__init__(data, table, options, parameters, path[1:, None] if self.has_states else None, years, known)
        self.times = self.years[1:]
        whole = np.minimum(times.astype(int), len(years) - 2)
        self.register_buffer("index_years", tensor_of(whole))
        self.register_buffer("index_fractions", tensor_of(times - whole)[None])
        self.cell_of_year = {year: cell for cell, year in enumerate(times.astype(int).tolist())}

    def _error_parameters(self, table: pd.DataFrame, log_biomass: np.ndarray, names: list[str]) -> dict[str, Parameter]:
        """The catchabilities and the sds, which start from the indices' misfit to `log_biomass` [observation]."""
        residuals = (table["value"] - log_biomass).groupby(table["fleet"])
        meanings = [f"log catchability, {name}" for name in names]
        found = {"log_q": Parameter(residuals.mean()[names].tolist(), meanings=meanings, advice=CONTRAST)}
        if self.estimator != "observation":
            start = math.log(_START_PROCESS_SD)
            if self.errors == "additive":
                start += table["value"].mean()  # such an error is in the index's units
            lower = math.log(_LEAST_PROCESS_SD) if self.estimator == "state-space" else -math.inf
            found["log_sd_process"] = Parameter(start, lower, meanings=["log sd of the process error"], advice=RATIOS)
        if self.estimator != "process" and self.alpha is None:
            sds = residuals.std()[names].fillna(0.2).clip(0.05)
            meanings = [f"log observation sd, {name}" for name in names]
            found["log_sd_index"] = Parameter(np.log(sds).tolist(), meanings=meanings, advice=RATIOS)
        return found

    def production(self, theta: dict[str, Tensor]) -> tuple[Callable[..., Tensor], list[Any]]:
        """An elementwise function from log B and some arguments to g(B) / B, and those: [member] or [member, year]."""
        raise NotImplementedError

    def log_first(self, theta: dict[str, Tensor]) -> Tensor:
        return theta["log_b0"] if "log_b0" in theta else theta["log_k"]

    def _step(self, theta: dict[str, Tensor], log_biomass: Expression) -> Term:
        """Next year's log biomass over [year]."""
        growth, arguments = self.production(theta)

        def step(log_b: Tensor, catch: Tensor, log_first: Tensor, *others: Tensor) -> Tensor:
            left = log_b.exp() * (1 + growth(log_b, *others)) - catch
            return log_first + log_floored(left * torch.exp(-log_first))

        return Term(step, log_biomass, self.catch, self.log_first(theta), *arguments)

    def path(self, theta: dict[str, Tensor], revise: Revise = lambda _, x: x, taken: Revise | None = None) -> Tensor:
        """Log B [member, year], stepped forwards.

        From a year and its log B, `revise` may give another log B, and `taken` then another catch.
        """
        term = self._step(theta, 0.0)
        years = self.catch.shape[1]
        by_year = [each.unbind(1) if each.ndim == 2 else [each] * years for each in term.arguments[1:]]
        path = [revise(0, self.log_first(theta))]
        for year, (known_catch, *arguments) in enumerate(zip(*by_year, strict=True)):
            catch = known_catch if taken is None else taken(year, path[-1])
            expected = term.function(path[-1], catch, *arguments)
            path.append(revise(year + 1, expected))
        return torch.stack(torch.broadcast_tensors(*path), 1)

    def _from_index(self, theta: dict[str, Tensor], observed: Tensor) -> tuple[Tensor, Tensor]:
        """For the process estimator: log B = log I − log q where there is an index, and what was predicted for it."""
        predicted = []

        def revise(year: int, expected: Tensor) -> Tensor:
            if year not in self.cell_of_year:
                return expected
            predicted.append(expected)
            value = observed[:, self.cell_of_year[year]]
            return torch.where(value.isnan(), expected, value.nan_to_num(posinf=torch.inf) - theta["log_q"][:, 0])

        path = self.path(theta, revise)
        return path, torch.stack(torch.broadcast_tensors(*predicted), 1)

    def log_biomass(self, theta: dict[str, Tensor]) -> Expression:
        """Over [year]."""
        if self.estimator == "process":
            return self._from_index(theta, self.observed)[0]
        if not self.has_states:
            return self.path(theta)
        year = torch.arange(len(self.years), device=self.catch.device)
        state = self.latent[(year - 1).clamp(min=0), 0]
        is_first = (year == 0).to(self.catch)[None]
        return Term(_first_or, state, is_first, self.log_first(theta))

    def process(self, theta: dict[str, Tensor]) -> Sequence[Normal]:
        if not self.has_states:
            return []
        mean = self._step(theta, take(self.log_biomass(theta), -1, slice(None, -1)))
        return [Normal(self.latent, as_column(mean), theta["log_sd_process"])]

    def log_sd_of_indices(self, theta: dict[str, Tensor]) -> Tensor:
        """[member, observation or 1]"""
        if self.alpha is None:
            return theta["log_sd_index"][:, self.index_numbers]
        return theta["log_sd_process"][:, None] + math.log(self.alpha)

    def observations(self, theta: dict[str, Tensor]) -> Sequence[Observed]:
        log_q = theta["log_q"][:, self.index_numbers]
        if self.estimator == "process":
            return [self.next_index(theta, log_q)]
        biomass = self.log_biomass(theta)
        early = take(biomass, -1, self.index_years)
        late = take(biomass, -1, self.index_years + 1)
        mean = Term(_between, early, late, self.index_fractions, log_q)
        return [Observed(self.index_cells, mean, self.log_sd_of_indices(theta))]

    def next_index(self, theta: dict[str, Tensor], log_q: Tensor) -> Observed:
        """Each index value given the one before. After a gap of k years its variance is k times as large."""
        _, predicted = self._from_index(theta, self.observed)
        mean = (predicted + log_q)[:, 1:]
        time = self.index_years + self.index_fractions
        seen = ~self.observed.isnan()
        last_seen = torch.where(seen, time, time[:, :1]).cummax(1).values
        gap = (time[:, 1:] - last_seen[:, :-1]).clamp(min=1)
        log_sd = theta["log_sd_process"][:, None] + gap.log() / 2
        value = self.observed[:, 1:].nan_to_num(posinf=torch.inf)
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

    def simulated(self, state_noise: Tensor | None, observation_noise: Tensor) -> Self:
        """A new path gets new catches; see `discrete_simulation`."""
        theta = self.theta.unpack(self.theta.values.detach())
        if self.estimator == "process":
            fitted = evaluate(self.log_biomass(theta), self.member_states())
            rates = self.catch / fitted[:, :-1].exp()
            path, observed = path_of_index(self, theta, rates, observation_noise)
            return self.replace({"observed": observed, "catch": rates * path[:, :-1].exp()})
        if state_noise is None or not self.has_states:
            return super().simulated(None, observation_noise)
        fitted = evaluate(self.log_biomass(theta), self.member_states())
        path, catch = path_under_feedback(self, theta, fitted, state_noise, observation_noise)
        return self.replace({"states": path[:, 1:, None], "catch": catch}).simulated(None, observation_noise)

    def with_inputs_of(self, simulated: Model) -> Self:
        if isinstance(simulated, Discrete) and simulated.years == self.years:
            return self.replace({"catch": simulated.catch})
        table = simulated.observation_table()
        cells = pd.Series(table.index, table["year"])[(table["kind"] == "catch").to_numpy()]
        if not cells.index.is_unique or not set(self.years[:-1]) <= set(cells.index):
            raise InputError("this model needs a simulated catch for each of its years; give both models the same data")
        catch = simulated.observed[:, cells[self.years[:-1]].tolist()].exp()
        return self.replace({"catch": torch.where(catch.isnan(), self.catch, catch)})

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
            text = "no process error was found, so the limits may be far too narrow; set alpha"
            diagnostics.append(Diagnostic(vanished, text))
        return diagnostics

    def _typical_growth(self, theta: dict[str, Tensor], log_biomass: Tensor) -> Tensor:
        growth, arguments = self.production(theta)
        return growth(log_biomass, *(x.mean(1) if x.ndim == 2 else x for x in arguments))

    def process_sd(self, theta: dict[str, Tensor]) -> Tensor | float:
        if self.errors == "additive":
            raise InputError("an additive process error cannot be projected with noise; choose the lognormal one")
        return theta["log_sd_process"].exp() if "log_sd_process" in theta else 0.0

    def observation_errors(self, theta: dict[str, Tensor]) -> tuple[Tensor, Tensor, Tensor | float]:
        if "log_sd_index" in theta:
            sd = theta["log_sd_index"].exp()
        elif self.alpha is None:
            sd = torch.zeros_like(theta["log_q"])  # the process estimator takes its index as exact
        else:
            sd = theta["log_sd_process"].exp()[:, None] * self.alpha
        return theta["log_q"], sd.expand_as(theta["log_q"]), 0.0

    def surplus(self, theta: dict[str, Tensor], log_biomass: Tensor) -> Tensor:
        return log_biomass.exp() * self._typical_growth(theta, log_biomass)

    def advance(self, theta: dict[str, Tensor], log_biomass: Tensor, rate: Tensor) -> tuple[Tensor, Tensor]:
        left = 1 + self._typical_growth(theta, log_biomass) - rate
        return log_biomass + log_floored(left), rate * log_biomass.exp()

    def extra_numbers(self) -> int:
        return 100 * len(self.years)
