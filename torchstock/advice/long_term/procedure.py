"""ICES's steps from EqSim's runs to the reference points of a stock in category 1."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import torch

from torchstock.advice.long_term.reading_off import ByF
from torchstock.advice.long_term.simulation import AdviceError, Simulator
from torchstock.errors import warn

HIGHEST_F = 5.0
_PILOT_REPLICATES = 100
_PILOT_FS = np.geomspace(0.01, HIGHEST_F, 32)
_PILOT_RISK = 0.6  # the grid must reach an even chance of being under Blim
_PILOT_YIELD = 0.85  # and the end of the Fmsy range, where the yield has fallen to 95%
_MARGIN = 1.15
_FEWEST_STEPS_TO_FMSY = 3
_RECENT_YEARS = 5
_YEARS_AT_FMSY = 3


@dataclass
class EqSimSteps:
    """`runs` collects the simulations by name, and `stated` the choices that were made on the way.

    Attributes:
        simulator: with the bootstrap's curves.
        at_blim: with a hockey stick whose corner is Blim.
        maximised: "landings" or "catch".
        highest_f: of the grids; by default each run finds its own from a few replicates.
    """

    simulator: Simulator
    at_blim: Simulator
    error: AdviceError
    blim: float
    bpa: float
    maximised: str
    f_values: int
    highest_f: float | None
    runs: dict[str, ByF] = field(default_factory=dict)
    stated: dict[str, str] = field(default_factory=dict)

    def _by_f(self, simulator: Simulator, fs: np.ndarray, error: AdviceError, btrigger: float | None) -> ByF:
        return ByF.of(fs, simulator.run(torch.from_numpy(fs), error, btrigger), self.blim)

    def _reach(self, simulator: Simulator, error: AdviceError, btrigger: float | None) -> float:
        pilot = self._by_f(simulator.first_replicates(_PILOT_REPLICATES), _PILOT_FS, error, btrigger).table
        too_risky = pilot["f"][pilot["risk"] > _PILOT_RISK]
        past_peak = pilot.loc[pilot[self.maximised].idxmax() :]
        fallen = past_peak["f"][past_peak[self.maximised] < _PILOT_YIELD * pilot[self.maximised].max()]
        for_risk = min(too_risky, default=HIGHEST_F)
        # Under the advice rule the yield may never fall, and only the risk is read off.
        for_yield = min(fallen, default=2 * for_risk) if btrigger is None else 0.0
        return min(_MARGIN * max(for_risk, for_yield), HIGHEST_F)

    def _run(self, name: str, simulator: Simulator, error: AdviceError, btrigger: float | None = None) -> ByF:
        fs = np.linspace(0, self.highest_f or self._reach(simulator, error, btrigger), self.f_values)
        self.runs[name] = self._by_f(simulator, fs, error, btrigger)
        return self.runs[name]

    def _btrigger(self, fmsy: float, recent_fs: pd.Series) -> float:
        years_at_fmsy = int((recent_fs.tail(_RECENT_YEARS) <= fmsy).sum())
        reason = f"F was at most Fmsy in {years_at_fmsy} of the last {_RECENT_YEARS} years"
        if years_at_fmsy < _YEARS_AT_FMSY:
            self.stated["btrigger"] = f"Bpa, because {reason}"
            return self.bpa
        self.stated["btrigger"] = f"the greater of Bpa and the 5th percentile of SSB at Fmsy, because {reason}"
        at_fmsy = self._by_f(self.simulator, np.array([fmsy]), AdviceError(), None)
        return max(self.bpa, float(at_fmsy.table["ssb_low"][0]))

    def points(self, btrigger: float | None, recent_fs: pd.Series) -> dict[str, float]:
        constant = self._run("constant F", self.simulator, self.error)
        free = constant.msy_range(self.maximised)
        if free.fmsy < _FEWEST_STEPS_TO_FMSY * constant.fs[1]:
            warn("the grid of F is coarse around Fmsy; give more f_values, or a lower highest_f")
        if btrigger is None:
            btrigger = self._btrigger(free.fmsy, recent_fs)
        ruled = self._run("advice rule", self.simulator, self.error, btrigger)
        fp05 = ruled.f_at_risk(0.05)
        flim = self._run("for Flim", self.at_blim, AdviceError()).f_at_risk(0.5)

        lower, fmsy, upper = free
        if (ruled.table["risk"] >= 0.05).all():
            warn("the risk is over 5% even without fishing, so there is no Fmsy; check Blim and the recruitment_years")
            lower = fmsy = upper = np.nan
        elif np.isfinite(fp05):
            # An end that lies beyond its grid is capped only by an Fp05 within that grid.
            cap = fp05 if fp05 <= constant.fs[-1] else np.nan
            fmsy, upper = (float(np.fmin(f, cap)) for f in (fmsy, upper))
            if fmsy == fp05:
                lower = constant.lower_end_for(self.maximised, fmsy)
                self.stated["fmsy"] = "capped at Fp05; its lower end gives 95% of the yield there"
        return {
            "fmsy": fmsy,
            "fmsy_lower": lower,
            "fmsy_upper": upper,
            "fp05": fp05,
            "fpa": fp05,
            "flim": flim,
            "blim": self.blim,
            "bpa": self.bpa,
            "btrigger": btrigger,
            "msy": constant.smoothed(self.maximised, fmsy),
            "bmsy": constant.smoothed("ssb", fmsy),
            "fmsy_unconstrained": free.fmsy,
            "fmsy_lower_unconstrained": free.lower,
            "fmsy_upper_unconstrained": free.upper,
            "f05": constant.f_at_risk(0.05),
            "f10": constant.f_at_risk(0.1),
            "f50": constant.f_at_risk(0.5),
        }
