"""The tables of one folder, known by their names: plain, after a stock's prefix, or before a fleet's name."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from torchstock.data import lowestoft
from torchstock.data.layouts import age_table
from torchstock.data.layouts.inventory import COMMON, Inventory, Source
from torchstock.data.layouts.roles import BY_FLEET, RESULTS, ROLE_BY_NAME, TUNING_NAMES, key_of, role_of
from torchstock.data.layouts.survey_times import TIMES, has_survey_times, read_survey_times
from torchstock.data.manifest import Manifest
from torchstock.errors import InputError

PLAIN_TEXT = (".dat", ".txt")
TABLE_SUFFIXES = (*PLAIN_TEXT, ".csv", ".tsv", *age_table.WORKBOOKS)
EXTRAS = ("weights.csv", "matrices.csv", "tags.csv", "periods.csv")
_BEFORE_PLUS_GROUP = "_full"
_FEWEST_WITH_A_PREFIX = 3
_NEEDED = ("cw", "sw", "mo", "nm", "pm")


class _Rank(NamedTuple):
    """Of a file among those for one role; the lowest serves."""

    lacks_prefix: bool
    is_other_name: bool


class _Named(NamedTuple):
    role: str
    fleet: str
    is_sams: bool


def _named(path: Path, prefix: str) -> _Named | None:
    if path.suffix.casefold() not in TABLE_SUFFIXES or not path.stem.casefold().startswith(prefix.casefold()):
        return None
    name = path.stem[len(prefix) :]
    is_dat = path.suffix.casefold() == ".dat"
    if role := role_of(name):
        return _Named(role, COMMON, is_dat and name.casefold() == role)
    first, _, fleet = name.partition("_")
    role = role_of(first)
    is_sams = is_dat and first.casefold() == role
    if role is None or not fleet or (name.casefold().endswith(_BEFORE_PLUS_GROUP) and not is_sams):
        return None
    # A word such as m or catch starts too many other names.
    return _Named(role, fleet, is_sams) if is_sams or (role in BY_FLEET and len(first) > 1) else None


def prefixes_of(files: Sequence[Path]) -> list[str]:
    """Those of the stocks whose tables are here. A stock without a prefix comes alone."""
    plain = [named for path in files if (named := _named(path, ""))]
    if any(named.role in ("cn", "ln", "la") for named in plain):
        return [""]
    endings = [name for name, role in ROLE_BY_NAME.items() if role in ("cn", "ln")]
    found: dict[str, str] = {}
    for path in files:
        for ending in endings:
            place = path.stem.casefold().rfind(ending)
            if place > 0 and _named(path, path.stem[:place]):
                found.setdefault(path.stem[:place].casefold(), path.stem[:place])
    counts = Counter(prefix for prefix in found.values() for path in files if _named(path, prefix))
    return [prefix for prefix in found.values() if counts[prefix] >= _FEWEST_WITH_A_PREFIX]


def read_any_table(path: Path, manifest: Manifest) -> pd.DataFrame:
    """In the Lowestoft format, or under a header of ages."""
    is_plain_text = path.suffix.casefold() in PLAIN_TEXT
    sheets = {} if is_plain_text else age_table.sheets_of(path)
    if not sheets and path.suffix.casefold() not in age_table.WORKBOOKS:
        try:
            return lowestoft.read_table(path)
        except InputError:
            if is_plain_text and not (sheets := _sheets_under_year(path)):
                raise
    if len(sheets) != 1:
        problem = "several tables" if sheets else "no header such as Year,1,2,3 with a row for each year under it"
        raise InputError(f"has {problem}; give it one such table", path)
    (rows,) = sheets.values()
    return age_table.table_of(rows, path, manifest)


def _sheets_under_year(path: Path) -> dict:
    """The header of a Lowestoft table has lines of small numbers too, so only the word year tells."""
    return {name: rows for name, rows in age_table.sheets_of(path).items() if "year" in rows[0].text.casefold()}


def add_named_files(inventory: Inventory, files: Sequence[Path]) -> None:
    """SAM's own .dat names come first, and a stock's own tables before those without a prefix."""
    ranked: dict[tuple[str, str], list[tuple[_Rank, Path]]] = {}
    for path in files:
        own = _named(path, inventory.prefix)
        if named := own or _named(path, ""):
            rank = _Rank(own is None, not named.is_sams)
            ranked.setdefault((named.role, named.fleet), []).append((rank, path))
    is_sams_folder = any(role == "cn" and not rank.is_other_name for (role, _), x in ranked.items() for rank, _ in x)
    for (role, fleet), rivals in ranked.items():
        best = min(rank for rank, _ in rivals)
        if is_sams_folder and best.is_other_name and role not in _NEEDED:
            for _, path in rivals:
                inventory.manifest.leave(path, "beside cn.dat, optional tables need SAM's names too", role == "pf")
            continue
        for rank, path in sorted(rivals):
            if rank == best:
                inventory.add(role, fleet, Source(path, partial(read_any_table, path, inventory.manifest)))
            else:
                inventory.manifest.leave(path, f"{inventory.tables[role, fleet].label()} comes first", loudly=True)
    _share_with_the_only_fleet(inventory)


def _share_with_the_only_fleet(inventory: Inventory) -> None:
    """Beside cn_cod.dat alone, sw_cod.dat is the stock's."""
    fleets = inventory.catch_fleets()
    for role, fleet in list(inventory.tables):
        if role not in BY_FLEET and fleet and [fleet] == fleets and (role, COMMON) not in inventory.tables:
            inventory.tables[role, COMMON] = inventory.tables.pop((role, fleet))


def add_extras(inventory: Inventory, files: Sequence[Path]) -> None:
    for name in EXTRAS:
        names = (f"{inventory.prefix}{name}".casefold(), name)
        found = [path for each in names for path in files if path.name.casefold() == each]
        if found:
            inventory.extras[name] = found[0]


def add_sheets(inventory: Inventory, path: Path) -> None:
    """A workbook with a sheet for each table."""
    for name, rows in age_table.sheets_of(path).items():
        source = Source(path, partial(age_table.table_of, rows, path, inventory.manifest), f"sheet {name}")
        first, _, fleet = name.partition("_")
        if role := role_of(name):
            inventory.add(role, COMMON, source)
        elif key_of(name) in RESULTS or key_of(name).endswith(_BEFORE_PLUS_GROUP):
            inventory.manifest.assume(f"{path.name}: the sheet {name} is not used.")
        elif (role := role_of(first)) in BY_FLEET:
            inventory.add(role or "", fleet, source)
        else:
            inventory.untimed[name] = source
    if has_survey_times(path):
        _add_times(inventory, path)


def has_catch_sheet(path: Path) -> bool:
    is_workbook = path.is_file() and path.suffix.casefold() in age_table.WORKBOOKS
    try:
        names = age_table.sheets_of(path) if is_workbook else {}
    except InputError:
        return False
    return any((role_of(name) or role_of(name.partition("_")[0])) in ("cn", "ln") for name in names)


def add_surveys(inventory: Inventory, files: Sequence[Path]) -> None:
    """A Lowestoft survey file. Without one, any other table of year by age may be a survey."""
    taken = {source.path for source in inventory.tables.values()} | {*inventory.extras.values()}
    files = [path for path in files if path not in taken and path not in inventory.manifest.unused]
    texts = [path for path in files if path.suffix.casefold() in PLAIN_TEXT]
    named = [
        path
        for prefix in (inventory.prefix, "")
        for name in TUNING_NAMES
        for path in sorted(texts, key=lambda path: path.suffix.casefold())
        if path.stem.casefold() == f"{prefix}{name}".casefold()
    ]
    similar = [path for path in texts if _may_be_survey_file(path, inventory.prefix)]
    if named or len(similar) == 1:
        chosen = (named or similar)[0]
        inventory.surveys.append(Source(chosen, partial(lowestoft.read_surveys, chosen)))
        for other in set(similar) - {chosen}:
            inventory.manifest.leave(other, f"the surveys are those of {chosen.name}; --survey adds others", True)
    else:
        inventory.rival_surveys = similar
    for path in files:
        key = key_of(path.stem.casefold().removeprefix(inventory.prefix.casefold()))
        if path.suffix.casefold() not in TABLE_SUFFIXES or path in texts or _named(path, inventory.prefix):
            continue
        if key.replace("_", "") == TIMES and inventory.surveys:
            inventory.manifest.leave(path, "the survey file has the times")
        elif key.replace("_", "") == TIMES:
            _add_times(inventory, path)
        elif key not in RESULTS and not key.endswith(_BEFORE_PLUS_GROUP) and _is_age_table(path):
            inventory.untimed[path.stem] = Source(path, partial(read_any_table, path, inventory.manifest))


def _may_be_survey_file(path: Path, prefix: str) -> bool:
    name = path.stem.casefold()
    is_called_so = any(word in name for word in TUNING_NAMES)
    return is_called_so and (name.startswith(prefix.casefold()) or name.startswith(TUNING_NAMES))


def _is_age_table(path: Path) -> bool:
    try:
        return len(age_table.sheets_of(path)) == 1
    except InputError:
        return False


def _add_times(inventory: Inventory, path: Path) -> None:
    inventory.times |= read_survey_times(path)
    inventory.manifest.use(path, "the times of the surveys")
