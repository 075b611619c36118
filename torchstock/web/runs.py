"""Which results belong to a version of an assessment, and which are out of date."""

from __future__ import annotations

import json
import time
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torchstock.errors import InputError
from torchstock.fitting.checkpoints import MANIFEST, Chunk, Store
from torchstock.web.jobs import Job, JobQueue, job_id
from torchstock.web.shelf import ServedAssessment
from torchstock.web.tasks import ADVICE_FILE, FIT, TASKS, Task


@dataclass(frozen=True)
class Standing:
    """Where a task stands.

    Attributes:
        job: the last that was asked for on the present inputs.
        stale: the last result on other inputs, while there is none on these.
        progress: of a study that is under way or was stopped, the refits that are stored and those in all.
    """

    task: Task
    job: Job | None
    stale: Job | None
    progress: tuple[int, int] | None

    @property
    def result(self) -> Job | None:
        return self.job if self.job is not None and self.job.state == "done" else self.stale

    @property
    def options(self) -> Mapping[str, Any]:
        last = self.job or self.stale
        return {} if last is None else last.options

    @property
    def elapsed(self) -> int:
        return 0 if self.job is None else int(time.time() - self.job.started)


def stored_refits(folder: Path) -> tuple[int, int] | None:
    try:
        chunks = [Chunk(*each) for each in json.loads((folder / MANIFEST).read_bytes())["chunks"]]
    except (OSError, ValueError, LookupError, TypeError):
        return None
    stored = filter(Store(folder).exists, chunks)
    return sum(len(chunk.members) for chunk in stored), sum(len(chunk.members) for chunk in chunks)


class Runs:
    """An assessment's jobs as one user sees them from the commit `head`.

    Args:
        findings: what `worker.inspecting` says of that commit.
        sees_all: a reviewer does not, and sees only the runs of versions that were submitted.
    """

    def __init__(
        self,
        queue: JobQueue,
        assessment: ServedAssessment,
        head: str,
        findings: Mapping[str, Any],
        user: str,
        sees_all: bool,
    ) -> None:
        self._queue = queue
        self._stock = assessment.name
        self._head = head
        self._findings = findings
        self._user = user
        self._ancestry = assessment.history.ancestry(head)
        files = assessment.history.files(head)
        inputs = {name: files[name] for name in findings["inputs"] if name in files}
        self.fit_id = None if findings["problems"] else job_id(FIT, findings["command"], inputs)
        self._advice = [digest for name, digest in files.items() if name.casefold().endswith(ADVICE_FILE)]
        self.jobs = {
            name: job
            for name, job in queue.jobs_of(assessment.name).items()
            if sees_all or self._is_current(job) or job.commit in self._ancestry
        }

    def tasks(self) -> list[Task]:
        """Those that the model takes, or all while the files do not say which model it is."""
        family = self._findings["family"]
        return [task for task in TASKS.values() if not family or not task.families or family in task.families]

    def standing(self, task: Task) -> Standing:
        jobs = sorted((job for job in self.jobs.values() if job.task == task.name), key=self._recency, reverse=True)
        job = next((each for each in jobs if self._is_current(each)), None)
        if job is not None and job.state == "done":
            return Standing(task, job, None, None)
        own = (each for each in jobs if self._user in each.asked or each.commit in self._ancestry)
        stale = next((each for each in own if each.state == "done" and not self._is_current(each)), None)
        progress = None if job is None else stored_refits(self._queue.folder_of(self._stock, job.id))
        return Standing(task, job, stale, progress)

    def standings(self) -> list[Standing]:
        return [self.standing(task) for task in self.tasks()]

    def earlier_fit(self) -> Job | None:
        """The one that this user had before the present one."""
        own = [job for job in self.jobs.values() if job.task == FIT and job.state == "done" and self._user in job.asked]
        return max((job for job in own if job.id != self.fit_id), key=self._recency, default=None)

    def start(self, task: str, options: Mapping[str, Any]) -> Job:
        """With the fit before it, if that is out of date."""
        if self.fit_id is None:
            raise InputError("the files have problems, so nothing can be run; mend those that the Data page lists")
        fit = self._submit(self.fit_id, FIT, {})
        return fit if task == FIT else self._submit(job_id(task, fit.id, options, self._advice_of(task)), task, options)

    def _submit(self, name: str, task: str, options: Mapping[str, Any]) -> Job:
        assert self.fit_id is not None
        inputs = list(self._findings["inputs"])
        job = Job(
            name, self._stock, task, dict(options), self._head, self.fit_id, inputs, self._user, self._advice_of(task)
        )
        return self._queue.submit(job)

    def _advice_of(self, task: str) -> list[str]:
        return self._advice if task in TASKS and TASKS[task].reads_advice else []

    def _is_current(self, job: Job) -> bool:
        return job.fit == self.fit_id and job.advice == self._advice_of(job.task)

    def _recency(self, job: Job) -> tuple[float, float]:
        return job.asked.get(self._user, 0.0), max(job.asked.values())
