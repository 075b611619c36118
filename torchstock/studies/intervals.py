"""Confidence limits of one quantity from its bootstrap replicates, on the scale of estimation."""

from __future__ import annotations

import numpy as np
import scipy


def fewest_replicates(level: float) -> int:
    """With fewer, even the most extreme replicates are not far enough out."""
    return round(2 / (1 - level)) - 1


def _tails(level: float) -> np.ndarray:
    return np.array([1 - level, 1 + level]) / 2


def prediction_limits(values: np.ndarray, level: float) -> np.ndarray:
    """Those that hold one more value like these with that probability."""
    if not len(values):
        return np.full(2, np.nan)
    # The k-th of n stands at k / (n + 1), which makes the level exact for any n.
    return np.quantile(values, _tails(level), method="weibull")


def pivot_limits(estimate: float, scale: float, pivots: np.ndarray, level: float) -> np.ndarray:
    """The truths under which the real fit's error, over `scale`, would be among the central `pivots`.

    Refits that come out too low thus move the limits up.
    """
    lower, upper = prediction_limits(pivots, level)
    return estimate - scale * np.array([upper, lower])


def studentised_limits(estimate: float, sd: float, pivots: np.ndarray, level: float) -> np.ndarray:
    """As many standard errors to each side as held the truth in that share of the refits.

    Each tail on its own does worse for a poorly known sd: a low estimate has a large standard error, so its refits
    never seem far too low, and the upper limit would come too near.
    """
    reach = np.quantile(np.abs(pivots), level, method="weibull")
    return estimate + sd * np.array([-reach, reach])


def percentile_limits(values: np.ndarray, level: float) -> np.ndarray:
    return np.quantile(values, _tails(level))


def bias_corrected_limits(values: np.ndarray, estimate: float, level: float) -> np.ndarray:
    """Efron's, which need replicates on both sides of the estimate."""
    below = np.mean(values < estimate) + np.mean(values == estimate) / 2
    if not 0 < below < 1:
        return np.full(2, np.nan)
    return np.quantile(values, scipy.special.ndtr(2 * scipy.special.ndtri(below) + scipy.special.ndtri(_tails(level))))
