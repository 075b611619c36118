"""The files of a Gadget folder as text, gathered before any is written, and the words that they are made of."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from itertools import pairwise
from typing import Any

import pandas as pd

from torchstock.errors import InputError
from torchstock.gadget.files.definition import Definition, Formula, Function, Value
from torchstock.gadget.files.formulas import TOKEN

_NAME = re.compile(r"[^\s;()\[][^\s;()]*")
_ENDS_OF_LISTS = {
    *("amount", "catchability", "coefficients", "fittype", "maturitysteps", "maxconsumption", "preference"),
    *("proportionfunction", "stocknames", "transitionstep", "yearsandsteps"),
}
_UNSAFE_IN_PATH = re.compile(r"[^A-Za-z0-9_.-]|\.$")
_LONGEST_FILE_NAME = 80


def number_text(number: Any) -> str:
    """With every digit, and without the .0 of a whole number."""
    if not math.isfinite(number):
        raise InputError(f"a Gadget file cannot hold the number {number}; correct the model")
    return repr(float(number)).removesuffix(".0")


def formula_text(formula: Formula) -> str:
    if not isinstance(formula, str):
        return number_text(formula)
    return " ".join(TOKEN.findall(formula)).replace("( ", "(").replace(" )", ")")


def name_text(name: Any) -> str:
    """Of a part or a label, which Gadget takes as one word."""
    text = str(name)
    if not _NAME.fullmatch(text) or text.casefold() in _ENDS_OF_LISTS:
        raise InputError(f"Gadget cannot read the name {text!r}; use one word without ; ( ) [, and no keyword of its")
    return text


def line(keyword: str, *items: Any) -> str:
    """Text among the items stays as it is."""
    return "\t".join([keyword, *(item if isinstance(item, str) else number_text(item) for item in items)])


def ratios(into: Mapping[str, Formula]) -> list[str]:
    return [word for name, ratio in into.items() for word in (name_text(name), formula_text(ratio))]


class FolderText:
    """`files` has each one's text, by its path from the model's folder. Each method gives the path of what it adds."""

    def __init__(self, definition: Definition) -> None:
        self.files: dict[str, str] = {}
        self.first = tuple(definition.first)
        self.last = tuple(definition.last)
        self.steps_in_year = len(definition.months)

    def add(self, folder: str, name: str, lines: Iterable[str]) -> str:
        """The name becomes one that is safe on any system, and that no other file has in any letter case."""
        stem = f"{folder}/{_UNSAFE_IN_PATH.sub('_', name[:_LONGEST_FILE_NAME])}"
        taken = {path.casefold() for path in self.files}
        candidates = (f"{stem}.{number}" if number > 1 else stem for number in range(1, len(taken) + 2))
        path = next(each for each in candidates if each.casefold() not in taken)
        self.files[path] = "".join(f"{text}\n" for text in ["; written by torchstock", *lines])
        return path

    def rows(self, table: pd.DataFrame, columns: Sequence[str], labels: Sequence[str] = ()) -> list[str]:
        """The `labels` are the columns that hold names. A table without steps counts at each year's last."""
        if "step" not in table:
            table = table.assign(step=self.steps_in_year)
        if lacking := [name for name in columns if name not in table]:
            raise InputError(f"a table lacks the column {lacking[0]}; add it")
        cells = [map(name_text if name in labels else formula_text, table[name].tolist()) for name in columns]
        return [f"; {' '.join(columns)}", *map("\t".join, zip(*cells, strict=True))]

    def groups(self, name: str, groups: Mapping[str, Sequence[float]]) -> str:
        """An aggregation file."""
        if not all(map(len, groups.values())):
            raise InputError(f"a label of {name} has no members; give it some, or remove it")
        return self.add("Aggfiles", f"{name}.agg", (line(name_text(label), *own) for label, own in groups.items()))

    def edges(self, name: str, edges: Sequence[float]) -> str:
        """An aggregation file of lengths, with the labels len1, len2 and so on."""
        return self.groups(name, {f"len{number}": pair for number, pair in enumerate(pairwise(edges), 1)})

    def value(self, name: str, value: Value) -> str:
        """A formula, or the path of a time variable's file."""
        if not isinstance(value, list | tuple):
            return formula_text(value)  # type: ignore[arg-type]
        # Gadget needs a row for the first step, where the last of the earlier rows holds.
        by_time = {max((year, step), self.first): formula for year, step, formula in value if (year, step) <= self.last}
        rows = [line(str(year), step, formula_text(formula)) for (year, step), formula in by_time.items()]
        return self.add("Modelfiles", f"{name}.timevariable", ["variable", "timedata", *rows])

    def values(self, name: str, values: Iterable[Value]) -> list[str]:
        return [self.value(name, value) for value in values]

    def function(self, name: str, function: Function) -> list[str]:
        return [function.name, *self.values(name, function.parameters)]

    def suitability(self, name: str, by_prey: Mapping[str, Function]) -> list[str]:
        owner = f"{name}.suitability"
        rows = [line(name_text(prey), "function", *self.function(owner, own)) for prey, own in by_prey.items()]
        return ["suitability", *rows]
