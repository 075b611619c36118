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

_BEFORE = slice(None, -1)  # the years that a step leaves
_AFTER = slice(1, None)  # and those that it reaches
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
        fleet = design.catches[number]
        states = np.array(fleet.states)
        self.correlation = fleet.f_correlation
        self.tail = design.f_heavy_tails
        self.first_state = int(states[0])
        # Only the fleets that have a ρ take a place in itrans_rho.
        self.rho_key = sum(other.f_correlation in WITH_RHO for other in design.catches[:number])
        self.register_buffer("index", tensor_of(design.state_places(len(design.ages) + states)))
        ages_of_state = members_of(fleet.keys["f_states"])
        youngest = [ages_of_state[state][0] for state in states]
        self.register_buffer("sd_keys", tensor_of(key_array(fleet.keys["f_sd"], youngest)))
        # SAM measures the distance between state numbers, not between ages.
        self.register_buffer("distance", tensor_of(np.abs(states[:, None] - states)))

    def density(self, theta: dict[str, Tensor]) -> Process:
        log_f = Latent(self.index)
        if self.correlation == "separable":
            transition, intercept, covariance = self._separable(theta)
            return Autoregression(log_f[_AFTER], log_f[_BEFORE], transition, intercept, covariance)
        return self._step(log_f[_AFTER], log_f[_BEFORE], theta)

    def first_density(self, theta: dict[str, Tensor]) -> Process:
        states = self.index[0] - self.index[0, 0] + self.first_state
        return self._step(Latent(self.index[:1]), theta["initF"][:, None, states], theta)

    def _step(self, log_f: Latent, mean: Expression, theta: dict[str, Tensor]) -> Process:
        log_sd = theta["logSdLogFsta"][:, self.sd_keys]
        correlation = self._correlation(theta)
        if self.tail:
            tails = [self.tail] * len(self.sd_keys)
            return Whitened(log_f, mean, log_sd, correlation, tails)
        is_markov = self.correlation == "ar1"  # only neighbouring states then meet in the precision
        return Normal(log_f, mean, log_sd, correlation, is_markov)

    def _correlation(self, theta: dict[str, Tensor]) -> Tensor | None:
        if self.correlation == "independent" or len(self.distance) == 1:
            return None
        if self.correlation == "parallel":
            rho = theta["logSdLogFsta"].new_full((1, 1, 1), _PARALLEL)
        else:
            rho = theta["itrans_rho"][:, self.rho_key, None, None].tanh()
        if self.correlation == "ar1":
            return rho**self.distance
        # Compound symmetry: every other state counts as one step away.
        return rho ** self.distance.clamp(max=1)

    def _separable(self, theta: dict[str, Tensor]) -> tuple[Tensor, Tensor, Tensor]:
        """The level V = mean(log F) and the selection U = log F − V are each AR(1); the last U makes the sum zero."""
        alpha = theta["sepFalpha"]
        count = len(self.distance)
        rho_u, rho_v = theta["sepFlogitRho"].tanh().T[..., None, None]
        sd_u, sd_v = theta["sepFlogSd"].exp().T[..., None, None]
        identity = (self.distance == 0).to(alpha.dtype)
        # [state, state − 1], from the free U to all of them.
        selection = identity[:, :-1] - identity[:, -1:]
        # log F = U + V, and so follows one autoregression: all of it decays by ρ_U, but its mean by ρ_V.
        transition = rho_u * identity + (rho_v - rho_u) / count
        intercept = alpha[:, :-1] @ selection.T - alpha[:, -1:]
        covariance = sd_u**2 * (selection @ selection.T) + sd_v**2
        return transition, intercept, covariance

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
        self.recruitment = design.recruitment
        self.plus_group = design.catches[0].plus_group
        self.tails = design.n_heavy_tails
        self.shifts = [_SHIFTS[centre] for centre in design.process_centre]
        # Recruits that were spawned before the data begin take the first year's SSB.
        recruit_years = np.arange(1, len(design.years))
        parent_years = (recruit_years - design.ages[0]).clip(0)
        periods = np.searchsorted(design.recruitment_breaks, design.years[1:])
        self.register_buffer("sd_keys", tensor_of(key_array(design.process_sd, design.ages)))
        self.register_buffer("parent_years", tensor_of(parent_years))
        self.register_buffer("periods", tensor_of(periods))

    def densities(self, population: Population, theta: dict[str, Tensor]) -> list[Process]:
        """Recruits come last, because at age 0 they depend on the same year's spawners."""
        log_n = Latent(population.log_n[_AFTER])
        log_sd = theta["logSdLogN"][:, self.sd_keys]
        survivors = self._log_survivors(population)
        recruits = self._log_recruits(population, theta["rec_pars"])

        # Where the equations give the mean or the mode of N, the mean of log N moves by a share of its variance.
        recruit_shift, survivor_shift = self.shifts
        if recruit_shift:
            recruits = Term(torch.add, recruits, recruit_shift * torch.exp(2 * log_sd[:, :1]))
        if survivor_shift:
            widths = [shape_of(part)[-1] for part in survivors]
            shifts = (survivor_shift * torch.exp(2 * log_sd[:, 1:])).split(widths, 1)
            survivors = [Term(torch.add, part, shift) for part, shift in zip(survivors, shifts, strict=True)]
        return [
            self._density(log_n, survivors, log_sd, slice(1, None)),
            self._density(log_n, recruits, log_sd, slice(0, 1)),
        ]

    def _log_survivors(self, population: Population) -> list[Expression]:
        """The expected log N after the recruits' age, in two parts: the true ages, and any plus group."""
        age_count = len(self.sd_keys)
        true_ages = age_count - 1 if self.plus_group else age_count
        parts: list[Expression] = []
        if true_ages > 1:
            a_year_younger = population.cohorts(_BEFORE, slice(0, true_ages - 1))
            parts.append(Term(equations.log_alive, a_year_younger, 1.0))
        if self.plus_group:
            parts.append(population.log_numbers(_BEFORE, 1.0, youngest=age_count - 2))
        return parts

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
            last_year = Latent(population.log_n[_BEFORE, :1])
            return Term(log_autoregressive, last_year, *torch.unbind(parameters, 1))
        log_ssb = population.log_ssb(self.parent_years)
        return Term(CURVES[self.recruitment].function, log_ssb, *torch.unbind(parameters, 1))
