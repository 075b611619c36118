"""Change some settings in a configuration's text, and leave its comments and its other lines as they are.

These are attempts. The caller reads the result back, and writes the file anew if it does not say what was meant.
"""

from __future__ import annotations

import re
import tomllib
from collections.abc import Iterator, Mapping
from typing import Any

from torchstock.data.settings import toml_text

_Place = tuple[str, ...]


def _cfg_key(line: str) -> str | None:
    words = line.partition("#")[0].split()
    return words[0].casefold() if words and words[0].startswith("$") else None


def _holds_values(line: str) -> bool:
    return bool(line.partition("#")[0].strip())


def _cfg_blocks(text: str) -> dict[str, list[str]]:
    """Each key's line and those up to the next. What comes before the first is under the empty key."""
    blocks: dict[str, list[str]] = {"": []}
    current = blocks[""]
    for line in text.rstrip("\n").split("\n"):
        if (key := _cfg_key(line)) is not None:
            current = blocks.setdefault(key, [])
        current.append(line)
    return blocks


def _in_the_columns_of(old: str, row: str) -> str:
    """The row's values, each ending where the old one did."""
    cells = re.findall(r"\s*\S+", old)
    values = row.split()
    if len(cells) != len(values):
        return f"{row} "
    placed = [f" {value}".rjust(len(cell)) for cell, value in zip(cells, values, strict=True)]
    kept = [cell if cell.strip() == new.strip() else new for cell, new in zip(cells, placed, strict=True)]
    return "".join(kept) + old[len(old.rstrip()) :]


def patched_cfg(text: str, old: str, new: str) -> str:
    """`old` and `new` are the configurations in full, as `cfg_text` writes them."""
    blocks = _cfg_blocks(text)
    before = _cfg_blocks(old)
    for key, wanted in _cfg_blocks(new).items():
        rows = list(filter(_holds_values, wanted[1:]))
        if not key or rows == list(filter(_holds_values, before.get(key, [])[1:])):
            continue
        if key not in blocks:
            blocks[key] = ["", *wanted]
            continue
        own = blocks[key]
        places = [place for place, line in enumerate(own) if place and _holds_values(line)]
        if len(places) != len(rows):
            first = places[0] if places else len(own)
            blocks[key] = [*own[:first], *rows, *(line for line in own[first:] if not _holds_values(line))]
            continue
        for place, row in zip(places, rows, strict=True):
            values, mark, comment = own[place].partition("#")
            own[place] = _in_the_columns_of(values, row) + mark + comment
    return "\n".join(line for block in blocks.values() for line in block) + "\n"


def _settings(table: Mapping[str, Any], depth: int, place: _Place = ()) -> Iterator[tuple[_Place, Any]]:
    for name, value in table.items():
        is_table = isinstance(value, dict) and depth > 0 and (name in ("fleets", "priors") or bool(place))
        if is_table:
            yield from _settings(value, depth - 1, (*place, name))
        else:
            yield (*place, name), value


def _parsed_place(line: str) -> _Place | None:
    """The table that a heading opens, or the key that a line sets."""
    is_heading = line.lstrip().startswith("[")
    try:
        item: Any = tomllib.loads(line if is_heading else line.partition("=")[0] + "= 0")
    except tomllib.TOMLDecodeError:
        return None
    place: _Place = ()
    while isinstance(item, dict) and item:
        name, item = next(iter(item.items()))
        place += (name,)
    return place or None


def _set_in_toml(lines: list[str], place: _Place, value: Any) -> None:
    written = [] if value is None else [toml_text({place[-1]: value}, depth=0).strip()]
    table: _Place = ()
    end = 0 if len(place) == 1 else None
    for number, line in enumerate(lines):
        parsed = _parsed_place(line)
        if parsed is None:
            continue
        if line.lstrip().startswith("["):
            table = parsed
        elif table + parsed == place and len(parsed) == 1:
            lines[number : number + 1] = written
            return
        if table == place[:-1]:
            end = number + 1
    if end is not None:
        lines[end:end] = written
    elif written:
        keys = (toml_text({name: 0}, depth=0).rpartition(" = ")[0] for name in place[:-1])
        lines += ["", f"[{'.'.join(keys)}]", *written]


def patched_toml(text: str, old: Mapping[str, Any], new: Mapping[str, Any]) -> str:
    lines = text.rstrip("\n").split("\n")
    before = dict(_settings(old, 2))
    after = dict(_settings(new, 2))
    for place in before | after:
        if before.get(place) != after.get(place):
            _set_in_toml(lines, place, after.get(place))
    return "\n".join(lines).strip("\n") + "\n"
