"""The hidden Markov filter and smoother of one state on a grid of equal cells (Pedersen and others 2011, 2.2)."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchstock.engine.autodiff.densities import HALF_LOG_TWO_PI


@dataclass
class Grid:
    """x_t ~ N(step(x_{t−1}), process sd²) and y_t ~ N(x_t, observation sd²), from a flat start.

    Attributes:
        centres: [member, cell].
        transition: [member, from, to], the mass of each step in each cell.
        log_likelihood: [member, time, cell], zero where y is missing.
    """

    centres: Tensor
    transition: Tensor
    log_likelihood: Tensor

    @classmethod
    def of(
        cls,
        ends: Tensor,
        cells: int,
        step: Callable[[Tensor], Tensor],
        observed: Tensor,
        log_sds: tuple[Tensor, Tensor],
    ) -> Grid:
        """`ends` is [member, 2], `observed` [member, time], and the log sds, of process and observation, [member]."""
        log_process_sd, log_error_sd = (log_sd[:, None, None] for log_sd in log_sds)
        fractions = torch.linspace(0, 1, cells + 1, dtype=ends.dtype, device=ends.device)
        edges = (ends[:, :1] + ends.diff() * fractions).expand(len(log_process_sd), -1)
        centres = (edges[:, 1:] + edges[:, :-1]) / 2

        # The mass between two edges stays right even if the process sd is smaller than a cell.
        standard_edges = (edges[:, None] - step(centres)[:, :, None]) * torch.exp(-log_process_sd)
        transition = torch.special.ndtr(standard_edges).diff()

        seen = ~observed.isnan()[:, :, None]
        values = torch.where(seen, observed[:, :, None], 0.0)
        residual = (values - centres[:, None]) * torch.exp(-log_error_sd)
        log_likelihood = -(residual**2 / 2 + log_error_sd + HALF_LOG_TWO_PI)
        return cls(centres, transition, log_likelihood * seen)

    def _forwards(self) -> tuple[Tensor, list[Tensor], list[Tensor]]:
        """The negative log-likelihood, and each time's masses [member, cell] before and after its observation."""
        # Each time's likelihood is scaled to a peak of 1, so that it cannot underflow in every cell.
        peak = self.log_likelihood.detach().amax(2, keepdim=True)
        # A flat density of 1 puts the cell's width in each cell, which makes the objective that of the Laplace method.
        width = self.centres[:, 1:2] - self.centres[:, :1]
        predicted = [width.expand_as(self.centres)]
        filtered = []
        totals = []
        for likelihood in (self.log_likelihood - peak).exp().unbind(1):
            product = predicted[-1] * likelihood
            totals.append(product.sum(1, keepdim=True))
            filtered.append(product / totals[-1])
            predicted.append((filtered[-1][:, None] @ self.transition)[:, 0])
        nll = -torch.cat(totals, 1).log().sum(1) - peak.sum((1, 2))
        return nll, predicted, filtered

    def nll(self) -> Tensor:
        return self._forwards()[0]

    def smoothed(self) -> tuple[Tensor, Tensor]:
        """The mean and variance [member, time] of the state given all observations."""
        _, predicted, filtered = self._forwards()
        masses = [filtered[-1]]
        for time in reversed(range(len(filtered) - 1)):
            # By how much the later observations changed each of the next time's cells. One without mass stays so.
            ahead = predicted[time + 1]
            ratio = masses[-1] / ahead.clamp(min=torch.finfo(ahead.dtype).tiny)
            masses.append(filtered[time] * (self.transition @ ratio[..., None])[..., 0])
        mass = torch.stack(masses[::-1], 1)
        centres = self.centres[:, None]
        mean = (mass * centres).sum(2)
        variance = (mass * (centres - mean[..., None]) ** 2).sum(2)
        return mean, variance
