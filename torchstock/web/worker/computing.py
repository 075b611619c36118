"""The jobs: each is a call of the library, whose results go to a folder as the command line writes them."""

from __future__ import annotations

import shutil
import tempfile
import warnings
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

import torchstock as ts
from torchstock.advice.option_settings import settings_beside
from torchstock.errors import InputError, warn
from torchstock.files import write_csv
from torchstock.fitting.description import notes_on_limits
from torchstock.fitting.result import Fit
from torchstock.report.plots import save_plot
from torchstock.studies.study import Study
from torchstock.web.tasks import FIT
from torchstock.web.worker.confinement import confined
from torchstock.web.worker.locating import gathered_warnings, locate, without_folder
from torchstock.web.worker.showing import shown_table
from torchstock.workflow.building import build
from torchstock.workflow.bundle import report_command
from torchstock.workflow.fitting import build_all, fitted
from torchstock.workflow.options import EXAMPLES, ModelOptions, SearchOptions
from torchstock.workflow.writing import write_fit

_RESUMABLE = ("retro", "hindcast", "leave_out", "jitter", "profile", "selftest", "bootstrap", "closed_loop")
_SAVES = 10  # in a study; each moves its bar, and bounds what stopping it loses
_CHUNK_SIZES = (32, 512)


@dataclass
class JobOutcome:
    """`figures` are files in the job's folder, and `remarks` its warnings. Only a fit has `facts`."""

    figures: list[str] = field(default_factory=list)
    tables: list[dict[str, Any]] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)
    facts: dict[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


def warm_up() -> None:
    """A first fit and its plot load and compile much that later ones find ready."""
    with tempfile.TemporaryDirectory(dir=".") as out, warnings.catch_warnings(action="ignore"):
        built = build(EXAMPLES / "simulated_cod", ModelOptions())
        write_fit(ts.fit(built.models, max_evaluations=3), Path(out), None)


def compute(
    folder: Path, task: str, options: dict[str, Any], out: str, fitted: str, memory_gb: float
) -> dict[str, Any]:
    """`fitted` is the output folder of the fit that the task starts from."""
    if task not in _RESUMABLE:
        shutil.rmtree(out, ignore_errors=True)
    with gathered_warnings(folder) as remarks:
        if task == FIT:
            outcome = _fit(folder, Path(out), memory_gb)
        else:
            outcome = _from_fit(folder, task, ts.load(Path(fitted) / "fit.npz"), options, Path(out), memory_gb)
    outcome.remarks = remarks
    return asdict(outcome)


def _fit(folder: Path, out: Path, memory_gb: float) -> JobOutcome:
    with confined(folder):
        located = locate(folder)
        inputs = build_all([located.path], located.options, SearchOptions())
    models = [model for built in inputs for model in built.models]
    result = fitted(models, SearchOptions(), memory_gb=memory_gb).fit
    write_fit(result, out, located.family, inputs)

    summary = result.summary()
    facts = {"model": located.family, "members": len(result), "converged": bool(result.converged.all())}
    if len(result) == 1:
        row = summary.iloc[0]
        facts |= {name: float(row[name]) for name in ("nll", "aic") if pd.notna(row[name])}
        facts |= {"parameters": int(row["n_parameters"]), "message": str(row["message"])}
        series = result.series()
        last_year = series[series["year"] == series["year"].max()]
        tables = {"The last year": last_year, "Quantities": result.quantities(), "Parameters": result.parameters()}
        tables = {title: table.drop(columns="member") for title, table in tables.items() if len(table)}
    else:
        tables = {"Members": summary}
    figures = sorted((path.name for path in out.glob("*.png")), key=lambda name: name != "fit.png")
    notes = dict.fromkeys(without_folder(note, folder) for model in models for note in model.notes())
    shown = [shown_table(title, table) for title, table in tables.items()]
    return JobOutcome(figures, shown, facts=facts, notes=[*notes, *notes_on_limits(result)])


def _from_fit(folder: Path, task: str, fit: Fit, options: dict[str, Any], out: Path, memory_gb: float) -> JobOutcome:
    if task == "report":
        _write_report(folder, fit, options, out)
        return JobOutcome()
    if task == "export":
        ts.export(fit, out / "taf", "taf")
        try:
            ts.export(fit, out / "sam", "sam")
        except InputError as error:
            warn(f"SAM's files are left out: {error}.")
        return JobOutcome()
    if task == "manage":
        table = ts.advice.manage(fit)
        write_csv(out / "management.csv", table)
        return JobOutcome(tables=[shown_table("Management", table)])

    keywords = _keywords(task, options)
    if task == "options":
        keywords["settings"] = settings_beside(locate(folder).path)
    if task in _RESUMABLE:
        share = options.get("replicates", 0) // _SAVES
        keywords |= {
            "out": out,
            "memory_gb": memory_gb,
            "chunk_size": min(max(share, _CHUNK_SIZES[0]), _CHUNK_SIZES[1]),
        }
    if task == "profile":
        study: Study = ts.studies.profile(fit, [keywords.pop("parameter")], **keywords)
    else:
        study = getattr(ts.studies if hasattr(ts.studies, task) else ts.advice, task)(fit, **keywords)
    for name, table in study.tables.items():
        write_csv(out / f"{name}.csv", table)
    figure = f"{study.name}.png"
    if not (out / figure).is_file():  # a study with refits has drawn its own
        save_plot(study, out / figure)
    first, *others = study.tables
    shown = [first, *(name for name in others if name in ("convergence", "interim", "assumptions"))]
    tables = [shown_table(name.replace("_", " ").capitalize(), study.tables[name]) for name in shown]
    return JobOutcome([figure], tables, notes=list(study.notes))


def _write_report(folder: Path, fit: Fit, options: Mapping[str, Any], out: Path) -> None:
    with confined(folder), warnings.catch_warnings(action="ignore"):
        located = locate(folder)
        manifest = build(located.path, located.options).manifest
    if (advice_settings := settings_beside(located.path)) is not None:
        manifest.use(advice_settings, "the reference points and catch options")
    ts.write_report(
        fit,
        out / "report.html",
        inputs=list(manifest.used),
        command=report_command(located.path, located.options, options),
        manifest=manifest,
        advice_settings=advice_settings,
        **options,
    )


def _keywords(task: str, options: Mapping[str, Any]) -> dict[str, Any]:
    keywords = dict(options)
    if "targets" in keywords:
        texts = [text.strip() for text in keywords.pop("targets").split(";") if text.strip()]
        keywords["options"] = {text: _targets(text) for text in texts}
    if task == "closed_loop":
        f = keywords.pop("f")
        if trigger := keywords.pop("trigger", None):
            keywords["rules"] = {f"f={f:g},trigger={trigger:g}": ts.advice.HockeyStick(f=f, trigger=trigger)}
        else:
            keywords["rules"] = {f"f={f:g}": ts.advice.ConstantF(f=f)}
    return keywords


def _targets(text: str) -> list[tuple[str, float]]:
    try:
        pairs = [target.split("=") for target in text.split(",")]
        return [(kind.strip().casefold(), float(value)) for kind, value in pairs]
    except ValueError:
        raise InputError(f"the targets {text!r} cannot be read; write them as in multiplier=1,f=0.3") from None
