"""Every parameter and derived quantity of a batch as columns of one kind, for statistics over its members."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from torchstock.engine.optimise.estimates import Role
from torchstock.fitting.batch import Batch, natural, reported_name, rows, rows_like


@dataclass
class Outcome:
    """The parameters, or one derived quantity. Arrays are [member, row of `keys`], on the scale of estimation."""

    keys: pd.DataFrame
    name: str
    is_parameter: bool
    value: np.ndarray
    sd: np.ndarray
    truth: np.ndarray

    def natural(self, values: np.ndarray) -> np.ndarray:
        return natural(self.name, values)


def outcomes(batch: Batch) -> Iterator[Outcome]:
    model = batch.model
    estimates = batch.estimates
    series = batch.derived_names(True)
    for name in (*series, *batch.derived_names(False)):
        if name in series:
            keys = pd.DataFrame({"quantity": reported_name(name), "year": pd.array(model.years)})
        else:
            keys = pd.DataFrame({"quantity": batch.quantity_labels(name), "year": pd.NA})
        value = rows(estimates.derived[name])
        sd = rows_like(estimates.derived_sd.get(name), value)
        yield Outcome(keys, name, False, value, sd, rows_like(estimates.truth.get(name), value))

    moved = ~np.isin(rows(estimates.roles), (Role.FIXED, Role.TIED, Role.NO_DATA)).all(0)
    keys = pd.DataFrame({"quantity": np.array(model.theta.names)[moved], "year": pd.NA})
    value = rows(estimates.values)
    sd = rows_like(estimates.errors, value)
    truth = rows_like(estimates.true_values, value)
    yield Outcome(keys, "", True, value[:, moved], sd[:, moved], truth[:, moved])
