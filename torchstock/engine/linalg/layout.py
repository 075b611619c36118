"""Where the entries of a Hessian lie, and the narrowest structures that hold them all."""

from __future__ import annotations

import math
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchstock.errors import InputError

MAX_BLOCK_ENTRIES = 25_000_000
"""Most numbers in one member's diagonal blocks: a dense Hessian of 10,000 latent values."""
_SHORTEST_STEP = 4  # columns of a narrow band, over which a step's own calls are spread
_FEWEST_APART = 2  # states; a single one costs less where it is than in a factor of its own


class IndependentPart(NamedTuple):
    """Latent values that no entry couples to the others, with their places and their entries' in the whole layout."""

    layout: Layout
    latent: Tensor
    entries: Tensor


class Layout:
    """A symmetric matrix over `times` × `width` latent values, stored as its distinct entries [entry, member].

    The diagonal comes first, and a last row stays zero. Blocks span as many times as the widest coupling, so the
    matrix is block-tridiagonal with nothing dropped. Where that leaves under three blocks it is one dense block.
    """

    def __init__(self, times: int, width: int, rows: Tensor, columns: Tensor) -> None:
        self.size = times * width
        self.width = width
        diagonal = torch.arange(self.size, device=rows.device)
        self._keys = torch.unique(torch.cat([diagonal, self._key(rows, columns)]))
        self.columns = self._keys % self.size
        self.rows = self.columns + self._keys // self.size
        self.entries = len(self._keys) + 1
        self.bandwidth = max(int(self._keys[-1]) // self.size, 1)

        times_apart = self.rows // width - self.columns // width
        span = max(int(times_apart.max()), 1)
        if 2 * span >= times:
            span = times
        self.blocks = math.ceil(times / span)
        self.block_size = span * width
        if self.blocks * self.block_size**2 > MAX_BLOCK_ENTRIES:
            raise InputError(
                f"the terms couple latent values {span} time steps apart, which needs {self.blocks} block(s) of "
                f"{self.block_size} squared, past the limit of {MAX_BLOCK_ENTRIES:,} numbers; use fewer states"
            )

    def _key(self, rows: Tensor, columns: Tensor) -> Tensor:
        """One number for an entry and its mirror image. It sorts by distance from the diagonal, then by column."""
        return (rows - columns).abs() * self.size + torch.minimum(rows, columns)

    def find(self, rows: Tensor, columns: Tensor) -> Tensor:
        """The entry numbers of some of the positions that the layout was made for."""
        return torch.searchsorted(self._keys, self._key(rows, columns).contiguous())

    @cached_property
    def block_places(self) -> tuple[Tensor, Tensor]:
        """Each entry's block column, and its offset in the diagonal block and the one under it, row by row."""
        side = self.block_size
        block = self.columns // side
        row_within = self.rows - block * side
        return block, row_within * side + self.columns % side

    @cached_property
    def block_sources(self) -> Tensor:
        """[block, offset], the entry at each place. Only the lower triangle of a diagonal block is filled."""
        places = min(self.blocks, 2) * self.block_size**2
        zero_entry = self.entries - 1
        sources = self.rows.new_full((self.blocks, places), zero_entry)
        sources[self.block_places] = torch.arange(self.entries - 1, device=sources.device)
        return sources

    @cached_property
    def band(self) -> Band:
        return Band(self)

    @cached_property
    def parts(self) -> list[IndependentPart]:
        """None, unless the states fall into independent groups. Groups of one size follow each other in one part."""
        groups = self._independent_states()
        sizes = sorted({len(group) for group in groups}) if len(groups) > 1 else []
        return [self._part([group for group in groups if len(group) == size]) for size in sizes]

    def _independent_states(self) -> list[list[int]]:
        """Groups of the states of one time, such that no entry couples two groups at any times."""
        row_states = self.rows % self.width
        column_states = self.columns % self.width
        pairs = torch.unique(row_states * self.width + column_states)
        group_of = [frozenset([state]) for state in range(self.width)]
        for pair in pairs.tolist():
            one, other = divmod(pair, self.width)
            if other not in group_of[one]:
                merged = group_of[one] | group_of[other]
                group_of = [merged if state in merged else group for state, group in enumerate(group_of)]
        groups = list(dict.fromkeys(group_of))
        apart = [group for group in groups[1:] if len(group) >= _FEWEST_APART]
        rest = set(range(self.width)).difference(*apart)
        return [sorted(group) for group in (rest, *apart)]

    def _part(self, groups: list[list[int]]) -> IndependentPart:
        places = torch.arange(self.size, device=self.rows.device).view(-1, self.width)
        latent = torch.cat([places[:, group] for group in groups])
        renumbered = self.rows.new_full((self.size,), -1)
        renumbered[latent.flatten()] = torch.arange(latent.numel(), device=latent.device)
        own = (renumbered[self.rows] >= 0).nonzero()[:, 0]
        rows = renumbered[self.rows[own]]
        columns = renumbered[self.columns[own]]
        layout = Layout(len(latent), latent.shape[1], rows, columns)
        entries = own.new_full((layout.entries,), self.entries - 1)
        entries[layout.find(rows, columns)] = own
        return IndependentPart(layout, latent.flatten(), entries)


class Band:
    """The layout cut into equal steps of columns.

    Attributes:
        reaches: for each column of a step, how many rows under the diagonal can be nonzero, fill-in included.
        width: the largest reach.
        front: the side of the square that a step's columns reach.
        sources: [step, front²], the entry at each place of a step's own columns.
        places, counts, order: each step's entries as places in its front, their number, and each entry's position
            in all those lists end to end.
    """

    def __init__(self, layout: Layout) -> None:
        rows = layout.rows
        columns = layout.columns
        # A step spans whole times, so that the columns of every step reach alike.
        times_to_a_step = max(max(layout.bandwidth, _SHORTEST_STEP) // layout.width, 1)
        step = times_to_a_step * layout.width
        steps = math.ceil(layout.size / step)

        own = torch.arange(steps * step, device=rows.device)
        last_entries = own.scatter_reduce(0, columns, rows, "amax")
        last_filled = last_entries.cummax(0).values  # elimination fills a column as far as any earlier one reaches
        reach = (last_filled - own).view(steps, step).amax(0)
        self.reaches: list[int] = reach.clamp(min=1).tolist()
        self.width = max(self.reaches)
        self.front = max(column + 1 + each for column, each in enumerate(self.reaches))

        number = columns // step
        row_in_front = rows - number * step
        place = row_in_front * self.front + columns % step
        self.sources = rows.new_full((steps, self.front**2), layout.entries - 1)
        self.sources[number, place] = torch.arange(len(rows), device=rows.device)

        by_step = number.argsort(stable=True)
        self.counts: list[int] = torch.bincount(number, minlength=steps).tolist()
        self.places = place[by_step].split(self.counts)
        self.order = by_step.argsort()
