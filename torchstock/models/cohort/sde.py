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
from torchstock.engine.parameters import Parameter
from torchstock.errors import InputError
from torchstock.fitting.at_age import AgeTable, fitted_tables
from torchstock.fitting.capabilities import WIDE_SD, HasAgeTables, HasOneStepRules
from torchstock.fitting.model import Observed, Process
from torchstock.models.age import equations
from torchstock.models.age.age_tables import stock_tables
from torchstock.models.age.equations import Cohort, total
from torchstock.models.age.population import Population, Years
from torchstock.models.cohort.base import (
    AGE_SERIES,
    CELL,
    cells_of,
    checked_stock,
    chosen_surveys,
    described_fleets,
    fbar_of,
    placeholder_stock,
    with_one_catch,
)
from torchstock.models.cohort.sde_grid import Steps, padded_groups, periods_of

_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(24)  # by which the availability is averaged over a step
_FIRST_F = 0.4


def _log_sum(logs: Sequence[Tensor], weights: Sequence[Tensor]) -> Tensor:
    return total([weight * each.exp() for each, weight in zip(logs, weights, strict=True)]).clamp(min=1e-300).log()


def _log_next(one: Cohort, joining: Cohort, joins: Tensor, carried: Tensor, shift: Tensor) -> Tensor:
    """The survivors, with those that join a plus group; recruits are not `carried` over, and have only the `shift`."""
    own, other = equations.log_alive(one, 1.0), equations.log_alive(joining, 1.0)
    return carried * (own + torch.log1p(joins * torch.exp(other - own))) + shift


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
        ages, years, periods = stock.ages, stock.years, periods_of(stock)
        for fleet in (x for x in stock.surveys if x.kind == "aggregate" or (x.plus_group and x.ages[-1] < ages[-1])):
            raise InputError(
                f"CohortSDE takes surveys of single ages, unlike {fleet.name}; name the others in `fleets`"
            )
        flat_from = ages[-2:][0] if flat_from is None else flat_from
        check_number("flat_from", flat_from, ages[0], ages[-1], whole=True)
        steps, young = Steps.of(periods, years), ages[: flat_from - ages[0]]
        if seasonal and steps.length[steps.effort > 0].min() > 0.5:
            raise InputError("seasonal availability needs catches by season; add periods.csv, or remove the setting")

        def by_period(column: str) -> pd.DataFrame:
            return (
                periods.reindex(columns=["start", "age", column])
                .pivot(index="start", columns="age")[column]
                .reindex(columns=ages)
            )

        catch, supplied = by_period("catch"), by_period("availability").fillna(1.0).to_numpy()
        logs = np.log(catch.where(catch > 0)).rename_axis(index="year").reset_index().melt("year", var_name="age")
        table = pd.concat([logs.assign(fleet="catch", kind="catch"), *map(cells_of, stock.surveys)], ignore_index=True)
        table = table.astype({"age": int}).sort_values("year", kind="stable", ignore_index=True)
        data = {
            "observed": table["value"],
            "effort": steps.effort,
            "supplied": np.where(steps.period[:, None] >= 0, supplied[steps.period], 1.0),
            "covariances": period_covariances(periods, ages),
        }
        states = _starts(stock, steps, catch.to_numpy())
        parameters = _parameters(stock, young, seasonal, float(states[:, 0].mean()))
        super().__init__(parameters, tensor_of(states)[None], {x: tensor_of(y)[None] for x, y in data.items()}, years)

        self.labels, self.ages, self.times, self._table = [stock.name], ages, steps.start.tolist(), table[CELL]
        self.plus_group, self.buried_mortality = plus_group, buried_mortality
        self.population = Population(stock, np.arange(len(ages))[None], range(fbar[0], fbar[1] + 1), 2 * len(ages))
        buffers = {"length": steps.length, "step_years": steps.year, "new_year": np.diff(steps.year) > 0}
        buffers["nodes"] = steps.start[:, None] % 1 + steps.length[:, None] * (_NODES + 1) / 2
        buffers["period_steps"], buffers["period_counts"] = padded_groups(steps.period, len(catch))
        buffers["year_steps"], buffers["year_counts"] = padded_groups(steps.year, len(years))
        for number, fleet in enumerate(stock.fleets):
            own = table[table["fleet"] == (fleet.name if number else "catch")].sort_values(["year", "age"])
            cells = own.index.to_numpy().reshape(-1, len(fleet.ages if number else ages))
            buffers[f"cells_{number}" if number else "catch_cells"] = cells
        self._surveys = []
        for number, fleet in enumerate(stock.surveys, 1):
            times = np.array(fleet.years) + min(fleet.time, 1 - 1e-9)
            within = buffers[f"steps_{number}"] = np.searchsorted(steps.start, times, side="right") - 1
            buffers[f"parts_{number}"] = ((times - steps.start[within]) / steps.length[within])[None, :, None]
            self._surveys.append(slice(fleet.ages[0] - ages[0], fleet.ages[-1] - ages[0] + 1))
        for name, values in buffers.items():
            self.register_buffer(name, tensor_of(values))
        options = {"seasonal": seasonal, "buried_mortality": buried_mortality, "flat_from": flat_from}
        self._structure = {
            "fleets": described_fleets(stock),
            "periods": periods.groupby("start", as_index=False)["end"].first().to_dict("list"),
            "config": options | {"plus_group": plus_group, "fbar": fbar},
            "spawning": self.population.spawning(),
            "supplied": bool(np.isfinite(data["covariances"]).any()),
        }
        self._notes = [f"Fbar is over ages {fbar[0]}-{fbar[1]}, and is the sum over the year's steps."]
        self._notes += ["There is no periods.csv, so effort is taken as constant."] * (stock.periods is None)
        if zeros := int((catch == 0).to_numpy().sum()):
            self._notes.append(f"catch: {zeros} cell(s) of zero are treated as missing.")
        if np.isfinite(data["covariances"][(catch > 0).any(axis=1)]).all():
            self.theta.fix("log_sd_catch")
        self._centre_catchabilities()

    @torch.no_grad()
    def _centre_catchabilities(self) -> None:
        found = [
            self.observed[:, x.cells] - evaluate(x.mean, self.states) for x in self.observations(self.theta.unpack())
        ]
        if found[1:]:
            self.theta.start("log_survey_q", torch.cat([each.nanmean(1) for each in found[1:]], 1).nan_to_num())

    def availability(self, theta: dict[str, Tensor]) -> Tensor:
        """a [member, step, age], the mean over each step."""
        if "log_kappa" not in theta:
            return self.supplied
        cycle = torch.cos(2 * math.pi * (self.nodes[..., None] - theta["peak"][:, None, None]))
        values = torch.exp(theta["log_kappa"].exp()[:, None, None] * (cycle - 1))
        return self.supplied * (values.mT @ values.new_tensor(_NODE_WEIGHTS / 2))

    def _fished(self) -> Tensor:
        return (self.effort[..., None] * self.supplied > 0).to(self.effort)

    def _cohorts(self, theta: dict[str, Tensor], steps: Tensor, ages: Tensor | slice) -> Cohort:
        """F and M are those of the whole step. `steps` and `ages` index [step, age] together."""
        a, count = self.availability(theta), len(self.ages)
        m = self.population.natural_mortality[:, self.step_years] * self.length[:, None]
        m = m * (a + (1 - a) * self.buried_mortality)
        log_n, log_f = self.latent[:, :count][steps, ages], self.latent[:, count:-1][steps, ages]
        return Cohort(log_n, [log_f], [self._fished()[:, steps, ages]], m[:, steps, ages].clamp(min=1e-12))

    def _fishing(self, theta: dict[str, Tensor], steps: slice) -> Normal:
        """The integral of f (dt + σ_f dw) is normal. This lognormal has its mean and variance, and stays above 0."""
        fished, count = self._fished()[:, steps], len(self.ages)
        exposure = torch.where(fished > 0, (self.effort[..., None] * self.availability(theta))[:, steps], 1.0)
        variance = torch.log1p(torch.exp(2 * theta["log_sd_f"])[:, None, None] / self.length[steps, None])
        selection = pad(theta["log_selection"], (0, count - theta["log_selection"].shape[1]))[:, None]
        # Without fishing the state is idle, and standard normal.
        mean = Term(
            torch.addcmul, fished * (exposure.log() + selection - variance / 2), fished, self.latent[steps, -1:]
        )
        return Normal(self.latent[steps, count:-1], mean, fished * variance.log() / 2)

    def process(self, theta: dict[str, Tensor]) -> Sequence[Process]:
        length, ages = self.length[:-1, None], torch.arange(len(self.ages), device=self.length.device)
        drifted = Term(torch.add, self.latent[:-1, -1:], theta["trend"][:, None, None] * length)
        catchability = Normal(self.latent[1:, -1:], drifted, theta["log_sd_q"][:, None, None] + length.log() / 2)
        steps, older = torch.arange(len(length), device=ages.device)[:, None], self.new_year[:, None]
        source, born = (ages - older.long()).clamp(min=0), older & (ages == 0)
        joins = (older & (ages == len(ages) - 1) & self.plus_group).to(length)[None]
        log_sd = theta["log_sd_m"][:, None, None] + length.log() / 2
        # Itô's formula takes σ_m² t / 2 from the log, so that the mean falls as exp(−Zt).
        shift = torch.where(born, theta["log_recruits"][:, None, None], -torch.exp(2 * log_sd) / 2)
        cohorts = (self._cohorts(theta, steps, each) for each in (source, torch.where(joins[0] > 0, ages, source)))
        mean = Term(_log_next, *cohorts, joins, (~born).to(length)[None], shift)
        log_sd = torch.where(born, theta["log_sd_recruits"][:, None, None], log_sd)
        return [catchability, Normal(self.latent[1:, : len(ages)], mean, log_sd), self._fishing(theta, slice(1, None))]

    def _log_caught(self, theta: dict[str, Tensor], steps: Tensor, weights: Tensor, ages: slice) -> Term:
        """Over [group, age], summed over the `steps` [group, place] with `weights` [member, group, place, age]."""
        cohorts = [self._cohorts(theta, each, ages) for each in steps.T]
        return Term(
            _log_sum, [Term(equations.log_catch, each, 0) for each in cohorts], list(weights[..., ages].unbind(2))
        )

    def observations(self, theta: dict[str, Tensor]) -> Sequence[Observed]:
        """Equation 6.7, on the log scale."""
        counted = self._fished()[:, self.period_steps] * self.period_counts[..., None]
        mean = self._log_caught(theta, self.period_steps, counted, slice(None))
        identity = torch.eye(len(self.ages), dtype=counted.dtype, device=counted.device)
        own = identity * torch.exp(2 * theta["log_sd_catch"])[:, None, None, None]
        covariance = torch.where(self.covariances.isnan(), own, self.covariances)
        sd = covariance.diagonal(dim1=2, dim2=3).sqrt()
        correlation = covariance / sd[..., None] / sd[..., None, :] if self._structure["supplied"] else None
        found, first = [Observed(self.catch_cells, mean, sd.log(), correlation)], 0
        for number, ages in enumerate(self._surveys, 1):
            cells, steps, part = (getattr(self, f"{name}_{number}") for name in ("cells", "steps", "parts"))
            alive = Term(equations.log_alive, self._cohorts(theta, steps, ages), part)
            log_q, first = theta["log_survey_q"][:, None, first : first + cells.shape[1]], first + cells.shape[1]
            found.append(Observed(cells, Term(torch.add, alive, log_q), theta["log_sd_survey"][:, number - 1]))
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
        count, counted = len(self.ages), self._fished()[:, self.year_steps] * self.year_counts[..., None]

        def yearly(years: Years, ages: slice | Tensor) -> Cohort:
            steps, weights = self.year_steps[years], counted[:, years][..., ages].unbind(2)
            log_f = Term(_log_sum, [self.latent[each, count:-1][:, ages] for each in steps.T], list(weights))
            m = self.population.natural_mortality[:, years][..., ages]
            return Cohort(self.latent[steps[:, 0]][:, :count][:, ages], [log_f], [1.0], m)

        return self.population.with_cohorts(yearly)

    def age_tables(self) -> list[AgeTable]:
        return [*stock_tables(self, self.age_structure()), *fitted_tables(self)]

    def derived(self, theta: dict[str, Tensor]) -> Mapping[str, Expression]:
        count, counted = len(self.ages), self._fished()[:, self.year_steps] * self.year_counts[..., None]
        weights = counted * self.population.catch_weight[:, 0, :, None]
        caught = [self._log_caught(theta, self.year_steps, weights, slice(age, age + 1)) for age in range(count)]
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
        model._structure, model._notes = structure, []
        return model


def _starts(stock: Stock, steps: Steps, catch: np.ndarray) -> np.ndarray:
    """[step, state]: one q that gives a middling F, and the numbers that then give each age's mean catch."""
    q = _FIRST_F * len(stock.years) / max(steps.effort.sum(), 1e-300)
    log_f = np.log(np.where(steps.effort > 0, q * steps.effort, 1.0))[:, None].repeat(len(stock.ages), 1)
    caught = np.nansum(catch, 0) / np.isfinite(catch).mean(0).clip(1e-9) / len(stock.years)
    if not (caught > 0).any():
        raise InputError("CohortSDE needs catches at age; add cn.dat or periods.csv")
    log_n = np.log(np.where(caught > 0, caught, caught[caught > 0].min()) / _FIRST_F * 1.5)
    return np.column_stack([np.broadcast_to(log_n, log_f.shape), log_f, np.full(len(log_f), math.log(q))])


def _parameters(stock: Stock, young: list[int], seasonal: bool, log_recruits: float) -> dict[str, Parameter]:
    indices = [f"log catchability, {fleet.name} age {age}" for fleet in stock.surveys for age in fleet.ages]
    scalars = {
        "log_recruits": (log_recruits, "mean log recruitment"),
        "log_sd_recruits": (-0.5, "log sd of the log recruitment"),
        "log_sd_f": (-2.0, "log σ_f, of the relative noise in fishing mortality, per √year"),
        "log_sd_m": (-1.5, "log σ_m, of the noise in natural mortality, per √year"),
        "trend": (0.0, "Θ, the yearly trend in log catchability"),
        "log_sd_q": (-2.0, "log σ_q, of the drift in log catchability, per √year"),
        "log_sd_catch": (-1.0, "log sd of the catches that have no covariance"),
    }
    found = {name: Parameter(start, meanings=[meaning]) for name, (start, meaning) in scalars.items()}
    vectors = {
        "log_selection": (0.0, [f"log selection, age {age}" for age in young]),
        "log_survey_q": (0.0, indices),
        "log_sd_survey": (-0.7, [f"log sd, {fleet.name}" for fleet in stock.surveys]),
    }
    if seasonal:
        vectors["log_kappa"] = (-1.0, [f"log κ, how seasonal the availability is, age {age}" for age in stock.ages])
        vectors["peak"] = (0.5, [f"time of year of full availability, age {age}" for age in stock.ages])
    return found | {name: Parameter([start] * len(names), meanings=names) for name, (start, names) in vectors.items()}
