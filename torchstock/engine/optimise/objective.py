"""A model as a function of its parameters, for the optimiser."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchstock.engine.autodiff.densities import as_terms
from torchstock.engine.autodiff.terms import evaluate
from torchstock.engine.laplace.marginal import Laplace, Marginal
from torchstock.engine.laplace.newton import fresh_progress
from torchstock.engine.linalg.factor import Factor
from torchstock.engine.model import LatentModel
from torchstock.engine.optimise.preconditioner import measured_hessian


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


def value_and_gradient(
    laplace: Laplace,
    model: LatentModel,
    values: Tensor,
    accuracy: Tensor | None = None,
    guide: Factor | None = None,
    progress: Tensor | None = None,
) -> tuple[Marginal, Tensor]:
    """L and ∂L/∂θ at `values` [member, element], searching for the mode from the model's states."""
    with torch.enable_grad():
        values = values.detach().requires_grad_()
        marginal = laplace(model.densities(values), model.member_states(), accuracy, guide, progress)
        (gradient,) = torch.autograd.grad(marginal.value.sum(), values)
    marginal.value = marginal.value.detach()
    return marginal, gradient


def uninformed(model: LatentModel) -> Tensor:
    """[member, element], the parameters on which J does not depend, because all their data are masked."""

    def shaken(tensor: Tensor, units: Tensor | float = 1.0) -> Tensor:
        # Off any point of symmetry, where a slope could vanish by chance.
        phase = torch.arange(1, tensor[0].numel() + 1, dtype=tensor.dtype, device=tensor.device)
        return tensor + 0.01 * units * phase.sin().view(tensor.shape[1:])

    with torch.enable_grad():
        theta, states = model.theta, shaken(model.member_states())
        values = (
            shaken(theta.initial(), theta.stretch(theta.initial())).clamp(theta.lower, theta.upper).requires_grad_()
        )
        total = torch.stack([evaluate(term, states).sum() for term in as_terms(model.densities(values))]).sum()
        return torch.autograd.grad(total, values)[0] == 0


class Objective:
    """Evaluates some members at trial parameters, each from the mode at its best parameters so far.

    Parameters and gradients are in the coordinates of the search.
    """

    def __init__(self, model: LatentModel) -> None:
        self.model = model.replace({"states": model.member_states().clone()})
        self.laplace = Laplace()
        self._best = model.states.new_full((len(model),), torch.inf)
        self._starts = self.model.states.clone()
        self._progress = fresh_progress(self._best)
        self._last: tuple[Tensor, Factor] | None = None

    def __call__(self, members: Tensor, point: Tensor, accuracy: Tensor) -> Evaluation:
        model = self.model.take(members)
        best, model.states = model.states, self._starts[members]
        guide, progress, values = self._guide(members), self._progress[:, members], model.theta.from_search(point)
        marginal, gradient = value_and_gradient(self.laplace, model, values, accuracy, guide, progress)
        pending = marginal.progress[0] > 0
        better = marginal.value < self._best[members] + 1e-6 + marginal.rounding
        self._best[members] = torch.where(better, marginal.value, self._best[members])
        self.model.states[members] = torch.where(better[:, None, None], marginal.states, best)
        self._starts[members] = torch.where((better | pending)[:, None, None], marginal.states, best)
        self._progress[:, members] = torch.where(pending, marginal.progress, fresh_progress(accuracy, ~pending))
        self._last = None if marginal.factor is None else (members, marginal.factor)
        return Evaluation(
            marginal.value,
            gradient * model.theta.stretch(values),
            marginal.error,
            marginal.rounding,
            marginal.skew,
            marginal.finite,
            pending,
        )

    def hessian(self, members: Tensor, point: Tensor, gradient: Tensor, moving: Tensor, working: int) -> Tensor:
        """Of these members, to guide a search; see `measured_hessian`."""
        model = self.model.take(members)

        def gradient_at(chosen: Tensor, points: Tensor) -> Tensor:
            part = model.take(chosen)
            values = part.theta.from_search(points)
            return value_and_gradient(self.laplace, part, values)[1] * part.theta.stretch(values)

        return measured_hessian(gradient_at, point, gradient, moving, model.theta.to_search(model.theta.upper), working)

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
