"""A biomass that a trial step takes to zero or less is bent away from there, so that the search can come back."""

from __future__ import annotations

import torch
from torch import Tensor

FLOOR = 1e-4
"""The share of the first biomass under which a later one is bent."""


def log_floored(share: Tensor) -> Tensor:
    """log x above `FLOOR`. Under it x falls ever more slowly towards zero, with three continuous derivatives."""
    under = (share / FLOOR - 1).clamp(max=0)
    return share.clamp(min=FLOOR).log() - torch.log1p(-under + under**2 - under**3)
