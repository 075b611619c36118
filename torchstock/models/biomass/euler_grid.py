"""SPiCT's time grid, and the coordinates in which its Hessian is a narrow band.

A catch is a sum over many grid points, which would couple all their states. So the second state is not log F but
c, the log of the catch taken since its period began. The catch is then one state, and F follows from two.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchstock.data.catches import Catches
from torchstock.engine.autodiff.terms import ChangeOfVariables, Latent, Term
from torchstock.engine.batched import Batched, tensor_of
from torchstock.errors import InputError

MAX_POINTS = 40_000


def log_share(total: Tensor, before: Tensor, continues: Tensor) -> Tensor:
    """Of the period's catch so far, the part taken in this step."""
    return torch.log1p(-continues * torch.exp(before - total))


def _log_f(log_b: Tensor, total: Tensor, before: Tensor, continues: Tensor, step: float) -> Tensor:
    return total + log_share(total, before, continues) - log_b - math.log(step)


def _f(log_b: Tensor, total: Tensor, before: Tensor, continues: Tensor, step: float) -> Tensor:
    return (torch.exp(total - log_b) - continues * torch.exp(before - log_b)) / step


def _log_weighted_sum(logs: list[Tensor], weights: list[Tensor]) -> Tensor:
    return logs[0] + sum(weight * torch.exp(each - logs[0]) for each, weight in zip(logs, weights, strict=True)).log()  # type: ignore[union-attr]


def log_sum(logs: list[Any], weights: list[Any]) -> Term:
    return Term(_log_weighted_sum, logs, weights)


class EulerGrid(Batched):
    """From the first year of data to one year past the last, the management year. Positions count grid points.

    Attributes:
        catch_ends: the last position of each observed catch period.
        period_ends: those of all periods. Time without an observed catch is cut into periods at each new year.
    """

    previous: Tensor
    continues: Tensor

    def __init__(self, data: Catches, steps: int) -> None:
        super().__init__()
        last_index = max(series.index[-1] for series in data.indices.values())
        self.steps, self.start = steps, data.start
        self.management_year = math.ceil(max(data.catch_ends[-1], last_index) - 1e-3)
        count = (self.management_year + 1 - self.start) * steps + 1
        if count > MAX_POINTS:
            raise InputError(f"{data.name} needs {count} grid points, over the limit of {MAX_POINTS}; use fewer steps")
        self.times = self.start + np.arange(count) / steps
        begins, ends = self.nearest(data.catch.index), self.nearest(data.catch_ends)
        if np.abs((ends - begins) / steps / np.asarray(data.durations) - 1).max() > 0.05:
            problem = f"the catch periods of {data.name} do not fit a grid of {steps} steps a year"
            raise InputError(f"{problem}; set steps to a multiple of their number in a year")
        opens = np.arange(count) % steps == 0
        for begin, end in zip(begins, ends, strict=True):
            opens[begin:end] = False
        opens[begins] = opens[ends] = True
        self.catch_ends, self.period_ends = ends - 1, np.flatnonzero(np.append(opens[1:], True))
        self.period_starts = np.flatnonzero(opens)
        self.register_buffer("continues", tensor_of(1.0 - opens)[None])
        self.register_buffer("previous", tensor_of(np.arange(count) - ~opens))

    def nearest(self, times: Any) -> np.ndarray:
        return np.floor((np.asarray(times) - self.start) * self.steps + 0.5 - 1e-9).astype(np.int64)

    def _arguments(self, latent: Latent, at: Any) -> tuple[Any, ...]:
        return latent[at, 0], latent[at, 1], latent[self.previous[at], 1], self.continues[:, at], 1 / self.steps

    def log_f(self, latent: Latent, at: Any) -> Term:
        return Term(_log_f, *self._arguments(latent, at))

    def f(self, latent: Latent, at: Any) -> Term:
        return Term(_f, *self._arguments(latent, at))

    def change_of_variables(self, latent: Latent) -> ChangeOfVariables:
        return ChangeOfVariables(log_share, *self._arguments(latent, slice(None))[1:4])

    def log_catch(self, latent: Latent, spans: list[tuple[float, float]]) -> Term:
        """Over the periods that begin in each span of time; NaN where there is none."""
        begins = self.times[self.period_starts[:-1]]
        groups = [self.period_ends[:-1][(begins > low - 1e-9) & (begins < high - 1e-9)] for low, high in spans]
        width = max(max(map(len, groups)), 1)
        ends = np.array([np.resize(group, width) if len(group) else np.zeros(width, dtype=int) for group in groups])
        weights = self.continues.new_tensor(
            np.array([(np.arange(width) < len(x)) * (1 if len(x) else np.nan) for x in groups])
        )
        places = self.previous.new_tensor(ends)
        return log_sum([latent[column, 1] for column in places.T], [column[None] for column in weights.T])

    def states(self, log_b: Tensor, log_f: Tensor) -> Tensor:
        """[member, point, 2] from log B and log F [member, point]."""
        taken = log_b + log_f - math.log(self.steps)
        lengths = (self.period_ends - self.period_starts + 1).tolist()
        return torch.stack([log_b, torch.cat([part.logcumsumexp(1) for part in taken.split(lengths, 1)], 1)], 2)

    def shifted(self, states: Tensor, shift: Tensor) -> Tensor:
        """`states` moved so that log B and log F change by the first-order effect of `shift`."""
        (log_b, total), (in_b, in_total) = states.unbind(2), shift.unbind(2)
        earlier = self.continues * torch.exp(total[:, self.previous] - total)
        in_f = (in_total - earlier * in_total[:, self.previous]) / (1 - earlier) - in_b
        log_f = _log_f(log_b, total, total[:, self.previous], self.continues, 1 / self.steps)
        return self.states(log_b + in_b, log_f + in_f)
