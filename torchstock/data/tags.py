"""Tag releases and recaptures: tags.csv."""

from __future__ import annotations

from pathlib import Path

import pandas as pd

from torchstock.data.accounting import Ledger
from torchstock.data.records import lines_text, read_table
from torchstock.errors import InputError

COLUMNS = ("release_year", "recapture_year", "year_class", "scanned", "released", "recaptured", "type")
_NEEDED = COLUMNS[:-1]
_WHOLE = ["release_year", "recapture_year", "year_class", "type"]
_SAM_KEYS = {"release_year": "releasey", "recapture_year": "recapturey", "year_class": "yearclass", "scanned": "nscan"}


def _spellings(column: str) -> list[str]:
    return [column, _SAM_KEYS[column]] if column in _SAM_KEYS else [column]


def _is_header(keys: set[str]) -> bool:
    return all(keys.intersection(_spellings(column)) for column in _NEEDED)


def read_tags(path: Path) -> pd.DataFrame:
    """Under our column names. SAM's own R and r differ only in their case, so they must be renamed."""
    given = read_table(path, _is_header, f"the columns {', '.join(_NEEDED)}")
    ledger = Ledger(given)
    keys = {column: ledger.use_one(column, *_spellings(column)) for column in COLUMNS}
    rows = {}
    for record in given.records:
        values = {column: record.number(key) for column, key in keys.items() if key}
        rows[record.line] = {"type": 1} | values
    table = pd.DataFrame(rows.values(), list(rows), list(COLUMNS))
    repeated = table.duplicated()
    if repeated.any():
        lines = lines_text(table.index[repeated].tolist())
        ledger.remark(f"{repeated.sum()} row(s) repeat an earlier one, and count again ({lines})")
    ledger.close()
    table.attrs["path"] = path
    return table


def checked_tags(tags: pd.DataFrame, years: list[int], ages: list[int]) -> pd.DataFrame:
    path = tags.attrs.get("path")
    table = tags.reindex(columns=list(COLUMNS)).fillna({"type": 1}).astype(float)
    release_year = table["release_year"]
    faults = {
        f"needs whole numbers for {', '.join(_WHOLE)}": (table[_WHOLE] % 1 != 0).any(axis=1),
        "needs numbers scanned and released above zero": ~(table[["scanned", "released"]] > 0).all(axis=1),
        "has a negative number recaptured": table["recaptured"] < 0,
        f"is of a release outside {years[0]} to {years[-1]}": ~release_year.isin(years),
        "has a recapture before its release": table["recapture_year"] < release_year,
        f"is of fish released under age {ages[0]}": release_year - table["year_class"] < ages[0],
    }
    for problem, wrong in faults.items():
        if wrong.any():
            raise InputError(f"a row of tags {problem}; correct it", path, wrong.idxmax())
    if table.empty:
        raise InputError("has no rows of tags; remove it", path)
    return table.astype(dict.fromkeys(_WHOLE, int)).reset_index(drop=True)
