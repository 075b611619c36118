"""The prawn model of Stefansson's course (6.2): B' = α B − Y + β R − δ D."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchstock.checks import check_choice
from torchstock.data.catches import COVARIATES, Catches
from torchstock.engine.autodiff.terms import Expression, Term, take
from torchstock.engine.parameters import Parameter
from torchstock.errors import InputError
from torchstock.models.biomass.base import plain_data
from torchstock.models.biomass.discrete import Discrete
from torchstock.models.biomass.starts import candidates, misfits
from torchstock.models.biomass.yearly_data import annual_catches, yearly

_ADVICE = "hold it fixed or give it a prior: this model has many parameters for its data"


def _growth(log_biomass: Tensor, survival: Tensor, inflow: Tensor) -> Tensor:
    return survival - 1 + inflow * torch.exp(-log_biomass)


def _replacement(log_biomass: Tensor, survival: Tensor, inflow: Tensor) -> Tensor:
    return (survival - 1) * log_biomass.exp() + inflow


class Prawn(Discrete, family="prawn"):
    """Biomass driven by indices of recruitment R and predation D, which the data hold as covariates.

    Args:
        estimator, alpha: as for `Production`, without the process estimator. (The course's α is `log_survival`.)
    """

    yearly_quantities = ("log_biomass", "log_f", "log_eaten")
    recruitment: Tensor
    predation: Tensor

    def __init__(self, data: Catches, *, estimator: str = "observation", alpha: float | None = None) -> None:
        data = plain_data(data, "Prawn", covariates=True)
        check_choice("estimator", estimator, ("observation", "total", "state-space"))
        years, catch, notes = annual_catches(data)
        known = {"catch": catch}
        for name in COVARIATES:
            series = data.covariates.get(name, pd.Series(dtype=float))
            if (series.index % 1 != 0).any() or (series < 0).any() or not (series > 0).any():
                raise InputError(
                    f"the prawn model needs a series {name} for {data.name}, by whole year and not negative"
                )
            known[name] = yearly(series, years[:-1], name, data.name, notes)

        # Candidates by first biomass, survival, predation's share of it, and how well recruits replace losses.
        first, survival, eaten, balance = candidates(
            np.log(catch.max()) + np.linspace(0.3, 4, 14),
            np.linspace(0.3, 1, 8),
            np.array([0.02, 0.1, 0.3]),
            np.linspace(0.5, 1.5, 11),
        )
        beta = balance * ((1 - survival + eaten) * first.exp() + catch.mean()) / known["recruitment"].mean()
        delta = eaten * first.exp() / known["predation"].mean()

        def growth(year: int, log_biomass: Tensor) -> Tensor:
            return _growth(log_biomass, survival, beta * known["recruitment"][year] - delta * known["predation"][year])

        misfit, paths = misfits(data, catch, first, growth)
        best = int(misfit.argmin())
        starts = {
            "log_survival": (survival.log(), "log α, growth and natural survival"),
            "log_beta": (beta.log(), "log β, biomass per unit of the recruitment index"),
            "log_delta": (delta.log(), "log δ, biomass eaten per unit of the predation index"),
            "log_b0": (first, "log first biomass"),
        }
        own = {
            name: Parameter(float(tried[best]), meanings=[meaning], advice=_ADVICE)
            for name, (tried, meaning) in starts.items()
        }
        super().__init__(data, {"estimator": estimator, "alpha": alpha}, own, paths[best], years, known)
        self._notes += notes

    def production(self, theta: dict[str, Tensor]) -> tuple[Callable[..., Tensor], list[Any]]:
        recruited = theta["log_beta"].exp()[:, None] * self.recruitment
        eaten = theta["log_delta"].exp()[:, None] * self.predation
        return _growth, [theta["log_survival"].exp(), recruited - eaten]

    def derived(self, theta: dict[str, Tensor]) -> Mapping[str, Expression]:
        """Nothing here depends on density, so there is no MSY. The reference points hold at the mean R and D."""
        series = self.biomass_and_harvest(theta)
        _, (survival, inflow) = self.production(theta)
        eaten = torch.nn.functional.pad(self.predation, (0, 1), value=torch.nan).log() + theta["log_delta"][:, None]
        last = take(series["log_biomass"], -1, len(self.years) - 1)
        return {
            **series,
            "log_eaten": eaten,
            "replacement_yield": Term(_replacement, last, survival, inflow.mean(1)),
            "log_unfished_biomass": inflow.mean(1).log() - torch.log1p(-survival),
        }

    def headline(self, year: float) -> Any:
        return ("biomass", year), "replacement_yield"
