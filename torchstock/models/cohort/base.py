"""What the age-structured models without random effects share: the stock's tables, and N and F as results."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchstock.data.sam.config import to_mapping
from torchstock.data.settings import Origin
from torchstock.data.stock import BIOLOGY, NO_AGE, Fleet, Stock, same_name
from torchstock.engine.autodiff.terms import Expression, evaluate
from torchstock.engine.batched import tensor_of, to_numpy
from torchstock.engine.capabilities import HasSmoother
from torchstock.engine.parameters import Parameter
from torchstock.errors import InputError, TorchstockWarning
from torchstock.fitting.at_age import AgeTable, fitted_tables
from torchstock.fitting.capabilities import HasAgeTables, HasOneStepRules
from torchstock.fitting.model import Model
from torchstock.models.age.age_tables import baranov_table, stock_tables
from torchstock.models.age.fbar import fbar_ages
from torchstock.models.age.population import Population

TINY = 1e-30
"""Stands for an N or F of zero, so that its log is finite."""
AGE_SERIES = ("log_ssb", "log_fbar", "log_recruitment", "log_catch", "log_tsb")
CELL = ["fleet", "kind", "year", "age"]


def checked_stock(stock: Stock, model: str) -> Stock:
    """The stock, if it has nothing that only SAM can use."""
    if not isinstance(stock, Stock):
        raise InputError(f"{model} takes a Stock, as from read_stock(folder)")
    stock.check_complete()
    if stock.tags is not None or any(fleet.kind == "sum" for fleet in stock.fleets):
        raise InputError(f"{model} does not support tags or summed fleets; remove them, or use SAM")
    for fleet in stock.fleets:
        if fleet.weights is not None or fleet.variances is not None or fleet.covariances:
            raise InputError(
                f"{model} does not support the weights or matrices of {fleet.name}; remove them, or use SAM"
            )
    return stock


def with_one_catch(stock: Stock) -> Stock:
    """With the catch fleets added up. A cell that one of them lacks is missing."""
    if len(stock.catches) == 1:
        return stock
    years = sorted({year for fleet in stock.catches for year in fleet.years})
    numbers = [x.values.reindex(columns=stock.ages, fill_value=0).reindex(years) for x in stock.catches]
    weights = [np.asarray(x.catch_weight.reindex(index=years, columns=stock.ages)) for x in stock.catches]  # type: ignore[union-attr]
    shares = [np.nan_to_num(x.to_numpy()).clip(TINY) * np.isfinite(w) for x, w in zip(numbers, weights, strict=True)]
    with np.errstate(invalid="ignore"):
        mean = np.nansum(np.multiply(shares, weights), 0) / np.sum(shares, 0)
    total = Fleet("catch", "catch", sum(numbers[1:], numbers[0]), catch_weight=pd.DataFrame(mean, years, stock.ages))
    return replace(stock, fleets=[total, *stock.surveys])


def in_catch_years(stock: Stock) -> Stock:
    """Without the survey years before the first catch and after the last."""
    first, last = min(x.years[0] for x in stock.catches), max(x.years[-1] for x in stock.catches)
    cut = [x.up_to(last) for x in stock.surveys if x.years[0] <= last and x.years[-1] >= first]
    return replace(stock, fleets=[*stock.catches, *(replace(x, values=x.values.loc[first:]) for x in cut)])


def chosen_surveys(stock: Stock, names: Sequence[str] | None) -> Stock:
    if names is None:
        return stock
    if isinstance(names, str) or not all(isinstance(name, str) for name in names):
        raise InputError('fleets must be a list of names, as in ["IBTS"]')
    wanted = [stock.fleet(name).name for name in names]
    return replace(stock, fleets=[*stock.catches, *(x for x in stock.surveys if x.name in wanted)])


def cells_of(fleet: Fleet, ages: Sequence[int] | None = None) -> pd.DataFrame:
    """Its `CELL`s, each with the log `value`, NaN where missing."""
    logs = pd.DataFrame(fleet.log_values(), fleet.years, fleet.ages)[fleet.ages if ages is None else list(ages)]
    table = logs.rename_axis(index="year").reset_index().melt("year", var_name="age").astype({"age": int})
    return table.assign(fleet=fleet.name, kind="catch" if fleet.kind == "catch" else "index")


def fbar_of(stock: Stock, given: Sequence[int] | None) -> list[int]:
    """The first and last age: as given, or as in the folder's model.cfg, or those with the middle half of the catch."""
    if given is None:
        with warnings.catch_warnings(action="ignore", category=TorchstockWarning):
            given = stock.config.fbar
    if given is None and not any((fleet.values > 0).any(axis=None) for fleet in stock.catches):
        given = stock.ages[-2:][0], stock.ages[-1]
    ages = fbar_ages(stock, set(stock.ages), given, Origin())
    return [ages[0], ages[-1]]


class AgeModel(HasAgeTables, HasOneStepRules, HasSmoother):
    """A subclass gives `numbers`. The states are those log N and log F by age, for the results and for advice.

    Args:
        stock: with one catch fleet.
        table: the `CELL`s and `value`s of `observed`.
        options: the subclass's keyword arguments, which rebuild it from a stock, with `fbar` in full.
    """

    population: Population
    cell_years: Tensor
    cell_ages: Tensor
    settling_years = 0
    yearly_quantities = AGE_SERIES
    plus_group = True
    observes_logs = True
    """Whether `observed` holds the logs of catches and indices."""

    def __init__(
        self,
        stock: Stock,
        table: pd.DataFrame,
        options: Mapping[str, Any],
        parameters: Mapping[str, Parameter],
        known: Mapping[str, np.ndarray],
        source: Stock | None = None,
    ) -> None:
        if len(stock.ages) < 3 or len(stock.years) < 3:
            raise InputError(f"{self.family} needs at least 3 ages and 3 years")
        count = len(stock.ages)
        data = {
            name: tensor_of(np.asarray(x, dtype=float))[None]
            for name, x in {"observed": table["value"], **known}.items()
        }
        super().__init__(parameters, data["observed"].new_zeros(1, len(stock.years), 2 * count), data, stock.years)
        self.labels, self.ages, self._table = [stock.name], stock.ages, table[CELL].reset_index(drop=True)
        fbar = range(options["fbar"][0], options["fbar"][1] + 1)
        self.population = Population(stock, np.arange(count)[None], fbar, 2 * count)
        self.register_buffer("cell_years", tensor_of(table["year"].to_numpy(int) - stock.years[0]))
        self.register_buffer("cell_ages", tensor_of((table["age"].to_numpy(int) - stock.ages[0]).clip(0)))
        self._notes = [f"Fbar is over ages {fbar[0]}-{fbar[-1]}, and recruits are of age {stock.ages[0]}."]
        for name, own in table[table["value"].isna()].groupby("fleet", sort=False):
            places = ", ".join(f"{x.year}" + f" age {x.age}" * (x.age != NO_AGE) for x in own[:6].itertuples())
            self._notes.append(
                f"{name}: {len(own)} cell(s) are missing or not above zero: {places}{', ...' * (len(own) > 6)}."
            )
        self._structure = {
            "fleets": described_fleets(source or stock),
            "config": to_mapping(dict(options)),
            "spawning": self.population.spawning(),
        }

    def numbers(self, theta: dict[str, Tensor]) -> tuple[Tensor, Tensor]:
        """log N on 1 January and log F, each [member, year, age]."""
        raise NotImplementedError

    def age_structure(self) -> Population:
        return self.population

    def age_tables(self) -> list[AgeTable]:
        fitted = list(fitted_tables(self)) if self.observes_logs else []
        if not any(table.quantity == "catch" and table.ages != [NO_AGE] for table in fitted):
            fitted = [self.catch_table(), *(x for x in fitted if x.quantity != "catch")]
        return [*stock_tables(self, self.population), *fitted]

    def catch_table(self) -> AgeTable:
        """Where the catch at age is no observation."""
        return baranov_table(self, self.population)

    def states_at(self, theta: dict[str, Tensor]) -> Tensor:
        return torch.cat(torch.broadcast_tensors(*self.numbers(theta)), 2)

    def smoothed(self, theta: dict[str, Tensor]) -> tuple[Tensor, Tensor]:
        """Given θ the states are certain."""
        states = self.states_at(theta)
        return states, states.new_zeros(()).expand(*states.shape, states.shape[2])

    def aggregate(self, states: Tensor, index_of: str, time: float) -> Tensor:
        """[member, year], the log of what an index without ages follows."""
        return evaluate(self.population.log_aggregate(index_of, slice(None), time), states)[..., 0]

    def derived(self, theta: dict[str, Tensor]) -> Mapping[str, Expression]:
        return self.population.series()

    def simulated(self, state_noise: Tensor | None, observation_noise: Tensor) -> Self:
        """N and F follow from θ, so only the observations are drawn."""
        states = self.states_at(self.theta.unpack(self.theta.values.detach()))
        return super(AgeModel, self.replace({"states": states})).simulated(None, observation_noise)

    def simulated_catch(self, simulated: Model) -> Tensor:
        """Another model's simulated catch [member, year, age], summed over its fleets; NaN where it has none."""
        table = simulated.observation_table()
        table = table[(table["kind"] == "catch") & table["year"].isin(self.years) & table["age"].isin(self.ages)]
        places = (
            (table["year"].to_numpy(int) - self.years[0]) * len(self.ages) + table["age"].to_numpy(int) - self.ages[0]
        )
        values, like = simulated.observed[:, table.index.tolist()].exp(), simulated.observed
        sums = like.new_zeros(2, len(like), len(self.years) * len(self.ages))
        sums.index_add_(
            2,
            like.new_tensor(places).long(),
            torch.stack([values.nan_to_num(posinf=torch.inf), 1.0 * ~values.isnan()]).to(like),
        )
        return torch.where(sums[1] > 0, sums[0], torch.nan).unflatten(1, (len(self.years), -1))

    def last_years(self) -> Tensor:
        """[member], the position of each one's last year."""
        return (self.horizon - self.years[0]).clamp(0, len(self.years) - 1).long().expand(len(self))

    def state_names(self) -> list[str]:
        return [f"log{name} age {age}" for name in "NF" for age in self.ages]

    def fleet_cells(self, name: str) -> Tensor:
        rows = np.flatnonzero([same_name(name, each) for each in self._table["fleet"]])
        return torch.as_tensor(rows, device=self.observed.device)

    def extra_numbers(self) -> int:
        return 30 * self.states[0].numel()

    @classmethod
    def restore(cls, structure: dict[str, Any], tensors: Mapping[str, Tensor]) -> Self:
        model = cls(placeholder_stock(structure["fleets"], tensors), **structure["config"])
        model._notes = []
        return model


def described_fleets(stock: Stock) -> list[dict[str, Any]]:
    """For a model's structure."""
    keys = ("name", "kind", "time", "duration", "plus_group", "years", "ages")
    return [{key: getattr(x, key) for key in keys} | {"effort": x.effort is not None} for x in stock.fleets]


def placeholder_stock(fleets: Sequence[Mapping[str, Any]], tensors: Mapping[str, Tensor]) -> Stock:
    """With the saved biology, and ones for the observations of these fleets."""
    built = []
    for each in fleets:
        ones = pd.DataFrame(1.0, each["years"], each["ages"])
        extras = {key: each[key] for key in ("time", "duration", "plus_group")}
        extras |= {"catch_weight": ones} if each["kind"] == "catch" else {}
        built.append(
            Fleet(each["name"], each["kind"], ones, effort=ones.iloc[:, 0] if each["effort"] else None, **extras)
        )
    years = range(min(x.years[0] for x in built), max(x.years[-1] for x in built) + 1)
    ages = range(min(x.ages[0] for x in built if x.kind != "aggregate"), max(x.ages[-1] for x in built) + 1)
    biology = {key: pd.DataFrame(to_numpy(tensors[f"population.{key}"][0]), years, ages) for key in BIOLOGY}
    return Stock("restored", built, **biology)
