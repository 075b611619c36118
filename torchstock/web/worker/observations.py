"""The data as they were read, drawn before any fit."""

from __future__ import annotations

import warnings
from pathlib import Path

import matplotlib as mpl
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatter, MaxNLocator

from torchstock.data.axes import NO_AGE
from torchstock.data.stock import Stock
from torchstock.engine.batched import to_numpy
from torchstock.fitting.model import Model
from torchstock.report.style import STYLE, small_panels
from torchstock.web.worker.confinement import confined
from torchstock.web.worker.locating import locate
from torchstock.web.worker.showing import encoded_png
from torchstock.workflow.building import build

_MOST_PANELS = 15

_Panel = tuple[str, pd.DataFrame, bool]
"""A title, a table of year by age, and whether its axis is logarithmic."""


def _of_stock(stock: Stock) -> list[_Panel]:
    panels = [(fleet.name, fleet.values.where(fleet.values > 0), True) for fleet in stock.fleets]
    biology = {"Stock weight": stock.stock_weight, "Maturity": stock.maturity}
    biology["Natural mortality"] = stock.natural_mortality
    biology |= {f"Weight in {fleet.name}": fleet.catch_weight for fleet in stock.catches}
    return panels + [(title, table, False) for title, table in biology.items() if table is not None]


def _of_model(model: Model) -> list[_Panel]:
    table = model.observation_table().assign(observed=to_numpy(model.observed)[0])
    return [
        (f"{fleet} (log)", own.pivot_table(index="year", columns="age", values="observed"), False)
        for fleet, own in table.groupby("fleet", sort=False)
    ]


def draw(folder: Path) -> str:
    """A PNG file, in base 64."""
    with confined(folder), warnings.catch_warnings(action="ignore"):
        located = locate(folder)
        built = build(located.path, located.options)
    panels = _of_stock(built.stocks[0]) if built.stocks else _of_model(built.models[0])
    title = f"The data of {built.models[0].labels[0]}"
    if len(panels) > _MOST_PANELS:
        title += f": the first {_MOST_PANELS} of {len(panels)} tables"
    panels = panels[:_MOST_PANELS]
    ages = sorted({age for _, table, _ in panels for age in table.columns} - {NO_AGE})
    colours = {age: mpl.colormaps["viridis"](0.9 * place / len(ages)) for place, age in enumerate(ages)}

    with mpl.rc_context(STYLE):
        figure = Figure(layout="constrained")
        lines = {}
        for axis, (name, table, is_log) in zip(small_panels(figure, len(panels), title, 2.6), panels, strict=True):
            for age, values in table.items():
                (lines[age],) = axis.plot(values, ".-", color=colours.get(age, "C0"), linewidth=1, markersize=3)
            axis.set(title=name, yscale="log" if is_log else "linear")
            axis.xaxis.set_major_locator(MaxNLocator(5, integer=True, steps=[1, 2, 5, 10]))
            if is_log:
                # The usual labels are formulas, which the style switches off.
                axis.yaxis.set_major_formatter("{x:,.10g}")
                axis.yaxis.set_minor_formatter(LogFormatter(minor_thresholds=(1, 0.4)))
        if ages:
            figure.legend([lines[age] for age in ages], list(map(str, ages)), title="Age", loc="outside right upper")
    return encoded_png(figure)
