"""A fitted stock's coming years, for many draws at once. Any axes before the draw's are options."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchstock.advice.recruits import Recruits
from torchstock.engine.autodiff.terms import evaluate
from torchstock.fitting.model import Model
from torchstock.models.age.population import EVERY_YEAR, Population
from torchstock.models.biomass.base import BiomassModel
from torchstock.models.sam.dynamics import Fishing
from torchstock.models.sam.model import SAM


class Year(NamedTuple):
    """[..., draw]. `stock` is the SSB, or a biomass model's biomass at the start of the year."""

    stock: Tensor
    f: Tensor
    catch: Tensor
    recruits: Tensor


class Dynamics:
    """Years are counted from `first_year`. A year's F is a level [..., draw or 1] times that year's `unit_f`."""

    names: tuple[str, ...]
    first_year: int
    start: Any
    highest_f: float
    last_catch_year = 0
    """In a closed loop: up to this year an assessment knows the catch, and so needs no quota."""

    def unit_f(self, year: int) -> Tensor:
        """[draw], the F at level 1."""
        raise NotImplementedError

    def advance(self, state: Any, year: int, level: Tensor) -> tuple[Year, Any]:
        """What happens in the year, and the state that it leaves."""
        raise NotImplementedError


class BiomassDynamics(Dynamics):
    """`noise` [draw, year] is standard normal."""

    names = ("biomass", "f", "catch")

    def __init__(self, model: BiomassModel, log_biomass: Tensor, log_f: Tensor, noise: Tensor | None) -> None:
        self.model, self.theta, self.noise = model, model.theta.unpack(model.theta.values.detach()), noise
        self.first_year, self.highest_f = int(model.first_forecast_year()), model.highest_rate
        self.start, self._f = log_biomass, log_f.exp().nan_to_num(0.0).clamp(min=1e-9)

    def unit_f(self, year: int) -> Tensor:
        return self._f

    def advance(self, state: Tensor, year: int, level: Tensor) -> tuple[Year, Tensor]:
        rate = (level * self._f).clamp(max=self.highest_f)
        following, catch = self.model.advance(self.theta, state, rate)
        if self.noise is not None:
            following = following + self.model.process_sd(self.theta) * self.noise[:, year]
        return Year(state.exp() + 0 * rate, rate, catch, rate * torch.nan), following


@dataclass
class Biology:
    """[year, age], but the catch weights [year, fleet, age]."""

    spawning_weight: Tensor
    m: Tensor
    f_before: Tensor
    m_before: Tensor
    catch_weight: Tensor

    @classmethod
    def of(cls, population: Population, averaged: slice, count: int, own_first: bool) -> Biology:
        """For `count` years, the mean of the `averaged` ones. With `own_first`, the first is the model's last."""

        def rows(table: Tensor) -> Tensor:
            mean = table[averaged].nanmean(0)
            mean = torch.where(mean.isnan(), table.nanmean(0), mean).nan_to_num()
            first = torch.where(table[-1].isnan(), mean, table[-1]) if own_first else mean
            return torch.cat([first[None], mean.expand(count - 1, *mean.shape)])

        tables = (population.natural_mortality, population.f_before_spawning, population.m_before_spawning)
        weight = rows(population.maturity[0]) * rows(population.stock_weight[0])
        m, f_before, m_before = (rows(table[0]) for table in tables)
        return cls(weight, m, f_before, m_before, rows(population.catch_weight[0].transpose(0, 1)))

    def ssb_per_fish(self, year: int, f: Tensor) -> Tensor:
        """`f` is [..., fleet, age], here and below."""
        return self.spawning_weight[year] * torch.exp(
            -self.f_before[year] * f.sum(-2) - self.m_before[year] * self.m[year]
        )

    def catch_per_fish(self, year: int, f: Tensor) -> Tensor:
        z = (f.sum(-2) + self.m[year]).clamp(min=1e-12)
        return (f * self.catch_weight[year]).sum(-2) * -torch.expm1(-z) / z


def numbers_and_f(population: Population, states: Tensor, years: slice = EVERY_YEAR) -> tuple[Tensor, Tensor]:
    """N [draw, year, age] and F [draw, year, fleet, age]."""
    cohorts = population.cohorts(years, slice(None))
    fleets = [
        evaluate(x, states).exp() * (y[:, None] if isinstance(y, Tensor) else y)
        for x, y in zip(cohorts.log_f, cohorts.fished, strict=True)
    ]
    return evaluate(cohorts.log_n, states).exp(), torch.stack(fleets, 2)


class Fish(NamedTuple):
    """N [..., draw, age], without recruits after the first year; and the SSBs whose offspring are still to come."""

    n: Tensor
    parents: Sequence[Tensor]


class AgeDynamics(Dynamics):
    """From the last year of a model's `states`. As in SAM's forecast, fish survive by the next year's M.

    Attributes:
        pattern: F [draw, year or 1, fleet, age] at level 1.
        noise: [draw, year, age]: standard normal for the recruits, and the log errors in survival for the other ages.
    """

    names = ("ssb", "fbar", "catch", "recruitment")
    highest_f = 5.0
    f_states: Tensor
    """[draw, year or 1, state], the model's states that give the `pattern`."""

    def __init__(self, model: Any, states: Tensor, biology: Biology, recruits: Recruits) -> None:
        population: Population = model.age_structure()
        self.biology, self.recruits, self.fbar_ages = biology, recruits, population.fbar_ages
        self.first_year, self.plus_group = model.years[-1], model.plus_group
        n, self.pattern = numbers_and_f(population, states, slice(-1, None))
        ssb, lag = evaluate(population.log_ssb(), states)[..., 0].exp(), model.ages[0]
        self.start = Fish(n[:, 0], [ssb[:, max(ssb.shape[1] - lag + x, 0)] for x in range(lag - 1)])
        self.lagged = lag > 0
        self.noise: Tensor | None = None

    def _f(self, year: int) -> Tensor:
        return self.pattern[:, min(year, self.pattern.shape[1] - 1)]

    def unit_f(self, year: int) -> Tensor:
        return self._f(year).sum(1)[:, self.fbar_ages].mean(1)

    def recruited(self, state: Fish, year: int, f: Tensor) -> Tensor:
        if year == 0:
            return state.n
        parents = state.parents[0] if self.lagged else (state.n * self.biology.ssb_per_fish(year, f)).sum(-1)
        born = self.recruits(parents, None if self.noise is None else self.noise[:, year, 0])
        return state.n + torch.nn.functional.pad(born[..., None], (0, state.n.shape[-1] - 1))

    def advance(self, state: Fish, year: int, level: Tensor) -> tuple[Year, Fish]:
        f, biology = level[..., None, None] * self._f(year), self.biology
        n = self.recruited(state, year, f)
        ssb, catch = ((n * each(year, f)).sum(-1) for each in (biology.ssb_per_fish, biology.catch_per_fish))
        alive = n * torch.exp(-f.sum(-2) - biology.m[year + 1])
        older = torch.cat(
            [0 * alive[..., :1], alive[..., :-2], alive[..., -2:-1] + alive[..., -1:] * self.plus_group], -1
        )
        older = older if self.noise is None else older * self.noise[:, year + 1].exp()
        parents = [*state.parents[year > 0 :], ssb] if self.lagged else []
        return Year(ssb, level * self.unit_f(year), catch, n[..., 0] + 0 * ssb), Fish(older, parents)


def survival_errors(model: Model, noise: Tensor) -> Tensor:
    """`AgeDynamics.noise` from standard normal noise. Only SAM has errors in survival."""
    if not isinstance(model, SAM):
        return torch.cat([noise[..., :1], 0 * noise[..., 1:]], 2)
    sd = model.theta.unpack()["logSdLogN"][:, None, model.numbers.sd_keys[1:]].exp()
    return torch.cat([noise[..., :1], (noise[..., 1:] + model.numbers.shifts[1] * sd) * sd], 2)


def wandering_states(model: SAM, last: Tensor, noise: Tensor) -> Tensor:
    """[draw, year, state] from the `last` [draw, state], in which only F moves, by its own process."""
    theta, rows = model.theta.unpack(), [last]
    for own in noise[:, 1:].unbind(1):
        pair = torch.stack([rows[-1], rows[-1]], 1)
        for fishing in model.parts_of(Fishing):
            pair[:, 1, fishing.index[0]] = fishing.density(theta).at(0).draw(pair, own[:, None, fishing.index[0]])[:, 0]
        rows.append(pair[:, 1])
    return torch.stack(rows, 1)
