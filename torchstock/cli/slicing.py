"""The command `torchstock samples slice`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

import torchstock as ts
from torchstock.cli.options import ends_of

app = typer.Typer()


def _numbers(text: str | None, option: str) -> list[float] | None:
    if text is None:
        return None
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise ts.InputError(f"--{option} is {text!r}; give numbers with commas between, as in 20,32.5") from None


@app.command("slice")
def slice_cohorts(
    lengths: Annotated[Path, Argument(metavar="LENGTHS", help="A table of the numbers by year and length.")],
    ages: Annotated[str, Option(metavar="FIRST-LAST", help="The last is a plus group.")],
    cuts: Annotated[str | None, Option(metavar="L,L,...", help="Where each age but the first begins.")] = None,
    growth: Annotated[str | None, Option(metavar="LINF,K,T0", help="Or cut by von Bertalanffy's curve.")] = None,
    survey_time: Annotated[float | None, Option(help="For a survey, when in the year it is, from 0 to 1.")] = None,
    name: Annotated[str | None, Option(help="The survey's name.")] = None,
    width: Annotated[float | None, Option(help="Of the length classes. By default their least step.")] = None,
    length_weight: Annotated[str | None, Option(metavar="A,B", help="W = a L^b, for the weights at age.")] = None,
    out: Annotated[Path | None, Option(help="The folder for the results.")] = None,
) -> None:
    """Numbers at age from numbers at length, by cohort slicing, as Lowestoft files."""
    from torchstock.cli import printing
    from torchstock.fitting.checkpoints import refuse_study_folder

    if name is not None and survey_time is None:
        raise ts.InputError("--name is for a survey; add --survey-time, or remove it")
    sliced = ts.samples.slice_cohorts(
        lengths,
        ends_of(ages, "ages"),
        cuts=_numbers(cuts, "cuts"),
        growth=_numbers(growth, "growth"),
        survey_time=survey_time,
        width=width,
        length_weight=_numbers(length_weight, "length-weight"),
    )
    printing.show_table(sliced.cuts.rename(columns=str).reset_index(), "The length at which each age begins")
    printing.show_table(sliced.numbers.rename(columns=str).reset_index(), "Numbers at age")
    for note in sliced.notes:
        print(f"note: {note}")
    if out is not None:
        refuse_study_folder(out)
        sliced.write(out, name or "survey")
    printing.show_output(out)
