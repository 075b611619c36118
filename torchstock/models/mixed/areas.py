"""One area's share of the mixed-stock model: SAM's parts, and how a stock looks from inside an area."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchstock.engine.batched import Batched
from torchstock.errors import InputError
from torchstock.models.age.equations import Cohort, log_total, total
from torchstock.models.age.population import Population
from torchstock.models.sam.dynamics import Fishing, Numbers
from torchstock.models.sam.model import SAM
from torchstock.models.sam.observations import Observer

_FAR = 80.0  # the logit of a share that is zero to the last digit, and still has a log


def logit_share(logit: Tensor, mixes: Tensor) -> Tensor:
    """β, where `mixes` is 1. An age that never mixes has no state, and `logit` is any other one."""
    return mixes * logit - (1 - mixes) * _FAR


def log_part(log_n: Tensor, logit: Tensor, side: float) -> Tensor:
    """log πN for the `side` 1, and log (1 − π)N for −1."""
    return log_n - torch.log1p(torch.exp(-side * logit))


def log_overall_f(parts: Sequence[Cohort]) -> Tensor:
    """The one F that would leave as many survivors as these parts have."""
    log_n = log_total([part.log_n for part in parts])
    lost = total([torch.exp(part.log_n - log_n) * torch.expm1(-part.f) for part in parts])
    return torch.log(-torch.log1p(lost))


def check_supported(sam: SAM, name: str, is_mixing: bool) -> None:
    design = sam.design
    refused: dict[str, Any] = {"several catch fleets": len(design.catches) > 1, "tags": sam.tag_rows is not None}
    refused["a model of biology"] = design.fields
    refused["an age without F"] = design.catches[0].ages != design.ages
    for fleet in design.fleets:
        allowed = ("tsb", "numbers", "ssb")
        refused[f"the errors of {fleet.name}"] = fleet.unusual
        refused[f"index_of {fleet.index_of}"] = fleet.kind == "aggregate" and fleet.index_of not in allowed
        refused[f"the catchability_power of {fleet.name}"] = is_mixing and fleet.keys["catchability_power"]
    for what in (what for what, found in refused.items() if found):
        raise InputError(f"the mixed-stock model does not support {what}, which {name} has; remove that")


class Area(Batched):
    """The parts of a SAM, whose states now start at `offset` among `width`, and whose observations lie at `cells`."""

    population: Population
    fishing: Fishing
    numbers: Numbers

    def __init__(self, sam: SAM, offset: int, width: int, cells: Tensor) -> None:
        super().__init__()
        own = sam.design.width

        def moved(index: Tensor) -> Tensor:
            return index // own * width + index % own + offset

        self.design = sam.design
        self.population, self.numbers, (self.fishing,) = sam.population, sam.numbers, sam.parts_of(Fishing)
        self.population.log_n, self.population.log_f = moved(self.population.log_n), moved(self.population.log_f)
        self.fishing.index = moved(self.fishing.index)
        for number, observer in enumerate(sam.parts_of(Observer)):
            observer.cells = cells[observer.cells]
            self.add_module(f"observer_{number}", observer)

    def observers(self) -> list[Observer]:
        return [part for part in self._modules.values() if isinstance(part, Observer)]
