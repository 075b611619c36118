"""Exchange files into one `Survey`: join the fish to their hauls, and raise the counts."""

from __future__ import annotations

import os
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from torchstock.data.datras.exchange import HAUL_KEYS, NEEDED, Block, blocks_of
from torchstock.data.datras.species import species_code, species_name
from torchstock.data.datras.survey import Survey, dropped_table, listed
from torchstock.data.datras.tables import fish_of, hauls_of, species_of
from torchstock.errors import InputError
from torchstock.files import PathLike

_PLACE = ["path", "line"]
_VESSEL = ["Survey", "Year", "Quarter", "Country", "Ship"]


def read_datras(paths: PathLike | Iterable[PathLike], species: int | str | Sequence[int | str] | None = None) -> Survey:
    """Read DATRAS exchange files: zip or CSV, in any layout, one or many, or a folder of them.

    Args:
        species: keep only these, by name or WoRMS code. The others are then never held in memory.
    """
    wanted = None if species is None else [species_code(each) for each in listed(species)]
    files = _files([paths] if isinstance(paths, str | os.PathLike) else list(paths))
    parts: dict[str, list[pd.DataFrame]] = {record: [] for record in NEEDED}
    for block in (block for path in files for block in blocks_of(path)):
        parts[block.record].append(hauls_of(block) if block.record == "HH" else _wanted_fish(block, wanted))
    for record, meaning in (("HH", "hauls"), ("HL", "catches at length")):
        if not parts[record]:
            problem = f"has no {record} rows, which hold the {meaning}; download HH, HL and CA, and give all of them"
            raise InputError(problem, ", ".join(map(str, files)))
    empty = Block("CA", files[0], pd.DataFrame(columns=list(NEEDED["CA"]), dtype="category"))
    hauls, lengths, ages = (pd.concat(x or [fish_of(empty, np.empty(0))], ignore_index=True) for x in parts.values())
    for code in wanted or ():
        if code not in lengths["AphiaID"].to_numpy():
            raise InputError(f"has no catch of {species_name(code)}; check the species", ", ".join(map(str, files)))
    if hauls["Survey"].nunique() > 1:
        for table in (hauls, lengths, ages):
            table["haul_id"] = table["Survey"].fillna("NA") + ":" + table["haul_id"]
    dropped: dict[tuple[str, str], int] = {}
    hauls = _distinct_hauls(hauls, dropped)
    for table in (lengths, ages):
        _refuse_repeats(table)
    lengths, ages = _raised(lengths, hauls, dropped), _attached(ages, hauls, dropped)
    shared = ["Survey", *HAUL_KEYS, *_PLACE]
    lengths, ages = (table.drop(columns=shared).astype({"AphiaID": "Int64"}) for table in (lengths, ages))
    return Survey(hauls.drop(columns=_PLACE), lengths, ages, dropped_table(dropped))


def _files(paths: Sequence[PathLike]) -> list[Path]:
    files = []
    for path in map(Path, paths):
        own = sorted(x for x in path.iterdir() if x.suffix.casefold() in (".csv", ".zip")) if path.is_dir() else [path]
        if not own:
            raise InputError("holds no CSV or zip file; give the exchange files", path)
        files += own
    if not files or len({file.resolve() for file in files}) < len(files):
        raise InputError("give at least one exchange file, and each of them once")
    return files


def _wanted_fish(block: Block, wanted: list[int] | None) -> pd.DataFrame:
    species = species_of(block)
    kept = np.ones(len(species), dtype=bool) if wanted is None else np.isin(species, wanted)
    return fish_of(block.where(kept), species[kept])


def _distinct_hauls(hauls: pd.DataFrame, dropped: dict[tuple[str, str], int]) -> pd.DataFrame:
    """Files for different species repeat their hauls, which is harmless."""
    same = hauls.duplicated(["haul_id", "lon", "lat", "HaulDur", "HaulVal", "DataType"])
    dropped["HH", "repeats an earlier row"] = int(same.sum())
    hauls = hauls[~same]
    if (twice := hauls["haul_id"].duplicated()).any():
        row = hauls[twice].iloc[0]
        first = hauls[hauls["haul_id"] == row["haul_id"]].iloc[0]
        problem = f"the haul {row['haul_id']} differs from that on line {first['line']} of {first['path']}; keep one"
        raise InputError(problem, *row[_PLACE])
    return hauls


def _refuse_repeats(fish: pd.DataFrame) -> None:
    if fish["path"].nunique() > 1:
        firsts = fish.dropna(subset="AphiaID").drop_duplicates(["haul_id", "AphiaID", "path"])
        if (twice := firsts.duplicated(["haul_id", "AphiaID"])).any():
            row = firsts[twice].iloc[0]
            problem = f"the {species_name(int(row['AphiaID']))} of haul {row['haul_id']} is also in an earlier file"
            raise InputError(f"{problem}, and would count twice; give files that do not overlap", *row[_PLACE])


def _raised(lengths: pd.DataFrame, hauls: pd.DataFrame, dropped: dict[tuple[str, str], int]) -> pd.DataFrame:
    """`Count` is the number caught in the haul. Type C is reported per hour, and R and S as caught."""
    place = pd.Index(hauls["haul_id"]).get_indexer(lengths["haul_id"])
    if len(place) and (place < 0).all():
        problem = (
            f"no HH row has the haul {lengths['haul_id'][0]}, nor any other of the HL rows; give the matching file"
        )
        raise InputError(problem, *lengths.loc[0, _PLACE])
    kinds = hauls["DataType"].to_numpy()
    used = np.isin(np.arange(len(hauls)), place) & pd.notna(kinds)
    if (unknown := used & ~np.isin(kinds, ("C", "R", "S"))).any():
        row = hauls[unknown].iloc[0]
        problem = f"DataType {row['DataType']} is not supported; use C, R or S, or remove the haul {row['haul_id']}"
        raise InputError(problem, *row[_PLACE])
    factor = np.where(kinds == "C", hauls["HaulDur"] / 60, np.where(pd.isna(kinds), np.nan, 1.0))[place]
    lengths = lengths.assign(Count=lengths["HLNoAtLngt"] * lengths["SubFactor"].fillna(1.0) * factor)
    lost = np.zeros(len(lengths), dtype=bool)
    for reason, rows in (
        ("has no haul", place < 0),
        ("has no length", lengths["LngtCm"].isna()),
        ("has no number", lengths["HLNoAtLngt"].isna()),
        ("its haul has no DataType, or no duration to raise by", np.isnan(factor)),
    ):
        dropped["HL", reason], lost = int((rows & ~lost).sum()), lost | rows
    return lengths[~lost]


def _attached(ages: pd.DataFrame, hauls: pd.DataFrame, dropped: dict[tuple[str, str], int]) -> pd.DataFrame:
    """A row without a haul gets the one that its ship made in its rectangle, if there is just one."""
    known = ages["haul_id"].isin(hauls["haul_id"])
    lone = hauls.dropna(subset="StatRec").drop_duplicates([*_VESSEL, "StatRec"], keep=False)
    candidates = dict(zip(lone[[*_VESSEL, "StatRec"]].itertuples(index=False), lone["haul_id"], strict=True))
    strays = [candidates.get(row) for row in ages.loc[~known, [*_VESSEL, "AreaCode"]].itertuples(index=False)]
    identifiers = ages["haul_id"].to_numpy(object, copy=True)
    identifiers[~known] = strays
    dropped["CA", "has no haul, nor a single one in its rectangle"] = int(pd.isna(identifiers).sum())
    return ages.assign(haul_id=identifiers)[pd.notna(identifiers)]
