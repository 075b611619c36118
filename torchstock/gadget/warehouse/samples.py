"""Hauls and their fish, from a DATRAS survey or a table."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from torchstock.checks import check_flags
from torchstock.data.accounting import Ledger
from torchstock.data.cells import as_integer, is_missing, shown
from torchstock.data.datras.rectangles import respelt
from torchstock.data.datras.survey import Survey, mid_lengths
from torchstock.data.records import Record, Source, read_table
from torchstock.errors import InputError
from torchstock.gadget.warehouse.sample_table import HaulsAndFish, read_sample_table


def _key(name: Any) -> str:
    """Of a subdivision, however a spreadsheet has spelt it; "" for none."""
    if pd.isna(name) or is_missing(str(name)):
        return ""
    text = respelt(str(name))
    whole = as_integer(text)
    return text if whole is None else str(whole)


def _fish_of(survey: Survey, table: pd.DataFrame, count: str) -> pd.DataFrame:
    """A length is the middle of its class, as the model's are."""
    grams = table["IndWgt"].astype(float) if "IndWgt" in table else pd.Series(np.nan, table.index)
    fish = pd.DataFrame(
        {
            "haul": survey.rows_of(table),
            "length": mid_lengths(table).astype(float),
            "count": table[count].astype(float),
            "age": table["Age"].astype(float) if "Age" in table else np.nan,
            "or_older": table["PlusGr"].isin(["+"]) if "PlusGr" in table else False,
            "weight": grams.where(grams > 0) / 1000,
            "stock": table["stock"].astype(object).fillna("") if "stock" in table else "",
        }
    )
    return fish[fish["length"].notna() & (fish["count"] > 0)]


def _of_survey(survey: Survey, by: str) -> HaulsAndFish:
    by = next((column for column in survey.hauls if str(column).casefold() == str(by).casefold()), by)
    if by not in survey.hauls:
        raise InputError(f"the survey's hauls have no column {by}; name the one with their subdivisions")
    species = survey.only_species()
    usable = survey.valid()
    is_unknown = usable.spectrum(width=10).isna().any(axis=1).to_numpy()
    usable = usable.without({"the catch cannot be raised, or was not all measured": is_unknown})
    hauls = usable.hauls
    months = 3.0 * hauls["Quarter"].astype(float) - 1
    if "Month" in hauls:
        months = hauls["Month"].astype(float).fillna(months)
    # A survey that runs over the end of a step is still one index.
    month = months.groupby([hauls["Year"], hauls["Quarter"]]).transform("median").astype(int)
    columns = {"year": hauls["Year"].astype(int), "month": month, "subdivision": hauls[by].astype(object)}
    notes = []
    if lost := len(survey.hauls) - len(hauls):
        notes.append(f"{lost} haul(s) of the survey are not used: they are not valid, or their catch is not known.")
    ages = usable.ages[usable.ages["AphiaID"] == species]
    return HaulsAndFish(
        hauls=pd.DataFrame(columns).assign(effort=hauls["HaulDur"].astype(float) / 60),
        measured=_fish_of(usable, usable.lengths, "Count"),
        examined=_fish_of(usable, ages, "NoAtALK"),
        notes=notes,
    )


@dataclass(frozen=True)
class _Subdivision:
    area: int | None
    size: float | None


def _subdivision(record: Record) -> _Subdivision:
    size = record.number("size") if "size" in record.cells else None
    if size is not None and not 0 < size < np.inf:
        raise record.error(f"the size is {shown(record.cells['size'])}; give a number above zero")
    return _Subdivision(record.integer("area") if "area" in record.cells else None, size)


def _read_subdivisions(source: Source, notes: list[str]) -> dict[str, _Subdivision]:
    table = read_table(source, lambda keys: "subdivision" in keys, "the column subdivision")
    ledger = Ledger(table)
    ledger.use("the subdivisions", "subdivision", "area", "size")
    found = {}
    for record in table.records:
        name = _key(record.cells["subdivision"])
        if not name or name in found:
            raise record.error(f"the subdivision {shown(name)} is empty or listed twice; give each once")
        found[name] = _subdivision(record)
    notes += ledger.close()
    return found


class Warehouse:
    """Samples by haul, from which `aggregate` makes the data of components, and which `bootstrap` resamples.

    Args:
        samples: a DATRAS survey of one species, or a table with a row for each fish or group of like fish. That has
            the columns haul, year, step or month, and length (cm). It may have count, age, weight (kg, of one fish),
            stock, area, subdivision and effort. A haul without fish has one row with no length.
        subdivisions: a table with the column subdivision, and each one's area in the model or its size, or both.
            Hauls elsewhere are left out. With sizes, the hauls of a subdivision count in proportion to its size.
        by: the column of a survey's hauls that names their subdivisions.
        stratified: whether the fish were chosen for ageing by their length, and so have to be raised to the length
            distribution. By default those of a survey were, and those of a table were not.
    """

    def __init__(
        self,
        samples: Survey | Source,
        subdivisions: Source | None = None,
        *,
        by: str = "StatRec",
        stratified: bool | None = None,
    ) -> None:
        self.stratified = isinstance(samples, Survey) if stratified is None else stratified
        check_flags(stratified=self.stratified)
        sampled = _of_survey(samples, by) if isinstance(samples, Survey) else read_sample_table(samples)
        hauls = sampled.hauls
        hauls["subdivision"] = hauls["subdivision"].map(_key) if "subdivision" in hauls else ""
        hauls["is_used"] = True
        self.notes = sampled.notes
        if subdivisions is not None:
            self._place(hauls, _read_subdivisions(subdivisions, self.notes))
        self._sampled = sampled

    def _place(self, hauls: pd.DataFrame, subdivisions: dict[str, _Subdivision]) -> None:
        hauls["is_used"] = hauls["subdivision"].isin(list(subdivisions))
        if not hauls["is_used"].any():
            example = f"one haul is in {shown(hauls['subdivision'].iloc[0])}"
            raise InputError(f"no haul is in any of the subdivisions ({example}); name them alike in both")
        if lost := int((~hauls["is_used"]).sum()):
            self.notes.append(f"{lost} haul(s) outside the listed subdivisions are not used.")
        for column in ("area", "size"):
            given = {name: getattr(own, column) for name, own in subdivisions.items()}
            if None in given.values():
                continue
            if column in hauls:
                raise InputError(f"both the samples and the subdivisions have the column {column}; keep one")
            hauls[column] = hauls["subdivision"].map(given)

    def __repr__(self) -> str:
        measured = self._sampled.measured["count"].sum()
        aged = self._sampled.examined.dropna(subset="age")["count"].sum()
        return f"<Warehouse of {len(self._sampled.hauls):,} hauls, with {measured:,.0f} fish and {aged:,.0f} ages>"


def sampled_of(warehouse: Warehouse) -> HaulsAndFish:
    """Its tables, which are no part of the public surface."""
    return warehouse._sampled
