"""One area's share of the mixed-stock model: SAM's parts, and how a stock looks from inside an area."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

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
    # The share of all the fish that survive fishing, less 1. expm1 and log1p keep the digits of a small F.
    change = total([torch.exp(part.log_n - log_n) * torch.expm1(-part.f) for part in parts])
    return torch.log(-torch.log1p(change))


def check_supported(sam: SAM, name: str, is_mixing: bool) -> None:
    unsupported = next(_unsupported_options(sam, is_mixing), None)
    if unsupported is not None:
        raise InputError(f"the mixed-stock model does not support {unsupported}, which {name} has; remove that")


def _unsupported_options(sam: SAM, is_mixing: bool) -> Iterator[str]:
    design = sam.design
    if len(design.catches) > 1:
        yield "several catch fleets"
    if sam.tag_rows is not None:
        yield "tags"
    if design.fields:
        yield "a model of biology"
    if design.catches[0].ages != design.ages:
        yield "an age without F"
    for fleet in design.fleets:
        if fleet.unusual:
            yield f"the errors of {fleet.name}"
        if fleet.kind == "aggregate" and fleet.index_of not in ("tsb", "numbers", "ssb"):
            yield f"index_of {fleet.index_of}"
        # There an index is the sum of the two stocks' own, which a power would not allow.
        if is_mixing and fleet.keys["catchability_power"]:
            yield f"the catchability_power of {fleet.name}"


class Area(Batched):
    """The parts of a SAM, whose states now start at `offset` among `width`, and whose observations lie at `cells`."""

    population: Population
    fishing: Fishing
    numbers: Numbers

    def __init__(self, sam: SAM, offset: int, width: int, cells: Tensor) -> None:
        super().__init__()
        own_width = sam.design.width

        def moved(index: Tensor) -> Tensor:
            year = index // own_width
            column = index % own_width
            return year * width + offset + column

        self.design = sam.design
        self.population = sam.population
        self.numbers = sam.numbers
        (self.fishing,) = sam.parts_of(Fishing)
        self.population.log_n = moved(self.population.log_n)
        self.population.log_f = moved(self.population.log_f)
        self.fishing.index = moved(self.fishing.index)
        for number, observer in enumerate(sam.parts_of(Observer)):
            observer.cells = cells[observer.cells]
            self.add_module(f"observer_{number}", observer)

    def observers(self) -> list[Observer]:
        return [part for part in self._modules.values() if isinstance(part, Observer)]
