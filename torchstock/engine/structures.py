"""Which factorisation suits a batch."""

from __future__ import annotations

import torch

from torchstock.engine.banded import BandedFactor
from torchstock.engine.blocks import BlockFactor
from torchstock.engine.factor import Factor
from torchstock.engine.layout import Layout
from torchstock.engine.tridiagonal import TridiagonalFactor

_FEWEST_BANDED = 24  # members
_WIDEST_BANDED = 80


def structure_for(layout: Layout, members: int, device: torch.device) -> type[Factor]:
    if layout.block_size == 1 and layout.blocks > 1:
        return TridiagonalFactor
    banded = device.type == "cpu" and layout.blocks > 1 and layout.bandwidth <= _WIDEST_BANDED
    return BandedFactor if banded and members >= _FEWEST_BANDED else BlockFactor
