"""Observation errors that are not a fixed normal: sds that follow the states, heavy tails, and logistic-normal ages.

Under the Laplace approximation a missing value can then not simply be deleted. As in SAM, it is an extra latent value.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchstock.engine.autodiff.densities import HALF_LOG_TWO_PI
from torchstock.engine.autodiff.terms import Expression, Latent, Term
from torchstock.engine.autodiff.whitened import Whitened, columns_of
from torchstock.fitting.model import Observed
from torchstock.models.age.equations import log_total


def _unused(extra: Tensor, idle: Tensor) -> Tensor:
    """A standard normal density, which integrates to 1 and so adds nothing."""
    return idle * (extra**2 / 2 + HALF_LOG_TWO_PI)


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
        return _Errors(self, observed[:, self.cells])


class _Errors:
    def __init__(self, fleet: Unusual, data: Tensor) -> None:
        self.fleet, self.seen, count = fleet, ~data.isnan(), data.shape[2]
        # A mask cuts a fleet off from some cell on, and takes the missing values from that year on with it.
        masked = ~self.seen & ~fleet.absent
        lost = (masked.any(2, keepdim=True).cumsum(1) > 0) | ~self.seen.flatten(1).any(1)[:, None, None]
        self.filled = (fleet.absent & ~lost).to(data)
        active, value = self.seen + self.filled, torch.where(self.seen, data, 0.0)
        values: Expression = value if fleet.extras is None else Term(torch.addcmul, value, self.filled, fleet.extras)
        if fleet.log_sd_total is None:
            ordered = active if fleet.correlation is None else active.cumprod(2)
            self.parts = [Whitened(values, fleet.mean, fleet.log_sd, fleet.correlation, [fleet.tail] * count, ordered)]
            return
        logs, whole = [columns_of(each, count) for each in (values, fleet.mean)], active.prod(2, keepdim=True)
        ratios = [[Term(torch.sub, each, ages[-1]) for each in ages[:-1]] for ages in logs]
        correlation = None if fleet.correlation is None else fleet.correlation[..., :-1, :-1]
        self.parts = [
            Whitened(ratios[0], ratios[1], fleet.log_sd[..., :-1], correlation, [fleet.tail] * (count - 1), whole),
            Whitened(Term(log_total, logs[0]), Term(log_total, logs[1]), fleet.log_sd_total, None, [0.0], whole),
        ]

    def terms(self) -> Iterator[Term | Tensor]:
        for part in self.parts:
            yield from part.terms()
        if self.fleet.extras is not None:
            yield Term(_unused, self.fleet.extras, 1 - self.filled)

    def _log_numbers(self, parts: list[Tensor]) -> Tensor:
        if len(parts) == 1:
            return parts[0]
        return torch.nn.functional.pad(parts[0], (0, 1)).log_softmax(2) + parts[1]

    def expected(self, states: Tensor) -> Tensor:
        return self._log_numbers([part.expected(states) for part in self.parts])

    def draw(self, states: Tensor, noise: Tensor) -> Tensor:
        noises = noise.split([len(part.tails) for part in self.parts], 2)
        drawn = self._log_numbers([part.draw(states, own) for part, own in zip(self.parts, noises, strict=True)])
        return torch.where(self.seen, drawn, torch.nan)

    def standardised(self, states: Tensor) -> Tensor:
        return torch.where(self.seen, torch.cat([part.standardised(states) for part in self.parts], 2), torch.nan)
