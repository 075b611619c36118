"""The statistics of ICES's workshop on North Sea stocks (WKNSMSE 2019). All are of the true stock."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from torchstock.advice.strategy.block import OF_THE_STOCK
from torchstock.advice.years import YearChoice, positions
from torchstock.errors import InputError

Outcomes = Mapping[str, np.ndarray]
"""Of one procedure on one operating model, [replicate, year], as `ReplicateBlock` gives them."""

_TERM = 5  # years, of the short and of the medium term
_SHARES = {"estimate": 0.5, "low": 0.05, "high": 0.95}


def periods_of(given: Mapping[str, YearChoice] | None, managed: Sequence[int]) -> dict[str, slice]:
    """Positions among the `managed` years. By default the first five, the next five and the rest."""
    if given is None:
        usual = {"short": (0, _TERM), "medium": (_TERM, 2 * _TERM), "long": (2 * _TERM, len(managed))}
        return {
            name: slice(first, min(end, len(managed))) for name, (first, end) in usual.items() if first < len(managed)
        }
    if not isinstance(given, Mapping) or not given:
        raise InputError('periods must give each name its years, as in {"long": "2029-2038"}')
    return {str(name): positions(f"the period {name}", choice, managed) for name, choice in given.items()}


def managed(outcomes: Outcomes, name: str) -> np.ndarray:
    """Of the stock or the quota, without the first simulated year."""
    return outcomes[name][:, 1:]


def is_under(outcomes: Outcomes, blim: float, period: slice) -> np.ndarray:
    """[replicate, year]. A stock that has no value counts as lost."""
    return ~(managed(outcomes, "ssb")[:, period] >= blim)


def replicate_means(outcomes: Outcomes, period: slice, blim: float) -> pd.DataFrame:
    """A row for each replicate: its share of the period's years under Blim, and its mean catch and SSB."""
    means = {name: managed(outcomes, name)[:, period].mean(1) for name in ("catch", "ssb")}
    return pd.DataFrame({"risk1": is_under(outcomes, blim, period).mean(1)} | means)


def _variability(earlier: np.ndarray, later: np.ndarray) -> float:
    """The median relative change. From zero to zero there is none to count."""
    with np.errstate(divide="ignore", invalid="ignore"):
        changes = np.abs(later / earlier - 1)
    changes = changes[~np.isnan(changes)]
    return float(np.median(changes)) if len(changes) else np.nan


def statistics(
    outcomes: Outcomes, period: slice, blim: float, target_f: float | None, highest_f: float
) -> dict[str, float]:
    """Medians are of all the period's replicates and years together. The two counts are of all years."""
    yearly_risk = is_under(outcomes, blim, period).mean(0)
    count = len(outcomes["ssb"])
    quotas = managed(outcomes, "quota")[:, period]
    rule_f = outcomes["rule_f"][:, period][~outcomes["failed"][:, period]]
    has_slope = target_f is not None and len(rule_f) > 0
    found = {name: float(np.median(managed(outcomes, name)[:, period])) for name in ("catch", "ssb", "fbar")}
    return found | {
        "risk1": yearly_risk.mean(),
        "risk3": yearly_risk.max(),
        "risk3_se": np.sqrt(yearly_risk.max() * (1 - yearly_risk.max()) / count),
        "iav": _variability(outcomes["catch"][:, period], managed(outcomes, "catch")[:, period]),
        "iav_tac": _variability(quotas[:, :-1], quotas[:, 1:]),
        "on_slope": np.mean(rule_f < target_f) if has_slope else np.nan,
        "replicates": count,
        "failed_fits": int(outcomes["failed"].sum()),
        "f_capped": int((managed(outcomes, "fbar") >= highest_f * (1 - 1e-9)).sum()),
    }


def by_year(outcomes: Outcomes, first_year: int) -> pd.DataFrame:
    """The median and the central 90% of each quantity."""
    parts = []
    for name in OF_THE_STOCK:
        limits = np.quantile(outcomes[name], list(_SHARES.values()), axis=0)
        years = first_year + np.arange(limits.shape[1])
        parts.append(pd.DataFrame({"quantity": name, "year": years} | dict(zip(_SHARES, limits, strict=True))))
    return pd.concat(parts, ignore_index=True)


def first_paths(outcomes: Outcomes, first_year: int, count: int) -> pd.DataFrame:
    """Of the first replicates. No assessment stands behind the first year's quota."""
    columns = {name: outcomes[name][:count] for name in (*OF_THE_STOCK, "quota")}
    columns["perceived"] = np.pad(outcomes["perceived"][:count], ((0, 0), (1, 0)), constant_values=np.nan)
    columns["failed"] = np.pad(outcomes["failed"][:count], ((0, 0), (1, 0)))
    replicates, years = np.indices(columns["ssb"].shape)
    keys = {"replicate": replicates.ravel(), "year": first_year + years.ravel()}
    return pd.DataFrame(keys | {name: values.ravel() for name, values in columns.items()})
