"""R's serialisation format, as in .RData, .Rda and .rds files. Nothing is evaluated: code is only walked past."""

from __future__ import annotations

import bz2
import gzip
import lzma
import zlib
from collections.abc import Callable
from enum import IntEnum
from pathlib import Path
from typing import Any

import numpy as np

from torchstock.data.r.objects import NULL, Malformed, RObject, named_list
from torchstock.errors import InputError

MAX_UNPACKED = 500 * 10**6
"""Bytes. A real SAM fit unpacks to 3 MB."""
MAX_ITEMS = 3_000_000
MAX_DEPTH = 200

SUFFIXES = (".rdata", ".rda", ".rds")
_OPENERS: dict[bytes, Callable[..., Any]] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ\0": lzma.open}
_ZSTANDARD = b"\x28\xb5\x2f\xfd"
_WORKSPACES = (b"RDX2\n", b"RDX3\n")
_BINARY = (b"X\n\0\0\0\2", b"X\n\0\0\0\3")
_OTHER_ENCODINGS = (b"RDA2", b"RDA3", b"RDB2", b"RDB3", b"A\n2\n", b"A\n3\n", b"A\r\n", b"B\n\2\0", b"B\n\3\0")
_HAS_ATTRIBUTES = 1 << 9
_HAS_TAG = 1 << 10
_IS_LATIN_1 = 1 << 14
_NA_INTEGER = -(2**31)


class _Type(IntEnum):
    SYMBOL = 1
    PAIRLIST = 2
    CLOSURE = 3
    ENVIRONMENT = 4
    PROMISE = 5
    CALL = 6
    SPECIAL = 7
    BUILTIN = 8
    STRING = 9
    LOGICAL = 10
    INTEGER = 13
    DOUBLE = 14
    COMPLEX = 15
    STRINGS = 16
    DOTS = 17
    LIST = 19
    EXPRESSIONS = 20
    BYTE_CODE = 21
    POINTER = 22
    WEAK_REFERENCE = 23
    RAW = 24
    S4 = 25
    COMPACT = 238
    PAIRLIST_WITH_ATTRIBUTES = 239
    CALL_WITH_ATTRIBUTES = 240
    SHARED_CELL = 243
    NEW_SHARED_CELL = 244
    PERSISTENT = 247
    PACKAGE = 248
    NAMESPACE = 249
    REFERENCE = 255


_WITHOUT_CONTENT = {241, 242, 250, 251, 252, 253, 254}  # NULL, the built-in environments, and markers
_LINKED = {_Type.PAIRLIST, _Type.CALL, _Type.DOTS, _Type.CLOSURE, _Type.PROMISE}
_CELLS_WITH_ATTRIBUTES = {_Type.PAIRLIST_WITH_ATTRIBUTES, _Type.CALL_WITH_ATTRIBUTES}
_CELLS = {_Type.PAIRLIST, _Type.CALL, _Type.SHARED_CELL, _Type.NEW_SHARED_CELL, *_CELLS_WITH_ATTRIBUTES}
_CODE = RObject("code")


class _OverLimit(Exception):
    """Its message names the limit."""


class _Parser:
    def __init__(self, content: bytes, position: int) -> None:
        self.content = content
        self.position = position
        self.references: list[RObject] = []
        self.items = 0
        self.expanded = 0

    def _skip(self, count: int) -> int:
        """Where the next `count` bytes start."""
        start = self.position
        if not 0 <= count <= len(self.content) - start:
            raise Malformed("it ends too early")
        self.position += count
        return start

    def _bytes(self, count: int) -> bytes:
        return self.content[self._skip(count) : self.position]

    def _integer(self) -> int:
        return int.from_bytes(self._bytes(4), "big", signed=True)

    def _length(self) -> int:
        """Of items that each take at least four bytes, so that a false length fails at once."""
        length = self._integer()
        if not 0 <= length <= (len(self.content) - self.position) // 4:
            raise Malformed("it ends too early")
        if length > MAX_ITEMS:
            self._count(length)
        return length

    def _count(self, items: int, depth: int = 0) -> None:
        self.items += items
        if self.items > MAX_ITEMS:
            raise _OverLimit(f"{MAX_ITEMS:,} objects")
        if depth > MAX_DEPTH:
            raise _OverLimit(f"{MAX_DEPTH} levels of nesting")

    def whole(self) -> RObject:
        version = self._integer()
        self._skip(8)  # the versions of R that wrote it and that can read it
        if version == 3:
            self._skip(self._integer())  # the name of the writer's encoding
        return self._item(0)

    def _item(self, depth: int, flags: int | None = None) -> RObject:
        self._count(1, depth)
        flags = self._integer() if flags is None else flags
        kind = flags & 0xFF
        if kind in _WITHOUT_CONTENT:
            return NULL
        if kind == _Type.REFERENCE:
            number = flags >> 8 or self._integer()
            if not 1 <= number <= len(self.references):
                raise Malformed("it refers to an object that it lacks")
            return self.references[number - 1]
        if kind == _Type.SYMBOL:
            return self._remembered(RObject("symbol", self._string(self._integer()) or ""))
        if kind in (_Type.NAMESPACE, _Type.PACKAGE, _Type.PERSISTENT):
            self._skip(4)
            self._strings()
            return self._remembered(_CODE)
        if kind == _Type.ENVIRONMENT:
            return self._environment(depth + 1)
        if kind in _LINKED:
            return self._linked(flags, depth + 1)
        if kind == _Type.COMPACT:
            return self._compact(depth + 1)
        found = self._content(kind, flags, depth + 1)
        if flags & _HAS_ATTRIBUTES:
            found.attributes = dict(self._item(depth + 1).items())
        return found

    def _remembered(self, item: RObject) -> RObject:
        self.references.append(item)
        return item

    def _content(self, kind: int, flags: int, depth: int) -> RObject:
        """Of the types whose attributes follow."""
        if kind in (_Type.LOGICAL, _Type.INTEGER, _Type.DOUBLE):
            return RObject("numbers", self._numbers(kind))
        if kind == _Type.STRING:
            return RObject("text", [self._string(flags)])
        if kind == _Type.STRINGS:
            return RObject("text", self._strings())
        if kind in (_Type.LIST, _Type.EXPRESSIONS):
            return RObject("list", [self._item(depth) for _ in range(self._length())])
        if kind == _Type.S4:
            return RObject("null")
        if kind in (_Type.SPECIAL, _Type.BUILTIN, _Type.RAW):
            self._skip(self._integer())
        elif kind == _Type.COMPLEX:
            self._skip(16 * self._integer())
        elif kind == _Type.WEAK_REFERENCE:
            self._remembered(_CODE)
        elif kind == _Type.POINTER:
            self._remembered(_CODE)
            self._item(depth)
            self._item(depth)
        elif kind == _Type.BYTE_CODE:
            self._skip(4)
            self._byte_code(depth)
        else:
            raise Malformed(f"it has an object of the unknown type {kind}")
        return RObject("code")

    def _numbers(self, kind: int) -> np.ndarray:
        layout = np.dtype(">f8" if kind == _Type.DOUBLE else ">i4")
        count = self._integer()
        stored = np.frombuffer(self.content, layout, count, self._skip(count * layout.itemsize))
        # R's NA is a signalling NaN, on which arithmetic warns.
        with np.errstate(invalid="ignore"):
            return np.where(np.isnan(stored) if kind == _Type.DOUBLE else stored == _NA_INTEGER, np.nan, stored)

    def _string(self, flags: int) -> str | None:
        if flags & 0xFF != _Type.STRING:
            raise Malformed("it has something else where a string belongs")
        length = self._integer()
        if length == -1:
            return None
        raw = self._bytes(length)
        try:
            return raw.decode("cp1252" if flags & _IS_LATIN_1 else "utf-8")
        except UnicodeDecodeError:
            return raw.decode("latin-1")  # an older R on Windows does not mark its strings

    def _strings(self) -> list[str | None]:
        length = self._length()
        self._count(length)
        return [self._string(self._integer()) for _ in range(length)]

    def _environment(self, depth: int) -> RObject:
        # It is remembered first, because its variables may refer to it.
        environment = self._remembered(RObject("list", []))
        self._skip(4)
        self._item(depth)  # its parent
        variables = self._item(depth).items()
        for _, bucket in self._item(depth).items():
            variables += bucket.items()
            self._count(len(bucket.items()))
        attributes = dict(self._item(depth).items())
        filled = named_list(variables)
        environment.value = filled.value
        environment.attributes = attributes | filled.attributes
        return environment

    def _linked(self, flags: int, depth: int) -> RObject:
        """Cells of attributes, a tag, a head and a tail. Tails are followed in a loop, as a list may be long."""
        kind = flags & 0xFF
        cells = []
        while flags & 0xFF in _LINKED:
            if flags & _HAS_ATTRIBUTES:
                self._item(depth)
            tag = self._item(depth) if flags & _HAS_TAG else NULL
            cells.append((tag.value if tag.kind == "symbol" else "", self._item(depth)))
            flags = self._integer()
        self._item(depth, flags)
        if kind == _Type.PROMISE:
            return cells[0][1]  # its value, or NULL if R never needed it
        return named_list(cells) if kind == _Type.PAIRLIST else _CODE

    def _compact(self, depth: int) -> RObject:
        """An ALTREP vector, which is stored as a recipe."""
        described = self._item(depth).items()
        state = self._item(depth)
        attributes = dict(self._item(depth).items())
        recipe = described[0][1].value if described and described[0][1].kind == "symbol" else ""
        first = state.value[0] if state.kind == "list" and state.value else NULL
        if recipe in ("compact_intseq", "compact_realseq"):
            return RObject("numbers", self._sequence(state.numbers("a sequence").ravel()), attributes)
        if recipe == "deferred_string":
            numbers = first.numbers("a vector of labels").ravel()
            self._count(len(numbers))
            return RObject("text", [None if np.isnan(each) else f"{each:.15g}" for each in numbers], attributes)
        if recipe.startswith("wrap_"):
            return RObject(first.kind, first.value, attributes)
        return _CODE

    def _sequence(self, state: np.ndarray) -> np.ndarray:
        if len(state) != 3 or not (np.abs(state) < 2**53).all() or state[0] < 0:
            raise Malformed("it has a sequence without a length")
        length, start, step = state
        self.expanded += 8 * int(length)
        if self.expanded > MAX_UNPACKED:
            raise _OverLimit(f"{MAX_UNPACKED // 10**6} MB unpacked")
        return start + step * np.arange(int(length))

    def _byte_code(self, depth: int) -> None:
        """It must be walked, because later items may refer to the symbols and environments within it."""
        self._item(depth)
        for _ in range(self._length()):
            code = self._integer()
            if code == _Type.BYTE_CODE:
                self._byte_code(depth + 1)
            else:
                self._cells(code, depth + 1)

    def _cells(self, code: int, depth: int) -> None:
        """A constant of byte code: a chain of cells that may be shared, or else an ordinary item."""
        while code in _CELLS:
            if code in (_Type.SHARED_CELL, _Type.NEW_SHARED_CELL):
                self._count(1)
                self._skip(4)
                if code == _Type.SHARED_CELL:
                    return
                code = self._integer()
            if code in _CELLS_WITH_ATTRIBUTES:
                self._item(depth)
            self._item(depth)  # the tag
            self._cells(self._integer(), depth + 1)
            code = self._integer()
        self._item(depth)


def _unpacked(path: Path, most: int) -> bytes:
    """The first bytes of the content. A file goes by what it holds, since a .Rda may well be an RDS file."""
    with path.open("rb") as file:
        start = file.read(8)
    opener = next((each for mark, each in _OPENERS.items() if start.startswith(mark)), open)
    with opener(path, "rb") as file:
        pieces = []
        # In pieces, so that a small file reserves no large buffer.
        while most > 0 and (piece := file.read(min(most, 2**24))):
            pieces.append(piece)
            most -= len(piece)
    return b"".join(pieces)


def is_r_file(path: Path) -> bool:
    if not path.is_file():
        return False
    try:
        return path.suffix.casefold() in SUFFIXES or _unpacked(path, 8).startswith((*_WORKSPACES, *_BINARY))
    except (OSError, EOFError, zlib.error, lzma.LZMAError):
        return False


def _checked_content(path: Path) -> bytes:
    start = _unpacked(path, 8)
    if start.startswith((*_OTHER_ENCODINGS, _ZSTANDARD)):
        problem = "is saved as ASCII, without XDR or with zstd, which is not supported"
        raise InputError(f"{problem}; save it again in R with the default arguments", path)
    if not start.startswith((*_WORKSPACES, *_BINARY)):
        raise InputError("is not a file of R objects; give one that R's save() or saveRDS() wrote", path)
    content = _unpacked(path, MAX_UNPACKED + 1)
    if len(content) > MAX_UNPACKED:
        raise _OverLimit(f"{MAX_UNPACKED // 10**6} MB unpacked")
    return content


def read_objects(path: Path) -> RObject:
    """A list of the file's objects by name. The one object of an RDS file is named after the file."""
    try:
        content = _checked_content(path)
        is_workspace = content.startswith(_WORKSPACES)
        start = len(_WORKSPACES[0]) if is_workspace else 0
        if not content.startswith(_BINARY, start):
            raise Malformed("its header is unknown")
        found = _Parser(content, start + len(b"X\n")).whole()
    except _OverLimit as limit:
        raise InputError(f"is over the limit of {limit}; save the assessment alone in a new file", path) from None
    except (Malformed, EOFError, zlib.error, lzma.LZMAError, OSError) as error:
        if isinstance(error, OSError) and error.strerror:
            raise InputError(f"cannot be read ({error.strerror}); check the path", path) from None
        cause = error if isinstance(error, Malformed) else "it cannot be unpacked"
        raise InputError(f"is damaged: {cause}; copy it again, or save it again in R", path) from None
    return found if is_workspace else named_list([(path.stem, found)])
