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


def _by_catch_fleet(stock: Stock, name: str) -> Tensor:
    """One of `CATCH_TABLES` as [catch fleet, year, age], with NaN where a fleet has none."""
    arrays = []
    for fleet in stock.catches:
        table = getattr(fleet, name)
        if table is None:
            arrays.append(np.full((len(stock.years), len(stock.ages)), np.nan))
        else:
            arrays.append(table.reindex(index=stock.years, columns=stock.ages))
    return tensor_of(arrays)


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
        ages = stock.ages
        for name in BIOLOGY:
            self.register_members(name, tensor_of(getattr(stock, name))[None])
        for name in CATCH_TABLES:
            self.register_members(name, _by_catch_fleet(stock, name)[None])

        places = np.arange(len(stock.years) * width).reshape(len(stock.years), -1)
        # An age that a fleet does not fish points at the first F state, which `fished` then switches off.
        f_columns = len(ages) + keys.clip(0)
        self.is_fished = keys != NO_KEY
        self.register_buffer("log_n", tensor_of(places[:, : len(ages)]))
        self.register_buffer("log_f", tensor_of([places[:, columns] for columns in f_columns]))
        self.register_buffer("fished", tensor_of(self.is_fished.astype(float))[None])
        self.fbar_ages = [ages.index(age) for age in fbar]
        # Ages that never spawn, and F that never comes before spawning, are left out of the SSB's derivatives.
        spawns = stock.maturity * stock.stock_weight > 0
        self.spawning_ages = np.flatnonzero(spawns.any()).tolist()
        self.fished_before_spawning = [bool(column.any()) for column in np.asarray(stock.f_before_spawning).T]
        self.fields: list[tuple[str, int]] = []

    def use_fields(self, stock: Stock, places: Mapping[tuple[str, int], np.ndarray]) -> None:
        """Let latent fields stand for some tables. `places` has their states [year, age] by table and catch fleet."""
        self.fields = list(places)
        self.register_buffer("field_places", tensor_of(list(places.values())))
        is_catch_year = np.isin(stock.years, stock.catch_years)
        self.register_buffer("in_catch_years", tensor_of(np.where(is_catch_year, 1.0, np.nan)))
        # A field is never zero, so only the tables that stay known can rule an age out of the SSB.
        known = [getattr(stock, name) for name in ("maturity", "stock_weight") if (name, 0) not in places]
        spawns = np.ones(places[self.fields[0]].shape, dtype=bool)
        for table in known:
            spawns &= table.to_numpy() > 0
        self.spawning_ages = np.flatnonzero(spawns.any(0)).tolist()

    def table(self, name: str, years: Years, ages: slice | Tensor, fleet: int = 0) -> Expression:
        """Biology over [year, age]: its field where it is modelled, or else the table. `fleet` is of catch weights."""
        if (name, fleet) not in self.fields:
            return self._known_table(name, fleet)[:, years][..., ages]
        places = self.field_places[self.fields.index((name, fleet))]
        field = Latent(places[years][:, ages])
        if name == "maturity":
            return Term(equations.logistic, field)
        value = Term(torch.exp, field)
        if name == "catch_weight":
            # The field goes on after the last catch year, but there is no catch to weigh then.
            return Term(torch.mul, value, self.in_catch_years[None, years, None])
        return value

    def _known_table(self, name: str, fleet: int) -> Tensor:
        """[member, year, age]"""
        return self.catch_weight[:, fleet] if name == "catch_weight" else getattr(self, name)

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
        simulated_fleets = sum(name == "catch_weight" for name, _ in simulated)
        if simulated_fleets not in (0, self.catch_weight.shape[1]):
            raise InputError("to pass on simulated catch weights, both models need the same catch fleets")
        tables = {}
        for (name, fleet), values in simulated.items():
            own = self._known_table(name, fleet)
            tables[name, fleet] = torch.where(values.isnan(), own, values)
        return self._merged(tables)

    def at_fields(self, states: Tensor) -> Population:
        """With each modelled table holding its field's values at these states."""
        fitted = {}
        for name, fleet in self.fields:
            fitted[name, fleet] = evaluate(self.table(name, EVERY_YEAR, slice(None), fleet), states)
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
        fished = [self._fished(fleet, ages, known_fished) for fleet in range(len(self.is_fished))]
        log_f = [Latent(places[years][:, ages]) for places in self.log_f]
        log_n = Latent(self.log_n[years][:, ages])
        return Cohort(log_n, log_f, fished, self.table("natural_mortality", years, ages))

    def _fished(self, fleet: int, ages: slice | Tensor, known_fished: int | None) -> float | Tensor:
        """1 or 0 by age. Where the ages agree it is a plain number, which drops out of the derivatives."""
        if fleet == known_fished:
            return 1.0
        # Ages in a tensor may be on a GPU, so then the fleet's whole pattern decides.
        pattern = self.is_fished[fleet, ages] if isinstance(ages, slice) else self.is_fished[fleet]
        if pattern.all():
            return 1.0
        if not pattern.any():
            return 0.0
        return self.fished[:, fleet, ages]

    def by_age(self, years: Years, ages: list[int] | range) -> list[Cohort]:
        """One for each age, over [year, 1]."""
        return [self.cohorts(years, slice(age, age + 1)) for age in ages]

    def _spawning_weights(self, years: Years, ages: list[int]) -> list[Expression]:
        names = ("maturity", "stock_weight", "m_before_spawning", "natural_mortality")
        if self.fields:
            by_table = [self.columns(name, years, ages) for name in names]
            return [Term(equations.spawning_weight, *of_age) for of_age in zip(*by_table, strict=True)]
        # Without fields these are data, and are multiplied out here once.
        weight = equations.spawning_weight(*(getattr(self, name) for name in names))
        return [weight[:, years, age, None] for age in ages]

    def log_ssb(self, years: Years = EVERY_YEAR) -> Term:
        ages = self.spawning_ages or [0]
        shares = self.columns("f_before_spawning", years, ages)
        used = [share if self.fished_before_spawning[age] else 0.0 for age, share in zip(ages, shares, strict=True)]
        cohorts = self.by_age(years, ages)
        return Term(equations.log_biomass, cohorts, self._spawning_weights(years, ages), used, 0.0)

    def log_tsb(self, years: Years = EVERY_YEAR, time: float = 0.0) -> Term:
        ages = range(self.log_n.shape[1])
        weights = self.columns("stock_weight", years, ages)
        f_shares = [0.0] * len(ages)
        return Term(equations.log_biomass, self.by_age(years, ages), weights, f_shares, time)

    def log_numbers(self, years: Years, time: float, youngest: int = 0) -> Term:
        ages = range(youngest, self.log_n.shape[1])
        return Term(equations.log_all_alive, self.by_age(years, ages), time)

    def log_fbar(self, years: Years = EVERY_YEAR) -> Term:
        return Term(equations.log_fbar, self.by_age(years, self.fbar_ages))

    def log_yield(self, years: Years = EVERY_YEAR, weights: Tensor | None = None) -> Term:
        """NaN in a year without catch weights. `weights` takes the place of `catch_weight`."""
        source = self if weights is None else self.replace({"catch_weight": weights})
        fleets, ages = np.argwhere(self.is_fished).T.tolist()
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
        match index_of:
            case "ssb":
                return self.log_ssb(years)
            case "catch":
                return self.log_yield(years)
            case "fishable-biomass":
                return self.log_fishable(years)
            case "tsb":
                return self.log_tsb(years, time)
            case "numbers":
                return self.log_numbers(years, time)
            case "fbar":
                return self.log_fbar(years)
        raise KeyError(index_of)

    def log_fishable(self, years: Years) -> Term:
        ages = np.flatnonzero(self.is_fished[0]).tolist()
        weights = self.columns("catch_weight", years, ages)
        return Term(equations.log_fishable, self.by_age(years, ages), weights)
