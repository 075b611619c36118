"""Gadget's fits to its data, its reweighting and its bootstrap."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchstock.errors import InputError
from torchstock.fitting.result import Fit
from torchstock.gadget.results import table
from torchstock.report.style import (
    ACCENT,
    MAIN,
    band,
    colour,
    from_zero,
    panels,
    series_panels,
    small_panels,
    whole_ticks,
)
from torchstock.studies.study import Study

_MOST_PANELS = 24
_DASHES = ("-", "--", ":")
_AVERAGED = ("catchstatistics", "surveyindices")  # the other kinds of data are numbers, which add up
_LENGTH = "Length (cm)"


def coverage(fit: Fit) -> pd.DataFrame:
    """A row for each component and year with data, as `input_plots.draw_coverage` takes it."""
    cells = fit.internal.batches[0].model.observation_table()
    if cells.empty:
        raise InputError("the model has no data")
    return cells[["fleet", "kind", "year"]].drop_duplicates().assign(value=1.0)


def _by_component(figure: Figure, rows: pd.DataFrame, title: str) -> Iterator[tuple[Axes, pd.DataFrame]]:
    if rows.empty:
        small_panels(figure, 1, f"{title}: the model has no such data")
        return
    groups = list(rows.groupby("component", sort=False))
    if len(groups) > _MOST_PANELS:
        title += f" (the first {_MOST_PANELS} of {len(groups)})"
        groups = groups[:_MOST_PANELS]
    for axis, (name, own) in zip(small_panels(figure, len(groups), title, 2.6), groups, strict=True):
        axis.set_title(str(name))
        whole_ticks(axis.xaxis, 5)
        yield axis, own


def _fits(figure: Figure, fit: Fit) -> None:
    title = "Data (points) and model (lines). Distributions are summed over time and age"
    for axis, own in _by_component(figure, table(fit, "fits"), title):
        kind = own["type"].iloc[0]
        if kind == "catchstatistics":
            own = own[own["observed"] > 0]
        is_by_length = kind.endswith("distribution")
        line_keys = ["stock"] if is_by_length else ["area", "label", "age"]
        line_keys = [name for name in line_keys if name in own and own[name].notna().all()]
        for number, (_, rows) in enumerate(own.groupby(line_keys or ["component"], sort=False)):
            points = rows.groupby("mid_length" if is_by_length else "year")[["observed", "expected"]]
            pooled = points.mean() if kind in _AVERAGED else points.sum()
            axis.plot(pooled["expected"], color=colour(number))
            axis.scatter(pooled.index, pooled["observed"], 9, colour(number))
        axis.set_xlabel(_LENGTH if is_by_length else "")
        axis.set_ylim(bottom=0)
        axis.ticklabel_format(axis="y", scilimits=(-3, 4))


def _residuals(figure: Figure, fit: Fit) -> None:
    rows = table(fit, "fits")
    if len(rows):
        rows = rows[rows["type"] == "catchdistribution"]
    title = "Observed less modelled share by length: median, and 50% and 90% of the steps"
    sample = ["year", "step", "area"]
    for axis, own in _by_component(figure, rows, title):
        summed = own.groupby([*sample, "mid_length"])[["observed", "expected"]].sum()
        totals = summed["observed"].groupby(sample).transform("sum")
        differences = (summed["observed"] - summed["expected"]) / totals.where(totals > 0)
        limits = differences.groupby("mid_length").quantile(np.array([0.05, 0.25, 0.5, 0.75, 0.95])).unstack()
        for low, high in ((0.05, 0.95), (0.25, 0.75)):
            axis.fill_between(limits.index, limits[low], limits[high], color=MAIN, alpha=0.2, linewidth=0)
        axis.plot(limits[0.5], color=MAIN)
        axis.axhline(0, color=ACCENT, linewidth=0.8)
        axis.set_xlabel(_LENGTH)


def _scores(figure: Figure, fit: Fit) -> None:
    for axis, own in _by_component(figure, table(fit, "scores"), "Weighted score by year"):
        yearly = own.groupby("year")["weighted"].sum()
        axis.bar(yearly.index, yearly, color=MAIN)


def _selection(figure: Figure, fit: Fit) -> None:
    rows = table(fit, "selection").rename(columns={"fleet": "component"})
    for axis, own in _by_component(figure, rows, "Suitability to each fleet, in the last step"):
        for number, (stock, curve) in enumerate(own.groupby("stock", sort=False)):
            dashes = _DASHES[number % len(_DASHES)]
            axis.plot(curve["length"], curve["suitability"], dashes, color=colour(number), label=str(stock))
        axis.set_xlabel(_LENGTH)
        from_zero(axis, own["suitability"])
        axis.legend()


def _reweight(figure: Figure, study: Study) -> None:
    minima = study.tables["minima"].set_index("component")
    lowest = minima.min(axis=1).clip(lower=1e-300)
    ratios = minima.div(lowest, axis=0)
    components, runs = ratios.shape
    (axis,) = panels(figure, 1, "Each component's score in each run, over its lowest")
    figure.set_size_inches(max(7, 2.5 + 0.7 * runs), max(4, 1.8 + 0.35 * components))
    axis.imshow(np.log10(ratios.clip(1, 100)), cmap="Oranges", vmin=0, vmax=3, aspect="auto")
    for (row, column), value in np.ndenumerate(ratios.to_numpy()):
        axis.text(column, row, f"{value:.3g}" if value < 999 else ">999", ha="center", va="center", fontsize=8)
    axis.set_xticks(range(runs), ratios.columns, rotation=40, ha="right")
    axis.set_yticks(range(components), ratios.index)
    axis.set_xlabel("The emphasised run")
    axis.grid(False)


def _bootstrap(figure: Figure, study: Study) -> None:
    rows = study.table.dropna(subset="year").astype({"year": float})
    title = f"The estimate, and the median and limits of {rows['n'].max():,} resampled fits"
    for place, (quantity, axis) in enumerate(series_panels(figure, rows, title).items()):
        own = rows[rows["quantity"] == quantity]
        band(axis, own, MAIN, "estimate and limits")
        axis.plot(own["year"], own["median"], "--", color=ACCENT, linewidth=1, label="median")
        from_zero(axis, own["estimate"])
        if place == 0:
            figure.legend(loc="outside lower center", ncols=2)


VIEWS: dict[str, Callable[[Figure, Fit], None]] = {
    "data": _fits,
    "residuals": _residuals,
    "scores": _scores,
    "selection": _selection,
}
DRAWERS: dict[str, Callable[[Figure, Study], None]] = {"reweight": _reweight, "gadget-bootstrap": _bootstrap}
