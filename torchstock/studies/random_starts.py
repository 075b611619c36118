"""Parameters whose start is not given, but drawn between their bounds."""

from __future__ import annotations

import torch
from torch import Tensor

from torchstock.fitting import rng
from torchstock.fitting.model import Model

_STREAM = 10


class HasRandomStarts(Model):
    def random_starts(self) -> list[str]:
        """The elements that each start of a search draws anew. Their bounds are finite."""
        raise NotImplementedError


def with_random_starts(batch: HasRandomStarts, shifts: Tensor, seed: int) -> Tensor:
    """The `shifts` [start, element] on the scale of the search, changed to lead those elements to uniform draws.

    Start 0 stays the model's own.
    """
    theta = batch.theta
    random = set(batch.random_starts())
    is_random = shifts.new_tensor([name in random for name in theta.names]).bool()
    is_bounded = (theta.upper - theta.lower).isfinite()
    uniform = rng.draws([seed, _STREAM], range(len(batch)), lambda stream: stream.random(len(theta.names)), shifts)
    drawn = theta.lower + uniform * (theta.upper - theta.lower)
    to_drawn = theta.to_search(drawn) - theta.to_search(theta.initial())
    to_drawn[0] = 0.0
    return torch.where(is_random & is_bounded, to_drawn, shifts)
