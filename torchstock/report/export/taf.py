"""The CSV tables of ICES's Transparent Assessment Framework: the results, and for SAM its input too."""

from __future__ import annotations

import re
from dataclasses import replace

import pandas as pd

from torchstock.data.axes import NO_AGE
from torchstock.data.layouts.roles import RESULTS, key_of, role_of
from torchstock.data.layouts.writing import as_written, catch_files, extra_texts
from torchstock.data.sam.config import to_mapping
from torchstock.data.settings import toml_text
from torchstock.data.stock import Stock, in_order
from torchstock.errors import InputError
from torchstock.fitting.result import Fit
from torchstock.models.sam.model import SAM
from torchstock.models.settings import settings_of

_OF_THE_STOCK = {
    "wstock": "stock_weight",
    "maturity": "maturity",
    "natmort": "natural_mortality",
    "propf": "f_before_spawning",
    "propm": "m_before_spawning",
}
_OF_THE_CATCH = {
    "catage": "values",
    "wcatch": "catch_weight",
    "wlandings": "landing_weight",
    "wdiscards": "discard_weight",
    "landfrac": "landed_fraction",
}
_SUMMARY = {"Rec": "recruitment", "TSB": "tsb", "SSB": "ssb", "Removals": "catch", "Fbar": "fbar"}


def texts(fit: Fit) -> dict[str, str]:
    """By file name."""
    model = fit.model
    has_plus_group = getattr(model, "plus_group", False)
    files = {
        "natage.csv": _text(fit.at_age("n"), has_plus_group),
        "fatage.csv": _text(fit.at_age("f"), has_plus_group),
        "summary.csv": _csv(_summary(fit)),
    }
    if isinstance(model, SAM):
        files |= _input_texts(model)
    return files


def _csv(table: pd.DataFrame) -> str:
    """TAF's tables have no quotes, and NA for what is missing."""
    return table.to_csv(index=False, na_rep="NA", lineterminator="\n")


def _text(table: pd.DataFrame, has_plus_group: bool = False) -> str:
    labels = ["Index" if age == NO_AGE else str(age) for age in table.columns]
    if has_plus_group and labels != ["Index"]:
        labels[-1] += "+"
    return _csv(table.set_axis(labels, axis=1).rename_axis(index="Year").reset_index())


def _summary(fit: Fit) -> pd.DataFrame:
    columns: dict[str, pd.Series] = {}
    for title, quantity in _SUMMARY.items():
        series = fit.series(quantity).set_index("year")
        columns |= {title: series["estimate"], f"{title}_lo": series["low"], f"{title}_hi": series["high"]}
    table = pd.DataFrame(columns)
    # F in a last year without a catch is only the process's forecast.
    without_catch = table.index > table["Removals"].last_valid_index()
    table.loc[without_catch, ["Fbar", "Fbar_lo", "Fbar_hi"]] = float("nan")
    return table.rename_axis(index="Year").reset_index()


def _file_name(survey: str) -> str:
    name = re.sub(r"[^\w-]+", "_", survey).strip("_") or "survey"
    is_taken = role_of(name) or role_of(name.partition("_")[0]) or key_of(name) in (*RESULTS, "weights", "tags")
    return f"survey_{name}" if is_taken or not name[0].isalpha() else name


def _with_file_names(stock: Stock) -> Stock:
    fleets = list(as_written(stock).fleets)
    for place, fleet in enumerate(stock.fleets):
        if fleet in stock.surveys:
            fleets[place] = replace(fleet, name=_file_name(fleet.name))
    if len({fleet.name.casefold() for fleet in fleets}) < len(fleets):
        raise InputError("two surveys would share a file name; rename one")
    return replace(stock, fleets=fleets)


def _input_texts(model: SAM) -> dict[str, str]:
    """With a model.toml, so that the folder gives the same fit again."""
    original = model.stock()
    stock = _with_file_names(original)
    files = {f"{name}.csv": _text(getattr(stock, attribute)) for name, attribute in _OF_THE_STOCK.items()}
    catches = catch_files(stock)
    for suffix, fleet in catches.items():
        for name, attribute in _OF_THE_CATCH.items():
            table = getattr(fleet, attribute)
            if table is not None:
                is_pooled = name == "catage" and len(catches) == 1 and model.plus_group
                files[f"{name}{suffix}.csv"] = _text(table, is_pooled)
    for fleet in stock.surveys:
        files[f"{fleet.name}.csv"] = _text(fleet.values)
    if stock.surveys:
        starts_and_ends = {fleet.name: [fleet.time, fleet.time] for fleet in stock.surveys}
        files["surveytime.csv"] = _csv(pd.DataFrame(starts_and_ends))
    renamed = zip(original.fleets, stock.fleets, strict=True)
    fleet_settings = {new.name: model.config.fleets[old.name] for old, new in renamed}
    config = replace(model.config, fleets=fleet_settings, parameters=settings_of(model.theta))
    files["model.toml"] = toml_text(to_mapping(config))
    return files | extra_texts(stock, in_order([*catches.values(), *stock.surveys]))
