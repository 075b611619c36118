"""The core of a model: what fitting, studies and reports know of every one. `capabilities` has the rest."""

from __future__ import annotations

import uuid
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Literal, NamedTuple, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchstock.engine.autodiff.densities import Autoregression, Density, Normal
from torchstock.engine.autodiff.terms import Expression, Latent
from torchstock.engine.autodiff.whitened import Whitened
from torchstock.engine.batched import cells_of, join_tensors
from torchstock.engine.model import LatentModel
from torchstock.engine.optimise.estimates import Estimates
from torchstock.engine.parameters import Parameter
from torchstock.errors import InputError

Label = int | str
Notes = tuple[str, ...]
Process = Normal | Autoregression | Whitened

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
        return Normal(cells_of(observed, self.cells), self.mean, self.log_sd, self.correlation)


class Diagnostic(NamedTuple):
    """A remark on the members [member] to which it `applies`. A `fatal` one makes their status unreliable."""

    applies: Tensor
    text: str
    fatal: bool = False


class Model(LatentModel):
    """A batch of independent members. Calling it gives their marginal negative log-likelihoods.

    A subclass states its density in `terms`. If it states it in `process` and `observations` instead, with data named
    `observed` [member, observation] in which NaN is missing, it can also be simulated, and every study takes it.

    Args:
        parameters, states, data: see `LatentModel`.
        years: a label for each time of the derived series, and of the states unless a subclass sets `times`.
    """

    family: ClassVar[str] = ""
    yearly_quantities: tuple[str, ...] | Literal["all"] | None = None
    """The names in `derived` that have a value for each of `years`, or "all" for every vector. Declare it beside
    `derived`. With None, a vector is taken to be by year if it has that length."""
    observed: Tensor
    _member_notes: list[Notes] | None = None
    """Once members are joined or loaded, each one's own in place of `_notes`. A single entry is shared by all."""
    _table: pd.DataFrame
    """For a family that lists its observations once, when it is built."""
    horizon: Tensor
    """[member], the year in which each one ends, as if its files did; a retrospective peel ends early."""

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
        self.times = self.years
        self.labels: list[Label] = list(range(len(self)))
        self.register_members("horizon", self.states.new_full((1,), torch.inf))
        self._structure: dict[str, Any] = {"lineage": uuid.uuid4().hex}
        self._notes: list[str] = []

    def process(self, theta: dict[str, Tensor]) -> Sequence[Process]:
        """The densities of the states over [step, component], in the order in which one step's are drawn."""
        return []

    def observations(self, theta: dict[str, Tensor]) -> Sequence[Observed]:
        raise InputError(f"{type(self).__name__} must define `observations` for this, or `terms` just to be fitted")

    def terms(self, theta: dict[str, Tensor]) -> Sequence[Density]:
        process = self.process(theta)
        observations = [each.density(self.observed) for each in self.observations(theta)]
        return [*process, *observations]

    def observation_table(self) -> pd.DataFrame:
        """A row for each column of `observed`: its fleet, kind (as "catch" or "index"), year and age (-1 for none)."""
        if hasattr(self, "_table"):
            return self._table.copy()
        if not hasattr(self, "observed"):
            raise InputError(f"this needs data named `observed`, by fleet and year, which {self.family} lacks")
        count = self.observed.shape[1]
        years = self.years if len(self.years) == count else range(count)
        return pd.DataFrame({"fleet": "observed", "kind": "index", "year": years, "age": -1})

    def state_names(self) -> list[str]:
        return [f"state {number}" for number in range(self.states.shape[2])]

    def notes(self) -> list[str]:
        """What a reader of the results should know of how the input was understood.

        A note that holds for only some of the members is given for each of them, after its label.
        """
        by_member = self.member_notes()
        distinct = set(by_member)
        if distinct == {tuple(self._notes)}:
            return self._notes
        shared = [note for note in by_member[0] if all(note in own for own in distinct)]
        if len(distinct) == 1:
            return shared
        labelled = []
        for label, own in zip(self.labels, by_member, strict=True):
            labelled += [f"{label}: {note}" for note in own if note not in shared]
        return shared + labelled

    def member_notes(self) -> list[Notes]:
        """Each member's notes on its own input."""
        stored = self._member_notes or [tuple(self._notes)]
        return stored * len(self) if len(stored) == 1 else stored

    def diagnostics(self, estimates: Estimates) -> list[Diagnostic]:
        """What the family knows to look for in a converged fit."""
        return []

    def with_observed(self, observed: Tensor) -> Self:
        """A copy with other observations [member, observation]."""
        return self.replace({"observed": observed})

    def state_noise_shape(self) -> tuple[int, ...]:
        return tuple(self.states.shape[1:])

    def drawn_states(self, theta: dict[str, Tensor], noise: Tensor) -> Tensor:
        """New states from standard normal noise [member, *`state_noise_shape`]. Those without a density stay."""
        states = self.member_states().clone()
        process = self.process(theta)
        if not process:
            raise InputError(f"{type(self).__name__} must define `process` for its states to be drawn anew")
        # Each step's mean depends on the states drawn before it.
        step_count = len(latent_index(process[0]))
        for step in range(step_count):
            for whole_series in process:
                density = whole_series.at(step)
                index = latent_index(density)
                states.flatten(1)[:, index] = density.draw(states, noise.flatten(1)[:, index])
        return states

    def drawn_observations(self, theta: dict[str, Tensor], states: Tensor, noise: Tensor) -> Tensor:
        """New `observed` at `states` [member, time, state], from standard normal noise [member, observation].

        A model whose `terms` give the observations another density than `observations` does must define this.
        """
        observed = self.observed.expand(len(self), -1).clone()
        for each in self.observations(theta):
            observed[:, each.cells] = each.density(self.observed).draw(states, noise[:, each.cells])
        return observed

    def simulated(self, state_noise: Tensor | None, observation_noise: Tensor) -> Self:
        """A copy with observations drawn at its parameters, and new states too if there is noise for them."""
        theta = self.theta.unpack(self.theta.values.detach())
        states = self.member_states()
        if state_noise is not None and states.numel():
            states = self.drawn_states(theta, state_noise)
        drawn = self.drawn_observations(theta, states, observation_noise)
        is_missing = self.observed.isnan()
        observed = torch.where(is_missing, torch.nan, drawn)
        # NaN would pass for a missing value; infinity makes the member's fit fail, as it should.
        has_failed = observed.isnan() & ~is_missing
        observed = torch.where(has_failed, torch.inf, observed)
        return self.with_observed(observed).replace({"states": states})

    def select(self, members: Sequence[int] | np.ndarray, labels: Sequence[Label] | None = None) -> Self:
        """A copy with the members at these positions, which may repeat, under their own or new labels."""
        positions = torch.as_tensor(np.asarray(members, dtype=np.int64), device=self.states.device)
        part = self.take(positions)
        part.labels = [self.labels[member] for member in members] if labels is None else list(labels)
        if self._member_notes is not None and len(self._member_notes) > 1:
            part._member_notes = [self._member_notes[member] for member in members]
        return part

    def structure(self) -> dict[str, Any]:
        """All that is not a member tensor, as JSON. Models of equal structure can share a batch."""
        return self._structure

    @classmethod
    def restore(cls, structure: dict[str, Any], tensors: Mapping[str, Tensor]) -> Self:
        """A model of this structure, into which saved member tensors will be put."""
        raise NotImplementedError

    def same_structure(self, other: Model) -> bool:
        return type(self) is type(other) and self.structure() == other.structure()


def latent_index(density: Process) -> Tensor:
    if not isinstance(density.value, Latent) or density.value.index.ndim != 2:
        raise InputError("each density of `process` must be of latent values [step, component], as in self.latent[1:]")
    return density.value.index


def join_models(models: Sequence[Model]) -> Model:
    """One batch of models with the same structure, on the first one's device."""
    first = models[0]
    if len(models) == 1:
        return first
    counts = [len(model) for model in models]
    by_model = [dict(model.member_tensors()) for model in models]
    tensors = {}
    for name in by_model[0]:
        parts = [own[name].to(first.states.device) for own in by_model]
        tensors[name] = join_tensors(parts, counts)
    # Equal tensors stay shared, but the parameters' rows give the batch its length.
    tensors["theta.values"] = tensors["theta.values"].expand(sum(counts), -1)
    joined = first.replace(tensors)
    joined.labels = [label for model in models for label in model.labels]
    joined._member_notes = [notes for model in models for notes in model.member_notes()]
    return joined
