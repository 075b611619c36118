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
_UNIT = re.compile(r"\s*[(\[][^()\[\]]*[)\]]$")
_LONGEST_NAME = 200

IsHeader = Callable[[set[str]], bool]


def column_key(name: str) -> str:
    """A column's name without letter case, and without a unit in brackets: "Catch (t)" is "catch". A space is _."""
    without_unit = _UNIT.sub("", name.strip()[:_LONGEST_NAME])
    return "_".join(without_unit.casefold().split())


@dataclass(frozen=True)
class Header:
    """`place` is its position among the lines. A `separator` of None is any white space."""

    place: int
    separator: str | None


def find_header(lines: Sequence[str], is_header: IsHeader) -> Header | None:
    """A title or a comment can hold the words of a header too, so the one with rows of numbers under it wins."""
    candidates = []
    for place, text in enumerate(lines[:HEADER_WITHIN]):
        if text.startswith("# "):
            continue
        for separator in _SEPARATORS:
            keys = {column_key(cell) for cell in split(text, separator)}
            if is_header(keys):
                candidates.append(Header(place, separator))

    def doubts(header: Header) -> tuple[bool, bool, bool]:
        lacks_numbers = not _heads_numbers(lines, header)
        may_be_prose = lacks_numbers and header.separator is None
        return is_comment(lines[header.place]), lacks_numbers, may_be_prose

    return min(candidates, key=doubts, default=None)


def _heads_numbers(lines: Sequence[str], header: Header) -> bool:
    below = (text for text in islice(lines, header.place + 1, None) if not is_comment(text))
    filled = filter(None, (split(text, header.separator) for text in below))
    rows = list(islice(filled, _TELLING_ROWS))
    names = split(lines[header.place], header.separator)
    # Any sentence splits at spaces, so there the rows must also be as wide as the header, or have a row name more.
    if header.separator is None and any(len(cells) - len(names) not in (0, 1) for cells in rows):
        return False
    return bool(rows) and all(any(map(is_number, cells)) for cells in rows)


def full_width(row: Row, separator: str | None) -> int:
    """How many cells the line has, counting the empty ones at its end."""
    if separator is None or not row.text.rstrip(' "').endswith(separator):
        return len(row.cells)
    # `split` drops the empty cells at the end, unless another follows them.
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
