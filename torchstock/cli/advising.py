"""What the commands of advice share."""

from __future__ import annotations

import torchstock as ts
from torchstock.cli.options import FitOptions, Source
from torchstock.errors import warn
from torchstock.workflow.options import ModelOptions

_TAKE_A_DEVICE = ("manage", "catch_composition")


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
