"""Which rows of a model's tables no part of it uses. Several parts may share a file, each taking its own rows."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field

import numpy as np
import pandas as pd


@dataclass
class _RowSource:
    """Rows go by their line, or by their number from 1 if the table is from no file."""

    name: str
    unit: str
    used: set[int] = field(default_factory=set)
    passed_over: dict[int, str] = field(default_factory=dict)


class RowUse:
    def __init__(self) -> None:
        self._sources: dict[Hashable, _RowSource] = {}

    def record(self, table: pd.DataFrame, owner: str, reasons: np.ndarray) -> None:
        """`reasons` [row] complete "3 row(s) ...", and are empty for the rows that the owner uses."""
        path = table.attrs.get("path")
        if path is None:
            # A saved model has lost its paths, but the tables from one file are still equal.
            content = pd.util.hash_pandas_object(table.astype(str), index=False).to_numpy().tobytes()
            source = self._sources.setdefault(content, _RowSource(owner, "row"))
            numbers = np.arange(1, len(table) + 1)
        else:
            source = self._sources.setdefault(path, _RowSource(path.name, "line"))
            numbers = table.index.to_numpy()
        is_used = reasons == ""
        source.used.update(numbers[is_used].tolist())
        for number, reason in zip(numbers[~is_used].tolist(), reasons[~is_used], strict=True):
            source.passed_over.setdefault(number, reason)

    def notes(self) -> Iterator[str]:
        for source in self._sources.values():
            unused = {number: reason for number, reason in source.passed_over.items() if number not in source.used}
            for reason, count in Counter(unused.values()).items():
                first = min(number for number, own in unused.items() if own == reason)
                yield f"{source.name}: {count} row(s) {reason} are not used, from {source.unit} {first}."
