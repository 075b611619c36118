"""The tables that a stock is made of, each still unread, whatever layout they were found in."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Generic, TypeVar

import pandas as pd

from torchstock.data.layouts.roles import MEANINGS
from torchstock.data.manifest import Manifest
from torchstock.data.stock import Fleet
from torchstock.errors import InputError

Content = TypeVar("Content")
COMMON = ""
"""In place of a fleet's name, for a table that serves all."""


@dataclass(frozen=True)
class Source(Generic[Content]):
    """A file, or the `part` of one that is a sheet, a quantity or a slot."""

    path: Path
    read: Callable[[], Content]
    part: str = ""

    def label(self) -> str:
        return f"{self.part} of {self.path.name}" if self.part else self.path.name


@dataclass
class Inventory:
    """What was found.

    Attributes:
        folder: that of the tables.
        prefix: what their names start with.
        tables: by role and catch fleet.
        surveys: in their order.
        untimed: by name, the tables that are surveys if they are given a time of year.
        times: by name, the start and end of those, as fractions of the year.
        rival_surveys: files that could each be the survey file.
        extras: weights.csv, matrices.csv, tags.csv and periods.csv by those names.
        ends_with_biology: later survey years are left out, as the Lowestoft programs do.
        is_order_incidental: the surveys come as they were typed, or as a long table happens to have them.
    """

    name: str
    folder: Path
    manifest: Manifest
    prefix: str = ""
    tables: dict[tuple[str, str], Source[pd.DataFrame]] = field(default_factory=dict)
    surveys: list[Source[list[Fleet]]] = field(default_factory=list)
    untimed: dict[str, Source[pd.DataFrame]] = field(default_factory=dict)
    times: dict[str, tuple[float, float]] = field(default_factory=dict)
    rival_surveys: list[Path] = field(default_factory=list)
    extras: dict[str, Path] = field(default_factory=dict)
    ends_with_biology: bool = False
    is_order_incidental: bool = False

    def add(self, role: str, fleet: str, source: Source[pd.DataFrame]) -> None:
        if held := self.tables.get((role, fleet)):
            both = f"{held.label()} and {source.label()}"
            raise InputError(f"holds both {both} for the {MEANINGS[role]}; keep one", self.folder)
        self.tables[role, fleet] = source

    def source(self, role: str, fleet: str = COMMON) -> Source[pd.DataFrame] | None:
        """A fleet's own, or else the common one."""
        own = (
            each for (held, name), each in self.tables.items() if held == role and name.casefold() == fleet.casefold()
        )
        return next(own, self.tables.get((role, COMMON)))

    def table(self, role: str, fleet: str = COMMON) -> pd.DataFrame | None:
        source = self.source(role, fleet)
        if source is None:
            return None
        self.manifest.use(source.path, f"{MEANINGS[role]} ({source.part})" if source.part else MEANINGS[role])
        return source.read()

    def needed(self, role: str, fleet: str = COMMON) -> pd.DataFrame:
        table = self.table(role, fleet)
        if table is None:
            raise self.lacks(role)
        return table

    def lacks(self, role: str) -> InputError:
        with_parts = [source.path for source in self.tables.values() if source.part]
        if with_parts:
            return InputError(f"has no {MEANINGS[role]}; add that under the name {role}", with_parts[0])
        problem = f"is missing; add this file, which holds the {MEANINGS[role]}"
        similar = sorted(path.name for path in self.folder.glob(f"{role}_*") if path not in self.manifest.used)
        if similar:
            problem += f". If {similar[0]} is meant as it stands, copy it to this name"
        return InputError(problem, self.folder / f"{self.prefix}{role}.dat")

    def catch_fleets(self) -> list[str]:
        """Sorted as text, so that all systems agree on their order. A table without a fleet's name stands alone."""
        names = {fleet for role, fleet in self.tables if role in ("cn", "ln")}
        return [COMMON] if COMMON in names else sorted(names, key=lambda name: name + ".")

    def has_catches(self) -> bool:
        return bool(self.catch_fleets()) or ("la", COMMON) in self.tables or "periods.csv" in self.extras

    def is_complete(self) -> bool:
        return self.has_catches() and all(self.source(role) for role in ("sw", "mo", "nm"))
