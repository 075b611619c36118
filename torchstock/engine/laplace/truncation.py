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
    states, width = whole[:, :times], whole.shape[2]

    def switched(active: Tensor, leaf: Latent | Tensor) -> Term | Tensor:
        """An instance that is switched off sees its latent values as they were, which makes it a constant."""
        if not isinstance(leaf, Latent):
            return leaf
        return Term(
            torch.addcmul, evaluate(leaf, whole) * (1 - active), active, Latent(leaf.index.clamp(max=times * width - 1))
        )

    kept: list[Density] = []
    for term in as_terms(densities):
        tables = [leaf.index for leaf in leaves(term) if isinstance(leaf, Latent)]
        if not tables:
            kept.append(term)
            continue
        shape = shape_of(term)
        latest = reduce(torch.maximum, tables).expand(shape) // width
        rows = (latest.reshape(len(latest), -1).amin(1) < times).nonzero()[:, 0]
        if len(rows):
            active = latest[rows] <= horizon.view(-1, *[1] * len(shape))
            kind = type(term) if isinstance(term, Term) else Term
            kept.append(
                kind(torch.clone, map_leaves(take(term, -len(shape), rows), partial(switched, active.to(whole))))
            )
    later = torch.arange(times, device=states.device)[:, None] > horizon[:, None, None]
    latent = Latent(torch.arange(times * width, device=states.device).view(times, width))
    return [*kept, Normal(torch.where(later, states, torch.nan), latent, states.new_zeros(1))]
