"""Reference points, forecasts and closed loops."""

from __future__ import annotations

from collections.abc import Callable

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchstock.report import eqsim_plots, mse_plots
from torchstock.report.style import COLOURS, band, colour, from_zero, panels, series_panels
from torchstock.studies.study import Study

_PAST_YEARS = 15
_PAST_YEARS_OF_OPTIONS = 6
_MOST_BANDS = 3
_MOST_LEGEND_COLUMNS = 5
_LEGEND_WIDTH = 130  # characters
_KEY_WIDTH = 6
_INK = "#222222"
_LINE_STYLES = ("-", "--", ":", "-.")


def _stated(study: Study) -> dict[str, str]:
    return dict(study.tables["assumptions"].to_numpy())


def _reference_points(figure: Figure, study: Study) -> None:
    points = study.table[study.table["quantity"].str.match(r"f[\w.%]+$")].dropna(subset="estimate")
    curves = study.tables["curves"]
    reach = min(2.5 * points["estimate"].max(), curves["f"].max()) if len(points) else curves["f"].max()
    what, assumed = next(iter(_stated(study).items()))
    title = f"Reference points, and curves with 95% limits\nThe {what} behind MSY: {assumed}"
    axes = panels(figure, curves["quantity"].nunique(), title)
    for axis, (quantity, own) in zip(axes, curves.groupby("quantity", sort=False), strict=True):
        band(axis, own.rename(columns={"f": "year"}))
        is_long_term = str(quantity).startswith("long-term")
        shown = points[(points["quantity"] == "fmsy") == is_long_term]
        for number, point in enumerate(shown.to_dict("records"), 1):
            label = f"{point['quantity'].capitalize()} = {point['estimate']:.3g}"
            label = f"{label} ({point['method']})" if is_long_term else label
            axis.axvline(point["estimate"], color=colour(number), linestyle="--", linewidth=1.2, label=label)
        name = str(quantity).capitalize().replace("ssb", "SSB").replace("Ssb", "SSB")
        axis.set(title=name, xlabel="F", xlim=(0, reach))
        from_zero(axis, own["estimate"])
        if len(shown):
            axis.legend()


def _futures(
    figure: Figure, study: Study, table: pd.DataFrame, key: str, title: str, past_years: int = _PAST_YEARS
) -> dict[str, Axes]:
    """The last years of the fit, and then each alternative."""
    assert study.base is not None
    first = table["year"].min()
    past = study.base.series()
    past = past[past["year"].between(first - past_years, first)]
    axes = series_panels(figure, table, title)
    for quantity, axis in axes.items():
        own = table[table["quantity"] == quantity]
        before = past[past["quantity"] == quantity]
        band(axis, before, _INK)
        for number, (name, rows) in enumerate(own.groupby(key, sort=False)):
            if table[key].nunique() <= _MOST_BANDS:
                band(axis, rows, colour(number), str(name))
            else:
                style = _LINE_STYLES[number // len(COLOURS) % len(_LINE_STYLES)]
                axis.plot(rows["year"], rows["estimate"], style, color=colour(number), label=str(name))
        from_zero(axis, pd.concat([before["estimate"], own["estimate"]]))
    handles, labels = next(iter(axes.values())).get_legend_handles_labels()
    columns = min(max(_LEGEND_WIDTH // (max(map(len, labels), default=0) + _KEY_WIDTH), 1), _MOST_LEGEND_COLUMNS)
    figure.legend(handles, labels, loc="outside lower center", ncols=columns)
    return axes


def _forecast(figure: Figure, study: Study) -> None:
    """The stock runs one year further, because the last year's targets first show there."""
    table = study.tables["forecast"]
    stock_name = table["quantity"].iloc[0]
    last = study.table[study.table["year"] == study.table["year"].max()]
    left = last[["option"]].assign(year=last["year"] + 1, quantity=stock_name, estimate=last[f"next_{stock_name}"])
    _futures(figure, study, pd.concat([table, left]), "option", "Forecast medians")


def _options(figure: Figure, study: Study) -> None:
    title = f"Catch options for {study.table['year'].iloc[0]}: medians"
    axes = _futures(figure, study, study.tables["forecast"], "option", title, _PAST_YEARS_OF_OPTIONS)
    stock_axis = next(iter(axes.values()))
    stated = _stated(study)
    for name in ("blim", "btrigger"):
        if name in stated:
            level = float(stated[name])
            stock_axis.axhline(level, color=_INK, linestyle=":", linewidth=1)
            stock_axis.text(0.01, level, name.capitalize(), transform=stock_axis.get_yaxis_transform(), va="bottom")


def _closed_loop(figure: Figure, study: Study) -> None:
    table = study.tables["years"]
    title = "The true stock under each rule"
    if "scenario" in table:
        has_rules = table["rule"].nunique() > 1
        title = "The true stock in each scenario, under " + ("each rule" if has_rules else table["rule"].iloc[0])
        table = table.assign(rule=table["scenario"] + ": " + table["rule"] if has_rules else table["scenario"])
    _futures(figure, study, table, "rule", title)


DRAWERS: dict[str, Callable[[Figure, Study], None]] = {
    "reference-points": _reference_points,
    "forecast": _forecast,
    "options": _options,
    "eqsim": eqsim_plots.draw,
    "mse": mse_plots.draw,
    "closed-loop": _closed_loop,
}
