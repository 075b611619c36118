"""A sweep over the weights of a model's data sources (Stefansson 2018, 8.1)."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from itertools import product
from typing import Unpack

import numpy as np
import pandas as pd
from torch import Tensor

from torchstock.engine.batched import to_numpy
from torchstock.errors import InputError
from torchstock.fitting.batch import Batch
from torchstock.fitting.capabilities import HasWeightedSources
from torchstock.fitting.internal import Settings
from torchstock.fitting.model import Model
from torchstock.fitting.result import Fit
from torchstock.fitting.runner import RunOptions, Scenario
from torchstock.studies.study import Study, base_of, run_study

_FACTORS = (0.01, 0.1, 1.0, 10.0, 100.0)


def sweep(fit: Fit, factors: Sequence[float] | None = None, **run: Unpack[RunOptions]) -> Study:
    """Refit with one source's weight times each factor, and the other weights held. The table is `sweep`.

    It gives each source's misfit over that in the fit, and the last year's estimates. Two sources conflict if a higher
    weight on one worsens the other's fit.
    """
    base = base_of(fit, "a sweep")
    factors = list(_FACTORS if factors is None else factors)
    if not isinstance(base, HasWeightedSources) or len(base.weighted_sources()) < 2:
        raise InputError(f"{base.family} has no weights to choose; a sweep is for the separable and aspm models")
    are_positive = all(0 < factor < np.inf for factor in factors)
    if not factors or not are_positive or len(set(factors)) < len(factors):
        raise InputError("the factors must be numbers above zero, each given once")
    grid = pd.DataFrame(product(base.weighted_sources(), factors), columns=["source", "factor"])
    labels = [f"{source} x {factor:g}" for source, factor in grid.itertuples(index=False)]
    scenario = Scenario(base, labels, partial(_reweighted, base, grid, labels))
    return run_study("sweep", fit, [scenario], {"factors": factors}, partial(_tables, fit, grid), run)


def _reweighted(
    base: HasWeightedSources, grid: pd.DataFrame, labels: list[str], members: range
) -> tuple[Model, dict[str, Tensor]]:
    model = base.select([0] * len(members), [labels[member] for member in members])
    rows = grid.iloc[members]
    for source, element in base.weighted_sources().items():
        log_sd = base.theta.values[0, base.theta.columns(element)[0]].item()
        # A weight is 1 / sd².
        shift = np.where(rows["source"] == source, -np.log(rows["factor"]) / 2, 0.0)
        model.theta.fix(element, log_sd + shift)
    return model, {}


def _tables(fit: Fit, grid: pd.DataFrame, refits: dict[str, Batch]) -> dict[str, pd.DataFrame]:
    (batch,) = refits.values()
    (base,) = fit.internal.batches
    results = {}
    for source in grid["source"].unique():
        name = f"misfit {source}"
        results[name] = to_numpy(batch.estimates.derived[name]) / base.estimates.derived[name].item()
    for quantity in ("ssb", "fbar"):
        series = Fit([batch], Settings()).series(quantity)
        results[quantity] = series.groupby("member", sort=False)["estimate"].last().to_numpy()
    of_converged = pd.DataFrame(results)[batch.converged]
    return {"sweep": grid.assign(converged=batch.converged).join(of_converged)}
