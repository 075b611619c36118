"""A section of the report: its figures, tables and remarks in order, ready for the template."""

from __future__ import annotations

import base64
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, Literal

import pandas as pd

from torchstock.display import number
from torchstock.errors import InputError, TorchstockWarning
from torchstock.files import csv_bytes
from torchstock.report.plots import Drawer, drawn
from torchstock.report.png import png_of
from torchstock.report.words import heading_of, title_of

MOST_ROWS = 5000
_ROWS_ON_SCREEN = 26  # a longer table scrolls, and is printed whole
_COLUMNS_ON_PAPER = 12  # a wider table is printed smaller
_LONG_TEXT = 40
_DOTS_PER_INCH = 110


@dataclass(frozen=True)
class Text:
    kind: Literal["text", "warning", "absent", "code"]
    text: str


@dataclass(frozen=True)
class Picture:
    source: str
    description: str
    caption: str
    kind: str = "figure"


@dataclass(frozen=True)
class TextTable:
    """`styles` has each column's CSS class, and `hidden` counts the rows past `MOST_ROWS`."""

    caption: str
    headings: list[str]
    styles: list[str]
    rows: list[list[str]]
    hidden: int
    kind: str = "table"

    @property
    def classes(self) -> str:
        sizes = {"long": len(self.rows) > _ROWS_ON_SCREEN, "broad": len(self.headings) > _COLUMNS_ON_PAPER}
        return " ".join(name for name, applies in sizes.items() if applies)


def _embedded(kind: str, content: bytes) -> str:
    return f"data:{kind};base64,{base64.b64encode(content).decode()}"


def _cells(name: object, column: pd.Series) -> list[str]:
    if pd.api.types.infer_dtype(column) == "boolean":
        return ["" if pd.isna(value) else "yes" if value else "no" for value in column]
    if name == "quantity":
        return [title_of(str(value)) for value in column]
    if name == "year" and column.dtype.kind == "f":
        return ["" if pd.isna(year) else f"{year:.7g}" for year in column]
    if name == "relative_difference":
        return ["" if pd.isna(share) else f"{share:+.1%}" for share in column]
    if str(name).endswith("_change") and column.dtype.kind == "f":
        return ["" if pd.isna(percentage) else f"{percentage:+.1f}" for percentage in column]
    return [number(value) for value in column]


@dataclass
class Section:
    """`name` is its anchor, to which the checks link."""

    name: str
    title: str
    blocks: list[Text | Picture | TextTable] = field(default_factory=list)
    downloads: dict[str, str] = field(default_factory=dict)

    def say(self, text: str, kind: Literal["text", "warning", "absent", "code"] = "text") -> None:
        if Text(kind, text) not in self.blocks:
            self.blocks.append(Text(kind, text))

    @contextmanager
    def part(self, what: str = "") -> Iterator[None]:
        """A part that does not apply says why, and spoils no other. A warning stands where it arose."""
        with warnings.catch_warnings(record=True, action="always") as caught:
            try:
                yield
            except InputError as error:
                self.say(f"Left out{f' ({what})' if what else ''}: {error}.", "absent")
        for warning in caught or ():
            if issubclass(warning.category, TorchstockWarning):
                self.say(f"Warning: {warning.message}", "warning")

    def draw(self, drawer: Drawer, *arguments: Any, caption: str = "") -> None:
        figure = drawn(drawer, *arguments)
        image = png_of(figure, _DOTS_PER_INCH)
        self.blocks.append(Picture(_embedded("image/png", image), figure.get_suptitle(), caption))

    def show(self, table: pd.DataFrame, caption: str = "") -> None:
        """With words for headings, and without the columns that are empty."""
        table = table.drop(columns="member", errors="ignore").infer_objects()
        shown = table.head(MOST_ROWS)
        headings = []
        styles = []
        columns = []
        for name, column in shown.items():
            cells = _cells(name, column)
            if not any(cells):
                continue
            is_number = column.dtype.kind in "iuf" or all(cell[:1].isdigit() for cell in cells if cell)
            headings.append(heading_of(name))
            styles.append("prose" if max(map(len, cells)) > _LONG_TEXT else "number" if is_number else "")
            columns.append(cells)
        if columns:
            rows = [list(row) for row in zip(*columns, strict=True)]
            self.blocks.append(TextTable(caption, headings, styles, rows, len(table) - len(shown)))

    def offer(self, **tables: pd.DataFrame) -> None:
        """For download, at full precision."""
        for name, table in tables.items():
            if len(table):
                self.downloads[f"{name}.csv"] = _embedded("text/csv;charset=utf-8", csv_bytes(table))
