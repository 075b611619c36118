"""The text of an R formula as a tree, and arithmetic on columns. Nothing is ever evaluated as code."""

from __future__ import annotations

import difflib
import operator
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from torchstock.errors import InputError

MAX_LENGTH, MAX_DEPTH = 5000, 100
_TOKEN = re.compile(
    r"""\s*(?:(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)|(?P<name>[^\W\d][\w.]*)|`(?P<quoted>[^`]+)`"""
    r"""|["'](?P<text>[^"']*)["']|(?P<sign>[<>=!]=|[-+*/:^~|(),=<>]))"""
)
_BINDING = {"~": 1, "|": 2, **dict.fromkeys(("<", ">", "<=", ">=", "==", "!="), 3), "+": 4, "-": 4, "*": 5, "/": 5}
_BINDING |= {":": 6, "^": 8}
_OPERATORS: dict[str, Callable[..., Any]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "^": operator.pow,
    "<": operator.lt,
    ">": operator.gt,
    "<=": operator.le,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
    "negative": operator.neg,
}
_FUNCTIONS = {name: getattr(np, name) for name in ("log", "log10", "log1p", "exp", "sqrt", "abs", "sin", "cos")}


@dataclass(frozen=True)
class Syntax:
    """`kind` is number, text, name, call, keyword, brackets or an operator. `source` is its text without spaces."""

    kind: str
    source: str
    value: Any = None
    parts: tuple[Syntax, ...] = ()
    depth: int = 0


def _joined(kind: str, source: str, value: Any, *parts: Syntax) -> Syntax:
    depth = 1 + max((part.depth for part in parts), default=0)
    if depth > MAX_DEPTH:
        raise InputError(f"the formula has over the limit of {MAX_DEPTH} terms or levels of brackets; simplify it")
    return Syntax(kind, source, value, parts, depth)


class _FormulaParser:
    def __init__(self, text: str) -> None:
        self.text, self.place, self.nesting = text.rstrip(), 0, 0

    def error(self) -> InputError:
        rest = self.text[self.place :].strip()
        where = f"at {rest[:20]!r}" if rest else "at its end"
        return InputError(f"the formula cannot be read {where}; write it as in y ~ x + s(z, k = 6)")

    def peek(self) -> str | None:
        found = _TOKEN.match(self.text, self.place)
        return found["sign"] if found else None

    def take(self, sign: str | None = None) -> re.Match[str]:
        found = _TOKEN.match(self.text, self.place)
        if found is None or (sign and found["sign"] != sign):
            raise self.error()
        self.place = found.end()
        return found

    def expression(self, binding: int = 0) -> Syntax:
        self.nesting += 1
        if self.nesting > MAX_DEPTH:
            raise InputError(f"the formula has over the limit of {MAX_DEPTH} levels of brackets; simplify it")
        left = self.operand()
        while _BINDING.get(sign := self.peek() or "", 0) > binding:
            self.take()
            right = self.expression(_BINDING[sign] - (sign == "^"))
            left = _joined(sign, left.source + sign + right.source, None, left, right)
        self.nesting -= 1
        return left

    def operand(self) -> Syntax:
        if self.peek() not in (None, "(", "-"):
            raise self.error()
        found = self.take()
        if found["sign"] == "-":
            inner = self.expression(7)
            return _joined("negative", "-" + inner.source, None, inner)
        if found["sign"]:
            inner = self.expression()
            self.take(")")
            return _joined("brackets", f"({inner.source})", None, inner)
        if found["number"]:
            return Syntax("number", found["number"], float(found["number"]))
        if found["text"] is not None:
            return Syntax("text", f'"{found["text"]}"', found["text"])
        name = found["name"] or found["quoted"]
        return self.call(name) if self.peek() == "(" else Syntax("name", name, name)

    def call(self, name: str) -> Syntax:
        arguments: list[Syntax] = []
        while not arguments or self.peek() != ")":
            self.take("," if arguments else "(")
            argument = self.expression()
            if self.peek() == "=" and argument.kind == "name":
                self.take()
                given = self.expression()
                argument = _joined("keyword", f"{argument.source}={given.source}", argument.value, given)
            arguments.append(argument)
        self.take(")")
        return _joined("call", f"{name}({','.join(each.source for each in arguments)})", name, *arguments)


def parse(text: str) -> Syntax:
    if not isinstance(text, str) or len(text) > MAX_LENGTH:
        raise InputError(f"a formula is text of up to {MAX_LENGTH} characters, such as 'y ~ x + s(z)'")
    parser = _FormulaParser(text)
    tree = parser.expression()
    if parser.place < len(parser.text):
        raise parser.error()
    return tree


def is_factor(column: pd.Series) -> bool:
    return column.dtype.kind not in "iuf"


def column_of(node: Syntax, data: pd.DataFrame) -> pd.Series:
    """An expression's value in each row: floats, or the labels of a factor. Missing values stay missing."""
    if node.kind in ("number", "text"):
        return pd.Series(node.value, data.index)
    if node.kind == "name":
        if node.value not in data.columns:
            close = difflib.get_close_matches(node.value, [str(name) for name in data.columns], n=1)
            remedy = f"did you mean {close[0]}?" if close else f"they have {', '.join(map(str, data.columns[:20]))}"
            raise InputError(f"the data have no column {node.value}; {remedy}")
        column = data[node.value]
        return column.astype(float) if column.dtype.kind in "iufb" else column
    known = node.value in ("I", "factor", "as.factor", *_FUNCTIONS) and len(node.parts) == 1
    if node.kind not in ("brackets", *_OPERATORS) and not (node.kind == "call" and known):
        raise InputError(f"{node.source} is not supported in a formula; compute it as a column of the data")
    parts = [column_of(part, data) for part in node.parts]
    if node.kind == "brackets" or node.value == "I":
        return parts[0]
    if node.value in ("factor", "as.factor"):
        return parts[0].astype("category")
    if node.kind not in ("==", "!=") and any(map(is_factor, parts)):
        raise InputError(f"{node.source} does arithmetic on text or on a factor; give it numbers")
    parts = [part.astype(object) if is_factor(part) else part for part in parts]
    with np.errstate(all="ignore"):
        result = (_OPERATORS.get(node.kind) or _FUNCTIONS[node.value])(*parts).astype(float)
    given = pd.concat(parts, axis=1).notna().all(axis=1)
    if (bad := given & ~np.isfinite(result)).any():
        raise InputError(f"{node.source} is not finite in row {bad.idxmax()}; correct that row or leave it out")
    return result.where(given)
