"""A stock as a folder of Lowestoft files, under the names that SAM's users give them."""

from __future__ import annotations

import re
from dataclasses import replace
from pathlib import Path

import pandas as pd

from torchstock.data import lowestoft, supplied
from torchstock.data.layouts.named_files import EXTRAS
from torchstock.data.layouts.roles import BIOLOGY_ROLES, CATCH_ROLES, MEANINGS
from torchstock.data.stock import Fleet, Stock, in_order
from torchstock.errors import InputError
from torchstock.files import PathLike, csv_text, write_text, written_together


def write_stock(stock: Stock, path: PathLike) -> None:
    """Write the stock's data as Lowestoft files, in a folder that holds none yet."""
    write_new_files(Path(path), stock_texts(stock))


def write_new_files(folder: Path, texts: dict[str, str]) -> None:
    for held in folder.iterdir() if folder.is_dir() else ():
        if held.suffix.casefold() == ".dat" or held.name.casefold() in (*EXTRAS, *texts):
            raise InputError(f"already holds {held.name}; write to a new folder", folder)
    with written_together():
        for name, text in texts.items():
            write_text(folder / name, text)


def as_written(stock: Stock) -> Stock:
    """With its fleets under the names by which they will be read back, but in their present order."""
    names = {fleet.name: suffix[1:] or "catch" for suffix, fleet in catch_files(stock).items()}
    names |= {fleet.name: lowestoft.written_name(fleet.name) for fleet in stock.surveys}
    fleets = [
        replace(fleet, name=names[fleet.name], parts=[names[stock.fleet(part).name] for part in fleet.parts])
        for fleet in stock.fleets
    ]
    return replace(stock, fleets=fleets)


def catch_files(stock: Stock) -> dict[str, Fleet]:
    """The catch fleets and their sums, by what follows cn in their file names, in the order of those."""
    if len(stock.catches) == 1:
        return {"": stock.catches[0]}
    names = {fleet.name: re.sub(r"[^\w-]+", "-", fleet.name) for fleet in stock.catches}
    if len({name.casefold() for name in names.values()}) < len(names):
        raise InputError("two catch fleets would share a file name; rename one")
    files = {f"_{names[fleet.name]}": fleet for fleet in stock.catches}
    for fleet in stock.fleets:
        if fleet.kind == "sum":
            files["_" + "+".join(names[stock.fleet(part).name] for part in fleet.parts)] = fleet
    return dict(sorted(files.items(), key=lambda item: item[0] + "."))


def table_text(stock: Stock, role: str, table: pd.DataFrame) -> str:
    return lowestoft.table_text(f"{MEANINGS[role][0].upper()}{MEANINGS[role][1:]} of {stock.name}", table)


def stock_texts(stock: Stock) -> dict[str, str]:
    """By file name."""
    texts = {f"{role}.dat": table_text(stock, role, getattr(stock, name)) for role, name in BIOLOGY_ROLES.items()}
    files = catch_files(stock)
    for suffix, fleet in files.items():
        texts[f"cn{suffix}.dat"] = table_text(stock, "cn", fleet.values)
        for role, name in CATCH_ROLES.items():
            if getattr(fleet, name) is not None:
                texts[f"{role}{suffix}.dat"] = table_text(stock, role, getattr(fleet, name))
    if stock.landings is not None:
        texts["la.dat"] = table_text(stock, "la", stock.landings.to_frame(stock.ages[0]))
    if stock.surveys:
        texts["survey.dat"] = lowestoft.surveys_text(f"Surveys of {stock.name}", stock.surveys)
    return texts | extra_texts(stock, in_order([*files.values(), *stock.surveys]))


def extra_texts(stock: Stock, fleets: list[Fleet]) -> dict[str, str]:
    """The tables that the Lowestoft format has no place for. They number the `fleets` as those will be read back."""
    tables = {
        "weights.csv": supplied.weights_table(fleets),
        "matrices.csv": supplied.matrices_table(fleets),
        "tags.csv": stock.tags,
        "periods.csv": stock.periods,
    }
    return {name: csv_text(table) for name, table in tables.items() if table is not None and len(table)}
