"""The covariance of a model's states, given its parameters."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from torchstock.engine.laplace.marginal import Laplace
from torchstock.engine.laplace.uncertainty import factor_at, joint_of
from torchstock.fitting.model import Model


def state_covariance(model: Model, sums: Sequence[tuple[Tensor, Tensor]]) -> Tensor:
    """[member, sum, sum], of weighted sums of states. Each has flat places [term] and weights [member, term]."""
    joint = joint_of(Laplace(), model)
    assert joint is not None
    states = model.member_states()
    factor = factor_at(joint, states)
    rows = []
    for places, weights in sums:
        direction = states.new_zeros(states[0].numel(), len(states)).index_add_(0, places, weights.T)
        solved = factor.solve(direction)
        rows.append(torch.stack([(solved[other].T * other_weights).sum(1) for other, other_weights in sums], 1))
    return torch.stack(rows, 1)
