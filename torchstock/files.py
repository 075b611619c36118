"""Reading text as people save it, and writing files whole or not at all."""

from __future__ import annotations

import codecs
import json
import math
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torchstock.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

PathLike = str | os.PathLike[str]

MAX_TEXT_BYTES = 20_000_000
"""The largest table or configuration that is read. Real ones are a few kilobytes."""

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: PathLike) -> str:
    """A file's text in any common encoding, with `\\n` line ends."""
    try:
        with Path(path).open("rb") as file:
            raw = file.read(MAX_TEXT_BYTES + 1)
    except IsADirectoryError:
        raise InputError(
            "is a folder, where a file is needed; give the table, or a model that reads folders", path
        ) from None
    except OSError as error:
        raise InputError(f"cannot be read ({error.strerror}); check the path", path) from None
    if len(raw) > MAX_TEXT_BYTES:
        raise InputError(f"is over the limit of {MAX_TEXT_BYTES // 10**6} MB; check that it is the right file", path)
    text = _decode(raw)
    if text is None or "\0" in text:
        raise InputError("is not a text file; save it as plain text", path)
    return tidied(text)


def tidied(text: str) -> str:
    """Without invisible marks, with plain minus signs, and with `\\n` line ends."""
    text = text.replace("\ufeff", "").replace("\u200b", "").replace("\u2212", "-").rstrip("\x1a")
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n")
    return text.replace("\r", "\n")


def marked_encoding(start: bytes) -> str | None:
    """The encoding that a file's first bytes show, by a byte-order mark or by the zeros of UTF-16."""
    for mark, name in _MARKS:
        if start.startswith(mark):
            return name
    if start.count(0) > len(start) / 4:
        return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    return None


def _decode(raw: bytes) -> str | None:
    marked = marked_encoding(raw)
    # Numbers read alike in every legacy code page, so a wrong guess can only misspell a name.
    for encoding in [marked] if marked else ["utf-8", "cp1252", "latin-1"]:
        try:
            return raw.decode(encoding)
        except UnicodeDecodeError:
            continue
    return None


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """A temporary path to write to, which takes the place of `path` only if the block succeeds."""
    target = Path(path)
    temporary = target.with_name(f".partial-{uuid.uuid4().hex[:12]}{target.suffix}")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield temporary
            with temporary.open("rb+") as written:
                os.fsync(written.fileno())
            temporary.replace(target)
        finally:
            temporary.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"cannot be written ({error.strerror}); choose another place", target) from None


def write_text(path: PathLike, text: str) -> None:
    with replacing(path) as temporary:
        temporary.write_text(text, encoding="utf-8")


def write_json(path: PathLike, content: Any) -> None:
    """Strict JSON, in which a number that is not finite is null."""

    def finite(item: Any) -> Any:
        if isinstance(item, dict):
            return {key: finite(value) for key, value in item.items()}
        if isinstance(item, list | tuple):
            return [finite(value) for value in item]
        return None if isinstance(item, float) and not math.isfinite(item) else item

    write_text(path, json.dumps(finite(content), indent=2, allow_nan=False) + "\n")


def csv_text(table: pd.DataFrame, header: bool = True) -> str:
    """A table as CSV, with an apostrophe before any text that a spreadsheet would run as a formula."""

    def guarded(cell: Any) -> Any:
        return "'" + cell if isinstance(cell, str) and cell.startswith(("=", "+", "-", "@", "\t", "\r")) else cell

    def cells(column: pd.Series) -> pd.Series:
        # A study writes millions of cells in one process. Python prints a double as NumPy does, but faster.
        if column.dtype == "float64":
            return column.astype(object)
        if column.dtype.kind in "biuf":
            return column
        if column.dtype == "string" and all(guarded(cell) is cell for cell in column.unique()):
            return column
        return column.map(guarded)

    safe = table.rename(columns=guarded)
    for position, (_, column) in enumerate(table.items()):
        safe.isetitem(position, cells(column))
    return safe.to_csv(index=False, header=header, lineterminator="\n")


def write_csv(path: PathLike, table: pd.DataFrame) -> None:
    write_text(path, csv_text(table))


def prepare_folder(path: PathLike) -> Path:
    """Make an output folder, so that a bad one is found before the work and not after."""
    folder = Path(path)
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot be used as an output folder ({error.strerror}); choose another", folder) from None
    if not os.access(folder, os.W_OK):
        raise InputError("cannot be written to; choose another output folder", folder)
    return folder
