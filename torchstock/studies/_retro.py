"""Refits without some of the data: retrospective peels, and fleets left out."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Unpack

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchstock.engine.batched import to_numpy
from torchstock.errors import InputError, warn
from torchstock.fitting import rng
from torchstock.fitting.batch import Batch
from torchstock.fitting.capabilities import HasKnownInputs, HasPeelRules
from torchstock.fitting.coverage import coverage_notes
from torchstock.fitting.internal import Settings
from torchstock.fitting.model import Label, Model
from torchstock.fitting.result import Fit
from torchstock.fitting.runner import RunOptions, Scenario
from torchstock.fitting.timed import HasObservationTimes
from torchstock.studies.data_years import INSTANT, Calendar, time_step
from torchstock.studies.hindsight import with_assumed_values, withdraw_hindsight
from torchstock.studies.rho_range import SimulatedRetro, simulated_rhos, with_range
from torchstock.studies.study import Study, base_of, run_study

_FEWEST_YEARS = 3


@dataclass(frozen=True)
class Cuts:
    """What each refit keeps of the base model's data.

    Attributes:
        kept: [member, observation]
        last_inputs: [member], the last year of the catches that are taken as known; None to keep them all.
        horizons: [member], the year in which each refit ends.
        depths: [member], how many years each is peeled.
    """

    base: Model
    labels: Sequence[Label]
    kept: np.ndarray
    last_inputs: np.ndarray | None
    horizons: np.ndarray
    depths: np.ndarray

    def made(self, members: range) -> tuple[Model, dict[str, Tensor]]:
        model = self.base.select([0] * len(members), [self.labels[member] for member in members])
        return self.applied(model, np.array(members)), {}

    def applied(self, model: Model, members: np.ndarray) -> Model:
        """A model like the base, with any data, whose members lose what these `members` of the cuts do."""
        dropped = torch.from_numpy(~self.kept[members])
        model = model.with_observed(model.observed.masked_fill(dropped, torch.nan))
        if self.last_inputs is not None and isinstance(model, HasKnownInputs):
            model = model.with_inputs_until(torch.from_numpy(self.last_inputs[members]))
        horizons = torch.from_numpy(self.horizons[members])
        if isinstance(model, HasPeelRules):
            model = model.ending_in(horizons, torch.from_numpy(self.depths[members]))
        else:
            model = model.replace({"horizon": horizons})
        return with_assumed_values(self.base, model)

    def scenario(self) -> Scenario:
        return Scenario(self.base, self.labels, self.made)


def retro(
    fit: Fit,
    peels: int = 5,
    *,
    cut: str = "time",
    intervals: bool = False,
    replicates: int = 0,
    seed: int = 1,
    **run: Unpack[RunOptions],
) -> Study:
    """Refit as the data stood 1, 2, ... years earlier. The tables are `mohn` (Mohn's rho) and `peels`.

    Args:
        cut: under "time", a fleet that was discontinued keeps its data until a peel reaches them. Under "fleet",
            which is SAM's rule, every fleet loses its own last years, however long ago they were. Under
            "spict" all series are cut at one time, so an index that ends a year early loses nothing in peel 1.
        intervals: also compute each peel's standard errors.
        replicates: repeat it all on so many data sets that are simulated from the fit. `mohn` then has the central 95%
            of the rho that a correct model gives, and the real one's `p_value`; the table `simulated` has each.
    """
    base = base_of(fit, "a retrospective")
    if cut not in ("time", "fleet", "spict"):
        raise InputError(f"cut is {cut!r}; choose time, fleet or spict")
    calendar = Calendar.of(base, "a retrospective")
    check_peels(peels, calendar)
    rng.check_replicates(replicates, seed, fewest=0)
    if cut == "spict":
        cuts = _cut_at_one_time(base, calendar, int(peels))
    else:
        cuts = _peeled(base, calendar, int(peels), by_time=cut == "time")
    options = {"peels": int(peels), "cut": cut}
    if replicates:
        options |= {"replicates": int(replicates), "seed": int(seed)}

    def summarise(refits: dict[str, Batch]) -> dict[str, pd.DataFrame]:
        tables = _mohn(fit, calendar, cuts, refits)
        used = tables["peels"].dropna(subset="relative_difference")
        if replicates and len(used):
            repeated = SimulatedRetro(base, cuts.applied, int(peels), used, seed)
            tables["simulated"] = simulated_rhos(repeated, replicates, options, fit.internal.settings, run)
            tables["mohn"] = with_range(tables["mohn"], tables["simulated"])
        elif replicates:
            warn("no peel gave a rho, so none was simulated")
        return tables

    notes = coverage_notes("range of Mohn's rho", [base]) if replicates else []
    return run_study("retro", fit, [cuts.scenario()], options, summarise, run, intervals, notes=lambda _: notes)


def most_peels(calendar: Calendar) -> int:
    return int(calendar.latest - calendar.earliest) + 1 - _FEWEST_YEARS


def check_peels(peels: int, calendar: Calendar) -> None:
    most = most_peels(calendar)
    if not isinstance(peels, int | np.integer) or not 1 <= peels <= most:
        raise InputError(f"the number of peels is {peels}; these data allow 1 to {most}")


def _cut_at_one_time(base: Model, calendar: Calendar, peels: int) -> Cuts:
    """SPiCT's rule. A catch stays if its last step does, and any other observation if its start does."""
    step = time_step(base)
    seen = calendar.seen()
    last_moments = np.maximum(seen["start"], seen["end"] - step)
    last_time = max(last_moments.max(), calendar.last_input + 1 - step)
    if isinstance(base, HasObservationTimes):
        last_time = base.on_grid(last_time)

    cells = calendar.cells
    moments = np.where(cells["kind"] == "catch", cells["end"] - step, cells["start"])
    is_biology = (cells["kind"] == "biology").to_numpy()
    depths = np.arange(1, peels + 1)
    cut_times = last_time - depths + INSTANT
    kept = (moments <= cut_times[:, None]) | is_biology
    last_inputs = np.minimum(calendar.last_input, np.floor(cut_times + step) - 1)
    return Cuts(base, depths.tolist(), kept, last_inputs, calendar.end - depths, depths)


def _peeled(base: Model, calendar: Calendar, peels: int, by_time: bool) -> Cuts:
    cells = calendar.cells
    is_biology = cells["kind"] == "biology"  # which ends where the model's own tables then do
    fleet_ends = calendar.fleet_ends()
    last_input = calendar.last_input
    if by_time:
        # A series that ends within a year of the latest is current, and had the same delay in earlier years.
        current = calendar.latest - 1
        ended = cells["fleet"][(fleet_ends < current) & ~is_biology].unique()
        if len(ended):
            warn(
                f"{', '.join(ended)} ended earlier, and is cut only where a peel reaches it; SAM's rule is cut='fleet'"
            )
        fleet_ends = fleet_ends.clip(lower=current)
        last_input = max(last_input, current)
    depths = np.arange(1, peels + 1)
    kept = np.stack([(cells["year"] <= fleet_ends - depth) | is_biology for depth in depths])
    return Cuts(base, depths.tolist(), kept, float(last_input) - depths, calendar.end - depths, depths)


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
    calendar = Calendar.of(base, "leaving fleets out")
    kept = np.stack([table["fleet"] != fleet for fleet in labels])
    if not kept.any() and calendar.last_input == -np.inf:
        raise InputError(f"{labels[0]} is all the data of this model, so it cannot be left out")
    horizons = np.array([calendar.end_with(own) for own in kept])
    cuts = Cuts(base, labels, kept, None, horizons, np.zeros(len(labels), dtype=np.int64))
    return run_study(
        "leave-out", fit, [cuts.scenario()], {"fleets": labels}, partial(_left_out, fit, cuts), run, intervals
    )


def _left_out(fit: Fit, cuts: Cuts, refits: dict[str, Batch]) -> dict[str, pd.DataFrame]:
    delays = pd.Series(0.0, fit.series()["quantity"].unique())
    return {"leave_out": _last_years(fit, cuts, refits[""], delays).rename(columns={"member": "fleet"})}


def _last_years(fit: Fit, cuts: Cuts, batch: Batch, delays: pd.Series) -> pd.DataFrame:
    """Each refit's last year of each series beside the full fit's; NaN for a refit that failed.

    `delays` gives, by quantity, how many years before the refit's end its series is compared.
    """
    if not np.array_equal(to_numpy(batch.model.horizon), cuts.horizons):
        raise InputError("the refits in the output folder end in other years than they should; choose a new folder")
    keys = ["member", "quantity", "year"]
    full = fit.series()[["quantity", "year", "estimate"]].rename(columns={"estimate": "full"})
    table = Fit([batch], Settings()).series()[keys].merge(full)
    horizon = table["member"].map(dict(zip(cuts.labels, cuts.horizons, strict=True)))
    table = table[table["year"] <= horizon - table["quantity"].map(delays) + 1e-9]
    table = table.groupby(["member", "quantity"], sort=False).tail(1)

    # The years are chosen first, so that an estimate that is withdrawn does not give way to an earlier one.
    models, _ = cuts.made(range(len(cuts.labels)))
    withdraw_hindsight(fit.internal.batches[0], models, batch)
    table = table.merge(Fit([batch], Settings()).series()[[*keys, "estimate"]], how="left")
    good = table["member"].map(dict(zip(cuts.labels, batch.converged, strict=True))).astype(bool)
    table["estimate"] = table["estimate"].where(good)
    table = table[[*keys, "estimate", "full"]]
    return table.assign(relative_difference=table["estimate"] / table["full"] - 1, converged=good)


def _delays(fit: Fit, calendar: Calendar) -> pd.Series:
    """A series that ends before the model does, such as the catch, ends as much earlier in a peel."""
    ends = fit.series().groupby("quantity")["year"].max().astype(float)
    is_catch = ends.index.str.split().str[0] == "catch"
    ends[is_catch] = ends[is_catch].clip(upper=calendar.catch_limit())
    return (calendar.end - ends).clip(lower=0)


def _mohn(fit: Fit, calendar: Calendar, cuts: Cuts, refits: dict[str, Batch]) -> dict[str, pd.DataFrame]:
    peels = _last_years(fit, cuts, refits[""], _delays(fit, calendar)).rename(columns={"member": "peel"})
    if isinstance(cuts.base, HasPeelRules) and cuts.base.retro_series:
        peels = peels[peels["quantity"].isin(cuts.base.retro_series)].reset_index(drop=True)
    rows = []
    for quantity, own in peels.groupby("quantity", sort=False):
        is_used = own["relative_difference"].notna()
        rows.append(
            {
                "quantity": quantity,
                "rho": own["relative_difference"].mean(),
                "peels_used": " ".join(map(str, own["peel"][is_used])),
                "peels_failed": " ".join(map(str, own["peel"][~is_used])),
            }
        )
    return {"mohn": pd.DataFrame(rows, columns=["quantity", "rho", "peels_used", "peels_failed"]), "peels": peels}
