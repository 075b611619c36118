"""How advice says what it assumed."""

from __future__ import annotations

from collections.abc import Mapping

import pandas as pd

from torchstock.advice.operating_model import OperatingModel
from torchstock.errors import warn
from torchstock.fitting.coverage import coverage_notes, is_measured
from torchstock.models.sam.model import SAM


def assumption_table(stated: Mapping[str, str]) -> pd.DataFrame:
    return pd.DataFrame({"assumption": list(stated), "is": list(stated.values())})


def forecast_notes(operating: OperatingModel, replicates: int) -> list[str]:
    """What such a forecast's limits held in simulations. One without noise has none."""
    limits = "forecast" if operating.recruitment in (None, "recent") else "forecast with a curve"
    return coverage_notes(limits, [operating.model]) if replicates else []


def reference_point_notes(operating: OperatingModel) -> list[str]:
    """What such limits held in simulations. Of the models by age, only SAM had a true curve, and so a true MSY."""
    model = operating.model
    limits = "points on its own curve" if operating.recruitment == "model" else "reference points"
    if operating.recruitment is None or isinstance(model, SAM):
        return coverage_notes(limits, [model])
    notes = coverage_notes("points per recruit", [model])
    if is_measured("points per recruit", model):
        notes.append("How often the limits of Fmsy, Bmsy and MSY hold the truth has not been measured for this model.")
    return notes


def warn_if_never_seen(bmsy: float, highest_seen: float, stock_name: str, productivity: str) -> None:
    """An MSY beyond the data rests on its assumption alone."""
    if bmsy > highest_seen:
        name = "SSB" if stock_name == "ssb" else stock_name
        problem = f"Bmsy is {bmsy / highest_seen:.2f} times the highest {name} estimated for any year"
        warn(f"{problem}, so it and MSY are an extrapolation of what they assume: {productivity}")
