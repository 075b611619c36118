"""The theta-logistic state-space model (Berg 2013, Paper II)."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchstock.checks import check_choice
from torchstock.engine.autodiff.densities import Density, Normal
from torchstock.engine.autodiff.terms import Expression, Term
from torchstock.engine.batched import tensor_of
from torchstock.engine.capabilities import HasSmoother
from torchstock.engine.hmm import Grid
from torchstock.engine.optimise.estimates import Estimates
from torchstock.engine.parameters import Parameter
from torchstock.errors import InputError
from torchstock.fitting.capabilities import HasOwnQuantities
from torchstock.fitting.model import Diagnostic, Observed

_RIDGE = "hold logtheta fixed or give it a prior: growth and its shape trade off along a ridge"
_VARIANCES = "hold one of logQ and logR fixed, or give it a prior"


def _step(log_n: Tensor, rate: Tensor, shape: Tensor, log_k: Tensor) -> Tensor:
    """Equation 1."""
    return log_n + rate * (1 - torch.exp(shape * (log_n - log_k)))


class ThetaLogistic(HasOwnQuantities, HasSmoother, family="theta-logistic"):
    """X_t = X_{t−1} + r0 (1 − (e^X / K)^θ) + N(0, Q), observed as Y_t = X_t + N(0, R). Q and R are variances.

    The parameters have wide bounds, which are also the uniform priors of `studies.mcmc`.

    Args:
        log_abundance: Y as a Series by time, or an array [time] or [member, time]. NaN is missing.
        method: "laplace", or "grid" for the hidden Markov filter.
        cells: of the grid.
    """

    yearly_quantities = ("log_abundance",)
    ends: Tensor
    """[member, 2], those of the grid."""

    def __init__(
        self, log_abundance: pd.Series | np.ndarray | Tensor, *, method: str = "laplace", cells: int = 251
    ) -> None:
        check_choice("method", method, ("laplace", "grid"))
        if not isinstance(cells, int) or not 11 <= cells <= 5001:
            raise InputError(f"cells is {cells!r}; give a whole number from 11 to 5001")
        values = np.atleast_2d(np.asarray(log_abundance, dtype=float))
        if values.ndim > 2 or (np.isfinite(values).sum(1) < 6).any():
            raise InputError("the theta-logistic model needs at least 6 values in each series, as [member, time]")
        series = log_abundance if isinstance(log_abundance, pd.Series) else None
        if series is not None and (np.diff(series.index) != 1).any():
            raise InputError("the series must have a row for every time step; use NaN for missing values")
        self.method = method
        self.cells = cells
        finite = pd.DataFrame(np.where(np.isfinite(values), values, np.nan).T)
        filled = finite.interpolate(limit_direction="both").to_numpy().T
        high_level = tensor_of(np.quantile(filled, 0.7, axis=1))
        # The variance of a step is about Q + 2 R.
        spread = tensor_of(np.log(np.diff(filled).var(1).clip(1e-6)))
        parameters = {
            "logr0": Parameter(-2.0, -8, 3, ["log growth rate at low density"], _RIDGE),
            "logtheta": Parameter(0.0, -6, 3, ["log shape"], _RIDGE),
            "logK": Parameter(high_level, meanings=["log carrying capacity"], advice=_RIDGE),
            "logQ": Parameter(spread - 1.6, -20, 5, ["log process variance"], _VARIANCES),
            "logR": Parameter(spread - 0.9, -20, 5, ["log observation variance"], _VARIANCES),
        }
        years = range(1, values.shape[1] + 1) if series is None else series.index.tolist()
        data = {"observed": tensor_of(values), "ends": _ends(tensor_of(filled))}
        super().__init__(parameters, tensor_of(filled)[..., None], data, years)
        self.theta.bound("logK", filled.min(1) - 5, filled.max(1) + 5)
        if series is not None and series.name is not None:
            self.labels = [str(series.name)]

    @staticmethod
    def _dynamics(theta: dict[str, Tensor]) -> tuple[Tensor, Tensor, Tensor]:
        return theta["logr0"].exp(), theta["logtheta"].exp(), theta["logK"]

    def process(self, theta: dict[str, Tensor]) -> Sequence[Normal]:
        return [Normal(self.latent[1:], Term(_step, self.latent[:-1], *self._dynamics(theta)), theta["logQ"] / 2)]

    def observations(self, theta: dict[str, Tensor]) -> Sequence[Observed]:
        return [Observed(self.latent.index[:, 0], self.latent[:, 0], theta["logR"] / 2)]

    def _grid(self, theta: dict[str, Tensor]) -> Grid:
        members = max(len(theta["logQ"]), len(self.observed))
        dynamics = [each[:, None] for each in self._dynamics(theta)]
        log_sds = (theta["logQ"].expand(members) / 2, theta["logR"] / 2)
        return Grid.of(self.ends, self.cells, lambda x: _step(x, *dynamics), self.observed, log_sds)

    def terms(self, theta: dict[str, Tensor]) -> Sequence[Density]:
        return super().terms(theta) if self.method == "laplace" else [self._grid(theta).nll()]

    def smoothed(self, theta: dict[str, Tensor]) -> tuple[Tensor, Tensor] | None:
        if self.method == "laplace":
            return None
        mean, variance = self._grid(theta).smoothed()
        return mean[..., None], variance[..., None, None]

    def derived(self, theta: dict[str, Tensor]) -> Mapping[str, Expression]:
        """The reference points are of production N r0 (1 − (N / K)^θ), the continuous-time reading of the model."""
        shape = theta["logtheta"].exp()
        log_bmsy = theta["logK"] - shape.log1p() / shape
        log_fmsy = theta["logr0"] + theta["logtheta"] - shape.log1p()
        points = {"log_bmsy": log_bmsy, "log_fmsy": log_fmsy, "log_msy": log_bmsy + log_fmsy}
        return {"log_abundance": self.latent[:, 0], **points, "log_k": theta["logK"]}

    def surplus(self, theta: dict[str, Tensor], log_biomass: Tensor) -> Tensor:
        return log_biomass.exp() * (_step(log_biomass, *self._dynamics(theta)) - log_biomass)

    def headline(self, year: float) -> tuple[str, str]:
        return "logr0", "logtheta"

    def diagnostics(self, estimates: Estimates) -> list[Diagnostic]:
        if self.method == "laplace":
            return []
        theta = self.theta.unpack(estimates.values)
        smallest_sd = torch.exp(torch.minimum(theta["logQ"], theta["logR"]) / 2)
        cell_width = self.ends.diff()[:, 0] / self.cells
        text = "an sd is smaller than the grid's cells; use more cells, or Laplace"
        return [Diagnostic(smallest_sd < cell_width, text, fatal=True)]

    def with_observed(self, observed: Tensor) -> Self:
        return self.replace({"observed": observed, "ends": _ends(observed)})

    def state_names(self) -> list[str]:
        return ["log abundance"]

    def extra_numbers(self) -> int:
        return 10 * self.cells * (self.cells + len(self.years)) if self.method == "grid" else 0

    def structure(self) -> dict[str, Any]:
        return {
            "first": self.years[0],
            "count": len(self.years),
            "config": {"method": self.method, "cells": self.cells},
        }

    @classmethod
    def restore(cls, structure: dict[str, Any], tensors: Mapping[str, Tensor]) -> Self:
        times = structure["first"] + np.arange(tensors["observed"].shape[1])
        return cls(pd.Series(0.0, times), **structure["config"])


def _ends(observed: Tensor) -> Tensor:
    """The range of the data [member, 2], widened by three sds of a step, which is over four of the observations."""
    steps = observed.diff()
    step_sd = (steps - steps.nanmean(1, keepdim=True)).square().nanmean(1).sqrt()
    margin = 3 * step_sd.nan_to_num(1.0).clamp(min=1e-2)
    lowest = observed.nan_to_num(torch.inf).amin(1)
    highest = observed.nan_to_num(-torch.inf).amax(1)
    return torch.stack([lowest - margin, highest + margin], 1)
