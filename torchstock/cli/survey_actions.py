"""What the survey commands do: read, select, compute, write and print."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from torchstock import survey as surveys
from torchstock.cli import actions, printing
from torchstock.cli.options import OutputOptions, ends_of
from torchstock.cli.survey_options import Selection
from torchstock.data.datras.reading import read_datras
from torchstock.data.datras.strata import Strata, read_strata
from torchstock.data.datras.survey import Survey
from torchstock.errors import InputError
from torchstock.survey._fit_key import KINDS
from torchstock.survey._index import unusable
from torchstock.survey.keys import Key


def _keyed(
    files: Sequence[Path],
    chosen: Selection,
    kind: str,
    ages: str,
    run: OutputOptions,
    model: tuple[str, str | None] | None = None,
) -> tuple[Key, Strata]:
    """With an index's `model`, its family and terms, the key is of just the hauls that the index can use."""
    actions.prepare_output(run)
    if kind not in KINDS:
        raise InputError(f"--key {kind} is not supported; choose from {', '.join(KINDS)}")
    options: dict[str, Any] = {"ages": ends_of(ages, "ages"), "width": chosen.width, "device": run.device}
    options["lengths"] = chosen.lengths and ends_of(chosen.lengths, "lengths")
    strata = Strata() if chosen.strata in (None, "none") else read_strata(Path(chosen.strata or ""))
    survey = _selected(files, chosen, strata)
    if model is not None:
        survey = survey.without(unusable(survey.hauls, *model))
    areas = _areas(survey, chosen, is_index=model is not None)
    return surveys.fit_key(survey, kind, areas=areas, **options), strata


def _selected(files: Sequence[Path], chosen: Selection, strata: Strata) -> Survey:
    """The chosen hauls, each with its `Area`."""
    survey = read_datras(files, chosen.species).subset(Quarter=chosen.quarter)
    if chosen.years:
        first, last = ends_of(chosen.years, "years")
        survey = survey.subset(Year=range(first, last + 1))
    if chosen.gear:
        survey = survey.subset(Gear=[gear.upper() for gear in chosen.gear])
    areas = survey.hauls["StatRec"].map(strata.areas).convert_dtypes() if strata.areas else survey.hauls["Roundfish"]
    survey = replace(survey, hauls=survey.hauls.assign(Area=areas))
    if chosen.area:
        names = {str(area): area for area in areas.dropna().unique()}
        unknown = set(chosen.area) - set(names)
        if unknown:
            raise InputError(f"no haul is in --area {min(unknown)}; choose from {', '.join(sorted(names))}")
        survey = survey.subset(Area=[names[name] for name in chosen.area])
    return survey if chosen.all_hauls else survey.valid()


def _areas(survey: Survey, chosen: Selection, is_index: bool) -> str | None:
    """The column for `fit_key`. Catch rates are by area, so hauls in none are left out at once, and listed."""
    if chosen.strata == "none":
        return None
    if chosen.strata is None and (is_index or survey.hauls["Roundfish"].isna().all()):
        return "Roundfish"
    return "Area"


def _finish(survey: Survey, run: OutputOptions, tables: Mapping[str, pd.DataFrame], plots: Mapping[str, Any]) -> None:
    if len(survey.dropped):
        printing.show_table(survey.dropped, "Left out")
    actions.write_results(run, {**tables, "dropped": survey.dropped}, plots)


def summary(files: Sequence[Path], species: str | None, run: OutputOptions) -> None:
    actions.prepare_output(run)
    survey = read_datras(files, species)
    tables = {"summary": survey.summary(), "outliers": survey.outliers()}
    printing.show_table(tables["summary"], "Hauls and fish")
    if len(tables["outliers"]):
        printing.show_table(tables["outliers"], "Lengths far above the rest of their species")
    _finish(survey, run, tables, {"hauls": (survey, None)})


def cpue(
    files: Sequence[Path],
    selection: Selection,
    run: OutputOptions,
    kind: str,
    ages: str,
    bootstrap: str | None,
    replicates: int | None,
    seed: int,
    weighted: bool,
    rescale: bool,
) -> None:
    if replicates is not None and bootstrap is None:
        raise InputError("--replicates needs --bootstrap, one of datras, stratified, haul-based or model-based")
    key, strata = _keyed(files, selection, kind, ages, run)
    options: dict[str, Any] = {"rectangle_weights": strata.weights or weighted, "sizes": strata.sizes or None}
    rates = surveys.cpue(
        key,
        bootstrap=bootstrap,
        replicates=1000 if replicates is None else replicates,
        seed=seed,
        rescale=rescale,
        **options,
    )
    shown = rates.index.dropna(axis=1, how="all").drop(columns="quarter")
    if shown["year"].nunique() > 1:
        printing.show_table(_by_age(shown[shown["area"] == "all"], "year"), "Numbers per hour, whole survey")
    else:
        printing.show_table(_by_age(shown, "area"), f"Numbers per hour in {shown['year'][0]}")
    if rates.note:
        print(rates.note)
    tables = {"index": rates.index, "hauls": rates.hauls, "rectangles": rates.rectangles, "key": key.summary()}
    tables |= {"length_given_age": key.length_given_age(), "consistency": surveys.consistency(rates)}
    plots = {"index": (rates, None), "key": (key, None), "key-maps": (key, "maps"), "hauls": (key.survey, None)}
    _finish(key.survey, run, tables, plots)


def _by_age(table: pd.DataFrame, rows: str) -> pd.DataFrame:
    """Estimates with their sds in brackets, a column for each age."""
    spread = table.get("sd", pd.Series(index=table.index)).map(printing.number)
    text = table["estimate"].map(printing.number) + (" (sd " + spread + ")").where(spread != "", "")
    wide = table.assign(text=text).pivot_table("text", rows, "age", "first", sort=False)
    headings = [f"age {age}" for age in wide.columns]
    headings[-1] += "+"
    return wide.set_axis(headings, axis=1).reset_index()


def index(
    files: Sequence[Path], selection: Selection, run: OutputOptions, kind: str, ages: str, name: str, options: Any
) -> None:
    key, strata = _keyed(files, selection, kind, ages, run, (options["family"], options["terms"]))
    if strata.weights or strata.sizes:
        raise InputError("an index does not use weights or sizes; remove those columns", selection.strata)
    found = surveys.index(key, device=run.device, progress=True, **options)
    cohorts = surveys.consistency(found)
    printing.show_table(_by_age(found.index, "year"), f"Index by {found.family}")
    if cohorts["correlation"].notna().any():
        printing.show_table(cohorts, "Internal consistency")
    if len(found.fits):
        printing.show_table(found.fits[["loglik", "edf", "aic", "bic"]].sum().to_frame().T, "All ages")
    if run.out is not None:
        found.write(run.out, name)
    views = ["index", "maps", "effects", "residuals"] if len(found.fits) else ["index"]
    tables = {"consistency": cohorts, "key": key.summary()}
    _finish(key.survey, run, tables, {view: (found, view) for view in views} | {"key": (key, None)})
