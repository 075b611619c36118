"""Every parameter and derived quantity of a batch as columns of one kind, for statistics over its members."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from torchstock.engine.optimise.estimation import Role
from torchstock.fitting.batch import Batch, natural, reported_name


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
    model, series = batch.model, batch.derived_names(True)
    for name in (*series, *batch.derived_names(False)):
        value, label = batch.array(f"value.{name}"), reported_name(name)
        if name in series:
            keys = pd.DataFrame({"quantity": label, "year": pd.array(model.years)})
        else:
            keys = pd.DataFrame({"quantity": batch.quantity_labels(name), "year": pd.NA})
        sd, truth = (batch.array(f"{part}.{name}", like=f"value.{name}") for part in ("sd", "truth"))
        yield Outcome(keys, name, False, value, sd, truth)
    moved = ~np.isin(batch.array("roles"), (Role.FIXED, Role.TIED, Role.NO_DATA)).all(0)
    keys = pd.DataFrame({"quantity": np.array(model.theta.names)[moved], "year": pd.NA})
    arrays = (batch.array(name, like="values")[:, moved] for name in ("values", "errors", "true_values"))
    yield Outcome(keys, "", True, *arrays)
