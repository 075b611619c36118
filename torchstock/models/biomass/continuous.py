"""Biomass and fishing in continuous time (Berg 2013, Paper VI):

d log B = (growth(B) − F − σ_B² / 2) dt + σ_B dW,    d log F = σ_F dV.
"""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchstock.data.catches import Catches
from torchstock.engine.autodiff.terms import Expression, Term
from torchstock.engine.parameters import Parameter
from torchstock.models.biomass.base import CONTRAST, RATIOS, BiomassModel
from torchstock.models.biomass.curves import ProductionCurve

_START_SD = 0.2


def drift(log_b: Tensor, f: Tensor, curve: ProductionCurve, variance: Tensor) -> Tensor:
    """Of log B, per year."""
    return curve.growth(log_b) - f - variance / 2


def catchabilities(data: Catches, times: np.ndarray, log_biomass: np.ndarray) -> Parameter:
    starts = [(np.log(x[x > 0]) - np.interp(x.index[x > 0], times, log_biomass)).mean() for x in data.indices.values()]
    return Parameter(starts, meanings=[f"log catchability, {name}" for name in data.indices], advice=CONTRAST)


def noise_parameters(data: Catches, alpha: float | None, beta: float | None) -> dict[str, Parameter]:
    """Under SPiCT's names. A fixed ratio takes the place of its observation sd."""
    start, biomass = math.log(_START_SD), math.log(_START_SD / max(alpha or 2, 1))
    found = {
        "logsdb": Parameter(biomass, meanings=["log sd of the biomass process"], advice=RATIOS),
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

    def reported(self, theta: dict[str, Tensor], log_b: Expression, log_f: Expression) -> dict[str, Expression]:
        """The series by year and the reference points. Ratios are to the stochastic points."""
        curve = self.curve(theta)
        points = curve.stochastic_points(torch.exp(2 * theta["logsdb"]))
        return {
            "log_biomass": log_b,
            "log_f": log_f,
            "log_b_over_bmsy": Term(torch.sub, log_b, points["log_bmsy"]),
            "log_f_over_fmsy": Term(torch.sub, log_f, points["log_fmsy"]),
            **points,
            **{f"{name}_deterministic": value for name, value in curve.deterministic_points().items()},
            "log_r": curve.log_r,
            "log_k": curve.log_k,
        }

    def euler_path(
        self, theta: Mapping[str, Tensor], first: tuple[Tensor, Tensor], noise: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Log B and log F [member, step] from their `first` values and standard normal noise [member, step, 2]."""
        step, curve, variance = self.euler_step, self.curve(dict(theta)), torch.exp(2 * theta["logsdb"])
        shocks = noise * torch.stack([theta["logsdb"], theta["logsdf"]], 1).exp()[:, None] * math.sqrt(step)
        log_f = first[1][:, None] + shocks[:, :, 1].cumsum(1) - shocks[:, :1, 1]
        log_b = [first[0].expand(len(noise))]
        for f, shock in zip(log_f.exp().unbind(1), shocks[:, 1:, 0].unbind(1), strict=False):
            log_b.append(log_b[-1] + step * drift(log_b[-1], f, curve, variance) + shock)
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

    def advance(self, theta: dict[str, Tensor], log_biomass: Tensor, rate: Tensor) -> tuple[Tensor, Tensor]:
        curve, variance, catch = self.curve(theta), torch.exp(2 * theta["logsdb"]), torch.zeros_like(rate)
        for _ in range(round(1 / self.euler_step)):
            catch = catch + self.euler_step * rate * log_biomass.exp()
            log_biomass = log_biomass + self.euler_step * drift(log_biomass, rate, curve, variance)
        return log_biomass, catch
