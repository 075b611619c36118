"""The file of the switches' values and bounds."""

from __future__ import annotations

import math
import zlib
from pathlib import Path

import numpy as np
import pandas as pd

from torchstock.errors import InputError, warn
from torchstock.gadget.files.words import Words

SWITCH_COLUMNS = ("switch", "value", "lower", "upper", "optimise")
_MOST_BYTES = 200_000  # of a file that is looked into for switches


def is_parameter_file(path: Path) -> bool:
    try:
        return path.is_file() and path.stat().st_size < _MOST_BYTES and Words(path, path.parent).has("switch")
    except (InputError, OSError):
        return False


def _row_of_values(words: Words, notes: list[str]) -> pd.DataFrame:
    """The other form, with the names on one line and their values on the next."""
    names = [words.word() for _ in range(words.on_line())]
    if words.on_line() != len(names):
        raise words.error(f"there are {len(names)} switches; give a value for each on the next line")
    values = [words.number() for _ in names]
    if words.peek():
        words.word()
        raise words.error("a second set of values is not supported; keep one")
    notes.append(f"{words.path.name} gives no bounds or flags, so every switch is free.")
    return pd.DataFrame({"switch": names, "value": values, "lower": -math.inf, "upper": math.inf, "optimise": 1})


def _with_drawn_values(table: pd.DataFrame, name: str, notes: list[str]) -> pd.DataFrame:
    """Each draw depends on the switch's name alone, so that the same files always give the same model."""
    is_random = table["value"].isna()
    table["value"] = table["value"].astype(float)
    for line in table.index[is_random]:
        switch, _, lower, upper, optimise = table.loc[line]
        stream = np.random.default_rng(zlib.crc32(switch.casefold().encode()))
        value = lower + stream.random() * (upper - lower)
        table.loc[line, "value"] = value
        notes.append(f"{name}: {switch} is random, and was drawn between its bounds as {value:.6g}.")
        if not optimise:
            warn(f"{switch} is random but not optimised, so it stays at its draw of {value:.6g}; give it a value")
    table["random"] = is_random
    return table


def read_switches(path: Path, notes: list[str]) -> pd.DataFrame:
    words = Words(path, path.parent)
    if words.has("switches"):
        return _row_of_values(words, notes)
    for column in ("switch", "value", "lower", "upper"):
        words.key(column)
    words.key("optimise", "optimize")
    kinds = ("word", "start", "number", "number", "integer")
    table = words.table(dict(zip(SWITCH_COLUMNS, kinds, strict=True)))
    return _with_drawn_values(table, path.name, notes) if table["value"].isna().any() else table


def switches_text(switches: pd.DataFrame) -> str:
    lines = ["; written by torchstock", "\t".join(SWITCH_COLUMNS)]
    for switch, value, lower, upper, optimise in switches[list(SWITCH_COLUMNS)].itertuples(index=False):
        # Gadget needs finite bounds that hold the value, and a switch that the file lacked has none.
        reach = 1e6 * max(abs(value), 1) if optimise else 1
        lower = min(lower, value) if math.isfinite(lower) else value - reach
        upper = max(upper, value) if math.isfinite(upper) else value + reach
        numbers = [repr(float(number)) for number in (value, lower, upper)]  # repr loses no digit
        lines.append("\t".join([switch, *numbers, str(int(optimise))]))
    return "\n".join(lines) + "\n"
