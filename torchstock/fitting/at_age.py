"""Results as tables of year by age."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchstock.engine.batched import to_numpy

if TYPE_CHECKING:
    from torchstock.fitting.model import Model

QUANTITIES = ("n", "f", "selection", "catch", "index")
ALL_FLEETS = ""
_NO_AGE = -1


class AgeTable(NamedTuple):
    """One of `QUANTITIES` as `values` [member, year, age].

    Attributes:
        part: the fleet or the stock that it is of, or `ALL_FLEETS`.
    """

    quantity: str
    part: str
    years: Sequence[float]
    ages: Sequence[int]
    values: Tensor


@torch.no_grad()
def expected_observations(model: Model) -> Tensor:
    """[member, observation], given the estimated states, on the scale of `observed`; NaN where there is no mean."""
    expected = torch.full_like(model.observed.expand(len(model), -1), torch.nan)
    for each in model.observations(model.theta.unpack()):
        density = each.density(model.observed)
        if hasattr(density, "expected"):
            expected[:, each.cells] = density.expected(model.member_states())
    return expected


def fitted_tables(model: Model, skipped: Sequence[str] = ()) -> Iterator[AgeTable]:
    """The fitted catches and indices of a model that observes their logs. A year's periods of catch are summed."""
    fitted = expected_observations(model).exp()
    table = model.observation_table().reset_index(drop=True)
    table = table[table["kind"].isin(QUANTITIES) & ~table["fleet"].isin(skipped)]
    for (quantity, fleet), rows in table.groupby(["kind", "fleet"], sort=False):
        yield _by_year_and_age(quantity, fleet, rows, fitted)


def _by_year_and_age(quantity: str, fleet: str, rows: pd.DataFrame, fitted: Tensor) -> AgeTable:
    """From one fleet's `rows` of the observation table, and all `fitted` values [member, observation]."""
    whole_years = np.floor(rows["year"]).astype(int)
    row_of_cell, years = pd.factorize(whole_years, sort=True)
    column_of_cell, ages = pd.factorize(rows["age"], sort=True)
    places = torch.as_tensor(row_of_cell * len(ages) + column_of_cell, device=fitted.device)
    own = fitted[:, rows.index.tolist()]
    # Cells of one year and age are summed, and a place without any stays NaN.
    empty = fitted.new_full((len(fitted), len(years) * len(ages)), torch.nan)
    values = empty.scatter_reduce(1, places.expand_as(own), own, "sum", include_self=False)
    return AgeTable(quantity, fleet, years.tolist(), ages.tolist(), values.unflatten(1, (len(years), -1)))


def frame_of(table: AgeTable, model: Model, has_estimates: np.ndarray) -> pd.DataFrame:
    """By member and year, with a column for each age. An index without ages has the one column "all"."""
    values = to_numpy(table.values.expand(len(model), -1, -1))
    values = np.where(has_estimates[:, None, None], values, np.nan)
    index = pd.MultiIndex.from_product([model.labels, table.years], names=["member", "year"])
    columns = pd.Index(["all" if age == _NO_AGE else age for age in table.ages], name="age")
    frame = pd.DataFrame(values.reshape(len(index), -1), index, columns)
    horizon = np.broadcast_to(to_numpy(model.horizon), len(model)).repeat(len(table.years))
    return frame[index.get_level_values("year") <= horizon]
