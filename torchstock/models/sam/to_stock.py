"""From a SAM model's tensors back to a stock."""

from __future__ import annotations

from collections.abc import Mapping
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
    years, ages, described = structure["years"], structure["ages"], structure["fleets"]
    with np.errstate(over="ignore"):  # counts of tags are not logs
        observed = np.where(np.isnan(arrays["observed"]), np.nan, 1.0) if template else np.exp(arrays["observed"])
    outlines = [(each["years"], each["ages"]) for each in described]
    cells = observation_cells(outlines, structure.get("biology_cells", 0))
    fleets = []
    for number, (each, table) in enumerate(zip(described, cells, strict=True)):
        # A catch fleet gets back the void ages that it takes to span the stock's.
        columns = ages if each["kind"] == "catch" else each["ages"]
        places = [columns.index(age) for age in each["ages"]]
        if template and "gaps" in each:
            observed[table] = 1.0
            observed[table[0, 0]] = np.nan if each["gaps"] else 1.0
        values, variances = (
            pd.DataFrame(x, each["years"], each["ages"]).reindex(columns=columns)
            for x in (observed[table], arrays.get(f"observer_{number}.variance", np.nan))
        )
        extras: dict[str, Any] = {"variances": variances if variances.notna().any(axis=None) else None}
        extras["covariances"] = {}
        for year, matrix in zip(each["years"], arrays.get(f"observer_{number}.matrices", ()), strict=False):
            if not np.isnan(matrix).any():
                extras["covariances"][year] = np.eye(len(columns))
                extras["covariances"][year][np.ix_(places, places)] = matrix
        for key in CATCH_TABLES if each["kind"] == "catch" else ():
            found = pd.DataFrame(arrays[f"population.{key}"][number], years, ages)
            extras[key] = found if key == "catch_weight" or found.notna().any(axis=None) else None
        fleets.append(Fleet(each["name"], each["kind"], values, each["time"], parts=each.get("parts", ()), **extras))
    biology = {key: pd.DataFrame(arrays[f"population.{key}"], years, ages) for key in BIOLOGY}
    return Stock(name, fleets, **biology, tags=_tags(structure, arrays))


def _tags(structure: dict[str, Any], arrays: dict[str, np.ndarray]) -> pd.DataFrame | None:
    """Only the product of the numbers released and scanned is kept."""
    if "tags" not in structure:
        return None
    exposure = np.exp(arrays["tagging.exposure"])
    return pd.DataFrame(structure["tags"]).assign(
        scanned=exposure, released=1, recaptured=arrays["observed"][-len(exposure) :]
    )
