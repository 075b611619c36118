"""The results' figures and tables, the report, and the downloads."""

from __future__ import annotations

from pathlib import Path

from starlette.responses import FileResponse, Response

from torchstock.fitting.checkpoints import MANIFEST
from torchstock.web.jobs import Job
from torchstock.web.shelf import Right
from torchstock.web.tasks import FIT
from torchstock.web.visit import Visit, not_found, stock_page

_REPORT_POLICY = (
    "sandbox allow-downloads; default-src 'none'; img-src data:; style-src 'unsafe-inline'; frame-ancestors 'self'"
)


def _outputs(visit: Visit, job: Job) -> dict[str, Path]:
    """By name. Only these can be fetched."""
    folder = visit.site.queue.folder_of(job.stock, job.id)
    paths = [*folder.glob("[!.]*"), *(path for path in folder.glob("*/[!.]*") if path.parent.name != "chunks")]
    files = sorted(path for path in paths if path.is_file() and path.name != MANIFEST)
    return {path.relative_to(folder).as_posix(): path for path in files}


def results(visit: Visit) -> Response:
    version = visit.site.queue.version
    standings = visit.runs.standings()
    chosen = next((each for each in standings if each.task.name == (visit.query("task") or FIT)), None)
    if chosen is None:
        raise not_found()
    downloads = [] if chosen.result is None else list(_outputs(visit, chosen.result))
    return visit.show("results", version=version, standings=standings, chosen=chosen, downloads=downloads)


def output(visit: Visit) -> Response:
    job = visit.runs.jobs.get(visit.query("job"))
    path = None if job is None or job.state != "done" else _outputs(visit, job).get(visit.query("name"))
    if path is None:
        raise not_found()
    if path.suffix == ".png" and not visit.query("save"):
        return FileResponse(path, media_type="image/png", headers={"Cache-Control": "private, max-age=600"})
    if path.name == "report.html" and not visit.query("save"):
        return FileResponse(path, media_type="text/html", headers={"Content-Security-Policy": _REPORT_POLICY})
    return FileResponse(path, media_type="application/octet-stream", filename=path.name)


PAGES = [stock_page("GET", "results", results, Right.READ), stock_page("GET", "output", output, Right.READ)]
