"""H = L D Lᵀ within a band whose width varies from column to column, for a tile of members.

Column j is stored from its diagonal down, at `starts[j]` up to `starts[j + 1]`. No column ends above the one before
it, so the factor and the selected inverse need no further places. A factored column holds 1 / D, and then L D.
"""

from __future__ import annotations

from collections.abc import Iterator

from torchstock.engine.fused import functions
from torchstock.engine.fused.emitter import Array, Count, IndexTable, Integer, Module, Routine

FUNCTIONS = ("factor", "forward", "backward", "invert", "log_determinant")
REGULAR = -1
"""In place of the first column that reaches a row: it and all up to that row's own have the usual length."""


def write_functions(module: Module, prefix: str, usual: int) -> None:
    """The `FUNCTIONS`, for a band in which most columns have the `usual` length. Each takes the size and the starts."""
    with module.function(f"{prefix}_factor", Integer, IndexTable, IndexTable, *[Array] * 5) as function:
        _factor(function, usual)
    with module.function(f"{prefix}_forward", Integer, IndexTable, Array, Array) as function:
        _forward(function, usual)
    with module.function(f"{prefix}_backward", Integer, IndexTable, Array, Array) as function:
        _backward(function, usual)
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
    """In place, with `_forward` from `given` to `vector` on the way. Each column is finished from those before it.

    The matrix comes with half of its diagonal, of which `diagonal` gets the whole. `scratch` brings the damping to add,
    and takes back 1 if the sum is positive definite, or else 0. Passes are the cost, so one does all this.
    """
    size, starts, firsts, matrix, given, vector, diagonal, scratch = function.arguments
    damping = scratch[0]
    is_positive = function.cell(function.mask(True))
    with function.loop(0, size) as j:
        stored = matrix + starts[j]
        whole = stored[0] * 2.0
        diagonal[j] = whole
        stored[0] = whole + damping
        right_side = function.cell(given[j])
        with function.when(firsts[j].equals(REGULAR)):
            column = function.held(stored, usual)
            for distance in reversed(range(1, usual)):
                earlier = stored + -distance * usual
                multiplier = earlier[distance] * earlier[0]
                for row in range(usual - distance):
                    column[row] -= multiplier * earlier[distance + row]
                right_side.set(right_side.get() - multiplier * vector[j - distance])
            stored[0] = 1 / column[0]
            for row in range(1, usual):
                stored[row] = column[row]
        with function.when(~firsts[j].equals(REGULAR)):
            with function.loop(firsts[j], j) as k:
                level = starts[k] + j - k
                multiplier = matrix[level] * matrix[starts[k]]
                with function.loop(0, starts[k + 1] - level) as place:
                    stored[place] -= multiplier * matrix[level + place]
                right_side.set(right_side.get() - multiplier * vector[k])
            stored[0] = 1 / stored[0]
        vector[j] = right_side.get()
        is_positive.set(is_positive.get() & (stored[0] > 0) & stored[0].is_finite())
    scratch[0] = is_positive.get().where(1.0, 0.0)


def _forward(function: Routine, usual: int) -> None:
    """L⁻¹ times a vector, in place."""
    _, starts, factor, vector = function.arguments
    for j, length in _columns(function, usual):
        column = factor + starts[j]
        below = vector + j
        known = below[0] * column[0]
        for row in function.range(1, length):
            below[row] -= column[row] * known


def _backward(function: Routine, usual: int) -> None:
    """(D Lᵀ)⁻¹ times a vector, in place. After `_forward` that makes H⁻¹."""
    _, starts, factor, vector = function.arguments
    for j, length in _columns(function, usual, backwards=True):
        column = factor + starts[j]
        below = vector + j
        total = function.cell(below[0])
        # From the far end, so that the value that was found last is needed last.
        for row in function.range(length - 1, 0, -1):
            total.set(total.get() - column[row] * below[row])
        below[0] = total.get() * column[0]


def _invert(function: Routine, usual: int) -> None:
    """Σ = H⁻¹ within the band, by Takahashi's recursion from the last column to the first."""
    _, starts, factor, inverse = function.arguments
    for j, length in _columns(function, usual, backwards=True):
        lower = function.held(factor + starts[j], length)
        reciprocal = lower[0]
        stored = inverse + starts[j]
        column = function.held(stored, length)
        for row in function.range(1, length):
            column[row] = function.number(0.0)
        share = function.cell(1.0)
        # The column is −Σ L over the rows below it. Only Σ's lower half is stored, so each entry serves twice.
        for k in function.range(1, length):
            later = inverse + (starts[j + k] - k)
            weight = lower[k]
            total = function.cell(later[k] * weight)
            for row in function.range(k + 1, length):
                covariance = later[row]
                column[row] -= covariance * weight
                total.add(covariance * lower[row])
            finished = (column[k] - total.get()) * reciprocal
            stored[k] = finished
            share.set(share.get() - weight * finished)
        stored[0] = share.get() * reciprocal


def _log_determinant(function: Routine) -> None:
    size, starts, factor, result = function.arguments
    total = function.cell(0.0)
    with function.loop(0, size) as j:
        total.add(functions.log(factor[starts[j]]))
    result[0] = -total.get()
