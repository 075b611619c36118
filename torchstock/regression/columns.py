"""The columns that one term of a formula gives, for the data it was built from and for new data."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import null_space

from torchstock.data.accounting import spelt_two_ways
from torchstock.data.cells import as_integer, is_number, shown
from torchstock.errors import InputError, warn
from torchstock.regression.formula import Product, SmoothTerm, numbers_of
from torchstock.regression.splines import Cyclic, ThinPlate
from torchstock.regression.syntax import Syntax, column_of, is_factor

MAX_COLUMNS = 2000
_MOSTLY = 0.8  # text of which this share reads as numbers was probably meant as numbers
Knots = Mapping[str, Sequence[float]]


def level_name(level: Any) -> str:
    """2011, 2011.0 and "2011" are one level."""
    return str(int(level)) if isinstance(level, float) and level.is_integer() else str(level)


class Categories:
    """A variable's levels, in the order of its categories or else sorted."""

    def __init__(self, node: Syntax, data: pd.DataFrame) -> None:
        self.node = node
        present = column_of(node, data).astype("category").cat.remove_unused_categories()
        self.levels = pd.Index(dict.fromkeys(map(level_name, present.cat.categories)))
        if len(self.levels) < 2:
            raise InputError(f"the factor {node.source} has only the level {self.levels[0]}; leave it out of the model")
        if pair := spelt_two_ways(self.levels):
            warn(f"{node.source} has both {shown(pair[0])} and {shown(pair[1])}, which are taken as different levels")

    def codes(self, data: pd.DataFrame, strict: bool) -> np.ndarray:
        """[row]; a new level is −1 or, if `strict`, an error."""
        places, given = pd.factorize(column_of(self.node, data))
        codes = self.levels.get_indexer([level_name(each) for each in given])[places]
        if strict and (codes < 0).any():
            row = int(np.argmin(codes))
            problem = f"{self.node.source} is {level_name(given[places[row]])} in row {data.index[row]}"
            raise InputError(f"{problem}, but no fitted row has that level; merge it with another, or make it random")
        return codes


def _warn_of_numbers_as_text(node: Syntax, column: pd.Series) -> None:
    """One cell such as "<5", or decimal commas, would turn a slope into a level for each value."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return
    rows = column.astype(str).str.strip().value_counts()
    labels = sorted(rows.index)
    words = [label for label in labels if not is_number(label)]
    # Whole numbers alone may well be names, as of years or ships.
    odd = words or [label for label in labels if as_integer(label) is None]
    numeric_share = 1 - rows[words].sum() / len(column)
    if odd and numeric_share >= _MOSTLY:
        problem = f"{node.source} is text, as in {shown(odd[0])}, so it is taken as a factor"
        warn(f"{problem}; make it numbers, or write factor({node.source})")


class Interaction:
    """The products of numeric variables and factors' indicators. The factors in `contrasted` lose their first level."""

    def __init__(
        self, product: Product, data: pd.DataFrame, contrasted: Sequence[Syntax] = (), strict: bool = True
    ) -> None:
        self.product = product
        self.contrasted = contrasted
        self.strict = strict
        self.factors = {node: Categories(node, data) for node in product if is_factor(column_of(node, data))}
        if math.prod(len(factor.levels) for factor in self.factors.values()) > MAX_COLUMNS:
            label = ":".join(node.source for node in product)
            raise InputError(f"{label} has over the limit of {MAX_COLUMNS} columns; is a number stored as text?")
        if strict:
            for node in self.factors:
                _warn_of_numbers_as_text(node, column_of(node, data))
        # As in R, the first variable's levels run fastest.
        self.names = [""]
        for node in product:
            levels = self.factors[node].levels[self._first_level(node) :] if node in self.factors else [""]
            self.names = [f"{name}:{node.source}{level}".lstrip(":") for level in levels for name in self.names]

    def _first_level(self, node: Syntax) -> int:
        """The first of a factor's levels that has a column."""
        return 1 if node in self.contrasted else 0

    def _columns_of(self, node: Syntax, data: pd.DataFrame) -> np.ndarray:
        """[row, column] of one variable: its values, or its levels' indicators."""
        if node not in self.factors:
            return numbers_of(node, data)[:, None]
        factor = self.factors[node]
        wanted = np.arange(self._first_level(node), len(factor.levels))
        return factor.codes(data, self.strict)[:, None] == wanted

    def __call__(self, data: pd.DataFrame) -> np.ndarray:
        matrix = np.ones((len(data), 1))
        for node in self.product:
            columns = self._columns_of(node, data)
            matrix = (columns[:, :, None] * matrix[:, None]).reshape(len(data), -1)
        return matrix


def parametric(products: Sequence[Product], data: pd.DataFrame) -> list[Interaction]:
    """Treatment contrasts by R's rule: a factor keeps all its levels where the term without it is absent."""
    seen: list[set[Syntax]] = []
    found = []
    for product in products:
        contrasted = [node for node in product if set(product) - {node} in seen]
        interaction = Interaction(product, data, contrasted)
        found.append(interaction)
        seen.append(set(product))
        # A factor's main effect spans the intercept, so later factors are contrasted even in a model without one.
        if len(product) == 1 and interaction.factors:
            seen.append(set())
    return found


class Smooth:
    """A smooth, centred and then rotated so that its penalty is the identity on its first `rank` columns.

    A factor `by` gives it a copy for each level; `labels` names the copies.
    """

    def __init__(self, term: SmoothTerm, data: pd.DataFrame, knots: Knots) -> None:
        self.term = term
        by = None if term.by is None else column_of(term.by, data)
        self.factor = Categories(term.by, data) if term.by is not None and is_factor(by) else None
        if self.factor is None:
            self.labels = [term.label]
        else:
            self.labels = [term.label + level for level in self.factor.levels]
        if term.basis == "re":
            self.effects = Interaction(term.variables, data, strict=False)
            self.rank = len(self.effects.names)
            self.fitted = self(data)
            return
        try:
            self.spline = self._spline(data, knots)
        except InputError as error:
            raise InputError(f"{term.label} {error}") from None
        # A smooth times a varying number cannot be mistaken for the intercept, so it keeps its mean.
        centred = by is None or self.factor is not None or by.nunique() == 1
        self.rank, self.rotation = self._whitened(centred)
        self.fitted = self._copies(self.spline.fitted @ self.rotation, data)

    def _whitened(self, centred: bool) -> tuple[int, np.ndarray]:
        """The penalty's rank, and the map from the spline's basis to one in which the penalty is the identity."""
        size = len(self.spline.penalty)
        constraint = null_space(self.spline.fitted.mean(0)[None]) if centred else np.eye(size)
        values, vectors = np.linalg.eigh(constraint.T @ self.spline.penalty @ constraint)
        # Largest first, so that the penalty's null space comes last.
        values = values[::-1]
        vectors = vectors[:, ::-1]
        rank = min(size - self.spline.free, len(values))
        scale = np.append(values[:rank] ** -0.5, np.ones(len(values) - rank))
        return rank, constraint @ vectors * scale

    def _points(self, data: pd.DataFrame) -> np.ndarray:
        return np.column_stack([numbers_of(node, data) for node in self.term.variables])

    def _spline(self, data: pd.DataFrame, knots: Knots) -> ThinPlate | Cyclic:
        names = [node.source for node in self.term.variables]
        given = [np.asarray(knots[name], dtype=float) for name in names if name in knots]
        own = None
        if given:
            is_complete = len(given) == len(names) and len({len(each) for each in given}) == 1
            if not is_complete or not np.isfinite(given).all():
                raise InputError("needs as many knots for each of its variables, all finite")
            own = np.column_stack(given)
        if self.term.basis == "cc":
            return Cyclic(self._points(data), self.term.rank, own)
        return ThinPlate(self._points(data), self.term.rank, self.term.basis == "ts", own)

    def _copies(self, basis: np.ndarray, data: pd.DataFrame) -> list[np.ndarray]:
        if self.factor is not None:
            codes = self.factor.codes(data, strict=True)
            return [basis * (codes == level)[:, None] for level in range(len(self.labels))]
        if self.term.by is None:
            return [basis]
        return [basis * numbers_of(self.term.by, data)[:, None]]

    def __call__(self, data: pd.DataFrame) -> list[np.ndarray]:
        """[row, column] for each copy."""
        basis = self.effects(data) if self.term.basis == "re" else self.spline(self._points(data)) @ self.rotation
        return self._copies(basis, data)
