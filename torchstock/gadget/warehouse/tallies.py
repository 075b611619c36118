"""Sums of sampled fish by a model's steps and areas, for any weights on the hauls.

A cell is one step and one area label. A bin is a centimetre, or the part of one within a length group. A category is
an age, a stock, or both.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
import scipy

from torchstock.errors import InputError
from torchstock.gadget.model.frame import MAX_CELLS, Frame

_SLACK = 1e-9  # cm; keeps a length on an edge from being rounded into the bin below


def quotient(above: np.ndarray, below: np.ndarray) -> np.ndarray:
    """Zero where `below` is."""
    return above / np.where(below > 0, below, np.inf)


def placed(hauls: pd.DataFrame, frame: Frame) -> pd.DataFrame:
    """With each haul's `area`, and the position of its step as `time`, which is -1 if it is not used."""
    months = np.array(frame.definition.months, dtype=float)
    if "month" in hauls:
        # A month belongs to the step that holds its middle.
        steps = np.searchsorted(12 * months.cumsum() / months.sum(), hauls["month"] - 0.5, side="right") + 1
    else:
        steps = hauls["step"].to_numpy()
    if steps.max() > len(months):
        raise InputError(f"a haul is in step {steps.max()}, but the model's year has {len(months)}; correct it")
    if "area" not in hauls and len(frame.areas) > 1:
        raise InputError("the model has several areas; give each haul or subdivision its own, in a column area")
    areas = hauls["area"] if "area" in hauls else pd.Series(frame.areas[0], hauls.index)
    unknown = areas[hauls["is_used"] & ~areas.isin(frame.areas)]
    if len(unknown):
        raise InputError(f"a haul is in area {unknown.iloc[0]:g}, which the model lacks; choose from {frame.areas}")
    times = pd.MultiIndex.from_tuples(frame.times).get_indexer(pd.MultiIndex.from_arrays([hauls["year"], steps]))
    return hauls.assign(area=areas, time=np.where(hauls["is_used"], times, -1))


class SampledCells:
    """The steps that have hauls, and each haul's place among their area labels, which may overlap.

    Attributes:
        pairs: a row for each `haul` in each `cell`, with the haul's `effort`, and its `share`. That is 1, or in
            proportion to the size of its subdivision over the number of hauls there, with a mean of 1 in the cell.
    """

    def __init__(self, hauls: pd.DataFrame, areas: Mapping[str, Sequence[int]]) -> None:
        self.hauls = len(hauls)
        inside = hauls[hauls["time"] >= 0].rename_axis("haul").reset_index()
        by_label = [inside[inside["area"].isin(own)].assign(label=label) for label, own in enumerate(areas.values())]
        pairs = pd.concat(by_label, ignore_index=True)
        times, places = np.unique(pairs["time"], return_inverse=True)
        self.times: list[int] = times.tolist()
        self.shape = (len(times), len(areas))
        pairs["cell"] = places * len(areas) + pairs["label"]
        pairs["share"] = 1.0
        if "size" in pairs:
            share = pairs["size"] / pairs.groupby(["cell", "subdivision"])["haul"].transform("size")
            pairs["share"] = share / share.groupby(pairs["cell"]).transform("mean")
        self.pairs = pairs[["haul", "cell", "share", "effort"]]

    def shares(self, weights: np.ndarray) -> np.ndarray:
        """[time, area], the number of hauls, each counted by its weight [haul] and its share."""
        counted = weights[self.pairs["haul"]] * self.pairs["share"]
        return np.bincount(self.pairs["cell"], counted, np.prod(self.shape)).reshape(self.shape)


class Bins:
    """`centimetres` [bin] counts from that of the shortest fish, and `lower` [bin] has the lower edges."""

    def __init__(self, lengths: np.ndarray, group_edges: Sequence[float]) -> None:
        whole = np.arange(np.floor(lengths.min() + _SLACK), np.floor(lengths.max() + _SLACK) + 1)
        within = [edge for edge in group_edges if whole[0] < edge < whole[-1] + 1]
        self.lower = np.union1d(whole, within)
        self.centimetres = np.searchsorted(whole, self.lower + _SLACK) - 1

    def of(self, lengths: pd.Series) -> np.ndarray:
        return np.searchsorted(self.lower, lengths + _SLACK) - 1

    def by_centimetre(self, values: np.ndarray) -> np.ndarray:
        """[time, area, centimetre, category] from the same by bin."""
        firsts = np.flatnonzero(np.diff(self.centimetres, prepend=-1))
        return np.add.reduceat(values, firsts, axis=2)


class Tally:
    """Calling it with the hauls' weights gives the sum of a value of the fish, [time, area, bin, category]."""

    def __init__(self, fish: pd.DataFrame, values: pd.Series, shape: tuple[int, ...], hauls: int) -> None:
        """`fish` has a row for each of their cells, with the haul, cell, bin and category."""
        self.shape = shape
        size = int(np.prod(shape))
        if size > MAX_CELLS:
            raise InputError(f"the samples span over the limit of {MAX_CELLS:,} steps, areas, centimetres and ages")
        places = (fish["cell"] * shape[2] + fish["bin"]) * shape[3] + fish["category"]
        self.matrix = scipy.sparse.csc_array((values, (places, fish["haul"])), shape=(size, hauls))

    def __call__(self, weights: np.ndarray) -> np.ndarray:
        return (self.matrix @ weights).reshape(self.shape)


def nearest_filled(is_filled: np.ndarray) -> np.ndarray:
    """Along the last axis, the place of the nearest that is filled; of two the lower, and any if there is none."""
    size = is_filled.shape[-1]
    places = np.arange(size)
    below = np.maximum.accumulate(np.where(is_filled, places, -2 * size), -1)
    above = np.minimum.accumulate(np.where(is_filled, places, 3 * size)[..., ::-1], -1)[..., ::-1]
    return np.where(places - below <= above - places, below, above).clip(0, size - 1)
