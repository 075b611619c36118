"""A mixture of normal length distributions, one for each age (Kvist 1999, equations 4.1 and 4.2)."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.special import log_ndtr

from torchstock.engine.autodiff.densities import Density
from torchstock.engine.autodiff.terms import Expression
from torchstock.engine.parameters import Parameter
from torchstock.errors import InputError
from torchstock.fitting.capabilities import HasQualifiedObjective

_ADVICE = "age more fish, or pool the oldest ages"


def _by_class(counts: pd.Series | pd.DataFrame, lower: np.ndarray) -> np.ndarray:
    """Summed within each length class, and zero in a class without fish."""
    return counts.groupby(level=0).sum().reindex(lower, fill_value=0).to_numpy(float)


def _parameters(
    measured: np.ndarray, aged: np.ndarray, lower: np.ndarray, width: float, ages: list[Any]
) -> dict[str, Parameter]:
    """The start is the age-length key, raised to the measured fish."""
    # Half a fish more in each class keeps an age whose lengths were never measured.
    raising = (measured + 0.5) / aged.sum(1).clip(1)
    raised = aged * raising[:, None]
    numbers = raised.sum(0)
    middles = lower[:, None] + width / 2
    means = (raised * middles).sum(0) / numbers
    variances = (raised * (middles - means) ** 2).sum(0) / numbers
    sds = np.sqrt(variances + width**2 / 4)  # above zero even for an age that lies within one class

    def declared(starts: np.ndarray, meaning: str, own_ages: list[Any]) -> Parameter:
        meanings = [f"{meaning}, age {age}" for age in own_ages]
        return Parameter(np.log(starts).tolist(), meanings=meanings, advice=_ADVICE)

    return {
        "log_odds": declared(numbers[1:] / numbers[0], "log numbers over the youngest age's", ages[1:]),
        "log_mean": declared(means, "log mean length", ages),
        "log_sd": declared(sds, "log sd of length", ages),
    }


class LengthMixture(HasQualifiedObjective, family="length-mixture"):
    """The measured fish inform f(l) = Σ p_a f_a(l), and the aged ones P(a | l), so they may be stratified by length.

    Its series `share`, `mean_length` and `length_sd` are by age, which stands in the column `year`.

    Args:
        measured: the numbers of a random sample by length class, whose lower edges are the index.
        aged: [length class, age], the numbers of aged fish.
        width: of the classes; by default the least step between them.
    """

    yearly_quantities = ("log_share", "log_mean_length", "log_length_sd")
    measured: Tensor
    aged: Tensor
    edges: Tensor

    def __init__(self, measured: pd.Series, aged: pd.DataFrame, *, width: float | None = None) -> None:
        if not (isinstance(measured, pd.Series) and isinstance(aged, pd.DataFrame) and aged.shape[1] > 1):
            raise InputError("a mixture takes a Series by length, and a DataFrame by length with two ages or more")
        lower = np.union1d(measured.index, aged.index).astype(float)
        counts = _by_class(measured, lower)
        key = _by_class(aged, lower)
        has_negative = (counts < 0).any() or (key < 0).any()
        lacks_fish = not counts.sum() or not key.sum(0).all()
        if has_negative or lacks_fish or len(lower) < 3:
            raise InputError("a mixture needs counts of 0 or more in 3 classes or more, and some fish of every age")
        if width is None:
            width = float(np.diff(lower).min())

        ages = aged.columns.tolist()
        arrays = {"measured": counts, "aged": key, "edges": np.column_stack([lower, lower + width])}
        data = {name: torch.tensor(array)[None] for name, array in arrays.items()}
        super().__init__(_parameters(counts, key, lower, width, ages), None, data, ages)

    def _log_joint(self, theta: dict[str, Tensor]) -> Tensor:
        """log p_a P(class | a) as [member, class, age]."""
        mean = theta["log_mean"].exp()[:, None, None]
        sd = theta["log_sd"].exp()[:, None, None]
        low, high = ((self.edges[..., None] - mean) / sd).unbind(2)
        # Mirrored into the lower tail, where the difference keeps its digits.
        near = log_ndtr(torch.minimum(high, -low))
        far = log_ndtr(torch.minimum(low, -high))
        return self._log_shares(theta)[:, None] + near + torch.log(-torch.expm1(far - near))

    @staticmethod
    def _log_shares(theta: dict[str, Tensor]) -> Tensor:
        return pad(theta["log_odds"], (1, 0)).log_softmax(1)

    def terms(self, theta: dict[str, Tensor]) -> Sequence[Density]:
        joint = self._log_joint(theta)
        log_length = joint.logsumexp(2)
        log_age_given_length = joint.log_softmax(2)
        return [-self.measured * log_length, -self.aged * log_age_given_length]

    def scored_observations(self) -> Tensor:
        counts = torch.cat([self.measured.expand(len(self), -1), self.aged.flatten(1).expand(len(self), -1)], 1)
        return torch.where(counts > 0, counts, torch.nan)

    def derived(self, theta: dict[str, Tensor]) -> Mapping[str, Expression]:
        return {
            "log_share": self._log_shares(theta),
            "log_mean_length": theta["log_mean"],
            "log_length_sd": theta["log_sd"],
        }

    def structure(self) -> dict[str, Any]:
        return {"ages": self.years, "classes": self.measured.shape[1]}

    @classmethod
    def restore(cls, structure: dict[str, Any], tensors: Mapping[str, Tensor]) -> Self:
        classes = range(1, structure["classes"] + 1)
        return cls(pd.Series(1.0, classes), pd.DataFrame(1.0, classes, structure["ages"]))
