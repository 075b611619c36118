"""Biomass and fishing in continuous time (Berg 2013, Paper VI):

d log B = (growth(B) − F − σ_B² / 2) dt + σ_B dW,    d log F = σ_F dV.
"""

from __future__ import annotations

import math

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchstock.data.catches import Catches
from torchstock.engine.parameters import Parameter
from torchstock.models.biomass.base import CONTRAST, RATIOS, BiomassModel
from torchstock.models.biomass.curves import ProductionCurve

START_SD = 0.2


def drift(log_b: Tensor, f: Tensor, curve: ProductionCurve, variance: Tensor) -> Tensor:
    """Of log B, per year."""
    return curve.growth(log_b) - f - variance / 2


def catchabilities(data: Catches, times: np.ndarray, log_biomass: np.ndarray) -> Parameter:
    starts = []
    for index in data.indices.values():
        positive = index[index > 0]
        starts.append((np.log(positive) - np.interp(positive.index, times, log_biomass)).mean())
    return Parameter(starts, meanings=[f"log catchability, {name}" for name in data.indices], advice=CONTRAST)


def noise_parameters(data: Catches, alpha: float | None, beta: float | None) -> dict[str, Parameter]:
    """Under SPiCT's names. A fixed ratio takes the place of its observation sd."""
    start = math.log(START_SD)
    biomass_start = math.log(START_SD / max(alpha or 2, 1))
    found = {
        "logsdb": Parameter(biomass_start, meanings=["log sd of the biomass process"], advice=RATIOS),
        "logsdf": Parameter(start, meanings=["log sd of the F process"], advice=RATIOS),
    }
    if alpha is None:
        meanings = [f"log observation sd, {name}" for name in data.indices]
        found["logsdi"] = Parameter([start] * len(meanings), meanings=meanings, advice=RATIOS)
    if beta is None:
        found["logsdc"] = Parameter(start, meanings=["log observation sd, catch"], advice=RATIOS)
    return found


class Continuous(BiomassModel):
    """What the Laplace form and the Kalman filter form share. `alpha` and `beta` are fixed ratios of sds, or None."""

    alpha: float | None
    beta: float | None
    euler_step: float
    catch_cells: Tensor
    highest_rate = 5.0

    def _register_catches(self, table: pd.DataFrame) -> None:
        self.register_buffer("catch_cells", torch.from_numpy(np.flatnonzero(table["kind"] == "catch")))

    def curve(self, theta: dict[str, Tensor]) -> ProductionCurve:
        raise NotImplementedError

    def log_sd_index(self, theta: dict[str, Tensor]) -> Tensor:
        """[member, index]"""
        if self.alpha is None:
            return theta["logsdi"]
        return (theta["logsdb"][:, None] + math.log(self.alpha)).expand_as(theta["logq"])

    def log_sd_catch(self, theta: dict[str, Tensor]) -> Tensor:
        return theta["logsdc"] if self.beta is None else theta["logsdf"] + math.log(self.beta)

    def euler_path(
        self,
        theta: dict[str, Tensor],
        first: tuple[Tensor, Tensor],
        noise: Tensor,
        log_season: Tensor | None = None,
        log_r: Tensor | None = None,
    ) -> tuple[Tensor, Tensor]:
        """Log B and log F [member, point] from their `first` values and standard normal noise [member, point, 2].

        The noise of the first point is not used. `log_season` and `log_r` are [member, point], if they vary.
        """
        members, points, _ = noise.shape
        curve = self.curve(theta)
        variance = torch.exp(2 * theta["logsdb"])
        root_step = math.sqrt(self.euler_step)
        biomass_shocks = noise[:, :, 0] * theta["logsdb"].exp()[:, None] * root_step
        walk = (noise[:, :, 1] * theta["logsdf"].exp()[:, None] * root_step).cumsum(1)
        if log_season is not None:
            walk = walk + log_season
        log_f = first[1][:, None] + walk - walk[:, :1]
        f = log_f.exp()
        log_rates = (curve.log_r[:, None] if log_r is None else log_r).expand(members, points)
        log_b = [first[0].expand(members)]
        for point in range(points - 1):
            change = drift(log_b[-1], f[:, point], curve._replace(log_r=log_rates[:, point]), variance)
            log_b.append(log_b[-1] + self.euler_step * change + biomass_shocks[:, point + 1])
        return torch.stack(log_b, 1), log_f

    def definitions(self) -> dict[str, str]:
        return dict.fromkeys(("log_f", "log_fmsy", "log_fmsy_deterministic"), "an instantaneous rate")

    def last_f_year(self) -> float:
        """F is a state, so its latest value is that at the start of the forecast."""
        return self.first_forecast_year()

    def process_sd(self, theta: dict[str, Tensor]) -> Tensor:
        return theta["logsdb"].exp()

    def observation_errors(self, theta: dict[str, Tensor]) -> tuple[Tensor, Tensor, Tensor | float]:
        return theta["logq"], self.log_sd_index(theta).exp(), self.log_sd_catch(theta).exp()

    def surplus(self, theta: dict[str, Tensor], log_biomass: Tensor) -> Tensor:
        return log_biomass.exp() * self.curve(theta).growth(log_biomass)

    def within_year(self, theta: dict[str, Tensor]) -> list[tuple[Tensor | float, ProductionCurve]]:
        """For each step of a coming year, F over its mean in the year, and the production curve."""
        return [(1.0, self.curve(theta))] * round(1 / self.euler_step)

    def advance(self, theta: dict[str, Tensor], log_biomass: Tensor, rate: Tensor) -> tuple[Tensor, Tensor]:
        variance = torch.exp(2 * theta["logsdb"])
        catch = torch.zeros_like(rate)
        for factor, curve in self.within_year(theta):
            f = rate * factor
            catch = catch + self.euler_step * f * log_biomass.exp()
            log_biomass = log_biomass + self.euler_step * drift(log_biomass, f, curve, variance)
        return log_biomass, catch
