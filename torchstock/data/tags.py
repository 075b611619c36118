"""Tag releases and recaptures: tags.csv."""

from __future__ import annotations

from pathlib import Path

import pandas as pd

from torchstock.data.accounting import Ledger
from torchstock.data.records import lines_text, read_table
from torchstock.errors import InputError

COLUMNS = ("release_year", "recapture_year", "year_class", "scanned", "released", "recaptured", "type")
_SAM_HEADER = ("ReleaseY", "RecaptureY", "Yearclass", "Nscan", "R", "r", "Type")


def read_tags(path: Path) -> pd.DataFrame:
    """Under our column names. SAM's own R and r differ only in their case, so they must be renamed."""
    spellings = {old.casefold(): new for old, new in zip(_SAM_HEADER[:4], COLUMNS, strict=False)}
    needed = COLUMNS[:6]
    given = read_table(
        path, lambda names: {*needed} <= {spellings.get(x, x) for x in names}, f"the columns {', '.join(needed)}"
    )
    ledger = Ledger(given)
    sam_names = {new: old for old, new in spellings.items()}
    keys = {name: ledger.use_one(name, *dict.fromkeys([name, sam_names.get(name, name)])) for name in COLUMNS}
    rows = {
        record.line: {"type": 1} | {name: record.number(key) for name, key in keys.items() if key}
        for record in given.records
    }
    table = pd.DataFrame(rows.values(), list(rows), list(COLUMNS))
    if (repeated := table.duplicated()).any():
        lines = lines_text(table.index[repeated].tolist())
        ledger.remark(f"{repeated.sum()} row(s) repeat an earlier one, and count again ({lines})")
    ledger.close()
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
