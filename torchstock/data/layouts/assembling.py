"""From the tables that were found to a stock's fleets and biology."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from torchstock.data.axes import NO_AGE, span
from torchstock.data.layouts.inventory import COMMON, Inventory
from torchstock.data.layouts.roles import BIOLOGY_ROLES, CATCH_ROLES, MEANINGS
from torchstock.data.layouts.survey_times import Times, timed_surveys
from torchstock.data.periods import read_periods, yearly_catch
from torchstock.data.stock import Fleet
from torchstock.data.tags import read_tags
from torchstock.errors import InputError

_ROUNDING = 1.01
"""By which landed numbers may exceed the catch."""


@dataclass
class Parts:
    """A stock before its years and ages are made to agree. `biology` goes by the attributes of `Stock`."""

    fleets: list[Fleet]
    biology: dict[str, pd.DataFrame] = field(default_factory=dict)
    landings: pd.Series | None = None
    tags: pd.DataFrame | None = None
    periods: pd.DataFrame | None = None


def catch_parts(inventory: Inventory) -> Parts:
    """All but the surveys and the biology."""
    parts = Parts([])
    if (landings := inventory.table("la")) is not None:
        parts.landings = landings.iloc[:, 0]
    if file := inventory.extras.get("periods.csv"):
        inventory.manifest.use(file, "catches within the years")
        parts.periods = read_periods(file)
    if file := inventory.extras.get("tags.csv"):
        inventory.manifest.use(file, "tags")
        parts.tags = read_tags(file)

    if names := inventory.catch_fleets():
        parts.fleets = _catch_fleets(inventory, names)
    elif parts.periods is not None:
        parts.fleets = [_catch_fleet(inventory, COMMON, yearly_catch(parts.periods))]
    elif parts.landings is not None:
        unknown = inventory.needed("cw").reindex(parts.landings.index) * np.nan
        parts.fleets = [_catch_fleet(inventory, COMMON, unknown)]
    else:
        raise inventory.lacks("cn")
    return parts


def _catch_fleets(inventory: Inventory, names: Sequence[str]) -> list[Fleet]:
    numbers = {name: catch_numbers(inventory, name) for name in names}
    sums = [name for name in names if is_sum(name, numbers[name])]
    fleets = [_catch_fleet(inventory, name, numbers[name]) for name in names if name not in sums]
    catches = [fleet.name for fleet in fleets]
    for name in sums:
        places = numbers[name].attrs.get("summed_fleets")
        if places and not set(places) <= set(range(1, len(catches) + 1)):
            problem = f"sums the fleets {span(places)}, but there are {len(catches)}; add their cn files"
            raise InputError(problem, numbers[name].attrs["path"])
        summed = [catches[place - 1] for place in places] if places else name.split("+")
        fleets.append(Fleet(name, "sum", numbers[name], parts=summed))
    return fleets


def is_sum(name: str, numbers: pd.DataFrame) -> bool:
    if name.casefold().partition("_")[0] == "sum" and not numbers.attrs.get("summed_fleets"):
        problem = "does not say which fleets it sums; end it with the lines #'@sumof and ##' 1:2"
        raise InputError(f"{problem}, or name it as in cn_A+B.dat", numbers.attrs.get("path"))
    return "+" in name or bool(numbers.attrs.get("summed_fleets"))


def catch_numbers(inventory: Inventory, fleet: str) -> pd.DataFrame:
    """As given, or else the landings and the discards together."""
    if inventory.source("cn", fleet):
        return inventory.needed("cn", fleet)
    landed = inventory.needed("ln", fleet)
    if len(inventory.catch_fleets()) > 1 and ("dn", COMMON) in inventory.tables:
        problem = "holds the discards of no one fleet, but the landings are by fleet"
        raise InputError(f"{problem}; give each fleet its own", inventory.tables["dn", COMMON].path)
    discarded = inventory.table("dn", fleet)
    if discarded is None:
        inventory.manifest.assume("No discards were found, so the landings are the whole catch.", loudly=True)
        return landed
    inventory.manifest.assume("The catch is landings plus discards, and its mean weight is weighted by their numbers.")
    total = landed.where(landed >= 0) + _like(discarded, landed, "dn").where(lambda table: table >= 0)
    if years := total.index[(total.isna() & (landed >= 0)).any(axis=1)].tolist():
        text = f"Discards are missing in {span(years)}, so the catch is too; write 0 where there were none."
        inventory.manifest.assume(text, loudly=True)
    total.attrs = dict(landed.attrs)
    return total


def _like(table: pd.DataFrame, numbers: pd.DataFrame, role: str) -> pd.DataFrame:
    """Over the years and ages of the catch."""
    if not (numbers.index.isin(table.index).all() and numbers.columns.isin(table.columns).all()):
        wanted = f"{span(numbers.index.tolist())} and ages {span(numbers.columns.tolist())}"
        raise InputError(f"the {MEANINGS[role]} must cover {wanted}, as the catch does", table.attrs.get("path"))
    return table.loc[numbers.index, numbers.columns]


def catch_tables(inventory: Inventory, fleet: str, numbers: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """A fleet's weights and landed fraction, by the attributes of `Fleet`."""
    tables = {role: table for role in CATCH_ROLES if (table := inventory.table(role, fleet)) is not None}
    if "lf" in tables:
        tables["lf"] = _as_fraction(tables["lf"], numbers, inventory)
    elif inventory.source("ln", fleet):
        tables["lf"] = _landed_share(_like(inventory.needed("ln", fleet), numbers, "ln"), numbers)
    if "cw" not in tables and "lw" in tables and inventory.source("ln", fleet):
        tables["cw"] = _mean_weight(tables, numbers, inventory, fleet)
    if "cw" not in tables:
        raise inventory.lacks("cw")
    return {CATCH_ROLES[role]: table for role, table in tables.items()}


def _landed_share(landed: pd.DataFrame, numbers: pd.DataFrame) -> pd.DataFrame:
    share = (landed.where(landed >= 0) / numbers).where(numbers > 0, 1.0)
    share = share.mask((share > 1) & (share <= _ROUNDING), 1.0)
    share.attrs = dict(landed.attrs)
    return share


def _as_fraction(table: pd.DataFrame, numbers: pd.DataFrame, inventory: Inventory) -> pd.DataFrame:
    """Some lf.dat hold the numbers landed. Percentages and slips stay as they are, to be refused."""
    covers = numbers.index.isin(table.index).all() and numbers.columns.isin(table.columns).all()
    if not covers or (table > 1).sum().sum() <= ((table > 0) & (table <= 1)).sum().sum():
        return table
    share = _landed_share(table.loc[numbers.index, numbers.columns], numbers)
    may_be_percent = table.max(axis=None) <= 100 < numbers.max(axis=None) / 2
    if may_be_percent or share.max(axis=None) > 1:
        return table
    inventory.manifest.assume("The landed fraction is given as numbers landed, and is divided by the catch.")
    return share


def _mean_weight(tables: dict, numbers: pd.DataFrame, inventory: Inventory, fleet: str) -> pd.DataFrame:
    landed_weight = _like(tables["lw"], numbers, "lw")
    share = _like(tables["lf"], numbers, "lf")
    if (share == 1).all(axis=None):
        return landed_weight
    if "dw" not in tables:
        raise inventory.lacks("dw")
    # A weight is often missing where there are no such fish.
    landed = (share * landed_weight).mask(share == 0, 0.0)
    discarded = ((1 - share) * _like(tables["dw"], numbers, "dw")).mask(share == 1, 0.0)
    return landed + discarded


def _catch_fleet(inventory: Inventory, name: str, numbers: pd.DataFrame) -> Fleet:
    if list(numbers.columns) == [NO_AGE]:
        raise InputError("has no ages; give the catch numbers by age", numbers.attrs.get("path"))
    tables = catch_tables(inventory, name, numbers)
    is_plus_group = bool(numbers.attrs.get("plus_group"))
    return Fleet(name or "catch", "catch", numbers, plus_group=is_plus_group, **tables)


def biology_table(inventory: Inventory, role: str) -> pd.DataFrame | None:
    """None for a fraction before spawning that is taken as zero."""
    if role == "pf":
        return _f_before_spawning(inventory)
    # SAM has no default for it, so beside SAM's own files it has been mislaid.
    is_optional = role == "pm" and not any(x.path.suffix.casefold() == ".dat" for x in inventory.tables.values())
    table = inventory.table(role) if is_optional else inventory.needed(role)
    if table is None:
        inventory.manifest.assume("No M comes before spawning, as no table gives its share.", loudly=True)
    return table


def _f_before_spawning(inventory: Inventory) -> pd.DataFrame | None:
    fleets = [fleet for fleet in inventory.catch_fleets() if inventory.source("pf", fleet)] or [COMMON]
    tables = [table for fleet in fleets if (table := inventory.table("pf", fleet)) is not None]
    if not tables:
        inventory.manifest.assume("No F comes before spawning, as no table gives its share.")
        return None
    for table in tables[1:]:
        if not table.equals(tables[0]):
            problem = "a share of F before spawning that differs between catch fleets is not supported"
            raise InputError(f"{problem}; give all fleets one table", table.attrs.get("path"))
    return tables[0]


def biology_of(inventory: Inventory) -> dict[str, pd.DataFrame]:
    tables = {name: biology_table(inventory, role) for role, name in BIOLOGY_ROLES.items()}
    return {name: table for name, table in tables.items() if table is not None}


def surveys_of(inventory: Inventory, times: Times, are_needed: bool) -> list[Fleet]:
    fleets = []
    for source in inventory.surveys:
        own = source.read()
        inventory.manifest.use(source.path, f"the survey{'s' if len(own) > 1 else ''} {', '.join(x.name for x in own)}")
        fleets += own
    fleets += timed_surveys(inventory, times, are_needed and not fleets and not inventory.rival_surveys)
    if fleets or not are_needed:
        return fleets
    if rivals := inventory.rival_surveys:
        names = ", ".join(path.name for path in rivals)
        raise InputError(f"holds several survey files: {names}; choose with --survey", inventory.folder)
    problem = "is missing; add this file, which holds the survey indices, or give one with --survey"
    raise InputError(problem, inventory.folder / f"{inventory.prefix}survey.dat")


def within_the_biology(surveys: Sequence[Fleet], last_year: int, inventory: Inventory) -> list[Fleet]:
    """The Lowestoft programs pass over tuning data after the last catch, so their files often have no biology there."""
    if not inventory.ends_with_biology or all(fleet.years[-1] <= last_year for fleet in surveys):
        return list(surveys)
    text = f"In the surveys, the years after {last_year} are left out, because the stock's tables end there."
    inventory.manifest.assume(text, loudly=True)
    return [fleet.up_to(last_year) for fleet in surveys if fleet.years[0] <= last_year]
