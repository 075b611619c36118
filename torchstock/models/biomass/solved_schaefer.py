"""The Kalman filter's prediction for the Schaefer model, without time steps.

Between observations the expected F is constant, so the biomass is logistic. With a = r − F − σ_B² / 2 and

    w(t) = 1 + r B(0) / K × (exp(a t) − 1) / a,        log B(h) = log B(0) + a h − log w(h).

A change at the time s reaches log B(h) times w(s) / w(h) if it is in log B, and times −F ∫ₛʰ w / w(h) if it is in
log F. The noise adds the integrals of those factors' products. Unlike a Runge-Kutta step that is too long for r, this
cannot make a variance negative.
"""

from __future__ import annotations

import numpy as np
import torch
from numpy.polynomial import legendre
from torch import Tensor

from torchstock.engine.kalman import Diffusion

_NODES = 8  # no interval is over a year, and w is smooth


def _quadrature() -> tuple[np.ndarray, np.ndarray]:
    """The times 0, Gauss's nodes and 1; and weights [time, time] that integrate from each column's time to 1."""
    nodes, _ = legendre.leggauss(_NODES)
    times = np.concatenate([[-1], nodes, [1]])
    # Each node's own polynomial is 1 there and 0 at the other nodes.
    polynomials = np.linalg.inv(legendre.legvander(nodes, _NODES - 1))
    integrals = legendre.legval(times, legendre.legint(polynomials, lbnd=1))
    return (times + 1) / 2, np.pad(-integrals / 2, ((1, 1), (0, 0)))


_TIMES, _TO_THE_END = _quadrature()


class SolvedSchaefer(Diffusion):
    """Its states are log B and log F, and its `arguments` are r, log K and σ_B²."""

    def __post_init__(self) -> None:
        super().__post_init__()
        r, log_k, biomass_variance = (each[:, None] for each in self.arguments)
        self._unfished_rate = r - biomass_variance / 2
        self._log_crowding = r.log() - log_k
        self._variances = self.variance.split(1, 1)
        self._times = self.variance.new_tensor(_TIMES)
        self._to_the_end = self.variance.new_tensor(_TO_THE_END)

    def advanced(self, state: list[Tensor], duration: float, longest: float) -> list[Tensor]:
        mean, covariance, *cross = state
        log_b, log_f = mean.split(1, 1)
        biomass_variance, f_variance = self._variances
        f = log_f.exp()
        rate = self._unfished_rate - f
        crowding = torch.exp(log_b + self._log_crowding)
        w = 1 + crowding / rate * torch.expm1(rate * (self._times * duration))  # [member, time]
        last_w = w[:, -1:]
        new_mean = torch.cat([log_b + rate * duration - last_w.log(), log_f], 1)

        to_the_end = self._to_the_end * duration
        from_biomass = w / last_w
        from_f = -f * (from_biomass @ to_the_end)
        zero = torch.zeros_like(f)
        transition = torch.cat([from_biomass[:, :1], from_f[:, :1], zero, zero + 1], 1).view(-1, 2, 2)

        whole_interval = to_the_end[:, :1]
        in_biomass = (biomass_variance * from_biomass**2 + f_variance * from_f**2) @ whole_interval
        shared = f_variance * (from_f @ whole_interval)
        noise = torch.cat([in_biomass, shared, shared, zero + f_variance * duration], 1).view(-1, 2, 2)
        new_covariance = torch.baddbmm(noise, transition @ covariance, transition.mT)
        return [new_mean, new_covariance, *(transition @ each for each in cross)]
