"""Feeding patterns, and the power to detect them."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from matplotlib.figure import Figure

from torchstock.fitting.batch import Z95
from torchstock.fitting.result import Fit
from torchstock.report.style import MAIN, band, colour, panels
from torchstock.stomachs.harmonics import meal_hours
from torchstock.studies.study import Study


def draw(figure: Figure, fit: Any) -> None:
    ration = fit.quantities().iloc[0]
    title = f"{ration['estimate']:.3g} prey a day ({ration['low']:.3g} to {ration['high']:.3g})"
    if not fit.converged[0]:
        title += " (NOT CONVERGED)"
    rate, meals = panels(figure, 2, title)
    band(rate, fit.series())
    rate.set_title("Prey per hour, with 95% limits")
    meals.hist(meal_hours(fit.model), range(25), color=MAIN, rwidth=0.9)
    meals.set_title("Back-calculated meals, blurred by their errors")
    for axis in (rate, meals):
        axis.set(xlabel="hour of the day", xlim=(0, 24), xticks=range(0, 25, 3), ylim=(0, None))


def _power(figure: Figure, study: Study) -> None:
    table = study.table
    stomachs = table["stomachs"]
    power, error = panels(figure, 2, "What a sample of stomachs can show")
    power.errorbar(stomachs, table["power"], Z95 * table["power_se"], fmt="o-", label="constant feeding is rejected")
    power.plot(stomachs, table["all_harmonics"], "s-", color=colour(1), label="every harmonic is found")
    power.set(title="Share of the samples", ylim=(0, 1.03))
    power.legend()
    error.plot(stomachs, table["mean_error"], "o-", color=MAIN)
    error.set(title="Mean absolute error, in prey per hour", ylim=(0, None))
    for axis in (power, error):
        axis.set(xlabel="stomachs", xlim=(0, None))


def _pattern(figure: Figure, study: Study) -> None:
    assert isinstance(study.base, Fit)
    draw(figure, study.base)


DRAWERS: dict[str, Callable[[Figure, Study], None]] = {"feeding": _pattern, "feeding-power": _power}


VIEWS = {"fit": draw}
