"""A model by age, as advice sees it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Protocol, runtime_checkable

import numpy as np
import torch
from torch import Tensor

from torchstock.advice.by_age.biology import Biology, FieldTables
from torchstock.advice.by_age.dynamics import AgeDynamics, numbers_at
from torchstock.advice.by_age.recruits import OnCurve, Resampled
from torchstock.advice.interfaces import Adapter
from torchstock.advice.observation_model import ObservationModel
from torchstock.data.stock import Stock
from torchstock.engine.batched import to_numpy
from torchstock.engine.optimise.estimates import Estimates
from torchstock.errors import InputError
from torchstock.models.age.population import Population
from torchstock.studies.departures import Departures

# What an assessment inside the closed loop assumes, in years.
_RECENT_RECRUITS = 10
_RECENT_BIOLOGY = 3
_LONGEST_PROJECTION = 8


@runtime_checkable
class HasAgeStructure(Protocol):
    """A model of one stock that has these, and `years`, `ages` and `plus_group`, takes all advice by age."""

    def age_structure(self) -> Population: ...


class AgeAdapter(Adapter):
    """Its dynamics start in the model's last year. The defaults here are of a model without process errors."""

    kind = "age"
    years_already_fished = 1

    def population(self) -> Population:
        """With any modelled biology at its estimates."""
        return self.model.age_structure()

    def raw_population(self) -> Population:
        """With the tables of biology as they were given."""
        return self.population()

    def data(self) -> Stock:
        return self.model.stock()

    def cells_per_year(self) -> int:
        return len(self.model.ages)

    def last_catch_year(self) -> int:
        table = self.model.observation_table()
        is_caught = (table["kind"] == "catch") & np.isfinite(to_numpy(self.model.observed[0]))
        return int(table["year"][is_caught].max() if is_caught.any() else self.model.years[-1])

    def first_managed_year(self) -> int:
        return int(self.model.years[-1]) + 1

    def check_is_whole(self) -> None:
        if self.model.horizon.item() < self.model.years[-1]:
            raise InputError("this fit is a peel, which ends early; give advice from a fit to the shorter data")

    def expected(self, estimates: Estimates, data: Stock, operating: AgeAdapter) -> AgeDynamics:
        population = self.population()
        recent = numbers_at(population, self.model.states, slice(-_RECENT_RECRUITS, None))[..., 0]
        biology = Biology.of(population, slice(-_RECENT_BIOLOGY, None), _LONGEST_PROJECTION, own_years=1)
        dynamics = AgeDynamics(self.model, self.model.states, biology, Resampled(recent))
        # A rule's F is the operating model's Fbar, whatever ages the assessment would choose.
        dynamics.fbar_ages = operating.population().fbar_ages
        dynamics.last_catch_year = max(fleet.years[-1] for fleet in data.catches)
        return dynamics

    def _gives_no_data(self) -> InputError:
        family = self.model.family
        remedy = f"give a fit of SAM, with {family} as the estimation model (--estimation)"
        return InputError(f"a fit of {family} cannot simulate future data; {remedy}")

    def check_gives_data(self) -> None:
        raise self._gives_no_data()

    def observation_model(
        self, years: int, seed: int, replicates: Sequence[int], departures: Departures
    ) -> ObservationModel:
        raise self._gives_no_data()

    def curve_name(self) -> str | None:
        """Of the stock-recruit curve that the model itself estimates."""
        return None

    def curve_parameters(self) -> list[str]:
        return []

    def curve(self, errors: Tensor) -> OnCurve:
        """The model's own, with `errors` [draw, parameter] added to its `curve_parameters`."""
        raise InputError(f"{self.model.family} has no stock-recruit curve of its own; choose another recruitment")

    def survival_errors(self, noise: Tensor) -> Tensor:
        """Of log N [draw, year, age but the first], from standard normal noise of that shape."""
        return torch.zeros_like(noise)

    def survival_sd(self) -> Tensor:
        """Of those errors, [member, age but the first]."""
        return self.model.states.new_zeros(len(self.model), len(self.model.ages) - 1)

    def last_state_root(self, fbar_ages: list[int]) -> Tensor:
        """[member, age + 1, age + 1], a root of the covariance of the last log N and log Fbar, given the parameters."""
        size = len(self.model.ages) + 1
        return self.model.states.new_zeros(len(self.model), size, size)

    def wandering_f(self, first: Tensor, noise: Tensor) -> Tensor | None:
        """F [draw, year, fleet, age] by the model's own process, if it has one, from the `first` states [draw, state].

        `noise` [draw, year, state] is standard normal.
        """
        return None

    def shared_among_ages(self, selection: Tensor) -> Tensor:
        """A selection [age] as the model's states can hold it."""
        return selection

    def coming_fields(self, base: int, count: int, seed: int, replicates: Sequence[int] | None) -> FieldTables:
        """Its modelled biology for `count` years from the position `base`, drawn or else at its mode."""
        return {}
