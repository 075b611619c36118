"""From a configuration and a stock to the fields of SAM's models of biology: their keys, data and starts."""

from __future__ import annotations

from functools import partial
from typing import Any, get_args

import numpy as np
import pandas as pd

from torchstock.data.axes import span
from torchstock.data.sam.config import MODELLED_TABLES, BiologyModel, FleetConfig, SAMConfig
from torchstock.data.sam.groups import NONE, Labels, ages_phrase, labels_of, members_of, number_labels
from torchstock.data.stock import Stock
from torchstock.engine.parameters import Parameter
from torchstock.errors import InputError
from torchstock.models.sam.design import Design, FieldDesign
from torchstock.models.sam.maturity import squeezed_logit

_FARTHEST_LOGIT = 5.0  # of a start; an observed 0 or 1 lies far beyond any field
_SMALLEST_SPREAD = 0.02
_FIRST_LOG_PHI = 1.0
_FIRST_LOGIT_PRECISION = -2.0


def fields_of(stock: Stock, config: SAMConfig, fleets: dict[str, FleetConfig]) -> list[FieldDesign]:
    """In SAM's order, with one for each catch fleet where the catch weights are modelled."""
    fields = []
    for table in MODELLED_TABLES:
        fields += _fields_of_table(stock, config, fleets, table)
    return fields


def _fields_of_table(stock: Stock, config: SAMConfig, fleets: dict[str, FleetConfig], table: str) -> list[FieldDesign]:
    model = getattr(config, f"{table}_model")
    if model is not None and model not in get_args(BiologyModel):
        choices = " or ".join(get_args(BiologyModel))
        raise config.origin.error(f"{table}_model", f"is {model!r}, which is not supported; choose {choices}")

    # Catch weights have their settings by fleet, and the other tables in the stock's configuration.
    owners: dict[str, Any]
    if table == "catch_weight":
        owners = {fleet.name: fleets.get(fleet.name, FleetConfig()) for fleet in stock.catches}
        years = stock.catch_years
    else:
        owners = {"": config}
        years = stock.years
    # These come first even without a model, so that a setting that would have no effect is refused.
    means = _keys(stock, config, owners, table, "mean", default=stock.ages)
    sds = _keys(stock, config, owners, table, "sd", default=[span(stock.ages)])
    if model is None:
        return []

    plus_group = model == "smooth-plus-group"
    fields = []
    for number, owner in enumerate(owners):
        name = table.replace("_", " ")
        if len(owners) > 1:
            name += f" of {owner}"
        fields.append(FieldDesign(table, number, name, plus_group, years, means[number], sds[number]))
    return fields


def _keys(
    stock: Stock, config: SAMConfig, owners: dict[str, Any], table: str, part: str, default: list[Any]
) -> list[dict[int, int]]:
    """Parameter numbers by age, for each owner of a setting such as stock_weight_mean."""
    setting = f"{table}_{part}"
    found: list[Labels] = []
    for owner, settings in owners.items():
        error = partial(config.origin.error, setting, owner=owner)
        given = getattr(settings, setting, None)
        if given is not None and getattr(config, f"{table}_model") is None:
            raise error(f"needs {table}_model; set that, or remove this")
        groups = default if given is None else given
        labels = labels_of(groups, owner, stock.ages, stock.ages, error)
        if NONE in labels.values():
            raise error(f"needs a parameter at each of the ages {span(stock.ages)}")
        found.append(labels)
    return number_labels(found)


def table_of(stock: Stock, field: FieldDesign) -> pd.DataFrame:
    """The raw table over the field's years and the stock's ages."""
    owner = stock.catches[field.fleet] if field.table == "catch_weight" else stock
    return getattr(owner, field.table).reindex(index=field.years, columns=stock.ages)


def observations_of(stock: Stock, field: FieldDesign) -> pd.DataFrame:
    """The table on the field's scale. A weight or an M of zero has no log, and is missing."""
    table = table_of(stock, field)
    found: pd.DataFrame = squeezed_logit(table) if field.table == "maturity" else np.log(table.where(table > 0))
    if found.isna().all(axis=None):
        problem = f"the {field.name} has no values to model; add them, or switch {field.table}_model off"
        raise InputError(problem, table.attrs.get("path"))
    return found


def filled(table: pd.DataFrame) -> pd.DataFrame:
    """A table [year, age] with each gap filled from the neighbouring years, or failing that the neighbouring ages."""
    along_years = table.interpolate(limit_direction="both")
    return along_years.interpolate(axis=1, limit_direction="both")


def starting_field(stock: Stock, field: FieldDesign) -> pd.DataFrame:
    """[model year, age]: the observations, with the gaps filled from their neighbours."""
    values = observations_of(stock, field).reindex(stock.years)
    if field.table == "maturity":
        values = values.clip(-_FARTHEST_LOGIT, _FARTHEST_LOGIT)
    return filled(values)


def declared_parameters(stock: Stock, design: Design) -> dict[str, Parameter]:
    """Under SAM's names. The catch fleets' fields follow each other within each parameter."""
    declared: dict[str, Parameter] = {}
    for table in MODELLED_TABLES:
        if fields := design.fields_of(table):
            declared |= _parameters_of_table(stock, table, fields)
    return declared


def _parameters_of_table(stock: Stock, table: str, fields: list[FieldDesign]) -> dict[str, Parameter]:
    starts = [starting_field(stock, field) for field in fields]
    # How much an age varies between years sets the scale of both sds. A constant table must not give them log 0.
    spreads = [start.std().mean() for start in starts]
    spread = max(float(np.mean(spreads)), _SMALLEST_SPREAD)
    advice = f"hold it fixed, or switch {table}_model off"

    def alike(start: float, meanings: list[str]) -> Parameter:
        return Parameter([start] * len(meanings), meanings=meanings, advice=advice)

    ties = ["an age", "a cohort"]
    if fields[0].plus_group:
        ties.append("the oldest age")
    phis = [f"log tie from year to year within {tie}, {field.name}" for field in fields for tie in ties]
    process_sds = [f"log process sd, {field.name}" for field in fields]
    if table == "maturity":
        observation = alike(_FIRST_LOGIT_PRECISION, ["logit of the precision over 1000, maturity"])
    else:
        observation_sds = [f"log observation sd, {_where(uses)}" for uses in _uses(fields, "sd")]
        observation = alike(float(np.log(spread / 2)), observation_sds)

    names = fields[0].names
    return {
        names.phi: alike(_FIRST_LOG_PHI, phis),
        names.process_sd: alike(np.log(2 * spread), process_sds),
        names.mean: _mean_parameter(table, fields, starts),
        names.observation_sd: observation,
    }


def _mean_parameter(table: str, fields: list[FieldDesign], starts: list[pd.DataFrame]) -> Parameter:
    """Each mean starts at that of the cells which share it."""
    scale = "logit" if table == "maturity" else "log"
    means = []
    meanings = []
    for uses in _uses(fields, "mean"):
        by_field = [starts[field.fleet][ages].mean(axis=None) for field, ages in uses]
        means.append(float(np.mean(by_field)))
        meanings.append(f"mean {scale} {_where(uses)}")
    return Parameter(means, meanings=meanings, advice=f"share it with other ages ({table}_mean in the configuration)")


def _uses(fields: list[FieldDesign], keys: str) -> list[list[tuple[FieldDesign, list[int]]]]:
    """For each parameter number, the fields and ages that use it."""
    uses: dict[int, list[tuple[FieldDesign, list[int]]]] = {}
    for field in fields:
        for key, ages in members_of(getattr(field, keys)).items():
            uses.setdefault(key, []).append((field, ages))
    return [uses[key] for key in sorted(uses)]


def _where(uses: list[tuple[FieldDesign, list[int]]]) -> str:
    return " and ".join(f"{field.name}{ages_phrase(ages)}" for field, ages in uses)
