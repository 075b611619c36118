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
        line, name = self.places.get(f"{owner}.{setting}", self.places.get(setting, (None, setting)))
        return InputError(f"{name}{f' of {owner}' if owner else ''} {problem}", self.path, line)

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
        if isinstance(item, list | tuple):
            return "[" + ", ".join(map(value, item)) + "]"
        return (
            repr(item) if isinstance(item, float) else json.dumps(item, ensure_ascii=False).replace("\x7f", "\\u007f")
        )

    tables = {name: item for name, item in settings.items() if isinstance(item, dict) and depth}
    lines = "".join(f"{key(name)} = {value(item)}\n" for name, item in settings.items() if name not in tables)
    title = f"\n[{heading}]\n" if heading and (lines or not tables) else ""
    prefix = heading + "." if heading else ""
    return title + lines + "".join(toml_text(item, prefix + key(name), depth - 1) for name, item in tables.items())
