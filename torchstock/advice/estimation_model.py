"""Inside the closed loop: the yearly assessment."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchstock.advice.adapters import adapter_of
from torchstock.advice.interfaces import Adapter
from torchstock.advice.observation_model import Observations
from torchstock.engine.optimise.estimates import Estimates
from torchstock.errors import InputError
from torchstock.fitting.fit import fit_models
from torchstock.fitting.internal import Settings
from torchstock.fitting.model import Model
from torchstock.studies.simulated_data import picked, with_data_of


class Refit(NamedTuple):
    """One year's assessments, on the CPU."""

    adapter: Adapter
    estimates: Estimates


def _meanings(model: Model) -> list[str]:
    """Of each parameter, without its name, whose number may differ between years."""
    return [model.theta.describe(element).partition(" ")[2] for element in range(len(model.theta.names))]


def _parameters_from(earlier: Model, model: Model) -> dict[str, Tensor]:
    """The member tensors that start `model` at the earlier estimates, where it has the same parameters."""
    estimates = earlier.theta.values.detach()
    if earlier.theta.names == model.theta.names:
        tensors = {name: x for name, x in earlier.member_tensors() if name.startswith("theta.") or name == "hessian"}
        return tensors | {"theta.values": estimates.expand(len(model), -1)}
    known = _meanings(earlier)
    carried = picked(estimates, [known.index(each) if each in known else -1 for each in _meanings(model)])
    keeps_own = carried.isnan() | ~model.theta.free()
    return {"theta.values": torch.where(keeps_own, model.theta.values.detach(), carried)}


class EstimationModel:
    """Refits every member each year, from its last good estimates.

    Args:
        build: from the data to a model. With None it is one like the `operating` model, and starts at its estimates.
    """

    def __init__(
        self, build: Callable[[Any], Model] | None, operating: Adapter, settings: Settings, device: torch.device
    ) -> None:
        self.build = build or operating.refitted_to
        self.kind = operating.kind
        self.settings = settings
        self.device = device
        self.last: Model | None = operating.model if build is None else None

    def _adapter(self, model: Model) -> Adapter:
        adapter = adapter_of(model)
        if adapter is None or adapter.kind != self.kind:
            raise InputError("the estimation must be a function from the stock's data to one model of the same kind")
        return adapter

    def _start(self, data: Any, observations: Observations) -> Model:
        template = self._adapter(self.build(data)).model
        if len(template) != 1:
            raise InputError("the estimation must be a function from the stock's data to one model of the same kind")
        model = with_data_of(observations, template)
        if self.last is None:
            return model
        tensors = _parameters_from(self.last, model)
        states = self._adapter(model).states_from(self.last)
        if states is not None:
            tensors["states"] = states
        return model.replace(tensors)

    def assess(self, data: Any, observations: Observations) -> Refit:
        start = self._start(data, observations)
        (batch,) = fit_models([start], self.settings, self.device).internal.batches
        estimates = batch.estimates.each(Tensor.cpu)
        fitted = batch.model.to("cpu")

        good = estimates.converged
        values = torch.where(good[:, None], estimates.values, start.theta.values.detach())
        states = torch.where(good[:, None, None], fitted.states, start.states)
        self.last = fitted.replace({"theta.values": values, "states": states})
        return Refit(self._adapter(fitted), estimates)
