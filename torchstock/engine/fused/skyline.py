"""H = L D Lᵀ within a band whose width varies from column to column, for a tile of members.

Column j is stored from its diagonal down, at `starts[j]` up to `starts[j + 1]`. No column ends above the one before
it, so the factor and the selected inverse need no further places. A factored column holds 1 / D and then L.
"""

from __future__ import annotations

from collections.abc import Iterator

from torchstock.engine.fused import functions
from torchstock.engine.fused.emitter import Array, Count, IndexTable, Integer, Module, Routine

FUNCTIONS = ("factor", "solve", "invert", "log_determinant")


def write_functions(module: Module, prefix: str, usual: int) -> None:
    """The `FUNCTIONS`, for a band in which most columns have the `usual` length. Each takes the size and the starts."""
    with module.function(f"{prefix}_factor", Integer, IndexTable, Array) as function:
        _factor(function, usual)
    with module.function(f"{prefix}_solve", Integer, IndexTable, Array, Array) as function:
        _solve(function, usual)
    with module.function(f"{prefix}_invert", Integer, IndexTable, Array, Array) as function:
        _invert(function, usual)
    with module.function(f"{prefix}_log_determinant", Integer, IndexTable, Array, Array) as function:
        _log_determinant(function)


def _columns(function: Routine, usual: int, backwards: bool = False) -> Iterator[tuple[Integer, Count]]:
    """Each column's number and length. Short loops are slow, so those over the usual length are written out."""
    size, starts = function.arguments[:2]
    with function.loop(size - 1, -1, -1) if backwards else function.loop(0, size) as j:
        length = starts[j + 1] - starts[j]
        with function.when(length.equals(usual)):
            yield j, usual
        with function.when(~length.equals(usual)):
            yield j, length


def _factor(function: Routine, usual: int) -> None:
    """In place. Each column is taken out of those after it. A matrix that is not positive definite gets a D ≤ 0."""
    _, starts, matrix = function.arguments
    for j, length in _columns(function, usual):
        column = matrix + starts[j]
        given = function.held(column, length)
        reciprocal = 1 / given[0]
        column[0] = reciprocal
        for k in function.range(1, length):
            multiplier = given[k] * reciprocal
            later = matrix + (starts[j + k] - k)
            for row in function.range(k, length):
                later[row] -= multiplier * given[row]
            column[k] = multiplier


def _solve(function: Routine, usual: int) -> None:
    """H⁻¹ times a vector, in place."""
    _, starts, factor, vector = function.arguments
    for j, length in _columns(function, usual):
        column = factor + starts[j]
        below = vector + j
        known = below[0]
        for row in function.range(1, length):
            below[row] -= column[row] * known
        below[0] = known * column[0]
    for j, length in _columns(function, usual, backwards=True):
        column = factor + starts[j]
        below = vector + j
        total = function.cell(below[0])
        # From the far end, so that the value that was found last is needed last.
        for row in function.range(length - 1, 0, -1):
            total.set(total.get() - column[row] * below[row])
        below[0] = total.get()


def _invert(function: Routine, usual: int) -> None:
    """Σ = H⁻¹ within the band, by Takahashi's recursion from the last column to the first."""
    _, starts, factor, inverse = function.arguments
    for j, length in _columns(function, usual, backwards=True):
        lower = function.held(factor + starts[j], length)
        stored = inverse + starts[j]
        column = function.held(stored, length)
        for row in function.range(1, length):
            column[row] = function.number(0.0)
        variance = function.cell(lower[0])
        # The column is −Σ L over the rows below it. Only Σ's lower half is stored, so each entry serves twice.
        for k in function.range(1, length):
            later = inverse + (starts[j + k] - k)
            weight = lower[k]
            total = function.cell(later[k] * weight)
            for row in function.range(k + 1, length):
                covariance = later[row]
                column[row] -= covariance * weight
                total.add(covariance * lower[row])
            finished = column[k] - total.get()
            stored[k] = finished
            variance.set(variance.get() - weight * finished)
        stored[0] = variance.get()


def _log_determinant(function: Routine) -> None:
    size, starts, factor, result = function.arguments
    total = function.cell(0.0)
    with function.loop(0, size) as j:
        total.add(functions.log(factor[starts[j]]))
    result[0] = -total.get()
