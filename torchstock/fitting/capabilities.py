"""What a family may add to the core of `Model` for studies and results. It declares each by inheriting from the class.

A class with several methods has a default for each, so a family overrides only what differs.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import ClassVar, Self

import numpy as np
import torch
from torch import Tensor

from torchstock.engine.autodiff.densities import Density, Normal
from torchstock.fitting.at_age import AgeTable
from torchstock.fitting.model import Model

WIDE_SD = 10.0
"""Of the priors that give the first observations something to be predicted from."""
Quantity = str | tuple[str, float]
"""A name, or a series and a year."""


class HasAgeTables(Model):
    """Its results are by year and age."""

    def age_tables(self) -> list[AgeTable]:
        """At its present values and states."""
        raise NotImplementedError


class HasOneStepRules(Model):
    """It predicts each observation from the earlier ones in a way of its own."""

    settling_years: ClassVar[int] = 2
    """The first years, whose observations have too little before them to be predicted from."""

    def terms_so_far(self, theta: dict[str, Tensor], observed: Tensor, included: Tensor) -> Sequence[Density]:
        """The terms with only the `included` cells of `observed`."""
        return _terms_with_mask(self, theta, observed, included)

    def first_state_prior(self) -> list[Density]:
        """For the first states that have no density of their own."""
        return _wide_prior(self)


def _terms_with_mask(model: Model, theta: dict[str, Tensor], observed: Tensor, included: Tensor) -> Sequence[Density]:
    # Not `with_observed`: what a model derives from its data, such as a grid, must be the same for every mask.
    return model.replace({"observed": torch.where(included, observed, torch.nan)}).terms(theta)


def _wide_prior(model: Model) -> list[Density]:
    if not model.states.numel():
        return []
    log_sd = model.states.new_full((1,), math.log(WIDE_SD))
    return [Normal(model.latent[0], 0.0, log_sd)]


def settling_years(model: Model) -> int:
    if isinstance(model, HasOneStepRules):
        return model.settling_years
    return HasOneStepRules.settling_years


def terms_so_far(model: Model, theta: dict[str, Tensor], observed: Tensor, included: Tensor) -> Sequence[Density]:
    if isinstance(model, HasOneStepRules):
        return model.terms_so_far(theta, observed, included)
    return _terms_with_mask(model, theta, observed, included)


def first_state_prior(model: Model) -> list[Density]:
    return model.first_state_prior() if isinstance(model, HasOneStepRules) else _wide_prior(model)


class HasKnownInputs(Model):
    """It takes some data, such as the catches, as known. They are data too, though `observed` does not hold them."""

    summed_fleets: ClassVar[tuple[str, ...]] = ()
    """Those whose observations `with_inputs_of` makes from another model's, where that has no such fleet."""

    def last_input_year(self) -> float:
        return -math.inf

    def with_inputs_until(self, last_years: Tensor) -> Self:
        """For a peel: a copy that knows nothing of them after each member's last year [member]."""
        return self

    def with_inputs_of(self, simulated: Model) -> Self:
        """For a cross-test: a copy with those that the other model simulates."""
        return self


class HasPeelRules(Model):
    """A refit without some of its data takes more than a mask."""

    retro_series: ClassVar[tuple[str, ...]] = ()
    """The series that Mohn's rho is about, if not all."""

    def ending_in(self, horizons: Tensor, depths: Tensor) -> Self:
        """A copy whose members end in these years [member], after so many were peeled [member]."""
        return self.replace({"horizon": horizons})

    def assumed_values(self) -> dict[str, float]:
        """For a parameter that loses all its data: the value, owing nothing to any data, that it takes."""
        return {}


def assumed_values(model: Model) -> dict[str, float]:
    return model.assumed_values() if isinstance(model, HasPeelRules) else {}


class HasQualifiedObjective(Model):
    """Its objective may not be the plain marginal likelihood of `observed`, which matters in a comparison."""

    def why_no_aic(self) -> str:
        """Empty if it is a likelihood, priors apart."""
        return ""

    def scored_observations(self) -> Tensor | None:
        """`observed`, with NaN for any value that the likelihood is conditional on."""
        return getattr(self, "observed", None)

    def priors_in_terms(self) -> Mapping[str, tuple[float, float]]:
        """The mean and sd of each prior that `terms` holds, beside those of `theta`."""
        return {}


def why_no_aic(model: Model) -> str:
    if not model.has_likelihood:
        return "it has no likelihood"
    return model.why_no_aic() if isinstance(model, HasQualifiedObjective) else ""


class HasOwnQuantities(Model):
    """Its main results are not SSB and Fbar."""

    def headline(self, year: float) -> tuple[Quantity, Quantity]:
        """The two quantities whose joint confidence region matters most, given the last year."""
        raise NotImplementedError

    def definitions(self) -> dict[str, str]:
        """What a derived quantity is here, where other families use its name for something else."""
        return {}


def headline(model: Model, year: float) -> tuple[Quantity, Quantity]:
    if isinstance(model, HasOwnQuantities):
        return model.headline(year)
    return ("ssb", year), ("fbar", year)


def definitions(model: Model) -> dict[str, str]:
    return model.definitions() if isinstance(model, HasOwnQuantities) else {}


class HasOtherStarts(Model):
    """It knows of optima that lie too far from its own start for a scatter to reach."""

    def other_starts(self) -> list[Self]:
        """Copies with other values and states, from which a fit with several starts also sets out."""
        raise NotImplementedError


class HasWeightedSources(Model):
    """The weights of its data sources are a choice, over which a sweep can run."""

    def weighted_sources(self) -> dict[str, str]:
        """For each, the element that is its log sd. It must also derive "misfit SOURCE", the unweighted mean square."""
        raise NotImplementedError


class ResamplesYears(Model):
    """It can be bootstrapped by drawing whole years of data."""

    def year_noise_shape(self) -> tuple[int, ...]:
        raise NotImplementedError

    def with_years_drawn(self, uniform: Tensor) -> Self:
        """A copy whose years are resampled by uniform noise [member, *`year_noise_shape`]."""
        raise NotImplementedError


class DrawsOwnData(Model):
    """The number of its observations is random, so noise of a fixed shape cannot simulate them."""

    def drawn_from(self, streams: Sequence[np.random.Generator]) -> Self:
        """A member for each stream, with data drawn at the first member's parameters."""
        raise NotImplementedError
