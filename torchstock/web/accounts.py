"""Accounts, the limit on attempts to log in, and sessions."""

from __future__ import annotations

import json
import secrets
import threading
import time
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

from argon2 import PasswordHasher
from argon2.exceptions import InvalidHashError, VerificationError

from torchstock.errors import InputError
from torchstock.files import write_json
from torchstock.web.settings import state_folder

FORMAT_VERSION = 1
"""Of all that the state folder holds."""
_SHORTEST_PASSWORD = 10
_SESSION_SECONDS = 14 * 24 * 3600
ATTEMPT_SECONDS = 300
_ATTEMPTS = {"name": 5, "address": 30}


def private_state_folder(folder: Path) -> Path:
    """Closed to the computer's other users, where the system has such modes. A later release's is refused."""
    state = state_folder(folder)
    state.mkdir(mode=0o700, parents=True, exist_ok=True)
    marker = state / "format.json"
    if not marker.exists():
        write_json(marker, {"format": "torchstock-server", "version": FORMAT_VERSION})
    try:
        version = int(json.loads(marker.read_bytes())["version"])
    except (ValueError, LookupError, TypeError):
        raise InputError("is damaged; restore it from a backup", marker) from None
    if version > FORMAT_VERSION:
        problem = f"has format version {version}, but this torchstock reads up to {FORMAT_VERSION}"
        raise InputError(f"{problem}; upgrade", marker)
    return state


class Accounts:
    """The file is read at each use, so the administrator's commands act on a running server.

    A closed account keeps its name, with no hash, so that no newcomer inherits its assessments.
    """

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._path = state_folder(folder) / "accounts.json"
        self._hasher = PasswordHasher()
        self._hashing = threading.Semaphore(2)  # each hash takes 64 MB

    def hashes(self) -> dict[str, str | None]:
        try:
            return json.loads(self._path.read_bytes())
        except FileNotFoundError:
            return {}

    def names(self) -> list[str]:
        """Of the open accounts."""
        return sorted(name for name, hashed in self.hashes().items() if hashed)

    def set_password(self, name: str, password: str) -> None:
        if len(password) < _SHORTEST_PASSWORD:
            raise InputError(f"the password is too short; give at least {_SHORTEST_PASSWORD} characters")
        self._write(name, self._hasher.hash(password))

    def close(self, name: str) -> None:
        self._write(name, None)

    def verified(self, name: str, password: str) -> str | None:
        """The account's hash, if the password is right. An unknown name takes as long as a known one."""
        hashed = self.hashes().get(name)
        with self._hashing:
            try:
                self._hasher.verify(hashed or self._decoy, password)
            except (VerificationError, InvalidHashError):
                return None
        return hashed

    @cached_property
    def _decoy(self) -> str:
        return self._hasher.hash(secrets.token_hex())

    def _write(self, name: str, hashed: str | None) -> None:
        private_state_folder(self._folder)
        write_json(self._path, self.hashes() | {name: hashed})


class Attempts:
    """An attempt counts before its password is tested, so that many at once gain nothing."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._recent: list[tuple[float, str, str]] = []

    def admit(self, name: str, address: str) -> bool:
        now = time.monotonic()
        with self._lock:
            self._recent = [each for each in self._recent if now - each[0] < ATTEMPT_SECONDS]
            of_name = sum(tried == name for _, tried, _ in self._recent)
            of_address = sum(source == address for _, _, source in self._recent)
            if of_name >= _ATTEMPTS["name"] or of_address >= _ATTEMPTS["address"]:
                return False
            self._recent.append((now, name, address))
            return True

    def forgive(self, name: str, address: str) -> None:
        with self._lock:
            self._recent = [each for each in self._recent if each[1:] != (name, address)]


@dataclass
class Session:
    """One browser's login.

    Attributes:
        password_hash: at the time of logging in. A new password ends the session.
        notices: for the next page to show.
    """

    user: str
    password_hash: str | None
    key: str = field(default_factory=secrets.token_urlsafe)
    csrf: str = field(default_factory=secrets.token_urlsafe)
    started: float = field(default_factory=time.time)
    notices: list[str] = field(default_factory=list)


class Sessions:
    """They are kept in memory only, and end with the server."""

    def __init__(self, accounts: Accounts | None) -> None:
        self._accounts = accounts
        self._open: dict[str, Session] = {}

    def start(self, user: str, password_hash: str | None = None) -> Session:
        session = Session(user, password_hash)
        self._open[session.key] = session
        return session

    def find(self, key: str) -> Session | None:
        session = self._open.get(key)
        if session is None:
            return None
        is_revoked = self._accounts is not None and self._accounts.hashes().get(session.user) != session.password_hash
        if is_revoked or time.time() - session.started > _SESSION_SECONDS:
            self.end(session)
            return None
        return session

    def end(self, session: Session) -> None:
        self._open.pop(session.key, None)
