"""A Gadget2 directory: the main file, and those of time, areas, fleets, other food and parameters."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from torchstock.data.manifest import Manifest
from torchstock.errors import InputError
from torchstock.files import PathLike
from torchstock.gadget.files.absent_preys import without_absent_preys
from torchstock.gadget.files.definition import Definition, Fleet, OtherFood
from torchstock.gadget.files.functions import FLEETS
from torchstock.gadget.files.likelihood_file import read_likelihood_file
from torchstock.gadget.files.parameter_file import is_parameter_file, read_switches
from torchstock.gadget.files.stock_file import read_stock_file, suitabilities
from torchstock.gadget.files.words import Period, Words, find_file

_MOST_LEVELS = 3  # between a main file and the model's folder
_WHEN = {"year": "integer", "step": "integer", "area": "integer"}


def main_file(path: Path) -> Path | None:
    """The main file that `path` is or holds."""
    try:
        if path.is_dir():
            return next((each for each in path.iterdir() if each.name.casefold() == "main" and each.is_file()), None)
    except OSError:
        return None
    is_table = path.suffix.casefold() in (".csv", ".xlsx", ".tsv")
    return path if path.name.casefold().startswith("main") and not is_table else None


def _model_folder(file: Path, levels: int) -> Path:
    """Where a main file's paths start: the nearest folder, from its own up, that has the time file which it names.

    Gadget takes them from the folder in which it is run. Rgadget runs it in the model's, on WGTS/main.final.
    """
    time_file = Words(file, file.parent).key("timefile").word()
    own = file.parent
    above = list(own.parents) if len(own.parents) >= levels and ".." not in own.parts else list(own.resolve().parents)
    return next((folder for folder in [own, *above[:levels]] if find_file(folder, time_file)), own)


class _Amounts:
    """Files that several fleets or foods share."""

    def __init__(self) -> None:
        self.tables: dict[Path, pd.DataFrame] = {}
        self.owners: dict[Path, set[str]] = {}

    def of(self, words: Words, name: str) -> pd.DataFrame:
        file = words.key("amount").file()
        if file.path not in self.tables:
            self.tables[file.path] = file.table(_WHEN | {"name": "word", "amount": "formula"})
        self.owners.setdefault(file.path, set()).add(name.casefold())
        table = self.tables[file.path]
        return table[table["name"].astype(str).str.casefold() == name.casefold()].drop(columns="name")

    def notes(self) -> Iterator[str]:
        for path, table in self.tables.items():
            is_owned = table["name"].astype(str).str.casefold().isin(self.owners[path])
            lines = table.index[~is_owned]
            if len(lines):
                yield f"{path.name}: {len(lines)} row(s) with an unknown name are not used, from line {lines[0]}."


def _fleets(words: Words, amounts: _Amounts, notes: list[str]) -> Iterator[Fleet]:
    while words.peek():
        kind = words.key("[component]", "[fleetcomponent]").choice("fleet", FLEETS)
        place = words.place
        name = words.word()
        areas = words.key("livesonareas").several(words.integer)
        if words.has("lengths", "length"):
            words.several(words.number)
            notes.append(words.remark("a fleet's lengths are not used, as in Gadget"))
        multiplier = words.formula() if words.has("multiplicative") else 1.0
        suitability = suitabilities(words, "catchability", "amount")
        catchability = words.key("catchability").pairs(words.value, "amount") if kind == "effortfleet" else {}
        yield Fleet(name, kind, suitability, amounts.of(words, name), areas, multiplier, catchability, place=place)


def _other_food(words: Words, amounts: _Amounts) -> Iterator[OtherFood]:
    while words.peek():
        name = words.key("[component]", "[foodcomponent]").key("foodname").word()
        place = words.place
        areas = words.key("livesonareas").several(words.integer)
        lengths = [words.key("lengths").number(), words.number()]
        energy = words.value() if words.has("energycontent") else 1.0
        yield OtherFood(name, lengths, amounts.of(words, name), areas, energy, place=place)


class _TimeFile(NamedTuple):
    """These fields of a `Definition`."""

    first: list[int]
    last: list[int]
    months: list[float]
    place: tuple[Path, int]


def _time(words: Words) -> _TimeFile:
    first = [words.key("firstyear").integer(), words.key("firststep").integer()]
    last = [words.key("lastyear").integer(), words.key("laststep").integer()]
    count = words.key("notimesteps").integer()
    months = words.several(words.number)
    if len(months) != count:
        raise words.error(f"notimesteps is {count}, but {len(months)} lengths follow; give one for each, in months")
    if words.has("nrofsubsteps") and set(words.several(words.integer)) != {1}:
        raise words.error("nrofsubsteps other than 1 is not supported; use shorter steps")
    words.end()
    return _TimeFile(first, last, months, words.place)


def _areas(words: Words) -> tuple[list[int], pd.DataFrame]:
    """The areas, and the table of their temperatures."""
    areas = words.key("areas").several(words.integer)
    words.key("size").formulas()  # no supported process uses the sizes
    return areas, words.key("temperature").table(_WHEN | {"temperature": "number"})


def _listed(words: Words, keyword: str) -> list[Words]:
    files = []
    if words.has(keyword):
        while words.peek() and not words.peek().startswith("["):
            files.append(words.file())
    return files


def read_gadget(path: PathLike, parameters: PathLike | None = None) -> Definition:
    """Read a Gadget2 directory, or its main file under any name. That may lie in a subfolder, as WGTS/main.final does.

    Args:
        parameters: the parameter file, also relative to the directory or the main file; by default params.in.
    """
    return read_with_manifest(Path(path), parameters)[0]


def _parameter_file(main: Words, given: PathLike | None, notes: list[str]) -> Path:
    if given is not None:
        places = [Path(given), main.folder / given, main.path.parent / given]
        return next((path for path in places if path.exists()), places[0])
    usual = find_file(main.folder, "params.in")
    # Rgadget keeps the estimates of main.final in params.final.
    twin = find_file(main.path.parent, f"params{main.path.suffix}") if main.path.suffix else None
    if usual is None:
        likely = twin or next(filter(is_parameter_file, sorted(main.folder.iterdir())), None)
        example = f", such as {main.manifest.name_of(likely)}" if likely else ""
        raise InputError(f"has no params.in; name the parameter file with --parameters{example}", main.folder)
    if twin is not None and twin != usual:
        notes.append(f"The parameters are those of params.in; name {main.manifest.name_of(twin)} to use those instead.")
    return usual


def read_with_manifest(given: Path, parameters: PathLike | None) -> tuple[Definition, Manifest]:
    file = main_file(given) if given.is_dir() else given
    if file is None:
        raise InputError("has no file named main; give the model's main file itself", given)
    folder = _model_folder(file, 1 if given.is_dir() else _MOST_LEVELS)
    notes: list[str] = []
    amounts = _Amounts()
    main = Words(file, folder)
    main.manifest.use(file, "the main file")

    # The main file's sections come in this fixed order.
    time = _time(main.key("timefile").file())
    main.period = Period(range(time.first[0], time.last[0] + 1), notes)
    areas, temperature = _areas(main.key("areafile").file())
    if main.key("printfiles", "printfile").names():
        notes.append("The print files are not used; the results are written as tables.")
    stock_files = _listed(main.key("[stock]"), "stockfiles")
    stocks = [read_stock_file(each, notes) for each in stock_files]
    if main.key("[tagging]").has("tagfiles") and main.names():
        raise main.error("tagging experiments are not supported; remove them")
    food_files = _listed(main.key("[otherfood]"), "otherfoodfiles")
    other_food = [food for each in food_files for food in _other_food(each, amounts)]
    fleet_files = _listed(main.key("[fleet]"), "fleetfiles")
    fleets = [fleet for each in fleet_files for fleet in _fleets(each, amounts, notes)]
    likelihood_files = _listed(main.key("[likelihood]"), "likelihoodfiles")
    components = [component for each in likelihood_files for component in read_likelihood_file(each, stocks, notes)]
    main.end()

    parameter_file = _parameter_file(main, parameters, notes)
    switches = read_switches(parameter_file, notes)
    main.manifest.use(parameter_file, "the parameters")
    for other in sorted(folder.iterdir()):
        if other.is_file() and not other.name.startswith("."):
            main.manifest.leave(other)
    if final := find_file(folder, "WGTS/main.final"):
        main.manifest.leave(final, "the reweighted model; give it in place of the folder")
    definition = Definition(
        name=folder.resolve().name,
        first=time.first,
        last=time.last,
        months=time.months,
        stocks=stocks,
        switches=switches,
        fleets=fleets,
        components=components,
        other_food=other_food,
        areas=areas,
        temperature=temperature,
        notes=[*notes, *amounts.notes()],
        place=time.place,
    )
    return without_absent_preys(definition), main.manifest
