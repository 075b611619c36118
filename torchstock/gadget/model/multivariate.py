"""Catch distributions with multivariate normal or logistic errors, whose sizes may be switches.

They follow what Gadget computes. Its user guide has other constants, and other variances for mvn.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchstock.gadget.files.definition import Component
from torchstock.gadget.model.component_data import FinishedRun
from torchstock.gadget.model.components import Distribution
from torchstock.gadget.model.consumption import Preys
from torchstock.gadget.model.frame import Frame
from torchstock.gadget.model.scores import IMPOSSIBLE, proportions
from torchstock.gadget.model.values import ZERO


class CatchAndErrors(NamedTuple):
    """The catch [member, time, area, age, length], and sigma and then each param [member or 1, parameter]."""

    catch: Tensor
    parameters: Tensor


def covariance(sigma: Tensor, coefficients: Tensor, size: int) -> Tensor:
    """Σ [member, length, length] of an autoregression along the lengths, with the coefficients c [member, lag].

    Below the diagonal, Σ[i, j] = sum over l of c[l] Σ[i − l, j]. On it, Gadget takes that sum twice, and adds σ².
    """
    variance = sigma[:, None, None] ** 2
    matrix = variance
    for row in range(1, size):
        lags = min(row, coefficients.shape[1])
        # Of the rows before this one, in their order.
        factors = coefficients[:, None, :lags].flip(2)
        below = factors @ matrix[:, row - lags :]
        diagonal = 2 * below[:, :, row - lags :] @ factors.mT + variance
        matrix = torch.cat([torch.cat([matrix, below.mT], 2), torch.cat([below, diagonal], 2)], 1)
    return matrix


def _normal(observed: Tensor, modelled: Tensor, parameters: Tensor) -> Tensor:
    """[member, time]: for each area, log |Σ| and each age's dᵀ Σ⁻¹ d, where d are the differences of proportions."""
    _, times, areas, _, lengths = modelled.shape
    sigma = parameters[:, 0]
    coefficients = parameters[:, 1:] - 1  # in Gadget's files, a param of 1 stands for no correlation
    matrix = covariance(sigma, coefficients, lengths)
    # An impossible matrix is replaced before the factor that counts, whose derivative would otherwise be NaN.
    is_possible = (torch.linalg.cholesky_ex(matrix.detach()).info == 0) & (coefficients.abs() <= 1).all(1)
    identity = torch.eye(lengths, dtype=matrix.dtype, device=matrix.device)
    factor = torch.linalg.cholesky_ex(torch.where(is_possible[:, None, None], matrix, identity)).L
    differences = proportions(observed, (3, 4)) - proportions(modelled, (3, 4))
    whitened = torch.linalg.solve_triangular(factor, differences.flatten(1, 3).mT, upper=False)
    squares = (whitened**2).sum(1).unflatten(1, (times, -1)).sum(2)
    log_determinant = 2 * factor.diagonal(dim1=1, dim2=2).log().sum(1, keepdim=True)
    return torch.where(is_possible[:, None], squares + areas * log_determinant, IMPOSSIBLE)


def _logistic(observed: Tensor, modelled: Tensor, parameters: Tensor) -> Tensor:
    """[member, time]: Σ τ² / σ² + (L − 1) log σ, where τ are each age's centred log ratios of proportions."""
    log_ratios = (proportions(observed, (4,)) + ZERO).log() - (proportions(modelled, (4,)) + ZERO).log()
    tau = log_ratios - log_ratios.mean(4, keepdim=True)
    is_possible = parameters >= ZERO
    sigma = torch.where(is_possible, parameters, 1.0)
    score = (tau**2).sum((2, 3, 4)) / sigma**2 + (modelled.shape[4] - 1) * sigma.log()
    return torch.where(is_possible, score, IMPOSSIBLE)


class Multivariate(Distribution):
    def __init__(self, frame: Frame, preys: Preys, component: Component) -> None:
        super().__init__(frame, preys, component)
        self.is_normal = self.function == "mvn"
        count = len(component.parameters)
        if count == 0 or (count > 1 and not self.is_normal):
            raise component.error(f"{self.name} needs sigma as its parameters, and for mvn then a param for each lag")
        self.axes = (3, 4) if self.is_normal else (4,)
        self.errors = frame.values(list(component.parameters), component)
        if not self.is_normal and (zeros := int((self.table == 0).sum())):
            remedy = "which outweigh the rest; use wider groups"
            frame.notes.append(f"{self.name} has {zeros} cell(s) of 0, taken as a proportion of {ZERO:g}, {remedy}.")

    def modelled(self, outcome: FinishedRun) -> Any:
        return CatchAndErrors(super().modelled(outcome), self.errors(outcome.run.switches))

    def distances(self, observed: Tensor, modelled: Any, counts: Tensor) -> Tensor:
        score = _normal if self.is_normal else _logistic
        return score(observed, *modelled)[:, :, None, None, None]

    def expected(self, observed: Tensor, modelled: Any, counts: Tensor) -> Tensor:
        return super().expected(observed, modelled.catch, counts)
