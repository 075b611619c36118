"""Every fault of a stock's folder at once: of each file by itself, and of each against the catches and surveys."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torchstock.data import supplied
from torchstock.data.folder import Reading, find, top_of
from torchstock.data.layouts import assembling
from torchstock.data.layouts.finding import find_configs
from torchstock.data.layouts.inventory import Inventory
from torchstock.data.layouts.roles import BIOLOGY_ROLES, CATCH_ROLES
from torchstock.data.manifest import Manifest
from torchstock.data.periods import read_periods
from torchstock.data.sam.config import MODELLED_TABLES
from torchstock.data.sam.entries import read_entries
from torchstock.data.sam.keys import NAMES
from torchstock.data.settings import read_toml
from torchstock.data.stock import SPANNED, Fleet, Stock, alignment_faults, in_order, outline_of, span
from torchstock.data.tags import read_tags
from torchstock.errors import InputError

_JUMP = 20  # from one year to the next, in a weight or a mortality
_SPIKE = 100  # in a catch or an index
_MOST_CELLS = 5  # that are listed for one file
_SUMS_AGREE = 0.1


class _Faults:
    """Messages, gathered by going on past each error."""

    def __init__(self) -> None:
        self.messages: list[str] = []

    def tried(self, read: Callable[..., Any], *arguments: Any) -> Any:
        try:
            return read(*arguments)
        except InputError as error:
            self.messages.append(str(error))
            return None

    def compare(self, table: pd.DataFrame, name: str, *span_and_owner: Any) -> None:
        found = self.tried(lambda: list(alignment_faults(table, name, *span_and_owner))) or []
        self.messages += map(str, found[:_MOST_CELLS])
        if len(found) > _MOST_CELLS:
            self.messages[-1] += f" (and {len(found) - _MOST_CELLS} more cells)"


def folder_faults(path: Path, reading: Reading) -> list[str]:
    """Messages with file, line and remedy. A file that cannot be read gives its first fault."""
    found = find(path, reading.stock)
    if found.parts is not None:
        return []
    inventory = found.inventory
    faults = _Faults()
    modelled = _modelled_tables(top_of(path), inventory)
    faults.tried(inventory.table, "la")
    for name, read in (("tags.csv", read_tags), ("periods.csv", read_periods)):
        if file := inventory.extras.get(name):
            faults.tried(read, file)
    if not inventory.has_catches():
        faults.messages.append(str(inventory.lacks("cn")))

    catches = [_catch(inventory, name, faults) for name in inventory.catch_fleets()]
    surveys = faults.tried(assembling.surveys_of, inventory, reading.survey_times, False)
    fleets = [fleet for fleet in catches if fleet is not None] + (surveys or [])
    are_read = surveys is not None and None not in catches and bool(catches)
    # With a choice of fleets or ages, the tables need only agree after it, which reading the stock shows.
    is_as_chosen = reading.fleets is None and reading.ages is None
    for role, name in BIOLOGY_ROLES.items():
        table = faults.tried(assembling.biology_table, inventory, role)
        if table is not None and are_read and is_as_chosen:
            spanning = [fleet for fleet in fleets if fleet.kind == "catch" or not inventory.ends_with_biology]
            years = list(range(min(x.years[0] for x in spanning), max(x.years[-1] for x in spanning) + 1))
            is_complete = name not in modelled
            faults.compare(table, name, years, outline_of(spanning, False).ages, SPANNED, is_complete)
    for name, attach in (("weights.csv", supplied.with_weights), ("matrices.csv", supplied.with_matrices)):
        if are_read and surveys and (file := inventory.extras.get(name)):
            faults.tried(attach, in_order(fleets), file)
    return list(dict.fromkeys(faults.messages))


def _modelled_tables(top: Path, inventory: Inventory) -> list[str]:
    """Those that a configuration beside the files models, and that may therefore have gaps."""
    tables: list[str] = []
    with contextlib.suppress(InputError):
        for path in find_configs(top, inventory.folder, inventory.prefix, Manifest()):
            if path.suffix.casefold() == ".toml":
                tables += [name for name in MODELLED_TABLES if f"{name}_model" in read_toml(path)[0]]
            else:
                switched_on = [key for key, entry in read_entries(path).items() if any(entry.values())]
                tables += [name for name in MODELLED_TABLES if NAMES[f"{name}_model"] in switched_on]
    return tables


def _catch(inventory: Inventory, name: str, faults: _Faults) -> Fleet | None:
    """A catch fleet's numbers, once its other tables have been checked."""
    numbers = faults.tried(assembling.catch_numbers, inventory, name)
    for role in CATCH_ROLES:
        faults.tried(inventory.table, role, name)
    if numbers is None:
        return None
    if faults.tried(assembling.is_sum, name, numbers):
        return Fleet(name, "sum", numbers)
    for attribute, table in (faults.tried(assembling.catch_tables, inventory, name, numbers) or {}).items():
        oldest = table.columns[-1] if name else numbers.columns[-1]
        ages = list(range(numbers.columns[0], max(oldest, numbers.columns[-1]) + 1))
        faults.compare(table, attribute, numbers.index.tolist(), ages, "the catch has", False)
    return faults.tried(lambda: Fleet(name or "catch", "catch", numbers, catch_weight=numbers * np.nan))


def oddities(stock: Stock) -> Iterator[str]:
    """What is allowed, but is more often a slip of the units or of a decimal point."""
    tables = {"stock weight": stock.stock_weight, "natural mortality": stock.natural_mortality}
    for name, table in (tables | {f"catch weight of {x.name}": x.catch_weight for x in stock.catches}).items():
        assert table is not None
        jumps = np.log(table.where(table > 0)).diff().abs() > np.log(_JUMP)
        if years := table.index[jumps.any(axis=1)].tolist():
            yield f"The {name} changes more than {_JUMP}-fold in {span(years)}; check its units there."
    for fleet in stock.fleets:
        logs = pd.DataFrame(fleet.log_values(), fleet.years, fleet.ages)
        before, after = logs.diff(), logs.diff(-1)
        spikes = ((np.minimum(before.abs(), after.abs()) > np.log(_SPIKE)) & (before * after > 0)).stack()
        for year, age in spikes.index[spikes][:_MOST_CELLS]:
            where = f"{fleet.name}{f' at age {age}' * (age >= 0)} in {year}"
            yield f"{where} is over {_SPIKE} times apart from the years on both sides; check its decimal point."
    weights = stock.catches[0].catch_weight
    if weights is not None and abs(
        np.log(weights.mean().sum() / max(stock.stock_weight.mean().sum(), 1e-300))
    ) > np.log(_JUMP):
        yield f"The catch weights and the stock weights are over {_JUMP} times apart; check their units."
    if stock.landings is not None:
        products = sum((x.values.clip(lower=0) * x.catch_weight).sum(axis=1, min_count=1) for x in stock.catches)
        if years := (ratios := (stock.landings / products).dropna()).index[(ratios - 1).abs() > _SUMS_AGREE].tolist():
            yield f"The landings differ from catch numbers times weights by over {_SUMS_AGREE:.0%} in {span(years)}."
