"""How SPiCT's m changes with time: not at all, from one regime to the next, or by a mean-reverting random factor."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from torchstock.engine.autodiff.densities import Normal
from torchstock.engine.autodiff.terms import Expression, Latent, Term
from torchstock.engine.batched import Batched, tensor_of
from torchstock.engine.parameters import Parameter
from torchstock.models.biomass.base import CONTRAST
from torchstock.models.biomass.curves import ProductionCurve
from torchstock.models.biomass.euler_grid import EulerGrid, Points

GROWTH_STATE = 2
"""The place of w among the states."""
_VARYING = "give it a prior, or drop time_varying_growth"


def reference_points(curve: ProductionCurve, variance: Tensor | None) -> dict[str, Tensor]:
    """The stochastic ones under process noise of this variance, or with None the deterministic ones."""
    return curve.deterministic_points() if variance is None else curve.stochastic_points(variance)


def _log_fmsy(curve: ProductionCurve, variance: Tensor | None) -> Tensor:
    return reference_points(curve, variance)["log_fmsy"]


def _log_msy(curve: ProductionCurve, variance: Tensor | None) -> Tensor:
    return reference_points(curve, variance)["log_msy"]


class ConstantGrowth(Batched):
    """One m. `variance` is that of the reference points, as in `reference_points`."""

    def declared(self, log_m: float) -> dict[str, Parameter]:
        return {"logm": Parameter(log_m, meanings=["log deterministic MSY"], advice=CONTRAST)}

    def curve(self, theta: dict[str, Tensor]) -> ProductionCurve:
        """That of the long run."""
        return ProductionCurve.from_msy(theta["logm"], theta["logK"], theta["logn"])

    def log_r(self, theta: dict[str, Tensor], latent: Latent, at: Points) -> Expression:
        return self.curve(theta).log_r

    def points_at(
        self, theta: dict[str, Tensor], variance: Tensor | None, latent: Latent, at: Points
    ) -> dict[str, Expression]:
        """log Bmsy, log Fmsy and log MSY."""
        return dict(reference_points(self.curve(theta), variance))

    def process(self, theta: dict[str, Tensor], latent: Latent) -> list[Normal]:
        return []

    def first_density(self, theta: dict[str, Tensor], latent: Latent) -> list[Normal]:
        return []


class Regimes(ConstantGrowth):
    """An m for each regime, of which the last goes on into the future. `numbers` [point] is each point's regime."""

    numbers: Tensor

    def __init__(self, starts: Sequence[float], grid: EulerGrid) -> None:
        super().__init__()
        self.starts = list(starts)
        self.register_buffer("numbers", tensor_of(np.searchsorted(starts, grid.times + 1e-3, side="right")))

    def declared(self, log_m: float) -> dict[str, Parameter]:
        middle = [f"{start:g} to {end:g}" for start, end in pairwise(self.starts)]
        spans = [f"until {self.starts[0]:g}", *middle, f"from {self.starts[-1]:g}"]
        meanings = [f"log deterministic MSY, {span}" for span in spans]
        return {"logm": Parameter([log_m] * len(spans), meanings=meanings, advice="use fewer or longer regimes")}

    def curve(self, theta: dict[str, Tensor]) -> ProductionCurve:
        return ProductionCurve.from_msy(theta["logm"][:, -1], theta["logK"], theta["logn"])

    def _curves(self, theta: dict[str, Tensor]) -> ProductionCurve:
        return ProductionCurve.from_msy(theta["logm"], theta["logK"][:, None], theta["logn"][:, None])

    def log_r(self, theta: dict[str, Tensor], latent: Latent, at: Points) -> Expression:
        return self._curves(theta).log_r[:, self.numbers[at]]

    def points_by_regime(self, theta: dict[str, Tensor], variance: Tensor | None) -> dict[str, Tensor]:
        """[member, regime]"""
        points = reference_points(self._curves(theta), None if variance is None else variance[:, None])
        return {name: value.expand_as(theta["logm"]) for name, value in points.items()}

    def points_at(
        self, theta: dict[str, Tensor], variance: Tensor | None, latent: Latent, at: Points
    ) -> dict[str, Expression]:
        return {name: value[:, self.numbers[at]] for name, value in self.points_by_regime(theta, variance).items()}


class VaryingGrowth(ConstantGrowth):
    """m exp(w), with dw = −ψ w dt + σ_m dW. Bmsy stays that of the mean m."""

    def __init__(self, step: float) -> None:
        super().__init__()
        self.step = step

    def declared(self, log_m: float) -> dict[str, Parameter]:
        return super().declared(log_m) | {
            "logsdm": Parameter(math.log(0.1), meanings=["log sd of the growth process"], advice=_VARYING),
            "logpsi": Parameter(math.log(0.1), meanings=["log rate of return to the mean growth"], advice=_VARYING),
        }

    def log_r(self, theta: dict[str, Tensor], latent: Latent, at: Points) -> Expression:
        return Term(torch.add, latent[at, GROWTH_STATE], self.curve(theta).log_r)

    def points_at(
        self, theta: dict[str, Tensor], variance: Tensor | None, latent: Latent, at: Points
    ) -> dict[str, Expression]:
        curve = self.curve(theta)._replace(log_r=self.log_r(theta, latent, at))  # type: ignore[arg-type]
        varying = {"log_fmsy": Term(_log_fmsy, curve, variance), "log_msy": Term(_log_msy, curve, variance)}
        return super().points_at(theta, variance, latent, at) | varying

    def persistence(self, theta: dict[str, Tensor]) -> Tensor:
        """[member], the share of w that is left after a step."""
        return 1 - theta["logpsi"].exp() * self.step

    def process(self, theta: dict[str, Tensor], latent: Latent) -> list[Normal]:
        mean = Term(torch.mul, latent[:-1, GROWTH_STATE], self.persistence(theta))
        return [Normal(latent[1:, GROWTH_STATE], mean, theta["logsdm"] + math.log(self.step) / 2)]

    def first_density(self, theta: dict[str, Tensor], latent: Latent) -> list[Normal]:
        """The stationary distribution."""
        return [Normal(latent[:1, GROWTH_STATE], 0.0, theta["logsdm"] - (math.log(2) + theta["logpsi"]) / 2)]

    def deviations(self, theta: dict[str, Tensor], first: Tensor, noise: Tensor) -> Tensor:
        """w [member, step + 1] from its `first` value and standard normal noise [member, step]."""
        persistence = self.persistence(theta)
        shocks = noise * theta["logsdm"].exp()[:, None] * math.sqrt(self.step)
        path = [first.expand(len(shocks))]
        for shock in shocks.unbind(1):
            path.append(persistence * path[-1] + shock)
        return torch.stack(path, 1)

    def by_year(self, theta: dict[str, Tensor], first: Tensor, years: int, noise: Tensor | None) -> list[Tensor]:
        """w [member] at each new year, from its `first` value and standard normal noise [member, year] or none."""
        steps = round(1 / self.step)
        persistence = self.persistence(theta)
        powers = 2 * torch.arange(steps, device=first.device)
        yearly_sd = theta["logsdm"].exp() * (self.step * (persistence[:, None] ** powers).sum(1)).sqrt()
        path = [first]
        for year in range(years - 1):
            expected = persistence**steps * path[-1]
            path.append(expected if noise is None else expected + yearly_sd * noise[:, year])
        return path
