"""The commands under `torchstock samples`."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Argument, Option

import torchstock as ts
from torchstock.cli.options import OutputOptions, Seed, ends_of, with_groups

if TYPE_CHECKING:
    import pandas as pd

    from torchstock.samples import Composition

app = typer.Typer(no_args_is_help=True, help="Age composition and catch at age from samples of the landings.")

Samples = Annotated[Path, Argument(metavar="SAMPLES", help="A table of the numbers at age in each sample.")]


@dataclass(frozen=True)
class Logits:
    formula: Annotated[str, Option(help="The terms, as in 'factor(year) + (1|area/square)'.")] = "factor(year)"
    ages: Annotated[str | None, Option(metavar="FIRST-LAST", help="The last is a plus group. By default all.")] = None
    overdispersion: Annotated[str, Option(help="sample, dispersion or none.")] = "sample"
    ignore: Annotated[list[str] | None, Option(help="A random effect to leave out of predictions. Repeatable.")] = None


def _fitted(samples: Path, logits: Logits, run: OutputOptions) -> tuple[Composition, dict[str, pd.DataFrame]]:
    from torchstock.cli import actions, printing

    actions.prepare_output(run)
    found = ts.samples.age_composition(
        samples,
        logits.formula,
        ages=ends_of(logits.ages, "ages") if logits.ages else None,
        overdispersion=None if logits.overdispersion == "none" else logits.overdispersion,
        device=run.device,
    )
    tables = {"logits": found.summary(), "coefficients": found.coefficients(), "components": found.components()}
    printing.show_table(tables["logits"], "Logits")
    printing.show_table(tables["components"], "Variance components")
    return found, tables


def _show_notes(notes: list[str]) -> None:
    for note in notes:
        print(f"note: {note}")


@app.command()
@with_groups
def composition(
    samples: Samples,
    logits: Logits,
    run: OutputOptions,
    cells: Annotated[Path | None, Option(help="A table of cells, sampled or not, whose shares to predict.")] = None,
    by: Annotated[
        list[str] | None, Option(help="Average the cells by this column, as lengths are. Repeatable.")
    ] = None,
) -> None:
    """Continuation-ratio mixed models, with variance components and tests of the effects."""
    from torchstock.cli import actions, printing

    if cells is None and (by or logits.ignore):
        raise ts.InputError("--by and --ignore are for predictions; add --cells")
    found, tables = _fitted(samples, logits, run)
    tables["tests"] = found.tests()
    printing.show_table(tables["tests"], "Tests")
    if cells is not None:
        tables["shares"] = found.predict(cells, by=by or None, ignore=logits.ignore or ()).table
        printing.show_table(tables["shares"], "Shares")
    _show_notes(found.notes)
    actions.write_results(run, tables, {"composition": (found, None)})


@app.command("catch-at-age")
@with_groups
def catch_at_age(
    samples: Samples,
    landings: Annotated[Path, Option(help="A table of strata, with the columns year and landings.")],
    weights: Annotated[Path, Option(help="A table of samples with the column weight, that of the mean fish.")],
    logits: Logits,
    run: OutputOptions,
    species: Annotated[Path | None, Option(help="A table of samples with the species' share of the weight.")] = None,
    weight_formula: Annotated[str, Option(help="The terms of the mean weight.")] = "factor(year)",
    species_formula: Annotated[str, Option(help="The terms of the chance that a catch is of the species.")] = "1",
    replicates: Annotated[int, Option(help="Of a bootstrap, in place of the delta method.")] = 0,
    seed: Seed = 1,
) -> None:
    """Catch numbers with their covariance, as a Lowestoft file that SAM reads."""
    from torchstock.cli import actions, printing

    found, tables = _fitted(samples, logits, run)
    catch = ts.samples.catch_at_age(
        landings,
        found,
        weights,
        species,
        weight_formula=weight_formula,
        species_formula=species_formula,
        ignore=logits.ignore or (),
        replicates=replicates,
        seed=seed,
        progress=True,
    )
    printing.show_table(catch.table, "Catch in numbers")
    _show_notes(catch.notes)
    if run.out is not None:
        catch.write(run.out)
    actions.write_results(run, tables, {"catch": (catch, None), "sources": (catch, "sources")})
