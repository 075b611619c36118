"""The ages over which F is averaged."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from torchstock.data.axes import span
from torchstock.data.settings import Origin
from torchstock.data.stock import Stock

_NO_CATCH = 1e-300  # so that the ages have shares even if nothing was caught


def fbar_ages(stock: Stock, fished: set[int], given: Any, origin: Origin) -> list[int]:
    """From the first and last age, or by default the ages that hold the middle half of the catch in weight."""
    if given is None:
        return _middle_half(stock, fished)
    is_pair = isinstance(given, list | tuple) and len(given) == 2
    if is_pair and all(isinstance(age, int | np.integer) and age in stock.ages for age in given):
        ages = list(range(given[0], given[1] + 1))
        if fished & set(ages):
            return ages
    raise origin.error("fbar", f"is {given}; give a first and last age that take in some of {span(list(fished))}")


def _middle_half(stock: Stock, fished: set[int]) -> list[int]:
    by_fleet = [(fleet.values.clip(lower=0) * fleet.catch_weight).sum() for fleet in stock.catches]
    tonnes = pd.concat(by_fleet, axis=1).sum(axis=1)
    tonnes = tonnes.reindex(stock.ages, fill_value=0).clip(lower=_NO_CATCH)
    tonnes = tonnes.where(tonnes.index.isin(fished), 0.0)
    cumulative = tonnes.cumsum().to_numpy()
    first, last = np.searchsorted(cumulative / cumulative[-1], [0.25, 0.75])
    return stock.ages[first : last + 1]
