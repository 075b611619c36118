"""An exchange file as blocks of HH, HL and CA rows, read a piece at a time."""

from __future__ import annotations

import csv
import io
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd

from torchstock.data.cells import is_comment, is_missing, is_number, number, shown, split
from torchstock.data.datras import headerless
from torchstock.errors import InputError
from torchstock.files import marked_encoding, tidied

MAX_BYTES = 20 * 10**9
MAX_COLUMNS = 500
_PIECE = 8_000_000  # characters
_HEADER_WORD = re.compile(r"record(?:type|header)", re.IGNORECASE)
_SEPARATORS = ",;\t| "

HAUL_KEYS = ("Year", "Quarter", "Country", "Ship", "Gear", "StNo", "HaulNo")
NEEDED = {
    "HH": (*HAUL_KEYS, "HaulDur", "ShootLat", "ShootLong", "StatRec", "HaulVal", "DataType"),
    "HL": (*HAUL_KEYS, "LngtCode", "LngtClass", "NoAtLngt", "SubFactor"),
    "CA": (*HAUL_KEYS, "LngtCode", "LngtClass", "Age", "NoAtLngt"),
}
# Each column that we use, and its other names in the layouts of 2010, 2018 and today.
_ALIASES = {
    "RecordType": "RecordHeader",
    "Ship": "Platform",
    "StNo": "StationName",
    "HaulNo": "HaulNumber",
    "TimeShot": "StartTime",
    "Stratum": "DepthStratum",
    "HaulDur": "HaulDuration",
    "ShootLat": "ShootLatitude",
    "ShootLong": "ShootLongitude",
    "HaulLat": "HaulLatitude",
    "HaulLong": "HaulLongitude",
    "StatRec": "StatisticalRectangle",
    "Depth": "BottomDepth",
    "HaulVal": "HaulValidity",
    "StdSpecRecCode": "StandardSpeciesCode",
    "BycSpecRecCode": "BycatchSpeciesCode",
    "SweepLngt": "SweepLength",
    "GroundSpeed": "SpeedGround",
    "SurTemp": "SurfaceTemperature",
    "BotTemp": "BottomTemperature",
    "SurSal": "SurfaceSalinity",
    "BotSal": "BottomSalinity",
    "SpecCodeType": "SpeciesCodeType",
    "SpecCode": "SpeciesCode",
    "SpecVal": "SpeciesValidity",
    "TotalNo": "TotalNumber",
    "DevStage": "DevelopmentStage",
    "LenMeasType": "LengthType",
    "Sex": "SpeciesSex IndividualSex",
    "CatIdentifier": "SpeciesCategory",
    "SubFactor": "SubsamplingFactor",
    "CatCatchWgt": "SpeciesCategoryWeight",
    "LngtCode": "LengthCode",
    "LngtClass": "LngtClas LengthClass",
    "NoAtLngt": "HLNoAtLngt NoAtALK CANoAtLngt NumberAtLength",
    "Maturity": "IndividualMaturity",
    "PlusGr": "AgePlusGroup",
    "Age": "AgeRings IndividualAge",
    "IndWgt": "IndividualWeight",
    "AphiaID": "Valid_Aphia ValidAphiaID",
    **dict.fromkeys(("Survey", "Year", "Quarter", "Month", "Day", "Country", "Gear", "DataType", "DayNight"), ""),
    **dict.fromkeys(("Distance", "DoorSpread", "WingSpread", "Netopening", "AreaType", "AreaCode", "FishID"), ""),
}
_NAMES = {alias.casefold(): name for name, others in _ALIASES.items() for alias in (name, *others.split())}


@dataclass(frozen=True)
class _Header:
    titles: list[str]
    separator: str
    line: int


@dataclass
class Block:
    """RecordRows of one `record`, as categories of text under our column names. The index is the line number."""

    record: str
    path: Path
    cells: pd.DataFrame

    def _mapped(self, column: str, convert: Callable[[str], Any], dtype: Any) -> np.ndarray:
        """Each distinct cell is converted once. `convert` raises ValueError with a remedy."""
        if column not in self.cells:
            return np.full(len(self.cells), None, dtype)
        codes, texts = self.cells[column].cat.codes.to_numpy(), self.cells[column].cat.categories.tolist()
        values = np.full(len(texts), None, dtype)
        for code in np.flatnonzero(np.bincount(codes, minlength=1)):
            try:
                values[code] = convert(texts[code].replace("\u00a0", " ").strip())
            except ValueError as error:
                line = self.cells.index[np.argmax(codes == code)]
                raise InputError(f"{column} is {shown(texts[code])}; {error}", self.path, line) from None
        return values[codes]

    def text(self, column: str, spell: Callable[[str], str] = str.upper) -> np.ndarray:
        """None where missing."""
        return self._mapped(column, lambda cell: None if _is_void(cell) else spell(cell), object)

    def numbers(self, column: str, low: float = -np.inf, high: float = np.inf, whole: bool = False) -> np.ndarray:
        """NaN where missing, which -9 is."""

        def convert(cell: str) -> float:
            if _is_void(cell):
                return np.nan
            value = number(cell, self.path, 0) if is_number(cell) and len(cell) < 40 else np.nan
            if not low <= value <= high or (whole and not value.is_integer()):
                bounds = f" from {low:g} to {high:g}" if high < np.inf else f" of {low:g} or more" * (low > -np.inf)
                raise ValueError(f"give a {'whole ' * whole}number{bounds}, or -9 if it is missing")
            return value

        return self._mapped(column, convert, float)

    def where(self, kept: np.ndarray) -> Block:
        return Block(self.record, self.path, self.cells[kept])


def _is_void(cell: str) -> bool:
    return is_missing(cell) or re.fullmatch(r"-9(?:[.,]0*)?(?:[eE]\+?0+)?", cell) is not None


def blocks_of(path: Path) -> Iterator[Block]:
    """Of a CSV file, or of every CSV file in a zip."""
    try:
        with path.open("rb") as file:
            zipped = file.read(2) == b"PK"
        if not zipped:
            yield from _blocks(lambda: path.open("rb"), path)
            return
        with zipfile.ZipFile(path) as archive:
            items = [x for x in archive.infolist() if x.filename.casefold().endswith(".csv")]
            items = [x for x in items if not Path(x.filename).name.startswith("._")]
            if not items:
                raise InputError("holds no CSV file; give the zip as DATRAS delivers it, or a CSV file", path)
            if sum(item.file_size for item in items) > MAX_BYTES:
                raise InputError(f"unpacks to over the limit of {MAX_BYTES // 10**9} GB; split it by year", path)
            for item in items:
                yield from _blocks(partial(archive.open, item), path / item.filename.lstrip("/"))
    except (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, RuntimeError):
        raise InputError("is a truncated, damaged or encrypted zip file; download it again", path) from None
    except OSError as error:
        raise InputError(f"cannot be read ({error.strerror or error}); check the path", path) from None


def _pieces(opener: Callable[[], IO[bytes]], path: Path) -> Iterator[str]:
    """Whole lines, each with its line end in front."""
    with opener() as raw:
        encoding = marked_encoding(raw.read(4096)) or "utf-8"
    # Only codes and numbers are used, so a name in another code page does no harm.
    with opener() as raw, io.TextIOWrapper(raw, encoding, errors="replace", newline="") as file:
        while text := file.read(_PIECE):
            rest = file.readline(_PIECE)
            if "\0" in text or len(rest) == _PIECE:
                raise InputError("is not a text file; give an exchange file as CSV or zip", path)
            yield "\n" + tidied(text + rest).removesuffix("\n")


def _blocks(opener: Callable[[], IO[bytes]], path: Path) -> Iterator[Block]:
    line = 0
    header = None
    is_empty = True
    for piece in _pieces(opener, path):
        for body, following in _sections(piece):
            for block in _blocks_under(header, body, line + 1, path):
                is_empty = False
                yield block
            line += body.count("\n")
            if following is not None:
                line += 1
                header = replace(following, line=line)
    if header is None and is_empty:
        raise InputError("has no header that starts with RecordType or RecordHeader; give a DATRAS exchange file", path)


def _sections(piece: str) -> Iterator[tuple[str, _Header | None]]:
    """The lines up to each header, with that header, and then the rest."""
    start = 0
    for word in _HEADER_WORD.finditer(piece):
        if word.start() < start:
            continue
        first = piece.rfind("\n", 0, word.start())
        last = piece.find("\n", word.end())
        last = len(piece) if last < 0 else last
        if header := _as_header(piece[first + 1 : last]):
            yield piece[start:first], header
            start = last
    yield piece[start:], None


def _as_header(text: str) -> _Header | None:
    """A title may hold the word RecordType too, but not as one of several names that we know."""
    for separator in _SEPARATORS:
        titles = split(text, separator)
        known = {_NAMES.get(title.casefold()) for title in titles} - {None}
        if "RecordType" in known and len(known) > 2 and not is_comment(text):
            return _Header(titles, separator, 0)
    return None


def _blocks_under(header: _Header | None, body: str, first: int, path: Path) -> Iterator[Block]:
    """`first` is the number of the body's first line."""
    if header is not None:
        lines = first + np.arange(max(body.count("\n"), 1))
        found = [_block(body[1:], lines, header, path)]
    else:
        found = [
            _block(
                "\n".join(rows.texts), np.array(rows.lines), _Header(rows.titles, rows.separator, rows.lines[0]), path
            )
            for rows in headerless.rows_by_record(body[1:], first, path)
        ]
    yield from (block for block in found if block is not None)


def _has_row_names(body: str, header: _Header) -> bool:
    """R's write.table starts each row with its name, and gives that column no place in the header."""
    cells = split(body.lstrip("\n").partition("\n")[0], header.separator)
    place = [_NAMES.get(title.casefold()) for title in header.titles].index("RecordType")
    records = [cell.upper() in NEEDED for cell in cells[place : place + 2]]
    return records == [False, True]


def _block(body: str, lines: np.ndarray, header: _Header, path: Path) -> Block | None:
    titles = ["", *header.titles] if _has_row_names(body, header) else header.titles
    separator = header.separator
    raw = body.encode() + b"\n"
    codes = np.frombuffer(raw, np.uint8)
    ends = np.flatnonzero(codes == ord("\n"))
    starts = np.append(0, ends[:-1] + 1)
    widths = np.diff(np.searchsorted(np.flatnonzero(codes == ord(separator)), ends), prepend=0) + 1
    # Today's HH header names two columns before the last that its rows lack.
    if titles[-1].casefold() == "dateofcalculation" and "ReasonHaulDisruption" in titles[-2:]:
        titles = titles[:-3] if np.median(widths) < len(titles) else titles
        widths = np.minimum(widths, len(titles))
    if len(titles) > MAX_COLUMNS:
        raise InputError(f"has over the limit of {MAX_COLUMNS} columns; give a DATRAS exchange file", path, header.line)
    kept = np.ones(len(ends), dtype=bool)
    quoted = np.diff(np.searchsorted(np.flatnonzero(codes == ord('"')), ends), prepend=0) % 2 == 1
    for row in np.flatnonzero((widths != len(titles)) | quoted | (ends - starts <= widths)):
        text = raw[starts[row] : ends[row]].decode()
        cells = split(text, separator)
        kept[row] = bool(cells) and not is_comment(text)
        if kept[row] and (quoted[row] or len(cells) > len(titles) or widths[row] < len(titles)):
            problem = f"this row has {len(cells)} cells but line {header.line} has {len(titles)}"
            remedy = "check its separators and quotes, and that the file is not cut short"
            raise InputError(f"{problem}; {remedy}", path, int(lines[row]))
    if not kept.any():
        return None
    if not kept.all():
        raw = codes[np.repeat(kept, ends - starts + 1)].tobytes()
    names = {place: _NAMES[title.casefold()] for place, title in enumerate(titles) if title.casefold() in _NAMES}
    if len(set(names.values())) < len(names):
        raise InputError("has the same column twice, under one name or two; remove one", path, header.line)
    try:
        options = {"usecols": list(names), "dtype": object, "na_filter": False, "skipinitialspace": True}
        cells = pd.read_csv(io.BytesIO(raw), sep=separator, header=None, low_memory=False, **options)
        coded = {name: pd.Categorical.from_codes(*pd.factorize(cells[place])) for place, name in names.items()}
        cells = pd.DataFrame(coded, lines[kept])
    except (ValueError, csv.Error):
        raise InputError("has a quotation mark out of place after this line; remove it", path, int(lines[0])) from None
    return _checked(Block("", path, cells), header.line)


def _checked(block: Block, title_line: int) -> Block | None:
    records = block.text("RecordType")
    if (untyped := pd.isna(records) & pd.notna(block.text("HaulNo"))).any():
        raise InputError("this row has no RecordType; fill it in", block.path, block.cells.index[untyped][0])
    if not len((block := block.where(pd.notna(records))).cells):
        return None
    records = records[pd.notna(records)]
    if (wrong := (records != records[0]) | (records[0] not in NEEDED)).any():
        problem = f"the record type is {shown(records[wrong][0])}; HH, HL and CA rows each go under their own header"
        raise InputError(problem, block.path, block.cells.index[wrong][0])
    block.record = records[0]
    species = () if block.record == "HH" or "AphiaID" in block.cells else ("SpecCode", "SpecCodeType")
    for name in (*NEEDED[block.record], *species):
        if name not in block.cells:
            spellings = " or ".join([name] * (name != "NoAtLngt") + _ALIASES[name].split())
            raise InputError(f"the {block.record} header lacks the column {spellings}; add it", block.path, title_line)
    return block
