"""The data before any model: what there is, and how well it follows the cohorts."""

from __future__ import annotations

from collections.abc import Callable
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchstock.data.axes import NO_AGE, span
from torchstock.data.stock import Stock
from torchstock.errors import InputError
from torchstock.fitting.result import Fit
from torchstock.report.observations import catches_and_indices
from torchstock.report.style import (
    MAIN,
    colour,
    colour_bar,
    log_scale,
    ordered_colours,
    page_panels,
    whole_ticks,
)

Source = Stock | Fit
_FEWEST_PAIRS = 4
_MOST_FLEETS = 12
_MOST_NUMBERED_AGES = 14
_NO_AGES = "Indices without ages"


def overview(figure: Figure, source: Source) -> None:
    draw_coverage(figure, catches_and_indices(source))


def draw_coverage(figure: Figure, table: pd.DataFrame) -> None:
    """From the columns fleet, kind, year and value, and perhaps age."""
    catches_first = table.sort_values("kind", key=lambda kinds: kinds != "catch", kind="stable")
    fleets = list(catches_first.groupby("fleet", sort=False))
    (axis,) = page_panels(figure, 1, "The years that each source covers", 1, 0.9 + 0.32 * len(fleets))
    labels = []
    for row, (name, own) in enumerate(fleets):
        share_seen = own["value"].notna().groupby(own["year"]).mean()
        tint = MAIN if own["kind"].iloc[0] == "catch" else colour(2)
        for years, face in ((share_seen == 1, tint), (share_seen.between(0, 1, "neither"), "white")):
            chosen = share_seen.index[years]
            axis.scatter(chosen, np.full(len(chosen), row), 40, marker="s", facecolors=face, edgecolors=tint)
        ages = [age for age in own["age"].unique() if age != NO_AGE] if "age" in own else []
        labels.append(f"{name}, age{'s' if len(ages) > 1 else ''} {span(ages)}" if ages else str(name))
    if "age" in table and (table["age"] != NO_AGE).any():
        axis.scatter([], [], 40, marker="s", color="0.4", label="every age")
        axis.scatter([], [], 40, marker="s", facecolors="white", edgecolors="0.4", label="some ages are missing")
        axis.legend()
    axis.set_yticks(range(len(labels)), labels)
    axis.set_ylim(len(labels) - 0.4, -0.6)
    whole_ticks(axis.xaxis, 12)


def biology(figure: Figure, source: Stock) -> None:
    first_catch = source.catches[0]
    of_fleet = f" of {first_catch.name}" if len(source.catches) > 1 else ""
    tables: dict[str, Any] = {
        "Weight in the stock": source.stock_weight,
        f"Weight in the catch{of_fleet}": first_catch.catch_weight,
        "Proportion mature": source.maturity,
        "Natural mortality, per year": source.natural_mortality,
    }
    tints = dict(zip(source.ages, ordered_colours(len(source.ages)), strict=True))
    axes = page_panels(figure, len(tables), "Biology by age", 2, 2.5)
    for axis, (title, table) in zip(axes, tables.items(), strict=True):
        for age in table:
            axis.plot(table.index, table[age], color=tints[age], linewidth=1.2)
        axis.set_title(title)
        axis.set_ylim(bottom=0)
        whole_ticks(axis.xaxis)
    colour_bar(axes, source.ages[0], source.ages[-1], "age")


def _logs_by_age(table: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """For each fleet, [year, age] without a plus group, which is no single cohort. A year's periods are summed."""
    table = table[(table["age"] != NO_AGE) & ~table["is_plus_group"]].dropna(subset="value")
    table = table.assign(year=np.floor(table["year"]).astype(int))
    fleets = table.groupby("fleet", sort=False)
    return {str(name): np.log(own.pivot_table("value", "year", "age", "sum")) for name, own in fleets}


def _by_cohort(logs: pd.DataFrame) -> pd.DataFrame:
    """[year class, age]"""
    return pd.DataFrame({age: logs[age].set_axis(logs.index - age) for age in logs.columns}).sort_index()


def _with_several_ages(table: pd.DataFrame, purpose: str) -> dict[str, pd.DataFrame]:
    fleets = {name: logs for name, logs in _logs_by_age(table).items() if logs.shape[1] > 1}
    if not fleets:
        raise InputError(f"{purpose} with two ages or more, and there is none")
    return fleets


def _first_fleets(fleets: dict[str, pd.DataFrame], title: str) -> tuple[dict[str, pd.DataFrame], str]:
    if len(fleets) <= _MOST_FLEETS:
        return fleets, title
    return dict(list(fleets.items())[:_MOST_FLEETS]), f"{title} (the first {_MOST_FLEETS} of {len(fleets)})"


def _standardised(logs: Any) -> Any:
    return (logs - logs.mean()) / logs.std()


def cohort_correlations(source: Source) -> dict[str, pd.DataFrame]:
    """For each index, [age, age]: the correlation of its logs over the year classes."""
    indices = _with_several_ages(catches_and_indices(source).query("kind == 'index'"), "consistency needs an index")
    return {name: _by_cohort(logs).corr(min_periods=_FEWEST_PAIRS) for name, logs in indices.items()}


def internal_consistency(figure: Figure, source: Source) -> None:
    indices = _with_several_ages(catches_and_indices(source).query("kind == 'index'"), "consistency needs an index")
    indices, title = _first_fleets(indices, "Internal consistency: does an index see a year class alike at every age?")
    correlations = cohort_correlations(source)
    height = 2.7 if max(logs.shape[1] for logs in indices.values()) <= 8 else 3.6
    axes = page_panels(figure, 2 * len(indices), title, 2, height)
    for (name, logs), lines, matrix in zip(indices.items(), axes[::2], axes[1::2], strict=True):
        cohorts = _standardised(_by_cohort(logs))
        for age, tint in zip(cohorts.columns, ordered_colours(cohorts.shape[1]), strict=True):
            lines.plot(cohorts.index, cohorts[age], ".-", color=tint, linewidth=1, markersize=3)
        lines.set(title=name, xlabel="year class", ylabel="standardised log index")
        whole_ticks(lines.xaxis)
        colour_bar(lines, logs.columns[0], logs.columns[-1], "age")
        _correlation_triangle(matrix, correlations[name])


def _correlation_triangle(axis: Axes, correlations: pd.DataFrame) -> None:
    later = correlations.iloc[1:, :-1]
    values = np.where(np.tri(len(later), dtype=bool), later, np.nan)
    axis.imshow(values, cmap="RdBu", vmin=-1, vmax=1, aspect="auto")
    if len(later) < _MOST_NUMBERED_AGES:
        for row, column in np.argwhere(np.isfinite(values)):
            value = values[row, column]
            ink = "white" if abs(value) > 0.6 else "black"
            size = 9 if len(later) < 8 else 7
            axis.text(column, row, f"{value:.2f}", ha="center", va="center", color=ink, fontsize=size, in_layout=False)
    axis.set_xticks(range(later.shape[1]), later.columns)
    axis.set_yticks(range(len(later)), later.index)
    axis.set(title="Correlation along the year classes", xlabel="age", ylabel="later age")
    axis.grid(False)


def _shared_series(source: Source) -> dict[str, pd.DataFrame]:
    """For each age that two indices have, their logs [year, index]. Those without ages form one more group."""
    table = catches_and_indices(source).query("kind == 'index'").dropna(subset="value")
    table = table[~table["is_plus_group"]].assign(year=lambda rows: np.floor(rows["year"]).astype(int))
    groups = {}
    for age, own in table.groupby("age"):
        if own["fleet"].nunique() > 1:
            logs = np.log(own.pivot_table("value", "year", "fleet", sort=False)).sort_index()
            groups[_NO_AGES if age == NO_AGE else f"Age {age}"] = logs
    if not groups:
        raise InputError("no two indices are of the same age, so they cannot be set against each other")
    return groups


def index_correlations(source: Source) -> pd.DataFrame:
    """For each pair of indices and each age that they share, the correlation of their logs."""
    rows = []
    for group, logs in _shared_series(source).items():
        for first, second in combinations(logs.columns, 2):
            both = logs[[first, second]].dropna()
            correlation = both.corr(min_periods=_FEWEST_PAIRS).iloc[0, 1]
            rows.append((first, second, "" if group == _NO_AGES else group.split()[1], len(both), correlation))
    return pd.DataFrame(rows, columns=["index", "other index", "age", "years", "correlation"])


def between_indices(figure: Figure, source: Source) -> None:
    groups = _shared_series(source)
    names = list(dict.fromkeys(name for logs in groups.values() for name in logs.columns))
    title = "Consistency between indices: standardised logs"
    axes = page_panels(figure, len(groups), title, 2 if len(groups) in (2, 4) else 3, 2.3)
    lines = {}
    for axis, (group, logs) in zip(axes, groups.items(), strict=True):
        # Each is centred on the years that all share, so that a longer series is not offset by its own past.
        shared = logs.dropna() if len(logs.dropna()) >= _FEWEST_PAIRS else logs
        scaled = (logs - shared.mean()) / shared.std()
        for name in scaled:
            tint = colour(names.index(name))
            (lines[name],) = axis.plot(scaled.index, scaled[name], ".-", color=tint, linewidth=1, markersize=3)
        axis.set_title(group)
        whole_ticks(axis.xaxis, 4)
    axes[0].legend(lines.values(), lines)


def catch_curves(figure: Figure, source: Source) -> None:
    fleets = _with_several_ages(catches_and_indices(source), "catch curves need a fleet")
    fleets, title = _first_fleets(fleets, "Catch curves: each line follows a year class from its first age (dot)")
    axes = page_panels(figure, len(fleets), title, 1, 2.1)
    for axis, (name, logs) in zip(axes, fleets.items(), strict=True):
        for year_class, curve in (_by_cohort(logs) / np.log(10)).iterrows():
            tint = colour(int(year_class))
            has_first_age = [0] if np.isfinite(curve.iloc[0]) else []
            years = year_class + curve.index
            axis.plot(years, curve, "o-", color=tint, linewidth=1, markersize=3, markevery=has_first_age)
        axis.set_title(f"{name}, ages {span(logs.columns.tolist())}")
        whole_ticks(axis.xaxis, 12)
        log_scale(axis)


VIEWS: dict[str, Callable[[Figure, Any], None]] = {
    "overview": overview,
    "consistency": internal_consistency,
    "between-indices": between_indices,
    "catch-curves": catch_curves,
}
"""Of a stock, or of the data in a fit."""
