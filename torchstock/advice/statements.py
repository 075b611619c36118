"""How advice says what it assumed."""

from __future__ import annotations

from collections.abc import Mapping

import pandas as pd

from torchstock.advice.operating_model import OperatingModel
from torchstock.errors import warn
from torchstock.fitting.coverage import coverage_notes


def assumption_table(stated: Mapping[str, str]) -> pd.DataFrame:
    return pd.DataFrame({"assumption": list(stated), "is": list(stated.values())})


def forecast_notes(operating: OperatingModel, replicates: int) -> list[str]:
    """What such a forecast's limits held in simulations. One without noise has none."""
    limits = "forecast" if operating.recruitment in (None, "recent") else "forecast with a curve"
    return coverage_notes(limits, [operating.model]) if replicates else []


def warn_if_never_seen(bmsy: float, highest_seen: float, stock_name: str, productivity: str) -> None:
    """An MSY beyond the data rests on its assumption alone."""
    if bmsy > highest_seen:
        name = "SSB" if stock_name == "ssb" else stock_name
        problem = f"Bmsy is {bmsy / highest_seen:.2f} times the highest {name} estimated for any year"
        warn(f"{problem}, so it and MSY are an extrapolation of what they assume: {productivity}")
