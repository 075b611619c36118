"""The figure of each study."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter
from scipy import stats

from torchstock.fitting.batch import Z95
from torchstock.report import biomass_plots
from torchstock.report.style import ACCENT, MAIN, band, colour, from_zero, panels, series_panels, title_of
from torchstock.studies.study import Study

_BUBBLE_AREA = 30  # square points, for a residual of 1
_MOST_OPTIMA = 20


def _by_year(table: pd.DataFrame) -> pd.DataFrame:
    return table[table["year"].notna()].astype({"year": float})


def _converged(study: Study) -> str:
    counts = study.tables["convergence"]
    return f"{counts['converged'].sum()} of {counts['replicates'].sum()} refits converged"


def _base_panels(figure: Figure, study: Study, title: str) -> tuple[pd.DataFrame, dict[str, Axes]]:
    assert study.base is not None
    table = study.base.series()
    table = table[table["quantity"].isin(study.table["quantity"])]
    axes = series_panels(figure, table, title)
    for quantity, axis in axes.items():
        band(axis, table[table["quantity"] == quantity], "#222222", "all data")
    return table, axes


def _performance(figure: Figure, study: Study) -> None:
    table = _by_year(study.table)
    title = f"Relative error, with the 95% Monte Carlo limits of its mean ({_converged(study)})"
    if table.empty:
        (axis,) = panels(figure, 1, f"Bias, with 95% Monte Carlo limits ({_converged(study)})")
        axis.errorbar(
            study.table["bias"], study.table["quantity"], xerr=Z95 * study.table["bias_se"].fillna(0), fmt="o"
        )
        return
    axes = series_panels(figure, table, title)
    for quantity, axis in axes.items():
        own = table[table["quantity"] == quantity]
        scenarios = list(own.groupby("scenario", sort=False)) if "scenario" in own else [("mean", own)]
        for number, (scenario, rows) in enumerate(scenarios):
            mean, margin = rows["relative_error"], Z95 * rows["relative_error_se"]
            band(axis, rows.assign(estimate=mean, low=mean - margin, high=mean + margin), colour(number), str(scenario))
            if len(scenarios) == 1:
                axis.plot(rows["year"], rows["relative_rmse"], color=ACCENT, linestyle="--", label="root mean square")
        axis.axhline(0, color="black", linewidth=0.8)
        axis.yaxis.set_major_formatter(PercentFormatter(1))
    next(iter(axes.values())).legend()


def _bootstrap(figure: Figure, study: Study) -> None:
    table = _by_year(study.table)
    axes = series_panels(figure, table, f"Bootstrap and delta-method intervals ({_converged(study)})")
    for place, (quantity, axis) in enumerate(axes.items()):
        own = table[table["quantity"] == quantity]
        band(axis, own.assign(low=own["delta_low"], high=own["delta_high"]), MAIN, "estimate and delta method")
        for kind, label, tint, dashes in (
            ("percentile", "percentile", ACCENT, "--"),
            ("bc", "bias-corrected", colour(2), ":"),
        ):
            axis.plot(own["year"], own[f"{kind}_low"], color=tint, linestyle=dashes, linewidth=1.2, label=label)
            axis.plot(own["year"], own[f"{kind}_high"], color=tint, linestyle=dashes, linewidth=1.2)
        from_zero(axis, own["estimate"])
        if place == 0:
            axis.legend()


def _refits(figure: Figure, study: Study) -> None:
    """Peels or left-out fleets over the full fit."""
    is_retro = study.name == "retro"
    members = study.summary()
    failed = ", ".join(map(str, members["member"][~members["converged"]]))
    title = "Retrospective" if is_retro else "Without one fleet"
    if failed:
        title += f" (failed and not drawn: {failed})"
    base, axes = _base_panels(figure, study, title)
    series = study.series()
    ends = study.tables["peels" if is_retro else "leave_out"]
    for quantity, axis in axes.items():
        own = series[series["quantity"] == quantity]
        own_ends = ends[(ends["quantity"] == quantity) & ends["converged"]]
        points = own_ends[[ends.columns[0], "year", "estimate"]].itertuples(index=False)
        for number, (member, year, estimate) in enumerate(points):
            rows = own[(own["member"] == member) & (own["year"] <= year)]
            label = f"to {year:g}" if is_retro else f"without {member}"
            axis.plot(rows["year"], rows["estimate"], color=colour(number), linewidth=1.2, label=label)
            axis.plot(year, estimate, "o", color=colour(number), markersize=4)
        if is_retro:
            axis.set_title(_rho_title(study.table.set_index("quantity").loc[quantity]), loc="right", fontsize=10)
        from_zero(axis, base["estimate"][base["quantity"] == quantity])
    next(iter(axes.values())).legend(ncols=2 if is_retro else 1)


def _rho_title(row: pd.Series) -> str:
    return f"Mohn's rho {row['rho']:+.3f}"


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
    threshold = stats.chi2.ppf(level, len(names))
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


def _residuals(figure: Figure, study: Study) -> None:
    table = study.tables["residuals"].dropna()
    tests = study.table.set_index("fleet")
    axes = panels(figure, len(tests) + 1, "One-step-ahead residuals (blue above the prediction, red below)")
    for axis, (fleet, test) in zip(axes, tests.iterrows(), strict=False):
        own = table[table["fleet"] == fleet]
        aged = (own["age"] >= 0).all()
        tints = np.where(own["residual"] > 0, colour(0), ACCENT)
        sizes = _BUBBLE_AREA * own["residual"].abs() if aged else 20
        axis.scatter(own["year"], own["age" if aged else "residual"], sizes, tints, alpha=0.6, linewidths=0)
        axis.set(ylabel="age" if aged else "residual", title=str(fleet))
        axis.set_xlabel(
            f"p: bias {test['bias_p']:.2f}, normality {test['normality_p']:.2f}, Ljung-Box {test['ljung_box_p']:.2f}"
        )
        axis.margins(y=0.15)
        for ticks in (axis.xaxis, axis.yaxis):
            ticks.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))
    _normal_quantiles(axes[-1], table["residual"], "All fleets")


def _process_residuals(figure: Figure, study: Study) -> None:
    table = study.tables["residuals"]
    tests = study.table.set_index("process")
    axes = panels(figure, len(tests) + 1, "Process residuals (blue above the expected step, red below)")
    for axis, (process, test) in zip(axes, tests.iterrows(), strict=False):
        own = table[table["process"] == process]
        tints = np.where(own["residual"] > 0, colour(0), ACCENT)
        if own["state"].nunique() > 1:
            rows = own["state"].str.removeprefix(f"{process} ")
            axis.scatter(own["year"], rows, _BUBBLE_AREA * own["residual"].abs(), tints, alpha=0.6, linewidths=0)
        else:
            axis.scatter(own["year"], own["residual"], 20, tints, alpha=0.6, linewidths=0)
        axis.set_title(str(process))
        axis.set_xlabel(f"sd {test['sd']:.2f}; p: bias {test['bias_p']:.2f}, normality {test['normality_p']:.2f}")
        axis.margins(y=0.1)
        axis.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    _normal_quantiles(axes[-1], table["residual"], "All processes")


def _normal_quantiles(axis: Axes, residuals: pd.Series, title: str) -> None:
    expected, found = stats.probplot(residuals, fit=False)
    axis.plot(expected, found, ".", color=MAIN, markersize=4)
    axis.axline((0, 0), slope=1, color=ACCENT, linewidth=1)
    axis.set(title=title, xlabel="normal quantile", ylabel="residual")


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
    "retro": _refits,
    "leave-out": _refits,
    "jitter": _jitter,
    "profile": _profile,
    "residuals": _residuals,
    "process-residuals": _process_residuals,
    "laplace-check": _laplace_check,
    "compare": _compare,
    "ellipse": _ellipse,
    "mcmc": _mcmc,
    "sweep": _sweep,
    **getattr(biomass_plots, "DRAWERS", {}),
}
