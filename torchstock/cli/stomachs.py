"""The commands under `torchstock stomachs`."""

from __future__ import annotations

from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

import torchstock as ts
from torchstock.cli.options import FitOptions, OutputOptions, RefitOptions, Replicates, Seed, with_groups
from torchstock.errors import InputError

app = typer.Typer(no_args_is_help=True, help="Feeding patterns from stomach contents.")

Significance = Annotated[float, Option(help="Of the likelihood-ratio tests.")]
Starts = Annotated[int, Option(help="For each number of harmonics.")]


@dataclass(frozen=True)
class Digestion:
    resistance: Annotated[float | None, Option(help="The prey's ρ_LHE; 0.00129 for sandeel.")] = None
    energy: Annotated[float | None, Option(help="Of the prey, in kJ/g.")] = None
    length_weight: Annotated[
        tuple[float, float] | None,
        Option(metavar="A B", help="The fresh mass in g is A times the length in cm to the B."),
    ] = None
    rate_cv: Annotated[float, Option(help="Of the rate of digestion, between predators.")] = 0.1
    mass_cv: Annotated[float, Option(help="Of the root of the fresh mass.")] = 0.03


@dataclass(frozen=True)
class PopulationOptions:
    intensity: Annotated[str, Option(metavar="X,X,...", help="Prey per hour, at evenly spaced hours from midnight.")]
    predator_lengths: Annotated[tuple[float, float], Option(help="The least and the greatest, in cm.")] = (28.0, 64.0)
    temperature: Annotated[float, Option(help="In °C.")] = 14.0
    prey_length: Annotated[float, Option(help="The median, in cm.")] = 12.25
    prey_length_sd: Annotated[float, Option(help="Of its log.")] = 0.15


def _scenario(population: PopulationOptions, digestion: Digestion) -> Any:
    """The prey are sandeel, but for what is given."""
    from torchstock.stomachs.power import SANDEEL

    try:
        intensity = [float(each) for each in population.intensity.split(",")]
    except ValueError:
        raise InputError(f"--intensity {population.intensity} cannot be read; write it as in 0.05,0.15,0.1") from None
    given: dict[str, Any] = asdict(population) | {"intensity": intensity}
    evacuation = replace(SANDEEL, **{name: x for name, x in asdict(digestion).items() if x is not None})
    return ts.samples.FeedingScenario(**given, evacuation=evacuation)


@app.command()
@with_groups
def fit(
    predators: Annotated[Path, Argument(help="A table with the columns predator, length, temperature and time.")],
    prey: Annotated[Path, Argument(help="A table with the columns predator, length and mass.")],
    digestion: Digestion,
    run: FitOptions,
    harmonics: Annotated[int, Option(help="The most that are tried.")] = 3,
    errors: Annotated[bool, Option(help="Allow for the errors in the times of ingestion.")] = True,
    crowded: Annotated[int, Option(help="The prey of a stomach with more are counted, but not timed.")] = 1000,
    unmeasured: Annotated[str, Option(help="Prey without a length or mass: count, or skip as too digested.")] = "count",
    heavier: Annotated[float, Option(help="The share by which a prey may outweigh its fresh mass.")] = 0.0,
    starts: Starts = 6,
    significance: Significance = 0.05,
    seed: Seed = 1,
    replicates: Annotated[
        int | None, Option(help="For the bootstrap p-values. By default 99, where χ² leaves doubt; 0 for none.")
    ] = None,
) -> None:
    """Times of ingestion, the number of harmonics, the feeding intensity and the daily ration."""
    from torchstock.cli import actions, printing

    actions.prepare(run)
    stomachs = ts.samples.read_stomachs(predators, prey)
    evacuation = ts.samples.Evacuation(**asdict(digestion))
    model = ts.samples.Feeding(
        stomachs,
        evacuation,
        harmonics=harmonics,
        errors=errors,
        crowded=crowded,
        unmeasured=unmeasured,
        heavier=heavier,
    )
    actions.prepare_output(run)
    options = actions.fit_keywords(run, None)
    study = ts.samples.feeding_pattern(
        model, starts=starts, seed=seed, significance=significance, replicates=replicates, **options
    )
    assert study.base is not None
    if run.out is not None:
        actions.write_fit(study.base, run.out, None)
    print(*model.notes())
    printing.show_status(study.base)
    printing.show_table(study.table, "Harmonics")
    printing.show_table(study.tables["ration"], "Prey per day")
    print(*study.notes)
    actions.write_results(run, study.tables, {"fit": (study, None)})
    if not study.base.converged[0]:
        raise typer.Exit(1)


@app.command()
@with_groups
def simulate(
    population: PopulationOptions,
    digestion: Digestion,
    out: Annotated[Path, Option(help="The folder for predators.csv and prey.csv.")],
    stomachs: Annotated[int, Option(help="How many predators are caught.")] = 150,
    seed: Seed = 1,
) -> None:
    """Write the tables of a simulated sample. The prey are like sandeel, unless the options say otherwise."""
    from torchstock.cli import actions

    found = _scenario(population, digestion).stomachs(stomachs, seed=seed)
    for path in (out / "predators.csv", out / "prey.csv"):
        if path.exists():
            raise InputError("exists, and may hold real data; remove it, or choose another --out", path)
    run = OutputOptions(out)
    actions.prepare_output(run)
    actions.write_results(run, {"predators": found.predators, "prey": found.prey.dropna(axis=1)}, {})


@app.command()
@with_groups
def power(
    population: PopulationOptions,
    digestion: Digestion,
    run: RefitOptions,
    stomachs: Annotated[list[int] | None, Option(help="A size of sample. By default 10, 25, 50 and 100.")] = None,
    replicates: Replicates = 100,
    harmonics: Annotated[int, Option(help="The most that are tried.")] = 2,
    starts: Starts = 2,
    significance: Significance = 0.05,
    seed: Seed = 1,
) -> None:
    """How many stomachs it takes to detect a pattern. It resumes from --out."""
    from torchstock.cli import actions

    actions.prepare(run)
    if run.max_evaluations != RefitOptions.max_evaluations:
        raise InputError("--max-evaluations is not supported by a power study; remove it")
    options = {"seed": seed, "harmonics": harmonics, "starts": starts, "significance": significance, **run.keywords()}
    scenario = _scenario(population, digestion)
    sizes = stomachs or (10, 25, 50, 100)
    actions.study_and_report(lambda: ts.samples.feeding_power(scenario, sizes, replicates, **options), run)
