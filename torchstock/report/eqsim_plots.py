"""EqSim: the stock-recruit fits, and yield, SSB and risk against F."""

from __future__ import annotations

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, PercentFormatter

from torchstock.report.style import ACCENT, MAIN, band, colour, from_zero, panels
from torchstock.studies.study import Study

_INK = "#222222"


def _stock_recruit(axis: Axes, study: Study, blim: float) -> None:
    curves = study.tables["recruitment"]
    pairs = study.tables["pairs"]
    axis.fill_between(curves["ssb"], curves["low"], curves["high"], color=MAIN, alpha=0.15, linewidth=0)
    for number, row in enumerate(study.tables["curves"].to_dict("records")):
        axis.plot(curves["ssb"], curves[row["curve"]], color=colour(number), label=f"{row['curve']} {row['share']:.0%}")
    axis.scatter(pairs["ssb"], pairs["recruits"], 12, _INK, zorder=3)
    axis.axvline(blim, color=_INK, linestyle=":", label="Blim")
    axis.set(title="Recruits", xlabel="SSB", xlim=(0, curves["ssb"].max()))
    axis.xaxis.set_major_formatter(EngFormatter(sep=""))
    from_zero(axis, pairs["recruits"])
    axis.legend()


def _against_f(axis: Axes, run: pd.DataFrame, quantity: str, title: str) -> None:
    columns = {"f": "year", quantity: "estimate", f"{quantity}_low": "low", f"{quantity}_high": "high"}
    band(axis, run.rename(columns=columns))
    axis.set(title=title, xlabel="F", xlim=(0, run["f"].max()))
    from_zero(axis, run[quantity])


def _mark(axis: Axes, name: str, f: float, tint: str) -> None:
    if pd.notna(f):
        axis.axvline(f, color=tint, linestyle="--", linewidth=1.2, label=f"{name} = {f:.3f}")


def draw(figure: Figure, study: Study) -> None:
    points = dict(study.table.to_numpy())
    stated = dict(study.tables["assumptions"].to_numpy())
    runs = dict(iter(study.tables["by_f"].groupby("run", sort=False)))
    title = f"EqSim: medians and the central 90%\nRecruitment: {stated['recruitment']}"
    recruits, yields, ssb, risk = panels(figure, 4, title)
    _stock_recruit(recruits, study, points["blim"])

    _against_f(yields, runs["constant F"], stated["yield"], f"{stated['yield'].capitalize()} at a constant F")
    _mark(yields, "Fmsy", points["fmsy"], ACCENT)
    if pd.notna(points["fmsy_lower"] + points["fmsy_upper"]):
        label = f"range {points['fmsy_lower']:.3f} to {points['fmsy_upper']:.3f}"
        yields.axvspan(points["fmsy_lower"], points["fmsy_upper"], color=ACCENT, alpha=0.08, label=label)
    if yields.get_legend_handles_labels()[0]:
        yields.legend()

    _against_f(ssb, runs["constant F"], "ssb", "SSB at a constant F")
    ssb.axhline(points["blim"], color=_INK, linestyle=":", label="Blim")
    ssb.axhline(study.tables["pairs"]["ssb"].max(), color=colour(2), linestyle="-.", label="the highest fitted")
    ssb.legend()

    for number, (name, run) in enumerate(runs.items()):
        risk.plot(run["f"], run["risk"], color=colour(number), label=str(name))
    _mark(risk, "Fp05", points["fp05"], colour(1))
    _mark(risk, "Flim", points["flim"], colour(2))
    risk.axhline(0.05, color=_INK, linestyle=":")
    risk.set(title="Risk of an SSB under Blim", xlabel="F", xlim=(0, None), ylim=(0, 1))
    risk.yaxis.set_major_formatter(PercentFormatter(1))
    risk.legend()
