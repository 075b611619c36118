"""The assessments in the served folder, and who may open each."""

from __future__ import annotations

import json
import threading
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from enum import IntEnum
from pathlib import Path

from torchstock.errors import InputError
from torchstock.files import write_json
from torchstock.web.copies import WorkingCopy
from torchstock.web.history import SHARED, History
from torchstock.web.names import check_distinct, is_stock_name
from torchstock.web.settings import state_folder

VISIBILITIES = {
    "private": "Private: only the owner opens it.",
    "shared": "Shared: the members edit it too.",
    "review": "For review: the members edit it, and every account may read the shared version.",
}


class Right(IntEnum):
    """Each includes those before it."""

    NONE = 0
    READ = 1
    EDIT = 2
    OWN = 3


@dataclass(frozen=True)
class Access:
    """A folder that was put there by hand has no owner, until the administrator gives it one."""

    owner: str | None = None
    visibility: str = "private"
    members: list[str] = field(default_factory=list)

    def right_of(self, user: str) -> Right:
        if user == self.owner:
            return Right.OWN
        if self.visibility != "private" and user in self.members:
            return Right.EDIT
        return Right.READ if self.visibility == "review" else Right.NONE


def records_of(folder: Path, stock: str) -> Path:
    return state_folder(folder) / "stocks" / stock


def read_access(folder: Path, stock: str) -> Access:
    try:
        return Access(**json.loads((records_of(folder, stock) / "access.json").read_bytes()))
    except FileNotFoundError:
        return Access()


def write_access(folder: Path, stock: str, access: Access) -> None:
    write_json(records_of(folder, stock) / "access.json", asdict(access))


class ServedAssessment:
    """`shared` is the plain folder under the stock's name. A single user works in it directly."""

    def __init__(self, folder: Path, name: str) -> None:
        self.name = name
        self._records = records_of(folder, name)
        self.history = History(self._records / "history.git")
        self.shared = WorkingCopy(folder / name, self.history, SHARED, self._records / "journal")
        self._copies: dict[str, WorkingCopy] = {}

    def copy_of(self, user: str) -> WorkingCopy:
        """It starts as the shared version."""
        with self.history.lock:
            if user not in self._copies:
                home = self._records / "copies" / user
                copy = WorkingCopy(home / self.name, self.history, f"users/{user}", home / ".journal")
                if self.history.tip(copy.branch) is None:
                    copy.advance(self.shared.head())
                self._copies[user] = copy
            return self._copies[user]


class Shelf:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._lock = threading.RLock()
        self._opened: dict[str, ServedAssessment] = {}

    def names(self) -> list[str]:
        folders = (path for path in self.folder.iterdir() if path.is_dir() and not path.is_symlink())
        return sorted((path.name for path in folders if is_stock_name(path.name)), key=str.casefold)

    def open(self, name: str) -> ServedAssessment:
        """`name` is one of `names`."""
        with self._lock:
            if name not in self._opened:
                self._opened[name] = ServedAssessment(self.folder, name)
            return self._opened[name]

    def create(
        self, name: str, contents: Mapping[str, bytes], access: Access, author: str, message: str
    ) -> ServedAssessment:
        check_distinct(contents)
        with self._lock:
            records = records_of(self.folder, name)
            taken = [*self.folder.iterdir(), *records.parent.glob("*")]
            if name.casefold() in (path.name.casefold() for path in taken):
                raise InputError(f"the name {name} is taken; choose another")
            write_access(self.folder, name, access)
            assessment = self.open(name)
        history = assessment.history
        with history.lock:
            files = {file: history.store(content) for file, content in contents.items()}
            assessment.shared.advance(history.commit(files, [], author, message))
        return assessment
