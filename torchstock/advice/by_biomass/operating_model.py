"""Draws of a biomass model's parameters, last biomass and last F."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
import torch

from torchstock.advice.assumptions import Assumptions
from torchstock.advice.by_biomass.adapter import BiomassAdapter
from torchstock.advice.by_biomass.dynamics import BiomassDynamics
from torchstock.advice.dynamics import Dynamics
from torchstock.advice.operating_model import Equilibria, OperatingModel, Uncertain
from torchstock.advice.streams import AdviceStream
from torchstock.engine.optimise.estimates import Estimates
from torchstock.errors import InputError
from torchstock.fitting import rng
from torchstock.fitting.result import Fit

_DETERMINISTIC = "_deterministic"


class BiomassOperatingModel(OperatingModel):
    def __init__(self, fit: Fit, adapter: BiomassAdapter, assumptions: Assumptions) -> None:
        super().__init__(fit, adapter)
        if given := assumptions.given():
            raise InputError(f"{given[0]} is not supported by a biomass model; remove it")

    def uncertain(self) -> Uncertain:
        last = [("biomass", self.model.first_forecast_year()), ("f", self.model.last_f_year())]
        return Uncertain(list(self.model.theta.names), last)

    def _without_certain(self, covariance: pd.DataFrame, estimates: Estimates) -> pd.DataFrame:
        _, log_f = self.model.last_estimates(estimates)[0]
        if log_f == -torch.inf:
            # After a catch of zero the last F is exactly zero, and its log has no variance to give.
            covariance.iloc[-1, :] = 0.0
            covariance.iloc[:, -1] = 0.0
        return covariance

    @torch.no_grad()
    def dynamics(self, years: int, seed: int = 0, replicates: Sequence[int] | None = None) -> BiomassDynamics:
        theta = self.model.theta
        estimates = self.fit.internal.batches[0].estimates
        errors = self.estimation_errors(seed, replicates)

        drawn = (estimates.values + errors.parameters).clamp(theta.lower, theta.upper)
        model = self.model.replace({"theta.values": torch.where(theta.free(), drawn, estimates.values)})
        log_biomass, log_f = (self.model.last_estimates(estimates) + errors.states).T
        if replicates is None:
            return BiomassDynamics(model, log_biomass, log_f, noise=None)
        noise = self.normal(seed, rng.Stream.PROCESS_NOISE, replicates, years + 2)
        growth_noise = self.normal(seed, AdviceStream.GROWTH, replicates, years + 2)
        return BiomassDynamics(model, log_biomass, log_f, noise, growth_noise)

    def equilibria(self, drawn: Dynamics, spr: Sequence[float] | None) -> Equilibria:
        """The fit's own, with their standard errors."""
        if spr is not None:
            raise InputError("spr is not supported by a biomass model; remove it")
        table = Fit([self.fit.internal.with_errors()], self.fit.internal.settings).quantities()
        table = table[table["quantity"].str.match(rf"[fb]?msy({_DETERMINISTIC})?$")]
        # A model that has both kinds gives the plain names to the stochastic ones.
        is_marked = table["quantity"].str.endswith(_DETERMINISTIC)
        method = np.where(is_marked.any() & ~is_marked, "stochastic", "deterministic")
        points = table.assign(quantity=table["quantity"].str.removesuffix(_DETERMINISTIC), method=method)
        return Equilibria(points, curves=[])

    def productivity(self) -> str:
        return "the model's production curve"

    def stated(self) -> dict[str, str]:
        return {"production": self.productivity()}
