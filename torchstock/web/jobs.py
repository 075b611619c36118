"""The queue of fits and studies. A job is named by the hash of its inputs, and its record on disk is the queue."""

from __future__ import annotations

import hashlib
import json
import logging
import threading
import time
from contextlib import suppress
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

from torchstock import __version__
from torchstock.errors import InputError
from torchstock.files import write_json
from torchstock.web.processes import Order, Turns, WorkerProcess, WorkStoppedError
from torchstock.web.settings import ServerSettings, state_folder
from torchstock.web.shelf import Shelf, records_of
from torchstock.web.tasks import FIT

MOST_WAITING = 40
"""Of one user's jobs."""

_log = logging.getLogger(__name__)


def job_id(task: str, *inputs: Any) -> str:
    digest = hashlib.sha256(json.dumps([__version__, *inputs], sort_keys=True).encode())
    return f"{task}-{digest.hexdigest()[:20]}"


@dataclass
class Job:
    """A task on one version of an assessment.

    Attributes:
        fit: the id of the fit that it starts from. A fit has its own.
        inputs: the files of `commit` that the fit reads.
        advice: the hashes of the settings of advice, if the task reads those.
        user: whose turn it takes.
        asked: by user, when they last asked for it, in seconds since 1970.
        number: of a fit, counting those of its stock from 1.
        state: queued, running, done, failed or cancelled.
        outcome: what the pages show of a finished job: figures, tables and remarks.
    """

    id: str
    stock: str
    task: str
    options: dict[str, Any]
    commit: str
    fit: str
    inputs: list[str]
    user: str
    advice: list[str] = field(default_factory=list)
    asked: dict[str, float] = field(default_factory=dict)
    number: int = 0
    state: str = "queued"
    message: str = ""
    started: float = 0.0
    seconds: float = 0.0
    outcome: dict[str, Any] = field(default_factory=dict)

    @property
    def is_active(self) -> bool:
        return self.state in ("queued", "running")


class JobQueue:
    """Of several workers, one is always left for fits, so that trying a setting never waits for a study.

    `version` rises whenever a job changes its state.
    """

    def __init__(self, settings: ServerSettings, shelf: Shelf) -> None:
        self._settings = settings
        self._shelf = shelf
        self._changed = threading.Condition()
        self._jobs: dict[str, dict[str, Job]] = {}
        self._waiting: list[Job] = []
        self._working: list[Job] = []
        self._turns = Turns()
        self._threads: list[threading.Thread] = []
        self._is_closed = False
        self.version = 0
        for stock in shelf.names():
            self._load(stock)
        self._waiting.sort(key=lambda job: job.asked[job.user])

    def open(self, warm: bool) -> None:
        for _ in range(self._settings.workers):
            self._threads.append(threading.Thread(target=self._serve, args=(warm,), name="jobs", daemon=True))
            self._threads[-1].start()

    def close(self) -> None:
        """The records of unfinished jobs stay as they are, so the next server takes them up."""
        with self._changed:
            self._is_closed = True
            self._changed.notify_all()
        for thread in self._threads:
            thread.join()

    def folder_of(self, stock: str, job: str) -> Path:
        return records_of(self._settings.folder, stock) / "results" / job

    def jobs_of(self, stock: str) -> dict[str, Job]:
        """Copies. A job that ended while its page was being made would show its old result, and be followed no more."""
        with self._changed:
            return {name: replace(job) for name, job in self._jobs.get(stock, {}).items()}

    def submit(self, new: Job) -> Job:
        """The job that serves for it. One that is done or under way is not run again."""
        with self._changed:
            known = self._jobs.setdefault(new.stock, {})
            job = known.get(new.id, new)
            is_kept = job.state == "done" and self.folder_of(job.stock, job.id).is_dir()
            if job is new or not (job.is_active or is_kept):
                if sum(each.user == new.user for each in self._waiting) >= MOST_WAITING:
                    raise InputError(f"you have {MOST_WAITING} jobs waiting; let some finish, or cancel them")
                new.asked = job.asked
                if new.task == FIT:
                    new.number = job.number or 1 + max((each.number for each in known.values()), default=0)
                job = known[new.id] = new
                self._waiting.append(job)
            job.asked = job.asked | {new.user: time.time()}
            self._record(job)
            return job

    def cancel(self, job: Job) -> None:
        with self._changed:
            present = self._jobs[job.stock][job.id]
            if present.is_active:
                self._finish(present, "cancelled", "It was cancelled.")

    def wait(self, version: int, seconds: float) -> None:
        with self._changed:
            self._changed.wait_for(lambda: self.version != version or self._is_closed, seconds)

    def _load(self, stock: str) -> None:
        for path in sorted(self.folder_of(stock, "").glob("[!.]*.json")):
            try:
                job = Job(**json.loads(path.read_bytes()))
            except (ValueError, TypeError):
                _log.warning("%s is damaged, so its job counts as not run", path)
                continue
            job.stock = stock
            self._jobs.setdefault(stock, {})[job.id] = job
            if job.is_active:
                job.state = "queued"
                self._waiting.append(job)

    def _record(self, job: Job) -> None:
        self.version += 1
        self._changed.notify_all()
        try:
            write_json(self.folder_of(job.stock, f"{job.id}.json"), asdict(job))
        except InputError as error:
            # As on a full disk. The queue in memory must go on.
            _log.error("%s", error)

    def _finish(self, job: Job, state: str, message: str = "") -> None:
        job.state = state
        job.message = message
        self._waiting = [each for each in self._waiting if each is not job]
        self._record(job)
        if state != "done":
            for dependent in [each for each in self._waiting if (each.stock, each.fit) == (job.stock, job.id)]:
                self._finish(dependent, state, f"It needs the fit, which did not finish. {message}")

    def _can_start(self, job: Job) -> bool:
        # A cancelled run of the same job may still be writing to its folder.
        if any((each.stock, each.id) == (job.stock, job.id) for each in self._working):
            return False
        if job.task == FIT:
            return True
        fit = self._jobs[job.stock].get(job.fit)
        studies = sum(each.task != FIT for each in self._working)
        return (fit is None or not fit.is_active) and studies < max(self._settings.workers - 1, 1)

    def take(self) -> Job | None:
        """The next job, now marked as running, or None once the queue is closed. It waits for one."""
        with self._changed:
            self._changed.wait_for(lambda: self._is_closed or any(map(self._can_start, self._waiting)))
            if self._is_closed:
                return None
            # A user's fit goes before their own studies.
            ready = sorted(filter(self._can_start, self._waiting), key=lambda job: job.task != FIT)
            job = ready[self._turns.take([each.user for each in ready])]
            self._waiting = [each for each in self._waiting if each is not job]
            self._working.append(job)
            job.state = "running"
            job.started = time.time()
            self.version += 1
            self._changed.notify_all()
            return job

    def give_back(self, job: Job, state: str, message: str = "") -> None:
        with self._changed:
            self._working = [each for each in self._working if each is not job]
            job.seconds = time.time() - job.started
            if job.state == "running" and (state == "done" or not self._is_closed):
                self._finish(job, state, message)
            self._changed.notify_all()

    def _serve(self, warm: bool) -> None:
        scratch = state_folder(self._settings.folder) / "scratch"
        worker = WorkerProcess(scratch, self._settings.job_memory_gb, computes=True)
        while not self._is_closed:
            # A worker takes no job while it is starting, as another may be ready sooner.
            if warm:
                with suppress(WorkStoppedError, OSError):
                    worker.wait_until_ready(lambda: self._is_closed)
            if (job := self.take()) is not None:
                self.give_back(job, *self._run(worker, job))
        worker.stop()

    def _run(self, worker: WorkerProcess, job: Job) -> tuple[str, str]:
        """Its state and message."""
        arguments = {
            "task": job.task,
            "options": job.options,
            "out": str(self.folder_of(job.stock, job.id)),
            "fitted": str(self.folder_of(job.stock, job.fit)),
            "memory_gb": min(1.0, self._settings.job_memory_gb / 4),
        }
        try:
            job.outcome = worker.call(
                Order("compute", job.stock, arguments),
                self._shelf.open(job.stock).history,
                job.commit,
                60 * self._settings.job_minutes,
                lambda: self._is_closed or job.state != "running",
            )
        except (InputError, WorkStoppedError) as error:
            return "failed", str(error)
        except Exception:
            _log.exception("The job %s of %s failed", job.id, job.stock)
            return "failed", "The server could not run it; its log says why."
        return "done", ""
