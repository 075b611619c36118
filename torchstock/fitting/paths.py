"""Paths of a model's states that share their random steps with another path."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from torchstock.errors import InputError
from torchstock.fitting.model import Model, Process, latent_index


def populations(model: Model) -> list[Any]:
    """The stocks of a model by age, and none for any other."""
    return [module for module in model.modules() if hasattr(module, "fbar_ages")]


def has_yearly_cohorts(model: Model) -> bool:
    """Whether N and F by age are random states, which take one step a year."""
    if not populations(model) or model.times != model.years:
        return False
    is_drawn = _mask(model, [latent_index(density) for density in model.process(model.theta.unpack())])
    return bool((is_drawn & _recruits(model)).any())


def _mask(model: Model, places: list[Tensor]) -> Tensor:
    """[time, state], true at these latent places."""
    mask = torch.zeros(model.states[0].numel(), dtype=torch.bool, device=model.states.device)
    for each in places:
        mask[each.flatten()] = True
    return mask.view(model.states.shape[1:])


def _recruits(model: Model) -> Tensor:
    return _mask(model, [population.log_n[:, 0] for population in populations(model)])


def _centre(density: Process, states: Tensor) -> Tensor:
    """Where the density leads from these states without noise."""
    return density.draw(states, states.new_zeros(len(states), *latent_index(density).shape))


@torch.no_grad()
def replayed(drawn: Model, changed: Model, held: Tensor, shifts: Tensor | None = None) -> Tensor:
    """The states [member, time, state] that `changed` reaches by the random steps that led to those of `drawn`.

    Args:
        held: [time, state], which stay as they are in `changed`, as do all states without a density.
        shifts: [time, state], added to each step.
    """
    before = drawn.member_states()
    states = changed.member_states().clone()
    theta = drawn.theta.unpack(drawn.theta.values.detach())
    pairs = list(zip(drawn.process(theta), changed.process(theta), strict=True))
    for step in range(len(latent_index(pairs[0][0]))):
        for old, new in pairs:
            index = latent_index(old.at(step))
            departure = before.flatten(1)[:, index] - _centre(old.at(step), before)
            value = _centre(new.at(step), states) + departure
            if shifts is not None:
                value = value + shifts.flatten()[index]
            states.flatten(1)[:, index] = torch.where(held.flatten()[index], states.flatten(1)[:, index], value)
    return states


@torch.no_grad()
def _recruits_follow_spawners(model: Model) -> bool:
    """Whether the expected recruits move when the older fish do."""
    older = _mask(model, [population.log_n[:, 1:] for population in populations(model)])
    states = model.member_states()
    for density in model.process(model.theta.unpack()):
        is_recruit = _recruits(model).flatten()[latent_index(density)]
        moved = _centre(density, states + older) - _centre(density, states)
        if bool((moved[:, is_recruit] != 0).any()):
            return True
    return False


def with_other_dynamics(drawn: Model, changed: Model, log_recruitment_factors: Tensor) -> Tensor:
    """The states under the data of `changed`, such as its M, and with a factor on each year's recruits [year].

    On a stock-recruit curve the factor scales the curve, so that fewer spawners then give fewer recruits still.
    """
    recruits = _recruits(drawn)
    shifts = recruits * log_recruitment_factors[:, None]
    shifted = changed.replace({"states": drawn.member_states() + shifts})
    if _recruits_follow_spawners(drawn):
        return replayed(drawn, shifted, torch.zeros_like(recruits), shifts)
    # A random walk would add the factor up, year after year.
    return replayed(drawn, shifted, held=recruits)


def with_fitted_history(model: Model, noise: Tensor) -> Tensor:
    """New states from standard normal `noise`, but for F and the recruits, which stay as they were fitted."""
    theta = model.theta.unpack(model.theta.values.detach())
    if has_yearly_cohorts(model):
        drawn = model.replace({"states": model.drawn_states(theta, noise)})
        held = _recruits(model) | _mask(model, [population.log_f for population in populations(model)])
        start = model.replace({"states": torch.where(held, model.member_states(), drawn.states)})
        return replayed(drawn, start, held)
    if hasattr(model, "euler_path") and hasattr(model, "log_f"):
        return model.drawn_states(theta, _with_fitted_steps_of_f(model, theta, noise))
    raise InputError(f'states="history" is for SAM, mixed stocks and SPiCT, not {model.family}; choose new or fitted')


def _with_fitted_steps_of_f(spict: Any, theta: dict[str, Tensor], noise: Tensor) -> Tensor:
    """The noise [member, step, (B, F)] that takes SPiCT's random walk along the fitted F."""
    step_sd = theta["logsdf"].exp()[:, None] * math.sqrt(spict.euler_step)
    noise = noise.clone()
    noise[:, 1:, 1] = spict.log_f(spict.states).diff(dim=1) / step_sd
    return noise
