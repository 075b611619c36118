"""Inside the closed loop: the data that the true stock gives, and the yearly assessment of them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchstock.advice.dynamics import AgeDynamics, Biology, BiomassDynamics, Dynamics, Year, numbers_and_f
from torchstock.advice.operating_model import age_structure, has_ages
from torchstock.advice.recruits import Resampled
from torchstock.data.catches import CATCH
from torchstock.errors import InputError
from torchstock.fitting import rng
from torchstock.fitting.fit import fit_models
from torchstock.fitting.internal import Settings
from torchstock.fitting.model import Model
from torchstock.models.biomass.base import BiomassModel, observation_list
from torchstock.models.sam.model import SAM
from torchstock.studies.simulated_data import picked, places_in, with_data_of

_RECENT_RECRUITS, _RECENT_BIOLOGY = 10, 3


class Observations(Model):
    """Just observations, with their table: the real ones, and those that have been simulated so far."""

    def __init__(self, table: pd.DataFrame, observed: Tensor) -> None:
        super().__init__({}, None, {"observed": observed})
        self.table = table

    def observation_table(self) -> pd.DataFrame:
        return self.table


class AgeObservationModel:
    """SAM's own observation model, on the true states. Every fleet that is current goes on as it was."""

    def __init__(self, model: SAM, years: int, seed: int, replicates: Sequence[int]) -> None:
        self.stock, self.first = model.stock(), len(model.years) - 1
        longer = SAM(self.data(years), replace(model.config, parameters={}))
        self.table = longer.observation_table()
        self.real = picked(model.observed, places := places_in(model.observation_table(), self.table))
        self.is_real = torch.tensor(places) >= 0
        self.states = torch.cat([model.states, model.states[:, -1:].expand(-1, years, -1)], 1).repeat(
            len(replicates), 1, 1
        )
        self.model = longer.replace({"theta.values": model.theta.values.detach().expand(len(replicates), -1)})
        # By cell, so that a longer run begins with the same errors.
        self.noise = rng.draws(
            [seed, rng.Stream.OBSERVATION_ERROR], replicates, lambda x: x.standard_normal(len(self.table)), self.states
        )

    def data(self, years: int) -> Any:
        return self.stock.extended(years, sampled=True)

    def note(self, dynamics: Any, state: Any, year: int, level: Tensor, found: Year, following: Any) -> None:
        count, row = len(self.stock.ages), self.states[:, self.first + year]
        row[:, :count] = (
            torch.cat([found.recruits[:, None], state.n[:, 1:].expand(len(row), -1)], 1).clamp(min=1e-30).log()
        )
        row[:, count:] = dynamics.f_states[:, min(year, dynamics.f_states.shape[1] - 1), count:] + level.log()[:, None]

    def record(self) -> Observations:
        drawn = self.model.replace({"states": self.states}).simulated(None, self.noise).observed
        return Observations(self.table, torch.where(self.is_real, self.real, drawn))


class BiomassObservationModel:
    """A year's catch, and each current index at its usual time of year, are known when the year ends."""

    def __init__(self, model: BiomassModel, years: int, seed: int, replicates: Sequence[int]) -> None:
        self.catches, self.first = model.catches(), int(model.first_forecast_year())
        self.table = observation_list(self.data(years), with_catches=True)
        real = observation_list(self.catches, with_catches=True)
        self.is_real = torch.tensor(places := places_in(real, self.table)) >= 0
        self.observed = picked(torch.tensor(real["value"].to_numpy())[None], places).repeat(len(replicates), 1)
        self.noise = rng.draws(
            [seed, rng.Stream.OBSERVATION_ERROR],
            replicates,
            lambda x: x.standard_normal(len(self.table)),
            self.observed,
        )

    def data(self, years: int) -> Any:
        return self.catches.extended(self.first, years)

    def note(self, dynamics: Any, state: Any, year: int, level: Tensor, found: Year, following: Any) -> None:
        log_q, index_sd, catch_sd = dynamics.model.observation_errors(dynamics.theta)
        names, elapsed = list(self.catches.indices), self.table["year"] - (self.first + year)
        due = np.where(self.table["fleet"] == CATCH, elapsed == 0, elapsed.between(0, 1)) & ~self.is_real.numpy()
        for cell in np.flatnonzero(due).tolist():
            if (fleet := self.table["fleet"][cell]) == CATCH:
                mean, sd = found.catch.log(), catch_sd
            else:
                mean = log_q[:, names.index(fleet)] + state + float(elapsed[cell]) * (following - state)
                sd = index_sd[:, names.index(fleet)]
            self.observed[:, cell] = mean + sd * self.noise[:, cell]

    def record(self) -> Observations:
        return Observations(self.table, self.observed)


def same_again(model: Any) -> Callable[[Any], Model]:
    """Builds a model like this one from longer data."""
    if isinstance(model, SAM):
        return lambda stock: SAM(stock, replace(model.config, parameters={}))
    return lambda catches: type(model)(catches, **model.structure()["config"])


class EstimationModel:
    """Refits every member each year, from its last good estimates."""

    def __init__(
        self, build: Callable[[Any], Model] | None, operating: Model, settings: Settings, device: torch.device
    ) -> None:
        self.build, self.settings, self.device = build or same_again(operating), settings, device
        self.operating = operating
        self.last: Model | None = operating if build is None else None

    def _carried_over(self, model: Model) -> Model:
        """With the last fit's parameters and states, where it had the same ones."""
        if (last := self.last) is None:
            return model
        tensors = {}
        if last.theta.names == model.theta.names:
            tensors = {name: x for name, x in last.member_tensors() if name.startswith("theta.") or name == "hessian"}
            tensors["theta.values"] = last.theta.values.detach().expand(len(model), -1)
        else:
            names = [[x.theta.describe(n).partition(" ")[2] for n in range(len(x.theta.names))] for x in (last, model)]
            known = picked(last.theta.values.detach(), [names[0].index(x) if x in names[0] else -1 for x in names[1]])
            tensors["theta.values"] = torch.where(
                known.isnan() | ~model.theta.free(), model.theta.values.detach(), known
            )
        if isinstance(model, SAM) and (added := len(model.times) - len(last.times)) >= 0:
            tensors["states"] = torch.cat([last.states, last.states[:, -1:].expand(-1, added, -1)], 1)
        return model.replace(tensors)

    def assess(self, data: Any, record: Observations) -> tuple[Dynamics, Tensor]:
        """What the members' estimates expect, without noise, and which of them converged."""
        template = self.build(data)
        if not isinstance(template, Model) or len(template) != 1 or has_ages(template) != hasattr(data, "fleets"):
            raise InputError("the estimation must be a function from the stock's data to one model of the same kind")
        start = self._carried_over(with_data_of(record, template))
        (batch,) = fit_models([start], self.settings, self.device).internal.batches
        found = batch.estimates.each(Tensor.cpu)
        fitted = batch.model.to("cpu")
        good = found.converged
        kept = {"theta.values": torch.where(good[:, None], found.values, start.theta.values.detach())}
        self.last = fitted.replace(kept | {"states": torch.where(good[:, None, None], fitted.states, start.states)})
        if isinstance(fitted, BiomassModel):
            log_biomass, log_f = fitted.last_estimates(found).T
            return BiomassDynamics(fitted, log_biomass, log_f, None), good
        population = age_structure(fitted)
        recent = Resampled(numbers_and_f(population, fitted.states, slice(-_RECENT_RECRUITS, None))[0][..., 0])
        seen = AgeDynamics(
            fitted, fitted.states, Biology.of(population, slice(-_RECENT_BIOLOGY, None), 8, True), recent
        )
        # A rule's F is the operating model's Fbar, whatever ages the assessment would choose.
        seen.fbar_ages = age_structure(self.operating).fbar_ages
        seen.last_catch_year = max(fleet.years[-1] for fleet in data.catches)
        return seen, good
