"""Names from users that become paths. Each must mean one place inside its folder, on every system."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable

from torchstock.errors import InputError

_DEVICE = re.compile(r"(con|prn|aux|nul|com[0-9¹²³]|lpt[0-9¹²³]|conin\$|conout\$) *(\..*)?", re.IGNORECASE)
_FORBIDDEN = re.compile(r'[<>:"|?*\\\x00-\x1f\x7f]|~[0-9]')  # a tilde and a digit make Windows's short names
_STOCK = re.compile(r"\w([\w. -]{0,58}\w)?")
_ACCOUNT = re.compile(r"[a-z][a-z0-9_-]{0,31}")
_OF_PYTHON = (".py", ".pyw", ".pyc", ".pyd", ".so", ".dist-info", ".egg-info")
_LONGEST_PATH = 150  # bytes
_DEEPEST = 8


def is_importable(name: str) -> bool:
    """A Python that is started in the served folder would take a stock with such files for a package, and run them."""
    return name.casefold().endswith(_OF_PYTHON)


def is_stock_name(name: str) -> bool:
    return bool(_STOCK.fullmatch(name)) and not _DEVICE.fullmatch(name) and not is_importable(name)


def stock_name(typed: str) -> str:
    name = unicodedata.normalize("NFC", typed.strip())
    if not is_stock_name(name):
        raise InputError(f"{typed[:80]!r} cannot name a stock; use up to 60 letters, digits, spaces, dots and hyphens")
    return name


def account_name(typed: str) -> str:
    name = typed.strip().casefold()
    if not _ACCOUNT.fullmatch(name) or _DEVICE.fullmatch(name):
        raise InputError(f"{typed[:80]!r} cannot name an account; use a letter, then up to 31 letters, digits, - or _")
    return name


def is_hidden(part: str) -> bool:
    """What systems and Excel leave among a user's files."""
    return (part.startswith((".", "~$")) and part not in (".", "..")) or part == "__MACOSX"


def file_name(typed: str) -> str:
    """A path below an assessment's folder, with / between its parts."""
    name = unicodedata.normalize("NFC", typed.replace("\\", "/"))
    parts = name.split("/")
    if any(part in ("", ".", "..") for part in parts) or ":" in name:
        raise InputError(f"{typed[:80]!r} is no path inside the assessment; give a name such as data/cn.dat")
    if len(name.encode(errors="replace")) > _LONGEST_PATH or len(parts) > _DEEPEST:
        raise InputError(f"{typed[:80]!r} is too long; keep to {_LONGEST_PATH} characters and {_DEEPEST} levels")
    if is_importable(name):
        raise InputError(f"{typed[:80]!r} is Python code, which the server does not keep; add .txt to its name")
    for part in parts:
        if is_hidden(part) or _FORBIDDEN.search(part) or _DEVICE.fullmatch(part) or part.endswith((".", " ")):
            raise InputError(f"{typed[:80]!r} is hidden, or is a name that Windows does not allow; rename the file")
    return name


def folded(name: str) -> str:
    """Equal for names that are one path on Windows or macOS."""
    return unicodedata.normalize("NFC", name).casefold()


def check_distinct(names: Iterable[str]) -> None:
    """Windows and macOS ignore letter case, and nothing can be both a file and a folder."""
    seen: dict[str, str] = {}
    for name in names:
        parts = name.split("/")
        folders = ["/".join(parts[:depth]) + "/" for depth in range(1, len(parts))]
        for path in [*folders, name]:
            earlier = seen.setdefault(folded(path.rstrip("/")), path)
            if earlier != path:
                raise InputError(f"{earlier} and {path} would be the same path on Windows or macOS; rename one")
