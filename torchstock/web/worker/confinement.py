"""Keep the readers inside the assessment, and note which of its files they open.

Gadget's files and a Lowestoft index name other files, and on the command line those may lie anywhere. Python's audit
hook sees every file that is opened and every folder that is listed, so this holds for any reader, in any format.
"""

from __future__ import annotations

import os
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from types import FrameType
from typing import Any

from torchstock.errors import InputError
from torchstock.gadget.files.reading import main_file
from torchstock.web.texts import text_of

_EVENTS = frozenset(("open", "os.listdir", "os.scandir"))
_READERS = ("torchstock.data.", "torchstock.gadget.files.")
_LEADS_OUT = re.compile(r"""(^|[\s"'/\\])\.\.[/\\]|(^|[\s"'])([/\\]+\w|[A-Za-z]:[/\\])""")
_NETWORK_PATH = re.compile(rb"(^|[\s()])[/\\]{2}[^\s/\\]+[/\\]")
_REFUSAL = "names a path outside the assessment; upload that file, and name it from the assessment's own folder"


@dataclass
class Confinement:
    """`opened` has the names of the files that were read, within the assessment."""

    folder: Path
    opened: set[str] = field(default_factory=set)
    is_breached: bool = False


_active: list[Confinement] = []


def install() -> None:
    """Once in a process, for good."""
    sys.addaudithook(_audit)


def _is_a_readers(frame: FrameType | None) -> bool:
    """Python's own imports, and the engine's caches, are not steered by the user's files."""
    while frame is not None:
        module = frame.f_globals.get("__name__", "")
        if module.startswith(("importlib", "_frozen_importlib")):
            return False
        if module.startswith(_READERS):
            return True
        frame = frame.f_back
    return False


def _audit(event: str, arguments: tuple[Any, ...]) -> None:
    if event not in _EVENTS or not _active or isinstance(arguments[0], int):
        return
    confinement = _active[-1]
    path = Path(os.path.realpath(os.fsdecode(arguments[0] or ".")))
    if path.is_relative_to(confinement.folder):
        if event == "open":
            confinement.opened.add(path.relative_to(confinement.folder).as_posix())
    # The folder above is the worker's own, and holds nothing else.
    elif path != confinement.folder.parent and _is_a_readers(sys._getframe(1)):
        confinement.is_breached = True
        raise PermissionError(0, "it is outside the assessment")


def _files(folder: Path) -> list[Path]:
    return sorted(path for path in folder.rglob("*") if path.is_file())


def _refusal(folder: Path, opened: set[str]) -> InputError:
    """The same whether or not the path exists, and at its line if that can be told."""
    for name in sorted(opened):
        text = text_of((folder / name).read_bytes()) if (folder / name).is_file() else None
        for number, line in enumerate((text or "").split("\n"), 1):
            if _LEADS_OUT.search(line.partition(";")[0]):
                return InputError(_REFUSAL, folder / name, number)
    return InputError(f"a file {_REFUSAL}")


def _refuse_network_paths(folder: Path) -> None:
    """Windows calls another computer merely to see whether such a path exists, and no hook sees that."""
    files = _files(folder)
    if not any(main_file(path) for path in files):
        return
    for path in files:
        content = path.read_bytes()
        text = text_of(content)
        for number, line in enumerate((content if text is None else text.encode()).split(b"\n"), 1):
            if _NETWORK_PATH.search(line.partition(b";")[0]):
                raise InputError(_REFUSAL, path, number)


@contextmanager
def confined(folder: Path) -> Iterator[Confinement]:
    """A reader may swallow the refusal, so it is raised again at the end of the block."""
    _refuse_network_paths(folder)
    confinement = Confinement(folder.resolve())
    _active.append(confinement)
    try:
        yield confinement
    finally:
        _active.pop()
        if confinement.is_breached:
            raise _refusal(folder, confinement.opened) from None
