"""How well refits recover their truths, and how two scenarios differ when they share their random numbers."""

from __future__ import annotations

import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd

from torchstock.fitting.batch import Z95, Batch
from torchstock.studies.outcomes import Outcome, outcomes

_WANDERING = 10.0  # the ratio of the largest truth to the smallest, over the central 95% of the replicates


def mean_and_error(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Over the first axis, leaving out NaN: the mean and its Monte Carlo standard error."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore", RuntimeWarning)
        count = (~np.isnan(values)).sum(0)
        return np.nanmean(values, 0), np.nanstd(values, 0, ddof=1) / np.sqrt(count)


def _root_mean_square(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    mean_square, its_error = mean_and_error(values**2)
    root = np.sqrt(mean_square)
    return root, its_error / (2 * root)  # by the delta method


@dataclass
class Scores:
    """Each refit against its truth. Arrays are [replicate, row of `keys`], and NaN for a refit that failed.

    Attributes:
        error, relative: on the scale on which the quantity is reported.
        covered: 1 where the refit's 95% limits hold the truth, and 0 where they do not.
    """

    keys: pd.DataFrame
    error: np.ndarray
    relative: np.ndarray
    covered: np.ndarray

    @classmethod
    def of(cls, batch: Batch) -> Scores:
        """For every quantity that has a truth."""
        parts = [cls._of_outcome(outcome, batch.converged) for outcome in outcomes(batch)]
        return cls(
            joined([part.keys for part in parts]),
            np.hstack([part.error for part in parts]),
            np.hstack([part.relative for part in parts]),
            np.hstack([part.covered for part in parts]),
        )

    @classmethod
    def _of_outcome(cls, outcome: Outcome, converged: np.ndarray) -> Scores:
        has_truth = np.isfinite(outcome.truth).any(0)
        value = np.where(converged[:, None], outcome.value, np.nan)[:, has_truth]
        truth = outcome.truth[:, has_truth]
        sd = outcome.sd[:, has_truth]
        with np.errstate(all="ignore"):
            error = outcome.natural(value) - outcome.natural(truth)
            relative = error / np.abs(outcome.natural(truth))
            covered = np.where(np.isnan(value + sd + truth), np.nan, np.abs(value - truth) <= Z95 * sd)
        if outcome.is_parameter:  # which is on a scale, often logarithmic, whose zero means nothing
            relative = np.full_like(error, np.nan)
        return cls(outcome.keys[has_truth], error, relative, covered)

    def rows(self, places: np.ndarray) -> Scores:
        return Scores(self.keys.iloc[places], self.error[:, places], self.relative[:, places], self.covered[:, places])


def joined(tables: list[pd.DataFrame]) -> pd.DataFrame:
    """End to end. pandas 2 warns where a column of one is all missing, unless its type is that of the others."""
    filled = [table.dropna(axis=1, how="all") for table in tables]
    return pd.concat(filled, ignore_index=True).reindex(columns=tables[0].columns)


@np.errstate(all="ignore")
def performance(scores: Scores) -> pd.DataFrame:
    """The relative errors come first, because they alone can be averaged over stocks of different sizes."""
    columns = {"n": np.isfinite(scores.error).sum(0)}
    columns["relative_error"], columns["relative_error_se"] = mean_and_error(scores.relative)
    columns["median_relative_error"] = pd.DataFrame(scores.relative).median().to_numpy()
    columns["relative_rmse"], columns["relative_rmse_se"] = _root_mean_square(scores.relative)
    columns["coverage"], columns["coverage_se"] = mean_and_error(scores.covered)
    columns["n_intervals"] = np.isfinite(scores.covered).sum(0)
    columns["bias"], columns["bias_se"] = mean_and_error(scores.error)
    columns["rmse"], columns["rmse_se"] = _root_mean_square(scores.error)
    return scores.keys.assign(**columns)


@np.errstate(all="ignore")
def differences(scores: Scores, reference: Scores) -> pd.DataFrame:
    """`scores` less `reference`, over the replicates that converged in both. Parameters have no rows.

    What the two share in a replicate cancels, so the Monte Carlo errors are less than those of either alone.
    """
    pairs = _numbered(scores).merge(_numbered(reference), on=["quantity", "year"])
    own = scores.rows(pairs["place_x"].to_numpy())
    other = reference.rows(pairs["place_y"].to_numpy())
    in_both = np.isfinite(own.relative) & np.isfinite(other.relative)
    first = np.where(in_both, own.relative, np.nan)
    second = np.where(in_both, other.relative, np.nan)

    columns = {"n": in_both.sum(0)}
    columns["relative_error"], columns["relative_error_se"] = mean_and_error(first - second)
    first_rmse, _ = _root_mean_square(first)
    second_rmse, _ = _root_mean_square(second)
    columns["relative_rmse"] = first_rmse - second_rmse
    # Each replicate's part in that difference, to first order.
    _, columns["relative_rmse_se"] = mean_and_error(first**2 / (2 * first_rmse) - second**2 / (2 * second_rmse))
    columns["coverage"], columns["coverage_se"] = mean_and_error(own.covered - other.covered)
    return own.keys.assign(**columns)[in_both.any(0)]


def _numbered(scores: Scores) -> pd.DataFrame:
    return scores.keys.astype({"year": float}).assign(place=range(len(scores.keys)))


def convergence(batch: Batch) -> pd.DataFrame:
    good = batch.converged
    rate = good.mean()
    row = {
        "replicates": len(good),
        "converged": good.sum(),
        "rate": rate,
        "rate_se": np.sqrt(rate * (1 - rate) / len(good)),
        "failed": " ".join(str(batch.model.labels[place]) for place in np.flatnonzero(~good)),
    }
    return pd.DataFrame([row])


def wandering_note(batch: Batch) -> list[str]:
    """A remark, if the true stock differs so much between replicates that absolute errors cannot be averaged."""
    for outcome in outcomes(batch):
        known = np.flatnonzero(np.isfinite(outcome.truth).all(0))
        if not outcome.name.startswith("log_") or not len(known):
            continue
        low, high = outcome.natural(np.quantile(outcome.truth[:, known[-1]], [0.025, 0.975]))
        if high > _WANDERING * low:
            return [
                f"The true {outcome.keys['quantity'].iloc[known[-1]]} ends between {low:.3g} and {high:.3g} in 95% of "
                "the replicates, so read the relative errors: the bias and RMSE in its units mean nothing. "
                'The states "history" stay near the fitted stock.'
            ]
    return []
