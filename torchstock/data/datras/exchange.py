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
from typing import IO, Any, NamedTuple

import numpy as np
import pandas as pd

from torchstock.data.cells import is_comment, is_missing, is_number, number, shown, split
from torchstock.data.datras import headerless
from torchstock.data.datras.columns import ALIASES, NEEDED, OUR_NAMES
from torchstock.errors import InputError
from torchstock.files import marked_encoding, tidied

MAX_BYTES = 20 * 10**9
MAX_COLUMNS = 500
_PIECE = 8_000_000  # characters
_HEADER_WORD = re.compile(r"record(?:type|header)", re.IGNORECASE)
_SEPARATORS = ",;\t| "


@dataclass(frozen=True)
class _Header:
    titles: list[str]
    separator: str
    line: int


@dataclass
class Block:
    """Rows of one `record`, as categories of text under our column names. The index is the line number."""

    record: str
    path: Path
    cells: pd.DataFrame

    def _mapped(self, column: str, convert: Callable[[str], Any], dtype: Any) -> np.ndarray:
        """Each distinct cell is converted once. `convert` raises ValueError with a remedy."""
        if column not in self.cells:
            return np.full(len(self.cells), None, dtype)
        codes = self.cells[column].cat.codes.to_numpy()
        texts = self.cells[column].cat.categories.tolist()
        values = np.full(len(texts), None, dtype)
        occurring = np.flatnonzero(np.bincount(codes, minlength=1))  # a subset of rows keeps all the categories
        for code in occurring:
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
                raise ValueError(f"give {_wanted_number(low, high, whole)}, or -9 if it is missing")
            return value

        return self._mapped(column, convert, float)

    def where(self, kept: np.ndarray) -> Block:
        return Block(self.record, self.path, self.cells[kept])


def _wanted_number(low: float, high: float, whole: bool) -> str:
    kind = "a whole number" if whole else "a number"
    if high < np.inf:
        return f"{kind} from {low:g} to {high:g}"
    return f"{kind} of {low:g} or more" if low > -np.inf else kind


def _is_void(cell: str) -> bool:
    return is_missing(cell) or re.fullmatch(r"-9(?:[.,]0*)?(?:[eE]\+?0+)?", cell) is not None


def _csv_members(archive: zipfile.ZipFile, path: Path) -> list[zipfile.ZipInfo]:
    members = [member for member in archive.infolist() if member.filename.casefold().endswith(".csv")]
    # macOS adds a file ._name for each file that it zips.
    members = [member for member in members if not Path(member.filename).name.startswith("._")]
    if not members:
        raise InputError("holds no CSV file; give the zip as DATRAS delivers it, or a CSV file", path)
    if sum(member.file_size for member in members) > MAX_BYTES:
        raise InputError(f"unpacks to over the limit of {MAX_BYTES // 10**9} GB; split it by year", path)
    return members


def blocks_of(path: Path) -> Iterator[Block]:
    """Of a CSV file, or of every CSV file in a zip."""
    try:
        with path.open("rb") as file:
            zipped = file.read(2) == b"PK"
        if not zipped:
            yield from _blocks(lambda: path.open("rb"), path)
            return
        with zipfile.ZipFile(path) as archive:
            for member in _csv_members(archive, path):
                yield from _blocks(partial(archive.open, member), path / member.filename.lstrip("/"))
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
        # The word's line lies between these two line ends.
        before = piece.rfind("\n", 0, word.start())
        after = piece.find("\n", word.end())
        if after < 0:
            after = len(piece)
        if header := _as_header(piece[before + 1 : after]):
            yield piece[start:before], header
            start = after
    yield piece[start:], None


def _as_header(text: str) -> _Header | None:
    """A title may hold the word RecordType too, but not as one of several names that we know."""
    for separator in _SEPARATORS:
        titles = split(text, separator)
        known = {OUR_NAMES.get(title.casefold()) for title in titles} - {None}
        if "RecordType" in known and len(known) > 2 and not is_comment(text):
            return _Header(titles, separator, 0)
    return None


def _blocks_under(header: _Header | None, body: str, first: int, path: Path) -> Iterator[Block]:
    """`first` is the number of the body's first line."""
    text = body[1:]  # without the line end in front
    if header is not None:
        lines = first + np.arange(max(body.count("\n"), 1))
        found = [_block(text, lines, header, path)]
    else:
        found = []
        for rows in headerless.rows_by_record(text, first, path):
            implied = _Header(rows.titles, rows.separator, rows.lines[0])
            found.append(_block("\n".join(rows.texts), np.array(rows.lines), implied, path))
    yield from (block for block in found if block is not None)


def _has_row_names(body: str, header: _Header) -> bool:
    """R's write.table starts each row with its name, and gives that column no place in the header."""
    first_row = body.lstrip("\n").partition("\n")[0]
    cells = split(first_row, header.separator)
    place = [OUR_NAMES.get(title.casefold()) for title in header.titles].index("RecordType")
    # The record type is then not in its own column, but in the next.
    is_record = [cell.upper() in NEEDED for cell in cells[place : place + 2]]
    return is_record == [False, True]


class _Scan(NamedTuple):
    """What a look at the bytes tells of each row, which is far quicker than splitting it."""

    raw: bytes
    starts: np.ndarray
    ends: np.ndarray  # the place of its line end
    widths: np.ndarray  # its separators, and one more
    has_open_quote: np.ndarray


def _scanned(body: str, separator: str) -> _Scan:
    raw = body.encode() + b"\n"
    codes = np.frombuffer(raw, np.uint8)
    ends = np.flatnonzero(codes == ord("\n"))

    def count_by_row(character: str) -> np.ndarray:
        places = np.flatnonzero(codes == ord(character))
        return np.diff(np.searchsorted(places, ends), prepend=0)

    return _Scan(
        raw=raw,
        starts=np.append(0, ends[:-1] + 1),
        ends=ends,
        widths=count_by_row(separator) + 1,
        has_open_quote=count_by_row('"') % 2 == 1,
    )


def _data_rows(scan: _Scan, width: int, lines: np.ndarray, header: _Header, path: Path) -> np.ndarray:
    """[row], whether it is neither blank nor a comment. Only the rows that look odd are split."""
    kept = np.ones(len(scan.ends), dtype=bool)
    may_be_blank = scan.ends - scan.starts <= scan.widths
    for row in np.flatnonzero((scan.widths != width) | scan.has_open_quote | may_be_blank):
        text = scan.raw[scan.starts[row] : scan.ends[row]].decode()
        cells = split(text, header.separator)
        kept[row] = bool(cells) and not is_comment(text)
        is_broken = scan.has_open_quote[row] or len(cells) > width or scan.widths[row] < width
        if kept[row] and is_broken:
            problem = f"this row has {len(cells)} cells but line {header.line} has {width}"
            remedy = "check its separators and quotes, and that the file is not cut short"
            raise InputError(f"{problem}; {remedy}", path, int(lines[row]))
    return kept


def _only(scan: _Scan, kept: np.ndarray) -> bytes:
    """The bytes of these rows."""
    if kept.all():
        return scan.raw
    by_byte = np.repeat(kept, scan.ends - scan.starts + 1)
    return np.frombuffer(scan.raw, np.uint8)[by_byte].tobytes()


def _categories(raw: bytes, names: dict[int, str], separator: str, lines: np.ndarray) -> pd.DataFrame:
    """The columns at the places that `names` has, as categories of text."""
    cells = pd.read_csv(
        io.BytesIO(raw),
        sep=separator,
        header=None,
        low_memory=False,
        usecols=list(names),
        dtype=object,
        na_filter=False,
        skipinitialspace=True,
    )
    coded = {name: pd.Categorical.from_codes(*pd.factorize(cells[place])) for place, name in names.items()}
    return pd.DataFrame(coded, lines)


def _block(body: str, lines: np.ndarray, header: _Header, path: Path) -> Block | None:
    titles = ["", *header.titles] if _has_row_names(body, header) else header.titles
    scan = _scanned(body, header.separator)
    # Today's HH header names two columns before the last that its rows lack.
    if titles[-1].casefold() == "dateofcalculation" and "ReasonHaulDisruption" in titles[-2:]:
        if np.median(scan.widths) < len(titles):
            titles = titles[:-3]
        scan = scan._replace(widths=np.minimum(scan.widths, len(titles)))
    if len(titles) > MAX_COLUMNS:
        raise InputError(f"has over the limit of {MAX_COLUMNS} columns; give a DATRAS exchange file", path, header.line)
    kept = _data_rows(scan, len(titles), lines, header, path)
    if not kept.any():
        return None
    names = {place: OUR_NAMES[title.casefold()] for place, title in enumerate(titles) if title.casefold() in OUR_NAMES}
    if len(set(names.values())) < len(names):
        raise InputError("has the same column twice, under one name or two; remove one", path, header.line)
    try:
        cells = _categories(_only(scan, kept), names, header.separator, lines[kept])
    except (ValueError, csv.Error):
        raise InputError("has a quotation mark out of place after this line; remove it", path, int(lines[0])) from None
    return _checked(Block("", path, cells), header.line)


def _checked(block: Block, title_line: int) -> Block | None:
    """The block with its record, and without rows that have none. None if no row is left."""
    records = block.text("RecordType")
    is_typed = pd.notna(records)
    untyped = ~is_typed & pd.notna(block.text("HaulNo"))
    if untyped.any():
        raise InputError("this row has no RecordType; fill it in", block.path, block.cells.index[untyped][0])
    if not is_typed.any():
        return None
    block = block.where(is_typed)
    records = records[is_typed]
    wrong = (records != records[0]) | (records[0] not in NEEDED)
    if wrong.any():
        problem = f"the record type is {shown(records[wrong][0])}; HH, HL and CA rows each go under their own header"
        raise InputError(problem, block.path, block.cells.index[wrong][0])
    block.record = records[0]
    _check_columns(block, title_line)
    return block


def _check_columns(block: Block, title_line: int) -> None:
    needed = list(NEEDED[block.record])
    if block.record != "HH" and "AphiaID" not in block.cells:
        needed += ["SpecCode", "SpecCodeType"]
    for name in needed:
        if name not in block.cells:
            # NoAtLngt is our own name, which no layout uses.
            spellings = [each for each in (name, *ALIASES[name].split()) if each != "NoAtLngt"]
            problem = f"the {block.record} header lacks the column {' or '.join(spellings)}; add it"
            raise InputError(problem, block.path, title_line)
