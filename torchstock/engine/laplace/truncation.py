"""A state-space model without its future."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial, reduce

import torch
from torch import Tensor

from torchstock.engine.autodiff.densities import Density, Normal, as_terms
from torchstock.engine.autodiff.terms import Latent, Term, evaluate, leaves, map_leaves, shape_of, take


def up_to(densities: Sequence[Density], whole: Tensor, times: int, horizon: Tensor) -> list[Density]:
    """The densities over the first `times`, without what lies past each member's `horizon`.

    Later states are pinned at those of `whole` [1, time, state]. L changes by a constant that depends on θ,
    `times` and the horizon alone.
    """
    kept = [_cut(term, whole, times, horizon) for term in as_terms(densities)]
    return [*(term for term in kept if term is not None), _pinned(whole[:, :times], horizon)]


def _cut(term: Term | Tensor, whole: Tensor, times: int, horizon: Tensor) -> Term | Tensor | None:
    """The term's rows that begin within `times`, if any, with its instances past the horizon switched off."""
    tables = [leaf.index for leaf in leaves(term) if isinstance(leaf, Latent)]
    if not tables:
        return term
    shape = shape_of(term)
    width = whole.shape[2]
    latest_time = reduce(torch.maximum, tables).expand(shape) // width  # that each instance touches
    earliest_in_row = latest_time.reshape(len(latest_time), -1).amin(1)
    rows = (earliest_in_row < times).nonzero()[:, 0]
    if len(rows) == 0:
        return None
    active = latest_time[rows] <= horizon.view(-1, *[1] * len(shape))
    shortened = take(term, -len(shape), rows)
    switched = map_leaves(shortened, partial(_switched, whole, times, active.to(whole)))
    # The engine treats some subclasses of Term in their own way, so the result keeps the class.
    kind = type(term) if isinstance(term, Term) else Term
    return kind(torch.clone, switched)


def _switched(whole: Tensor, times: int, active: Tensor, leaf: Latent | Tensor) -> Term | Tensor:
    """An instance that is switched off sees its latent values as they were, which makes it a constant."""
    if not isinstance(leaf, Latent):
        return leaf
    frozen = evaluate(leaf, whole) * (1 - active)
    # An index past the end belongs to an instance that is off, so any value that exists can stand in.
    within = Latent(leaf.index.clamp(max=times * whole.shape[2] - 1))
    return Term(torch.addcmul, frozen, active, within)


def _pinned(states: Tensor, horizon: Tensor) -> Normal:
    """A unit normal around each of `states` past the horizon. With no term at all, they would make H singular."""
    _, times, width = states.shape
    later = torch.arange(times, device=states.device)[:, None] > horizon[:, None, None]
    latent = Latent(torch.arange(times * width, device=states.device).view(times, width))
    return Normal(torch.where(later, states, torch.nan), latent, states.new_zeros(1))
