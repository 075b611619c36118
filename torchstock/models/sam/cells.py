"""Where each observation stands in SAM's `observed`: modelled biology, then fleets by year, then tags.

One-step residuals take the observations in this order, and so are conditional on all of the biology.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torchstock.data.stock import Stock
from torchstock.models.sam.biology_setup import observations_of
from torchstock.models.sam.design import Design


class Cells(NamedTuple):
    """The places [year, age] of each field's table and of each fleet, and that of the first row of tags."""

    fields: list[np.ndarray]
    fleets: list[np.ndarray]
    first_tag: int


def observation_cells(fleets: Sequence[tuple[list[int], list[int]]], first: int = 0) -> list[np.ndarray]:
    """For fleets with these years and ages, [year, age] places from `first` on, sorted by year, fleet and age."""
    year_of_cell = np.concatenate([np.repeat(years, len(ages)) for years, ages in fleets])
    order = np.argsort(year_of_cell, kind="stable")  # stable, so that fleets and ages keep their order within a year
    places = first + np.argsort(order)
    ends = np.cumsum([len(years) * len(ages) for years, ages in fleets])
    parts = np.split(places, ends[:-1])
    return [part.reshape(len(years), -1) for part, (years, _) in zip(parts, fleets, strict=True)]


def laid_out(stock: Stock, design: Design) -> tuple[np.ndarray, Cells]:
    """The observations, and their places."""
    tables = [observations_of(stock, field).to_numpy() for field in design.fields]
    field_cells = []
    count = 0
    for table in tables:
        field_cells.append(count + np.arange(table.size).reshape(table.shape))
        count += table.size

    fleet_cells = observation_cells([(fleet.years, fleet.ages) for fleet in design.fleets], count)
    for data, fleet in zip(stock.fleets, design.fleets, strict=True):
        columns = [data.ages.index(age) for age in fleet.ages]
        table = data.log_values()[:, columns]
        tables.append(table)
        count += table.size

    observed = np.empty(count)
    for cells, table in zip([*field_cells, *fleet_cells], tables, strict=True):
        observed[cells] = table
    if stock.tags is not None:
        observed = np.append(observed, stock.tags["recaptured"])
    return observed, Cells(field_cells, fleet_cells, count)
