"""SAM's process: how fishing mortality and numbers at age move from one year to the next."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchstock.data.sam.groups import key_array, members_of
from torchstock.engine.autodiff.densities import Autoregression, Normal
from torchstock.engine.autodiff.terms import Expression, Latent, Term, shape_of
from torchstock.engine.autodiff.whitened import Whitened
from torchstock.engine.batched import Batched, tensor_of
from torchstock.fitting.model import Process
from torchstock.models.age import equations
from torchstock.models.age.population import Population
from torchstock.models.age.recruitment import CURVES, log_autoregressive
from torchstock.models.sam.design import Design

_BEFORE, _AFTER = slice(None, -1), slice(1, None)
_SHIFTS = {"median": 0.0, "mean": -0.5, "mode": 1.0}  # of the log, in variances
_PARALLEL = 0.99  # SAM's corFlag 4
WITH_RHO = ("compound-symmetric", "ar1")


class Fishing(Batched):
    """One catch fleet's log F: a random walk with correlated steps (3.33), or SAM's separable autoregression."""

    index: Tensor
    sd_keys: Tensor
    distance: Tensor

    def __init__(self, design: Design, number: int) -> None:
        super().__init__()
        fleet, width = design.catches[number], design.width
        states = np.array(fleet.states)
        self.correlation, self.tail, self.first_state = fleet.f_correlation, design.f_heavy_tails, int(states[0])
        self.rho_key = sum(other.f_correlation in WITH_RHO for other in design.catches[:number])
        self.register_buffer(
            "index", tensor_of(np.arange(len(design.years))[:, None] * width + len(design.ages) + states)
        )
        youngest = [members_of(fleet.keys["f_states"])[state][0] for state in states]
        self.register_buffer("sd_keys", tensor_of(key_array(fleet.keys["f_sd"], youngest)))
        # SAM measures the distance between state numbers, not between ages.
        self.register_buffer("distance", tensor_of(np.abs(states[:, None] - states)))

    def density(self, theta: dict[str, Tensor]) -> Process:
        log_f = Latent(self.index)
        if self.correlation == "separable":
            return Autoregression(log_f[_AFTER], log_f[_BEFORE], *self._separable(theta))
        return self._step(log_f[_AFTER], log_f[_BEFORE], theta)

    def first_density(self, theta: dict[str, Tensor]) -> Process:
        states = self.index[0] - self.index[0, 0] + self.first_state
        return self._step(Latent(self.index[:1]), theta["initF"][:, None, states], theta)

    def _step(self, log_f: Latent, mean: Expression, theta: dict[str, Tensor]) -> Process:
        log_sd = theta["logSdLogFsta"][:, self.sd_keys]
        if self.tail:
            return Whitened(log_f, mean, log_sd, self._correlation(theta), [self.tail] * len(self.sd_keys))
        return Normal(log_f, mean, log_sd, self._correlation(theta), self.correlation == "ar1")

    def _correlation(self, theta: dict[str, Tensor]) -> Tensor | None:
        if self.correlation == "independent" or len(self.distance) == 1:
            return None
        if self.correlation == "parallel":
            return theta["logSdLogFsta"].new_full((1, 1, 1), _PARALLEL) ** self.distance.clamp(max=1)
        rho = theta["itrans_rho"][:, self.rho_key, None, None].tanh()
        return rho ** (self.distance if self.correlation == "ar1" else self.distance.clamp(max=1))

    def _separable(self, theta: dict[str, Tensor]) -> tuple[Tensor, Tensor, Tensor]:
        """The level V = mean(log F) and the selection U = log F − V are each AR(1); the last U makes the sum zero."""
        alpha, count = theta["sepFalpha"], len(self.distance)
        (rho_u, rho_v), (sd_u, sd_v) = (
            theta["sepFlogitRho"].tanh().T[..., None, None],
            theta["sepFlogSd"].exp().T[..., None, None],
        )
        identity = (self.distance == 0).to(alpha.dtype)
        selection = identity[:, :-1] - identity[:, -1:]
        transition = rho_u * identity + (rho_v - rho_u) / count
        intercept = alpha[:, :-1] @ selection.T - alpha[:, -1:]
        return transition, intercept, sd_u**2 * (selection @ selection.T) + sd_v**2

    def constant(self) -> float:
        """SAM's separable density counts the Jacobian log K for the first year too."""
        return math.log(len(self.distance)) if self.correlation == "separable" else 0.0


class Numbers(Batched):
    """Recruitment (3.29), survival (3.30) and the plus group (3.31)."""

    sd_keys: Tensor
    parent_years: Tensor
    periods: Tensor

    def __init__(self, design: Design) -> None:
        super().__init__()
        self.recruitment, self.plus_group = design.recruitment, design.catches[0].plus_group
        self.tails, self.shifts = design.n_heavy_tails, [_SHIFTS[each] for each in design.process_centre]
        self.register_buffer("sd_keys", tensor_of(key_array(design.process_sd, design.ages)))
        self.register_buffer("parent_years", tensor_of((np.arange(1, len(design.years)) - design.ages[0]).clip(0)))
        self.register_buffer("periods", tensor_of(np.searchsorted(design.recruitment_breaks, design.years[1:])))

    def densities(self, population: Population, theta: dict[str, Tensor]) -> list[Process]:
        """Recruits come last, because at age 0 they depend on the same year's spawners."""
        log_n, log_sd = Latent(population.log_n[_AFTER]), theta["logSdLogN"][:, self.sd_keys]
        count = len(self.sd_keys)
        last = count - 1 if self.plus_group else count
        means: list[Expression] = []
        if last > 1:
            means.append(Term(equations.log_alive, population.cohorts(_BEFORE, slice(0, last - 1)), 1.0))
        if self.plus_group:
            means.append(population.log_numbers(_BEFORE, 1.0, youngest=count - 2))
        recruits = self._log_recruits(population, theta["rec_pars"])
        if self.shifts[0]:
            recruits = Term(torch.add, recruits, self.shifts[0] * torch.exp(2 * log_sd[:, :1]))
        if self.shifts[1]:
            shifts = (self.shifts[1] * torch.exp(2 * log_sd[:, 1:])).split([shape_of(x)[-1] for x in means], 1)
            means = [Term(torch.add, mean, shift) for mean, shift in zip(means, shifts, strict=True)]
        return [
            self._density(log_n, means, log_sd, slice(1, None)),
            self._density(log_n, recruits, log_sd, slice(0, 1)),
        ]

    def first_density(self, population: Population, theta: dict[str, Tensor]) -> Process:
        log_sd = theta["logSdLogN"][:, self.sd_keys]
        return self._density(Latent(population.log_n[:1]), theta["initN"][:, None], log_sd, slice(None))

    def _density(self, log_n: Latent, mean: Any, log_sd: Tensor, ages: slice) -> Process:
        if any(self.tails[ages]):
            return Whitened(log_n[:, ages], mean, log_sd[:, ages], None, self.tails[ages])
        return Normal(log_n[:, ages], mean, log_sd[:, ages])

    def _log_recruits(self, population: Population, parameters: Tensor) -> Expression:
        if self.recruitment == "random-walk":
            return Latent(population.log_n[_BEFORE, :1])
        if self.recruitment == "constant":
            return parameters[:, self.periods, None]
        if self.recruitment == "ar1":
            return Term(log_autoregressive, Latent(population.log_n[_BEFORE, :1]), *torch.unbind(parameters, 1))
        return Term(
            CURVES[self.recruitment].function, population.log_ssb(self.parent_years), *torch.unbind(parameters, 1)
        )
