"""The commands `fit` and `demo`, and the tree of all commands."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

import torchstock
from torchstock.cli.advice import app as advice_app
from torchstock.cli.gadget import app as gadget_app
from torchstock.cli.options import FitOptions, RefitOptions, Sources, with_groups
from torchstock.cli.samples import app as samples_app
from torchstock.cli.serve import app as serve_app
from torchstock.cli.slicing import app as slicing_app
from torchstock.cli.stomachs import app as feeding_app
from torchstock.cli.study import app as study_app
from torchstock.cli.study import run_selftest
from torchstock.cli.survey import app as survey_app
from torchstock.cli.workbench import app as workbench_app
from torchstock.workflow.options import EXAMPLES, ModelOptions, SearchOptions

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)


def _version(asked: bool) -> None:
    if asked:
        print(f"torchstock {torchstock.__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Statistical fish stock assessment, thousands of fits at once."""


@app.command()
@with_groups
def fit(paths: Sources, model: ModelOptions, search: SearchOptions, run: FitOptions) -> None:
    """Fit one stock or many, with standard errors."""
    from torchstock.cli import actions

    result = actions.fit_and_report(paths, model, run, search)
    if len(result) == 1 and result.summary()["status"][0] not in ("converged", "not-optimised"):
        raise typer.Exit(1)


@app.command()
def demo(
    out: Annotated[Path, typer.Option(help="The folder for the results.")] = Path("demo-output"),
    replicates: Annotated[int, typer.Option(help="Of the self-test.")] = 500,
) -> None:
    """Fit and self-test a bundled, simulated stock, with plots, a TensorBoard log and a report. Runs on the CPU."""
    from torchstock.cli import actions

    stock = EXAMPLES / "simulated_cod"
    logdir = out / "runs"
    print(f"The data are simulated, not those of a real stock: {stock}\n")
    fit = actions.fit_and_report([stock], ModelOptions(), FitOptions(out=out / "fit", logdir=logdir))
    print()
    run = RefitOptions(out=out / f"selftest-{replicates}", device="cpu", logdir=logdir)
    run_selftest(out / "fit" / "fit.npz", ModelOptions(), run, replicates, 1, "new", False)
    manifest = torchstock.read_stock(stock).manifest
    torchstock.write_report(fit, out / "report.html", inputs=[stock], command="torchstock demo", manifest=manifest)
    print(f"\nTo see the log: tensorboard --logdir {logdir}\nOpen the report in a browser: {out / 'report.html'}")


@app.command()
@with_groups
def benchmark(
    model: ModelOptions,
    run: RefitOptions,
    path: Annotated[Path | None, typer.Argument(help="Your own data. By default a simulated cod stock.")] = None,
    replicates: Annotated[list[int] | None, typer.Option(help="A size of batch. By default 16, 128 and 1024.")] = None,
) -> None:
    """Fits per second of a self-test on this machine's CPU or GPU."""
    from torchstock.cli.benchmarking import measure

    measure(path or EXAMPLES / "simulated_cod", model, run, replicates or (16, 128, 1024))


app.add_typer(workbench_app)
app.add_typer(serve_app)
app.add_typer(study_app, name="study")
app.add_typer(advice_app, name="advice")
app.add_typer(survey_app, name="survey")
samples_app.add_typer(slicing_app)
app.add_typer(samples_app, name="samples")
app.add_typer(gadget_app, name="gadget")
app.add_typer(feeding_app, name="stomachs")
