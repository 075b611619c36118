"""Tag releases and recaptures: tags.csv."""

from __future__ import annotations

from pathlib import Path

import pandas as pd

from torchstock.data.records import read_records
from torchstock.errors import InputError

COLUMNS = ("release_year", "recapture_year", "year_class", "scanned", "released", "recaptured", "type")
_SAM_HEADER = ("ReleaseY", "RecaptureY", "Yearclass", "Nscan", "R", "r", "Type")


def read_tags(path: Path) -> pd.DataFrame:
    """Under our column names. SAM's own R and r differ only in their case, so they must be renamed."""
    spellings = {old.casefold(): new for old, new in zip(_SAM_HEADER[:4], COLUMNS, strict=False)}
    rows = {}
    for record in read_records(
        path,
        lambda names: {*COLUMNS[:6]} <= {spellings.get(x, x) for x in names},
        f"the columns {', '.join(COLUMNS[:6])}",
    ):
        row = {
            spellings.get(key, key): record.number(key) for key in record.cells if spellings.get(key, key) in COLUMNS
        }
        rows[record.line] = {"type": 1} | row
    table = pd.DataFrame(rows.values(), list(rows), list(COLUMNS))
    table.attrs["path"] = path
    return table


def checked_tags(tags: pd.DataFrame, years: list[int], ages: list[int]) -> pd.DataFrame:
    path, table = tags.attrs.get("path"), tags.reindex(columns=list(COLUMNS)).fillna({"type": 1}).astype(float)
    whole = [*COLUMNS[:3], "type"]
    for wrong, problem in (
        ((table[whole] % 1 != 0).any(axis=1), f"needs whole numbers for {', '.join(whole)}"),
        (~(table[["scanned", "released"]] > 0).all(axis=1), "needs numbers scanned and released above zero"),
        (table["recaptured"] < 0, "has a negative number recaptured"),
        (~table["release_year"].isin(years), f"is of a release outside {years[0]} to {years[-1]}"),
        (table["recapture_year"] < table["release_year"], "has a recapture before its release"),
        (table["release_year"] - table["year_class"] < ages[0], f"is of fish released under age {ages[0]}"),
    ):
        if wrong.any():
            raise InputError(f"a row of tags {problem}; correct it", path, wrong.idxmax())
    if table.empty:
        raise InputError("has no rows of tags; remove it", path)
    return table.astype(dict.fromkeys(whole, int)).reset_index(drop=True)
