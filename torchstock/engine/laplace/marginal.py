"""The Laplace approximation L = J + ½ log det H − (n/2) log 2π, with its exact gradient."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from torchstock.engine.autodiff.densities import Density, Maximised, as_terms
from torchstock.engine.autodiff.terms import ChangeOfVariables, Latent, Term, evaluate, leaves
from torchstock.engine.laplace.joint import Joint, Plan, arguments_of
from torchstock.engine.laplace.newton import TIGHT, find_mode, fresh_progress
from torchstock.engine.linalg.factor import Factor
from torchstock.errors import InputError

_MAX_ROUNDING = 1e-2  # past this H is singular as far as the arithmetic can tell
_MAX_CORRECTION = 0.5  # past this a first-order correction is no longer one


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
        factor: of H; None for a model without latent values.
        progress: of the members whose search is unfinished; see `find_mode`. Their states are where it stopped.
    """

    value: Tensor
    states: Tensor
    error: Tensor
    rounding: Tensor
    skew: Tensor
    finite: Tensor
    factor: Factor | None
    progress: Tensor


class _WithGradient(torch.autograd.Function):
    """Hands autograd a value [member] whose derivatives [..., member] in some tensors are already known."""

    @staticmethod
    def forward(ctx: Any, value: Tensor, slopes: list[Tensor], *arguments: Tensor) -> Tensor:
        ctx.slopes, ctx.shapes = slopes, [argument.shape for argument in arguments]
        return value.clone()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, weight: Tensor) -> Any:
        pairs = zip(ctx.slopes, ctx.shapes, strict=True)
        return None, None, *((slope * weight).movedim(-1, 0).sum_to_size(shape) for slope, shape in pairs)


class Laplace:
    """Integrates the latent values out of one model's terms, which it analyses at the first call."""

    def __init__(self) -> None:
        self._plans: dict[tuple[object, ...], Plan] = {}

    def split(self, densities: Sequence[Density], states: Tensor) -> tuple[list[Term], Tensor]:
        """The terms with latent values, and the sum [member] of the others."""
        terms, direct = [], states.new_zeros(len(states))
        for term in as_terms(densities):
            items = list(leaves(term))
            for item in items:
                if isinstance(item, Tensor) and (item.ndim == 0 or len(item) not in (1, len(states))):
                    raise InputError(
                        f"a term has a tensor of shape {list(item.shape)}, but its first axis must be the member "
                        f"({len(states)}, or 1 to share it); add one with [None]"
                    )
            if any(isinstance(item, Latent) for item in items):
                terms.append(term if isinstance(term, Term) else Term(torch.clone, term))
            else:
                direct = direct + evaluate(term, states).reshape(len(states), -1).sum(1)
        return terms, direct

    def joint(self, terms: Sequence[Term], states: Tensor, kind: type[Term] = Term) -> Joint | None:
        """The sum of the ordinary terms, or of the changes of variables."""
        terms = [term for term in terms if isinstance(term, ChangeOfVariables) == (kind is ChangeOfVariables)]
        if not terms:
            return None
        key = (kind, *(argument.requires_grad for each in arguments_of(terms) for argument in each))
        if key not in self._plans:
            self._plans[key] = Plan(terms, *states.shape[1:])
        return Joint.of(self._plans[key], terms, states.dtype)

    def __call__(
        self,
        densities: Sequence[Density],
        start: Tensor,
        accuracy: Tensor | None = None,
        guide: Factor | None = None,
        progress: Tensor | None = None,
    ) -> Marginal:
        """L, searching for the mode from `start` [member, time, state]. See `find_mode` for the rest."""
        terms, direct = self.split(densities, start)
        joint, change = self.joint(terms, start), self.joint(terms, start, ChangeOfVariables)
        if joint is None:
            zero = torch.zeros_like(direct)
            return Marginal(direct, start, zero, zero, zero, direct.isfinite(), None, fresh_progress(zero))
        share = 0.0 if any(isinstance(density, Maximised) for density in densities) else 1.0
        active = [argument for each in arguments_of(terms) for argument in each if argument.requires_grad]
        accuracy = torch.full_like(direct, TIGHT) if accuracy is None else accuracy
        with torch.inference_mode():
            mode = find_mode(joint, start.flatten(1).T.contiguous(), accuracy, guide, progress)
            point, factor, step = mode.point, mode.factor, mode.step

            # The gradient is ∂/∂θ [J + s − v · ∂J/∂u], with v = H⁻¹ ∂s/∂u. The remaining Newton step corrects both it
            # and the value to first order, which lets early evaluations stop short of the mode.
            inverse = factor.selected_inverse()
            pull, slopes = joint.curvature(point.states, inverse if share else 0 * inverse)
            value = point.value + share * (factor.log_determinant() - len(step) * math.log(2 * math.pi)) / 2
            if change is not None and share:
                jacobian, its_gradient = change.gradient(point.states)
                value, pull = value + jacobian, pull + its_gradient
            drift = factor.solve(pull)
            for slope, response in zip(slopes, joint.response(point.states, step - drift), strict=True):
                slope += response
            value += ((point.gradient / 2 + pull) * step).sum(0)
        rounding = torch.finfo(value.dtype).eps * (factor.diagonal * inverse[: len(step)]).sum(0)
        found = mode.decrement.isfinite() & (rounding < _MAX_ROUNDING) & ((pull * step).sum(0).abs() < _MAX_CORRECTION)
        value = (_WithGradient.apply(value, slopes, *active) + direct) * torch.where(found, 1.0, torch.nan)
        states = torch.where(found, point.states + step, point.states).T.reshape(start.shape)
        skew, finite = (pull * drift).sum(0).abs().sqrt(), (point.value + direct).isfinite()
        return Marginal(value, states, mode.decrement.clone(), rounding, skew, finite, factor, mode.progress)
