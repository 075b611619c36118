"""The command `benchmark`."""

from __future__ import annotations

import time
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import pandas as pd
import torch

from torchstock import studies
from torchstock.cli import actions, printing
from torchstock.cli.options import RefitOptions
from torchstock.fitting.distributed import place_for
from torchstock.fitting.rng import check_replicates
from torchstock.workflow.options import ModelOptions


def measure(path: Path, options: ModelOptions, run: RefitOptions, sizes: Sequence[int]) -> None:
    """By the clock, simulation included. Every result reaches the host, so a GPU has finished when it stops."""
    for size in sizes:
        check_replicates(size, 1)
    actions.prepare_output(run)
    start = time.perf_counter()
    fit = actions.base_fit(path, options, run)
    print(f"The first fit, with standard errors, took {time.perf_counter() - start:.2f} s.")
    rows = []
    for size in sizes:
        start = time.perf_counter()
        study = studies.selftest(fit, size, seed=1, **replace(run, out=None).keywords())
        seconds = time.perf_counter() - start
        converged = study.tables["convergence"]["converged"][0]
        device = place_for(run.device, run.devices, size)
        name = torch.cuda.get_device_name(device) if device.type == "cuda" else "CPU"
        speed = {"seconds": seconds, "fits_per_second": size / seconds}
        rows.append({"replicates": size, "converged": converged, **speed, "device": f"{run.devices} x {name}"})
    printing.show_table(table := pd.DataFrame(rows), "Self-test")
    actions.write_results(run, {"benchmark": table}, {})
