"""The commands under `torchstock advice`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Option

import torchstock as ts
from torchstock.cli.advising import run_advice, say_if_on_cpu
from torchstock.cli.biomass import advice_app as biomass_app
from torchstock.cli.options import FitOptions, Limit, RefitOptions, Replicates, Seed, Source, with_groups
from torchstock.errors import InputError
from torchstock.workflow.options import ModelOptions

app = typer.Typer(no_args_is_help=True, help="Reference points, forecasts, catch scenarios and closed-loop simulation.")

Recruitment = Annotated[str | None, Option(help="recent, model, hockey-stick, beverton-holt or ricker.")]
RecruitmentYears = Annotated[int | None, Option(help="How many of the last recruitments are resampled; by default 10.")]
BiologyYears = Annotated[int | None, Option(help="Of weights, maturity and M to average: 5 in a forecast, or else 10.")]


def _study(name: str, path: Path, model: ModelOptions, run: FitOptions, *arguments: object, **keywords: object) -> None:
    from torchstock.cli import actions, printing

    actions.prepare_output(run)
    fit = actions.base_fit(path, model, run)
    say_if_on_cpu(name, run)
    study = getattr(ts.advice, name)(fit, *arguments, **keywords)
    printing.show_table(study.table, study.name.replace("-", " ").capitalize())
    actions.write_results(run, study.tables, {study.name: (study, None)})


def _pairs(text: str, option: str, example: str) -> list[tuple[str, float]]:
    try:
        return [
            (kind.strip().casefold(), float(value)) for kind, value in (each.split("=") for each in text.split(","))
        ]
    except ValueError:
        raise InputError(f"--{option} {text} cannot be read; write it as in {example}") from None


@app.command("reference-points")
@with_groups
def reference_points(
    path: Source,
    model: ModelOptions,
    run: FitOptions,
    spr: Annotated[
        list[float] | None, Option(help="A percentage of the unfished SSB per recruit; by default 35.")
    ] = None,
    recruitment: Recruitment = None,
    recruitment_years: RecruitmentYears = None,
    biology_years: BiologyYears = None,
    selection_years: Annotated[int | None, Option(help="Of F to average, up to the last catch; by default 1.")] = None,
    years: Annotated[int, Option(help="Of the long-term simulation.")] = 100,
    replicates: Replicates = 400,
    seed: Seed = 1,
) -> None:
    """Fmax, F0.1, F at a %SPR, and Fmsy, Bmsy and MSY, with their limits. Runs on the CPU."""
    past = {"recruitment_years": recruitment_years, "biology_years": biology_years, "selection_years": selection_years}
    future = {"recruitment": recruitment, "years": years, "replicates": replicates, "seed": seed}
    _study("reference_points", path, model, run, spr=spr or None, **past, **future)


@app.command()
@with_groups
def forecast(
    path: Source,
    model: ModelOptions,
    run: FitOptions,
    option: Annotated[
        list[str] | None,
        Option(
            metavar="KIND=VALUE,...",
            help="A target for each year: f, multiplier, catch, exact-catch or ssb. Repeatable.",
        ),
    ] = None,
    limit: Limit = None,
    recruitment: Recruitment = None,
    recruitment_years: RecruitmentYears = None,
    biology_years: BiologyYears = None,
    replicates: Annotated[int, Option(help="0 gives the forecast without noise.")] = 1000,
    seed: Seed = 1,
) -> None:
    """A table of catch options, with the risk of each. Runs on the CPU."""
    options = {each: _pairs(each, "option", "multiplier=1,f=0.3,catch=50000") for each in option} if option else None
    past = {"recruitment": recruitment, "recruitment_years": recruitment_years, "biology_years": biology_years}
    _study("forecast", path, model, run, options, limit=limit, replicates=replicates, seed=seed, **past)


def _rule(text: str) -> Any:
    given = dict(pairs := _pairs(text, "rule", "f=0.3,trigger=150000"))
    kinds = {("f",): ts.advice.ConstantF, ("catch",): ts.advice.ConstantCatch, ("f", "trigger"): ts.advice.HockeyStick}
    if tuple(sorted(given)) not in kinds or len(given) < len(pairs):
        raise InputError(f"--rule {text} is not supported; give f=F, catch=CATCH or f=F,trigger=SSB")
    return kinds[tuple(sorted(given))](**given)


@app.command("closed-loop")
@with_groups
def closed_loop(
    path: Source,
    rule: Annotated[list[str], Option(help="f=F,trigger=SSB is the ICES rule; also f=F or catch=CATCH. Repeatable.")],
    model: ModelOptions,
    run: RefitOptions,
    years: Annotated[int, Option(help="Of management.")] = 20,
    replicates: Replicates = 200,
    seed: Seed = 1,
    limit: Limit = None,
    estimation: Annotated[str | None, Option(help="Another model for the yearly assessment, or perfect.")] = None,
    estimation_config: Annotated[Path | None, Option(help="That model's settings.")] = None,
    implementation_sd: Annotated[float, Option(help="Of the log of the catch over the quota.")] = 0.0,
    recruitment: Recruitment = None,
    settling_years: Annotated[int, Option(help="The first years, which the performance leaves out.")] = 0,
) -> None:
    """Test harvest rules, with the assessment refitted in every simulated year. It resumes from --out."""
    from torchstock.cli import actions
    from torchstock.workflow.building import estimator

    if estimation_config is not None and estimation in (None, "perfect"):
        raise InputError("--estimation-config needs a model to configure; add --estimation")
    rules = {each: _rule(each) for each in rule}
    assessed = estimation if estimation in (None, "perfect") else estimator(str(estimation), estimation_config)
    fit = actions.base_fit(path, model, run)
    options: dict[str, Any] = {
        "limit": limit,
        "estimation": assessed,
        "implementation_sd": implementation_sd,
        "recruitment": recruitment,
    }
    options |= {"seed": seed, "settling_years": settling_years, **run.keywords()}
    actions.study_and_report(lambda: ts.advice.closed_loop(fit, rules, years, replicates, **options), run)


@app.command()
@with_groups
def composition(
    path: Source, model: ModelOptions, run: FitOptions, years: Annotated[int, Option(help="After the data.")] = 3
) -> None:
    """Which of two mixed stocks the coming catches will be of."""
    run_advice("catch_composition", "composition", path, model, run, years=years)


app.add_typer(biomass_app)
