"""R-hat and the effective sample size, on split chains and normal scores (Vehtari and others 2021)."""

from __future__ import annotations

import numpy as np
import scipy


def _scores(draws: np.ndarray) -> np.ndarray:
    """[chain, draw, ...] as twice the chains of half the length, with each value replaced by its normal score."""
    half = draws.shape[1] // 2
    split = np.concatenate([draws[:, :half], draws[:, half : 2 * half]])
    ranks = scipy.stats.rankdata(split.reshape(-1, *split.shape[2:]), axis=0)
    quantiles = (ranks - 3 / 8) / (len(ranks) + 1 / 4)  # Blom's offsets
    return scipy.special.ndtri(quantiles).reshape(split.shape)


def _variances(scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Within chains, and overall."""
    within = scores.var(1, ddof=1).mean(0)
    between = scores.mean(1).var(0, ddof=1)
    overall = scores.var(1).mean(0) + between
    return within, overall


def _variance_ratio(draws: np.ndarray) -> np.ndarray:
    within, overall = _variances(_scores(draws))
    return overall / within


@np.errstate(divide="ignore", invalid="ignore")
def r_hat(draws: np.ndarray) -> np.ndarray:
    """Of [chain, draw, ...]: the worse of those for location and for spread."""
    distances = np.abs(draws - np.median(draws, (0, 1)))
    return np.sqrt(np.fmax(_variance_ratio(draws), _variance_ratio(distances)))


@np.errstate(divide="ignore", invalid="ignore")
def effective_size(draws: np.ndarray) -> np.ndarray:
    """Of [chain, draw, ...], summing autocorrelations by Geyer's initial monotone sequence."""
    scores = _scores(draws)
    length = scores.shape[1]
    total = scores.shape[0] * length
    # Autocovariances by the Fourier transform, padded to twice the length so that a chain does not wrap round.
    centred = scores - scores.mean(1, keepdims=True)
    power = np.abs(np.fft.rfft(centred, 2 * length, axis=1)) ** 2
    lags = length // 2 * 2  # an even number, to be paired
    covariances = np.fft.irfft(power, axis=1)[:, :lags].mean(0) / (length - 1)
    within, overall = _variances(scores)
    correlations = 1 - (within - covariances) / overall

    # Sums of neighbouring lags are truly positive and falling, so whatever departs from that is noise.
    pairs = correlations[::2] + correlations[1::2]
    pairs = np.minimum.accumulate(pairs, axis=0).clip(0)
    correlation_time = 2 * pairs.sum(0) - 1
    # The floor keeps chains that alternate from getting an unbounded size.
    return total / np.maximum(correlation_time, 1 / np.log10(total))
