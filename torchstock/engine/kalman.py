"""The continuous-discrete extended Kalman filter and its smoother, in ordinary differentiable torch."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import pairwise

import torch
from torch import Tensor

from torchstock.engine.autodiff.densities import HALF_LOG_TWO_PI
from torchstock.engine.autodiff.derivatives import derivatives_of
from torchstock.engine.autodiff.terms import Latent, Term

_RUNGE_KUTTA = ((1 / 6, 0.5), (1 / 3, 0.5), (1 / 3, 1.0), (1 / 6, 0.0))
"""For each slope, its weight in the step, and how far along the step it leads to where the next one is taken."""


@dataclass
class Diffusion:
    """dx = f(x) dt + dW, where dW has independent components.

    Attributes:
        drift: for each component, an elementwise function of all the components and then `arguments`.
        arguments: tensors [member].
        variance: [member, state], that of dW per unit of time.
    """

    drift: Sequence[Callable[..., Tensor | float]]
    arguments: Sequence[Tensor]
    variance: Tensor

    def __post_init__(self) -> None:
        # The drift is recorded once, as a term of stand-in states, and replayed at every step.
        place = Latent(self.variance.new_zeros(1, dtype=torch.long))
        inputs = [*[place] * len(self.drift), *(argument.detach() for argument in self.arguments)]
        self._programs = [derivatives_of(Term(function, *inputs)).of_whole_term for function in self.drift]
        self._noise = torch.diag_embed(self.variance)

    def linearised(self, mean: Tensor) -> tuple[Tensor, Tensor]:
        """f [member, state] and its Jacobian A."""
        inputs = (*mean.unbind(1), *self.arguments)
        outputs = [output for program in self._programs for output in program(*inputs)]
        # A program gives its value and then its derivatives, each as a constant factor and a tensor.
        unscaled = torch.stack([value.expand(len(mean)) for _, value in outputs], 1)
        scales = mean.new_tensor([scale for scale, _ in outputs])
        both = (unscaled * scales).view(len(mean), len(self.drift), -1)
        return both[:, :, 0], both[:, :, 1:]

    def spread(self, jacobian: Tensor, covariance: Tensor) -> Tensor:
        """dP/dt = A P + P Aᵀ + Q."""
        half = jacobian @ covariance
        return half + half.mT + self._noise

    def slopes(self, mean: Tensor, covariance: Tensor, *cross: Tensor) -> list[Tensor]:
        """Of the mean, the covariance, and any covariance with an earlier state."""
        drift, jacobian = self.linearised(mean)
        return [drift, self.spread(jacobian, covariance), *(jacobian @ each for each in cross)]

    def advanced(self, state: list[Tensor], duration: float, longest: float) -> list[Tensor]:
        """What `slopes` takes, after this time. A system that has a solution of its own overrides this."""
        return runge_kutta(self.slopes, state, duration, longest)


def _advanced(state: list[Tensor], slopes: list[Tensor], time: float) -> list[Tensor]:
    return [torch.add(value, slope, alpha=time) for value, slope in zip(state, slopes, strict=True)]


def runge_kutta(
    slopes: Callable[..., list[Tensor]], state: list[Tensor], duration: float, longest: float
) -> list[Tensor]:
    """The classical fourth-order method, in equal steps no longer than `longest`."""
    steps = math.ceil(duration / longest - 1e-9)  # rounding must not add a step
    for _ in range(steps):
        stage = state
        result = state
        for weight, reach in _RUNGE_KUTTA:
            found = slopes(*stage)
            result = _advanced(result, found, weight * duration / steps)
            if reach:
                stage = _advanced(state, found, reach * duration / steps)
        state = result
    return state


@dataclass
class Sighting:
    """`value` ~ N(`loading` · x, `variance`), each [member] but the loading [state]. NaN is missing."""

    value: Tensor
    loading: Tensor
    variance: Tensor


@dataclass
class Filtered:
    """The negative log-likelihood [member], and what the smoother needs of each time."""

    nll: Tensor
    predicted: list[list[Tensor]] = field(default_factory=list)
    updated: list[tuple[Tensor, Tensor]] = field(default_factory=list)

    def smoothed(self) -> tuple[Tensor, Tensor]:
        """Rauch, Tung and Striebel's means [member, time, state] and covariances."""
        last_mean, last_covariance = self.updated[-1]
        means = [last_mean]
        covariances = [last_covariance]
        for updated, predicted in zip(reversed(self.updated[:-1]), reversed(self.predicted), strict=True):
            mean, covariance = updated
            next_mean, next_covariance, cross = predicted
            # The regression of this state on the next carries back what the later observations showed of that one.
            gain = torch.linalg.solve_ex(next_covariance, cross)[0].mT
            surprise = means[-1] - next_mean
            means.append(mean + (gain @ surprise[..., None])[..., 0])
            covariances.append(covariance + gain @ (covariances[-1] - next_covariance) @ gain.mT)
        return torch.stack(means[::-1], 1), torch.stack(covariances[::-1], 1)


def _updated(mean: Tensor, covariance: Tensor, nll: Tensor, sighting: Sighting) -> tuple[Tensor, Tensor, Tensor]:
    """The same three after one sighting. A missing one has no gain, and so changes nothing."""
    present = ~sighting.value.isnan()
    cross = covariance @ sighting.loading
    variance = cross @ sighting.loading + sighting.variance
    innovation = torch.where(present, sighting.value - mean @ sighting.loading, 0.0)
    gain = cross * (present / variance)[:, None]
    nll = nll + innovation**2 / (2 * variance) + present * (variance.log() / 2 + HALF_LOG_TWO_PI)
    mean = mean + gain * innovation[:, None]
    covariance = covariance - gain[:, :, None] * cross[:, None]
    return mean, covariance, nll


def extended_kalman(
    system: Diffusion,
    mean: Tensor,
    covariance: Tensor,
    times: Sequence[float],
    sightings: Sequence[Sequence[Sighting]],
    longest: float,
    for_smoothing: bool = False,
) -> Filtered:
    """Filter from the state's distribution at the first of `times`, with a list of sightings for each."""
    result = Filtered(mean.new_zeros(len(mean)))
    for (before, now), seen in zip(pairwise([times[0], *times]), sightings, strict=True):
        if now > before:
            state = [mean, covariance]
            if for_smoothing:
                state.append(covariance)  # with the state that the step leaves, which at first is its own
            state = system.advanced(state, now - before, longest)
            result.predicted.append(state)
            mean, covariance = state[:2]
        for sighting in seen:
            mean, covariance, result.nll = _updated(mean, covariance, result.nll, sighting)
        result.updated.append((mean, covariance))
    return result
