"""Gadget's prefix formulas, parsed into trees. No text is ever run as code."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from functools import lru_cache
from typing import Any, NamedTuple

from torchstock.data.cells import is_number, shown

MAX_DEPTH = 100
TOKEN = re.compile(r"[()]|[^\s()]+")
SWITCH = re.compile(r"[A-Za-z0-9_.]+")
_MANY = math.inf
_ALIASES = {"ln": "log", "**": "power", "^": "power"}
ARGUMENTS: dict[str, tuple[int, float]] = {
    **dict.fromkeys(("+", "-", "*", "/", "and", "or"), (1, _MANY)),
    **dict.fromkeys(("exp", "log", "log10", "sqrt", "sin", "cos", "abs", "not"), (1, 1)),
    **dict.fromkeys(("<", ">", "="), (2, _MANY)),
    "power": (1, 2),
    "if": (3, 3),
    "pi": (0, 0),
}
"""The fewest and the most that each operator takes."""


class Switch(NamedTuple):
    name: str
    default: float


class Call(NamedTuple):
    operator: str
    arguments: tuple[Any, ...]


Tree = float | Switch | Call


class FormulaError(ValueError):
    """Its text says what is wrong and how to mend it; the caller knows where."""


def _number(token: str) -> float:
    if is_number(token) and "," not in token:
        value = float(token.lower().replace("d", "e"))  # Fortran writes 1d3
        if not math.isinf(value):
            return value
    remedy = "write a decimal point" if "," in token else "give a number, a #switch or a formula in brackets"
    raise FormulaError(f"{shown(token)} is not a number; {remedy}")


def _leaf(token: str) -> float | Switch:
    """A number, or a switch, which may have its default in front, as in 0.5#k."""
    if "#" not in token:
        return _number(token)
    default, _, name = token.partition("#")
    if not SWITCH.fullmatch(name):
        raise FormulaError(f"{shown(token)} is not a switch; name it with letters, digits, _ and . only")
    return Switch(name.casefold(), _number(default) if default else 1.0)


def _tree(first: str, tokens: Iterator[str], depth: int) -> Tree:
    if first != "(":
        return _leaf(first)
    if depth >= MAX_DEPTH:
        raise FormulaError(f"a formula is nested over the limit of {MAX_DEPTH} levels; simplify it")
    written = next(tokens, "").casefold()
    operator = _ALIASES.get(written, written)
    if operator not in ARGUMENTS:
        raise FormulaError(f"the operator {shown(written)} is not supported; choose from {' '.join(ARGUMENTS)}")
    arguments = []
    while (token := next(tokens, None)) != ")":
        if token is None:
            raise FormulaError("a formula lacks its closing bracket; add it")
        arguments.append(_tree(token, tokens, depth + 1))
    fewest, most = ARGUMENTS[operator]
    if not fewest <= len(arguments) <= most:
        raise FormulaError(f"{operator} cannot take {len(arguments)} argument(s); correct the formula")
    return Call(operator, tuple(arguments))


@lru_cache(maxsize=100_000)
def parse(formula: float | str) -> Tree:
    if not isinstance(formula, str):
        return float(formula)
    tokens = iter(TOKEN.findall(formula))
    tree = _tree(next(tokens, ""), tokens, 0)
    rest = next(tokens, None)
    if rest is not None:
        raise FormulaError(f"{shown(rest)} follows a complete formula; put the operator first, as in (* 0.001 #k)")
    return tree


def switches_of(tree: Tree) -> Iterator[Switch]:
    if isinstance(tree, Switch):
        yield tree
    elif isinstance(tree, Call):
        for argument in tree.arguments:
            yield from switches_of(argument)
