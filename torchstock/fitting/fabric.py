"""Lightning Fabric with a cluster environment of our own. Only a study in several processes pays for this import.

Fabric's own environments guess from a job's name and size, and so refuse `srun -n 2` or start copies under `salloc`.
Fabric gets the CPU as its accelerator throughout: only small messages pass through it, and each process takes its own
card, which under `--gpus-per-task=1` is not the one that its rank suggests.
"""

from __future__ import annotations

import logging
import os
from datetime import timedelta
from typing import Literal

from lightning.fabric import Fabric
from lightning.fabric.plugins.environments import ClusterEnvironment
from lightning.fabric.strategies import DDPStrategy

from torchstock.fitting.cluster import LOOPBACK, Placement

_PATIENCE = timedelta(days=7)  # a process may wait at the end for another's last chunk


class _Environment(ClusterEnvironment):
    """To Fabric, each process of a job is a node of its own. So nodes may hold unequal numbers of tasks."""

    def __init__(self, placement: Placement) -> None:
        self.placement = placement

    @staticmethod
    def detect() -> bool:
        return False

    @property
    def creates_processes_externally(self) -> bool:
        return True

    @property
    def main_address(self) -> str:
        return self.placement.address

    @property
    def main_port(self) -> int:
        return self.placement.port

    def world_size(self) -> int:
        return self.placement.size

    def global_rank(self) -> int:
        return self.placement.rank

    def node_rank(self) -> int:
        return self.placement.rank

    def local_rank(self) -> int:
        return 0

    def set_world_size(self, size: int) -> None:
        """The launcher's word stands."""

    def set_global_rank(self, rank: int) -> None:
        """The launcher's word stands."""


class _OwnWorkers(_Environment):
    """Processes that Fabric starts on this machine, whatever allocation it is a part of."""

    def __init__(self, size: int) -> None:
        super().__init__(Placement(rank=0, size=size, local_rank=0, address=LOOPBACK, port=0))

    @property
    def creates_processes_externally(self) -> bool:
        return False

    def local_rank(self) -> int:
        return int(os.environ.get("LOCAL_RANK", 0))

    def global_rank(self) -> int:
        return self.local_rank()


class _Unconnected(DDPStrategy):
    """Workers on one machine meet only in the output folder. Without a socket, no firewall asks or objects."""

    def setup_environment(self) -> None:
        """There is no process group to join."""


def _quieten() -> None:
    for name in ("lightning.fabric", "lightning.pytorch", "torch.multiprocessing.spawn"):
        logging.getLogger(name).setLevel(logging.ERROR)


def for_own_workers(count: int, start_method: Literal["fork", "spawn"]) -> Fabric:
    _quieten()
    strategy = _Unconnected(start_method=start_method)
    return Fabric(accelerator="cpu", devices=count, strategy=strategy, plugins=_OwnWorkers(count))


def joined(placement: Placement) -> Fabric:
    """It returns when every process of the job has come."""
    _quieten()
    strategy = DDPStrategy(process_group_backend="gloo", timeout=_PATIENCE)
    environment = _Environment(placement)
    fabric = Fabric(accelerator="cpu", devices=1, num_nodes=placement.size, strategy=strategy, plugins=environment)
    fabric.launch()
    return fabric
