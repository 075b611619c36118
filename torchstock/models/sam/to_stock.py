"""From a SAM model's tensors back to a stock."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from torchstock.data.stock import BIOLOGY, CATCH_TABLES, Fleet, Stock
from torchstock.engine.batched import to_numpy
from torchstock.models.sam.cells import observation_cells


def stock_from(name: str, structure: dict[str, Any], tensors: Mapping[str, Tensor], template: bool = False) -> Stock:
    """The first member's stock. A `template` has ones for observations, so that it is valid whatever was masked."""
    arrays = {key: to_numpy(tensor[0]) for key, tensor in tensors.items()}
    described = structure["fleets"]
    outlines = [(fleet["years"], fleet["ages"]) for fleet in described]
    cells = observation_cells(outlines, structure.get("biology_cells", 0))

    fleets = []
    for number, places in enumerate(cells):
        log_values = arrays["observed"][places]
        with np.errstate(over="ignore"):  # a simulation may have run away
            values = _placeholders(described[number], log_values) if template else np.exp(log_values)
        fleets.append(_fleet(structure, arrays, number, values))
    biology = {key: _by_year_and_age(arrays[f"population.{key}"], structure) for key in BIOLOGY}
    return Stock(name, fleets, **biology, tags=_tags(structure, arrays))


def _by_year_and_age(values: np.ndarray | float, outline: dict[str, Any]) -> pd.DataFrame:
    return pd.DataFrame(values, outline["years"], outline["ages"])


def _unless_empty(table: pd.DataFrame) -> pd.DataFrame | None:
    return table if table.notna().any(axis=None) else None


def _placeholders(described: dict[str, Any], log_values: np.ndarray) -> np.ndarray:
    """Ones [year, age]."""
    if "gaps" not in described:
        return np.where(np.isnan(log_values), np.nan, 1.0)
    # Unusual errors have extra states if the stock's own data had a gap, whatever a study has masked since.
    ones = np.ones(log_values.shape)
    if described["gaps"]:
        ones[0, 0] = np.nan
    return ones


def _fleet(structure: dict[str, Any], arrays: dict[str, np.ndarray], number: int, values: np.ndarray) -> Fleet:
    described = structure["fleets"][number]
    is_catch = described["kind"] == "catch"
    # A catch fleet gets back the void ages that it takes to span the stock's.
    ages = structure["ages"] if is_catch else described["ages"]
    variances = _by_year_and_age(arrays.get(f"observer_{number}.variance", np.nan), described)
    catch_tables = _catch_tables(structure, arrays, number) if is_catch else {}
    return Fleet(
        described["name"],
        described["kind"],
        _by_year_and_age(values, described).reindex(columns=ages),
        described["time"],
        parts=described.get("parts", ()),
        variances=_unless_empty(variances.reindex(columns=ages)),
        covariances=_covariances(described, arrays.get(f"observer_{number}.matrices", ()), ages),
        **catch_tables,
    )


def _covariances(described: dict[str, Any], matrices: Iterable[np.ndarray], ages: list[int]) -> dict[int, np.ndarray]:
    """The supplied correlations by year, over `ages`. A void age is independent of the others."""
    observed = [ages.index(age) for age in described["ages"]]
    covariances = {}
    for year, matrix in zip(described["years"], matrices, strict=False):
        if not np.isnan(matrix).any():
            whole = np.eye(len(ages))
            whole[np.ix_(observed, observed)] = matrix
            covariances[year] = whole
    return covariances


def _catch_tables(structure: dict[str, Any], arrays: dict[str, np.ndarray], number: int) -> dict[str, Any]:
    """A catch fleet always has catch weights, but the other tables only if they hold a value."""
    tables = {}
    for key in CATCH_TABLES:
        table = _by_year_and_age(arrays[f"population.{key}"][number], structure)
        tables[key] = table if key == "catch_weight" else _unless_empty(table)
    return tables


def _tags(structure: dict[str, Any], arrays: dict[str, np.ndarray]) -> pd.DataFrame | None:
    """Only the product of the numbers released and scanned is kept."""
    if "tags" not in structure:
        return None
    exposure = np.exp(arrays["tagging.exposure"])
    recaptured = arrays["observed"][-len(exposure) :]
    return pd.DataFrame(structure["tags"]).assign(scanned=exposure, released=1, recaptured=recaptured)
