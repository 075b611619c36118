"""The commands under `torchstock advice`."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Option

import torchstock as ts
from torchstock.cli.advising import numbers_of, run_advice, say_if_on_cpu, show_and_write
from torchstock.cli.biomass import advice_app as biomass_app
from torchstock.cli.ices_advice import app as ices_app
from torchstock.cli.options import FitOptions, Limit, RefitOptions, Replicates, Seed, Source, with_groups
from torchstock.errors import InputError
from torchstock.workflow.options import ModelOptions

app = typer.Typer(no_args_is_help=True, help="Reference points, forecasts, catch scenarios and closed-loop simulation.")

Recruitment = Annotated[str | None, Option(help="recent, model, hockey-stick, beverton-holt or ricker.")]


def _years(help_text: str) -> Any:
    return Option(metavar="N|FIRST-LAST", help=help_text)


RecruitmentYears = Annotated[str | None, _years("Whose recruits are resampled, by default 10, or fitted by a curve.")]
BiologyYears = Annotated[str | None, _years("Of weights, maturity and M to average: 5 in a forecast, or else 10.")]
Draws = Annotated[int, Option(help="0 gives the forecast without noise.")]


@dataclass(frozen=True)
class ForecastOptions:
    recruitment: Recruitment = None
    recruitment_years: RecruitmentYears = None
    biology_years: BiologyYears = None
    selection_years: Annotated[str | None, _years("Fix the selection at the mean F of these.")] = None
    selection: Annotated[str | None, Option(metavar="S1,S2,...", help="Fix it at a value for each age.")] = None
    base_year: Annotated[int | None, Option(help="The model's last year, or the one before it.")] = None
    f_noise: Annotated[bool | None, Option("--f-noise/--no-f-noise", help="SAM's F takes its random steps.")] = None
    biology_models: Annotated[
        bool | None, Option("--biology-models/--no-biology-models", help="Carry on SAM's fitted fields of biology.")
    ] = None

    def keywords(self) -> dict[str, Any]:
        if self.selection is None:
            return asdict(self)
        return asdict(self) | {"selection": numbers_of(self.selection, "selection", "0.2,0.6,1,1")}


def _study(name: str, path: Path, model: ModelOptions, run: FitOptions, *arguments: object, **keywords: object) -> None:
    from torchstock.cli import actions

    actions.prepare_output(run)
    fit = actions.base_fit(path, model, run)
    say_if_on_cpu(name, run)
    study = getattr(ts.advice, name)(fit, *arguments, **keywords)
    study.table.attrs["notes"] = study.notes  # which are then printed under it
    show_and_write(study, run)


def _pairs(text: str, option: str, example: str) -> list[tuple[str, float]]:
    pairs = []
    for each in text.split(","):
        kind, _, value = each.partition("=")
        try:
            pairs.append((kind.strip().casefold(), float(value)))
        except ValueError:
            raise InputError(f"--{option} {text} cannot be read; write it as in {example}") from None
    return pairs


def _single(text: str, option: str, example: str) -> tuple[str, float]:
    first, *others = _pairs(text, option, example)
    if others:
        raise InputError(f"--{option} {text} has several targets; give one, as in {example}")
    return first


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
    selection_years: Annotated[str | None, _years("Of F to average; by default the last with a catch.")] = None,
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
    assumed: ForecastOptions,
    option: Annotated[
        list[str] | None,
        Option(
            metavar="KIND=VALUE,...",
            help="A target for each year: f, multiplier, catch, exact-catch, landings or ssb. Repeatable.",
        ),
    ] = None,
    limit: Limit = None,
    replicates: Draws = 1000,
    seed: Seed = 1,
) -> None:
    """Forecasts of your own targets for each year, with the risk of each. Runs on the CPU."""
    targets = {each: _pairs(each, "option", "multiplier=1,f=0.3,catch=50000") for each in option} if option else None
    _study("forecast", path, model, run, targets, limit=limit, replicates=replicates, seed=seed, **assumed.keywords())


@app.command()
@with_groups
def options(
    path: Source,
    model: ModelOptions,
    run: FitOptions,
    assumed: ForecastOptions,
    settings: Annotated[Path | None, Option(help="By default the advice.toml in or beside PATH.")] = None,
    points: Annotated[str | None, Option(metavar="NAME=VALUE,...", help="As in fmsy=0.3,btrigger=150000.")] = None,
    last_advice: Annotated[float | None, Option(help="The catch that was advised last year.")] = None,
    interim: Annotated[str | None, Option(metavar="KIND=VALUE", help="Of the year before; F goes on.")] = None,
    option: Annotated[list[str] | None, Option(metavar="[NAME:]KIND=VALUE", help="Your own. Repeatable.")] = None,
    advice_year: Annotated[int | None, Option(help="By default the second after the last catch.")] = None,
    replicates: Draws = 1000,
    seed: Seed = 1,
) -> None:
    """ICES's standard table of catch options. Runs on the CPU."""
    from torchstock.advice.option_settings import FILE_NAME, settings_beside

    settings = settings or settings_beside(path)
    if settings is None and points is None:
        remedy = f"write {FILE_NAME} there with a table [points], or give --settings or --points"
        raise InputError(f"has no reference points beside it; {remedy}", path)
    if settings is not None:
        print(f"The settings of the advice are from {settings}")
    own = {}
    for text in option or ():
        name, _, target = text.rpartition(":")
        own[name or text] = _single(target, "option", "Rollover:catch=50000")
    keywords = {
        "points": None if points is None else dict(_pairs(points, "points", "fmsy=0.3,btrigger=150000")),
        "last_advice": last_advice,
        "interim": None if interim is None else _single(interim, "interim", "catch=50000"),
        "own": own,
        "advice_year": advice_year,
    }
    _study("options", path, model, run, settings, replicates=replicates, seed=seed, **keywords, **assumed.keywords())


def _rule(text: str) -> Any:
    pairs = _pairs(text, "rule", "f=0.3,trigger=150000")
    names = tuple(sorted(name for name, _ in pairs))
    kinds: dict[tuple[str, ...], Any] = {
        ("f",): ts.advice.ConstantF,
        ("catch",): ts.advice.ConstantCatch,
        ("f", "trigger"): ts.advice.HockeyStick,
    }
    if names not in kinds:
        raise InputError(f"--rule {text} is not supported; give f=F, catch=CATCH or f=F,trigger=SSB")
    return kinds[names](**dict(pairs))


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
    recruitment_years: RecruitmentYears = None,
    biology_years: Annotated[
        str | None, _years("Of the true weights, maturity and M to average; by default 3.")
    ] = None,
    scenarios: Annotated[Path | None, Option(help="A TOML file of ways in which the truth differs.")] = None,
) -> None:
    """Test harvest rules, with the assessment refitted in every simulated year. It resumes from --out."""
    from torchstock.cli import actions
    from torchstock.cli.scenarios import read_loop_scenarios
    from torchstock.workflow.building import estimator

    if estimation_config is not None and estimation in (None, "perfect"):
        raise InputError("--estimation-config needs a model to configure; add --estimation")
    rules = {each: _rule(each) for each in rule}
    assessed = estimation if estimation in (None, "perfect") else estimator(str(estimation), estimation_config)
    if scenarios is None:
        truth: Any = actions.base_fit(path, model, run)
    else:
        actions.prepare(run)
        truth = read_loop_scenarios(scenarios, path, model, run, years, assesses=estimation != "perfect")
    keywords: dict[str, Any] = {
        "limit": limit,
        "estimation": assessed,
        "implementation_sd": implementation_sd,
        "recruitment": recruitment,
        "recruitment_years": recruitment_years,
        "biology_years": biology_years,
    }
    keywords |= {"seed": seed, "settling_years": settling_years, **run.keywords()}
    actions.study_and_report(lambda: ts.advice.closed_loop(truth, rules, years, replicates, **keywords), run)


@app.command()
@with_groups
def composition(
    path: Source, model: ModelOptions, run: FitOptions, years: Annotated[int, Option(help="After the data.")] = 3
) -> None:
    """Which of two mixed stocks the coming catches will be of."""
    run_advice("catch_composition", "composition", path, model, run, years=years)


app.add_typer(ices_app)
app.add_typer(biomass_app)
