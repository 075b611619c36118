"""The data of a stock or of a fit as plain tables, whatever the family."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from torchstock.data.axes import NO_AGE
from torchstock.data.fleet import is_index
from torchstock.data.stock import Stock
from torchstock.engine.batched import to_numpy
from torchstock.errors import InputError
from torchstock.fitting.at_age import expected_observations
from torchstock.fitting.model import Model
from torchstock.fitting.result import Fit
from torchstock.models.biomass.base import BiomassModel
from torchstock.models.cohort.backwards import Backwards
from torchstock.models.cohort.base import AgeModel
from torchstock.models.cohort.sde import CohortSDE
from torchstock.models.mixed.model import SPLIT, MixedStock
from torchstock.models.sam import tagging
from torchstock.models.sam.model import SAM

COLUMNS = ["fleet", "kind", "year", "age", "value", "is_plus_group"]
_WHOLE_YEAR = 1e-6


def single_model(fit: Fit, purpose: str) -> Any:
    if len(fit) != 1:
        raise InputError(f"{purpose} is of a single member; pick one, as in fit[0]")
    return fit.internal.batches[0].model


def is_logged(model: Model, cells: pd.DataFrame) -> pd.Series:
    """For rows of its observation table, whether `observed` is known to hold the log of a catch or an index."""
    has_logs = isinstance(model, SAM | MixedStock | CohortSDE | BiomassModel)
    has_logs |= isinstance(model, AgeModel) and model.observes_logs
    others = [SPLIT] if isinstance(model, MixedStock) else [tagging.FLEET] if hasattr(model, "tagging") else []
    return cells["kind"].isin(["catch", "index", "effort"]) & ~cells["fleet"].isin(others) & has_logs


def fitted_values(fit: Fit) -> pd.DataFrame:
    """Each observation and its expected value given the estimated states, on the scale of the model's `observed`."""
    model = single_model(fit, "the fit to the data")
    table = model.observation_table()
    expected = expected_observations(model)
    table = table.assign(observed=to_numpy(model.observed)[0], expected=to_numpy(expected)[0])
    return table[np.isfinite(table["expected"])]


def catches_and_indices(source: Stock | Fit) -> pd.DataFrame:
    """`COLUMNS`, with the values on their natural scale and NaN where they are missing."""
    if isinstance(source, Stock):
        return _of_stock(source)
    model = single_model(source, "a plot of the data")
    table = model.observation_table().assign(value=to_numpy(model.observed)[0])
    table = table[is_logged(model, table)]
    table = table.assign(value=np.exp(table["value"]))
    known = _known_catch(source, model)
    if known is not None and "catch" not in table["kind"].to_numpy():
        table = pd.concat([known, table], ignore_index=True) if len(table) else known
    if table.empty:
        raise InputError(f"the data of {model.family} are not known to be catches and indices")
    return table.assign(is_plus_group=_is_plus_group(model, table))[COLUMNS]


def _long(wide: pd.DataFrame, fleet: str, kind: str) -> pd.DataFrame:
    table = wide.where(wide > 0).rename_axis(index="year").reset_index().melt("year", var_name="age")
    return table.astype({"age": int}).assign(fleet=fleet, kind=kind)


def _of_stock(stock: Stock) -> pd.DataFrame:
    parts = []
    for fleet in stock.fleets:
        table = _long(fleet.values, fleet.name, "index" if is_index(fleet) else "catch")
        # Unless a configuration says otherwise, the stock's oldest age holds all older ones.
        oldest = fleet.ages[-1] if fleet.plus_group else stock.ages[-1]
        parts.append(table.assign(is_plus_group=table["age"] == oldest))
    return pd.concat(parts, ignore_index=True)[COLUMNS]


def _known_catch(fit: Fit, model: Model) -> pd.DataFrame | None:
    """Of a model that takes the catch as exact, so that it is no observation."""
    if isinstance(model, Backwards):
        return _long(fit.at_age("catch"), "catch", "catch")
    if isinstance(model, BiomassModel) and "catch" in dict(model.named_buffers()):
        values = to_numpy(model.get_buffer("catch"))[0]
        return _long(pd.DataFrame({NO_AGE: values}, model.years[: len(values)]), "catch", "catch")
    return None


def _is_plus_group(model: Any, table: pd.DataFrame) -> pd.Series:
    is_last = (table["age"] == table.groupby("fleet")["age"].transform("max")) & (table["age"] != NO_AGE)
    if isinstance(model, SAM):
        return is_last & table["fleet"].isin([fleet.name for fleet in model.design.fleets if fleet.plus_group])
    return is_last & (table["age"] == table["age"].max()) & bool(getattr(model, "plus_group", True))


def reported_catches(stock: Stock) -> dict[str, pd.Series]:
    """By year, numbers times weights as they were given: "Catches", and "Landings" and "Discards" if they are known.

    A missing cell counts as zero.
    """
    caught = [fleet for fleet in stock.fleets if not is_index(fleet)]
    catches = []
    landings = []
    for fleet in caught:
        # A sum of fleets takes the mean weights of its parts.
        parts: list[Any] = [stock.fleet(name) for name in fleet.parts] or [fleet]
        catch_weight = sum(part.catch_weight for part in parts) / len(parts)
        catches.append((fleet.values * catch_weight).sum(axis=1, min_count=1))
        if all(part.landing_weight is not None and part.landed_fraction is not None for part in parts):
            landed_weight = sum(part.landed_fraction * part.landing_weight for part in parts) / len(parts)
            landings.append((fleet.values * landed_weight).sum(axis=1, min_count=1))
    totals = {"Catches": _summed(catches)}
    if len(landings) == len(caught):
        totals["Landings"] = _summed(landings)
        totals["Discards"] = (totals["Catches"] - totals["Landings"]).clip(lower=0)
    return totals


def _summed(by_fleet: list[pd.Series]) -> pd.Series:
    return pd.concat(by_fleet, axis=1).sum(axis=1, min_count=1)


def observed_catch(fit: Fit) -> dict[str, pd.Series]:
    """As `reported_catches`, for any family. It is empty where the fit does not hold them."""
    model = single_model(fit, "the observed catch")
    if isinstance(model, SAM):
        return reported_catches(model.stock())
    if not isinstance(model, AgeModel | BiomassModel):
        return {}
    table = catches_and_indices(fit).query("kind == 'catch'")
    if table.empty:
        return {}
    if isinstance(model, BiomassModel):
        return {"Catches": _by_whole_year(table, *model.structure()["catch"])}
    numbers = table.pivot_table("value", "year", "age", "sum")
    if NO_AGE in numbers:
        return {"Catches": numbers[NO_AGE].where(numbers[NO_AGE] > 0)}
    weights = pd.DataFrame(to_numpy(model.population.catch_weight)[0, 0], model.years, model.ages)
    return {"Catches": (numbers * weights).sum(axis=1, min_count=1)}


def _by_whole_year(table: pd.DataFrame, times: list[float], durations: list[float]) -> pd.Series:
    """Only the years that the catches cover in full."""
    seen = table.dropna(subset="value")
    lengths = seen["year"].map(pd.Series(durations, times)).fillna(1.0)
    years = np.floor(seen["year"] + _WHOLE_YEAR)
    is_covered = (lengths.groupby(years).sum() - 1).abs() < _WHOLE_YEAR
    return seen["value"].groupby(years).sum()[is_covered]
