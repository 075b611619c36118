"""Running one function in several processes, placed and launched by Lightning Fabric."""

from __future__ import annotations

import logging
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

import torch

from torchstock.errors import InputError
from torchstock.fitting.devices import resolve_device

MAX_DEVICES = 1024
_PATIENCE = timedelta(days=7)  # a process may wait at the end for another's last chunk


@dataclass(frozen=True)
class Team:
    """This process's place among those that share a job."""

    device: torch.device
    rank: int = 0
    size: int = 1
    fabric: Any = None

    def wait(self) -> None:
        if self.fabric is not None:
            self.fabric.barrier()

    def from_leader(self, work: Callable[[], Any]) -> Any:
        """What `work` gives in the first process, or its error, in every process."""
        if self.fabric is None:
            return work()
        try:
            outcome = work() if self.rank == 0 else None
        except InputError as error:
            outcome = error
        outcome = self.fabric.broadcast(outcome)
        if isinstance(outcome, InputError):
            raise outcome
        return outcome


def outside_size() -> int:
    """The number of processes that torchrun or srun started for this program; 1 if neither did."""
    if "TORCHELASTIC_RUN_ID" in os.environ:
        return int(os.environ["WORLD_SIZE"])
    # A batch script that does not call srun has the allocation's SLURM_NTASKS, but is one process.
    return int(os.environ.get("SLURM_STEP_NUM_TASKS", 1))


def is_leader() -> bool:
    """Whether this is the process that prints and writes."""
    return outside_size() == 1 or int(os.environ.get("RANK", os.environ.get("SLURM_PROCID", 0))) == 0


def check_devices(device: str | torch.device, devices: int) -> torch.device:
    place = resolve_device(device)
    if not isinstance(devices, int) or not 1 <= devices <= MAX_DEVICES:
        raise InputError(f"devices is {devices}; give a whole number from 1 to {MAX_DEVICES}")
    if place.type == "cuda" and devices > 1 and (place.index is not None or devices > torch.cuda.device_count()):
        raise InputError(f"devices is {devices}; use device cuda and at most its {torch.cuda.device_count()} GPU(s)")
    return place


@contextmanager
def one_thread() -> Iterator[None]:
    """The engine's operations are too small to share between threads; cores are better spent on processes."""
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(before)


def _fabric(place: torch.device, devices: int, nodes: int, start_method: str, environment: Any = None) -> Any:
    from lightning.fabric import Fabric
    from lightning.fabric.strategies import DDPStrategy

    for name in ("lightning.fabric", "lightning.pytorch"):
        logging.getLogger(name).setLevel(logging.WARNING)
    # Only barriers and small messages pass between processes, so gloo serves for GPUs too.
    method: Any = start_method
    strategy = DDPStrategy(process_group_backend="gloo", timeout=_PATIENCE, start_method=method)
    return Fabric(accelerator=place.type, devices=devices, num_nodes=nodes, strategy=strategy, plugins=environment)


def _team(fabric: Any) -> Team:
    return Team(fabric.device, fabric.global_rank, fabric.world_size, fabric)


def outside_team(place: torch.device, devices: int) -> Team | None:
    """Join the processes that torchrun or srun started, if they did."""
    size = outside_size()
    if size == 1:
        return None
    local = int(os.environ.get("LOCAL_WORLD_SIZE") or size // int(os.environ.get("SLURM_STEP_NUM_NODES", 1)))
    if devices not in (1, local):
        raise InputError(f"devices is {devices}, but the launcher started {local} process(es) a node; leave it out")
    fabric = _fabric(place, local, size // local, "popen")
    fabric.launch()
    return _team(fabric)


def _start(fabric: Any, work: Callable[[Team], None]) -> InputError | None:
    try:
        work(_team(fabric))
    except InputError as error:
        return error
    return None


def launch(work: Callable[[Team], None], place: torch.device, devices: int) -> None:
    """Run `work` in `devices` new processes on this machine, and wait for them."""
    from lightning.fabric.plugins.environments import LightningEnvironment
    from torch.multiprocessing.spawn import ProcessExitedException

    # A fork needs no second import and no main guard, but CUDA does not survive one.
    can_fork = sys.platform == "linux" and not torch.cuda.is_available()
    if not can_fork and (hasattr(sys, "ps1") or sys.flags.interactive):
        raise InputError("several devices from a notebook need Linux without a GPU; run a script or the command line")
    before = dict(os.environ)
    try:
        error = _fabric(place, devices, 1, "fork" if can_fork else "spawn", LightningEnvironment()).launch(_start, work)
    except ProcessExitedException as stopped:
        raise ChildProcessError(f"a worker {str(stopped).split(' ', 2)[-1]}; finished chunks are kept") from None
    finally:
        for name in set(os.environ) - set(before):
            del os.environ[name]
    if error is not None:
        raise error
