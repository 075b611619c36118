"""The Mohn's rho that a correct model gives by chance: retrospectives of data that are simulated from the fit."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchstock.errors import warn
from torchstock.fitting import rng
from torchstock.fitting.batch import Batch, natural, reported_name, rows
from torchstock.fitting.fit import fit_models
from torchstock.fitting.internal import Settings
from torchstock.fitting.model import Model
from torchstock.fitting.runner import Report, Run, RunOptions, Scenario, run_scenarios
from torchstock.studies.intervals import fewest_replicates, prediction_limits

FOLDER = "simulated"
_CHUNK = 250  # data sets, each of which takes several refits
_LEVEL = 0.95


@dataclass(frozen=True)
class SimulatedRetro:
    """The real retrospective, to be repeated on simulated data.

    Attributes:
        peeled: from a model and a peel's place for each of its members, to that model without those data.
        used: the rows of the table `peels` that count in the real rho.
    """

    base: Model
    peeled: Callable[[Model, np.ndarray], Model]
    peels: int
    used: pd.DataFrame
    seed: int

    @property
    def quantities(self) -> list[str]:
        return self.used["quantity"].unique().tolist()

    def work(self, replicates: range, settings: Settings, device: torch.device, report: Report) -> dict[str, Tensor]:
        rho = self.rhos_of(rng.simulate(self.base, replicates, self.seed, "new"), settings, device)
        report({"convergence/share": np.isfinite(rho).all(1).mean()}, len(replicates))
        return {"rho": torch.from_numpy(rho)}

    def rhos_of(self, simulated: Model, settings: Settings, device: torch.device) -> np.ndarray:
        """[member, quantity], and NaN where a refit that it needs failed."""
        (full,) = fit_models([simulated], settings, device).internal.batches
        # As in the real one, each peel starts from the fit to all of its data.
        repeated = full.model.to("cpu").select(np.repeat(np.arange(len(simulated)), self.peels))
        shortened = self.peeled(repeated, np.tile(np.arange(self.peels), len(simulated)))
        (peels,) = fit_models([shortened], settings, device).internal.batches
        return np.column_stack([self._rho(quantity, full, peels) for quantity in self.quantities])

    def _rho(self, quantity: str, full: Batch, peels: Batch) -> np.ndarray:
        (name,) = (name for name in full.derived_names(True) if reported_name(name) == quantity)
        own = self.used[self.used["quantity"] == quantity]
        years = pd.Index(self.base.years).get_indexer(own["year"])
        last_view = _series(full, name)[:, years]
        earlier_view = _series(peels, name).reshape(len(last_view), self.peels, -1)[:, own["peel"] - 1, years]
        with np.errstate(all="ignore"):
            rho = (earlier_view / last_view - 1).mean(1)
        return np.where(np.isfinite(rho), rho, np.nan)


def _series(batch: Batch, name: str) -> np.ndarray:
    """[member, year], NaN for a member that failed."""
    return np.where(batch.converged[:, None], natural(name, rows(batch.estimates.derived[name])), np.nan)


def simulated_rhos(
    retro: SimulatedRetro, replicates: int, options: Mapping[str, Any], settings: Settings, run_options: RunOptions
) -> pd.DataFrame:
    """A row for each replicate and quantity. Its chunks lie in a folder of their own, within the study's."""
    run = Run(**run_options)
    run = replace(run, out=None if run.out is None else Path(run.out) / FOLDER, chunk_size=run.chunk_size or _CHUNK)
    settings = replace(settings, standard_errors=False, memory_gb=run.memory_gb or settings.memory_gb)
    scenario = Scenario(retro.base, range(replicates), None, work=retro.work)
    (results,), _ = run_scenarios("simulated retro", [scenario], options, settings, run)
    rho = results["rho"].numpy()
    failed = int(np.isnan(rho).any(1).sum())
    if failed:
        warn(f"{failed} of {replicates} simulated retrospectives have a refit that did not converge, and are left out")
    if replicates - failed < fewest_replicates(_LEVEL):
        warn(f"a 95% range of rho needs at least {fewest_replicates(_LEVEL)} replicates; this one is too narrow")
    cells = pd.MultiIndex.from_product([range(replicates), retro.quantities], names=["replicate", "quantity"])
    return cells.to_frame(index=False).assign(rho=rho.ravel())


def with_range(mohn: pd.DataFrame, simulated: pd.DataFrame) -> pd.DataFrame:
    """With the central 95% of the `n` simulated rhos, and the two-sided p-value of the real one among them."""
    found = []
    for quantity, rho in zip(mohn["quantity"], mohn["rho"], strict=True):
        by_chance = simulated["rho"][simulated["quantity"] == quantity].dropna()
        # The real data count as one more draw, so that no p-value is zero.
        tail = (1 + min((by_chance <= rho).sum(), (by_chance >= rho).sum())) / (1 + len(by_chance))
        low, high = prediction_limits(by_chance.to_numpy(), _LEVEL)
        found.append(
            {
                "low": low,
                "high": high,
                "p_value": min(2 * tail, 1.0) if len(by_chance) else np.nan,
                "n": len(by_chance),
            }
        )
    return pd.concat([mohn[["quantity", "rho"]], pd.DataFrame(found), mohn.drop(columns=["quantity", "rho"])], axis=1)
