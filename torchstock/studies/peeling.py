"""Refits without some of the data: retrospective peels, and fleets left out. Both only mask observations."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Unpack

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchstock.engine.batched import to_numpy
from torchstock.errors import InputError, warn
from torchstock.fitting.protocol import Label, Model
from torchstock.fitting.result import Fit, Settings
from torchstock.fitting.runner import Arm, RunOptions
from torchstock.fitting.tables import Batch
from torchstock.studies.study import Study, base_of, converged, run_study

_FEWEST_YEARS = 3


def retro(fit: Fit, peels: int = 5, *, cut: str = "time", intervals: bool = False, **run: Unpack[RunOptions]) -> Study:
    """Refit as the data stood 1, 2, ... years earlier. The tables are `mohn` (Mohn's rho) and `peels`.

    Args:
        cut: under "time", a fleet that was discontinued keeps its data until a peel reaches them. Under "fleet",
            which is SAM's rule, every fleet loses its own last years, however long ago they were.
        intervals: also compute each peel's standard errors.
    """
    base = base_of(fit, "a retrospective")
    if cut not in ("time", "fleet"):
        raise InputError(f"cut is {cut!r}; choose time or fleet")
    table = base.observation_table()
    if table.empty:
        raise InputError(f"a retrospective needs observations to peel, and {base.family} is fitted to none")
    year = np.floor(table["year"])
    most = int(year.max() - year.min()) + 1 - _FEWEST_YEARS
    if not isinstance(peels, int | np.integer) or not 1 <= peels <= most:
        raise InputError(f"the number of peels is {peels}; these data allow 1 to {most}")
    # A series that ends within a year of the latest is current, and had the same delay in earlier years.
    last = year.groupby(table["fleet"]).transform("max")
    if cut == "time" and len(ended := table["fleet"][last < year.max() - 1].unique()):
        warn(f"{', '.join(ended)} ended earlier, and is cut only where a peel reaches it; SAM's rule is cut='fleet'")
        last = last.clip(lower=year.max() - 1)
    labels = list(range(1, peels + 1))
    kept = np.stack([year <= last - peel for peel in labels])
    arm = Arm(base, labels, partial(_masked, base, kept, labels))
    return run_study("retro", fit, [arm], {"peels": int(peels), "cut": cut}, partial(_mohn, fit), run, intervals)


def leave_out(
    fit: Fit, fleets: Sequence[str] | None = None, *, intervals: bool = False, **run: Unpack[RunOptions]
) -> Study:
    """Refit without each of `fleets`, by default each index. The table `leave_out` compares their last years."""
    base = base_of(fit, "leaving fleets out")
    table = base.observation_table()
    indices = table["fleet"][table["kind"] == "index"].unique().tolist()
    labels = indices if fleets is None else list(dict.fromkeys([fleets] if isinstance(fleets, str) else fleets))
    if not labels or not set(labels) <= set(indices):
        raise InputError(f"the fleets to leave out must be among the indices: {', '.join(indices) or 'there are none'}")
    kept = np.stack([table["fleet"] != fleet for fleet in labels])
    arm = Arm(base, labels, partial(_masked, base, kept, labels))

    def tables(refits: dict[str, Batch]) -> dict[str, pd.DataFrame]:
        return {"leave_out": _last_years(fit, refits[""]).rename(columns={"member": "fleet"})}

    return run_study("leave-out", fit, [arm], {"fleets": labels}, tables, run, intervals)


def _masked(base: Model, kept: np.ndarray, labels: Sequence[Label], members: range) -> tuple[Model, dict[str, Tensor]]:
    mask = kept[members]
    model = base.select([0] * len(members), [labels[member] for member in members])
    observed = base.observed.masked_fill(~torch.from_numpy(mask), torch.nan)
    years = np.floor(base.observation_table()["year"].to_numpy())
    # A member that keeps the latest data reports all the years that the full fit does.
    last = np.where(mask, years, -np.inf).max(1)
    horizon = np.minimum(last + (base.years[-1] - years.max()), to_numpy(base.horizon))
    return model.with_observed(observed).replace({"horizon": torch.from_numpy(horizon)}), {}


def _last_years(fit: Fit, batch: Batch) -> pd.DataFrame:
    """Each refit's last year of each series beside the full fit's; NaN for a refit that failed."""
    full = fit.series()[["quantity", "year", "estimate"]].rename(columns={"estimate": "full"})
    # A series that ends before the model does, such as the catch, ends as much earlier in a refit.
    delay = full["year"].max() - full.groupby("quantity")["year"].max()
    table = Fit([batch], Settings()).series()[["member", "quantity", "year", "estimate"]].merge(full)
    horizon = table["member"].map(dict(zip(batch.model.labels, to_numpy(batch.model.horizon), strict=True)))
    table = table[table["year"] <= horizon - table["quantity"].map(delay) + 1e-9]
    table = table.groupby(["member", "quantity"], sort=False).tail(1).reset_index(drop=True)
    good = table["member"].map(dict(zip(batch.model.labels, converged(batch), strict=True))).astype(bool)
    table["estimate"] = table["estimate"].where(good)
    return table.assign(relative_difference=table["estimate"] / table["full"] - 1, converged=good)


def _mohn(fit: Fit, refits: dict[str, Batch]) -> dict[str, pd.DataFrame]:
    peels = _last_years(fit, refits[""]).rename(columns={"member": "peel"})
    if chosen := refits[""].model.retro_series:
        peels = peels[peels["quantity"].isin(chosen)].reset_index(drop=True)
    rows = [
        {
            "quantity": quantity,
            "rho": own["relative_difference"].mean(),
            "peels_used": " ".join(map(str, own["peel"][own["converged"]])),
            "peels_failed": " ".join(map(str, own["peel"][~own["converged"]])),
        }
        for quantity, own in peels.groupby("quantity", sort=False)
    ]
    return {"mohn": pd.DataFrame(rows, columns=["quantity", "rho", "peels_used", "peels_failed"]), "peels": peels}
