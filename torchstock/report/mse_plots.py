"""A strategy evaluation: the grid's map, the trade-offs, and single paths within their bands."""

from __future__ import annotations

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, MaxNLocator, PercentFormatter

from torchstock.report.style import ACCENT, band, colour, from_zero, title_of
from torchstock.studies.study import Study

_INK = "#222222"
_USUAL_RISK = 0.05
_MOST_ROWS_OF_PATHS = 4
_MOST_MAPS = 2
_MOST_LABELLED_CELLS = 80
_MOST_NAMES = 12
_MARKERS = "os^Dv"
_KILO = EngFormatter(sep="", places=1)


def _best(table: pd.DataFrame, highest_risk: float) -> pd.DataFrame:
    """Its row, or none. In a search, only the rules with all the replicates can win."""
    within = table[(table["risk3"] <= highest_risk) & (table["replicates"] == table["replicates"].max())]
    return within.nlargest(1, "catch")


def draw_map(axis: Axes, table: pd.DataFrame, settings: list[str], quantity: str, highest_risk: float) -> None:
    """One cell for each pair of two settings. Rules over the risk are hatched, and the best has a frame."""
    across, up = settings
    values = table.pivot(index=up, columns=across, values=quantity)
    risks = table.pivot(index=up, columns=across, values="risk3").to_numpy()
    is_risk = quantity == "risk3"
    shades = {"cmap": "Oranges", "vmin": 0, "vmax": 4 * highest_risk} if is_risk else {"cmap": "Blues"}
    image = axis.imshow(values, origin="lower", aspect="auto", alpha=0.7, **shades)
    is_labelled = values.size <= _MOST_LABELLED_CELLS
    if not is_labelled:
        axis.figure.colorbar(image, ax=axis, format=PercentFormatter(1) if is_risk else EngFormatter(sep=""))

    def frame(row: int, column: int, **style: object) -> None:
        axis.fill_between([column - 0.5, column + 0.5], row - 0.5, row + 0.5, facecolor="none", **style)  # type: ignore[arg-type]

    for (row, column), value in np.ndenumerate(values.to_numpy()):
        if risks[row, column] > highest_risk:
            frame(row, column, hatch="//", edgecolor="#00000030", linewidth=0)
        if is_labelled and np.isfinite(value):
            axis.text(column, row, f"{value:.1%}" if is_risk else _KILO(value), ha="center", va="center", fontsize=8)
    for best in _best(table, highest_risk).to_dict("records"):
        frame(list(values.index).index(best[up]), list(values.columns).index(best[across]), edgecolor=ACCENT, lw=2)
    for own, labels in ((axis.xaxis, values.columns), (axis.yaxis, values.index)):
        shown = range(0, len(labels), 1 + len(labels) // 9)
        own.set_ticks(shown, [f"{labels[place]:g}" for place in shown])
    axis.set(xlabel=across, ylabel=up)
    axis.grid(False)


def _trade_offs(axes: list[Axes], table: pd.DataFrame, highest_risk: float) -> None:
    procedures = table["procedure"].unique().tolist()
    models = table["operating"].unique().tolist()
    titles = {"risk3": "Risk 3", "iav": "Yearly change in catch", "ssb": "SSB"}
    for axis, (quantity, title) in zip(axes, titles.items(), strict=True):
        for (model, name), own in table.groupby(["operating", "procedure"], sort=False):
            marker = _MARKERS[models.index(model) % len(_MARKERS)]
            label = str(name) if len(models) == 1 else f"{name} on {model}"
            axis.scatter(own[quantity], own["catch"], 24, colour(procedures.index(name)), marker=marker, label=label)
        axis.set(title=f"Catch against {title[0].lower() + title[1:] if quantity != 'ssb' else title}", xlabel=title)
        axis.xaxis.set_major_formatter(EngFormatter(sep="") if quantity == "ssb" else PercentFormatter(1))
        axis.xaxis.set_major_locator(MaxNLocator(5))
        axis.yaxis.set_major_formatter(EngFormatter(sep=""))
    axes[0].axvline(highest_risk, color=_INK, linestyle=":")
    if len(procedures) * len(models) <= _MOST_NAMES:
        axes[0].legend()


def _of_rule(table: pd.DataFrame, keys: dict[str, object]) -> pd.DataFrame:
    return table[(table[list(keys)] == pd.Series(keys)).all(axis=1)]


def _paths(axes: list[Axes], study: Study, keys: dict[str, object]) -> None:
    years = _of_rule(study.tables["years"], keys)
    paths = _of_rule(study.tables["paths"], keys)
    for axis, quantity in zip(axes, ("ssb", "catch", "fbar"), strict=True):
        own = years[years["quantity"] == quantity]
        band(axis, own)
        for number, (_, path) in enumerate(paths.groupby("replicate"), 1):
            axis.plot(path["year"], path[quantity], color=colour(number), linewidth=0.7)
        axis.set_title(title_of(quantity))
        axis.xaxis.set_major_locator(MaxNLocator(5, integer=True, steps=[1, 2, 5, 10]))
        from_zero(axis, own["estimate"])
    stated = _of_rule(study.tables["assumptions"], {"operating": keys["operating"], "assumption": "blim"})
    axes[0].axhline(float(stated["is"].iloc[0]), color=_INK, linestyle=":")
    model, procedure, *values = keys.items()
    described = ", ".join(f"{name} {value:g}" for name, value in values)
    axes[0].set_ylabel(f"{procedure[1]} on {model[1]}\n{described}".strip(), fontweight="bold")


def draw(figure: Figure, study: Study) -> None:
    """Of the last period, or of a search's own. With a grid, the paths are those of each procedure's best rule."""
    table = study.tables["statistics"]
    search = study.tables.get("search")
    period = table["period"].iloc[-1] if search is None else search["period"].iloc[0]
    highest_risk = _USUAL_RISK if search is None else search["highest_risk"].iloc[0]
    table = table[table["period"] == period]
    keys = table.columns[: table.columns.tolist().index("period")].tolist()
    varied = [setting for setting in keys[2:] if table[setting].nunique() > 1]

    groups = dict(iter(table.groupby(["operating", "procedure"], sort=False)))
    mapped = list(groups.items())[:_MOST_MAPS] if len(varied) == 2 else []
    shown = [pd.concat([_best(own, highest_risk), own.nsmallest(1, "risk3")]).iloc[0] for own in groups.values()]
    shown = shown[:_MOST_ROWS_OF_PATHS]
    count = len(mapped) + 1 + len(shown)
    figure.set_size_inches(13, 3 * count + 0.8)
    rows = iter(figure.subplots(count, 3, squeeze=False).tolist())
    title = f"Strategy evaluation: statistics of the period {period}; paths with their median and central 90%"
    if mapped:
        title += f"\nHatched rules have a risk over {highest_risk:.0%}; the frame marks the highest catch of the others"
    if len(shown) < len(groups):
        title += f"\nThe paths are of the first {len(shown)} of {len(groups)}"
    figure.suptitle(title, fontweight="bold", x=0.01, ha="left")

    for (model, name), own in mapped:
        for axis, quantity in zip(next(rows), ("catch", "risk3", "ssb"), strict=True):
            draw_map(axis, own, varied, quantity, highest_risk)
            axis.set_title(f"{'Risk 3' if quantity == 'risk3' else title_of(quantity)}: {name} on {model}")
    _trade_offs(next(rows), table, highest_risk)
    for row in shown:
        _paths(next(rows), study, row[keys].to_dict())
