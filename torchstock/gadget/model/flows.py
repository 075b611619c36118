"""What deaths, growth and maturation do to a stock's cells in one step, which is most of a simulation's arithmetic.

Its bands are [member, area, kind, jump, length reached]. The kinds are the shares G, G times the weight gained and,
if the stock matures, G R for all ages or for each.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from torchstock.engine.laplace.backends import chosen_backend
from torchstock.errors import InputError, warn
from torchstock.gadget.model.values import ZERO

_LEAST = 1e-100  # keeps an empty cell from a division by zero


class Flow(Protocol):
    def prepared(self, bands: Tensor) -> Any:
        """The bands as a call takes them. Many steps may share them."""

    def __call__(
        self, fish: Tensor, uneaten: Tensor, surviving: Tensor, bands: Any, old_enough: Tensor | None, /
    ) -> Sequence[Tensor]:
        """The fish that stay and, if `old_enough` [age] is given, those that mature.

        `uneaten` [member, area, length] and `surviving` [member, area, age] are the shares that live to grow.
        """


def alive(fish: Tensor, uneaten: Tensor, surviving: Tensor) -> Tensor:
    return fish * (uneaten[:, :, None, None] * surviving[:, :, None, :, None])


class _Matrices(NamedTuple):
    """[member and area, ..., origin, destination]"""

    shares: Tensor
    of_numbers: Tensor  # side by side: to the new numbers, to the weight gained and, if ages are alike, to the mature
    maturing_by_age: Tensor


class MatrixFlow:
    """The equations in torch's operators, for any device. `engine.fused.flows` must compute the same."""

    def prepared(self, bands: Tensor) -> _Matrices:
        kinds, jumps, lengths = bands.shape[2:]
        reached = torch.arange(lengths, device=bands.device)
        origins = (reached - torch.arange(jumps, device=bands.device)[:, None]).clamp(min=0)
        entries = bands.flatten(0, 1).flatten(2)
        cells = (origins * lengths + reached).flatten().expand_as(entries)
        matrices = entries.new_zeros(len(entries), kinds, lengths**2).scatter_add(2, cells, entries)
        matrices = matrices.unflatten(2, (lengths, lengths))
        for_all_ages = matrices.unbind(1)[: 2 if kinds > 3 else 3]
        of_numbers = torch.cat(for_all_ages, 2)
        return _Matrices(of_numbers[..., :lengths], of_numbers, matrices[:, 2:])

    def __call__(
        self, fish: Tensor, uneaten: Tensor, surviving: Tensor, matrices: _Matrices, old_enough: Tensor | None
    ) -> Sequence[Tensor]:
        shape = fish.shape
        # With members and areas as rows, growth is two plain products.
        numbers, biomass = alive(fish, uneaten, surviving).flatten(0, 1).unbind(1)
        grown, gained, *mature = torch.bmm(numbers, matrices.of_numbers).split(shape[-1], 2)
        heavier = torch.baddbmm(gained, biomass, matrices.shares)
        # As in Gadget, a cell with no numbers or no weight is emptied of both.
        present = torch.minimum(grown.detach(), heavier.detach()) >= ZERO
        fish = torch.where(present[:, None], torch.stack([grown, heavier], 1), 0.0)
        if old_enough is None:
            return [fish.view(shape)]
        maturing = mature[0] if mature else (numbers[:, :, None] @ matrices.maturing_by_age)[:, :, 0]
        share_leaving = maturing * old_enough[:, None] / (grown + _LEAST)
        leavers = fish * share_leaving[:, None]
        return [(fish - leavers).view(shape), leavers.view(shape)]


def _from_padded_bands(fish: Tensor, uneaten: Tensor, surviving: Tensor, bands: Tensor, old_enough: Any) -> Any:
    flow = MatrixFlow()
    return flow(fish, uneaten, surviving, flow.prepared(bands[..., : fish.shape[-1]]), old_enough)


def flow_for(fish: Tensor, kinds: int, jumps: int) -> Flow:
    """Machine code where it can serve and the chosen back end allows it, and otherwise torch."""
    backend = chosen_backend()
    if backend == "torch" or not fish.is_cpu:
        return MatrixFlow()
    try:
        from torchstock.engine.fused.flows import FusedFlow, is_addressable

        if is_addressable(fish):
            return FusedFlow(fish.shape, kinds, jumps, ZERO, _LEAST, _from_padded_bands)
    except (ImportError, OSError) as error:  # as where a system forbids code that is made while running
        if backend == "fused":
            raise InputError(f"the fused kernels cannot serve, because {error}; choose the backend auto") from None
        _warn_once(f"Gadget runs on torch's own operators and not on the faster fused kernels, because {error}")
    return MatrixFlow()


_warn_once = cache(warn)
