"""Years, ages and fleets: their limits, and how they are written and compared."""

from __future__ import annotations

from collections.abc import Sequence

MAX_YEARS = 2000
MAX_AGES = 100
MAX_FLEETS = 100
NO_AGE = -1
"""The one column of an index that is not by age."""


def span(values: Sequence[int]) -> str:
    """Whole numbers as runs, such as "1-3, 5"."""
    runs: list[list[int]] = []
    for value in sorted(values):
        if runs and value == runs[-1][1] + 1:
            runs[-1][1] = value
        else:
            runs.append([value, value])
    return ", ".join(str(low) if low == high else f"{low}-{high}" for low, high in runs)


def same_name(one: str, other: str) -> bool:
    """Whether two fleet names agree but for spaces, which SAM drops, and letter case."""
    return "".join(one.split()).casefold() == "".join(other.split()).casefold()
