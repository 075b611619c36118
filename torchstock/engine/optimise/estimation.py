"""From a model to its estimates: optimise, settle the mode, then measure the uncertainty."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial

import torch
from torch import Tensor

from torchstock.engine.capabilities import HasComponents, SolvesItself
from torchstock.engine.laplace.curvature import STATES, curvature_of, quantities_at, settled
from torchstock.engine.laplace.joint import Joint
from torchstock.engine.laplace.marginal import Laplace
from torchstock.engine.laplace.uncertainty import is_fused, joint_of, standard_errors
from torchstock.engine.model import LatentModel
from torchstock.engine.optimise.estimates import Estimates, Role
from torchstock.engine.optimise.lbfgs import minimise
from torchstock.engine.optimise.objective import Objective, uninformed
from torchstock.engine.optimise.restarts import search_to_the_end
from torchstock.engine.optimise.search import Search, Stopping
from torchstock.engine.optimise.status import Status
from torchstock.engine.parameters import Parameters

Observer = Callable[..., None]
"""Is called after each step with the `Search`, and with `components`, which gives those of the objective if called."""

_WATCHED = 8


def pieces(model: LatentModel, size: int) -> Iterator[Tensor]:
    """The member numbers, `size` at a time."""
    yield from torch.arange(len(model), device=model.states.device).split(max(size, 1))


def working_bytes(model: LatentModel, laplace: Laplace | None = None) -> int:
    """Roughly the memory that one member needs while it is being evaluated.

    Here and below, a `laplace` that has seen the model before need not analyse it again.
    """
    laplace = laplace or Laplace()
    first = model.take(next(pieces(model, 1)))
    numbers = model.extra_numbers() + 20 * sum(tensor.numel() for _, tensor in first.member_tensors())
    joint = joint_of(laplace, first)
    if joint is None:
        return 8 * numbers
    if is_fused(laplace, first):
        arguments = sum(tensor.numel() for own in joint.arguments for tensor in own)
        # The kernels keep no Hessian for each member. The standard errors do, for a quarter of the members at a time.
        return 8 * (numbers // 4 + 10 * arguments + _factor_numbers(joint) // 4)
    return 8 * (numbers + _factor_numbers(joint))


def _factor_numbers(joint: Joint) -> int:
    layout = joint.plan.layout
    return 8 * layout.blocks * layout.block_size**2 + 4 * max(term.entries.numel() for term in joint.plan.terms)


@torch.no_grad()
def estimate(
    model: LatentModel,
    stopping: Stopping,
    working: int,
    observe: Observer | None = None,
    laplace: Laplace | None = None,
) -> Estimates:
    """Point estimates for every member, evaluating `working` of them at a time."""
    if isinstance(model, SolvesItself):
        return Estimates.joined([_solved(model.take(members)) for members in pieces(model, working)])
    theta = model.theta
    laplace = laplace or Laplace()
    search = _starting_search(model, theta.free())
    objective = Objective(model, laplace)
    has_latent = joint_of(laplace, model.take(next(pieces(model, 1)))) is not None
    watch = None if observe is None else partial(observe, components=partial(_components, model, search))
    minimise(objective, search, stopping, working, watch, pause=torch.ones_like(search.evaluations))
    idle = _hold_uninformed(model, search, working)
    search_to_the_end(objective, search, stopping, working, has_latent, watch)

    values = theta.tied(theta.from_search(search.point))
    modes = objective.model.states
    if has_latent:
        states = modes
    else:
        states = torch.cat([settled(model.take(each), values[each], modes[each]) for each in pieces(model, working)])
    never_started = ~search.value.isfinite()
    derived = quantities_at(
        model,
        values.masked_fill(never_started[:, None], torch.nan),
        states.masked_fill(never_started[:, None, None], torch.nan),
    )
    return Estimates(
        values=values,
        states=states,
        skew=search.skew,
        nll=search.value,
        gradient=search.gradient / theta.stretch(values),
        max_gradient=search.max_gradient().masked_fill(never_started, torch.nan),
        status=search.status,
        evaluations=search.evaluations,
        roles=_roles(theta, search, idle),
        suspects=_suspects(search),
        derived={name: value.clone() for name, value in derived.items()},
    )


def _starting_search(model: LatentModel, free: Tensor) -> Search:
    theta = model.theta
    start = theta.initial()
    hessian = model.hessian
    if theta.knees is not None:
        stretch = theta.stretch(start)
        hessian = hessian * stretch[:, None] * stretch[..., None]
    lower = theta.to_search(theta.lower)
    upper = theta.to_search(theta.upper)
    return Search.starting(theta.to_search(start), free, lower, upper, hessian, stiff=model.curvature_interval > 0)


def _hold_uninformed(model: LatentModel, search: Search, working: int) -> Tensor:
    """After the first evaluation, members with parameters [member, element] that no data inform begin anew without.

    A parameter with a slope is informed, and that spares most members the dearer test.
    """
    has_no_slope = search.free & ~(search.gradient.abs() > 0)
    idle = torch.zeros_like(search.free)
    (doubtful,) = has_no_slope.any(1).nonzero().unbind(1)
    # Torch itself evaluates the terms here, which takes far more memory than the kernels do.
    for members in doubtful.split(max(working // 4, 1)) if len(doubtful) else ():
        idle[members] = uninformed(model.take(members)) & has_no_slope[members]
    (changed,) = idle.any(1).nonzero().unbind(1)
    if len(changed):
        search.put(changed, _starting_search(model.take(changed), (search.free & ~idle)[changed]))
    return idle


def _roles(theta: Parameters, search: Search, idle: Tensor) -> Tensor:
    roles = torch.full_like(search.point, Role.ESTIMATED, dtype=torch.int8)
    # Where several apply, the last one holds.
    for applies, role in (
        (~search.moving(), Role.AT_BOUND),
        (~theta.free(), Role.FIXED),
        (idle, Role.NO_DATA),
        (~theta.leads(), Role.TIED),
    ):
        roles.masked_fill_(applies, role)
    return roles


def _suspects(search: Search) -> Tensor:
    """Of a failed search, the steepest element. Of a failed start, those with no finite slope, unless all lack one."""
    slope = torch.where(search.moving(), search.gradient.abs(), 0.0)
    is_steepest = slope >= search.max_gradient()[:, None]
    stands_out = ~slope.isfinite() & (slope.isfinite() & search.free).any(1, keepdim=True)
    blames_parameters = (search.status != Status.CONVERGED) & (search.status != Status.NO_MODE)
    return torch.where(search.value.isfinite()[:, None], is_steepest, stands_out) & blames_parameters[:, None]


def _guiding_hessian(model: LatentModel, estimates: Estimates, working: int) -> Tensor:
    """For the refits of a stiff model, which has no standard errors to get one from."""
    point = model.theta.to_search(estimates.values)
    members = next(pieces(model, len(model)))
    _, hessian = Objective(model, Laplace()).hessian(members, point, estimates.roles == Role.ESTIMATED, working)
    stretch = model.theta.stretch(estimates.values)
    return hessian / stretch[:, None] / stretch[..., None]


def _components(model: LatentModel, search: Search) -> dict[str, Tensor]:
    """Of the first few members, at their present points."""
    if not isinstance(model, HasComponents):
        return {}
    part = model.take(members := next(pieces(model, _WATCHED)))
    return part.components(part.theta.unpack(part.theta.from_search(search.point[members])))


def _solved(model: SolvesItself) -> Estimates:
    """Such a model minimises nothing, so it has no gradient, and no parameter is to blame for a failure."""
    values, states, is_settled, rounds = model.solved()
    nll = model.replace({"theta.values": values, "states": states})()
    status = torch.where(is_settled, Status.CONVERGED, Status.EVALUATION_LIMIT)
    derived = quantities_at(model, values, states)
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
        derived={name: value.clone() for name, value in derived.items()},
    )


@torch.no_grad()
def with_uncertainty(
    model: LatentModel, estimates: Estimates, working: int, laplace: Laplace | None = None
) -> Estimates:
    """The estimates with standard errors for the converged members, and NaN for the others."""
    assert estimates.states is not None
    model = model.replace({"theta.values": estimates.values, "states": estimates.states})
    members, size = estimates.values.shape
    result = estimates.each(torch.clone)
    hessian = estimates.values.new_zeros(members, size, size)
    covariance = torch.full_like(hessian, torch.nan)
    quantities = {STATES: estimates.states, **estimates.derived}
    sds = {name: torch.full_like(value, torch.nan) for name, value in quantities.items()}
    is_stiff = model.curvature_interval > 0
    if is_stiff and members == 1 and bool(estimates.converged):
        hessian = _guiding_hessian(model, estimates, working)

    laplace = laplace or Laplace()
    converged = (estimates.converged & model.has_likelihood).nonzero()[:, 0]
    # Standard errors take more memory for each member than a search does. An empty tensor splits into one piece.
    groups = converged.split(max(working // 4, 1)) if len(converged) else ()
    for chosen in groups:
        part = model.take(chosen)
        roles = estimates.roles[chosen]
        curvature = curvature_of(laplace, part, roles == Role.ESTIMATED, working)
        identified = ~curvature.suspects.any(1)
        # Refits take the Hessian as their metric, and one that is singular would mislead them.
        hessian[chosen] = torch.where(identified[:, None, None], curvature.hessian, 0.0)
        covariance[chosen] = curvature.covariance
        result.roles[chosen] = roles.masked_fill(curvature.flat, Role.AT_LIMIT)
        result.suspects[chosen] = curvature.suspects
        result.status[chosen] = estimates.status[chosen].masked_fill(~identified, Status.NOT_IDENTIFIED)
        for name, sd in standard_errors(laplace, part, curvature).items():
            sds[name][chosen] = sd

    errors = covariance.diagonal(dim1=1, dim2=2).sqrt()
    # What was not estimated has a variance of zero here, which would read as certainty.
    errors = errors.masked_fill(result.roles != Role.ESTIMATED, torch.nan)
    result.errors = model.theta.tied(errors)
    result.states_sd = sds.pop(STATES)
    result.derived_sd = sds
    result.hessian = hessian
    result.covariance = covariance
    return result
