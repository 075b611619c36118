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

MAX_REPLICATES = 10_000_000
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


def check_replicates(replicates: int, seed: int, states: str = "new", fewest: int = 1) -> None:
    if states not in ("new", "fitted", "conditional"):
        raise InputError(f"states is {states!r}; choose new, fitted or conditional")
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
    sizes = [batch.observed.shape[1], math.prod(batch.state_noise_shape())]

    def draw(stream: np.random.Generator) -> np.ndarray:
        observations = stream.standard_normal(sizes[0]) if errors is None else errors(stream)
        return np.append(observations, stream.standard_normal(sizes[1]))

    for_observations, for_states = draws(seed, replicates, draw, batch.states).split(sizes, 1)
    joint = joint_of(Laplace(), model) if states == "conditional" else None
    if joint is not None:
        factor = factor_at(joint, model.states).select(for_states.new_zeros(len(batch), dtype=torch.long))
        shifts = factor.sample(for_states.T.contiguous()).T
        batch.states = shifted(model, model.states, shifts.reshape(len(batch), *model.states.shape[1:]))
    # A filter gives no distribution of whole paths, so there "conditional" draws them anew.
    anew = states != "fitted" and joint is None
    if anew and model.states.numel():
        warn_if_process_is_restated(model)
    state_noise = for_states.reshape(len(batch), *batch.state_noise_shape()) if anew else None
    return batch.simulated(state_noise, for_observations)
