"""A Gadget2 directory: the main file, and those of time, areas, fleets, other food and parameters."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from torchstock.data.manifest import Manifest
from torchstock.errors import InputError
from torchstock.files import PathLike
from torchstock.gadget.files.definition import Definition, Fleet, OtherFood
from torchstock.gadget.files.functions import FLEETS
from torchstock.gadget.files.likelihood_file import read_likelihood_file
from torchstock.gadget.files.stock_file import read_stock_file, suitabilities
from torchstock.gadget.files.words import Words

SWITCH_COLUMNS = ("switch", "value", "lower", "upper", "optimise")
_WHEN = {"year": "integer", "step": "integer", "area": "integer"}


def main_file(path: Path) -> Path | None:
    """The main file that `path` is or holds."""
    try:
        if path.is_dir():
            return next((each for each in path.iterdir() if each.name.casefold() == "main" and each.is_file()), None)
        return (
            path
            if path.name.casefold().startswith("main") and path.suffix.casefold() not in (".csv", ".xlsx", ".tsv")
            else None
        )
    except OSError:
        return None


def read_switches(path: Path) -> pd.DataFrame:
    words = Words(path, path.parent)
    for column in SWITCH_COLUMNS:
        words.key(column, *["optimize"] * (column == "optimise"))
    return words.table(dict(zip(SWITCH_COLUMNS, ("word", "number", "number", "number", "integer"), strict=True)))


def switches_text(switches: pd.DataFrame, remark: str) -> str:
    rows = [
        "\t".join([x.switch, *(repr(float(y)) for y in x[2:5]), str(int(x.optimise))]) for x in switches.itertuples()
    ]
    return "\n".join([f"; {remark}", "\t".join(SWITCH_COLUMNS), *rows]) + "\n"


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
            if len(lines := table.index[~table["name"].astype(str).str.casefold().isin(self.owners[path])]):
                yield f"{path.name}: {len(lines)} row(s) with an unknown name are not used, from line {lines[0]}."


def _fleets(words: Words, amounts: _Amounts) -> Iterator[Fleet]:
    while words.peek():
        kind, place = words.key("[component]", "[fleetcomponent]").choice("fleet", FLEETS), words.place
        name, areas = words.word(), words.key("livesonareas").several(words.integer)
        multiplier = words.formula() if words.has("multiplicative") else 1.0
        suitability = suitabilities(words, "catchability", "amount")
        catchability = words.key("catchability").pairs(words.value, "amount") if kind == "effortfleet" else {}
        yield Fleet(name, kind, suitability, amounts.of(words, name), areas, multiplier, catchability, place=place)


def _other_food(words: Words, amounts: _Amounts) -> Iterator[OtherFood]:
    while words.peek():
        name, place = words.key("[component]", "[foodcomponent]").key("foodname").word(), words.place
        areas, lengths = (
            words.key("livesonareas").several(words.integer),
            [words.key("lengths").number(), words.number()],
        )
        energy = words.value() if words.has("energycontent") else 1.0
        yield OtherFood(name, lengths, amounts.of(words, name), areas, energy, place=place)


def _time(words: Words) -> dict[str, Any]:
    first, last = ([words.key(f"{end}{part}").integer() for part in ("year", "step")] for end in ("first", "last"))
    count, months = words.key("notimesteps").integer(), words.several(words.number)
    if len(months) != count:
        raise words.error(f"notimesteps is {count}, but {len(months)} lengths follow; give one for each, in months")
    if words.has("nrofsubsteps") and set(words.several(words.integer)) != {1}:
        raise words.error("nrofsubsteps other than 1 is not supported; use shorter steps")
    words.end()
    return {"first": first, "last": last, "months": months, "place": words.place}


def _listed(words: Words, keyword: str) -> list[Words]:
    files = []
    if words.has(keyword):
        while words.peek() and not words.peek().startswith("["):
            files.append(words.file())
    return files


def read_gadget(path: PathLike, parameters: PathLike | None = None) -> Definition:
    """Read a Gadget2 directory, or its main file under any name.

    Args:
        parameters: the parameter file, also relative to the directory; by default its params.in.
    """
    return read_with_manifest(Path(path), parameters)[0]


def read_with_manifest(given: Path, parameters: PathLike | None) -> tuple[Definition, Manifest]:
    if (file := main_file(given) if given.is_dir() else given) is None:
        raise InputError("has no file named main; give the model's main file itself", given)
    folder, notes, amounts = file.parent, list[str](), _Amounts()
    main = Words(file, folder)
    main.manifest.use(file, "the main file")
    own, area = _time(main.key("timefile").file()), main.key("areafile").file()
    own["areas"] = area.key("areas").several(area.integer)
    area.key("size").several(area.number)
    own["temperature"] = area.key("temperature").table(_WHEN | {"temperature": "number"})
    if main.key("printfiles").names():
        notes.append("The print files are not used; the results are written as tables.")
    own["stocks"] = [read_stock_file(each, notes) for each in _listed(main.key("[stock]"), "stockfiles")]
    if main.key("[tagging]").has("tagfiles") and main.names():
        raise main.error("tagging experiments are not supported; remove them")
    foods = _listed(main.key("[otherfood]"), "otherfoodfiles")
    own["other_food"] = [food for each in foods for food in _other_food(each, amounts)]
    own["fleets"] = [fleet for each in _listed(main.key("[fleet]"), "fleetfiles") for fleet in _fleets(each, amounts)]
    scored = _listed(main.key("[likelihood]"), "likelihoodfiles")
    own["components"] = [component for each in scored for component in read_likelihood_file(each)]
    main.end()
    chosen = folder / "params.in" if parameters is None else Path(parameters)
    if not chosen.exists() and (folder / chosen).is_file():
        chosen = folder / chosen
    switches = read_switches(chosen)
    main.manifest.use(chosen, "the parameters")
    for other in sorted(folder.iterdir()):
        if other.is_file() and not other.name.startswith("."):
            main.manifest.leave(other)
    definition = Definition(folder.resolve().name, switches=switches, notes=[*notes, *amounts.notes()], **own)
    return definition, main.manifest
