"""How an object shows itself: as text at a prompt, and as HTML in a notebook."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from html import escape
from typing import Any

import pandas as pd

_MOST_ROWS = 12


def number(value: Any) -> str:
    """Four significant digits, or a whole number with commas where it is large. A missing value is empty."""
    if pd.isna(value):
        return ""
    if not isinstance(value, float):
        return str(value)
    return f"{value:,.0f}" if 1e4 <= abs(value) < 1e12 else f"{value:.4g}"


def with_limits(table: pd.DataFrame) -> list[str]:
    """Each row of the columns estimate, low and high as "12 (10 to 15)"."""
    texts = []
    for estimate, low, high in table[["estimate", "low", "high"]].itertuples(index=False):
        limits = "" if pd.isna(low) else f" ({number(low)} to {number(high)})"
        texts.append(number(estimate) + limits)
    return texts


def counted(count: int, noun: str) -> str:
    """As in "1 fleet" and "3 fleets"."""
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"


@dataclass(frozen=True)
class Description:
    """A headline, a small table, and remarks under it."""

    headline: str
    table: pd.DataFrame | None = None
    remarks: Sequence[str] = ()

    def text(self) -> str:
        cells = self._cells()
        table = [] if cells is None else [cells.to_string(index=False)]
        return "\n".join([self.headline, *table, *self._all_remarks()])

    def html(self) -> str:
        cells = self._cells()
        table = "" if cells is None else cells.to_html(index=False, border=0, escape=True)
        remarks = "".join(f"<p>{escape(remark)}</p>" for remark in self._all_remarks())
        return f"<div><p><strong>{escape(self.headline)}</strong></p>{table}{remarks}</div>"

    def _cells(self) -> pd.DataFrame | None:
        if self.table is None or self.table.empty:
            return None
        return self.table.head(_MOST_ROWS).astype(object).map(number)

    def _all_remarks(self) -> list[str]:
        hidden = 0 if self.table is None else len(self.table) - _MOST_ROWS
        more = [f"... and {counted(hidden, 'more row')}"] if hidden > 0 else []
        return [*more, *self.remarks]


class Described:
    """A class with `_description` gets both forms from it."""

    def _description(self) -> Description:
        raise NotImplementedError

    def __repr__(self) -> str:
        return self._description().text()

    def _repr_html_(self) -> str:
        return self._description().html()
