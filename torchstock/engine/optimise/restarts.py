"""A search that finishes: a member that is stuck or slow goes on with a measured Hessian."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from torchstock.engine.optimise.derivative_free import Landscape, best_neighbour
from torchstock.engine.optimise.lbfgs import minimise
from torchstock.engine.optimise.objective import Objective
from torchstock.engine.optimise.search import Search, Stopping
from torchstock.engine.optimise.status import Status

_MAX_STALLS = 2
_MAX_STIFF_STALLS = 6
_NO_GAIN = 1e-8  # of the objective
_MOST_GAIN = 1e-4  # however large a likelihood's constant is

# Evaluations after which a member counts as slow. A Hessian costs one for each parameter, but all in one batch.
_SLOW_WITH_LATENT = 30
_SLOW_WITHOUT = 150


def search_to_the_end(
    objective: Objective,
    search: Search,
    stopping: Stopping,
    working: int,
    has_latent: bool,
    observe: Callable[[Search], None] | None,
) -> None:
    """When a member gets a Hessian depends on that member alone, so it ends in a batch as it would by itself."""
    model = objective.model
    is_stiff = model.curvature_interval > 0
    interval = model.curvature_interval or (_SLOW_WITH_LATENT if has_latent else _SLOW_WITHOUT)
    most_stalls = _MAX_STIFF_STALLS if is_stiff else _MAX_STALLS
    stalls = torch.zeros_like(search.status)
    # A refit has the Hessian of an earlier fit, and seldom needs its own.
    pause = interval * (1 + (search.guided & has_latent).long())
    while True:
        minimise(objective, search, stopping, working, observe, pause)
        is_stalled = search.status == Status.STALLED
        stalls += is_stalled
        goes_on = (is_stalled & (stalls <= most_stalls + 1)) | (search.status == Status.RUNNING)
        (members,) = (goes_on & (search.evaluations < stopping.max_evaluations)).nonzero().unbind(1)
        if not len(members):
            return
        part = search.select(members)
        is_measured = _guide(objective, members, part, working)
        if is_stiff:
            _judge_by_neighbours(objective, members, part, is_stalled[members], working)
        else:
            # A member that stalls even with its Hessian is at the limit of the arithmetic, or at a kink.
            stalls_again = is_stalled[members] & (stalls[members] > 1)
            _judge_by_gain(objective, members, part, stalls_again & is_measured, working)
        is_given_up = (stalls[members] > most_stalls) & (part.status == Status.RUNNING)
        part.status.masked_fill_(is_given_up, Status.STALLED)
        # A slow member whose Hessian could not be measured is better off with the history that it has.
        (changed,) = (is_measured | is_stalled[members]).nonzero().unbind(1)
        if len(changed):
            search.put(members[changed], part.select(changed))
        pause += interval


def _guide(objective: Objective, members: Tensor, part: Search, working: int, is_cautious: bool = False) -> Tensor:
    """Gives the members [member] that have a Hessian. The others, as where no exact mode is found, begin anew."""
    gradient, hessian = objective.hessian(members, part.point, part.moving(), working, is_cautious)
    is_known = gradient.isfinite().all(1)
    part.gradient = torch.where(is_known[:, None] & part.free, gradient, part.gradient)
    part.guide(hessian * is_known[:, None, None])
    part.guided = is_known
    return is_known


def _gain(part: Search) -> Tensor:
    """[member], what Newton's step would still take off the objective."""
    return -(part.direction * part.gradient).sum(1) / 2


def _negligible(part: Search) -> Tensor:
    return _NO_GAIN * (1 + part.value.abs())


def _judge_by_gain(objective: Objective, members: Tensor, part: Search, is_stuck: Tensor, working: int) -> None:
    """A stuck member has converged if Newton's step would gain nothing, even by a cautious Hessian."""
    negligible = _negligible(part).clamp(max=_MOST_GAIN)
    (hopeful,) = (is_stuck & (_gain(part) < negligible)).nonzero().unbind(1)
    if len(hopeful):
        cautious = part.select(hopeful)
        is_measured = _guide(objective, members[hopeful], cautious, working, is_cautious=True)
        part.status[hopeful[is_measured & (_gain(cautious) < negligible[hopeful])]] = Status.CONVERGED


def _judge_by_neighbours(objective: Objective, members: Tensor, part: Search, is_stalled: Tensor, working: int) -> None:
    """Arbitrary weights and kinks keep a gradient large even at a minimum, and spoil the Hessian's forecast too.

    A stalled member with a clearly lower neighbour goes on from there.
    """
    gain = _gain(part)
    negligible = _negligible(part)
    (doubtful,) = (is_stalled & (gain >= negligible)).nonzero().unbind(1)
    if len(doubtful):
        landscape = Landscape.of(objective.model, working)
        lowest, points = best_neighbour(landscape, members[doubtful], part.point[doubtful])
        gain[doubtful] = part.value[doubtful] - lowest
        is_lower = gain[doubtful] >= negligible[doubtful]
        moved = doubtful[is_lower]
        part.point[moved] = points[is_lower]
        part.length[moved] = 0.0
        part.fresh[moved] = True
    part.status.masked_fill_(is_stalled & (gain < negligible), Status.CONVERGED)
