"""L-BFGS with bounds. All members take one evaluation at a time together, wherever each is in its line search."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from torchstock.engine.laplace.newton import TIGHT
from torchstock.engine.optimise.objective import Evaluation
from torchstock.engine.optimise.search import Search, Stopping, largest
from torchstock.engine.optimise.status import Status
from torchstock.engine.optimise.trials import Trial

__all__ = ["Search", "Stopping", "minimise"]

_MAX_REJECTIONS = 12
_MAX_REJECTIONS_WHEN_GOOD = 3
_MAX_IDLE = 30
_MAX_REFINEMENTS = 60
_MAX_COLLAPSES = 4
_REAL_PROGRESS = 3.0  # a fall of the value after which earlier collapses are forgiven
_LOOSEST = 3e-2


def minimise(
    objective: Callable[[Tensor, Tensor, Tensor], Evaluation],
    search: Search,
    stopping: Stopping,
    working: int,
    observe: Callable[[Search], None] | None = None,
    pause: Tensor | None = None,
) -> None:
    """Run `search` to its end, `working` members at a time.

    Args:
        objective: of members, points and accuracy. It need only give the gradient to about that accuracy.
        pause: [member], the evaluations after which each is left running.
    """
    in_turns = False
    while len(members := _next_members(search, working, pause, in_turns)):
        with torch.inference_mode():
            part = search.select(members, for_one_step=True)
            point = torch.addcmul(part.point, part.length[:, None], part.direction).clamp(part.lower, part.upper)
            accuracy = _accuracy_needed(part)
        found = objective(members, point.clone(), accuracy.clone())
        in_turns = not found.has_memory
        with torch.inference_mode():
            _advance(part, Trial(part, point, found), stopping)
            (answered,) = (~found.pending).nonzero().unbind(1)
            part = part if len(answered) == len(members) else part.select(answered)
            search.put(members[answered], part, for_one_step=True)
        if observe is not None:
            observe(search)


def _next_members(search: Search, working: int, pause: Tensor | None, in_turns: bool) -> Tensor:
    """In order. Members that go `in_turns` have histories of like length, and leave the slow ones to one last batch."""
    is_due = search.status == Status.RUNNING
    if pause is not None:
        is_due &= search.evaluations < pause
    (due,) = is_due.nonzero().unbind(1)
    if in_turns and len(due) > working:
        return due[search.evaluations[due].argsort(stable=True)[:working].sort().values]
    return due[:working]


def _accuracy_needed(search: Search) -> Tensor:
    """How near to its mode each member must get, in standard deviations. Far from the optimum, not very."""
    accuracy = (search.max_gradient() / 100).nan_to_num(_LOOSEST).clamp(max=_LOOSEST)
    # A large skew magnifies the error that a missed mode leaves in the gradient, which matters near the optimum.
    closer = accuracy / (search.skew / 2).clamp(min=1) ** 2
    accuracy = torch.where(accuracy < _LOOSEST, closer, accuracy).clamp(min=TIGHT)
    return torch.where(search.restarted, TIGHT, accuracy)


def _advance(search: Search, trial: Trial, stopping: Stopping) -> None:
    """Accept or reject the trial, and choose the next."""
    is_convex = trial.shows_curvature()
    search.remember(trial.move, trial.change, is_convex)
    search.radius = _new_radius(search, trial)
    _take(search, trial)
    moving = search.moving()
    direction = search.descent(moving)
    search.length = torch.where(
        trial.is_accepted, _first_length(search, trial, direction, is_convex), _shorter_length(search, trial)
    )
    search.direction = torch.where(trial.is_accepted[:, None], direction, search.direction)

    max_gradient = search.max_gradient(moving) + search.error
    is_good = max_gradient < stopping.tolerance
    is_stuck = search.rejections >= torch.where(is_good, _MAX_REJECTIONS_WHEN_GOOD, _MAX_REJECTIONS)
    search.refinements += is_good
    _set_status(search, trial, stopping, max_gradient, is_stuck)
    _count_collapses(search, trial)
    _restart(search, is_stuck, max_gradient)


def _new_radius(search: Search, trial: Trial) -> Tensor:
    """It grows with the steps that succeed at once, and shrinks to those that had to be cut."""
    after_cuts = (2 * trial.reach).clamp(min=0.05)
    grown = torch.maximum(search.radius, 1.5 * trial.reach)
    return torch.where(trial.is_step, torch.where(search.rejections > 0, after_cuts, grown), search.radius)


def _take(search: Search, trial: Trial) -> None:
    accepted = trial.is_accepted
    search.point = torch.where(accepted[:, None], trial.point, search.point)
    # The gradient of a start that failed shows which parameters are at fault.
    search.gradient = torch.where((accepted | trial.fails_at_start)[:, None], trial.gradient, search.gradient)
    search.value = torch.where(accepted, trial.found.value, search.value)
    search.error = torch.where(accepted, trial.found.error, search.error)
    search.skew = torch.where(accepted, trial.found.skew, search.skew)
    search.least_skew = torch.where(accepted, torch.minimum(search.least_skew, search.skew), search.least_skew)
    search.rejections = torch.where(accepted, 0, search.rejections + 1)
    search.idle = torch.where(trial.is_step & (trial.rise < -trial.noise), 0, search.idle + 1)
    search.restarted &= ~trial.is_step
    search.evaluations += 1


def _first_length(search: Search, trial: Trial, direction: Tensor, is_convex: Tensor) -> Tensor:
    """Where the objective is not convex the history learns nothing, so the step is lengthened instead."""
    size = largest(direction)
    wanted = torch.where(trial.is_step & ~is_convex, (2 * trial.reach / size).clamp(min=1), 1.0)
    return torch.minimum(wanted, search.radius / size).nan_to_num(1.0, posinf=1.0)


def _shorter_length(search: Search, trial: Trial) -> Tensor:
    """After a rejection: to the minimum of the parabola through what is known, or to the first bound."""
    share = (-trial.slope / (2 * (trial.rise - trial.slope))).nan_to_num(0.2).clamp(0.1, 0.5)
    # A step that a bound bent off its line fails where the straight one, up to that bound, may do well.
    room = torch.where(search.direction > 0, search.upper, search.lower) - search.point
    straight = (1 + 1e-9) / largest((search.direction / room).nan_to_num(0.0, 0.0, 0.0))
    return torch.where(straight < search.length * 0.99, straight, search.length * share)


def _set_status(search: Search, trial: Trial, stopping: Stopping, max_gradient: Tensor, is_stuck: Tensor) -> None:
    is_idle = search.idle >= _MAX_IDLE
    is_spent = search.evaluations >= stopping.max_evaluations
    attainable = (100 * trial.found.rounding).nan_to_num().clamp(min=stopping.target)
    cannot_improve = is_stuck | is_idle | is_spent | (search.refinements > _MAX_REFINEMENTS)
    is_converged = (max_gradient < stopping.tolerance) & ((max_gradient < attainable) | cannot_improve)
    lacks_mode = trial.found.finite & ~trial.found.value.isfinite()
    # Where several apply, the last one holds.
    for applies, status in (
        (is_spent, Status.EVALUATION_LIMIT),
        ((is_stuck & search.restarted) | is_idle, Status.STALLED),
        (is_converged, Status.CONVERGED),
        (trial.fails_at_start, Status.NOT_FINITE),
        (trial.fails_at_start & lacks_mode, Status.NO_MODE),
    ):
        search.status.masked_fill_(applies, status)


def _count_collapses(search: Search, trial: Trial) -> None:
    """A member that keeps meeting pits of the Laplace approximation is given up."""
    met_one = trial.falls_into_pit | trial.is_among_pits() | trial.jumps_to_another_mode()
    is_forgiven = trial.is_step & (trial.rise < -_REAL_PROGRESS)
    search.collapses = torch.where(is_forgiven, 0, search.collapses + met_one)
    search.status.masked_fill_(search.collapses >= _MAX_COLLAPSES, Status.LAPLACE_FAILS)


def _restart(search: Search, is_stuck: Tensor, max_gradient: Tensor) -> None:
    """A stuck member drops its history and evaluates its point again, more closely."""
    # So does one whose gradient is no larger than its own error, though it keeps the history.
    is_vague = (search.error > max_gradient / 2) & (search.error > 100 * TIGHT)
    search.fresh = is_stuck | is_vague
    search.length.masked_fill_(search.fresh, 0.0)
    search.restarted |= is_stuck
    search.rejections.masked_fill_(is_stuck, 0)
    search.pairs.masked_fill_(is_stuck, 0)
