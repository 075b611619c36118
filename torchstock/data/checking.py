"""Every fault of a stock's folder at once: of each file by itself, and of each against the catches and surveys."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torchstock.data import folder, lowestoft, supplied
from torchstock.data.periods import read_periods
from torchstock.data.stock import Fleet, Stock, alignment_faults, span
from torchstock.data.tags import read_tags
from torchstock.errors import InputError

_JUMP = 20  # from one year to the next, in a weight or a mortality
_SPIKE = 100  # in a catch or an index
_MOST_CELLS = 5  # that are listed for one file
_SUMS_AGREE = 0.1


def folder_faults(path: Path) -> list[str]:
    """Messages with file, line and remedy. A file that cannot be read gives its first fault."""
    faults: list[str] = []

    def tried(read: Callable[..., Any], *arguments: Any) -> Any:
        try:
            return read(*arguments)
        except InputError as error:
            faults.append(str(error))
            return None

    def table(stem: str, suffix: str = "") -> pd.DataFrame | None:
        file = tried(files.table, stem, suffix)
        return None if file is None else tried(lowestoft.read_table, file)

    def compare(own: pd.DataFrame | None, name: str, *span_and_owner: Any) -> None:
        found = [] if own is None else tried(lambda: list(alignment_faults(own, name, *span_and_owner))) or []
        faults.extend(map(str, found[:_MOST_CELLS]))
        if len(found) > _MOST_CELLS:
            faults[-1] += f" (and {len(found) - _MOST_CELLS} more cells)"

    files, spans, fleets = folder.located(path)[1], [], list[Fleet]()
    only_others = not files.catch_suffixes() and (files.find("la.dat") or files.find("periods.csv"))
    for suffix in files.catch_suffixes() or [""] * (not only_others):
        spans.append(catch := table("cn", suffix))
        for stem, name in folder.CATCH_FILES.items() if "+" not in suffix else ():
            own = table(stem, suffix)
            if catch is not None:
                compare(own, name, catch.index.tolist(), catch.columns.tolist(), "the catch has", False)
        fleets += [] if catch is None else [Fleet(suffix[1:] or "catch", "catch", catch, catch_weight=catch * np.nan)]
    if (tuning := next(filter(None, map(files.find, folder.TUNING_FILES)), None)) is not None:
        fleets += (surveys := tried(lowestoft.read_surveys, tuning) or [])
        spans += [] if files.listed else [fleet.values for fleet in surveys]
    known = [each for each in spans if each is not None]
    for stem, name in folder.BIOLOGY_FILES.items():
        own = table(stem)
        if len(known) == len(spans) and known and (ages := [age for each in known for age in each.columns if age >= 0]):
            years = range(min(each.index[0] for each in known), max(each.index[-1] for each in known) + 1)
            compare(own, name, list(years), list(range(min(ages), max(ages) + 1)), "the catches and surveys span", True)
    table("la")
    for name, read in (("tags.csv", read_tags), ("periods.csv", read_periods)):
        if (file := files.find(name)) is not None:
            tried(read, file)
    for name, attach in (("weights.csv", supplied.with_weights), ("matrices.csv", supplied.with_matrices)):
        if (file := files.find(name)) is not None and len(known) == len(spans) and tuning is not None and surveys:
            tried(attach, fleets, file)
    return list(dict.fromkeys(faults))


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
