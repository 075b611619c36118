"""The commands `init`, `check`, `report`, `export` and `compare`."""

from __future__ import annotations

import shlex
from dataclasses import fields
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

import torchstock as ts
from torchstock.cli.options import Configs, FitOptions, Limit, Source, Sources, with_groups
from torchstock.errors import InputError, warn
from torchstock.workflow.options import ModelOptions

app = typer.Typer()


@app.command()
@with_groups
def init(
    folder: Annotated[Path, Argument(help="A new folder, or one that holds Lowestoft files.")],
    model: ModelOptions,
    source: Annotated[
        Path | None, Option("--from", help="An assessment to write out as a plain folder, such as SAM's saved fit.")
    ] = None,
) -> None:
    """Start an assessment folder, with a commented configuration."""
    from torchstock.workflow.folders import copy_assessment, start_folder

    if source is None and model != ModelOptions():
        raise InputError("the model's options apply to what --from names; add that, or remove them")
    for line in start_folder(folder) if source is None else copy_assessment(folder, source, model):
        print(line)


@app.command()
@with_groups
def check(path: Source, model: ModelOptions) -> None:
    """Test each file, and the files against each other, and list every problem."""
    from torchstock.workflow.folders import examined

    faults, remarks, manifest = examined(path, model)
    if manifest is not None:
        print(manifest)
    for label, lines in (("problem", faults), ("note", remarks)):
        for line in lines:
            print(f"{label}: {line}")
    print(f"{len(faults)} problem(s)." if faults else "No problems: the model can be fitted.")
    if faults:
        raise typer.Exit(2)


def _command(path: Path, model: ModelOptions, **others: object) -> str:
    words = ["torchstock", "report", str(path)]
    for name, value in ({x.name: getattr(model, x.name) for x in fields(model)} | others).items():
        option = f"--{name.replace('_', '-')}"
        if value is True:
            words.append(option)
        elif value is not None and value is not False:
            for each in value if isinstance(value, list) else [value]:
                words += [option, str(each)]
    return shlex.join(words)


@app.command()
@with_groups
def report(
    path: Source,
    model: ModelOptions,
    run: FitOptions,
    peels: Annotated[int | None, Option(help="By default 5, or 0 for Gadget. 0 makes no refits.")] = None,
    limit: Limit = None,
) -> None:
    """Write report.html, one self-contained page about the assessment, into --out or the current folder."""
    from torchstock.cli import actions, printing
    from torchstock.files import prepare_folder

    actions.prepare(run)
    page = prepare_folder(run.out or Path()) / "report.html"
    fit = actions.fit_of(path, model, run, run.logdir)
    printing.show_status(fit)
    given = [model.config, model.weights, model.matrices, model.catch_at_age, model.parameters, *(model.survey or ())]
    inputs = [path / "fit.npz" if (path / "fit.npz").is_file() else path, *(x for x in given if x and x.exists())]
    command = _command(path, model, peels=peels, limit=limit)
    ts.write_report(fit, page, peels=peels, limit=limit, inputs=inputs, command=command, device=run.device)
    print(f"Written to {page}")
    if not fit.converged[0]:
        raise typer.Exit(1)


@app.command()
@with_groups
def export(
    path: Source,
    model: ModelOptions,
    run: FitOptions,
    format: Annotated[str, Option(help="taf: CSV tables. sag: ICES's Stock Assessment Graphs. sam: SAM's input.")],
    field: Annotated[
        list[str] | None, Option(metavar="NAME=VALUE", help="For sag, as in StockCode=cod.27.47d20. Repeatable.")
    ] = None,
) -> None:
    """Write a fit in another tool's format, into --out or a folder named after the format."""
    from torchstock.checks import check_choice
    from torchstock.cli import actions
    from torchstock.report.export.writing import FORMATS

    format = format.casefold()
    check_choice("--format", format, FORMATS)
    pairs = [text.partition("=") for text in field or ()]
    if any(not equals for _, equals, _ in pairs):
        raise InputError("--field needs a name and a value, as in --field StockCode=cod.27.47d20")
    fit = actions.base_fit(path, model, run)
    folder = run.out or Path(format)
    files = ts.export(fit, folder, format, fields={name: value for name, _, value in pairs})
    print(f"Written to {folder}: {', '.join(file.name for file in files)}")


@app.command()
@with_groups
def compare(paths: Sources, model: ModelOptions, run: FitOptions, against: Configs = None) -> None:
    """Overlay runs, with AIC and a likelihood-ratio test where their data are the same."""
    from torchstock.cli import actions, printing

    if len(paths) + len(against or ()) < 2:
        raise InputError("a comparison needs two runs; give another path, or --against CONFIG")
    actions.prepare_output(run)
    fits = actions.named_fits(paths, against or [], model, run)
    if any(len(each) != 1 for each in fits.values()):
        raise InputError("each run must be a single fit; pick one with --stock")
    joined = ts.Fit.join([each.renamed([name]) for name, each in fits.items()])
    tables = {"series": joined.series(), "members": joined.summary()}
    printing.show_fit(joined)
    try:
        tables["comparison"] = ts.studies.compare(fits).table
        printing.show_table(tables["comparison"], "Comparison")
    except InputError as error:
        warn(f"there is no AIC or test: {error}")
    actions.write_results(run, tables, {"compare": (joined, None)}, optional=["comparison"])
