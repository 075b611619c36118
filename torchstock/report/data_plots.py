"""Any fit beside the observations that it was made from."""

from __future__ import annotations

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from torchstock.engine.batched import to_numpy
from torchstock.errors import InputError
from torchstock.fitting.at_age import expected_observations
from torchstock.fitting.result import Fit
from torchstock.report.style import colour, panels

_MOST_PANELS, _MOST_LABELS = 12, 12


def fitted_values(fit: Fit) -> pd.DataFrame:
    """Each observation and its expected value given the estimated states, on the scale of the model's `observed`."""
    if len(fit) != 1:
        raise InputError("the fit to the data is of a single member; pick one, as in fit[0]")
    model = fit.model
    table = model.observation_table()
    expected = expected_observations(model)
    table = table.assign(observed=to_numpy(model.observed)[0], expected=to_numpy(expected)[0])
    return table[np.isfinite(table["expected"])]


def draw(figure: Figure, fit: Fit) -> None:
    fleets = list(fitted_values(fit).groupby("fleet", sort=False))[:_MOST_PANELS]
    axes = panels(figure, max(len(fleets), 1), "Observations (points) and fitted values (lines), on the log scale")
    for axis, (fleet, own) in zip(axes, fleets, strict=False):
        for age, rows in own.groupby("age"):
            tint = colour(max(int(age), 0))
            axis.plot(rows["year"], rows["expected"], color=tint, linewidth=1.1, label=str(age))
            axis.scatter(rows["year"], rows["observed"], 8, tint)
        axis.set_title(str(fleet))
        axis.xaxis.set_major_locator(MaxNLocator(6, integer=True))
        if 1 < own["age"].nunique() <= _MOST_LABELS:
            axis.legend(title="Age", loc="center left", bbox_to_anchor=(1, 0.5), handlelength=1)
