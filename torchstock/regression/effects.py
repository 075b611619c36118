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
        self.product, self.label = product, label_of(product)
        self.levels = pd.Index(self.names(data).unique()).sort_values()
        if len(self.levels) < 2:
            raise InputError(f"the factor {self.label} has only the level {self.levels[0]}; leave it out of the model")

    def names(self, data: pd.DataFrame) -> pd.Series:
        parts = [column_of(node, data).astype(object) for node in self.product]
        if (lacking := pd.concat(parts, axis=1).isna().any(axis=1)).any():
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
        sizes, self.offset, self.fixed = [len(group.levels) for group in groups], offset, fixed
        self.largest = int(np.argmax(sizes)) if groups else 0
        self.size, others = sizes[self.largest] if groups else 1, [g for g in range(len(groups)) if g != self.largest]
        if sum(sizes) - self.size > MAX_DENSE_EFFECTS:
            raise InputError(f"the random effects beside the largest have over the limit of {MAX_DENSE_EFFECTS} levels")
        codes = [torch.as_tensor(group.codes(data), device=fixed.device) for group in groups]
        self.codes = codes[self.largest] if groups else fixed.new_zeros(len(data), dtype=torch.long)
        self.dense = torch.cat([*(one_hot(codes[g] + 1, sizes[g] + 1)[:, 1:].to(fixed) for g in others), fixed], 1)
        owners = np.repeat([*others, len(groups)], [*(sizes[g] for g in others), fixed.shape[1]])
        self.owners, self.random = torch.as_tensor(owners, device=fixed.device), len(owners) - fixed.shape[1]

    def scales(self, sd: Tensor) -> tuple[Tensor, Tensor]:
        """From σ [member, group]: the largest group's [member, 1], and each dense column's, which is 1 if fixed."""
        ones = sd.new_ones(len(sd), 1)
        return sd[:, self.largest, None] if sd.shape[1] else 0 * ones, torch.cat([sd, ones], 1)[:, self.owners]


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
        self.family, self.columns, self.gram, self.outcomes = family, columns, gram, outcomes
        self.quadratic, self.matrix = family.name == "gaussian", gram.matrix
        self.weight, self.beta, self.power = outcomes.weights * outcomes.counts, theta[:, groups:], theta.new_ones(1, 1)
        self.sd, scales = columns.scales(theta[:, :groups])
        self.scales = scales[:, : self.matrix.shape[1]]
        self.offset = columns.offset + (self.beta @ columns.fixed.T if self.beta.shape[1] else 0)
        place = torch.arange(columns.size + self.matrix.shape[1], device=theta.device)
        self.precision = torch.where(place < columns.size + columns.random, theta.new_ones(()), RIDGE)

    def predictor(self, point: Tensor) -> Tensor:
        first, rest = point.tensor_split([self.columns.size], 1)
        return self.offset + self.sd * first[:, self.columns.codes] + (self.scales * rest) @ self.matrix.T

    def value(self, point: Tensor) -> Tensor:
        deviance = self.weight * self.family.deviance(self.outcomes.response, self.predictor(point), self.power)
        return (deviance.sum(1) + (self.precision * point**2).sum(1)) / 2

    def _by_level(self, values: Tensor) -> Tensor:
        """Sums over the second axis, which is the row."""
        sums = values.new_zeros(len(values), self.columns.size, *values.shape[2:])
        return sums.index_add(1, self.columns.codes, values)

    def gradient(self, point: Tensor) -> Tensor:
        residuals = self.weight * self.family.residual(self.outcomes.response, self.predictor(point), self.power)
        pulls = self.sd * self._by_level(residuals), self.scales * (residuals @ self.matrix)
        return self.precision * point - torch.cat(pulls, 1)

    def curvature(self, point: Tensor) -> Bordered:
        weight, scales = self.weight * self.family.fisher_weight(self.predictor(point), self.power), self.scales
        border = self._by_level(weight[..., None] * self.matrix) * (self.sd * scales)[:, None]
        corner = self.gram(weight) * scales[:, None] * scales[..., None]
        diagonal = 1 + self.sd**2 * self._by_level(weight)
        return Bordered(diagonal, border, corner + torch.diag(self.precision[self.columns.size :]))

    def freedom(self) -> Tensor:
        return (self.outcomes.counts * self.weight.sign()).sum(1) - self.columns.fixed.shape[1]

    def score(self, point: Tensor, curvature: Bordered) -> Tensor:
        """The negative log-likelihood, but for the terms of the saturated model."""
        if not self.quadratic:
            return self.value(point) + (curvature.log_determinant() + RIDGE * (self.beta**2).sum(1)) / 2
        freedom = self.freedom()
        return (freedom * (1 + torch.log(4 * math.pi * self.value(point) / freedom)) + curvature.log_determinant()) / 2
