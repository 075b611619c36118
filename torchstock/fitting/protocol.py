"""What fitting, studies and reports know of a model."""

from __future__ import annotations

import math
import uuid
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchstock.engine.batched import join_tensors
from torchstock.engine.densities import Autoregression, Density, Normal
from torchstock.engine.model import LatentModel
from torchstock.engine.parameters import Parameter
from torchstock.engine.terms import Expression, Latent
from torchstock.errors import InputError

Label = int | str

WIDE_SD = 10.0
"""Of the priors that give the first observations something to be predicted from."""

REGISTRY: dict[str, type[Model]] = {}
"""The model families that a saved fit can name."""


@dataclass
class Observed:
    """Some observations, as `Normal` about `mean`. `cells` is an index table into the model's `observed`."""

    cells: Tensor
    mean: Expression | list[Expression]
    log_sd: Tensor
    correlation: Tensor | None = None

    def density(self, observed: Tensor) -> Normal:
        return Normal(observed[:, self.cells], self.mean, self.log_sd, self.correlation)


class Model(LatentModel):
    """A batch of independent members. Calling it gives their marginal negative log-likelihoods.

    A subclass states its density in `terms`. If it states it in `process` and `observations` instead, with data named
    `observed` [member, observation] in which NaN is missing, it can also be simulated, and every study takes it.

    Args:
        parameters, states, data: see `LatentModel`.
        years: a label for each time of the states and of the derived series.
    """

    family: ClassVar[str] = ""
    status_series: ClassVar[tuple[str, str]] = ("ssb", "fbar")
    """The series that measure the size of the stock and the fishing on it."""
    observed: Tensor
    horizon: Tensor
    """[member], the last year to report; a retrospective peel ends early."""

    def __init_subclass__(cls, family: str | None = None) -> None:
        super().__init_subclass__()
        cls.family = family or cls.__name__
        if family:
            REGISTRY[family] = cls

    def __init__(
        self,
        parameters: Mapping[str, Parameter | float | Sequence[float] | Tensor],
        states: Tensor | None,
        data: Mapping[str, Tensor],
        years: Sequence[float] | None = None,
    ) -> None:
        super().__init__(parameters, states, data)
        self.years = list(range(self.states.shape[1]) if years is None else years)
        self.labels: list[Label] = list(range(len(self)))
        self.register_members("horizon", self.states.new_full((1,), torch.inf))
        self._lineage = uuid.uuid4().hex

    def process(self, theta: dict[str, Tensor]) -> Sequence[Normal | Autoregression]:
        """The densities of the states over [step, component], in the order in which one step's are drawn."""
        return []

    def observations(self, theta: dict[str, Tensor]) -> Sequence[Observed]:
        raise InputError(f"{type(self).__name__} must define `observations` for this, or `terms` just to be fitted")

    def terms(self, theta: dict[str, Tensor]) -> Sequence[Density]:
        return [*self.process(theta), *(each.density(self.observed) for each in self.observations(theta))]

    def terms_so_far(self, theta: dict[str, Tensor], observed: Tensor, included: Tensor) -> Sequence[Density]:
        """For one-step predictions: the terms for the `included` cells, and a wide prior on the first states."""
        terms = self.replace({"observed": torch.where(included, observed, torch.nan)}).terms(theta)
        return [*terms, *self.first_state_prior()]

    def first_state_prior(self) -> list[Density]:
        log_sd = self.states.new_full((1,), math.log(WIDE_SD))
        return [Normal(self.latent[0], 0.0, log_sd)] if self.states.numel() else []

    def observation_table(self) -> pd.DataFrame:
        """A row for each column of `observed`: its fleet, kind ("catch" or "index"), year and age (-1 for none)."""
        count = self.observed.shape[1]
        years = self.years if len(self.years) == count else range(count)
        return pd.DataFrame({"fleet": "observed", "kind": "index", "year": years, "age": -1})

    def state_names(self) -> list[str]:
        return [f"state {number}" for number in range(self.states.shape[2])]

    def notes(self) -> list[str]:
        """What a reader of the results should know of how the input was understood."""
        return []

    def with_observed(self, observed: Tensor) -> Self:
        """A copy with other observations [member, observation]."""
        return self.replace({"observed": observed})

    def simulated(self, state_noise: Tensor | None, observation_noise: Tensor) -> Self:
        """A copy whose states and observations are drawn at its parameters, from standard normal noise.

        The noise has the shapes of `states` and `observed`. The first time's states stay, and all do without noise.
        """
        theta = self.theta.unpack(self.theta.values.detach())
        states = self.member_states().clone()
        observed = self.observed.expand(len(self), -1).clone()
        densities = self.observations(theta)
        if state_noise is not None and states.numel():
            process = self.process(theta)
            if not process:
                raise InputError(f"{type(self).__name__} must define `process` for its states to be drawn anew")
            for step in range(len(latent_index(process[0]))):
                for density in (each.at(step) for each in process):
                    index = latent_index(density)
                    states.flatten(1)[:, index] = density.draw(states, state_noise.flatten(1)[:, index])
        for each in densities:
            observed[:, each.cells] = each.density(self.observed).draw(states, observation_noise[:, each.cells])
        # NaN would pass for a missing value; infinity makes the member's fit fail, as it should.
        observed = torch.where(observed.isnan() & ~self.observed.isnan(), torch.inf, observed)
        return self.with_observed(observed).replace({"states": states})

    def select(self, members: Sequence[int] | np.ndarray, labels: Sequence[Label] | None = None) -> Self:
        """A copy with the members at these positions, which may repeat, under their own or new labels."""
        part = self.take(torch.as_tensor(np.asarray(members, dtype=np.int64), device=self.states.device))
        part.labels = [self.labels[member] for member in members] if labels is None else list(labels)
        return part

    def structure(self) -> dict[str, Any]:
        """All that is not a member tensor, as JSON. Models of equal structure can share a batch."""
        return {"lineage": self._lineage}

    @classmethod
    def restore(cls, structure: dict[str, Any], tensors: Mapping[str, Tensor]) -> Self:
        """A model of this structure, into which saved member tensors will be put."""
        raise NotImplementedError

    def same_structure(self, other: Model) -> bool:
        return type(self) is type(other) and self.structure() == other.structure()


def latent_index(density: Normal | Autoregression) -> Tensor:
    if not isinstance(density.value, Latent) or density.value.index.ndim != 2:
        raise InputError("each density of `process` must be of latent values [step, component], as in self.latent[1:]")
    return density.value.index


def join_models(models: Sequence[Model]) -> Model:
    """One batch of models with the same structure, on the first one's device."""
    first, counts = models[0], [len(model) for model in models]
    if len(models) == 1:
        return first
    tables = [dict(model.member_tensors()) for model in models]
    tensors = {name: join_tensors([x[name].to(first.states.device) for x in tables], counts) for name in tables[0]}
    joined = first.replace(tensors | {"theta.values": tensors["theta.values"].expand(sum(counts), -1)})
    joined.labels = [label for model in models for label in model.labels]
    return joined
