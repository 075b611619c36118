"""The model matrix of a formula."""

from __future__ import annotations

from copy import copy
from dataclasses import replace

import numpy as np
import pandas as pd

from torchstock.errors import InputError
from torchstock.regression.columns import MAX_COLUMNS, Knots, Smooth, parametric
from torchstock.regression.formula import Formula, label_of

MAX_ENTRIES = 500_000_000
_ALIASED = 1e-7  # the share of a column's norm that must be new for it to be kept, as in R's lm


class ModelMatrix:
    """X [row, column], with the penalised columns first. Their penalty is λ times the identity, for each smooth's λ.

    The other columns are scaled to a root mean square of 1, and those that earlier ones determine are left out.

    Attributes:
        fitted: X for the data that it was built from.
        labels, smooth_labels: of the terms, and of the smooths among them, which come first.
        terms: [column], the number of each column's term.
        penalised: how many columns are.
        names, scale: of the unpenalised columns; a coefficient over its scale is in the data's units.
    """

    def __init__(self, formula: Formula, data: pd.DataFrame, knots: Knots | None = None) -> None:
        smoothed = {node.source for smooth in formula.smooths for node in smooth.variables}
        if unused := set(knots or {}) - smoothed:
            raise InputError(f"there are knots for {min(unused)}, which is in no smooth; remove them")
        self.formula = formula
        self._parametric = parametric(formula.products, data)
        self._smooths = [Smooth(term, data, knots or {}) for term in formula.smooths]
        self.smooth_labels = [label for smooth in self._smooths for label in smooth.labels]
        self.labels = [*self.smooth_labels, *map(label_of, formula.products)]
        blocks = [block for smooth in self._smooths for block in smooth.fitted]
        self._ranks = [smooth.rank for smooth in self._smooths for _ in smooth.labels]
        self.penalised = sum(self._ranks)

        owners, names = self._unpenalised_columns(blocks)
        _check_size(self.penalised + len(names), len(data))
        penalised, free = self._parts(blocks, data)
        self._kept = _independent(free)
        kept = free[:, self._kept]
        # How the kept columns determine the others. New data must obey the same relations.
        self._aliases = np.linalg.lstsq(kept, free[:, ~self._kept], rcond=None)[0]
        self.names = [name for name, is_kept in zip(names, self._kept, strict=True) if is_kept]
        self.scale = np.sqrt((kept**2).mean(0))
        penalised_owners = np.repeat(range(len(blocks)), self._ranks)
        self.terms = np.append(penalised_owners, np.array(owners)[self._kept]).astype(int)
        self.fitted = np.c_[penalised, kept / self.scale]

    def _unpenalised_columns(self, blocks: list[np.ndarray]) -> tuple[list[int], list[str]]:
        """Each one's term and name: the parametric columns, then the smooths' null spaces, which have no names."""
        owners = []
        names = []
        for number, interaction in enumerate(self._parametric, start=len(blocks)):
            owners += [number] * len(interaction.names)
            names += [name or "(Intercept)" for name in interaction.names]
        for number, (block, rank) in enumerate(zip(blocks, self._ranks, strict=True)):
            unpenalised = block.shape[1] - rank
            owners += [number] * unpenalised
            names += [""] * unpenalised
        return owners, names

    def _parts(self, blocks: list[np.ndarray], data: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        """The penalised columns and the others, from each smooth's block [row, column]."""
        empty = np.empty((len(data), 0))  # either part may have no columns
        penalised = [empty]
        free = [empty, *(interaction(data) for interaction in self._parametric)]
        for block, rank in zip(blocks, self._ranks, strict=True):
            penalised.append(block[:, :rank])
            free.append(block[:, rank:])
        return np.hstack(penalised), np.hstack(free)

    def __call__(self, data: pd.DataFrame) -> np.ndarray:
        """X for other data."""
        complete = replace(self.formula, groups=[]).complete(data)
        if not complete.all():
            raise InputError(f"row {data.index[np.argmin(complete)]} lacks a variable of the model; fill it in")
        blocks = [block for smooth in self._smooths for block in smooth(data)]
        penalised, free = self._parts(blocks, data)
        kept = free[:, self._kept]
        others = free[:, ~self._kept]
        # A row that breaks the relations among the fitted columns would need a coefficient that was left out.
        mismatch = np.abs(kept @ self._aliases - others)
        tolerance = 1e-5 * (1 + np.abs(kept) @ np.abs(self._aliases))
        lost = (mismatch > tolerance).any(1)
        if lost.any():
            problem = f"row {data.index[np.argmax(lost)]} has a combination of levels that no fitted row determines"
            raise InputError(f"{problem}; drop the interaction, or make it random")
        return np.c_[penalised, kept / self.scale]

    def reordered(self, order: np.ndarray) -> ModelMatrix:
        """The same columns, with the fitted rows in this order."""
        other = copy(self)
        other.fitted = self.fitted[order]
        return other

    def columns_of(self, labels: list[str]) -> np.ndarray:
        """[column], whether it belongs to one of these terms."""
        if unknown := [label for label in labels if label not in self.labels]:
            raise InputError(f"the model has no term {unknown[0]}; it has {', '.join(self.labels)}")
        return np.isin(self.terms, [self.labels.index(label) for label in labels])


def _check_size(columns: int, rows: int) -> None:
    if not 0 < columns <= MAX_COLUMNS or columns * rows > MAX_ENTRIES:
        limits = f"1 to {MAX_COLUMNS} columns and {MAX_ENTRIES:,} entries"
        raise InputError(f"the model matrix would have {columns} columns and {rows} rows; the limits are {limits}")


def _independent(matrix: np.ndarray) -> np.ndarray:
    """[column], whether it adds something to those before it."""
    # R of the QR factors has the same relations among its columns, and far fewer rows.
    reduced = np.asarray(np.linalg.qr(matrix, mode="r")) if matrix.size else matrix
    basis = np.empty((len(reduced), 0))
    kept = np.zeros(matrix.shape[1], dtype=bool)
    for number, column in enumerate(reduced.T):
        # Gram–Schmidt, twice, since once leaves rounding errors along the basis.
        rest = column - basis @ (basis.T @ column)
        rest -= basis @ (basis.T @ rest)
        norm = np.linalg.norm(rest)
        if norm > _ALIASED * np.linalg.norm(column):
            basis = np.c_[basis, rest / norm]
            kept[number] = True
    return kept
