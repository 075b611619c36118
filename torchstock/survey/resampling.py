"""Bootstrap draws of hauls and of aged fish, with the replicates along the first axis."""

from __future__ import annotations

import zlib
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from torchstock.fitting import rng


@dataclass(frozen=True)
class Streams:
    """Random numbers for some replicates. Each depends on the seed, the replicate and what it is for, and no more."""

    seed: int
    replicates: range
    like: Tensor

    def _draw(self, purpose: tuple[object, ...], draw: rng.Draw) -> Tensor:
        label = zlib.crc32(" ".join(map(str, purpose)).encode())
        return rng.draws([self.seed, label], self.replicates, draw, self.like)

    def uniform(self, count: int, *purpose: object) -> Tensor:
        return self._draw(purpose, lambda stream: stream.random(count))

    def normal(self, count: int, *purpose: object) -> Tensor:
        return self._draw(purpose, lambda stream: stream.standard_normal(count))


def streams_of(seed: int, replicates: int, size: int, like: Tensor) -> Iterator[Streams]:
    for first in range(0, replicates, size := max(size, 1)):
        yield Streams(seed, range(first, min(first + size, replicates)), like)


def redrawn(groups: np.ndarray, rivals: np.ndarray, uniform: Tensor) -> Tensor:
    """For each item, one drawn from its group [replicate, item].

    An item alone in its group would never vary, so half the time it gives way to one of the group `rivals` [item].
    """
    order, sizes = np.argsort(groups, kind="stable"), np.bincount(groups)
    firsts = np.cumsum(sizes) - sizes
    own, other, order_, sizes_, firsts_ = (
        torch.as_tensor(each, device=uniform.device) for each in (groups, rivals, order, sizes, firsts)
    )
    lone = sizes_[own] == 1
    group = torch.where(lone & (uniform >= 0.5), other, own)
    share = torch.where(lone, 2 * uniform % 1, uniform)
    return order_[firsts_[group] + (share * sizes_[group]).long()]


def hauls_within_rectangles(rectangles: np.ndarray, positions: np.ndarray, uniform: Tensor) -> Tensor:
    """The haul that fills each haul's place. A rectangle's lone haul competes with the haul nearest to it."""
    places = np.arange(len(rectangles))
    nearest = KDTree(positions).query(positions, min(2, len(places)))[1].reshape(len(places), -1)
    nearest = torch.as_tensor(np.where(nearest[:, -1] == places, nearest[:, 0], nearest[:, -1]), device=uniform.device)
    lone = torch.as_tensor(np.bincount(rectangles)[rectangles] == 1, device=uniform.device)
    return torch.where(lone & (uniform >= 0.5), nearest, redrawn(rectangles, rectangles, uniform))


def hauls_anywhere(uniform: Tensor) -> Tensor:
    return (uniform * uniform.shape[1]).long()


def fish_within_lengths(classes: np.ndarray, uniform: Tensor) -> Tensor:
    """The aged row that takes each row's place. A class's lone row competes with one from the nearest class."""
    filled, groups = np.unique(classes, return_inverse=True)
    gaps, places = np.diff(filled), np.arange(len(filled))
    above = np.append(gaps, np.inf) < np.append(np.inf, gaps)
    return redrawn(groups, np.where(above, places + 1, places - 1).clip(0)[groups], uniform)


def summed(sources: Tensor, values: Tensor, size: int) -> Tensor:
    """[replicate, size]: the sum of the `values` of the places that each source fills."""
    return values.new_zeros(len(sources), size).scatter_add(1, sources, values.expand_as(sources))
