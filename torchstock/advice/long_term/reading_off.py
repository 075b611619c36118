"""From EqSim's simulated years to values of F."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from torchstock.advice.long_term.simulation import Pooled

_STEPS = 1000
_SPAN = 0.2  # the share of the grid in each local fit
_RANGE_SHARE = 0.95  # of the highest yield


def loess(x: np.ndarray, y: np.ndarray, at: np.ndarray) -> np.ndarray:
    """A local quadratic with tricube weights, computed at each point and not between knots as in R."""
    offsets = x - at[:, None]
    reach = np.sort(np.abs(offsets), 1)[:, int(_SPAN * len(x)) - 1, None]
    scaled = offsets / reach
    root_weights = np.clip(1 - np.abs(scaled) ** 3, 0, None) ** 1.5
    design = root_weights[..., None] * scaled[..., None] ** np.arange(3)
    return (np.linalg.pinv(design)[:, 0] * root_weights * y).sum(1)


class MsyRange(NamedTuple):
    """Values of F. One that lies beyond the grid is NaN."""

    lower: float
    fmsy: float
    upper: float


@dataclass(frozen=True)
class ByF:
    """`table` has a row for each F: the median and the central 90% of each quantity, and the risk."""

    table: pd.DataFrame

    @classmethod
    def of(cls, fs: np.ndarray, pooled: Pooled, blim: float) -> ByF:
        columns = {"f": fs}
        for name, values in pooled._asdict().items():
            limits = np.quantile(values, [0.5, 0.05, 0.95], axis=1)
            columns |= dict(zip((name, f"{name}_low", f"{name}_high"), limits, strict=True))
        return cls(pd.DataFrame(columns | {"risk": (pooled.ssb <= blim).mean(1)}))

    @property
    def fs(self) -> np.ndarray:
        return self.table["f"].to_numpy()

    def f_at_risk(self, risk: float) -> float:
        """Between the last F of the grid whose risk is lower and the next."""
        risks = self.table["risk"].to_numpy()
        (lower,) = np.nonzero(risks < risk)
        if not len(lower) or lower[-1] == len(risks) - 1:
            return np.nan
        pair = slice(lower[-1], lower[-1] + 2)
        return float(np.interp(risk, risks[pair], self.fs[pair]))

    def smoothed(self, quantity: str, f: float) -> float:
        """The median at any F."""
        return np.nan if np.isnan(f) else float(loess(self.fs, self.table[quantity].to_numpy(), np.array([f]))[0])

    def _fine(self, quantity: str) -> tuple[np.ndarray, np.ndarray]:
        steps = np.linspace(self.fs[0], self.fs[-1], _STEPS)
        return steps, loess(self.fs, self.table[quantity].to_numpy(), steps)

    def msy_range(self, quantity: str) -> MsyRange:
        """The range is where the smoothed median reaches 95% of the highest unsmoothed one."""
        steps, curve = self._fine(quantity)
        within = steps[curve >= _RANGE_SHARE * self.table[quantity].max()]
        ends = (within[0], within[-1]) if len(within) else (np.nan, np.nan)
        found = (ends[0], steps[curve.argmax()], ends[1])
        return MsyRange(*(float(f) if f < steps[-1] else np.nan for f in found))

    def lower_end_for(self, quantity: str, capped_fmsy: float) -> float:
        """The lowest F that gives 95% of the yield at a capped Fmsy."""
        steps, curve = self._fine(quantity)
        return float(steps[np.argmax(curve >= _RANGE_SHARE * self.smoothed(quantity, capped_fmsy))])
