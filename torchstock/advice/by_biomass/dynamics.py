"""The coming years of a biomass model."""

from __future__ import annotations

import torch
from torch import Tensor

from torchstock.advice.dynamics import Dynamics, Year
from torchstock.models.biomass.base import BiomassModel

_LOWEST_UNIT_F = 1e-9  # after a closed year, a level must still be able to reach any F


class BiomassDynamics(Dynamics):
    """The state is the log biomass. `noise` and `growth_noise` [draw, year] are standard normal."""

    names = ("biomass", "f", "catch")

    def __init__(
        self,
        model: BiomassModel,
        log_biomass: Tensor,
        log_f: Tensor,
        noise: Tensor | None,
        growth_noise: Tensor | None = None,
    ) -> None:
        self.model = model
        self.theta = model.theta.unpack(model.theta.values.detach())
        self.noise = noise
        self._growth_noise = growth_noise
        self._by_year: list[dict[str, Tensor]] = []
        self.first_year = int(model.first_forecast_year())
        self.highest_f = model.highest_rate
        self.start = log_biomass
        self._f = log_f.exp().nan_to_num(0.0).clamp(min=_LOWEST_UNIT_F)

    def unit_f(self, year: int) -> Tensor:
        return self._f

    def _theta_in(self, year: int) -> dict[str, Tensor]:
        """Productivity may change from year to year."""
        if year >= len(self._by_year):
            self._by_year = self.model.coming_parameters(self.theta, year + 1, self._growth_noise)
        return self._by_year[year]

    def advance(self, state: Tensor, year: int, level: Tensor) -> tuple[Year, Tensor]:
        rate = (level * self._f).clamp(max=self.highest_f)
        following, catch = self.model.advance(self._theta_in(year), state, rate)
        if self.noise is not None:
            following = following + self.model.process_sd(self.theta) * self.noise[:, year]
        biomass, rate = torch.broadcast_tensors(state.exp(), rate)
        return Year(biomass, rate, catch, recruits=torch.full_like(rate, torch.nan)), following
