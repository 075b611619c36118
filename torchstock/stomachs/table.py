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
_LONGEST = 250
_TELLING = 15  # so many different times show what form they have
_LIMITS = {"length": (0.01, 1000), "mass": (1e-9, 1e6), "fresh_mass": (1e-9, 1e6), "energy": (0.01, 50)}
_LIMITS |= {"resistance": (1e-9, 1)}


@dataclass(frozen=True, eq=False)
class Stomachs:
    """Each table's index is the line in its file.

    Attributes:
        predators: predator, length (cm), temperature (°C) and time (of the catch, in hours after midnight).
        prey: predator, length (cm), mass and fresh_mass (g), energy (kJ/g) and resistance. NaN is not known.
    """

    predators: pd.DataFrame
    prey: pd.DataFrame


def _error(table: pd.DataFrame, wrong: pd.Series, column: str, problem: str) -> InputError:
    cell = table[column][wrong].iloc[0]
    text = "" if pd.isna(cell) else f"{cell:g}" if isinstance(cell, float) else str(cell)
    return InputError(problem.format(shown(text)), table.attrs["path"], wrong.idxmax())


def _name(cell: Any) -> str:
    """7, 7.0 and 007 are one predator."""
    text = "" if pd.isna(cell) else str(cell).strip().casefold()
    return re.sub(r"^0*([0-9]+?)(?:\.0*)?$", r"\1", text)


def _hours(cell: Any) -> float:
    text = str(cell).strip().casefold()
    if clock := _CLOCK.fullmatch(text):
        hour = int(clock[1])
        if clock[4]:
            hour = hour % 12 + 12 * (clock[4] == "pm") if 1 <= hour <= 12 else 99
        return hour + int(clock[2]) / 60 + float(clock[3] or 0) / 3600
    return float(text.replace(",", ".").replace("d", "e")) if is_number(text) else math.nan


def _times(table: pd.DataFrame) -> pd.Series:
    hours, remedy = table["time"].map(_hours).astype(float), "write it as in 14:30"
    if (wrong := ~hours.between(0, 24)).any():
        raise _error(table, wrong, "time", f"the time {{}} cannot be read; {remedy}, or in hours as in 14.5")
    decimal = hours[~table["time"].astype(str).str.contains(":") & (hours % 1 > 0)]
    if decimal.nunique() > 1 and hours.max() < 1:
        raise _error(table, hours > 0, "time", f"the time {{}} may be a fraction of a day; {remedy}")
    if (decimal % 1).round(6).nunique() >= _TELLING and (decimal % 1).max() < 0.595:
        raise _error(table, hours % 1 > 0, "time", f"the time {{}} may be hours and minutes; {remedy}")
    return hours % 24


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
    names, owners = eaters["predator"].map(_name), eaten["predator"].map(_name)
    for table, wrong, problem in (
        (eaters, names == "", "this predator has no name; give it one"),
        (eaters, names.duplicated(), "the predator {} is listed twice; give each its own name"),
        (eaten, ~owners.isin(names), "the predator {} of this prey is not among the predators; add it or correct it"),
        (eaten, owners.groupby(owners).cumcount() >= MAX_IN_A_STOMACH, "{} has over the limit of 1,000 prey"),
    ):
        if wrong.any():
            raise _error(table, wrong, "predator", problem)
    if counted := [name for name in _COUNTS if name in eaten and (eaten[name] != 1).any()]:
        remedy = "give each prey a row, or name the column id if it only numbers them"
        raise InputError(f"the column {counted[0]} is not supported; {remedy}", eaten.attrs["path"])
    own = {"length": numbers_in(eaters, "length", 0.1), "temperature": numbers_in(eaters, "temperature", -3, 40)}
    theirs = {
        name: numbers_in(eaten[eaten[name].notna()], name, *limits) if name in eaten else math.nan
        for name, limits in _LIMITS.items()
    }
    sizes = pd.Series(own["length"].to_numpy(), names)
    if (wrong := own["length"] > _LONGEST).any():
        raise _error(eaters, wrong, "length", f"a length of {{}} is over the limit of {_LONGEST} cm; give it in cm")
    if (wrong := pd.Series(theirs["length"], eaten.index) > owners.map(sizes)).any():
        raise _error(eaten, wrong, "length", "this prey of length {} is longer than its predator; give both in cm")
    found = Stomachs(
        pd.DataFrame({"predator": names, **own, "time": _times(eaters)}),
        pd.DataFrame({"predator": owners, **theirs}, eaten.index),
    )
    found.prey.attrs["path"] = eaten.attrs["path"]
    of_eaters.close()
    of_eaten.close()
    return found
