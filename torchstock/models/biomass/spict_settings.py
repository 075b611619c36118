"""SPiCT's settings: checked against the data, and in the form in which a fit saves them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from torchstock.checks import check_choice, check_flags, check_number, check_positive
from torchstock.data.catches import CATCH, EFFORT, Catches
from torchstock.errors import InputError, warn
from torchstock.models.biomass import spict_priors
from torchstock.models.biomass.euler_grid import MAX_POINTS, nearest_tick
from torchstock.models.biomass.spict_priors import Prior

MAX_REGIMES = 20
_MAX_STEPS = 96
_QUARTER = 0.25 + 1e-3
_LATER_DEFAULTS = {
    "robust": [],
    "spinup_steps": 0,
    "regime_starts": [],
    "time_varying_growth": False,
    "reference_points": "stochastic",
}


@dataclass
class SPiCTSettings:
    """The arguments of `SPiCT`, which `settle` checks and completes. `notes` say what that assumed."""

    n: float | None
    alpha: float | None
    beta: float | None
    priors: Any
    stabilise: bool
    steps: int
    seasons: Any
    robust: Any
    spinup_steps: int
    regime_starts: Any
    time_varying_growth: bool
    reference_points: str
    start: Any
    notes: list[str] = field(default_factory=list)

    def settle(self, data: Catches) -> Catches:
        """Gives the data without the zeros that come before the grid."""
        check_positive(n=self.n, alpha=self.alpha, beta=self.beta)
        check_flags(stabilise=self.stabilise, time_varying_growth=self.time_varying_growth)
        check_number("steps", self.steps, 1, _MAX_STEPS, whole=True)
        check_number("spinup_steps", self.spinup_steps, 0, MAX_POINTS, whole=True)
        check_choice("reference_points", self.reference_points, ("stochastic", "deterministic"))
        self.steps = int(self.steps)
        self.spinup_steps = int(self.spinup_steps)
        self._settle_start(data)
        data = self._from_start(data)
        self._note_gaps(data)
        self._settle_seasons(data)
        self._settle_robust(data)
        self._settle_regimes(data)
        self._settle_priors(data)
        return data

    def _first_observation(self, data: Catches) -> float:
        return min(series.index[series > 0][0] for series in data.observed_series().values())

    def _on_grid(self, time: float) -> float:
        return int(nearest_tick(time, self.steps)) / self.steps

    def _settle_start(self, data: Catches) -> None:
        first = self._first_observation(data)
        if self.start is not None:
            check_number("start", self.start, first - MAX_POINTS, max(first, self._on_grid(first)))
            self.start = self._on_grid(self.start)
            return
        self.start = self._on_grid(first)
        if abs(self.start - first) > 1e-6:
            self.notes.append(
                f"The grid starts at {self.start:.4f}, not at the first observation ({first:g}) as SPiCT's would, "
                "so that every new year is one of its points."
            )

    def _from_start(self, data: Catches) -> Catches:
        first_tick = nearest_tick(self.start, self.steps)
        given = data.observed_series()
        kept = {name: own[nearest_tick(own.index, self.steps) >= first_tick] for name, own in given.items()}
        if all(len(kept[name]) == len(own) for name, own in given.items()):
            return data
        effort = None if data.effort is None else kept[EFFORT]
        return replace(data, catch=kept[CATCH], indices={name: kept[name] for name in data.indices}, effort=effort)

    def _note_gaps(self, data: Catches) -> None:
        is_seen = (data.catch > 0).to_numpy()
        ends = data.catch_ends[is_seen][:-1]
        gaps = ends[data.catch.index[is_seen][1:] - ends > 0.5 / self.steps]
        if len(gaps):
            self.notes.append(
                f"The catches have {len(gaps)} gap(s), the first from {gaps[0]:g}; the catch there is estimated. "
                "SPiCT 1.3.9 compares the catch before a gap with the sum across it, so its results differ."
            )

    def _settle_seasons(self, data: Catches) -> None:
        shortest = data.lengths(CATCH).min()
        if self.seasons is None:
            self.seasons = usual_seasons(data)
            if self.seasons > 1:
                self.notes.append("Some catches cover a quarter or less, so F has 4 seasons; seasons = 1 gives none.")
            elif shortest < 1 - 1e-3:
                self.notes.append("Some catches cover part of a year, but F has no seasons; seasons = 2 gives two.")
        check_choice("seasons", self.seasons, (1, 2, 4))
        self.seasons = int(self.seasons)
        if self.seasons > self.steps:
            raise InputError(f"{self.seasons} seasons need at least as many steps; raise steps, or set seasons = 1")

    def _settle_robust(self, data: Catches) -> None:
        names = [self.robust] if isinstance(self.robust, str) else self.robust
        if not isinstance(names, Sequence):
            raise InputError(f"robust is {self.robust!r}; give the names of series, as in ['catch']")
        for name in names:
            check_choice("a series in robust", name, list(data.observed_series()))
        self.robust = list(dict.fromkeys(names))

    def _settle_regimes(self, data: Catches) -> None:
        starts = self.regime_starts
        starts = list(starts) if isinstance(starts, list | tuple | np.ndarray) else [starts]
        step = 1 / self.steps
        for start in starts:
            check_number("a time in regime_starts", start, self.start + step, data.end - step)
        if len(starts) >= MAX_REGIMES or (np.diff(starts) < step).any():
            raise InputError(f"regime_starts is {starts}; give under {MAX_REGIMES} times, each later than the last")
        if starts and self.time_varying_growth:
            raise InputError("regimes and time_varying_growth cannot be combined; choose one")
        self.regime_starts = [float(start) for start in starts]

    def _settle_priors(self, data: Catches) -> None:
        self.priors = spict_priors.checked_priors(self.priors, list(data.indices))
        needs = {
            **dict.fromkeys(spict_priors.OF_EFFORT, (data.effort is not None, "effort in the data")),
            **dict.fromkeys(spict_priors.GROWTH_PRIORS, (self.time_varying_growth, "time_varying_growth")),
            **dict.fromkeys(("logq", "logsdi"), (bool(data.indices), "an index")),
            spict_priors.GAMMA: (self.n is None or self.n > 1, "an n above 1"),
        }
        for name, (is_met, need) in needs.items():
            if self.priors.get(name) and not is_met:
                raise InputError(f"the prior {name} needs {need}; remove it")
        for name, ratio in (("alpha", self.alpha), ("beta", self.beta)):
            if ratio is not None and self.priors.get(f"log{name}"):
                raise InputError(f"{name} is both held and given a prior; choose one")
        if self.alpha is not None and not data.indices:
            raise InputError("alpha needs an index; remove it")
        for name in self._idle_priors():
            self.notes.append(f"The prior {name} is not used, as in SPiCT, because each regime has its own m.")
            warn(self.notes[-1])

    def _idle_priors(self) -> list[str]:
        return [name for name in ("logm", "logr") if self.regime_starts and self.priors.get(name)]

    def active_priors(self, data: Catches) -> list[Prior]:
        priors = spict_priors.active_priors(
            self.priors,
            list(data.indices),
            stabilise=self.stabilise,
            has_effort=data.effort is not None,
            growth_varies=self.time_varying_growth,
        )
        held = [name for name, ratio in (("logalpha", self.alpha), ("logbeta", self.beta)) if ratio is not None]
        for prior in priors:
            if prior.time is not None:
                self._check_time(prior.name, prior.time, data)
        return [prior for prior in priors if prior.name not in (*held, *self._idle_priors())]

    def _check_time(self, name: str, time: float, data: Catches) -> None:
        check_number(f"the time of the prior {name}", time, self.first_time, data.end)
        if abs(self._on_grid(time) - time) > 1e-3:
            raise InputError(f"the prior {name} is at {time:g}, which is no grid point; give {self._on_grid(time)}")

    @property
    def first_time(self) -> float:
        """Of the grid."""
        return self.start - self.spinup_steps / self.steps

    def saved(self, data: Catches) -> dict[str, Any]:
        """Those that the first release lacked are left out where they change nothing, so that its studies resume."""
        config = {name: getattr(self, name) for name in ("n", "alpha", "beta", "priors", "stabilise", "steps")}
        config |= {name: getattr(self, name) for name, usual in _LATER_DEFAULTS.items() if getattr(self, name) != usual}
        if max(self.seasons, usual_seasons(data)) > 1:
            config["seasons"] = self.seasons
        if not math.isclose(self.start, data.start, abs_tol=1e-9, rel_tol=0) or self._starts_early(data):
            config["start"] = self.start
        return config

    def _starts_early(self, data: Catches) -> bool:
        return self.start < self._on_grid(self._first_observation(data))


def usual_seasons(data: Catches) -> int:
    return 4 if data.lengths(CATCH).min() <= _QUARTER else 1
