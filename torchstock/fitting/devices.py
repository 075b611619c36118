"""Where a fit runs, and how many members it takes on at a time."""

from __future__ import annotations

from functools import cache

import torch

from torchstock.engine.laplace.marginal import Laplace
from torchstock.engine.model import LatentModel
from torchstock.engine.optimise.estimation import working_bytes
from torchstock.errors import InputError, warn

CPU = torch.device("cpu")
GPU_TYPE = "cuda"
FEWEST_FOR_GPU = 256
"""Members. With fewer, each operation is too small to repay the cost of starting it on a card."""

_CPU_WORKING_BYTES = 500e6  # past this a larger working batch only falls out of the cache
_CPU_MEMBERS = 1024  # enough to pay for the calls
_CPU_ROW = 2**19  # latent values whose rows stay in the cache
_LARGEST_REUSED = 31 * 2**20


def gpu_count() -> int:
    return int(torch.get_device_module(GPU_TYPE).device_count())


@cache
def gpu_fault(gpu: torch.device) -> str | None:
    """Why this card cannot compute. PyTorch also counts one that is too old for its kernels, or is another job's."""
    try:
        torch.ones(2, dtype=torch.float64, device=gpu).exp().sum().item()
    except (RuntimeError, AssertionError) as error:
        return str(error).strip().partition("\n")[0]
    return None


def named_device(device: str | torch.device) -> torch.device | None:
    """The device that was asked for by name, or None for "auto". No card is touched."""
    if device == "auto":
        return None
    try:
        chosen = torch.device(device)
    except (RuntimeError, TypeError):
        chosen = None
    if chosen is None or chosen.type not in ("cpu", GPU_TYPE):
        raise InputError(f"device {str(device)!r} is not supported; choose auto, cpu, cuda or cuda:N")
    if chosen.type == GPU_TYPE and (chosen.index or 0) >= gpu_count():
        found = gpu_count() or "no"
        raise InputError(
            f"device {device} was asked for, but PyTorch finds {found} CUDA GPU(s); use device cpu or auto"
        )
    return chosen


def resolve_device(device: str | torch.device, members: int = 1) -> torch.device:
    """For "auto", a GPU if one works and the job is large. `members` is how many fits or draws it makes at once."""
    chosen = named_device(device)
    if chosen is not None:
        if chosen.type == GPU_TYPE and (fault := gpu_fault(chosen)):
            raise InputError(f"device {device} was asked for, but it cannot compute ({fault}); use device cpu or auto")
        return chosen
    if members < FEWEST_FOR_GPU or gpu_count() == 0:
        return CPU
    gpu = torch.device(GPU_TYPE)
    if fault := gpu_fault(gpu):
        warn(f"the GPU cannot compute ({fault}), so this runs on the CPU")
        return CPU
    return gpu


@cache
def keep_freed_memory() -> None:
    """After one large block has been freed, glibc reuses smaller ones instead of faulting in new pages each time."""
    torch.empty(_LARGEST_REUSED, dtype=torch.uint8, device="cpu")


def working_size(model: LatentModel, memory_gb: float, laplace: Laplace | None = None) -> int:
    """Members to evaluate at once, in half the budget."""
    budget = memory_gb * 1e9 / 2
    each = working_bytes(model, laplace)
    if model.states.device.type == "cpu":
        cached = max(_CPU_MEMBERS, _CPU_ROW // max(model.states[0].numel(), 1))
        budget = min(budget, _CPU_WORKING_BYTES, cached * each)
    return max(int(budget / each), 1)


def chunk_size(model: LatentModel, memory_gb: float) -> int:
    """Members whose searches and results fit in the other half."""
    size = len(model.theta.names)
    own = sum(tensor[0].numel() for _, tensor in model.member_tensors() if len(tensor) > 1 or len(model) == 1)
    numbers = 100 * size + 4 * size**2 + 4 * model.states[0].numel() + 2 * own
    return max(int(memory_gb * 1e9 / 2 / (8 * numbers)), 1)
