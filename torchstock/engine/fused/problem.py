"""One model's terms as tables for the kernel, and the call to it."""

from __future__ import annotations

import ctypes
import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchstock.engine.fused import skyline
from torchstock.engine.fused.emitter import Module
from torchstock.engine.fused.kernel import KernelCall, Result, write_kernel
from torchstock.engine.fused.machine import machine
from torchstock.engine.fused.terms import KERNELS, write_term
from torchstock.engine.laplace.joint import TermPlan
from torchstock.engine.linalg.layout import Layout
from torchstock.errors import InputError

_WIDEST_BAND = 200
_MOST_ENTRIES = 2**21
"""Past these the band leaves the cache, and LAPACK's blocks are faster."""
_CACHE_LINE = 64  # bytes
_LONGEST_WRITTEN_OUT = 32
_NEAR = 0.7
_EVALUATE = ctypes.CFUNCTYPE(None, ctypes.c_void_p)


class Skyline:
    """The places of a Hessian's entries in the kernel's band.

    Attributes:
        order: [column], the latent value of each. Independent parts follow each other, so that each stays narrow.
        starts: [column + 1], where each column begins.
        firsts: [column], the first column that reaches its row, or `skyline.REGULAR`.
    """

    def __init__(self, layout: Layout) -> None:
        parts = [part.latent.numpy() for part in layout.parts]
        self.order = np.concatenate(parts) if parts else np.arange(layout.size)
        self.column_of = np.argsort(self.order)
        rows, columns = self._lower_half(layout.rows, layout.columns)
        last_rows = np.arange(layout.size)
        np.maximum.at(last_rows, columns, rows)
        lengths = _lengths(last_rows)
        # Columns that are nearly of the usual length are filled up to it, because its code is the fastest.
        self.usual = _usual_length(lengths)
        self.lengths = _filled_up(_filled_up(lengths, self.usual), self.usual)  # one fill lengthens the next column
        self.starts = np.concatenate([[0], np.cumsum(self.lengths)])
        self.entries = int(self.starts[-1])
        self.firsts = _firsts(self.lengths, self.usual)

    def _lower_half(self, rows: Tensor, columns: Tensor) -> tuple[np.ndarray, np.ndarray]:
        one = self.column_of[rows.numpy()]
        other = self.column_of[columns.numpy()]
        return np.maximum(one, other), np.minimum(one, other)

    def places(self, rows: Tensor, columns: Tensor) -> np.ndarray:
        row, column = self._lower_half(rows, columns)
        return self.starts[column] + row - column

    def suits_the_kernel(self) -> bool:
        return self.lengths.max() <= _WIDEST_BAND and self.entries <= _MOST_ENTRIES


def _lengths(last_rows: np.ndarray) -> np.ndarray:
    """Of columns that reach these rows, and those that any column before them reaches."""
    return np.maximum.accumulate(last_rows) - np.arange(len(last_rows)) + 1


def _filled_up(lengths: np.ndarray, usual: int) -> np.ndarray:
    is_near = (lengths < usual) & (lengths >= _NEAR * usual)
    ends = np.arange(len(lengths)) + np.where(is_near, usual, lengths)
    return _lengths(np.minimum(ends, len(lengths)) - 1)


def _firsts(lengths: np.ndarray, usual: int) -> np.ndarray:
    columns = np.arange(len(lengths))
    firsts = np.searchsorted(columns + lengths - 1, columns)
    unusual_before = np.concatenate([[0], np.cumsum(lengths != usual)])
    is_regular = (firsts == columns - usual + 1) & (unusual_before[columns + 1] == unusual_before[firsts])
    return np.where(is_regular, skyline.REGULAR, firsts)


def _usual_length(lengths: np.ndarray) -> int:
    """The one that serves the most work, with the columns that are near to it."""

    def work(usual: int) -> int:
        return int((lengths[(lengths <= usual) & (lengths >= _NEAR * usual)] ** 2).sum())

    return max(range(1, _LONGEST_WRITTEN_OUT + 1), key=work)


class FusedSolution(NamedTuple):
    """The `modes` [member, latent], the `slopes` [member, ...] of each argument that needs one, and a `Result`."""

    modes: Tensor
    slopes: list[Tensor]
    result: Result


class FusedProblem:
    """Built for arguments of certain shapes, and for any number of members.

    Args:
        terms, changes: the plans of the ordinary terms, and of the changes of variables.
        arguments: the tensors of each, in that order.
    """

    def __init__(
        self,
        terms: Sequence[TermPlan],
        changes: Sequence[TermPlan],
        arguments: Sequence[Sequence[Tensor]],
        band: Skyline,
    ) -> None:
        self.band = band
        self.size = len(band.order)
        self.term_count = len(terms)
        tensors = [tensor for own in arguments for tensor in own]
        self.shapes = [tensor.shape[1:] for tensor in tensors]
        self.counts = [math.prod(shape) for shape in self.shapes]
        self.active = [place for place, tensor in enumerate(tensors) if tensor.requires_grad]
        self.offsets = self._offsets()
        self.active_count = sum(self.counts[place] for place in self.active)

        self._tables = []
        first = 0
        for number, (plan, own) in enumerate(zip([*terms, *changes], arguments, strict=True)):
            self._tables.append(self._table(plan, range(first, first + len(own)), number >= len(terms)))
            first += len(own)
        code = [_term_code(plan, False) for plan in terms] + [_term_code(plan, True) for plan in changes]
        rows = [[len(table), table.ctypes.data, *own] for table, own in zip(self._tables, code, strict=True)]
        self._terms = np.array(rows, dtype=np.int64)
        self._starts = band.starts.astype(np.int64)
        self._firsts = band.firsts.astype(np.int64)
        self._order = band.order.astype(np.int64)
        self._sources = np.array([[0, 0, *pair] for pair in zip(self.counts, self.offsets, strict=True)], np.int64)
        self._sources = self._sources.reshape(len(tensors), 4)
        (address,) = machine().addresses("kernel", write_kernel, ["evaluate"])
        self._evaluate = _EVALUATE(address)
        self._memory, self._arrays = self._working_arrays()
        write = partial(skyline.write_functions, usual=band.usual)
        addresses = machine().addresses(f"skyline {band.usual}", write, skyline.FUNCTIONS)
        self._algebra = dict(zip(skyline.FUNCTIONS, addresses, strict=True))

    def _offsets(self) -> list[int]:
        """Of each tensor among the kernel's `arguments`. Those that need derivatives come first."""
        constant = sorted(set(range(len(self.counts))) - set(self.active))
        offsets = [0] * len(self.counts)
        end = 0
        for place in [*self.active, *constant]:
            offsets[place] = end
            end += self.counts[place]
        return offsets

    def _table(self, plan: TermPlan, tensors: range, is_change: bool) -> np.ndarray:
        """[instance, place]. The latent values are looked up in the band, so no place can lie outside it."""
        columns = list(self.band.column_of[plan.index.numpy()])
        for tensor in tensors:
            places = self.offsets[tensor] + np.arange(self.counts[tensor]).reshape(self.shapes[tensor])
            columns.append(np.broadcast_to(places, plan.shape).ravel())
        # A zero and a one follow the arguments, for the unit vectors.
        columns += [sum(self.counts) + np.broadcast_to(unit.numpy(), plan.shape).ravel() for unit in plan.units]
        entries = np.zeros(plan.rows.shape, np.int64) if is_change else self.band.places(plan.rows, plan.columns)
        assert sum(self.counts) + 2 < 2**31 and (entries < self.band.entries).all()
        return np.ascontiguousarray(np.stack([*columns, *entries], axis=1), dtype=np.int32)

    def _working_arrays(self) -> tuple[np.ndarray, dict[str, int]]:
        """One block of memory, and the address of each array in it."""
        sizes = {"arguments": sum(self.counts) + 2, "in_arguments": self.active_count, "scratch": 1}
        sizes |= dict.fromkeys(("band", "inverse"), self.band.entries)
        sizes |= dict.fromkeys(("states", "trial", "gradient", "step", "solved", "diagonal", "pull"), self.size)
        vector_bytes = 8 * machine().lanes
        memory = np.empty(sum(sizes.values()) * vector_bytes + _CACHE_LINE, np.uint8)
        address = -(-memory.ctypes.data // _CACHE_LINE) * _CACHE_LINE
        addresses = {}
        for name, size in sizes.items():
            addresses[name] = address
            address += size * vector_bytes
        zero = addresses["arguments"] - memory.ctypes.data + sum(self.counts) * vector_bytes
        memory[zero : zero + 2 * vector_bytes].view(np.float64)[:] = np.repeat([0.0, 1.0], machine().lanes)
        return memory, addresses

    def solve(self, tensors: Sequence[Tensor], start: Tensor, settings: Tensor, effort: Tensor) -> FusedSolution:
        """From the terms' arguments, the states [member, latent] to start at, and [member, `ModeSettings`].

        A tile waits for its slowest lane, so members of a like expected `effort` [member] share one.
        """
        members = len(start)
        queue = np.argsort(-effort.numpy(), kind="stable").astype(np.int64)
        held = [tensor if _is_ready(tensor) else tensor.detach().double().contiguous() for tensor in tensors]
        fits = [tensor.shape[1:] for tensor in held] == self.shapes and start.shape[1] == self.size
        if (
            not fits
            or any(len(tensor) not in (1, members) for tensor in held)
            or {len(settings), len(queue)} != {members}
        ):
            raise InputError("the shapes of a model's terms must not change from one evaluation to the next")
        self._sources[:, 0] = [tensor.data_ptr() for tensor in held]
        self._sources[:, 1] = [tensor.stride(0) if len(tensor) > 1 else 0 for tensor in held]
        start = start.detach().double().contiguous()
        settings = settings.detach().double().contiguous()
        modes = torch.empty_like(start)
        slopes = start.new_empty(members, self.active_count)
        results = start.new_empty(members, len(Result._fields))
        job = KernelCall(
            members=members,
            size=self.size,
            entries=self.band.entries,
            term_count=self.term_count,
            all_term_count=len(self._terms),
            source_count=len(held),
            active_count=self.active_count,
            starts=self._starts.ctypes.data,
            firsts=self._firsts.ctypes.data,
            queue=queue.ctypes.data,
            order=self._order.ctypes.data,
            terms=self._terms.ctypes.data,
            sources=self._sources.ctypes.data,
            start=start.data_ptr(),
            settings=settings.data_ptr(),
            modes=modes.data_ptr(),
            slopes=slopes.data_ptr(),
            results=results.data_ptr(),
            **self._algebra,
            **self._arrays,
        )
        table = np.array(job, dtype=np.int64)
        self._evaluate(table.ctypes.data)
        parts = slopes.split([self.counts[place] for place in self.active], 1) if self.active else ()
        shaped = [part.view(members, *self.shapes[place]) for part, place in zip(parts, self.active, strict=True)]
        return FusedSolution(modes, shaped, Result(*results.unbind(1)))


def _is_ready(tensor: Tensor) -> bool:
    """Each member's numbers must lie together, but there may be gaps between the members."""
    return tensor.dtype == torch.float64 and (tensor.is_contiguous() or tensor[0].is_contiguous())


def _term_code(plan: TermPlan, is_change: bool) -> list[int]:
    def write(module: Module, prefix: str) -> None:
        write_term(module, prefix, plan.derivatives, is_change)

    return machine().addresses(f"{is_change} {plan.derivatives.description}", write, KERNELS)
