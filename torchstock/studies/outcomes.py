"""Every parameter and derived quantity of a batch as columns of one kind, for statistics over its members."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchstock.engine.estimation import Role
from torchstock.engine.uncertainty import quantities_at
from torchstock.fitting.protocol import Model
from torchstock.fitting.tables import Batch, natural, reported_name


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


def truth_of(simulated: Model, fitted: Model) -> dict[str, Tensor]:
    """What made the data, in the terms of the model that is fitted to them; NaN where that has no counterpart."""
    values = simulated.theta.tied(simulated.theta.values.detach())
    own = quantities_at(fitted, fitted.theta.values.detach(), fitted.member_states())
    truth = {}
    for name, tensor in quantities_at(simulated, values, simulated.member_states()).items():
        if name in own and tensor.shape[1:] == (len(simulated.years),) and own[name].shape[1:] == (len(fitted.years),):
            truth[f"truth.{name}"] = _matched(tensor, simulated.years, fitted.years)
        elif name in own and own[name].shape == tensor.shape:
            truth[f"truth.{name}"] = tensor
    names, wanted = ([x.theta.describe(i) for i in range(len(x.theta.names))] for x in (simulated, fitted))
    return truth | {"true_values": _matched(values, names, wanted)}


def _matched(tensor: Tensor, labels: list, wanted: list) -> Tensor:
    places = pd.Index(labels).get_indexer(wanted).tolist()
    return torch.nn.functional.pad(tensor, (0, 1), value=torch.nan)[:, places]
