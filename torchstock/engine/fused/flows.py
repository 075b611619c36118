"""The kernel of `flow_kernel` as one operation of autograd, in place of some twenty small ones."""

from __future__ import annotations

import ctypes
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchstock.engine.fused.flow_kernel import FUNCTIONS, SCRATCH_ROWS, FlowSizes, pointer_count, write_flows
from torchstock.engine.fused.machine import Machine, machine

InTorch = Callable[[Tensor, Tensor, Tensor, Tensor, Tensor | None], Sequence[Tensor]]


@cache
def _functions(compiler: Machine) -> dict[str, Callable[..., None]]:
    addresses = compiler.addresses("flows", write_flows, FUNCTIONS)
    return {
        name: ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * pointer_count(name))(address)
        for name, address in zip(FUNCTIONS, addresses, strict=True)
    }


def is_addressable(tensor: Tensor) -> bool:
    """Whether machine code can read it. Inside vmap and torch.func a tensor has no memory of its own."""
    try:
        tensor.data_ptr()
    except RuntimeError:
        return False
    return tensor.is_cpu and tensor.dtype == torch.float64


def _layout(tensor: Tensor) -> tuple[Sequence[int], torch.dtype, bool]:
    return tensor.shape, tensor.dtype, tensor.is_cpu


class FusedFlow:
    """Groups of counts n and masses m over a chain of classes are thinned, and then move up by 0 or more classes.

    The first two axes of each tensor count separate problems, and none is broadcast. With Σ over the jumps j, and
    with n and m taken at the class c − j, after their product with `by_class` and `by_group`:

        n′(c) = Σ G(j, c) n        m′(c) = Σ G(j, c) m + H(j, c) n

    Both become 0 where either is under `zero`. Of both the share `may_leave` Σ R(j, c) n / (n′ + `least`) then leaves.

    Args:
        shape: of the state [:, :, 2, group, class], which is n and then m.
        kinds, jumps: of the bands [:, :, kind, jump, class]: G, H, and no R, one for all groups, or one for each.
        in_torch: the same call in torch's operators, for the derivatives that the kernel lacks, such as second ones.
    """

    def __init__(self, shape: torch.Size, kinds: int, jumps: int, zero: float, least: float, in_torch: InTorch) -> None:
        members, places, parts, groups, classes = shape
        if parts != 2 or kinds not in (2, 3, 2 + groups):
            raise ValueError(f"a flow cannot have the shape {tuple(shape)} and {kinds} kinds of bands")
        lanes = machine().lanes
        width = sum(-(-size // lanes) * lanes for size in (classes, jumps))
        self.in_torch = in_torch
        self._functions = _functions(machine())
        shapes = [shape, (members, places, classes), (members, places, groups), (members, places, kinds, jumps, width)]
        self._layouts = [(each, torch.float64, True) for each in shapes]
        self._leaving_layout = ((groups,), torch.float64, True) if kinds > 2 else None
        self._padding = width - classes
        leaving_stride = jumps * width if kinds > 3 else 0
        sizes = FlowSizes(members * places, groups, classes, jumps, width, kinds, leaving_stride)
        self._held = [np.array(sizes, dtype=np.int64), np.zeros(SCRATCH_ROWS * width), np.array([zero, least])]
        self._addresses = [array.ctypes.data for array in self._held]

    def prepared(self, bands: Tensor) -> Tensor:
        """The bands as a call takes them."""
        return pad(bands, (0, self._padding)).contiguous()

    def __call__(
        self, state: Tensor, by_class: Tensor, by_group: Tensor, bands: Tensor, may_leave: Tensor | None
    ) -> Sequence[Tensor]:
        """Those that stay and, if there is a constant `may_leave` [group], those that leave."""
        # Machine code checks no bounds.
        tensors = (state.contiguous(), by_class.contiguous(), by_group.contiguous(), bands.contiguous())
        layouts = [_layout(each) for each in tensors]
        if layouts != self._layouts or (may_leave is not None and _layout(may_leave) != self._leaving_layout):
            raise ValueError(f"this flow takes tensors of the shapes, types and devices {self._layouts}")
        return _Flowing.apply(self, may_leave, *tensors)

    def run(self, direction: str, may_leave: Tensor | None, tensors: Sequence[Tensor]) -> None:
        """Whatever the kernel writes to must be contiguous already."""
        held = list(map(Tensor.contiguous, (tensors[0] if may_leave is None else may_leave, *tensors)))
        function = self._functions[direction if may_leave is None else f"{direction}_leaving"]
        function(*self._addresses, *map(Tensor.data_ptr, held))


class _Flowing(torch.autograd.Function):
    """Where none leave, the kernel reads nothing in the leavers' place, and gets the stayers again."""

    @staticmethod
    def forward(ctx: Any, flow: FusedFlow, may_leave: Tensor | None, *inputs: Tensor) -> tuple[Tensor, ...]:
        stayers = torch.empty_like(inputs[0])
        leavers = stayers if may_leave is None else torch.empty_like(stayers)
        flow.run("forward", may_leave, (*inputs, stayers, leavers))
        ctx.flow = flow
        ctx.save_for_backward(may_leave, *inputs)
        return (stayers,) if may_leave is None else (stayers, leavers)

    @staticmethod
    def backward(ctx: Any, *pulls: Tensor) -> tuple[Tensor | None, ...]:
        may_leave, *inputs = ctx.saved_tensors
        if torch.is_grad_enabled() or not all(map(is_addressable, pulls)):
            return None, None, *_slopes_in_torch(ctx.flow.in_torch, inputs, may_leave, pulls)
        state, by_class, by_group, bands = map(Tensor.contiguous, inputs)
        slopes = [
            torch.empty_like(state),
            torch.zeros_like(by_class),
            torch.empty_like(by_group),
            torch.zeros_like(bands),
        ]
        values = [state, by_class, by_group, bands, state, state]  # the outputs are not read
        ctx.flow.run("backward", may_leave, [*values, *slopes, pulls[0], pulls[-1]])
        return None, None, *slopes


def _slopes_in_torch(
    in_torch: InTorch, inputs: Sequence[Tensor], may_leave: Tensor | None, pulls: Sequence[Tensor]
) -> Sequence[Tensor]:
    again = torch.is_grad_enabled()
    with torch.enable_grad():
        # One input may derive from another. Views of them keep each derivative a partial one.
        own = [each.view_as(each) if each.requires_grad else each.detach().requires_grad_() for each in inputs]
        state, by_class, by_group, bands = own
        outputs = in_torch(state, by_class, by_group, bands, may_leave)
        return torch.autograd.grad(outputs, own, pulls, create_graph=again)
