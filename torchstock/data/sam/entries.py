"""The text of a model.cfg: `$key` lines, and the rows of values under them."""

from __future__ import annotations

import difflib
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torchstock.data.cells import as_integer, is_missing, is_number, shown
from torchstock.data.sam.groups import NO_KEY
from torchstock.data.sam.keys import CODES, KNOWN
from torchstock.errors import InputError, warn
from torchstock.files import read_text

_WORDS = ("-INF", "ID", "AR", "US", "LN", "ALN")


class Line(NamedTuple):
    """One row of values. Those of a saved fit have no line `number`."""

    number: int | None
    values: list[Any]


@dataclass
class Entry:
    """One key and its rows. NA is -1.

    Attributes:
        beside: values that follow the key on its own line. SAM passes over them, so they count only where the rows
            below would otherwise be too few.
    """

    path: Path
    name: str
    line: int | None = None
    rows: list[Line] = field(default_factory=list)
    beside: list[Any] = field(default_factory=list)

    def error(self, problem: str, line: int | None = None) -> InputError:
        first_line = self.rows[0].number if self.rows else self.line
        return InputError(f"${self.name} {problem}", self.path, line or first_line)

    def values(self) -> list[Any]:
        return [value for row in self.rows for value in row.values]

    def take_beside(self, is_needed: bool) -> None:
        if self.beside and is_needed:
            self.rows.insert(0, Line(self.line, self.beside))
        elif self.beside:
            warn(f"{self.path}, line {self.line}: the values after ${self.name} are passed over, as they are in SAM")
        self.beside = []

    def vector(self, *lengths: int, each: str = "", advice: str = "") -> list[Any]:
        """The values, decoded. `each` names what there must be one value for."""
        below = len(self.values())
        self.take_beside(below not in lengths and below + len(self.beside) in lengths)
        values = self.values()
        if lengths and len(values) not in lengths:
            wanted = f"{lengths[0]}, one for each {each}" if each else lengths[0]
            raise self.error(f"has {len(values)} value(s); give {wanted}{advice}")
        self._check_values()
        codes = CODES.get(self.name)
        return values if codes is None else [codes[value] for value in values]

    def _check_values(self) -> None:
        codes = CODES.get(self.name)
        allowed = int | float if self.name.startswith("fracMix") else int
        for line, row in self.rows:
            for value in row:
                if codes is not None and value not in codes:
                    raise self.error(f"is {value}, which is not supported; use {', '.join(map(str, codes))}", line)
                if codes is None and not isinstance(value, allowed):
                    raise self.error(f"has {shown(str(value))} where a number or NA belongs; correct it", line)

    def matrix(self, rows: int, columns: int, shape: str) -> np.ndarray:
        """Parameter numbers [rows, columns], with -1 for none. `shape` says in words what those are."""
        self.take_beside(len(self.rows) == rows - 1)
        self._check_values()
        if len(self.rows) != rows:
            raise self.error(f"has {len(self.rows)} row(s) but needs {rows}: {shape}", self.line)
        self._check_widths(columns, shape)
        keys = np.array([row.values[:columns] for row in self.rows], dtype=np.int64)
        return keys.reshape(rows, columns).clip(NO_KEY)

    def _check_widths(self, columns: int, shape: str) -> None:
        widths = {len(row.values) for row in self.rows}
        # SAM never looks past the last age. Columns that only repeat it change nothing wherever they were meant.
        repeats = len(widths) == 1 and all(len(set(row.values[columns - 1 :])) == 1 for row in self.rows)
        for line, row in self.rows:
            if len(row) != columns and not repeats:
                raise self.error(f"has {len(row)} value(s) in this row but needs {columns}: {shape}", line)
        if widths - {columns}:
            place = f"{self.path}, line {self.line}" if self.line else self.path
            warn(f"{place}: ${self.name} repeats its last column beyond the ages; that is dropped")

    def check_numbering(self) -> None:
        """In SAM a skipped number is a parameter that no data determine, and so most likely a slip."""
        used = sorted({value for value in self.values() if value >= 0})
        skipped = [number for number, key in enumerate(used) if key != number]
        if skipped:
            raise self.error(f"skips the number {skipped[0]}; number the parameters 0, 1, 2 and so on", self.line)


def value_of(token: str) -> Any:
    token = token.strip("\"'“”")
    if is_missing(token):
        return NO_KEY
    if is_number(token) and "," not in token and "d" not in token.lower():
        return float(token) if as_integer(token) is None else as_integer(token)
    return token.upper()


def _known_name(typed: str, path: Path, line: int) -> str:
    name = next((name for name in KNOWN if name.casefold() == typed.casefold()), None)
    if name is None:
        close = difflib.get_close_matches(typed[:50], KNOWN, n=1)
        remedy = f"did you mean ${close[0]}?" if close else "remove it"
        raise InputError(f"{shown('$' + typed)} is not a supported setting; {remedy}", path, line)
    return name


def read_entries(path: Path) -> dict[str, Entry]:
    entries: dict[str, Entry] = {}
    current = None
    for line, text in enumerate(read_text(path).split("\n"), 1):
        tokens = text.partition("#")[0].split()
        if tokens and tokens[0].startswith("$"):
            name = _known_name(tokens[0][1:], path, line)
            if name in entries:
                raise InputError(f"${name} was already given on line {entries[name].line}; keep one", path, line)
            current = entries[name] = Entry(path, name, line)
            rest = [value_of(token) for token in tokens[1:]]
            is_remark = any(isinstance(value, str) and value not in _WORDS for value in rest)
            current.beside = [] if is_remark else rest
        elif tokens and current is not None:
            current.rows.append(Line(line, [value_of(token) for token in tokens]))
    if not entries:
        raise InputError(
            "has no entry such as $minAge. The format of SAM's old ADMB version is not supported; "
            "give a model.cfg from saveConf, or a .toml file",
            path,
        )
    for entry in entries.values():
        if not entry.rows:
            entry.take_beside(True)
    return entries
