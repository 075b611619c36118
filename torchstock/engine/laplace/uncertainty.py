"""Standard errors of parameters, states and derived quantities, by the delta method.

For a quantity g(û, θ), var g = g_u H⁻¹ g_uᵀ + G V Gᵀ, where V is the inverse Hessian of L and G is the total
derivative of g in θ. `curvature` measures both V and G.
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import product
from typing import NamedTuple

import torch
from torch import Tensor

from torchstock.engine.autodiff.terms import Expression, Latent, aligned, compute, leaves, shape_of
from torchstock.engine.capabilities import smoothed
from torchstock.engine.laplace.curvature import STATES, Curvature
from torchstock.engine.laplace.joint import Joint
from torchstock.engine.laplace.marginal import Laplace
from torchstock.engine.linalg.factor import Factor
from torchstock.engine.linalg.layout import Layout
from torchstock.engine.linalg.structures import structure_for
from torchstock.engine.model import LatentModel
from torchstock.errors import InputError


def local_slopes(item: Expression, states: Tensor) -> tuple[Tensor, Tensor]:
    """An expression's latent indices [k, instance] and its derivatives in them [k, instance, member]."""
    shape = shape_of(item)
    tables = []
    variables = []

    def leaf(each: Latent | Tensor) -> Tensor:
        values = aligned(each, states, len(shape)).detach()
        if isinstance(each, Latent):
            tables.append(each.index.expand(shape).flatten())
            # With a copy for each instance, the gradient of the sum holds every instance's own derivative.
            values = values.expand(-1, *shape).clone().requires_grad_()
            variables.append(values)
        return values

    with torch.enable_grad():
        slopes = torch.autograd.grad(compute(item, leaf).sum(), variables, allow_unused=True, materialize_grads=True)
    return torch.stack(tables), torch.stack([slope.reshape(len(states), -1).T for slope in slopes])


def _has_latent(item: Expression) -> bool:
    return any(isinstance(leaf, Latent) for leaf in leaves(item))


def _expressions(model: LatentModel) -> dict[str, Expression]:
    return {STATES: model.latent, **model.derived(model.theta.unpack(model.theta.values.detach()))}


def joint_of(laplace: Laplace, model: LatentModel) -> Joint | None:
    """J at the model's values, or None without latent values."""
    with torch.enable_grad():
        terms, _ = laplace.split(model.densities(model.theta.values), model.member_states())
        return laplace.joint(terms, model.states)


def is_fused(laplace: Laplace, model: LatentModel) -> bool:
    """Whether the fused kernels will evaluate it."""
    with torch.enable_grad():
        terms, _ = laplace.split(model.densities(model.theta.values), model.member_states())
        return laplace.fused(terms, model.states) is not None


def factor_at(joint: Joint, states: Tensor) -> Factor:
    """The factor of H at `states` [member, time, state]."""
    layout = joint.plan.layout
    structure = structure_for(layout, len(states), states.device)
    return structure.of(layout, _hessian_at(joint, states))


def _hessian_at(joint: Joint, states: Tensor) -> Tensor:
    """H [entry, member] at `states` [member, time, state]."""
    return joint.hessian(states.flatten(1).T.contiguous())


def standard_errors(laplace: Laplace, model: LatentModel, curvature: Curvature) -> dict[str, Tensor]:
    """Of `STATES` and each derived quantity, [member, *instances], without forming any full covariance."""
    # First G V Gᵀ, which comes from the parameters.
    variances = {}
    for name, slopes in curvature.slopes.items():
        rows = slopes.reshape(*slopes.shape[:2], -1)
        variance = (rows * (curvature.covariance @ rows)).sum(1)
        variances[name] = variance.view(len(slopes), *slopes.shape[2:])

    # Then g_u H⁻¹ g_uᵀ, which comes from the states at given parameters.
    states = model.member_states()
    if states.numel():
        local = {name: local_slopes(item, states) for name, item in _expressions(model).items() if _has_latent(item)}
        conditional = _conditional(laplace, model, [tables for tables, _ in local.values()])
        for name, (tables, slopes) in local.items():
            for table, slope in zip(tables, slopes, strict=True):
                share = slope * (conditional(table, tables) * slopes).sum(0)
                variances[name] += share.T.reshape(variances[name].shape)
    return {name: variance.sqrt() for name, variance in variances.items()}


def _conditional(laplace: Laplace, model: LatentModel, tables: list[Tensor]) -> Callable[[Tensor, Tensor], Tensor]:
    """From two index tables to the states' covariance [..., member] given θ, wherever they meet in one of `tables`."""
    joint = joint_of(laplace, model)
    if joint is None:
        return _from_smoother(model)
    states = model.member_states()
    # A quantity may combine states that no term does. Zeros there widen the layout, and so the selected inverse.
    narrow = joint.plan.layout
    pairs = [torch.broadcast_tensors(table[:, None], table[None]) for table in tables]
    rows = torch.cat([narrow.rows, *(row.flatten() for row, _ in pairs)])
    columns = torch.cat([narrow.columns, *(column.flatten() for _, column in pairs)])
    layout = Layout(states.shape[1], states.shape[2], rows, columns)
    entries = states.new_zeros(layout.entries, len(states))
    entries[layout.find(narrow.rows, narrow.columns)] = _hessian_at(joint, states)[:-1]
    inverse = structure_for(layout, len(states), states.device).of(layout, entries).selected_inverse()
    return lambda rows, columns: inverse[layout.find(rows, columns)]


def _from_smoother(model: LatentModel) -> Callable[[Tensor, Tensor], Tensor]:
    """A smoother gives covariances within one time only; the others are NaN, unless the states are certain."""
    moments = smoothed(model, model.theta.unpack(model.theta.values.detach()))
    width = model.states.shape[2]
    if moments is None:
        raise InputError("the model has states, but no term involves them; pass states=None")
    blocks = moments[1].movedim(0, -1)
    apart = torch.nan if bool(blocks.any()) else 0.0

    def lookup(rows: Tensor, columns: Tensor) -> Tensor:
        same = (rows // width == columns // width)[..., None]
        return torch.where(same, blocks[rows // width, rows % width, columns % width], apart)

    return lookup


def covariance_of(
    laplace: Laplace, model: LatentModel, curvature: Curvature, chosen: list[tuple[str | None, int]]
) -> Tensor:
    """The joint covariance [member, n, n] of chosen (quantity, flat instance) pairs; None stands for θ."""
    total = _total_slopes(model, curvature, chosen)
    covariance = total.mT @ curvature.covariance @ total

    states = model.member_states()
    expressions = _expressions(model)
    local = {}
    for place, (name, instance) in enumerate(chosen):
        if name is not None and _has_latent(expressions[name]):
            tables, slopes = local_slopes(expressions[name], states)
            local[place] = _LocalSlope(tables[:, instance], slopes[:, instance])
    if not local:
        return covariance
    joint = joint_of(laplace, model)
    if joint is None:
        return covariance + _smoother_share(model, local, len(chosen))
    return covariance + _laplace_share(joint, states, local, len(chosen))


class _LocalSlope(NamedTuple):
    """g_u of one instance: the `latent` values [k] that it depends on, and its `slope` [k, member] in them."""

    latent: Tensor
    slope: Tensor


def _total_slopes(model: LatentModel, curvature: Curvature, chosen: list[tuple[str | None, int]]) -> Tensor:
    """Gᵀ [member, element, chosen]."""
    members, size = model.theta.values.shape
    slopes: dict[str | None, Tensor] = {}
    for quantity, slope in curvature.slopes.items():
        slopes[quantity] = slope.reshape(members, size, -1)
    # An element of θ moves with its leader alone.
    identity = torch.eye(size, dtype=model.states.dtype, device=model.states.device)
    slopes[None] = identity[model.theta.leader.expand(members, -1)].mT
    return torch.stack([slopes[name][:, :, instance] for name, instance in chosen], 2)


def _laplace_share(joint: Joint, states: Tensor, local: dict[int, _LocalSlope], count: int) -> Tensor:
    """g_u H⁻¹ g_uᵀ [member, count, count]. It takes whole solves, because the chosen may lie far apart in time."""
    factor = factor_at(joint, states)
    direct = states.new_zeros(count, states[0].numel(), len(states))
    for place, own in local.items():
        direct[place].index_add_(0, own.latent, own.slope)
    solved = torch.stack([factor.solve(row) for row in direct])
    return torch.einsum("inb,jnb->bij", direct, solved)


def _smoother_share(model: LatentModel, local: dict[int, _LocalSlope], count: int) -> Tensor:
    """The same, with a smoother's covariances in place of H⁻¹."""
    conditional = _from_smoother(model)
    share = model.states.new_zeros(len(model.theta.values), count, count)
    for (row, one), (column, other) in product(local.items(), repeat=2):
        between = conditional(one.latent[:, None], other.latent)
        share[:, row, column] = (one.slope[:, None] * between * other.slope).sum((0, 1))
    return share
