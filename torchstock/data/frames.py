"""A table of any columns as a DataFrame, for formulas."""

from __future__ import annotations

import re
from collections.abc import Sequence

import pandas as pd

from torchstock.data.cells import is_missing, is_number, shown
from torchstock.data.records import Source, column_key, read_records, source_name
from torchstock.errors import InputError

_MOSTLY = 0.9
_RECTANGLE = re.compile(r"[0-9]{2}[DE][0-9]", re.IGNORECASE)  # 37E9 is a name, though it reads as a number


def read_frame(source: Source, needed: Sequence[str]) -> pd.DataFrame:
    """The `needed` columns take that spelling, and the others are in lower case. The index is the line in the file."""
    spellings = {column_key(name): name for name in needed}
    path = source_name(source)
    if isinstance(source, pd.DataFrame):
        table = source.reset_index(drop=not any(source.index.names))
        table = table.rename(columns=lambda name: column_key(str(name)))
        if not table.columns.is_unique:
            raise InputError(f"two columns are named {table.columns[table.columns.duplicated()][0]}; rename one", path)
    else:
        # A header that lacks some columns is still taken as one, so that the error can name them.
        fewest, expected = (len(spellings) + 1) // 2, f"the columns {', '.join(needed) or 'named'}"
        records = list(read_records(source, lambda x: len(x) > 1 and len(x & {*spellings}) >= fewest, expected))
        table = pd.DataFrame([x.cells for x in records], [x.line for x in records], dtype=object).drop(
            columns="", errors="ignore"
        )
        for key in table:
            given = table[key][~table[key].map(is_missing).astype(bool)]
            numeric = given.map(lambda cell: is_number(cell) and not _RECTANGLE.fullmatch(cell)).astype(bool)
            if numeric.all():
                table[key] = [record.number(key) for record in records]
            elif numeric.mean() >= _MOSTLY and key in spellings:
                line = numeric.idxmin()
                raise InputError(f"{shown(given[line])} is among the numbers of {key}; correct it", path, line)
            else:
                table[key] = given
    if table.empty:
        raise InputError("has no rows under its header", path)
    if lacking := [name for key, name in spellings.items() if key not in table]:
        raise InputError(f"has no column {lacking[0]}; it has {', '.join(table.columns[:20])}", path)
    table = table.rename(columns=spellings)
    table.attrs["path"] = path
    return table


def numbers_in(table: pd.DataFrame, column: str, low: float = 0.0, high: float = float("inf")) -> pd.Series:
    """A column of a table from `read_frame`, which must be numbers between these limits in every row."""
    values = pd.to_numeric(table[column], errors="coerce").astype(float)
    if (bad := ~values.between(low, high) | (values.abs() == float("inf"))).any():
        wanted = f"from {low:g} to {high:g}" if high < float("inf") else f"of {low:g} or more"
        problem = f"{column} is {shown(str(table[column][bad].iloc[0]))}; give a number {wanted}"
        raise InputError(problem, table.attrs.get("path"), bad.idxmax())
    return values
