"""The Lowestoft index file, which lists a stock's other files."""

from __future__ import annotations

import re
from pathlib import Path, PureWindowsPath

from torchstock.errors import InputError, warn
from torchstock.files import read_text

# In the order of the list, which is also that of the number on each file's second line.
_STEMS = ("la", "cn", "cw", "sw", "nm", "mo", "pf", "pm", "fo", "fn", "survey")
_FILE_NAME = re.compile(r"[^\s,;].*\.[A-Za-z][A-Za-z0-9]{0,3}")


def _entries(path: Path) -> list[tuple[int, str]]:
    lines = [(line, text.strip(" \t,;").strip("\"'")) for line, text in enumerate(read_text(path).split("\n"), 1)]
    return [(line, PureWindowsPath(text).name) for line, text in lines[1:] if _FILE_NAME.fullmatch(text)]


def is_index_file(path: Path) -> bool:
    if not path.is_file() or path.suffix.casefold() not in (".dat", ".txt", ".ind", ".idx", ".low", ""):
        return False
    return path.stat().st_size < 10_000 and len(_entries(path)) >= 5


def listed_files(path: Path) -> dict[str, Path]:
    """By SAM's name for each. A file goes by the number on its own second line, or else by its place in the list."""
    present = {each.name.casefold(): each for each in path.parent.iterdir()}
    files, stems = [], []
    for line, name in _entries(path):
        if name.casefold() not in present:
            raise InputError(f"lists {name}, which is not beside it; add that file or correct the line", path, line)
        files.append(present[name.casefold()])
        second = [int(x) for x in re.findall(r"[0-9]{1,6}", [*read_text(files[-1]).split("\n"), "", ""][1])]
        number = len(_STEMS) if len(second) == 1 and second[0] > 100 else second[1] if len(second) > 1 else 0
        stems.append(_STEMS[number - 1] if 1 <= number <= len(_STEMS) else "")
    if "" in stems or len(set(stems)) < len(stems):
        tables = [stem for stem in stems if stem != "survey"]
        if not 8 <= len(tables) <= 10:
            raise InputError(f"must list the files {', '.join(_STEMS[:8])} in that order, but has {len(tables)}", path)
        order = iter(_STEMS)
        stems = [stem if stem == "survey" else next(order) for stem in stems]
    found = dict(zip(stems, files, strict=True))
    if unused := [found.pop(stem).name for stem in ("fo", "fn") if stem in found]:
        warn(f"{path}: the F values of {' and '.join(unused)} are not used; a VPA takes them as settings")
    return found
