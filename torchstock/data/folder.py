"""A stock's folder of Lowestoft files, under the names that SAM's users give them."""

from __future__ import annotations

import re
from dataclasses import replace
from pathlib import Path

from torchstock.data import lowestoft, supplied
from torchstock.data.stock import Fleet, Stock
from torchstock.errors import InputError
from torchstock.files import PathLike, csv_text, write_text

_BIOLOGY = {
    "sw": "stock_weight",
    "mo": "maturity",
    "nm": "natural_mortality",
    "pf": "f_before_spawning",
    "pm": "m_before_spawning",
}
_CATCH = {"cw": "catch_weight", "lw": "landing_weight", "dw": "discard_weight", "lf": "landed_fraction"}
_OPTIONAL = {"pf", "lw", "dw", "lf"}
_MEANINGS = {"cn": "catch numbers", "survey": "survey indices", **_BIOLOGY, **_CATCH}


class _Listing:
    """A folder's files, whatever the letter case of their names."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        try:
            self.paths = sorted(folder.iterdir())
        except OSError as error:
            problem = f"cannot be opened as a folder ({error.strerror}); give the folder that holds cn.dat"
            raise InputError(problem, folder) from None

    def find(self, name: str) -> Path | None:
        found = [path for path in self.paths if path.name.casefold() == name.casefold()]
        if len(found) > 1:
            raise InputError(f"holds both {found[0].name} and {found[1].name}; keep one", self.folder)
        return found[0] if found else None

    def table(self, stem: str, suffix: str = "") -> Path | None:
        """A fleet's own file, such as cw_trawl.dat, or else the common one."""
        path = self.find(f"{stem}{suffix}.dat") or self.find(f"{stem}.dat")
        if path is None and stem not in _OPTIONAL:
            meaning = _MEANINGS[stem].replace("_", " ")
            raise InputError(f"is missing; add this file, which holds the {meaning}", self.folder / f"{stem}.dat")
        return path

    def catch_suffixes(self) -> list[str]:
        if self.find("cn.dat"):
            return [""]
        return [path.stem[2:] for path in self.paths if re.fullmatch(r"cn_.+\.dat", path.name, re.IGNORECASE)]


def read_stock(path: PathLike, *, weights: PathLike | None = None, matrices: PathLike | None = None) -> Stock:
    """Read a folder of Lowestoft files, or one that keeps them in `data/` and its model.cfg in `conf/`.

    Args:
        weights, matrices: files to use in place of the folder's own weights.csv and matrices.csv.
    """
    top = files = _Listing(Path(path))
    inner, conf = top.find("data"), top.find("conf")
    if not top.catch_suffixes() and inner is not None and inner.is_dir():
        files = _Listing(inner)

    def tables(stems: dict[str, str], suffix: str = "") -> dict:
        paths = {name: files.table(stem, suffix) for stem, name in stems.items()}
        return {name: lowestoft.read_table(path) for name, path in paths.items() if path is not None}

    fleets = [
        Fleet(suffix[1:] or "catch", "catch", **tables({"cn": "values", **_CATCH}, suffix))
        for suffix in files.catch_suffixes() or [""]
    ]
    survey_path = files.table("survey")
    assert survey_path is not None
    fleets += lowestoft.read_surveys(survey_path)
    if (weights := weights or files.find("weights.csv")) is not None:
        fleets = supplied.with_weights(fleets, Path(weights))
    if (matrices := matrices or files.find("matrices.csv")) is not None:
        fleets = supplied.with_matrices(fleets, Path(matrices))
    places = [top, files, *([_Listing(conf)] if conf is not None and conf.is_dir() else [])]
    config = next((found for place in places if (found := place.find("model.cfg"))), None)
    return Stock(top.folder.resolve().name, fleets, **tables(_BIOLOGY), config_path=config)


def read_fleets(path: PathLike, catch: Fleet | None = None) -> list[Fleet]:
    """The fleets of a survey file, or new numbers for a `catch` fleet, with any matrices.csv that lies beside it.

    `path` is the file, or the folder that holds it as survey.dat or cn.dat.
    """
    file = Path(path) / ("cn.dat" if catch else "survey.dat") if Path(path).is_dir() else Path(path)
    if catch is None:
        fleets = lowestoft.read_surveys(file)
    else:
        fleets = [replace(catch, values=lowestoft.read_table(file), weights=None, variances=None, covariances={})]
    matrices = _Listing(file.parent).find("matrices.csv")
    return fleets if matrices is None else supplied.with_matrices(fleets, matrices)


def write_stock(stock: Stock, path: PathLike) -> None:
    """Write the stock's data as Lowestoft files, in a folder that holds none yet."""
    folder = Path(path)
    catches = [fleet for fleet in stock.fleets if fleet.kind == "catch"]
    surveys = stock.fleets[len(catches) :]
    if not surveys:
        raise InputError("a stock folder needs at least one survey")
    tables = {f"{stem}.dat": (name, getattr(stock, name)) for stem, name in _BIOLOGY.items()}
    suffixes = [""] if len(catches) == 1 else ["_" + re.sub(r"[^\w-]+", "-", fleet.name) for fleet in catches]
    if len({suffix.casefold() for suffix in suffixes}) < len(suffixes):
        raise InputError("two catch fleets would share a file name; rename one")
    for fleet, suffix in zip(catches, suffixes, strict=True):
        tables[f"cn{suffix}.dat"] = ("catch numbers", fleet.values)
        tables |= {f"{stem}{suffix}.dat": (name, getattr(fleet, name)) for stem, name in _CATCH.items()}
    texts = {
        file: lowestoft.table_text(f"{name.replace('_', ' ').capitalize()} of {stock.name}", table)
        for file, (name, table) in tables.items()
        if table is not None
    }
    texts["survey.dat"] = lowestoft.surveys_text(f"Surveys of {stock.name}", surveys)
    # The files number the fleets as they will be read back: catch fleets by file name.
    ordered = [fleet for _, fleet in sorted(zip([f"{s}.dat" for s in suffixes], catches, strict=True))] + [*surveys]
    extras = {"weights.csv": supplied.weights_table(ordered), "matrices.csv": supplied.matrices_table(ordered)}
    texts |= {file: csv_text(table) for file, table in extras.items() if len(table)}

    if folder.is_dir():
        for held in _Listing(folder).paths:
            if held.suffix.casefold() == ".dat" or held.name.casefold() in extras:
                raise InputError(f"already holds {held.name}; write to a new folder", folder)
    for file, text in texts.items():
        write_text(folder / file, text)
