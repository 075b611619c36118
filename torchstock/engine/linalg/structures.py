"""Which factorisation suits a batch."""

from __future__ import annotations

from typing import Protocol

import torch
from torch import Tensor

from torchstock.engine.linalg.banded import BandedFactor
from torchstock.engine.linalg.blocks import BlockFactor
from torchstock.engine.linalg.factor import Factor
from torchstock.engine.linalg.layout import Layout
from torchstock.engine.linalg.separate import SeparateStructure
from torchstock.engine.linalg.tridiagonal import TridiagonalFactor

_FEWEST_BANDED = 24  # members
_WIDEST_BANDED = 80


class Structure(Protocol):
    """A way to factor the Hessians `entries` [entry, member]."""

    def of(self, layout: Layout, entries: Tensor) -> Factor: ...


def structure_for(layout: Layout, members: int, device: torch.device) -> Structure:
    if layout.parts:
        return SeparateStructure([_kind(part.layout, members, device) for part in layout.parts])
    return _kind(layout, members, device)


def _kind(layout: Layout, members: int, device: torch.device) -> type[Factor]:
    if layout.block_size == 1 and layout.blocks > 1:
        return TridiagonalFactor
    banded = device.type == "cpu" and layout.blocks > 1 and layout.bandwidth <= _WIDEST_BANDED
    return BandedFactor if banded and members >= _FEWEST_BANDED else BlockFactor
