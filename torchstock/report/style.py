"""What the plots share."""

from __future__ import annotations

import math
from typing import Any

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, MaxNLocator

MAIN = "#1b4f72"
ACCENT = "#c0392b"
COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#7f7f7f", "#6a3d9a"]
STYLE: Any = {
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.titlelocation": "left",
    "axes.titlesize": 11,
    "grid.alpha": 0.25,
    "legend.frameon": False,
    "legend.fontsize": 9,
    "text.parse_math": False,  # a fleet's name may hold a dollar sign
}
_TITLES = {
    "ssb": "Spawning stock biomass",
    "fbar": "Mean fishing mortality (Fbar)",
    "recruitment": "Recruitment",
    "catch": "Catch",
    "biomass": "Biomass",
    "abundance": "Abundance",
    "f": "Fishing rate",
    "b_over_bmsy": "B / Bmsy",
    "f_over_fmsy": "F / Fmsy",
    "mean_b_over_bmsy": "B / Bmsy, mean of the year",
    "mean_f_over_fmsy": "F / Fmsy, mean of the year",
    "harvest_rate": "Catch over biomass",
    "eaten": "Eaten by predators",
    "bmsy": "Bmsy",
    "fmsy": "Fmsy",
    "tsb": "Total stock biomass",
}
_MOST_PANELS = 4


def title_of(quantity: str) -> str:
    return _TITLES.get(quantity, quantity)


def colour(number: int) -> str:
    return COLOURS[number % len(COLOURS)]


def panels(figure: Figure, count: int, title: str, columns: int = 2) -> list[Axes]:
    columns = min(count, columns)
    rows = math.ceil(count / columns)
    figure.set_size_inches(max(5.2 * columns, 7), max(3.2 * rows + 0.5, 4.5))
    figure.suptitle(title, fontweight="bold", x=0.01, ha="left")
    return [figure.add_subplot(rows, columns, place + 1) for place in range(count)]


def series_panels(figure: Figure, table: pd.DataFrame, title: str) -> dict[str, Axes]:
    """A panel by year for each of the table's first quantities."""
    quantities = table["quantity"].unique()[:_MOST_PANELS].tolist()
    axes = dict(zip(quantities, panels(figure, max(len(quantities), 1), title), strict=False))
    for quantity, axis in axes.items():
        axis.set_title(title_of(quantity))
        axis.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    return axes


def band(axis: Axes, table: pd.DataFrame, tint: str = MAIN, label: str | None = None) -> None:
    axis.fill_between(table["year"], table["low"], table["high"], color=tint, alpha=0.18, linewidth=0)
    axis.plot(table["year"], table["estimate"], color=tint, label=label)


def from_zero(axis: Axes, values: pd.Series) -> None:
    """Start a positive quantity's axis at zero, and keep one wild limit from flattening the rest."""
    if len(values := values.dropna()) and values.min() >= 0 and values.max() > 0:
        axis.set_ylim(0, min(axis.get_ylim()[1], 3 * values.max()))
        if values.max() >= 1e4:
            axis.yaxis.set_major_formatter(EngFormatter(sep=""))


def age_label(age: int, last: int) -> str:
    return f"Age {age}{'+' * bool(age == last)}"


def small_panels(figure: Figure, count: int, title: str, height: float = 3.2) -> list[Axes]:
    columns = 2 if count in (2, 4) else 3
    axes = panels(figure, count, title, columns)
    figure.set_size_inches(max(4.2 * min(count, columns), 7), max(height * math.ceil(count / columns) + 0.5, 4.5))
    return axes


def by_age_and_year(figure: Figure, table: pd.DataFrame, title: str) -> None:
    ages = table[table["estimate"] > 0]["age"].unique()
    limits = " with 95% limits" * bool(table["low"].notna().any())
    for age, axis in zip(ages, small_panels(figure, len(ages), title + limits), strict=True):
        own = table[table["age"] == age]
        for number, (quarter, rows) in enumerate(own.groupby(own.get("quarter", [0] * len(own)))):
            band(axis, rows, colour(number), f"quarter {quarter}")
            axis.scatter(rows["year"], rows["estimate"], 12, colour(number))
        if "quarter" in own and own["quarter"].nunique() > 1:
            axis.legend()
        axis.set_title(age_label(age, table["age"].max()))
        axis.xaxis.set_major_locator(MaxNLocator(6, integer=True))
        from_zero(axis, own["estimate"])
