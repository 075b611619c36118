"""The tables of a study's refits, which may have millions of rows and so are written a piece at a time."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import chain
from pathlib import Path

import pandas as pd

from torchstock.files import csv_text, remove, replacing
from torchstock.fitting.runner import FORMATS, check_format


def write_in_pieces(folder: Path, name: str, pieces: Iterator[pd.DataFrame], file_format: str) -> None:
    """As NAME.csv or NAME.parquet. An earlier run's file in the other format must not pass for this one's."""
    check_format(file_format)
    with replacing(folder / f"{name}.{file_format}") as temporary:
        (_write_parquet if file_format == "parquet" else _write_csv)(temporary, pieces)
    for other in set(FORMATS) - {file_format}:
        remove(folder / f"{name}.{other}")


def _write_csv(path: Path, pieces: Iterator[pd.DataFrame]) -> None:
    with path.open("w", encoding="utf-8") as file:
        for number, piece in enumerate(pieces):
            file.write(csv_text(piece, header=number == 0))


def _write_parquet(path: Path, pieces: Iterator[pd.DataFrame]) -> None:
    import pyarrow
    from pyarrow import parquet

    tables = (pyarrow.Table.from_pandas(_with_lasting_types(piece), preserve_index=False) for piece in pieces)
    first = next(tables)
    with parquet.ParquetWriter(path, first.schema) as writer:
        for table in chain([first], tables):
            writer.write_table(table.select(first.column_names).cast(first.schema))


def _with_lasting_types(piece: pd.DataFrame) -> pd.DataFrame:
    """A later scenario may have years that are not whole, or members with names."""
    types = {"member": "string", "year": "float64"}
    return piece.astype({name: kind for name, kind in types.items() if name in piece})
