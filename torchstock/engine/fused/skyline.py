"""H = L D Lᵀ within a band whose width varies from column to column, for a tile of members.

Column j is stored from its diagonal down, at `starts[j]` up to `starts[j + 1]`. No column ends above the one before
it, so the factor and the selected inverse need no further places. A factored column holds 1 / D and then L.
"""

from __future__ import annotations

from torchstock.engine.fused import functions
from torchstock.engine.fused.emitter import Array, Index, Module, Table


def write_factor(module: Module) -> None:
    """In place. Each column is taken out of those after it. A matrix that is not positive definite gets a D ≤ 0."""
    with module.function("factor", Index, Table, Array) as function:
        size, starts, matrix = function.arguments
        with function.loop(0, size) as j:
            column = matrix + starts[j]
            length = starts[j + 1] - starts[j]
            reciprocal = 1 / column[0]
            column[0] = reciprocal
            with function.loop(1, length) as k:
                multiplier = column[k] * reciprocal
                later = matrix + (starts[j + k] - k)
                with function.loop(k, length) as row:
                    later[row] -= multiplier * column[row]
                column[k] = multiplier


def write_solve(module: Module) -> None:
    """H⁻¹ times a vector, in place."""
    with module.function("solve", Index, Table, Array, Array) as function:
        size, starts, factor, vector = function.arguments
        with function.loop(0, size) as j:
            column = factor + starts[j]
            below = vector + j
            known = below[0]
            with function.loop(1, starts[j + 1] - starts[j]) as row:
                below[row] -= column[row] * known
            below[0] = known * column[0]
        with function.loop(size - 1, -1, -1) as j:
            column = factor + starts[j]
            below = vector + j
            total = function.cell(below[0])
            # From the far end, so that the value that was found last is needed last.
            with function.loop(starts[j + 1] - starts[j] - 1, 0, -1) as row:
                total.set(total.get() - column[row] * below[row])
            below[0] = total.get()


def write_invert(module: Module) -> None:
    """Σ = H⁻¹ within the band, by Takahashi's recursion from the last column to the first."""
    with module.function("invert", Index, Table, Array, Array) as function:
        size, starts, factor, inverse = function.arguments
        with function.loop(size - 1, -1, -1) as j:
            lower = factor + starts[j]
            column = inverse + starts[j]
            length = starts[j + 1] - starts[j]
            with function.loop(1, length) as row:
                column[row] = 0.0
            variance = function.cell(lower[0])
            # The column is −Σ L over the rows below it. Only Σ's lower half is stored, so each entry serves twice.
            with function.loop(1, length) as k:
                later = inverse + (starts[j + k] - k)
                weight = lower[k]
                total = function.cell(later[k] * weight)
                with function.loop(k + 1, length) as row:
                    covariance = later[row]
                    column[row] -= covariance * weight
                    total.add(covariance * lower[row])
                column[k] -= total.get()
                variance.set(variance.get() - weight * column[k])
            column[0] = variance.get()


def write_log_determinant(module: Module) -> None:
    with module.function("log_determinant", Index, Table, Array, Array) as function:
        size, starts, factor, result = function.arguments
        total = function.cell(0.0)
        with function.loop(0, size) as j:
            total.add(functions.log(factor[starts[j]]))
        result[0] = -total.get()
