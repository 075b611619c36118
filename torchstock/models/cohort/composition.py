"""Fishing mortality from age compositions alone (Kvist 1999, 3.6)."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchstock.engine.autodiff.terms import Expression
from torchstock.engine.batched import tensor_of
from torchstock.engine.parameters import Parameter
from torchstock.errors import InputError
from torchstock.fitting.model import Model, Observed

_ADVICE = "this method needs precise compositions and an F that varies; hold one year's F fixed"
_FEWEST = 5  # years, and ages


def _are_usable(shares: pd.DataFrame) -> bool:
    if not isinstance(shares, pd.DataFrame) or min(shares.shape) < _FEWEST:
        return False
    values = np.asarray(shares, dtype=float)
    are_consecutive = all((np.diff(labels) == 1).all() for labels in shares.axes)
    return are_consecutive and bool(((values > 0) & np.isfinite(values)).all())


def _contrasts(years: int, ages: int) -> np.ndarray:
    """[contrast, year × age], which turns the log shares into independent differences L[y+1, a+1] − L[y, a]."""
    # Differences of unit vectors give the matrix that takes those differences.
    cells = np.eye(years * ages).reshape(years, ages, -1)
    logits = cells[:, :-1] - cells[:, 1:]
    differences = (logits[1:, 1:] - logits[:-1, :-1]).reshape(-1, years * ages)
    # Neighbouring differences share observations. Whitened, they are independent.
    root = np.linalg.cholesky(differences @ differences.T)
    return np.linalg.solve(root, differences)


def _parameters(years: list[int], ages: list[int]) -> dict[str, Parameter]:
    levels = [f"log v, {year}" for year in years[:-1]]
    selections = [f"log u, age {age}" for age in ages[:-2]]
    rising = np.linspace(-1.5, -0.1, len(selections)).tolist()
    return {
        "log_f": Parameter([-0.7] * len(levels), -6, 2, levels, _ADVICE),
        "log_selection": Parameter(rising, -8, 3, selections, _ADVICE),
        "log_sd": Parameter(-2.0, meanings=["log sd of a log share"], advice=_ADVICE),
    }


class CompositionMortality(Model, family="composition-mortality"):
    """Separable F[y, a] = v_y u_a, from how the adjacent-ratio logits of two cohorts change from year to year.

    The numbers of fish cancel in L[y+1, a+1] − L[y, a], where L[y, a] = log p[y, a] / p[y, a+1] (equation 3.34). The
    two oldest ages have u = 1, and the last two years share an F. The log shares have independent errors of one sd.

    Args:
        shares: [year, age], in proportion to each year's catch. Leave out a plus group.
        natural_mortality: a number, or one for each age.
    """

    yearly_quantities = ("log_f",)
    mortality: Tensor
    contrasts: Tensor

    def __init__(self, shares: pd.DataFrame, natural_mortality: float | Sequence[float] = 0.2) -> None:
        if not _are_usable(shares):
            raise InputError("the shares must be a DataFrame of 5 or more consecutive years and ages, all above zero")
        years = shares.index.tolist()
        ages = shares.columns.tolist()
        mortality = np.asarray(natural_mortality, dtype=float)
        if mortality.shape not in ((), (len(ages),)) or not (mortality >= 0).all():
            raise InputError(f"natural_mortality is one number of 0 or more, or one for each of {len(ages)} ages")

        contrasts = _contrasts(len(years), len(ages))
        log_shares = np.log(np.asarray(shares, dtype=float))
        data = {
            "observed": tensor_of(contrasts @ log_shares.ravel())[None],
            "mortality": tensor_of(np.broadcast_to(mortality, len(ages)))[None],
        }
        super().__init__(_parameters(years, ages), None, data, years)
        self.ages = ages
        self.register_buffer("contrasts", torch.from_numpy(contrasts))

    def _log_f(self, theta: dict[str, Tensor]) -> Tensor:
        """[member, year, age]"""
        level = torch.cat([theta["log_f"], theta["log_f"][:, -1:]], 1)
        return level[..., None] + pad(theta["log_selection"], (0, 2))[:, None]

    def observations(self, theta: dict[str, Tensor]) -> Sequence[Observed]:
        """The catch is Baranov's, where the thesis takes F N, which would bias a high F."""
        log_f = self._log_f(theta)
        z = log_f.exp() + self.mortality[:, None]
        # log N by age, with every cohort starting at 1, since its size cancels in the contrasts.
        columns = [torch.zeros_like(z[:, :, 0])]
        for age in range(len(self.ages) - 1):
            survivors = columns[-1] - z[:, :, age]
            columns.append(pad(survivors[:, :-1], (1, 0)))
        log_catch = torch.stack(columns, 2) + log_f + torch.log(-torch.expm1(-z) / z)
        cells = torch.arange(len(self.contrasts), device=z.device)
        return [Observed(cells, log_catch.flatten(1) @ self.contrasts.T, theta["log_sd"])]

    def derived(self, theta: dict[str, Tensor]) -> Mapping[str, Expression]:
        return {"log_f": self._log_f(theta)[:, :, -1]}

    def structure(self) -> dict[str, Any]:
        return {"years": self.years, "ages": self.ages}

    @classmethod
    def restore(cls, structure: dict[str, Any], tensors: Mapping[str, Tensor]) -> Self:
        return cls(pd.DataFrame(1.0, structure["years"], structure["ages"]))
