"""The inner problem: each member's mode of J in the latent values, by damped Newton steps."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from torchstock.engine.laplace.joint import Joint
from torchstock.engine.linalg.factor import Factor, put_members, take_members
from torchstock.engine.linalg.layout import Layout
from torchstock.engine.linalg.structures import Structure, structure_for

TIGHT = 1e-8
"""The Newton decrement at which a mode counts as exact."""

MAX_STEPS = 150
TRIAL_STEPS = 10
"""From the last mode. A trial that needs more has gone too far, and a shorter one is cheaper."""
FIRST_FIT_TRIAL_STEPS = 30
"""In place of those, without an earlier fit to start from. Far from the optimum, even a good trial may need many."""
MAX_HALVINGS = 20
DAMPING_LEVELS = 12
ROUNDING_FLOOR = 1e-5
"""A decrement under this that has stopped falling is rounding noise."""
ROUNDING_SLACK = 1e-11
"""Of J. A step that raises it by less is not refused."""

_LEVELS_AT_ONCE = 4  # of damping, factored as one batch because calls cost more than members
_DAMPING_RATIO = 8.0  # from one level to the next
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
        is_finite = (self.value + self.gradient.sum(0)).isfinite()
        return (self.value <= other.value + slack) & is_finite


def fresh_progress(like: Tensor, allowed: Tensor | None = None) -> Tensor:
    """[3, member]: what a search remembers between steps. Its count of them, last damping and last decrement."""
    # A trial starts with all but its `allowed` steps counted as taken.
    steps = torch.zeros_like(like) if allowed is None else (MAX_STEPS - allowed).to(like)
    damping = torch.zeros_like(like)
    decrement = torch.full_like(like, torch.inf)
    return torch.stack([steps, damping, decrement])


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
    members = torch.arange(count, device=start.device)
    point = Point.at(joint, start)
    result = None
    while True:
        if guide is not None:
            point = _reuse(joint, point, guide)
        steps, last_damping, last_decrement = progress
        guide, damping = _positive_factor(structure, joint, point, last_damping)
        step = -guide.solve(point.gradient)
        decrement = (step * point.gradient).sum(0).abs().sqrt()

        usable = guide.positive & (decrement + point.value).isfinite()
        # Where the Hessian needed damping the point is no minimum, and its determinant is not that of H.
        found = usable & _is_close(decrement, last_decrement, accuracy) & (damping == 0)
        mode = Mode(point, guide, step, torch.where(found, decrement, torch.inf), fresh_progress(decrement))
        if result is None or len(members) == count:
            result = mode
        else:
            result.put(members, mode)

        going = (usable & ~found & _may_go_on(steps, decrement)).nonzero()[:, 0]
        if len(going) == 0:
            return result
        some_ended = len(going) < len(members)
        if some_ended:
            joint = joint.select(going)
            point = point.select(going)
            step = take_members(step, going)

        point, stuck = _backtrack(joint, point, step)
        # A member that finds no way down is judged once more where it stands, and then ends.
        steps = torch.where(stuck, MAX_STEPS, steps[going] + 1)
        progress = torch.stack([steps, damping[going], decrement[going]])
        if len(going) <= stragglers:
            result.point.put(members[going], point)
            result.progress[:, members[going]] = progress
            return result
        if some_ended:
            members = members[going]
            accuracy = accuracy[going]
            guide = guide.select(going)


def _is_close(decrement: Tensor, last_decrement: Tensor, accuracy: Tensor) -> Tensor:
    """Whether each member is as near to its mode as was asked, or as rounding allows."""
    # This near a mode, Newton's method would do far better than halve the decrement, were it not for rounding.
    is_noise = (decrement < ROUNDING_FLOOR) & (decrement > last_decrement / 2)
    return (decrement < accuracy) | is_noise


def _may_go_on(steps: Tensor, decrement: Tensor) -> Tensor:
    """A damped member that has stopped moving is on a saddle or in a flat valley: it has no mode to find."""
    return (steps < MAX_STEPS) & (decrement >= TIGHT)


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
        short_step = take_members(step, members) / 2**halving
        shorter = Point.at(joint.select(members), origin.states + short_step)
        trial.put(members, shorter)
        stuck[members] = ~shorter.improves_on(origin)
    return point.where(stuck, trial), stuck


def _positive_factor(structure: Structure, joint: Joint, point: Point, previous: Tensor) -> tuple[Factor, Tensor]:
    """Factor the Hessian, adding to its diagonal where it is not positive definite. Also gives what was added."""
    layout = joint.plan.layout
    entries = joint.hessian(point.states)
    factor = structure.of(layout, entries)
    damping = torch.zeros_like(previous)
    for first_level in range(0, DAMPING_LEVELS, _LEVELS_AT_ONCE):
        # No damping helps where J itself is not finite.
        members = (~factor.positive & point.value.isfinite()).nonzero()[:, 0]
        if len(members) == 0:
            break
        own_entries = take_members(entries, members)
        first = _first_damping(own_entries[: layout.size], previous[members])
        levels = first_level + torch.arange(_LEVELS_AT_ONCE, device=first.device)
        tried = first * _DAMPING_RATIO ** levels[:, None]
        damped, added = _least_damped(structure, layout, own_entries, tried)
        damping[members] = added
        factor.put(members, damped)
    return factor, damping


def _first_damping(diagonal: Tensor, previous: Tensor) -> Tensor:
    """[member], the least to try, given the Hessian's `diagonal` [latent, member] and the last step's damping."""
    # The median ignores the huge entries of a variance near zero. The constant serves a diagonal of zeros.
    slight = 1e-6 * diagonal.abs().median(0).values + 1e-12
    # Starting a level under the last step's lets the damping fade as the member nears its mode.
    faded = torch.maximum(previous / _DAMPING_RATIO, slight * 1e-3)
    return torch.where(previous > 0, faded, 10 * slight)


def _least_damped(structure: Structure, layout: Layout, entries: Tensor, tried: Tensor) -> tuple[Factor, Tensor]:
    """Each member's factor and damping at the first of `tried` [level, member] that makes it positive definite.

    Where none does, they are those of the first level, and the factor says that it is not positive.
    """
    levels, count = tried.shape
    dampings = tried.flatten()
    damped = entries.repeat(1, levels)
    damped[: layout.size] += dampings
    factors = structure.of(layout, damped)
    lowest = factors.positive.view(levels, count).to(torch.uint8).argmax(0)
    chosen = lowest * count + torch.arange(count, device=tried.device)
    return factors.select(chosen), dampings[chosen]
