"""Results in the terminal."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from torchstock.data.manifest import Manifest
from torchstock.data.provenance import SavedFit
from torchstock.display import number, with_limits
from torchstock.errors import warn
from torchstock.fitting.description import notes_on_limits
from torchstock.fitting.result import Fit
from torchstock.models.sam.notes import DEFAULTS_FITTED
from torchstock.studies.study import Study, in_last_year

_LAST_YEARS = 5
_MOST_ROWS = 60
_PIPE_WIDTH = 200
_MOST_MANIFESTS = 10
_MOST_SERIES = 4
_SAME_OBJECTIVE = 1e-3
_SAME_OPTIMUM = 0.01
_SIMULATIONS = ("selftest", "crosstest", "bootstrap")
_ONLY_IN_FILES = ["bias", "bias_se", "rmse", "rmse_se", "relative_rmse_se", "median_relative_error", "n_intervals"]
_ONLY_IN_FILES += ["percentile_low", "percentile_high", "bc_low", "bc_high"]


def _console() -> Console:
    console = Console(markup=False, highlight=False, emoji=False)
    if not console.is_terminal:
        console.width = _PIPE_WIDTH
    return console


def _say(text: str = "", style: str = "") -> None:
    _console().print(Text(text, style), soft_wrap=True)


def show_table(table: pd.DataFrame, title: str = "") -> None:
    """An empty column is left out, except for limits, whose absence is news. Any `notes` in its attrs follow."""
    notes = table.attrs.get("notes", ())
    kept = [name for name, column in table.items() if column.notna().any() or name in ("low", "high")]
    table = table[kept]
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
    show_notes(notes)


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


def _outcome(row: Any) -> str:
    """Of a row of a fit's summary."""
    if row.status == "not-optimised":
        return f"NOT FITTED; objective {row.nll:.10g}"
    verdict = "converged" if row.converged else f"DID NOT CONVERGE ({row.status})"
    gradient = f"largest gradient {row.max_gradient:.0e}"
    if pd.notna(row.aic) or pd.isna(row.nll):
        return f"{verdict}; nll {row.nll:.6f}, {row.n_parameters} parameters, AIC {row.aic:.2f}, {gradient}"
    if pd.isna(row.max_gradient):  # it minimises nothing
        return f"{verdict}; {row.evaluations} iteration(s)"
    return f"{verdict}; total {row.nll:.10g}, {row.n_parameters} parameters, {gradient}"


def show_status(fit: Fit) -> None:
    for row in fit.summary()[:_MOST_ROWS].itertuples():
        _say(f"{row.member}: {_outcome(row)}", "bold" if row.converged else "bold red")
        if row.message:
            _say(f"  {row.message}", "yellow")
    if len(fit) > 1:
        _say(f"{fit.converged.sum()} of {len(fit)} converged.", "bold")


def show_starts(found: Fit) -> None:
    reached = int((found.nll < found.nll[0] + _SAME_OPTIMUM).sum())
    starts = f"{reached} of {len(found)} start(s)"
    _say(f"{starts} came within {_SAME_OPTIMUM} of the best; {found.converged.sum()} converged.")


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
    quantities = series["quantity"].unique()[:_MOST_SERIES]
    series = series[series["quantity"].isin(quantities)]
    if len(fit) > 1:
        _show_latest(fit, series, quantities[-2:] if "b_over_bmsy" in quantities else quantities[:2])
        show_notes(notes_on_limits(fit))
        return
    for note in fit.model.notes():
        if note not in already_said:
            _say(f"  {note}")
    parameters = fit.parameters()
    parameters["role"] = parameters["role"].where(parameters["role"] != "estimated")
    show_table(parameters[["parameter", "meaning", "estimate", "sd", "role"]], "Parameters")
    scalars = fit.quantities()
    if len(scalars):
        show_table(scalars.drop(columns="member"), "Derived quantities (95% limits)")
    if len(series):
        wide = series.assign(text=with_limits(series)).pivot(index="year", columns="quantity", values="text")
        show_table(wide[quantities].tail(_LAST_YEARS).reset_index(), "Last years (95% limits)")
    show_notes(notes_on_limits(fit))


def _show_latest(fit: Fit, series: pd.DataFrame, quantities: Sequence[str]) -> None:
    """A row for each member."""
    last = series.groupby(["member", "quantity"], sort=False).tail(1)
    texts = [f"{text} in {year:g}" for text, year in zip(with_limits(last), last["year"], strict=True)]
    wide = last.assign(text=texts).pivot(index="member", columns="quantity", values="text")
    wide = wide.reindex(fit.members).rename_axis("member")
    show_table(wide[quantities].reset_index(), "Latest estimates (95% limits)")


def show_revisions(revisions: pd.DataFrame, changes: pd.DataFrame) -> None:
    for (run, since), own in changes.groupby(["run", "since"], sort=False):
        revised = revisions[revisions["run"] == run].drop(columns=["run", "since"])
        if len(revised):
            revised["relative_difference"] = revised["relative_difference"].map("{:+.1%}".format)
            headings = {"estimate": "now", "relative_difference": "revision", "within_limits": "within earlier limits"}
            show_table(revised.rename(columns=headings), f"The same year, from {since} to {run}")
        show_table(own[["input", "change"]], f"Inputs that changed from {since} to {run}")


def show_study(study: Study, seconds: float) -> None:
    table = study.table
    first_name = next(iter(study.tables))
    title = first_name.replace("_", " ").replace("mohn", "Mohn's rho").capitalize()
    if study.name in _SIMULATIONS and table["year"].notna().any():
        table = in_last_year(table).drop(columns=_ONLY_IN_FILES, errors="ignore")
        title += " in the last year"
    show_table(table.drop(columns="members", errors="ignore"), title)
    if "differences" in study.tables:
        _show_differences(study.tables["differences"])
    if study.has_refits:
        converged = study.summary()["converged"]
        _say(f"\n{converged.sum()} of {len(converged)} refits converged, in {seconds:.1f} s.", "bold")
    show_notes(study.notes)


def _show_differences(table: pd.DataFrame) -> None:
    if table.empty:
        return
    title = f"Paired differences from {table['against'].iloc[0]}"
    if "year" in table and table["year"].notna().any():
        table = in_last_year(table)
        title += ", in the last year"
    show_table(table.drop(columns="against"), title)


def show_notes(notes: Sequence[str]) -> None:
    for note in notes:
        _say(f"\n{note}")


def show_output(out: Path | None) -> None:
    _say("\nNothing was written; add --out FOLDER for the tables and plots." if out is None else f"\nWritten to {out}")
