"""Searches without derivatives, for objectives with many minima. Each member is a search of its own."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchstock.engine.laplace.marginal import Laplace
from torchstock.engine.model import LatentModel

_MOVED_AT_ONCE = 3  # elements, on average
_ACCEPTED = 0.3  # the share of trials that the annealing's step length aims at
_PROBES = (1e-2, -1e-2, 1e-3, -1e-3, 1e-4, -1e-4)
_FIRST_STEP, _LAST_STEP = 0.25, 1e-5


@dataclass
class Landscape:
    """`height(members, points)` is infinite where there is none. The others are [member, element]."""

    height: Callable[[Tensor, Tensor], Tensor]
    free: Tensor
    lower: Tensor
    upper: Tensor

    @classmethod
    def of(cls, model: LatentModel, working: int) -> Landscape:
        theta, laplace = model.theta, Laplace()

        def height(members: Tensor, points: Tensor) -> Tensor:
            parts = [(model.take(x), y) for x, y in zip(members.split(working), points.split(working), strict=True)]
            found = torch.cat(
                [
                    laplace(part.densities(part.theta.from_search(point)), part.member_states()).value
                    for part, point in parts
                ]
            )
            return found.nan_to_num(torch.inf, torch.inf, torch.inf)

        lower, upper = (theta.to_search(each).expand_as(theta.values) for each in (theta.lower, theta.upper))
        return cls(height, theta.free(), lower, upper)

    def moved(self, members: Tensor, points: Tensor, shifts: Tensor) -> Tensor:
        return torch.where(
            self.free[members], (points + shifts).clamp(self.lower[members], self.upper[members]), points
        )


@torch.no_grad()
def anneal(land: Landscape, start: Tensor, uniform: Tensor) -> Tensor:
    """Simulated annealing's best points. `uniform` [member, step, 2 elements + 1] is all its randomness.

    The temperature falls geometrically from a tenth of the lowest height to 1e-5 of it.
    """
    members, steps = torch.arange(len(start), device=start.device), uniform.shape[1]
    point = best = start
    value = lowest = land.height(members, start)
    length, share = (
        torch.full_like(value, _FIRST_STEP),
        (_MOVED_AT_ONCE / land.free.sum(1, keepdim=True)).clamp(max=0.5),
    )
    for step, draws in enumerate(uniform.unbind(1)):
        (chosen, sizes), luck = draws[:, :-1].chunk(2, 1), draws[:, -1]
        # Cauchy steps, so that some still leave the valley once most are short.
        jumps = (torch.tan(torch.pi * (sizes - 0.5)) * length[:, None]).clamp(-2, 2)
        trial = land.moved(members, point, (chosen < share) * jumps)
        found = land.height(members, trial)
        temperature = lowest.abs().clamp(min=1) * 0.1 * 1e-4 ** (step / steps)
        accepted = value.isinf() | (found - value <= -temperature * luck.log())
        point, value = torch.where(accepted[:, None], trial, point), torch.where(accepted, found, value)
        best, lowest = torch.where((value < lowest)[:, None], point, best), torch.minimum(value, lowest)
        length = (length * torch.exp((accepted.to(length) - _ACCEPTED) / 5)).clamp(_LAST_STEP, 2)
    return best


@torch.no_grad()
def hooke_jeeves(land: Landscape, start: Tensor, rounds: int) -> Tensor:
    """Pattern search, which tries all of a point's neighbours in one batch and then goes on the way that they point."""
    point, before, size = start.clone(), start.clone(), start.shape[1]
    value = land.height(torch.arange(len(start), device=start.device), start)
    length, identity = torch.full_like(value, _FIRST_STEP), torch.eye(size, dtype=start.dtype, device=start.device)
    for _ in range(rounds):
        if not len(pairs := (land.free & (length > _LAST_STEP)[:, None]).nonzero()):
            break
        (owners, elements), going = pairs.unbind(1), pairs[:, 0].unique()
        heights = value[None, :, None].repeat(2, 1, size)
        shifts, twice = identity[elements] * length[owners, None], owners.repeat(2)
        heights[:, owners, elements] = land.height(
            twice, land.moved(twice, point[twice], torch.cat([shifts, -shifts]))
        ).view(2, -1)
        lowest, side = heights.min(0)
        every = (lowest < value[:, None]) * (1 - 2 * side) * length[:, None]
        moves = torch.stack([every * identity[lowest.argmin(1)], every, every + point - before, 2 * (point - before)])[
            :, going
        ]
        trials = land.moved(going, point[going], moves)
        found, which = land.height(going.repeat(len(moves)), trials.flatten(0, 1)).view(len(moves), -1).min(0)
        better, before[going] = found < value[going], point[going]
        point[going] = torch.where(
            better[:, None], trials[which, torch.arange(len(going), device=start.device)], point[going]
        )
        value[going], length[going] = torch.minimum(found, value[going]), length[going] / torch.where(better, 1, 2)
    return point


@torch.no_grad()
def best_neighbour(land: Landscape, members: Tensor, points: Tensor) -> tuple[Tensor, Tensor]:
    """The lowest height [member] that a short move of one element reaches, and where. It can judge a kink."""
    (rows, elements), size = land.free[members].nonzero().unbind(1), points.shape[1]
    units, steps = torch.eye(size, dtype=points.dtype, device=points.device), points.new_tensor(_PROBES)
    heights = points.new_full((len(members), len(steps), size), torch.inf)
    for number, step in enumerate(_PROBES):
        trials = land.moved(members[rows], points[rows], step * units[elements])
        heights[rows, number, elements] = land.height(members[rows], trials)
    lowest, place = heights.flatten(1).min(1)
    return lowest, land.moved(members, points, steps[place // size, None] * units[place % size])
