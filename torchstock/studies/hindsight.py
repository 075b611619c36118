"""What a refit would know only from data that were taken away from it.

A parameter that has lost all its data stays where the refit starts, which is the full fit's estimate. It gets the
model's assumed value if there is one. Otherwise whatever rests on it is withdrawn.
"""

from __future__ import annotations

import torch
from torch import Tensor

from torchstock.engine.laplace.curvature import quantities_at, settled
from torchstock.engine.optimise.estimates import Role
from torchstock.engine.optimise.objective import uninformed
from torchstock.errors import warn
from torchstock.fitting.batch import Batch, reported_name
from torchstock.fitting.capabilities import assumed_values
from torchstock.fitting.model import Model

_NUDGE = 0.1
_UNMOVED = 1e-9


def with_assumed_values(base: Model, models: Model) -> Model:
    """`models`, the members of which hold parts of the base's data, ready to be fitted."""
    if not assumed_values(base):
        return models
    assumed = _assumed(base)
    lost = uninformed(models) & ~uninformed(base) & models.theta.free()
    return models.replace({"theta.values": torch.where(lost & ~assumed.isnan(), assumed, models.theta.values)})


def withdraw_hindsight(full: Batch, models: Model, refits: Batch) -> None:
    """Set to NaN the series of `refits` wherever they rest on the full fit. `models` holds each refit's data."""
    had_data = full.estimates.roles.cpu() != Role.NO_DATA
    lost = (refits.estimates.roles == Role.NO_DATA) & had_data
    is_assumed = ~_assumed(models).isnan()

    withdrawn = _resting_on(lost & ~is_assumed, models, refits)
    for name, where in withdrawn.items():
        refits.estimates.derived[name].masked_fill_(where, torch.nan)
    if withdrawn:
        warn(
            f"some refits' {_listed(withdrawn)} rest on a parameter that has no data there and keeps the full fit's "
            "estimate, so those values are left out; a prior would give it a value of its own"
        )
    if assumed := _resting_on(lost & is_assumed, models, refits):
        warn(f"some refits' {_listed(assumed)} rest on a parameter that has no data there; see the study's summary()")


def _assumed(model: Model) -> Tensor:
    """[element], NaN for none."""
    values = model.states.new_full((len(model.theta.names),), torch.nan)
    for name, value in assumed_values(model).items():
        values[model.theta.columns(name)] = value
    return values


def _resting_on(chosen: Tensor, models: Model, refits: Batch) -> dict[str, Tensor]:
    """The series that move with the `chosen` parameters [member, element], and where they do [member, year]."""
    if not chosen.any():
        return {}
    values = refits.estimates.values
    # Uneven, so that the effects of two parameters do not cancel.
    nudges = _NUDGE * (1 + torch.arange(values.shape[1], device=values.device).to(values).sin() / 2)
    before = _quantities(models, values)
    after = _quantities(models, values + chosen * nudges * models.theta.stretch(values))
    is_reported = values.new_tensor(models.years) <= models.horizon[:, None]
    moved = {name: ((after[name] - before[name]).abs() > _UNMOVED) & is_reported for name in refits.derived_names(True)}
    return {name: where for name, where in moved.items() if where.any()}


def _quantities(models: Model, values: Tensor) -> dict[str, Tensor]:
    return quantities_at(models, values, settled(models, values, models.member_states()))


def _listed(series: dict[str, Tensor]) -> str:
    return ", ".join(map(reported_name, series))
