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

MAX_LENGTH = 5000
MAX_DEPTH = 100
_TOKEN = re.compile(
    r"""\s*(?:(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)|(?P<name>[^\W\d][\w.]*)|`(?P<quoted>[^`]+)`"""
    r"""|["'](?P<text>[^"']*)["']|(?P<sign>[<>=!]=|[-+*/:^~|(),=<>]))"""
)
# How tightly each operator binds, as in R.
_BINDING = {
    "~": 1,
    "|": 2,
    **dict.fromkeys(("<", ">", "<=", ">=", "==", "!="), 3),
    **dict.fromkeys(("+", "-"), 4),
    **dict.fromkeys(("*", "/"), 5),
    ":": 6,
    "^": 8,
}
_NEGATION_BINDING = 7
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
        self.text = text.rstrip()
        self.place = 0
        self.nesting = 0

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
        """Operands joined by the operators that bind more tightly than `binding`."""
        self.nesting += 1
        if self.nesting > MAX_DEPTH:
            raise InputError(f"the formula has over the limit of {MAX_DEPTH} levels of brackets; simplify it")
        left = self.operand()
        while True:
            sign = self.peek() or ""
            if _BINDING.get(sign, 0) <= binding:
                break
            self.take()
            # Powers group from the right, so the right side may hold another.
            right = self.expression(_BINDING[sign] - 1 if sign == "^" else _BINDING[sign])
            left = _joined(sign, left.source + sign + right.source, None, left, right)
        self.nesting -= 1
        return left

    def operand(self) -> Syntax:
        if self.peek() not in (None, "(", "-"):
            raise self.error()
        found = self.take()
        if found["sign"] == "-":
            inner = self.expression(_NEGATION_BINDING)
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
        self.take("(")
        arguments = [self.argument()]
        while self.peek() != ")":
            self.take(",")
            arguments.append(self.argument())
        self.take(")")
        return _joined("call", f"{name}({','.join(each.source for each in arguments)})", name, *arguments)

    def argument(self) -> Syntax:
        """An expression, or name = expression."""
        first = self.expression()
        if self.peek() != "=" or first.kind != "name":
            return first
        self.take()
        given = self.expression()
        return _joined("keyword", f"{first.source}={given.source}", first.value, given)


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
        return _named_column(node.value, data)
    is_known_call = node.kind == "call" and node.value in ("I", "factor", "as.factor", *_FUNCTIONS)
    is_operator = node.kind in ("brackets", *_OPERATORS)
    if not is_operator and not (is_known_call and len(node.parts) == 1):
        raise InputError(f"{node.source} is not supported in a formula; compute it as a column of the data")
    parts = [column_of(part, data) for part in node.parts]
    if node.kind == "brackets" or node.value == "I":
        return parts[0]
    if node.value in ("factor", "as.factor"):
        return parts[0].astype("category")
    return _arithmetic(node, parts)


def _named_column(name: str, data: pd.DataFrame) -> pd.Series:
    if name not in data.columns:
        close = difflib.get_close_matches(name, [str(each) for each in data.columns], n=1)
        remedy = f"did you mean {close[0]}?" if close else f"they have {', '.join(map(str, data.columns[:20]))}"
        raise InputError(f"the data have no column {name}; {remedy}")
    column = data[name]
    return column.astype(float) if column.dtype.kind in "iufb" else column


def _arithmetic(node: Syntax, parts: list[pd.Series]) -> pd.Series:
    """The node's operator or function, applied to the values of its parts."""
    if node.kind not in ("==", "!=") and any(map(is_factor, parts)):
        raise InputError(f"{node.source} does arithmetic on text or on a factor; give it numbers")
    parts = [part.astype(object) if is_factor(part) else part for part in parts]
    function = _OPERATORS.get(node.kind) or _FUNCTIONS[node.value]
    with np.errstate(all="ignore"):
        result = function(*parts).astype(float)
    # Missing input gives a missing result. Any other result that is not finite is an error in the data.
    given = pd.concat(parts, axis=1).notna().all(axis=1)
    bad = given & ~np.isfinite(result)
    if bad.any():
        raise InputError(f"{node.source} is not finite in row {bad.idxmax()}; correct that row or leave it out")
    return result.where(given)
