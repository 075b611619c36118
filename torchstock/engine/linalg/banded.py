"""H = L D Lᵀ one column at a time, with the member axis last.

Every call works on contiguous rows of members and skips what lies outside the band, which makes it several times
cheaper per member than small LAPACK calls. It takes a few calls per latent value, so it needs a large batch to pay.
"""

from __future__ import annotations

from functools import cached_property
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchstock.engine.linalg.factor import Factor
from torchstock.engine.linalg.layout import Layout


class BandedFactor(Factor):
    """`parts` holds the pivots D [column, member] and −L [band + column, band, member], after `band` columns of zeros.

    The columns are taken in steps. A step's front is the square of H that its columns reach, small enough to stay in
    the cache, and its views are made once for all steps.
    """

    MEMBER_AXIS = -1

    @classmethod
    def of(cls, layout: Layout, entries: Tensor) -> Self:
        band, members = layout.band, entries.shape[1]
        step, side, steps = len(band.reaches), band.front, len(band.sources)
        front, scaled = entries.new_empty(side, side, members), entries.new_zeros(step, band.width, members)
        carried = entries.new_zeros(side - step, side - step, members)
        pivots = entries.new_empty(steps, step, members)
        lower = entries.new_empty(band.width + steps * step, band.width, members)
        lower[: band.width] = 0
        columns = []
        for column, reach in enumerate(band.reaches):
            under = slice(column + 1, column + 1 + reach)
            views = front[under, column, None], front[column, column], scaled[column, :reach, None]
            columns.append((*views, front[under, under], front[None, under, column]))
        rows, diagonal = front.view(-1, members), front.diagonal().T[:step]
        head, tail = front[: side - step, : side - step], front[step:, step:]
        outputs = zip(band.sources, pivots, lower[band.width :].split(step), strict=True)
        for number, (sources, own_pivots, own_lower) in enumerate(outputs):
            torch.index_select(entries, 0, sources, out=rows)
            if number == steps - 1:
                diagonal[layout.size - number * step :] = 1
            head += carried
            for entry, pivot, multiplier, trailing, row in columns:
                torch.div(entry, pivot, out=multiplier)
                trailing.addcmul_(multiplier, row, value=-1)
            own_pivots.copy_(diagonal)
            torch.neg(scaled, out=own_lower)
            carried.copy_(tail)
        pivots = pivots.flatten(0, 1)
        positive = (pivots.amin(0) > 0) & pivots.sum(0).isfinite()
        return cls(layout, entries[: layout.size].clone(), positive, [pivots, lower])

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
        pivots, width = self.parts[0], self.layout.band.width
        padded = pad(vector, (0, 0, width, width + len(pivots) - len(vector)))
        solution = padded[width:-width]
        values, windows = solution.unbind(), padded.unfold(0, width, 1).mT.unbind()
        if whiten:
            for window, column, value in zip(windows[width + 1 :], self._columns, values, strict=True):
                window.addcmul_(column, value)
        solution /= pivots if whiten else pivots.sqrt()
        for window, row, value in zip(windows[len(values) - 1 :: -1], self._rows[::-1], values[::-1], strict=True):
            window.addcmul_(row, value)
        return solution[: len(vector)]

    def selected_inverse(self) -> Tensor:
        """Takahashi's recursion, from the last column to the first."""
        (pivots, lower), band = self.parts, self.layout.band
        step, side, members = len(band.reaches), band.front, pivots.shape[1]
        front, scratch = pivots.new_zeros(side, side, members), pivots.new_empty(band.width**2, members)
        negated = pivots.new_empty(step, band.width, members)
        ordered = pivots.new_empty(self.layout.entries - 1, members)
        columns = []
        for column, reach in reversed(list(enumerate(band.reaches))):
            under, weights = slice(column + 1, column + 1 + reach), negated[column, :reach]
            products = scratch[: reach**2].view(reach, reach, members)
            vectors = front[column, under], front[under, column], front[column, column], scratch[:reach]
            columns.append((front[under, under], weights[:, None], products, weights, *vectors))
        rows, diagonal = front.view(-1, members), front.diagonal().T[:step]
        head, tail = front[: side - step, : side - step], front[step:, step:]
        inputs = (
            pivots.reciprocal().split(step),
            lower[band.width :].split(step),
            band.places,
            ordered.split(band.counts),
        )
        for reciprocals, own_lower, places, output in reversed(list(zip(*inputs, strict=True))):
            tail.copy_(head.clone())
            negated.copy_(own_lower)
            diagonal.copy_(reciprocals)
            for known, stacked, products, weights, row, mirror, corner, terms in columns:
                torch.sum(torch.mul(known, stacked, out=products), 0, out=row)
                mirror.copy_(row)
                corner += torch.mul(weights, row, out=terms).sum(0)
            torch.index_select(rows, 0, places, out=output)
        return ordered.index_select(0, band.order)
