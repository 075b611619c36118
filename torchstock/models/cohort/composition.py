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
from torchstock.engine.parameters import Parameter
from torchstock.errors import InputError
from torchstock.fitting.model import Model, Observed

_ADVICE = "this method needs precise compositions and an F that varies; hold one year's F fixed"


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
        values = np.asarray(shares, dtype=float)
        steps = [np.diff(axis) for axis in shares.axes] if isinstance(shares, pd.DataFrame) else [np.zeros(1)]
        if (
            any((x != 1).any() for x in steps)
            or min(values.shape) < 5
            or not ((values > 0) & np.isfinite(values)).all()
        ):
            raise InputError("the shares must be a DataFrame of 5 or more consecutive years and ages, all above zero")
        mortality = np.asarray(natural_mortality, dtype=float)
        if mortality.shape not in ((), values.shape[1:]) or not (mortality >= 0).all():
            raise InputError(f"natural_mortality is one number of 0 or more, or one for each of {values.shape[1]} ages")
        years, self.ages = shares.index.tolist(), shares.columns.tolist()
        parameters = {
            "log_f": Parameter([-0.7] * (len(years) - 1), -6, 2, [f"log v, {x}" for x in years[:-1]], _ADVICE),
            "log_selection": Parameter(
                np.linspace(-1.5, -0.1, len(self.ages) - 2).tolist(),
                -8,
                3,
                [f"log u, age {x}" for x in self.ages[:-2]],
                _ADVICE,
            ),
            "log_sd": Parameter(-2.0, meanings=["log sd of a log share"], advice=_ADVICE),
        }
        # Neighbouring differences share observations. Whitened, they are independent.
        cells = np.eye(values.size).reshape(*values.shape, -1)
        logits = cells[:, :-1] - cells[:, 1:]
        differences = (logits[1:, 1:] - logits[:-1, :-1]).reshape(-1, values.size)
        contrasts = np.linalg.solve(np.linalg.cholesky(differences @ differences.T), differences)
        data = {
            "observed": contrasts @ np.log(values).ravel(),
            "mortality": np.broadcast_to(mortality, values.shape[1]),
        }
        super().__init__(parameters, None, {name: torch.tensor(x.copy())[None] for name, x in data.items()}, years)
        self.register_buffer("contrasts", torch.from_numpy(contrasts))

    def _log_f(self, theta: dict[str, Tensor]) -> Tensor:
        """[member, year, age]"""
        level = torch.cat([theta["log_f"], theta["log_f"][:, -1:]], 1)
        return level[..., None] + pad(theta["log_selection"], (0, 2))[:, None]

    def observations(self, theta: dict[str, Tensor]) -> Sequence[Observed]:
        """The catch is Baranov's, where the thesis takes F N, which would bias a high F."""
        log_f = self._log_f(theta)
        z = log_f.exp() + self.mortality[:, None]
        columns = [torch.zeros_like(z[:, :, 0])]
        for age in range(len(self.ages) - 1):
            columns.append(pad((columns[-1] - z[:, :, age])[:, :-1], (1, 0)))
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
