"""Replicates of a model's data, made by drawing its hauls or subdivisions anew and aggregating again."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from torchstock.engine.batched import to_numpy
from torchstock.errors import InputError
from torchstock.fitting import rng
from torchstock.gadget.model.component_data import Data
from torchstock.gadget.model.gadget import Gadget
from torchstock.gadget.warehouse.aggregation import Aggregation, aggregations
from torchstock.gadget.warehouse.samples import Warehouse

UNITS = ("hauls", "subdivisions")
_STREAM = 11


def drawn_weights(strata: np.ndarray, uniform: np.ndarray) -> np.ndarray:
    """[unit], how much each counts in a replicate. `strata` [unit] are numbered from 0.

    A stratum's n units are stood for by n − 1 draws, each of weight n / (n − 1), which gives a mean its right
    variance (Rao and Wu 1988). A unit alone in its stratum keeps the weight 1.
    """
    sizes = np.bincount(strata)
    order = np.argsort(strata, kind="stable")
    firsts = sizes.cumsum() - sizes  # where each stratum begins in `order`
    picks = order[firsts[strata] + (uniform * sizes[strata]).astype(int)]
    weights = (sizes / np.maximum(sizes - 1, 1))[strata]
    weights[order[firsts[sizes > 1]]] = 0.0
    return np.bincount(picks, weights, len(strata))


def _units(hauls: pd.DataFrame, unit: str) -> tuple[np.ndarray, np.ndarray]:
    """The unit of each haul of all warehouses, and the stratum of each unit."""
    if unit == "subdivisions":
        if (hauls["subdivision"] == "").any():
            raise InputError("a haul has no subdivision; give each one, or resample the hauls")
        # A subdivision is drawn once for all years, and for all the warehouses that know it by that name.
        units = hauls.groupby(["area", "subdivision"]).ngroup().to_numpy()
        strata = hauls.groupby("area").ngroup()
    else:
        units = np.arange(len(hauls))
        # Subdivisions that have sizes are the strata of the index, and so of the draws.
        within = hauls["subdivision"].where(hauls["size"].notna(), "") if "size" in hauls else ""
        strata = hauls.assign(within=within).groupby(["warehouse", "time", "area", "within"]).ngroup()
    return units, strata.groupby(units).first().to_numpy()


class _Resampled(NamedTuple):
    """One component: its `cells` among the model's, its `times` among the aggregation's, and its hauls among all."""

    aggregation: Aggregation
    cells: slice
    times: np.ndarray
    hauls: slice


def _times_of(part: Data, aggregation: Aggregation, observed: np.ndarray) -> np.ndarray:
    """Refuses data that are not those of the samples, since the replicates would then scatter about other values."""
    columns, is_usable = aggregation(np.ones(len(aggregation.hauls)))
    times = np.flatnonzero(is_usable)
    if np.array(aggregation.times)[times].tolist() == part.times:
        values = columns["value"][times].ravel()
        if (np.isclose(observed, values, rtol=1e-9, atol=0) | np.isnan(observed)).all():
            return times
    raise InputError(f"the data of {part.name} are not those of its samples; fit the model that aggregate gives")


class Resampling:
    """Of a single model, whose components in `sources` have the data that `aggregate` made from them."""

    def __init__(self, model: Gadget, sources: Mapping[str, Warehouse], unit: str) -> None:
        self.observed = to_numpy(model.observed[0])
        self.unit = unit
        by_position = aggregations(model.frame, sources)
        self.components: list[_Resampled] = []
        self.held: list[str] = []
        tables: list[pd.DataFrame] = []
        spans: dict[Warehouse, slice] = {}
        for number, part, cells in model.data_parts():
            if number not in by_position:
                self.held.append(part.name)
                continue
            aggregation, warehouse = by_position[number]
            if warehouse not in spans:
                first = sum(map(len, tables))
                spans[warehouse] = slice(first, first + len(aggregation.hauls))
                tables.append(aggregation.hauls.assign(warehouse=len(tables)))
            times = _times_of(part, aggregation, self.observed[cells])
            self.components.append(_Resampled(aggregation, cells, times, spans[warehouse]))
        hauls = pd.concat(tables, ignore_index=True)
        self.is_used = (hauls["time"] >= 0).to_numpy()
        self.units, self.strata = _units(hauls[self.is_used], unit)
        self.degrees = len(self.strata) - len(np.unique(self.strata))  # of freedom, in the spread within the strata
        if not self.degrees:
            raise InputError(f"each of the {unit} is alone in its stratum, so none can be drawn for another; add more")

    def data(self, stream: np.random.Generator) -> np.ndarray:
        """One replicate's `observed`. A step that is left without samples is masked."""
        weights = np.zeros(len(self.is_used))
        weights[self.is_used] = drawn_weights(self.strata, stream.random(len(self.strata)))[self.units]
        observed = self.observed.copy()
        for aggregation, cells, times, hauls in self.components:
            columns, is_usable = aggregation(weights[hauls])
            values = columns["value"][times]
            if "count" in columns:
                # A mean keeps its count and sd, which are its weight. So it must keep a value too.
                values = np.where(columns["count"][times] > 0, values, self.observed[cells].reshape(values.shape))
            values[~is_usable[times]] = np.nan
            observed[cells] = values.ravel()
        return np.where(np.isnan(self.observed), np.nan, observed)

    def replicates(self, model: Gadget, seed: int, numbers: Sequence[int]) -> Gadget:
        """The model as these members."""
        observed = rng.draws([seed, _STREAM], numbers, self.data, model.observed)
        return model.select([0] * len(numbers), numbers).with_observed(observed)

    def fingerprint(self) -> str:
        """Tells apart two sets of samples with the same sums, for a study that is resumed."""
        replicate = self.data(np.random.default_rng(0)).astype(np.float32)
        return hashlib.sha256(np.nan_to_num(replicate, nan=-1).tobytes()).hexdigest()

    def notes(self) -> list[str]:
        sizes = np.bincount(self.strata)
        strata = f", within {len(sizes):,} strata" if len(sizes) > 1 else ""
        notes = [f"{len(self.strata):,} {self.unit} were drawn anew{strata}."]
        if lone := int((sizes == 1).sum()):
            notes.append(f"{lone} of them are alone in their stratum and never vary, so the limits are too narrow.")
        if self.held:
            notes.append(f"The data of {', '.join(self.held)} stay as they are, so the limits leave out their errors.")
        return notes
