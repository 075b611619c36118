"""Random numbers that depend on the seed and the replicate alone, never on the chunk, process or device."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from enum import IntEnum

import numpy as np
import torch
from torch import Tensor

from torchstock.engine.capabilities import shifted
from torchstock.engine.laplace.marginal import Laplace
from torchstock.engine.laplace.uncertainty import factor_at, joint_of
from torchstock.errors import InputError
from torchstock.fitting.capabilities import DrawsOwnData
from torchstock.fitting.model import Model
from torchstock.fitting.own_terms import check_observations_can_be_drawn, warn_if_process_is_restated
from torchstock.fitting.paths import with_fitted_history

MAX_REPLICATES = 10_000_000
STATES = ("new", "history", "fitted", "conditional")
Draw = Callable[[np.random.Generator], np.ndarray]


class Stream(IntEnum):
    """What a seed's further streams are for. Stored studies rest on these numbers, so they never change."""

    ESTIMATION_ERROR = 0
    PROCESS_NOISE = 1
    STEPS_OF_F = 2
    RECRUITMENT_PAIRS = 3
    OBSERVATION_ERROR = 4
    IMPLEMENTATION_ERROR = 5
    ANNEALING = 1  # no run has both a search and a forecast
    OWN_CHANGE = 6
    NULL_MODEL = 7


def check_replicates(replicates: int, seed: int, states: str = "new", fewest: int = 1) -> None:
    if states not in STATES:
        raise InputError(f"states is {states!r}; choose new, history, fitted or conditional")
    if not isinstance(replicates, int | np.integer) or not fewest <= replicates <= MAX_REPLICATES:
        allowed = f"from {fewest} to {MAX_REPLICATES:,}"
        raise InputError(f"the number of replicates is {replicates}; give a whole number {allowed}")
    if not isinstance(seed, int | np.integer) or seed < 0:
        raise InputError(f"the seed is {seed}; give a whole number of 0 or more")


def streams(seed: int | Sequence[int], replicates: Sequence[int]) -> list[np.random.Generator]:
    return [np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(number,))) for number in replicates]


def draws(seed: int | Sequence[int], replicates: Sequence[int], draw: Draw, like: Tensor) -> Tensor:
    """[replicate, ...], each row drawn from that replicate's own stream."""
    return torch.as_tensor(np.stack([draw(stream) for stream in streams(seed, replicates)]), device=like.device)


def simulate(model: Model, replicates: Sequence[int], seed: int, states: str, errors: Draw | None = None) -> Model:
    """These replicates of a model's only member, labelled by number. Each starts at the values that made it.

    `errors` draws the standardised observation errors, which are otherwise normal.
    """
    if isinstance(model, DrawsOwnData) and errors is None:
        return model.drawn_from(streams(seed, replicates)).select(range(len(replicates)), replicates)
    check_observations_can_be_drawn(model)
    batch = model.select([0] * len(replicates), labels=replicates)
    cells = batch.observed.shape[1]
    noise_shape = batch.state_noise_shape()

    def draw(stream: np.random.Generator) -> np.ndarray:
        # The observations come first, so that they get the same errors whatever is done with the states.
        observations = stream.standard_normal(cells) if errors is None else errors(stream)
        return np.append(observations, stream.standard_normal(math.prod(noise_shape)))

    noise = draws(seed, replicates, draw, batch.states)
    for_observations = noise[:, :cells]
    for_states = noise[:, cells:].reshape(len(batch), *noise_shape)
    if states == "fitted":
        return batch.simulated(None, for_observations)
    if states == "history":
        batch.states = with_fitted_history(batch, for_states)
        return batch.simulated(None, for_observations)
    # A filter gives no distribution of whole paths, so there "conditional" draws them anew.
    joint = joint_of(Laplace(), model) if states == "conditional" else None
    if joint is not None:
        factor = factor_at(joint, model.states).select(noise.new_zeros(len(batch), dtype=torch.long))
        shifts = factor.sample(for_states.flatten(1).T.contiguous()).T
        batch.states = shifted(model, model.states, shifts.reshape(len(batch), *model.states.shape[1:]))
        return batch.simulated(None, for_observations)
    if model.states.numel():
        warn_if_process_is_restated(model)
    return batch.simulated(for_states, for_observations)
