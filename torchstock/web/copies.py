"""A plain folder that is kept in step with a branch of the history."""

from __future__ import annotations

import os
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from torchstock.errors import InputError
from torchstock.files import write_text
from torchstock.report.marks import MARKS_OF_RESULTS
from torchstock.web.history import Files, History, changed_names
from torchstock.web.names import check_distinct, is_hidden
from torchstock.web.settings import MEGABYTE, MOST_BYTES, MOST_FILES

_OUTSIDE_AUTHOR = "(outside the browser)"
_SETTLED_SECONDS = 3  # some disks keep a file's time to two seconds, so a younger file may change unseen
_LIMITS = f"{MOST_FILES} files or {MOST_BYTES // MEGABYTE} MB"


class ChangedMeanwhileError(Exception):
    """A save would overwrite what its author has not seen."""

    def __init__(self, names: Sequence[str]) -> None:
        super().__init__(f"{', '.join(names)} changed after this page was opened, so nothing was saved.")
        self.names = names


class WorkingCopy:
    """Edits that other programs make in the folder become commits too, so the browser never overwrites them.

    `journal` names the commit that the folder is being changed to. After a crash the change is finished from it.
    """

    def __init__(self, folder: Path, history: History, branch: str, journal: Path) -> None:
        self.folder = folder
        self.history = history
        self.branch = branch
        self._journal = journal
        self._known: dict[str, tuple[tuple[int, int], str]] = {}

    def head(self) -> str:
        """The commit that holds the folder's files as they are now."""
        history = self.history
        with history.lock:
            if self._journal.exists():
                self.advance(self._journal.read_text(encoding="utf-8"))
            tip = history.tip(self.branch)
            tracked = {} if tip is None else history.files(tip)
            found = self._scan(tracked)
            if tip is not None and found == tracked:
                return tip
            message = "Start from the folder" if tip is None else f"Change {', '.join(changed_names(tracked, found))}"
            commit = history.commit(found, [] if tip is None else [tip], _OUTSIDE_AUTHOR, message)
            history.move(self.branch, commit)
            return commit

    def save(self, changes: Mapping[str, bytes | None], seen: str, author: str, message: str) -> bool:
        """Whether anything changed. None removes a file, and `seen` is the commit that the author was looking at."""
        history = self.history
        with history.lock:
            head = self.head()
            present = history.files(head)
            self._check_size(present, changes)
            wanted = {name: digest for name, digest in present.items() if name not in changes}
            wanted |= {name: history.store(content) for name, content in changes.items() if content is not None}
            changing = changed_names(present, wanted)
            if unseen := [name for name in changing if present.get(name) != history.files(seen).get(name)]:
                raise ChangedMeanwhileError(unseen)
            if changing:
                check_distinct(wanted)
                self.advance(history.commit(wanted, [head], author, message))
            return bool(changing)

    def restore(self, commit: str, seen: str, author: str) -> bool:
        """An earlier version becomes the newest. What lies between stays in the history."""
        history = self.history
        with history.lock:
            old = history.files(commit)
            names = changed_names(history.files(self.head()), old)
            changes = {name: history.content(old[name]) if name in old else None for name in names}
            return self.save(changes, seen, author, f"Restore {commit[:7]}: {history.revision(commit).message}")

    def advance(self, commit: str) -> None:
        """Make the folder and the branch those of `commit`."""
        history = self.history
        with history.lock:
            tip = history.tip(self.branch)
            old = {} if tip is None else history.files(tip)
            new = history.files(commit)
            self.folder.mkdir(parents=True, exist_ok=True)
            write_text(self._journal, commit)
            # Removals come first, since a new file may take a removed one's name in another letter case.
            names = sorted(changed_names(old, new), key=lambda name: name in new)
            for done, name in enumerate(names):
                try:
                    self._put(name, new.get(name))
                except OSError as error:
                    for earlier in reversed(names[:done]):
                        self._put(earlier, old.get(earlier))
                    self._journal.unlink()
                    problem = f"cannot be written ({error.strerror}), so nothing was saved"
                    raise InputError(f"{problem}; close it in other programs, or free some space", name) from None
            history.move(self.branch, commit)
            self._journal.unlink()

    def _put(self, name: str, digest: str | None) -> None:
        """Byte for byte, which `files.replacing` does not promise for a CSV file."""
        target = self.folder / name
        if not target.resolve().is_relative_to(self.folder.resolve()):
            raise PermissionError(0, "a link leads out of the assessment")
        self._known.pop(name, None)
        if digest is None:
            target.unlink(missing_ok=True)
            with suppress(OSError):
                for parent in Path(name).parents[:-1]:
                    (self.folder / parent).rmdir()
            return
        target.parent.mkdir(parents=True, exist_ok=True)
        partial = target.with_name(f".partial-{time.time_ns()}")
        try:
            with partial.open("xb") as file:
                file.write(self.history.content(digest))
                file.flush()
                os.fsync(file.fileno())
            partial.replace(target)
        finally:
            with suppress(OSError):
                partial.unlink()

    def _check_size(self, present: Files, changes: Mapping[str, bytes | None]) -> None:
        sizes = [(self.folder / name).stat().st_size for name in present if name not in changes]
        sizes += [len(content) for content in changes.values() if content is not None]
        if len(sizes) > MOST_FILES or sum(sizes) > MOST_BYTES:
            raise InputError(f"the assessment would hold over {_LIMITS}; remove what the model does not read")

    def _scan(self, tracked: Files) -> dict[str, str]:
        found: dict[str, str] = {}
        total = 0
        for name, status in self._inputs(self.folder, "", tracked):
            total += status.st_size
            if len(found) >= MOST_FILES or total > MOST_BYTES:
                raise InputError(f"holds over {_LIMITS}; move out what the model does not read", self.folder.name)
            stamp = (status.st_mtime_ns, status.st_size)
            known_stamp, digest = self._known.get(name, (None, ""))
            if stamp != known_stamp:
                digest = self.history.store((self.folder / name).read_bytes())
                if time.time() - status.st_mtime > _SETTLED_SECONDS:
                    self._known[name] = (stamp, digest)
            found[name] = digest
        return found

    def _inputs(self, folder: Path, prefix: str, tracked: Files) -> Iterator[tuple[str, os.stat_result]]:
        """Without hidden files, and without the folders that the command line has written results to."""
        for path in sorted(folder.iterdir()):
            name = prefix + path.name
            if is_hidden(path.name):
                continue
            if path.is_symlink():
                raise InputError("is a link, which the server does not follow; put a copy in its place", name)
            if path.is_file():
                yield name, path.stat()
            elif path.is_dir():
                is_output = name == "runs" or any((path / mark).exists() for mark in MARKS_OF_RESULTS)
                if not is_output or any(each.startswith(f"{name}/") for each in tracked):
                    yield from self._inputs(path, f"{name}/", tracked)
