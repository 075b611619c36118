"""The commands under `torchstock study`."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Annotated

import typer
from typer import Option

import torchstock as ts
from torchstock.cli.biomass import study_app as biomass_app
from torchstock.cli.options import (
    Configs,
    FitOptions,
    Intervals,
    Level,
    RefitOptions,
    Replicates,
    Seed,
    Source,
    Sources,
    with_groups,
)
from torchstock.errors import InputError
from torchstock.workflow.options import ModelOptions

app = typer.Typer(no_args_is_help=True, help="Simulation tests, bootstraps and diagnostics. Refits resume from --out.")
app.add_typer(biomass_app)

States = Annotated[
    str,
    Option(help="new: draw them anew. history: keep F and recruits. fitted: keep all. conditional: given the data."),
]


def _run(name: str, path: Path, model: ModelOptions, run: FitOptions, *arguments: object, **keywords: object) -> None:
    from torchstock.cli import actions

    base = actions.base_fit(path, model, run)
    where = run.keywords() if isinstance(run, RefitOptions) else {"device": run.device}
    actions.study_and_report(lambda: getattr(ts.studies, name)(base, *arguments, **keywords, **where), run)


def run_selftest(
    path: Path, model: ModelOptions, run: RefitOptions, replicates: int, seed: int, states: str, intervals: bool
) -> None:
    _run("selftest", path, model, run, replicates, seed=seed, states=states, intervals=intervals)


@app.command()
@with_groups
def selftest(
    path: Source,
    model: ModelOptions,
    run: RefitOptions,
    replicates: Replicates = 1000,
    seed: Seed = 1,
    states: States = "new",
    intervals: Intervals = False,
) -> None:
    """Refit data simulated from the fit: bias, RMSE, coverage and convergence."""
    run_selftest(path, model, run, replicates, seed, states, intervals)


@app.command()
@with_groups
def crosstest(
    path: Source,
    scenarios: Annotated[Path, Option(help="A TOML file of operating and estimation models.")],
    model: ModelOptions,
    run: RefitOptions,
    replicates: Replicates = 1000,
    seed: Seed = 1,
    states: States = "new",
    intervals: Intervals = False,
) -> None:
    """Simulate from each operating model and fit each estimation model."""
    from torchstock.cli import actions
    from torchstock.cli.scenarios import read_scenarios

    actions.prepare(run)
    pair = read_scenarios(scenarios, path, model, run)
    options = {"seed": seed, "states": states, "intervals": intervals, **run.keywords()}
    actions.study_and_report(lambda: ts.studies.crosstest(*pair, replicates, **options), run)


@app.command()
@with_groups
def bootstrap(
    path: Source,
    model: ModelOptions,
    run: RefitOptions,
    replicates: Replicates = 1000,
    seed: Seed = 1,
    kind: Annotated[str, Option(help="parametric, residual or, for Gadget, years.")] = "parametric",
    states: States = "new",
    level: Level = 0.95,
) -> None:
    """Intervals that are calibrated by simulation, beside the delta method's."""
    _run("bootstrap", path, model, run, replicates, seed=seed, kind=kind, states=states, level=level)


@app.command()
@with_groups
def retro(
    path: Source,
    model: ModelOptions,
    run: RefitOptions,
    peels: Annotated[int, Option(help="How many years to go back.")] = 5,
    cut: Annotated[str, Option(help="Which data a peel loses: time, fleet (as in SAM) or spict.")] = "time",
    intervals: Intervals = False,
    replicates: Annotated[int, Option(help="Simulated data sets, for the rho that a correct model would give.")] = 0,
    seed: Seed = 1,
) -> None:
    """Refit without the last years, and give Mohn's rho."""
    _run("retro", path, model, run, peels, cut=cut, intervals=intervals, replicates=replicates, seed=seed)


@app.command("leave-out")
@with_groups
def leave_out(
    path: Source,
    model: ModelOptions,
    run: RefitOptions,
    fleet: Annotated[list[str] | None, Option(help="An index to leave out; by default each. Repeatable.")] = None,
    intervals: Intervals = False,
) -> None:
    """Refit without one index at a time."""
    _run("leave_out", path, model, run, fleet or None, intervals=intervals)


@app.command()
@with_groups
def jitter(
    path: Source,
    model: ModelOptions,
    run: RefitOptions,
    replicates: Annotated[int, Option("--replicates", "--starts", help="How many starts.")] = 32,
    seed: Seed = 1,
    sd: Annotated[float, Option(help="Of the noise added to each parameter.")] = 0.5,
) -> None:
    """Refit from scattered starts, and list the optima."""
    _run("jitter", path, model, run, replicates, seed=seed, sd=sd)


@app.command()
@with_groups
def profile(
    path: Source,
    parameter: Annotated[list[str], Option(metavar="NAME[=LOW:HIGH]", help="Give it once, or twice for a surface.")],
    model: ModelOptions,
    run: RefitOptions,
    points: Annotated[int, Option(help="Along each parameter.")] = 17,
    level: Level = 0.95,
) -> None:
    """The profile likelihood of one or two parameters, with their intervals."""
    names = []
    ranges = {}
    for text in parameter:
        name, _, ends = text.partition("=")
        names.append(name)
        if ends:
            ranges[name] = _range_of(ends)
    _run("profile", path, model, run, names, points=points, ranges=ranges, level=level)


def _range_of(text: str) -> tuple[float, float]:
    low, _, high = text.partition(":")
    try:
        return float(low), float(high)
    except ValueError:
        raise InputError("--parameter takes a name, or a name and its range, as in itrans_rho=0:2") from None


@app.command()
@with_groups
def sweep(
    path: Source,
    model: ModelOptions,
    run: RefitOptions,
    factor: Annotated[list[float] | None, Option(help="On a weight; by default 0.01 to 100. Repeatable.")] = None,
) -> None:
    """Refit with each data source's weight raised and lowered, to see which of them conflict."""
    _run("sweep", path, model, run, factor or None)


@app.command()
@with_groups
def residuals(path: Source, model: ModelOptions, run: FitOptions) -> None:
    """One-step-ahead residuals, with tests of bias, normality and autocorrelation."""
    _run("residuals", path, model, run)


@app.command("process-residuals")
@with_groups
def process_residuals(path: Source, model: ModelOptions, run: FitOptions, seed: Seed = 1) -> None:
    """The standardised steps of the states, as one draw given the data, with tests of bias and normality."""
    _run("process_residuals", path, model, run, seed=seed)


@app.command("laplace-check")
@with_groups
def laplace_check(
    path: Source,
    model: ModelOptions,
    run: FitOptions,
    draws: Annotated[int, Option(help="Of the latent states.")] = 2000,
    seed: Seed = 1,
) -> None:
    """Check the Laplace approximation by importance sampling."""
    _run("laplace_check", path, model, run, draws, seed=seed)


@app.command()
@with_groups
def mcmc(
    path: Source,
    model: ModelOptions,
    run: FitOptions,
    draws: Annotated[int, Option(help="Kept from each chain.")] = 500,
    chains: Annotated[int, Option(help="For each stock.")] = 16,
    warmup: Annotated[int, Option(help="Iterations that tune the sampler.")] = 150,
    seed: Seed = 1,
) -> None:
    """Sample the posterior, under the model's priors and bounds."""
    _run("mcmc", path, model, run, draws, seed=seed, chains=chains, warmup=warmup, progress=True)


@app.command()
@with_groups
def compare(paths: Sources, model: ModelOptions, run: FitOptions, against: Configs = None) -> None:
    """AIC and likelihood-ratio tests of several models of the same data. The tests run on the CPU."""
    from torchstock.cli import actions

    fits = actions.named_fits(paths, against or [], model, run)
    actions.study_and_report(lambda: ts.studies.compare(fits), run)


@app.command()
@with_groups
def ellipse(
    paths: Sources,
    model: ModelOptions,
    run: FitOptions,
    against: Configs = None,
    x: Annotated[str | None, Option(metavar="NAME[:YEAR]", help="By default the last year's SSB.")] = None,
    y: Annotated[str | None, Option(metavar="NAME[:YEAR]", help="By default the last year's Fbar.")] = None,
    level: Level = 0.95,
) -> None:
    """Joint confidence ellipses of two quantities, and their areas."""
    from torchstock.cli import actions

    def named(text: str | None) -> str | tuple[str, float] | None:
        name, _, year = (text or "").rpartition(":")
        return (name, int(year)) if name and year.isdecimal() else text

    fits = actions.named_fits(paths, against or [], model, run)
    actions.study_and_report(lambda: ts.studies.ellipse(fits, named(x), named(y), level=level), run)


@app.command()
@with_groups
def reweight(
    path: Source,
    model: ModelOptions,
    run: FitOptions,
    group: Annotated[
        list[str] | None, Option(metavar="A,B", help="Components that share a run. Repeatable. By default the indices.")
    ] = None,
    degrees: Annotated[str, Option(help="The cells that count: total, informative or positive.")] = "total",
    floor: Annotated[float, Option(help="The least variance of a survey index.")] = 0.01,
) -> None:
    """Gadget's iterative reweighting, and the fit with the new weights."""
    from torchstock.cli import actions, printing

    actions.prepare(run)
    actions.prepare_output(run)
    groups = {each: [name.strip() for name in each.split(",")] for each in group} if group else None
    options = actions.fit_keywords(run, run.logdir)
    study = ts.gadget.reweight(
        actions.models_of(path, model)[0], groups, degrees=degrees, floor=floor, progress=True, **options
    )
    assert study.base is not None
    printing.show_status(study.base)
    printing.show_table(study.table, "Weights")
    write_fit = partial(actions.write_fit, study.base, family=None)
    actions.write_results(replace(run, logdir=None), study.tables, {"reweight": (study, None)}, also=write_fit)
