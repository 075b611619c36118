"""Where a fit runs, and how many members it takes on at a time."""

from __future__ import annotations

from functools import cache

import torch

from torchstock.engine.estimation import working_bytes
from torchstock.engine.model import LatentModel
from torchstock.errors import InputError

_CPU_WORKING_BYTES = 500e6  # past this a larger working batch only falls out of the cache
_CPU_MEMBERS, _CPU_ROW = 1024, 2**17  # enough to pay for the calls; and latent values whose rows stay in the cache
_LARGEST_REUSED = 31 * 2**20


def resolve_device(device: str | torch.device) -> torch.device:
    if device == "auto":
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    try:
        chosen = torch.device(device)
    except (RuntimeError, TypeError):
        chosen = None
    if chosen is None or chosen.type not in ("cpu", "cuda"):
        raise InputError(f"device {str(device)!r} is not supported; choose auto, cpu, cuda or cuda:N")
    if chosen.type == "cuda" and (chosen.index or 0) >= torch.cuda.device_count():
        found = torch.cuda.device_count() or "no"
        raise InputError(
            f"device {device} was asked for, but PyTorch finds {found} CUDA GPU(s); use device cpu or auto"
        )
    return chosen


@cache
def keep_freed_memory() -> None:
    """After one large block has been freed, glibc reuses smaller ones instead of faulting in new pages each time."""
    torch.empty(_LARGEST_REUSED, dtype=torch.uint8, device="cpu")


def working_size(model: LatentModel, memory_gb: float) -> int:
    """Members to evaluate at once, in half the budget."""
    budget, each = memory_gb * 1e9 / 2, working_bytes(model)
    if model.states.device.type == "cpu":
        cached = max(_CPU_MEMBERS, _CPU_ROW // max(model.states[0].numel(), 1))
        budget = min(budget, _CPU_WORKING_BYTES, cached * each)
    return max(int(budget / each), 1)


def chunk_size(model: LatentModel, memory_gb: float) -> int:
    """Members whose searches and results fit in the other half."""
    size = len(model.theta.names)
    numbers = 100 * size + 6 * size**2 + 4 * sum(tensor[0].numel() for _, tensor in model.member_tensors())
    return max(int(memory_gb * 1e9 / 2 / (8 * numbers)), 1)
