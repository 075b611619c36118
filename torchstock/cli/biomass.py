"""The commands for biomass models, which join those under `torchstock advice` and `torchstock study`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer
from typer import Option

import torchstock as ts
from torchstock.cli.advising import run_advice
from torchstock.cli.options import FitOptions, RefitOptions, Seed, Source, with_groups
from torchstock.workflow.options import ModelOptions

advice_app = typer.Typer()
study_app = typer.Typer()

_SHEET = {
    "member": "member",
    "scenario": "scenario",
    "year": "year",
    "catch": "catch",
    "f_over_fmsy_end": "F/Fmsy",
    "b_over_bmsy_end": "B/Bmsy",
    "biomass_change": "% B change",
    "advice_change": "% advice change",
}
"""The columns of an advice sheet, which are printed. The file has them all."""


@advice_app.command()
@with_groups
def manage(
    path: Source,
    model: ModelOptions,
    run: FitOptions,
    year: Annotated[float | None, Option(help="The year to advise for; by default the first after the data.")] = None,
    years: Annotated[float, Option(help="The length of the management period.")] = 1.0,
    evaluation: Annotated[float | None, Option(help="When the status is judged; by default at its end.")] = None,
    scenarios: Annotated[Path | None, Option(help="A TOML file with a table for each; by default SPiCT's.")] = None,
    interim_catch: Annotated[
        list[float] | None, Option(help="From the last catch until that period. Give it once, or once for each year.")
    ] = None,
    interim_sd_factor: Annotated[float, Option(help="On the sd of that catch; 0.001 all but holds it.")] = 1.0,
    previous_advice: Annotated[float | None, Option(help="The catch that the change in advice is from.")] = None,
) -> None:
    """SPiCT's advice table: the catch and the stock's status under each management scenario."""
    from torchstock.cli import actions, printing
    from torchstock.files import write_csv

    actions.prepare_output(run)
    fit = actions.base_fit(path, model, run, run.logdir)
    table = ts.advice.manage(
        fit,
        year=year,
        years=years,
        evaluation=evaluation,
        scenarios=scenarios,
        interim_catch=interim_catch or None,
        interim_sd_factor=interim_sd_factor,
        previous_advice=previous_advice,
        device=run.device,
    )
    if run.out is not None:
        write_csv(run.out / "management.csv", table)
    sheet = table[[name for name in _SHEET if name in table]].rename(columns=_SHEET)
    printing.show_table(sheet, "Management")
    printing.show_output(run.out)


@advice_app.command()
@with_groups
def project(
    path: Source,
    model: ModelOptions,
    run: FitOptions,
    years: Annotated[int | None, Option(help="By default one for each value.")] = None,
    catch: Annotated[list[float] | None, Option(help="Give it once, or once for each year.")] = None,
    f: Annotated[list[float] | None, Option(help="The fishing rate, in place of a catch.")] = None,
) -> None:
    """Project the biomass under a catch or a fishing rate. Runs on the CPU."""
    run_advice("project", "projection", path, model, run, years=years, catch=catch or None, f=f or None)


@advice_app.command()
@with_groups
def equilibrium(
    path: Source, model: ModelOptions, run: FitOptions, points: Annotated[int, Option(help="Along the curve.")] = 21
) -> None:
    """The yield that keeps each biomass as it is. Runs on the CPU."""
    run_advice("equilibrium", "equilibrium", path, model, run, points=points)


@study_app.command()
@with_groups
def hindcast(
    path: Source,
    model: ModelOptions,
    run: RefitOptions,
    peels: Annotated[int, Option(help="How many years to predict.")] = 5,
) -> None:
    """Predict each index's last values from the data before them, and score that by MASE."""
    from torchstock.cli import actions

    fit = actions.base_fit(path, model, run)
    actions.study_and_report(lambda: ts.studies.hindcast(fit, peels, **run.keywords()), run)


@study_app.command()
@with_groups
def checklist(
    path: Source,
    model: ModelOptions,
    run: FitOptions,
    peels: Annotated[int, Option(help="Of the retrospective and the hindcast.")] = 5,
    starts: Annotated[int, Option(help="How many other starting values to try.")] = 10,
    seed: Seed = 1,
) -> None:
    """ICES's checklist for accepting an assessment, with a verdict on each line."""
    from torchstock.cli import actions

    # A fit that failed gets its checklist too.
    actions.prepare(run)
    fit = actions.fit_of(path, model, run)
    actions.study_and_report(lambda: ts.studies.checklist(fit, peels, starts=starts, seed=seed, device=run.device), run)
