"""ICES statistical rectangles, and the North Sea's roundfish areas and depth weights as ICES defines them."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator

import numpy as np

from torchstock.errors import InputError

EARTH_RADIUS_KM = 6371.0
# One for each degree of longitude. The letter A has only four, and there is no I.
_COLUMNS = [f"A{digit}" for digit in range(4)] + [f"{letter}{digit}" for letter in "BCDEFGHJKLM" for digit in range(10)]
_WEST = -44
_SOUTH = 36.0
_ROWS = 99  # of half a degree each

# Rows and columns: "45-46:F0-F3" is the block of eight rectangles from 45F0 to 46F3.
_ROUNDFISH = {
    1: "44:F0-F1 45:F0-F4 46:F0-F3 47:E8-F3 48-49:E6-F3 50:E7-F3 51:E8-F2 52:E9-F1",
    2: "39:F1-F2 40-43:F0-F4 44:F2-F4",
    3: "41-42:E7-E9 43:E8-E9 44-46:E6-E9 47:E6-E7",
    4: "36:F0 37:E9-F1 38:E8-F1 39:E8-F0 40:E8-E9",
    5: "28:F0 29-30:F0-F1 31-32:F1 33-34:F1-F2 35:F0-F2 36:F1-F2",
    6: "31-32:F2-F3 33-35:F3-F4 36:F3-F8 37-38:F2-F8 39:F3-F8",
    7: "40-43:F5-F7 44:F5",
    8: "43:F8-F9 44:F8-G1 45:F9-G1 46:G0-G1",
    9: "41:G0-G2 42:G1-G2 43:G0-G2",
}
# By row, the percentage of a rectangle that is 10 to 200 m deep (250 m in the Skagerrak and Kattegat), if under 100.
_SHALLOW = {
    31: "F1 60 F2 80 F3 5",
    32: "F1 80 F3 80 F4 1",
    33: "F1 30 F4 40",
    34: "F1 40 F4 60",
    35: "F0 80 F4 90 F5 10",
    36: "F0 90 F6 90 F7 40 F8 50",
    37: "E9 20 F8 80",
    38: "E8 20 E9 90 F8 30",
    39: "E8 50 F8 40",
    40: "E7 4 E8 80 F8 10",
    41: "E6 3 E7 80 F8 10 G0 20 G1 97 G2 53",
    42: "E7 40 F8 20 G0 32 G1 89 G2 64",
    43: "E7 3 E8 90 F8 94 F9 41 G0 21 G1 70 G2 30",
    44: "E6 50 E7 50 E8 90 F5 90 F8 25 F9 80 G0 94 G1 60",
    45: "E6 40 F4 60 F8 30 F9 2 G0 24 G1 55",
    46: "E6 40 E7 90 F3 80 F9 30 G0 52 G1 20",
    47: "E6 80 E7 60 F3 60 F9 1 G0 30 G1 2",
    48: "E8 90 F3 50 G0 2",
    49: "E6 80 E8 40 F3 50",
    50: "E6 10 E7 60 E8 70 E9 90 F3 20",
    51: "E6 0 E7 0 E8 50 F2 50 F3 0",
    52: "E6 0 E7 0 E8 0 E9 10 F0 20 F1 50 F2 10 F3 0",
}


def _block(text: str) -> Iterator[str]:
    rows, columns = (part.split("-") for part in text.split(":"))
    west = _COLUMNS.index(columns[0])
    east = _COLUMNS.index(columns[-1])
    for row in range(int(rows[0]), int(rows[-1]) + 1):
        for column in _COLUMNS[west : east + 1]:
            yield f"{row}{column}"


ROUNDFISH_AREAS = {name: area for area, text in _ROUNDFISH.items() for part in text.split() for name in _block(part)}
DEPTH_WEIGHTS = {
    f"{row}{column}": int(share) / 100
    for row, text in _SHALLOW.items()
    for column, share in re.findall(r"(\w+) (\d+)", text)
}


def rectangle_at(lon: float, lat: float) -> str | None:
    """The rectangle of a position in decimal degrees; None outside the grid."""
    if not (_WEST <= lon < _WEST + len(_COLUMNS) and _SOUTH <= lat < _SOUTH + _ROWS / 2):
        return None
    row = math.floor(2 * (lat - _SOUTH)) + 1
    column = _COLUMNS[math.floor(lon) - _WEST]
    return f"{row:02d}{column}"


def is_rectangle(name: object) -> bool:
    return isinstance(name, str) and re.fullmatch(r"(?!00)[0-9]{2}..", name) is not None and name[2:] in _COLUMNS


def rectangle_centre(name: str) -> tuple[float, float]:
    """The longitude and latitude of its middle. A rectangle is 1° wide and 0.5° high."""
    name = str(name).strip().upper()
    if not is_rectangle(name):
        raise InputError(f"{name!r} is not an ICES rectangle; give two digits, a letter and a digit, as in 37E9")
    lon = _WEST + _COLUMNS.index(name[2:]) + 0.5
    lat = _SOUTH + int(name[:2]) / 2 - 0.25
    return lon, lat


def rectangle_size(name: str) -> float:
    """In km², land included."""
    _, lat = rectangle_centre(name)
    km_per_degree = math.radians(EARTH_RADIUS_KM)
    return km_per_degree**2 / 2 * math.cos(math.radians(lat))


def respelt(name: str) -> str:
    """A rectangle's name in capitals, and as it was before a spreadsheet took 37E9 for the number 3.70E+10."""
    name = name.strip().upper()
    looks_like_number = re.fullmatch(r"[0-9]{1,11}([.,][0-9]{1,9})?(E\+?[0-9]{1,2})?", name)
    if is_rectangle(name) or not looks_like_number:
        return name
    # Written out, such a number is the row's two digits and then as many zeros as the column's digit.
    digits = f"{float(name.replace(',', '.')):.0f}"
    return f"{digits[:2]}E{len(digits) - 2}" if re.fullmatch(r"[0-9]{2}0{1,9}", digits) else name


def on_sphere(lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
    """Positions [..., 3] in km. The straight distances between them rank as the great circles do."""
    lon = np.radians(lon)
    lat = np.radians(lat)
    return EARTH_RADIUS_KM * np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], -1)
