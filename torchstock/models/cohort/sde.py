"""Cohorts in continuous time, with noise in both mortalities (Kvist 1999, chapter 6)."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchstock.checks import check_flags, check_number
from torchstock.data.periods import period_covariances
from torchstock.data.stock import Stock
from torchstock.engine.autodiff.densities import Density, Normal
from torchstock.engine.autodiff.terms import Expression, Term, evaluate, take
from torchstock.engine.batched import tensor_of
from torchstock.errors import InputError
from torchstock.fitting.at_age import AgeTable, fitted_tables
from torchstock.fitting.capabilities import WIDE_SD, HasAgeTables, HasOneStepRules
from torchstock.fitting.model import Observed, Process
from torchstock.models.age import equations
from torchstock.models.age.age_tables import stock_tables
from torchstock.models.age.equations import Cohort, total
from torchstock.models.age.population import Population, Years
from torchstock.models.cohort import sde_setup
from torchstock.models.cohort.backwards import LEAST_Z
from torchstock.models.cohort.base import (
    AGE_SERIES,
    CELL,
    checked_stock,
    chosen_surveys,
    described_fleets,
    fbar_of,
    last_but_one,
    placeholder_stock,
    with_one_catch,
)
from torchstock.models.cohort.sde_grid import Steps, padded_groups, periods_of

_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(24)  # by which the availability is averaged over a step


def _log_sum(logs: Sequence[Tensor], weights: Sequence[Tensor]) -> Tensor:
    parts = [weight * each.exp() for each, weight in zip(logs, weights, strict=True)]
    return total(parts).clamp(min=1e-300).log()  # all the weights are zero where there was no fishing


def _log_next(one: Cohort, joining: Cohort, joins: Tensor, carried: Tensor, shift: Tensor) -> Tensor:
    """The survivors, with those that join a plus group; recruits are not `carried` over, and have only the `shift`."""
    own = equations.log_alive(one, 1.0)
    other = equations.log_alive(joining, 1.0)
    log_survivors = own + torch.log1p(joins * torch.exp(other - own))
    return carried * log_survivors + shift


def _input_notes(stock: Stock, catch: pd.DataFrame, fbar: Sequence[int]) -> list[str]:
    notes = [f"Fbar is over ages {fbar[0]}-{fbar[1]}, and is the sum over the year's steps."]
    if stock.periods is None:
        notes.append("There is no periods.csv, so effort is taken as constant.")
    zeros = int((catch == 0).to_numpy().sum())
    if zeros:
        notes.append(f"catch: {zeros} cell(s) of zero are treated as missing.")
    return notes


class CohortSDE(HasAgeTables, HasOneStepRules, family="cohort-sde"):
    """dN = −(f (dt + σ_f dw) + m dt + σ_m dw') N, with f = q E s a and d log q = Θ dt + σ_q dw''.

    A step's states are log N at its start, the log of the F that it realised, by age, and log q. All cohorts share the
    parameters. The catches are the stock's `periods`, or else its years, with constant effort.

    Args:
        seasonal: estimate the availability a = exp(κ (cos 2π(t − peak) − 1)), with a κ and a peak for each age. It
            multiplies any availability that the periods supply.
        buried_mortality: the natural mortality of the fish that are not available, as a multiple of M.
        flat_from: the selection s is 1 from this age on; by default the last but one.
        plus_group, fleets, fbar: as for `Separable`.
    """

    yearly_quantities = (*AGE_SERIES, "log_catchability")
    population: Population
    supplied: Tensor
    """[member, step, age], the availability that the periods give."""
    effort: Tensor
    covariances: Tensor
    nodes: Tensor
    length: Tensor
    step_years: Tensor
    new_year: Tensor
    period_steps: Tensor
    period_counts: Tensor
    year_steps: Tensor
    year_counts: Tensor
    catch_cells: Tensor

    def __init__(
        self,
        stock: Stock,
        *,
        seasonal: bool = False,
        buried_mortality: float = 1.0,
        flat_from: int | None = None,
        plus_group: bool = True,
        fleets: Sequence[str] | None = None,
        fbar: Sequence[int] | None = None,
    ) -> None:
        check_flags(seasonal=seasonal, plus_group=plus_group)
        check_number("buried_mortality", buried_mortality, 0)
        fbar = fbar_of(checked_stock(stock, "CohortSDE"), fbar)
        stock = with_one_catch(chosen_surveys(stock, fleets))
        ages = stock.ages
        periods = periods_of(stock)
        sde_setup.check_surveys(stock)
        if flat_from is None:
            flat_from = last_but_one(ages)
        check_number("flat_from", flat_from, ages[0], ages[-1], whole=True)
        steps = Steps.of(periods, stock.years)
        if seasonal and steps.length[steps.effort > 0].min() > 0.5:
            raise InputError("seasonal availability needs catches by season; add periods.csv, or remove the setting")

        catch = sde_setup.by_period(periods, "catch", ages)
        table = sde_setup.observation_table(stock, catch)
        covariances = period_covariances(periods, ages)
        arrays = {
            "observed": table["value"],
            "effort": steps.effort,
            "supplied": sde_setup.supplied_availability(periods, steps, ages),
            "covariances": covariances,
        }
        data = {name: tensor_of(array)[None] for name, array in arrays.items()}
        states = sde_setup.starting_states(stock, steps, catch.to_numpy())
        parameters = sde_setup.declared_parameters(stock, flat_from, seasonal, float(states[:, 0].mean()))
        super().__init__(parameters, tensor_of(states)[None], data, stock.years)

        self.labels = [stock.name]
        self.ages = ages
        self.times = steps.start.tolist()
        self.plus_group = plus_group
        self.buried_mortality = buried_mortality
        self.population = Population(stock, np.arange(len(ages))[None], range(fbar[0], fbar[1] + 1), states.shape[1])
        self._table = table[CELL]
        self._register_steps(steps, period_count=len(catch))
        self._register_fleets(stock, steps)
        self._structure = {
            "fleets": described_fleets(stock),
            "periods": periods.groupby("start", as_index=False)["end"].first().to_dict("list"),
            "config": {
                "seasonal": seasonal,
                "buried_mortality": buried_mortality,
                "flat_from": flat_from,
                "plus_group": plus_group,
                "fbar": fbar,
            },
            "spawning": self.population.spawning(),
            "supplied": bool(np.isfinite(covariances).any()),
        }
        self._notes = _input_notes(stock, catch, fbar)
        # This sd is only for the catches that come without a covariance.
        has_catch = (catch > 0).any(axis=1)
        if np.isfinite(covariances[has_catch]).all():
            self.theta.fix("log_sd_catch")
        self._centre_catchabilities()

    def _register_steps(self, steps: Steps, period_count: int) -> None:
        """The time grid, and which steps make up each period and each year."""
        period_steps, period_counts = padded_groups(steps.period, period_count)
        year_steps, year_counts = padded_groups(steps.year, len(self.years))
        time_of_year = steps.start[:, None] % 1
        buffers = {
            "length": steps.length,
            "step_years": steps.year,
            "new_year": np.diff(steps.year) > 0,
            "nodes": time_of_year + steps.length[:, None] * (_NODES + 1) / 2,  # moved from [−1, 1] to each step
            "period_steps": period_steps,
            "period_counts": period_counts,
            "year_steps": year_steps,
            "year_counts": year_counts,
        }
        for name, values in buffers.items():
            self.register_buffer(name, tensor_of(values))

    def _register_fleets(self, stock: Stock, steps: Steps) -> None:
        """Each fleet's cells, and for a survey the step that it falls in and the part of that which has passed."""
        self.register_buffer("catch_cells", tensor_of(sde_setup.places_of(self._table, "catch", len(self.ages))))
        self._surveys = []
        for number, fleet in enumerate(stock.surveys, 1):
            times = np.array(fleet.years) + min(fleet.time, 1 - 1e-9)  # the end of a year is still of that year
            within = np.searchsorted(steps.start, times, side="right") - 1
            passed = (times - steps.start[within]) / steps.length[within]
            cells = sde_setup.places_of(self._table, fleet.name, len(fleet.ages))
            self.register_buffer(f"cells_{number}", tensor_of(cells))
            self.register_buffer(f"steps_{number}", tensor_of(within))
            self.register_buffer(f"parts_{number}", tensor_of(passed[None, :, None]))
            self._surveys.append(slice(fleet.ages[0] - self.ages[0], fleet.ages[-1] - self.ages[0] + 1))

    @torch.no_grad()
    def _centre_catchabilities(self) -> None:
        """Start each survey's catchabilities where its residuals average zero."""
        means = []
        for survey in self._survey_observations(self.theta.unpack()):
            residuals = self.observed[:, survey.cells] - evaluate(survey.mean, self.states)
            means.append(residuals.nanmean(1))
        if means:
            self.theta.start("log_survey_q", torch.cat(means, 1).nan_to_num())

    def availability(self, theta: dict[str, Tensor]) -> Tensor:
        """a [member, step, age], the mean over each step."""
        if "log_kappa" not in theta:
            return self.supplied
        cycle = torch.cos(2 * math.pi * (self.nodes[..., None] - theta["peak"][:, None, None]))
        at_nodes = torch.exp(theta["log_kappa"].exp()[:, None, None] * (cycle - 1))
        mean = at_nodes.mT @ at_nodes.new_tensor(_NODE_WEIGHTS / 2)
        return self.supplied * mean

    def _fished(self) -> Tensor:
        """[member, step, age], 1 where there is both effort and fish that are available to it."""
        return (self.effort[..., None] * self.supplied > 0).to(self.effort)

    def _fished_by_year(self) -> Tensor:
        """The same as [member, year, place, age], and 0 in the places that only fill a year up."""
        return self._fished()[:, self.year_steps] * self.year_counts[..., None]

    def _cohorts(self, theta: dict[str, Tensor], steps: Tensor, ages: Tensor | slice) -> Cohort:
        """F and M are those of the whole step. `steps` and `ages` index [step, age] together."""
        available = self.availability(theta)
        m = self.population.natural_mortality[:, self.step_years] * self.length[:, None]
        m = m * (available + (1 - available) * self.buried_mortality)
        count = len(self.ages)
        log_n = self.latent[:, :count][steps, ages]
        log_f = self.latent[:, count:-1][steps, ages]
        fished = self._fished()[:, steps, ages]
        return Cohort(log_n, [log_f], [fished], m[:, steps, ages].clamp(min=LEAST_Z))

    def _fishing(self, theta: dict[str, Tensor], steps: slice) -> Normal:
        """The integral of f (dt + σ_f dw) is normal. This lognormal has its mean and variance, and stays above 0."""
        count = len(self.ages)
        fished = self._fished()[:, steps]
        exposure = (self.effort[..., None] * self.availability(theta))[:, steps]
        exposure = torch.where(fished > 0, exposure, 1.0)
        # The integral's squared CV is σ_f² / length, which gives its log this variance.
        variance = torch.log1p(torch.exp(2 * theta["log_sd_f"])[:, None, None] / self.length[steps, None])
        flat_ages = count - theta["log_selection"].shape[1]
        log_selection = pad(theta["log_selection"], (0, flat_ages))[:, None]
        log_f_per_q = exposure.log() + log_selection - variance / 2
        log_q = self.latent[steps, -1:]
        # Without fishing the state is idle, and standard normal.
        mean = Term(torch.addcmul, fished * log_f_per_q, fished, log_q)
        log_sd = fished * variance.log() / 2
        return Normal(self.latent[steps, count:-1], mean, log_sd)

    def _catchability(self, theta: dict[str, Tensor]) -> Normal:
        """log q is a random walk with a trend, so a step's variance grows with its length."""
        length = self.length[:-1, None]
        drifted = Term(torch.add, self.latent[:-1, -1:], theta["trend"][:, None, None] * length)
        log_sd = theta["log_sd_q"][:, None, None] + length.log() / 2
        return Normal(self.latent[1:, -1:], drifted, log_sd)

    def _numbers(self, theta: dict[str, Tensor]) -> Normal:
        """Each step's log N from the step before. The tables here are [step, age]."""
        length = self.length[:-1, None]
        ages = torch.arange(len(self.ages), device=length.device)
        steps = torch.arange(len(length), device=length.device)[:, None]
        # At New Year the fish grow a year older, recruits arrive, and the plus group keeps its own survivors too.
        new_year = self.new_year[:, None]
        source = (ages - new_year.long()).clamp(min=0)
        is_recruit = new_year & (ages == 0)
        is_pooled = new_year & (ages == len(ages) - 1) & self.plus_group
        second_source = torch.where(is_pooled, ages, source)

        log_sd = theta["log_sd_m"][:, None, None] + length.log() / 2
        # Itô's formula takes σ_m² t / 2 from the log, so that the mean falls as exp(−Zt).
        shift = torch.where(is_recruit, theta["log_recruits"][:, None, None], -torch.exp(2 * log_sd) / 2)
        one = self._cohorts(theta, steps, source)
        joining = self._cohorts(theta, steps, second_source)
        joins = is_pooled.to(length)[None]
        carried = (~is_recruit).to(length)[None]
        mean = Term(_log_next, one, joining, joins, carried, shift)
        log_sd = torch.where(is_recruit, theta["log_sd_recruits"][:, None, None], log_sd)
        return Normal(self.latent[1:, : len(ages)], mean, log_sd)

    def process(self, theta: dict[str, Tensor]) -> Sequence[Process]:
        return [self._catchability(theta), self._numbers(theta), self._fishing(theta, slice(1, None))]

    def _log_caught(self, theta: dict[str, Tensor], steps: Tensor, weights: Tensor, ages: slice) -> Term:
        """Over [group, age], summed over the `steps` [group, place] with `weights` [member, group, place, age]."""
        cohorts = [self._cohorts(theta, each, ages) for each in steps.T]
        log_catches = [Term(equations.log_catch, cohort, 0) for cohort in cohorts]
        return Term(_log_sum, log_catches, list(weights[..., ages].unbind(2)))

    def observations(self, theta: dict[str, Tensor]) -> Sequence[Observed]:
        """Equation 6.7, on the log scale."""
        return [self._catch_observations(theta), *self._survey_observations(theta)]

    def _catch_observations(self, theta: dict[str, Tensor]) -> Observed:
        counted = self._fished()[:, self.period_steps] * self.period_counts[..., None]
        mean = self._log_caught(theta, self.period_steps, counted, slice(None))
        # A period without a supplied covariance has independent errors of the estimated sd.
        identity = torch.eye(len(self.ages), dtype=counted.dtype, device=counted.device)
        estimated = identity * torch.exp(2 * theta["log_sd_catch"])[:, None, None, None]
        covariance = torch.where(self.covariances.isnan(), estimated, self.covariances)
        sd = covariance.diagonal(dim1=2, dim2=3).sqrt()
        correlation = covariance / sd[..., None] / sd[..., None, :] if self._structure["supplied"] else None
        return Observed(self.catch_cells, mean, sd.log(), correlation)

    def _survey_observations(self, theta: dict[str, Tensor]) -> list[Observed]:
        found = []
        first = 0  # of this survey's catchabilities
        for number, ages in enumerate(self._surveys, 1):
            cells = getattr(self, f"cells_{number}")
            cohorts = self._cohorts(theta, getattr(self, f"steps_{number}"), ages)
            alive = Term(equations.log_alive, cohorts, getattr(self, f"parts_{number}"))
            end = first + cells.shape[1]
            log_q = theta["log_survey_q"][:, None, first:end]
            found.append(Observed(cells, Term(torch.add, alive, log_q), theta["log_sd_survey"][:, number - 1]))
            first = end
        return found

    def terms(self, theta: dict[str, Tensor]) -> Sequence[Density]:
        """The first recruits are like the later ones. The other first numbers, and the first q, have a flat prior."""
        recruits = Normal(self.latent[0, :1], theta["log_recruits"], theta["log_sd_recruits"])
        return [*super().terms(theta), self._fishing(theta, slice(0, 1)), recruits]

    def first_state_prior(self) -> list[Density]:
        flat = [self.latent[0, 1 : len(self.ages)], self.latent[0, -1:]]
        return [Normal(each, 0.0, self.states.new_full((1,), math.log(WIDE_SD))) for each in flat]

    def age_structure(self) -> Population:
        """By year: N on 1 January, and the sum of F over the steps."""
        count = len(self.ages)
        fished = self._fished_by_year()

        def yearly(years: Years, ages: slice | Tensor) -> Cohort:
            steps = self.year_steps[years]
            weights = fished[:, years][..., ages].unbind(2)
            log_f_by_place = [self.latent[place, count:-1][:, ages] for place in steps.T]
            log_f = Term(_log_sum, log_f_by_place, list(weights))
            log_n = self.latent[steps[:, 0], :count][:, ages]
            m = self.population.natural_mortality[:, years][..., ages]
            return Cohort(log_n, [log_f], [1.0], m)

        return self.population.with_cohorts(yearly)

    def age_tables(self) -> list[AgeTable]:
        return [*stock_tables(self, self.age_structure()), *fitted_tables(self)]

    def derived(self, theta: dict[str, Tensor]) -> Mapping[str, Expression]:
        weights = self._fished_by_year() * self.population.catch_weight[:, 0, :, None]
        ages = range(len(self.ages))
        caught = [self._log_caught(theta, self.year_steps, weights, slice(age, age + 1)) for age in ages]
        found = self.age_structure().series()
        found["log_catch"] = take(Term(equations.log_total, caught), -1, 0)
        return found | {"log_catchability": self.latent[self.year_steps[:, 0], -1]}

    def state_names(self) -> list[str]:
        return [*(f"log{name} age {age}" for name in "NF" for age in self.ages), "log q"]

    @classmethod
    def restore(cls, structure: dict[str, Any], tensors: Mapping[str, Tensor]) -> Self:
        stock = placeholder_stock(structure["fleets"], tensors)
        periods = pd.DataFrame(structure["periods"]).merge(pd.DataFrame({"age": stock.ages}), how="cross")
        model = cls(replace(stock, periods=periods.assign(catch=1.0, effort=1.0)), **structure["config"])
        model._structure = structure
        model._notes = []
        return model
