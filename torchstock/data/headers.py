"""Where a table starts in a text file, what separates its cells, and whether its rows begin with R's row names."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import islice

from torchstock.data.cells import Row, is_comment, is_number, split

HEADER_WITHIN = 30  # lines
_SEPARATORS = (",", ";", "\t", "|", None)
_TELLING_ROWS = 3

IsHeader = Callable[[set[str]], bool]


def column_key(name: str) -> str:
    """A column's name without letter case, and without a unit in brackets: "Catch (t)" is "catch". A space is _."""
    return "_".join(re.sub(r"\s*[(\[][^()\[\]]*[)\]]$", "", name.strip()[:200]).casefold().split())


@dataclass(frozen=True)
class Header:
    """`place` is its position among the lines. A `separator` of None is any white space."""

    place: int
    separator: str | None


def find_header(lines: Sequence[str], is_header: IsHeader) -> Header | None:
    """A title or a comment can hold the words of a header too, so the one with rows of numbers under it wins."""
    candidates = [
        Header(place, separator)
        for place, text in enumerate(lines[:HEADER_WITHIN])
        for separator in _SEPARATORS
        if not text.startswith("# ") and is_header({column_key(cell) for cell in split(text, separator)})
    ]

    def doubts(header: Header) -> tuple[bool, bool, bool]:
        lacks_numbers = not _heads_numbers(lines, header)
        may_be_prose = lacks_numbers and header.separator is None
        return is_comment(lines[header.place]), lacks_numbers, may_be_prose

    return min(candidates, key=doubts, default=None)


def _heads_numbers(lines: Sequence[str], header: Header) -> bool:
    below = (split(text, header.separator) for text in islice(lines, header.place + 1, None) if not is_comment(text))
    rows = list(islice(filter(None, below), _TELLING_ROWS))
    names = split(lines[header.place], header.separator)
    if header.separator is None and any(len(cells) - len(names) not in (0, 1) for cells in rows):
        return False
    return bool(rows) and all(any(map(is_number, cells)) for cells in rows)


def full_width(row: Row, separator: str | None) -> int:
    """How many cells the line has, counting the empty ones at its end."""
    if separator is None or not row.text.rstrip(' "').endswith(separator):
        return len(row.cells)
    return len(split(f"{row.text}{separator}end", separator)) - 1


def has_row_names(header: Row, rows: Sequence[Row], separator: str | None) -> bool:
    """R's write.table starts each row with its name, and gives that column no place in the header."""
    width = full_width(header, separator) + 1
    if any(full_width(row, separator) != width for row in rows) or all(len(row.cells) < width for row in rows):
        return False
    names = {row.cells[0] for row in rows}
    if all(row.text.startswith('"') for row in rows):
        return len(names) == len(rows)
    # Without quotes, a decimal comma in every row would look the same.
    return separator != "," and names == {str(number) for number in range(1, len(rows) + 1)}


def quotes_text_only(rows: Sequence[Row]) -> bool:
    """As R does by default, which leaves no doubt about who wrote the file."""
    return rows[0].text.startswith('"') and any(row.text.count('"') < 2 * len(row.cells) for row in rows)
