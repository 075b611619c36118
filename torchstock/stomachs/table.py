"""A table of predators, and one of the prey in their stomachs."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass
from typing import Any

import pandas as pd

from torchstock.data.cells import is_number, shown
from torchstock.data.frames import frame_and_ledger, numbers_in
from torchstock.data.records import Source
from torchstock.errors import InputError

MAX_IN_A_STOMACH = 1000
_DATE = r"(?:[0-9]{1,4}[-./][0-9]{1,2}[-./][0-9]{1,4}[ t]+)?"
_CLOCK = re.compile(_DATE + r"([0-9]{1,2}):([0-5][0-9])(?::([0-5][0-9](?:\.[0-9]{1,9})?))? ?([ap]m)?")
_COUNTS = ("count", "counts", "number", "n", "freq")
_LONGEST = 250  # cm, of a predator
_TELLING = 15  # so many different times show what form they have
_LIMITS = {
    "length": (0.01, 1000),
    "mass": (1e-9, 1e6),
    "fresh_mass": (1e-9, 1e6),
    "energy": (0.01, 50),
    "resistance": (1e-9, 1),
}


@dataclass(frozen=True, eq=False)
class Stomachs:
    """Each table's index is the line in its file.

    Attributes:
        predators: predator, length (cm), temperature (°C) and time (of the catch, in hours after midnight).
        prey: predator, length (cm), mass and fresh_mass (g), energy (kJ/g) and resistance. NaN is not known.
    """

    predators: pd.DataFrame
    prey: pd.DataFrame


def _refuse(table: pd.DataFrame, wrong: pd.Series, column: str, problem: str) -> None:
    """Raise for the first row that is `wrong`, if any is. Its cell in the `column` fills the problem's {}."""
    if wrong.any():
        cell = table[column][wrong].iloc[0]
        raise InputError(problem.format(shown(_as_text(cell))), table.attrs["path"], wrong.idxmax())


def _as_text(cell: Any) -> str:
    if pd.isna(cell):
        return ""
    return f"{cell:g}" if isinstance(cell, float) else str(cell)


def _name(cell: Any) -> str:
    """7, 7.0 and 007 are one predator."""
    text = "" if pd.isna(cell) else str(cell).strip().casefold()
    return re.sub(r"^0*([0-9]+?)(?:\.0*)?$", r"\1", text)


def _hours(cell: Any) -> float:
    """Hours after midnight, from a clock's time or a number. NaN if it is neither."""
    text = str(cell).strip().casefold()
    clock = _CLOCK.fullmatch(text)
    if clock is None:
        # A decimal comma and Fortran's 1d3 are numbers too.
        return float(text.replace(",", ".").replace("d", "e")) if is_number(text) else math.nan
    hour_text, minutes, seconds, half_of_day = clock.groups()
    hour = int(hour_text)
    if half_of_day:
        if not 1 <= hour <= 12:
            return math.nan
        hour = hour % 12 + (12 if half_of_day == "pm" else 0)
    return hour + int(minutes) / 60 + float(seconds or 0) / 3600


def _times(table: pd.DataFrame) -> pd.Series:
    hours = table["time"].map(_hours).astype(float)
    remedy = "write it as in 14:30"
    _refuse(table, ~hours.between(0, 24), "time", f"the time {{}} cannot be read; {remedy}, or in hours as in 14.5")
    is_clock = table["time"].astype(str).str.contains(":")
    decimal = hours[~is_clock & (hours % 1 > 0)]
    # Spreadsheets keep a time as a fraction of a day.
    if decimal.nunique() > 1 and hours.max() < 1:
        _refuse(table, hours > 0, "time", f"the time {{}} may be a fraction of a day; {remedy}")
    # If many times have decimals and none has over .59, then 14.30 probably means half past two.
    fractions = decimal % 1
    if fractions.round(6).nunique() >= _TELLING and fractions.max() < 0.595:
        _refuse(table, hours % 1 > 0, "time", f"the time {{}} may be hours and minutes; {remedy}")
    return hours % 24


def _check_names(eaters: pd.DataFrame, names: pd.Series, eaten: pd.DataFrame, owners: pd.Series) -> None:
    """Each predator has its own name, and each prey's owner is one of them."""
    _refuse(eaters, names == "", "predator", "this predator has no name; give it one")
    _refuse(eaters, names.duplicated(), "predator", "the predator {} is listed twice; give each its own name")
    orphans = ~owners.isin(names)
    _refuse(eaten, orphans, "predator", "the predator {} of this prey is not among the predators; add it or correct it")
    surplus = owners.groupby(owners).cumcount() >= MAX_IN_A_STOMACH
    _refuse(eaten, surplus, "predator", "{} has over the limit of 1,000 prey")


def _refuse_counts(eaten: pd.DataFrame) -> None:
    """A row that stands for several prey would be taken for one."""
    for name in _COUNTS:
        if name in eaten and (eaten[name] != 1).any():
            remedy = "give each prey a row, or name the column id if it only numbers them"
            raise InputError(f"the column {name} is not supported; {remedy}", eaten.attrs["path"])


def _prey_numbers(eaten: pd.DataFrame, name: str) -> pd.Series:
    """A column within its limits, with NaN where a cell or the whole column is absent."""
    if name not in eaten:
        return pd.Series(math.nan, eaten.index)
    given = eaten[eaten[name].notna()]
    return numbers_in(given, name, *_LIMITS[name]).reindex(eaten.index)


def read_stomachs(predators: Source, prey: Source) -> Stomachs:
    """From CSV or xlsx files, or DataFrames. A predator without prey has an empty stomach, which counts.

    Args:
        predators: the columns predator, length, temperature and time.
        prey: a row for each, with the columns predator, length and mass, and perhaps fresh_mass, energy and
            resistance. One without a length or a mass is counted, but gets no time.
    """
    eaters, of_eaters = frame_and_ledger(predators, ("predator", "length", "temperature", "time"))
    eaten, of_eaten = frame_and_ledger(prey, ("predator", "length", "mass"))
    of_eaten.use("the prey's own properties", *_LIMITS)
    of_eaten.refuse_misspellings()
    names = eaters["predator"].map(_name)
    owners = eaten["predator"].map(_name)
    _check_names(eaters, names, eaten, owners)
    _refuse_counts(eaten)
    lengths = numbers_in(eaters, "length", 0.1)
    temperatures = numbers_in(eaters, "temperature", -3, 40)
    properties = {name: _prey_numbers(eaten, name) for name in _LIMITS}
    # Both of these catch lengths in mm.
    _refuse(eaters, lengths > _LONGEST, "length", f"a length of {{}} is over the limit of {_LONGEST} cm; give it in cm")
    owner_lengths = owners.map(pd.Series(lengths.to_numpy(), names))
    too_long = properties["length"] > owner_lengths
    _refuse(eaten, too_long, "length", "this prey of length {} is longer than its predator; give both in cm")
    found = Stomachs(
        pd.DataFrame({"predator": names, "length": lengths, "temperature": temperatures, "time": _times(eaters)}),
        pd.DataFrame({"predator": owners, **properties}, eaten.index),
    )
    found.prey.attrs["path"] = eaten.attrs["path"]
    of_eaters.close()
    of_eaten.close()
    return found
