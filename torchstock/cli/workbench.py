"""The commands `init`, `check`, `report`, `export` and `compare`."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Argument, Option

import torchstock as ts
from torchstock.cli.options import Configs, FitOptions, Limit, Source, Sources, with_groups
from torchstock.errors import InputError, warn
from torchstock.workflow.options import ModelOptions

if TYPE_CHECKING:
    from torchstock.data.manifest import Manifest

app = typer.Typer()


def _pairs(texts: list[str] | None, example: str) -> dict[str, str]:
    """Of an option that is given as NAME=VALUE, as in the `example`."""
    pairs = {}
    for text in texts or ():
        name, equals, value = text.partition("=")
        if not equals:
            raise InputError(f"{example.split()[0]} needs a name and a value, as in {example}")
        pairs[name.strip()] = value
    return pairs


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
    lines = start_folder(folder) if source is None else copy_assessment(folder, source, model)
    print("\n".join(lines))


@app.command()
@with_groups
def check(path: Source, model: ModelOptions) -> None:
    """Test each file, and the files against each other, and list every problem."""
    from torchstock.workflow.folders import examined

    faults, remarks, built = examined(path, model)
    manifest = None if built is None else built.manifest
    if manifest is not None:
        print(manifest)
    for label, lines in (("problem", faults), ("note", remarks)):
        for line in lines:
            print(f"{label}: {line}")
    print(f"{len(faults)} problem(s)." if faults else "No problems: the model can be fitted.")
    if faults:
        raise typer.Exit(2)


def _reference_points(texts: list[str] | None) -> dict[str, float]:
    example = "--reference Blim=120000"
    try:
        return {name: float(value) for name, value in _pairs(texts, example).items()}
    except ValueError:
        raise InputError(f"--reference needs a name and a number, as in {example}") from None


def _fit_to_report(
    path: Path, model: ModelOptions, run: FitOptions, advice_settings: Path | None
) -> tuple[ts.Fit, Manifest, bool]:
    """A saved fit as it is, or a new one; the account of its input; and whether it was a saved one."""
    from torchstock.cli import actions, printing
    from torchstock.workflow.building import Built, build, saved_fit, saved_manifest
    from torchstock.workflow.fitting import search_for

    saved = None if model.fix else saved_fit(path, model)
    built = build(path, model) if saved is None else Built([], saved_manifest(path))
    if advice_settings is not None:
        built.manifest.use(advice_settings, "the reference points and catch options")
    printing.show_manifests([built.manifest])
    if saved is not None:
        return saved, built.manifest, True
    if sum(map(len, built.models)) != 1:
        raise InputError("holds several stocks, and a report is of one; pick it with --stock", path)
    return actions.fitted(built.models, run, run.logdir, search_for(model)), built.manifest, False


@app.command()
@with_groups
def report(
    path: Source,
    model: ModelOptions,
    run: FitOptions,
    peels: Annotated[int | None, Option(help="By default 5, or 0 for Gadget. 0 makes no refits.")] = None,
    limit: Limit = None,
    reference: Annotated[
        list[str] | None,
        Option(metavar="NAME=VALUE", help="An agreed Blim, Bpa, Btrigger, Bmsy, Flim, Fpa or Fmsy. Repeatable."),
    ] = None,
    unit: Annotated[
        list[str] | None, Option(metavar="KIND=UNIT", help="As in biomass=t or numbers=thousands. Repeatable.")
    ] = None,
    bundle: Annotated[
        bool, Option("--bundle", help="Also write report.zip, with the inputs and the command that remakes it.")
    ] = False,
) -> None:
    """Write report.html, one self-contained page about the assessment, into --out or the current folder."""
    from torchstock.advice.option_settings import read_settings, settings_beside
    from torchstock.cli import actions, printing
    from torchstock.files import prepare_folder
    from torchstock.report.annotations import Annotations
    from torchstock.workflow.bundle import option_files, report_command, write_bundle

    actions.prepare(run)
    given = Annotations.checked(_reference_points(reference), _pairs(unit, "--unit biomass=t"), limit)
    advice_settings = settings_beside(path)
    if advice_settings is not None:
        read_settings(advice_settings)  # so that a fault in it is found before the work
    page = prepare_folder(run.out or Path()) / "report.html"
    fit, manifest, was_saved = _fit_to_report(path, model, run, advice_settings)
    printing.show_status(fit)

    others: dict[str, object] = {"peels": peels, "limit": limit, "reference": reference, "unit": unit}
    if run.max_evaluations != FitOptions.max_evaluations:
        others["max_evaluations"] = run.max_evaluations
    found_files = [path] if path.is_dir() and not was_saved else list(manifest.used)
    checks = ts.write_report(
        fit,
        page,
        peels=peels,
        inputs=list(dict.fromkeys([*found_files, *option_files(model)])),
        command=report_command(path, model, others),
        device=run.device,
        manifest=None if was_saved else manifest,
        reference_points=given.reference_points,
        units=given.units or None,
        advice_settings=advice_settings,
    )
    printing.show_table(checks.drop(columns="rule"), "Checks")
    print(f"\nWritten to {page}")
    if bundle:
        write_bundle(page.with_suffix(".zip"), page, path, model, manifest, others)
        print(f"Bundled with its inputs in {page.with_suffix('.zip')}")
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
    fields = _pairs(field, "--field StockCode=cod.27.47d20")
    fit = actions.base_fit(path, model, run)
    folder = run.out or Path(format)
    files = ts.export(fit, folder, format, fields=fields)
    print(f"Written to {folder}: {', '.join(file.name for file in files)}")


@app.command()
@with_groups
def compare(paths: Sources, model: ModelOptions, run: FitOptions, against: Configs = None) -> None:
    """Overlay runs, with the revision of the estimates, the inputs that changed, and AIC if the data are the same."""
    from torchstock.cli import actions, printing
    from torchstock.report.comparison import changed_inputs, revisions

    if len(paths) + len(against or ()) < 2:
        raise InputError("a comparison needs two runs; give another path, or --against CONFIG")
    actions.prepare_output(run)
    fits = actions.named_fits(paths, against or [], model, run)
    if any(len(each) != 1 for each in fits.values()):
        raise InputError("each run must be a single fit; pick one with --stock")
    joined = ts.Fit.join([each.renamed([name]) for name, each in fits.items()])
    tables = {"series": joined.series(), "members": joined.summary()}
    printing.show_fit(joined)
    tables["revision"] = revisions(fits)
    tables["changes"] = changed_inputs(fits)
    printing.show_revisions(tables["revision"], tables["changes"])
    try:
        tables["comparison"] = ts.studies.compare(fits).table
        printing.show_table(tables["comparison"], "Comparison")
    except InputError as error:
        warn(f"there is no AIC or test: {error}")
    actions.write_results(run, tables, {"compare": (joined, None)}, optional=["comparison"])
