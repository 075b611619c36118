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

_MAX_STEPS = 200
_MAX_HALVINGS = 40
_SAFE = 1e-3  # under this decrement the full step needs no check
_EXACT = 1e-13  # under this decrement the mode is found
_NOISE = 2e-9  # what rounding may leave in a decrement or a score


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
    point = start.clone()
    active = torch.arange(len(start), device=start.device)
    last_decrement = start.new_full((len(start),), torch.inf)
    convex = problem(members, theta)
    for _ in range(_MAX_STEPS):
        now = point[active]
        gradient = convex.gradient(now)
        step = -convex.curvature(now).solve(gradient)
        decrement = -(gradient * step).sum(1)
        if convex.quadratic:
            return now + step  # one step is exact
        if bool((decrement > _SAFE).any()):
            step = _shortened(convex, now, step, decrement)
        point[active] = now + step
        going = _is_going(decrement, last_decrement, close)
        if not bool(going.all()):
            active = active[going]
            if not len(active):
                return point
            convex = problem(members[active], theta[active])
        last_decrement = decrement[going]
    return point.index_fill(0, active, torch.nan)


def _is_going(decrement: Tensor, last_decrement: Tensor, close: float) -> Tensor:
    """Whether each member needs another step. One whose decrement is NaN does not."""
    # A hundredfold fall shows quadratic convergence, so the step just taken leaves far less than `close`.
    is_close = (decrement < close) & (decrement < last_decrement / 100)
    # A tiny decrement that no longer falls is rounding, which more steps would not remove.
    is_stuck = (decrement < _NOISE) & (decrement > 0.9 * last_decrement)
    return (decrement > _EXACT) & ~is_close & ~is_stuck


def _shortened(convex: Convex, point: Tensor, step: Tensor, decrement: Tensor) -> Tensor:
    """Halve each step until it lowers J. Near the mode the fall may be lost in rounding, so it is not asked for."""
    value = convex.value(point)
    for _ in range(_MAX_HALVINGS):
        leads_down = convex.value(point + step) < value  # not so if it is NaN
        too_long = ~leads_down & (decrement > _SAFE)
        if not bool(too_long.any()):
            break
        step = torch.where(too_long[:, None], step / 2, step)
    return step


def score_and_gradient(problem: Problem, members: Tensor, theta: Tensor, mode: Tensor) -> tuple[Tensor, Tensor]:
    """The score s and its total derivative ∂s/∂θ − v · ∂²J/∂u∂θ, where v = H⁻¹ ∂s/∂u."""
    with torch.enable_grad():
        theta = theta.detach().requires_grad_()
        point = mode.detach().requires_grad_()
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
    modes = start.clone()
    best = torch.full_like(search.value, torch.inf)

    def objective(members: Tensor, theta: Tensor, accuracy: Tensor) -> Evaluation:
        mode = mode_of(problem, members, theta, modes[members], close=stopping.tolerance / 100)
        value, gradient = score_and_gradient(problem, members, theta, mode)
        # The next solve starts from the best point's mode, because a rejected trial may lie far off.
        better = value < best[members]
        best[members] = torch.where(better, value, best[members])
        modes[members] = torch.where(better[:, None], mode, modes[members])
        zero = torch.zeros_like(value)
        return Evaluation(
            value=value,
            gradient=gradient,
            error=zero,
            rounding=torch.full_like(value, _NOISE),
            skew=zero,
            finite=torch.ones_like(value, dtype=torch.bool),
            pending=torch.zeros_like(value, dtype=torch.bool),
        )

    if bool(search.free.any()):
        minimise(objective, search, stopping, working)
    else:
        search.status.zero_()
    everyone = torch.arange(len(start), device=start.device).split(working)
    return torch.cat([mode_of(problem, members, search.point[members], modes[members]) for members in everyone])
