"""Blocks of exchange rows as tables of numbers, in which -9 has become missing."""

from __future__ import annotations

import numpy as np
import pandas as pd

from torchstock.data.datras.columns import HAUL_KEYS
from torchstock.data.datras.exchange import Block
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
    code = cell.upper()
    return code.removesuffix(".0").removesuffix(",0") if len(cell) > 2 else code


def _station(block: Block) -> pd.DataFrame:
    """The parts of the haul identifier and the identifier itself, with the survey and the place in the file."""
    columns = [name for name in ("Survey", *HAUL_KEYS) if name in block.cells]
    # A haul has many rows, so only the first of each is converted.
    groups = block.cells.groupby(columns, observed=True, sort=False).ngroup().to_numpy()
    _, first_rows = np.unique(groups, return_index=True)
    few = Block(block.record, block.path, block.cells.iloc[first_rows])
    table = pd.DataFrame({name: few.text(name, _code) for name in ("Survey", *HAUL_KEYS)}, dtype=object)
    for name, low, high in (("Year", 1800, 2200), ("Quarter", 1, 4)):
        values = few.numbers(name, low, high, whole=True)
        if np.isnan(values).any():
            raise InputError(f"{name} is missing; fill it in", block.path, few.cells.index[np.isnan(values)][0])
        table[name] = values.astype(int)
    parts = table[list(HAUL_KEYS)].itertuples(index=False)
    table["haul_id"] = [":".join("NA" if part is None else str(part) for part in row) for row in parts]
    by_row = table.iloc[groups].reset_index(drop=True)
    return by_row.assign(path=str(block.path), line=block.cells.index)


def _mend_positions(lon: np.ndarray, lat: np.ndarray, rectangles: np.ndarray) -> None:
    """In place, let each haul's rectangle and position make up for what the other lacks."""
    for row, name in enumerate(rectangles):
        if not is_rectangle(name):
            rectangles[row] = rectangle_at(lon[row], lat[row])
            continue
        centre_lon, centre_lat = rectangle_centre(name)
        # A longitude of -9 is a real one if the rectangle says so.
        if np.isnan(lon[row]) and abs(centre_lon + 9) < 1 and lat[row] > 0:
            lon[row] = -9.0
        # Under row 10 a name that was taken for a number cannot be told from another row's.
        if lat[row] < 40.5 and abs(centre_lat - lat[row]) > 1:
            rectangles[row] = rectangle_at(lon[row], lat[row])


def hauls_of(block: Block) -> pd.DataFrame:
    table = _station(block)
    lon = block.numbers("ShootLong", -180, 180)
    lat = block.numbers("ShootLat", -90, 90)
    time = block.numbers("TimeShot")  # 1430 is half past two
    rectangles = block.text("StatRec", respelt)
    _mend_positions(lon, lat, rectangles)
    return table.assign(
        lon=lon,
        lat=lat,
        StatRec=rectangles,
        Roundfish=pd.array([ROUNDFISH_AREAS.get(name) for name in rectangles], "Int64"),
        HaulDur=block.numbers("HaulDur", 0),
        TimeShotHour=time // 100 + time % 100 / 60,
        **{name: block.text(name) for name in ("HaulVal", "DataType", "DayNight", "Stratum")},
        **{name: block.numbers(name) for name in _MEASURES},
    )


def species_of(block: Block) -> np.ndarray:
    """AphiaID [row]; NaN for an ITIS number that we cannot translate."""
    code = pd.Series(block.numbers("SpecCode", whole=True))
    kind = block.text("SpecCodeType")
    # The code is WoRMS's own (W) or an ITIS number (T). A column AphiaID comes before either.
    from_itis = code.map(APHIA_OF_TSN).where(kind == "T")
    translated = code.where(kind == "W", from_itis)
    given = pd.Series(block.numbers("AphiaID", whole=True))
    return given.fillna(translated).replace(ACCEPTED).to_numpy()


def _length_code(cell: str) -> str:
    code = _code(cell)
    if code not in _UNITS_PER_CM:
        raise ValueError(f"give one of {' '.join(_UNITS_PER_CM)}, or -9 if it is missing")
    return code


def fish_of(block: Block, species: np.ndarray) -> pd.DataFrame:
    """HL or CA rows. `LngtCm` is the lower edge of the length class."""
    codes = block.text("LngtCode", _length_code)
    units_per_cm = pd.Series(codes).map(_UNITS_PER_CM).to_numpy(float)
    length = block.numbers("LngtClass", 0) / units_per_cm
    table = _station(block).assign(
        AphiaID=species,
        SpecCode=block.numbers("SpecCode"),
        Sex=block.text("Sex"),
        LngtCode=codes,
        LngtCm=length,
    )
    if block.record == "HL":
        return table.assign(
            HLNoAtLngt=block.numbers("NoAtLngt", 0),
            SubFactor=block.numbers("SubFactor", 0),
            **{name: block.numbers(name) for name in _OF_A_CATCH},
            DevStage=block.text("DevStage"),
            LenMeasType=block.text("LenMeasType", _code),
            has_categories="Sex" in block.cells and "CatIdentifier" in block.cells,
        )
    return table.assign(
        Age=block.numbers("Age", 0, 200, whole=True),
        NoAtALK=block.numbers("NoAtLngt", 0),
        IndWgt=block.numbers("IndWgt"),
        AreaCode=block.text("AreaCode", respelt),
        PlusGr=block.text("PlusGr"),
        Maturity=block.text("Maturity"),
        FishID=block.text("FishID"),
    )
