"""The inner problem: each member's mode of J in the latent values, by damped Newton steps."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from torchstock.engine.factor import Factor
from torchstock.engine.joint import Joint

TIGHT = 1e-8
"""The Newton decrement at which a mode counts as exact."""

_MAX_STEPS = 150
_MAX_HALVINGS = 25
_MAX_DAMPINGS = 12
_ROUNDING_FLOOR = 1e-5  # a decrement under this that has stopped falling is rounding noise
_REUSES = 2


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
        return Point(self.states[:, members], self.value[members], self.gradient[:, members])

    def put(self, members: Tensor, other: Point) -> None:
        self.states[:, members] = other.states
        self.value[members] = other.value
        self.gradient[:, members] = other.gradient

    def where(self, keep: Tensor, other: Point) -> Point:
        pairs = ((self.states, other.states), (self.value, other.value), (self.gradient, other.gradient))
        return Point(*(torch.where(keep, own, theirs) for own, theirs in pairs))

    def improves_on(self, other: Point) -> Tensor:
        """No higher beyond rounding, so that the last small steps are not refused."""
        slack = 1e-11 * (1 + other.value.abs())
        return (self.value <= other.value + slack) & (self.value + self.gradient.sum(0)).isfinite()


@dataclass
class Mode:
    """Where the search ended.

    Attributes:
        point: the last point, at which `factor` factors the Hessian.
        step: [latent, member], the Newton step that remains.
        decrement: [member], its length in standard deviations, √(gᵀH⁻¹g). Infinite where no mode was found.
    """

    point: Point
    factor: Factor
    step: Tensor
    decrement: Tensor

    def put(self, members: Tensor, other: Mode) -> None:
        self.point.put(members, other.point)
        self.factor.put(members, other.factor)
        self.step[:, members] = other.step
        self.decrement[members] = other.decrement


def find_mode(joint: Joint, start: Tensor, accuracy: Tensor, guide: Factor | None = None) -> Mode:
    """Minimise J from `start` [latent, member] until the decrement is under `accuracy` [member].

    `guide` factors a Hessian from nearby parameters. Its first step is the linear prediction of the new mode.
    """
    point = Point.at(joint, start)
    if guide is not None:
        point = _reuse(joint, point, guide)
    members = torch.arange(start.shape[1], device=start.device)
    damping, previous = torch.zeros_like(accuracy), torch.full_like(accuracy, torch.inf)
    stuck = torch.zeros_like(accuracy, dtype=torch.bool)
    result = None
    for _ in range(_MAX_STEPS):
        factor, damping = _positive_factor(joint, point, damping)
        step = -factor.solve(point.gradient)
        decrement = (step * point.gradient).sum(0).abs().sqrt()
        small = (decrement < accuracy) | ((decrement < _ROUNDING_FLOOR) & (stuck | (decrement > previous / 2)))
        usable = factor.positive & (decrement + point.value).isfinite()
        found = usable & small & (damping == 0)
        mode = Mode(point, factor, step, torch.where(found, decrement, torch.inf))
        if result is None or len(members) == start.shape[1]:
            result = mode
        else:
            result.put(members, mode)

        # A damped member that has stopped moving is on a saddle or in a flat valley: it has no mode to find.
        going = (usable & ~found & ~stuck & (decrement >= TIGHT)).nonzero()[:, 0]
        if len(going) == 0:
            break
        if len(going) < len(members):
            joint, point, factor, step = joint.select(going), point.select(going), factor.select(going), step[:, going]
        members, accuracy, damping, previous = members[going], accuracy[going], damping[going], decrement[going]
        point, stuck = _backtrack(joint, point, step)
        point = _reuse(joint, point, factor)
    assert result is not None
    return result


def _reuse(joint: Joint, point: Point, factor: Factor) -> Point:
    """Steps with an old factor, which cost a fraction of a new one. Each is kept only where it helps."""
    for _ in range(_REUSES):
        trial = Point.at(joint, point.states - factor.solve(point.gradient))
        point = trial.where(trial.improves_on(point) & factor.positive, point)
    return point


def _backtrack(joint: Joint, point: Point, step: Tensor) -> tuple[Point, Tensor]:
    """The longest of step, step / 2, ... that lowers J, and which members found none."""
    trial = Point.at(joint, point.states + step)
    stuck = ~trial.improves_on(point)
    for halving in range(1, _MAX_HALVINGS):
        members = stuck.nonzero()[:, 0]
        if len(members) == 0:
            return trial, stuck
        origin = point.select(members)
        shorter = Point.at(joint.select(members), origin.states + step[:, members] / 2**halving)
        trial.put(members, shorter)
        stuck[members] = ~shorter.improves_on(origin)
    return point.where(stuck, trial), stuck


def _positive_factor(joint: Joint, point: Point, previous: Tensor) -> tuple[Factor, Tensor]:
    """Factor the Hessian, adding to its diagonal where it is not positive definite. Also gives what was added."""
    layout = joint.plan.layout
    entries = joint.hessian(point.states)
    factor = Factor.of(layout, entries)
    damping = torch.zeros_like(previous)
    for attempt in range(_MAX_DAMPINGS):
        members = (~factor.positive & point.value.isfinite()).nonzero()[:, 0]
        if len(members) == 0:
            break
        damped = entries[:, members]
        least = 1e-6 * damped[: layout.size].abs().median(0).values + 1e-12
        first = torch.where(previous[members] > 0, torch.maximum(previous[members] / 4, least), 1e3 * least)
        damping[members] = first * 8**attempt
        damped[: layout.size] += damping[members]
        factor.put(members, Factor.of(layout, damped))
    return factor, damping
