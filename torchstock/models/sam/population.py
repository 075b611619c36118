"""The stock's biology and the places of its states, from which expressions for any years and ages are built."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchstock.data.sam.groups import NO_KEY
from torchstock.data.stock import BIOLOGY, CATCH_TABLES, Stock
from torchstock.engine.batched import Batched, tensor_of
from torchstock.engine.terms import Expression, Latent, Term, take
from torchstock.models.sam import equations
from torchstock.models.sam.equations import Cohort

Years = slice | Tensor
EVERY_YEAR = slice(None)


class Population(Batched):
    """A year's states are log N by age, then the log F states. Years and ages are positions here, from 0.

    The biology is [member, year, age], and the catch tables are [member, catch fleet, year, age] with NaN for none.
    """

    stock_weight: Tensor
    maturity: Tensor
    natural_mortality: Tensor
    f_before_spawning: Tensor
    m_before_spawning: Tensor
    catch_weight: Tensor
    landing_weight: Tensor
    landed_fraction: Tensor
    log_n: Tensor
    log_f: Tensor
    fished: Tensor
    _cohorts: Callable[[Years, slice | Tensor], Cohort] | None = None

    def __init__(self, stock: Stock, keys: np.ndarray, fbar: Sequence[int], width: int) -> None:
        """`keys` [catch fleet, age] numbers the F states, of which and of the log N a year has `width` in all."""
        super().__init__()
        years, ages = stock.years, stock.ages
        for name in BIOLOGY:
            self.register_members(name, tensor_of(getattr(stock, name))[None])
        for name in CATCH_TABLES:
            tables = [getattr(fleet, name) for fleet in stock.catches]
            none = np.full((len(years), len(ages)), np.nan)
            arrays = [none if table is None else table.reindex(index=years, columns=ages) for table in tables]
            self.register_members(name, tensor_of(arrays)[None])

        places = np.arange(len(years) * width).reshape(len(years), -1)
        self.register_buffer("log_n", tensor_of(places[:, : len(ages)]))
        self.register_buffer("log_f", tensor_of([places[:, len(ages) + row.clip(0)] for row in keys]))
        self.register_buffer("fished", tensor_of((keys != NO_KEY).astype(float))[None])
        self.is_fished = keys != NO_KEY
        self.fbar_ages = [ages.index(age) for age in fbar]
        # Ages that never spawn, and F that never comes before spawning, are left out of the SSB's derivatives.
        self.spawning_ages = np.flatnonzero((stock.maturity * stock.stock_weight > 0).any()).tolist()
        self.fished_before_spawning = [bool(column.any()) for column in np.asarray(stock.f_before_spawning).T]

    def spawning(self) -> list[Any]:
        """For a model's structure: what its expressions take from the biology."""
        return [self.spawning_ages, self.fished_before_spawning]

    def with_cohorts(self, cohorts: Callable[[Years, slice | Tensor], Cohort]) -> Population:
        """The same biology with other fish, such as those of one area."""
        view = copy.copy(self)
        view._cohorts = cohorts
        return view

    def cohorts(self, years: Years, ages: slice | Tensor, known_fished: int | None = None) -> Cohort:
        """Over [year, age]. `known_fished` is a catch fleet that fishes all these ages."""
        if self._cohorts is not None:
            return self._cohorts(years, ages)
        fished: list[Any] = []
        for fleet, pattern in enumerate(self.is_fished):
            pattern = pattern[ages] if isinstance(ages, slice) else pattern
            uniform = 1.0 if fleet == known_fished else float(pattern[0]) if pattern.all() == pattern.any() else None
            fished.append(self.fished[:, fleet, ages] if uniform is None else uniform)
        log_f = [Latent(table[years][:, ages]) for table in self.log_f]
        return Cohort(Latent(self.log_n[years][:, ages]), log_f, fished, self.natural_mortality[:, years][..., ages])

    def by_age(self, years: Years, ages: list[int] | range) -> list[Cohort]:
        """One for each age, over [year, 1]."""
        return [self.cohorts(years, slice(age, age + 1)) for age in ages]

    @staticmethod
    def _columns(table: Tensor, years: Years, ages: list[int] | range) -> list[Tensor]:
        return [table[:, years, age, None] for age in ages]

    def log_ssb(self, years: Years = EVERY_YEAR) -> Term:
        ages = self.spawning_ages or [0]
        weight = self.maturity * self.stock_weight * torch.exp(-self.m_before_spawning * self.natural_mortality)
        shares = self._columns(self.f_before_spawning, years, ages)
        used = [share if self.fished_before_spawning[age] else 0.0 for age, share in zip(ages, shares, strict=True)]
        return Term(equations.log_biomass, self.by_age(years, ages), self._columns(weight, years, ages), used, 0.0)

    def log_tsb(self, years: Years = EVERY_YEAR, time: float = 0.0) -> Term:
        ages = range(self.log_n.shape[1])
        weights = self._columns(self.stock_weight, years, ages)
        return Term(equations.log_biomass, self.by_age(years, ages), weights, [0.0] * len(ages), time)

    def log_numbers(self, years: Years, time: float, youngest: int = 0) -> Term:
        return Term(equations.log_all_alive, self.by_age(years, range(youngest, self.log_n.shape[1])), time)

    def log_fbar(self, years: Years = EVERY_YEAR) -> Term:
        return Term(equations.log_fbar, self.by_age(years, self.fbar_ages))

    def log_yield(self, years: Years = EVERY_YEAR, weights: Tensor | None = None) -> Term:
        """NaN in a year without catch weights. `weights` takes the place of `catch_weight`."""
        table = self.catch_weight if weights is None else weights
        fleets, ages = (places.tolist() for places in np.nonzero(self.is_fished))
        columns = [table[:, fleet, years, age, None] for fleet, age in zip(fleets, ages, strict=True)]
        return Term(equations.log_yield, self.by_age(years, ages), fleets, columns)

    def series(self) -> dict[str, Expression]:
        """What every age-structured model reports, over [year]."""
        found: dict[str, Any] = {
            "log_ssb": self.log_ssb(),
            "log_fbar": self.log_fbar(),
            "log_recruitment": self.cohorts(EVERY_YEAR, slice(0, 1)).log_n,
            "log_catch": self.log_yield(),
            "log_tsb": self.log_tsb(),
        }
        return {name: take(each, -1, 0) for name, each in found.items()}

    def log_aggregate(self, index_of: str, years: Years, time: float) -> Term:
        """What an index without ages is proportional to."""
        return {
            "ssb": lambda: self.log_ssb(years),
            "catch": lambda: self.log_yield(years),
            "fishable-biomass": lambda: self.log_fishable(years),
            "tsb": lambda: self.log_tsb(years, time),
            "numbers": lambda: self.log_numbers(years, time),
            "fbar": lambda: self.log_fbar(years),
        }[index_of]()

    def log_fishable(self, years: Years) -> Term:
        ages = np.flatnonzero(self.is_fished[0]).tolist()
        weights = self._columns(self.catch_weight[:, 0], years, ages)
        return Term(equations.log_fishable, self.by_age(years, ages), weights)
