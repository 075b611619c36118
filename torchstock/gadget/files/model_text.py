"""A whole definition as the files of a Gadget folder. `reading` reads them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import pandas as pd

from torchstock.gadget.files.definition import Definition, Fleet, OtherFood
from torchstock.gadget.files.folder_text import FolderText, formula_text, line, name_text
from torchstock.gadget.files.likelihood_text import component_lines
from torchstock.gadget.files.parameter_file import switches_text
from torchstock.gadget.files.stock_text import add_stock


def _time(definition: Definition) -> list[str]:
    ends = zip(("firstyear", "firststep", "lastyear", "laststep"), [*definition.first, *definition.last], strict=True)
    return [*(line(*pair) for pair in ends), line("notimesteps", len(definition.months), *definition.months)]


def _areas(folder: FolderText, definition: Definition, temperature: pd.DataFrame) -> list[str]:
    sizes = [1] * len(definition.areas)  # no supported process uses them
    rows = folder.rows(temperature, ["year", "step", "area", "temperature"])
    return [line("areas", *definition.areas), line("size", *sizes), "temperature", *rows]


def _amount(folder: FolderText, kind: str, part: Fleet | OtherFood) -> str:
    rows = folder.rows(part.amounts.assign(name=part.name), ["year", "step", "area", "name", "amount"], ["name"])
    return line("amount", folder.add("Data", f"{kind}.{part.name}", rows))


def _fleet(folder: FolderText, fleet: Fleet) -> Iterator[str]:
    name = f"fleet.{fleet.name}"
    yield "[component]"
    yield line(fleet.kind, name_text(fleet.name))
    yield line("livesonareas", *fleet.areas)
    yield line("multiplicative", formula_text(fleet.multiplier))  # type: ignore[arg-type]
    yield from folder.suitability(name, fleet.suitability)
    if fleet.catchability:
        yield "catchability"
        yield from (line(prey, folder.value(name, value)) for prey, value in fleet.catchability.items())
    yield _amount(folder, "fleet", fleet)


def _food(folder: FolderText, food: OtherFood) -> Iterator[str]:
    yield "[component]"
    yield line("foodname", name_text(food.name))
    yield line("livesonareas", *food.areas)
    yield line("lengths", *food.lengths)
    yield line("energycontent", folder.value(f"otherfood.{food.name}", food.energy))
    yield _amount(folder, "otherfood", food)


def _section(folder: FolderText, name: str, lines: Sequence[str]) -> list[str]:
    """Of the main file, with all its components in one file."""
    files = [line(f"{name}files", folder.add("Modelfiles", name, lines))] if lines else []
    return [f"[{name}]", *files]


def model_files(definition: Definition, temperature: pd.DataFrame) -> dict[str, str]:
    """Each file's text, by its path. The definition must be valid, and `temperature` have every step and area."""
    folder = FolderText(definition)
    switches = definition.switches
    lower_bounds = dict(zip(switches["switch"].astype(str).str.casefold(), switches["lower"], strict=True))
    foods = [text for food in definition.other_food for text in _food(folder, food)]
    fleets = [text for fleet in definition.fleets for text in _fleet(folder, fleet)]
    components = [text for component in definition.components for text in component_lines(folder, component)]
    main = [
        "; written by torchstock",
        line("timefile", folder.add("Modelfiles", "time", _time(definition))),
        line("areafile", folder.add("Modelfiles", "area", _areas(folder, definition, temperature))),
        "printfiles\t; none",
        "[stock]",
        line("stockfiles", *(add_stock(folder, stock, lower_bounds) for stock in definition.stocks)),
        "[tagging]",
        *_section(folder, "otherfood", foods),
        *_section(folder, "fleet", fleets),
        *_section(folder, "likelihood", components),
    ]
    return {"main": "\n".join(main) + "\n", "params.in": switches_text(switches), **folder.files}
