"""SAM's process: how fishing mortality and numbers at age move from one year to the next."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from torchstock.engine.batched import Batched
from torchstock.engine.densities import Autoregression, Normal
from torchstock.engine.terms import Expression, Latent, Term
from torchstock.models.sam import equations
from torchstock.models.sam.design import Design
from torchstock.models.sam.groups import key_array, members_of
from torchstock.models.sam.population import Population, tensor_of

_BEFORE, _AFTER = slice(None, -1), slice(1, None)
_CURVES = {"ricker": equations.log_ricker, "beverton-holt": equations.log_beverton_holt}
_PARALLEL = 0.99  # SAM's corFlag 4
WITH_RHO = ("compound-symmetric", "ar1")


class Fishing(Batched):
    """One catch fleet's log F: a random walk with correlated steps (3.33), or SAM's separable autoregression."""

    index: Tensor
    sd_keys: Tensor
    distance: Tensor

    def __init__(self, design: Design, number: int) -> None:
        super().__init__()
        fleet, width = design.catches[number], len(design.ages) + design.f_count
        states = np.array(fleet.states)
        self.correlation = fleet.f_correlation
        self.rho_key = sum(other.f_correlation in WITH_RHO for other in design.catches[:number])
        self.register_buffer(
            "index", tensor_of(np.arange(len(design.years))[:, None] * width + len(design.ages) + states)
        )
        youngest = [members_of(fleet.keys["f_states"])[state][0] for state in states]
        self.register_buffer("sd_keys", tensor_of(key_array(fleet.keys["f_sd"], youngest)))
        # SAM measures the distance between state numbers, not between ages.
        self.register_buffer("distance", tensor_of(np.abs(states[:, None] - states)))

    def density(self, theta: dict[str, Tensor]) -> Normal | Autoregression:
        log_f = Latent(self.index)
        if self.correlation == "separable":
            return Autoregression(log_f[_AFTER], log_f[_BEFORE], *self._separable(theta))
        log_sd = theta["logSdLogFsta"][:, self.sd_keys]
        return Normal(log_f[_AFTER], log_f[_BEFORE], log_sd, self._correlation(theta), self.correlation == "ar1")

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
        self.register_buffer("sd_keys", tensor_of(key_array(design.process_sd, design.ages)))
        self.register_buffer("parent_years", tensor_of((np.arange(1, len(design.years)) - design.ages[0]).clip(0)))
        self.register_buffer("periods", tensor_of(np.searchsorted(design.recruitment_breaks, design.years[1:])))

    def densities(self, population: Population, theta: dict[str, Tensor]) -> list[Normal]:
        """Recruits come last, because at age 0 they depend on the same year's spawners."""
        log_n, log_sd = Latent(population.log_n[_AFTER]), theta["logSdLogN"][:, self.sd_keys]
        count = len(self.sd_keys)
        last = count - 1 if self.plus_group else count
        means: list[Expression] = []
        if last > 1:
            means.append(Term(equations.log_alive, population.cohorts(_BEFORE, slice(0, last - 1)), 1.0))
        if self.plus_group:
            means.append(population.log_numbers(_BEFORE, 1.0, youngest=count - 2))
        recruits = Normal(log_n[:, :1], self._log_recruits(population, theta["rec_pars"]), log_sd[:, :1])
        return [Normal(log_n[:, 1:], means, log_sd[:, 1:]), recruits]

    def _log_recruits(self, population: Population, parameters: Tensor) -> Expression:
        if self.recruitment == "random-walk":
            return Latent(population.log_n[_BEFORE, :1])
        if self.recruitment == "constant":
            return parameters[:, self.periods, None]
        return Term(_CURVES[self.recruitment], population.log_ssb(self.parent_years), *torch.unbind(parameters, 1))
