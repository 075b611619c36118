"""The likelihood of a model with independent random intercepts, as a problem for the engine.

η = Xβ + Σ σ_g u_g[level], with u standard normal. The group with the most levels is the diagonal of the Hessian.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.nn.functional import one_hot

from torchstock.engine.linalg.bordered import Bordered
from torchstock.errors import InputError
from torchstock.regression.columns import level_name
from torchstock.regression.families import Family
from torchstock.regression.formula import Product, label_of
from torchstock.regression.penalised import Gram
from torchstock.regression.syntax import column_of

MAX_DENSE_EFFECTS = 3000
RIDGE = 1e-9
"""On the fixed effects, whose columns have a root mean square of 1. It keeps separated levels finite."""


class Group:
    """The levels of one random intercept: the combinations of its variables that occur."""

    def __init__(self, product: Product, data: pd.DataFrame) -> None:
        self.product = product
        self.label = label_of(product)
        self.levels = pd.Index(self.names(data).unique()).sort_values()
        if len(self.levels) < 2:
            raise InputError(f"the factor {self.label} has only the level {self.levels[0]}; leave it out of the model")

    def names(self, data: pd.DataFrame) -> pd.Series:
        parts = [column_of(node, data).astype(object) for node in self.product]
        lacking = pd.concat(parts, axis=1).isna().any(axis=1)
        if lacking.any():
            raise InputError(f"row {lacking.idxmax()} has no {self.label}; fill it in")
        first, *others = (part.map(level_name).astype(str) for part in parts)
        return first.str.cat(others, sep=":") if others else first

    def codes(self, data: pd.DataFrame) -> np.ndarray:
        """[row]; −1 for a level that the fitted data lack."""
        return self.levels.get_indexer(self.names(data))


class Columns:
    """The rows' part in the coefficients: the largest group's `codes`, then the `dense` other groups and fixed effects.

    `owners` [dense column] numbers each one's group, and the fixed effects as one more.
    """

    def __init__(self, groups: list[Group], data: pd.DataFrame, fixed: Tensor, offset: Tensor) -> None:
        sizes = [len(group.levels) for group in groups]
        self.offset = offset
        self.fixed = fixed
        # A model without groups has a stand-in for the largest: a single level, with a σ of 0.
        self.largest = int(np.argmax(sizes)) if groups else 0
        self.size = sizes[self.largest] if groups else 1
        others = [number for number in range(len(groups)) if number != self.largest]
        if sum(sizes) - self.size > MAX_DENSE_EFFECTS:
            raise InputError(f"the random effects beside the largest have over the limit of {MAX_DENSE_EFFECTS} levels")
        codes = [torch.as_tensor(group.codes(data), device=fixed.device) for group in groups]
        self.codes = codes[self.largest] if groups else fixed.new_zeros(len(data), dtype=torch.long)
        indicators = [_indicators(codes[number], sizes[number]).to(fixed) for number in others]
        self.dense = torch.cat([*indicators, fixed], 1)
        widths = [sizes[number] for number in others]
        owners = np.repeat([*others, len(groups)], [*widths, fixed.shape[1]])
        self.owners = torch.as_tensor(owners, device=fixed.device)
        self.random = len(owners) - fixed.shape[1]

    def scales(self, sd: Tensor) -> tuple[Tensor, Tensor]:
        """From σ [member, group]: the largest group's [member, 1], and each dense column's, which is 1 if fixed."""
        ones = sd.new_ones(len(sd), 1)
        largest = sd[:, self.largest, None] if sd.shape[1] else torch.zeros_like(ones)
        dense = torch.cat([sd, ones], 1)[:, self.owners]
        return largest, dense


def _indicators(codes: Tensor, levels: int) -> Tensor:
    """[row, level]. A code of −1 gives a row of zeros."""
    return one_hot(codes + 1, levels + 1)[:, 1:]


@dataclass
class Outcomes:
    """[member, row], or [1, row] where shared."""

    response: Tensor
    weights: Tensor
    counts: Tensor

    def select(self, members: Tensor) -> Outcomes:
        return replace(self, **{name: x[members] for name, x in vars(self).items() if len(x) > 1})


class Effects:
    """θ is each group's σ, and then β unless that is integrated out with u.

    The score is the Laplace approximation of the likelihood, which is the restricted one where β is integrated out.
    For Gaussian data the scale φ is profiled out, and σ is relative to √φ.
    """

    def __init__(
        self, family: Family, columns: Columns, gram: Gram, outcomes: Outcomes, theta: Tensor, groups: int
    ) -> None:
        self.family = family
        self.columns = columns
        self.gram = gram
        self.outcomes = outcomes
        self.quadratic = family.name == "gaussian"
        self.matrix = gram.matrix
        self.weight = outcomes.weights * outcomes.counts
        self.beta = theta[:, groups:]
        self.power = theta.new_ones(1, 1)
        self.sd, scales = columns.scales(theta[:, :groups])
        self.scales = scales[:, : self.matrix.shape[1]]
        self.offset = columns.offset
        if self.beta.shape[1]:
            self.offset = self.offset + self.beta @ columns.fixed.T
        # The prior is standard normal for u, and all but flat for β.
        place = torch.arange(columns.size + self.matrix.shape[1], device=theta.device)
        self.precision = torch.where(place < columns.size + columns.random, theta.new_ones(()), RIDGE)

    def predictor(self, point: Tensor) -> Tensor:
        largest, dense = point.tensor_split([self.columns.size], 1)
        return self.offset + self.sd * largest[:, self.columns.codes] + (self.scales * dense) @ self.matrix.T

    def value(self, point: Tensor) -> Tensor:
        deviance = self.weight * self.family.deviance(self.outcomes.response, self.predictor(point), self.power)
        return (deviance.sum(1) + (self.precision * point**2).sum(1)) / 2

    def _by_level(self, values: Tensor) -> Tensor:
        """Sums over the second axis, which is the row."""
        sums = values.new_zeros(len(values), self.columns.size, *values.shape[2:])
        return sums.index_add(1, self.columns.codes, values)

    def gradient(self, point: Tensor) -> Tensor:
        residuals = self.weight * self.family.residual(self.outcomes.response, self.predictor(point), self.power)
        largest = self.sd * self._by_level(residuals)
        dense = self.scales * (residuals @ self.matrix)
        return self.precision * point - torch.cat([largest, dense], 1)

    def curvature(self, point: Tensor) -> Bordered:
        weight = self.weight * self.family.fisher_weight(self.predictor(point), self.power)
        scales = self.scales
        border = self._by_level(weight[..., None] * self.matrix) * (self.sd * scales)[:, None]
        corner = self.gram(weight) * scales[:, None] * scales[..., None]
        # Each row has one level of the largest group, so that group's block is diagonal.
        diagonal = 1 + self.sd**2 * self._by_level(weight)
        return Bordered(diagonal, border, corner + torch.diag(self.precision[self.columns.size :]))

    def freedom(self) -> Tensor:
        """The residual degrees of freedom [member]: the rows that count, less the fixed effects."""
        rows = (self.outcomes.counts * self.weight.sign()).sum(1)
        return rows - self.columns.fixed.shape[1]

    def score(self, point: Tensor, curvature: Bordered) -> Tensor:
        """The negative log-likelihood, but for the terms of the saturated model."""
        if not self.quadratic:
            return self.value(point) + (curvature.log_determinant() + RIDGE * (self.beta**2).sum(1)) / 2
        freedom = self.freedom()
        # At its best, φ is twice the value over the degrees of freedom.
        profiled = freedom * (1 + torch.log(4 * math.pi * self.value(point) / freedom))
        return (profiled + curvature.log_determinant()) / 2
