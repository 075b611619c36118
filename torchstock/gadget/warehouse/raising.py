"""From the fish that were measured, and the fewer that were examined, to all of them by length and category."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from torchstock.errors import InputError
from torchstock.gadget.warehouse.tallies import Bins, SampledCells, Tally, nearest_filled, quotient


class Sought(NamedTuple):
    """What a component wants to know of the fish.

    Attributes:
        quantities: each is a column of the fish and its power, such as ("length", 2). ("count", 0) is always one.
        categories: how many there are, or 0 if only the lengths matter.
        per_effort: whether each haul's fish are divided by its effort.
    """

    quantities: list[tuple[str, int]]
    categories: int
    per_effort: bool


NUMBER = ("count", 0)


def with_masses(fish: pd.DataFrame, examined: pd.DataFrame) -> tuple[pd.DataFrame, str]:
    """With the `mass` of each: its weight, or else a l^b as fitted to the logs of those that were weighed."""
    if fish["weight"].notna().all():
        return fish.assign(mass=fish["weight"]), ""
    weighed = examined.dropna(subset="weight")
    if weighed["length"].nunique() < 2:
        raise InputError("an index of biomass needs the weights of fish of two lengths or more; add them")
    power, log_factor = np.polyfit(np.log(weighed["length"]), np.log(weighed["weight"]), 1, w=weighed["count"] ** 0.5)
    # The line through the logs gives the median. This makes it give the mean.
    errors = weighed["weight"] / (np.exp(log_factor) * weighed["length"] ** power)
    factor = np.exp(log_factor) * np.average(errors, weights=weighed["count"])
    note = f"a fish that was not weighed is taken as {factor:.4g} l^{power:.4g} kg"
    return fish.assign(mass=fish["weight"].fillna(factor * fish["length"] ** power)), note


class Raising:
    """All arrays are [time, area, bin, category]. The `examined` fish are those with a `category`."""

    def __init__(
        self,
        measured: pd.DataFrame,
        examined: pd.DataFrame,
        cells: SampledCells,
        bins: Bins,
        sought: Sought,
        stratified: bool,
    ) -> None:
        self.cells = cells
        self.bins = bins
        self.sought = sought
        self.stratified = stratified
        measured = self._in_cells(measured.assign(category=0))
        examined = self._in_cells(examined)
        self.measured = {}
        self.examined = {}
        for quantity in sought.quantities:
            column, power = quantity
            self.measured[quantity] = self._tally(measured, measured["counts_for"] * measured[column] ** power, 1)
            if sought.categories:
                # In a key, every examined fish counts alike.
                counts = examined["count"] if stratified else examined["counts_for"]
                self.examined[quantity] = self._tally(examined, counts * examined[column] ** power, sought.categories)
        self.sample_sizes = self._tally(examined, examined["count"], max(sought.categories, 1))

    def _in_cells(self, fish: pd.DataFrame) -> pd.DataFrame:
        fish = fish.assign(bin=self.bins.of(fish["length"])).merge(self.cells.pairs, on="haul")
        counts_for = fish["count"] * fish["share"]
        return fish.assign(counts_for=counts_for / fish["effort"] if self.sought.per_effort else counts_for)

    def _tally(self, fish: pd.DataFrame, values: pd.Series, categories: int) -> Tally:
        return Tally(fish, values, (*self.cells.shape, len(self.bins.lower), categories), self.cells.hauls)

    def _by_key(self, quantity: tuple[str, int], weights: np.ndarray) -> np.ndarray:
        """Each centimetre's fish are shared out as its examined ones are, or those of the nearest that has any."""
        numbers = self.bins.by_centimetre(self.examined[NUMBER](weights))
        totals = numbers.sum(3, keepdims=True)
        # Only examined fish have weights of their own. Lengths are better known from the measured ones.
        is_of_examined = quantity[0] == "weight"
        sums = self.bins.by_centimetre(self.examined[quantity](weights)) if is_of_examined else numbers
        sources = nearest_filled(totals[..., 0] > 0)[:, :, self.bins.centimetres, None]
        key = np.take_along_axis(quotient(sums, totals), sources, 2)
        return self.measured[NUMBER if is_of_examined else quantity](weights) * key

    def __call__(self, quantity: tuple[str, int], weights: np.ndarray) -> np.ndarray:
        """Its sum over all the fish that were caught, for these weights [haul]."""
        if not self.sought.categories:
            return self.measured[quantity](weights)
        if self.stratified:
            return self._by_key(quantity, weights)
        caught = self.measured[NUMBER](weights).sum((2, 3), keepdims=True)
        examined = self.examined[NUMBER](weights).sum((2, 3), keepdims=True)
        return self.examined[quantity](weights) * quotient(caught, examined)

    def borrowed_share(self) -> float:
        """Of the fish in cells with a key, those whose own centimetre has no examined fish."""
        if not (self.stratified and self.sought.categories):
            return 0.0
        ones = np.ones(self.cells.hauls)
        examined = self.bins.by_centimetre(self.sample_sizes(ones)).sum(3)
        caught = self.bins.by_centimetre(self.measured[NUMBER](ones))[..., 0] * examined.any(2, keepdims=True)
        return float(quotient(caught[examined == 0].sum(), caught.sum()))
