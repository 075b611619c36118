"""What the commands do around the library's calls: check the output folder, fit, write and print."""

from __future__ import annotations

import os
import sys
import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd
import torch
import typer

from torchstock import gadget
from torchstock.cli import printing
from torchstock.cli.building import Built, build, family_of, saved_fit, saved_manifest
from torchstock.cli.options import FitOptions, ModelOptions, OutputOptions, RefitOptions, SearchOptions
from torchstock.data.manifest import joined
from torchstock.data.provenance import SavedFit
from torchstock.data.records import read_records
from torchstock.data.supplied import refuse_stock_folder
from torchstock.engine.optimise.status import Status
from torchstock.errors import InputError
from torchstock.files import prepare_folder, remove, write_csv, write_json, written_together
from torchstock.fitting.at_age import ALL_FLEETS
from torchstock.fitting.checkpoints import Store, refuse_study_folder
from torchstock.fitting.devices import resolve_device
from torchstock.fitting.distributed import is_leader
from torchstock.fitting.fit import fit, on_device, quick_fit
from torchstock.fitting.model import Model
from torchstock.fitting.progress import Watcher
from torchstock.fitting.result import Fit, Settings
from torchstock.fitting.runner import Run
from torchstock.gadget.model.gadget import Gadget
from torchstock.gadget.results import TABLES
from torchstock.models.sam.model import SAM
from torchstock.studies._search import search
from torchstock.studies.study import Study

_AGE_FILES = {
    "n": "n_at_age.csv",
    "f": "f_at_age.csv",
    "selection": "selection_at_age.csv",
    "catch": "fitted_catch_at_age.csv",
    "index": "fitted_index_at_age.csv",
}
_GADGET_VIEWS = ("data", "residuals", "scores", "selection")


def prepare(run: FitOptions) -> None:
    """Refuse bad options before any work."""
    Run(**run.keywords()) if isinstance(run, RefitOptions) else Run(device=run.device)
    Settings(memory_gb=run.memory_gb, max_evaluations=run.max_evaluations)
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
    return {"device": run.device, "logdir": logdir, "memory_gb": run.memory_gb, "max_evaluations": run.max_evaluations}


def fitted(
    models: Sequence[Model], run: FitOptions, logdir: Path | None = None, how: SearchOptions | None = None
) -> Fit:
    how, first = how or SearchOptions(), models[0]
    if how.starts is not None or how.annealing or how.pattern:
        if len(models) > 1 or not how.optimise:
            raise InputError("--starts, --annealing and --pattern are for a single fit that is optimised; remove them")
    elif not how.optimise:
        for model in models:
            if not model.is_minimised:
                raise InputError(f"--no-optimise is not supported by the model {model.family}; remove it")
        return _evaluated(models, run, logdir)
    elif len(models) == len(first) == 1 and isinstance(first, Gadget):
        how = replace(how, starts=first.free_starts())
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"\d+ of \d+ member")  # the summary says it
        if how.starts in (None, 1) and not how.annealing and not how.pattern:
            return fit(models, progress=sum(map(len, models)) > 1, **fit_keywords(run, logdir))
        steps = {"seed": how.seed, "annealing": how.annealing, "pattern": how.pattern}
        found = search(
            first, 1 if how.starts is None else how.starts, **steps, progress=True, **fit_keywords(run, logdir)
        )
    printing.show_starts(found)
    return found[0].renamed(first.labels)


def _evaluated(models: Sequence[Model], run: FitOptions, logdir: Path | None) -> Fit:
    """At the given parameters. The result keeps its model's free parameters, so that it can be fitted later."""
    parts = []
    for model in models:
        held = model.replace({"theta.fixed": torch.ones_like(model.theta.fixed)})
        (batch,) = (found := quick_fit(held, **fit_keywords(run, logdir)))._batches
        batch.model.theta.fixed = model.theta.fixed.to(batch.model.theta.fixed)
        batch.estimates["status"].masked_fill_(batch.estimates["status"] == Status.CONVERGED, Status.NOT_OPTIMISED)
        parts.append(found)
    return Fit.join(parts)


def distinct_names(paths: Sequence[Path]) -> list[str]:
    """The shortest ends of the paths that tell them apart."""
    parts = [path.resolve().parts for path in paths]
    for depth in range(1, max(map(len, parts)) + 1):
        if len(set(names := ["/".join(each[-depth:]) for each in parts])) == len(paths):
            return names
    raise InputError("the same path was given twice; give each once")


def _refuse_other_stock(out: Path, labels: Sequence[Any]) -> None:
    """A new fit replaces an earlier one of the same stock, but not another's."""
    if (path := out / "members.csv").exists() and (out / "fit.npz").exists():
        held = [x.cells["member"] for x in read_records(path, lambda names: "member" in names, "the column member")]
        if not set(held) & set(map(str, labels)):
            raise InputError(f"holds a fit of {held[0]}, which would be lost; choose another --out, or remove it", out)


def _at_saved_estimates(paths: Sequence[Path], options: ModelOptions) -> ModelOptions:
    """Without optimising, the parameters "as they are given" in SAM's saved fit are its estimates."""
    if not is_same_model(options) or not all(family_of(path, options) == "sam" for path in paths):
        return options
    with warnings.catch_warnings(action="ignore"):
        saved = _saved_fits([build(path, options) for path in paths])
    return replace(options, from_saved=True) if None not in saved else options


def _saved_fits(inputs: Sequence[Built]) -> list[SavedFit | None]:
    """For each member."""
    found: list[SavedFit | None] = []
    for built in inputs:
        if built.stocks and isinstance(built.models[0], SAM):
            found += [stock.origin.saved_fit for stock in built.stocks]
        else:
            found += [None] * sum(map(len, built.models))
    return found


def is_same_model(options: ModelOptions) -> bool:
    """Whether the data and settings are fitted as they were found."""
    return not any(value for name, value in vars(options).items() if name not in ("stock", "from_saved", "model"))


def fit_and_report(
    paths: Sequence[Path], options: ModelOptions, run: FitOptions, how: SearchOptions | None = None
) -> Fit:
    prepare(run)
    if how is not None and not how.optimise:
        options = _at_saved_estimates(paths, options)
    inputs = [build(path, options) for path in paths]
    models = [model for built in inputs for model in built.models]
    printing.show_manifests([built.manifest for built in inputs])
    labels = [label for model in models for label in model.labels]
    if len(set(labels)) < len(labels) == len(paths):
        models = [model.select([0], [name]) for model, name in zip(models, distinct_names(paths), strict=True)]
    if run.out is not None:
        refuse_study_folder(prepare_folder(run.out))
        _refuse_other_stock(run.out, [label for model in models for label in model.labels])
    result = fitted(models, run, run.logdir, how)
    if run.out is not None:
        write_fit(result, run.out, options.model, inputs)
    printing.show_fit(result, [note for built in inputs for note in built.manifest.assumed])
    for label, objective, saved in zip(result.members, result.nll, _saved_fits(inputs), strict=True):
        if saved is not None:
            printing.show_stored_objective(str(label), objective, saved, is_same_model(options))
    printing.show_output(run.out)
    return result


def _remove_gadget_files(out: Path) -> None:
    """Those of an earlier fit in this folder, which a fit of another kind would leave standing."""
    if (out / "fit.npz").exists() and (out / "components.csv").exists():
        remove(out / "params.out")
        for name in TABLES:
            remove(out / f"{name}.csv")
        for view in _GADGET_VIEWS:
            remove(out / f"{view}.png")


def _write_age_tables(result: Fit, out: Path) -> None:
    frames = result._age_frames()
    for quantity, name in _AGE_FILES.items():
        own = {fleet: frame for (each, fleet), frame in frames.items() if each == quantity}
        if not own:
            remove(out / name)
            continue
        table = pd.concat(own, names=["fleet"]).swaplevel("fleet", "member")
        table = table[sorted(table.columns, key=lambda age: (isinstance(age, str), age))].reset_index()
        write_csv(out / name, table.drop(columns="fleet") if list(own) == [ALL_FLEETS] else table)


@written_together()
def write_fit(result: Fit, out: Path, family: str | None, inputs: Sequence[Built] = ()) -> None:
    from torchstock.report.plots import save_plot

    members = result.summary()
    rows = [
        {"model": family or one.model.family, **row}
        for one, row in zip(result, members.to_dict("records"), strict=True)
    ]
    for row, saved in zip(rows, _saved_fits(inputs), strict=False):
        if saved is not None:
            row["stored_nll"] = saved.objective
    summary = rows[0]
    if len(rows) > 1:
        good = bool(result.converged.all())
        summary = {"model": rows[0]["model"], "converged": good, "status": "converged" if good else "some-failed"}
        summary |= {"nll": float(result.nll.sum()), "n_parameters": int(members["n_parameters"].sum()), "members": rows}
    if inputs:
        summary["manifest"] = joined([built.manifest for built in inputs]).as_dict()
    summary["notes"] = [note for batch in result._batches for note in batch.model.notes()]
    _remove_gadget_files(out)
    result.save(out / "fit.npz")
    for name in ("parameters", "series", "quantities", "states"):
        if len(table := getattr(result, name)()) or name == "series":
            write_csv(out / f"{name}.csv", table)
        else:
            remove(out / f"{name}.csv")
    _write_age_tables(result, out)
    write_csv(out / "members.csv", members)
    save_plot(result, out / "fit.png")
    if len(result) == 1 and isinstance(result.model, Gadget):
        gadget.write_parameters(result, out / "params.out")
        for name in TABLES:
            write_csv(out / f"{name}.csv", table := gadget.table(result, name))
            if name == "components":
                summary["components"] = dict(zip(table["component"], table["score"], strict=True))
        for view in _GADGET_VIEWS:
            save_plot(result, out / f"{view}.png", view)
    write_json(out / "summary.json", summary)


def models_of(path: Path, options: ModelOptions) -> list[Model]:
    built = build(path, options)
    if is_leader():
        printing.show_manifests([built.manifest])
    return built.models


def fit_of(path: Path, options: ModelOptions, run: FitOptions, logdir: Path | None = None) -> Fit:
    """A saved fit as it is, or a new one of the data. Either is on the run's device."""
    saved = None if options.fix else saved_fit(path, options)
    if saved is None:
        return fitted(models_of(path, options), run, logdir)
    if is_leader():
        printing.show_manifests([saved_manifest(path)])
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
    cpu, wall = _cpu_seconds(), time.perf_counter()
    study = work()
    timing = {"cpu_seconds": _cpu_seconds() - cpu, "wall_seconds": time.perf_counter() - wall}
    if not is_leader():
        return
    # A study without refits has no runner to claim its folder, write its tables and log it.
    has_runner = isinstance(run, RefitOptions)
    if run.out is not None:
        from torchstock.report.plots import save_plot

        with written_together():
            if not has_runner:
                numbers = study.table.select_dtypes("number").fillna(0).to_numpy(float).ravel().tolist()
                Store(run.out).claim({"kind": study.name, "size": len(numbers)}, numbers, [])
                study.write(run.out)
            save_plot(study, run.out / f"{study.name}.png")
            write_json(run.out / "timing.json", timing)
    if not has_runner:
        Watcher(study.name, 1, run.logdir, False).draw(study)
    printing.show_study(study, timing["wall_seconds"])
    printing.show_output(run.out)
