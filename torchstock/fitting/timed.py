"""What a family declares if its data and states are dated within the year."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from torchstock.fitting.model import Model

USUAL_STEP = 1 / 16
"""In years: how long before its end a period has its last moment, for a model without a grid of its own."""


class HasObservationTimes(Model):
    """The `year` of an observation is a time, such as 2001.5, at which it is made or its period starts."""

    time_step: float = USUAL_STEP

    def observation_lengths(self) -> np.ndarray:
        """[observation], in years; 0 for one that is made in an instant."""
        raise NotImplementedError

    def on_grid(self, time: float) -> float:
        """The latest of the model's own times that is not after this one."""
        return time


class ShortSteps(NamedTuple):
    """The steps of a process in continuous time.

    Attributes:
        processes: a name for each density of `process`, all of which are over [step].
        starts: [step], the time at which each begins.
        per_block: how many steps in a row make a year, or a season.
    """

    processes: list[str]
    starts: np.ndarray
    per_block: int


class HasShortSteps(Model):
    """Its process moves in steps too short for the data to tell apart, so their residuals are averaged in blocks."""

    def short_steps(self) -> ShortSteps:
        raise NotImplementedError
