"""The history: each save with its author, its differences, and restoring it."""

from __future__ import annotations

import re

from starlette.responses import Response

from torchstock.web.shelf import Right
from torchstock.web.tasks import FIT
from torchstock.web.texts import Version, differences
from torchstock.web.visit import Visit, stock_page

_ON_A_PAGE = 100


def history(visit: Visit) -> Response:
    revisions = list(visit.assessment.history.ancestry(visit.head).values())
    first = int(visit.query("from")) if re.fullmatch("[0-9]{1,9}", visit.query("from")) else 0
    end = first + _ON_A_PAGE
    fits = {job.commit: job for job in visit.runs.jobs.values() if job.task == FIT and job.state == "done"}
    return visit.show("history", revisions=revisions[first:end], fits=fits, older=end if end < len(revisions) else None)


def revision(visit: Visit) -> Response:
    store = visit.assessment.history
    shown = store.revision(visit.own_commit(visit.query("id")))
    own = Version.at(store, shown.id)
    before = Version.at(store, shown.parents[0]) if shown.parents else Version(store, {})
    is_against_now = visit.query("against") == "now"
    changes = differences(Version.at(store, visit.head) if is_against_now else before, own)
    return visit.show("revision", revision=shown, changes=changes, is_against_now=is_against_now, files=own.files)


def restore(visit: Visit) -> Response:
    commit = visit.own_commit(visit.field("id"))
    has_changed = visit.copy.restore(commit, visit.seen, visit.user)
    visit.notify(f"Restored the files of {commit[:7]}." if has_changed else "The files are those of that version.")
    return visit.go_to("history")


PAGES = [
    stock_page("GET", "history", history, Right.READ),
    stock_page("GET", "revision", revision, Right.READ),
    stock_page("POST", "restore", restore, Right.EDIT),
]
