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
    size = max(size, 1)
    for first in range(0, replicates, size):
        yield Streams(seed, range(first, min(first + size, replicates)), like)


def redrawn(groups: np.ndarray, rivals: np.ndarray, uniform: Tensor) -> Tensor:
    """For each item, one drawn from its group [replicate, item].

    An item alone in its group would never vary, so half the time it gives way to one of the group `rivals` [item].
    """
    device = uniform.device
    order = torch.as_tensor(np.argsort(groups, kind="stable"), device=device)
    sizes = torch.as_tensor(np.bincount(groups), device=device)
    firsts = sizes.cumsum(0) - sizes  # where each group begins in `order`
    own = torch.as_tensor(groups, device=device)
    is_lone = sizes[own] == 1
    group = torch.where(is_lone & (uniform >= 0.5), torch.as_tensor(rivals, device=device), own)
    # The half in which a lone item's number fell has chosen the group. Its place within that half is uniform still.
    share = torch.where(is_lone, 2 * uniform % 1, uniform)
    return order[firsts[group] + (share * sizes[group]).long()]


def hauls_within_rectangles(rectangles: np.ndarray, positions: np.ndarray, uniform: Tensor) -> Tensor:
    """The haul that fills each haul's place. A rectangle's lone haul competes with the haul nearest to it."""
    nearest = torch.as_tensor(nearest_others(positions), device=uniform.device)
    is_lone = torch.as_tensor(np.bincount(rectangles)[rectangles] == 1, device=uniform.device)
    return torch.where(is_lone & (uniform >= 0.5), nearest, redrawn(rectangles, rectangles, uniform))


def rao_wu_factors(rectangles: np.ndarray) -> np.ndarray:
    """[haul], what each place counts for if a rectangle's n hauls are stood for by n − 1 draws (Rao and Wu 1988).

    The mean of n draws has only (n − 1) / n of the variance that it should: a half, with two hauls.
    """
    sizes = np.bincount(rectangles)[rectangles]
    factors = sizes / np.maximum(sizes - 1, 1)
    _, firsts = np.unique(rectangles, return_index=True)
    factors[firsts[sizes[firsts] > 1]] = 0.0
    return factors


def nearest_others(positions: np.ndarray) -> np.ndarray:
    """For each position, the nearest other one; itself if there is no other."""
    places = np.arange(len(positions))
    _, two_nearest = KDTree(positions).query(positions, min(2, len(places)))
    two_nearest = two_nearest.reshape(len(places), -1)
    # Of two hauls at the same spot, either may come first.
    return np.where(two_nearest[:, -1] == places, two_nearest[:, 0], two_nearest[:, -1])


def hauls_anywhere(uniform: Tensor) -> Tensor:
    return (uniform * uniform.shape[1]).long()


def fish_within_lengths(classes: np.ndarray, uniform: Tensor) -> Tensor:
    """The aged row that takes each row's place. A class's lone row competes with one from the nearest class."""
    filled, groups = np.unique(classes, return_inverse=True)
    gaps = np.diff(filled)
    places = np.arange(len(filled))
    is_next_nearer = np.append(gaps, np.inf) < np.append(np.inf, gaps)
    neighbours = np.where(is_next_nearer, places + 1, places - 1).clip(0)
    return redrawn(groups, neighbours[groups], uniform)


def summed(sources: Tensor, values: Tensor, size: int) -> Tensor:
    """[replicate, size]: the sum of the `values` of the places that each source fills."""
    return values.new_zeros(len(sources), size).scatter_add(1, sources, values.expand_as(sources))
