"""Hamiltonian Monte Carlo for any model, with chains and members along the batch.

Trajectories of θ follow the gradient of the Laplace approximation, in few dimensions and free of the funnels between
variances and states. The states are u = û(θ) + H(θ)^(−1/2) z, and proposals are judged by the exact joint density
of θ and z, so the draws carry no Laplace error.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields, replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import softplus

from torchstock.engine.autodiff.densities import Maximised
from torchstock.engine.capabilities import shifted
from torchstock.engine.laplace.curvature import settled
from torchstock.engine.laplace.joint import Joint
from torchstock.engine.laplace.marginal import Laplace
from torchstock.engine.laplace.uncertainty import factor_at, joint_of
from torchstock.engine.linalg.factor import Factor
from torchstock.engine.model import LatentModel
from torchstock.engine.optimise.objective import value_and_gradient
from torchstock.errors import InputError

_ACCURACY = 1e-5
_ACCEPTANCE = 0.8
_NOISE_SHARES = (1.0, 0.5, 0.2)  # of z that each of its updates renews
_DIVERGENT = 100.0  # an error in the energy at which a trajectory is given up
_FIRST_STEP = 0.3
_LONGEST_STEP = 1.2
_STEP_JITTER = 0.2  # the sd of the log step
_WIDEST_SD = 3  # of an element in the metric
_INSIDE = 1e-2  # how far from a bound a chain starts, at least

Random = Callable[[tuple[int, ...]], Tensor]
"""Standard normal numbers [row, *shape], where a row is a member's chain."""


def _inverse_softplus(value: Tensor) -> Tensor:
    return value + torch.log(-torch.expm1(-value))


def _joint_value(joint: Joint, states: Tensor) -> Tensor:
    return joint.gradient(states.flatten(1).T.contiguous())[0]


class Support:
    """From unbounded coordinates to θ within its bounds. Elements that are not free stay where they are."""

    def __init__(self, model: LatentModel, free: Tensor) -> None:
        self.free = free
        self.values = model.theta.values.detach()
        self.has_lower = model.theta.lower.isfinite()
        self.has_upper = model.theta.upper.isfinite()
        # Every kind of transform is computed for every element, so an absent bound needs a harmless stand-in.
        self.lower = torch.where(self.has_lower, model.theta.lower, 0.0)
        self.upper = torch.where(self.has_upper, model.theta.upper, 1.0)

    def _by_bounds(self, *, both: Tensor, lower: Tensor, upper: Tensor, neither: Tensor) -> Tensor:
        """For each element, the value for the bounds that it has."""
        with_lower = torch.where(self.has_upper, both, lower)
        without_lower = torch.where(self.has_upper, upper, neither)
        return torch.where(self.has_lower, with_lower, without_lower)

    def __call__(self, position: Tensor) -> tuple[Tensor, Tensor]:
        """θ and log dθ/dx, both [row, element]."""
        width = self.upper - self.lower
        rise = softplus(position)
        fall = softplus(-position)
        values = self._by_bounds(
            both=self.lower + width * position.sigmoid(),
            lower=self.lower + rise,
            upper=self.upper - fall,
            neither=position,
        )
        # The slope of softplus is the sigmoid, whose log is −fall.
        log_slopes = self._by_bounds(
            both=width.abs().log() - rise - fall,
            lower=-fall,
            upper=-rise,
            neither=torch.zeros_like(position),
        )
        return torch.where(self.free, values, self.values), torch.where(self.free, log_slopes, 0.0)

    def position_of(self, values: Tensor) -> Tensor:
        """A value on a bound is moved a little inside."""
        over_lower = (values - self.lower).clamp(min=_INSIDE)
        under_upper = (self.upper - values).clamp(min=_INSIDE)
        return self._by_bounds(
            both=(over_lower / under_upper).log(),
            lower=_inverse_softplus(over_lower),
            upper=-_inverse_softplus(under_upper),
            neither=values,
        )


@dataclass
class Chains:
    """The state of every row. `energy` is −log density of the position under the Laplace approximation, and
    `excess` is what the exact density adds at the noise z."""

    position: Tensor
    values: Tensor
    energy: Tensor
    slope: Tensor
    modes: Tensor
    noise: Tensor
    excess: Tensor
    states: Tensor

    def where(self, keep: Tensor, other: Chains) -> Chains:
        """These chains in the rows to `keep`, and the other's in the rest."""
        merged = {}
        for field in fields(self):
            own = getattr(self, field.name)
            other_axes = [1] * (own.ndim - 1)
            merged[field.name] = torch.where(keep.view(-1, *other_axes), own, getattr(other, field.name))
        return Chains(**merged)


class _Approximation(NamedTuple):
    """The normal one to the states, given θ: J, its value [row] at the modes, and the factor of H there."""

    joint: Joint
    at_mode: Tensor
    factor: Factor


class Sampler:
    """`model` holds `chains` consecutive rows for each member, at its estimates, whose `covariance` is a guide."""

    def __init__(self, model: LatentModel, chains: int, free: Tensor, covariance: Tensor, random: Random) -> None:
        if any(isinstance(each, Maximised) for each in model.densities(model.theta.values)):
            problem = "this estimator maximises over its states, so it has no posterior"
            raise InputError(f"{problem}; use the state-space one")
        self.model = model
        self.chains = chains
        self.free = free
        self.random = random
        self.laplace = Laplace()
        self.support = Support(model, free)
        self._guide: Factor | None = None  # for the next search for the modes; the fused kernels give none

        # The fit's covariance is of θ, and the metric is of the unbounded coordinates.
        centre = self.support.position_of(model.theta.values.detach())
        _, log_slopes = self.support(centre)
        slopes = log_slopes.exp()
        self._set_metric(covariance.nan_to_num() / (slopes[:, :, None] * slopes[:, None, :]))
        self.step = centre.new_full((len(model),), _FIRST_STEP)

        # Chains start apart, so that R-hat can tell if they fail to meet. One without a density starts at the fit.
        noise = random((model.states[0].numel(),))
        centred = self._at(centre, model.member_states(), noise)
        offset = self._coloured(random(centre.shape[1:]))
        scattered = self._at(centre + offset, centred.modes, noise)
        start = scattered.where(scattered.energy.isfinite(), centred)
        approximation = self._approximation(start)
        self._factor = None if approximation is None else approximation.factor  # always that of the `state`
        self.state = self._weighed(start, approximation)

    def _set_metric(self, covariance: Tensor) -> None:
        identity = torch.eye(covariance.shape[1], dtype=covariance.dtype, device=covariance.device)
        # An element without a variance gets a unit one, as do all where the matrix is not positive definite.
        known = self.free & (covariance.diagonal(dim1=1, dim2=2) > 0)
        both_known = known[:, :, None] & known[:, None, :]
        root, failure = torch.linalg.cholesky_ex(torch.where(both_known, covariance, identity))
        root = torch.where(failure[:, None, None] == 0, root, identity)
        root = root * self.free[:, :, None]  # what is not free never moves
        # The curvature of a nearly flat direction says nothing about how far it stays flat.
        sd = root.norm(dim=2, keepdim=True)
        self.root = root / (sd / _WIDEST_SD).clamp(min=1)

    def _coloured(self, white: Tensor) -> Tensor:
        return (self.root @ white[..., None])[..., 0]

    def _at(self, position: Tensor, start: Tensor, noise: Tensor) -> Chains:
        """With the energy and its slope there. The modes are sought from `start`, and `_weighed` adds the rest."""
        with torch.enable_grad():
            position = position.detach().requires_grad_()
            values, log_slopes = self.support(position)
            model = self.model.replace({"states": start})
            accuracy = torch.full_like(self.step, _ACCURACY)
            marginal, gradient = value_and_gradient(self.laplace, model, values, accuracy, self._guide)
            # The chain rule carries the gradient in θ back to the position, and the Jacobian adds its own.
            (slope,) = torch.autograd.grad((values * gradient).sum() - log_slopes.sum(), position)
        self._guide = marginal.factor

        # A row without a finite value or slope gets infinite energy, and so is never accepted.
        good = (marginal.value + slope.sum(1)).isfinite()
        energy = torch.where(good, marginal.value - log_slopes.detach().sum(1), torch.inf)
        modes = torch.where(good[:, None, None], marginal.states, start)
        return Chains(
            position=position.detach(),
            values=values.detach(),
            energy=energy,
            slope=torch.where(good[:, None], slope, 0.0),
            modes=modes,
            noise=noise,
            excess=torch.zeros_like(energy),
            states=modes,
        )

    def _model_at(self, chains: Chains) -> LatentModel:
        return self.model.replace({"theta.values": chains.values, "states": chains.modes})

    def _approximation(self, chains: Chains, factor: Factor | None = None) -> _Approximation | None:
        """None for a model without latent values. The `factor` may be known already."""
        joint = joint_of(self.laplace, self._model_at(chains))
        if joint is None:
            return None
        if factor is None:
            factor = factor_at(joint, chains.modes)
        return _Approximation(joint, _joint_value(joint, chains.modes), factor)

    def _weighed(self, chains: Chains, approximation: _Approximation | None) -> Chains:
        """With the states and the excess at its noise."""
        if approximation is None:
            return replace(chains, states=settled(self._model_at(chains), chains.values, chains.modes))
        joint, at_mode, factor = approximation
        shift = factor.sample(chains.noise.T.contiguous()).T.reshape(chains.modes.shape)
        states = shifted(self.model, chains.modes, shift)
        # If the Laplace approximation were exact, the joint would rise from its mode by just z² / 2.
        rise = _joint_value(joint, states) - at_mode
        excess = rise - (chains.noise**2).sum(1) / 2
        excess = torch.where(factor.positive & excess.isfinite(), excess, torch.inf)
        return replace(chains, excess=excess, states=states)

    def _log_uniform(self) -> Tensor:
        return torch.special.log_ndtr(self.random(()))

    def advance(self, leaps: int) -> tuple[Tensor, Tensor]:
        """One trajectory of θ, then updates of z. Gives the Laplace part's acceptance chance, and which diverged."""
        trial, error, diverged = self._trajectory(leaps)
        proposed = self._approximation(trial)
        trial = self._weighed(trial, proposed)
        accepted = ~diverged & (self._log_uniform() < self.state.excess - trial.excess - error)
        self.state = trial.where(accepted, self.state)
        if proposed is not None and self._factor is not None:
            rows = accepted.nonzero()[:, 0]
            self._factor.put(rows, proposed.factor.select(rows))
            self._update_noise()
        chance = torch.where(diverged, 0.0, torch.exp(-error).clamp(max=1))
        return chance, diverged

    def _trajectory(self, leaps: int) -> tuple[Chains, Tensor, Tensor]:
        """The leapfrog's end, its error in the total energy, and which rows diverged on the way."""
        # Steps of varying length keep a trajectory from always coming back to where it began.
        step = (self.step * torch.exp(_STEP_JITTER * self.random(())))[:, None]
        initial_momentum = self.random(self.free.shape[1:])
        momentum = initial_momentum
        trial = self.state
        diverged = torch.zeros_like(self.step, dtype=torch.bool)
        for _ in range(leaps):
            momentum = momentum - step / 2 * self._whitened_slope(trial)
            move = torch.where(diverged[:, None], 0.0, step * self._coloured(momentum))
            trial = self._at(trial.position + move, trial.modes, trial.noise)
            momentum = momentum - step / 2 * self._whitened_slope(trial)
            kinetic_change = (momentum**2 - initial_momentum**2).sum(1) / 2
            error = trial.energy - self.state.energy + kinetic_change
            diverged |= ~(error < _DIVERGENT)  # also if it is NaN
            # A row that has diverged waits at its start, where it cannot slow the others' inner solves.
            trial = self.state.where(diverged, trial)
        return trial, error, diverged

    def _whitened_slope(self, chains: Chains) -> Tensor:
        return (chains.slope[:, None] @ self.root)[:, 0]

    def _update_noise(self) -> None:
        approximation = self._approximation(self.state, self._factor)
        for share in _NOISE_SHARES:
            # This mixture leaves a standard normal z as it is, so the excess alone decides.
            fresh = self.random(self.state.noise.shape[1:])
            noise = math.sqrt(1 - share**2) * self.state.noise + share * fresh
            trial = self._weighed(replace(self.state, noise=noise), approximation)
            accepted = self._log_uniform() < self.state.excess - trial.excess
            self.state = trial.where(accepted, self.state)

    def run(self, warmup: int, draws: int, leaps: int) -> Iterator[tuple[Chains, Tensor] | None]:
        """Gives None for each warm-up iteration, then each draw and which rows diverged on the way to it."""
        window: list[Tensor] = []  # the positions since the metric last changed
        for iteration in range(1, warmup + 1):
            chance, _ = self.advance(leaps)
            window.append(self.state.position)
            self._tune_step(chance, len(window))
            if iteration in (warmup // 4, 3 * warmup // 4):
                # The first third of a window is still on its way from the start, or from the old metric.
                self._learn_metric(torch.stack(window[len(window) // 3 :], 1))
                window = []
            yield None
        for _ in range(draws):
            _, diverged = self.advance(leaps)
            yield self.state, diverged

    def _tune_step(self, chance: Tensor, iterations: int) -> None:
        """Towards the wanted acceptance of each member's chains, by ever smaller corrections so that it settles."""
        mean_chance = chance.view(-1, self.chains).mean(1).repeat_interleave(self.chains)
        log_correction = 2 * (mean_chance - _ACCEPTANCE) / iterations**0.6
        self.step = (self.step * torch.exp(log_correction)).clamp(max=_LONGEST_STEP)

    def _learn_metric(self, positions: Tensor) -> None:
        """From [row, iteration, element], pooled over each member's chains and shrunk towards the last metric."""
        pooled = positions.reshape(len(positions) // self.chains, -1, positions.shape[2])
        centred = pooled - pooled.mean(1, keepdim=True)
        scatter = (centred.mT @ centred).repeat_interleave(self.chains, 0)
        # The last metric counts as two draws for each element, which keeps the new one of full rank.
        prior_draws = 2 * positions.shape[2]
        prior_scatter = prior_draws * self.root @ self.root.mT
        self._set_metric((scatter + prior_scatter) / (pooled.shape[1] + prior_draws))
