"""From a model to its estimates: optimise, settle the mode, then measure the uncertainty."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from torchstock.engine.capabilities import HasComponents, SolvesItself
from torchstock.engine.laplace.marginal import Laplace
from torchstock.engine.laplace.uncertainty import (
    STATES,
    curvature_of,
    joint_of,
    quantities_at,
    settled,
    standard_errors,
)
from torchstock.engine.model import LatentModel
from torchstock.engine.optimise.derivative_free import Landscape, best_neighbour
from torchstock.engine.optimise.estimates import Estimates, Role
from torchstock.engine.optimise.lbfgs import Search, Stopping, minimise
from torchstock.engine.optimise.objective import Objective, uninformed
from torchstock.engine.optimise.status import Status

Observer = Callable[..., None]
"""Is called after each step with the `Search`, and with `components`, which gives those of the objective if called."""

_MAX_STALLS = (2, 6)  # of an ordinary objective, and of a stiff one
_SLOW = 150  # evaluations
_NO_GAIN = 1e-8  # of the objective
_WATCHED = 8


def pieces(model: LatentModel, size: int) -> Iterator[Tensor]:
    """The member numbers, `size` at a time."""
    yield from torch.arange(len(model), device=model.states.device).split(max(size, 1))


def working_bytes(model: LatentModel) -> int:
    """Roughly the memory that one member needs while it is being evaluated."""
    first = model.take(next(pieces(model, 1)))
    joint = joint_of(Laplace(), first)
    numbers = model.extra_numbers() + 20 * sum(tensor.numel() for _, tensor in first.member_tensors())
    if joint is not None:
        layout = joint.plan.layout
        numbers += 8 * layout.blocks * layout.block_size**2 + 4 * max(term.entries.numel() for term in joint.plan.terms)
    return 8 * numbers


@torch.no_grad()
def estimate(model: LatentModel, stopping: Stopping, working: int, observe: Observer | None = None) -> Estimates:
    """Point estimates for every member, evaluating `working` of them at a time."""
    if isinstance(model, SolvesItself):
        return Estimates.joined([_solved(model.take(members)) for members in pieces(model, working)])
    theta = model.theta
    idle = torch.cat([uninformed(model.take(members)) for members in pieces(model, working)]) & theta.free()
    start, lower, upper = map(theta.to_search, (theta.initial(), theta.lower, theta.upper))
    stretch = theta.stretch(theta.initial())
    search = Search.starting(
        start,
        theta.free() & ~idle,
        lower,
        upper,
        model.hessian * stretch[:, None] * stretch[..., None],
        model.curvature_interval > 0,
    )
    objective = Objective(model)
    _search(objective, search, stopping, working, observe)

    roles = torch.full_like(search.point, Role.ESTIMATED, dtype=torch.int8)
    for chosen, role in (
        (~search.moving(), Role.AT_BOUND),
        (~theta.free(), Role.FIXED),
        (idle, Role.NO_DATA),
        (~theta.leads(), Role.TIED),
    ):
        roles.masked_fill_(chosen, role)
    started = search.value.isfinite()
    slope = torch.where(search.moving(), search.gradient.abs(), 0.0)
    max_gradient = search.max_gradient()
    suspects = torch.where(started[:, None], slope >= max_gradient[:, None], ~slope.isfinite())
    suspects &= started[:, None] | (slope.isfinite() & search.free).any(1, keepdim=True)
    suspects &= (search.status != Status.CONVERGED)[:, None] & (search.status != Status.NO_MODE)[:, None]

    values = theta.tied(theta.from_search(search.point))
    modes = objective.model.states
    states = torch.cat([settled(model.take(each), values[each], modes[each]) for each in pieces(model, working)])
    reported = states.masked_fill(~started[:, None, None], torch.nan)
    found = quantities_at(model, values.masked_fill(~started[:, None], torch.nan), reported)
    return Estimates(
        values=values,
        states=states,
        nll=search.value,
        gradient=search.gradient / theta.stretch(values),
        max_gradient=max_gradient.masked_fill(~started, torch.nan),
        status=search.status,
        evaluations=search.evaluations,
        roles=roles,
        suspects=suspects,
        derived={name: value.clone() for name, value in found.items()},
    )


def _search(objective: Objective, search: Search, stopping: Stopping, working: int, observe: Observer | None) -> None:
    """Without latent values a Hessian is cheap and exact, so a member that is stuck or slow goes on with its own."""
    model, stiff = objective.model, objective.model.curvature_interval > 0
    is_direct = joint_of(Laplace(), model.take(next(pieces(model, 1)))) is None
    interval = model.curvature_interval or _SLOW * is_direct
    watch = None if observe is None else partial(observe, components=partial(_components, model, search))
    budget, stalls = interval or stopping.max_evaluations, torch.zeros_like(search.status)
    while True:
        minimise(
            objective, search, replace(stopping, max_evaluations=min(budget, stopping.max_evaluations)), working, watch
        )
        stalls += search.status == Status.STALLED
        again = ((search.status == Status.STALLED) & (stalls <= _MAX_STALLS[stiff])) | (
            search.status == Status.EVALUATION_LIMIT
        )
        members = (again & (search.evaluations < stopping.max_evaluations)).nonzero()[:, 0]
        if not is_direct or not len(members):
            return
        part, budget = search.select(members), budget + interval
        stalled = part.status == Status.STALLED
        part.guide(objective.hessian(members, part.point, part.gradient, part.moving(), working))
        if stiff:
            _judge_stalls(model, members, part, stalled, working)
        search.put(members, part)


def _judge_stalls(model: LatentModel, members: Tensor, part: Search, stalled: Tensor, working: int) -> None:
    """Arbitrary weights and kinks keep a gradient large even at a minimum, so ask what could still be gained.

    A member with a clearly lower neighbour goes on from there.
    """
    gain, negligible = -(part.direction * part.gradient).sum(1) / 2, _NO_GAIN * (1 + part.value.abs())
    if len(doubtful := (stalled & (gain >= negligible)).nonzero()[:, 0]):
        lowest, points = best_neighbour(Landscape.of(model, working), members[doubtful], part.point[doubtful])
        gain[doubtful] = part.value[doubtful] - lowest
        lower = gain[doubtful] >= negligible[doubtful]
        moving = doubtful[lower]
        part.point[moving], part.length[moving], part.fresh[moving] = points[lower], 0.0, True
    part.status.masked_fill_(stalled & (gain < negligible), Status.CONVERGED)


def _guiding_hessian(model: LatentModel, estimates: Estimates, working: int) -> Tensor:
    """For the refits of a stiff model, which has no standard errors to get one from."""
    assert estimates.gradient is not None
    values, moving = estimates.values, estimates.roles == Role.ESTIMATED
    point, stretch = model.theta.to_search(values), model.theta.stretch(values)
    found = Objective(model).hessian(
        next(pieces(model, len(model))), point, estimates.gradient * stretch, moving, working
    )
    return found / stretch[:, None] / stretch[..., None]


def _components(model: LatentModel, search: Search) -> dict[str, Tensor]:
    """Of the first few members, at their present points."""
    if not isinstance(model, HasComponents):
        return {}
    part = model.take(members := next(pieces(model, _WATCHED)))
    return part.components(part.theta.unpack(part.theta.from_search(search.point[members])))


def _solved(model: SolvesItself) -> Estimates:
    values, states, is_settled, rounds = model.solved()
    nll = model.replace({"theta.values": values, "states": states})()
    status = torch.where(is_settled, Status.CONVERGED, Status.EVALUATION_LIMIT)
    return Estimates(
        values=values,
        states=states,
        nll=nll,
        gradient=torch.full_like(values, torch.nan),
        max_gradient=torch.full_like(nll, torch.nan),
        status=status.masked_fill(~nll.isfinite(), Status.NOT_FINITE),
        evaluations=rounds,
        roles=torch.full_like(values, Role.ESTIMATED, dtype=torch.int8),
        suspects=torch.zeros_like(values, dtype=torch.bool),
        derived={name: value.clone() for name, value in quantities_at(model, values, states).items()},
    )


@torch.no_grad()
def with_uncertainty(model: LatentModel, estimates: Estimates, working: int) -> Estimates:
    """The estimates with standard errors for the converged members, and NaN for the others."""
    assert estimates.states is not None
    model = model.replace({"theta.values": estimates.values, "states": estimates.states})
    members, size = estimates.values.shape
    result = estimates.each(torch.clone)
    hessian = estimates.values.new_zeros(members, size, size)
    covariance = torch.full_like(hessian, torch.nan)
    quantities = {STATES: estimates.states, **estimates.derived}
    sds = {name: torch.full_like(value, torch.nan) for name, value in quantities.items()}
    if model.curvature_interval and members == 1 and bool(estimates.converged):
        hessian = _guiding_hessian(model, estimates, working)

    laplace = Laplace()
    converged = (estimates.converged & model.has_likelihood).nonzero()[:, 0]
    for chosen in converged.split(max(working // 4, 1)) if len(converged) else ():
        part = model.take(chosen)
        roles = estimates.roles[chosen]
        curvature = curvature_of(laplace, part, roles == Role.ESTIMATED, working)
        identified = ~curvature.suspects.any(1)
        hessian[chosen] = torch.where(identified[:, None, None], curvature.hessian, 0.0)
        covariance[chosen] = curvature.covariance
        result.roles[chosen] = roles.masked_fill(curvature.flat, Role.AT_LIMIT)
        result.suspects[chosen] = curvature.suspects
        result.status[chosen] = estimates.status[chosen].masked_fill(~identified, Status.NOT_IDENTIFIED)
        for name, sd in standard_errors(laplace, part, curvature).items():
            sds[name][chosen] = sd

    errors = covariance.diagonal(dim1=1, dim2=2).sqrt().masked_fill(result.roles != Role.ESTIMATED, torch.nan)
    result.errors = model.theta.tied(errors)
    result.states_sd = sds.pop(STATES)
    result.derived_sd = sds
    result.hessian = hessian
    result.covariance = covariance
    return result
