"""The equations of back-calculation, elementwise and differentiable (Pope 1972; Kvist 1999, 2.1)."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torchstock.data.stock import Fleet, Stock, span
from torchstock.engine.autodiff.terms import Expression
from torchstock.engine.optimise.estimates import Estimates
from torchstock.errors import InputError
from torchstock.fitting.at_age import AgeTable
from torchstock.fitting.capabilities import HasKnownInputs
from torchstock.fitting.model import Diagnostic, Model
from torchstock.models.cohort.base import AGE_SERIES, TINY, AgeModel

_NEWTON_STEPS = 7
_HIGHEST_F = 5.0
_MOST_DIAGNOSTICS = 3
LEAST_Z = 1e-12
"""Keeps a ratio such as (1 − e^−Z) / Z defined where nothing dies."""


def share_caught(f: Tensor, m: Tensor) -> Tensor:
    """C / N by Baranov's equation."""
    z = (f + m).clamp(min=LEAST_Z)
    return f / z * -torch.expm1(-z)


def from_f(catch: Tensor, f: Tensor, m: Tensor, pope: bool = False) -> Tensor:
    """N at the start, given F."""
    # Pope takes the whole catch in the middle of the year.
    share = torch.exp(-m / 2) * -torch.expm1(-f) if pope else share_caught(f, m)
    return catch / share.clamp(min=TINY)


def from_survivors(catch: Tensor, survivors: Tensor, m: Tensor, exact: bool) -> tuple[Tensor, Tensor]:
    """N at the start and F, given N at the end. F is 0 where nothing survives or nothing is caught."""
    alive = survivors > 0
    half_year = torch.exp(m / 2)  # undoes half a year's natural mortality
    # Dividing by zero would spoil the gradient, even where the result is not used.
    divisor = torch.where(alive, survivors, 1.0)
    ratio = torch.where(alive, catch / divisor, 0.0)
    f = torch.log1p(ratio / half_year)
    if not exact:
        return (survivors * half_year + catch) * half_year, f

    # Newton's method on C / survivors = (F / Z)(e^Z − 1), from Pope's F. A fixed count needs no wait for a GPU.
    for _ in range(_NEWTON_STEPS):
        z = (f + m).clamp(min=LEAST_Z)
        gain = torch.expm1(z) / z
        excess = f * gain - ratio
        slope = gain + f * (z.exp() - gain) / z
        f = f - excess / slope
    return torch.where(alive, survivors * torch.exp(f + m), catch * half_year), f


def known_catch(fleet: Fleet, stock: Stock) -> np.ndarray:
    """[year, age]. A back-calculation takes every catch as exact, so none may be missing."""
    catch = fleet.values.reindex(columns=stock.ages, fill_value=0).reindex(stock.years)
    unknown = np.argwhere(~(catch.to_numpy() >= 0))
    if len(unknown):
        row, column = unknown[0]
        year = stock.years[row]
        age = stock.ages[column]
        source = fleet.values.attrs
        line = source.get("lines", {}).get(year)
        problem = f"the catch of {year} at age {age} is missing or negative, and this model takes catches as exact"
        raise InputError(f"{problem}; give a number, 0 if there was none", source.get("path"), line)
    return catch.to_numpy()


def zero_catch_notes(catch: np.ndarray, stock: Stock, oldest: int) -> list[str]:
    """Of the cells from which a cohort's size is reckoned: the last year's, and those of the position `oldest`."""
    ages = [age for age, value in zip(stock.ages, catch[-1], strict=True) if value == 0]
    years = [year for year, value in zip(stock.years, catch[:, oldest], strict=True) if value == 0]
    places = []
    if ages:
        places.append(f"{stock.years[-1]} at age {span(ages)}")
    if years:
        places.append(f"{span(years)} at age {stock.ages[oldest]}")
    if not places:
        return []
    return [f"No catch in {' or in '.join(places)}: unless an index says otherwise, those cohorts have no survivors."]


class Backwards(AgeModel, HasKnownInputs):
    """A model that takes the `catch` [member, year, ..., age] as exact."""

    yearly_quantities = AGE_SERIES
    catch: Tensor

    def last_input_year(self) -> float:
        return self.years[-1]

    def yearly_catch(self) -> Tensor:
        """[member, year, age], summed over any seasons."""
        by_season = self.catch.reshape(len(self.catch), len(self.years), -1, len(self.ages))
        return by_season.sum(2)

    def derived(self, theta: dict[str, Tensor]) -> Mapping[str, Expression]:
        numbers = self.yearly_catch()
        # An age without a catch may have no weight either.
        caught = torch.where(numbers > 0, numbers * self.population.catch_weight[:, 0], 0.0)
        return {**super().derived(theta), "log_catch": caught.sum(2).log()}

    def catch_table(self) -> AgeTable:
        """It is taken as exact."""
        return AgeTable("catch", "catch", self.years, self.ages, self.yearly_catch())

    def with_inputs_of(self, simulated: Model) -> Self:
        """Seasons keep their shares of the year's catch."""
        if isinstance(simulated, Backwards) and (simulated.years, simulated.ages) == (self.years, self.ages):
            catch = simulated.yearly_catch()
        else:
            catch = self.simulated_catch(simulated)
        own = self.yearly_catch()
        factor = torch.where(catch.isnan() | (own == 0), 1.0, catch / own)
        if self.catch.ndim == 4:
            factor = factor[:, :, None]  # the same in every season
        return self.replace({"catch": self.catch * factor})

    def diagnostics(self, estimates: Estimates) -> list[Diagnostic]:
        if estimates.states is None:
            return []
        within = torch.arange(len(self.years), device=self.catch.device) <= self.last_years()[:, None]
        log_f = estimates.states[:, :, len(self.ages) :]
        high = (log_f > np.log(_HIGHEST_F)) & within[..., None]
        diagnostics = []
        for year, age in high.any(0).nonzero()[:_MOST_DIAGNOSTICS].tolist():
            place = f"{self.years[year]} at age {self.ages[age]}"
            text = f"the catch of {place} takes nearly all that the cohort can supply; check it and the later ones"
            diagnostics.append(Diagnostic(high[:, year, age], text))
        return diagnostics
