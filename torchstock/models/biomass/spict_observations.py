"""What SPiCT observes: catches and efforts over periods, and indices at instants."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchstock.data.catches import CATCH, EFFORT, Catches
from torchstock.engine.autodiff.terms import Expression, Latent, Term
from torchstock.engine.batched import Batched, tensor_of
from torchstock.fitting.model import Observed
from torchstock.models.biomass.euler_grid import EulerGrid
from torchstock.models.biomass.robust import Mixture, RobustObserved


class ObservationGroup(Batched):
    """The observations of one kind that are all robust, or all not.

    Attributes:
        cells, points, numbers: [observation], its place in `observed` and on the grid, and which index it is of.
        log_factors: [1, observation], on the sd.
    """

    cells: Tensor
    points: Tensor
    numbers: Tensor
    log_factors: Tensor

    def __init__(self, kind: str, is_robust: bool, rows: pd.DataFrame) -> None:
        super().__init__()
        self.kind = kind
        self.is_robust = is_robust
        self.has_factors = bool((rows["factor"] != 1).any())
        self.register_buffer("cells", tensor_of(rows.index))
        self.register_buffer("points", tensor_of(rows["point"]))
        self.register_buffer("numbers", tensor_of(rows["number"]))
        self.register_buffer("log_factors", tensor_of(np.log(rows["factor"]))[None])

    def observed(
        self, theta: dict[str, Tensor], log_sds: Mapping[str, Tensor], grid: EulerGrid, latent: Latent
    ) -> Observed:
        """`log_sds` has those of each kind, [member, series]."""
        mean: Expression
        log_sd = log_sds[self.kind]
        if self.kind == CATCH:
            mean = latent[self.points, grid.catch.state]
        elif self.kind == EFFORT:
            assert grid.effort is not None
            mean = Term(torch.sub, latent[self.points, grid.effort.state], theta["logqf"])
        else:
            mean = Term(torch.add, grid.log_b(latent, self.points), theta["logq"][:, self.numbers])
            log_sd = log_sd[:, self.numbers]
        if self.has_factors:
            log_sd = log_sd + self.log_factors
        if self.is_robust:
            return RobustObserved(self.cells, mean, log_sd, mixture=Mixture.of(theta))
        return Observed(self.cells, mean, log_sd)


class ObservationGroups(Batched):
    """All of a model's. `first_free_point` is where the last period ends, or where the last index is, if later."""

    def __init__(self, data: Catches, table: pd.DataFrame, grid: EulerGrid, robust: Sequence[str]) -> None:
        super().__init__()
        rows = table.assign(
            point=grid.nearest(table["year"]),
            number=pd.Index(list(data.indices)).get_indexer(table["fleet"]),
            factor=1.0,
            is_robust=table["fleet"].isin(robust),
        )
        rows.loc[rows["kind"] == CATCH, "point"] = grid.catch.observed_ends
        if grid.effort is not None:
            rows.loc[rows["kind"] == EFFORT, "point"] = grid.effort.observed_ends
        for name, factors in data.sd_factors.items():
            rows.loc[rows["fleet"] == name, "factor"] = factors.to_numpy()
        for number, (_, own) in enumerate(rows.groupby(["kind", "is_robust"])):
            group = ObservationGroup(own["kind"].iloc[0], bool(own["is_robust"].iloc[0]), own)
            self.add_module(f"group_{number}", group)
        self.first_free_point = int((rows["point"] + (rows["kind"] != "index")).max())
        self.usual_log_factors = {name: math.log(data.usual_sd_factor(name)) for name in data.observed_series()}

    def observed(
        self, theta: dict[str, Tensor], log_sds: Mapping[str, Tensor], grid: EulerGrid, latent: Latent
    ) -> list[Observed]:
        groups = [group for group in self.children() if isinstance(group, ObservationGroup)]
        return [group.observed(theta, log_sds, grid, latent) for group in groups]
