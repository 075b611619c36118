"""A biomass model, as advice sees it."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from torchstock.advice.by_biomass.dynamics import BiomassDynamics
from torchstock.advice.by_biomass.observation_model import BiomassObservationModel
from torchstock.advice.interfaces import Adapter
from torchstock.data.catches import Catches
from torchstock.engine.optimise.estimates import Estimates
from torchstock.models.biomass.base import BiomassModel
from torchstock.studies.departures import Departures


class BiomassAdapter(Adapter):
    """Its dynamics start in the year after the data."""

    kind = "biomass"
    years_already_fished = 0
    model: BiomassModel

    def data(self) -> Catches:
        return self.model.catches()

    def cells_per_year(self) -> int:
        return 1

    def last_catch_year(self) -> int:
        return self.first_managed_year() - 1

    def first_managed_year(self) -> int:
        return int(self.model.first_forecast_year())

    def expected(self, estimates: Estimates, data: Catches, operating: BiomassAdapter) -> BiomassDynamics:
        log_biomass, log_f = self.model.last_estimates(estimates).T
        return BiomassDynamics(self.model, log_biomass, log_f, noise=None)

    def observation_model(
        self, years: int, seed: int, replicates: Sequence[int], departures: Departures
    ) -> BiomassObservationModel:
        return BiomassObservationModel(self.model, years, seed, replicates, departures)

    def catch_before_advice(self, first_years_catch: Tensor) -> Tensor:
        return torch.full_like(first_years_catch, self.model.last_catch())
