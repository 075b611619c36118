"""The Laplace approximation L = J + ½ log det H − (n/2) log 2π, with its exact gradient.

With Σ = H⁻¹ and s = ½ ⟨Σ, H⟩, the gradient is ∂/∂θ [J + s − v · ∂J/∂u] at v = H⁻¹ ∂s/∂u, both Σ and v held constant.
The remaining Newton step corrects it and the value to first order, which lets early evaluations stop short of the mode.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from torchstock.engine.autodiff.densities import Density, Maximised, as_terms
from torchstock.engine.autodiff.terms import ChangeOfVariables, Latent, Term, evaluate, leaves
from torchstock.engine.laplace.backends import chosen_backend, fused_problem
from torchstock.engine.laplace.joint import Joint, Plan, arguments_of
from torchstock.engine.laplace.newton import MAX_STEPS, TIGHT, find_mode, fresh_progress
from torchstock.engine.linalg.factor import Factor
from torchstock.errors import InputError

if TYPE_CHECKING:
    from torchstock.engine.fused.problem import FusedProblem

_MAX_ROUNDING = 1e-2  # past this H is singular as far as the arithmetic can tell
_MAX_CORRECTION = 0.5  # past this a first-order correction is no longer one
_SOLVES_PER_STEP = 2  # on the torch path, which also steps with the last factor


@dataclass
class Marginal:
    """One evaluation of a batch.

    Attributes:
        value: [member], L; differentiable in whatever the terms were computed from. NaN where no mode was found.
        states: [member, time, state], the mode û.
        error: [member], how far from the mode the evaluation was made, in standard deviations.
        rounding: [member], the rounding error of the value, which grows as a variance runs to zero.
        skew: [member], how much ½ log det H changes within one standard deviation of the mode. It grows without
            limit where the mode is about to vanish, and L with it falls to −∞ although the true objective does not.
        finite: [member], whether J itself was finite.
        factor: of H, where the torch path made one.
        progress: of the members whose search is unfinished; see `find_mode`. Their states are where it stopped.
        effort: [member], how many points and dampings the kernels tried for it. None on the torch path.
        has_latent: whether there was anything to integrate out.
    """

    value: Tensor
    states: Tensor
    error: Tensor
    rounding: Tensor
    skew: Tensor
    finite: Tensor
    factor: Factor | None
    progress: Tensor
    effort: Tensor | None = None
    has_latent: bool = True


class _Inner(NamedTuple):
    """What either back end gives. `slopes` [member, ...] are in the arguments that need a gradient.

    `correction` [member] is what the last Newton step adds through ½ log det H, and `joint` is J.
    """

    value: Tensor
    slopes: list[Tensor]
    states: Tensor
    decrement: Tensor
    rounding: Tensor
    skew: Tensor
    joint: Tensor
    correction: Tensor
    progress: Tensor
    factor: Factor | None = None
    effort: Tensor | None = None


class _WithGradient(torch.autograd.Function):
    """Hands autograd a value [member] whose derivatives [member, ...] in some tensors are already known."""

    @staticmethod
    def forward(ctx: Any, value: Tensor, slopes: list[Tensor], *arguments: Tensor) -> Tensor:
        ctx.slopes = slopes
        return value.clone()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, weight: Tensor) -> Any:
        # Autograd itself sums over the members that share an argument.
        return None, None, *(slope * weight.view(-1, *[1] * (slope.ndim - 1)) for slope in ctx.slopes)


class Laplace:
    """Integrates the latent values out of one model's terms, which it analyses at the first call."""

    def __init__(self, backend: str | None = None) -> None:
        self.backend = backend or chosen_backend()
        self._plans: dict[tuple[object, ...], Plan] = {}
        self._problems: dict[tuple[object, ...], FusedProblem | None] = {}

    def split(self, densities: Sequence[Density], states: Tensor) -> tuple[list[Term], Tensor]:
        """The terms with latent values, and the sum [member] of the others."""
        terms = []
        direct = states.new_zeros(len(states))
        for term in as_terms(densities):
            items = leaves(term)
            _check_member_axes(items, len(states))
            if any(isinstance(item, Latent) for item in items):
                terms.append(term if isinstance(term, Term) else Term(torch.clone, term))
            else:
                values = term if isinstance(term, Tensor) else evaluate(term, states)
                direct = direct + (values.flatten(1).sum(1) if values.ndim > 1 else values)
        return terms, direct

    def plan(self, terms: Sequence[Term], states: Tensor) -> Plan:
        """For terms of one kind."""
        are_active = (argument.requires_grad for each in arguments_of(terms) for argument in each)
        key = (isinstance(terms[0], ChangeOfVariables), *are_active)
        if key not in self._plans:
            self._plans[key] = Plan(terms, *states.shape[1:])
        return self._plans[key]

    def joint(self, terms: Sequence[Term], states: Tensor, kind: type[Term] = Term) -> Joint | None:
        """The sum of the ordinary terms, or of the changes of variables."""
        chosen = _of_kind(terms, kind)
        return Joint.of(self.plan(chosen, states), chosen, states.dtype) if chosen else None

    def fused(self, terms: Sequence[Term], states: Tensor) -> FusedProblem | None:
        """The kernels for these terms, or None if torch is to do the work."""
        ordinary = _of_kind(terms, Term)
        changes = _of_kind(terms, ChangeOfVariables)
        arguments = arguments_of([*ordinary, *changes])
        key = tuple((tensor.requires_grad, tensor.shape[1:]) for own in arguments for tensor in own)
        if ordinary and key not in self._problems:
            plan_of_changes = self.plan(changes, states) if changes else None
            self._problems[key] = fused_problem(self.backend, self.plan(ordinary, states), plan_of_changes, arguments)
        return self._problems.get(key)

    def __call__(
        self,
        densities: Sequence[Density],
        start: Tensor,
        accuracy: Tensor | None = None,
        guide: Factor | None = None,
        progress: Tensor | None = None,
        last_effort: Tensor | None = None,
    ) -> Marginal:
        """L, searching for the mode from `start` [member, time, state].

        The members' `last_effort` only saves time. See `find_mode` for the rest.
        """
        terms, direct = self.split(densities, start)
        ordinary = _of_kind(terms, Term)
        changes = _of_kind(terms, ChangeOfVariables)
        if not ordinary:
            zero = torch.zeros_like(direct)
            is_finite = direct.isfinite()
            return Marginal(direct, start, zero, zero, zero, is_finite, None, fresh_progress(zero), has_latent=False)
        is_integrated = not any(isinstance(density, Maximised) for density in densities)
        accuracy = torch.full_like(direct, TIGHT) if accuracy is None else accuracy
        tensors = [tensor for own in arguments_of([*ordinary, *changes]) for tensor in own]
        if problem := self.fused(terms, start):
            inner = _by_kernel(problem, tensors, start, accuracy, progress, last_effort, is_integrated)
        else:
            inner = self._by_torch(terms, start, accuracy, guide, progress, is_integrated)

        found = (
            inner.decrement.isfinite() & (inner.rounding < _MAX_ROUNDING) & (inner.correction.abs() < _MAX_CORRECTION)
        )
        active = [tensor for tensor in tensors if tensor.requires_grad]
        value = (_WithGradient.apply(inner.value, inner.slopes, *active) + direct) * torch.where(found, 1.0, torch.nan)
        return Marginal(
            value=value,
            states=inner.states.reshape(start.shape),
            error=inner.decrement.clone(),
            rounding=inner.rounding,
            skew=inner.skew,
            finite=(inner.joint + direct).isfinite(),
            factor=inner.factor,
            progress=inner.progress,
            effort=inner.effort,
        )

    def _by_torch(
        self,
        terms: Sequence[Term],
        start: Tensor,
        accuracy: Tensor,
        guide: Factor | None,
        progress: Tensor | None,
        is_integrated: bool,
    ) -> _Inner:
        joint = self.joint(terms, start)
        change = self.joint(terms, start, ChangeOfVariables)
        assert joint is not None
        with torch.inference_mode():
            mode = find_mode(joint, start.flatten(1).T.contiguous(), accuracy, guide, progress)
            point = mode.point
            size = len(mode.step)
            inverse = mode.factor.selected_inverse()
            pull, slopes = joint.curvature(point.states, inverse if is_integrated else torch.zeros_like(inverse))
            value = point.value
            if is_integrated:
                value = value + (mode.factor.log_determinant() - size * math.log(2 * math.pi)) / 2
            if is_integrated and change is not None:
                jacobian, its_gradient = change.gradient(point.states)
                value = value + jacobian
                pull = pull + its_gradient
            drift = mode.factor.solve(pull)
            for slope, response in zip(slopes, joint.response(point.states, mode.step - drift), strict=True):
                slope += response
        correction = (pull * mode.step).sum(0)
        return _Inner(
            value=value + (point.gradient * mode.step).sum(0) / 2 + correction,
            slopes=[slope.movedim(-1, 0) for slope in slopes],
            states=torch.where(mode.decrement.isfinite(), point.states + mode.step, point.states).T,
            decrement=mode.decrement,
            rounding=torch.finfo(value.dtype).eps * (mode.factor.diagonal * inverse[:size]).sum(0),
            skew=(pull * drift).sum(0).abs().sqrt(),
            joint=point.value,
            correction=correction,
            progress=mode.progress,
            factor=mode.factor,
        )


def _by_kernel(
    problem: FusedProblem,
    tensors: Sequence[Tensor],
    start: Tensor,
    accuracy: Tensor,
    progress: Tensor | None,
    last_effort: Tensor | None,
    is_integrated: bool,
) -> _Inner:
    """A tile waits only for its own members, so none is left unfinished."""
    steps_taken = torch.zeros_like(accuracy) if progress is None else progress[0]
    most_steps = _SOLVES_PER_STEP * (MAX_STEPS - steps_taken)
    settings = torch.stack([accuracy, most_steps, torch.full_like(accuracy, float(is_integrated))], 1)
    effort = torch.zeros_like(accuracy) if last_effort is None else last_effort
    modes, slopes, result = problem.solve(tensors, start.flatten(1), settings, effort)
    return _Inner(slopes=slopes, states=modes, progress=fresh_progress(accuracy), **result._asdict())


def _of_kind(terms: Sequence[Term], kind: type[Term]) -> list[Term]:
    return [term for term in terms if isinstance(term, ChangeOfVariables) == (kind is ChangeOfVariables)]


def _check_member_axes(items: Sequence[Latent | Tensor], members: int) -> None:
    for item in items:
        if isinstance(item, Tensor) and (item.ndim == 0 or item.shape[0] not in (1, members)):
            raise InputError(
                f"a term has a tensor of shape {list(item.shape)}, but its first axis must be the member "
                f"({members}, or 1 to share it); add one with [None]"
            )
