"""Reading text as people save it, and writing files whole or not at all."""

from __future__ import annotations

import codecs
import errno
import json
import math
import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO

from torchstock.errors import InputError

if TYPE_CHECKING:
    import numpy as np
    import pandas as pd

PathLike = str | os.PathLike[str]

MAX_TEXT_BYTES = 20_000_000
"""The largest table or configuration that is read. Real ones are a few kilobytes."""

_BLOCK_BYTES = 2**20
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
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
    text = text.replace("\ufeff", "").replace("\u200b", "")  # byte-order marks and spaces of no width
    text = text.replace("\u2212", "-")
    text = text.rstrip("\x1a")  # DOS's mark for the end of a file
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n")
    return text.replace("\r", "\n")


def marked_encoding(start: bytes) -> str | None:
    """The encoding that a file's first bytes show, by a byte-order mark or by the zeros of UTF-16."""
    for mark, name in _MARKS:
        if start.startswith(mark):
            return name
    # In UTF-16 a Latin letter has one zero byte, which comes second in the little-endian order.
    if start.count(0) > len(start) / 4:
        zeros_come_second = start[1::2].count(0) > start[::2].count(0)
        return "utf-16-le" if zeros_come_second else "utf-16-be"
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


_Changes = dict[Path, Path | None]
"""For each file, the finished temporary one that takes its place, or None if it is to be removed."""

_pending: ContextVar[_Changes | None] = ContextVar("pending changes of files", default=None)


@contextmanager
def written_together() -> Iterator[None]:
    """Every file that this module writes or removes in the block changes at its end, or none does.

    So a folder never holds parts of two results. A block within another is part of the outer one.
    """
    if _pending.get() is not None:
        yield
        return
    changes: _Changes = {}
    token = _pending.set(changes)
    try:
        yield
        _apply(changes)
    finally:
        _pending.reset(token)
        for temporary in changes.values():
            _discard(temporary)


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """A temporary path to write to, which takes the place of `path` only if the block succeeds."""
    target = Path(path)
    temporary = _hidden_beside(target, "partial")
    with written_together():
        try:
            target.parent.mkdir(parents=True, exist_ok=True)
            yield temporary
            if target.suffix.casefold() == ".csv":
                _mark_for_excel(temporary)
            with temporary.open("rb+") as written:
                os.fsync(written.fileno())
        except BaseException as error:
            _discard(temporary)
            if isinstance(error, OSError):
                raise _cannot_write(target, error) from None
            raise
        _schedule(target, temporary)


def remove(path: PathLike) -> None:
    """A file of an earlier result, if there is one."""
    with written_together():
        _schedule(Path(path), None)


def _schedule(target: Path, temporary: Path | None) -> None:
    changes = _pending.get()
    assert changes is not None
    _discard(changes.get(target))
    changes[target] = temporary


def _hidden_beside(target: Path, purpose: str) -> Path:
    return target.with_name(f".{purpose}-{uuid.uuid4().hex[:12]}{target.suffix}")


def _discard(path: Path | None) -> None:
    if path is not None:
        with suppress(OSError):
            path.unlink()


def _apply(changes: _Changes) -> None:
    """Windows renames no file that Excel has open. So the old files step aside first, and return if one cannot."""
    set_aside: dict[Path, Path] = {}
    placed: list[Path] = []
    try:
        for target, temporary in changes.items():
            # A single file is replaced in one step, so that another process never finds it missing.
            in_one_step = len(changes) == 1 and temporary is not None
            if target.is_file() and not in_one_step:
                # Another task of the same job may be writing the same result.
                with suppress(FileNotFoundError):
                    set_aside[target] = target.replace(_hidden_beside(target, "earlier"))
        for target, temporary in changes.items():
            if temporary is not None:
                placed.append(temporary.replace(target))
    except BaseException as error:
        for new in placed:
            _discard(new)
        for original, earlier in set_aside.items():
            earlier.replace(original)
        if isinstance(error, OSError):
            raise _cannot_replace(target, error) from None
        raise
    for earlier in set_aside.values():
        _discard(earlier)


def _cannot_replace(target: Path, error: OSError) -> InputError:
    if isinstance(error, PermissionError) and target.is_file():
        problem = "is open in another program, such as Excel, or is read-only, so nothing was replaced"
        return InputError(f"{problem}; close it and run again", target)
    return _cannot_write(target, error)


def is_disk_full(error: OSError) -> bool:
    return error.errno in (errno.ENOSPC, errno.EDQUOT)


def _cannot_write(target: Path, error: OSError) -> InputError:
    remedy = "free some space, or choose another place" if is_disk_full(error) else "choose another place"
    return InputError(f"cannot be written ({error.strerror}); {remedy}", target)


def csv_bytes(table: pd.DataFrame) -> bytes:
    """What `write_csv` writes."""
    text = csv_text(table)
    return text.encode("ascii" if text.isascii() else "utf-8-sig")


def _needs_mark(file: BinaryIO) -> bool:
    if file.read(len(codecs.BOM_UTF8)) == codecs.BOM_UTF8:
        return False
    file.seek(0)
    while block := file.read(_BLOCK_BYTES):
        if not block.isascii():
            return True
    return False


def _mark_for_excel(path: Path) -> None:
    """Excel takes a CSV file for UTF-8 only if it starts with a byte-order mark. Plain ASCII needs none."""
    marked = _hidden_beside(path, "partial")
    try:
        with path.open("rb") as plain:
            if not _needs_mark(plain):
                return
            plain.seek(0)
            with marked.open("wb") as file:
                file.write(codecs.BOM_UTF8)
                shutil.copyfileobj(plain, file)
        marked.replace(path)
    finally:
        _discard(marked)


def write_text(path: PathLike, text: str) -> None:
    with replacing(path) as temporary:
        temporary.write_text(text, encoding="utf-8")


def write_json(path: PathLike, content: Any) -> None:
    """Strict JSON, in which a number that is not finite is null."""
    text = json.dumps(_finite_or_none(content), indent=2, allow_nan=False)
    write_text(path, text + "\n")


def _finite_or_none(item: Any) -> Any:
    if isinstance(item, dict):
        return {key: _finite_or_none(value) for key, value in item.items()}
    if isinstance(item, list | tuple):
        return [_finite_or_none(value) for value in item]
    if isinstance(item, float) and not math.isfinite(item):
        return None
    return item


def csv_text(table: pd.DataFrame, header: bool = True) -> str:
    """A table as CSV, with an apostrophe before any text that a spreadsheet would run as a formula."""
    columns = [_cells(column) for _, column in table.items()]
    rows = list(map(",".join, zip(*columns, strict=True)))
    if header:
        rows.insert(0, ",".join(map(_cell, table.columns)))
    if len(columns) == 1:  # an empty line would be skipped
        rows = [row or '""' for row in rows]
    return "\n".join([*rows, ""])


def _cell(value: Any) -> str:
    is_formula = isinstance(value, str) and value.startswith(_FORMULA_STARTS)
    return _quoted("'" + value if is_formula else str(value))


def _quoted(text: str) -> str:
    return '"' + text.replace('"', '""') + '"' if any(mark in text for mark in ',"\r\n') else text


def _cells(column: pd.Series) -> list[str]:
    """A study writes millions, most of them repeats, so each distinct value is put into words once."""
    import numpy as np
    from pandas.api.types import infer_dtype

    if column.dtype == object and infer_dtype(column) != "string":  # 1, 1.0 and True are equal, but look different
        return ["" if is_missing else _cell(value) for value, is_missing in zip(column, column.isna(), strict=True)]
    if column.dtype == "float64" and len(column):
        return _number_cells(column.to_numpy())
    codes, distinct = column.factorize()
    return np.array([*map(_cell, distinct.array), ""], dtype=object)[codes].tolist()


def _number_cells(values: np.ndarray) -> list[str]:
    """As `repr` gives them, in a fifth of its time. JSON spells exponents differently, and has no infinity."""
    import numpy as np
    import orjson

    listed = orjson.dumps(np.ascontiguousarray(values), option=orjson.OPT_SERIALIZE_NUMPY)
    texts = listed[1:-1].replace(b"null", b"").decode().split(",")
    sizes = np.abs(values)
    (unusual,) = np.nonzero((sizes >= 1e15) | ((sizes < 1e-4) & (sizes > 0)))
    for place, value in zip(unusual.tolist(), values[unusual].tolist(), strict=True):
        texts[place] = repr(value)
    return texts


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
