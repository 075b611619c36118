"""What fitting, studies and reports know of a model."""

from __future__ import annotations

import math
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
from torchstock.engine.batched import join_tensors
from torchstock.engine.model import LatentModel
from torchstock.engine.parameters import Parameter
from torchstock.errors import InputError
from torchstock.fitting.at_age import AgeTable

Label = int | str
Notes = tuple[str, ...]
Process = Normal | Autoregression | Whitened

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
    settling_years: ClassVar[int] = 2
    """The first years, whose observations have too little before them to be predicted from."""
    retro_series: ClassVar[tuple[str, ...]] = ()
    """The series that Mohn's rho is about, if not all."""
    summed_fleets: ClassVar[tuple[str, ...]] = ()
    """Those whose observations `with_inputs_of` makes from another model's, where that has no such fleet."""
    draws_itself: ClassVar[bool] = False
    """Whether its simulated data come from `drawn_from`, because their number is random."""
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
        return [*self.process(theta), *(each.density(self.observed) for each in self.observations(theta))]

    def terms_so_far(self, theta: dict[str, Tensor], observed: Tensor, included: Tensor) -> Sequence[Density]:
        """For one-step predictions: the terms with only the `included` cells of `observed`."""
        return self.replace({"observed": torch.where(included, observed, torch.nan)}).terms(theta)

    def first_state_prior(self) -> list[Density]:
        """For one-step predictions, where the first states have no density of their own."""
        log_sd = self.states.new_full((1,), math.log(WIDE_SD))
        return [Normal(self.latent[0], 0.0, log_sd)] if self.states.numel() else []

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

    def age_tables(self) -> list[AgeTable]:
        """For a model by age: its results by year and age, at its present values and states."""
        return []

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
        labelled = zip(self.labels, by_member, strict=True)
        return shared + [f"{label}: {note}" for label, own in labelled for note in own if note not in shared]

    def member_notes(self) -> list[Notes]:
        """Each member's notes on its own input."""
        stored = self._member_notes or [tuple(self._notes)]
        return stored * len(self) if len(stored) == 1 else stored

    def last_input_year(self) -> float:
        """Of the catches that the model takes as known. They are data too, though `observed` does not hold them."""
        return -math.inf

    def with_inputs_until(self, last_years: Tensor) -> Self:
        """For a peel: a copy that knows nothing of those catches after each one's last year [member]."""
        return self

    def ending_in(self, horizons: Tensor, depths: Tensor) -> Self:
        """For a refit: a copy whose members end in these years [member], after so many were peeled [member]."""
        return self.replace({"horizon": horizons})

    def assumed_values(self) -> dict[str, float]:
        """For a parameter that loses all its data in a refit: the value, owing nothing to any data, that it takes."""
        return {}

    def scored_observations(self) -> Tensor | None:
        """`observed`, with NaN for any value that the likelihood is conditional on."""
        return getattr(self, "observed", None)

    def why_no_aic(self) -> str:
        """Why the objective is not the marginal likelihood of the observations. Empty if it is, priors apart."""
        return "" if self.has_likelihood else "it has no likelihood"

    def priors_in_terms(self) -> Mapping[str, tuple[float, float]]:
        """The mean and sd of each prior that `terms` holds, beside those of `theta`."""
        return {}

    def definitions(self) -> dict[str, str]:
        """What a derived quantity is here, where other families use its name for something else."""
        return {}

    def diagnostics(self, estimates: Mapping[str, Tensor]) -> list[Diagnostic]:
        """What the family knows to look for in a converged fit."""
        return []

    def weighted_sources(self) -> dict[str, str]:
        """For a sweep: each part of the objective whose weight is a choice, and the element that is its log sd.

        The model must also derive "misfit PART", the part's mean square without that weight.
        """
        return {}

    def headline(self, year: float) -> tuple[str | tuple[str, float], str | tuple[str, float]]:
        """The two quantities whose joint confidence region matters most, given the last year."""
        return ("ssb", year), ("fbar", year)

    def with_observed(self, observed: Tensor) -> Self:
        """A copy with other observations [member, observation]."""
        return self.replace({"observed": observed})

    def with_inputs_of(self, simulated: Model) -> Self:
        """For a cross-test: a copy with whatever it takes as known but the other model simulates."""
        return self

    def year_noise_shape(self) -> tuple[int, ...]:
        raise InputError(f"{self.family} cannot resample its years; choose the parametric or the residual bootstrap")

    def with_years_drawn(self, uniform: Tensor) -> Self:
        """A copy whose years of data are resampled by uniform noise [member, *`year_noise_shape`]."""
        raise NotImplementedError

    def state_noise_shape(self) -> tuple[int, ...]:
        return tuple(self.states.shape[1:])

    def drawn_states(self, theta: dict[str, Tensor], noise: Tensor) -> Tensor:
        """New states from standard normal noise [member, *`state_noise_shape`]. Those without a density stay."""
        states, process = self.member_states().clone(), self.process(theta)
        if not process:
            raise InputError(f"{type(self).__name__} must define `process` for its states to be drawn anew")
        for step in range(len(latent_index(process[0]))):
            for density in (each.at(step) for each in process):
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
        observed = torch.where(self.observed.isnan(), torch.nan, drawn)
        # NaN would pass for a missing value; infinity makes the member's fit fail, as it should.
        observed = torch.where(observed.isnan() & ~self.observed.isnan(), torch.inf, observed)
        return self.with_observed(observed).replace({"states": states})

    def drawn_from(self, streams: Sequence[np.random.Generator]) -> Self:
        """A member for each stream, with data drawn at the first member's parameters."""
        raise NotImplementedError

    def select(self, members: Sequence[int] | np.ndarray, labels: Sequence[Label] | None = None) -> Self:
        """A copy with the members at these positions, which may repeat, under their own or new labels."""
        part = self.take(torch.as_tensor(np.asarray(members, dtype=np.int64), device=self.states.device))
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
    first, counts = models[0], [len(model) for model in models]
    if len(models) == 1:
        return first
    tables = [dict(model.member_tensors()) for model in models]
    tensors = {name: join_tensors([x[name].to(first.states.device) for x in tables], counts) for name in tables[0]}
    joined = first.replace(tensors | {"theta.values": tensors["theta.values"].expand(sum(counts), -1)})
    joined.labels = [label for model in models for label in model.labels]
    joined._member_notes = [notes for model in models for notes in model.member_notes()]
    return joined
