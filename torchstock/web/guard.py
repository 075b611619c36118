"""What every request passes before a page sees it: host, origin, login, rights, size and the form's token."""

from __future__ import annotations

import logging
import re
import secrets
from collections.abc import Awaitable, Callable
from urllib.parse import quote

from starlette.concurrency import run_in_threadpool
from starlette.datastructures import FormData, Headers, MutableHeaders
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect, Request
from starlette.responses import PlainTextResponse, RedirectResponse, Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from torchstock.errors import InputError
from torchstock.web.accounts import Session
from torchstock.web.copies import ChangedMeanwhileError
from torchstock.web.processes import WorkStoppedError
from torchstock.web.settings import MEGABYTE, MOST_FILES, ServerSettings
from torchstock.web.shelf import Right
from torchstock.web.site import Site
from torchstock.web.texts import LARGEST_TEXT
from torchstock.web.visit import Page, RefusedError, Visit, not_found

_OWN_HOST = re.compile(r"(127\.0\.0\.1|localhost|\[::1\])(:[0-9]{1,5})?")
_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self' data:; connect-src 'self'; "
        "frame-src 'self'; form-action 'self'; frame-ancestors 'none'; base-uri 'none'"
    ),
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Cache-Control": "no-store",
}
_LARGEST_LOGIN = 4096  # bytes
_MOST_FIELDS = 20_000
_NEWS_SECONDS = 1.0  # that a page which follows a job waits for it to change
_NEEDS_TOKEN = "This server opens only with its token. Use the address that `torchstock serve` printed."

_log = logging.getLogger(__name__)


def is_same(given: str, secret: str) -> bool:
    return bool(secret) and secrets.compare_digest(given.encode(errors="replace"), secret.encode(errors="replace"))


def set_cookie(response: Response, site: Site, name: str, value: str) -> None:
    response.set_cookie(name, value, httponly=True, samesite="lax", secure=site.settings.public_url is not None)


def login_cookie(site: Site) -> str:
    """It holds the login form's token, as there is no session yet."""
    return f"{site.cookie}-login"


class HostGuard:
    """Another site's page may send requests here, or have its own name resolve to this computer. Both end here."""

    def __init__(self, app: ASGIApp, settings: ServerSettings) -> None:
        self._app = app
        self._public_host = settings.public_host

    def _refusal(self, headers: Headers) -> Response | None:
        host = headers.get("host", "").casefold()
        is_own = _OWN_HOST.fullmatch(host) is not None
        if not is_own and host.removesuffix(":443") != self._public_host:
            return PlainTextResponse("This server does not answer to that host name; see --public-url.", 400)
        expected = f"http://{host}" if self._public_host is None else f"https://{self._public_host}"
        if headers.get("origin", expected).casefold() != expected:
            return PlainTextResponse("This server takes no requests from other sites' pages.", 403)
        return None

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            await self._app(scope, receive, send)
            return

        async def send_guarded(message: Message) -> None:
            if message["type"] == "http.response.start":
                headers = MutableHeaders(scope=message)
                for name, value in _HEADERS.items():
                    headers.setdefault(name, value)
            await send(message)

        answer = self._refusal(Headers(scope=scope)) or self._app
        await answer(scope, receive, send_guarded)


def _let_in_by_token(site: Site, request: Request, session: Session | None) -> Response:
    """The token leaves the address bar at once."""
    response = RedirectResponse("/" + quote(request.scope["path"].lstrip("/")), 303)
    set_cookie(response, site, site.cookie, (session or site.sessions.start(site.local_user)).key)
    return response


def _check_rights(visit: Visit, page: Page) -> None:
    stock = visit.request.path_params.get("stock")
    if stock is None:
        return
    site = visit.site
    if stock not in site.shelf.names() or not (right := site.right_of(visit.user, stock)):
        raise not_found()
    visit.stock = stock
    visit.right = right
    if right < page.right:
        who = "members" if page.right == Right.EDIT else "owner"
        raise RefusedError(403, f"Only this assessment's {who} may do that. You can make a copy of it under Stocks.")


async def _read_form(visit: Visit, page: Page) -> None:
    """The body is read only for those who may post it, and only if its stated length is within the limit."""
    request = visit.request
    limit = _LARGEST_LOGIN if page.is_public else visit.site.settings.upload_mb * MEGABYTE
    length = request.headers.get("content-length", "")
    if not length.isdecimal() or "transfer-encoding" in request.headers:
        raise RefusedError(411, "A request must state its length.")
    if int(length) > limit:
        raise RefusedError(413, f"This is over the limit of {limit / MEGABYTE:g} MB; upload less at once, or a zip.")
    try:
        visit.form = await request.form(max_files=MOST_FILES, max_fields=_MOST_FIELDS, max_part_size=4 * LARGEST_TEXT)
    except (HTTPException, ClientDisconnect, ValueError):
        raise RefusedError(400, "The form could not be read, or has too many or too long fields.") from None
    if page.is_public:
        expected = request.cookies.get(login_cookie(visit.site), "")
    else:
        assert visit.session is not None
        expected = visit.session.csrf
    if not is_same(visit.field("csrf"), expected):
        raise RefusedError(
            403, "This form is from an earlier login. Go back, copy what you typed, and reload the page."
        )


def _answer(visit: Visit, page: Page) -> Response:
    if visit.stock is not None and re.fullmatch("[0-9]{1,12}", after := visit.query("after")):
        visit.site.queue.wait(int(after), _NEWS_SECONDS)
    try:
        return page.handler(visit)
    except (InputError, WorkStoppedError) as error:
        raise RefusedError(400, str(error)) from None
    except ChangedMeanwhileError as error:
        raise RefusedError(409, f"{error} Reload the page, and look at the change before you try again.") from None
    except OSError as error:
        _log.exception("A file could not be used")
        raise RefusedError(500, f"A file could not be read or written ({error.strerror}).") from None


def guarded(site: Site, page: Page) -> Callable[[Request], Awaitable[Response]]:
    async def endpoint(request: Request) -> Response:
        session = site.sessions.find(request.cookies.get(site.cookie, ""))
        if site.accounts is None:
            if page.method == "GET" and is_same(request.query_params.get("token", ""), site.token):
                return _let_in_by_token(site, request, session)
            if session is None:
                return PlainTextResponse(_NEEDS_TOKEN, 403)
        elif session is None and not page.is_public:
            if page.method == "GET":
                return RedirectResponse("/login", 303)
            return PlainTextResponse("You are logged out. Go back, copy what you typed, and log in again.", 403)

        visit = Visit(site, request, session, FormData())
        try:
            await run_in_threadpool(_check_rights, visit, page)
            if page.method == "POST":
                await _read_form(visit, page)
            return await run_in_threadpool(_answer, visit, page)
        except RefusedError as refusal:
            return visit.show("refused", refusal.status, message=str(refusal))
        finally:
            await visit.form.close()

    return endpoint
