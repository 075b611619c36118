"""The Pella-Tomlinson production curve and its reference points. n = 2 is Schaefer's curve and n = 1 is Fox's."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

_NEAR_FOX = 1e-6


class ProductionCurve(NamedTuple):
    """Production per year is (r / p) B (1 − (B / K)^p), with p = n − 1 (Berg 2013, 3.5). Each field is [member]."""

    log_r: Tensor
    log_k: Tensor
    power: Tensor

    @classmethod
    def of(cls, log_r: Tensor, log_k: Tensor, log_n: Tensor) -> ProductionCurve:
        # The singularity at n = 1 is removable, so stepping over it changes nothing that matters.
        power = torch.expm1(log_n)
        return cls(log_r, log_k, torch.where(power.abs() < _NEAR_FOX, power + 2 * _NEAR_FOX, power))

    @classmethod
    def from_msy(cls, log_msy: Tensor, log_k: Tensor, log_n: Tensor) -> ProductionCurve:
        unit = cls.of(torch.zeros_like(log_k), log_k, log_n)
        return cls(log_msy - unit.log_bmsy - unit.log_fmsy, log_k, unit.power)

    def growth(self, log_biomass: Tensor) -> Tensor:
        """Production per unit of biomass."""
        return -self.log_r.exp() / self.power * torch.expm1(self.power * (log_biomass - self.log_k))

    @property
    def log_bmsy(self) -> Tensor:
        return self.log_k - torch.log1p(self.power) / self.power

    @property
    def log_fmsy(self) -> Tensor:
        return self.log_r - torch.log1p(self.power)

    def deterministic_points(self) -> dict[str, Tensor]:
        return {"log_bmsy": self.log_bmsy, "log_fmsy": self.log_fmsy, "log_msy": self.log_bmsy + self.log_fmsy}

    def stochastic_points(self, variance: Tensor) -> dict[str, Tensor]:
        """Under process noise of this variance per year, as in SPiCT; for n = 2, Paper VI's equations 3 and 4.

        They are NaN where the noise is too large for the expansion.
        """
        f = self.log_fmsy.exp()
        p = self.power
        return {
            "log_bmsy": self.log_bmsy + torch.log1p(-variance * (1 + f * (p - 1) / 2) / (f * (2 - f) ** 2)),
            "log_fmsy": torch.log(f - variance * p * (1 - f) / (2 - f) ** 2),
            "log_msy": self.log_bmsy + self.log_fmsy + torch.log1p(-variance * (p + 1) / 2 / (1 - (1 - f) ** 2)),
        }
