"""The catches at age and indices of SAM's coming years."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchstock.advice.by_age.dynamics import AgeDynamics, Fish
from torchstock.advice.dynamics import Year
from torchstock.advice.observation_model import ObservationModel, Observations, Reporting, observation_noise
from torchstock.data.stock import Stock
from torchstock.engine.batched import tensor_of
from torchstock.models.sam.model import SAM
from torchstock.studies.departures import Departures
from torchstock.studies.simulated_data import picked, places_in

_FEWEST_FISH = 1e-30  # an extinct age must still have a log


class SAMObservationModel(ObservationModel):
    """SAM's own observation model, on the true states. Every fleet that is current goes on as it was."""

    def __init__(self, model: SAM, years: int, seed: int, replicates: Sequence[int], departures: Departures) -> None:
        self.reporting = Reporting(departures, model, seed, replicates)
        self.stock = model.stock()
        self.last_real_row = len(model.years) - 1
        longer = SAM(self.data(years), replace(model.config, parameters={}))
        assumed_m = longer.population.natural_mortality
        m_factors = assumed_m.new_tensor(departures.yearly_factors("natural_mortality_factor", longer.years))
        true = {
            "theta.values": model.theta.values.detach().expand(len(replicates), -1),
            "population.natural_mortality": assumed_m * m_factors[:, None],
        }
        self.model = longer.replace(true)
        self.table = longer.observation_table()

        places = places_in(model.observation_table(), self.table)
        self.real = picked(model.observed, places)
        self.is_real = tensor_of(places) >= 0
        unknown_yet = model.states[:, -1:].expand(-1, years, -1)
        self.states = torch.cat([model.states, unknown_yet], 1).repeat(len(replicates), 1, 1)
        self.noise = observation_noise(seed, replicates, len(self.table), self.states)

    def data(self, years: int) -> Stock:
        return self.stock.extended(years, sampled=True)

    def observe(
        self, dynamics: AgeDynamics, state: Fish, year: int, level: Tensor, found: Year, following: Fish
    ) -> None:
        ages = len(self.stock.ages)
        row = self.states[:, self.last_real_row + year]
        n = torch.cat([found.recruits[:, None], state.n[:, 1:].expand(len(row), -1)], 1)
        row[:, :ages] = n.clamp(min=_FEWEST_FISH).log()
        row[:, ages:] = dynamics.f_states[:, 0, ages:] + level.log()[:, None]

    def _drawn(self, noise: Tensor) -> Tensor:
        return self.model.replace({"states": self.states}).simulated(None, noise).observed

    def observations(self) -> Observations:
        drawn = self._drawn(self.noise)
        reported = self.reporting.reported(self.table, drawn, lambda: self._drawn(torch.zeros_like(self.noise)))
        return Observations(self.table, torch.where(self.is_real, self.real, reported))
