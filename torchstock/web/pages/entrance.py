"""Logging in and out, and the style sheet and the script."""

from __future__ import annotations

import secrets
from importlib import resources

from starlette.responses import RedirectResponse, Response

from torchstock.web.accounts import ATTEMPT_SECONDS
from torchstock.web.guard import login_cookie, set_cookie
from torchstock.web.visit import Page, Visit, not_found

_STATIC = {"site.css": "text/css", "site.js": "text/javascript"}


def static(visit: Visit) -> Response:
    name = visit.request.path_params["name"]
    if name not in _STATIC:
        raise not_found()
    content = resources.files("torchstock.web").joinpath("static", name).read_bytes()
    return Response(content, media_type=_STATIC[name], headers={"Cache-Control": "private, max-age=600"})


def login_form(visit: Visit, status: int = 200, problem: str = "") -> Response:
    cookie = login_cookie(visit.site)
    token = visit.request.cookies.get(cookie) or secrets.token_urlsafe()
    response = visit.show("login", status, token=token, problem=problem)
    set_cookie(response, visit.site, cookie, token)
    return response


def log_in(visit: Visit) -> Response:
    site = visit.site
    assert site.accounts is not None
    name = visit.field("name").strip().casefold()
    address = visit.request.client.host if visit.request.client else ""
    if not site.attempts.admit(name, address):
        return login_form(visit, 429, f"There were too many attempts. Wait {ATTEMPT_SECONDS // 60} minutes.")
    hashed = site.accounts.verified(name, visit.field("password"))
    if hashed is None:
        return login_form(visit, 403, "The name or the password is wrong.")
    site.attempts.forgive(name, address)
    if visit.session is not None:
        site.sessions.end(visit.session)
    response = RedirectResponse("/", 303)
    set_cookie(response, site, site.cookie, site.sessions.start(name, hashed).key)
    return response


def log_out(visit: Visit) -> Response:
    assert visit.session is not None
    visit.site.sessions.end(visit.session)
    return RedirectResponse("/login", 303)


PAGES = [
    Page("GET", "/static/{name}", static, is_public=True),
    Page("GET", "/login", login_form, is_public=True, for_groups=True),
    Page("POST", "/login", log_in, is_public=True, for_groups=True),
    Page("POST", "/logout", log_out, for_groups=True),
]
