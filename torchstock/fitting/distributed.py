"""Running one function in several processes: our own, or those that torchrun or SLURM started."""

from __future__ import annotations

import os
import pickle
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, TypeVar

import torch

from torchstock.errors import InputError, is_out_of_memory
from torchstock.files import replacing
from torchstock.fitting.cluster import outside_placement
from torchstock.fitting.devices import CPU, gpu_count, named_device, resolve_device

MAX_DEVICES = 1024
_KEPT = "finished chunks are kept"

Result = TypeVar("Result")


@dataclass(frozen=True)
class Team:
    """This process's place among those that share a job. Only those of an outside launcher are `connected`."""

    device: torch.device
    rank: int = 0
    size: int = 1
    connected: bool = False

    def each(self, work: Callable[[], Result]) -> list[Result]:
        """What `work` gives in every process, once all have done it. If one fails, all raise its error."""
        if not self.connected:
            return [work()]
        outcome = _result_or_error(work)
        outcomes: list[Any] = [None] * self.size
        try:
            torch.distributed.all_gather_object(outcomes, outcome)
        except RuntimeError:
            raise ChildProcessError(f"another process of this job has stopped; {_KEPT}") from None
        failures = [each for each in outcomes if isinstance(each, Exception)]
        if failures:
            raise failures[0]
        return outcomes

    def from_leader(self, work: Callable[[], Result]) -> Result:
        """What `work` gives in the first process, or its error, in every process."""
        outcomes: list[Any] = self.each(work if self.rank == 0 else lambda: None)
        return outcomes[0]


def _result_or_error(work: Callable[[], Result]) -> Result | Exception:
    """An expected error is returned, so that this process still comes to the meeting at which the others wait."""
    try:
        return work()
    except Exception as error:
        expected = _expected(error)
        if expected is None:
            raise
        return expected


def _expected(error: Exception) -> Exception | None:
    """The error as another process should raise it, if it is one that has an exit status and needs no traceback."""
    if isinstance(error, InputError):
        return InputError(str(error))
    if is_out_of_memory(error):
        return MemoryError(f"a worker ran out of memory; lower memory_gb or devices; {_KEPT}")
    return None


def is_leader() -> bool:
    """Whether this is the process that prints and writes."""
    placement = outside_placement()
    return placement is None or placement.rank == 0


def check_devices(device: str | torch.device, devices: int) -> None:
    named = named_device(device)
    if not isinstance(devices, int) or not 1 <= devices <= MAX_DEVICES:
        raise InputError(f"devices is {devices}; give a whole number from 1 to {MAX_DEVICES}")
    if named is None or named.type == "cpu" or devices == 1:
        return
    # Under a launcher a task may see only its own card.
    if outside_placement() is None and (named.index is not None or devices > gpu_count()):
        raise InputError(f"devices is {devices}; use device cuda and at most its {gpu_count()} GPU(s)")


def place_for(device: str | torch.device, devices: int, members: int) -> torch.device:
    """Where `devices` processes of our own fit so many members. To "auto", more processes than cards mean cores."""
    if device == "auto" and devices > gpu_count():
        return CPU
    return resolve_device(device, members // devices)


def _own_device(place: torch.device, local_rank: int) -> torch.device:
    """The processes of a node take its cards in turn. One that is shown a single card takes that."""
    if place.type == "cpu" or place.index is not None:
        return place
    return torch.device(place.type, local_rank % gpu_count())


@contextmanager
def one_thread() -> Iterator[None]:
    """The engine's operations are too small to share between threads; cores are better spent on processes."""
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(before)


def outside_team(device: str | torch.device, devices: int, members: int) -> Team | None:
    """Join the processes that torchrun or srun started to fit so many members, if they did."""
    placement = outside_placement()
    if placement is None:
        return None
    if devices > placement.size:
        raise InputError(f"devices is {devices}, but the launcher started {placement.size} processes; leave it out")
    place = _own_device(resolve_device(device, members // placement.size), placement.local_rank)
    from torchstock.fitting import fabric

    fabric.joined(placement)
    return Team(place, placement.rank, placement.size, connected=True)


def start_method() -> Literal["fork", "spawn"]:
    """A fork needs no second import and no main guard, but only Linux has a safe one, and CUDA does not survive it."""
    return "fork" if sys.platform == "linux" and gpu_count() == 0 else "spawn"


class _SentWork:
    """Work for spawned processes. cloudpickle also takes lambdas and closures, which harvest rules often are.

    It goes through a file of our own, because a parent that writes more than a pipe holds to a child that has already
    died waits for ever.
    """

    def __init__(self, work: Callable[[Team], None], folder: Path) -> None:
        import cloudpickle

        self.path = folder / "work"
        try:
            packed = cloudpickle.dumps(work)
        except (pickle.PicklingError, TypeError, AttributeError, RuntimeError) as error:
            problem = f"a rule or model holds something that cannot be sent to another process ({error})"
            raise InputError(f"{problem}; remove it, or use one device") from None
        with replacing(self.path) as temporary:
            temporary.write_bytes(packed)

    def __call__(self, team: Team) -> None:
        work = pickle.loads(self.path.read_bytes())
        work(team)


def _in_worker(fabric: Any, work: Callable[[Team], None], place: torch.device, failures: Any) -> None:
    try:
        device = _own_device(place, fabric.local_rank)
        work(Team(device, fabric.global_rank, fabric.world_size))
    except Exception as error:
        expected = _expected(error)
        if expected is None:
            raise
        failures.put(expected)
        # A status other than 0 has the other workers stopped.
        raise SystemExit(1) from None


@contextmanager
def _environment_restored() -> Iterator[None]:
    """Fabric leaves variables behind, which a later launch would take for a launcher's."""
    before = dict(os.environ)
    try:
        yield
    finally:
        for name in set(os.environ) - set(before):
            del os.environ[name]
        for name, text in before.items():
            if os.environ.get(name) != text:
                os.environ[name] = text


def _worker_stopped(signal_name: str | None, exit_code: int) -> ChildProcessError:
    if signal_name == "SIGKILL":
        return ChildProcessError(f"a worker was killed, as happens when the memory runs out; {_KEPT}")
    ending = signal_name or f"status {exit_code}"
    return ChildProcessError(f"a worker stopped with {ending}; {_KEPT}")


def launch(work: Callable[[Team], None], place: torch.device, devices: int) -> None:
    """Run `work` in `devices` new processes on this machine, and wait for them."""
    from torch.multiprocessing.spawn import ProcessExitedException

    from torchstock.fitting import fabric

    method = start_method()
    is_interactive = hasattr(sys, "ps1") or sys.flags.interactive
    if method == "spawn" and is_interactive:
        raise InputError("several devices from a notebook need Linux without a GPU; run a script or the command line")
    failures = torch.multiprocessing.get_context(method).SimpleQueue()
    with _environment_restored(), tempfile.TemporaryDirectory(prefix="torchstock-") as folder:
        sent = work if method == "fork" else _SentWork(work, Path(folder))
        workers: Any = fabric.for_own_workers(devices, method)
        try:
            workers.launch(_in_worker, sent, place, failures)
        except ProcessExitedException as stopped:
            if not failures.empty():
                raise failures.get() from None
            raise _worker_stopped(stopped.signal_name, stopped.exit_code) from None
