"""The cylinder model of gastric evacuation (Andersen and Beyer 2005), solved exactly, forwards and backwards.

    dS_i/dt = −ρ_i d_i √S_i,   d_i = √(l_i Σ S) / Σ √(l S)

On a clock u that runs as du/dt = √(Σ S) / Σ √(l S), each root r = √S falls at its own constant speed ρ √l / 2.
So the prey leave in a known order, and the time between two departures is an elementary integral.

Arrays are [stomach, prey], with a mass of zero for none. Times are in hours.
"""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from torchstock.checks import check_number
from torchstock.errors import InputError

_NEWTON_STEPS = 10
_TINY = 1e-150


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
        for name in (each.name for each in fields(self) if each.name != "length_weight"):
            if getattr(self, name) is not None:
                check_number(name, getattr(self, name), *limits.get(name, (0, 5)))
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
        return np.sqrt((self.c + u * (2 * self.d + self.e * u)).clip(_TINY))

    def pace(self, u: np.ndarray) -> np.ndarray:
        """dt/du"""
        return (self.a + self.b * u) / self._size(u)

    def hours(self, u: np.ndarray) -> np.ndarray:
        """An antiderivative of the `pace`."""
        spread = np.sqrt(np.maximum(self.c * self.e - self.d**2, 1e-16 * self.c * self.e).clip(_TINY))
        weight = (self.a - self.b * self.d / self.e) / np.sqrt(self.e)
        return self.b / self.e * self._size(u) + weight * np.arcsinh((self.e * u + self.d) / spread)


def _departures(
    roots: np.ndarray, speeds: np.ndarray, lengths: np.ndarray, leaving: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Of prey that leave at these u: their order, and in it their u, their hours and the sums up to each."""
    order = np.argsort(leaving, 1, kind="stable")
    r, k, w, ends = (np.take_along_axis(x, order, 1) for x in (roots, speeds * (roots > 0), np.sqrt(lengths), leaving))
    sums = np.stack([w * r, w * k, r * r, r * k, k * k])[..., ::-1].cumsum(2)[..., ::-1]
    stretch, starts = _Stretch(sums), np.pad(ends[:, :-1], ((0, 0), (1, 0)))
    return order, ends, (stretch.hours(ends) - stretch.hours(starts)).cumsum(1), sums


def digested(masses: np.ndarray, lengths: np.ndarray, rates: np.ndarray, hours: np.ndarray) -> np.ndarray:
    """The masses after each stomach's `hours` without a meal."""
    roots, speeds, rows = np.sqrt(masses), -rates * np.sqrt(lengths) / 2, np.arange(len(masses))
    _, ends, times, sums = _departures(roots, speeds, lengths, -roots / speeds)
    ends, times = (np.pad(each, ((0, 0), (1, 0))) for each in (ends, times))
    last = np.minimum((times[:, 1:] <= hours[:, None]).sum(1), masses.shape[1] - 1)
    stretch, start, end = _Stretch(sums[:, rows, last]), ends[rows, last], ends[rows, last + 1]
    u, goal = start, stretch.hours(start) + hours - times[rows, last]
    for _ in range(_NEWTON_STEPS):
        trial = u + (goal - stretch.hours(u)) / stretch.pace(u).clip(1e-9)
        u = np.where(trial < end, np.maximum(trial, start), (u + end) / 2)
    return (roots + speeds * u[:, None]).clip(0) ** 2 * (hours < times[:, -1])[:, None]


def back_calculated(
    masses: np.ndarray, fresh: np.ndarray, lengths: np.ndarray, rates: np.ndarray, evacuation: Evacuation
) -> tuple[np.ndarray, np.ndarray]:
    """τ, the hours since each prey was eaten, and its sd. One that is heavier than `fresh` gets a τ below zero."""
    roots, speeds = np.sqrt(masses), rates * np.sqrt(lengths) / 2
    leaving = (np.sqrt(fresh) - roots) / speeds * (masses > 0)
    order, ends, times, sums = _departures(roots, speeds, lengths, leaving.clip(0))
    back = np.argsort(order, 1)
    hours, pace = (np.take_along_axis(each, back, 1) for each in (times, _Stretch(sums).pace(ends)))
    hours = hours + pace * leaving.clip(max=0)
    # pace / speed is 2 / (ρ d), at the time of the meal.
    return hours, np.hypot(evacuation.rate_cv * hours, evacuation.mass_cv * np.sqrt(fresh) * pace / speeds)
