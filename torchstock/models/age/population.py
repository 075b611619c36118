"""The stock's biology and the places of its states, from which expressions for any years and ages are built."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchstock.data.sam.groups import NO_KEY
from torchstock.data.stock import BIOLOGY, CATCH_TABLES, Stock
from torchstock.engine.autodiff.terms import Expression, Latent, Term, evaluate, take
from torchstock.engine.batched import Batched, tensor_of
from torchstock.errors import InputError
from torchstock.models.age import equations
from torchstock.models.age.equations import Cohort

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
    field_places: Tensor
    in_catch_years: Tensor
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
        self.fields: list[tuple[str, int]] = []

    def use_fields(self, stock: Stock, places: Mapping[tuple[str, int], np.ndarray]) -> None:
        """Let latent fields stand for some tables. `places` has their states [year, age] by table and catch fleet."""
        self.fields = list(places)
        self.register_buffer("field_places", tensor_of(list(places.values())))
        self.register_buffer(
            "in_catch_years", tensor_of(np.where(np.isin(stock.years, stock.catch_years), 1.0, np.nan))
        )
        known = [getattr(stock, name) for name in ("maturity", "stock_weight") if (name, 0) not in places]
        spawns = np.ones(places[self.fields[0]].shape, dtype=bool)
        for table in known:
            spawns &= table.to_numpy() > 0
        self.spawning_ages = np.flatnonzero(spawns.any(0)).tolist()

    def table(self, name: str, years: Years, ages: slice | Tensor, fleet: int = 0) -> Expression:
        """Biology over [year, age]: its field where it is modelled, or else the table. `fleet` is of catch weights."""
        if (name, fleet) not in self.fields:
            table = self.catch_weight[:, fleet] if name == "catch_weight" else getattr(self, name)
            return table[:, years][..., ages]
        field = Latent(self.field_places[self.fields.index((name, fleet))][years][:, ages])
        value = Term(equations.logistic if name == "maturity" else torch.exp, field)
        return Term(torch.mul, value, self.in_catch_years[None, years, None]) if name == "catch_weight" else value

    def columns(self, name: str, years: Years, ages: Sequence[int], fleet: int = 0) -> list[Expression]:
        """The same, for each age over [year, 1]."""
        return [self.table(name, years, slice(age, age + 1), fleet) for age in ages]

    def _merged(self, tables: Mapping[tuple[str, int], Tensor]) -> dict[str, Tensor]:
        """As member tensors, in which the catch fleets' weights are one."""
        merged: dict[str, Tensor] = {}
        for (name, fleet), values in tables.items():
            if name == "catch_weight":
                every_fleet = merged.get(name, self.catch_weight).expand(len(values), -1, -1, -1).clone()
                every_fleet[:, fleet] = values
                values = every_fleet
            merged[name] = values
        return merged

    def with_tables(self, tables: Mapping[tuple[str, int], Tensor]) -> Population:
        """With other values [member, year, age] in some tables, given by name and catch fleet."""
        return self.replace(self._merged(tables))

    def with_known(self, simulated: Mapping[tuple[str, int], Tensor]) -> dict[str, Tensor]:
        """The member tensors that take another model's simulated tables as known. Their gaps keep the values here."""
        if sum(name == "catch_weight" for name, _ in simulated) not in (0, self.catch_weight.shape[1]):
            raise InputError("to pass on simulated catch weights, both models need the same catch fleets")
        tables = {}
        for (name, fleet), values in simulated.items():
            own = self.catch_weight[:, fleet] if name == "catch_weight" else getattr(self, name)
            tables[name, fleet] = torch.where(values.isnan(), own, values)
        return self._merged(tables)

    def at_fields(self, states: Tensor) -> Population:
        """With each modelled table holding its field's values at these states."""
        fitted = {key: evaluate(self.table(key[0], EVERY_YEAR, slice(None), key[1]), states) for key in self.fields}
        return self.with_tables(fitted) if fitted else self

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
        return Cohort(Latent(self.log_n[years][:, ages]), log_f, fished, self.table("natural_mortality", years, ages))

    def by_age(self, years: Years, ages: list[int] | range) -> list[Cohort]:
        """One for each age, over [year, 1]."""
        return [self.cohorts(years, slice(age, age + 1)) for age in ages]

    def _spawning_weights(self, years: Years, ages: list[int]) -> list[Expression]:
        names = ("maturity", "stock_weight", "m_before_spawning", "natural_mortality")
        if self.fields:
            by_age = zip(*(self.columns(name, years, ages) for name in names), strict=True)
            return [Term(equations.spawning_weight, *each) for each in by_age]
        weight = equations.spawning_weight(*(getattr(self, name) for name in names))
        return [weight[:, years, age, None] for age in ages]

    def log_ssb(self, years: Years = EVERY_YEAR) -> Term:
        ages = self.spawning_ages or [0]
        shares = self.columns("f_before_spawning", years, ages)
        used = [share if self.fished_before_spawning[age] else 0.0 for age, share in zip(ages, shares, strict=True)]
        return Term(equations.log_biomass, self.by_age(years, ages), self._spawning_weights(years, ages), used, 0.0)

    def log_tsb(self, years: Years = EVERY_YEAR, time: float = 0.0) -> Term:
        ages = range(self.log_n.shape[1])
        weights = self.columns("stock_weight", years, ages)
        return Term(equations.log_biomass, self.by_age(years, ages), weights, [0.0] * len(ages), time)

    def log_numbers(self, years: Years, time: float, youngest: int = 0) -> Term:
        return Term(equations.log_all_alive, self.by_age(years, range(youngest, self.log_n.shape[1])), time)

    def log_fbar(self, years: Years = EVERY_YEAR) -> Term:
        return Term(equations.log_fbar, self.by_age(years, self.fbar_ages))

    def log_yield(self, years: Years = EVERY_YEAR, weights: Tensor | None = None) -> Term:
        """NaN in a year without catch weights. `weights` takes the place of `catch_weight`."""
        source = self if weights is None else self.replace({"catch_weight": weights})
        fleets, ages = (places.tolist() for places in np.nonzero(self.is_fished))
        columns = [
            source.table("catch_weight", years, slice(age, age + 1), fleet)
            for fleet, age in zip(fleets, ages, strict=True)
        ]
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
        weights = self.columns("catch_weight", years, ages)
        return Term(equations.log_fishable, self.by_age(years, ages), weights)
