"""What a reader of a SAM fit should know of how its input was understood."""

from __future__ import annotations

import pandas as pd

from torchstock.data.axes import same_name, span
from torchstock.data.sam.config import TOTALS, FleetConfig, SAMConfig
from torchstock.data.sam.groups import ages_phrase
from torchstock.data.stock import Stock
from torchstock.errors import warn
from torchstock.models.sam.biology_setup import observations_of
from torchstock.models.sam.design import Design

DEFAULTS_FITTED = "No configuration was found, so SAM's defaults are fitted. They are seldom a stock's official model."
_ALWAYS_CHOSEN = {
    "catch": ("f_states", "f_sd", "f_correlation", "sd", "correlation"),
    "survey": ("catchability", "sd", "correlation"),
    "aggregate": ("index_of",),
    "sum": (),
}


def configuration_notes(stock: Stock, config: SAMConfig, is_own: bool) -> list[str]:
    """Where the settings came from. `is_own` if none were given, so that the stock's own apply."""
    defaults = _left_to_defaults(stock, config)
    if config.origin.path is not None:
        return [_source_note(stock, config), *defaults]
    if stock.config_path is not None:
        note = f"{stock.config_path} is set aside: what the given configuration leaves out takes the default."
        warn(f"{note} To change one setting and keep the rest, use stock.config.changed(...).")
        return [note, *defaults]
    if is_own and stock.manifest.used:
        warn(f"{stock.manifest.folder}: {DEFAULTS_FITTED} Give one with --config.")
    return [DEFAULTS_FITTED] if is_own else defaults


def _source_note(stock: Stock, config: SAMConfig) -> str:
    source = config.origin.path
    changed = ", ".join(sorted(config.origin.changed))
    note = f"Configuration: {source}, with other {changed}." if changed else f"Configuration: {source}."
    if stock.config_path not in (None, source):
        note += f" {stock.config_path} is set aside."
    return note


def _left_to_defaults(stock: Stock, config: SAMConfig) -> list[str]:
    """Of the settings that every model has."""
    unset = [name for name in ("fbar", "process_sd") if getattr(config, name) is None]
    for fleet in stock.fleets:
        matching = (settings for name, settings in config.fleets.items() if same_name(name, fleet.name))
        own = next(matching, FleetConfig())
        names = [name for name in _ALWAYS_CHOSEN[fleet.kind] if getattr(own, name) is None]
        if own.f_correlation == "separable":
            names = [name for name in names if name != "f_sd"]
        if names and own.index_of not in TOTALS:
            unset.append(f"{'/'.join(names)} of {fleet.name}")
    return [f"The configuration leaves these at their defaults: {', '.join(unset)}."] if unset else []


def data_notes(stock: Stock, design: Design) -> list[str]:
    notes = [f"Fbar is over ages {span(design.fbar)}, and recruits are of age {design.ages[0]}."]
    missing = stock.missing()
    for fleet, data in zip(design.fleets, stock.fleets, strict=True):
        if void := [age for age in data.ages if age not in fleet.ages]:
            notes.append(f"{fleet.name} has no F at{ages_phrase(void)}, so those catches are not used.")
        cells = missing[(missing["fleet"] == fleet.name) & missing["age"].isin(fleet.ages)]
        if len(cells):
            reasons = " or ".join(sorted(set(cells["reason"])))
            notes.append(f"{fleet.name}: {len(cells)} {reasons} cell(s) are treated as missing: {_places(cells)}.")
    for field in design.fields:
        note = f"The {field.name} is modelled, and the results use its field, not its table."
        gaps = int(observations_of(stock, field).isna().to_numpy().sum())
        if gaps:
            reason = "NA" if field.table == "maturity" else "NA or zero"
            note += f" {gaps} {reason} cell(s) are treated as missing."
        notes.append(note)
    return notes


def _places(cells: pd.DataFrame) -> str:
    """Ages that lack the same years stand together."""
    years_by_age = cells.groupby("age")["year"].agg(lambda years: span(years.tolist()))
    groups = years_by_age.groupby(years_by_age, sort=False)
    return "; ".join(f"{ages_phrase(ages.index.tolist())} in {years}".strip() for years, ages in groups)
