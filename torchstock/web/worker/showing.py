"""Tables and figures as the pages take them."""

from __future__ import annotations

import base64
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from torchstock.report.numbers import number
from torchstock.report.png import png_of

_MOST_ROWS = 60
_HEADINGS = {"aic": "AIC", "delta_aic": "ΔAIC", "aic_weight": "AIC weight", "lr_statistic": "likelihood ratio"}
_COMPARED_BY_DIFFERENCE = ("nll", "aic")


def shown_table(title: str, table: pd.DataFrame) -> dict[str, Any]:
    table = table.dropna(axis=1, how="all")
    top = table[:_MOST_ROWS]
    columns = [
        [f"{cell:.3f}" if name in _COMPARED_BY_DIFFERENCE and pd.notna(cell) else number(cell) for cell in column]
        for name, column in top.items()
    ]
    return {
        "title": title,
        "columns": [_HEADINGS.get(str(name), str(name).replace("_", " ")) for name in table.columns],
        "is_number": [column.dtype.kind in "iuf" for _, column in table.items()],
        "rows": [list(row) for row in zip(*columns, strict=True)],
        "more": len(table) - len(top),
    }


def encoded_png(figure: Figure) -> str:
    return base64.b64encode(png_of(figure, dpi=110)).decode()
