"""How many fish a row stands for. A column named fish or number may count them, or just number them."""

from __future__ import annotations

from collections.abc import Sequence

import pandas as pd

from torchstock.data.accounting import Ledger, listing
from torchstock.data.cells import shown
from torchstock.data.frames import numbers_in

_COUNTS = ("count", "counts", "freq", "frequency", "nfish", "n_fish", "n.fish", "noatalk", "canoatlngt")
_COUNTS_OR_IDS = ("number", "n", "fish")
_FEWEST_NUMBERED = 4  # fish in a sample, on average


def counts_of(table: pd.DataFrame, ledger: Ledger, cell: Sequence[str]) -> pd.Series:
    """Each row's count, or else one. A table of counts has just one row for each value of the columns `cell`."""
    has_repeats = bool(table.duplicated(list(cell)).any()) if cell else len(table) > 1
    column = ledger.use_one("the number of fish", *_COUNTS)
    if column is None:
        column = _doubtful_count(table, ledger, cell, has_repeats)
    if column is not None:
        title = next(name for name in table if name.casefold() == column)
        return numbers_in(table, title)
    if not has_repeats and (suspects := _whole_columns(table, ledger)):
        ledger.remark(f"each row is taken as one fish; if {listing(suspects)} holds their numbers, name it count")
    return pd.Series(1.0, table.index)


def _doubtful_count(table: pd.DataFrame, ledger: Ledger, cell: Sequence[str], has_repeats: bool) -> str | None:
    """The column that counts the fish, among those whose names could also mean that they number them."""
    for column in _COUNTS_OR_IDS:
        if column in ledger.open_columns() and has_repeats and _numbers_fish(table, column, cell):
            ledger.leave(column, "it numbers the fish; name it count if it counts them")
    names = [name for name in _COUNTS_OR_IDS if name in ledger.open_columns() or name not in ledger.titles]
    found = ledger.use_one("the number of fish", *names)
    if found is not None and has_repeats and (table[found] != 1).any():
        title = shown(ledger.titles[found])
        ledger.remark(f"the column {title} is taken as a number of fish; name it count if so, and id if not")
    return found


def _numbers_fish(table: pd.DataFrame, column: str, cell: Sequence[str]) -> bool:
    """Whether it gives each fish its own number, throughout or anew in each sample, year or the like."""
    numbers = pd.to_numeric(table[column], errors="coerce")
    if numbers.isna().all():
        return bool(table[column].notna().any())  # labels such as "A17" can only be names
    if (numbers % 1 != 0).any():
        return False
    sample = ["sample"] if "sample" in table else []
    others = [name for name in table if name not in (column, "age", "sample")]
    # The numbering may run throughout, or start anew in each sample, at each value of some column, or both.
    scopes = [[], sample]
    scopes += [[name] for name in others]
    scopes += [[*sample, name] for name in others]
    return any(_is_numbering(table, numbers, within, cell) for within in scopes)


def _is_numbering(table: pd.DataFrame, numbers: pd.Series, within: list[str], cell: Sequence[str]) -> bool:
    """Whether the `numbers` run through distinct values within each combination of the columns `within`."""
    groups = table.groupby(within, dropna=False).ngroup() if within else pd.Series(0, table.index)
    runs = numbers.groupby(groups.to_numpy()).agg(["size", "nunique", "min", "max"])
    # Fish that could not be aged leave gaps in a run.
    is_dense = (runs["max"] - runs["min"] + 1).sum() <= 2 * len(table)
    are_distinct = (runs["nunique"] == runs["size"]).all()
    # A table of counts would have no two rows of the same cell.
    shares_cells = table.duplicated([*within, *cell]).any() if cell else True
    return bool(is_dense and are_distinct and shares_cells and runs["size"].mean() >= _FEWEST_NUMBERED)


def _whole_columns(table: pd.DataFrame, ledger: Ledger) -> list[str]:
    """The unused columns that could be counts."""
    found = []
    for key in ledger.open_columns():
        numbers = pd.to_numeric(table[key], errors="coerce")
        if (numbers % 1 == 0).all() and numbers.min() >= 0 and numbers.nunique() > 1:
            found.append(shown(ledger.titles[key]))
    return found
