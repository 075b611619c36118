"""R-hat and the effective sample size, on split chains and normal scores (Vehtari and others 2021)."""

from __future__ import annotations

import numpy as np
from scipy import special, stats


def _scores(draws: np.ndarray) -> np.ndarray:
    """[chain, draw, ...] as twice the chains of half the length, with each value replaced by its normal score."""
    half = draws.shape[1] // 2
    split = np.concatenate([draws[:, :half], draws[:, half : 2 * half]])
    ranks = stats.rankdata(split.reshape(-1, *split.shape[2:]), axis=0)
    return special.ndtri((ranks - 3 / 8) / (len(ranks) + 1 / 4)).reshape(split.shape)


def _variances(scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Within chains, and overall."""
    within = scores.var(1, ddof=1).mean(0)
    return within, scores.var(1).mean(0) + scores.mean(1).var(0, ddof=1)


@np.errstate(divide="ignore", invalid="ignore")
def r_hat(draws: np.ndarray) -> np.ndarray:
    """Of [chain, draw, ...]: the worse of those for location and for spread."""
    both = (_variances(_scores(x)) for x in (draws, np.abs(draws - np.median(draws, (0, 1)))))
    return np.sqrt(np.fmax(*(overall / within for within, overall in both)))


@np.errstate(divide="ignore", invalid="ignore")
def effective_size(draws: np.ndarray) -> np.ndarray:
    """Of [chain, draw, ...], summing autocorrelations by Geyer's initial monotone sequence."""
    scores = _scores(draws)
    count, total = scores.shape[1], scores.shape[0] * scores.shape[1]
    power = np.abs(np.fft.rfft(scores - scores.mean(1, keepdims=True), 2 * count, axis=1)) ** 2
    covariances = np.fft.irfft(power, axis=1)[:, : count // 2 * 2].mean(0) / (count - 1)
    within, overall = _variances(scores)
    correlations = 1 - (within - covariances) / overall
    pairs = np.minimum.accumulate(correlations[::2] + correlations[1::2], axis=0).clip(0)
    return total / np.maximum(2 * pairs.sum(0) - 1, 1 / np.log10(total))
