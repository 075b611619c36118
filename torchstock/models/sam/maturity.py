"""Observed proportions mature: beta about the field's m, with shapes m k and (1 − m) k."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy
import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from torchstock.engine.autodiff.terms import Expression, Term, evaluate
from torchstock.engine.batched import to_numpy
from torchstock.fitting.model import Observed
from torchstock.models.age.equations import logistic

_LARGEST_PRECISION = 1000.0  # k
_MARGIN = 5e-7  # by which SAM moves 0 and 1 inwards, so that they have a density
_SMALLEST_TAIL = 1e-15  # keeps a residual finite


def squeezed_logit(proportion: np.ndarray) -> np.ndarray:
    """A proportion as the model's `observed` holds it."""
    return scipy.special.logit(_MARGIN + (1 - 2 * _MARGIN) * proportion)


def proportion_of(logit: Tensor) -> Tensor:
    """The inverse of `squeezed_logit`."""
    return ((logit.sigmoid() - _MARGIN) / (1 - 2 * _MARGIN)).clamp(0, 1)


def _surprise(logit: Tensor, precision: Tensor, log_mature: Tensor, log_immature: Tensor, seen: Tensor) -> Tensor:
    mature = precision * logistic(logit)
    immature = precision * logistic(-logit)
    log_beta = torch.lgamma(mature) + torch.lgamma(immature) - torch.lgamma(precision)
    return seen * (log_beta - (mature - 1) * log_mature - (immature - 1) * log_immature)


@dataclass
class _Beta:
    """`observed` [member, year, age] are logits, and NaN where missing."""

    logit: Expression
    precision: Tensor
    observed: Tensor

    def terms(self) -> Iterator[Term | Tensor]:
        seen = ~self.observed.isnan()
        value = torch.where(seen, self.observed, 0.0)
        yield Term(_surprise, self.logit, self.precision, logsigmoid(value), logsigmoid(-value), seen.to(value))

    def _shapes(self, states: Tensor) -> tuple[np.ndarray, np.ndarray]:
        logit = evaluate(self.logit, states)
        mature = self.precision * logit.sigmoid()
        immature = self.precision * (-logit).sigmoid()
        return to_numpy(mature), to_numpy(immature)

    def expected(self, states: Tensor) -> Tensor:
        return evaluate(self.logit, states)

    def draw(self, states: Tensor, noise: Tensor) -> Tensor:
        # By the quantile function, so that a draw depends on its own cell's noise alone.
        chance = scipy.special.ndtr(to_numpy(noise))
        drawn = scipy.special.betaincinv(*self._shapes(states), chance)
        logit = scipy.special.logit(drawn.clip(_MARGIN, 1 - _MARGIN))
        return torch.where(self.observed.isnan(), torch.nan, noise.new_tensor(logit))

    def standardised(self, states: Tensor) -> Tensor:
        """The noise from which `draw` would give the data."""
        chance = scipy.special.betainc(*self._shapes(states), to_numpy(self.observed.sigmoid()))
        chance = chance.clip(_SMALLEST_TAIL, 1 - _SMALLEST_TAIL)
        return states.new_tensor(scipy.special.ndtri(chance))


class Proportions(Observed):
    """`mean` is the logit of m, and `log_sd` holds SAM's logSdMO, which is the logit of k / 1000."""

    def density(self, observed: Tensor) -> Any:
        assert not isinstance(self.mean, list)
        precision = _LARGEST_PRECISION * self.log_sd.sigmoid()
        return _Beta(self.mean, precision, observed[:, self.cells])
