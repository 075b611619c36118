"""Standard errors of parameters, states and derived quantities, by the delta method.

For a quantity g(û, θ), var g = g_u H⁻¹ g_uᵀ + G V Gᵀ, where V is the inverse Hessian of L and G is the total
derivative of g in θ. One batch of 2p evaluations around the estimate gives both V and G.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from itertools import product

import torch
from torch import Tensor

from torchstock.engine.autodiff.terms import Expression, Latent, aligned, compute, evaluate, leaves, shape_of
from torchstock.engine.capabilities import smoothed
from torchstock.engine.laplace.joint import Joint
from torchstock.engine.laplace.marginal import Laplace
from torchstock.engine.linalg.factor import Factor
from torchstock.engine.linalg.layout import Layout
from torchstock.engine.linalg.structures import structure_for
from torchstock.engine.model import LatentModel
from torchstock.engine.optimise.objective import value_and_gradient
from torchstock.errors import InputError

STATES = "states"
"""The name under which the latent values are listed among the derived quantities."""

_STEP, _EXACT_STEP = 1e-4, 1e-7  # with and without an inner search, whose tolerance is noise to a difference
_ENDLESS = 1e3  # a standard error, per size of the parameter, that means no information at all
_LONGEST_STEP = 1e-2
_FLAT = 1e-2  # the curvature under which a parameter has run to a limit
_INERT = 0.1  # ... provided that it moves no state or quantity by more than this per its size
_SINGULAR, _EXACT_SINGULAR = 1e-6, 1e-13  # the least eigenvalue of a Hessian with unit diagonal


def settled(model: LatentModel, values: Tensor, modes: Tensor) -> Tensor:
    """The states' estimates: their modes, unless the model has a smoother."""
    with torch.no_grad():
        moments = smoothed(model, model.theta.unpack(values))
    return modes if moments is None else moments[0]


def quantities_at(model: LatentModel, values: Tensor, states: Tensor) -> dict[str, Tensor]:
    """The derived quantities [member, *instances]."""
    with torch.no_grad():
        return {name: evaluate(each, states) for name, each in model.derived(model.theta.unpack(values)).items()}


@dataclass
class Curvature:
    """What the evaluations around an estimate show. Elements that were not estimated have zero rows and columns.

    Attributes:
        hessian, covariance: [member, element, element]; the covariance is NaN for a member that is not identified.
        flat: [member, element], parameters at a limit where they no longer matter, such as a log sd near −∞.
        suspects: [member, element], parameters that make the Hessian singular or indefinite.
        slopes: G [member, element, *instances] for `STATES` and each derived quantity.
    """

    hessian: Tensor
    covariance: Tensor
    flat: Tensor
    suspects: Tensor
    slopes: dict[str, Tensor]


def curvature_of(laplace: Laplace, model: LatentModel, estimated: Tensor, working: int) -> Curvature:
    """At the model's values and states, for the elements `estimated` [member, element]."""
    values = model.theta.values.detach()
    size = values.abs().clamp(min=1)
    centre, _ = value_and_gradient(laplace, model, values)
    states = settled(model, values, centre.states)
    found = {STATES: states, **quantities_at(model, values, states)}
    slopes = {name: x.new_zeros(*values.shape, *x.shape[1:]) for name, x in found.items()}
    exact = not centre.has_latent
    # Where a variance near zero makes the objective noisy, a longer step keeps the differences above the noise.
    steps = (centre.rounding[:, None] ** (1 / 3)).nan_to_num().clamp(
        _EXACT_STEP if exact else _STEP, _LONGEST_STEP
    ) * size
    hessian = values.new_zeros(*values.shape, values.shape[1])

    for pairs in estimated.nonzero().split(max(working // 2, 1)):
        if len(pairs) == 0:
            break
        members, elements = pairs.unbind(1)
        step = steps[members, elements]
        twice = members.repeat(2)
        shifted = values[twice].scatter_add(1, elements.repeat(2)[:, None], torch.cat([step, -step])[:, None])
        around = model.take(twice)
        guide = None if centre.factor is None else centre.factor.select(twice)
        marginal, gradient = value_and_gradient(laplace, around, shifted, guide=guide)
        gradient = torch.where(marginal.value.isfinite()[:, None], gradient, torch.nan)
        states = settled(around, shifted, marginal.states)
        found = {STATES: states, **quantities_at(around, shifted, states)}
        for target, both in ((hessian, gradient), *((slopes[name], x) for name, x in found.items())):
            above, below = both.chunk(2)
            target[members, elements] = (above - below) / (2 * step.view(-1, *[1] * (both.ndim - 1)))

        if exact:
            hessian[members, elements] = _hessian_rows(laplace, model.take(members), elements)

    effects = [x.reshape(*values.shape, -1).nan_to_num().abs() for x in (*slopes.values(), torch.zeros_like(values))]
    inert = torch.cat(effects, 2).amax(2) * size < _INERT
    flat = estimated & inert & (hessian.diagonal(dim1=1, dim2=2).abs() < _FLAT + 4 * centre.rounding[:, None] / steps)
    kept = estimated & ~flat
    hessian = torch.where(kept[:, :, None] & kept[:, None, :], (hessian + hessian.mT) / 2, 0.0)
    covariance, suspects = _invert(hessian, kept, _EXACT_SINGULAR if exact else _SINGULAR)
    endless = covariance.diagonal(dim1=1, dim2=2) > (_ENDLESS * size) ** 2
    covariance, suspects = covariance.masked_fill(endless.any(1)[:, None, None], torch.nan), suspects | endless
    return Curvature(hessian, covariance, flat, suspects, slopes)


def _hessian_rows(laplace: Laplace, model: LatentModel, elements: Tensor) -> Tensor:
    """One row for each member of a model without latent values, exactly: such a Hessian may span twelve decades."""
    with torch.enable_grad():
        values = model.theta.values.detach().requires_grad_()
        total = laplace(model.densities(values), model.member_states()).value.sum()
        (gradient,) = torch.autograd.grad(total, values, create_graph=True)
        return torch.autograd.grad(gradient.gather(1, elements[:, None]).sum(), values)[0]


def _invert(hessian: Tensor, kept: Tensor, singular: float) -> tuple[Tensor, Tensor]:
    """The covariance, and the elements that weigh most in a direction without curvature."""
    diagonal = hessian.diagonal(dim1=1, dim2=2)
    broken = kept & ~((diagonal > 0) & diagonal.isfinite())
    good = kept & ~broken
    both = good[:, :, None] & good[:, None, :]
    scale = torch.where(good, diagonal, 1.0).rsqrt()
    scales = scale[:, :, None] * scale[:, None, :]
    identity = torch.eye(kept.shape[1], dtype=hessian.dtype, device=hessian.device)
    eigenvalues, vectors = torch.linalg.eigh(torch.where(both, hessian * scales, identity))
    loading = (vectors**2 * (eigenvalues < singular)[:, None, :]).sum(2)
    suspects = broken | (loading > 0.25 * torch.nn.functional.pad(loading, (0, 1)).amax(1, keepdim=True))
    covariance = torch.where(both, (vectors / eigenvalues[:, None, :]) @ vectors.mT * scales, 0.0)
    return covariance.masked_fill(suspects.any(1)[:, None, None], torch.nan), suspects


def local_slopes(item: Expression, states: Tensor) -> tuple[Tensor, Tensor]:
    """An expression's latent indices [k, instance] and its derivatives in them [k, instance, member]."""
    shape = shape_of(item)
    tables, variables = [], []

    def leaf(each: Latent | Tensor) -> Tensor:
        values = aligned(each, states, len(shape)).detach()
        if isinstance(each, Latent):
            tables.append(each.index.expand(shape).flatten())
            variables.append(values := values.expand(-1, *shape).clone().requires_grad_())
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
    return structure_for(layout, len(states), states.device).of(layout, joint.hessian(states.flatten(1).T.contiguous()))


def standard_errors(laplace: Laplace, model: LatentModel, curvature: Curvature) -> dict[str, Tensor]:
    """Of `STATES` and each derived quantity, [member, *instances], without forming any full covariance."""
    variances = {}
    for name, slopes in curvature.slopes.items():
        rows = slopes.reshape(*slopes.shape[:2], -1)
        variances[name] = (rows * (curvature.covariance @ rows)).sum(1).view(len(slopes), *slopes.shape[2:])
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
    joint, states = joint_of(laplace, model), model.member_states()
    if joint is None:
        return _from_smoother(model)
    narrow = joint.plan.layout
    pairs = [torch.broadcast_tensors(table[:, None], table[None]) for table in tables]
    rows = torch.cat([narrow.rows, *(row.flatten() for row, _ in pairs)])
    columns = torch.cat([narrow.columns, *(column.flatten() for _, column in pairs)])
    layout = Layout(states.shape[1], states.shape[2], rows, columns)
    entries = states.new_zeros(layout.entries, len(states))
    entries[layout.find(narrow.rows, narrow.columns)] = joint.hessian(states.flatten(1).T.contiguous())[:-1]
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
    members, size = model.theta.values.shape
    identity = torch.eye(size, dtype=model.states.dtype, device=model.states.device)
    slopes: dict[str | None, Tensor] = {name: x.reshape(members, size, -1) for name, x in curvature.slopes.items()}
    slopes[None] = identity[model.theta.leader.expand(members, -1)].mT
    total = torch.stack([slopes[name][:, :, instance] for name, instance in chosen], 2)
    covariance = total.mT @ curvature.covariance @ total
    states, expressions = model.member_states(), _expressions(model)
    local = {}
    for place, (name, instance) in enumerate(chosen):
        if name is not None and _has_latent(expressions[name]):
            local[place] = [part[:, instance] for part in local_slopes(expressions[name], states)]
    if local and (joint := joint_of(laplace, model)) is not None:
        factor, direct = factor_at(joint, states), states.new_zeros(len(chosen), states[0].numel(), members)
        for place, (table, slope) in local.items():
            direct[place].index_add_(0, table, slope)
        return covariance + torch.einsum("inb,jnb->bij", direct, torch.stack([factor.solve(row) for row in direct]))
    conditional = _from_smoother(model) if local else None
    for (row, (table, slope)), (column, (other, other_slope)) in product(local.items(), repeat=2):
        assert conditional is not None
        covariance[:, row, column] += (slope[:, None] * conditional(table[:, None], other) * other_slope).sum((0, 1))
    return covariance
