"""Settings files in TOML, and errors that point into them."""

from __future__ import annotations

import difflib
import json
import re
import tomllib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from torchstock.errors import InputError
from torchstock.files import PathLike, read_text


@dataclass(frozen=True)
class Origin:
    """The file that a configuration came from, each setting's line and name there, and which were changed since."""

    path: Path | None = None
    places: Mapping[str, tuple[int | None, str]] = field(default_factory=dict)
    changed: frozenset[str] = frozenset()

    def error(self, setting: str, problem: str, owner: str = "") -> InputError:
        if setting in self.changed:
            return Origin().error(setting, problem, owner)
        general = self.places.get(setting, (None, setting))
        line, name = self.places.get(f"{owner}.{setting}", general)
        subject = f"{name} of {owner}" if owner else name
        return InputError(f"{subject} {problem}", self.path, line)

    def without(self, settings: Iterable[str]) -> Origin:
        """For a configuration in which these were changed, so that a fault in them does not blame the file."""
        return Origin(self.path, self.places, self.changed | set(settings))

    def check_names(self, given: Iterable[str], known: Sequence[str], owner: str = "") -> None:
        for name in given:
            if name not in known:
                close = difflib.get_close_matches(str(name)[:50], known, n=1)
                remedy = f"did you mean {close[0]}?" if close else f"choose from {', '.join(known)}"
                raise self.error(name, f"is not a supported setting; {remedy}", owner)


def read_toml(path: PathLike) -> tuple[dict[str, Any], Origin]:
    text = read_text(path).replace("\u00a0", " ")
    try:
        return tomllib.loads(text), Origin(Path(path), _places(text))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"is not valid TOML: {error}; correct that line", path) from None
    except RecursionError:
        raise InputError("is nested too deeply; no setting needs more than five levels", path) from None


def _places(content: str) -> dict[str, tuple[int | None, str]]:
    """For messages: the line and name of each `key` and `table.key`, where the table is known by its last name."""
    places: dict[str, tuple[int | None, str]] = {}
    table = ""
    for line, text in enumerate(content.split("\n"), 1):
        if text.strip().startswith("["):
            heading = text.strip().strip("[]")
            section = heading.partition(".")[0]
            places.setdefault(section, (line, section))
            table = heading.split(".", 1)[-1].strip("\"'")
        elif "=" in text:
            key = text.partition("=")[0].strip().strip("\"'")
            places.setdefault(f"{table}.{key}" if table else key, (line, key))
    return places


def toml_text(settings: dict[str, Any], heading: str = "", depth: int = 2) -> str:
    """TOML with a table for each dictionary down to `depth`, and every value on one line."""
    tables = {name: item for name, item in settings.items() if isinstance(item, dict) and depth}
    lines = [_toml_pair(name, item) + "\n" for name, item in settings.items() if name not in tables]
    text = "".join(lines)
    # A table that holds only tables needs no heading of its own.
    if heading and (lines or not tables):
        text = f"\n[{heading}]\n{text}"
    prefix = f"{heading}." if heading else ""
    for name, table in tables.items():
        text += toml_text(table, prefix + _toml_key(name), depth - 1)
    return text


def _toml_pair(name: str, item: Any) -> str:
    return f"{_toml_key(name)} = {_toml_value(item)}"


def _toml_key(name: str) -> str:
    needs_no_quotes = re.fullmatch(r"[A-Za-z0-9_-]+", name)
    return name if needs_no_quotes else _toml_value(name)


def _toml_value(item: Any) -> str:
    if isinstance(item, dict):
        return "{ " + ", ".join(_toml_pair(name, each) for name, each in item.items()) + " }"
    if isinstance(item, list | tuple):
        return "[" + ", ".join(map(_toml_value, item)) + "]"
    if isinstance(item, float):
        return repr(item)  # TOML spells inf and nan as Python does, and JSON does not
    # Text and truth values are as in JSON, but that TOML also wants the delete character escaped.
    return json.dumps(item, ensure_ascii=False).replace("\x7f", "\\u007f")
