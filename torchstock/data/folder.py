"""A stock's folder of Lowestoft files, under the names that SAM's users give them."""

from __future__ import annotations

import re
from dataclasses import replace
from pathlib import Path

import pandas as pd

from torchstock.data import lowestoft, supplied
from torchstock.data.index_file import is_index_file, listed_files
from torchstock.data.periods import read_periods, yearly_catch
from torchstock.data.stock import Fleet, Stock
from torchstock.data.tags import read_tags
from torchstock.errors import InputError, warn
from torchstock.files import PathLike, csv_text, write_text

BIOLOGY_FILES = {
    "sw": "stock_weight",
    "mo": "maturity",
    "nm": "natural_mortality",
    "pf": "f_before_spawning",
    "pm": "m_before_spawning",
}
CATCH_FILES = {"cw": "catch_weight", "lw": "landing_weight", "dw": "discard_weight", "lf": "landed_fraction"}
TUNING_FILES = ("survey.dat", "tun.dat", "tuning.dat", "fleet.dat")
_OPTIONAL = {"la", "pf", "lw", "dw", "lf"}
_MEANINGS = {"cn": "catch numbers", "survey": "survey indices", **BIOLOGY_FILES, **CATCH_FILES}


class Listing:
    """A folder's files, whatever the letter case of their names. Those `listed` by an index file go by SAM's names."""

    def __init__(self, folder: Path, listed: dict[str, Path] | None = None) -> None:
        self.folder, self.listed = folder, listed or {}
        try:
            self.paths = sorted(folder.iterdir())
        except OSError as error:
            problem = f"cannot be opened as a folder ({error.strerror}); give the folder that holds cn.dat"
            raise InputError(problem, folder) from None

    def find(self, name: str) -> Path | None:
        if name.removesuffix(".dat") in self.listed:
            return self.listed[name.removesuffix(".dat")]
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

    def holds_a_stock(self) -> bool:
        return bool(self.catch_suffixes() or self.find("data"))

    def catch_suffixes(self) -> list[str]:
        if self.find("cn.dat"):
            return [""]
        return [path.stem[2:] for path in self.paths if re.fullmatch(r"cn_.+\.dat", path.name, re.IGNORECASE)]


def located(path: Path) -> tuple[Listing, Listing]:
    """The stock's own folder, and the one with its tables."""
    if is_index_file(path):
        top = Listing(path.parent, listed_files(path))
        return top, top
    top = Listing(path)
    inner = top.find("data")
    files = Listing(inner) if not top.catch_suffixes() and inner is not None and inner.is_dir() else top
    if not files.catch_suffixes() or not files.find("survey.dat"):
        indices = [each for each in files.paths if "ind" in each.name.casefold() and is_index_file(each)]
        if len(indices) > 1:
            raise InputError(f"holds both {indices[0].name} and {indices[1].name}; give the one to use", files.folder)
        files.listed = listed_files(indices[0]) if indices else {}
    return top, files


def _surveys(files: Listing, last_year: int, needed: bool) -> list[Fleet]:
    path = next(filter(None, map(files.find, TUNING_FILES)), None) or (files.table("survey") if needed else None)
    fleets = [] if path is None else lowestoft.read_surveys(path)
    # The Lowestoft programs pass over tuning data after the last catch, so their files often have no biology there.
    if files.listed and any(fleet.years[-1] > last_year for fleet in fleets):
        warn(f"{path}: the years after {last_year} are left out, because the stock's tables end there")
        return [fleet.up_to(last_year) for fleet in fleets if fleet.years[0] <= last_year]
    return fleets


def read_stock(
    path: PathLike, *, weights: PathLike | None = None, matrices: PathLike | None = None, surveys: bool = True
) -> Stock:
    """Read a Lowestoft index file, or a folder of Lowestoft files, which may keep them in `data/` and `conf/`.

    Args:
        weights, matrices: files to use in place of the folder's own weights.csv and matrices.csv.
        surveys: whether the folder must have a survey file.
    """
    return read_area(Path(path), weights, matrices, surveys)


def read_area(
    path: Path, weights: PathLike | None, matrices: PathLike | None, surveys: bool, like: Stock | None = None
) -> Stock:
    """As `read_stock`. With `like`, the biology is that stock's."""
    top, files = located(path)

    def tables(stems: dict[str, str], suffix: str = "") -> dict:
        paths = {name: files.table(stem, suffix) for stem, name in stems.items()}
        return {name: lowestoft.read_table(path) for name, path in paths.items() if path is not None}

    fleets, landings = [], tables({"la": "landings"}).get("landings")
    periods = None if (file := files.find("periods.csv")) is None else read_periods(file)
    if periods is not None and not files.catch_suffixes():
        fleets.append(Fleet("catch", "catch", yearly_catch(periods), **tables(CATCH_FILES)))
    elif landings is not None and not files.catch_suffixes():
        own = tables(CATCH_FILES)
        fleets.append(Fleet("catch", "catch", own["catch_weight"].reindex(landings.index) * float("nan"), **own))
    for suffix in files.catch_suffixes() or [""] * (not fleets):
        if "+" in suffix:
            fleets.append(Fleet(suffix[1:], "sum", **tables({"cn": "values"}, suffix), parts=suffix[1:].split("+")))
        else:
            fleets.append(Fleet(suffix[1:] or "catch", "catch", **tables({"cn": "values", **CATCH_FILES}, suffix)))
    biology = tables(BIOLOGY_FILES) if like is None else {name: getattr(like, name) for name in BIOLOGY_FILES.values()}
    indices = _surveys(files, min(table.index[-1] for table in biology.values()), surveys)
    fleets = sorted([*fleets, *indices], key=lambda fleet: fleet.kind == "sum")
    if (weights := weights or files.find("weights.csv")) is not None:
        fleets = supplied.with_weights(fleets, Path(weights))
    if (matrices := matrices or files.find("matrices.csv")) is not None:
        fleets = supplied.with_matrices(fleets, Path(matrices))
    conf, tags = top.find("conf"), files.find("tags.csv")
    places = [top, files, *([Listing(conf)] if conf is not None and conf.is_dir() else [])]
    configs = [
        found
        for name in ("model.cfg", "model.toml")
        if (found := next(filter(None, (x.find(name) for x in places)), None))
    ]
    if len(configs) > 1:
        raise InputError(
            "holds both model.cfg and model.toml; keep one, and give the other as a configuration", top.folder
        )
    return Stock(
        top.folder.resolve().name,
        fleets,
        **biology,
        config_path=configs[0] if configs else None,
        landings=None if landings is None else landings.iloc[:, 0],
        tags=None if tags is None else read_tags(tags),
        periods=periods,
    )


def read_fleets(path: PathLike, catch: Fleet | None = None) -> list[Fleet]:
    """The fleets of a survey file, or new numbers for a `catch` fleet, with any matrices.csv that lies beside it.

    `path` is the file, or the folder that holds it as survey.dat or cn.dat.
    """
    file = Path(path) / ("cn.dat" if catch else "survey.dat") if Path(path).is_dir() else Path(path)
    if catch is None:
        fleets = lowestoft.read_surveys(file)
    else:
        fleets = [replace(catch, values=lowestoft.read_table(file), weights=None, variances=None, covariances={})]
    matrices = Listing(file.parent).find("matrices.csv")
    return fleets if matrices is None else supplied.with_matrices(fleets, matrices)


def write_stock(stock: Stock, path: PathLike) -> None:
    """Write the stock's data as Lowestoft files, in a folder that holds none yet."""
    folder = Path(path)
    catches, surveys = stock.catches, stock.surveys
    tables = {f"{stem}.dat": (name, getattr(stock, name)) for stem, name in BIOLOGY_FILES.items()}
    suffixes = [""] if len(catches) == 1 else ["_" + re.sub(r"[^\w-]+", "-", fleet.name) for fleet in catches]
    if len({suffix.casefold() for suffix in suffixes}) < len(suffixes):
        raise InputError("two catch fleets would share a file name; rename one")
    for fleet, suffix in zip(catches, suffixes, strict=True):
        tables[f"cn{suffix}.dat"] = ("catch numbers", fleet.values)
        tables |= {f"{stem}{suffix}.dat": (name, getattr(fleet, name)) for stem, name in CATCH_FILES.items()}
    named = {fleet.name: suffix[1:] for fleet, suffix in zip(catches, suffixes, strict=True)}
    sums = {
        f"cn_{'+'.join(named[stock.fleet(part).name] for part in fleet.parts)}.dat": fleet
        for fleet in stock.fleets
        if fleet.kind == "sum"
    }
    tables |= {file: ("catch numbers", fleet.values) for file, fleet in sums.items()}
    tables["la.dat"] = ("landings", None if stock.landings is None else stock.landings.to_frame(stock.ages[0]))
    texts = {
        file: lowestoft.table_text(f"{name.replace('_', ' ').capitalize()} of {stock.name}", table)
        for file, (name, table) in tables.items()
        if table is not None
    }
    texts |= {"survey.dat": lowestoft.surveys_text(f"Surveys of {stock.name}", surveys)} if surveys else {}
    # The files number the fleets as they will be read back: catch fleets by file name.
    ordered = [fleet for _, fleet in sorted(zip([f"{s}.dat" for s in suffixes], catches, strict=True))] + [*surveys]
    ordered += [sums[file] for file in sorted(sums)]
    extras = {"weights.csv": supplied.weights_table(ordered), "matrices.csv": supplied.matrices_table(ordered)}
    extras |= {
        f"{x}.csv": pd.DataFrame() if getattr(stock, x) is None else getattr(stock, x) for x in ("tags", "periods")
    }
    texts |= {file: csv_text(table) for file, table in extras.items() if len(table)}

    if folder.is_dir():
        for held in Listing(folder).paths:
            if held.suffix.casefold() == ".dat" or held.name.casefold() in extras:
                raise InputError(f"already holds {held.name}; write to a new folder", folder)
    for file, text in texts.items():
        write_text(folder / file, text)
