"""A Gadget file as words in a fixed order, or as the rows of a table."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import pandas as pd

from torchstock.data.cells import as_integer, is_number, shown
from torchstock.data.manifest import Manifest
from torchstock.errors import InputError
from torchstock.files import read_text
from torchstock.gadget.files.definition import Formula, Function, Value
from torchstock.gadget.files.formulas import TOKEN, FormulaError, parse
from torchstock.gadget.files.functions import OLDER_NAMES

Item = TypeVar("Item")


def _joined(text: str, depth: int, words: list[str]) -> int:
    """Add a line's words, of which a formula in brackets is one, and give the depth of those still open."""
    for token in TOKEN.findall(text):
        if depth:
            words[-1] += " " + token
        else:
            words.append(token)
        if token == "(":
            depth += 1
        elif token == ")" and depth:
            depth -= 1
    return depth


def _entry(folder: Path, name: str) -> Path:
    """The folder's entry of this name, or else one that differs from it only in letter case."""
    exact = folder / name
    if exact.exists():
        return exact
    alike = (entry for entry in folder.iterdir() if entry.name.casefold() == name.casefold())
    return next(alike, exact)


def find_file(folder: Path, name: str) -> Path | None:
    """As on Windows, where many models are made, a name may have backslashes and any letter case."""
    path = folder
    try:
        for part in Path(name.replace("\\", "/")).parts:
            path = _entry(path, part)
        return path if path.is_file() else None
    except (OSError, ValueError):
        return None


def edges_between(groups: Mapping[str, tuple[float, float]]) -> list[float]:
    intervals = list(groups.values())
    return [intervals[0][0], *(high for _, high in intervals)]


@dataclass
class Period:
    """The model's years, and the reader's notes, which get a line for each faulty row of another year."""

    years: range
    notes: list[str]


class Words:
    """Paths in the file are relative to `folder`, the model's. The `manifest` gathers the files that are opened."""

    def __init__(self, path: Path, folder: Path, manifest: Manifest | None = None) -> None:
        self.path = path
        self.folder = folder
        self.position = 0
        self.period: Period | None = None
        self.manifest = manifest or Manifest(folder)
        self.words: list[str] = []
        self.lines: list[int] = []
        depth = 0
        for line, whole in enumerate(read_text(path).split("\n"), 1):
            text = whole.partition(";")[0]  # the rest is a comment
            if depth or "(" in text:
                depth = _joined(text, depth, self.words)
            else:
                self.words += text.split()
            self.lines += [line] * (len(self.words) - len(self.lines))
        if depth:
            raise InputError("a formula lacks its closing bracket; add it", path, self.lines[-1])

    @property
    def place(self) -> tuple[Path, int]:
        """Of the word that was last taken."""
        if not self.lines:
            return self.path, 1
        taken = min(self.position, len(self.lines))
        return self.path, self.lines[max(taken - 1, 0)]

    def error(self, problem: str) -> InputError:
        return InputError(problem, *self.place)

    def peek(self, ahead: int = 0) -> str:
        """The next word in lower case, or "" at the end."""
        position = self.position + ahead
        return self.words[position].casefold() if position < len(self.words) else ""

    def word(self) -> str:
        if not self.peek():
            raise self.error("ends too early; complete it")
        self.position += 1
        return self.words[self.position - 1]

    def has(self, *keywords: str) -> bool:
        """Take the next word if it is one of these."""
        if self.peek() not in keywords:
            return False
        self.word()
        return True

    def key(self, *keywords: str) -> Words:
        """Take the next word, which must be one of these."""
        if not self.has(*keywords):
            found = shown(self.word()) if self.peek() else "the end of the file"
            raise self.error(f"{keywords[0]} should come here, not {found}, which is misplaced or not supported")
        return self

    def end(self) -> None:
        if self.peek():
            raise self.error(f"{shown(self.word())} is misplaced or not supported; remove it")

    def choice(self, what: str, allowed: Sequence[str]) -> str:
        """By its present name."""
        word = self.word().casefold()
        name = OLDER_NAMES.get(word, word)
        if name not in allowed:
            raise self.error(f"the {what} {shown(word)} is not supported; choose from {', '.join(allowed)}")
        return name

    def remark(self, text: str) -> str:
        """A note on the word that was last taken."""
        return f"{self.path.name}, line {self.place[1]}: {text}."

    def flag(self, keyword: str) -> bool:
        return self.key(keyword).choice(keyword, ("0", "1")) == "1"

    def integer(self) -> int:
        word = self.word()
        value = as_integer(word)
        if value is None:
            raise self.error(f"{shown(word)} is not a whole number; give one")
        return value

    def formula(self) -> Formula:
        word = self.word()
        try:
            tree = parse(word)
        except FormulaError as error:
            raise self.error(str(error)) from None
        return tree if isinstance(tree, float) else word

    def number(self) -> float:
        value = self.formula()
        if not isinstance(value, float):
            raise self.error(f"{shown(value)} cannot be estimated here; give a plain number")
        return value

    def value(self) -> Value:
        """A formula, or the name of a time variable's file."""
        if self.is_formula():
            return self.formula()
        variable = self.file("a number, a formula or a file")
        variable.period = None  # a row of an earlier year may still hold
        variable.word()  # its name, which nothing refers to
        if variable.has("nrofcoeff") and variable.integer() > 0:
            raise variable.error("a time variable with coefficients is not supported; give each step's value")
        # The user guide spells it the second way.
        factor = variable.formula() if variable.has("multiplier", "multipler") else None
        variable.key("timedata", "data")
        rows = variable.table({"year": "integer", "step": "integer", "value": "formula"})
        times = list(zip(rows["year"].tolist(), rows["step"].tolist(), strict=True))
        if not times or times != sorted(set(times)):
            raise variable.error("needs rows of year, step and value in rising order; sort them")
        formulas = list(rows["value"])
        if factor is not None:
            formulas = [f"(* {factor} {formula})" for formula in formulas]
        return [(year, step, formula) for (year, step), formula in zip(times, formulas, strict=True)]

    def values(self, count: int) -> list[Value]:
        return [self.value() for _ in range(count)]

    def is_formula(self) -> bool:
        return self.peek().startswith("(") or "#" in self.peek() or is_number(self.peek())

    def several(self, take: Callable[[], Item]) -> list[Item]:
        """As many numbers as there are."""
        found = []
        while is_number(self.peek()):
            found.append(take())
        return found

    def formulas(self) -> list[Formula]:
        """As many as there are."""
        found = []
        while self.is_formula():
            found.append(self.formula())
        return found

    def names(self, *until: str) -> list[str]:
        """Up to one of these words, a [section] or the end."""
        found = []
        while self.peek() and self.peek() not in until and not self.peek().startswith("["):
            found.append(self.word())
        return found

    def pairs(self, take: Callable[[], Item], *until: str) -> dict[str, Item]:
        """Names, each with what `take` reads after it, up to one of these words or the end."""
        found: dict[str, Item] = {}
        while self.peek() and self.peek() not in until:
            name = self.word()
            if name.casefold() in map(str.casefold, found):
                raise self.error(f"{shown(name)} is listed twice; keep one")
            found[name] = take()
        return found

    def function(self, what: str, counts: Mapping[str, int]) -> Function:
        name = self.choice(what, list(counts))
        place = self.place
        return Function(name, self.values(counts[name]), place=place)

    def file(self, expected: str = "a file") -> Words:
        name = self.word()
        path = find_file(self.folder, name)
        if path is None:
            raise self.error(f"{expected} should come here, but {self.folder} has no file {shown(name)}; correct that")
        self.manifest.use(path, f"named in {self.path.name}")
        words = Words(path, self.folder, self.manifest)
        words.period = self.period
        return words

    def on_line(self) -> int:
        """How many words the next one's line has left."""
        end = self.position
        while end < len(self.lines) and self.lines[end] == self.lines[self.position]:
            end += 1
        return end - self.position

    def start(self) -> float | None:
        """A switch's value, or None for the word random."""
        return None if self.has("random") else self.number()

    def table(self, columns: Mapping[str, str], until: str = "") -> pd.DataFrame:
        """The rest of the file, by line. Each column names the method that reads its cells."""
        takers: list[Callable[[], Any]] = [getattr(self, kind) for kind in columns.values()]
        rows = {}
        # In a table of formulas by year, Gadget reads no further in a row that it does not need.
        period = self.period if "year" in columns and "formula" in columns.values() else None
        while self.peek() not in ("", until):
            first = self.position
            line = self.lines[first]
            count = self.on_line()
            try:
                if count != len(takers):
                    raise InputError(f"this row has {count} cells; give {', '.join(columns)}", self.path, line)
                rows[line] = [take() for take in takers]
            except InputError:
                year = as_integer(self.words[first])
                if period is None or year is None or year in period.years:
                    raise
                self.position = first + count
                period.notes.append(self.remark(f"this faulty row is not used, as {year} is outside the model's time"))
        table = pd.DataFrame(list(rows.values()), list(rows), list(columns))
        table.attrs["path"] = self.path
        return table

    def _labelled(self, take: Callable[[], Item]) -> dict[str, Item]:
        found = self.pairs(take)
        if not found:
            raise self.error("has no groups; add them, each with a label")
        return found

    def groups(self) -> dict[str, list[int]]:
        """An aggregation file of areas or ages. A label may be a number, so it goes by lines."""

        def members() -> list[int]:
            is_on_label_line = self.peek() and self.lines[self.position] == self.place[1]
            # A label alone on its line still takes one member, or gets the error for the lack of one.
            count = self.on_line() if is_on_label_line else 1
            return [self.integer() for _ in range(count)]

        return self._labelled(members)

    def intervals(self) -> dict[str, tuple[float, float]]:
        """An aggregation file of lengths."""
        edges: list[float] = []

        def interval() -> tuple[float, float]:
            low = self.number()
            high = self.number()
            if high <= low or (edges and abs(low - edges[-1]) > 1e-6):
                raise self.error("each length group must rise, and start where the one before ends; correct it")
            edges.append(high)
            return low, high

        return self._labelled(interval)

    def edges(self) -> list[float]:
        return edges_between(self.intervals())
