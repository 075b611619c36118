"""Records what torch does to scalars, autograd's backward passes included, as an expression graph."""

from __future__ import annotations

from functools import cache
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from torchstock.engine.autodiff.expressions import UNIT, ZERO, Graph, Scaled
from torchstock.errors import InputError

_COPIES = {"alias", "clone", "detach", "expand", "view"}
_CONSTANTS = {"full", "full_like", "lift_fresh", "new_full", "new_ones", "new_zeros", "ones", "ones_like"}
_CONSTANTS |= {"scalar_tensor", "zeros", "zeros_like"}
_UNTAGGED_ELEMENTWISE = {"masked_fill", "special_log_ndtr", "softplus", "logaddexp", "where"}


class _Operation(NamedTuple):
    """`call` is what to run, and `pure` its form that changes no argument."""

    name: str
    call: Any
    pure: Any


@cache
def _operation(operator: Any) -> _Operation:
    name = operator.overloadpacket.__name__
    if name == "_local_scalar_dense":
        raise InputError("a term's function branches on a tensor's value; use torch.where")
    if name == "_efficientzerotensor":  # it has no address to be known by
        return _Operation("zeros", torch.ops.aten.zeros.default, torch.ops.aten.zeros.default)
    if name in ("empty", "empty_like"):
        raise InputError("a term cannot use an operation such as logit or atanh; write it out with log")
    pure = operator
    if name.endswith("_") and not name.endswith("__"):
        name = name[:-1]
        pure = getattr(getattr(torch.ops.aten, name, None), operator._overloadname, operator)
    is_known = name in _COPIES | _CONSTANTS | _UNTAGGED_ELEMENTWISE or name == "_to_copy" or name.endswith("_backward")
    if not is_known and torch.Tag.pointwise not in pure.tags:
        raise InputError(f"a term's function must be elementwise, but it calls {name}; do that outside the Term")
    return _Operation(name, operator, pure)


class Recorder(TorchDispatchMode):
    """While active, follows every operation on the scalars that `variable` hands out."""

    def __init__(self) -> None:
        super().__init__()
        self.graph = Graph()
        # Keyed by address, which survives autograd's saving and unpacking; the tensor is kept so it stays unique.
        self._values: dict[int, tuple[Tensor, Scaled]] = {}

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # the default imports the compiler, which takes longer than a fit

    def variable(self, differentiable: bool) -> Tensor:
        tensor = torch.full((), 0.5, dtype=torch.float64, device="cpu", requires_grad=differentiable)
        self._values[tensor.data_ptr()] = (tensor, self.graph.input())
        return tensor

    def value(self, item: Tensor | float | None) -> Scaled:
        if item is None:
            return ZERO
        if not isinstance(item, Tensor):
            return Scaled(float(item), UNIT)
        if item.ndim or item.data_ptr() not in self._values:
            raise InputError("a term's function uses a tensor that is not among its arguments; pass it to the Term")
        return self._values[item.data_ptr()][1]

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, func, pure = _operation(func)
        result = func(*args, **(kwargs or {}))
        if name in _CONSTANTS and result.ndim == 0:
            value = Scaled(float(result), UNIT)
        else:
            value = self._record(name, pure, args, kwargs or {}, result)
        self._values[result.data_ptr()] = (result, value)
        return result

    def _record(self, name: str, operator: Any, args: Any, kwargs: dict[str, Any], result: Tensor) -> Scaled:
        if name in _COPIES:
            return self.value(args[0])
        if name == "_to_copy" and result.is_floating_point():
            return self._number(args[0])
        simplified = self._arithmetic(name, args, kwargs) if result.is_floating_point() else None
        if simplified is not None:
            return simplified
        return self.graph.call(operator, *(self._operand(argument) for argument in args), **kwargs)

    def _operand(self, argument: Any) -> Any:
        if not isinstance(argument, Tensor):
            return argument
        value = self.value(argument)
        if value.node == UNIT and argument.dtype == torch.bool:
            return self.graph.constant(bool(value.scale))
        return self.graph.slot(value)

    def _number(self, item: Tensor | float) -> Scaled:
        value = self.value(item)
        return self.graph.as_float(value) if isinstance(item, Tensor) and not item.is_floating_point() else value

    def _arithmetic(self, name: str, args: Any, kwargs: dict[str, Any]) -> Scaled | None:
        graph = self.graph
        if name in ("neg", "reciprocal"):
            operand = self._number(args[0])
            return graph.reciprocal(operand) if name == "reciprocal" else Scaled(-operand.scale, operand.node)
        if name not in ("add", "sub", "rsub", "mul", "div", "pow") or kwargs.get("rounding_mode"):
            return None
        left = self._number(args[0])
        right = self._number(args[1])
        if name == "mul":
            return graph.multiply(left, right)
        if name == "div":
            return graph.multiply(left, graph.reciprocal(right))
        if name == "pow":
            if right.node != UNIT or right.scale not in (0, 1, 2):
                return None
            return [Scaled(1.0, UNIT), left, graph.multiply(left, left)][int(right.scale)]
        alpha = kwargs.get("alpha", args[2] if len(args) > 2 else 1)
        if name == "rsub":
            return graph.add(right, Scaled(-alpha * left.scale, left.node))
        factor = alpha if name == "add" else -alpha
        return graph.add(left, Scaled(factor * right.scale, right.node))
