"""A model as a function of its parameters, for the optimiser."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchstock.engine.autodiff.densities import as_terms
from torchstock.engine.autodiff.terms import evaluate
from torchstock.engine.laplace.marginal import Laplace, Marginal
from torchstock.engine.laplace.newton import FIRST_FIT_TRIAL_STEPS, TRIAL_STEPS, fresh_progress
from torchstock.engine.linalg.factor import Factor
from torchstock.engine.model import LatentModel
from torchstock.engine.optimise.preconditioner import measured_hessian

_SAME_VALUE = 1e-6


class Evaluation(NamedTuple):
    """Value [member] and gradient [member, element]; see `Marginal` for the rest."""

    value: Tensor
    gradient: Tensor
    error: Tensor
    rounding: Tensor
    skew: Tensor
    finite: Tensor
    pending: Tensor
    """[member], those that have no result yet, and must come again with the same point and accuracy."""
    has_memory: bool = True
    """Whether the members that were just evaluated are cheaper than others to evaluate next."""


def value_and_gradient(
    laplace: Laplace,
    model: LatentModel,
    values: Tensor,
    accuracy: Tensor | None = None,
    guide: Factor | None = None,
    progress: Tensor | None = None,
    last_effort: Tensor | None = None,
) -> tuple[Marginal, Tensor]:
    """L and ∂L/∂θ at `values` [member, element], searching for the mode from the model's states."""
    with torch.enable_grad():
        values = values.detach().requires_grad_()
        marginal = laplace(model.densities(values), model.member_states(), accuracy, guide, progress, last_effort)
        (gradient,) = torch.autograd.grad(marginal.value.sum(), values)
    marginal.value = marginal.value.detach()
    return marginal, gradient


def uninformed(model: LatentModel) -> Tensor:
    """[member, element], the parameters on which J does not depend, because all their data are masked."""
    theta = model.theta
    start = theta.initial()
    states = _shaken(model.states).expand(len(model), -1, -1)
    with torch.enable_grad():
        values = _shaken(start, theta.stretch(start)).clamp(theta.lower, theta.upper).requires_grad_()
        totals = [evaluate(term, states).sum() for term in as_terms(model.densities(values))]
        (gradient,) = torch.autograd.grad(torch.stack(totals).sum(), values)
    return gradient == 0


def _shaken(tensor: Tensor, units: Tensor | float = 1.0) -> Tensor:
    """Off any point of symmetry, where a slope could vanish by chance."""
    phase = torch.arange(1, tensor[0].numel() + 1, dtype=tensor.dtype, device=tensor.device)
    return tensor + 0.01 * units * phase.sin().view(tensor.shape[1:])


class Objective:
    """Evaluates some members at trial parameters, each from the mode at its best parameters so far.

    Parameters and gradients are in the coordinates of the search.

    Attributes:
        model: its states are those modes.
    """

    def __init__(self, model: LatentModel, laplace: Laplace) -> None:
        self.model = model.replace({"states": model.member_states().clone()})
        self.laplace = laplace
        self._best = model.states.new_full((len(model),), torch.inf)
        self._progress = fresh_progress(self._best)
        is_refit = (model.hessian != 0).flatten(1).any(1).expand(len(model))
        self._as_trial = fresh_progress(self._best, torch.where(is_refit, TRIAL_STEPS, FIRST_FIT_TRIAL_STEPS))
        self._effort = torch.zeros_like(self._best)
        self._unfinished: Tensor | None = None
        self._last: tuple[Tensor, Factor] | None = None
        self._taken: tuple[Tensor, LatentModel] | None = None

    def __call__(self, members: Tensor, point: Tensor, accuracy: Tensor) -> Evaluation:
        model = self._part(members)
        progress = self._progress[:, members]
        model.states = self.model.states.index_select(0, members)
        if self._unfinished is not None:
            model.states = torch.where(progress[0, :, None, None] > 0, self._unfinished[members], model.states)
        values = model.theta.from_search(point)
        hints = (self._guide(members), progress, self._effort[members])
        marginal, gradient = value_and_gradient(self.laplace, model, values, accuracy, *hints)
        pending = marginal.progress[0] > 0
        self._keep_better_modes(members, marginal)
        self._progress[:, members] = torch.where(pending, marginal.progress, self._as_trial[:, members])
        if marginal.effort is not None:
            self._effort.index_copy_(0, members, marginal.effort)
        if marginal.factor is not None:
            self._keep_unfinished(members, marginal)
            self._last = (members, marginal.factor)
        return Evaluation(
            value=marginal.value,
            gradient=gradient if model.theta.knees is None else gradient * model.theta.stretch(values),
            error=marginal.error,
            rounding=marginal.rounding,
            skew=marginal.skew,
            finite=marginal.finite,
            pending=pending,
            has_memory=marginal.factor is not None,
        )

    def _part(self, members: Tensor) -> LatentModel:
        """These members, without their states. The same ones often come again, and then need no new copy."""
        if self._taken is None or not torch.equal(self._taken[0], members):
            self._taken = (members, self.model.take(members, leaving=("states", "hessian")))
        return self._taken[1]

    def _keep_better_modes(self, members: Tensor, marginal: Marginal) -> None:
        best = self._best.index_select(0, members)
        is_better = marginal.value < best + _SAME_VALUE + marginal.rounding
        self._best.index_copy_(0, members, torch.where(is_better, marginal.value, best))
        # Most trials are better, so it is cheaper to undo the few others than to pick out the many.
        (worse,) = (~is_better).nonzero().unbind(1)
        earlier = self.model.states.index_select(0, members[worse])
        self.model.states.index_copy_(0, members, marginal.states)
        self.model.states.index_copy_(0, members[worse], earlier)

    def _keep_unfinished(self, members: Tensor, marginal: Marginal) -> None:
        """The torch path leaves a slow search for the mode to the next call, so that the rest need not wait."""
        if self._unfinished is None:
            self._unfinished = torch.zeros_like(self.model.states)
        self._unfinished[members] = marginal.states

    def hessian(
        self, members: Tensor, point: Tensor, moving: Tensor, working: int, is_cautious: bool = False
    ) -> tuple[Tensor, Tensor]:
        """The gradient of these members at their modes exactly, and their `measured_hessian`."""
        model = self.model.take(members)
        model.states = model.member_states().clone()

        def gradient_at(chosen: Tensor, points: Tensor, keeps_modes: bool = False) -> Tensor:
            part = model.take(chosen, leaving=("hessian",))
            values = part.theta.from_search(points)
            marginal, gradient = value_and_gradient(self.laplace, part, values)
            if keeps_modes:
                model.states[chosen] = marginal.states.clone()  # without a search for a mode, they are the same
            return gradient * part.theta.stretch(values)

        pieces = torch.arange(len(members), device=members.device).split(working)
        gradient = torch.cat([gradient_at(piece, point[piece], keeps_modes=True) for piece in pieces])
        upper = model.theta.to_search(model.theta.upper)
        return gradient, measured_hessian(gradient_at, point, gradient, moving, upper, working, is_cautious)

    def _guide(self, members: Tensor) -> Factor | None:
        """The last call's factors, marked unusable for members that were not in it. Members come in order."""
        if self._last is None:
            return None
        known, factor = self._last
        if torch.equal(known, members):
            return factor
        place = torch.searchsorted(known, members).clamp(max=len(known) - 1)
        guide = factor.select(place)
        guide.positive = guide.positive & (known[place] == members)
        return guide
