"""The short-term forecast inside a management procedure, as SAM makes it, for many assessments at once."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from torchstock.advice.by_age.biology import Biology, caught_share
from torchstock.advice.by_age.dynamics import AgeDynamics
from torchstock.advice.by_age.recruits import pick
from torchstock.advice.strategy.assessment import Assessed
from torchstock.advice.targets import crossing
from torchstock.advice.years import last_positions
from torchstock.checks import check_choice, check_number
from torchstock.errors import InputError

MAX_DRAWS = 10_000
_RECENT_RECRUITS = 10


class QuotaYear(Protocol):
    """What a forecast expects of the year that needs a quota. Every tensor is [member]."""

    @property
    def ssb(self) -> Tensor:
        """That which the rule is shown."""

    @property
    def last_f(self) -> Tensor: ...

    @property
    def last_catch(self) -> Tensor: ...

    def catch_at(self, f: Tensor) -> Tensor: ...

    def f_for(self, catch: Tensor) -> Tensor: ...

    def ssb_at(self, f: Tensor) -> tuple[Tensor, Tensor]:
        """Of this year and of the next."""


Forecast = Callable[[Assessed, int, Mapping[int, Tensor], Sequence[np.random.Generator]], QuotaYear]
"""Takes the assessments, the year, the catches allowed in earlier years, and a random stream for each member."""


def _median(values: Tensor) -> Tensor:
    """Over the draws, which are the last axis."""
    return torch.from_numpy(np.median(values.numpy(), -1))


@dataclass(frozen=True)
class _Draws:
    """The fish of one year, for each member and draw.

    Attributes:
        n: [member, age, draw].
        selection: [member, fleet, age], at an Fbar of 1.
        relative_f: [member, draw], each draw's Fbar over the median.
        arrivals: for each year to come, [member, age, draw]: the recruits, and the other ages' errors in survival.
    """

    biology: Biology
    plus_group: bool
    year: int
    n: Tensor
    selection: Tensor
    relative_f: Tensor
    arrivals: Sequence[Tensor]

    def _at_age(self, f: Tensor, per_fbar: Tensor) -> Tensor:
        return per_fbar[:, :, None] * (f[:, None] * self.relative_f)[:, None]

    def catch(self, f: Tensor) -> Tensor:
        """[member], the median at a median Fbar of `f`."""
        weighted = (self.selection * self.biology.catch_weight[self.year]).sum(1)
        z = self._at_age(f, self.selection.sum(1)) + self.biology.m[self.year][..., None]
        return _median((self.n * caught_share(self._at_age(f, weighted), z)).sum(1))

    def ssb(self, f: Tensor) -> Tensor:
        unfished = self.biology.ssb_per_fish(self.year, torch.zeros_like(self.selection))
        before_spawning = self._at_age(f, self.selection.sum(1) * self.biology.f_before[self.year])
        return _median((self.n * unfished[..., None] * torch.exp(-before_spawning)).sum(1))

    def following(self, f: Tensor) -> _Draws:
        """As in SAM, the fish survive by the new year's M."""
        z = self._at_age(f, self.selection.sum(1)) + self.biology.m[self.year + 1][..., None]
        alive = self.n * torch.exp(-z)
        n = torch.cat([torch.ones_like(alive[:, :1]), alive[:, :-1]], 1)
        if self.plus_group:
            n[:, -1] += alive[:, -1]
        n *= self.arrivals[self.year]
        return _Draws(self.biology, self.plus_group, self.year + 1, n, self.selection, self.relative_f, self.arrivals)

    def typical(self) -> _Draws:
        """One draw, with the median numbers at each age and the median F."""
        one = torch.ones_like(self.relative_f[:, :1])
        return _Draws(self.biology, self.plus_group, self.year, _median(self.n)[..., None], self.selection, one, [])

    def f_for(self, catch: Tensor) -> Tensor:
        """At which the typical draw gives the catch."""
        typical = self.typical()
        highest = torch.full_like(catch, AgeDynamics.highest_f)
        return crossing(lambda f: typical.catch(f) - catch, torch.zeros_like(catch), highest)


@dataclass(frozen=True)
class _ProjectedQuotaYear:
    draws: _Draws
    ssb: Tensor
    last_f: Tensor
    last_catch: Tensor

    def catch_at(self, f: Tensor) -> Tensor:
        return self.draws.catch(f)

    def f_for(self, catch: Tensor) -> Tensor:
        return self.draws.f_for(catch)

    def ssb_at(self, f: Tensor) -> tuple[Tensor, Tensor]:
        return self.draws.ssb(f), self.draws.following(f).ssb(f)


@dataclass(frozen=True)
class ShortTermForecast:
    """Draws of the last N and Fbar go forward with resampled recruits and errors in survival. F takes no random steps.

    The rule is shown the SSB of the median numbers at age, and the quota is the median catch.

    Attributes:
        draws: 0 has no noise, and takes the mean recruits.
        recruits_from: the first year whose recruits are resampled; by default they are the last 10.
        biology_years, selection_years: how many are averaged, up to the assessment's last year and its last catch.
        interim: the years before the quota's are fished at the "status-quo" F, or take their "quota".
    """

    draws: int = 1000
    recruits_from: int | None = None
    biology_years: int = 5
    selection_years: int = 1
    interim: str = "status-quo"

    def __post_init__(self) -> None:
        check_number("draws", self.draws, 0, MAX_DRAWS, whole=True)
        check_number("recruits_from", self.recruits_from or 0, 0, whole=True)
        # The window moves on with each assessment, so it cannot be a range.
        check_number("biology_years", self.biology_years, 1, whole=True)
        check_number("selection_years", self.selection_years, 1, whole=True)
        check_choice("interim", self.interim, ("status-quo", "quota"))

    def _pool(self, assessed: Assessed) -> Tensor:
        if self.recruits_from is None:
            return assessed.recruits[:, -_RECENT_RECRUITS:]
        if self.recruits_from not in assessed.years:
            allowed = f"from {assessed.years[0]} to {assessed.years[-1]}"
            raise InputError(f"recruits_from is {self.recruits_from}; give a year {allowed}")
        return assessed.recruits[:, assessed.years.index(self.recruits_from) :]

    def _start(self, assessed: Assessed, ahead: int, streams: Sequence[np.random.Generator]) -> tuple[_Draws, Tensor]:
        """The assessment's last year, with what arrives in so many more, and its median Fbar."""
        members, ages = assessed.n.shape
        pool = self._pool(assessed)
        sizes = [ages + 1, *(ages for _ in range(ahead))]
        if self.draws:
            noise = torch.from_numpy(np.stack([x.standard_normal((sum(sizes), self.draws)) for x in streams]))
        else:
            noise = pool.new_zeros(members, sum(sizes), 1)
        of_state, *of_years = noise.split(sizes, 1)

        arrivals = []
        for own in of_years:
            born = pick(pool, torch.special.ndtr(own[:, :1])) if self.draws else pool.mean(1)[:, None, None]
            arrivals.append(torch.cat([born, torch.exp(assessed.survival_sd[..., None] * own[:, 1:])], 1))
        errors = torch.exp(assessed.root @ of_state)
        fbars = assessed.f.sum(2)[..., assessed.fbar_ages].mean(2)
        typical_error = _median(errors[:, -1])

        chosen = last_positions(self.selection_years, assessed.years.index(assessed.last_catch_year) + 1)
        selection = assessed.f[:, chosen].mean(1) / fbars[:, chosen].mean(1)[:, None, None]
        # After years without fishing there is no recent selection, so that of all years serves.
        overall = assessed.f.mean(1) / fbars.mean(1)[:, None, None]
        draws = _Draws(
            biology=Biology.of(assessed.population, slice(-self.biology_years, None), ahead + 1, own_years=1),
            plus_group=assessed.plus_group,
            year=0,
            n=assessed.n[..., None] * errors[:, :-1],
            selection=torch.where(selection.isnan(), overall, selection),
            relative_f=errors[:, -1] / typical_error[:, None],
            arrivals=arrivals,
        )
        return draws, fbars[:, -1] * typical_error

    def __call__(
        self, assessed: Assessed, year: int, allowed: Mapping[int, Tensor], streams: Sequence[np.random.Generator]
    ) -> QuotaYear:
        before = range(assessed.years[-1], year)
        draws, f = self._start(assessed, len(before) + 1, streams)
        for between in before:
            if self.interim == "quota" and between > assessed.last_catch_year and between in allowed:
                f = draws.f_for(allowed[between])
            last = draws
            draws = draws.following(f)
        return _ProjectedQuotaYear(draws, draws.typical().ssb(f), f, last.catch(f))
