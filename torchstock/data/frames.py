"""A table of any columns as a DataFrame, for formulas."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence

import pandas as pd

from torchstock.data.accounting import Ledger, spelt_two_ways
from torchstock.data.cells import is_missing, is_number, shown
from torchstock.data.headers import IsHeader
from torchstock.data.records import Source, Table, column_key, read_table, source_name
from torchstock.errors import InputError

_MOSTLY = 0.9
_RECTANGLE = re.compile(r"[0-9]{2}[DE][0-9]", re.IGNORECASE)  # 37E9 is a name, though it reads as a number


def read_frame(source: Source, needed: Sequence[str]) -> pd.DataFrame:
    """The `needed` columns take that spelling, and the others are in lower case. The index is the line in the file.

    Every column is handed on. A reader that then uses only some of them takes `frame_and_ledger`.
    """
    frame, ledger = frame_and_ledger(source, needed)
    ledger.close(quietly=True)
    return frame


def frame_and_ledger(
    source: Source, needed: Sequence[str], is_header: IsHeader | None = None
) -> tuple[pd.DataFrame, Ledger]:
    """As `read_frame`, with an open ledger in which the `needed` columns are used."""
    spellings = {column_key(name): name for name in needed}
    path = source_name(source)

    def has_most_columns(keys: set[str]) -> bool:
        # A header that lacks some is still taken as one, so that the error can name them.
        return len(keys) > 1 and 2 * len(keys & {*spellings}) >= len(spellings)

    if isinstance(source, pd.DataFrame):
        frame = source.reset_index(drop=not any(source.index.names))
        table = Table(path, {column_key(str(name)): str(name) for name in frame})
        frame = frame.rename(columns=lambda name: column_key(str(name)))
        if not frame.columns.is_unique:
            repeated = frame.columns[frame.columns.duplicated()]
            raise InputError(f"two columns are named {repeated[0]}; rename one", path)
    else:
        table = read_table(source, is_header or has_most_columns, f"the columns {', '.join(needed) or 'named'}")
        frame = _typed(table, needed=list(spellings))
    if frame.empty:
        raise InputError("has no rows under its header", path)
    if lacking := [name for key, name in spellings.items() if key not in frame]:
        raise InputError(f"has no column {lacking[0]}; it has {', '.join(frame.columns[:20])}", path)
    ledger = Ledger(table)
    ledger.use("a variable", *spellings)
    frame = frame.rename(columns=spellings)
    frame.attrs["path"] = path
    return frame, ledger


def _is_quantity(cell: str) -> bool:
    return is_number(cell) and not _RECTANGLE.fullmatch(cell)


def _typed(table: Table, needed: Sequence[str]) -> pd.DataFrame:
    """Each column as numbers if it can be, and else as text."""
    lines = [record.line for record in table.records]
    frame = pd.DataFrame([record.cells for record in table.records], lines, dtype=object)
    for key in frame:
        missing = frame[key].map(is_missing).astype(bool)
        given = frame[key][~missing]
        numeric = given.map(_is_quantity).astype(bool)
        if numeric.all():
            frame[key] = [record.number(key) for record in table.records]
        elif numeric.mean() >= _MOSTLY and key in needed:
            # One mistyped number would otherwise turn a covariate into a factor.
            line = numeric.idxmin()
            raise InputError(f"{shown(given[line])} is among the numbers of {key}; correct it", table.path, line)
        else:
            frame[key] = given
    return frame


def remark_on_spellings(frame: pd.DataFrame, ledger: Ledger, columns: Sequence[str]) -> None:
    """Of labels such as North and north, which a formula takes as two levels."""
    for name in columns:
        if pair := spelt_two_ways(label for label in frame[name].unique() if isinstance(label, str)):
            ledger.remark(f"{name} has both {shown(pair[0])} and {shown(pair[1])}, which are taken as different")


def numbers_in(table: pd.DataFrame, column: str, low: float = 0.0, high: float = float("inf")) -> pd.Series:
    """A column of a table from `read_frame`, which must be numbers between these limits in every row."""
    values = pd.to_numeric(table[column], errors="coerce").astype(float)
    bad = ~values.between(low, high) | (values.abs() == math.inf)
    if bad.any():
        wanted = f"from {low:g} to {high:g}" if high < math.inf else f"of {low:g} or more"
        first = str(table[column][bad].iloc[0])
        raise InputError(f"{column} is {shown(first)}; give a number {wanted}", table.attrs.get("path"), bad.idxmax())
    return values
