"""The iteration of extended survivors analysis (Shepherd 1999; Darby and Flatman 1994), for a batch.

A cohort passes through stages: the seasons of each true age. Its terminal cell is its last one, in the last year or at
the oldest true age, and the unknowns are the survivors at the end of it. Tables are [member, year, stage].
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchstock.models.cohort.backwards import from_survivors
from torchstock.models.cohort.base import TINY

_PLAIN_ROUNDS = 5  # before the power model starts
_FEWEST_FOR_POWER = 5


@dataclass(frozen=True)
class Control:
    """FLXSA's settings, with `rage` and `qage` as positions among the ages. See `XSA`."""

    tol: float
    maxit: int
    min_nse: float
    fse: float
    rage: int
    shk_n: bool
    shk_f: bool
    shk_yrs: int
    shk_ages: int
    tsrange: int
    tspower: float
    vpa: bool
    by_variance: bool
    seasons: int


class Indices(NamedTuple):
    """The index values, and their series: one for each fleet and age.

    Attributes:
        values: log U [member, cell], NaN where missing.
        years, stages, series: [cell], positions.
        start, end, weight: [cell]: α and β as fractions of the season, and a weight of the user's.
        leader: [series], the one whose catchability each has: itself, or its fleet's at `qage`.
        young: [series], whether it is of an age up to `rage`.
    """

    values: Tensor
    years: Tensor
    stages: Tensor
    series: Tensor
    start: Tensor
    end: Tensor
    weight: Tensor
    leader: Tensor
    young: Tensor


class Round(NamedTuple):
    """One iteration: N and F, the survivors [member, cohort] that it gives, and by series log U = c + s log N ± sd."""

    n: Tensor
    f: Tensor
    survivors: Tensor
    intercept: Tensor
    slope: Tensor
    sd: Tensor


def log_mean_survival(z: Tensor, start: Tensor, end: Tensor) -> Tensor:
    """log k, from the start of a cell to the time of an index."""
    width = torch.where(end > start, end - start, 1e-5) * z.clamp(min=1e-12)
    return torch.where(end > 0, torch.log(-torch.expm1(-width) / width) - start * z, 0.0)


class Survivors:
    """For `catch` and `m` of the true ages, and each member's `last` year [member]. Cohorts count from the oldest."""

    def __init__(self, catch: Tensor, m: Tensor, indices: Indices, last: Tensor, control: Control) -> None:
        self.catch, self.m, self.indices, self.last, self.control = catch, m, indices, last, control
        count, seasons = catch.shape[1], control.seasons
        self.ages, years = catch.shape[2] // seasons, torch.arange(count, device=catch.device)
        self.back = last[:, None] - years
        taper = (1 - (self.back.to(catch) / control.tsrange).clamp(0, 1) ** control.tspower) ** control.tspower
        self.taper = ((self.back >= 0) & (self.back < control.tsrange)) * (taper if control.tspower else 1 + 0 * taper)
        self.seen = ~indices.values.isnan() & (self.back[:, indices.years] >= 0)
        self.time_weight = self.seen * self.taper[:, indices.years]
        self.members = (indices.series[:, None] == torch.arange(len(indices.leader), device=catch.device)).to(catch)
        self.cohorts = indices.years - indices.stages // seasons + self.ages - 1

        born = torch.arange(count + self.ages - 1, device=catch.device) - (self.ages - 1)
        self.terminal_age = (last[:, None] - born).clamp(0, self.ages - 1)
        year = (born + self.terminal_age).clamp(0, count - 1)
        self.terminal = (year * self.ages + self.terminal_age + 1) * seasons - 1
        self.terminal_catch, self.terminal_m = self._at_terminal(catch), self._at_terminal(m)

    def _at_terminal(self, table: Tensor) -> Tensor:
        return table.expand(len(self.last), -1, -1).flatten(1).gather(1, self.terminal)

    def _back_calculated(self, survivors: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """N, F, and the sums of F from each cell to its cohort's terminal one."""
        count, seasons = self.catch.shape[1], self.control.seasons
        rows, later, fished = [], survivors[:, :count], torch.zeros_like(survivors[:, :count])
        for stage in reversed(range(self.catch.shape[2])):
            age = stage // seasons
            if stage % seasons == seasons - 1 and age < self.ages - 1:
                own, ended = survivors[:, self.ages - 1 - age :][:, :count], self.back <= 0
                later, fished = torch.where(ended, own, later.roll(-1, 1)), torch.where(ended, 0.0, fished.roll(-1, 1))
            later, f = from_survivors(self.catch[..., stage], later, self.m[..., stage], self.control.vpa)
            rows.append((later, f, fished := fished + f))
        n, f, fished = (torch.stack(each[::-1], 2) for each in zip(*rows, strict=True))
        return n, f, fished

    def _summed_m(self) -> Tensor:
        """[member, cell], the sum of M from each index's cell to its cohort's terminal one."""
        seasons, rows, total = self.control.seasons, [], torch.zeros_like(self.taper)
        for stage in reversed(range(self.m.shape[2])):
            if stage % seasons == seasons - 1:
                total = torch.where(self.back <= 0, 0.0, total.roll(-1, 1))
            rows.append(total := total + self.m[..., stage])
        return torch.stack(rows[::-1], 2)[:, self.indices.years, self.indices.stages]

    def _calibrated(self, u: Tensor, log_n: Tensor, usable: Tensor, powered: bool) -> tuple[Tensor, ...]:
        """Each value's estimate of log N and its variance, infinite if it has none; and the series' c, s and sd."""
        indices, time = self.indices, self.time_weight * usable
        series, counts, total = indices.series, usable.to(u) @ self.members, time @ self.members

        def mean(values: Tensor) -> Tensor:
            return (time * values) @ self.members / total.clamp(min=TINY)

        intercept, slope = mean(u - log_n)[:, indices.leader], torch.ones_like(total)
        known, lost, leverage = (counts >= 2)[:, indices.leader], u.new_ones(()), torch.zeros_like(u)
        if powered:
            apart_u, apart_n = u - mean(u)[:, series], log_n - mean(log_n)[:, series]
            fitted = mean(apart_u * apart_n) / mean(apart_n**2).clamp(min=TINY)
            enough = counts >= _FEWEST_FOR_POWER
            slope = torch.where(indices.young & enough & (fitted != 0), fitted, 1.0)
            intercept = torch.where(indices.young, mean(u) - slope * mean(log_n), intercept)
            known, lost = torch.where(indices.young, enough, known), 1.0 + indices.young
            leverage = indices.young[series] * apart_u**2 / (mean(apart_u**2) * total).clamp(min=TINY)[:, series]
        estimate = (u - intercept[:, series]) / slope[:, series]
        known = known & (total > lost)
        spread = mean((estimate - log_n) ** 2) * total / torch.where(known, total - lost, 1.0)
        variance = spread[:, series] * (1 + 1 / total.clamp(min=TINY)[:, series] + leverage)
        sd = torch.where(known, spread.clamp(min=1e-12).sqrt() * slope.abs(), 1.0)
        return estimate, torch.where(known[:, series], variance, torch.inf), intercept, slope, sd

    def _shrinkage(self, n: Tensor, f: Tensor) -> list[tuple[Tensor, Tensor]]:
        """Estimates of the log survivors [member, cohort], with their weights."""
        control, seasons, found = self.control, self.control.seasons, []
        if control.shk_f:
            closing, oldest = f[..., seasons - 1 :: seasons], self.terminal_age == self.ages - 1
            recent = ((self.back > 0) & (self.back <= control.shk_yrs))[..., None]
            by_age = _mean_positive(closing * recent, 1).gather(1, self.terminal_age)
            by_year = _mean_positive(closing[..., max(self.ages - 1 - control.shk_ages, 0) : -1], 2)
            mean = torch.where(oldest, pad(by_year, (0, self.ages - 1)), by_age)
            usable, z = (self.terminal_catch > 0) & (mean > 0), (mean + self.terminal_m).clamp(min=1e-12)
            survivors = torch.where(usable, self.terminal_catch * z / (mean.clamp(min=TINY) * torch.expm1(z)), 1.0)
            found.append((survivors.log(), usable.to(z) / control.fse**2))
        if control.shk_n and control.rage >= 0:
            numbers = n[..., seasons::seasons]
            logs, time = numbers.clamp(min=TINY).log(), self.taper[..., None] * (numbers > 0)
            mean = (time * logs).sum(1) / time.sum(1).clamp(min=TINY)
            weight = (time.sum(1) - 1).clamp(min=0) / (time * (logs - mean[:, None]) ** 2).sum(1).clamp(min=1e-12)
            mean, weight = (pad(each, (0, 1)).gather(1, self.terminal_age) for each in (mean, weight))
            found.append((mean, weight * (self.terminal_age <= control.rage)))
        return found

    def _round(self, survivors: Tensor, powered: bool, summed_m: Tensor) -> Round:
        indices, (n, f, fished) = self.indices, self._back_calculated(survivors)
        own_n, own_f, own_m, fished = (x[:, indices.years, indices.stages] for x in (n, f, self.m, fished))
        usable = self.seen & (own_n > 0)
        u = indices.values.nan_to_num(posinf=torch.inf) - log_mean_survival(own_f + own_m, indices.start, indices.end)
        estimate, variance, *series = self._calibrated(u, own_n.clamp(min=TINY).log(), usable, powered)
        precision = 1 / variance.clamp(min=self.control.min_nse**2) if self.control.by_variance else variance.isfinite()
        weight = self.time_weight * indices.weight * torch.exp(-fished) * precision
        sums = [
            torch.zeros_like(survivors).index_add(1, self.cohorts, x)
            for x in (weight * (estimate - fished - summed_m), weight)
        ]
        for own, its_weight in self._shrinkage(n, f):
            sums = [sums[0] + own * its_weight, sums[1] + its_weight]
        return Round(n, f, torch.where(sums[1] == 0, 0.0, torch.exp(sums[0] / sums[1].clamp(min=TINY))), *series)

    def iterate(self) -> tuple[Round, Tensor, Tensor]:
        """Each member's last round, how many it took, and its last mean square change in F over two of them."""
        survivors, summed_m, control = self.terminal_catch.clamp(min=1), self._summed_m(), self.control
        rounds, change, result = torch.zeros_like(self.last), torch.full_like(survivors[:, 0], torch.inf), None
        earlier: list[Tensor | float] = [1.0, 0.0]
        for number in range(control.maxit):
            going, found = (
                change > control.tol,
                self._round(survivors, number >= _PLAIN_ROUNDS and control.rage >= 0, summed_m),
            )
            if result is not None and not bool(going.all()):
                found = Round(
                    *(
                        torch.where(going.view(-1, *[1] * (x.ndim - 1)), x, y)
                        for x, y in zip(found, result, strict=True)
                    )
                )
            f = (found.f * (self.back == 0)[..., None]).sum(1).unflatten(1, (self.ages, -1)).sum(2)
            change = torch.where(going, ((f - earlier.pop(0)) ** 2).mean(1), change)
            result, survivors, rounds = found, found.survivors, rounds + going
            earlier.append(f)
            if not bool((change > control.tol).any()):
                break
        assert result is not None
        return result, rounds, change


def _mean_positive(values: Tensor, axis: int) -> Tensor:
    return values.sum(axis) / (values > 0).sum(axis).clamp(min=1)
