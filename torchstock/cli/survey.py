"""The commands under `torchstock survey`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from torchstock.cli.options import OutputOptions, Seed, with_groups
from torchstock.cli.survey_options import Selection

app = typer.Typer(no_args_is_help=True, help="From DATRAS exchange files to catch rates and indices at age.")

Files = Annotated[list[Path], Argument(metavar="FILE...", help="Exchange files, zip or CSV, or folders of them.")]
_KEYS = "area, haul, spatial, glm, stratified, aic, bic, varying or common."


@app.command()
@with_groups
def summary(
    files: Files,
    run: OutputOptions,
    species: Annotated[str | None, Option(help="By default all.")] = None,
) -> None:
    """What the files hold and what cannot be used, with a map of the hauls."""
    from torchstock.cli import survey_actions

    survey_actions.summary(files, species, run)


@app.command()
@with_groups
def cpue(
    files: Files,
    selection: Selection,
    run: OutputOptions,
    key: Annotated[str, Option(help=_KEYS)] = "area",
    ages: Annotated[str, Option(metavar="FIRST-LAST", help="The last is a plus group.")] = "0-6",
    bootstrap: Annotated[str | None, Option(help="datras, stratified, haul-based or model-based.")] = None,
    replicates: Annotated[int | None, Option(help="Of the bootstrap; 1,000 by default.")] = None,
    seed: Seed = 1,
    rectangle_weights: Annotated[
        bool, Option("--rectangle-weights", help="Weight rectangles by their share at survey depth.")
    ] = False,
    rescale: Annotated[bool, Option(help="Rescale a bootstrap within rectangles; the paper's is too narrow.")] = True,
) -> None:
    """Numbers per hour at age by haul, rectangle, area and whole survey."""
    from torchstock.cli import survey_actions

    survey_actions.cpue(files, selection, run, key, ages, bootstrap, replicates, seed, rectangle_weights, rescale)


@app.command()
@with_groups
def index(
    files: Files,
    selection: Selection,
    run: OutputOptions,
    ages: Annotated[str, Option(metavar="FIRST-LAST", help="The last is a plus group.")],
    family: Annotated[
        str, Option(help="delta-lognormal, delta-gamma, tweedie or stratified-mean.")
    ] = "delta-lognormal",
    key: Annotated[str, Option(help=_KEYS)] = "bic",
    replicates: Annotated[int, Option(help="Of the bootstrap that gives the covariances.")] = 0,
    seed: Seed = 1,
    terms: Annotated[str | None, Option(help="The formula beside year and duration.")] = None,
    threshold: Annotated[float, Option(help="Numbers up to this count as zero.")] = 0.01,
    name: Annotated[str, Option(help="Of the fleet in survey.dat.")] = "survey",
) -> None:
    """An index at age for an assessment, as a Lowestoft survey file with its covariances."""
    from torchstock.cli import survey_actions

    options = {"family": family, "replicates": replicates, "seed": seed, "terms": terms, "threshold": threshold}
    survey_actions.index(files, selection, run, key, ages, name, options)
