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

from torchstock.models.cohort.backwards import LEAST_Z, from_survivors
from torchstock.models.cohort.base import TINY

_PLAIN_ROUNDS = 5  # before the power model starts
_FEWEST_FOR_POWER = 5
_FEWEST_FOR_MEAN = 2
_LEAST_VARIANCE = 1e-12
_SHORTEST_SURVEY = 1e-5  # as a share of the season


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

    def at_cells(self, table: Tensor) -> Tensor:
        """[member, cell] from [member, year, stage]."""
        return table[:, self.years, self.stages]


class Round(NamedTuple):
    """One iteration: N and F, the survivors [member, cohort] that it gives, and by series log U = c + s log N ± sd."""

    n: Tensor
    f: Tensor
    survivors: Tensor
    intercept: Tensor
    slope: Tensor
    sd: Tensor

    def where(self, keep: Tensor, other: Round) -> Round:
        """This round for the members to `keep`, and the other for the rest."""
        merged = []
        for own, theirs in zip(self, other, strict=True):
            other_axes = [1] * (own.ndim - 1)
            merged.append(torch.where(keep.view(-1, *other_axes), own, theirs))
        return Round(*merged)


class _Calibration(NamedTuple):
    """By cell, an estimate of log N and its variance, infinite if it has none. By series, c, s and sd."""

    log_n: Tensor
    variance: Tensor
    intercept: Tensor
    slope: Tensor
    sd: Tensor


class _Shrinkage(NamedTuple):
    """A further estimate of the log survivors, and its weight. Both are [member, cohort]."""

    log_survivors: Tensor
    weight: Tensor


def log_mean_survival(z: Tensor, start: Tensor, end: Tensor) -> Tensor:
    """log k, from the start of a cell to the time of an index."""
    duration = torch.where(end > start, end - start, _SHORTEST_SURVEY)
    z_during = duration * z.clamp(min=LEAST_Z)
    log_survival = torch.log(-torch.expm1(-z_during) / z_during) - start * z
    return torch.where(end > 0, log_survival, 0.0)


def _taper(years_back: Tensor, control: Control) -> Tensor:
    """The weight of each year, which falls with its age, and is zero outside the last `tsrange` years."""
    in_range = (years_back >= 0) & (years_back < control.tsrange)
    if not control.tspower:
        return in_range.to(years_back)
    share_of_range = (years_back / control.tsrange).clamp(0, 1)
    return in_range * (1 - share_of_range**control.tspower) ** control.tspower


class Survivors:
    """For `catch` and `m` of the true ages, and each member's `last` year [member]. Cohorts count from the oldest.

    Attributes:
        ages: how many true ages there are.
        years_back: [member, year], 0 in the member's last year and negative after it.
        in_series: [cell, series], 1 where the cell is of that series. A product with it sums by series.
        cohorts: [cell], the cohort that each index value is of.
        terminal_age, terminal: [member, cohort], the terminal cell's age, and its place in a flattened table.
    """

    def __init__(self, catch: Tensor, m: Tensor, indices: Indices, last: Tensor, control: Control) -> None:
        self.catch = catch
        self.m = m
        self.indices = indices
        self.last = last
        self.control = control
        device = catch.device
        year_count = catch.shape[1]
        seasons = control.seasons
        self.ages = catch.shape[2] // seasons
        oldest = self.ages - 1

        self.years_back = last[:, None] - torch.arange(year_count, device=device)
        self.taper = _taper(self.years_back.to(catch), control)
        self.seen = ~indices.values.isnan() & (self.years_back[:, indices.years] >= 0)
        self.time_weight = self.seen * self.taper[:, indices.years]
        every_series = torch.arange(len(indices.leader), device=device)
        self.in_series = (indices.series[:, None] == every_series).to(catch)
        self.cohorts = indices.years - indices.stages // seasons + oldest

        # A cohort that recruits after a member's last year is given some cell, and is never used.
        recruit_year = torch.arange(year_count + oldest, device=device) - oldest
        self.terminal_age = (last[:, None] - recruit_year).clamp(0, oldest)
        terminal_year = (recruit_year + self.terminal_age).clamp(0, year_count - 1)
        first_season = (terminal_year * self.ages + self.terminal_age) * seasons
        self.terminal = first_season + seasons - 1
        self.terminal_catch = self._at_terminal(catch)
        self.terminal_m = self._at_terminal(m)

    def _at_terminal(self, table: Tensor) -> Tensor:
        return table.expand(len(self.last), -1, -1).flatten(1).gather(1, self.terminal)

    def _ends_year(self, stage: int) -> bool:
        return (stage + 1) % self.control.seasons == 0

    def _from_next_year(self, values: Tensor, at_end: Tensor | float) -> Tensor:
        """[member, year]: next year's `values`, or `at_end` where the member has no next year."""
        return torch.where(self.years_back <= 0, at_end, values.roll(-1, 1))

    def _back_calculated(self, survivors: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """N, F, and the sums of F from each cell to its cohort's terminal one. All years go down the ages together."""
        year_count = self.catch.shape[1]
        oldest = self.ages - 1
        n = survivors[:, :year_count]  # of the cohorts that pass the oldest age in each year
        summed_f = torch.zeros_like(n)
        n_by_stage = []
        f_by_stage = []
        summed_f_by_stage = []
        for stage in reversed(range(self.catch.shape[2])):
            age = stage // self.control.seasons
            if self._ends_year(stage) and age < oldest:
                first_cohort = oldest - age
                n = self._from_next_year(n, at_end=survivors[:, first_cohort : first_cohort + year_count])
                summed_f = self._from_next_year(summed_f, at_end=0.0)
            n, f = from_survivors(self.catch[..., stage], n, self.m[..., stage], self.control.vpa)
            summed_f = summed_f + f
            n_by_stage.append(n)
            f_by_stage.append(f)
            summed_f_by_stage.append(summed_f)
        return _youngest_first(n_by_stage), _youngest_first(f_by_stage), _youngest_first(summed_f_by_stage)

    def _summed_m(self) -> Tensor:
        """[member, cell], the sum of M from each index's cell to its cohort's terminal one."""
        total = torch.zeros_like(self.taper)
        by_stage = []
        for stage in reversed(range(self.m.shape[2])):
            if self._ends_year(stage):
                total = self._from_next_year(total, at_end=0.0)
            total = total + self.m[..., stage]
            by_stage.append(total)
        return self.indices.at_cells(_youngest_first(by_stage))

    def _calibrated(self, log_u: Tensor, log_n: Tensor, usable: Tensor, powered: bool) -> _Calibration:
        """Each series' tapered regression of its indices on the present N, turned round to estimate N."""
        series = self.indices.series
        leader = self.indices.leader
        weight = self.time_weight * usable
        counts = usable.to(log_u) @ self.in_series
        total_weight = weight @ self.in_series
        divisor = total_weight.clamp(min=TINY)

        def mean(values: Tensor) -> Tensor:
            return (weight * values) @ self.in_series / divisor

        # A constant catchability: the slope is 1, and only the intercept is estimated.
        intercept = mean(log_u - log_n)[:, leader]
        slope = torch.ones_like(total_weight)
        is_known = (counts >= _FEWEST_FOR_MEAN)[:, leader]
        estimated = log_u.new_ones(())  # how many coefficients, each of which costs a degree of freedom
        leverage = torch.zeros_like(log_u)
        if powered:
            # The young ages have a slope too, which makes an index far from its mean less certain.
            young = self.indices.young
            u_deviation = log_u - mean(log_u)[:, series]
            n_deviation = log_n - mean(log_n)[:, series]
            fitted_slope = mean(u_deviation * n_deviation) / mean(n_deviation**2).clamp(min=TINY)
            has_enough = counts >= _FEWEST_FOR_POWER
            slope = torch.where(young & has_enough & (fitted_slope != 0), fitted_slope, 1.0)
            intercept = torch.where(young, mean(log_u) - slope * mean(log_n), intercept)
            is_known = torch.where(young, has_enough, is_known)
            estimated = torch.where(young, 2.0, estimated)
            u_squares = (mean(u_deviation**2) * total_weight).clamp(min=TINY)
            leverage = torch.where(young[series], u_deviation**2 / u_squares[:, series], 0.0)

        estimate = (log_u - intercept[:, series]) / slope[:, series]
        is_known = is_known & (total_weight > estimated)
        freedom = torch.where(is_known, total_weight - estimated, 1.0)
        spread = mean((estimate - log_n) ** 2) * total_weight / freedom
        # The variance of a prediction: the scatter itself, and the errors of the intercept and of the slope.
        variance = spread[:, series] * (1 + 1 / divisor[:, series] + leverage)
        variance = torch.where(is_known[:, series], variance, torch.inf)
        # The spread is of log N, and the sd of log U.
        sd = torch.where(is_known, spread.clamp(min=_LEAST_VARIANCE).sqrt() * slope.abs(), 1.0)
        return _Calibration(estimate, variance, intercept, slope, sd)

    def _to_mean_f(self, f: Tensor) -> _Shrinkage:
        """The survivors that the terminal catch would leave, if its F were the mean of its neighbours'."""
        control = self.control
        oldest = self.ages - 1
        last_season_f = f[..., control.seasons - 1 :: control.seasons]
        # A cohort that ends in the last year goes by the years before, and one that ends of old age by younger ages.
        is_recent = (self.years_back > 0) & (self.years_back <= control.shk_yrs)
        over_years = _mean_positive(last_season_f * is_recent[..., None], 1).gather(1, self.terminal_age)
        over_ages = _mean_positive(last_season_f[..., max(oldest - control.shk_ages, 0) : -1], 2)
        mean_f = torch.where(self.terminal_age == oldest, pad(over_ages, (0, oldest)), over_years)

        usable = (self.terminal_catch > 0) & (mean_f > 0)
        z = (mean_f + self.terminal_m).clamp(min=LEAST_Z)
        by_baranov = self.terminal_catch * z / (mean_f.clamp(min=TINY) * torch.expm1(z))
        survivors = torch.where(usable, by_baranov, 1.0)
        return _Shrinkage(survivors.log(), usable.to(z) / control.fse**2)

    def _to_mean_n(self, n: Tensor) -> _Shrinkage:
        """The tapered mean log N of the next age, weighted by the inverse of its variance between years."""
        seasons = self.control.seasons
        next_age_n = n[..., seasons::seasons]
        logs = next_age_n.clamp(min=TINY).log()
        time_weight = self.taper[..., None] * (next_age_n > 0)
        total_weight = time_weight.sum(1)
        mean = (time_weight * logs).sum(1) / total_weight.clamp(min=TINY)
        squares = (time_weight * (logs - mean[:, None]) ** 2).sum(1)
        precision = (total_weight - 1).clamp(min=0) / squares.clamp(min=_LEAST_VARIANCE)

        def by_cohort(by_age: Tensor) -> Tensor:
            return pad(by_age, (0, 1)).gather(1, self.terminal_age)  # the oldest true age has no next one

        is_young = self.terminal_age <= self.control.rage
        return _Shrinkage(by_cohort(mean), by_cohort(precision) * is_young)

    def _shrinkages(self, n: Tensor, f: Tensor) -> list[_Shrinkage]:
        found = []
        if self.control.shk_f:
            found.append(self._to_mean_f(f))
        if self.control.shk_n and self.control.rage >= 0:
            found.append(self._to_mean_n(n))
        return found

    def _precision(self, variance: Tensor) -> Tensor:
        if not self.control.by_variance:
            return variance.isfinite()
        # The floor keeps a series that fits well by chance from taking all the weight.
        return 1 / variance.clamp(min=self.control.min_nse**2)

    def _round(self, survivors: Tensor, powered: bool, summed_m: Tensor) -> Round:
        indices = self.indices
        n, f, summed_f = self._back_calculated(survivors)
        cell_n = indices.at_cells(n)
        cell_z = indices.at_cells(f) + indices.at_cells(self.m)
        summed_f = indices.at_cells(summed_f)

        # Each index is moved to the start of its cell, where N is known.
        log_u = indices.values.nan_to_num(posinf=torch.inf) - log_mean_survival(cell_z, indices.start, indices.end)
        usable = self.seen & (cell_n > 0)
        calibration = self._calibrated(log_u, cell_n.clamp(min=TINY).log(), usable, powered)

        # Each index gives its cohort's survivors, and says the less of them the more has been fished since.
        log_survivors = calibration.log_n - summed_f - summed_m
        weight = self.time_weight * indices.weight * torch.exp(-summed_f) * self._precision(calibration.variance)
        zeros = torch.zeros_like(survivors)
        weighted_sum = zeros.index_add(1, self.cohorts, weight * log_survivors)
        total_weight = zeros.index_add(1, self.cohorts, weight)
        for shrinkage in self._shrinkages(n, f):
            weighted_sum = weighted_sum + shrinkage.log_survivors * shrinkage.weight
            total_weight = total_weight + shrinkage.weight
        geometric_mean = torch.exp(weighted_sum / total_weight.clamp(min=TINY))
        survivors = torch.where(total_weight == 0, 0.0, geometric_mean)
        return Round(n, f, survivors, calibration.intercept, calibration.slope, calibration.sd)

    def _last_year_f(self, f: Tensor) -> Tensor:
        """[member, age]"""
        is_last = self.years_back == 0
        by_stage = (f * is_last[..., None]).sum(1)
        return by_stage.unflatten(1, (self.ages, -1)).sum(2)

    def iterate(self) -> tuple[Round, Tensor, Tensor]:
        """Each member's last round, how many it took, and its last mean square change in F over two of them."""
        control = self.control
        summed_m = self._summed_m()
        survivors = self.terminal_catch.clamp(min=1)
        rounds = torch.zeros_like(self.last)
        change = torch.full_like(survivors[:, 0], torch.inf)
        result: Round | None = None
        # The first two rounds have only these to be compared with.
        f_before_last: Tensor | float = 1.0
        last_f: Tensor | float = 0.0
        for number in range(control.maxit):
            going = change > control.tol
            powered = number >= _PLAIN_ROUNDS and control.rage >= 0
            found = self._round(survivors, powered, summed_m)
            # A member that has settled keeps its result, which so does not depend on the others in the batch.
            if result is not None and not bool(going.all()):
                found = found.where(going, result)
            f = self._last_year_f(found.f)
            change = torch.where(going, ((f - f_before_last) ** 2).mean(1), change)
            f_before_last = last_f
            last_f = f
            result = found
            survivors = found.survivors
            rounds = rounds + going
            if not bool((change > control.tol).any()):
                break
        assert result is not None
        return result, rounds, change


def _youngest_first(by_stage: list[Tensor]) -> Tensor:
    """[member, year, stage] from columns that were worked out from the oldest down."""
    return torch.stack(by_stage[::-1], 2)


def _mean_positive(values: Tensor, axis: int) -> Tensor:
    return values.sum(axis) / (values > 0).sum(axis).clamp(min=1)
