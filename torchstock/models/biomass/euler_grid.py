"""SPiCT's time grid, and the coordinates in which its Hessian is a narrow band.

A catch is a sum over many grid points, which would couple all their states. So the second state is not log F but the
log of the catch taken since its period began. The catch is then one state, and F follows from two. An effort is such
a sum too, of F alone. With one, the first state is the log of that sum so far, in place of log B.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchstock.data.catches import CATCH, EFFORT, Catches
from torchstock.engine.autodiff.terms import ChangeOfVariables, Expression, Latent, Term
from torchstock.engine.batched import Batched, tensor_of
from torchstock.errors import InputError

MAX_POINTS = 40_000
_SAME_TIME = 1e-9
_MOST_STRETCH = 0.05  # of a period, when its ends are moved to the grid

Points = Tensor | slice
"""Positions on the grid."""


def log_share(total: Tensor, before: Tensor, continues: Tensor) -> Tensor:
    """Of the period's sum so far, the part that this step adds."""
    return torch.log1p(-continues * torch.exp(before - total))


def _log_rate(total: Tensor, before: Tensor, continues: Tensor, step: float) -> Tensor:
    return total + log_share(total, before, continues) - math.log(step)


def _f(log_b: Tensor, total: Tensor, before: Tensor, continues: Tensor, step: float) -> Tensor:
    return (torch.exp(total - log_b) - continues * torch.exp(before - log_b)) / step


def _log_weighted_sum(logs: list[Tensor], weights: list[Tensor]) -> Tensor:
    # Relative to the first, so that nothing overflows.
    parts = [weight * torch.exp(each - logs[0]) for each, weight in zip(logs, weights, strict=True)]
    return logs[0] + sum(parts[1:], parts[0]).log()


def log_sum(logs: list[Any], weights: list[Any]) -> Term:
    return Term(_log_weighted_sum, logs, weights)


class RunningSum(Batched):
    """A state that is the log of a rate's sum since its period began.

    Time without an observed period is cut into periods at the `breaks`.

    Attributes:
        observed_ends: the last position of each observed period.
        starts, ends: the first and last positions of all periods.
        previous, continues: [point] and [1, point]; the position before, and whether it is in the same period.
    """

    previous: Tensor
    continues: Tensor

    def __init__(self, state: int, begins: np.ndarray, ends: np.ndarray, breaks: np.ndarray, steps: int) -> None:
        """`begins` and `ends` are the positions at which the observed periods start and are over."""
        super().__init__()
        self.state = state
        self.step = 1 / steps
        opens = breaks.copy()
        for begin, end in zip(begins, ends, strict=True):
            opens[begin:end] = False
        opens[[0, *begins, *ends]] = True
        self.observed_ends = ends - 1
        self.starts = np.flatnonzero(opens)
        self.ends = np.flatnonzero(np.append(opens[1:], True))
        self.register_buffer("continues", tensor_of(1.0 - opens)[None])
        self.register_buffer("previous", tensor_of(np.arange(len(opens)) - ~opens))

    def arguments(self, latent: Latent, at: Points) -> tuple[Latent, Latent, Tensor]:
        return latent[at, self.state], latent[self.previous[at], self.state], self.continues[:, at]

    def log_rate(self, latent: Latent, at: Points) -> Term:
        return Term(_log_rate, *self.arguments(latent, at), self.step)

    def summed(self, log_rate: Tensor) -> Tensor:
        """The state from the log rate, both [member, point]."""
        periods = (log_rate + math.log(self.step)).split((self.ends - self.starts + 1).tolist(), 1)
        return torch.cat([period.logcumsumexp(1) for period in periods], 1)

    def log_rates(self, states: Tensor) -> Tensor:
        """The reverse, from `states` [member, point, state]."""
        total = states[:, :, self.state]
        return _log_rate(total, total[:, self.previous], self.continues, self.step)

    def change_in_log_rates(self, states: Tensor, shift: Tensor) -> Tensor:
        """To first order, as the states move by `shift`."""
        total = states[:, :, self.state]
        change = shift[:, :, self.state]
        earlier_share = self.continues * torch.exp(total[:, self.previous] - total)
        return (change - earlier_share * change[:, self.previous]) / (1 - earlier_share)


class EulerGrid(Batched):
    """From `first_time` to one year past the data, the management year. Every new year is one of its points.

    A path is [member, point, state] with log B and log F as its first two states. Any further state is the same in a
    path and in the model's states.

    Attributes:
        phases: [point], how many steps after a new year each lies.
    """

    phases: Tensor
    effort: RunningSum | None

    def __init__(self, data: Catches, steps: int, first_time: float) -> None:
        super().__init__()
        self.steps = steps
        self.management_year = math.ceil(data.end - 1e-3)
        self._first_tick = round(first_time * steps)
        count = (self.management_year + 1) * steps - self._first_tick + 1
        if count > MAX_POINTS:
            raise InputError(f"{data.name} needs {count} grid points, over the limit of {MAX_POINTS}; use fewer steps")
        years, phases = np.divmod(self._first_tick + np.arange(count), steps)
        self.times = years + phases / steps
        self.register_buffer("phases", tensor_of(phases))
        # With effort, log B is a difference of running sums. Where no data hold those, that would cost many digits.
        breaks = phases == 0 if data.effort is None else np.full(count, True)
        self.catch = self._running_sum(data, CATCH, 1, breaks)
        self.effort = None if data.effort is None else self._running_sum(data, EFFORT, 0, breaks)

    def _running_sum(self, data: Catches, name: str, state: int, breaks: np.ndarray) -> RunningSum:
        starts = data.observed_series()[name].index.to_numpy()
        lengths = data.lengths(name)
        begins = self.nearest(starts)
        ends = self.nearest(starts + lengths)
        stretch = (ends - begins) / self.steps / lengths - 1
        if np.abs(stretch).max() > _MOST_STRETCH or (ends[:-1] > begins[1:]).any():
            problem = f"the {name} periods of {data.name} do not fit a grid of {self.steps} steps a year"
            raise InputError(f"{problem}; set steps to a multiple of their number in a year")
        return RunningSum(state, begins, ends, breaks, self.steps)

    def nearest(self, times: Any) -> np.ndarray:
        """Positions. A time midway goes to the earlier point."""
        return nearest_tick(times, self.steps) - self._first_tick

    def at_or_before(self, time: float) -> int:
        return math.floor(time * self.steps + 1e-6) - self._first_tick

    def log_b(self, latent: Latent, at: Points) -> Latent | Term:
        if self.effort is None:
            return latent[at, 0]
        return Term(torch.sub, self.catch.log_rate(latent, at), self.effort.log_rate(latent, at))

    def log_f(self, latent: Latent, at: Points) -> Term:
        """With any season, here and in `f`."""
        if self.effort is None:
            return Term(torch.sub, self.catch.log_rate(latent, at), latent[at, 0])
        return self.effort.log_rate(latent, at)

    def f(self, latent: Latent, at: Points) -> Term:
        if self.effort is None:
            return Term(_f, latent[at, 0], *self.catch.arguments(latent, at), 1 / self.steps)
        return Term(torch.exp, self.log_f(latent, at))

    def changes_of_variables(self, latent: Latent) -> list[ChangeOfVariables]:
        sums = [self.catch] if self.effort is None else [self.catch, self.effort]
        return [ChangeOfVariables(log_share, *each.arguments(latent, slice(None))) for each in sums]

    def log_yearly_catch(self, latent: Latent, years: list[int]) -> Expression:
        """Over the periods that begin in each year; NaN where they do not add up to a year."""
        # The closing point is a period of its own, which takes no time.
        starts = self.catch.starts[:-1]
        ends = self.catch.ends[:-1]
        groups = [np.flatnonzero(np.floor(self.times[starts] + _SAME_TIME) == year) for year in years]
        most = max(1, *map(len, groups))
        places = np.zeros((most, len(years)), dtype=np.int64)
        weights = np.full((most, len(years)), np.nan)
        for column, group in enumerate(groups):
            if (ends[group] - starts[group] + 1).sum() >= self.steps:
                places[:, column] = np.resize(ends[group], most)
                weights[:, column] = np.arange(most) < len(group)
        catches = [latent[row, 1] for row in self.phases.new_tensor(places)]
        return log_sum(catches, [row[None] for row in self.catch.continues.new_tensor(weights)])

    def states(self, log_b: Tensor, log_f: Tensor, *others: Tensor) -> Tensor:
        """[member, point, state] from the parts [member, point] of a path."""
        first = log_b if self.effort is None else self.effort.summed(log_f)
        return torch.stack([first, self.catch.summed(log_b + log_f), *others], 2)

    def path(self, states: Tensor) -> Tensor:
        log_effort_rate = None if self.effort is None else self.effort.log_rates(states)
        return self._path_of(states, self.catch.log_rates(states), log_effort_rate)

    def shifted(self, states: Tensor, shift: Tensor) -> Tensor:
        """`states` moved so that the path changes by the first-order effect of `shift`."""
        in_effort = None if self.effort is None else self.effort.change_in_log_rates(states, shift)
        change = self._path_of(shift, self.catch.change_in_log_rates(states, shift), in_effort)
        return self.states(*(self.path(states) + change).unbind(2))

    @staticmethod
    def _path_of(states: Tensor, log_catch_rate: Tensor, log_effort_rate: Tensor | None) -> Tensor:
        """The catch rate is F B and the effort rate is F, so this is linear, and holds for changes in them too."""
        log_b = states[:, :, 0] if log_effort_rate is None else log_catch_rate - log_effort_rate
        return torch.stack([log_b, log_catch_rate - log_b, *states[:, :, 2:].unbind(2)], 2)


def nearest_tick(times: Any, steps: int) -> np.ndarray:
    """In steps since the year 0."""
    return np.floor(np.asarray(times, dtype=float) * steps + 0.5 - 1e-7).astype(np.int64)
