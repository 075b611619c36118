"""The commands under `torchstock gadget`."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

import torchstock as ts
from torchstock.cli.options import Level, RefitOptions, Seed, with_groups
from torchstock.workflow.options import ModelOptions

app = typer.Typer(no_args_is_help=True, help="Gadget's data warehouse, its bootstrap, and models written as folders.")

Folder = Annotated[Path, Argument(metavar="PATH", help="A Gadget folder or main file.")]
FolderOrFit = Annotated[Path, Argument(metavar="PATH", help="A Gadget folder or main file, or a saved fit.")]
NewFolder = Annotated[Path, Option(help="A new or empty folder for the model.")]
Parameters = Annotated[Path | None, Option(help="A parameter file, in place of params.in.")]


@dataclass(frozen=True)
class WarehouseOptions:
    """Where the samples are."""

    samples: Annotated[
        list[str] | None,
        Option(metavar="A,B=FILE", help="Components, and the table of their samples. Repeatable."),
    ] = None
    survey: Annotated[
        list[str] | None,
        Option(metavar="A,B=PATH", help="Components, and their DATRAS file or folder. Repeatable."),
    ] = None
    species: Annotated[str | None, Option(help="Of the surveys: a name or a WoRMS code.")] = None
    quarter: Annotated[int | None, Option(help="Of the surveys; needed if they have several.")] = None
    subdivisions: Annotated[Path | None, Option(help="A table with the columns subdivision, and area or size.")] = None
    by: Annotated[str, Option(help="The column of a survey's hauls that names their subdivisions.")] = "StatRec"
    stratified: Annotated[
        bool | None, Option(help="Whether fish were chosen for ageing by length. By default those of a survey were.")
    ] = None


def _is_saved(path: Path) -> bool:
    return path.suffix == ".npz" or (path.is_dir() and any(path.glob("*.npz")))


def _as_gadget(path: Path, parameters: Path | None) -> ModelOptions:
    """A main file may have any name. A saved fit has its own model."""
    if path.suffix == ".npz" and parameters is not None:
        raise ts.InputError("a saved fit has its own switches; remove --parameters", path)
    return ModelOptions(model=None if _is_saved(path) else "gadget", parameters=parameters)


@app.command()
def write(path: FolderOrFit, out: NewFolder, parameters: Parameters = None) -> None:
    """Write a model or a fit as a folder that Gadget reads, with the fit's switches and weights."""
    from torchstock.cli import actions, printing

    source, *_ = actions.models_of(path, _as_gadget(path, parameters))
    ts.gadget.write_model(source, out)  # type: ignore[arg-type]
    printing.show_output(out)


@app.command()
@with_groups
def aggregate(path: Folder, out: NewFolder, warehouse: WarehouseOptions, parameters: Parameters = None) -> None:
    """Write the model again, with the data of some components made from samples. Their data files may be empty."""
    from torchstock.cli import printing
    from torchstock.gadget.files.reading import read_with_manifest
    from torchstock.gadget.writing import refuse_filled_folder
    from torchstock.workflow.warehouses import sources_of

    refuse_filled_folder(out)
    definition, manifest = read_with_manifest(path, parameters)
    filled = ts.gadget.aggregate(definition, sources_of(manifest, **vars(warehouse)))
    for note in filled.notes:
        manifest.assume(note)
    printing.show_manifests([manifest])
    ts.gadget.write_model(filled, out)
    printing.show_output(out)


@app.command()
@with_groups
def bootstrap(
    path: FolderOrFit,
    warehouse: WarehouseOptions,
    run: RefitOptions,
    parameters: Parameters = None,
    unit: Annotated[str, Option(help="What is drawn anew: hauls or subdivisions.")] = "hauls",
    replicates: Annotated[int, Option(help="How many times to draw them.")] = 200,
    seed: Seed = 1,
    level: Level = 0.95,
) -> None:
    """Intervals from refits to resampled hauls or subdivisions. The model's data must be aggregated from them."""
    from torchstock.checks import check_choice, check_level
    from torchstock.cli import actions, printing
    from torchstock.data.manifest import Manifest
    from torchstock.fitting.distributed import is_leader
    from torchstock.fitting.rng import check_replicates
    from torchstock.gadget.warehouse.resampling import UNITS
    from torchstock.workflow.warehouses import sources_of

    check_choice("--unit", unit, UNITS)
    check_level(level)
    check_replicates(replicates, seed)
    manifest = Manifest()
    sources = sources_of(manifest, **vars(warehouse))
    if is_leader():
        printing.show_manifests([manifest])
    base = actions.base_fit(path, _as_gadget(path, parameters), run)
    options = {"unit": unit, "seed": seed, "level": level, **run.keywords()}
    study = cache(lambda: ts.gadget.bootstrap(base, sources, replicates, **options))
    actions.study_and_report(study, run)
    if is_leader():
        print("", *study().notes, sep="\n")
