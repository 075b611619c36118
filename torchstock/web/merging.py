"""Between a user's working copy and the shared version.

Files are merged whole. Two edits of one configuration may each be sound and together be a model that nobody chose.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from torchstock.errors import InputError
from torchstock.web.copies import WorkingCopy
from torchstock.web.history import changed_names
from torchstock.web.names import check_distinct


@dataclass(frozen=True)
class Divergence:
    """The commits of both sides and their last common one, and the files that each has changed since."""

    mine: str
    shared: str
    common: str
    outgoing: list[str]
    incoming: list[str]
    conflicts: list[str]

    @property
    def is_behind(self) -> bool:
        return self.common != self.shared

    @property
    def is_ahead(self) -> bool:
        return self.common != self.mine


def divergence(own: WorkingCopy, shared: WorkingCopy) -> Divergence:
    history = own.history
    with history.lock:
        mine = own.head()
        theirs = shared.head()
    common = history.common_ancestor(mine, theirs)
    outgoing = changed_names(history.files(common), history.files(mine))
    incoming = changed_names(history.files(common), history.files(theirs))
    different = changed_names(history.files(mine), history.files(theirs))
    conflicts = [name for name in different if name in outgoing and name in incoming]
    return Divergence(mine, theirs, common, outgoing, incoming, conflicts)


def submit(own: WorkingCopy, shared: WorkingCopy) -> None:
    with own.history.lock:
        state = divergence(own, shared)
        if state.is_behind:
            raise InputError("the shared version has changes that your copy lacks; update first, then submit")
        shared.advance(state.mine)


def update(own: WorkingCopy, shared: WorkingCopy, author: str, resolved: Mapping[str, bytes | None]) -> None:
    """`resolved` has the content of each file in conflict, or None to remove it. Both sides stay in the history."""
    history = own.history
    with history.lock:
        state = divergence(own, shared)
        if not state.is_behind:
            return
        if not state.is_ahead:
            own.advance(state.shared)
            return
        if undecided := [name for name in state.conflicts if name not in resolved]:
            raise InputError(f"both sides changed {', '.join(undecided)}; choose what to keep of each")

        theirs = history.files(state.shared)
        merged: dict[str, str | None] = dict(history.files(state.mine))
        merged |= {name: theirs.get(name) for name in state.incoming}
        for name in state.conflicts:
            content = resolved[name]
            merged[name] = None if content is None else history.store(content)
        files = {name: digest for name, digest in merged.items() if digest is not None}
        check_distinct(files)
        message = "Update from the shared version"
        if state.conflicts:
            message += f", resolving {', '.join(state.conflicts)}"
        own.advance(history.commit(files, [state.mine, state.shared], author, message))
