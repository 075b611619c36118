"""A catch between the last observed one and the management period, as one more observation of a SPiCT fit."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import torch

from torchstock.checks import check_number
from torchstock.data.catches import CATCH
from torchstock.engine.laplace.marginal import Laplace
from torchstock.errors import InputError
from torchstock.models.biomass.base import blank_data
from torchstock.models.biomass.spict import SPiCT
from torchstock.studies.simulated_data import picked, places_in

_LEAST = 1e-300
_LEAST_SD_FACTOR = 1e-4


def with_interim_catch(model: SPiCT, catch: float | Sequence[float], sd_factor: float, until: float) -> SPiCT:
    """At the old parameters and the new mode of the states, which is NaN for a member that has none.

    One catch is that of the whole interim period. Several are of one year each, from the end of the last catch on.
    """
    data = blank_data(model.structure())
    first = model.times[model.grid.catch.observed_ends[-1] + 1]
    if until - first < model.euler_step / 2:
        problem = f"the catches end at {first:g}, just as the management period starts, which leaves no interim"
        raise InputError(f"{problem}; an interim catch needs a later year, or an index that runs past the last catch")
    values = list(catch) if isinstance(catch, Sequence | np.ndarray) else [catch]
    for value in values:
        check_number("interim_catch", value, _LEAST)
    check_number("interim_sd_factor", sd_factor, _LEAST_SD_FACTOR)
    years = math.ceil(until - first - 1e-6)
    if len(values) not in (1, years):
        raise InputError(f"the interim runs from {first:g} to {until:g}; give one catch for it all, or {years} by year")

    starts = first + np.arange(len(values))
    factors = data.sd_factors.get(CATCH, pd.Series(1.0, data.catch.index))
    longer_data = replace(
        data,
        catch=pd.concat([data.catch, pd.Series(1.0, starts)]),
        durations=pd.concat([data.durations, pd.Series(np.diff([*starts, until]), starts)]),
        sd_factors={**data.sd_factors, CATCH: pd.concat([factors, pd.Series(sd_factor, starts)])},
    )
    longer = model.rebuilt(longer_data).to(model.states.device)
    table = longer.observation_table()
    places = places_in(model.observation_table(), table)
    observed = picked(model.observed, places)
    observed[:, [cell for cell, place in enumerate(places) if place < 0]] = observed.new_tensor(values).log()

    # The search for the mode starts from the old path, which stays at its last value.
    points = torch.arange(len(longer.times), device=observed.device).clamp(max=len(model.times) - 1)
    states = longer.grid.states(*model.grid.path(model.member_states())[:, points].unbind(2))
    parameters = {name: tensor for name, tensor in model.member_tensors() if name.startswith("theta.")}
    longer = longer.replace({**parameters, "observed": observed, "states": states})
    longer.labels = model.labels
    marginal = Laplace()(longer.densities(longer.theta.values.detach()), states)
    return longer.replace({"states": torch.where(marginal.value.isfinite()[:, None, None], marginal.states, torch.nan)})
