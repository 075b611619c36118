"""What an R formula asks for: parametric terms, smooths, random intercepts and offsets."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from torchstock.errors import InputError
from torchstock.regression.syntax import Syntax, column_of, is_factor, parse

MAX_TERMS = 200
BASES = ("tp", "ts", "cc", "re")

Product = tuple[Syntax, ...]
"""An interaction of variables; the empty one is the intercept."""


@dataclass(frozen=True)
class SmoothTerm:
    """s(variables, bs = basis, k = rank, by = by), as in mgcv."""

    variables: tuple[Syntax, ...]
    basis: str
    rank: int | None
    by: Syntax | None

    @property
    def label(self) -> str:
        names = ",".join(variable.source for variable in self.variables)
        by = f":{self.by.source}" if self.by else ""
        return f"s({names}){by}"


@dataclass
class Formula:
    """`groups` are the factors of the random intercepts, written (1 | group)."""

    response: Syntax | None
    products: list[Product] = field(default_factory=lambda: [()])
    smooths: list[SmoothTerm] = field(default_factory=list)
    groups: list[Product] = field(default_factory=list)
    offsets: list[Syntax] = field(default_factory=list)

    def variables(self) -> list[Syntax]:
        """Every expression on the right."""
        found = [node for product in (*self.products, *self.groups) for node in product]
        found += [node for smooth in self.smooths for node in (*smooth.variables, smooth.by) if node]
        return list(dict.fromkeys([*found, *self.offsets]))

    def complete(self, data: pd.DataFrame) -> np.ndarray:
        """[row], whether every variable on the right is there."""
        if not isinstance(data, pd.DataFrame) or not data.columns.is_unique:
            raise InputError("the data must be a DataFrame in which each column has its own name")
        complete = np.ones(len(data), dtype=bool)
        for node in self.variables():
            column = column_of(node, data)
            if not is_factor(column) and np.isinf(column).any():
                raise InputError(f"{node.source} is infinite in row {np.isinf(column).idxmax()}; correct that row")
            complete &= column.notna().to_numpy()
        return complete

    def offset(self, data: pd.DataFrame) -> np.ndarray:
        return sum((numbers_of(node, data) for node in self.offsets), np.zeros(len(data)))


def numbers_of(node: Syntax, data: pd.DataFrame) -> np.ndarray:
    column = column_of(node, data)
    if is_factor(column):
        raise InputError(f"{node.source} must be numbers, but holds text or a factor; convert that column")
    return column.to_numpy(float)


def label_of(product: Product) -> str:
    return ":".join(node.source for node in product) or "(Intercept)"


def read_formula(text: str) -> Formula:
    """`y ~ terms`, or the terms alone."""
    tree = parse(text.lstrip().removeprefix("~") if isinstance(text, str) else text)
    if tree.kind == "~":
        response, terms = tree.parts
    else:
        response = None
        terms = tree
    formula = Formula(response)
    _add(formula, terms)
    # As in R, main effects come before interactions.
    formula.products.sort(key=len)
    return formula


def _add(formula: Formula, node: Syntax, removing: bool = False) -> None:
    """Add the terms under `node` to the formula, or take them out of it."""
    inner = node.parts[0] if node.kind == "brackets" else node
    if node.kind == "negative":
        _add(formula, node.parts[0], not removing)
    elif node.kind in ("+", "-"):
        left, right = node.parts
        _add(formula, left, removing)
        _add(formula, right, not removing if node.kind == "-" else removing)
    elif node.kind == "number" and node.value in (0, 1):
        # "+ 1" and "- 0" ask for an intercept; "- 1" and "+ 0" drop it.
        has_intercept = node.value == (0 if removing else 1)
        formula.products = [product for product in formula.products if product]
        if has_intercept:
            formula.products.insert(0, ())
    elif removing:
        gone = [set(product) for product in _products(node)]
        formula.products = [product for product in formula.products if set(product) not in gone]
    elif inner.kind == "|":
        if inner.parts[0].source != "1":
            raise InputError(f"{node.source} is not supported; only random intercepts are, as in (1 | area)")
        formula.groups = _distinct([*formula.groups, *_products(inner.parts[1])])
    elif node.kind == "call" and node.value == "s":
        formula.smooths = list(dict.fromkeys([*formula.smooths, _smooth(node)]))
    elif node.kind == "call" and node.value == "offset" and len(node.parts) == 1:
        formula.offsets.append(node.parts[0])
    else:
        formula.products = _distinct([*formula.products, *_products(node)])


def _distinct(products: list[Product]) -> list[Product]:
    """Without repeats: a:b is b:a, and a:a is a."""
    if len(products) > MAX_TERMS:
        raise InputError(f"the formula expands to over the limit of {MAX_TERMS} terms; simplify it")
    found: dict[frozenset[Syntax], Product] = {}
    for product in products:
        found.setdefault(frozenset(product), tuple(dict.fromkeys(product)))
    return list(found.values())


def _products(node: Syntax) -> list[Product]:
    """a*b is a + b + a:b, and a/b is a + a:b."""
    if node.kind in ("name", "call"):
        return [(node,)]
    if node.kind == "brackets":
        return _products(node.parts[0])
    if node.kind not in ("+", ":", "*", "/"):
        raise InputError(f"{node.source} is not supported as a term; for arithmetic write I({node.source})")
    left, right = map(_products, node.parts)
    if node.kind == "+":
        return _distinct([*left, *right])
    if node.kind == "/":
        outer = tuple(variable for product in left for variable in product)
        nested = [outer + product for product in right]
        return _distinct([*left, *nested])
    crossed = [first + second for first in left for second in right]
    if node.kind == ":":
        return _distinct(crossed)
    return _distinct([*left, *right, *crossed])


def _smooth(node: Syntax) -> SmoothTerm:
    variables = tuple(part for part in node.parts if part.kind != "keyword")
    options = {part.value: part.parts[0] for part in node.parts if part.kind == "keyword"}
    if unknown := set(options) - {"bs", "k", "by"}:
        raise InputError(f"the option {min(unknown)} of {node.source} is not supported; s takes bs, k and by")
    basis = options["bs"].value if "bs" in options else "tp"
    rank = options.get("k")
    if basis not in BASES:
        raise InputError(f"the basis of {node.source} is not supported; choose bs from {', '.join(BASES)}")
    if rank is not None and not (rank.kind == "number" and rank.value.is_integer() and basis != "re"):
        raise InputError(f"k in {node.source} must be a whole number, and a random effect takes none")
    most_variables = {"cc": 1, "re": MAX_TERMS}.get(basis, 2)
    if not 1 <= len(variables) <= most_variables:
        raise InputError(f"{node.source} is not supported; a thin plate takes one or two variables, and cc takes one")
    return SmoothTerm(variables, basis, None if rank is None else int(rank.value), options.get("by"))
