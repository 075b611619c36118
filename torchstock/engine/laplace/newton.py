"""The inner problem: each member's mode of J in the latent values, by damped Newton steps."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from torchstock.engine.laplace.joint import Joint
from torchstock.engine.linalg.factor import Factor, put_members, take_members
from torchstock.engine.linalg.structures import Structure, structure_for

TIGHT = 1e-8
"""The Newton decrement at which a mode counts as exact."""

MAX_STEPS = 150
TRIAL_STEPS = 10
"""From the last mode. A trial that needs more has gone too far, and a shorter one is cheaper."""
MAX_HALVINGS = 20
DAMPING_LEVELS = 12
ROUNDING_FLOOR = 1e-5
"""A decrement under this that has stopped falling is rounding noise."""
ROUNDING_SLACK = 1e-11
"""Of J. A step that raises it by less is not refused."""

_LEVELS_AT_ONCE = 4
_STRAGGLERS = 0.2  # the share of a batch that is not worth waiting for


@dataclass
class Point:
    """Latent values u [latent, member], with J [member] and ∂J/∂u there."""

    states: Tensor
    value: Tensor
    gradient: Tensor

    @classmethod
    def at(cls, joint: Joint, states: Tensor) -> Point:
        return cls(states, *joint.gradient(states))

    def select(self, members: Tensor) -> Point:
        return Point(take_members(self.states, members), self.value[members], take_members(self.gradient, members))

    def put(self, members: Tensor, other: Point) -> None:
        put_members(self.states, members, other.states)
        put_members(self.gradient, members, other.gradient)
        self.value[members] = other.value

    def where(self, keep: Tensor, other: Point) -> Point:
        pairs = ((self.states, other.states), (self.value, other.value), (self.gradient, other.gradient))
        return Point(*(torch.where(keep, own, theirs) for own, theirs in pairs))

    def improves_on(self, other: Point) -> Tensor:
        """No higher beyond rounding, so that the last small steps are not refused."""
        slack = ROUNDING_SLACK * (1 + other.value.abs())
        return (self.value <= other.value + slack) & (self.value + self.gradient.sum(0)).isfinite()


def fresh_progress(like: Tensor, is_trial: Tensor | None = None) -> Tensor:
    """[3, member]: what a search remembers between steps. Its count of them, last damping and last decrement."""
    zero = torch.zeros_like(like)
    return torch.stack(
        [
            zero if is_trial is None else zero + is_trial * (MAX_STEPS - TRIAL_STEPS),
            torch.zeros_like(like),
            torch.full_like(like, torch.inf),
        ]
    )


@dataclass
class Mode:
    """Where the search ended.

    Attributes:
        point: the last point, at which `factor` factors the Hessian.
        step: [latent, member], the Newton step that remains.
        decrement: [member], its length in standard deviations, √(gᵀH⁻¹g). Infinite where no mode was found.
        progress: of the members that are still searching, whose count of steps is above zero.
    """

    point: Point
    factor: Factor
    step: Tensor
    decrement: Tensor
    progress: Tensor

    def put(self, members: Tensor, other: Mode) -> None:
        self.point.put(members, other.point)
        self.factor.put(members, other.factor)
        put_members(self.step, members, other.step)
        self.decrement[members] = other.decrement


def find_mode(
    joint: Joint, start: Tensor, accuracy: Tensor, guide: Factor | None = None, progress: Tensor | None = None
) -> Mode:
    """Minimise J from `start` [latent, member] until the decrement is under `accuracy` [member].

    `guide` factors a Hessian from nearby parameters; its first step is the linear prediction of the new mode.

    Given a `progress`, the last few members are left unfinished, because steps for a few cost nearly as much as steps
    for all. A later call with their point, factor and progress continues exactly where they stopped.
    """
    count = start.shape[1]
    structure = structure_for(joint.plan.layout, count, start.device)
    stragglers = 0 if progress is None else int(_STRAGGLERS * count)
    progress = fresh_progress(accuracy) if progress is None else progress
    members, point, result = torch.arange(count, device=start.device), Point.at(joint, start), None
    while True:
        point = point if guide is None else _reuse(joint, point, guide)
        steps, damping, previous = progress
        guide, damping = _positive_factor(structure, joint, point, damping)
        step = -guide.solve(point.gradient)
        decrement = (step * point.gradient).sum(0).abs().sqrt()
        small = (decrement < accuracy) | ((decrement < ROUNDING_FLOOR) & (decrement > previous / 2))
        usable = guide.positive & (decrement + point.value).isfinite()
        found = usable & small & (damping == 0)
        mode = Mode(point, guide, step, torch.where(found, decrement, torch.inf), fresh_progress(decrement))
        if result is None or len(members) == count:
            result = mode
        else:
            result.put(members, mode)

        # A damped member that has stopped moving is on a saddle or in a flat valley: it has no mode to find.
        going = (usable & ~found & (steps < MAX_STEPS) & (decrement >= TIGHT)).nonzero()[:, 0]
        if len(going) == 0:
            return result
        if len(going) < len(members):
            joint, point, step = joint.select(going), point.select(going), take_members(step, going)
        point, stuck = _backtrack(joint, point, step)
        steps = torch.where(stuck, MAX_STEPS, steps[going] + 1)
        progress = torch.stack([steps, damping[going], decrement[going]])
        if len(going) <= stragglers:
            result.point.put(members[going], point)
            result.progress[:, members[going]] = progress
            return result
        if len(going) < len(members):
            members, accuracy, guide = members[going], accuracy[going], guide.select(going)


def _reuse(joint: Joint, point: Point, factor: Factor) -> Point:
    """A step with an old factor, which costs a fraction of a new one. It is kept only where it helps."""
    trial = Point.at(joint, point.states - factor.solve(point.gradient))
    return trial.where(trial.improves_on(point) & factor.positive, point)


def _backtrack(joint: Joint, point: Point, step: Tensor) -> tuple[Point, Tensor]:
    """The longest of step, step / 2, ... that lowers J, and which members found none."""
    trial = Point.at(joint, point.states + step)
    stuck = ~trial.improves_on(point)
    for halving in range(1, MAX_HALVINGS):
        members = stuck.nonzero()[:, 0]
        if len(members) == 0:
            return trial, stuck
        origin = point.select(members)
        shorter = Point.at(joint.select(members), origin.states + take_members(step, members) / 2**halving)
        trial.put(members, shorter)
        stuck[members] = ~shorter.improves_on(origin)
    return point.where(stuck, trial), stuck


def _positive_factor(structure: Structure, joint: Joint, point: Point, previous: Tensor) -> tuple[Factor, Tensor]:
    """Factor the Hessian, adding to its diagonal where it is not positive definite. Also gives what was added."""
    layout = joint.plan.layout
    entries = joint.hessian(point.states)
    factor = structure.of(layout, entries)
    damping = torch.zeros_like(previous)
    levels = _LEVELS_AT_ONCE
    for attempt in range(DAMPING_LEVELS // levels):
        members = (~factor.positive & point.value.isfinite()).nonzero()[:, 0]
        if len(members) == 0:
            break
        damped = take_members(entries, members)
        least = 1e-6 * damped[: layout.size].abs().median(0).values + 1e-12
        first = torch.where(previous[members] > 0, torch.maximum(previous[members] / 8, least * 1e-3), 10 * least)
        tried = first * 8.0 ** (attempt * levels + torch.arange(levels, device=first.device)[:, None])
        damped = damped.repeat(1, levels)
        damped[: layout.size] += tried.flatten()
        factors = structure.of(layout, damped)
        lowest = factors.positive.view(levels, -1).to(torch.uint8).argmax(0)
        chosen = lowest * len(members) + torch.arange(len(members), device=first.device)
        damping[members] = tried.flatten()[chosen]
        factor.put(members, factors.select(chosen))
    return factor, damping
