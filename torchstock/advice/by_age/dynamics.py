"""The coming years of a stock by age."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchstock.advice.by_age.biology import Biology, survivors_by_age
from torchstock.advice.by_age.recruits import Recruits
from torchstock.advice.dynamics import Dynamics, Year
from torchstock.engine.autodiff.terms import evaluate
from torchstock.models.age.population import EVERY_YEAR, Population
from torchstock.studies.departures import Departures


def numbers_at(population: Population, states: Tensor, years: slice = EVERY_YEAR) -> Tensor:
    """N [draw, year, age]."""
    return evaluate(population.cohorts(years, slice(None)).log_n, states).exp()


def f_at(population: Population, states: Tensor, years: slice = EVERY_YEAR) -> Tensor:
    """F [draw, year, fleet, age]."""
    cohorts = population.cohorts(years, slice(None))
    by_fleet = []
    for log_f, fished in zip(cohorts.log_f, cohorts.fished, strict=True):
        is_fished = fished[:, None] if isinstance(fished, Tensor) else fished
        by_fleet.append(evaluate(log_f, states).exp() * is_fished)
    return torch.stack(by_fleet, 2)


def ssb_at(population: Population, states: Tensor) -> Tensor:
    """[draw, year]"""
    return evaluate(population.log_ssb(), states)[..., 0].exp()


class Fish(NamedTuple):
    """N [..., draw, age], without recruits after the first year; and the SSBs whose offspring are still to come."""

    n: Tensor
    parents: Sequence[Tensor]


class AgeDynamics(Dynamics):
    """From one year of a model's `states`, by default the last. As in SAM's forecast, fish survive by next year's M.

    Attributes:
        pattern: F [draw, year or 1, fleet, age] at level 1.
        f_states: [draw, 1, state], the model's states in the first year.
        survival_selection: [age]. If set, fish survive by this selection at the year's Fbar, as in SAM.
        survival_m: [year, draw or 1, age], the M by which fish survive each year.
        recruitment_factors: [year], on the recruits of every year but the first.
        noise: [draw, year, age]: standard normal for the recruits, and the log errors in survival for the other ages.
    """

    names = ("ssb", "fbar", "catch", "recruitment")
    highest_f = 5.0

    def __init__(self, model: Any, states: Tensor, biology: Biology, recruits: Recruits, base: int = -1) -> None:
        population: Population = model.age_structure()
        base %= len(model.years)
        self.biology = biology
        self.recruits = recruits
        self.fbar_ages = population.fbar_ages
        self.first_year = model.years[base]
        self.plus_group = model.plus_group
        self.pattern = f_at(population, states, slice(base, base + 1))
        self.f_states = states[:, base : base + 1]
        self.survival_selection: Tensor | None = None
        self.survival_m = biology.m[1:]
        self.recruitment_factors = [1.0] * len(biology.m)
        self.noise: Tensor | None = None

        lag = model.ages[0]
        self.is_lagged = lag > 0
        ssb = ssb_at(population, states)
        parents = [ssb[:, max(year, 0)] for year in range(base + 1 - lag, base)]
        self.start = Fish(numbers_at(population, states, slice(base, base + 1))[:, 0], parents)

    def depart(self, departures: Departures) -> None:
        years = range(self.first_year, self.first_year + len(self.biology.m))
        m_factors = self.survival_m.new_tensor(departures.yearly_factors("natural_mortality_factor", years))
        self.biology = replace(self.biology, m=self.biology.m * m_factors[:, None, None])
        self.survival_m = self.survival_m * m_factors[:-1, None, None]
        self.recruitment_factors = departures.yearly_factors("recruitment_factor", years).tolist()

    def _pattern(self, year: int) -> Tensor:
        return self.pattern[:, min(year, self.pattern.shape[1] - 1)]

    def fbar(self, f: Tensor) -> Tensor:
        """Of F [..., fleet, age]."""
        return f.sum(-2)[..., self.fbar_ages].mean(-1)

    def unit_f(self, year: int) -> Tensor:
        return self.fbar(self._pattern(year))

    def _recruited(self, state: Fish, year: int, f: Tensor) -> Tensor:
        """N with the year's recruits."""
        if year == 0:
            return state.n
        parents = state.parents[0] if self.is_lagged else (state.n * self.biology.ssb_per_fish(year, f)).sum(-1)
        born = self.recruits(parents, None if self.noise is None else self.noise[:, year, 0])
        born = born * self.recruitment_factors[year]
        return state.n + torch.nn.functional.pad(born[..., None], (0, state.n.shape[-1] - 1))

    def _survivors(self, n: Tensor, year: int, f: Tensor) -> Tensor:
        total_f = f.sum(-2) if self.survival_selection is None else self.fbar(f)[..., None] * self.survival_selection
        older = survivors_by_age(n * torch.exp(-total_f - self.survival_m[year]), self.plus_group)
        return older if self.noise is None else older * self.noise[:, year + 1].exp()

    def advance(self, state: Fish, year: int, level: Tensor) -> tuple[Year, Fish]:
        f = level[..., None, None] * self._pattern(year)
        n = self._recruited(state, year, f)
        ssb = (n * self.biology.ssb_per_fish(year, f)).sum(-1)
        catch = (n * self.biology.catch_per_fish(year, f)).sum(-1)

        # The first year's recruits were estimated, so they used up no parents.
        waiting = state.parents if year == 0 else state.parents[1:]
        following = Fish(self._survivors(n, year, f), [*waiting, ssb] if self.is_lagged else [])
        return Year(ssb, level * self.unit_f(year), catch, n[..., 0].expand_as(ssb)), following

    def details(self, state: Fish, year: int, level: Tensor) -> dict[str, Tensor]:
        biology = self.biology
        f = level[..., None, None] * self._pattern(year)
        n = self._recruited(state, year, f)
        catch = (n * biology.catch_per_fish(year, f)).sum(-1)
        landings = (n * biology.landings_per_fish(year, f)).sum(-1)
        fbar_landings = self.fbar(f * biology.landed_fraction[year])
        return {
            "landings": landings,
            "discards": catch - landings,
            "fbar_landings": fbar_landings,
            "fbar_discards": self.fbar(f) - fbar_landings,
            "tsb": (n * biology.stock_weight[year]).sum(-1).expand_as(catch),
        }
