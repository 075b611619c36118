"""Which past years an assumption about the future rests on."""

from __future__ import annotations

import re
from collections.abc import Sequence
from numbers import Integral

from torchstock.errors import InputError

YearChoice = int | str | Sequence[int]
"""A count of the last years, or a range with both its ends: "1998-2018", (1998, 2018) or range(1998, 2019)."""

_COUNT = re.compile(r"\s*([0-9]{1,9})\s*")
_RANGE = re.compile(r"\s*([0-9]{1,9})\s*[-–:]\s*([0-9]{1,9})\s*")


def _is_whole(value: object) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)


def _understood(name: str, choice: YearChoice) -> int | tuple[int, int]:
    """A count, or the first and the last year."""
    if isinstance(choice, str):
        if count := _COUNT.fullmatch(choice):
            return int(count[1])
        if ends := _RANGE.fullmatch(choice):
            return int(ends[1]), int(ends[2])
    elif isinstance(choice, Integral) and _is_whole(choice):
        return int(choice)
    elif isinstance(choice, Sequence) and choice and all(map(_is_whole, choice)):
        is_pair = len(choice) == 2 and not isinstance(choice, range)
        years = [int(year) for year in choice]
        if is_pair or years == list(range(years[0], years[0] + len(years))):
            return years[0], years[-1]
    raise InputError(f"{name} is {choice!r}; give a count of years, or the first and the last, as in 1998-2018")


def positions(name: str, choice: YearChoice, years: Sequence[float], end: int | None = None) -> slice:
    """Of the chosen ones among `years`. A count goes back from the position before `end`."""
    understood = _understood(name, choice)
    whole = f"{years[0]:g}-{years[-1]:g}"
    if isinstance(understood, int):
        if not 1 <= understood <= len(years):
            remedy = f"give a whole number from 1 to {len(years)}, or a range within {whole}"
            raise InputError(f"{name} is {understood}; {remedy}")
        return last_positions(understood, len(years) if end is None else end)
    first, last = understood
    if not years[0] <= first <= last <= years[-1]:
        raise InputError(f"{name} is {first}-{last}; give the first year and then the last, within {whole}")
    return slice(int(first - years[0]), int(last - years[0]) + 1)


def last_positions(count: int, end: int) -> slice:
    """Up to `count` positions before `end`."""
    return slice(max(end - count, 0), end)


def span_text(years: Sequence[float], chosen: slice) -> str:
    own = years[chosen]
    return f"{own[0]:g}" if len(own) == 1 else f"{own[0]:g}-{own[-1]:g}"
