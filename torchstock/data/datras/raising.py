"""From the numbers and weights that HL rows report to those of the whole catch."""

from __future__ import annotations

import numpy as np
import pandas as pd

from torchstock.data.datras.repeats import Dropped
from torchstock.data.datras.survey import RAISED_TYPES, mid_lengths

_CAUGHT_WITHOUT_LENGTHS = (4, 5, 6, 7)
"""The values of SpecVal for a species that was only counted, seen, weighed, or counted and weighed."""
_CATCH = ["haul_id", "AphiaID"]
_GRAMS_PER_KG = 1000


def raised(lengths: pd.DataFrame, hauls: pd.DataFrame, dropped: Dropped) -> tuple[pd.DataFrame, pd.DataFrame]:
    """`Survey.lengths` and `Survey.unmeasured`. Type C is reported per hour, and the others as caught."""
    place = pd.Index(hauls["haul_id"]).get_indexer(lengths["haul_id"])
    kinds = hauls["DataType"]
    is_raised = kinds.isin(RAISED_TYPES)
    factor = np.select([kinds == "C", is_raised], [hauls["HaulDur"] / 60, 1.0], np.nan)[place]
    lengths = lengths.assign(Count=lengths["HLNoAtLngt"] * lengths["SubFactor"].fillna(1.0) * factor)
    weighing = _weighings(lengths, (kinds == "P").to_numpy()[place])
    kilograms = lengths["CatCatchWgt"].where(lengths["CatCatchWgt"] > 0) * factor / _GRAMS_PER_KG
    # A weighed catch is shared among its lengths as if weight went with their cube.
    bulk = lengths["Count"] * mid_lengths(lengths) ** 3
    whole_bulk = bulk.groupby(weighing).transform("sum")
    lengths = lengths.assign(Weight=(kilograms * bulk / whole_bulk).mask(bulk == 0, 0.0))
    # The weight of fish without lengths is known only where they were weighed on their own.
    apart = kilograms.where(whole_bulk == 0)
    unmeasured = _unmeasured(lengths, factor, apart, weighing)
    reasons = {
        "has no haul": place < 0,
        "has no length": lengths["LngtCm"].isna(),
        "has no number": lengths["HLNoAtLngt"].isna(),
        "its haul's DataType is not supported": (kinds.notna() & ~is_raised).to_numpy()[place],
        "its haul has no DataType, or no duration to raise by": np.isnan(factor),
    }
    # A row is counted under the first reason that applies.
    lost = np.zeros(len(lengths), dtype=bool)
    for reason, rows in reasons.items():
        dropped["HL", reason] = int((rows & ~lost).sum())
        lost = lost | rows
    return lengths[~lost], unmeasured


def _weighings(lengths: pd.DataFrame, is_type_p: np.ndarray) -> pd.Series:
    """For each row, a number for the fish that were weighed together.

    Their weight is repeated on every row: for each sex that shares it, and in type P for each pseudocategory.
    """
    category = lengths["CatIdentifier"].mask(is_type_p)
    alike = [lengths["haul_id"], lengths["AphiaID"], category, lengths["CatCatchWgt"]]
    return lengths.groupby(alike, dropna=False, sort=False).ngroup()


def _unmeasured(lengths: pd.DataFrame, factor: np.ndarray, weight: pd.Series, weighing: pd.Series) -> pd.DataFrame:
    """The catches with fish that are in no length class, which are not the same as no fish."""
    number = lengths["HLNoAtLngt"]
    is_usable = lengths["LngtCm"].notna() & number.notna() & (lengths["SubFactor"] != 0)
    has_total = (lengths["TotalNo"] > 0) | (lengths["CatCatchWgt"] > 0)
    was_caught = has_total | lengths["SpecVal"].isin(_CAUGHT_WITHOUT_LENGTHS)
    # A category's totals are repeated on each of its rows, so they only tell of a category without usable rows.
    names = [*_CATCH, "Sex", "CatIdentifier", "SpecVal"]
    category = lengths.groupby(names, dropna=False, sort=False).ngroup()
    is_covered = is_usable.groupby(category).transform("any").astype(bool)
    is_unmeasured = ((number > 0) | (was_caught & ~is_covered)) & ~is_usable

    rows_in_category = is_unmeasured.groupby(category).transform("sum")
    share_of_total = (lengths["TotalNo"] * factor / rows_in_category).where(~is_covered)
    count = share_of_total.where(share_of_total > 0, lengths["Count"])
    rows_in_weighing = is_unmeasured.groupby(weighing).transform("sum")
    share_of_weight = weight / rows_in_weighing
    rows = lengths[_CATCH].assign(Count=count.where(count > 0), Weight=share_of_weight)[is_unmeasured]
    by_catch = [rows[name] for name in _CATCH]
    totals = rows[["Count", "Weight"]].groupby(by_catch, dropna=False, sort=False).sum()
    has_gap = rows[["Count", "Weight"]].isna().groupby(by_catch, dropna=False, sort=False).any()
    return totals.mask(has_gap.to_numpy()).reset_index().astype({"AphiaID": "Int64"})
