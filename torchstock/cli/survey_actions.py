"""What the survey commands do: read, select, compute, write and print."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from torchstock import survey as surveys
from torchstock.cli import actions, printing
from torchstock.cli.options import OutputOptions
from torchstock.cli.survey_sources import Request, numbers_in, source_for
from torchstock.data.datras.reading import read_datras
from torchstock.data.datras.strata import Strata
from torchstock.data.datras.survey import Survey
from torchstock.errors import InputError
from torchstock.survey._catches import HaulCatches, Source, class_name
from torchstock.survey._compare_designs import DESIGN
from torchstock.survey.index_hauls import terms_by_part
from torchstock.survey.keys import Key
from torchstock.survey.selection import WHOLE

_MOST_COLUMNS = 8  # with more length classes than this, they are the rows of a table
_LAST_YEARS = 5
_OF_KEYS = ("key", "length_given_age", "consistency")  # tables that an earlier run with a key may have left


def _finish(
    survey: Survey,
    run: OutputOptions,
    tables: Mapping[str, pd.DataFrame],
    plots: Mapping[str, Any],
    optional: Sequence[str] = (),
) -> None:
    if len(survey.dropped):
        printing.show_table(survey.dropped, "Left out")
    actions.write_results(run, {**tables, "dropped": survey.dropped}, plots, optional)


def summary(files: Sequence[Path], species: str | None, run: OutputOptions) -> None:
    actions.prepare_output(run)
    survey = read_datras(files, species)
    tables = {"summary": survey.summary(), "outliers": survey.outliers()}
    printing.show_table(tables["summary"], "Hauls and fish")
    if len(tables["outliers"]):
        printing.show_table(tables["outliers"], "Lengths far above the rest of their species")
    _finish(survey, run, tables, {"hauls": (survey, None)})


def _mean_options(request: Request, strata: Strata, weighted: bool) -> dict[str, Any]:
    """How the hauls are averaged."""
    weights = strata.weights or weighted
    return {"rectangle_weights": weights, "sizes": strata.sizes or None, "effort": request.measure.effort}


def _show_notes(source: Source, note: str) -> None:
    for text in (source.note if isinstance(source, HaulCatches) else "", note):
        if text:
            print(text)


def cpue(request: Request, bootstrap: str | None, replicates: int | None, weighted: bool, options: Any) -> None:
    if replicates is not None and bootstrap is None:
        raise InputError("--replicates needs --bootstrap, one of datras, stratified, haul-based or model-based")
    source, strata = source_for(request)
    options |= _mean_options(request, strata, weighted)
    rates = surveys.cpue(source, bootstrap=bootstrap, replicates=1000 if replicates is None else replicates, **options)
    table = rates.index
    title = rates.unit.capitalize()
    if table["year"].nunique() > 1:
        printing.show_table(_wide(table[table["area"] == WHOLE], "year"), f"{title}, whole survey")
    else:
        printing.show_table(_wide(table, "area"), f"{title} in {table['year'][0]}")
    _show_notes(source, rates.note)
    sizes = rates.effective_sizes
    latest = sizes[(sizes["area"] == WHOLE) & (sizes["year"] == sizes["year"].max())]
    printing.show_table(latest.drop(columns=["quarter", "area"]), "Effective sample sizes, whole survey")
    tables = {"index": table, "hauls": rates.hauls, "rectangles": rates.rectangles, "effective_sizes": sizes}
    plots: dict[str, Any] = {"index": (rates, None), "hauls": (source.survey, None)}
    if isinstance(source, Key):
        tables |= {"key": source.summary(), "length_given_age": source.length_given_age()}
        tables |= {"consistency": surveys.consistency(rates)}
        plots |= {"key": (source, None), "key-maps": (source, "maps")}
    _finish(source.survey, request.run, tables, plots, () if isinstance(source, Key) else _OF_KEYS)


def _wide(table: pd.DataFrame, rows: str) -> pd.DataFrame:
    """Estimates with their sds in brackets, a column for each class; or for many lengths, a row for each."""
    spread = table["sd"].map(printing.number)
    table = table.assign(text=table["estimate"].map(printing.number) + (" (sd " + spread + ")").where(spread != "", ""))
    if "length" in table and table["length"].nunique() > _MOST_COLUMNS:
        caught = table[table.groupby("length")["estimate"].transform("max") > 0]
        wide = caught.pivot_table("text", "length", rows, "first", sort=False)
        return wide.iloc[:, -_LAST_YEARS:].reset_index()
    return _class_columns(table, [rows])


def _class_columns(table: pd.DataFrame, rows: list[str]) -> pd.DataFrame:
    """The column `text`, side by side for the ages, lengths or total."""
    kind = next(name for name in ("age", "length", "quantity") if name in table)
    wide = table.pivot_table("text", rows, kind, "first", sort=False)
    headings = [class_name(wide.columns, label) for label in wide.columns]
    if kind == "age":
        headings[-1] += "+"
    return wide.set_axis(headings, axis=1).reset_index()


def index(request: Request, name: str, options: Any) -> None:
    run = request.run
    source, strata = source_for(request, terms_by_part(options["family"], options["terms"], options["presence_terms"]))
    if strata.weights or strata.sizes:
        raise InputError("an index does not use weights or sizes; remove those columns", request.selection.strata)
    found = surveys.index(source, device=run.device, progress=True, effort=request.measure.effort, **options)
    summed = ", summed over the grid" if len(found.fits) else ""
    printing.show_table(_wide(found.index, "year"), f"Index by {found.family}: {found.unit}{summed}")
    _show_notes(source, found.note)
    views = ["index", "maps", "effects", "residuals"] if len(found.fits) else ["index"]
    plots: dict[str, Any] = {view: (found, view) for view in views}
    tables = {}
    if isinstance(source, Key):
        tables = {"consistency": surveys.consistency(found), "key": source.summary()}
        plots["key"] = (source, None)
        if tables["consistency"]["correlation"].notna().any():
            printing.show_table(tables["consistency"], "Internal consistency")
    if len(found.fits):
        printing.show_table(found.fits[["loglik", "edf", "aic", "bic"]].sum().to_frame().T, "All parts together")
    if run.out is not None:
        found.write(run.out, name)
    _finish(source.survey, run, tables, plots, () if isinstance(source, Key) else _OF_KEYS)


def designs(request: Request, hauls: str, otoliths: str | None, weighted: bool, options: Any) -> None:
    options["hauls"] = numbers_in(hauls, "hauls", "0.75,0.5")
    options["otoliths"] = None if otoliths is None else numbers_in(otoliths, "otoliths", "1,2")
    source, strata = source_for(request)
    found = surveys.compare_designs(source, progress=True, **options, **_mean_options(request, strata, weighted))
    shown = found.summary.dropna(subset="sd_ratio")
    shown = shown.assign(
        text=shown["cv"].map("{:.1%}".format) + shown["sd_ratio"].map(" (x {:.2f})".format),
        otoliths_per_class=shown["otoliths_per_class"].astype("string").fillna("all"),
        hauls=shown["hauls"].round().astype(int),
        otoliths=shown["otoliths"].round().astype(int),
    )
    if len(shown):
        rows = [*DESIGN, "hauls", "otoliths"] if isinstance(source, Key) else ["share_of_hauls", "hauls"]
        wide = _class_columns(shown, rows)
        first = wide.iloc[:, : len(rows) + _MOST_COLUMNS]
        printing.show_table(first, "CV of the whole survey's catch rate, and its sd over the real survey's")
        if hidden := wide.shape[1] - first.shape[1]:
            print(f"... and {hidden} more classes, which --out writes.")
    _show_notes(source, found.note)
    tables = {"designs": found.table, "designs_summary": found.summary}
    _finish(source.survey, request.run, tables, {"designs": (found, None)})
