"""Which back end solves a model's inner problem: the fused kernels where they can, and otherwise torch."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import TYPE_CHECKING, NamedTuple

from torch import Tensor

from torchstock.checks import check_choice
from torchstock.engine.laplace.joint import Plan
from torchstock.errors import InputError, warn

if TYPE_CHECKING:
    from torchstock.engine.fused.problem import FusedProblem

BACKENDS = ("auto", "fused", "torch")
_chosen = ContextVar("backend", default="auto")


class _Obstacle(NamedTuple):
    """Why there are no kernels. It `is_expected` where torch is the better choice anyway, and needs no warning."""

    reason: str
    is_expected: bool = False


def chosen_backend() -> str:
    return _chosen.get()


@contextmanager
def using_backend(backend: str) -> Iterator[None]:
    """Like torch's own modes, this holds for all that the present thread evaluates inside the block.

    "auto" leaves the choice of an outer block as it is.
    """
    check_choice("backend", backend, BACKENDS)
    token = _chosen.set(_chosen.get() if backend == "auto" else backend)
    try:
        yield
    finally:
        _chosen.reset(token)


def fused_problem(
    backend: str, plan: Plan, changes: Plan | None, arguments: Sequence[Sequence[Tensor]]
) -> FusedProblem | None:
    """None where torch is to do the work. Under "fused", whatever stands in the way is an error."""
    _check_index_tables(plan, changes)
    if backend == "torch":
        return None
    found = _compiled(plan, changes, arguments)
    if not isinstance(found, _Obstacle):
        return found
    if backend == "fused":
        raise InputError(f"the fused kernels cannot serve this model, because {found.reason}; choose the backend auto")
    if not found.is_expected:
        slower = "this model runs on torch's own operators and not on the faster fused kernels"
        _say_once(f"{slower}, because {found.reason}")
    return None


def _compiled(plan: Plan, changes: Plan | None, arguments: Sequence[Sequence[Tensor]]) -> FusedProblem | _Obstacle:
    if plan.layout.rows.device.type != "cpu":
        return _Obstacle("they run on the CPU only", is_expected=True)
    try:
        from torchstock.engine.fused.operations import Unsupported
        from torchstock.engine.fused.problem import FusedProblem, Skyline
    except (ImportError, OSError) as error:
        return _Obstacle(f"llvmlite cannot be loaded ({error})")
    band = Skyline(plan.layout)
    if not band.suits_the_kernel():
        return _Obstacle("the Hessian is too wide for them", is_expected=True)
    try:
        return FusedProblem(plan.terms, changes.terms if changes else [], arguments, band)
    except Unsupported as operation:
        return _Obstacle(f"they lack the operation {operation}")
    except OSError as error:  # as where a system forbids code that is made while running
        return _Obstacle(str(error))


def _check_index_tables(plan: Plan, changes: Plan | None) -> None:
    """Machine code checks no bounds, and torch's own complaint does not say what is wrong."""
    size = plan.layout.size
    for term in [*plan.terms, *(changes.terms if changes else [])]:
        if bool(((term.index < 0) | (term.index >= size)).any()):
            raise InputError(f"a term's index table points outside the {size} latent values; slice `self.latent`")


@cache
def _say_once(message: str) -> None:
    warn(message)
