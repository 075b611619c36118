"""What people's R scripts do first: keep some surveys, cut the ages to a plus group, and blank some values."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from torchstock.data.axes import NO_AGE, same_name, span
from torchstock.data.cells import as_integer, is_number
from torchstock.data.layouts.assembling import Parts
from torchstock.data.manifest import Manifest
from torchstock.data.sam.groups import parse_span
from torchstock.data.stock import CATCH_TABLES, Fleet
from torchstock.errors import InputError

_CELLS = re.compile(r"(.+?):([-0-9, –]+)(?::([-0-9, –]+))?")


def _is_survey(fleet: Fleet) -> bool:
    return fleet.kind in ("survey", "aggregate")


def _named(fleets: Sequence[Fleet], name: str) -> Fleet | None:
    return next((fleet for fleet in fleets if same_name(fleet.name, name)), None)


def _survey(surveys: Sequence[Fleet], name: str) -> Fleet | None:
    """By its name, or by its number among the surveys from 1."""
    number = as_integer(name.strip()) or 0
    return _named(surveys, name) or (surveys[number - 1] if 1 <= number <= len(surveys) else None)


def with_surveys(fleets: Sequence[Fleet], chosen: Sequence[str | int], manifest: Manifest) -> list[Fleet]:
    """The catches and these surveys, in this order. "IBTS:1-4" keeps some of a survey's ages."""
    surveys = [fleet for fleet in fleets if _is_survey(fleet)]
    catches = [fleet for fleet in fleets if not _is_survey(fleet)]
    items = [chosen] if isinstance(chosen, str | int) else chosen
    kept: list[Fleet] = []
    for item in (part for each in items for part in _split(str(each), surveys)):
        if _named(catches, item):
            continue
        name, _, ages = item.rpartition(":")
        fleet = _survey(surveys, item)
        if fleet is None and (whole := _survey(surveys, name)):
            fleet = _with_some_ages(whole, ages)
            manifest.assume(f"Of {fleet.name}, only ages {span(fleet.ages)} are kept.")
        if fleet is None or _named(kept, fleet.name):
            listed = ", ".join(f"{number} {each.name}" for number, each in enumerate(surveys, 1))
            raise InputError(f"fleets has {item!r}; give each survey once, by its name or number: {listed}")
        kept.append(fleet)
    if dropped := [fleet.name for fleet in surveys if not _named(kept, fleet.name)]:
        manifest.assume(f"Left out as asked: {', '.join(dropped)}.")
    return [*catches, *kept]


def _split(text: str, surveys: Sequence[Fleet]) -> list[str]:
    """At commas, unless they are part of a survey's name."""
    is_one = _named(surveys, text) or _named(surveys, text.rpartition(":")[0])
    return [text] if is_one else [part.strip() for part in text.split(",")]


def _with_some_ages(fleet: Fleet, text: str) -> Fleet:
    ages = parse_span(text)
    if not ages or not set(ages) <= set(fleet.ages) or ages != list(range(ages[0], ages[-1] + 1)):
        raise InputError(f"fleets asks for the ages {text!r} of {fleet.name}, which has {span(fleet.ages)}")
    return _cut(fleet, ages)


def _cut(fleet: Fleet, ages: list[int]) -> Fleet:
    places = [fleet.ages.index(age) for age in ages]
    tables = {name: getattr(fleet, name) for name in ("values", "weights", "variances")}
    changes: dict[str, Any] = {name: table[ages] for name, table in tables.items() if table is not None}
    changes["covariances"] = {year: np.asarray(x)[np.ix_(places, places)] for year, x in fleet.covariances.items()}
    return replace(fleet, **changes, plus_group=fleet.plus_group and ages[-1] == fleet.ages[-1])


def _ends(ages: Any, held: list[int]) -> tuple[int, int]:
    listed: Any = parse_span(ages.strip().removesuffix("+")) if isinstance(ages, str) else ages
    is_range = isinstance(listed, list | tuple | range) and len(listed) > 1
    if not is_range or not (listed[0] in held and listed[-1] in held and listed[0] < listed[-1]):
        raise InputError(f"ages is {ages!r}; give the first age and that of the plus group, within {span(held)}")
    return int(listed[0]), int(listed[-1])


def with_ages(parts: Parts, ages: Sequence[int] | str, manifest: Manifest) -> Parts:
    """Without the younger ages, and with the older ones summed into the last."""
    aged = [fleet for fleet in parts.fleets if fleet.kind != "aggregate"]
    held = list(range(min(fleet.ages[0] for fleet in aged), max(fleet.ages[-1] for fleet in aged) + 1))
    first, last = _ends(ages, held)
    if parts.periods is not None:
        raise InputError("ages is not supported with periods.csv; cut that file's ages instead")
    fleets = []
    for fleet in parts.fleets:
        if fleet.kind == "aggregate":
            fleets.append(fleet)
        elif fleet.ages[-1] < first or (fleet.kind == "survey" and fleet.ages[0] > last):
            manifest.assume(f"{fleet.name} has none of the ages {first}-{last}, and is left out.", loudly=True)
        else:
            fleets.append(_pooled(_cut(fleet, [age for age in fleet.ages if age >= first]), last, held[-1]))
            _remark_on_lost_sums(fleet, last, manifest)
            _remark_on_short_survey(fleet, last, held[-1], manifest)

    catches = [fleet.values.clip(lower=0) for fleet in parts.fleets if not _is_survey(fleet)]
    caught = pd.concat(catches).groupby(level=0).sum()
    biology = {name: table.loc[:, :last] for name, table in parts.biology.items()}
    if "stock_weight" in biology:
        biology["stock_weight"] = _averaged(parts.biology["stock_weight"], caught, last)
    manifest.assume(f"Ages {first}-{last} are kept.")
    if last < held[-1]:
        manifest.assume(
            f"Ages {last}-{held[-1]} are summed into a plus group. Its weights are means by the numbers caught, "
            f"and its maturity, M and fractions before spawning are those of age {last}."
        )
    return replace(parts, fleets=fleets, biology=biology)


def _remark_on_lost_sums(fleet: Fleet, last: int, manifest: Manifest) -> None:
    is_known = fleet.values.loc[:, last:] >= 0
    if years := is_known.index[is_known.any(axis=1) & ~is_known.all(axis=1)].tolist():
        manifest.assume(f"{fleet.name} lacks some ages of its plus group in {span(years)}, so that is missing.", True)


def _remark_on_short_survey(fleet: Fleet, last: int, oldest: int, manifest: Manifest) -> None:
    if fleet.kind == "survey" and last <= fleet.ages[-1] < oldest and not fleet.plus_group:
        text = f"{fleet.name} ends at age {fleet.ages[-1]}, but is fitted as an index of ages {last}+."
        if fleet.ages[0] < last:
            text += f" To leave that age out, choose {fleet.name}:{fleet.ages[0]}-{last - 1} with --fleets."
        manifest.assume(text, loudly=True)


def _pooled(fleet: Fleet, last: int, oldest: int) -> Fleet:
    if fleet.ages[-1] <= last:
        reaches_plus_group = fleet.kind == "survey" and fleet.ages[-1] == last < oldest
        return replace(fleet, plus_group=fleet.plus_group or reaches_plus_group, **_averaged_tables(fleet, last))
    if fleet.weights is not None or fleet.variances is not None or fleet.covariances:
        raise InputError(f"the weights or matrices of {fleet.name} cannot be summed into a plus group; keep its ages")
    numbers = fleet.values.where(fleet.values >= 0)
    values = fleet.values.loc[:, : last - 1].copy()
    # With one of its ages missing, the sum of the others would pass for the whole plus group.
    values[last] = numbers.loc[:, last:].sum(axis=1, skipna=False)
    return replace(fleet, values=values, plus_group=True, **_averaged_tables(fleet, last))


def _averaged_tables(fleet: Fleet, last: int) -> dict[str, Any]:
    """Each by the fish that it is a mean of."""
    caught = fleet.values.clip(lower=0)
    landed = caught if fleet.landed_fraction is None else caught * fleet.landed_fraction.reindex_like(caught)
    counts = {"landing_weight": landed, "discard_weight": caught - landed}
    tables = {name: getattr(fleet, name) for name in CATCH_TABLES if getattr(fleet, name) is not None}
    return {name: _averaged(table, counts.get(name, caught), last) for name, table in tables.items()}


def _averaged(table: pd.DataFrame, counts: pd.DataFrame, last: int) -> pd.DataFrame:
    """A year without such fish takes the age composition of the nearest earlier year, or else the next."""
    older = table.loc[:, last:]
    if older.shape[1] < 2:
        return table
    counts = counts.reindex_like(older).fillna(0)
    counts = counts[counts.sum(axis=1) > 0].reindex(older.index).ffill().bfill().where(older.notna())
    pooled = table.loc[:, :last].copy()
    pooled[last] = ((older * counts).sum(axis=1) / counts.sum(axis=1)).fillna(older[last])
    return pooled


def with_missing(fleets: Sequence[Fleet], chosen: Sequence[str | float], manifest: Manifest) -> list[Fleet]:
    """Each item is a value, as in 999 or "IBTS=999"; or cells, as in "IBTS:2004" or "catch:1978-1979:0-2"."""
    result = list(fleets)
    for item in [chosen] if isinstance(chosen, str | int | float) else chosen:
        masks = _masks(result, str(item).strip())
        count = sum(int((mask & fleet.values.notna()).sum().sum()) for fleet, mask in masks.items())
        if count == 0:
            raise InputError(f"missing has {item!r}, which matches no catch or index; correct it")
        result = [replace(x, values=x.values.mask(masks[x])) if x in masks else x for x in result]
        manifest.assume(f"Treated as missing, as asked: {item} ({count} cell(s)).")
    return result


def _masks(fleets: Sequence[Fleet], item: str) -> dict[Fleet, pd.DataFrame]:
    name, _, value = item.rpartition("=")
    if is_number(value):
        chosen = [_fleet(fleets, name, item)] if name else fleets
        return {fleet: _equal_to(fleet, float(value.replace(",", "."))) for fleet in chosen}
    found = _CELLS.fullmatch(item)
    fleet = _fleet(fleets, found[1] if found else "", item)
    assert found is not None
    years = parse_span(found[2])
    ages = parse_span(found[3]) if found[3] else fleet.ages
    if not years or not ages or not set(years) <= set(fleet.years) or not set(ages) <= set(fleet.ages):
        has_ages = "" if fleet.ages == [NO_AGE] else f" and ages {span(fleet.ages)}"
        raise InputError(f"missing has {item!r}, but {fleet.name} covers {span(fleet.years)}{has_ages}; correct it")
    mask = pd.DataFrame(False, fleet.years, fleet.ages)
    mask.loc[years, ages] = True
    return {fleet: mask}


def _fleet(fleets: Sequence[Fleet], name: str, item: str) -> Fleet:
    fleet = _named(fleets, name) or _survey([each for each in fleets if _is_survey(each)], name)
    if fleet is None:
        forms = "give a value, FLEET=VALUE, FLEET:YEARS or FLEET:YEARS:AGES"
        raise InputError(f"missing has {item!r}; {forms}, with one of {', '.join(x.name for x in fleets)}")
    return fleet


def _equal_to(fleet: Fleet, value: float) -> pd.DataFrame:
    """As the file has it, before the division by effort."""
    as_written = fleet.values if fleet.effort is None else fleet.values.mul(fleet.effort, axis=0)
    return pd.DataFrame(np.isclose(as_written, value, rtol=1e-12, atol=0), fleet.years, fleet.ages)
