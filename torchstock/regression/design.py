"""The model matrix of a formula."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from torchstock.errors import InputError
from torchstock.regression.columns import MAX_COLUMNS, Knots, Smooth, parametric
from torchstock.regression.formula import Formula, label_of

MAX_ENTRIES = 500_000_000
_ALIASED = 1e-7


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
        if unused := set(knots or {}) - {node.source for smooth in formula.smooths for node in smooth.variables}:
            raise InputError(f"there are knots for {min(unused)}, which is in no smooth; remove them")
        self.formula = formula
        self._parametric = parametric(formula.products, data)
        self._smooths = [Smooth(term, data, knots or {}) for term in formula.smooths]
        self.smooth_labels = [label for smooth in self._smooths for label in smooth.labels]
        self.labels = [*self.smooth_labels, *map(label_of, formula.products)]
        blocks = [block for smooth in self._smooths for block in smooth.fitted]
        self._ranks = [smooth.rank for smooth in self._smooths for _ in smooth.labels]
        self.penalised = sum(self._ranks)

        owners = [len(blocks) + number for number, each in enumerate(self._parametric) for _ in each.names]
        names = [name or "(Intercept)" for each in self._parametric for name in each.names]
        for number, (block, rank) in enumerate(zip(blocks, self._ranks, strict=True)):
            owners += [number] * (block.shape[1] - rank)
            names += [""] * (block.shape[1] - rank)
        size = self.penalised + len(names)
        if not 0 < size <= MAX_COLUMNS or size * len(data) > MAX_ENTRIES:
            limits = f"1 to {MAX_COLUMNS} columns and {MAX_ENTRIES:,} entries"
            raise InputError(
                f"the model matrix would have {size} columns and {len(data)} rows; the limits are {limits}"
            )
        penalised, free = self._parts(blocks, data)
        self._kept = _independent(free)
        self._aliases = np.linalg.lstsq(free[:, self._kept], free[:, ~self._kept], rcond=None)[0]
        self.names = [name for name, kept in zip(names, self._kept, strict=True) if kept]
        self.scale = np.sqrt((free[:, self._kept] ** 2).mean(0))
        self.terms = np.append(np.repeat(range(len(blocks)), self._ranks), np.array(owners)[self._kept]).astype(int)
        self.fitted = np.c_[penalised, free[:, self._kept] / self.scale]

    def _parts(self, blocks: list[np.ndarray], data: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        pairs, empty = list(zip(blocks, self._ranks, strict=True)), np.empty((len(data), 0))
        free = [*(each(data) for each in self._parametric), *(block[:, rank:] for block, rank in pairs)]
        return np.hstack([empty, *(block[:, :rank] for block, rank in pairs)]), np.hstack([empty, *free])

    def __call__(self, data: pd.DataFrame) -> np.ndarray:
        """X for other data."""
        if not (complete := replace(self.formula, groups=[]).complete(data)).all():
            raise InputError(f"row {data.index[np.argmin(complete)]} lacks a variable of the model; fill it in")
        penalised, free = self._parts([block for smooth in self._smooths for block in smooth(data)], data)
        kept, others = free[:, self._kept], free[:, ~self._kept]
        lost = (np.abs(kept @ self._aliases - others) > 1e-5 * (1 + np.abs(kept) @ np.abs(self._aliases))).any(1)
        if lost.any():
            problem = f"row {data.index[np.argmax(lost)]} has a combination of levels that no fitted row determines"
            raise InputError(f"{problem}; drop the interaction, or make it random")
        return np.c_[penalised, kept / self.scale]

    def columns_of(self, labels: list[str]) -> np.ndarray:
        """[column], whether it belongs to one of these terms."""
        if unknown := [label for label in labels if label not in self.labels]:
            raise InputError(f"the model has no term {unknown[0]}; it has {', '.join(self.labels)}")
        return np.isin(self.terms, [self.labels.index(label) for label in labels])


def _independent(matrix: np.ndarray) -> np.ndarray:
    """[column], whether it adds something to those before it."""
    reduced = np.asarray(np.linalg.qr(matrix, mode="r")) if matrix.size else matrix
    basis, kept = np.empty((len(reduced), 0)), np.zeros(matrix.shape[1], dtype=bool)
    for number, column in enumerate(reduced.T):
        rest = column - basis @ (basis.T @ column)
        rest -= basis @ (basis.T @ rest)
        if np.linalg.norm(rest) > _ALIASED * np.linalg.norm(column):
            basis, kept[number] = np.c_[basis, rest / np.linalg.norm(rest)], True
    return kept
