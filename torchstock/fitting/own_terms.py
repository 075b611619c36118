"""Checks on a model with `terms` of its own, which may say something else than its `process` and `observations`.

A fit follows `terms`, but simulations follow the other two, and peels mask `observed`. Each check moves some values
and sees how the joint density answers.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchstock.engine.autodiff.densities import Density, as_terms
from torchstock.engine.autodiff.terms import evaluate
from torchstock.errors import InputError, warn
from torchstock.fitting.model import Model, latent_index

Terms = Callable[..., Sequence[Density]]

_SHAKE = 0.7  # large enough to move a count that is rounded
_SAME = 1e-6


def restates_observations(model: Model) -> bool:
    """Whether its own `terms` give the observations another density than `observations` does."""
    if not _has_own_terms(model) or not hasattr(model, "observed"):
        return False
    if type(model).observations is Model.observations:
        return True
    return _answers_differ(model, model.with_observed(_shaken(model.observed)))


def check_normal_observations(model: Model, purpose: str) -> None:
    if restates_observations(model):
        raise InputError(
            f"{purpose} needs the normal errors of `observations`, but the `terms` of {model.family} give the "
            "observations another density"
        )


def check_observations_can_be_drawn(model: Model) -> None:
    if type(model).drawn_observations is not Model.drawn_observations:
        return
    model.observations(model.theta.unpack())  # a model without any says so here
    if restates_observations(model):
        raise InputError(
            f"the `terms` of {model.family} give the observations another density than its `observations`, which a "
            "simulation would follow; define `drawn_observations` to draw from the right one"
        )


def warn_if_process_is_restated(model: Model) -> None:
    if not _has_own_terms(model) or restates_observations(model):
        return
    states = model.member_states()
    shaken = _shaken(states).flatten(1)
    # Only the states that `process` draws are moved; the others may rightly have a density in `terms` alone.
    moved = states.clone()
    for density in model.process(model.theta.unpack()):
        drawn = latent_index(density)
        moved.flatten(1)[:, drawn] = shaken[:, drawn]
    if _answers_differ(model, model.replace({"states": moved})):
        warn(
            f"the `terms` of {model.family} give the states another density than its `process`, from which new ones "
            'are drawn; choose states="conditional" to follow the terms'
        )


def check_terms_use_observed(model: Model, purpose: str) -> None:
    if not _has_own_terms(model):
        return
    terms = type(model).terms
    moved = model.with_observed(_shaken(model.observed))
    if torch.equal(_joint(model, terms), _joint(moved, terms)):
        raise InputError(f"{purpose} masks `observed`, but the `terms` of {model.family} do not use it; let them")


def _has_own_terms(model: Model) -> bool:
    return type(model).terms is not _inherited_terms(model)


def _inherited_terms(model: Model) -> Terms:
    """Those of its nearest built-in ancestor, which agree with `process` and `observations`."""
    built_in = (kind for kind in type(model).__mro__ if kind.__module__.startswith("torchstock."))
    return next(vars(kind)["terms"] for kind in built_in if "terms" in vars(kind))


def _shaken(tensor: Tensor) -> Tensor:
    """Moved by another amount in each cell, without using up any random numbers."""
    phase = torch.arange(1, tensor[0].numel() + 1, dtype=tensor.dtype, device=tensor.device)
    return tensor + _SHAKE * phase.sin().view(tensor.shape[1:])


@torch.no_grad()
def _joint(model: Model, terms: Terms) -> Tensor:
    states = model.member_states()
    densities = terms(model, model.theta.unpack())
    return sum((evaluate(term, states).sum() for term in as_terms(densities)), states.new_zeros(()))


def _answers_differ(model: Model, moved: Model) -> bool:
    """Whether the move changes the model's own terms by another amount than the inherited ones."""
    own_terms = type(model).terms
    inherited_terms = _inherited_terms(model)
    # Changes are compared, because the two may differ by a constant and still be the same density.
    own = _joint(moved, own_terms) - _joint(model, own_terms)
    inherited = _joint(moved, inherited_terms) - _joint(model, inherited_terms)
    return not bool(torch.isclose(own, inherited, rtol=_SAME, atol=_SAME))
