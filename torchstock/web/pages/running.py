"""Starting, following and cancelling jobs."""

from __future__ import annotations

from starlette.responses import Response

from torchstock.web.shelf import Right
from torchstock.web.tasks import FIT
from torchstock.web.visit import RefusedError, Visit, not_found, stock_page


def _back(visit: Visit) -> Response:
    if visit.field("back") == "results" and visit.field("task"):
        return visit.go_to("results", task=visit.field("task"))
    return visit.go_to("configuration" if visit.field("back") == "configuration" else "run")


def overview(visit: Visit) -> Response:
    version = visit.site.queue.version
    standings = visit.runs.standings()
    shown = {standing.job.id for standing in standings if standing.job is not None}
    own = [job for job in visit.runs.jobs.values() if job.is_active and visit.user in job.asked]
    return visit.show("run", version=version, standings=standings, earlier=[job for job in own if job.id not in shown])


def start(visit: Visit) -> Response:
    task = next((task for task in visit.runs.tasks() if task.name == visit.field("task")), None)
    if task is None:
        raise not_found()
    job = visit.runs.start(task.name, task.parsed(visit.fields()))
    if job.state == "done":
        visit.notify(f"{task.title}: its inputs have not changed, so it was not run again.")
    return _back(visit)


def refresh(visit: Visit) -> Response:
    """Run again what is out of date, with the options that it last had."""
    standings = visit.runs.standings()
    # What has been asked for on the present inputs, perhaps with other options, is not asked for again.
    stale = [standing.stale for standing in standings if standing.stale is not None and standing.job is None]
    visit.runs.start(FIT, {})
    for job in stale:
        visit.runs.start(job.task, job.options)
    return _back(visit)


def cancel(visit: Visit) -> Response:
    job = visit.runs.jobs.get(visit.field("job"))
    if job is None:
        raise not_found()
    if visit.user not in job.asked and visit.right < Right.OWN:
        raise RefusedError(403, "Only those who asked for a job, and the owner, may cancel it.")
    visit.site.queue.cancel(job)
    return _back(visit)


PAGES = [
    stock_page("GET", "run", overview, Right.READ),
    stock_page("POST", "run", start, Right.EDIT),
    stock_page("POST", "refresh", refresh, Right.EDIT),
    stock_page("POST", "cancel", cancel, Right.EDIT),
]
