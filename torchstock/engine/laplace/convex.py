"""Coefficients u that minimise a convex J(u, θ), and parameters θ that minimise some score at that mode.

This is the engine's second form, for regressions: every observation sees all of u through a linear predictor, so the
Hessian is a product of matrices and not a sum of small terms.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Protocol

import torch
from torch import Tensor

from torchstock.engine.optimise.lbfgs import Search, Stopping, minimise
from torchstock.engine.optimise.objective import Evaluation

_MAX_STEPS, _MAX_HALVINGS = 200, 40
_SAFE = 1e-3  # under this decrement the full step needs no check
_EXACT = 1e-13
_NOISE = 2e-9


class Convex(Protocol):
    """Some members' problem at their θ. `point` is u [member, coefficient]."""

    quadratic: bool

    def value(self, point: Tensor) -> Tensor:
        """J [member]."""

    def gradient(self, point: Tensor) -> Tensor:
        """∂J/∂u, differentiable in θ."""

    def curvature(self, point: Tensor) -> Any:
        """∂²J/∂u² as a `Curvature`, differentiable in u and θ."""

    def score(self, point: Tensor, curvature: Any) -> Tensor:
        """What θ is to minimise [member], on the scale of a log-likelihood."""


Problem = Callable[[Tensor, Tensor], Convex]
"""From member numbers and their θ [member, element] to their problem."""


@torch.no_grad()
def mode_of(problem: Problem, members: Tensor, theta: Tensor, start: Tensor, close: float = 0.0) -> Tensor:
    """Newton's method with step halving; NaN for a member that finds no mode.

    A member that is converging quadratically stops after a step whose decrement is under `close`.
    """
    point, active = start.clone(), torch.arange(len(start), device=start.device)
    before, convex = torch.full_like(start[:, :1].sum(1), torch.inf), problem(members, theta)
    for _ in range(_MAX_STEPS):
        now = point[active]
        gradient = convex.gradient(now)
        step = -convex.curvature(now).solve(gradient)
        decrement = -(gradient * step).sum(1)
        if convex.quadratic:
            return now + step
        if bool((decrement > _SAFE).any()):
            step = _shortened(convex, now, step, decrement)
        point[active] = now + step
        stuck = (decrement < _NOISE) & (decrement > 0.9 * before)
        going = (decrement > _EXACT) & ~((decrement < close) & (decrement < before / 100)) & ~stuck
        if not bool(going.all()):
            if not len(active := active[going]):
                return point
            convex = problem(members[active], theta[active])
        before = decrement[going]
    return point.index_fill(0, active, torch.nan)


def _shortened(convex: Convex, point: Tensor, step: Tensor, decrement: Tensor) -> Tensor:
    value = convex.value(point)
    for _ in range(_MAX_HALVINGS):
        too_long = ~(convex.value(point + step) < value) & (decrement > _SAFE)
        if not bool(too_long.any()):
            break
        step = torch.where(too_long[:, None], step / 2, step)
    return step


def score_and_gradient(problem: Problem, members: Tensor, theta: Tensor, mode: Tensor) -> tuple[Tensor, Tensor]:
    """The score s and its total derivative ∂s/∂θ − v · ∂²J/∂u∂θ, where v = H⁻¹ ∂s/∂u."""
    with torch.enable_grad():
        theta, point = theta.detach().requires_grad_(), mode.detach().requires_grad_()
        convex = problem(members, theta)
        curvature = convex.curvature(point)
        score = convex.score(point, curvature)
        pull, direct = torch.autograd.grad(score.sum(), (point, theta), retain_graph=True, materialize_grads=True)
        # The same product corrects the score, to first order, for what remains of the way to the mode.
        remainder = (curvature.solve(pull) * convex.gradient(mode)).sum(1)
        if remainder.requires_grad:
            direct = direct - torch.autograd.grad(remainder.sum(), theta, materialize_grads=True)[0]
    return (score - remainder).detach(), direct


@torch.no_grad()
def minimise_score(problem: Problem, search: Search, start: Tensor, stopping: Stopping, working: int) -> Tensor:
    """Run the search for θ, `working` members at a time, and give the modes at its end."""
    modes, best = start.clone(), torch.full_like(search.value, torch.inf)

    def objective(members: Tensor, theta: Tensor, accuracy: Tensor) -> Evaluation:
        mode = mode_of(problem, members, theta, modes[members], close=stopping.tolerance / 100)
        value, gradient = score_and_gradient(problem, members, theta, mode)
        better = value < best[members]
        best[members] = torch.where(better, value, best[members])
        modes[members] = torch.where(better[:, None], mode, modes[members])
        zero = torch.zeros_like(value)
        return Evaluation(value, gradient, zero, zero + _NOISE, zero, zero == 0, zero != 0)

    if bool(search.free.any()):
        minimise(objective, search, stopping, working)
    else:
        search.status.zero_()
    everyone = torch.arange(len(start), device=start.device).split(working)
    return torch.cat([mode_of(problem, members, search.point[members], modes[members]) for members in everyone])
