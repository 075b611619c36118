"""The input manifest: which file served for what, what was assumed, and what was seen but not used."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from torchstock.errors import warn

_MOST_SHOWN = 30


@dataclass
class Manifest:
    """An account of a run's input. Print it to read it.

    Attributes:
        folder: to which the files' names are relative where they are shown.
        used: by file, what it served for.
        assumed: the defaults and choices that the result rests on.
        unused: by file, why it was passed over, if there is more to say than that nothing asked for it.
    """

    folder: Path = field(default_factory=Path)
    used: dict[Path, list[str]] = field(default_factory=dict)
    assumed: list[str] = field(default_factory=list)
    unused: dict[Path, str] = field(default_factory=dict)

    def use(self, path: Path, purpose: str) -> None:
        purposes = self.used.setdefault(self._known_as(path), [])
        if purpose not in purposes:
            purposes.append(purpose)
        self.unused.pop(self._known_as(path), None)

    def assume(self, text: str, loudly: bool = False) -> None:
        if text not in self.assumed:
            self.assumed.append(text)
            if loudly:
                warn(text)

    def leave(self, path: Path, reason: str = "", loudly: bool = False) -> None:
        """List a file as unused, unless it has served."""
        path = self._known_as(path)
        if path in self.used:
            return
        self.unused[path] = reason or self.unused.get(path, "")
        if loudly:
            warn(f"{path} is not used: {reason}")

    def withdraw(self, path: Path, reason: str) -> None:
        """A file that was to serve has been set aside."""
        self.used.pop(self._known_as(path), None)
        self.leave(path, reason)

    def include(self, other: Manifest) -> None:
        for path, purposes in other.used.items():
            for purpose in purposes:
                self.use(path, purpose)
        for text in other.assumed:
            self.assume(text)
        for path, reason in other.unused.items():
            self.leave(path, reason)

    def _known_as(self, path: Path) -> Path:
        """A file may be reached by two paths."""
        whole = os.path.normpath(path.absolute())
        namesakes = (each for each in (*self.used, *self.unused) if each.name == path.name)
        return next((each for each in namesakes if os.path.normpath(each.absolute()) == whole), path)

    def name_of(self, path: Path) -> str:
        inside = path.absolute().is_relative_to(self.folder.absolute())
        return (path.absolute().relative_to(self.folder.absolute()) if inside else path).as_posix()

    def as_dict(self) -> dict[str, Any]:
        """As summary.json holds it."""
        return {
            "folder": self.folder.as_posix(),
            "used": [{"file": self.name_of(path), "purpose": ", ".join(own)} for path, own in self.used.items()],
            "assumed": list(self.assumed),
            "unused": [{"file": self.name_of(path), "reason": reason} for path, reason in self.unused.items()],
        }

    def __str__(self) -> str:
        width = max((len(self.name_of(path)) for path in self.used), default=0)
        lines = [f"Input, in {self.folder.as_posix()}"]
        lines += [f"  {self.name_of(path):{width}}  {', '.join(own)}" for path, own in self.used.items()]
        lines += [f"  Assumed: {text}" for text in self.assumed[:_MOST_SHOWN]]
        if len(self.assumed) > _MOST_SHOWN:
            lines.append(f"  ... and {len(self.assumed) - _MOST_SHOWN} more assumptions")
        unused = [self.name_of(path) + (f" ({reason})" if reason else "") for path, reason in self.unused.items()]
        if len(unused) > _MOST_SHOWN:
            unused = [*unused[:_MOST_SHOWN], f"and {len(unused) - _MOST_SHOWN} more"]
        if unused:
            lines.append(f"  Not used: {', '.join(unused)}")
        return "\n".join(lines)


def joined(manifests: Sequence[Manifest]) -> Manifest:
    """One account of several inputs."""
    if len(manifests) == 1:
        return manifests[0]
    whole = Manifest()
    for manifest in manifests:
        whole.include(manifest)
    return whole
