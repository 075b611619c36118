"""What the commands of advice share."""

from __future__ import annotations

from typing import TYPE_CHECKING

import torchstock as ts
from torchstock.cli.options import FitOptions, OutputOptions, Source
from torchstock.errors import InputError, warn
from torchstock.workflow.options import ModelOptions

if TYPE_CHECKING:
    import pandas as pd

    from torchstock.studies.study import Study

_TAKE_A_DEVICE = ("manage", "catch_composition")
_SHOWN_FIRST = {"assumptions": "Assumptions", "interim": "Before the advice"}


def numbers_of(text: str, option: str, example: str) -> list[float]:
    try:
        return [float(each) for each in text.split(",")]
    except ValueError:
        raise InputError(f"--{option} {text} cannot be read; write it as in {example}") from None


def show_and_write(study: Study, run: OutputOptions) -> None:
    from torchstock.cli import actions, printing

    for name, title in _SHOWN_FIRST.items():
        if name in study.tables and len(study.tables[name]):
            printing.show_table(_for_a_terminal(study.tables[name]), title)
    printing.show_table(_for_a_terminal(study.table), study.name.replace("-", " ").capitalize())
    actions.write_results(run, study.tables, {study.name: (study, None)})


def _for_a_terminal(table: pd.DataFrame) -> pd.DataFrame:
    """The files have these columns too."""
    return table.drop(columns=["fbar_landings", "fbar_discards", "assumes"], errors="ignore")


def say_if_on_cpu(name: str, run: FitOptions) -> None:
    if name not in _TAKE_A_DEVICE and run.device not in ("auto", "cpu"):
        warn(f"{name.replace('_', '-')} runs on the CPU; --device {run.device} applies only to a fit made for it")


def run_advice(name: str, file: str, path: Source, model: ModelOptions, run: FitOptions, **keywords: object) -> None:
    from torchstock.cli import actions

    fit = actions.base_fit(path, model, run, run.logdir)
    say_if_on_cpu(name, run)
    if name in _TAKE_A_DEVICE:
        keywords["device"] = run.device
    actions.table_and_report(file, lambda: getattr(ts.advice, name)(fit, **keywords), run)
