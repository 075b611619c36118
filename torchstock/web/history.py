"""An assessment's saved versions, in a bare git repository."""

from __future__ import annotations

import os
import threading
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

from dulwich.index import commit_tree
from dulwich.object_store import iter_tree_contents
from dulwich.objects import Blob, Commit
from dulwich.repo import Repo

SHARED = "main"
_PLAIN_FILE = 0o100644

Files = Mapping[str, str]
"""By a file's name, the hash of its content."""


@dataclass(frozen=True)
class Revision:
    """A commit. `tree` is the hash of all its files, and `time` is in seconds since 1970."""

    id: str
    tree: str
    parents: tuple[str, ...]
    author: str
    time: int
    message: str


def changed_names(old: Files, new: Files) -> list[str]:
    return sorted(name for name in {*old, *new} if old.get(name) != new.get(name))


class History:
    """`lock` guards the repository, and the folders that are kept in step with it."""

    def __init__(self, folder: Path) -> None:
        self.lock = threading.RLock()
        if not folder.exists():
            # Made aside, so that a killed server leaves no half of a repository.
            partial = folder.with_name(f"partial-{time.time_ns()}")
            partial.mkdir(parents=True)
            with Repo.init_bare(str(partial)):
                (partial / "HEAD").write_bytes(f"ref: refs/heads/{SHARED}\n".encode())
            partial.rename(folder)
        for left_by_a_crash in folder.rglob("*.lock"):
            left_by_a_crash.unlink()
        self._repository: Any = Repo(str(folder))
        self._repository.object_store.fsync_object_files = True
        self.revision = lru_cache(maxsize=20_000)(self._revision)
        self.files = lru_cache(maxsize=256)(self._files)
        self.ancestry = lru_cache(maxsize=64)(self._ancestry)

    def tip(self, branch: str) -> str | None:
        with self.lock:
            found = self._repository.refs.read_ref(f"refs/heads/{branch}".encode())
        return None if found is None else found.decode()

    def move(self, branch: str, commit: str) -> None:
        with self.lock:
            self._repository.refs[f"refs/heads/{branch}".encode()] = commit.encode()

    def store(self, content: bytes) -> str:
        blob = Blob.from_string(content)
        with self.lock:
            self._repository.object_store.add_object(blob)
        return blob.id.decode()

    def content(self, digest: str) -> bytes:
        with self.lock:
            return self._repository[digest.encode()].data

    def commit(self, files: Files, parents: Sequence[str], author: str, message: str) -> str:
        """No branch moves."""
        entries: Any = [(os.fsencode(name), digest.encode(), _PLAIN_FILE) for name, digest in files.items()]
        commit: Any = Commit()
        commit.parents = [parent.encode() for parent in parents]
        commit.author = commit.committer = f"{author} <>".encode()
        commit.author_time = commit.commit_time = int(time.time())
        commit.author_timezone = commit.commit_timezone = 0
        commit.message = " ".join(message.replace("\0", "").split())[:300].encode(errors="replace") + b"\n"
        with self.lock:
            commit.tree = commit_tree(self._repository.object_store, entries)
            self._repository.object_store.add_object(commit)
        return commit.id.decode()

    def export(self, commit: str, folder: Path) -> None:
        folder.mkdir(parents=True)
        for name, digest in self.files(commit).items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_bytes(self.content(digest))

    def common_ancestor(self, first: str, second: str) -> str:
        others = self.ancestry(second)
        return next(commit for commit in self.ancestry(first) if commit in others)

    def _revision(self, commit: str) -> Revision:
        with self.lock:
            found = self._repository[commit.encode()]
        return Revision(
            commit,
            found.tree.decode(),
            tuple(parent.decode() for parent in found.parents),
            found.author.decode(errors="replace").partition(" <")[0],
            found.author_time,
            found.message.decode(errors="replace").strip(),
        )

    def _files(self, commit: str) -> Files:
        tree: Any = self.revision(commit).tree.encode()
        with self.lock:
            entries: Any = list(iter_tree_contents(self._repository.object_store, tree))
        return {os.fsdecode(entry.path): entry.sha.decode() for entry in entries}

    def _ancestry(self, tip: str) -> Mapping[str, Revision]:
        """A commit and all before it, each ahead of its parents, whatever the clock said."""
        finished: dict[str, Revision] = {}
        stack = [tip]
        while stack:
            revision = self.revision(stack[-1])
            waiting = [parent for parent in revision.parents if parent not in finished]
            if waiting:
                stack.append(waiting[0])
            else:
                finished[stack.pop()] = revision
        return dict(reversed(finished.items()))
