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
        """Notes where a table does not match the years and ages that it should span."""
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
            years, ages = _span_of_biology(fleets, inventory)
            must_be_complete = name not in modelled
            faults.compare(table, name, years, ages, SPANNED, must_be_complete)
    for name, attach in (("weights.csv", supplied.with_weights), ("matrices.csv", supplied.with_matrices)):
        if are_read and surveys and (file := inventory.extras.get(name)):
            faults.tried(attach, in_order(fleets), file)
    return list(dict.fromkeys(faults.messages))


def _span_of_biology(fleets: list[Fleet], inventory: Inventory) -> tuple[list[int], list[int]]:
    """The years and ages that the tables of biology must cover."""
    spanning = [fleet for fleet in fleets if fleet.kind == "catch" or not inventory.ends_with_biology]
    first = min(fleet.years[0] for fleet in spanning)
    last = max(fleet.years[-1] for fleet in spanning)
    return list(range(first, last + 1)), outline_of(spanning, False).ages


def _modelled_tables(top: Path, inventory: Inventory) -> list[str]:
    """Those that a configuration beside the files models, and that may therefore have gaps."""
    tables: list[str] = []
    with contextlib.suppress(InputError):
        for path in find_configs(top, inventory.folder, inventory.prefix, Manifest()):
            tables += _modelled_by(path)
    return tables


def _modelled_by(config: Path) -> list[str]:
    if config.suffix.casefold() == ".toml":
        settings, _ = read_toml(config)
        return [name for name in MODELLED_TABLES if f"{name}_model" in settings]
    switched_on = [key for key, entry in read_entries(config).items() if any(entry.values())]
    return [name for name in MODELLED_TABLES if NAMES[f"{name}_model"] in switched_on]


def _catch(inventory: Inventory, name: str, faults: _Faults) -> Fleet | None:
    """A catch fleet's numbers, once its other tables have been checked."""
    numbers = faults.tried(assembling.catch_numbers, inventory, name)
    for role in CATCH_ROLES:
        faults.tried(inventory.table, role, name)
    if numbers is None:
        return None
    if faults.tried(assembling.is_sum, name, numbers):
        return Fleet(name, "sum", numbers)
    tables = faults.tried(assembling.catch_tables, inventory, name, numbers) or {}
    for attribute, table in tables.items():
        # One of several fleets, which has a name, may have tables that go on to older ages than it catches.
        oldest = max(table.columns[-1], numbers.columns[-1]) if name else numbers.columns[-1]
        ages = list(range(numbers.columns[0], oldest + 1))
        faults.compare(table, attribute, numbers.index.tolist(), ages, "the catch has", False)
    no_weights = numbers * np.nan
    return faults.tried(lambda: Fleet(name or "catch", "catch", numbers, catch_weight=no_weights))


def oddities(stock: Stock) -> Iterator[str]:
    """What is allowed, but is more often a slip of the units or of a decimal point."""
    yield from _jumps_in_biology(stock)
    for fleet in stock.fleets:
        yield from _spikes(fleet)
    yield from _weights_in_other_units(stock)
    yield from _landings_unlike_products(stock)


def _jumps_in_biology(stock: Stock) -> Iterator[str]:
    tables = {"stock weight": stock.stock_weight, "natural mortality": stock.natural_mortality}
    tables |= {f"catch weight of {fleet.name}": fleet.catch_weight for fleet in stock.catches}
    for name, table in tables.items():
        assert table is not None
        yearly_change = np.log(table.where(table > 0)).diff()
        jumps = yearly_change.abs() > np.log(_JUMP)
        years = table.index[jumps.any(axis=1)].tolist()
        if years:
            yield f"The {name} changes more than {_JUMP}-fold in {span(years)}; check its units there."


def _spikes(fleet: Fleet) -> Iterator[str]:
    """Values far above both neighbouring years, or far below both. A lasting change is no spike."""
    logs = pd.DataFrame(fleet.log_values(), fleet.years, fleet.ages)
    over_last_year = logs.diff()
    over_next_year = logs.diff(-1)
    is_far = np.minimum(over_last_year.abs(), over_next_year.abs()) > np.log(_SPIKE)
    is_same_way = over_last_year * over_next_year > 0
    spikes = (is_far & is_same_way).stack()
    for year, age in spikes.index[spikes][:_MOST_CELLS]:
        where = f"{fleet.name} at age {age}" if age >= 0 else fleet.name
        yield f"{where} in {year} is over {_SPIKE} times apart from the years on both sides; check its decimal point."


def _weights_in_other_units(stock: Stock) -> Iterator[str]:
    catch_weight = stock.catches[0].catch_weight
    if catch_weight is None:
        return
    in_catch = catch_weight.mean().sum()
    in_stock = max(stock.stock_weight.mean().sum(), 1e-300)  # never zero
    if abs(np.log(in_catch / in_stock)) > np.log(_JUMP):
        yield f"The catch weights and the stock weights are over {_JUMP} times apart; check their units."


def _landings_unlike_products(stock: Stock) -> Iterator[str]:
    """The sum-of-products check."""
    if stock.landings is None:
        return
    yields = [fleet.values.clip(lower=0) * fleet.catch_weight for fleet in stock.catches]
    products = sum(by_age.sum(axis=1, min_count=1) for by_age in yields)
    ratios = (stock.landings / products).dropna()
    years = ratios.index[(ratios - 1).abs() > _SUMS_AGREE].tolist()
    if years:
        yield f"The landings differ from catch numbers times weights by over {_SUMS_AGREE:.0%} in {span(years)}."
