"""Runs overlaid, with AIC, the likelihood-ratio test, and the difference in their inputs."""

from __future__ import annotations

from dataclasses import dataclass

from starlette.responses import Response

from torchstock.errors import InputError
from torchstock.web.history import SHARED, Revision
from torchstock.web.jobs import Job
from torchstock.web.shelf import Right
from torchstock.web.tasks import FIT
from torchstock.web.texts import Version, differences
from torchstock.web.visit import Visit, not_found, stock_page

_MOST_RUNS = 8  # that a plot tells apart


@dataclass(frozen=True)
class Candidate:
    """A finished fit that this user may see, and the commit that it was first made from."""

    job: Job
    revision: Revision
    label: str
    is_present: bool

    @property
    def key(self) -> str:
        return f"{self.job.stock}/{self.job.id}"


def _visible_jobs(visit: Visit, stock: str, right: Right) -> list[Job]:
    if stock == visit.stock:
        return list(visit.runs.jobs.values())
    jobs = list(visit.site.queue.jobs_of(stock).values())
    if right >= Right.EDIT or not jobs:
        return jobs
    history = visit.site.shelf.open(stock).history
    tip = history.tip(SHARED)
    return [job for job in jobs if tip is not None and job.commit in history.ancestry(tip)]


def _candidates(visit: Visit) -> dict[str, Candidate]:
    """This stock's first, and the newest first."""
    found = []
    for stock, right in sorted(visit.site.readable(visit.user).items(), key=lambda pair: pair[0] != visit.stock):
        fits = [job for job in _visible_jobs(visit, stock, right) if job.task == FIT and job.state == "done"]
        is_own = stock == visit.stock
        for job in sorted(fits, key=lambda job: -job.number):
            revision = visit.site.shelf.open(stock).history.revision(job.commit)
            label = f"Run {job.number}" if is_own else f"{stock}, run {job.number}"
            found.append(Candidate(job, revision, label, is_own and job.id == visit.runs.fit_id))
    return {candidate.key: candidate for candidate in found}


def _inputs(visit: Visit, job: Job) -> Version:
    return Version.at(visit.site.shelf.open(job.stock).history, job.commit, job.inputs)


def compare(visit: Visit) -> Response:
    candidates = _candidates(visit)
    keys = set(visit.request.query_params.getlist("run"))
    if not keys <= set(candidates):
        raise not_found()
    if len(keys) > _MOST_RUNS:
        raise InputError(f"{len(keys)} runs are too many for one plot; choose up to {_MOST_RUNS}")
    chosen = [candidate for key, candidate in reversed(candidates.items()) if key in keys]
    if len(chosen) < 2:
        return visit.show("compare", candidates=candidates, chosen=chosen, comparison=None, changes=[])

    folders = {each.label: str(visit.site.queue.folder_of(each.job.stock, each.job.id)) for each in chosen}
    comparison = visit.ask(visit.head, "compare", runs=folders)
    first = _inputs(visit, chosen[0].job)
    changes = [(other, differences(first, _inputs(visit, other.job))) for other in chosen[1:]]
    return visit.show("compare", candidates=candidates, chosen=chosen, comparison=comparison, changes=changes)


PAGES = [stock_page("GET", "compare", compare, Right.READ)]
