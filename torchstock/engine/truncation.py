"""A state-space model without its future."""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce

import torch
from torch import Tensor

from torchstock.engine.densities import Density, Normal, as_terms
from torchstock.engine.terms import Latent, Term, leaves, map_leaves, shape_of, take


def up_to(densities: Sequence[Density], states: Tensor, horizon: Tensor) -> list[Density]:
    """The densities over the times of `states` [member, time, state], without what involves a time past `horizon`.

    A member's later states are pinned where they are. L changes by a constant that depends on θ and the horizon alone.
    """
    _, times, width = states.shape

    def inside(leaf: Latent | Tensor) -> Latent | Tensor:
        return Latent(leaf.index.clamp(max=times * width - 1)) if isinstance(leaf, Latent) else leaf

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
            kept.append(Term(torch.mul, map_leaves(take(term, -len(shape), rows), inside), active.to(states.dtype)))
    later = torch.arange(times, device=states.device)[:, None] > horizon[:, None, None]
    latent = Latent(torch.arange(times * width, device=states.device).view(times, width))
    return [*kept, Normal(torch.where(later, states, torch.nan), latent, states.new_zeros(1))]
