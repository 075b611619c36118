"""The figure of one biomass fit: trajectories, the production curve, the Kobe plot and the region of (Bmsy, Fmsy)."""

from __future__ import annotations

import contextlib

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from torchstock.advice._project import equilibrium
from torchstock.engine.batched import to_numpy
from torchstock.errors import InputError
from torchstock.fitting.result import Fit
from torchstock.report.style import ACCENT, MAIN, band, colour, from_zero, panels, title_of
from torchstock.studies._compare import ellipse
from torchstock.studies.study import Study

_TRAJECTORIES = ("biomass", "abundance", "f", "catch", "eaten")
_REFERENCES = {"biomass": "bmsy", "abundance": "bmsy", "f": "fmsy", "catch": "msy"}
_VERDICTS = {"pass": "#bfe3c0", "warning": "#f7e59b", "fail": "#f2b8b0"}
_YEARS_BEFORE = 10  # of an index, shown before the first that is predicted
_KOBE = {(0, 0): "#f7e59b", (1, 0): "#bfe3c0", (0, 1): "#f2b8b0", (1, 1): "#f9d3a5"}


def draw(figure: Figure, fit: Fit) -> None:
    series, points = fit.series(), fit.quantities().set_index("quantity")
    shown = [name for name in _TRAJECTORIES if name in series["quantity"].unique()]
    extras = (
        [_production, *[_kobe, _region] * ("b_over_bmsy" in series["quantity"].unique())] if fit.converged[0] else []
    )
    title = f"{fit.members[0]}{'' if fit.converged[0] else ' (NOT CONVERGED)'}: estimates and 95% limits"
    count = len(shown) + len(extras)
    axes = panels(figure, count, title, 3 if count > 4 else 2)
    for axis, quantity in zip(axes, shown, strict=False):
        own = series[series["quantity"] == quantity]
        band(axis, own)
        _observations(axis, fit, quantity)
        if _REFERENCES.get(quantity) in points.index:
            axis.axhline(
                points["estimate"][_REFERENCES[quantity]], color=ACCENT, linestyle="--", linewidth=1, label="at MSY"
            )
        from_zero(axis, own["estimate"])
        axis.set_title(title_of(quantity))
        axis.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
        if axis.get_legend_handles_labels()[0]:
            axis.legend()
    for axis, extra in zip(axes[len(shown) :], extras, strict=True):
        extra(axis, fit, series, points)


def _observations(axis: Axes, fit: Fit, quantity: str) -> None:
    """Catches as they are, and indices divided by their catchability."""
    model = fit.model
    table = model.observation_table().assign(value=to_numpy(model.observed)[0])
    theta = {name: to_numpy(value)[0] for name, value in model.theta.unpack().items()}
    names = [name for name, _ in model.structure().get("indices", ())]
    log_q = dict(zip(names, theta.get("logq", theta.get("log_q", ())), strict=True))
    kind = {"biomass": "index", "abundance": "index", "catch": "catch"}.get(quantity)
    for number, (fleet, own) in enumerate(table[table["kind"] == kind].groupby("fleet", sort=False)):
        axis.plot(
            own["year"], np.exp(own["value"] - log_q.get(fleet, 0)), ".", color=colour(number + 1), label=str(fleet)
        )


def _production(axis: Axes, fit: Fit, series: pd.DataFrame, points: pd.DataFrame) -> None:
    curve = equilibrium(fit)
    axis.plot(curve["biomass"], curve["yield"], color=MAIN)
    if "msy" in points.index:
        axis.plot(points["estimate"]["bmsy"], points["estimate"]["msy"], "^", color=ACCENT, label="MSY")
        axis.legend()
    axis.set(title="Production curve", xlabel="biomass", ylabel="equilibrium yield")


def _kobe(axis: Axes, fit: Fit, series: pd.DataFrame, points: pd.DataFrame) -> None:
    path = series.pivot(index="year", columns="quantity", values="estimate")[["b_over_bmsy", "f_over_fmsy"]].dropna()
    path = path[path.index <= np.ceil(fit.model.observation_table()["year"].max())]
    ends = np.maximum(1.15 * path.max().fillna(0).to_numpy(), 2)
    for (above_b, above_f), tint in _KOBE.items():
        axis.fill_between(
            (1, ends[0]) if above_b else (0, 1), *((1, ends[1]) if above_f else (0, 1)), color=tint, linewidth=0
        )
    axis.plot(*path.to_numpy().T, ".-", color="#222222", linewidth=1)
    for year, position in path.iloc[[0, -1] if len(path) else []].iterrows():
        axis.annotate(f"{year}", tuple(position), xytext=(4, 4), textcoords="offset points")
    axis.set(title="Kobe plot", xlabel="B / Bmsy", ylabel="F / Fmsy", xlim=(0, ends[0]), ylim=(0, ends[1]))


def _region(axis: Axes, fit: Fit, series: pd.DataFrame, points: pd.DataFrame) -> None:
    axis.set(title="95% region of the reference points", xlabel="Bmsy", ylabel="Fmsy")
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
