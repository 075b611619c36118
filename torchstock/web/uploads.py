"""From uploaded files and zips to contents by name. Nothing here touches the disk."""

from __future__ import annotations

import io
import lzma
import stat
import zipfile
import zlib
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field

from torchstock.errors import InputError
from torchstock.web.names import file_name, folded, is_hidden, is_importable
from torchstock.web.settings import MEGABYTE, MOST_BYTES, MOST_FILES

_DAMAGE = (zipfile.BadZipFile, zlib.error, lzma.LZMAError, RuntimeError, EOFError, OSError, UnicodeError)


@dataclass
class Unpacked:
    """`skipped` has the hidden files and the Python code, which are left out."""

    contents: dict[str, bytes] = field(default_factory=dict)
    skipped: list[str] = field(default_factory=list)

    def add(self, name: str, content: bytes) -> None:
        if name in self.contents:
            raise InputError(f"{name} was given twice; upload each file once")
        self.contents[name] = content

    def room(self) -> int:
        return MOST_BYTES - sum(map(len, self.contents.values()))


def unpack(uploads: Iterable[tuple[str, bytes]], keep_top: Iterable[str] = ()) -> Unpacked:
    """A zip gives its files, without the one folder that holds them all, unless that is among `keep_top`."""
    unpacked = Unpacked()
    for name, content in uploads:
        if name.casefold().endswith(".zip"):
            try:
                _add_zip(unpacked, name, content, set(keep_top))
            except _DAMAGE:
                raise InputError("is damaged, encrypted or no zip file; pack it again", name) from None
        elif is_hidden(name) and "/" not in name.replace("\\", "/"):
            unpacked.skipped.append(name)
        else:
            unpacked.add(file_name(name), content)
    return unpacked


def in_their_places(contents: Mapping[str, bytes], present: Collection[str]) -> dict[str, bytes]:
    """A browser sends no folders. So cn.dat replaces data/cn.dat, if that is the only file of its name."""
    placed = {}
    for name, content in contents.items():
        namesakes = [each for each in present if folded(each.rpartition("/")[2]) == folded(name)]
        has_place = len(namesakes) == 1 and namesakes[0] not in contents and namesakes[0] not in placed
        placed[namesakes[0] if has_place else name] = content
    return placed


def _add_zip(unpacked: Unpacked, name: str, content: bytes, keep_top: set[str]) -> None:
    archive = zipfile.ZipFile(io.BytesIO(content))
    members = []
    for member in archive.infolist():
        path = member.filename.replace("\\", "/").removeprefix("./")
        if not path or path.endswith("/"):
            continue
        if stat.S_ISLNK(member.external_attr >> 16):
            raise InputError(f"holds the link {path[:80]!r}; pack the file itself", name)
        if any(map(is_hidden, path.split("/"))) or is_importable(path):
            unpacked.skipped.append(path)
        else:
            members.append((file_name(path), member))

    if len(members) > MOST_FILES or sum(member.file_size for _, member in members) > unpacked.room():
        limits = f"{MOST_FILES} files or {MOST_BYTES // MEGABYTE} MB"
        raise InputError(f"unpacks to over {limits}; leave out the results, and pack the inputs", name)
    tops = {path.partition("/")[0] for path, _ in members}
    has_wrapper = len(tops) == 1 and not tops & keep_top and all("/" in path for path, _ in members)
    for path, member in members:
        # Only these two are unpacked in bounded steps, so that a false size cannot fill the memory.
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise InputError("uses an unusual compression; pack it as an ordinary zip", name)
        with archive.open(member) as file:
            unpacked.add(path.partition("/")[2] if has_wrapper else path, file.read(member.file_size + 1))
