"""Numbers as people read them."""

from __future__ import annotations

from typing import Any

import pandas as pd


def number(value: Any) -> str:
    if pd.isna(value):
        return ""
    if not isinstance(value, float):
        return str(value)
    return f"{value:,.0f}" if 1e4 <= abs(value) < 1e12 else f"{value:.4g}"
