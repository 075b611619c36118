"""Gadget's numbers, F and catches by year and age, summed over areas and lengths."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchstock.fitting.at_age import AgeTable
from torchstock.gadget.model.simulation import NUMBERS
from torchstock.gadget.model.values import ZERO, ratio

if TYPE_CHECKING:
    from torchstock.gadget.model.gadget import Gadget


def stock_tables(model: Gadget) -> Iterator[AgeTable]:
    """F is the sum over a year's steps of −log(1 − caught / present), and the selection is F over its highest."""
    outcome = model.simulation(model.theta.unpack())
    fleets = range(len(model.frame.definition.fleets))
    share_caught = outcome.takings.fished(fleets, slice(None), capped=True)
    first_steps = model.step_years.argmax(0)

    def by_year(by_step: Tensor) -> Tensor:
        return torch.einsum("msa,sy->mya", by_step, model.step_years)

    for number, stock in enumerate(model.frame.stocks):
        # [member, step, area, age, length]
        fish = torch.stack([stocks[number][:, :, NUMBERS] for stocks in outcome.run.before], 1)
        present = fish.sum((2, 4))
        caught = (fish * share_caught[:, :, :, None, model.preys.spans[number]]).sum((2, 4))
        f = by_year(-torch.log1p(-ratio(caught, present)))
        tables = {
            "n": present[:, first_steps],
            "f": f,
            "selection": ratio(f, f.amax(2, keepdim=True)),
            "catch": by_year(caught),
        }
        for quantity, values in tables.items():
            shown = torch.where(values < ZERO, 0.0, values)
            yield AgeTable(quantity, stock.name, model.years, model.frame.ages[number].tolist(), shown)
