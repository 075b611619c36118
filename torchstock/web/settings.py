"""How a server is set up, and its limits."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from urllib.parse import urlsplit

from torchstock.errors import InputError

LOOPBACK = ("127.0.0.1", "localhost", "::1")
MEGABYTE = 10**6
MOST_FILES = 2000
"""In one assessment."""
MOST_BYTES = 200 * MEGABYTE
"""Of all files of one assessment."""


def state_folder(folder: Path) -> Path:
    """Where the server keeps accounts, histories, working copies and results."""
    return folder / ".torchstock"


@dataclass(frozen=True)
class ServerSettings:
    """The options of `torchstock serve`.

    Attributes:
        folder: holds a folder for each assessment.
        public_url: the address that users type, where a proxy stands before the server.
        workers: processes for fits and studies. One more answers the pages' questions.
        job_minutes, job_memory_gb: a job that passes either is stopped.
        upload_mb: the largest request.
    """

    folder: Path
    host: str = "127.0.0.1"
    port: int = 8765
    accounts: bool = False
    public_url: str | None = None
    workers: int = 2
    job_minutes: float = 120.0
    job_memory_gb: float = 4.0
    upload_mb: float = 50.0

    def __post_init__(self) -> None:
        for name in ("workers", "job_minutes", "job_memory_gb", "upload_mb"):
            if not getattr(self, name) > 0:
                raise InputError(f"--{name.replace('_', '-')} is {getattr(self, name)}; give a number above zero")
        if not 0 <= self.port <= 65535:
            raise InputError(f"--port is {self.port}; give 1 to 65535, or 0 for any free one")
        if self.public_url is not None:
            parts = urlsplit(self.public_url)
            if parts.scheme != "https" or not parts.hostname or parts.path.strip("/") or parts.query:
                raise InputError(f"--public-url is {self.public_url}; give https and a host, with no path")
        if self.host not in LOOPBACK and not (self.accounts and self.public_url):
            raise InputError(f"--host {self.host} lets other computers in; add --accounts and a proxy's --public-url")

    @property
    def public_host(self) -> str | None:
        """As a browser sends it in Host and Origin."""
        if self.public_url is None:
            return None
        return urlsplit(self.public_url).netloc.casefold().removesuffix(":443")
