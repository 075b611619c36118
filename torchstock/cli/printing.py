"""Results in the terminal."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import pandas as pd
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from torchstock.data.manifest import Manifest
from torchstock.data.provenance import SavedFit
from torchstock.errors import warn
from torchstock.fitting.result import Fit
from torchstock.models.sam.notes import DEFAULTS_FITTED
from torchstock.report.numbers import number
from torchstock.studies.study import Study

_LAST_YEARS = 5
_MOST_ROWS = 60
_PIPE_WIDTH = 200
_MOST_MANIFESTS = 10
_SAME_OBJECTIVE = 1e-3


def _console() -> Console:
    console = Console(markup=False, highlight=False, emoji=False)
    if not console.is_terminal:
        console.width = _PIPE_WIDTH
    return console


def _say(text: str = "", style: str = "") -> None:
    _console().print(Text(text, style), soft_wrap=True)


def show_table(table: pd.DataFrame, title: str = "") -> None:
    table = table[[name for name, column in table.items() if column.notna().any() or name in ("low", "high")]]
    shown = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
    for name, column in table.items():
        shown.add_column(Text(str(name)), justify="right" if column.dtype.kind in "iuf" else "left", overflow="fold")
    for row in table[:_MOST_ROWS].itertuples(index=False):
        shown.add_row(*(Text(number(value)) for value in row))
    _say()
    if title:
        _say(title, "bold")
    _console().print(shown)
    if len(table) > _MOST_ROWS:
        _say(f"... and {len(table) - _MOST_ROWS} more rows")


def show_manifests(manifests: Sequence[Manifest]) -> None:
    for manifest in manifests:
        if DEFAULTS_FITTED in manifest.assumed:
            _say(f"DEFAULTS FITTED for {manifest.folder}. {DEFAULTS_FITTED}", "bold red")
    for manifest in manifests[:_MOST_MANIFESTS]:
        _say(f"{manifest}\n")
    if len(manifests) > _MOST_MANIFESTS:
        _say(f"... and {len(manifests) - _MOST_MANIFESTS} more inputs, which summary.json lists\n")


def show_stored_objective(label: str, ours: float, saved: SavedFit, is_same_model: bool) -> None:
    stored = f"SAM {saved.version}".strip() + f" stored the objective {saved.objective:.6f}"
    _say(f"\n{label}: {stored}; ours is {ours:.6f}.", "bold")
    if not is_same_model:
        _say("  They are of different models, because the options change the data or the settings.")
    elif not abs(ours - saved.objective) < _SAME_OBJECTIVE:
        warn(
            f"{label}: our objective, {ours:.4f}, is not the {saved.objective:.4f} that SAM stored, so the results are "
            "not SAM's. The model may have several optima: --from-saved starts at SAM's."
        )


def show_status(fit: Fit) -> None:
    for row in fit.summary()[:_MOST_ROWS].itertuples():
        outcome = "converged" if row.converged else f"DID NOT CONVERGE ({row.status})"
        details = f"nll {row.nll:.6f}, {row.n_parameters} parameters, AIC {row.aic:.2f}"
        details += f", largest gradient {row.max_gradient:.0e}"
        if pd.isna(row.aic) and pd.notna(row.nll):
            total = f"total {row.nll:.10g}, {row.n_parameters} parameters, largest gradient {row.max_gradient:.0e}"
            details = f"{row.evaluations} iteration(s)" if pd.isna(row.max_gradient) else total
        if row.status == "not-optimised":
            outcome, details = "NOT FITTED", f"objective {row.nll:.10g}"
        _say(f"{row.member}: {outcome}; {details}", "bold" if row.converged else "bold red")
        if row.message:
            _say(f"  {row.message}", "yellow")
    if len(fit) > 1:
        _say(f"{fit.converged.sum()} of {len(fit)} converged.", "bold")


def show_starts(found: Fit) -> None:
    reached = int((found.nll < found.nll[0] + 0.01).sum())
    _say(f"{reached} of {len(found)} start(s) came within 0.01 of the best; {found.converged.sum()} converged.")


def show_optima(fit: Fit) -> None:
    optima = fit.optima()
    several = optima[optima["member"].duplicated(keep=False)]
    if len(several):
        shown = several.drop(columns="member") if len(fit) == 1 else several
        show_table(shown, "The starts reached several optima; the best sound one is kept")
        _say()
    elif len(optima) == 1 and optima["starts"].item():
        _say(f"{optima['starts'].item()} start(s) reached the same optimum, and none found another.")


def show_fit(fit: Fit, already_said: Sequence[str] = ()) -> None:
    show_status(fit)
    series = fit.series()
    series["text"] = [
        number(estimate) + (f" ({number(low)} to {number(high)})" if pd.notna(low) else "")
        for estimate, low, high in series[["estimate", "low", "high"]].itertuples(index=False)
    ]
    quantities = series["quantity"].unique()[:4]
    series = series[series["quantity"].isin(quantities)]
    if len(fit) > 1:
        last = series.groupby(["member", "quantity"], sort=False).tail(1)
        last = last.assign(text=last["text"] + " in " + last["year"].map("{:g}".format))
        wide = last.pivot(index="member", columns="quantity", values="text").reindex(fit.members).rename_axis("member")
        show_table(
            wide[quantities[-2:] if "b_over_bmsy" in quantities else quantities[:2]].reset_index(),
            "Latest estimates (95% limits)",
        )
        return
    for note in fit.model.notes():
        if note not in already_said:
            _say(f"  {note}")
    parameters = fit.parameters()
    parameters["role"] = parameters["role"].where(parameters["role"] != "estimated")
    show_table(parameters[["parameter", "meaning", "estimate", "sd", "role"]], "Parameters")
    if len(scalars := fit.quantities()):
        show_table(scalars.drop(columns="member"), "Derived quantities (95% limits)")
    if len(series):
        wide = series.pivot(index="year", columns="quantity", values="text")[quantities]
        show_table(wide.tail(_LAST_YEARS).reset_index(), "Last years (95% limits)")


def show_study(study: Study, seconds: float) -> None:
    table, title = study.table, next(iter(study.tables)).replace("_", " ").replace("mohn", "Mohn's rho").capitalize()
    if study.name in ("selftest", "crosstest", "bootstrap") and table["year"].notna().any():
        keys = [name for name in ("scenario", "quantity") if name in table]
        table, title = table[table["year"].notna()].groupby(keys, sort=False).tail(1), f"{title} in the last year"
        hidden = ["bias", "bias_se", "rmse", "rmse_se", "relative_rmse_se", "median_relative_error", "n_intervals"]
        table = table.drop(columns=hidden, errors="ignore")
    show_table(table.drop(columns="members", errors="ignore"), title)
    if study.has_refits:
        good = study.summary()["converged"]
        _say(f"\n{good.sum()} of {len(good)} refits converged, in {seconds:.1f} s.", "bold")


def show_output(out: Path | None) -> None:
    _say("\nNothing was written; add --out FOLDER for the tables and plots." if out is None else f"\nWritten to {out}")
