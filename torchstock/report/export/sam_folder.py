"""A folder as SAM's write.data.files leaves it, with a model.cfg."""

from __future__ import annotations

from dataclasses import replace

import pandas as pd

from torchstock.data import lowestoft
from torchstock.data.layouts.roles import BIOLOGY_ROLES, CATCH_ROLES
from torchstock.data.layouts.writing import extra_texts, table_text
from torchstock.data.stock import Fleet, Stock
from torchstock.errors import InputError, warn
from torchstock.fitting.result import Fit
from torchstock.models.sam.cfg_writing import cfg_text
from torchstock.models.sam.model import SAM
from torchstock.models.settings import settings_of


def texts(fit: Fit) -> dict[str, str]:
    """By file name."""
    model = fit.model
    if not isinstance(model, SAM):
        raise InputError(f"the format sam is for a fit of SAM, not of {model.family}; choose taf or sag")
    stock = model.stock()
    files = {f"{role}.dat": table_text(stock, role, getattr(stock, name)) for role, name in BIOLOGY_ROLES.items()}
    files |= _catch_texts(stock)
    if stock.surveys:
        files["survey.dat"] = lowestoft.surveys_text(f"Surveys of {stock.name}", stock.surveys)
    files["model.cfg"] = cfg_text(model.design, stock.tags is not None)
    extras = extra_texts(stock, _with_weights(stock, model))
    if extras:
        warn(f"SAM's files have no place for {', '.join(extras)}; attach what these hold to the data in R")
    constrained = [name for name in settings_of(model.theta) if not name.startswith("sigmaObsParUS")]
    if constrained:
        warn(f"a model.cfg cannot hold, tie or bound {', '.join(constrained)}; do that with map, lower and upper in R")
    return files | extras


def _with_weights(stock: Stock, model: SAM) -> list[Fleet]:
    """SAM's weight is a variance under fixVarToWeight, and otherwise a precision."""
    fleets = []
    for fleet, design in zip(stock.fleets, model.design.fleets, strict=True):
        if fleet.variances is not None:
            weights = fleet.variances if design.supplied_sd == "exact" else 1 / fleet.variances
            fleet = replace(fleet, weights=weights, variances=None)
        fleets.append(fleet)
    return fleets


def _catch_table(fleet: Fleet, name: str) -> pd.DataFrame:
    """SAM wants all four. Without discards, the landings are the whole catch."""
    table = getattr(fleet, name)
    if table is not None:
        return table
    assert fleet.catch_weight is not None
    if name == "landed_fraction":
        return pd.DataFrame(1.0, fleet.catch_weight.index, fleet.catch_weight.columns)
    return fleet.catch_weight


def _catch_texts(stock: Stock) -> dict[str, str]:
    catches = stock.catches
    files = {}
    for number, fleet in enumerate(catches, 1):
        suffix = f"_{number:05}" if len(catches) > 1 else ""
        files[f"cn{suffix}.dat"] = table_text(stock, "cn", fleet.values)
        for role, name in CATCH_ROLES.items():
            files[f"{role}{suffix}.dat"] = table_text(stock, role, _catch_table(fleet, name))
    sums = [fleet for fleet in stock.fleets if fleet.kind == "sum"]
    for number, fleet in enumerate(sums, 1):
        parts = ", ".join(str(catches.index(stock.fleet(part)) + 1) for part in fleet.parts)
        suffix = f"_{number:05}" if len(sums) > 1 else ""
        files[f"cn_sum{suffix}.dat"] = table_text(stock, "cn", fleet.values) + f"#'@sumof\n##' c({parts})\n"
    return files
