"""Any fit beside the observations that it was made from, with a panel for each fleet and age."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from torchstock.data.axes import NO_AGE
from torchstock.errors import InputError
from torchstock.fitting.result import Fit
from torchstock.report.observations import fitted_values, is_logged
from torchstock.report.style import ACCENT, MAIN, log_scale, page_panels, whole_ticks

MOST_PANELS = 120
_MOST_AGES = 40  # beyond which a fleet's "ages" only number its rows, as those of tags do


class Panel(NamedTuple):
    """`rows` has the columns year, observed and expected."""

    fleet: str
    age: int | None
    rows: pd.DataFrame
    is_logged: bool


def panels_by_fleet(fit: Fit) -> dict[str, list[Panel]]:
    table = fitted_values(fit)
    table = table.assign(is_logged=is_logged(fit.internal.batches[0].model, table))
    found: dict[str, list[Panel]] = {}
    for name, own in table.groupby("fleet", sort=False):
        logged = bool(own["is_logged"].iloc[0])
        if (own["age"] == NO_AGE).all() or own.groupby("age").size().max() == 1 or own["age"].nunique() > _MOST_AGES:
            found[str(name)] = [Panel(str(name), None, own, logged)]
        else:
            found[str(name)] = [Panel(str(name), age, rows, logged) for age, rows in own.groupby("age")]
    if not found:
        raise InputError("the model has no observations with fitted values")
    return found


def draw(figure: Figure, fit: Fit) -> None:
    draw_panels(figure, [panel for own in panels_by_fleet(fit).values() for panel in own])


def draw_panels(figure: Figure, panels: list[Panel]) -> None:
    is_one_fleet = len({panel.fleet for panel in panels}) == 1
    title = "observed (points) and fitted (lines)"
    title = f"{panels[0].fleet}: {title}" if is_one_fleet else title.capitalize()
    if all(panel.is_logged for panel in panels):
        title += ", on a log scale"
    if len(panels) > MOST_PANELS:
        title += f"; the first {MOST_PANELS} of {len(panels)} panels"
        panels = panels[:MOST_PANELS]
    columns = 2 if len(panels) in (2, 4) else 3 if len(panels) <= 9 or not is_one_fleet else 4
    axes = page_panels(figure, len(panels), title, columns, 2.6 if len(panels) <= 2 else 1.9)
    for axis, panel in zip(axes, panels, strict=True):
        _draw_panel(axis, panel)
        if panel.age is None:
            axis.set_title("" if is_one_fleet else panel.fleet)
        else:
            axis.set_title(f"Age {panel.age}" if is_one_fleet else f"{panel.fleet[-28:]}, age {panel.age}")


def _draw_panel(axis: Axes, panel: Panel) -> None:
    rows = panel.rows
    base = math.log(10) if panel.is_logged else 1.0
    is_series = rows["year"].is_unique
    axis.plot(rows["year"], rows["expected"] / base, "-" if is_series else "_", color=MAIN, linewidth=1.3)
    observed = rows["observed"].where(np.isfinite(rows["observed"]))
    axis.plot(rows["year"], observed / base, "o", color=ACCENT, markersize=3, markeredgewidth=0)
    whole_ticks(axis.xaxis, 4)
    if panel.is_logged:
        log_scale(axis)
    else:
        axis.yaxis.set_major_locator(MaxNLocator(4))
        axis.set_ylabel("model's scale")
