"""Hamiltonian Monte Carlo for any model, with chains and members along the batch.

Trajectories of θ follow the gradient of the Laplace approximation, in few dimensions and free of the funnels between
variances and states. The states are u = û(θ) + H(θ)^(−1/2) z, and proposals are judged by the exact joint density
of θ and z, so the draws carry no Laplace error.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields

import torch
from torch import Tensor
from torch.nn.functional import softplus

from torchstock.engine.autodiff.densities import Maximised
from torchstock.engine.capabilities import shifted
from torchstock.engine.laplace.joint import Joint
from torchstock.engine.laplace.marginal import Laplace
from torchstock.engine.laplace.uncertainty import joint_of, settled
from torchstock.engine.linalg.factor import Factor
from torchstock.engine.model import LatentModel
from torchstock.engine.optimise.objective import value_and_gradient
from torchstock.errors import InputError

_ACCURACY = 1e-5
_ACCEPTANCE = 0.8
_NOISE_SHARES = (1.0, 0.5, 0.2)  # of z that each of its updates renews
_DIVERGENT = 100.0

Random = Callable[[tuple[int, ...]], Tensor]
"""Standard normal numbers [row, *shape], where a row is a member's chain."""


class Support:
    """From unbounded coordinates to θ within its bounds. Elements that are not free stay where they are."""

    def __init__(self, model: LatentModel, free: Tensor) -> None:
        self.free, self.values = free, model.theta.values.detach()
        self.below, self.above = model.theta.lower.isfinite(), model.theta.upper.isfinite()
        self.lower = torch.where(self.below, model.theta.lower, 0.0)
        self.upper = torch.where(self.above, model.theta.upper, 1.0)

    def _by_kind(self, both: Tensor, below: Tensor, above: Tensor, neither: Tensor) -> Tensor:
        return torch.where(self.below, torch.where(self.above, both, below), torch.where(self.above, above, neither))

    def __call__(self, position: Tensor) -> tuple[Tensor, Tensor]:
        """θ and log dθ/dx, both [row, element]."""
        width, rise, fall = self.upper - self.lower, softplus(position), softplus(-position)
        values = self._by_kind(self.lower + width * position.sigmoid(), self.lower + rise, self.upper - fall, position)
        slopes = self._by_kind(width.abs().log() - rise - fall, -fall, -rise, torch.zeros_like(position))
        return torch.where(self.free, values, self.values), torch.where(self.free, slopes, 0.0)

    def position_of(self, values: Tensor) -> Tensor:
        """A value on a bound is moved a little inside."""
        over, under = (values - self.lower).clamp(min=1e-2), (self.upper - values).clamp(min=1e-2)
        rise, fall = (x + torch.log(-torch.expm1(-x)) for x in (over, under))
        return self._by_kind((over / under).log(), rise, -fall, values)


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
        pairs = ((getattr(self, each.name), getattr(other, each.name)) for each in fields(self))
        return Chains(*(torch.where(keep.view(-1, *[1] * (own.ndim - 1)), own, theirs) for own, theirs in pairs))


class Sampler:
    """`model` holds `chains` consecutive rows for each member, at its estimates, whose `covariance` is a guide."""

    def __init__(self, model: LatentModel, chains: int, free: Tensor, covariance: Tensor, random: Random) -> None:
        if any(isinstance(each, Maximised) for each in model.densities(model.theta.values)):
            raise InputError(
                "this estimator maximises over its states, so it has no posterior; use the state-space one"
            )
        self.model, self.chains, self.random, self.laplace = model, chains, random, Laplace("torch")
        self.support, self.free = Support(model, free), free
        self._factor: Factor | None = None
        centre = self.support.position_of(model.theta.values.detach())
        slopes = self.support(centre)[1].exp()
        self._set_metric(covariance.nan_to_num() / (slopes[:, :, None] * slopes[:, None, :]))
        self.step = centre.new_full((len(model),), 0.3)
        noise = random((model.states[0].numel(),))
        centred = self._at(centre, model.member_states(), noise)
        scattered = self._at(centre + self._coloured(random(centre.shape[1:])), centred.modes, noise)
        self.state = self._weighed(scattered.where(scattered.energy.isfinite(), centred), settle=True)

    def _set_metric(self, covariance: Tensor) -> None:
        identity = torch.eye(covariance.shape[1], dtype=covariance.dtype, device=covariance.device)
        known = self.free & (covariance.diagonal(dim1=1, dim2=2) > 0)
        root, failure = torch.linalg.cholesky_ex(
            torch.where(known[:, :, None] & known[:, None, :], covariance, identity)
        )
        root = torch.where(failure[:, None, None] == 0, root, identity) * self.free[:, :, None]
        # The curvature of a nearly flat direction says nothing about how far it stays flat.
        self.root = root / (root.norm(dim=2, keepdim=True) / 3).clamp(min=1)

    def _coloured(self, white: Tensor) -> Tensor:
        return (self.root @ white[..., None])[..., 0]

    def _at(self, position: Tensor, start: Tensor, noise: Tensor) -> Chains:
        with torch.enable_grad():
            position = position.detach().requires_grad_()
            values, log_slopes = self.support(position)
            model, accuracy = self.model.replace({"states": start}), torch.full_like(self.step, _ACCURACY)
            marginal, gradient = value_and_gradient(self.laplace, model, values, accuracy, self._factor)
            (slope,) = torch.autograd.grad((values * gradient).sum() - log_slopes.sum(), position)
        self._factor, good = marginal.factor, (marginal.value + slope.sum(1)).isfinite()
        energy = torch.where(good, marginal.value - log_slopes.detach().sum(1), torch.inf)
        modes = torch.where(good[:, None, None], marginal.states, start)
        slope = torch.where(good[:, None], slope, 0.0)
        return Chains(position.detach(), values.detach(), energy, slope, modes, noise, torch.zeros_like(energy), modes)

    def _weighed(self, chains: Chains, settle: bool = False) -> Chains:
        """With its excess and states, by the last evaluation's factor, or after a new one if asked to `settle`."""
        chains = self._at(chains.position, chains.modes, chains.noise) if settle else chains
        model = self.model.replace({"theta.values": chains.values, "states": chains.modes})
        self._joint: Joint | None = joint_of(self.laplace, model)
        if self._joint is None:
            chains.states = settled(model, chains.values, chains.modes)
            return chains
        self._at_mode = self._joint.gradient(chains.modes.flatten(1).T.contiguous())[0]
        return self._with_noise(chains, chains.noise)

    def _with_noise(self, chains: Chains, noise: Tensor) -> Chains:
        assert self._joint is not None and self._factor is not None
        shift = self._factor.sample(noise.T.contiguous()).T.reshape(chains.modes.shape)
        states = shifted(self.model, chains.modes, shift)
        excess = self._joint.gradient(states.flatten(1).T.contiguous())[0] - self._at_mode - (noise**2).sum(1) / 2
        own = (chains.position, chains.values, chains.energy, chains.slope, chains.modes)
        return Chains(*own, noise, excess.nan_to_num(torch.inf, posinf=torch.inf), states)

    def _log_uniform(self) -> Tensor:
        return torch.special.log_ndtr(self.random(()))

    def advance(self, leaps: int) -> tuple[Tensor, Tensor]:
        """One trajectory of θ, then updates of z. Gives the Laplace part's acceptance chance, and which diverged."""
        step = (self.step * torch.exp(0.2 * self.random(())))[:, None]
        initial = momentum = self.random(self.free.shape[1:])
        trial, lost = self.state, torch.zeros_like(self.step, dtype=torch.bool)
        for _ in range(leaps):
            momentum = momentum - step / 2 * (trial.slope[:, None] @ self.root)[:, 0]
            moved = trial.position + step * self._coloured(momentum) * ~lost[:, None]
            trial = self._at(moved, trial.modes, trial.noise)
            momentum = momentum - step / 2 * (trial.slope[:, None] @ self.root)[:, 0]
            error = trial.energy - self.state.energy + (momentum**2 - initial**2).sum(1) / 2
            lost |= ~(error < _DIVERGENT)
            trial = self.state.where(lost, trial)
        trial = self._weighed(trial)
        accepted = ~lost & (self._log_uniform() < self.state.excess - trial.excess - error)
        self.state = trial.where(accepted, self.state)
        if self._joint is not None:
            self.state = self._weighed(self.state, settle=True)
            for share in _NOISE_SHARES:
                fresh = self.random(self.state.noise.shape[1:])
                trial = self._with_noise(self.state, math.sqrt(1 - share**2) * self.state.noise + share * fresh)
                self.state = trial.where(self._log_uniform() < self.state.excess - trial.excess, self.state)
        return torch.where(lost, 0.0, torch.exp(-error).clamp(max=1)), lost

    def run(self, warmup: int, draws: int, leaps: int) -> Iterator[tuple[Chains, Tensor] | None]:
        """Gives None for each warm-up iteration, then each draw and which rows diverged on the way to it."""
        window: list[Tensor] = []
        since = 0
        for iteration in range(warmup):
            chance, _ = self.advance(leaps)
            since += 1
            shared = chance.view(-1, self.chains).mean(1).repeat_interleave(self.chains)
            self.step = (self.step * torch.exp(2 * (shared - _ACCEPTANCE) / since**0.6)).clamp(max=1.2)
            window.append(self.state.position)
            if iteration + 1 in (warmup // 4, 3 * warmup // 4):
                self._learn_metric(torch.stack(window[len(window) // 3 :], 1))
                window, since = [], 0
            yield None
        for _ in range(draws):
            _, lost = self.advance(leaps)
            yield self.state, lost

    def _learn_metric(self, positions: Tensor) -> None:
        """From [row, iteration, element], pooled over each member's chains and shrunk towards the last metric."""
        pooled = positions.reshape(len(positions) // self.chains, -1, positions.shape[2])
        centred, weight = pooled - pooled.mean(1, keepdim=True), 2 * positions.shape[2]
        scatter = (centred.mT @ centred).repeat_interleave(self.chains, 0)
        self._set_metric((scatter + weight * self.root @ self.root.mT) / (pooled.shape[1] + weight))
