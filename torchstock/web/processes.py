"""A worker as the server sees it: a process that stays warm between requests, and is killed to stop one."""

from __future__ import annotations

import json
import multiprocessing
import shutil
import tempfile
import time
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from torchstock.errors import InputError
from torchstock.web.history import History
from torchstock.web.memory import resident_bytes

_LOOK_SECONDS = 0.2  # between looks at the clock, the memory and the wish to stop
_MOST_KEPT = 0.6  # of the limit of memory, which an idle worker may hold


@dataclass(frozen=True)
class Order:
    """What a worker is to do. It finds the assessment's files in a folder called `stock`, in its working directory."""

    action: str
    stock: str
    arguments: dict[str, Any] = field(default_factory=dict)


class WorkStoppedError(Exception):
    """The work was cancelled or passed a limit, or its process died."""


class OverLimitError(WorkStoppedError):
    """The same work would pass the limit again."""


class Turns:
    """Users take turns: the one who was served longest ago comes first."""

    def __init__(self) -> None:
        self._served: dict[str, int] = {}
        self._count = 0

    def take(self, users: Sequence[str]) -> int:
        """The place of the next to be served, among waiting requests by these users, oldest first."""
        place = min(range(len(users)), key=lambda each: self._served.get(users[each], 0))
        self._count += 1
        self._served[users[place]] = self._count
        return place


def _work(connection: Any, scratch: str, computes: bool) -> None:
    from torchstock.web.worker.loop import work

    work(connection, Path(scratch), computes)


class WorkerProcess:
    """Used by one thread. `computes` says whether it is for fits and studies, or for the pages' questions."""

    def __init__(self, scratch: Path, memory_gb: float, computes: bool) -> None:
        self._scratch = scratch
        self._memory_gb = memory_gb
        self._computes = computes
        self._process: Any = None
        self._connection: Any = None
        self._is_ready = False

    def start(self) -> None:
        if self._process is not None and self._process.is_alive():
            return
        self.stop()
        self._scratch.mkdir(parents=True, exist_ok=True)
        self._folder = Path(tempfile.mkdtemp(dir=self._scratch))
        context = multiprocessing.get_context("spawn")
        self._connection, theirs = context.Pipe()
        process = context.Process(target=_work, args=(theirs, str(self._folder), self._computes), daemon=True)
        process.start()
        theirs.close()
        self._process = process

    def stop(self) -> None:
        if self._process is not None:
            self._process.kill()
            self._process.join()
            self._connection.close()
            shutil.rmtree(self._folder, ignore_errors=True)
        self._process = None
        self._is_ready = False

    def wait_until_ready(self, is_unwanted: Callable[[], bool]) -> None:
        self.start()
        if not self._is_ready:
            self._receive(float("inf"), float("inf"), is_unwanted)
            self._is_ready = True

    def call(self, order: Order, history: History, commit: str, seconds: float, is_unwanted: Callable[[], bool]) -> Any:
        """The worker gets a copy of the commit's files, so that saving meanwhile changes nothing under it."""
        self.wait_until_ready(is_unwanted)
        copy = self._folder / order.stock
        try:
            history.export(commit, copy)
            self._connection.send_bytes(json.dumps(asdict(order)).encode())
            reply = self._receive(seconds, self._memory_gb, is_unwanted)
        finally:
            shutil.rmtree(copy, ignore_errors=True)
        if resident_bytes(self._process.pid) > _MOST_KEPT * self._memory_gb * 1e9:
            self.stop()
        if "fault" in reply:
            raise InputError(reply["fault"])
        return reply["answer"]

    def _receive(self, seconds: float, memory_gb: float, is_unwanted: Callable[[], bool]) -> dict[str, Any]:
        started = time.monotonic()
        reason: WorkStoppedError | None = None
        try:
            while reason is None:
                if self._connection.poll(_LOOK_SECONDS):
                    return json.loads(self._connection.recv_bytes())
                if is_unwanted():
                    reason = WorkStoppedError("It was cancelled.")
                elif time.monotonic() - started > seconds:
                    reason = OverLimitError(f"It was stopped at the server's limit of {seconds / 60:g} minutes.")
                elif resident_bytes(self._process.pid) > memory_gb * 1e9:
                    reason = OverLimitError(f"It was stopped at the server's limit of {memory_gb:g} GB of memory.")
        except (EOFError, OSError):
            reason = WorkStoppedError("Its process died, perhaps for lack of memory.")
        self.stop()
        raise reason
