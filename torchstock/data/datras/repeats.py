"""HL and CA rows that are there twice, as when downloads that overlap are pasted together."""

from __future__ import annotations

import numpy as np
import pandas as pd

from torchstock.data.datras.columns import HAUL_KEYS
from torchstock.data.datras.species import species_name
from torchstock.errors import InputError, warn

Dropped = dict[tuple[str, str], int]
"""How many rows were left out, by record and reason."""

_NOT_COMPARED = ("path", "line", "Survey", *HAUL_KEYS)
_CATCH = ["haul_id", "AphiaID"]
_CRUISE = ["Survey", "Year", "Quarter", "Country", "Ship", "AphiaID"]
_TELLING_ROWS = 4  # so many different rows are hardly all there twice by chance


def refuse_overlapping_files(fish: pd.DataFrame) -> None:
    if fish["path"].nunique() <= 1:
        return
    firsts = fish.dropna(subset="AphiaID").drop_duplicates([*_CATCH, "path"])
    twice = firsts.duplicated(_CATCH)
    if twice.any():
        row = firsts[twice].iloc[0]
        problem = f"the {species_name(int(row['AphiaID']))} of haul {row['haul_id']} is also in an earlier file"
        remedy = "give files that do not overlap"
        raise InputError(f"{problem}, and would count twice; {remedy}", row["path"], row["line"])


class _Alike:
    """For each row: `times`, how many are just like it, and `rank`, how many of those came before it."""

    def __init__(self, fish: pd.DataFrame) -> None:
        compared = [name for name in fish if name not in _NOT_COMPARED]
        groups = fish.groupby(compared, dropna=False, sort=False)
        self.fish = fish
        self.rank = groups.cumcount().to_numpy()
        kinds = groups.ngroup().to_numpy()
        self.times = np.bincount(kinds, minlength=1)[kinds]

    def copies(self, within: list[str], fewest_rows: int = _TELLING_ROWS) -> np.ndarray:
        """For each row, how often its whole group is there. It is 1 for a group of fewer different rows."""
        group = self.fish.groupby(within, dropna=False, sort=False).ngroup().to_numpy()
        different = np.bincount(group, self.rank == 0, minlength=1)
        # A group that is there n times has every one of its rows a multiple of n times.
        copies = np.zeros(len(different), dtype=int)
        np.gcd.at(copies, group, self.times)
        return np.where(different >= fewest_rows, copies, 1)[group]

    def beyond_one_of(self, copies: np.ndarray) -> np.ndarray:
        """Whether each row is surplus, if what is there is so many `copies` of the true rows."""
        return self.rank >= self.times // copies


def without_repeats(lengths: pd.DataFrame, ages: pd.DataFrame, dropped: Dropped) -> tuple[pd.DataFrame, pd.DataFrame]:
    repeated_lengths = _repeated_lengths(lengths)
    repeated_ages = _repeated_ages(ages, lengths[repeated_lengths])
    for record, repeats in (("HL", lengths[repeated_lengths]), ("CA", ages[repeated_ages])):
        _warn_of(repeats, record, "are left out")
        dropped[record, "repeats an earlier row"] = len(repeats)
    return lengths[~repeated_lengths], ages[~repeated_ages]


def _repeated_lengths(lengths: pd.DataFrame) -> np.ndarray:
    """A haul has one row for each species, sex, category and length, but a file may have lost those columns."""
    alike = _Alike(lengths)
    if not alike.rank.any():
        return np.zeros(len(lengths), dtype=bool)
    of_whole_groups = np.maximum(alike.copies(_CRUISE), alike.copies(_CATCH))
    copies = np.where(lengths["has_categories"], alike.times, of_whole_groups)
    is_repeat = alike.beyond_one_of(copies)
    doubtful = lengths[(alike.rank > 0) & ~is_repeat]
    _warn_of(doubtful, "HL", "count again, as without the columns Sex and CatIdentifier they may be other fish")
    return is_repeat


def _repeated_ages(ages: pd.DataFrame, repeated_lengths: pd.DataFrame) -> np.ndarray:
    """Two fish may well be just alike, so it takes a whole cruise, or a haul whose HL rows are repeated too."""
    alike = _Alike(ages)
    if not alike.rank.any():
        return np.zeros(len(ages), dtype=bool)
    was_pasted = pd.MultiIndex.from_frame(ages[_CATCH]).isin(pd.MultiIndex.from_frame(repeated_lengths[_CATCH]))
    copies = np.where(was_pasted, alike.copies(_CATCH, fewest_rows=1), alike.copies(_CRUISE))
    doubtful = ages[(alike.copies(_CATCH) > copies) & (alike.rank > 0)]
    _warn_of(doubtful, "CA", "count again, though every aged fish of that haul has a twin")
    return alike.beyond_one_of(copies)


def _warn_of(repeats: pd.DataFrame, record: str, outcome: str) -> None:
    if len(repeats):
        first = repeats.iloc[0]
        place = f"{first['path']}, line {first['line']}"
        warn(f"{place}: {len(repeats)} {record} row(s) from here on repeat an earlier one, and {outcome}")
