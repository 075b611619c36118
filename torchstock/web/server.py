"""The application, and the server that listens for it."""

from __future__ import annotations

import os
import socket
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager
from dataclasses import dataclass, replace

import uvicorn
from anyio import to_thread
from starlette.applications import Starlette
from starlette.routing import Route
from starlette.types import ASGIApp

from torchstock.errors import InputError
from torchstock.web.guard import HostGuard, guarded
from torchstock.web.pages import PAGES
from torchstock.web.settings import LOOPBACK, ServerSettings
from torchstock.web.site import Site, opened_site

_THREADS = 200  # most only wait, for a worker or for news of a job


@asynccontextmanager
async def _with_threads(_: Starlette) -> AsyncIterator[None]:
    to_thread.current_default_thread_limiter().total_tokens = _THREADS
    yield


def application(site: Site) -> ASGIApp:
    pages = [page for page in PAGES if site.accounts is not None or not page.for_groups]
    routes = [Route(page.path, guarded(site, page), methods=[page.method]) for page in pages]
    return HostGuard(Starlette(routes=routes, lifespan=_with_threads), site.settings)


@dataclass
class Listening:
    """A server that has its port. `run` answers until it is interrupted, or until `stop` from another thread."""

    site: Site
    listener: socket.socket
    server: uvicorn.Server

    @property
    def address(self) -> str:
        """Where it listens, which a proxy may hide."""
        settings = self.site.settings
        host = f"[{settings.host}]" if ":" in settings.host else settings.host
        return f"http://{host}:{settings.port}"

    @property
    def entrance(self) -> str:
        """What to open in a browser."""
        address = (self.site.settings.public_url or self.address).rstrip("/")
        return f"{address}/" if self.site.accounts else f"{address}/?token={self.site.token}"

    def run(self) -> None:
        self.server.run([self.listener])

    def stop(self) -> None:
        self.server.should_exit = True


def _listener(settings: ServerSettings) -> socket.socket:
    family = socket.AF_INET6 if ":" in settings.host else socket.AF_INET
    # asyncio sends small answers without delay only on a socket that names TCP.
    listener = socket.socket(family, socket.SOCK_STREAM, socket.IPPROTO_TCP)
    try:
        if os.name == "posix":  # on Windows this would let another program take the same port
            listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        listener.bind((settings.host, settings.port))
        listener.listen()
    except OSError as error:
        listener.close()
        place = f"port {settings.port} of {settings.host}"
        raise InputError(f"{place} cannot be used ({error.strerror}); choose another --port") from None
    return listener


@contextmanager
def listening(settings: ServerSettings, warm: bool = True) -> Iterator[Listening]:
    with _listener(settings) as listener:
        settings = replace(settings, folder=settings.folder.resolve(), port=listener.getsockname()[1])
        with opened_site(settings, warm) as site:
            config = uvicorn.Config(
                application(site),
                log_level="warning",  # the log of requests would hold the token
                ws="none",
                server_header=False,
                timeout_graceful_shutdown=2,
                # Only a proxy on this computer is believed about its clients' addresses.
                proxy_headers=settings.public_url is not None,
                forwarded_allow_ips=list(LOOPBACK),
            )
            yield Listening(site, listener, uvicorn.Server(config))
