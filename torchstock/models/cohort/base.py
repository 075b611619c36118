"""What the classical age-structured models share: the stock's tables, and N and F as results."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.nn.functional import pad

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
AGE_SERIES: tuple[str, ...] = ("log_ssb", "log_fbar", "log_recruitment", "log_catch", "log_tsb")
CELL = ["fleet", "kind", "year", "age"]
_MOST_GAPS_NAMED = 6


def checked_stock(stock: Stock, model: str) -> Stock:
    """The stock, if it has nothing that only SAM can use."""
    if not isinstance(stock, Stock):
        raise InputError(f"{model} takes a Stock, as from read_stock(folder)")
    stock.check_complete()
    if stock.tags is not None or any(fleet.kind == "sum" for fleet in stock.fleets):
        raise InputError(f"{model} does not support tags or summed fleets; remove them, or use SAM")
    for fleet in stock.fleets:
        if fleet.weights is not None or fleet.variances is not None or fleet.covariances:
            problem = f"{model} does not support the weights or matrices of {fleet.name}"
            raise InputError(f"{problem}; remove them, or use SAM")
    return stock


def with_one_catch(stock: Stock) -> Stock:
    """With the catch fleets added up. A cell that one of them lacks is missing."""
    if len(stock.catches) == 1:
        return stock
    years = sorted({year for fleet in stock.catches for year in fleet.years})
    numbers = []
    weights = []
    shares = []
    for fleet in stock.catches:
        assert fleet.catch_weight is not None
        caught = fleet.values.reindex(columns=stock.ages, fill_value=0).reindex(years)
        weight = np.asarray(fleet.catch_weight.reindex(index=years, columns=stock.ages))
        # A fleet's weight counts by its catch. Where nothing was caught, those that have a weight count equally.
        share = np.nan_to_num(caught.to_numpy()).clip(TINY)
        numbers.append(caught)
        weights.append(weight)
        shares.append(np.where(np.isfinite(weight), share, 0.0))
    with np.errstate(invalid="ignore"):
        mean_weight = np.nansum(np.multiply(shares, weights), 0) / np.sum(shares, 0)
    all_caught = sum(numbers[1:], numbers[0])
    total = Fleet("catch", "catch", all_caught, catch_weight=pd.DataFrame(mean_weight, years, stock.ages))
    return replace(stock, fleets=[total, *stock.surveys])


def in_catch_years(stock: Stock) -> Stock:
    """Without the survey years before the first catch and after the last."""
    first = min(fleet.years[0] for fleet in stock.catches)
    last = max(fleet.years[-1] for fleet in stock.catches)
    surveys = []
    for survey in stock.surveys:
        if survey.years[0] <= last and survey.years[-1] >= first:
            cut = survey.up_to(last)
            surveys.append(replace(cut, values=cut.values.loc[first:]))
    return replace(stock, fleets=[*stock.catches, *surveys])


def chosen_surveys(stock: Stock, names: Sequence[str] | None) -> Stock:
    if names is None:
        return stock
    if isinstance(names, str) or not all(isinstance(name, str) for name in names):
        raise InputError('fleets must be a list of names, as in ["IBTS"]')
    wanted = [stock.fleet(name).name for name in names]
    surveys = [survey for survey in stock.surveys if survey.name in wanted]
    return replace(stock, fleets=[*stock.catches, *surveys])


def long_form(table: pd.DataFrame) -> pd.DataFrame:
    """A table [year, age] as the columns year, age and value."""
    return table.rename_axis(index="year").reset_index().melt("year", var_name="age")


def last_but_one(ages: Sequence[int]) -> int:
    """Or the only one, so that a stock with too few ages gets as far as the message that says so."""
    return ages[-2] if len(ages) > 1 else ages[0]


def cells_of(fleet: Fleet, ages: Sequence[int] | None = None) -> pd.DataFrame:
    """Its `CELL`s, each with the log `value`, NaN where missing."""
    logs = pd.DataFrame(fleet.log_values(), fleet.years, fleet.ages)
    if ages is not None:
        logs = logs[list(ages)]
    table = long_form(logs).astype({"age": int})
    return table.assign(fleet=fleet.name, kind="catch" if fleet.kind == "catch" else "index")


def fbar_of(stock: Stock, given: Sequence[int] | None) -> list[int]:
    """The first and last age: as given, or as in the folder's model.cfg, or those with the middle half of the catch."""
    if given is None:
        with warnings.catch_warnings(action="ignore", category=TorchstockWarning):
            given = stock.config.fbar
    if given is None and not any((fleet.values > 0).any(axis=None) for fleet in stock.catches):
        given = (last_but_one(stock.ages), stock.ages[-1])
    ages = fbar_ages(stock, set(stock.ages), given, Origin())
    return [ages[0], ages[-1]]


def _gap_notes(table: pd.DataFrame) -> list[str]:
    notes = []
    for name, gaps in table[table["value"].isna()].groupby("fleet", sort=False):
        places = []
        for cell in gaps[:_MOST_GAPS_NAMED].itertuples():
            places.append(f"{cell.year}" if cell.age == NO_AGE else f"{cell.year} age {cell.age}")
        if len(gaps) > _MOST_GAPS_NAMED:
            places.append("...")
        notes.append(f"{name}: {len(gaps)} cell(s) are missing or not above zero: {', '.join(places)}.")
    return notes


class AgeModel(HasAgeTables, HasOneStepRules, HasSmoother):
    """A subclass gives `numbers`. The states are those log N and log F by age, for the results and for advice.

    Args:
        stock: with one catch fleet.
        table: the `CELL`s and `value`s of `observed`.
        options: the subclass's keyword arguments, which rebuild it from a stock, with `fbar` in full.
        random_states: the names of further states, which follow those and are integrated out.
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
        random_states: Sequence[str] = (),
    ) -> None:
        if len(stock.ages) < 3 or len(stock.years) < 3:
            raise InputError(f"{self.family} needs at least 3 ages and 3 years")
        age_count = len(stock.ages)
        arrays = {"observed": table["value"], **known}
        data = {name: tensor_of(np.asarray(array, dtype=float))[None] for name, array in arrays.items()}
        width = 2 * age_count + len(random_states)  # log N and log F come first
        states = data["observed"].new_zeros(1, len(stock.years), width)
        super().__init__(parameters, states, data, stock.years)

        self.labels = [stock.name]
        self.ages = stock.ages
        self.random_states = list(random_states)
        self._table = table[CELL].reset_index(drop=True)
        fbar = range(options["fbar"][0], options["fbar"][1] + 1)
        f_keys = np.arange(age_count)[None]  # one catch fleet, with an F for each age
        self.population = Population(stock, f_keys, fbar, width)
        cell_years = table["year"].to_numpy(int) - stock.years[0]
        cell_ages = (table["age"].to_numpy(int) - stock.ages[0]).clip(0)  # an index without ages takes the first
        self.register_buffer("cell_years", tensor_of(cell_years))
        self.register_buffer("cell_ages", tensor_of(cell_ages))
        self._notes = [f"Fbar is over ages {fbar[0]}-{fbar[-1]}, and recruits are of age {stock.ages[0]}."]
        self._notes += _gap_notes(table)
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
        observes_catch_at_age = any(table.quantity == "catch" and table.ages != [NO_AGE] for table in fitted)
        if not observes_catch_at_age:
            indices = [table for table in fitted if table.quantity != "catch"]
            fitted = [self.catch_table(), *indices]
        return [*stock_tables(self, self.population), *fitted]

    def catch_table(self) -> AgeTable:
        """Where the catch at age is no observation."""
        return baranov_table(self, self.population)

    def states_at(self, theta: dict[str, Tensor]) -> Tensor:
        return self.as_states(*self.numbers(theta))

    def as_states(self, log_n: Tensor, log_f: Tensor) -> Tensor:
        """[member, year, state], with zeros for any random states."""
        by_age = torch.cat(torch.broadcast_tensors(log_n, log_f), 2)
        return pad(by_age, (0, len(self.random_states))) if self.random_states else by_age

    def smoothed(self, theta: dict[str, Tensor]) -> tuple[Tensor, Tensor] | None:
        """Given θ the states are certain, unless some are random."""
        if self.random_states:
            return None
        states = self.states_at(theta)
        covariances = states.new_zeros(()).expand(*states.shape, states.shape[2])
        return states, covariances

    def aggregate(self, states: Tensor, index_of: str, time: float) -> Tensor:
        """[member, year], the log of what an index without ages follows."""
        return evaluate(self.population.log_aggregate(index_of, slice(None), time), states)[..., 0]

    def derived(self, theta: dict[str, Tensor]) -> Mapping[str, Expression]:
        return self.population.series()

    def simulated(self, state_noise: Tensor | None, observation_noise: Tensor) -> Self:
        """Only the random states and the observations are drawn."""
        at_states = self.replace({"states": self.present_states()})
        return super(AgeModel, at_states).simulated(state_noise if self.random_states else None, observation_noise)

    def present_states(self) -> Tensor:
        """N and F as they follow from θ, beside the random states as they are."""
        states = self.states_at(self.theta.unpack(self.theta.values.detach()))
        first_random = 2 * len(self.ages)
        return torch.cat([states[..., :first_random], self.member_states()[..., first_random:]], 2)

    def simulated_catch(self, simulated: Model) -> Tensor:
        """Another model's simulated catch [member, year, age], summed over its fleets; NaN where it has none."""
        table = simulated.observation_table()
        is_own = table["year"].isin(self.years) & table["age"].isin(self.ages)
        cells = table[(table["kind"] == "catch") & is_own]
        rows = cells["year"].to_numpy(int) - self.years[0]
        columns = cells["age"].to_numpy(int) - self.ages[0]
        caught = simulated.observed[:, cells.index.tolist()].exp()
        places = torch.as_tensor(rows * len(self.ages) + columns, device=caught.device)

        zeros = caught.new_zeros(len(caught), len(self.years) * len(self.ages))
        # Infinity marks a simulation that failed, and must stay.
        totals = zeros.index_add(1, places, caught.nan_to_num(posinf=torch.inf))
        fleets_seen = zeros.index_add(1, places, (~caught.isnan()).to(caught))
        return torch.where(fleets_seen > 0, totals, torch.nan).unflatten(1, (len(self.years), -1))

    def last_years(self) -> Tensor:
        """[member], the position of each one's last year."""
        positions = (self.horizon - self.years[0]).clamp(0, len(self.years) - 1)
        return positions.long().expand(len(self))

    def state_names(self) -> list[str]:
        return [*(f"log{name} age {age}" for name in "NF" for age in self.ages), *self.random_states]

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
    described = []
    for fleet in stock.fleets:
        own = {key: getattr(fleet, key) for key in keys}
        own["effort"] = fleet.effort is not None
        described.append(own)
    return described


def placeholder_stock(fleets: Sequence[Mapping[str, Any]], tensors: Mapping[str, Tensor]) -> Stock:
    """With the saved biology, and ones for the observations of these fleets."""
    built = [_placeholder_fleet(described) for described in fleets]
    first_year = min(fleet.years[0] for fleet in built)
    last_year = max(fleet.years[-1] for fleet in built)
    youngest = min(fleet.ages[0] for fleet in built if fleet.kind != "aggregate")
    oldest = max(fleet.ages[-1] for fleet in built)
    years = range(first_year, last_year + 1)
    ages = range(youngest, oldest + 1)
    biology = {key: pd.DataFrame(to_numpy(tensors[f"population.{key}"][0]), years, ages) for key in BIOLOGY}
    return Stock("restored", built, **biology)


def _placeholder_fleet(described: Mapping[str, Any]) -> Fleet:
    ones = pd.DataFrame(1.0, described["years"], described["ages"])
    return Fleet(
        described["name"],
        described["kind"],
        ones,
        time=described["time"],
        duration=described["duration"],
        plus_group=described["plus_group"],
        effort=ones.iloc[:, 0] if described["effort"] else None,
        catch_weight=ones if described["kind"] == "catch" else None,
    )
