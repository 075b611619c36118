"""Reference points, forecasts and closed loops."""

from __future__ import annotations

from collections.abc import Callable

import pandas as pd
from matplotlib.figure import Figure

from torchstock.report.style import band, colour, from_zero, panels, series_panels
from torchstock.studies.study import Study

_PAST_YEARS = 15


def _reference_points(figure: Figure, study: Study) -> None:
    points, curves = (
        study.table[study.table["quantity"].str.match(r"f[\w.%]+$")].dropna(subset="estimate"),
        study.tables["curves"],
    )
    reach = min(2.5 * points["estimate"].max(), curves["f"].max()) if len(points) else curves["f"].max()
    axes = panels(figure, curves["quantity"].nunique(), "Reference points, and curves with 95% limits")
    for axis, (quantity, own) in zip(axes, curves.groupby("quantity", sort=False), strict=True):
        band(axis, own.rename(columns={"f": "year"}))
        shown = points[(points["quantity"] == "fmsy") == str(quantity).startswith("long-term")]
        for number, (name, method, value) in enumerate(
            shown[["quantity", "method", "estimate"]].itertuples(index=False)
        ):
            label = f"{name.capitalize()} = {value:.3g}" + f" ({method})" * (name == "fmsy")
            axis.axvline(value, color=colour(number + 1), linestyle="--", linewidth=1.2, label=label)
        axis.set(
            title=str(quantity).capitalize().replace("ssb", "SSB").replace("Ssb", "SSB"), xlabel="F", xlim=(0, reach)
        )
        from_zero(axis, own["estimate"])
        if len(shown):
            axis.legend()


def _futures(figure: Figure, study: Study, table: pd.DataFrame, key: str, title: str) -> None:
    """The last years of the fit, and then each alternative."""
    assert study.base is not None
    past, first = study.base.series(), table["year"].min()
    past = past[past["year"].between(first - _PAST_YEARS, first)]
    for place, (quantity, axis) in enumerate(series_panels(figure, table, title).items()):
        own, before = table[table["quantity"] == quantity], past[past["quantity"] == quantity]
        band(axis, before, "#222222")
        for number, (name, rows) in enumerate(own.groupby(key, sort=False)):
            if table[key].nunique() <= 3:
                band(axis, rows, colour(number), str(name))
            else:
                axis.plot(rows["year"], rows["estimate"], color=colour(number), label=str(name))
        from_zero(axis, pd.concat([before["estimate"], own["estimate"]]))
        if place == 0:
            axis.legend(ncols=2)


DRAWERS: dict[str, Callable[[Figure, Study], None]] = {
    "reference-points": _reference_points,
    "forecast": lambda figure, study: _futures(figure, study, study.tables["forecast"], "option", "Forecast medians"),
    "closed-loop": lambda figure, study: _futures(
        figure, study, study.tables["years"], "rule", "The true stock under each rule"
    ),
}
