"""H = L D Lᵀ one column at a time, with the member axis last.

Every call works on contiguous rows of members and skips what lies outside the band, which makes it several times
cheaper per member than small LAPACK calls. It takes a few calls per latent value, so it needs a large batch to pay.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchstock.engine.linalg.factor import Factor, are_positive
from torchstock.engine.linalg.layout import Band, Layout


class _Elimination(NamedTuple):
    """Views with which one column of a front is eliminated.

    Attributes:
        under: [reach, 1, member], the column under its pivot.
        pivot: [member].
        multipliers: [reach, 1, member], where its column of L goes.
        trailing: [reach, reach, member], the square that it updates.
        mirrored: [1, reach, member], `under` as a row.
    """

    under: Tensor
    pivot: Tensor
    multipliers: Tensor
    trailing: Tensor
    mirrored: Tensor


class _Inversion(NamedTuple):
    """Views with which one column of Σ = H⁻¹ follows from the later ones.

    Attributes:
        known: [reach, reach, member], Σ among the rows that the column reaches.
        weights, stacked: its column of −L, as [reach, member] and as [reach, 1, member].
        row, mirror: [reach, member], where Σ goes, beside the diagonal and under it.
        corner: [member], its place on the diagonal.
        products, terms: scratch space, shaped like `known` and like `row`.
    """

    known: Tensor
    weights: Tensor
    stacked: Tensor
    row: Tensor
    mirror: Tensor
    corner: Tensor
    products: Tensor
    terms: Tensor


def _eliminations(band: Band, front: Tensor, multipliers: Tensor) -> list[_Elimination]:
    """For each column of a step, from the first to the last."""
    columns = []
    for column, reach in enumerate(band.reaches):
        reached = slice(column + 1, column + 1 + reach)
        views = _Elimination(
            under=front[reached, column, None],
            pivot=front[column, column],
            multipliers=multipliers[column, :reach, None],
            trailing=front[reached, reached],
            mirrored=front[None, reached, column],
        )
        columns.append(views)
    return columns


def _inversions(band: Band, front: Tensor, negated: Tensor) -> list[_Inversion]:
    """For each column of a step, from the last to the first. `negated` will hold the step's columns of −L."""
    members = front.shape[2]
    scratch = front.new_empty(band.width**2, members)
    columns = []
    for column, reach in enumerate(band.reaches):
        reached = slice(column + 1, column + 1 + reach)
        weights = negated[column, :reach]
        views = _Inversion(
            known=front[reached, reached],
            weights=weights,
            stacked=weights[:, None],
            row=front[column, reached],
            mirror=front[reached, column],
            corner=front[column, column],
            products=scratch[: reach**2].view(reach, reach, members),
            terms=scratch[:reach],
        )
        columns.append(views)
    return columns[::-1]


def _overlap(front: Tensor, step: int) -> tuple[Tensor, Tensor]:
    """The square that a front shares with the one before it, and the one that it shares with the next."""
    shared = len(front) - step
    return front[:shared, :shared], front[step:, step:]


class BandedFactor(Factor):
    """`parts` holds the pivots D [column, member] and −L [band + column, band, member], after `band` columns of zeros.

    The columns are taken in steps. A step's front is the square of H that its columns reach, small enough to stay in
    the cache, and its views are made once for all steps.
    """

    MEMBER_AXIS = -1

    @classmethod
    def of(cls, layout: Layout, entries: Tensor) -> Self:
        band = layout.band
        members = entries.shape[1]
        step = len(band.reaches)
        steps = len(band.sources)
        pivots = entries.new_empty(steps, step, members)
        lower = entries.new_empty(band.width + steps * step, band.width, members)
        lower[: band.width] = 0

        front = entries.new_empty(band.front, band.front, members)
        rows = front.view(-1, members)
        diagonal = front.diagonal().T[:step]
        head, tail = _overlap(front, step)
        carried = entries.new_zeros(head.shape)  # what the earlier steps took off the shared square
        scaled = entries.new_zeros(step, band.width, members)
        columns = _eliminations(band, front, scaled)

        outputs = zip(band.sources, pivots, lower[band.width :].split(step), strict=True)
        for number, (sources, own_pivots, own_lower) in enumerate(outputs):
            torch.index_select(entries, 0, sources, out=rows)
            if number == steps - 1:
                # Columns past the end get pivots of one, which add nothing to the log-determinant.
                diagonal[layout.size - number * step :] = 1
            head += carried
            for under, pivot, multipliers, trailing, mirrored in columns:
                torch.div(under, pivot, out=multipliers)
                trailing.addcmul_(multipliers, mirrored, value=-1)
            own_pivots.copy_(diagonal)
            torch.neg(scaled, out=own_lower)
            carried.copy_(tail)
        pivots = pivots.flatten(0, 1)
        return cls(layout, entries[: layout.size].clone(), are_positive(pivots), [pivots, lower])

    def log_determinant(self) -> Tensor:
        return self.parts[0].log().sum(0)

    @cached_property
    def _columns(self) -> tuple[Tensor, ...]:
        return self.parts[1][self.layout.band.width :].unbind()

    @cached_property
    def _rows(self) -> tuple[Tensor, ...]:
        """Row j of −L over the `band` columns before j, as a view that runs diagonally through the columns."""
        pivots, lower = self.parts
        _, width, members = lower.shape
        strides = (width * members, (width - 1) * members, 1)
        return lower.as_strided((len(pivots), width, members), strides, (width - 1) * members).unbind()

    def solve(self, vector: Tensor) -> Tensor:
        return self._substitute(vector, whiten=True)

    def sample(self, noise: Tensor) -> Tensor:
        return self._substitute(noise, whiten=False)

    def _substitute(self, vector: Tensor, whiten: bool) -> Tensor:
        """L⁻ᵀ D⁻¹ L⁻¹ times the vector if `whiten`, and otherwise L⁻ᵀ D^(−1/2) times it."""
        pivots = self.parts[0]
        width = self.layout.band.width
        # With zeros on both sides, every value has a whole window of neighbours before and after it.
        padded = pad(vector, (0, 0, width, width + len(pivots) - len(vector)))
        solution = padded[width:-width]
        values = solution.unbind()
        windows = padded.unfold(0, width, 1).mT.unbind()
        if whiten:
            windows_after = windows[width + 1 :]
            for window, column, value in zip(windows_after, self._columns, values, strict=True):
                window.addcmul_(column, value)
        solution /= pivots if whiten else pivots.sqrt()
        windows_before = windows[: len(values)]
        for window, row, value in zip(windows_before[::-1], self._rows[::-1], values[::-1], strict=True):
            window.addcmul_(row, value)
        return solution[: len(vector)]

    def selected_inverse(self) -> Tensor:
        """Takahashi's recursion, from the last column to the first."""
        pivots, lower = self.parts
        band = self.layout.band
        step = len(band.reaches)
        members = pivots.shape[1]
        ordered = pivots.new_empty(self.layout.entries - 1, members)

        front = pivots.new_zeros(band.front, band.front, members)
        rows = front.view(-1, members)
        diagonal = front.diagonal().T[:step]
        head, tail = _overlap(front, step)
        negated = pivots.new_empty(step, band.width, members)
        columns = _inversions(band, front, negated)

        by_step = zip(
            pivots.reciprocal().split(step),
            lower[band.width :].split(step),
            band.places,
            ordered.split(band.counts),
            strict=True,
        )
        for reciprocals, own_lower, places, output in reversed(list(by_step)):
            tail.copy_(head.clone())  # the two may overlap
            negated.copy_(own_lower)
            diagonal.copy_(reciprocals)
            for known, weights, stacked, row, mirror, corner, products, terms in columns:
                # With w the column of −L: Σ_j· = wᵀ Σ beside the diagonal, and Σ_jj = 1 / D_j + Σ_j· w.
                torch.mul(known, stacked, out=products)
                torch.sum(products, 0, out=row)
                mirror.copy_(row)
                torch.mul(weights, row, out=terms)
                corner += terms.sum(0)
            torch.index_select(rows, 0, places, out=output)
        return ordered.index_select(0, band.order)
