"""Which rows are of one sample, where the samples are numbered anew each year, or in each area or port."""

from __future__ import annotations

import re
from collections.abc import Sequence

import pandas as pd

from torchstock.data.accounting import Ledger, listing
from torchstock.data.cells import shown
from torchstock.errors import InputError

SAMPLE = "sample"
_YEARS = ("year", "yr")
_OCCASIONS = (
    *_YEARS,
    *("quarter", "season", "month", "date", "country", "region", "area", "square", "rectangle", "port", "harbour"),
    *("fleet", "gear", "vessel", "ship", "survey", "cruise", "trip", "station", "haul"),
)
# Columns that describe a fish or its reading, and so may well vary within a sample.
_OF_A_FISH = re.compile(r"len|lngt|size|cm|weight|wgt|sex|matur|lab|reader", re.IGNORECASE)


def with_own_samples(table: pd.DataFrame, ledger: Ledger, variables: Sequence[str]) -> pd.DataFrame:
    """A sample is from one time and place, so a name that recurs at another gets that as part of it.

    `variables` are the other columns that could tell samples apart. It is said if they vary within one.
    """
    if SAMPLE not in table or table[SAMPLE].isna().any():
        return table
    ledger.use("the sample", SAMPLE)
    names = {name.casefold(): name for name in table}
    parts = [SAMPLE]
    for occasion in _OCCASIONS:
        if occasion in names and _varies(table, names[occasion], within=parts):
            parts.append(names[occasion])
            ledger.use("telling samples apart", occasion)
    for name in variables:
        if name not in parts and not _OF_A_FISH.search(name) and _varies(table, name, within=parts):
            remedy = "if they are different samples, give each its own name"
            ledger.remark(f"rows with the same sample but another {shown(name)} are taken as one sample; {remedy}")
    if parts == [SAMPLE]:
        return table
    occasions = parts[1:]
    is_usual = all(name.casefold() in _YEARS for name in occasions)
    ledger.remark(f"the names of the samples recur, so they are taken within each {listing(occasions)}", is_usual)
    labels = table[[*occasions, SAMPLE]]
    blank = labels.isna().any(axis=1)
    if blank.any():
        problem = f"this row needs its {listing(occasions)}, as the names of the samples recur; fill it in"
        raise InputError(problem, ledger.path, blank.idxmax())
    own_names = [":".join(map(_label, row)) for row in labels.itertuples(index=False)]
    return table.assign(**{SAMPLE: own_names})


def _varies(table: pd.DataFrame, column: str, within: Sequence[str]) -> bool:
    return bool((table.groupby(list(within), dropna=False)[column].nunique() > 1).any())


def _label(cell: object) -> str:
    return str(cell).removesuffix(".0")
