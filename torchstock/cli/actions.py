"""What the commands do around the library's calls: check the options and the output folder, and print."""

from __future__ import annotations

import os
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd
import torch
import typer

from torchstock.cli import printing
from torchstock.cli.options import FitOptions, OutputOptions, RefitOptions
from torchstock.data.supplied import refuse_stock_folder
from torchstock.files import prepare_folder, remove, write_csv, write_json, written_together
from torchstock.fitting.checkpoints import Store, refuse_study_folder
from torchstock.fitting.devices import resolve_device
from torchstock.fitting.distributed import is_leader
from torchstock.fitting.fit import on_device
from torchstock.fitting.internal import Settings
from torchstock.fitting.model import Model
from torchstock.fitting.progress import Watcher
from torchstock.fitting.result import Fit
from torchstock.fitting.runner import Run
from torchstock.studies.study import Study
from torchstock.workflow import fitting
from torchstock.workflow.building import build, saved_fit, saved_fits, saved_manifest
from torchstock.workflow.fitting import distinct_names
from torchstock.workflow.options import ModelOptions, SearchOptions
from torchstock.workflow.writing import claim_folder, write_fit


def prepare(run: FitOptions) -> None:
    """Refuse bad options before any work."""
    Run(**run.keywords()) if isinstance(run, RefitOptions) else Run(device=run.device)
    Settings(memory_gb=run.memory_gb, max_evaluations=run.max_evaluations, backend=run.backend)
    _use_one_thread()


def _use_one_thread() -> None:
    if "OMP_NUM_THREADS" not in os.environ:
        torch.set_num_threads(1)


def prepare_output(run: OutputOptions) -> None:
    """For a command that makes tables and plots, and no fit."""
    Run(device=run.device)
    _use_one_thread()
    if run.out is not None:
        refuse_study_folder(prepare_folder(run.out))
        refuse_stock_folder(run.out)


def write_results(
    run: OutputOptions,
    tables: Mapping[str, pd.DataFrame],
    plots: Mapping[str, tuple[Any, Any]],
    optional: Sequence[str] = (),
    also: Callable[[Path], None] | None = None,
) -> None:
    """Write all of a result into --out, or nothing.

    Args:
        plots: each one's result and view. The first also goes to the log.
        optional: tables that only some runs make. An earlier run's are removed.
        also: writes the result's other files into the folder.
    """
    if run.out is not None:
        from torchstock.report.plots import save_plot

        with written_together():
            for name in optional:
                remove(run.out / f"{name}.csv")
            if also is not None:
                also(run.out)
            for name, table in tables.items():
                write_csv(run.out / f"{name}.csv", table)
            for name, (result, view) in plots.items():
                save_plot(result, run.out / f"{name}.png", view)
    for name, (result, _) in list(plots.items())[:1]:
        Watcher(name, 1, run.logdir, False).draw(result)
    printing.show_output(run.out)


def fit_keywords(run: FitOptions, logdir: Path | None) -> dict[str, Any]:
    names = ("device", "memory_gb", "max_evaluations", "backend")
    return {"logdir": logdir, **{name: getattr(run, name) for name in names}}


def fitted(
    models: Sequence[Model], run: FitOptions, logdir: Path | None = None, how: SearchOptions | None = None
) -> Fit:
    result, starts = fitting.fitted(models, how or SearchOptions(), **fit_keywords(run, logdir))
    if starts is not None:
        printing.show_starts(starts)
    if is_leader():
        printing.show_optima(result)
    return result


def fit_and_report(
    paths: Sequence[Path], options: ModelOptions, run: FitOptions, how: SearchOptions | None = None
) -> Fit:
    prepare(run)
    inputs = fitting.build_all(paths, options, how or SearchOptions())
    models = [model for built in inputs for model in built.models]
    printing.show_manifests([built.manifest for built in inputs])
    if run.out is not None:
        claim_folder(run.out, [label for model in models for label in model.labels])
    result = fitted(models, run, run.logdir, fitting.search_for(options, how))
    if run.out is not None:
        write_fit(result, run.out, options.model, inputs)
    printing.show_fit(result, [note for built in inputs for note in built.manifest.assumed])
    for label, objective, saved in zip(result.members, result.nll, saved_fits(inputs), strict=True):
        if saved is not None:
            printing.show_stored_objective(str(label), objective, saved, options.leaves_model_as_found())
    printing.show_output(run.out)
    return result


def models_of(path: Path, options: ModelOptions) -> list[Model]:
    built = build(path, options)
    if is_leader():
        printing.show_manifests([built.manifest])
    return built.models


def fit_of(path: Path, options: ModelOptions, run: FitOptions, logdir: Path | None = None) -> Fit:
    """A saved fit as it is, or a new one of the data. Either is on the run's device."""
    saved = None if options.fix else saved_fit(path, options)
    if saved is None:
        return fitted(models_of(path, options), run, logdir, fitting.search_for(options))
    if is_leader():
        printing.show_manifests([saved_manifest(path)])
    saved.internal.settings = replace(saved.internal.settings, backend=run.backend)
    return on_device(saved, resolve_device(run.device, len(saved)))


def base_fit(path: Path, options: ModelOptions, run: FitOptions, logdir: Path | None = None) -> Fit:
    prepare(run)
    result = fit_of(path, options, run, logdir)
    if is_leader():
        printing.show_status(result)
    if len(result) == 1 and not result.converged[0]:
        print("Nothing was done, because this needs a converged fit.", file=sys.stderr)
        raise typer.Exit(1)
    return result


def named_fits(
    paths: Sequence[Path], configs: Sequence[Path], options: ModelOptions, run: FitOptions
) -> dict[str, Fit]:
    """A fit of each path, and of the first under each further configuration."""
    prepare(run)
    sources = [(path, options) for path in paths] + [(paths[0], replace(options, config=each)) for each in configs]
    return {
        name: fit_of(*source, run) for name, source in zip(distinct_names([*paths, *configs]), sources, strict=True)
    }


def table_and_report(name: str, work: Callable[[], pd.DataFrame], run: FitOptions) -> None:
    if run.out is not None:
        refuse_study_folder(prepare_folder(run.out))
    table = work()
    if run.out is not None:
        write_csv(run.out / f"{name}.csv", table)
    printing.show_table(table, name.capitalize())
    printing.show_output(run.out)


def _cpu_seconds() -> float:
    times = os.times()
    return time.process_time() + times.children_user + times.children_system


def study_and_report(work: Callable[[], Study], run: FitOptions) -> None:
    cpu = _cpu_seconds()
    wall = time.perf_counter()
    study = work()
    timing = {"cpu_seconds": _cpu_seconds() - cpu, "wall_seconds": time.perf_counter() - wall}
    if not is_leader():
        return
    # A study without refits has no runner to claim its folder, write its tables and log it.
    has_runner = isinstance(run, RefitOptions)
    if run.out is not None:
        with written_together():
            if not has_runner:
                numbers = study.table.select_dtypes("number").fillna(0).to_numpy(float).ravel().tolist()
                Store(run.out).claim({"kind": study.name, "size": len(numbers)}, numbers, [])
                study.write(run.out)
            write_json(run.out / "timing.json", timing)
    if not has_runner:
        Watcher(study.name, 1, run.logdir, False).draw(study)
    printing.show_study(study, timing["wall_seconds"])
    printing.show_output(run.out)
