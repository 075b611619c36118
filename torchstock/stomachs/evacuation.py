"""The cylinder model of gastric evacuation (Andersen and Beyer 2005), solved exactly, forwards and backwards.

    dS_i/dt = −ρ_i d_i √S_i,   d_i = √(l_i Σ S) / Σ √(l S)

On a clock u that runs as du/dt = √(Σ S) / Σ √(l S), each root r = √S falls at its own constant speed ρ √l / 2.
So the prey leave in a known order, and the time between two departures is an elementary integral.

Arrays are [stomach, prey], with a mass of zero for none. Times are in hours.
"""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import numpy as np

from torchstock.checks import check_number
from torchstock.errors import InputError

_NEWTON_STEPS = 10
_TINY = 1e-150  # stands in for zero in an empty stomach, where the formulas would divide by it


@dataclass(frozen=True)
class Evacuation:
    """ρ = resistance × L^length_power × exp(temperature_slope × H) × energy^−energy_power, in √g per hour.

    Attributes:
        resistance, energy: ρ_LHE and E (kJ/g), for prey that have none of their own in the table.
        length_weight: a and b of the fresh mass a l^b (g, cm), for prey that have none in the table.
        rate_cv, mass_cv: σ_ε, of ρ between predators, and σ_m, of the root of the fresh mass.
    """

    resistance: float | None = None
    energy: float | None = None
    length_weight: tuple[float, float] | None = None
    length_power: float = 1.44
    temperature_slope: float = 0.078
    energy_power: float = 0.86
    rate_cv: float = 0.1
    mass_cv: float = 0.03

    def __post_init__(self) -> None:
        limits = {"resistance": (1e-9, 1), "energy": (0.01, 50), "rate_cv": (0, 0.3), "mass_cv": (1e-6, 0.3)}
        for setting in fields(self):
            value = getattr(self, setting.name)
            if setting.name != "length_weight" and value is not None:
                check_number(setting.name, value, *limits.get(setting.name, (0, 5)))
        if self.length_weight is not None and np.shape(self.length_weight) != (2,):
            raise InputError("length_weight must be the two numbers a and b, as in (0.003, 3)")
        for each in self.length_weight or ():
            check_number("length_weight", each, 1e-9, 10)

    def of_predator(self, length: Any, temperature: Any) -> Any:
        """Its factor of ρ."""
        return length**self.length_power * np.exp(self.temperature_slope * temperature)

    def of_prey(self, resistance: Any, energy: Any) -> Any:
        """Its factor of ρ."""
        return resistance * energy**-self.energy_power


class _Stretch:
    """While the same prey are present: Σ √l r = a + b u, and Σ r² = c + 2 d u + e u²."""

    def __init__(self, sums: np.ndarray) -> None:
        self.a, self.b, self.c, self.d, self.e = sums
        self.e = self.e.clip(_TINY)

    def _size(self, u: np.ndarray) -> np.ndarray:
        """√(Σ S)"""
        return np.sqrt((self.c + u * (2 * self.d + self.e * u)).clip(_TINY))

    def pace(self, u: np.ndarray) -> np.ndarray:
        """dt/du"""
        return (self.a + self.b * u) / self._size(u)

    def hours(self, u: np.ndarray) -> np.ndarray:
        """An antiderivative of the `pace`."""
        # c e − d² is zero for a single prey, and rounding can take it below that.
        spread = np.sqrt(np.maximum(self.c * self.e - self.d**2, 1e-16 * self.c * self.e).clip(_TINY))
        weight = (self.a - self.b * self.d / self.e) / np.sqrt(self.e)
        return self.b / self.e * self._size(u) + weight * np.arcsinh((self.e * u + self.d) / spread)


class _Departures(NamedTuple):
    """Each stomach's prey, in the order in which they leave."""

    order: np.ndarray  # their places in the stomach
    clock: np.ndarray  # u at which each leaves
    hours: np.ndarray  # the same in hours
    sums: np.ndarray  # [5, stomach, prey], for the `_Stretch` that ends then


def _with_leading_zero(values: np.ndarray) -> np.ndarray:
    return np.pad(values, ((0, 0), (1, 0)))


def _departures(roots: np.ndarray, speeds: np.ndarray, lengths: np.ndarray, leaving: np.ndarray) -> _Departures:
    """Of prey that leave at these u."""
    order = np.argsort(leaving, 1, kind="stable")
    root = np.take_along_axis(roots, order, 1)
    speed = np.take_along_axis(speeds * (roots > 0), order, 1)  # an empty place does not change
    root_length = np.take_along_axis(np.sqrt(lengths), order, 1)
    ends = np.take_along_axis(leaving, order, 1)
    # Until a prey leaves, it and all later ones are present, so the sums run from the last.
    terms = np.stack([root_length * root, root_length * speed, root * root, root * speed, speed * speed])
    sums = terms[..., ::-1].cumsum(2)[..., ::-1]
    stretch = _Stretch(sums)
    starts = _with_leading_zero(ends[:, :-1])
    durations = stretch.hours(ends) - stretch.hours(starts)
    return _Departures(order, ends, durations.cumsum(1), sums)


def _clock_at(goal: np.ndarray, stretch: _Stretch, start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """u from `start` to `end` at which the stretch's `hours` reach the goal, by Newton's method."""
    u = start
    for _ in range(_NEWTON_STEPS):
        trial = u + (goal - stretch.hours(u)) / stretch.pace(u).clip(1e-9)
        # The formulas do not hold past the end, so a step that would go there goes halfway instead.
        u = np.where(trial < end, np.maximum(trial, start), (u + end) / 2)
    return u


def digested(masses: np.ndarray, lengths: np.ndarray, rates: np.ndarray, hours: np.ndarray) -> np.ndarray:
    """The masses after each stomach's `hours` without a meal."""
    roots = np.sqrt(masses)
    speeds = -rates * np.sqrt(lengths) / 2
    rows = np.arange(len(masses))
    departures = _departures(roots, speeds, lengths, -roots / speeds)
    clock = _with_leading_zero(departures.clock)
    times = _with_leading_zero(departures.hours)
    # The time runs out in the stretch after the last departure that it reaches.
    departed = (departures.hours <= hours[:, None]).sum(1)
    last = np.minimum(departed, masses.shape[1] - 1)
    stretch = _Stretch(departures.sums[:, rows, last])
    start = clock[rows, last]
    goal = stretch.hours(start) + hours - times[rows, last]
    u = _clock_at(goal, stretch, start, clock[rows, last + 1])
    remaining = (roots + speeds * u[:, None]).clip(0) ** 2
    holds_any = hours < times[:, -1]
    return remaining * holds_any[:, None]


def back_calculated(
    masses: np.ndarray, fresh: np.ndarray, lengths: np.ndarray, rates: np.ndarray, evacuation: Evacuation
) -> tuple[np.ndarray, np.ndarray]:
    """τ, the hours since each prey was eaten, and its sd. One that is heavier than `fresh` gets a τ below zero."""
    # Back in time the roots grow, and a prey leaves the stomach when it is fresh again.
    roots = np.sqrt(masses)
    speeds = rates * np.sqrt(lengths) / 2
    leaving = (np.sqrt(fresh) - roots) / speeds * (masses > 0)
    departures = _departures(roots, speeds, lengths, leaving.clip(0))
    as_given = np.argsort(departures.order, 1)
    hours = np.take_along_axis(departures.hours, as_given, 1)
    pace = np.take_along_axis(_Stretch(departures.sums).pace(departures.clock), as_given, 1)
    # A prey that is too heavy is carried past the catch, at the pace there.
    hours = hours + pace * leaving.clip(max=0)
    from_rate = evacuation.rate_cv * hours
    # pace / speed is 2 / (ρ d), at the time of the meal.
    from_mass = evacuation.mass_cv * np.sqrt(fresh) * pace / speeds
    return hours, np.hypot(from_rate, from_mass)
