"""The commands under `torchstock advice`."""

from __future__ import annotations

from typing import Annotated

import typer
from typer import Option

import torchstock as ts
from torchstock.cli.options import FitOptions, ModelOptions, Source, with_groups

app = typer.Typer(no_args_is_help=True, help="Catch scenarios, projections and equilibrium yield of biomass models.")


def _run(name: str, file: str, path: Source, model: ModelOptions, run: FitOptions, **keywords: object) -> None:
    from torchstock.cli import actions

    fit = actions.base_fit(path, model, run, run.logdir)
    actions.table_and_report(file, lambda: getattr(ts.advice, name)(fit, **keywords), run)


@app.command()
@with_groups
def manage(
    path: Source,
    model: ModelOptions,
    run: FitOptions,
    interim_catch: Annotated[float | None, Option(help="From the last catch until the management year.")] = None,
) -> None:
    """SPiCT's management scenarios for the year after the data."""
    _run("manage", "management", path, model, run, interim_catch=interim_catch)


@app.command()
@with_groups
def project(
    path: Source,
    model: ModelOptions,
    run: FitOptions,
    years: Annotated[int | None, Option(help="By default one for each value.")] = None,
    catch: Annotated[list[float] | None, Option(help="Give it once, or once for each year.")] = None,
    f: Annotated[list[float] | None, Option(help="The fishing rate, in place of a catch.")] = None,
) -> None:
    """Project the biomass under a catch or a fishing rate."""
    _run("project", "projection", path, model, run, years=years, catch=catch or None, f=f or None)


@app.command()
@with_groups
def equilibrium(
    path: Source, model: ModelOptions, run: FitOptions, points: Annotated[int, Option(help="Along the curve.")] = 21
) -> None:
    """The yield that keeps each biomass as it is."""
    _run("equilibrium", "equilibrium", path, model, run, points=points)
