"""The commands for EqSim and for a strategy evaluation."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

import torchstock as ts
from torchstock.cli.advising import say_if_on_cpu, show_and_write
from torchstock.cli.options import FitOptions, RefitOptions, Seed, ends_of, with_groups
from torchstock.errors import InputError
from torchstock.workflow.options import ModelOptions

app = typer.Typer()

_YEARS = "N|FIRST-LAST"


def _history_or_fit(path: Path, fbar: str | None, model: ModelOptions, run: FitOptions) -> Any:
    """The results that the file holds, or else a fit of it."""
    from torchstock.advice.long_term.reading import read_history
    from torchstock.cli import actions

    if model.stock and len(model.stock) > 1:
        raise InputError("EqSim takes one stock; give --stock once")
    stock = model.stock[0] if model.stock else None
    # With a model named, the user wants the file's data fitted anew.
    history = None if model.model else read_history(path, stock, None if fbar is None else ends_of(fbar, "fbar"))
    if history is None:
        if fbar is not None:
            raise InputError("a fit has its own ages of Fbar; remove --fbar, or set them in the configuration")
        return actions.base_fit(path, model, run)
    for name, value in vars(replace(model, stock=None)).items():
        if value:
            remedy = f"remove --{name.replace('_', '-')}, or add --model to fit its data"
            raise InputError(f"holds an assessment's results, which are used as they are; {remedy}", path)
    return history


@app.command()
@with_groups
def eqsim(
    path: Annotated[
        Path, Argument(help="A fit, a stock to fit, or an FLStock or long table with stock.n and harvest.")
    ],
    model: ModelOptions,
    run: FitOptions,
    blim: Annotated[float | None, Option(help="It is a judgement, and must be given.")] = None,
    bpa: Annotated[float | None, Option(help="By default Blim exp(1.645 sigma).")] = None,
    btrigger: Annotated[float | None, Option(help="By default by ICES's rule, which mostly gives Bpa.")] = None,
    fcv: Annotated[float, Option(help="The sd of the advice error's innovations, in log F.")] = 0.212,
    fphi: Annotated[float, Option(help="The advice error's autocorrelation.")] = 0.423,
    ssbcv: Annotated[float, Option(help="The sd of the log SSB that the rule sees.")] = 0.0,
    curves: Annotated[str, Option(help="The stock-recruit curves.")] = "hockey-stick,ricker,beverton-holt",
    recruitment_years: Annotated[str | None, Option(metavar=_YEARS, help="Whose recruits are fitted; all.")] = None,
    without_year: Annotated[list[int] | None, Option(help="A year of SSB whose pair is left out. Repeatable.")] = None,
    autocorrelation: Annotated[float | None, Option(help="Of the recruits; by default the residuals'.")] = None,
    biology_years: Annotated[str | None, Option(metavar=_YEARS, help="By default the 5 before the last.")] = None,
    selection_years: Annotated[str | None, Option(metavar=_YEARS, help="By default the 5 before the last.")] = None,
    constant_biology: Annotated[bool, Option("--constant-biology", help="Average it; do not resample.")] = False,
    constant_selection: Annotated[bool, Option("--constant-selection", help="Average it; do not resample.")] = False,
    maximise: Annotated[str, Option(help="landings or catch.")] = "landings",
    fbar: Annotated[str | None, Option(metavar="FIRST-LAST", help="The ages of Fbar, for a long table.")] = None,
    f_values: Annotated[int, Option(help="How many the grid of F has.")] = 40,
    highest_f: Annotated[float | None, Option(help="Of that grid; by default as far as is needed.")] = None,
    years: Annotated[int, Option(help="To simulate; the last 50 count.")] = 200,
    replicates: Annotated[int, Option(help="Each has its own stock-recruit fit.")] = 1000,
    seed: Seed = 1,
) -> None:
    """ICES's reference points by EqSim: Fmsy and its range, Fp05, Flim, Bpa and Btrigger. Runs on the CPU."""
    from torchstock.cli import actions

    actions.prepare_output(run)
    source = _history_or_fit(path, fbar, model, run)
    say_if_on_cpu("eqsim", run)
    study = ts.advice.eqsim(
        source,
        blim=blim,
        bpa=bpa,
        btrigger=btrigger,
        fcv=fcv,
        fphi=fphi,
        ssbcv=ssbcv,
        curves=curves.split(","),
        recruitment_years=recruitment_years,
        without_years=without_year or (),
        autocorrelation=autocorrelation,
        biology_years=biology_years,
        selection_years=selection_years,
        constant_biology=constant_biology,
        constant_selection=constant_selection,
        maximise=maximise,
        f_values=f_values,
        highest_f=highest_f,
        years=years,
        replicates=replicates,
        seed=seed,
    )
    show_and_write(study, run)


@app.command()
@with_groups
def mse(
    plan: Annotated[Path, Argument(help="A TOML file with the operating models and the procedures.")],
    run: RefitOptions,
    replicates: Annotated[int | None, Option(help="In place of the plan's, as for a trial.")] = None,
    years: Annotated[int | None, Option(help="In place of the plan's.")] = None,
    seed: Annotated[int | None, Option(help="In place of the plan's.")] = None,
) -> None:
    """Evaluate management procedures as ICES does, singly, over a grid or as a search. It resumes from --out."""
    from torchstock.advice.strategy.plan import read_plan
    from torchstock.cli import actions, printing
    from torchstock.fitting.distributed import is_leader

    actions.prepare(run)
    read = read_plan(plan, lambda path: actions.base_fit(path, ModelOptions(), run))
    given = {"replicates": replicates, "years": years, "seed": seed}
    keywords = read.keywords | {name: value for name, value in given.items() if value is not None} | run.keywords()
    evaluate: Any = ts.advice.mse_search if read.searches else ts.advice.mse

    def work() -> Any:
        study = evaluate(read.operating, read.procedures, **keywords)
        if is_leader():
            printing.show_table(study.tables["assumptions"], "Assumptions")
        return study

    actions.study_and_report(work, run)
