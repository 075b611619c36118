"""The Hessian of L and the total slopes G of the states and quantities, by differences around an estimate.

One short step in each of the p parameters serves where its error is seen to be slight. The rest get 2p more.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchstock.engine.autodiff.densities import cholesky
from torchstock.engine.autodiff.terms import evaluate
from torchstock.engine.capabilities import smoothed
from torchstock.engine.laplace.marginal import Laplace, Marginal
from torchstock.engine.model import LatentModel
from torchstock.engine.optimise.objective import value_and_gradient

STATES = "states"
"""The name under which the latent values are listed among the derived quantities."""

# The shortest steps of a difference, per size of the parameter. An inner search's tolerance is noise to a difference.
_STEP = 1e-4
_EXACT_STEP = 1e-7  # without an inner search
_LONGEST_STEP = 1e-2
_ONE_SIDED_STEP = 1e-6
_ONE_SIDED_ERROR = 5e-4  # of any variance, by a cautious estimate; the true error is about a tenth of that
_TANGENT_SHARE = 1e-3
_ENDLESS = 1e3  # a standard error, per size of the parameter, that means no information at all
_FLAT = 1e-2  # the curvature under which a parameter has run to a limit
_INERT = 0.1  # ... provided that it moves no state or quantity by more than this per its size
_SINGULAR = 1e-6  # the least eigenvalue of a Hessian with unit diagonal that differences can tell from zero
_EXACT_SINGULAR = 1e-13  # ... and that exact derivatives can
_SUSPECT_SHARE = 0.25  # of the largest weight in the directions without curvature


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
    centre, gradient = value_and_gradient(laplace, model, values)
    is_exact = not centre.has_latent
    steps = _steps(centre.rounding, is_exact, size, model.largest_scale)
    around = _Differences(laplace, model, centre, gradient, working)
    doubtful = estimated
    if centre.has_latent:
        short_steps = _ONE_SIDED_STEP * size.clamp(max=model.largest_scale)
        around.measure(estimated, short_steps, is_central=False)
        doubtful = estimated & ~_is_precise(around.hessian, estimated, centre.rounding, short_steps)[:, None]
    around.measure(doubtful, steps, is_central=True)
    hessian = around.hessian
    slopes = around.slopes

    # A flat parameter is left out as if it were fixed, so that the others still get standard errors.
    flat = _inert_among(estimated & _is_curveless(hessian, centre.rounding, steps), slopes, size)
    kept = estimated & ~flat
    symmetric = (hessian + hessian.mT) / 2
    hessian = torch.where(_pairs_of(kept), symmetric, 0.0)

    covariance, suspects = _invert(hessian, kept, _EXACT_SINGULAR if is_exact else _SINGULAR)
    # Scaled to a unit diagonal, the Hessian looks sound even where a parameter has next to no curvature.
    endless = covariance.diagonal(dim1=1, dim2=2) > (_ENDLESS * size) ** 2
    return Curvature(hessian, _voided(covariance, endless), flat, suspects | endless, slopes)


def _steps(rounding: Tensor, is_exact: bool, size: Tensor, largest_scale: float) -> Tensor:
    """[member, element]. Where a variance near zero makes the objective noisy, a longer step stays above that."""
    # The cube root balances a central difference's rounding error against its truncation error.
    balanced = (rounding[:, None] ** (1 / 3)).nan_to_num()
    shortest = _EXACT_STEP if is_exact else _STEP
    return torch.maximum(shortest * size, balanced.clamp(shortest, _LONGEST_STEP) * size.clamp(max=largest_scale))


def _states_and_quantities(model: LatentModel, values: Tensor, modes: Tensor) -> dict[str, Tensor]:
    states = settled(model, values, modes)
    return {STATES: states, **quantities_at(model, values, states)}


class _Differences:
    """Around the evaluation at the `centre`.

    Attributes:
        hessian, slopes: as in `Curvature`, but the Hessian is not yet symmetric. They are zero until measured.
    """

    def __init__(self, laplace: Laplace, model: LatentModel, centre: Marginal, gradient: Tensor, working: int) -> None:
        self.laplace = laplace
        self.model = model
        self.centre = centre
        self.gradient = gradient
        self.working = max(working, 1)
        values = model.theta.values.detach()
        self.at_centre = _states_and_quantities(model, values, centre.states)
        self.slopes = {name: each.new_zeros(*values.shape, *each.shape[1:]) for name, each in self.at_centre.items()}
        self.hessian = values.new_zeros(*values.shape, values.shape[1])

    def measure(self, chosen: Tensor, steps: Tensor, is_central: bool) -> None:
        """The rows that are `chosen` [member, element]."""
        for pairs in chosen.nonzero().split(self.working):
            if len(pairs) == 0:
                break
            members, elements = pairs.unbind(1)
            part = self.model.take(members, leaving=("hessian", "states") if self.centre.has_latent else ("hessian",))
            step = steps[members, elements]
            if self.centre.has_latent:
                rows, found = self._through_the_modes(part, members, elements, step, is_central)
            else:
                rows = _hessian_rows(self.laplace, part, elements)
                found = _direct_slopes(part, elements, step)
            self.hessian[members, elements] = rows
            for name, slope in found.items():
                self.slopes[name][members, elements] = slope

    def _through_the_modes(
        self, part: LatentModel, members: Tensor, elements: Tensor, step: Tensor, is_central: bool
    ) -> tuple[Tensor, dict[str, Tensor]]:
        """Each member's row of the Hessian, and its slopes, in its one element."""
        guide = None if self.centre.factor is None else self.centre.factor.select(members)
        centre = {name: quantity.index_select(0, members) for name, quantity in self.at_centre.items()}

        def evaluated(shift: Tensor, start: Tensor) -> tuple[Tensor, Tensor]:
            part.states = start
            marginal, gradient = value_and_gradient(self.laplace, part, _moved(part, elements, shift), guide=guide)
            # A failed evaluation can leave a finite gradient that means nothing.
            return torch.where(marginal.value.isfinite()[:, None], gradient, torch.nan), marginal.states

        gradient_above, modes_above = evaluated(step, centre[STATES])
        if not is_central:
            above = {STATES: modes_above, **quantities_at(part, _moved(part, elements, step), modes_above)}
            slopes = {name: _slope(above[name], centre[name], step) for name in above}
            return _slope(gradient_above, self.gradient[members], step), slopes

        # To first order the mode moves as far the other way, which saves a step of its search.
        gradient_below, modes_below = evaluated(-step, 2 * centre[STATES] - modes_above)
        slopes = {STATES: _slope(modes_above, modes_below, 2 * step)}
        # The quantities involve no search, so one much shorter step along the modes' tangent serves.
        short = step * _TANGENT_SHARE
        on_tangent = centre[STATES] + short[:, None, None] * slopes[STATES]
        near = quantities_at(part, _moved(part, elements, short), on_tangent)
        slopes |= {name: _slope(near[name], centre[name], short) for name in near}
        return _slope(gradient_above, gradient_below, 2 * step), slopes


def _is_precise(hessian: Tensor, estimated: Tensor, rounding: Tensor, steps: Tensor) -> Tensor:
    """[member]. Each pair of parameters was measured twice, so the Hessian's asymmetry shows the size of its errors."""
    diagonal = torch.where(estimated, hessian.diagonal(dim1=1, dim2=2), 1.0)
    scale = diagonal.rsqrt()
    identity = torch.eye(estimated.shape[1], dtype=hessian.dtype, device=hessian.device)
    scaled = torch.where(_pairs_of(estimated), hessian * scale[:, :, None] * scale[:, None, :], identity)
    is_curved = (diagonal > 10 * _FLAT).all(1)
    root = cholesky((scaled + scaled.mT) / 2)
    whitener = torch.linalg.solve_triangular(root, identity.expand_as(root), upper=False)

    # Where the Hessian is the identity, the size of its errors is the share by which a variance can be off.
    off_diagonal = torch.linalg.matrix_norm(whitener @ (scaled - scaled.mT) @ whitener.mT) / 2
    # The diagonal is measured only once, so its errors are reckoned from the rounding and from the step.
    own_errors = torch.where(estimated, rounding[:, None] / steps / diagonal + _ONE_SIDED_STEP, 0.0)
    on_diagonal = (whitener.square() * own_errors[:, None]).sum(1).norm(dim=1)
    return is_curved & (off_diagonal + on_diagonal < _ONE_SIDED_ERROR)


def _moved(model: LatentModel, elements: Tensor, step: Tensor) -> Tensor:
    """The values, with one element of each member moved."""
    return model.theta.values.detach().scatter_add(1, elements[:, None], step[:, None])


def _direct_slopes(model: LatentModel, elements: Tensor, step: Tensor) -> dict[str, Tensor]:
    above = _states_and_quantities(model, _moved(model, elements, step), model.member_states())
    below = _states_and_quantities(model, _moved(model, elements, -step), model.member_states())
    return {name: _slope(above[name], below[name], 2 * step) for name in above}


def _slope(above: Tensor, below: Tensor, distance: Tensor) -> Tensor:
    return (above - below) / distance.view(-1, *[1] * (above.ndim - 1))


def _inert_among(is_curveless: Tensor, slopes: dict[str, Tensor], size: Tensor) -> Tensor:
    """[member, element], those that also hardly move any state or quantity."""
    largest = torch.zeros_like(size)
    for slope in slopes.values():
        effects = slope.reshape(*size.shape, -1)[is_curveless].nan_to_num().abs()
        largest[is_curveless] = torch.maximum(largest[is_curveless], pad(effects, (0, 1)).amax(1))
    return is_curveless & (largest * size < _INERT)


def _is_curveless(hessian: Tensor, rounding: Tensor, steps: Tensor) -> Tensor:
    """[member, element], whether its curvature is negligible, once the noise of a difference is allowed for."""
    noise = 4 * rounding[:, None] / steps
    return hessian.diagonal(dim1=1, dim2=2).abs() < _FLAT + noise


def _pairs_of(chosen: Tensor) -> Tensor:
    """[member, element, element], where both are `chosen` [member, element]."""
    return chosen[:, :, None] & chosen[:, None, :]


def _voided(covariance: Tensor, suspects: Tensor) -> Tensor:
    """NaN throughout for a member with any suspect, since every variance depends on the whole Hessian."""
    return covariance.masked_fill(suspects.any(1)[:, None, None], torch.nan)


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
    both = _pairs_of(good)

    # With a unit diagonal, the eigenvalues do not depend on the parameters' units.
    scale = torch.where(good, diagonal, 1.0).rsqrt()
    scales = scale[:, :, None] * scale[:, None, :]
    # The identity stands in for what is left out, so that all members share one decomposition's shape.
    identity = torch.eye(kept.shape[1], dtype=hessian.dtype, device=hessian.device)
    eigenvalues, vectors = torch.linalg.eigh(torch.where(both, hessian * scales, identity))

    is_singular = eigenvalues < singular
    loading = (vectors**2 * is_singular[:, None, :]).sum(2)
    heaviest = pad(loading, (0, 1)).amax(1, keepdim=True)  # the added zero serves a model without parameters
    suspects = broken | (loading > _SUSPECT_SHARE * heaviest)

    inverse = (vectors / eigenvalues[:, None, :]) @ vectors.mT
    covariance = torch.where(both, inverse * scales, 0.0)
    return _voided(covariance, suspects), suspects
