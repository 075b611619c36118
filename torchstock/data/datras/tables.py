"""Blocks of exchange rows as tables of numbers, in which -9 has become missing."""

from __future__ import annotations

import numpy as np
import pandas as pd

from torchstock.data.datras.exchange import HAUL_KEYS, Block
from torchstock.data.datras.rectangles import ROUNDFISH_AREAS, is_rectangle, rectangle_at, rectangle_centre, respelt
from torchstock.data.datras.species import ACCEPTED, APHIA_OF_TSN
from torchstock.errors import InputError

_UNITS_PER_CM = {".": 10, "0": 10, "1": 1, "2": 1, "5": 1}
_MEASURES = (
    *("Month", "Day", "Depth", "StdSpecRecCode", "BycSpecRecCode", "SweepLngt", "Distance", "DoorSpread"),
    *("WingSpread", "Netopening", "GroundSpeed", "HaulLat", "HaulLong", "SurTemp", "BotTemp", "SurSal", "BotSal"),
)
_OF_A_CATCH = ("SpecVal", "CatIdentifier", "CatCatchWgt", "TotalNo")


def _code(cell: str) -> str:
    """A spreadsheet may have written 1 as 1.0."""
    return cell.upper().removesuffix(".0").removesuffix(",0") if len(cell) > 2 else cell.upper()


def _station(block: Block) -> pd.DataFrame:
    """The parts of the haul identifier and the identifier itself, with the survey and the place in the file."""
    columns = [name for name in ("Survey", *HAUL_KEYS) if name in block.cells]
    groups = block.cells.groupby(columns, observed=True, sort=False).ngroup().to_numpy()
    few = Block(block.record, block.path, block.cells.iloc[np.unique(groups, return_index=True)[1]])
    table = pd.DataFrame({name: few.text(name, _code) for name in ("Survey", *HAUL_KEYS)}, dtype=object)
    for name, low, high in (("Year", 1800, 2200), ("Quarter", 1, 4)):
        values = few.numbers(name, low, high, whole=True)
        if np.isnan(values).any():
            raise InputError(f"{name} is missing; fill it in", block.path, few.cells.index[np.isnan(values)][0])
        table[name] = values.astype(int)
    parts = table[list(HAUL_KEYS)].itertuples(index=False)
    table["haul_id"] = [":".join("NA" if part is None else str(part) for part in row) for row in parts]
    return table.iloc[groups].reset_index(drop=True).assign(path=str(block.path), line=block.cells.index)


def hauls_of(block: Block) -> pd.DataFrame:
    table = _station(block)
    lon, lat, time = (
        block.numbers("ShootLong", -180, 180),
        block.numbers("ShootLat", -90, 90),
        block.numbers("TimeShot"),
    )
    names = block.text("StatRec", respelt)
    for row, name in enumerate(names):
        # A longitude of -9 is a real one if the rectangle says so.
        if np.isnan(lon[row]) and is_rectangle(name) and abs(rectangle_centre(name)[0] + 9) < 1 and lat[row] > 0:
            lon[row] = -9.0
        # Under row 10 a name that was taken for a number cannot be told from another row's.
        if not is_rectangle(name) or (lat[row] < 40.5 and abs(rectangle_centre(name)[1] - lat[row]) > 1):
            names[row] = rectangle_at(lon[row], lat[row])
    table = table.assign(lon=lon, lat=lat, StatRec=names, Roundfish=pd.array(map_of(names, ROUNDFISH_AREAS), "Int64"))
    table = table.assign(HaulDur=block.numbers("HaulDur", 0), TimeShotHour=time // 100 + time % 100 / 60)
    table = table.assign(**{name: block.text(name) for name in ("HaulVal", "DataType", "DayNight", "Stratum")})
    return table.assign(**{name: block.numbers(name) for name in _MEASURES})


def map_of(keys: np.ndarray, mapping: dict) -> list:
    return [mapping.get(key) for key in keys]


def species_of(block: Block) -> np.ndarray:
    """AphiaID [row]; NaN for an ITIS number that we cannot translate."""
    code, kind = pd.Series(block.numbers("SpecCode", whole=True)), block.text("SpecCodeType")
    translated = code.where(kind == "W", code.map(APHIA_OF_TSN).where(kind == "T"))
    return pd.Series(block.numbers("AphiaID", whole=True)).fillna(translated).replace(ACCEPTED).to_numpy()


def fish_of(block: Block, species: np.ndarray) -> pd.DataFrame:
    """HL or CA rows. `LngtCm` is the lower edge of the length class."""

    def unit(cell: str) -> str:
        if _code(cell) not in _UNITS_PER_CM:
            raise ValueError(f"give one of {' '.join(_UNITS_PER_CM)}, or -9 if it is missing")
        return _code(cell)

    codes = block.text("LngtCode", unit)
    length = block.numbers("LngtClass", 0) / pd.Series(codes).map(_UNITS_PER_CM).to_numpy(float)
    table = _station(block).assign(AphiaID=species, SpecCode=block.numbers("SpecCode"), Sex=block.text("Sex"))
    table = table.assign(LngtCode=codes, LngtCm=length)
    if block.record == "HL":
        table = table.assign(HLNoAtLngt=block.numbers("NoAtLngt", 0), SubFactor=block.numbers("SubFactor", 0))
        table = table.assign(**{name: block.numbers(name) for name in _OF_A_CATCH})
        table = table.assign(DevStage=block.text("DevStage"), LenMeasType=block.text("LenMeasType", _code))
        return table.assign(has_categories="Sex" in block.cells and "CatIdentifier" in block.cells)
    table = table.assign(Age=block.numbers("Age", 0, 200, whole=True), NoAtALK=block.numbers("NoAtLngt", 0))
    table = table.assign(IndWgt=block.numbers("IndWgt"), AreaCode=block.text("AreaCode", respelt))
    return table.assign(PlusGr=block.text("PlusGr"), Maturity=block.text("Maturity"), FishID=block.text("FishID"))
