"""Which adapter and which operating model serve a family. Nothing else in the shared advice asks for the family."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from torchstock.advice.assumptions import Assumptions
from torchstock.advice.by_age.adapter import AgeAdapter, HasAgeStructure
from torchstock.advice.by_age.operating_model import AgeOperatingModel
from torchstock.advice.by_age.sam_adapter import SAMAdapter
from torchstock.advice.by_biomass.adapter import BiomassAdapter
from torchstock.advice.by_biomass.operating_model import BiomassOperatingModel
from torchstock.advice.interfaces import Adapter
from torchstock.advice.operating_model import OperatingModel
from torchstock.errors import InputError
from torchstock.fitting.devices import CPU
from torchstock.fitting.fit import on_device
from torchstock.fitting.result import Fit
from torchstock.models.biomass.base import BiomassModel
from torchstock.models.sam.model import SAM

_ADAPTERS: dict[type, Callable[[Any], Adapter]] = {
    SAM: SAMAdapter,
    HasAgeStructure: AgeAdapter,
    BiomassModel: BiomassAdapter,
}
"""The first that a model is an instance of serves it."""

_OPERATING_MODELS: dict[str, Callable[[Fit, Any, Assumptions], OperatingModel]] = {
    AgeAdapter.kind: AgeOperatingModel,
    BiomassAdapter.kind: BiomassOperatingModel,
}


def adapter_of(model: object) -> Adapter | None:
    return next((adapter(model) for kind, adapter in _ADAPTERS.items() if isinstance(model, kind)), None)


def adapted(fit: Fit) -> tuple[Fit, Adapter]:
    """A single converged fit, moved to the CPU, and its model's adapter."""
    if not isinstance(fit, Fit):
        raise InputError("advice takes a fit, as from torchstock.fit(model)")
    fit = on_device(fit, CPU)
    model = fit.internal.single("advice").model.replace({})
    adapter = adapter_of(model)
    if adapter is None:
        raise InputError(f"this advice needs one stock by age, or a biomass model, not {model.family}")
    if getattr(model, "buried_mortality", 1) != 1:
        raise InputError("advice does not support buried_mortality, which changes M; fit with it at 1")
    return fit, adapter


def operating_model_of(fit: Fit, assumptions: Assumptions) -> OperatingModel:
    fit, adapter = adapted(fit)
    return _OPERATING_MODELS[adapter.kind](fit, adapter, assumptions)
