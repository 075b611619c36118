"""Where the entries of a Hessian lie, and the narrowest block structure that holds them all."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torchstock.errors import InputError

MAX_BLOCK_ENTRIES = 200_000_000
"""Most numbers in one member's blocks: 1.6 GB, or a dense Hessian of 10,000 latent values."""


class Layout:
    """A symmetric matrix over `times` × `width` latent values, stored as its distinct entries [entry, member].

    The diagonal comes first, and a last row stays zero. Blocks span as many times as the widest coupling, so the
    matrix is block-tridiagonal with nothing dropped. Where that leaves under three blocks it is one dense block.
    """

    def __init__(self, times: int, width: int, rows: Tensor, columns: Tensor) -> None:
        self.size = times * width
        diagonal = torch.arange(self.size, device=rows.device)
        self._keys = torch.unique(torch.cat([diagonal, self._key(rows, columns)]))
        self.columns = columns = self._keys % self.size
        self.rows = rows = columns + self._keys // self.size
        self.entries = len(self._keys) + 1

        span = max(int((rows // width - columns // width).max()), 1)
        span = times if 2 * span >= times else span
        self.blocks, self.block_size = math.ceil(times / span), span * width
        side = self.block_size
        if 2 * self.blocks * side**2 > MAX_BLOCK_ENTRIES:
            raise InputError(
                f"the terms couple latent values {span} time steps apart, which needs {self.blocks} blocks of {side} "
                f"values, past the limit of {MAX_BLOCK_ENTRIES:,} numbers; use fewer states or shorter lags"
            )

        # Block column t holds the diagonal block and, under it, the coupling to block t + 1.
        self.block_of = columns // side
        down, across = rows - self.block_of * side, columns % side
        self.offset_of = down * side + across
        self.sources = rows.new_full((self.blocks, 2 * side * side), self.entries - 1)
        number = torch.arange(self.entries - 1, device=rows.device)
        self.sources[self.block_of, self.offset_of] = number
        inside = down < side
        self.sources[self.block_of[inside], (across * side + down)[inside]] = number[inside]

    def _key(self, rows: Tensor, columns: Tensor) -> Tensor:
        return (rows - columns).abs() * self.size + torch.minimum(rows, columns)

    def find(self, rows: Tensor, columns: Tensor) -> Tensor:
        """The entry numbers of some of the positions that the layout was made for."""
        return torch.searchsorted(self._keys, self._key(rows, columns).contiguous())
