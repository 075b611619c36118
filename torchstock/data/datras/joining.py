"""Which haul a row is of, though R or a spreadsheet took its codes for numbers: 001 is then 1, and 74E9 is 7.4e+10."""

from __future__ import annotations

import pandas as pd

from torchstock.data.cells import is_number
from torchstock.data.datras.repeats import Dropped
from torchstock.errors import InputError, warn

PLACE = ["path", "line"]
_DETAILS = ["lon", "lat", "HaulDur", "HaulVal", "DataType"]
# What a later row of the same haul may not contradict, or the result would depend on which came first.
_COVARIATES = ["StatRec", "Depth", "TimeShotHour", "StdSpecRecCode"]


def _as_number(part: str) -> str:
    if not is_number(part):
        return part
    return repr(float(part.replace(",", ".").replace("D", "E")))


def _as_numbers(haul_id: str) -> str:
    """One spelling for all the identifiers whose parts are the same as numbers."""
    return ":".join(map(_as_number, haul_id.split(":")))


def distinct_hauls(hauls: pd.DataFrame, dropped: Dropped) -> pd.DataFrame:
    """Files for different species repeat their hauls, which is harmless."""
    # Of two spellings the same one is kept, whichever came first.
    spelt = hauls.assign(key=hauls["haul_id"].map(_as_numbers)).sort_values("haul_id", kind="stable")
    is_repeat = spelt.duplicated(["key", *_DETAILS, *_COVARIATES]).sort_index()
    dropped["HH", "repeats an earlier row"] = int(is_repeat.sum())
    hauls = hauls[~is_repeat]
    twice = hauls["haul_id"].duplicated()
    if twice.any():
        row = hauls[twice].iloc[0]
        first = hauls[hauls["haul_id"] == row["haul_id"]].iloc[0]
        problem = f"the haul {row['haul_id']} differs from that on line {first['line']} of {first['path']}; keep one"
        raise InputError(problem, *row[PLACE])
    return hauls


def with_hauls_spelling(fish: pd.DataFrame, hauls: pd.DataFrame) -> pd.DataFrame:
    """A `haul_id` that no haul has becomes that of the one haul that is the same in numbers."""
    strays = set(fish["haul_id"].unique()) - set(hauls["haul_id"])
    if not strays:
        return fish
    keys = hauls["haul_id"].map(_as_numbers).drop_duplicates(keep=False)
    by_key = dict(zip(keys, hauls["haul_id"][keys.index], strict=True))
    respelt = {stray: by_key.get(_as_numbers(stray), stray) for stray in strays}
    return fish.assign(haul_id=[respelt.get(each, each) for each in fish["haul_id"]])


def check_hauls_are_known(lengths: pd.DataFrame, hauls: pd.DataFrame) -> None:
    """A catch that does not find its haul leaves that haul empty."""
    strays = lengths[~lengths["haul_id"].isin(hauls["haul_id"])]
    if strays.empty:
        return
    first = strays.iloc[0]
    if len(strays) == len(lengths):
        problem = f"no HH row has the haul {first['haul_id']}, nor any other of the HL rows; give the matching file"
        raise InputError(problem, *first[PLACE])
    warn(
        f"{first['path']}, line {first['line']}: no HH row has the haul {first['haul_id']}, and {len(strays)} such HL "
        "row(s) are not used; if the HH rows spell those hauls otherwise, they count as empty"
    )


def attached_ages(ages: pd.DataFrame, hauls: pd.DataFrame, dropped: Dropped) -> pd.DataFrame:
    """A row without a haul gets the one that its ship made in its rectangle, if there is just one."""
    vessel = ["Survey", "Year", "Quarter", "Country", "Ship"]
    known = ages["haul_id"].isin(hauls["haul_id"])
    lone = hauls.dropna(subset="StatRec").drop_duplicates([*vessel, "StatRec"], keep=False)
    lone_places = lone[[*vessel, "StatRec"]].itertuples(index=False)
    haul_at = dict(zip(lone_places, lone["haul_id"], strict=True))
    stray_places = ages.loc[~known, [*vessel, "AreaCode"]].itertuples(index=False)
    strays = [haul_at.get(place) for place in stray_places]
    identifiers = ages["haul_id"].to_numpy(object, copy=True)
    identifiers[~known] = strays
    dropped["CA", "has no haul, nor a single one in its rectangle"] = int(pd.isna(identifiers).sum())
    return ages.assign(haul_id=identifiers)[pd.notna(identifiers)]
