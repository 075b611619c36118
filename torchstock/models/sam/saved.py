"""Setting a model to the estimates and states of a fit that SAM saved."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import torch

from torchstock.data.provenance import SavedFit
from torchstock.engine.batched import tensor_of, to_numpy
from torchstock.errors import InputError
from torchstock.fitting.model import Model
from torchstock.models.sam.design import Design

_OLD_LINK_VERSIONS = ("0.9.", "0.8.", "0.7.")
"""Until December 2020, within version 0.9.0, the variance's power was exp(predVarObs) − 2, and since then − 1."""


def start_at(model: Model, design: Design, saved: SavedFit) -> None:
    for name, place in model.theta.places.items():
        size = place.stop - place.start if isinstance(place, slice) else 0
        if not size:
            continue
        if len(saved.parameters.get(name, ())) != size:
            problem = f"has other elements of {name} than this model, so its estimates cannot be the start"
            raise InputError(f"{problem}; keep its configuration, fleets and ages", saved.path)
        model.theta.start(name, saved.parameters[name][None])
    set_states(model, design, saved.states)
    link = saved.parameters.get("predVarObs")
    if link is not None and saved.version.startswith(_OLD_LINK_VERSIONS) and (link > 0).all():
        by_old_meaning = np.log(np.expm1(link))
        _choose_link(model, [link, by_old_meaning], saved.objective)


def set_states(model: Model, design: Design, states: Mapping[str, np.ndarray]) -> None:
    """From tables [year, state] under SAM's names."""
    values = to_numpy(model.states)[0].copy()
    process = np.hstack([states["logN"], states["logF"]]) if len(states["logN"]) == len(states["logF"]) else None
    if process is None or process.shape != (len(design.years), len(design.ages) + design.f_count):
        raise InputError("the saved states are of other years or ages than this model; keep the fit's own")
    values[:, : process.shape[1]] = process
    count = len(design.ages)
    for field in design.fields:
        places = design.places_of(field)[field.years[0] - design.years[0] :]
        table = states.get(field.names.state, np.empty((0, 0)))
        # The catch fleets' fields stand side by side, and SAM's go on after the model's last year.
        columns = slice(field.fleet * count, (field.fleet + 1) * count)
        own = table[: len(places), columns]
        if own.shape == places.shape:
            values.flat[places] = own
    model.states = tensor_of(values)[None]


@torch.no_grad()
def _choose_link(model: Model, readings: list[np.ndarray], objective: float) -> None:
    """The version does not tell which meaning holds, but only one gives the stored objective."""
    misses = []
    for values in readings:
        model.theta.start("predVarObs", values[None])
        miss = abs(model().item() - objective)
        misses.append(np.nan_to_num(miss, nan=np.inf))
    closest = readings[int(np.argmin(misses))]
    model.theta.start("predVarObs", closest[None])
