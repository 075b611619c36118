"""The module that a model is: B independent members with parameters, latent values, data and terms."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import ClassVar

import numpy as np
import pandas as pd
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchstock.display import Described, Description, counted
from torchstock.engine.autodiff.densities import Density
from torchstock.engine.autodiff.terms import Expression, Latent
from torchstock.engine.batched import Batched, to_numpy
from torchstock.engine.laplace.marginal import Laplace
from torchstock.engine.parameters import Parameter, Parameters
from torchstock.errors import InputError


class LatentModel(Described, Batched):
    """Calling it gives each member's marginal negative log-likelihood, ready for `.backward()`.

    Args:
        parameters: by name, a `Parameter` or just its start.
        states: [member, time, state], where the search for the latent values starts. None if there are none.
        data: tensors with the member axis first; each becomes an attribute. Floating-point data become float64.

    NumPy arrays and pandas objects serve as well as tensors. Such a vector is one series, which all members share: the
    data [time] become [1, time], and the states [time] become [1, time, 1].
    """

    has_likelihood: ClassVar[bool] = True
    """Whether the objective is one, so that the estimates have standard errors and an AIC."""
    is_minimised: ClassVar[bool] = True
    """False for one that `SolvesItself`."""
    largest_scale: ClassVar[float] = torch.inf
    """Of any parameter, for differences. It is 1 if all are logs, whose size only tells the units of the data."""
    curvature_interval: ClassVar[int] = 0
    """For a stiff objective: after how many evaluations the search measures the Hessian anew."""
    theta: Parameters
    states: Tensor
    hessian: Tensor
    """[member, element, element], the curvature of an earlier fit, which guides the optimiser. Zero if unknown."""

    def __init__(
        self,
        parameters: Mapping[str, Parameter | float | Sequence[float] | Tensor],
        states: Tensor | ArrayLike | None,
        data: Mapping[str, Tensor | ArrayLike],
    ) -> None:
        super().__init__()
        declared = {name: each if isinstance(each, Parameter) else Parameter(each) for name, each in parameters.items()}
        tensors = _as_tensors(states, data)
        starts = {name: each.start for name, each in declared.items() if isinstance(each.start, Tensor)}
        members = _count_members(tensors, starts)
        _check_vectors(data, members)

        like = next(iter(tensors.values())).new_zeros((), dtype=torch.float64)
        self.theta = Parameters(declared, members, like)
        size = len(self.theta.names)
        first_states = like.new_zeros(1, 0, 0) if states is None else tensors.pop("states")
        self.register_members("states", first_states.detach().to(like))
        self.register_members("hessian", like.new_zeros(1, size, size))
        for name, tensor in tensors.items():
            self.register_members(name, tensor.to(like) if tensor.is_floating_point() else tensor)

    def __len__(self) -> int:
        return len(self.theta.values)

    @property
    def latent(self) -> Latent:
        """The latent values [time, state], to slice and pass to terms."""
        _, times, width = self.states.shape
        return Latent(torch.arange(times * width, device=self.states.device).view(times, width))

    def member_states(self) -> Tensor:
        """`states` with a row for every member."""
        return self.states.expand(len(self), -1, -1)

    def terms(self, theta: dict[str, Tensor]) -> Sequence[Density]:
        """The contributions to the joint negative log density J(u, θ)."""
        raise NotImplementedError

    def derived(self, theta: dict[str, Tensor]) -> Mapping[str, Expression]:
        """Quantities to report with standard errors. One named `log_x` or `logit_x` is reported as x."""
        return {}

    def extra_numbers(self) -> int:
        """About how many numbers a member's terms keep for the backward pass, where that is a great many."""
        return 0

    def densities(self, values: Tensor) -> list[Density]:
        """The terms and priors at parameter `values` [member, element]."""
        return [*self.terms(self.theta.unpack(values)), self.theta.penalty(values)]

    def forward(self) -> Tensor:
        """[member]; NaN for a member whose latent values have no mode."""
        return Laplace()(self.densities(self.theta.values), self.member_states()).value

    def _description(self) -> Description:
        labels = getattr(self, "labels", [0])
        years = getattr(self, "years", [])
        headline = f"{type(self).__name__} model"
        if len(self) > 1:
            headline += f" of {counted(len(self), 'member')}"
        elif isinstance(labels[0], str):
            headline += f" of {labels[0]}"
        facts = [f"{years[0]} to {years[-1]}"] if len(years) else []
        facts.append(counted(len(self.theta.names), "parameter"))
        if self.states.numel():
            facts.append(counted(self.states[0].numel(), "latent value"))
        observed = getattr(self, "observed", None)
        if observed is not None:
            facts.append(counted(int(observed[0].isfinite().sum()), "observation"))
        return Description(f"{headline}: {', '.join(facts)}", self._parameter_overview())

    def _parameter_overview(self) -> pd.DataFrame:
        """A row for each parameter, with the first member's values."""
        values = to_numpy(self.theta.values[0])
        is_fixed = to_numpy(self.theta.fixed[0])
        rows = []
        for name, place in self.theta.places.items():
            own = np.atleast_1d(values[place])
            if len(own):
                shown = f"{own.min():.4g}" if own.min() == own.max() else f"{own.min():.4g} to {own.max():.4g}"
                rows.append((name, len(own), int(is_fixed[place].sum()), shown))
        return pd.DataFrame(rows, columns=["parameter", "elements", "fixed", "values"])


def _as_tensors(states: Tensor | ArrayLike | None, data: Mapping[str, Tensor | ArrayLike]) -> dict[str, Tensor]:
    """The data, and the states under that name, each with a member axis."""
    given = dict(data) if states is None else {**data, "states": states}
    device = next((each.device for each in given.values() if isinstance(each, Tensor)), torch.device("cpu"))
    tensors = {}
    for name, each in given.items():
        tensors[name] = each if isinstance(each, Tensor) else _from_array(name, each).to(device)
    if not tensors or (states is not None and tensors["states"].ndim != 3):
        raise InputError("a model needs data or states, and its states have the axes [member, time, state]")
    return tensors


def _from_array(name: str, given: ArrayLike) -> Tensor:
    try:
        array = np.array(given, order="C")
        # Whole numbers may be indices, but observations must be able to hold NaN.
        if array.dtype.kind not in "biu" or name in ("observed", "states"):
            array = array.astype(float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be numbers, with NaN for missing values") from None
    if array.ndim == 1:
        array = array[None, :, None] if name == "states" else array[None]
    return torch.from_numpy(array)


def _count_members(tensors: Mapping[str, Tensor], starts: Mapping[str, Tensor]) -> int:
    counts = {name: len(tensor) for name, tensor in {**tensors, **starts}.items() if tensor.ndim}
    members = max(counts.values(), default=1)
    if set(counts.values()) - {1, members} or any(tensor.ndim == 0 for tensor in tensors.values()):
        listed = ", ".join(f"{name} has {count}" for name, count in counts.items())
        raise InputError(f"the first axis of every tensor is the member, or has length 1, but {listed}")
    return members


def _check_vectors(data: Mapping[str, Tensor | ArrayLike], members: int) -> None:
    """A vector is taken for a series, which would be a guess if it had a value for each member."""
    for name, given in data.items():
        if members > 1 and not isinstance(given, Tensor) and np.shape(given) == (members,):
            remedy = f"give {name}[None] for one series, or torch.as_tensor({name}) for a value for each member"
            raise InputError(f"{name} has as many values as there are members; {remedy}")
