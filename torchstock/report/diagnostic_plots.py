"""Residuals as bubbles, and refits over the full fit."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import scipy
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from torchstock.report.style import (
    ACCENT,
    COLOURS,
    INK,
    MAIN,
    band,
    colour,
    from_zero,
    ordered_colours,
    page_panels,
    whole_ticks,
)
from torchstock.report.summary_plots import series_title
from torchstock.report.words import RESIDUAL_TESTS
from torchstock.studies.study import Study

_BUBBLE_AREA = 36  # square points, for a residual of 1
_KEY = (-3, -2, -1, 1, 2, 3)
_MOST_SERIES = 4
_YEARS_BEFORE = 5  # that the close view shows before the earliest peel's end


def _tint(residual: Any) -> Any:
    return np.where(residual > 0, colour(0), ACCENT)


def _bubble_panels(figure: Figure, study: Study, group: str, title: str, rows_of: Callable[..., Any]) -> None:
    """A panel for each fleet or process. `rows_of` gives each residual's age or state, or None if they have none."""
    table = study.tables["residuals"].dropna(subset="residual")
    tests = study.table.set_index(group)
    groups = {name: table[table[group] == name] for name in tests.index}
    rows = {name: rows_of(name, own) for name, own in groups.items()}
    most_rows = max((own.nunique() for own in rows.values() if own is not None), default=0)
    axes = page_panels(figure, len(groups) + 1, title, 2, float(np.clip(1.3 + 0.2 * most_rows, 2.7, 5)))
    for axis, (name, own) in zip(axes, groups.items(), strict=False):
        residuals = own["residual"]
        if rows[name] is None:
            axis.vlines(own["year"], 0, residuals, _tint(residuals), linewidth=0.8)
            axis.scatter(own["year"], residuals, 14, _tint(residuals))
            axis.set_ylabel("residual")
        else:
            areas = _BUBBLE_AREA * residuals.abs()
            axis.scatter(own["year"], rows[name], areas, _tint(residuals), alpha=0.6, linewidths=0)
            axis.margins(y=0.6 / max(rows[name].nunique() - 1, 1))
            if rows[name].dtype.kind in "iu":
                axis.set_ylabel("age")
                whole_ticks(axis.yaxis, 14)
        results = [f"{words} {tests[column][name]:.2g}" for column, words in RESIDUAL_TESTS.items() if column in tests]
        axis.set(title=str(name), xlabel=f"p: {', '.join(results)}")
        whole_ticks(axis.xaxis)
    _normal_quantiles(axes[-1], table["residual"])
    if most_rows:
        axes[0].legend([_key_bubble(value) for value in _KEY], [f"{value:+d}" for value in _KEY])


def _key_bubble(residual: int) -> Line2D:
    diameter = np.sqrt(_BUBBLE_AREA * abs(residual))
    tint = str(_tint(residual))
    return Line2D([], [], linestyle="", marker="o", markersize=diameter, color=tint, alpha=0.6, markeredgewidth=0)


def _normal_quantiles(axis: Axes, residuals: pd.Series) -> None:
    expected, found = scipy.stats.probplot(residuals, fit=False)
    axis.plot(expected, found, ".", color=MAIN, markersize=4)
    axis.axline((0, 0), slope=1, color=ACCENT, linewidth=1)
    axis.set(title="All together", xlabel="normal quantile", ylabel="residual")


def one_step_residuals(figure: Figure, study: Study) -> None:
    def ages(_: str, own: pd.DataFrame) -> pd.Series | None:
        return own["age"] if own["age"].nunique() > 1 else None

    _bubble_panels(figure, study, "fleet", "One-step-ahead residuals: observed less predicted", ages)


def process_residuals(figure: Figure, study: Study) -> None:
    def states(process: str, own: pd.DataFrame) -> pd.Series | None:
        return own["state"].str.removeprefix(f"{process} ") if own["state"].nunique() > 1 else None

    _bubble_panels(figure, study, "process", "Process residuals: each step less its expected size", states)


def _title_with_failures(study: Study, title: str) -> str:
    refits = study.summary()
    failed = ", ".join(map(str, refits["member"][~refits["converged"]]))
    return f"{title} (failed and not drawn: {failed})" if failed else title


def _draw_refits(axis: Axes, study: Study, quantity: str, since: float = -np.inf) -> None:
    """The full fit with its limits, and each converged refit up to its last year."""
    assert study.base is not None
    is_retro = study.name == "retro"
    full = study.base.series(quantity).query("year >= @since")
    band(axis, full, INK, "all data")
    ends = study.tables["peels" if is_retro else "leave_out"]
    ends = ends[ends["quantity"] == quantity]
    tints = COLOURS[: len(ends)] if len(ends) <= len(COLOURS) else ordered_colours(len(ends))
    series = study.series(quantity)
    heights = [full["estimate"]]
    for tint, end in zip(tints, ends.to_dict("records"), strict=True):
        if not end["converged"]:
            continue
        member = end["peel" if is_retro else "fleet"]
        rows = series[(series["member"] == member) & series["year"].between(since, end["year"])]
        label = f"{member} year{'s' if member != 1 else ''} less" if is_retro else f"without {member}"
        axis.plot(rows["year"], rows["estimate"], color=tint, linewidth=1.3, label=label)
        axis.plot(end["year"], end["estimate"], "o", color=tint, markersize=4)
        heights.append(rows["estimate"])
    whole_ticks(axis.xaxis)
    from_zero(axis, pd.concat(heights))
    axis.legend()


def _drawn_quantities(study: Study) -> list[str]:
    return study.table["quantity"].unique()[:_MOST_SERIES].tolist()


def _rho_title(row: pd.Series) -> str:
    title = f"The last years: Mohn's rho {row['rho']:+.3f}"
    if pd.notna(row.get("p_value")):
        title += f"\nby chance {row['low']:+.2f} to {row['high']:+.2f}; p = {row['p_value']:.2g}"
    return title


def retrospective(figure: Figure, study: Study) -> None:
    assert study.base is not None
    quantities = _drawn_quantities(study)
    if not quantities:
        page_panels(figure, 1, "Retrospective: the model has no series by year", 1, 2)
        return
    rhos = study.table.set_index("quantity")
    since = study.tables["peels"]["year"].min() - _YEARS_BEFORE
    axes = page_panels(figure, 2 * len(quantities), _title_with_failures(study, "Retrospective"), 2, 2.2)
    for quantity, whole, close in zip(quantities, axes[::2], axes[1::2], strict=True):
        _draw_refits(whole, study, quantity)
        whole.set_title(series_title(study.base, quantity))
        _draw_refits(close, study, quantity, since)
        close.set_title(_rho_title(rhos.loc[quantity]))
        if close.get_ylim()[0] == 0:  # the close view is to show differences
            close.set_ylim(bottom=0.9 * close.dataLim.y0)


def leave_out(figure: Figure, study: Study) -> None:
    assert study.base is not None
    quantities = _drawn_quantities(study)
    axes = page_panels(figure, max(len(quantities), 1), _title_with_failures(study, "Without one index"), 2, 2.9)
    for quantity, axis in zip(quantities, axes, strict=False):
        _draw_refits(axis, study, quantity)
        axis.set_title(series_title(study.base, quantity))


DRAWERS: dict[str, Callable[[Figure, Study], None]] = {
    "residuals": one_step_residuals,
    "process-residuals": process_residuals,
    "retro": retrospective,
    "leave-out": leave_out,
}
