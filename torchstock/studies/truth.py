"""What made a simulated data set, in the terms of the model that is fitted to it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchstock.engine.laplace.curvature import quantities_at
from torchstock.engine.optimise.estimates import truth_by_key
from torchstock.fitting.by_year import series_names
from torchstock.fitting.capabilities import definitions
from torchstock.fitting.model import Model
from torchstock.fitting.paths import populations


def truth_of(simulated: Model, fitted: Model) -> dict[str, Tensor]:
    """The true parameters and derived quantities; NaN or absent where the simulated model has no counterpart."""
    values = simulated.theta.tied(simulated.theta.values.detach())
    true = quantities_at(_with_fbar_of(simulated, fitted), values, simulated.member_states())
    own = quantities_at(fitted, fitted.theta.values.detach(), fitted.member_states())
    true_series = series_names(simulated, {name: tensor.shape for name, tensor in true.items()})
    own_series = series_names(fitted, {name: tensor.shape for name, tensor in own.items()})
    unlike = unlike_quantities(simulated, fitted)
    truth = {}
    for name, tensor in true.items():
        kind = name.partition(" ")[0]  # "log_ssb north" is a log_ssb
        if name not in own or kind in unlike or (name in true_series) != (name in own_series):
            continue
        if name in own_series:
            truth[name] = _matched(tensor, simulated.years, fitted.years)
        elif own[name].shape == tensor.shape:
            truth[name] = tensor
    return truth_by_key(_matched(values, _described(simulated), _described(fitted)), truth)


@torch.no_grad()
def with_true_sds(truth: dict[str, Tensor], model: Model, fitted: Model, factors: np.ndarray) -> dict[str, Tensor]:
    """What `truth_of` gave, for data whose errors were larger by `factors` [cell] than the single `model` says.

    The log sd of cells that all have one factor moves by its log. Any other parameter of their sds has no true value.
    """
    count = len(model.theta.names)
    values = model.theta.values.detach()
    # Member 0 is the model, and each further one has one element raised by 1.
    nudged = torch.cat([values, values + torch.eye(count).to(values)])
    theta = model.theta.unpack(nudged)
    batch = model.select([0] * (count + 1))
    log_sds = values.new_zeros(count + 1, len(factors))
    for each in batch.observations(theta):
        if isinstance(each.log_sd, Tensor):
            missing_axes = (1,) * (each.cells.ndim + 1 - each.log_sd.ndim)
            log_sds[:, each.cells] = each.log_sd.view(len(each.log_sd), *missing_axes, *each.log_sd.shape[1:])
    responses = (log_sds[1:] - log_sds[:1]).cpu().numpy()
    is_of_process = _moves_process_sd(batch, theta)

    shifts = np.zeros(count)
    for element, leader in enumerate(model.theta.leader[0].tolist()):
        cells = np.abs(responses[leader]) > 1e-9
        own = np.unique(factors[cells])
        if (own != 1).any():
            is_plain = len(own) == 1 and np.allclose(responses[leader][cells], 1) and not is_of_process[leader]
            shifts[element] = np.log(own[0]) if is_plain else np.nan
    (key,) = truth_by_key(values, {})
    return truth | {key: truth[key] + _matched(values.new_tensor(shifts)[None], _described(model), _described(fitted))}


def _moves_process_sd(batch: Model, theta: dict[str, Tensor]) -> list[bool]:
    """For each member after the first, whether its process has another sd."""
    moved = torch.zeros(len(batch) - 1, dtype=torch.bool, device=batch.states.device)
    for density in batch.process(theta):
        log_sd = getattr(density, "log_sd", None)
        if isinstance(log_sd, Tensor) and len(log_sd) == len(batch):
            moved |= (log_sd[1:] != log_sd[:1]).reshape(len(moved), -1).any(1)
    return moved.tolist()


def unlike_quantities(simulated: Model, fitted: Model) -> dict[str, str]:
    """The derived quantities that the two models give one name but not one meaning, each with the difference."""
    true = definitions(simulated)
    own = definitions(fitted)
    unlike = {name: f"{true[name]} against {own[name]}" for name in own if true.get(name, own[name]) != own[name]}
    true_ages = _ages(simulated)
    own_ages = _ages(fitted)
    if not (true_ages and own_ages):
        return unlike
    if true_ages[0] != own_ages[0]:
        unlike["log_recruitment"] = f"age {true_ages[0]} against age {own_ages[0]}"
    lacking = [age for ages in fbar_ages(fitted) for age in ages if age not in true_ages]
    if lacking:
        unlike["log_fbar"] = f"the operating model has no age {lacking[0]}"
    return unlike


def fbar_ages(model: Model) -> list[list[int]]:
    """For each of its populations. The first is that of the plain `fbar`."""
    return [[_ages(model)[place] for place in population.fbar_ages] for population in populations(model)]


def _with_fbar_of(simulated: Model, fitted: Model) -> Model:
    """A copy whose Fbar is over the fitted model's ages, where it has those."""
    twin = simulated.replace({})
    ages = _ages(twin)
    for population, wanted in zip(populations(twin), fbar_ages(fitted), strict=False):
        if set(wanted) <= set(ages):
            population.fbar_ages = [ages.index(age) for age in wanted]
    return twin


def _ages(model: Model) -> list[int]:
    return list(getattr(model, "ages", [])) if populations(model) else []


def _described(model: Model) -> list[str]:
    return [model.theta.describe(element) for element in range(len(model.theta.names))]


def _matched(tensor: Tensor, labels: Sequence[Any], wanted: Sequence[Any]) -> Tensor:
    """The columns with the wanted labels, and NaN for one that there is not."""
    places = pd.Index(labels).get_indexer(wanted).tolist()
    return torch.nn.functional.pad(tensor, (0, 1), value=torch.nan)[:, places]
