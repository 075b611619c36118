"""One model's simulated observations as another model's data."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchstock.engine.batched import to_numpy
from torchstock.errors import InputError
from torchstock.fitting.capabilities import HasKnownInputs
from torchstock.fitting.model import Model

CELL = ["fleet", "year", "age"]


def places_in(table: pd.DataFrame, wanted: pd.DataFrame) -> list[int]:
    """Of the wanted cells in the table; −1 for none."""
    return pd.MultiIndex.from_frame(table[CELL]).get_indexer(pd.MultiIndex.from_frame(wanted[CELL])).tolist()


def picked(values: Tensor, places: list[int]) -> Tensor:
    """Those columns, and NaN for −1."""
    return torch.nn.functional.pad(values, (0, 1), value=torch.nan)[:, places]


def _kept_by_fitter(fitter: Model) -> pd.Series:
    """The cells that need no simulated value: sums that the fitter makes itself, and biology that it models."""
    table = fitter.observation_table()
    summed = fitter.summed_fleets if isinstance(fitter, HasKnownInputs) else ()
    return table["fleet"].isin(summed) | (table["kind"] == "biology")


def matching_cells(source: Model, fitter: Model) -> list[list[int]]:
    """[addend, cell]: the places of the fitter's observations. Its only catch fleet is the sum of several."""
    table = source.observation_table()
    wanted = fitter.observation_table()
    catch_fleets = table["fleet"][table["kind"] == "catch"].unique()
    is_catch = (wanted["kind"] == "catch").to_numpy()
    places = np.array([places_in(table, wanted)])
    if len(catch_fleets) > 1 and wanted["fleet"][is_catch].nunique() == 1:
        by_fleet = np.array([places_in(table, wanted.assign(fleet=name)) for name in catch_fleets])
        # Any other observation is a sum of one.
        alone = np.full_like(by_fleet, -1)
        alone[0] = places[0]
        places = np.where(is_catch, by_fleet, alone)
    needed = np.isfinite(to_numpy(fitter.observed)[0]) & ~_kept_by_fitter(fitter)
    lacking = wanted[(places < 0).all(0) & needed]
    if len(lacking):
        fleet, year, age = lacking[CELL].iloc[0]
        problem = f"the operating model does not simulate {fleet} in {year} at age {age}"
        raise InputError(f"{problem}; give both the same fleets")
    return places.tolist()


def with_data_of(source: Model, fitter: Model) -> Model:
    """A member of the single `fitter` for each row of the source's observations, missing where its own are."""
    observed, *others = (picked(source.observed, each) for each in matching_cells(source, fitter))
    for other in others:
        # The observations are logs. A missing addend counts as none, unless all are missing.
        total = torch.where(observed.isnan(), other, torch.logaddexp(observed, other))
        observed = torch.where(other.isnan(), observed, total)
    kept = observed.new_tensor(_kept_by_fitter(fitter).tolist()) > 0
    stays = fitter.observed.isnan() | (kept & observed.isnan())
    observed = torch.where(stays, fitter.observed, observed)
    model = fitter.select([0] * len(observed)).with_observed(observed)
    model = _with_biology_of(source, model)
    return model.with_inputs_of(source) if isinstance(model, HasKnownInputs) else model


def _with_biology_of(source: Any, fitter: Any) -> Model:
    """Where the source simulates weights, maturity or M, a fitter by age takes those tables as its known ones."""
    tables = source.modelled_tables() if hasattr(source, "modelled_tables") else {}
    if not tables or not hasattr(fitter, "population"):
        return fitter
    if not set(fitter.years) <= set(source.years) or fitter.ages != source.ages:
        raise InputError("to pass on simulated biology, the operating model must cover the other's years and ages")
    tables = {key: table for key, table in tables.items() if key not in fitter.population.fields}
    rows = [source.years.index(year) for year in fitter.years]
    known = fitter.population.with_known({key: table[:, rows] for key, table in tables.items()})
    return fitter.replace({f"population.{name}": table for name, table in known.items()})
