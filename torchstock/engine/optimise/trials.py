"""Whether a trial step is good. The Laplace approximation is noisy, and has pits that the true objective lacks."""

from __future__ import annotations

from functools import cached_property

import torch
from torch import Tensor

from torchstock.engine.optimise.objective import Evaluation
from torchstock.engine.optimise.search import Search, largest

_SUFFICIENT_DECREASE = 1e-4  # Armijo's share of the first-order gain
MAX_SKEW = 10.0  # most real stocks have about 1
_SKEW_GROWTH = 5.0
_STEEP = 30.0  # a gradient entry that only the wall of a pit has


class Trial:
    """A step from the search's point to `point`, with what was `found` there. Every test gives a mask [member].

    Attributes:
        slope, new_slope: of the objective along the whole `move`, at its two ends.
        rise: of the value.
        noise: the change of the value that its errors alone could make.
    """

    def __init__(self, search: Search, point: Tensor, found: Evaluation) -> None:
        self.point = point
        self.found = found
        self.gradient = torch.where(search.free, found.gradient, 0.0)
        self.move = point - search.point
        self.reach = largest(self.move)
        self.change = self.gradient - search.gradient
        self.slope = (search.gradient * self.move).sum(1)
        self.new_slope = (self.gradient * self.move).sum(1)
        self.rise = found.value - search.value
        self.noise = 1e-10 * (1 + search.value.abs()) + search.error**2 + found.error**2 + 4 * found.rounding
        self.is_finite = (found.value + self.gradient.sum(1)).isfinite()

        self._old_skew = search.skew
        self._suspect_skew = (_SKEW_GROWTH * search.least_skew).clamp(min=MAX_SKEW)
        self._is_steep = ~(largest(self.gradient) <= _STEEP) & ~search.fresh
        self.is_accepted = self.is_finite & (search.fresh | self.descends) & ~self.falls_into_pit
        self.is_step = self.is_accepted & ~search.fresh
        self.fails_at_start = search.fresh & ~self.is_finite & search.value.isnan()

    @cached_property
    def descends(self) -> Tensor:
        """Close to the optimum the values differ by less than their noise, and only the slopes can judge a step."""
        by_value = self.rise <= _SUFFICIENT_DECREASE * self.slope
        by_slopes = (self.rise <= self.noise) & (self.new_slope <= -0.8 * self.slope)
        return (self.slope < 0) & (by_value | by_slopes)

    @cached_property
    def falls_into_pit(self) -> Tensor:
        """Near a vanishing mode L plunges ever more steeply, though the true objective does not."""
        plunges = self.is_finite & self.descends & self._is_steep & (self.new_slope < self.slope)
        return plunges & (self.found.skew > self._suspect_skew)

    def is_among_pits(self) -> Tensor:
        """There L is too rough to search, and every evaluation is dear."""
        stays_skewed = (self._old_skew > self._suspect_skew / 4) & ~(self.found.skew <= self._suspect_skew / 2)
        return stays_skewed & self._is_steep & ~self.descends

    def jumps_to_another_mode(self) -> Tensor:
        """The slopes at neither end explain the rise."""
        explicable = 0.1 + self.noise + 3 * (self.slope.abs() + self.new_slope.abs())
        return (self.rise > explicable) & (self._old_skew > MAX_SKEW / 10)

    def shows_curvature(self) -> Tensor:
        """Only a step along which the objective is convex can teach the history."""
        least = 1e-10 * self.move.norm(dim=1) * self.change.norm(dim=1)
        return self.is_step & (self.new_slope - self.slope > least)
