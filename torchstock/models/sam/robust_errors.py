"""Observation errors that are not a fixed normal: sds that follow the states, heavy tails, and logistic-normal ages.

Under the Laplace approximation a missing value can then not simply be deleted. As in SAM, it is an extra latent value.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchstock.engine.autodiff.densities import HALF_LOG_TWO_PI
from torchstock.engine.autodiff.terms import Expression, Latent, Term
from torchstock.engine.autodiff.whitened import Whitened, columns_of
from torchstock.engine.batched import columns_at
from torchstock.fitting.model import Observed
from torchstock.models.age.equations import log_total


def _unused(extra: Tensor, idle: Tensor) -> Tensor:
    """A standard normal density, which integrates to 1 and so adds nothing."""
    return idle * (extra**2 / 2 + HALF_LOG_TWO_PI)


def _over_oldest(log_numbers: Sequence[Expression]) -> list[Expression]:
    """The log ratio of each younger age to the oldest."""
    return [Term(torch.sub, each, log_numbers[-1]) for each in log_numbers[:-1]]


@dataclass(kw_only=True)
class Unusual(Observed):
    """`log_sd` and `correlation` are as `Whitened` takes them.

    Attributes:
        absent: [member, year, age], what was missing in the stock's own data. Any other gap is a study's mask.
        extras: the latent values that stand in for those, if there are any.
        log_sd_total: [member], of the log total under the additive logistic normal; None for the lognormal.
    """

    log_sd: Any
    correlation: Any
    tail: float
    absent: Tensor
    extras: Latent | None
    log_sd_total: Tensor | None

    def density(self, observed: Tensor) -> Any:
        return _Errors(self, columns_at(observed, self.cells))


class _Errors:
    """The density of one fleet's `data` [member, year, age].

    Attributes:
        seen: where there is an observation.
        filled: 1 where a latent extra stands in for one, and otherwise 0.
        parts: the densities of the log numbers, or of the log ratios and of the log total.
    """

    def __init__(self, fleet: Unusual, data: Tensor) -> None:
        self.fleet = fleet
        self.seen = ~data.isnan()
        self.filled = (fleet.absent & ~self._lost()).to(data)
        active = self.seen + self.filled
        values: Expression = torch.where(self.seen, data, 0.0)
        if fleet.extras is not None:
            values = Term(torch.addcmul, values, self.filled, fleet.extras)
        if fleet.log_sd_total is None:
            self.parts = self._lognormal(values, active)
        else:
            self.parts = self._logistic_normal(values, active, fleet.log_sd_total)

    def _lost(self) -> Tensor:
        """[member, year, 1]. A mask cuts a fleet off from some cell on, and takes that year's missing values too."""
        masked = ~self.seen & ~self.fleet.absent
        is_cut_off = masked.any(2, keepdim=True).cumsum(1) > 0
        is_left_out = ~self.seen.flatten(1).any(1)
        return is_cut_off | is_left_out[:, None, None]

    def _lognormal(self, values: Expression, active: Tensor) -> list[Whitened]:
        fleet = self.fleet
        if fleet.correlation is not None:
            # A correlated error is whitened by those of the younger ages, so it needs all of them.
            active = active.cumprod(2)
        tails = [fleet.tail] * active.shape[2]
        return [Whitened(values, fleet.mean, fleet.log_sd, fleet.correlation, tails, active)]

    def _logistic_normal(self, values: Expression, active: Tensor, log_sd_total: Tensor) -> list[Whitened]:
        fleet = self.fleet
        age_count = active.shape[2]
        observed = columns_of(values, age_count)
        expected = columns_of(fleet.mean, age_count)
        # Proportions and a total exist only in a year that has every age.
        whole = active.prod(2, keepdim=True)
        correlation = None if fleet.correlation is None else fleet.correlation[..., :-1, :-1]
        tails = [fleet.tail] * (age_count - 1)
        log_sd = fleet.log_sd[..., :-1]
        ratios = Whitened(_over_oldest(observed), _over_oldest(expected), log_sd, correlation, tails, whole)
        total = Whitened(Term(log_total, observed), Term(log_total, expected), log_sd_total, None, [0.0], whole)
        return [ratios, total]

    def terms(self) -> Iterator[Term | Tensor]:
        for part in self.parts:
            yield from part.terms()
        if self.fleet.extras is not None:
            yield Term(_unused, self.fleet.extras, 1 - self.filled)

    def _log_numbers(self, parts: list[Tensor]) -> Tensor:
        if len(parts) == 1:
            return parts[0]
        log_ratios, log_sum = parts
        log_proportions = torch.nn.functional.pad(log_ratios, (0, 1)).log_softmax(2)
        return log_proportions + log_sum

    def expected(self, states: Tensor) -> Tensor:
        return self._log_numbers([part.expected(states) for part in self.parts])

    def draw(self, states: Tensor, noise: Tensor) -> Tensor:
        noises = noise.split([len(part.tails) for part in self.parts], 2)
        drawn = self._log_numbers([part.draw(states, own) for part, own in zip(self.parts, noises, strict=True)])
        return torch.where(self.seen, drawn, torch.nan)

    def standardised(self, states: Tensor) -> Tensor:
        residuals = torch.cat([part.standardised(states) for part in self.parts], 2)
        return torch.where(self.seen, residuals, torch.nan)
