"""The level of fishing that meets a target."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchstock.advice.dynamics import Dynamics

_BISECTIONS = 48


def crossing(rising: Callable[[Tensor], Tensor], low: Tensor, high: Tensor) -> Tensor:
    """Where a function passes zero from below: `low` if it starts at zero or above, and `high` if it never does."""
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        is_over = rising(middle) >= 0
        low = torch.where(is_over, low, middle)
        high = torch.where(is_over, middle, high)
    return low


def f_grid(count: int, like: Tensor) -> Tensor:
    """From 0 to 1, and closer near 0, where the reference points lie. Multiply it by the highest F."""
    return torch.linspace(0, 1, count, dtype=like.dtype, device=like.device) ** 2


def level_for_catch(dynamics: Dynamics, state: Any, year: int, catch: Tensor, highest_f: float) -> Tensor:
    """For each draw. A catch that the stock cannot supply is cut to what the highest F takes."""
    top, catch = torch.broadcast_tensors(highest_f / dynamics.unit_f(year), catch)
    return crossing(lambda level: dynamics.advance(state, year, level)[0].catch - catch, torch.zeros_like(top), top)
