"""The test for autocorrelation that SPiCT gives its residuals."""

from __future__ import annotations

import numpy as np
import scipy

_LAGS = 4
_FREEDOM = 3


def box_pierce_p(residuals: np.ndarray) -> float:
    """Of a series in the order of time, whose gaps are closed up. NaN if it is too short."""
    values = residuals[np.isfinite(residuals)]
    if len(values) <= _LAGS:
        return np.nan
    centred = values - values.mean()
    covariances = np.array([centred[lag:] @ centred[:-lag] for lag in range(1, _LAGS + 1)])
    correlations = covariances / (centred @ centred)
    return float(scipy.stats.chi2.sf(len(values) * (correlations**2).sum(), _FREEDOM))
