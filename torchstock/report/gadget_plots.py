"""Gadget's fits to its data, and its reweighting."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from torchstock.fitting.result import Fit
from torchstock.gadget.results import table
from torchstock.report.style import ACCENT, MAIN, colour, from_zero, panels, small_panels
from torchstock.studies.study import Study

_MOST_PANELS = 24


def _by_component(figure: Figure, rows: pd.DataFrame, title: str) -> Iterator[tuple[Axes, pd.DataFrame]]:
    groups = list(rows.groupby("component", sort=False))[:_MOST_PANELS] if len(rows) else []
    axes = small_panels(figure, max(len(groups), 1), title if groups else f"{title}: the model has no such data", 2.6)
    for axis, (name, own) in zip(axes, groups, strict=False):
        axis.set_title(str(name))
        axis.xaxis.set_major_locator(MaxNLocator(5, integer=True))
        yield axis, own


def _fits(figure: Figure, fit: Fit) -> None:
    title = "Data (points) and model (lines). Distributions are summed over time and age"
    for axis, own in _by_component(figure, table(fit, "fits"), title):
        kind = own["type"].iloc[0]
        along, apart = (
            ("mid_length", ["stock"]) if kind.endswith("distribution") else ("year", ["area", "label", "age"])
        )
        own = own[own["observed"] > 0] if kind == "catchstatistics" else own
        keys = [name for name in apart if name in own and own[name].notna().all()]
        for number, (_, rows) in enumerate(own.groupby(keys or ["component"], sort=False)):
            summed = rows.groupby(along)[["observed", "expected"]].agg(
                "mean" if kind in ("catchstatistics", "surveyindices") else "sum"
            )
            axis.plot(summed["expected"], color=colour(number))
            axis.scatter(summed.index, summed["observed"], 9, colour(number))
        axis.set_xlabel("Length (cm)" if along == "mid_length" else "")
        axis.set_ylim(bottom=0)
        axis.ticklabel_format(axis="y", scilimits=(-3, 4))


def _residuals(figure: Figure, fit: Fit) -> None:
    rows = table(fit, "fits")
    rows = rows[rows["type"] == "catchdistribution"] if len(rows) else rows
    for axis, own in _by_component(
        figure, rows, "Observed less modelled share by length: median, and 50% and 90% of the steps"
    ):
        summed = own.groupby(["year", "step", "area", "mid_length"])[["observed", "expected"]].sum()
        totals = summed["observed"].groupby(level=[0, 1, 2]).transform("sum")
        spread = ((summed["observed"] - summed["expected"]) / totals.where(totals > 0)).groupby(level=3)
        limits = spread.quantile(np.array([0.05, 0.25, 0.5, 0.75, 0.95])).unstack()
        for low, high in ((0.05, 0.95), (0.25, 0.75)):
            axis.fill_between(limits.index, limits[low], limits[high], color=MAIN, alpha=0.2, linewidth=0)
        axis.plot(limits[0.5], color=MAIN)
        axis.axhline(0, color=ACCENT, linewidth=0.8)
        axis.set_xlabel("Length (cm)")


def _scores(figure: Figure, fit: Fit) -> None:
    for axis, own in _by_component(figure, table(fit, "scores"), "Weighted score by year"):
        yearly = own.groupby("year")["weighted"].sum()
        axis.bar(yearly.index, yearly, color=MAIN)


def _selection(figure: Figure, fit: Fit) -> None:
    rows = table(fit, "selection").rename(columns={"fleet": "component"})
    for axis, own in _by_component(figure, rows, "Suitability to each fleet, in the last step"):
        for number, (stock, curve) in enumerate(own.groupby("stock", sort=False)):
            axis.plot(
                curve["length"],
                curve["suitability"],
                ["-", "--", ":"][number % 3],
                color=colour(number),
                label=str(stock),
            )
        axis.set_xlabel("Length (cm)")
        from_zero(axis, own["suitability"])
        axis.legend()


def reweight(figure: Figure, study: Study) -> None:
    minima = study.tables["minima"].set_index("component")
    ratios = minima.div(minima.min(axis=1).clip(lower=1e-300), axis=0)
    (axis,) = panels(figure, 1, "Each component's score in each run, over its lowest")
    figure.set_size_inches(max(7, 2.5 + 0.7 * ratios.shape[1]), max(4, 1.8 + 0.35 * len(ratios)))
    axis.imshow(np.log10(ratios.clip(1, 100)), cmap="Oranges", vmin=0, vmax=3, aspect="auto")
    for (row, column), value in np.ndenumerate(ratios.to_numpy()):
        axis.text(column, row, f"{value:.3g}" if value < 999 else ">999", ha="center", va="center", fontsize=8)
    axis.set_xticks(range(ratios.shape[1]), ratios.columns, rotation=40, ha="right")
    axis.set_yticks(range(len(ratios)), ratios.index)
    axis.set_xlabel("The emphasised run")
    axis.grid(False)


VIEWS: dict[str, Callable[[Figure, Fit], None]] = {
    "data": _fits,
    "residuals": _residuals,
    "scores": _scores,
    "selection": _selection,
}
