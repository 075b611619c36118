"""The catches and indices of a biomass model's coming years."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchstock.advice.by_biomass.dynamics import BiomassDynamics
from torchstock.advice.dynamics import Year
from torchstock.advice.observation_model import ObservationModel, Observations, Reporting, observation_noise
from torchstock.data.catches import CATCH, Catches
from torchstock.engine.batched import tensor_of
from torchstock.models.biomass.base import BiomassModel, observation_list
from torchstock.studies.departures import Departures
from torchstock.studies.simulated_data import picked, places_in


class BiomassObservationModel(ObservationModel):
    """A year's catch, and each current index at its usual time of year, are known when the year ends."""

    def __init__(
        self, model: BiomassModel, years: int, seed: int, replicates: Sequence[int], departures: Departures
    ) -> None:
        self.reporting = Reporting(departures, model, seed, replicates)
        self.catches = model.catches()
        self.first_year = int(model.first_forecast_year())
        self.table = observation_list(self.data(years), with_catches=True)

        real = observation_list(self.catches, with_catches=True)
        places = places_in(real, self.table)
        self.is_real = np.array(places) >= 0
        self.observed = picked(tensor_of(real["value"])[None], places).repeat(len(replicates), 1)
        self.expected = self.observed.clone()
        self.noise = observation_noise(seed, replicates, len(self.table), self.observed)

    def data(self, years: int) -> Catches:
        return self.catches.extended(self.first_year, years)

    def observe(
        self, dynamics: BiomassDynamics, state: Tensor, year: int, level: Tensor, found: Year, following: Tensor
    ) -> None:
        elapsed = self.table["year"] - (self.first_year + year)
        is_due = np.where(self.table["kind"] == "index", elapsed.between(0, 1), elapsed == 0)
        for cell in np.flatnonzero(is_due & ~self.is_real).tolist():
            kind = self.table["kind"][cell]
            if kind == "index":
                # Within the year the log biomass moves in a straight line.
                log_true = state + float(elapsed[cell]) * (following - state)
            else:
                log_true = (found.catch if kind == CATCH else found.f).log()
            fleet = self.table["fleet"][cell]
            noise = self.noise[:, cell]
            with_error = partial(dynamics.model.coming_observation, dynamics.theta, fleet, log_true)
            self.observed[:, cell] = with_error(noise)
            self.expected[:, cell] = with_error(torch.zeros_like(noise))

    def observations(self) -> Observations:
        reported = self.reporting.reported(self.table, self.observed, lambda: self.expected)
        return Observations(self.table, torch.where(tensor_of(self.is_real), self.observed, reported))
