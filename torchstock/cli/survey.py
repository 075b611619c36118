"""The commands under `torchstock survey`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from torchstock.cli.options import OutputOptions, Seed, with_groups
from torchstock.cli.survey_options import AGES_OF_RATES, KEY_OF_INDICES, KEY_OF_RATES, Measure, Selection

app = typer.Typer(no_args_is_help=True, help="From DATRAS exchange files to catch rates and indices.")

Files = Annotated[list[Path], Argument(metavar="FILE...", help="Exchange files, zip or CSV, or folders of them.")]
KeyKind = Annotated[str, Option(help="area, haul, spatial, glm, stratified, aic, bic, varying or common.")]
Ages = Annotated[str, Option(metavar="FIRST-LAST", help="The last is a plus group.")]
RectangleWeights = Annotated[
    bool, Option("--rectangle-weights", help="Weight rectangles by their share at survey depth.")
]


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
    measure: Measure,
    key: KeyKind = KEY_OF_RATES,
    ages: Ages = AGES_OF_RATES,
    bootstrap: Annotated[str | None, Option(help="datras, stratified, haul-based or model-based.")] = None,
    replicates: Annotated[int | None, Option(help="Of the bootstrap; 1,000 by default.")] = None,
    seed: Seed = 1,
    rectangle_weights: RectangleWeights = False,
    rescale: Annotated[bool, Option(help="Rescale a bootstrap within rectangles; the paper's is too narrow.")] = True,
) -> None:
    """Catch rates by haul, rectangle, area and whole survey: at age, by length, or in all."""
    from torchstock.cli import survey_actions
    from torchstock.cli.survey_sources import Request

    request = Request(files, selection, measure, key, ages, run)
    survey_actions.cpue(request, bootstrap, replicates, rectangle_weights, {"seed": seed, "rescale": rescale})


@app.command()
@with_groups
def index(
    files: Files,
    selection: Selection,
    run: OutputOptions,
    measure: Measure,
    ages: Annotated[str | None, Option(metavar="FIRST-LAST", help="The last is a plus group.")] = None,
    family: Annotated[
        str, Option(help="delta-lognormal, delta-gamma, tweedie or stratified-mean.")
    ] = "delta-lognormal",
    key: KeyKind = KEY_OF_INDICES,
    replicates: Annotated[int, Option(help="Of the bootstrap that gives the covariances.")] = 0,
    seed: Seed = 1,
    terms: Annotated[str | None, Option(help="The formula beside year and effort.")] = None,
    threshold: Annotated[float, Option(help="Numbers or kg up to this count as zero.")] = 0.01,
    name: Annotated[str, Option(help="Of the fleet in survey.dat.")] = "survey",
    presence_terms: Annotated[
        str | None, Option(help="The formula of a delta model's presence; --terms is then for the positive catches.")
    ] = None,
) -> None:
    """An index for an assessment. One at age or of biomass is also a Lowestoft survey file, with its covariances."""
    from torchstock.cli import survey_actions
    from torchstock.cli.survey_sources import Request

    options = {"family": family, "terms": terms, "presence_terms": presence_terms, "threshold": threshold}
    request = Request(files, selection, measure, key, ages, run)
    survey_actions.index(request, name, options | {"replicates": replicates, "seed": seed})


@app.command()
@with_groups
def designs(
    files: Files,
    selection: Selection,
    run: OutputOptions,
    measure: Measure,
    key: KeyKind = KEY_OF_RATES,
    ages: Ages = AGES_OF_RATES,
    hauls: Annotated[str, Option(metavar="SHARES", help="The shares of the hauls to try.")] = "0.75,0.5",
    otoliths: Annotated[
        str | None,
        Option(metavar="NUMBERS", help="The most in a length class; by default 1,2 per haul or 1,2,4,8 per area."),
    ] = None,
    per: Annotated[str, Option(help="Whether that is for each haul or each area.")] = "haul",
    otolith_width: Annotated[
        int | None, Option(help="Of those classes, in cm; by default 5 per haul or 1 per area.")
    ] = None,
    replicates: Annotated[int, Option(help="Of each design.")] = 200,
    seed: Seed = 1,
    rectangle_weights: RectangleWeights = False,
) -> None:
    """What precision the catch rates would lose with fewer hauls, or fewer otoliths per length class."""
    from torchstock.cli import survey_actions
    from torchstock.cli.survey_sources import Request

    options = {"per": per, "width": otolith_width, "replicates": replicates, "seed": seed}
    request = Request(files, selection, measure, key, ages, run)
    survey_actions.designs(request, hauls, otoliths, rectangle_weights, options)
