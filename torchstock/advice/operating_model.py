"""From a fit to its dynamics: draws of what it knows only roughly, under the assumptions about the future."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from enum import IntEnum
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchstock.advice.dynamics import Dynamics
from torchstock.advice.identified import checked
from torchstock.advice.interfaces import Adapter
from torchstock.checks import check_number
from torchstock.engine.optimise.estimates import Estimates
from torchstock.errors import InputError, warn
from torchstock.fitting import rng
from torchstock.fitting.result import Fit

MAX_YEARS = 1000
MAX_REPLICATES = 100_000
MAX_CELLS = 5 * 10**7
"""Of replicates × years × options × ages."""


class Uncertain(NamedTuple):
    """What each replicate draws: parameters by name, and states or series by name and year."""

    parameters: list[str]
    states: list[tuple[str, float]]


class EstimationErrors(NamedTuple):
    """[draw, parameter] and [draw, state], in the order of `Uncertain`."""

    parameters: Tensor
    states: Tensor


class Equilibria(NamedTuple):
    """Reference points that need no simulation, with the columns of `reference_points`, and curves against F."""

    points: pd.DataFrame
    curves: list[pd.DataFrame]


class OperatingModel(ABC):
    """Replicate i depends on the seed and i alone. Without replicates there is one draw, at the estimates.

    Attributes:
        recruitment: the name of the assumption, for a model that has recruits.
    """

    recruitment: str | None = None

    def __init__(self, fit: Fit, adapter: Adapter) -> None:
        self.fit = fit
        self.adapter = adapter
        self.model = adapter.model

    @abstractmethod
    def uncertain(self) -> Uncertain: ...

    @abstractmethod
    def dynamics(self, years: int, seed: int = 0, replicates: Sequence[int] | None = None) -> Dynamics:
        """For so many years and one more."""

    @abstractmethod
    def equilibria(self, drawn: Dynamics, spr: Sequence[float] | None) -> Equilibria:
        """At the estimates. The `drawn` dynamics may serve for their limits."""

    @abstractmethod
    def productivity(self) -> str:
        """In words, the recruitment or the production that an MSY assumes."""

    @abstractmethod
    def stated(self) -> dict[str, str]:
        """In words, each assumption as it was applied."""

    def check_size(self, years: int, replicates: int, options: int = 1) -> None:
        check_number("years", years, 1, MAX_YEARS, whole=True)
        check_number("replicates", replicates, 0, MAX_REPLICATES, whole=True)
        if years * replicates * options * self.adapter.cells_per_year() > MAX_CELLS:
            raise InputError(f"that is over the limit of {MAX_CELLS:,} cells; ask for fewer years or replicates")

    def _without_certain(self, covariance: pd.DataFrame, estimates: Estimates) -> pd.DataFrame:
        """With zeros for what is known exactly, and so has no covariance to compute."""
        return covariance

    @cached_property
    def _covariance_root(self) -> Tensor:
        """The symmetric one, which does not depend on how a machine orders or signs the eigenvectors."""
        uncertain = self.uncertain()
        names: list[str | tuple[str, float]] = [*uncertain.parameters, *uncertain.states]
        if not self.model.has_likelihood:
            warn(f"{self.model.family} has no standard errors, so the limits leave out the error of the assessment")
            return self.model.states.new_zeros(len(names), len(names))

        estimates = checked(self.fit).internal.single("advice").estimates
        covariance = self._without_certain(self.fit.covariance(*names), estimates)
        unknown = covariance.index[~np.isfinite(covariance).all()]
        if len(unknown):
            problem = f"the covariance of {unknown[0]} cannot be computed, so the advice would have no limits"
            raise InputError(f"{problem}; fix the parameters that are at a limit, or simplify the model")
        values, vectors = torch.linalg.eigh(self.model.states.new_tensor(covariance.to_numpy()))
        return (vectors * values.clamp(min=0).sqrt()) @ vectors.T

    def normal(self, seed: int, purpose: IntEnum, replicates: Sequence[int], *shape: int) -> Tensor:
        """[replicate, *shape], standard normal."""
        return rng.draws([seed, purpose], replicates, lambda stream: stream.standard_normal(shape), self.model.states)

    def estimation_errors(self, seed: int, replicates: Sequence[int] | None) -> EstimationErrors:
        uncertain = self.uncertain()
        sizes = [len(uncertain.parameters), len(uncertain.states)]
        if replicates is None:
            errors = self.model.states.new_zeros(1, sum(sizes))
        else:
            errors = self.normal(seed, rng.Stream.ESTIMATION_ERROR, replicates, sum(sizes)) @ self._covariance_root
        return EstimationErrors(*errors.split(sizes, 1))
