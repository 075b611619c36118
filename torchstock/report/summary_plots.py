"""The standard graphs of one fit or several, the Kobe plot, and the correlations of the parameters."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchstock.advice import equilibrium
from torchstock.data.axes import span
from torchstock.display import number
from torchstock.errors import InputError
from torchstock.fitting.batch import Z95
from torchstock.fitting.coverage import in_brief
from torchstock.fitting.result import Fit
from torchstock.report.annotations import Annotations
from torchstock.report.observations import observed_catch, single_model
from torchstock.report.style import (
    ACCENT,
    COLOURS,
    INK,
    MAIN,
    band,
    bars,
    colour,
    from_zero,
    page_panels,
    panels,
    series_panels,
)
from torchstock.report.words import title_of

STATUS = ("b_over_bmsy", "f_over_fmsy")
_LINES = {
    "Blim": (ACCENT, "--"),
    "Flim": (ACCENT, "--"),
    "Bpa": (INK, ":"),
    "Fpa": (INK, ":"),
    "MSY Btrigger": (colour(4), "-"),
    "Bmsy": (colour(2), "-"),
    "Fmsy": (colour(2), "-"),
}
# By whether the stock, and then F, is over its reference.
_QUADRANTS = {(False, False): "#f7e59b", (True, False): "#bfe3c0", (False, True): "#f2b8b0", (True, True): "#f9d3a5"}
_MOST_LABELS = 70
_MOST_SERIES = 4


def reference_lines(axis: Axes, points: Mapping[str, float], is_vertical: bool = False) -> None:
    draw = axis.axvline if is_vertical else axis.axhline
    for name, value in points.items():
        tint, dashes = _LINES[name]
        draw(value, color=tint, linestyle=dashes, linewidth=1.3, label=f"{name} {number(value)}")


def series_title(fit: Fit, quantity: str) -> str:
    """With the ages that it is of, where all members agree on them."""
    models: list[Any] = [batch.model for batch in fit.internal.batches]
    if quantity in ("fbar", "recruitment") and all(hasattr(model, "age_structure") for model in models):
        if quantity == "fbar":
            ages = {span([model.ages[place] for place in model.age_structure().fbar_ages]) for model in models}
            return f"Fishing mortality (Fbar, ages {' or '.join(sorted(ages))})"
        return f"Recruitment at age {' or '.join(sorted({str(model.ages[0]) for model in models}))}"
    return title_of(quantity)


def standard_graphs(figure: Figure, fit: Fit, annotations: Annotations | None = None) -> None:
    """A few members are overlaid, and more are drawn as their quantiles."""
    annotations = annotations or Annotations()
    if len(fit) > len(COLOURS):
        _quantiles(figure, fit)
        return
    names = [
        str(name) if good else f"{name} (NOT CONVERGED)" for name, good in zip(fit.members, fit.converged, strict=True)
    ]
    title = names[0] if len(fit) == 1 else f"{len(fit)} fits"
    if len(fit) == 1 and not isinstance(fit.members[0], str):
        title = f"{type(fit.internal.batches[0].model).__name__}, member {title}"
    # Members may share a name, so each keeps a table of its own.
    tables = [_series_or_states(member) for member in fit]
    table = pd.concat(tables)
    if table.empty:
        _parameters(figure, fit, title)
        return
    if table["low"].notna().any():
        title += ": estimates and 95% limits"
    for quantity, axis in series_panels(figure, table, title).items():
        for place, (name, own) in enumerate(zip(names, tables, strict=True)):
            rows = own[own["quantity"] == quantity]
            band(axis, rows, colour(place), name if len(fit) > 1 else None)
        heights = table["estimate"][table["quantity"] == quantity].tolist()
        if len(fit) == 1 and quantity == "catch":
            heights += _catch_bars(axis, observed_catch(fit))
        lines = annotations.lines_on(quantity)
        reference_lines(axis, lines)
        if quantity in STATUS:
            axis.axhline(1, color=colour(2), linewidth=1.3)
        axis.set(title=series_title(fit, quantity), ylabel=annotations.unit_of(quantity))
        from_zero(axis, pd.Series([*heights, *lines.values()], dtype=float))
        if axis.get_legend_handles_labels()[0]:
            axis.legend()


def main_series(table: pd.DataFrame) -> list[str]:
    """The few that are drawn. Of a biomass model, the status and the catch matter most."""
    names = table["quantity"].unique().tolist()
    if STATUS[0] in names:
        names = [name for name in dict.fromkeys(["biomass", "catch", *STATUS, *names]) if name in names]
    return names[:_MOST_SERIES]


def _series_or_states(fit: Fit) -> pd.DataFrame:
    table = fit.series()
    if len(table):
        return pd.concat(table[table["quantity"] == name] for name in main_series(table))
    states = fit.states().rename(columns={"state": "quantity"})
    if states.empty:
        return states
    return states.assign(low=states["estimate"] - Z95 * states["sd"], high=states["estimate"] + Z95 * states["sd"])


def _catch_bars(axis: Axes, totals: Mapping[str, pd.Series]) -> list[float]:
    """Gives their heights."""
    if not totals:
        return []
    whole = totals["Catches"].dropna()
    has_discards = "Discards" in totals and bool((totals["Discards"] > 1e-6 * totals["Catches"]).any())
    if has_discards:
        bars(axis, whole, "#f0c9a8", "observed discards")
        bars(axis, totals["Landings"].dropna(), "0.8", "observed landings")
    else:
        bars(axis, whole, "0.8", "observed catch")
    return whole.tolist()


def _quantiles(figure: Figure, fit: Fit) -> None:
    title = f"{fit.converged.sum()} converged members of {len(fit)}: median and central 95%"
    if fit.converged.any():
        fit = fit[fit.converged]
    table = _series_or_states(fit)
    if table.empty:
        _parameters(figure, fit, title)
        return
    if STATUS[0] in table["quantity"].to_numpy():
        # Stocks differ in their units, so only their status can share an axis.
        table = table[table["quantity"].isin(STATUS)]
    for quantity, axis in series_panels(figure, table, title).items():
        by_year = table[table["quantity"] == quantity].groupby("year")["estimate"]
        spread = by_year.quantile(np.array([0.025, 0.5, 0.975])).unstack()
        spread = spread.set_axis(["low", "estimate", "high"], axis=1).reset_index()
        band(axis, spread)
        from_zero(axis, spread["estimate"])


def _parameters(figure: Figure, fit: Fit, title: str) -> None:
    (axis,) = panels(figure, 1, title)
    table = fit.parameters()
    margins = (table["high"] - table["estimate"]).fillna(0)
    axis.errorbar(table["estimate"], table["parameter"], xerr=margins, fmt="o")


class StockStatus(NamedTuple):
    """The stock and F over their references.

    Attributes:
        path: by year, with the two as columns.
        covariance: of the logs of the path's last point, if the fit has one.
        held: how often its 95% region held the truth in simulations, if that needs saying.
    """

    path: pd.DataFrame
    covariance: np.ndarray | None
    labels: tuple[str, str]
    title: str
    held: str


def status_of(fit: Fit, annotations: Annotations) -> StockStatus:
    """A biomass model has its own reference points. A model by age takes the given ones as exact."""
    model = single_model(fit, "a Kobe plot")
    series = fit.series().pivot(index="year", columns="quantity", values="estimate")
    if STATUS[0] in series:
        path = series[list(STATUS)].dropna()
        last_data = model.observation_table()["year"].max()
        path = path[path.index <= last_data]
        names: list[Any] = [(name, year) for name in STATUS for year in path.index[-1:]]
        latest = fit.quantities().set_index("quantity")["estimate"]
        if f"{STATUS[0]}_last" in latest:  # in continuous time, the data end within a year
            names = [f"{name}_last" for name in STATUS]
            path.loc[last_data] = latest[names].to_numpy()
        held = in_brief("Kobe region", model)
        return StockStatus(path, _covariance(fit, names), ("B / Bmsy", "F / Fmsy"), "Kobe plot", held)

    points = annotations.reference_points
    stock_point = next((name for name in ("Bmsy", "MSY Btrigger") if name in points), None)
    if not {"ssb", "fbar", "catch"} <= set(series) or not points.get(stock_point or "") or not points.get("Fmsy"):
        raise InputError("a Kobe plot needs an SSB and an Fbar, and the reference points Fmsy and Bmsy or MSY Btrigger")
    # F after the last catch is only a forecast.
    path = series.loc[: series["catch"].last_valid_index(), ["ssb", "fbar"]].dropna()
    path = path / [points[str(stock_point)], points["Fmsy"]]
    names = [(name, year) for name in ("ssb", "fbar") for year in path.index[-1:]]
    labels = (f"SSB / {stock_point} ({number(points[str(stock_point)])})", f"Fbar / Fmsy ({number(points['Fmsy'])})")
    title = "Kobe plot, with the reference points taken as exact"
    return StockStatus(path, _covariance(fit, names), labels, title, in_brief("ellipse", model))


def _covariance(fit: Fit, names: list[Any]) -> np.ndarray | None:
    if not names:
        raise InputError("the fit has no year with both a stock size and a fishing rate")
    try:
        matrix = fit.covariance(*names).to_numpy()
    except InputError:  # the fit failed, or has no likelihood
        return None
    return matrix if np.isfinite(matrix).all() and np.linalg.det(matrix) > 0 else None


def kobe(figure: Figure, fit: Fit, annotations: Annotations | None = None) -> None:
    status = status_of(fit, annotations or Annotations())
    (axis,) = panels(figure, 1, status.title)
    figure.set_size_inches(7.5, 5.6)
    draw_kobe(axis, status)


def draw_kobe(axis: Axes, status: StockStatus) -> None:
    points = status.path.to_numpy()
    reach = points.max(0)
    if status.covariance is not None:
        angles = np.linspace(0, 2 * np.pi, 121)
        circle = np.c_[np.cos(angles), np.sin(angles)] @ np.linalg.cholesky(status.covariance).T
        for level, opacity, remark in ((0.95, 0.2, status.held), (0.5, 0.4, "")):
            outline = points[-1] * np.exp(np.sqrt(scipy.stats.chi2.ppf(level, 2)) * circle)
            axis.fill(*outline.T, color=MAIN, alpha=opacity, linewidth=0, zorder=2, label=f"{level:.0%} region{remark}")
            # A very wide region must not shrink the path to a dot.
            reach = np.maximum(reach, np.minimum(outline.max(0), 2 * points.max(0)))
    right, top = np.maximum(1.1 * reach, 2)
    for (is_large, is_overfished), tint in _QUADRANTS.items():
        across = (1, right) if is_large else (0, 1)
        bottom, ceiling = (1, top) if is_overfished else (0, 1)
        axis.fill_between(across, bottom, ceiling, color=tint, linewidth=0, zorder=0)
    years = status.path.index
    axis.plot(*points.T, ".-", color=INK, linewidth=0.9, markersize=4, zorder=3)
    axis.plot(*points[0], "s", color="white", markeredgecolor=INK, zorder=4, label=f"{years[0]:g}")
    axis.plot(*points[-1], "o", color=ACCENT, markersize=8, zorder=4, label=f"{years[-1]:g}")
    axis.set(xlabel=status.labels[0], ylabel=status.labels[1], xlim=(0, right), ylim=(0, top))
    axis.legend()


def production(figure: Figure, fit: Fit, annotations: Annotations | None = None) -> None:
    """The production curve, and the catches that were taken at each biomass."""
    curve = equilibrium(fit)
    unit = (annotations or Annotations()).unit_of("biomass")
    (axis,) = panels(figure, 1, "Production curve")
    axis.plot(curve["biomass"], curve["yield"], color=MAIN, label="equilibrium yield")
    series = fit.series().pivot(index="year", columns="quantity", values="estimate")
    if {"biomass", "catch"} <= set(series):
        path = series.loc[: single_model(fit, "it").observation_table()["year"].max(), ["biomass", "catch"]].dropna()
        axis.plot(path["biomass"], path["catch"], ".-", color="0.55", linewidth=0.8, label="each year's catch")
    points = fit.quantities().set_index("quantity")["estimate"]
    if "msy" in points:
        axis.plot(points["bmsy"], points["msy"], "^", color=ACCENT, label="MSY")
    axis.set(xlabel=f"Biomass ({unit})", ylabel="per year", xlim=(0, None), ylim=(0, None))
    axis.legend()


def parameter_correlations(fit: Fit) -> pd.DataFrame:
    """Of the parameters that have a standard error."""
    covariance = fit.covariance()
    has_error = (fit.parameters()["role"] == "estimated").to_numpy() & (np.diag(covariance) > 0)
    if has_error.sum() < 2:
        raise InputError("correlations need two parameters with standard errors")
    covariance = covariance.loc[has_error, has_error]
    sd = np.sqrt(np.diag(covariance))
    return covariance / np.outer(sd, sd)


def correlations(figure: Figure, fit: Fit) -> None:
    draw_correlations(figure, parameter_correlations(fit))


def draw_correlations(figure: Figure, matrix: pd.DataFrame) -> None:
    (axis,) = page_panels(figure, 1, "Correlations of the parameters", 1, 1)
    side = float(np.clip(2.5 + 0.16 * len(matrix), 4.5, 9.4))
    figure.set_size_inches(side + 1, side)
    image = axis.imshow(matrix, cmap="RdBu", vmin=-1, vmax=1)
    if len(matrix) <= _MOST_LABELS:
        size = 8 if len(matrix) <= 45 else 6
        axis.set_xticks(range(len(matrix)), matrix.columns, rotation=90, fontsize=size)
        axis.set_yticks(range(len(matrix)), matrix.index, fontsize=size)
    axis.grid(False)
    figure.colorbar(image, shrink=0.7)
