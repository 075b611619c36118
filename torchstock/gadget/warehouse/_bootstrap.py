"""The bootstrap of a Gadget model by its samples, with every replicate a member of one batch."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Unpack

import numpy as np
import pandas as pd
import scipy
from torch import Tensor

from torchstock.checks import check_choice, check_level
from torchstock.engine.batched import to_numpy
from torchstock.fitting import rng
from torchstock.fitting.batch import Batch
from torchstock.fitting.result import Fit
from torchstock.fitting.runner import RunOptions, Scenario
from torchstock.gadget.model.gadget import Gadget
from torchstock.gadget.results import single_gadget
from torchstock.gadget.warehouse.resampling import UNITS, Resampling
from torchstock.gadget.warehouse.samples import Warehouse
from torchstock.studies.intervals import fewest_replicates
from torchstock.studies.outcomes import outcomes
from torchstock.studies.performance import convergence, joined
from torchstock.studies.study import Study, base_of, run_study

STUDY = "gadget-bootstrap"
_MEASURED = {  # by experiments/gadget_bootstrap.py
    "hauls": "In simulations, such 95% limits held the truth 93 to 98% of the time if the hauls were independent, and "
    "89 to 96% if those of a subdivision were alike.",
    "subdivisions": "In simulations with 16 subdivisions, such 95% limits held the truth 90 to 95% of the time.",
}


def limits(values: np.ndarray, level: float, degrees: int) -> np.ndarray:
    """[2, quantity], from `values` [replicate, quantity] on the scale of estimation.

    They are percentile limits, with the k-th of n at k / (n + 1). The spread of a few units is itself poorly known,
    so they are moved out from the median by Student's t with these `degrees` of freedom, over the normal's z.
    """
    if len(values) < 2:
        return np.full((2, values.shape[1]), np.nan)
    upper = (1 + level) / 2
    ends = np.quantile(values, [1 - upper, upper], axis=0, method="weibull")
    median = np.median(values, 0)
    widening = scipy.special.stdtrit(degrees, upper) / scipy.special.ndtri(upper)
    return median + widening * (ends - median)


def _within_bounds(ends: np.ndarray, base: Batch, names: pd.Series) -> np.ndarray:
    theta = base.model.theta
    places = pd.Index(theta.names).get_indexer(names)
    return ends.clip(to_numpy(theta.lower[0])[places], to_numpy(theta.upper[0])[places])


def _tables(base: Batch, level: float, degrees: int, refits: dict[str, Batch]) -> dict[str, pd.DataFrame]:
    (batch,) = refits.values()
    parts = []
    for own, outcome in zip(outcomes(base), outcomes(batch), strict=True):
        values = pd.DataFrame(outcome.value[batch.converged])
        if own.is_parameter:
            # A switch can be estimated in the fit and in none of the refits.
            values = values.set_axis(outcome.keys["quantity"], axis=1).reindex(columns=own.keys["quantity"])
        ends = limits(values.to_numpy(), level, degrees)
        low, high = _within_bounds(ends, base, own.keys["quantity"]) if own.is_parameter else own.natural(ends)
        estimate = own.natural(own.value[0])
        shown = pd.DataFrame(own.natural(values.to_numpy()))
        spread = {"median": shown.median().to_numpy(), "sd": shown.std().to_numpy(), "n": shown.count().to_numpy()}
        parts.append(own.keys.assign(estimate=estimate, low=low, high=high, **spread)[np.isfinite(estimate)])
    return {"intervals": joined(parts), "convergence": convergence(batch)}


def _notes(resampling: Resampling, level: float, refits: dict[str, Batch]) -> list[str]:
    (batch,) = refits.values()
    notes = [*resampling.notes(), _MEASURED[resampling.unit]]
    if batch.converged.sum() < fewest_replicates(level):
        notes.append(f"{level:.0%} limits need at least {fewest_replicates(level)} refits; these are too narrow.")
    return notes


def _replicates(resampling: Resampling, base: Gadget, seed: int, numbers: range) -> tuple[Gadget, dict[str, Tensor]]:
    return resampling.replicates(base, seed, numbers), {}


def bootstrap(
    fit: Fit,
    sources: Mapping[str, Warehouse],
    replicates: int,
    *,
    unit: str = "hauls",
    seed: int = 1,
    level: float = 0.95,
    **run: Unpack[RunOptions],
) -> Study:
    """Draw the samples anew, aggregate them and refit. The tables are `intervals` and `convergence`.

    All the components of one warehouse get the same draw. Their weights stay as they are, and so do the landings.

    Args:
        fit: of the definition that `aggregate` gave for these `sources`.
        unit: "hauls" are drawn within each step and area. "subdivisions" are drawn within each area, with all their
            hauls of all years, which allows for hauls that are alike because they are near each other.
    """
    check_choice("unit", unit, UNITS)
    check_level(level)
    base = single_gadget(base_of(fit, "a bootstrap"))
    rng.check_replicates(replicates, seed)
    resampling = Resampling(base, sources, unit)
    scenario = Scenario(base, range(replicates), partial(_replicates, resampling, base, seed))
    options = {"replicates": replicates, "seed": seed, "unit": unit, "samples": resampling.fingerprint()}
    tables = partial(_tables, fit.internal.batches[0], level, resampling.degrees)
    return run_study(STUDY, fit, [scenario], options, tables, run, notes=partial(_notes, resampling, level))
