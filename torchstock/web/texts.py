"""Files as text, for the editor and for showing differences."""

from __future__ import annotations

import difflib
from collections.abc import Iterable
from dataclasses import dataclass

from torchstock.files import marked_encoding
from torchstock.web.history import Files, History, changed_names

LARGEST_TEXT = 1_000_000  # bytes; a larger file can be downloaded and replaced
_MOST_COMPARED = 3000  # lines; the time to compare grows with their square
_MOST_SHOWN = 400
_MOST_FILES = 50


def text_of(content: bytes) -> str | None:
    """With `\\n` line ends. None if the file is no text, or too large to show."""
    if len(content) > LARGEST_TEXT:
        return None
    marked = marked_encoding(content)
    for encoding in [marked] if marked else ["utf-8", "cp1252"]:
        try:
            text = content.decode(encoding)
        except UnicodeDecodeError:
            continue
        return None if "\0" in text else _with_plain_ends(text)
    return None


def _with_plain_ends(text: str) -> str:
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def content_of(typed: str, earlier: bytes | None) -> bytes:
    """An edited file keeps its line ends and Excel's byte-order mark, and an unedited one keeps every byte."""
    text = _with_plain_ends(typed)
    if earlier is None:
        return text.encode()
    if text == text_of(earlier):
        return earlier
    if b"\r\n" in earlier:
        text = text.replace("\n", "\r\n")
    return text.encode("utf-8-sig" if marked_encoding(earlier) else "utf-8")


@dataclass(frozen=True)
class DiffLine:
    """`kind` is same, removed, added or gap. `number` is in the old file for a removed line, else in the new."""

    kind: str
    number: int | None
    text: str


@dataclass(frozen=True)
class FileDifference:
    name: str
    remark: str
    lines: list[DiffLine]


def difference(name: str, old: bytes | None, new: bytes | None) -> FileDifference:
    remark = "added" if old is None else "removed" if new is None else "changed"
    before = text_of(old or b"")
    after = text_of(new or b"")
    if before is None or after is None or max(before.count("\n"), after.count("\n")) > _MOST_COMPARED:
        return FileDifference(name, f"{remark}; it is not text, or is too long to compare here", [])
    if before == after and remark == "changed":
        return FileDifference(name, "changed in its encoding or line ends only", [])
    lines = _different_lines(before.removesuffix("\n").split("\n"), after.removesuffix("\n").split("\n"))
    if len(lines) > _MOST_SHOWN:
        remark += f"; {len(lines) - _MOST_SHOWN} more lines are not shown"
    return FileDifference(name, remark, lines[:_MOST_SHOWN])


def _different_lines(before: list[str], after: list[str]) -> list[DiffLine]:
    before = [] if before == [""] else before
    after = [] if after == [""] else after
    lines: list[DiffLine] = []
    for group in difflib.SequenceMatcher(None, before, after).get_grouped_opcodes(3):
        if lines:
            lines.append(DiffLine("gap", None, ""))
        for action, old_start, old_end, new_start, new_end in group:
            if action != "equal":
                lines += [DiffLine("removed", place + 1, before[place]) for place in range(old_start, old_end)]
            kind = "same" if action == "equal" else "added"
            lines += [DiffLine(kind, place + 1, after[place]) for place in range(new_start, new_end)]
    return lines


@dataclass(frozen=True)
class Version:
    """The files of a commit, or some of them."""

    history: History
    files: Files

    @classmethod
    def at(cls, history: History, commit: str, only: Iterable[str] | None = None) -> Version:
        files = history.files(commit)
        return cls(history, files if only is None else {name: files[name] for name in only if name in files})

    def content(self, name: str) -> bytes | None:
        return self.history.content(self.files[name]) if name in self.files else None


def differences(old: Version, new: Version) -> list[FileDifference]:
    names = changed_names(old.files, new.files)
    shown = [difference(name, old.content(name), new.content(name)) for name in names[:_MOST_FILES]]
    return shown + [FileDifference(name, "differs too", []) for name in names[_MOST_FILES:]]
