"""Several runs side by side."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torchstock as ts
from torchstock.errors import InputError
from torchstock.report.plots import figure_of
from torchstock.web.worker.locating import gathered_warnings
from torchstock.web.worker.showing import encoded_png, shown_table


def compare(folder: Path, runs: Mapping[str, str]) -> dict[str, Any]:
    """`runs` has each fit's output folder, by the name to show."""
    fits = {name: ts.load(Path(out) / "fit.npz") for name, out in runs.items()}
    if several := [name for name, fit in fits.items() if len(fit) != 1]:
        raise InputError(f"{several[0]} is of several stocks; choose one under Configuration, and run it again")
    joined = ts.Fit.join([fit.renamed([name]) for name, fit in fits.items()])
    refusals = []
    with gathered_warnings(folder) as remarks:
        try:
            table = ts.studies.compare(fits).table
        except InputError as error:
            refusals.append(f"There is no AIC or test: {error}.")
            table = joined.summary()[["member", "converged", "n_parameters"]]
    return {
        "figure": encoded_png(figure_of(joined)),
        "table": shown_table("", table.rename(columns={"member": "run", "n_parameters": "parameters"})),
        "is_tested": "p_value" in table and bool(table["p_value"].notna().any()),
        "remarks": refusals + remarks,
    }
