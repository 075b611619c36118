"""The figures of the simulation studies, the profile and the comparisons. `diagnostic_plots` has the others."""

from __future__ import annotations

from collections.abc import Callable
from textwrap import fill

import numpy as np
import pandas as pd
import scipy
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from torchstock.fitting.batch import Z95
from torchstock.report.style import ACCENT, MAIN, band, colour, from_zero, panels, series_panels, title_of
from torchstock.studies.study import Study, relative_errors

_MOST_OPTIMA = 20
_MOST_COLUMNS = 3
_TALLEST = 40  # inches
_LABEL_WIDTH = 34  # characters


def _by_year(table: pd.DataFrame) -> pd.DataFrame:
    return table[table["year"].notna()].astype({"year": float})


def _converged(study: Study) -> str:
    counts = study.tables["convergence"]
    return f"{counts['converged'].sum()} of {counts['replicates'].sum()} refits converged"


def _performance(figure: Figure, study: Study) -> None:
    """Above, the last year's errors by scenario. Below, their mean in each year."""
    table = _by_year(study.table)
    if table.empty:
        (axis,) = panels(figure, 1, f"Bias, with 95% Monte Carlo limits ({_converged(study)})")
        margins = Z95 * study.table["bias_se"].fillna(0)
        axis.errorbar(study.table["bias"], study.table["quantity"], xerr=margins, fmt="o")
        return
    table = table if "scenario" in table else table.assign(scenario="")
    scenarios = table["scenario"].unique().tolist()
    quantities = table["quantity"].unique()[:_MOST_COLUMNS].tolist()
    box_height = min(0.9 + 0.4 * len(scenarios), _TALLEST)
    figure.set_size_inches(max(3.6 * len(quantities) + 1.5, 7), box_height + 3.8)
    figure.suptitle(f"Relative error of the estimates ({_converged(study)})", fontweight="bold", x=0.01, ha="left")
    boxes, lines = figure.subplots(2, len(quantities), squeeze=False, height_ratios=[box_height, 2.8])
    for quantity, box_axis, line_axis in zip(quantities, boxes, lines, strict=True):
        own = table[table["quantity"] == quantity]
        _boxes(box_axis, study, quantity, own["year"].max(), scenarios)
        _mean_errors(line_axis, own, scenarios)
    boxes[0].set_yticks(range(len(scenarios)), [fill(name, _LABEL_WIDTH) for name in _short_names(scenarios)])
    boxes[0].set_xlabel("median, quartiles and central 95%")
    lines[0].set_ylabel("mean, with its 95% Monte Carlo limits", fontsize=9)


def _short_names(scenarios: list[str]) -> list[str]:
    """Without the estimation model, if it is the same in all."""
    pairs = [name.rpartition(" / ") for name in scenarios]
    is_shared = len({estimation for _, _, estimation in pairs}) == 1
    return [operating for operating, _, _ in pairs] if is_shared else scenarios


def _boxes(axis: Axes, study: Study, quantity: str, year: float, scenarios: list[str]) -> None:
    for number, scenario in enumerate(scenarios):
        errors = relative_errors(study, scenario, quantity, year)
        if not len(errors):
            continue
        low, first, median, third, high = np.quantile(errors, [0.025, 0.25, 0.5, 0.75, 0.975])
        tint = colour(number)
        axis.plot([low, high], [number, number], color=tint, linewidth=1.2)
        axis.barh(number, third - first, 0.55, first, color=tint, zorder=2)
        axis.plot([median, median], [number - 0.275, number + 0.275], color="white", linewidth=1.5)
    axis.axvline(0, color="black", linewidth=0.8)
    axis.set(title=f"{title_of(quantity)}, {year:g}", yticks=[], ylim=(len(scenarios) - 0.4, -0.6))
    axis.xaxis.set_major_formatter(PercentFormatter(1))
    axis.xaxis.set_major_locator(MaxNLocator(5))


def _mean_errors(axis: Axes, table: pd.DataFrame, scenarios: list[str]) -> None:
    for number, scenario in enumerate(scenarios):
        rows = table[table["scenario"] == scenario]
        mean = rows["relative_error"]
        margin = Z95 * rows["relative_error_se"]
        band(axis, rows.assign(estimate=mean, low=mean - margin, high=mean + margin), colour(number))
    axis.axhline(0, color="black", linewidth=0.8)
    axis.yaxis.set_major_formatter(PercentFormatter(1))
    axis.xaxis.set_major_locator(MaxNLocator(5, integer=True, steps=[1, 2, 5, 10]))


def _bootstrap(figure: Figure, study: Study) -> None:
    table = _by_year(study.table)
    axes = series_panels(figure, table, f"Bootstrap and delta-method intervals ({_converged(study)})")
    for place, (quantity, axis) in enumerate(axes.items()):
        own = table[table["quantity"] == quantity]
        band(axis, own, MAIN, "estimate and bootstrap interval")
        axis.plot(own["year"], own["delta_low"], "--", color=ACCENT, linewidth=1, label="delta method")
        axis.plot(own["year"], own["delta_high"], "--", color=ACCENT, linewidth=1)
        from_zero(axis, own["estimate"])
        if place == 0:
            figure.legend(loc="outside lower center", ncols=2)


def _jitter(figure: Figure, study: Study) -> None:
    (axis,) = panels(figure, 1, f"Optima reached from jittered starts ({_converged(study)})")
    table = study.table[:_MOST_OPTIMA]
    differences = table["difference"].round(2) + 0.0  # adding zero turns −0.00 into +0.00
    labels = [f"{place + 1}: {difference:+.2f}" for place, difference in enumerate(differences)]
    axis.bar_label(axis.barh(labels, table["starts"], color=MAIN, height=0.6), padding=3)
    axis.set(xlabel="starts", ylabel="optimum: objective minus the fit's", ylim=(max(len(table), 4) - 0.5, -0.6))
    axis.xaxis.set_major_locator(MaxNLocator(integer=True))


def _profile(figure: Figure, study: Study) -> None:
    intervals = study.table
    table = study.tables["profile"]
    names = intervals["parameter"].tolist()
    level = intervals["level"][0]
    (axis,) = panels(figure, 1, f"Profile likelihood, with the {level:.0%} {'limits' if len(names) == 1 else 'region'}")
    threshold = scipy.stats.chi2.ppf(level, len(names))
    if len(names) == 1:
        row = intervals.iloc[0]
        axis.plot(table[names[0]], table["deviance"], "o-", color=MAIN, markersize=4, label="profile")
        quadratic = threshold * ((table[names[0]] - row["estimate"]) / (row["delta_high"] - row["estimate"])) ** 2
        axis.plot(table[names[0]], quadratic, ":", color="grey", label="delta method")
        axis.plot([row["low"], row["high"]], [threshold] * 2, "|-", color=ACCENT, markersize=12, label="interval")
        axis.axhline(threshold, color=ACCENT, linewidth=0.5)
        axis.set(xlabel=names[0], ylabel="deviance")
        axis.legend()
        return
    surface = table.pivot(index=names[1], columns=names[0], values="deviance")
    grid = (surface.columns, surface.index, np.ma.masked_invalid(surface.to_numpy()))
    figure.colorbar(axis.contourf(*grid, levels=np.arange(0, 22, 2), cmap="Blues_r", extend="both"), label="deviance")
    axis.contour(*grid, levels=[threshold], colors=ACCENT)
    axis.plot(*intervals["estimate"], "+", color="white", markersize=10)
    axis.set(xlabel=names[0], ylabel=names[1])


def _laplace_check(figure: Figure, study: Study) -> None:
    row = study.table.iloc[0]
    logs = study.tables["weights"]["log_weight"].to_numpy()
    title = f"Sampled minus Laplace objective: {row['difference']:+.3f} ± {row['difference_se']:.3f}"
    running, spread = panels(figure, 2, title)
    counts = np.arange(1, len(logs) + 1)
    running.plot(counts, np.log(counts) - np.logaddexp.accumulate(logs), color=MAIN)
    running.axhline(0, color="black", linewidth=0.8)
    running.set(title="As the draws add up", xlabel="draws", xscale="log")
    running.xaxis.set_major_formatter("{x:g}")
    spread.hist(logs[np.isfinite(logs)], 40, color=MAIN)
    spread.set(title=f"{row['effective_draws']:.0f} effective draws", xlabel="log weight")


def _compare(figure: Figure, study: Study) -> None:
    (axis,) = panels(figure, 1, "AIC above the best")
    table = study.table.sort_values("delta_aic", ascending=False)
    labels = [f"{name} ({count})" for name, count in zip(table["member"], table["n_parameters"], strict=True)]
    axis.bar_label(axis.barh(labels, table["delta_aic"], color=MAIN, height=0.6), fmt="%.1f", padding=3)
    axis.set(ylabel="model (parameters)")


def _ellipse(figure: Figure, study: Study) -> None:
    (axis,) = panels(figure, 1, "Joint confidence regions")
    outline = study.tables["outline"]
    for number, row in enumerate(study.table.itertuples()):
        own = outline[outline["member"] == row.member]
        axis.plot(own["x"], own["y"], color=colour(number), label=f"{row.member} (area {row.area:.3g})")
        axis.plot(row.x, row.y, "+", color=colour(number))
    for name, set_label in (("x_name", axis.set_xlabel), ("y_name", axis.set_ylabel)):
        quantity, _, year = study.table[name][0].partition(" ")
        set_label(f"{title_of(quantity)} {year}")
    axis.legend()


def _mcmc(figure: Figure, study: Study) -> None:
    member = study.table["member"][0]
    table = study.table[study.table["member"] == member]
    draws = study.tables["draws"]
    draws = draws[draws["member"] == member]
    table = table.sort_values("ess")[:9].sort_index()
    axes = panels(figure, len(table), f"Posterior of {member}: the parameters with the fewest effective draws", 3)
    for axis, row in zip(axes, table.itertuples(), strict=True):
        axis.hist(draws[row.parameter], 50, color=MAIN, density=True)
        axis.set(title=row.parameter, xlabel=f"R-hat {row.r_hat:.3f}, {row.ess:.0f} effective draws", yticks=[])


def _sweep(figure: Figure, study: Study) -> None:
    table = study.table[study.table["converged"]]
    axes = panels(figure, table["source"].nunique(), "Each part's misfit, as one part's weight is changed")
    for axis, (source, rows) in zip(axes, table.groupby("source", sort=False), strict=True):
        for number, part in enumerate(study.table["source"].unique()):
            axis.plot(np.log10(rows["factor"]), rows[f"misfit {part}"], "o-", color=colour(number), label=part)
        axis.set(title=source, xlabel="log10 of the factor on its weight", ylabel="mean square, over the fit's")
    axes[0].legend()


DRAWERS: dict[str, Callable[[Figure, Study], None]] = {
    "selftest": _performance,
    "crosstest": _performance,
    "bootstrap": _bootstrap,
    "jitter": _jitter,
    "profile": _profile,
    "laplace-check": _laplace_check,
    "compare": _compare,
    "ellipse": _ellipse,
    "mcmc": _mcmc,
    "sweep": _sweep,
}
