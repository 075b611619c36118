"""One request that has passed the guard, as a page sees it."""

from __future__ import annotations

import time
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any
from urllib.parse import quote, urlencode

import jinja2
from starlette.datastructures import FormData, UploadFile
from starlette.requests import Request
from starlette.responses import HTMLResponse, RedirectResponse, Response

from torchstock.errors import InputError
from torchstock.web.accounts import Session
from torchstock.web.copies import WorkingCopy
from torchstock.web.findings import Findings, Problem
from torchstock.web.merging import Divergence, divergence
from torchstock.web.processes import WorkStoppedError
from torchstock.web.runs import Runs
from torchstock.web.shelf import Right, ServedAssessment
from torchstock.web.site import Site
from torchstock.web.tasks import TASKS


def stock_url(stock: str, page: str, **query: Any) -> str:
    return f"/stocks/{quote(stock)}/{page}" + (f"?{urlencode(query, doseq=True)}" if query else "")


def _when(seconds: float) -> str:
    return time.strftime("%Y-%m-%d %H:%M UTC", time.gmtime(seconds))


TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader("torchstock.web"),
    autoescape=True,
    trim_blocks=True,
    lstrip_blocks=True,
    auto_reload=False,
    undefined=jinja2.StrictUndefined,
)
TEMPLATES.filters["when"] = _when
TEMPLATES.globals |= {"stock_url": stock_url, "tasks": TASKS}


class RefusedError(Exception):
    """A request that gets an HTTP status and a sentence."""

    def __init__(self, status: int, message: str) -> None:
        super().__init__(message)
        self.status = status


def not_found() -> RefusedError:
    """The same for what does not exist and for what is closed to this user."""
    return RefusedError(404, "There is no such page, or it is not open to you.")


@dataclass
class Visit:
    """`stock` is None on the pages that are about no assessment, and `session` is None only before logging in."""

    site: Site
    request: Request
    session: Session | None
    form: FormData
    stock: str | None = None
    right: Right = Right.NONE

    @property
    def user(self) -> str:
        assert self.session is not None
        return self.session.user

    @property
    def can_edit(self) -> bool:
        return self.right >= Right.EDIT

    @cached_property
    def assessment(self) -> ServedAssessment:
        assert self.stock is not None
        return self.site.shelf.open(self.stock)

    def copy_in(self, assessment: ServedAssessment, right: Right) -> WorkingCopy:
        """A single user and a reviewer have the shared version, and a member has a copy."""
        has_own = self.site.accounts is not None and right >= Right.EDIT
        return assessment.copy_of(self.user) if has_own else assessment.shared

    @cached_property
    def copy(self) -> WorkingCopy:
        return self.copy_in(self.assessment, self.right)

    @cached_property
    def head(self) -> str:
        return self.copy.head()

    @cached_property
    def findings(self) -> Mapping[str, Any]:
        """Files that defeat the worker must not close the pages on which they can be mended."""
        try:
            return self.ask(self.head, "inspect")
        except (InputError, WorkStoppedError) as error:
            problem = Problem(None, None, f"The files could not be checked. {error}")
            return asdict(Findings(problems=[problem], others=dict.fromkeys(self.copy.history.files(self.head), "")))

    @cached_property
    def runs(self) -> Runs:
        return Runs(self.site.queue, self.assessment, self.head, self.findings, self.user, self.can_edit)

    @property
    def divergence(self) -> Divergence | None:
        """Of a member's copy from the shared version."""
        return None if self.copy is self.assessment.shared else divergence(self.copy, self.assessment.shared)

    def ask(self, commit: str, action: str, **arguments: Any) -> Any:
        return self.site.desk.ask(self.user, self.assessment, commit, action, **arguments)

    def look_again(self) -> None:
        """After a save."""
        for name in ("head", "findings", "runs"):
            vars(self).pop(name, None)

    def query(self, name: str) -> str:
        return self.request.query_params.get(name, "")

    def field(self, name: str) -> str:
        value = self.form.get(name, "")
        return value if isinstance(value, str) else ""

    def fields(self) -> dict[str, str]:
        return {name: value for name, value in self.form.items() if isinstance(value, str) and name != "csrf"}

    def uploads(self) -> list[tuple[str, bytes]]:
        files = [each for each in self.form.getlist("files") if isinstance(each, UploadFile)]
        return [(each.filename, each.file.read()) for each in files if each.filename]

    def own_commit(self, commit: str) -> str:
        """Only the commits behind this user's version can be named."""
        if commit not in self.assessment.history.ancestry(self.head):
            raise not_found()
        return commit

    @property
    def seen(self) -> str:
        """The commit that the form was made from."""
        return self.own_commit(self.field("seen"))

    def url(self, page: str, **query: Any) -> str:
        assert self.stock is not None
        return stock_url(self.stock, page, **query)

    def notify(self, notice: str) -> None:
        assert self.session is not None
        self.session.notices.append(notice)

    def go_to(self, page: str, **query: Any) -> Response:
        return RedirectResponse(self.url(page, **query), 303)

    def show(self, template: str, status: int = 200, **context: Any) -> Response:
        notices: list[str] = []
        # A page that only looks for news would drop them unseen.
        if self.session is not None and not self.query("after"):
            notices = self.session.notices
            self.session.notices = []
        page = TEMPLATES.get_template(f"{template}.html").render(visit=self, notices=notices, **context)
        return HTMLResponse(page.encode(errors="replace"), status)


@dataclass(frozen=True)
class Page:
    """A route. The guard gives `handler` only those who have `right` to the stock in its path.

    Attributes:
        is_public: it needs no login.
        for_groups: it exists only with accounts.
    """

    method: str
    path: str
    handler: Callable[[Visit], Response]
    right: Right = Right.NONE
    is_public: bool = False
    for_groups: bool = False


def stock_page(method: str, name: str, handler: Callable[[Visit], Response], right: Right, **others: bool) -> Page:
    return Page(method, f"/stocks/{{stock}}/{name}", handler, right, **others)
