"""Two stocks that share a mixing area: a folder for each, and `mixing/` beside them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from torchstock.data import lowestoft
from torchstock.data.folder import Reading, read_as, read_stock
from torchstock.data.layouts.finding import contents, files_in
from torchstock.data.layouts.named_files import prefixes_of
from torchstock.data.stock import Stock, span
from torchstock.errors import InputError
from torchstock.files import PathLike

MIXING = "mixing"


@dataclass(frozen=True, eq=False)
class MixedStocks:
    """The data of three areas, with the same years and ages.

    Attributes:
        stocks: two, each with its biology, and the catches and surveys of the area that it has to itself.
        mixing: the catches and surveys of the mixing area. Its biology is not used.
        split: [year, age], the observed share of the first stock among the fish of the mixing area; NaN for none.
    """

    name: str
    stocks: Sequence[Stock]
    mixing: Stock
    split: pd.DataFrame

    def __post_init__(self) -> None:
        names = [stock.name for stock in self.stocks]
        distinct = {name.casefold() for name in names} - {MIXING}
        if len(names) != 2 or len(distinct) != 2:
            raise InputError(f"mixed stocks are two stocks with different names, neither of them {MIXING}")
        object.__setattr__(self, "mixing", replace(self.mixing, name=MIXING))
        self._check_spans()
        self._check_split()

    def _check_spans(self) -> None:
        first = self.stocks[0]
        for area in self.areas:
            if (area.years, area.ages) != (first.years, first.ages):
                problem = f"{area.name} spans {_extent(area)}, but {first.name} {_extent(first)}"
                raise InputError(f"{problem}; fill the shorter with NA")

    def _check_split(self) -> None:
        first = self.stocks[0]
        split = self.split
        path = split.attrs.get("path")
        if not (split.index.isin(first.years).all() and split.columns.isin(first.ages).all()):
            raise InputError(f"the split must lie in {span(first.years)}, ages {span(first.ages)}; cut it", path)
        impossible = np.argwhere(((split < 0) | (split > 1)).to_numpy())
        if len(impossible):
            row, column = impossible[0]
            year = split.index[row]
            line = split.attrs.get("lines", {}).get(year)
            problem = f"the split of {year} at age {split.columns[column]} is {split.iloc[row, column]:g}"
            raise InputError(f"{problem}; give a share from 0 to 1, not a percentage, or NA", path, line)

    @property
    def areas(self) -> list[Stock]:
        return [*self.stocks, self.mixing]


def _extent(area: Stock) -> str:
    return f"{span(area.years)} and ages {span(area.ages)}"


def read_mixed_stocks(path: PathLike) -> MixedStocks:
    """The first stock is the one that names mixing/split_NAME.dat. The mixing area needs no biology or survey."""
    top = Path(path)
    middle = _inside(top, MIXING)
    if middle is None:
        raise InputError(f"has no folder {MIXING}; add it, with the catches and surveys of the mixing area", top)
    folders = [each for each in contents(top) if each != middle and each.is_dir() and _holds_a_stock(each)]
    if len(folders) != 2:
        raise InputError(f"holds {len(folders)} stock folder(s) beside {MIXING}; it needs two", top)
    splits = [(each, file) for each in folders if (file := _inside(middle, f"split_{each.name}.dat"))]
    if len(splits) != 1:
        either = " or ".join(f"split_{each.name}.dat" for each in folders)
        raise InputError(f"needs one of {either}, with that stock's share of the fish by year and age", middle)
    first, split = splits[0]
    folders.remove(first)
    stocks = [replace(read_stock(folder, surveys=False), name=folder.name) for folder in [first, *folders]]
    mixing = read_as(middle, Reading(needs_surveys=False, biology_of=stocks[0]))
    mixing.manifest.use(split, f"the share of {first.name} in the mixing area")
    return MixedStocks(top.resolve().name, stocks, mixing, lowestoft.read_table(split))


def _inside(folder: Path, name: str) -> Path | None:
    return next((each for each in contents(folder) if each.name.casefold() == name.casefold()), None)


def _holds_a_stock(folder: Path) -> bool:
    return bool(prefixes_of(files_in(folder)) or _inside(folder, "data"))
