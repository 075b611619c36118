"""Modules whose tensors have a member axis, and can be sliced and joined along it."""

from __future__ import annotations

import copy
from collections.abc import Container, Iterator, Mapping, Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn


def to_numpy(tensor: Tensor) -> np.ndarray:
    """The one way from a tensor, on any device, to NumPy."""
    return tensor.detach().cpu().numpy()


def tensor_of(array: Any) -> Tensor:
    """A model is built on the CPU, and moved whole."""
    return torch.from_numpy(np.array(array))


def columns_at(rows: Tensor, index: Tensor) -> Tensor:
    """`rows[:, index]`, at a tenth of its cost."""
    return rows.gather(1, index.to(rows.device).flatten().expand(len(rows), -1)).view(len(rows), *index.shape)


def cells_of(rows: Tensor, index: Tensor) -> Tensor:
    """`columns_at` for reading only: consecutive columns are not copied. A GPU would have to wait to find out."""
    if index.device.type == "cpu" and index.numel():
        places = index.numpy().ravel()
        first = int(places[0])
        end = first + len(places)
        if first >= 0 and end <= rows.shape[1] and places.tobytes() == np.arange(first, end, dtype=np.int64).tobytes():
            return rows[:, first:end].view(rows.shape[0], *index.shape)
    return columns_at(rows, index)


class Batched(nn.Module):
    """Tracks which tensors have the member axis first. A first axis of length 1 is shared by all members."""

    def __init__(self) -> None:
        super().__init__()
        self._member_names: list[str] = []

    def register_members(self, name: str, tensor: Tensor) -> None:
        self._member_names = [*self._member_names, name]
        if isinstance(tensor, nn.Parameter):
            self.register_parameter(name, tensor)
        else:
            self.register_buffer(name, tensor)

    def member_tensors(self) -> Iterator[tuple[str, Tensor]]:
        """Every tensor with a member axis, by dotted name."""
        for name in self._member_names:
            yield name, getattr(self, name).detach()
        for prefix, child in self._modules.items():
            if isinstance(child, Batched):
                yield from ((f"{prefix}.{name}", tensor) for name, tensor in child.member_tensors())

    def replace(self, tensors: Mapping[str, Tensor]) -> Self:
        """A copy with some member tensors replaced. It shares the other buffers, which nothing changes in place."""
        twin = object.__new__(type(self))
        twin.__dict__.update(
            self.__dict__,
            _buffers=dict(self._buffers),
            _parameters=dict(self._parameters),
            _modules=dict(self._modules),
        )
        for name in self._member_names:
            if name in self._parameters:
                twin._parameters[name] = nn.Parameter(tensors.get(name, getattr(self, name)).detach().clone())
            elif name in tensors:
                twin._buffers[name] = tensors[name]
        for prefix, child in self._modules.items():
            if isinstance(child, Batched):
                inner = {name.partition(".")[2]: x for name, x in tensors.items() if name.startswith(prefix + ".")}
                twin._modules[prefix] = child.replace(inner)
            else:
                twin._modules[prefix] = copy.deepcopy(child)
        return twin

    def take(self, members: Tensor, leaving: Container[str] = ()) -> Self:
        """A copy that holds these members, in this order; they may repeat.

        The tensors named in `leaving` stay as they are, for a caller that replaces them or has no use for them.
        """
        never_shared = {name for name, _ in self.named_parameters()}
        tensors = {name: tensor for name, tensor in self.member_tensors() if name not in leaving}
        return self.replace(
            {name: _rows(x, members) for name, x in tensors.items() if len(x) > 1 or name in never_shared}
        )


def _rows(tensor: Tensor, members: Tensor) -> Tensor:
    """`tensor[members]`, at half its cost where those are plain positions on a CPU."""
    are_positions = members.dtype == torch.long and members.is_cpu and members.ndim == 1
    if are_positions and tensor.is_cpu and members.numpy().min(initial=0) >= 0:
        return tensor.index_select(0, members)
    return tensor[members]


def join_tensors(tensors: Sequence[Tensor], counts: Sequence[int]) -> Tensor:
    """Member tensors of batches with `counts` members, end to end. What all share stays shared."""
    first = tensors[0]
    if all(len(x) == 1 and bool(((x == first) | (x.isnan() & first.isnan())).all()) for x in tensors):
        return first
    return torch.cat([x.expand(count, *x.shape[1:]) for x, count in zip(tensors, counts, strict=True)])
