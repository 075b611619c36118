"""From a path to the place that holds a stock's tables, its configuration, and the files that are left over."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from pathlib import Path

from torchstock.data.layouts import named_files
from torchstock.data.layouts.index_file import add_listed_files, is_index_file
from torchstock.data.layouts.inventory import Inventory
from torchstock.data.layouts.long_table import add_long_table, is_long_table
from torchstock.data.layouts.roles import BIOLOGY_ROLES, key_of
from torchstock.data.manifest import Manifest
from torchstock.data.r.serialised import SUFFIXES as R_SUFFIXES
from torchstock.data.r.serialised import is_r_file
from torchstock.errors import InputError, TorchstockWarning
from torchstock.files import read_text

_BOOT = ("boot", "bootstrap")
_DATA_PLACES = [
    "",
    "data",
    *(f"{boot}/{inner}" for boot in _BOOT for inner in ("data", "data/*", "initial/data", "initial/data/*")),
]
"""TAF's data/ holds what was fitted, and boot/ what that was made from."""
_CONFIG_FOLDERS = ("conf", "cfg", "config", "sam", "sam_config", "model")
_R_PLACES = ("", "run", "model", "output", "data", "results", *(f"{boot}/*" for boot in _BOOT))
_OTHER_PLACES = ("baserun", "src")
_USUAL_CONFIGS = ("model.cfg", "model.toml")
_CONFIG_ENDINGS = ("", "_model", "_conf", "_config")
_NO_MODELS = ("viewextra.cfg", "setup.cfg")
_SCRIPTS = ("datascript.r", "data.r", "model.r", "script.r")
_DATA_LIKE = (*named_files.TABLE_SUFFIXES, *R_SUFFIXES, ".cfg", ".toml", ".xls")


def contents(folder: Path) -> list[Path]:
    """Sorted as text, so that all systems agree. Hidden files, macOS's ._ twins and Excel's locks are left out."""
    try:
        found = [path for path in folder.iterdir() if not path.name.startswith((".", "~$"))]
    except OSError as error:
        problem = f"cannot be opened as a folder ({error.strerror}); give the folder that holds cn.dat"
        raise InputError(problem, folder) from None
    return sorted(found, key=lambda path: path.name)


def files_in(folder: Path) -> list[Path]:
    return [path for path in contents(folder) if path.is_file()]


def below(folder: Path, *patterns: str) -> list[Path]:
    """The folders at these relative paths, in any letter case. A * stands for any name."""
    found: list[Path] = []
    for pattern in patterns:
        level = [folder]
        for part in filter(None, pattern.split("/")):
            level = [x for own in level for x in contents(own) if part in ("*", x.name.casefold()) and x.is_dir()]
        found += level
    return list(dict.fromkeys(found))


def project_of(folder: Path) -> Path:
    """ICES keeps a TAF project one level down, in YEAR_STOCK_assessment."""
    inner = [path for path in contents(folder) if path.name.casefold().endswith("_assessment") and path.is_dir()]
    has_own_data = bool(named_files.prefixes_of(files_in(folder)) or below(folder, "data", *_BOOT))
    return inner[0] if len(inner) == 1 and not has_own_data else folder


def holds_tables(folder: Path) -> bool:
    """Whether a stock's catches lie in this very folder."""
    files = files_in(folder)
    return bool(named_files.prefixes_of(files)) or any(path.suffix.casefold() == ".dat" for path in files)


def is_stock_file(path: Path) -> bool:
    """Whether one file holds or lists a whole age-structured stock."""
    return is_r_file(path) or is_index_file(path) or named_files.has_catch_sheet(path) or is_long_table(path)


def file_inventory(path: Path, manifest: Manifest) -> Inventory:
    """Of an index file, a long table or a workbook, with what lies beside it."""
    is_index = is_index_file(path)
    inventory = Inventory(path.parent.resolve().name if is_index else path.stem, path.parent, manifest)
    files = files_in(path.parent)
    if is_index:
        add_listed_files(inventory, path)
        _fill_gaps(inventory, [each for each in files if each != path])
    elif named_files.has_catch_sheet(path):
        named_files.add_sheets(inventory, path)
    else:
        add_long_table(inventory, path)
    named_files.add_extras(inventory, files)
    if not inventory.surveys and not inventory.untimed:
        named_files.add_surveys(inventory, [each for each in files if each != path])
    return inventory


def _fill_gaps(inventory: Inventory, files: Sequence[Path]) -> None:
    """Real lists leave out M, for one. A file beside the list with the usual name then serves."""
    beside = Inventory(inventory.name, inventory.folder, Manifest())
    listed = {source.path for source in inventory.tables.values()} | set(inventory.manifest.unused)
    named_files.add_named_files(beside, [path for path in files if path not in listed])
    for (role, fleet), source in beside.tables.items():
        if role == "dn" and not inventory.source("dn"):
            inventory.manifest.leave(source.path, "it looks like discards, but the index file does not list it", True)
        is_sams_extra = role in ("lw", "dw", "lf") and source.path.name.casefold() == f"{role}.dat"
        if not fleet and (role in BIOLOGY_ROLES or is_sams_extra):
            inventory.tables.setdefault((role, fleet), source)


def _place_inventory(folder: Path, name: str, manifest: Manifest, stock: str | None) -> Inventory:
    files = files_in(folder)
    prefix = _chosen_prefix(named_files.prefixes_of(files), stock, folder)
    inventory = Inventory(name, folder, manifest, prefix)
    named_files.add_named_files(inventory, files)
    named_files.add_extras(inventory, files)
    named_files.add_surveys(inventory, files)
    if stock is not None and prefix:
        inventory.name = prefix.rstrip("_-. ")
    if inventory.is_complete() and inventory.surveys and _has_sams_names(inventory):
        return inventory

    whole = [path for path in files if "ind" in path.name.casefold() and is_index_file(path)]
    if not whole and not inventory.has_catches():
        tables = [path for path in files if path.suffix.casefold() in named_files.TABLE_SUFFIXES]
        whole = [path for path in tables if is_stock_file(path)]
    whole = [path for path in whole if stock is None or key_of(stock) in key_of(path.stem)] or whole
    if len(whole) > 1:
        raise InputError(f"holds both {whole[0].name} and {whole[1].name}; give the one to use", folder)
    if not whole:
        return inventory
    manifest.unused.clear()
    inventory = file_inventory(whole[0], manifest)
    inventory.name = name
    return inventory


def _has_sams_names(inventory: Inventory) -> bool:
    """Beside other names, an index file knows better what each file holds."""
    if not inventory.surveys[0].path.name.casefold().endswith("survey.dat"):
        return False
    catches = [source.path.stem for (role, _), source in inventory.tables.items() if role in ("cn", "ln")]
    return all(name.casefold().startswith(f"{inventory.prefix}cn".casefold()) for name in catches)


def _chosen_prefix(prefixes: Sequence[str], stock: str | None, folder: Path) -> str:
    chosen = [prefix for prefix in prefixes if stock is None or key_of(prefix).strip("_") == key_of(stock).strip("_")]
    names = ", ".join(prefix.rstrip("_-. ") for prefix in prefixes)
    if len(chosen) > 1:
        raise InputError(f"holds the tables of several stocks: {names}; choose one with --stock", folder)
    if prefixes and not chosen:
        raise InputError(f"has no stock {stock!r}; " + (f"it has {names}" if names else "remove --stock"), folder)
    return chosen[0] if chosen else ""


def folder_inventory(top: Path, manifest: Manifest, stock: str | None) -> Inventory:
    """Of the first place that holds a whole stock, or else the first with catches, or else the top."""
    name = top.resolve().name
    project = project_of(top)
    trials: list[Inventory] = []
    with warnings.catch_warnings(action="ignore", category=TorchstockWarning):
        for folder in below(project, *_DATA_PLACES):
            if any(trial.is_complete() for trial in trials):
                if named_files.prefixes_of(files_in(folder)):
                    manifest.leave(folder, "a folder with other tables of a stock")
            else:
                trials.append(_place_inventory(folder, name, Manifest(), stock))
    best = max(trials, key=lambda trial: (trial.is_complete(), trial.has_catches()))
    inventory = _place_inventory(best.folder, name, manifest, stock)
    for trial in trials:
        if trial is not best and trial.has_catches():
            reason = f"it lacks some of a stock's tables, so all are taken from {manifest.name_of(best.folder)}"
            manifest.leave(trial.folder, reason, loudly=True)
    if {part.casefold() for part in best.folder.relative_to(top).parts} & {*_BOOT}:
        manifest.assume(f"The tables in {manifest.name_of(best.folder)} are as fitted, though data.R may change them.")
    return inventory


def r_files(top: Path) -> list[Path]:
    """Those in the places where a fit is usually saved."""
    places = below(project_of(top), *_R_PLACES)
    return [path for place in places for path in files_in(place) if path.suffix.casefold() in R_SUFFIXES]


def _config_places(top: Path, tables: Path) -> list[Path]:
    project = project_of(top)
    homes = [project, tables, *below(project, *(f"{boot}/{x}" for boot in _BOOT for x in ("data", "initial/data")))]
    places = [place for home in homes for place in (home, *below(home, *_CONFIG_FOLDERS))]
    if top.resolve().name.casefold() == "data":
        places += below(top / "..", *_CONFIG_FOLDERS)
    return list(dict.fromkeys([top, *places]))


def _is_config(path: Path) -> bool:
    name = path.name.casefold()
    return name == "model.toml" or (name.endswith(".cfg") and name not in _NO_MODELS)


def find_configs(top: Path, tables: Path, prefix: str, manifest: Manifest) -> list[Path]:
    """One configuration, none, or several between which the user must choose."""
    found = [path for place in _config_places(top, tables) for path in files_in(place) if _is_config(path)]
    nearest = [path for place in (top, tables, *below(top, "conf")) for path in found if path.parent == place]
    usual = [path for path in nearest if path.name.casefold() in _USUAL_CONFIGS]
    if len({path.name.casefold() for path in usual}) > 1:
        raise InputError("holds both model.cfg and model.toml; keep one, and give the other as a configuration", top)
    stock = key_of(prefix).strip("_")
    own = [path for path in found if stock and key_of(path.stem) in (stock + end for end in _CONFIG_ENDINGS)]
    # Among prefixed files, a plain model.cfg beside others is no surer than they are.
    chosen = _without_copies(own) or ([] if prefix else usual[:1]) or _without_copies(found)
    for path in found if len(chosen) == 1 else ():
        if path != chosen[0]:
            is_rival = len(_without_copies([chosen[0], path])) > 1
            manifest.leave(path, f"the configuration is {manifest.name_of(chosen[0])}; --config chooses", is_rival)
    return chosen


def _without_copies(paths: Sequence[Path]) -> list[Path]:
    """TAF copies boot/initial/data to boot/data."""
    if len(paths) < 2:
        return list(paths)
    by_content: dict[object, Path] = {}
    for path in paths:
        try:
            by_content.setdefault(tuple(read_text(path).split()), path)
        except InputError:
            by_content[path] = path
    return list(by_content.values())


def list_the_rest(top: Path, tables: Path, manifest: Manifest) -> None:
    """Whatever looks like data in the places that were searched, and has not served."""
    places = [*_config_places(top, tables), *below(project_of(top), *_R_PLACES, *_OTHER_PLACES)]
    for path in (path for place in dict.fromkeys(places) for path in files_in(place)):
        if path.name.casefold() in _SCRIPTS:
            manifest.leave(path, "R scripts are not run; if it changes the data, see --fleets, --ages and --missing")
        elif path.name.casefold() == "advice.toml":
            manifest.leave(path, "it is for the catch options and the report, not for the fit")
        elif path.suffix.casefold() in R_SUFFIXES:
            manifest.leave(path, "to use what it holds, give its path")
        elif path.suffix.casefold() in _DATA_LIKE:
            manifest.leave(path)
