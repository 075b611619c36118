"""The figure of one biomass fit, and those of the hindcast and the checklist."""

from __future__ import annotations

import contextlib
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from torchstock.advice._project import equilibrium
from torchstock.engine.batched import to_numpy
from torchstock.errors import InputError
from torchstock.fitting.coverage import in_brief
from torchstock.fitting.result import Fit
from torchstock.fitting.timed import HasObservationTimes
from torchstock.report.annotations import Annotations
from torchstock.report.style import ACCENT, MAIN, band, colour, from_zero, panels, title_of
from torchstock.report.summary_plots import draw_kobe, status_of
from torchstock.studies._compare import ellipse
from torchstock.studies.study import Study

_TRAJECTORIES = ("biomass", "abundance", "f", "catch", "eaten")
_REFERENCES = {"biomass": "bmsy", "abundance": "bmsy", "f": "fmsy", "catch": "msy"}
_VERDICTS = {"pass": "#bfe3c0", "warning": "#f7e59b", "fail": "#f2b8b0"}
_YEARS_BEFORE = 10  # of an index, shown before the first that is predicted
_OBSERVED_KINDS = {"biomass": "index", "abundance": "index", "catch": "catch", "f": "effort"}


def draw(figure: Figure, fit: Fit) -> None:
    series = fit.series()
    points = fit.quantities().set_index("quantity")
    present = set(series["quantity"])
    shown = [name for name in _TRAJECTORIES if name in present]
    extras = []
    if fit.converged[0]:
        extras = [_production, _kobe, _region] if "b_over_bmsy" in present else [_production]
    name = fit.members[0] if fit.converged[0] else f"{fit.members[0]} (NOT CONVERGED)"
    count = len(shown) + len(extras)
    axes = panels(figure, count, f"{name}: estimates and 95% limits", 3 if count > 4 else 2)
    for axis, quantity in zip(axes, shown, strict=False):
        own = series[series["quantity"] == quantity]
        band(axis, own)
        _observations(axis, fit, quantity)
        _reference(axis, _REFERENCES.get(quantity), series, points)
        from_zero(axis, own["estimate"])
        axis.set_title(title_of(quantity))
        axis.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
        handles, _ = axis.get_legend_handles_labels()
        if handles:
            axis.legend()
    for axis, extra in zip(axes[len(shown) :], extras, strict=True):
        extra(axis, fit, series, points)


def _reference(axis: Axes, name: str | None, series: pd.DataFrame, points: pd.DataFrame) -> None:
    """By year, where productivity changes."""
    style: dict[str, Any] = {"color": ACCENT, "linestyle": "--", "linewidth": 1, "label": "at MSY"}
    by_year = series[series["quantity"] == f"{name}_by_year"]
    if len(by_year):
        axis.plot(by_year["year"], by_year["estimate"], **style)
    elif name in points.index:
        axis.axhline(points["estimate"][name], **style)


def _observations(axis: Axes, fit: Fit, quantity: str) -> None:
    """Catches per year, and indices and efforts in the units of what they measure."""
    model = fit.model
    table = model.observation_table().assign(value=np.exp(to_numpy(model.observed)[0]))
    if isinstance(model, HasObservationTimes):
        lengths = model.observation_lengths()
        table["value"] /= np.where(lengths > 0, lengths, 1)
    theta = {name: to_numpy(value)[0] for name, value in model.theta.unpack().items()}
    names = [name for name, _ in model.structure().get("indices", ())]
    log_q = dict(zip(names, theta.get("logq", theta.get("log_q", ())), strict=True))
    if "logqf" in theta:
        log_q["effort"] = -theta["logqf"]
    own_kind = table[table["kind"] == _OBSERVED_KINDS.get(quantity)]
    for number, (fleet, own) in enumerate(own_kind.groupby("fleet", sort=False)):
        scaled = own["value"] / np.exp(log_q.get(fleet, 0))
        axis.plot(own["year"], scaled, ".", color=colour(number + 1), label=str(fleet))


def _production(axis: Axes, fit: Fit, series: pd.DataFrame, points: pd.DataFrame) -> None:
    curve = equilibrium(fit)
    axis.plot(curve["biomass"], curve["yield"], color=MAIN)
    if "msy" in points.index:
        axis.plot(points["estimate"]["bmsy"], points["estimate"]["msy"], "^", color=ACCENT, label="MSY")
        axis.legend()
    axis.set(title="Production curve", xlabel="biomass", ylabel="equilibrium yield")


def _kobe(axis: Axes, fit: Fit, series: pd.DataFrame, points: pd.DataFrame) -> None:
    axis.set_title("Kobe plot")
    draw_kobe(axis, status_of(fit, Annotations()))


def _region(axis: Axes, fit: Fit, series: pd.DataFrame, points: pd.DataFrame) -> None:
    held = in_brief("ellipse", fit.model)
    axis.set(title=f"95% region of the reference points{held}", xlabel="Bmsy", ylabel="Fmsy")
    axis.plot(points["estimate"]["bmsy"], points["estimate"]["fmsy"], "^", color=ACCENT)
    with contextlib.suppress(InputError):  # there is none if one of the two is held fixed
        outline = ellipse(fit).tables["outline"]
        axis.fill(outline["x"], outline["y"], color=MAIN, alpha=0.25)


def _hindcast(figure: Figure, study: Study) -> None:
    """An index by age is drawn as the geometric mean of the ages that were predicted in every peel."""
    assert study.base is not None
    model = study.base.model
    cells = model.observation_table().assign(value=to_numpy(model.observed)[0])
    scores = study.table
    axes = panels(figure, len(scores), "Hindcast: a MASE under 1 beats carrying the last value forward")
    for axis, fleet, mase in zip(axes, scores["fleet"], scores["mase"], strict=True):
        own = study.tables["predictions"].query("fleet == @fleet").dropna(subset="error")
        ages = own.pivot_table("error", "peel", "age").dropna(axis=1).columns
        own = own[own["age"].isin(ages)]
        axis.set_title(f"{fleet}: MASE {mase:.2f}" if np.isfinite(mase) else f"{fleet}: nothing to predict")
        if own.empty:
            continue
        is_shown = (cells["fleet"] == fleet) & cells["age"].isin(ages)
        history = cells[is_shown].pivot_table("value", "year", "age").dropna().mean(axis=1)
        history = history[history.index >= own["year"].min() - _YEARS_BEFORE]
        means = np.log(own.set_index("year")[["predicted", "naive"]]).groupby("year").mean()
        axis.plot(history.index, np.exp(history), ".-", color="#222222", linewidth=1, label="observed")
        axis.plot(means.index, np.exp(means["predicted"]), "o", color=ACCENT, label="predicted")
        axis.plot(means.index, np.exp(means["naive"]), "x", color=MAIN, label="last value")
        axis.set_ylabel("index" if len(ages) == 1 else "geometric mean over ages")
        axis.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
        axis.legend()


def _checklist(figure: Figure, study: Study) -> None:
    table = study.table
    (axis,) = panels(figure, 1, "Acceptance checklist")
    figure.set_size_inches(10, 0.3 * len(table) + 1)
    axis.set(xlim=(0, 1), ylim=(len(table), -1))
    axis.set_axis_off()
    for place, row in enumerate(table.to_dict("records")):
        tint = _VERDICTS.get(row["verdict"], "#e5e5e5")
        axis.text(0, place, row["verdict"], va="center", bbox={"facecolor": tint, "linewidth": 0, "pad": 2})
        axis.text(0.09, place, row["check"], va="center")
        axis.text(0.62, place, "" if np.isnan(row["value"]) else f"{row['value']:.3g}", va="center", ha="right")
        axis.text(0.65, place, row["criterion"], va="center", color="#555555", fontsize=9)


VIEWS = {"fit": draw}
DRAWERS = {"hindcast": _hindcast, "checklist": _checklist}
