"""Exchange files into one `Survey`: join the fish to their hauls, and raise the counts."""

from __future__ import annotations

import os
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from torchstock.data.datras.columns import HAUL_KEYS, NEEDED
from torchstock.data.datras.exchange import Block, blocks_of
from torchstock.data.datras.joining import (
    PLACE,
    attached_ages,
    check_hauls_are_known,
    distinct_hauls,
    with_hauls_spelling,
)
from torchstock.data.datras.raising import raised
from torchstock.data.datras.repeats import Dropped, refuse_overlapping_files, without_repeats
from torchstock.data.datras.species import species_code, species_name
from torchstock.data.datras.survey import Survey, dropped_table, listed
from torchstock.data.datras.tables import fish_of, hauls_of, species_of
from torchstock.errors import InputError, warn
from torchstock.files import PathLike


def read_datras(paths: PathLike | Iterable[PathLike], species: int | str | Sequence[int | str] | None = None) -> Survey:
    """Read DATRAS exchange files: zip or CSV, in any layout, one or many, or a folder of them.

    Args:
        species: keep only these, by name or WoRMS code. The others are then never held in memory.
    """
    wanted = None if species is None else [species_code(each) for each in listed(species)]
    files = _files([paths] if isinstance(paths, str | os.PathLike) else list(paths))
    source = ", ".join(map(str, files))
    parts: dict[str, list[pd.DataFrame]] = {record: [] for record in NEEDED}
    for path in files:
        for block in blocks_of(path):
            table = hauls_of(block) if block.record == "HH" else _wanted_fish(block, wanted)
            parts[block.record].append(table)
    if not parts["HH"] or (wanted and not parts["HL"]):
        record, meaning = ("HL", "catches at length") if parts["HH"] else ("HH", "hauls")
        problem = f"has no {record} rows, which hold the {meaning}; download HH, HL and CA, and give all of them"
        raise InputError(problem, source)
    if not parts["HL"]:
        warn(f"{source}: has no HL rows, so its hauls can be described, but what they caught is not known")
    hauls = pd.concat(parts["HH"], ignore_index=True)
    lengths = pd.concat(parts["HL"] or [_no_fish("HL", files[0])], ignore_index=True)
    ages = pd.concat(parts["CA"] or [_no_fish("CA", files[0])], ignore_index=True)
    for code in wanted or ():
        if code not in lengths["AphiaID"].to_numpy():
            raise InputError(f"has no catch of {species_name(code)}; check the species", source)
    # The same ship may give the same station and haul numbers in two surveys.
    if hauls["Survey"].nunique() > 1:
        for table in (hauls, lengths, ages):
            table["haul_id"] = table["Survey"].fillna("NA") + ":" + table["haul_id"]
    return _joined(hauls, lengths, ages)


def _no_fish(record: str, path: Path) -> pd.DataFrame:
    """A table of HL or CA rows that has the columns, but no row."""
    cells = pd.DataFrame(columns=list(NEEDED[record]), dtype="category")
    return fish_of(Block(record, path, cells), np.empty(0))


def _joined(hauls: pd.DataFrame, lengths: pd.DataFrame, ages: pd.DataFrame) -> Survey:
    dropped: Dropped = {}
    hauls = distinct_hauls(hauls, dropped)
    lengths = with_hauls_spelling(lengths, hauls)
    ages = with_hauls_spelling(ages, hauls)
    check_hauls_are_known(lengths, hauls)
    refuse_overlapping_files(lengths)
    refuse_overlapping_files(ages)
    lengths, ages = without_repeats(lengths, ages, dropped)
    lengths, unmeasured = raised(lengths.drop(columns="has_categories"), hauls, dropped)
    ages = attached_ages(ages, hauls, dropped)
    of_hauls = ["Survey", *HAUL_KEYS, *PLACE]
    lengths = lengths.drop(columns=of_hauls).astype({"AphiaID": "Int64"})
    ages = ages.drop(columns=of_hauls).astype({"AphiaID": "Int64"})
    return Survey(hauls.drop(columns=PLACE), lengths, ages, dropped_table(dropped), unmeasured)


def _files(paths: Sequence[PathLike]) -> list[Path]:
    files = []
    for path in map(Path, paths):
        own = [path]
        if path.is_dir():
            own = sorted(file for file in path.iterdir() if file.suffix.casefold() in (".csv", ".zip"))
        # macOS leaves a file ._name beside each file on a shared disk.
        own = [file for file in own if not file.name.startswith("._")]
        if not own and path.is_dir():
            raise InputError("holds no CSV or zip file; give the exchange files", path)
        files += own
    if not files or len({file.resolve() for file in files}) < len(files):
        raise InputError("give at least one exchange file, and each of them once")
    return files


def _wanted_fish(block: Block, wanted: list[int] | None) -> pd.DataFrame:
    species = species_of(block)
    kept = np.ones(len(species), dtype=bool) if wanted is None else np.isin(species, wanted)
    return fish_of(block.where(kept), species[kept])
