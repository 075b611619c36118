"""Spline bases and their penalties, with the conventions of mgcv (Wood 2006), so that the fits agree."""

from __future__ import annotations

import math

import numpy as np
from scipy.linalg.blas import dsymv
from scipy.sparse.linalg import LinearOperator, eigsh
from scipy.spatial.distance import cdist

from torchstock.errors import InputError

MAX_KNOTS = 2000
MAX_RANK = 500
_SHRINKAGE = 0.1  # the penalty on the linear part, as a share of the smallest on the rest
_ROWS_AT_ONCE = 2000


def _kernel(points: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """η(r): r³ / 12 on a line, and r² log(r) / 8π in the plane."""
    squared = cdist(points, knots, "sqeuclidean")
    if knots.shape[1] == 1:
        return squared * np.sqrt(squared) / 12
    # r² log(r²) / 16π, in place, because this matrix can be large.
    values = np.log(np.maximum(squared, 1e-300, out=squared))
    values *= squared
    return np.multiply(values, 1 / (16 * math.pi), out=values)


def _largest_eigenpairs(matrix: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Those largest in absolute value, in falling order of signed value."""
    if len(matrix) < 4 * count + 100:
        values, vectors = np.linalg.eigh(matrix)
    else:
        product = LinearOperator(matrix.shape, lambda x: dsymv(1.0, matrix.T, x), dtype=float)
        # Lanczos is quicker for a few pairs. Its start is irregular but fixed, so that the basis is reproducible.
        start = np.cos(np.arange(len(matrix)) ** 2.0)
        values, vectors = eigsh(product, count, which="LM", v0=start, tol=1e-12)
    kept = np.argsort(-np.abs(values))[:count]
    kept = kept[np.argsort(-values[kept])]
    return values[kept], vectors[:, kept]


def _null_space(rows: np.ndarray) -> np.ndarray:
    """By reflections from the last column. A shrinkage penalty depends on which basis is chosen."""
    size = rows.shape[1]
    basis = np.eye(size)
    for number in range(len(rows)):
        # Householder's reflection of this row onto the last column that is still free.
        last = size - number - 1
        normal = rows[number] @ basis
        normal[last + 1 :] = 0
        normal[last] += math.copysign(float(np.linalg.norm(normal)), normal[last])
        basis = basis - 2 * np.outer(basis @ normal, normal) / (normal @ normal)
    return basis[:, : size - len(rows)]


class ThinPlate:
    """A thin-plate regression spline in one or two variables. With `shrink`, its linear part is penalised too.

    Attributes:
        fitted: the basis [row, rank] at the points that it was built from.
        penalty, free: S, and the dimension of its null space.
    """

    def __init__(self, points: np.ndarray, rank: int | None, shrink: bool, knots: np.ndarray | None = None) -> None:
        self.centre = points.mean(0)
        distinct, places = np.unique(points - self.centre, axis=0, return_inverse=True)
        self.knots = distinct if knots is None else np.unique(knots - self.centre, axis=0)
        if len(self.knots) > MAX_KNOTS:
            # A fixed seed, so that the same data always give the same basis.
            chosen = np.random.default_rng(1).choice(len(self.knots), MAX_KNOTS, replace=False)
            self.knots = self.knots[chosen]
        dimensions = points.shape[1]
        linear = dimensions + 1  # the columns of the constant and the slopes
        if rank is None:
            rank = 10 if dimensions == 1 else 30
        self._check_rank(rank, dimensions)
        values, vectors = _largest_eigenpairs(_kernel(self.knots, self.knots), rank)
        # The kernel's weights must be orthogonal to every linear function of the knots.
        linear_at_knots = np.c_[np.ones(len(self.knots)), self.knots]
        wiggly = _null_space(linear_at_knots.T @ vectors)
        self.weights = vectors @ wiggly
        self.scale = np.ones(rank)  # until the columns' sizes are known
        if self.knots is distinct:
            # At the knots themselves, the eigenpairs give the basis without the kernel.
            unscaled = np.c_[vectors * values @ wiggly, linear_at_knots][places.ravel()]
        else:
            unscaled = self(points)
        self.scale = np.sqrt((unscaled**2).mean(0))
        self.fitted = unscaled / self.scale
        bending = wiggly.T * values @ wiggly
        self.penalty = np.pad(bending, (0, linear)) / np.outer(self.scale, self.scale)
        self.free = 0 if shrink else linear
        if shrink:
            smallest = np.linalg.eigvalsh(self.penalty[:-linear, :-linear])[0]
            self.penalty[-linear:, -linear:] = _SHRINKAGE * smallest * np.eye(linear)

    def _check_rank(self, rank: int, dimensions: int) -> None:
        count = len(self.knots)
        least = dimensions + 2  # the linear part, and one wiggle
        most = min(count, MAX_RANK)
        if not least <= rank <= most:
            raise InputError(f"has k = {rank} for {count} distinct point(s); k must be {least} to {most}")
        if np.linalg.matrix_rank(self.knots - self.knots.mean(0)) < dimensions:
            raise InputError("has all its points on one line; use a smooth of one variable")

    def __call__(self, points: np.ndarray) -> np.ndarray:
        distinct, places = np.unique(points - self.centre, axis=0, return_inverse=True)
        parts = np.array_split(distinct, len(distinct) // _ROWS_AT_ONCE + 1)
        wiggly = np.concatenate([_kernel(part, self.knots) @ self.weights for part in parts])
        return (np.c_[wiggly, np.ones(len(distinct)), distinct] / self.scale)[places.ravel()]


class Cyclic:
    """A cubic spline whose ends meet. Its coefficients are its values at the knots. See `ThinPlate`."""

    free = 1

    def __init__(self, points: np.ndarray, rank: int | None, knots: np.ndarray | None = None) -> None:
        rank = 10 if rank is None else rank
        given = np.empty(0) if knots is None else np.unique(knots)
        distinct = np.unique(np.append(points, given))
        if len(given) not in (0, 2, rank):
            raise InputError(f"has k = {rank} but {len(given)} knots; give k knots, or the two ends of the cycle")
        if not 4 <= rank <= min(len(distinct), MAX_RANK):
            raise InputError(f"has k = {rank} for {len(distinct)} distinct value(s); k must be from 4 to their number")
        if len(given) and np.ptp(distinct) > np.ptp(given) * (1 + 1e-9):
            raise InputError(f"has values outside its cycle, {given[0]:g} to {given[-1]:g}; widen the knots")
        self.knots = given if len(given) == rank else np.quantile(distinct, np.linspace(0, 1, rank))
        gaps = np.diff(self.knots)
        following = np.roll(np.eye(rank - 1), 1, axis=1)

        def tridiagonal(diagonal: np.ndarray, beside: np.ndarray) -> np.ndarray:
            return np.diag(diagonal + np.roll(diagonal, 1)) + beside[:, None] * following + following.T * beside

        # A continuous slope at each knot ties the second derivatives there, the `bends`, to the values.
        slopes = tridiagonal(-1 / gaps, 1 / gaps)
        self.bends = np.linalg.solve(tridiagonal(gaps / 3, gaps / 6), slopes)
        self.penalty = slopes.T @ self.bends
        self.fitted = self(points)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        size = len(self.bends)
        wrapped = self.knots[0] + (points[:, 0] - self.knots[0]) % np.ptp(self.knots)
        left = (np.searchsorted(self.knots, wrapped, side="right") - 1).clip(0, size - 1)
        gap = np.diff(self.knots)[left, None]
        basis = np.zeros((len(points), size))
        right = (left + 1) % size  # the last knot is the first
        to_right = self.knots[left + 1] - wrapped
        from_left = wrapped - self.knots[left]
        # Each end of the interval gives a straight line through its value, and a cubic from its bend.
        for knot, reach in ((left, to_right), (right, from_left)):
            share = reach[:, None] / gap
            basis += share * np.eye(size)[knot] + gap**2 * (share**3 - share) / 6 * self.bends[knot]
        return basis
