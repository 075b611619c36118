"""The layout in which surveys are submitted to ICES: no header, and HH, HL and CA rows in any order."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from torchstock.data.cells import as_integer, is_comment, split
from torchstock.errors import InputError

_STATION = "RecordType Quarter Country Ship Gear SweepLngt GearExp DoorType StNo HaulNo Year"
# Later versions of the format only add fields at the end.
_FIELDS = {
    "HH": f"{_STATION} Month Day TimeShot Stratum HaulDur DayNight ShootLat ShootLong HaulLat HaulLong StatRec Depth "
    "HaulVal HydroStNo StdSpecRecCode BycSpecRecCode DataType Netopening Rigging Tickler Distance Warplngt Warpdia "
    "WarpDen DoorSurface DoorWgt DoorSpread WingSpread Buoyancy KiteDim WgtGroundRope TowDir GroundSpeed SpeedWater "
    "SurCurDir SurCurSpeed BotCurDir BotCurSpeed WindDir WindSpeed SwellDir SwellHeight SurTemp BotTemp SurSal BotSal "
    "ThermoCline ThClineDepth",
    "HL": f"{_STATION} SpecCodeType SpecCode SpecVal Sex TotalNo CatIdentifier NoMeas SubFactor SubWgt CatCatchWgt "
    "LngtCode LngtClass HLNoAtLngt",
    "CA": f"{_STATION} SpecCodeType SpecCode AreaType AreaCode LngtCode LngtClass Sex Maturity PlusGr Age NoAtALK "
    "IndWgt",
}
_LATER_FIELDS = {"HH": [], "HL": ["DevStage", "LenMeasType"], "CA": ["FishID"]}
_FEWEST_NUMBERS = 8  # in a row of any record, and more than in a title
_ROW = re.compile(r'[ "]*(HH|HL|CA)[ "]*([,;\t|])', re.IGNORECASE)


@dataclass(frozen=True)
class RecordRows:
    """The rows of one record, with the header that they lack. `lines` are their numbers in the file."""

    titles: list[str]
    separator: str
    texts: list[str]
    lines: list[int]


def rows_by_record(text: str, first_line: int, path: Path) -> Iterator[RecordRows]:
    found: dict[str, RecordRows] = {}
    for line, row in enumerate(text.split("\n"), first_line):
        if match := _ROW.match(row):
            record = match[1].upper()
            separator = match[2]
            if record not in found:
                titles = _titles(record, row, separator, path, line)
                found[record] = RecordRows(titles, separator, texts=[], lines=[])
            found[record].texts.append(row)
            found[record].lines.append(line)
        elif _is_data(row, may_be_title=not found):
            problem = "this row does not start with HH, HL or CA, and no header is above it"
            raise InputError(f"{problem}; correct it, or add the line with RecordType", path, line)
    yield from found.values()


def _is_data(row: str, may_be_title: bool) -> bool:
    cells = [cell for cell in re.split(r"[,;\t|]", row) if cell.strip(' "')]
    if may_be_title and sum(as_integer(cell) is not None for cell in cells) < _FEWEST_NUMBERS:
        return False
    return bool(cells) and not is_comment(row)


def _titles(record: str, row: str, separator: str, path: Path, line: int) -> list[str]:
    titles = _FIELDS[record].split()
    width = row.count(separator) + 1
    # A download has the survey's name before the quarter, and would be read one column off.
    quarter = "".join(split(row, separator)[1:2])
    if width < len(titles) or as_integer(quarter) is None:
        problem = f"has rows before any header, and they are not the {len(titles)} fields of a submitted {record} row"
        raise InputError(f"{problem}; add the line that starts with RecordType", path, line)
    known = (titles + _LATER_FIELDS[record])[:width]
    return known + [""] * (width - len(known))
