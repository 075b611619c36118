"""Which of a job's processes this is, from the variables that torchrun and SLURM set."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

from torchstock.errors import InputError

LOOPBACK = "127.0.0.1"
_PORTS = range(15_000, 30_000)  # under those that Linux hands out by itself
_PORTS_PER_JOB = 101

_alone: ContextVar[bool] = ContextVar("whether the launcher is ignored", default=False)


@dataclass(frozen=True)
class Placement:
    """This process is `rank` of `size`, and number `local_rank` on its node. The first listens at `address`:`port`."""

    rank: int
    size: int
    local_rank: int
    address: str
    port: int


@contextmanager
def working_alone() -> Iterator[None]:
    """Studies in this block are not shared with the other processes of a job."""
    token = _alone.set(True)
    try:
        yield
    finally:
        _alone.reset(token)


def outside_placement() -> Placement | None:
    """None unless torchrun or srun started several processes for this program."""
    if _alone.get():
        return None
    # torchrun comes first, because srun may have started it.
    placement = _from_torchrun() if "TORCHELASTIC_RUN_ID" in os.environ else _from_srun()
    return placement if placement is not None and placement.size > 1 else None


def _from_torchrun() -> Placement:
    return Placement(
        rank=_number("RANK"),
        size=_number("WORLD_SIZE"),
        local_rank=_number("LOCAL_RANK"),
        address=os.environ.get("MASTER_ADDR", LOOPBACK),
        port=_number("MASTER_PORT"),
    )


def _from_srun() -> Placement | None:
    # Only the step counts: a batch script and the shell of salloc have the allocation's SLURM_NTASKS, but are one
    # process. So is a command typed into the shell of `srun --pty`, whose other tasks have no terminal.
    size = _number("SLURM_STEP_NUM_TASKS", 1)
    if size == 1 or "SLURM_PTY_PORT" in os.environ:
        return None
    # Steps that run at the same time on one node must not meet at the same port.
    step = _number("SLURM_JOB_ID", 0) * _PORTS_PER_JOB + _number("SLURM_STEP_ID", 0)
    port = _number("MASTER_PORT", _PORTS[step % len(_PORTS)])
    return Placement(
        rank=_number("SLURM_PROCID"),
        size=size,
        local_rank=_number("SLURM_LOCALID", 0),
        address=_first_node_of_step(),
        port=port,
    )


def _first_node_of_step() -> str:
    if _number("SLURM_STEP_NUM_NODES", 0) == 1:
        return LOOPBACK
    if address := os.environ.get("MASTER_ADDR"):
        return address
    nodes = os.environ.get("SLURM_STEP_NODELIST") or os.environ.get("SLURM_NODELIST")
    if not nodes:
        raise InputError("SLURM names no nodes for this step; set MASTER_ADDR to the node of the first task")
    return first_host(nodes)


def first_host(nodes: str) -> str:
    """Of a list such as gpu[07-09,12],big3, it is gpu07."""
    first_of_each_range = re.sub(r"\[(\d+)[^\]]*\]", r"\1", nodes)
    return first_of_each_range.split(",")[0]


def _number(name: str, default: int | None = None) -> int:
    text = os.environ.get(name, "").strip()
    if not text and default is not None:
        return default
    if not text.isdecimal():
        raise InputError(f"the environment variable {name} is {text!r}; the launcher must set it to a whole number")
    return int(text)
