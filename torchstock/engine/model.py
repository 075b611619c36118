"""The module that a model is: B independent members with parameters, latent values, data and terms."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import ClassVar

import torch
from torch import Tensor

from torchstock.engine.autodiff.densities import Density
from torchstock.engine.autodiff.terms import Expression, Latent
from torchstock.engine.batched import Batched
from torchstock.engine.laplace.marginal import Laplace
from torchstock.engine.parameters import Parameter, Parameters
from torchstock.errors import InputError


class LatentModel(Batched):
    """Calling it gives each member's marginal negative log-likelihood, ready for `.backward()`.

    Args:
        parameters: by name, a `Parameter` or just its start.
        states: [member, time, state], where the search for the latent values starts. None if there are none.
        data: tensors with the member axis first; each becomes an attribute. Floating-point data become float64.
    """

    has_likelihood: ClassVar[bool] = True
    """Whether the objective is one, so that the estimates have standard errors and an AIC."""
    is_minimised: ClassVar[bool] = True
    """False for one that `SolvesItself`."""
    curvature_interval: ClassVar[int] = 0
    """For a stiff objective: after how many evaluations the search measures the Hessian anew."""
    theta: Parameters
    states: Tensor
    hessian: Tensor
    """[member, element, element], the curvature of an earlier fit, which guides the optimiser. Zero if unknown."""

    def __init__(
        self,
        parameters: Mapping[str, Parameter | float | Sequence[float] | Tensor],
        states: Tensor | None,
        data: Mapping[str, Tensor],
    ) -> None:
        super().__init__()
        declared = {name: each if isinstance(each, Parameter) else Parameter(each) for name, each in parameters.items()}
        given = {**data, **({} if states is None else {"states": states})}
        if not given or (states is not None and states.ndim != 3):
            raise InputError("a model needs data or states, and its states have the axes [member, time, state]")
        given |= {name: each.start for name, each in declared.items() if isinstance(each.start, Tensor)}
        counts = {name: len(tensor) for name, tensor in given.items() if tensor.ndim}
        members = max(counts.values(), default=1)
        if set(counts.values()) - {1, members} or any(tensor.ndim == 0 for tensor in data.values()):
            listed = ", ".join(f"{name} has {count}" for name, count in counts.items())
            raise InputError(f"the first axis of every tensor is the member, or has length 1, but {listed}")
        like = next(iter(given.values())).new_zeros((), dtype=torch.float64)
        self.theta = Parameters(declared, members, like)
        self.register_members("states", like.new_zeros(1, 0, 0) if states is None else states.detach().to(like))
        self.register_members("hessian", like.new_zeros(1, len(self.theta.names), len(self.theta.names)))
        for name, tensor in data.items():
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
