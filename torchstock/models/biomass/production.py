"""The Schaefer, Fox and Pella-Tomlinson models in yearly steps."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchstock.checks import check_choice
from torchstock.data.catches import Catches
from torchstock.engine.autodiff.terms import Expression, Term
from torchstock.engine.parameters import Parameter
from torchstock.models.biomass.base import BIOMASS_SERIES, CONTRAST, plain_data
from torchstock.models.biomass.curves import ProductionCurve
from torchstock.models.biomass.discrete import Discrete
from torchstock.models.biomass.starts import best_curve
from torchstock.models.biomass.yearly_data import annual_catches

_SHAPES = {"schaefer": 2.0, "fox": 1.0, "pella-tomlinson": 2.0}


def _growth(log_biomass: Tensor, *curve: Tensor) -> Tensor:
    return ProductionCurve(*curve).growth(log_biomass)


class Production(Discrete, family="production"):
    """A surplus-production model with known catches.

    Args:
        curve: "schaefer", "fox" or "pella-tomlinson", which also estimates the shape n.
        estimator: "observation" error only, "process" error only, "total" error, or "state-space".
        initial: whether the first year's biomass equals "k" or is "free".
        alpha: the sd of the indices over that of the process. By default estimated, but 1 for total error.
        process_error: "lognormal", or for the process estimator "additive" on the index, which is a linear regression.
    """

    yearly_quantities = BIOMASS_SERIES

    def __init__(
        self,
        data: Catches,
        curve: str = "schaefer",
        *,
        estimator: str = "observation",
        initial: str = "k",
        alpha: float | None = None,
        process_error: str = "lognormal",
    ) -> None:
        data = plain_data(data, "Production")
        check_choice("curve", curve, list(_SHAPES))
        check_choice("initial", initial, ("k",) if estimator == "process" else ("k", "free"))
        years, catch, notes = annual_catches(data)
        self.shape = _SHAPES[curve]
        # Without process error the likelihood is a narrow ridge, so the start must be closer.
        zooms = 4 if estimator == "observation" else 1
        log_r, log_k, path = best_curve(data, catch, self.shape, free=initial == "free", zooms=zooms)
        own = {
            "log_r": Parameter(log_r, meanings=["log intrinsic growth rate"], advice=CONTRAST),
            "log_k": Parameter(log_k, meanings=["log carrying capacity"], advice=CONTRAST),
        }
        if curve == "pella-tomlinson":
            own["log_n"] = Parameter(math.log(2), meanings=["log shape"], advice="choose the Schaefer or Fox curve")
        if initial == "free":
            own["log_b0"] = Parameter(float(path[0]), meanings=["log first biomass"], advice='set initial to "k"')
        options = {
            "curve": curve,
            "estimator": estimator,
            "initial": initial,
            "alpha": alpha,
            "process_error": process_error,
        }
        super().__init__(data, options, own, path, years, {"catch": np.asarray(catch)})
        self._notes += notes

    def curve(self, theta: dict[str, Tensor]) -> ProductionCurve:
        log_n = theta["log_n"] if "log_n" in theta else torch.full_like(theta["log_r"], math.log(self.shape))
        return ProductionCurve.of(theta["log_r"], theta["log_k"], log_n)

    def production(self, theta: dict[str, Tensor]) -> tuple[Callable[..., Tensor], list[Any]]:
        return _growth, list(self.curve(theta))

    def derived(self, theta: dict[str, Tensor]) -> Mapping[str, Expression]:
        series = self.biomass_and_harvest(theta)
        points = self.curve(theta).deterministic_points()
        series["log_b_over_bmsy"] = Term(torch.sub, series["log_biomass"], points["log_bmsy"])
        series["log_f_over_fmsy"] = Term(torch.sub, series["log_f"], points["log_fmsy"])
        return {**series, **points, "log_r": theta["log_r"], "log_k": theta["log_k"]}
