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
_FIRST_STEP = 0.25
_LAST_STEP = 1e-5
_LONGEST_STEP = 2


@dataclass
class Landscape:
    """`height(members, points)` is infinite where there is none. The others are [member, element]."""

    height: Callable[[Tensor, Tensor], Tensor]
    free: Tensor
    lower: Tensor
    upper: Tensor

    @classmethod
    def of(cls, model: LatentModel, working: int) -> Landscape:
        theta = model.theta
        laplace = Laplace()

        def height(members: Tensor, points: Tensor) -> Tensor:
            heights = []
            for own_members, own_points in zip(members.split(working), points.split(working), strict=True):
                part = model.take(own_members)
                densities = part.densities(part.theta.from_search(own_points))
                heights.append(laplace(densities, part.member_states()).value)
            return torch.cat(heights).nan_to_num(nan=torch.inf, posinf=torch.inf, neginf=torch.inf)

        lower = theta.to_search(theta.lower).expand_as(theta.values)
        upper = theta.to_search(theta.upper).expand_as(theta.values)
        return cls(height, theta.free(), lower, upper)

    def moved(self, members: Tensor, points: Tensor, shifts: Tensor) -> Tensor:
        """Only in the free elements, and no further than the bounds."""
        within_bounds = (points + shifts).clamp(self.lower[members], self.upper[members])
        return torch.where(self.free[members], within_bounds, points)


@torch.no_grad()
def anneal(land: Landscape, start: Tensor, uniform: Tensor) -> Tensor:
    """Simulated annealing's best points. `uniform` [member, step, 2 elements + 1] is all its randomness.

    The temperature falls geometrically from a tenth of the lowest height to 1e-5 of it.
    """
    members = torch.arange(len(start), device=start.device)
    steps = uniform.shape[1]
    point = start
    value = land.height(members, start)
    best = point
    lowest = value
    length = torch.full_like(value, _FIRST_STEP)
    chance_of_moving = (_MOVED_AT_ONCE / land.free.sum(1, keepdim=True)).clamp(max=0.5)
    for step, draws in enumerate(uniform.unbind(1)):
        for_choice, for_size = draws[:, :-1].chunk(2, 1)
        for_acceptance = draws[:, -1]
        # Cauchy steps, so that some still leave the valley once most are short.
        cauchy = torch.tan(torch.pi * (for_size - 0.5))
        jumps = (cauchy * length[:, None]).clamp(-_LONGEST_STEP, _LONGEST_STEP)
        trial = land.moved(members, point, torch.where(for_choice < chance_of_moving, jumps, 0.0))
        found = land.height(members, trial)

        # Metropolis's rule. From a point that has no height, any move is taken.
        temperature = lowest.abs().clamp(min=1) * 0.1 * 1e-4 ** (step / steps)
        allowed_rise = -temperature * for_acceptance.log()
        accepted = value.isinf() | (found - value <= allowed_rise)
        point = torch.where(accepted[:, None], trial, point)
        value = torch.where(accepted, found, value)
        best = torch.where((value < lowest)[:, None], point, best)
        lowest = torch.minimum(value, lowest)

        # An acceptance lengthens the step and a refusal shortens it, which balance at the wanted share.
        growth = torch.exp((accepted.to(length) - _ACCEPTED) / 5)
        length = (length * growth).clamp(_LAST_STEP, _LONGEST_STEP)
    return best


@torch.no_grad()
def hooke_jeeves(land: Landscape, start: Tensor, rounds: int) -> Tensor:
    """Pattern search, which tries all of a point's neighbours in one batch and then goes on the way that they point."""
    point = start.clone()
    before = start.clone()
    value = land.height(torch.arange(len(start), device=start.device), start)
    length = torch.full_like(value, _FIRST_STEP)
    for _ in range(rounds):
        to_probe = (land.free & (length > _LAST_STEP)[:, None]).nonzero()
        if not len(to_probe):
            break
        going = to_probe[:, 0].unique()
        best_step, every_step = _downhill_steps(land, point, value, length, to_probe)
        # The steps that help singly may not help together, and the last move may be worth repeating.
        moves = torch.stack([best_step, every_step, every_step + point - before, 2 * (point - before)])
        found, trial = _best_move(land, going, point[going], moves[:, going])

        better = found < value[going]
        before[going] = point[going]
        point[going] = torch.where(better[:, None], trial, point[going])
        value[going] = torch.minimum(found, value[going])
        length[going] = torch.where(better, length[going], length[going] / 2)
    return point


def _downhill_steps(
    land: Landscape, point: Tensor, value: Tensor, length: Tensor, to_probe: Tensor
) -> tuple[Tensor, Tensor]:
    """[member, element]: the best step along one element, and all the steps that lead down, together.

    Each row of `to_probe` is a member and an element, which is tried one step up and one down.
    """
    size = point.shape[1]
    identity = torch.eye(size, dtype=point.dtype, device=point.device)
    members, elements = to_probe.unbind(1)
    shifts = identity[elements] * length[members, None]
    twice = members.repeat(2)
    neighbours = land.moved(twice, point[twice], torch.cat([shifts, -shifts]))
    # [side, member, element]. An element that is not probed counts as level.
    heights = value[None, :, None].repeat(2, 1, size)
    heights[:, members, elements] = land.height(twice, neighbours).view(2, -1)

    lowest, side = heights.min(0)
    sign = torch.where(side == 0, 1, -1)
    every_step = torch.where(lowest < value[:, None], sign * length[:, None], 0.0)
    return every_step * identity[lowest.argmin(1)], every_step


def _best_move(land: Landscape, members: Tensor, points: Tensor, moves: Tensor) -> tuple[Tensor, Tensor]:
    """The lowest height that one of the `moves` [move, member, element] reaches, and where."""
    trials = land.moved(members, points, moves)
    heights = land.height(members.repeat(len(moves)), trials.flatten(0, 1))
    lowest, which = heights.view(len(moves), -1).min(0)
    return lowest, trials[which, torch.arange(len(members), device=points.device)]


@torch.no_grad()
def best_neighbour(land: Landscape, members: Tensor, points: Tensor) -> tuple[Tensor, Tensor]:
    """The lowest height [member] that a short move of one element reaches, and where. It can judge a kink."""
    rows, elements = land.free[members].nonzero().unbind(1)
    size = points.shape[1]
    units = torch.eye(size, dtype=points.dtype, device=points.device)
    steps = points.new_tensor(_PROBES)
    heights = points.new_full((len(members), len(steps), size), torch.inf)
    for number, step in enumerate(_PROBES):
        trials = land.moved(members[rows], points[rows], step * units[elements])
        heights[rows, number, elements] = land.height(members[rows], trials)
    lowest, place = heights.flatten(1).min(1)
    best_step = steps[place // size]
    best_element = place % size
    return lowest, land.moved(members, points, best_step[:, None] * units[best_element])
