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
        model = getattr(config, f"{table}_model")
        if model is not None and model not in get_args(BiologyModel):
            choices = " or ".join(get_args(BiologyModel))
            raise config.origin.error(f"{table}_model", f"is {model!r}, which is not supported; choose {choices}")
        owners: dict[str, Any]
        if table == "catch_weight":
            owners = {fleet.name: fleets.get(fleet.name, FleetConfig()) for fleet in stock.catches}
            years = stock.catch_years
        else:
            owners = {"": config}
            years = stock.years
        means = _keys(stock, config, owners, table, "mean", stock.ages)
        sds = _keys(stock, config, owners, table, "sd", [span(stock.ages)])
        for number, owner in enumerate(owners if model else ()):
            name = table.replace("_", " ") + (f" of {owner}" if len(owners) > 1 else "")
            fields.append(
                FieldDesign(table, number, name, model == "smooth-plus-group", years, means[number], sds[number])
            )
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
        found.append(labels_of(default if given is None else given, owner, stock.ages, stock.ages, error))
        if NONE in found[-1].values():
            raise error(f"needs a parameter at each of the ages {span(stock.ages)}")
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


def starting_field(stock: Stock, field: FieldDesign) -> pd.DataFrame:
    """[model year, age]: the observations, with the gaps filled from their neighbours."""
    values = observations_of(stock, field).reindex(stock.years)
    if field.table == "maturity":
        values = values.clip(-_FARTHEST_LOGIT, _FARTHEST_LOGIT)
    return values.interpolate(limit_direction="both").interpolate(axis=1, limit_direction="both")


def declared_parameters(stock: Stock, design: Design) -> dict[str, Parameter]:
    """Under SAM's names. The catch fleets' fields follow each other within each parameter."""
    declared: dict[str, Parameter] = {}
    for table in dict.fromkeys(field.table for field in design.fields):
        fields = [field for field in design.fields if field.table == table]
        starts = [starting_field(stock, field) for field in fields]
        spread = max(float(np.mean([start.std().mean() for start in starts])), _SMALLEST_SPREAD)
        advice = f"hold it fixed, or switch {table}_model off"
        ties = ["an age", "a cohort", "the oldest age"] if fields[0].plus_group else ["an age", "a cohort"]
        phis = [f"log tie from year to year within {tie}, {field.name}" for field in fields for tie in ties]
        process = [f"log process sd, {field.name}" for field in fields]
        means = _uses(fields, "mean")
        names = fields[0].names
        declared[names.phi] = Parameter([_FIRST_LOG_PHI] * len(phis), meanings=phis, advice=advice)
        declared[names.process_sd] = Parameter([np.log(2 * spread)] * len(fields), meanings=process, advice=advice)
        declared[names.mean] = Parameter(
            [float(np.mean([starts[x.fleet][ages].mean(axis=None) for x, ages in uses])) for uses in means],
            meanings=[f"mean {'logit' if table == 'maturity' else 'log'} {_where(uses)}" for uses in means],
            advice=f"share it with other ages ({table}_mean in the configuration)",
        )
        if table == "maturity":
            meanings = ["logit of the precision over 1000, maturity"]
            start = _FIRST_LOGIT_PRECISION
        else:
            meanings = [f"log observation sd, {_where(uses)}" for uses in _uses(fields, "sd")]
            start = float(np.log(spread / 2))
        declared[names.observation_sd] = Parameter([start] * len(meanings), meanings=meanings, advice=advice)
    return declared


def _uses(fields: list[FieldDesign], keys: str) -> list[list[tuple[FieldDesign, list[int]]]]:
    """For each parameter number, the fields and ages that use it."""
    uses: dict[int, list[tuple[FieldDesign, list[int]]]] = {}
    for field in fields:
        for key, ages in members_of(getattr(field, keys)).items():
            uses.setdefault(key, []).append((field, ages))
    return [uses[key] for key in sorted(uses)]


def _where(uses: list[tuple[FieldDesign, list[int]]]) -> str:
    return " and ".join(f"{field.name}{ages_phrase(ages)}" for field, ages in uses)
