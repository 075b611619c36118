"""What the plots share: colours, panels, bands and legends."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import matplotlib as mpl
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import PolyCollection
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, MaxNLocator
from matplotlib.transforms import ScaledTranslation

from torchstock.report.words import title_of

MAIN = "#1b4f72"
ACCENT = "#c0392b"
INK = "#222222"
COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#7f7f7f", "#6a3d9a"]
ORDERED = ListedColormap(mpl.colormaps["viridis"](np.linspace(0, 0.92, 256)))
"""For ages and years. It stops short of the yellow that is lost on white paper."""
STYLE: Any = {
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.titlelocation": "left",
    "axes.titlesize": 11,
    "axes.titley": 1.0,  # which saves measuring every panel to place its title
    "grid.alpha": 0.25,
    "legend.frameon": False,
    "legend.fontsize": 9,
    "text.parse_math": False,  # a fleet's name may hold a dollar sign
}
PAGE_WIDTH = 10.4
"""In inches."""
_MOST_PANELS = 4
_BAR_WIDTH = 0.8  # years
_LEGEND_CHARACTERS_PER_INCH = 13
_LEGEND_KEY_CHARACTERS = 8


def colour(number: int) -> str:
    return COLOURS[number % len(COLOURS)]


def ordered_colours(count: int) -> list[Any]:
    """As many different ones as there are ages or years."""
    return list(ORDERED(np.linspace(0, 1, count)))


def colour_bar(axes: Axes | Sequence[Axes], first: float, last: float, label: str) -> None:
    """The key to `ordered_colours`."""
    beside = [axes] if isinstance(axes, Axes) else list(axes)
    scale = ScalarMappable(Normalize(first, max(last, first + 1)), ORDERED)
    beside[0].figure.colorbar(
        scale, ax=beside, label=label, ticks=MaxNLocator(7, integer=True, steps=[1, 2, 5, 10]), aspect=30
    )


def headline(figure: Figure, title: str) -> None:
    figure.suptitle(title, fontweight="bold", x=0.01, ha="left")


def panels(figure: Figure, count: int, title: str, columns: int = 2) -> list[Axes]:
    columns = min(count, columns)
    rows = math.ceil(count / columns)
    figure.set_size_inches(max(5.2 * columns, 7), max(3.2 * rows + 0.5, 4.5))
    headline(figure, title)
    return [figure.add_subplot(rows, columns, place + 1) for place in range(count)]


def page_panels(figure: Figure, count: int, title: str, columns: int, height: float) -> list[Axes]:
    """As wide as a page, with rows of this `height` in inches."""
    axes = panels(figure, count, title, columns)
    rows = math.ceil(count / min(count, columns))
    figure.set_size_inches(PAGE_WIDTH, height * rows + 0.7)
    return axes


def small_panels(figure: Figure, count: int, title: str, height: float = 3.2) -> list[Axes]:
    columns = 2 if count in (2, 4) else 3
    axes = panels(figure, count, title, columns)
    rows = math.ceil(count / columns)
    figure.set_size_inches(max(4.2 * min(count, columns), 7), max(height * rows + 0.5, 4.5))
    return axes


def whole_ticks(ticks: Any, most: int = 6) -> None:
    """For an x or y axis of years or ages."""
    ticks.set_major_locator(MaxNLocator(most, integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))


def series_panels(figure: Figure, table: pd.DataFrame, title: str) -> dict[str, Axes]:
    """A panel by year for each of the table's first quantities."""
    quantities = table["quantity"].unique()[:_MOST_PANELS].tolist()
    axes = dict(zip(quantities, panels(figure, max(len(quantities), 1), title), strict=False))
    for quantity, axis in axes.items():
        axis.set_title(title_of(quantity))
        whole_ticks(axis.xaxis, 8)
    return axes


def band(axis: Axes, table: pd.DataFrame, tint: str = MAIN, label: str | None = None) -> None:
    """From the columns year, estimate, low and high."""
    axis.fill_between(table["year"], table["low"], table["high"], color=tint, alpha=0.18, linewidth=0)
    axis.plot(table["year"], table["estimate"], color=tint, label=label, marker="o" if len(table) == 1 else "")


def bars(axis: Axes, heights: pd.Series, tint: str, label: str) -> None:
    """By year, behind the lines. They are one artist, where matplotlib's `bar` makes and draws one for each year."""
    corners = []
    for year, height in zip(heights.index, heights, strict=True):
        left = year - _BAR_WIDTH / 2
        right = year + _BAR_WIDTH / 2
        corners.append([(left, 0), (left, height), (right, height), (right, 0)])
    axis.add_collection(PolyCollection(corners, facecolors=tint, linewidths=0, zorder=0.9, label=label))
    axis.autoscale_view()


def from_zero(axis: Axes, values: pd.Series) -> None:
    """Start a positive quantity's axis at zero, and keep one wild limit from flattening the rest."""
    values = values[np.isfinite(values)]
    if values.empty or values.min() < 0 or values.max() == 0:
        return
    axis.set_ylim(0, min(axis.get_ylim()[1], 3 * values.max()))
    if values.max() >= 1e4:
        axis.yaxis.set_major_formatter(EngFormatter(sep=""))


def log_scale(axis: Axes) -> None:
    """A y axis for values that are drawn as log10, labelled with the values themselves.

    matplotlib's own log axis has no label at all within one power of ten, and is slow to lay out.
    """
    low, high = axis.get_ylim()
    if not -300 < low < high < 300:
        return
    if high - low > 1.8:
        ticks = np.array(MaxNLocator(4, integer=True).tick_values(low, high))
    elif high - low > 0.75:
        powers = np.arange(math.floor(low), math.ceil(high))
        ticks = (powers[:, None] + np.log10([1, 2, 5])).ravel()
    else:
        values = np.array(MaxNLocator(4, steps=[1, 2, 5, 10]).tick_values(10**low, 10**high))
        ticks = np.log10(values[values > 0])
    ticks = ticks[(ticks >= low) & (ticks <= high)]
    large = EngFormatter(sep="")
    labels = [large(float(f"{value:.3g}")) if value > 999 else f"{value:.3g}" for value in 10.0**ticks]
    axis.set_yticks(ticks, labels)


def move_legends_off_the_data(figure: Figure) -> None:
    """A legend that holds for every panel goes under the figure, and any other under its own panel."""
    with_legends = [axis for axis in figure.axes if axis.get_legend() is not None]
    entries = {axis: _taken_legend(axis) for axis in with_legends}
    distinct = {tuple(labels) for _, labels in entries.values()}
    width = figure.get_figwidth()
    if len(distinct) == 1 and not figure.legends:
        handles, labels = entries[with_legends[0]]
        if labels:
            figure.legend(handles, labels, loc="outside lower center", ncols=_legend_columns(labels, width))
        return
    for axis, (handles, labels) in entries.items():
        if not labels:
            continue
        inches_down = 0.45 if axis.get_xlabel() else 0.25
        under = axis.transAxes + ScaledTranslation(0, -inches_down, figure.dpi_scale_trans)
        columns = _legend_columns(labels, 1.1 * width * axis.get_position().width)
        axis.legend(handles, labels, loc="upper center", bbox_to_anchor=(0.5, 0), bbox_transform=under, ncols=columns)


def _taken_legend(axis: Axes) -> tuple[list[Any], list[str]]:
    legend: Any = axis.get_legend()
    legend.remove()
    return legend.legend_handles, [text.get_text() for text in legend.get_texts()]


def _legend_columns(labels: Sequence[str], inches: float) -> int:
    widest = max(map(len, labels)) + _LEGEND_KEY_CHARACTERS
    most = max(int(inches * _LEGEND_CHARACTERS_PER_INCH / widest), 1)
    rows = math.ceil(len(labels) / most)
    return math.ceil(len(labels) / rows)


def age_label(age: int, last: int | None) -> str:
    """`last` is the plus group, if there is one."""
    return f"Age {age}+" if age == last else f"Age {age}"


def by_age_and_year(figure: Figure, table: pd.DataFrame, title: str) -> None:
    """A panel for each age, with a line for each quarter if there are several."""
    ages = table[table["estimate"] > 0]["age"].unique()
    if table["low"].notna().any():
        title += " with 95% limits"
    if "quarter" not in table:
        table = table.assign(quarter=0)
    for age, axis in zip(ages, small_panels(figure, len(ages), title), strict=True):
        own = table[table["age"] == age]
        for number, (quarter, rows) in enumerate(own.groupby("quarter")):
            band(axis, rows, colour(number), f"quarter {quarter}")
            axis.scatter(rows["year"], rows["estimate"], 12, colour(number))
        if own["quarter"].nunique() > 1:
            axis.legend()
        axis.set_title(age_label(age, table["age"].max()))
        whole_ticks(axis.xaxis)
        from_zero(axis, own["estimate"])
