"""A fit's results by age: N and F, selectivity, and recruits against their parents."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter

from torchstock.engine.batched import to_numpy
from torchstock.errors import InputError
from torchstock.fitting.at_age import ALL_FLEETS
from torchstock.fitting.result import Fit
from torchstock.models.age.recruitment import CURVES
from torchstock.models.sam.model import SAM
from torchstock.report.annotations import Annotations
from torchstock.report.observations import single_model
from torchstock.report.style import (
    ACCENT,
    INK,
    colour_bar,
    from_zero,
    log_scale,
    ordered_colours,
    page_panels,
    whole_ticks,
)
from torchstock.report.summary_plots import reference_lines

_MOST_PARTS = 12
_FEWEST_SHOWN = 1e-7  # of the largest number; Gadget has ages that are all but empty


def tables_at_age(fit: Fit, quantity: str) -> dict[str, pd.DataFrame]:
    """[year, age] by fleet or stock. That of all fleets together is under `ALL_FLEETS`."""
    single_model(fit, "a plot by age")
    frames = fit.internal.age_frames()
    found = {part: frame.droplevel("member") for (own, part), frame in frames.items() if own == quantity}
    if not any(table.notna().any(axis=None) for table in found.values()):
        raise InputError("this fit has no results by age")
    return found


def _lines_by_age(axis: Axes, table: pd.DataFrame) -> None:
    for age, tint in zip(table.columns, ordered_colours(table.shape[1]), strict=True):
        axis.plot(table.index, table[age], color=tint, linewidth=1.3)
    whole_ticks(axis.xaxis)


def numbers_and_f(figure: Figure, fit: Fit, annotations: Annotations | None = None) -> None:
    stocks = list(tables_at_age(fit, "n").items())[:_MOST_PARTS]
    mortalities = tables_at_age(fit, "f")
    axes = page_panels(figure, 2 * len(stocks), "Numbers and fishing mortality at age", 2, 3.2)
    for (stock, numbers), left, right in zip(stocks, axes[::2], axes[1::2], strict=True):
        of_stock = f", {stock}" if stock else ""
        _lines_by_age(left, np.log10(numbers.where(numbers > _FEWEST_SHOWN * numbers.max(axis=None))))
        log_scale(left)
        left.set(title=f"N on 1 January{of_stock}", ylabel=(annotations or Annotations()).unit_of("recruitment"))
        _lines_by_age(right, mortalities[stock])
        right.set(title=f"F{of_stock}", ylabel="per year", ylim=(0, None))
        colour_bar(right, numbers.columns[0], numbers.columns[-1], "age")


def selectivity(figure: Figure, fit: Fit) -> None:
    tables = list(tables_at_age(fit, "selection").items())[:_MOST_PARTS]
    has_fbar = "fbar" in fit.series()["quantity"].to_numpy()
    axes = page_panels(figure, len(tables), "Selectivity in each year; the last is in red", 3, 3.2)
    for axis, (part, table) in zip(axes, tables, strict=True):
        for year, tint in zip(table.index, ordered_colours(len(table)), strict=True):
            axis.plot(table.columns, table.loc[year], color=tint, linewidth=0.8, alpha=0.7)
        axis.plot(table.columns, table.iloc[-1], "o-", color=ACCENT, linewidth=2, markersize=4)
        axis.set(xlabel="age", ylabel="F over Fbar" if has_fbar else "F over its highest", ylim=(0, None))
        if len(tables) > 1:
            axis.set_title("All fleets" if part == ALL_FLEETS else part)
        whole_ticks(axis.xaxis, 13)
    years = tables[0][1].index
    colour_bar(axes, years[0], years[-1], "year")


def spawners_and_recruits(fit: Fit) -> pd.DataFrame:
    """By year class, the SSB of its parents, and its recruitment with limits."""
    model = single_model(fit, "a stock-recruit plot")
    series = fit.series()
    if not hasattr(model, "ages") or not {"ssb", "recruitment"} <= set(series["quantity"]):
        raise InputError("a stock-recruit plot needs a model by age, with an SSB")
    ssb = fit.series("ssb").set_index("year")["estimate"]
    recruits = fit.series("recruitment").set_index("year")[["estimate", "low", "high"]]
    recruits.index = recruits.index - model.ages[0]
    pairs = recruits.join(ssb.rename("ssb"), how="inner").dropna(subset=["estimate", "ssb"])
    if pairs.empty:
        raise InputError("no year class has both its parents and its recruits within the fit")
    return pairs


@torch.no_grad()
def _own_curve(model: Any, ssb: np.ndarray) -> tuple[str, np.ndarray] | None:
    if not isinstance(model, SAM) or model.design.recruitment not in CURVES:
        return None
    parameters = model.theta.unpack()["rec_pars"][0]
    logs = CURVES[model.design.recruitment].function(parameters.new_tensor(ssb).log(), *parameters)
    return model.design.recruitment, to_numpy(logs.exp())


def stock_recruit(figure: Figure, fit: Fit, annotations: Annotations | None = None) -> None:
    annotations = annotations or Annotations()
    pairs = spawners_and_recruits(fit)
    model = fit.internal.batches[0].model
    (axis,) = page_panels(figure, 1, "Stock and recruitment", 1, 4.2)
    axis.vlines(pairs["ssb"], pairs["low"], pairs["high"], color="0.75", linewidth=0.8)
    axis.scatter(pairs["ssb"], pairs["estimate"], 30, ordered_colours(len(pairs)), zorder=3)
    last = pairs.iloc[-1]
    ring = {"markersize": 11, "markerfacecolor": "none", "color": ACCENT}
    axis.plot(last["ssb"], last["estimate"], "o", label=f"year class {pairs.index[-1]}", **ring)  # type: ignore[arg-type]
    grid = np.linspace(0, 1.05, 106)[1:] * pairs["ssb"].max()
    curve = _own_curve(model, grid)
    if curve is not None:
        axis.plot(grid, curve[1], color=INK, label=f"the model's curve ({curve[0]})")
    reference_lines(axis, annotations.lines_on("ssb"), is_vertical=True)
    axis.set_xlabel(f"SSB ({annotations.unit_of('ssb')})")
    axis.set_ylabel(f"Recruits at age {model.ages[0]} ({annotations.unit_of('recruitment')})")  # type: ignore[index]
    axis.set_xlim(left=0)
    if pairs["ssb"].max() >= 1e4:
        axis.xaxis.set_major_formatter(EngFormatter(sep=""))
    from_zero(axis, pairs["estimate"])
    colour_bar(axis, pairs.index[0], pairs.index[-1], "year class")
    axis.legend()


VIEWS: dict[str, Callable[..., None]] = {
    "at-age": numbers_and_f,
    "selectivity": selectivity,
    "stock-recruit": stock_recruit,
}
