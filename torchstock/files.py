"""Reading text as people save it, and writing files whole or not at all."""

from __future__ import annotations

import codecs
import json
import math
import os
import re
import tomllib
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
    except OSError as error:
        raise InputError(f"cannot be read ({error.strerror}); check the path", path) from None
    if len(raw) > MAX_TEXT_BYTES:
        raise InputError(f"is over the limit of {MAX_TEXT_BYTES // 10**6} MB; check that it is the right file", path)
    text = _decode(raw)
    if text is None or "\0" in text:
        raise InputError("is not a text file; save it as plain text", path)
    text = text.replace("\ufeff", "").replace("\u200b", "").replace("\u2212", "-").rstrip("\x1a")
    return re.sub(r"\r*\n|\r", "\n", text)


def _decode(raw: bytes) -> str | None:
    encodings = [name for mark, name in _MARKS if raw.startswith(mark)][:1]
    if not encodings and raw.count(0) > len(raw) / 4:
        encodings = ["utf-16-le" if raw[1::2].count(0) > raw[::2].count(0) else "utf-16-be"]
    # Numbers read alike in every legacy code page, so a wrong guess can only misspell a name.
    for encoding in encodings or ("utf-8", "cp1252", "latin-1"):
        try:
            return raw.decode(encoding)
        except UnicodeDecodeError:
            continue
    return None


def read_toml(path: PathLike) -> dict[str, Any]:
    try:
        return tomllib.loads(read_text(path).replace("\u00a0", " "))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"is not valid TOML: {error}; correct that line", path) from None
    except RecursionError:
        raise InputError("is nested too deeply; no setting needs more than five levels", path) from None


def toml_places(path: PathLike) -> dict[str, tuple[int | None, str]]:
    """For messages: the line and name of each `key` and `table.key`, where the table is known by its last name."""
    places: dict[str, tuple[int | None, str]] = {}
    table = ""
    for line, text in enumerate(read_text(path).split("\n"), 1):
        if text.strip().startswith("["):
            heading = text.strip().strip("[]")
            places.setdefault(heading.partition(".")[0], (line, heading.partition(".")[0]))
            table = heading.split(".", 1)[-1].strip("\"'")
        elif "=" in text:
            key = text.partition("=")[0].strip().strip("\"'")
            places.setdefault(f"{table}.{key}" if table else key, (line, key))
    return places


def toml_text(settings: dict[str, Any], heading: str = "", depth: int = 2) -> str:
    """TOML with a table for each dictionary down to `depth`, and every value on one line."""

    def key(name: str) -> str:
        return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else value(name)

    def value(item: Any) -> str:
        if isinstance(item, dict):
            return "{ " + ", ".join(f"{key(name)} = {value(each)}" for name, each in item.items()) + " }"
        if isinstance(item, list):
            return "[" + ", ".join(map(value, item)) + "]"
        return (
            repr(item) if isinstance(item, float) else json.dumps(item, ensure_ascii=False).replace("\x7f", "\\u007f")
        )

    tables = {name: item for name, item in settings.items() if isinstance(item, dict) and depth}
    lines = "".join(f"{key(name)} = {value(item)}\n" for name, item in settings.items() if name not in tables)
    title = f"\n[{heading}]\n" if heading and (lines or not tables) else ""
    prefix = heading + "." if heading else ""
    return title + lines + "".join(toml_text(item, prefix + key(name), depth - 1) for name, item in tables.items())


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

    texts = {name: column.map(guarded) for name, column in table.items() if column.dtype.kind not in "biuf"}
    return table.assign(**texts).rename(columns=guarded).to_csv(index=False, header=header, lineterminator="\n")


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
