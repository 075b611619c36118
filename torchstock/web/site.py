"""All that one running server holds."""

from __future__ import annotations

import getpass
import re
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager

from filelock import FileLock, Timeout

from torchstock.errors import InputError
from torchstock.files import prepare_folder
from torchstock.web.accounts import Accounts, Attempts, Sessions, private_state_folder
from torchstock.web.desk import Desk
from torchstock.web.jobs import JobQueue
from torchstock.web.processes import WorkerProcess
from torchstock.web.settings import ServerSettings, state_folder
from torchstock.web.shelf import Right, Shelf, read_access

_OF_ONE_ASSESSMENT = ("cn.dat", "model.cfg", "model.toml", "main")


def _local_user() -> str:
    try:
        return re.sub(r"[<>\s]", "", getpass.getuser()) or "local"
    except (OSError, KeyError, ImportError):
        return "local"


class Site:
    """`token` opens a single user's server. With accounts it opens nothing."""

    def __init__(self, settings: ServerSettings) -> None:
        self.settings = settings
        self.shelf = Shelf(settings.folder)
        self.accounts = Accounts(settings.folder) if settings.accounts else None
        self.sessions = Sessions(self.accounts)
        self.attempts = Attempts()
        self.token = secrets.token_hex(24)
        self.local_user = _local_user()
        self.queue = JobQueue(settings, self.shelf)
        scratch = state_folder(settings.folder) / "scratch"
        shutil.rmtree(scratch, ignore_errors=True)
        self.desk = Desk(WorkerProcess(scratch, settings.job_memory_gb, computes=False))
        # Browsers send a host's cookies to all its ports, so two servers need two names.
        self.cookie = "__Host-torchstock" if settings.public_url else f"torchstock-{settings.port}"

    def right_of(self, user: str, stock: str) -> Right:
        """Of a stock that exists."""
        return Right.OWN if self.accounts is None else read_access(self.settings.folder, stock).right_of(user)

    def readable(self, user: str) -> dict[str, Right]:
        return {stock: right for stock in self.shelf.names() if (right := self.right_of(user, stock))}


@contextmanager
def opened_site(settings: ServerSettings, warm: bool = True) -> Iterator[Site]:
    """Without `warm`, a worker starts only when it is first needed."""
    folder = prepare_folder(settings.folder)
    if held := [name for name in _OF_ONE_ASSESSMENT if (folder / name).is_file()]:
        raise InputError(f"holds {held[0]}, so it is one assessment; serve the folder above it", folder)
    if settings.accounts and not Accounts(folder).names():
        raise InputError(f"has no accounts yet; make one with: torchstock accounts add {folder} NAME", folder)
    lock = FileLock(private_state_folder(folder) / "server.lock")
    try:
        lock.acquire(timeout=0)
    except Timeout:
        raise InputError("is being served already; use that server, or stop it first", folder) from None
    try:
        site = Site(settings)
        site.desk.open(warm)
        site.queue.open(warm)
        try:
            yield site
        finally:
            site.queue.close()
            site.desk.close()
    finally:
        lock.release()
