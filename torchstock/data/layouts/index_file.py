"""The index file of the Lowestoft programs and of FLR, which lists a stock's other files."""

from __future__ import annotations

import re
from functools import partial
from pathlib import Path, PureWindowsPath

from torchstock.data import lowestoft
from torchstock.data.layouts.inventory import COMMON, Inventory, Source
from torchstock.errors import InputError
from torchstock.files import read_text

_SURVEY = 100
"""A survey file's second line holds this plus the number of its fleets."""
_CLASSIC = range(1, 11)
_ROLES = {
    1: "la",
    2: "ln",
    3: "lw",
    4: "sw",
    5: "nm",
    6: "mo",
    7: "pf",
    8: "pm",
    22: "dn",
    23: "dw",
    25: "cn",
    26: "cw",
}
"""By the second number on a file's own second line."""
_PASSED_OVER = {
    9: "a VPA takes its F values as settings",
    10: "a VPA takes its F values as settings",
    21: "the total follows from the numbers and weights",
    24: "the total follows from the numbers and weights",
    27: "it holds the F of an earlier assessment",
    28: "it holds the N of an earlier assessment",
}
_FILE_NAME = re.compile(r"[^\s,;].*\.[A-Za-z][A-Za-z0-9]{0,3}")
_FEWEST_FILES = 5


def _entries(path: Path) -> list[tuple[int, PureWindowsPath]]:
    lines = [(line, text.strip(" \t,;").strip("\"'")) for line, text in enumerate(read_text(path).split("\n"), 1)]
    return [(line, PureWindowsPath(text)) for line, text in lines[1:] if _FILE_NAME.fullmatch(text)]


def is_index_file(path: Path) -> bool:
    if not path.is_file() or path.suffix.casefold() not in (".dat", ".txt", ".ind", ".idx", ".low", ""):
        return False
    try:
        return path.stat().st_size < 10_000 and len(_entries(path)) >= _FEWEST_FILES
    except InputError:
        return False


def _located(listed: PureWindowsPath, folder: Path) -> Path | None:
    """Below the index file, in any letter case; or else beside it, as a path is often another computer's."""
    for parts in (listed.parts, [listed.name]):
        found: Path | None = folder
        for part in parts:
            if part == ".." and found is not None:
                found = found / part
                continue
            inside = found.iterdir() if found is not None and found.is_dir() else ()
            found = next((each for each in inside if each.name.casefold() == part.casefold()), None)
        if found is not None and found.is_file():
            return found
    return None


def _code_of(path: Path) -> int | None:
    second_line = [*read_text(path).split("\n"), "", ""][1]
    numbers = [int(each) for each in re.findall(r"[0-9]{1,6}", second_line)]
    if len(numbers) == 1 and numbers[0] > _SURVEY:
        return _SURVEY
    return numbers[1] if len(numbers) > 1 else None


def _by_position(codes: list[int | None], path: Path) -> list[int | None]:
    """For files whose own codes are missing or repeat, the classic order of the list."""
    tables = [code for code in codes if code != _SURVEY]
    by_place = iter(_CLASSIC)
    result = [code if code == _SURVEY else next(by_place, None) for code in codes]
    # A code that stands once was most likely meant.
    contradicts = any(
        own != placed and own and codes.count(own) == 1 for own, placed in zip(codes, result, strict=True)
    )
    if contradicts or not 8 <= len(tables) <= len(_CLASSIC):
        raise InputError(
            "lists files whose second lines do not tell them apart; give each its own code there, "
            "or list la, cn, cw, sw, nm, mo, pf and pm in that order",
            path,
        )
    return result


def add_listed_files(inventory: Inventory, path: Path) -> None:
    manifest = inventory.manifest
    manifest.use(path, "the list of files")
    entries = _entries(path)
    files = [_located(listed, path.parent) for _, listed in entries]
    codes = [None if file is None else _code_of(file) for file in files]
    told = [code for code, file in zip(codes, files, strict=True) if file is not None and code != _SURVEY]
    if None in told or 0 in told or len(set(told)) < len(told):
        codes = _by_position(codes, path)
        manifest.assume(f"The files of {path.name} go by their order, as their second lines do not tell them apart.")

    for (line, listed), file, code in zip(entries, files, codes, strict=True):
        if file is None:
            manifest.assume(f"{path.name}, line {line}, lists {listed.name}, which is not there.", loudly=True)
        elif code == _SURVEY:
            inventory.surveys.append(Source(file, partial(lowestoft.read_surveys, file)))
        elif code in _ROLES:
            inventory.add(_ROLES[code], COMMON, Source(file, partial(lowestoft.read_table, file)))
        else:
            reason = _PASSED_OVER.get(code or 0, f"its code, {code}, is unknown")
            manifest.leave(file, reason, loudly=code not in (21, 24, 27, 28))
    inventory.ends_with_biology = True
    _name_the_catch(inventory)


def _name_the_catch(inventory: Inventory) -> None:
    """Without discards, the codes of the landings are those of the whole catch."""
    tables = inventory.tables
    if ("dn", COMMON) in tables or ("cn", COMMON) in tables:
        return
    if discard_weights := tables.get(("dw", COMMON)):
        raise InputError("has the weights of discards, but their numbers are missing; add them", discard_weights.path)
    for landed, caught in (("ln", "cn"), ("lw", "cw")):
        if (landed, COMMON) in tables and (caught, COMMON) not in tables:
            tables[caught, COMMON] = tables.pop((landed, COMMON))
