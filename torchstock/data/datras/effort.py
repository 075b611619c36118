"""The effort of each haul: its duration, the area that it swept, or a measure of the user's own."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from torchstock.data.datras.rectangles import on_sphere
from torchstock.errors import InputError, warn

DURATION = "duration"
_SPREADS = {"wings": "WingSpread", "doors": "DoorSpread"}
_MEASURES = ["HaulDur", "Distance", "GroundSpeed", "lon", "lat", "HaulLong", "HaulLat", "Depth", *_SPREADS.values()]
_METRES_PER_NAUTICAL_MILE = 1852
# How many times more or less than its gear's median a value may be, before it is taken for a slip.
_SPEED_FACTOR = 2
_SPREAD_FACTOR = 3
_FEWEST_FOR_A_LINE = 10


class Effort(NamedTuple):
    """`values` are by haul, in the `unit`, and NaN where the effort is not known."""

    values: pd.Series
    unit: str


def effort_of(hauls: pd.DataFrame, effort: str) -> Effort:
    """`effort` is "duration"; "wings" or "doors", for the area swept between those; or a column of the hauls."""
    if effort == DURATION:
        found = Effort(hauls["HaulDur"] / 60, "hour")
    elif effort in _SPREADS:
        found = Effort(_swept_area(hauls, _SPREADS[effort]), "km²")
    elif isinstance(effort, str) and effort in hauls and hauls[effort].dtype.kind in "iuf":
        found = Effort(hauls[effort].astype(float), f"unit of {effort}")
    else:
        raise InputError(f"effort is {effort!r}; choose duration, wings, doors, or a column of numbers of the hauls")
    values = found.values.where((found.values > 0) & np.isfinite(found.values))
    if values.isna().all():
        raise InputError(f"no haul has an effort above zero by {effort}; choose another effort")
    return found._replace(values=values)


def _swept_area(hauls: pd.DataFrame, spread_name: str) -> pd.Series:
    """In km². A gap is filled from hauls with the same gear, and is NaN if there are none to tell."""
    measures = hauls.reindex(columns=_MEASURES).astype(float)
    gear, ship = (labels.fillna("") for _, labels in hauls.reindex(columns=["Gear", "Ship"]).astype(object).items())
    recorded_spread = _credible(measures[spread_name], measures[spread_name], gear, _SPREAD_FACTOR)
    if recorded_spread.isna().all():
        raise InputError(f"no haul has a {spread_name}, so the swept area is not known; choose another effort")
    spread = recorded_spread.copy()
    for alike in ([gear, ship], [gear]):
        for _, own in recorded_spread.groupby(alike):
            spread = spread.fillna(_by_depth(own, measures["Depth"][own.index]))
    spread = spread.fillna(recorded_spread.groupby(gear).transform("median"))
    speed, is_recorded = _speed(measures, gear)
    area = speed * measures["HaulDur"] * spread / 1e6

    filled = {"Distance": ~is_recorded, spread_name: recorded_spread.isna()}
    counts = {name: int((rows & area.notna()).sum()) for name, rows in filled.items()}
    gaps = " and ".join(f"{name} in {count}" for name, count in counts.items() if count)
    if gaps:
        warn(
            f"the swept area rests on an estimate of {gaps} of {len(hauls)} hauls, where it is missing or not credible"
        )
    return area


def _credible(values: pd.Series, usual: pd.Series, gear: pd.Series, factor: float) -> pd.Series:
    """The `values` that are within a `factor` of their gear's median of the `usual` ones; NaN for the rest."""
    median = usual.where(usual > 0).groupby(gear).transform("median")
    return values.where((values / median).between(1 / factor, factor))


def _speed(measures: pd.DataFrame, gear: pd.Series) -> tuple[pd.Series, pd.Series]:
    """In metres a minute, from the best credible source, and whether that is the recorded distance."""
    minutes = measures["HaulDur"].where(measures["HaulDur"] > 0)
    shot = on_sphere(*measures[["lon", "lat"]].to_numpy().T)
    hauled = on_sphere(*measures[["HaulLong", "HaulLat"]].to_numpy().T)
    sources = pd.DataFrame(
        {
            "distance": measures["Distance"] / minutes,
            "knots": measures["GroundSpeed"] * _METRES_PER_NAUTICAL_MILE / 60,
            "positions": 1000 * np.linalg.norm(hauled - shot, axis=1) / minutes,
        }
    )
    first_known = sources.where(sources > 0).bfill(axis=1)["distance"]
    credible = sources.apply(_credible, args=(first_known, gear, _SPEED_FACTOR))
    speed = credible.bfill(axis=1)["distance"]
    return speed.fillna(speed.groupby(gear).transform("median")), credible["distance"].notna()


def _by_depth(spread: pd.Series, depth: pd.Series) -> pd.Series:
    """A line in log depth, as a net opens wider on a longer warp. It keeps within the depths that it was fitted to."""
    log_depth = np.log(depth.where(depth > 0))
    is_known = spread.notna() & log_depth.notna()
    known_depths = log_depth[is_known]
    if is_known.sum() < _FEWEST_FOR_A_LINE or known_depths.nunique() < 2:
        return pd.Series(np.nan, spread.index)
    slope, intercept = np.polyfit(known_depths, spread[is_known], 1)
    return intercept + slope * log_depth.clip(known_depths.min(), known_depths.max())
