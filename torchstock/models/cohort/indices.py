"""The survey indices of the classical models. Each age of each survey is a series of its own."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchstock.data.sam.groups import ages_phrase
from torchstock.data.stock import NO_AGE, Fleet, Stock
from torchstock.engine.batched import tensor_of
from torchstock.errors import InputError
from torchstock.models.cohort.base import AgeModel, cells_of

AGGREGATES = ("ssb", "tsb", "numbers")

Series = tuple[Fleet, int]
"""A survey, and one of its ages."""


def index_cells(stock: Stock, model: str) -> tuple[pd.DataFrame, list[Series]]:
    """The surveys' cells by year, each with the number of its `series`, and every series' fleet and age."""
    if not stock.surveys:
        raise InputError(f"{model} needs an index in the years of the catch")
    table = pd.concat([cells_of(fleet) for fleet in stock.surveys], ignore_index=True)
    table["series"] = table.groupby(["fleet", "age"], sort=False).ngroup()
    series = [(fleet, age) for fleet in stock.surveys for age in fleet.ages]
    return table.sort_values("year", kind="stable", ignore_index=True), series


def series_labels(series: Sequence[Series]) -> list[str]:
    return [f"{fleet.name}{ages_phrase([age])}" for fleet, age in series]


def _summed_ages(series: Sequence[Series], ages: list[int]) -> np.ndarray:
    """[age, series], 1 where the series counts that age: its own, and any older if it is a plus group."""
    own_age = np.array([age for _, age in series])
    is_pooled = np.array([(fleet.plus_group and age == fleet.ages[-1]) or age == NO_AGE for fleet, age in series])
    stock_age = np.array(ages)[:, None]
    is_counted = (stock_age == own_age) | (is_pooled & (stock_age > own_age))
    return is_counted.astype(float)


class Surveyed(AgeModel):
    """A model whose indices follow its numbers at each survey's time."""

    counted: Tensor
    survey_times: Tensor

    def use_series(self, series: Sequence[Series], times: Sequence[float], index_of: str) -> None:
        """`times` are fractions of the year, by series. `index_of` is what those without ages follow."""
        self.index_of = index_of
        self.aggregates = [(place, times[place]) for place, (_, age) in enumerate(series) if age == NO_AGE]
        self.register_buffer("counted", tensor_of(_summed_ages(series, self.ages)))
        self.register_buffer("survey_times", self.observed.new_tensor(times))

    def log_surveyed(self, log_n: Tensor, log_f: Tensor) -> Tensor:
        """[member, year, series], the log of what each series is proportional to."""
        z = log_f.exp() + self.population.natural_mortality
        alive = torch.exp(log_n[..., None] - z[..., None] * self.survey_times)
        logs = (alive * self.counted).sum(2).log()
        # An index without ages has a placeholder so far. It is spliced in, because autograd still needs `logs`.
        for place, time in self.aggregates:
            aggregate = self.aggregate(self.as_states(log_n, log_f), self.index_of, time)
            logs = torch.cat([logs[..., :place], aggregate[..., None], logs[..., place + 1 :]], 2)
        return logs
