"""A management procedure, and what can happen to a quota after the rule has set it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from torchstock.advice.rules import Rule
from torchstock.advice.strategy.assessment import FullAssessment
from torchstock.advice.strategy.short_term import Forecast, ShortTermForecast
from torchstock.checks import check_choice, check_number, check_positive
from torchstock.errors import InputError


@dataclass(frozen=True)
class Quota:
    """A quota as it stands, and what the forecast expects of it. Arrays have a value for each replicate.

    Attributes:
        years_managed: how many quotas the procedure has set before this one.
        last_quota: of the year before, not that year's catch.
        perceived: the SSB that the rule was shown.
        ssb, next_ssb: the forecast's medians for this year and the next.
        trigger: the rule's, or 0 if it has none.
    """

    year: int
    years_managed: int
    quota: np.ndarray
    last_quota: np.ndarray
    f: np.ndarray
    perceived: np.ndarray
    ssb: np.ndarray
    next_ssb: np.ndarray
    trigger: float


@dataclass(frozen=True)
class QuotaLimit:
    """Keeps a quota within `down` and `up` of the last one, as shares of that.

    It is lifted where the forecast SSB is under the rule's trigger, unless it holds `always`. It is also lifted after
    a quota of zero, which no share could raise again.
    """

    down: float = 0.2
    up: float = 0.25
    always: bool = False

    def __post_init__(self) -> None:
        check_number("down", self.down, 0, 1)
        check_number("up", self.up, 0)
        check_choice("always", self.always, (True, False))

    def __call__(self, given: Quota) -> np.ndarray:
        limited = np.clip(given.quota, (1 - self.down) * given.last_quota, (1 + self.up) * given.last_quota)
        applies = (self.always | (given.ssb >= given.trigger)) & (given.last_quota > 0)
        return np.where(applies, limited, given.quota)


@dataclass(frozen=True)
class Banking:
    """Banks a `share` of the first quota, borrows as much of the second, and so on. Each is settled the year after.

    Attributes:
        suspended: "under-trigger", where the perceived SSB is under the rule's trigger, as for ICES's rule A;
            "outside-limits", where the SSB is under `bpa` and either F is over `fpa` or the next SSB is under `bpa`
            too, as for B and C; or "never".
    """

    share: float = 0.1
    suspended: str = "under-trigger"
    bpa: float | None = None
    fpa: float | None = None

    def __post_init__(self) -> None:
        check_number("share", self.share, 0, 1)
        check_choice("suspended", self.suspended, ("under-trigger", "outside-limits", "never"))
        check_positive(bpa=self.bpa, fpa=self.fpa)
        if {self.bpa is None, self.fpa is None} != {self.suspended != "outside-limits"}:
            raise InputError('bpa and fpa go with suspended = "outside-limits"; give all three, or none')

    def __call__(self, given: Quota) -> np.ndarray:
        """What is borrowed from next year; it is negative where it is banked."""
        is_suspended = np.zeros_like(given.quota, dtype=bool)
        if self.suspended == "under-trigger":
            is_suspended = given.perceived < given.trigger
        elif self.bpa is not None and self.fpa is not None:
            is_suspended = (given.ssb < self.bpa) & ((given.f > self.fpa) | (given.next_ssb < self.bpa))
        share = self.share if given.years_managed % 2 else -self.share
        return np.where(is_suspended, 0.0, share * given.quota)


@dataclass(frozen=True)
class Procedure:
    """Each year: assess, forecast, apply the rule, limit the change in quota, and bank or borrow.

    Attributes:
        rule: as in `closed_loop`.
        assessment: a `FullAssessment` or a `Shortcut`.
        limit, banking: a `QuotaLimit` and a `Banking`, or your own functions like them.
    """

    rule: Rule
    assessment: Any = field(default_factory=FullAssessment)
    forecast: Forecast = field(default_factory=ShortTermForecast)
    limit: Callable[[Quota], np.ndarray] | None = None
    banking: Callable[[Quota], np.ndarray] | None = None

    def __post_init__(self) -> None:
        if not hasattr(self.assessment, "prepared"):
            raise InputError(f"assessment is {self.assessment!r}; give FullAssessment() or Shortcut()")
        for name in ("rule", "forecast", "limit", "banking"):
            part = getattr(self, name)
            is_optional = name in ("limit", "banking")
            if isinstance(part, type) or not (callable(part) or (is_optional and part is None)):
                raise InputError(f"the {name} of a procedure is {part!r}; give a function, or a part with its brackets")
