"""The `data` of a saved SAM fit, as fleets and biology."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torchstock.data.axes import MAX_AGES, MAX_FLEETS, MAX_YEARS, NO_AGE
from torchstock.data.cells import as_integer
from torchstock.data.layouts.assembling import Parts
from torchstock.data.outline import FleetOutline, Outline
from torchstock.data.r.objects import Malformed, RObject
from torchstock.data.stock import Fleet
from torchstock.data.tags import COLUMNS
from torchstock.errors import InputError

_KINDS = {0: "catch", 2: "survey", 3: "aggregate", 5: "tags", 7: "sum"}
_BIOLOGY = {
    "stock_weight": "stockMeanWeight",
    "maturity": "propMat",
    "natural_mortality": "natMor",
    "m_before_spawning": "propM",
}
_CATCH_TABLES = {
    "catch_weight": "catchMeanWeight",
    "landing_weight": "landMeanWeight",
    "discard_weight": "disMeanWeight",
    "landed_fraction": "landFrac",
}
_TAG_COLUMNS = 5
"""RecaptureY, Yearclass, Nscan, R and Type."""


class SAMData:
    """SAM keeps all observations in one list, with a row of year, fleet from 1 and age for each."""

    def __init__(self, data: RObject, names: list[str], ages: list[int], path: Path) -> None:
        self.data = data
        self.ages = ages
        self.path = path
        self.kinds = [self._kind(code) for code in data.get("fleetTypes").integers("fleetTypes", axes=1)]
        self.names = self._distinct(names)
        self.years = data.get("years").integers("years", axes=1).tolist()
        self.aux = data.get("aux").numbers("aux", axes=2)
        self.logs = data.get("logobs").numbers("logobs", axes=1)
        weights = data.get("weight")
        self.weights = np.full(len(self.logs), np.nan) if weights.is_empty else weights.numbers("weight", axes=1)
        if not (len(self.aux) == len(self.logs) == len(self.weights) and self.aux.shape[1] >= 3):
            raise Malformed("aux, logobs and weight do not agree")
        is_within_limits = 0 < len(self.years) <= MAX_YEARS and 0 < len(self.kinds) <= MAX_FLEETS
        if not is_within_limits or (np.diff(self.years) != 1).any() or "catch" not in self.kinds:
            raise Malformed("its years or fleets are not those of a stock")
        if (
            not np.isin(self.aux[:, 0], self.years).all()
            or not np.isin(self.aux[:, 1] - 1, range(len(self.kinds))).all()
        ):
            raise Malformed("aux has years or fleets that the fit lacks")

    def _kind(self, code: int) -> str:
        if code not in _KINDS:
            raise InputError(f"has a fleet of SAM's type {code}, which is not supported", self.path)
        return _KINDS[code]

    def _distinct(self, given: list[str]) -> list[str]:
        names: list[str] = []
        for place, kind in enumerate(self.kinds):
            name = given[place].strip() if place < len(given) else ""
            if kind == "tags" or (kind == "catch" and self.kinds.count("catch") == 1):
                name = kind
            is_taken = not name or name.casefold() in map(str.casefold, names)
            names.append(f"{name or kind} {place + 1}" if is_taken else name)
        return names

    def parts(self) -> tuple[Parts, Outline]:
        """Also the outline in SAM's own order of the fleets, which the keys follow."""
        fleets = {place: self._fleet(place) for place, kind in enumerate(self.kinds) if kind != "tags"}
        outlines = [
            FleetOutline(name, kind, fleets[place].ages if place in fleets else [])
            for place, (name, kind) in enumerate(zip(self.names, self.kinds, strict=True))
        ]
        biology = {name: self._table(key) for name, key in _BIOLOGY.items()}
        biology["f_before_spawning"] = self._f_before_spawning()
        return Parts(list(fleets.values()), biology, tags=self._tags()), Outline(outlines)

    def _table(self, key: str, catch_fleet: int = 0) -> pd.DataFrame:
        array = self.data.get(key)
        values = array.numbers(key)
        if values.ndim == 3 and catch_fleet < values.shape[2]:
            values = values[:, :, catch_fleet]
        has_years = array.attribute("dimnames").kind == "list"
        years = [as_integer(label) for label in array.labels(0, key)] if has_years else self.years[: len(values)]
        if values.shape != (len(years), len(self.ages)) or None in years or not years:
            raise Malformed(f"{key} is not by year and age")
        table = pd.DataFrame(values, years, self.ages)
        table.attrs["path"] = str(self.path)
        return table

    def _f_before_spawning(self) -> pd.DataFrame:
        tables = [self._table("propF", fleet) for fleet in range(self.kinds.count("catch"))]
        if not all(table.equals(tables[0]) for table in tables):
            raise InputError("has a propF that differs between catch fleets, which is not supported", self.path)
        return tables[0]

    def _by_year_and_age(self, place: int, values: np.ndarray) -> pd.DataFrame:
        rows = self.aux[:, 1] == place + 1
        years = self.aux[rows, 0].astype(int)
        ages = np.full(len(years), NO_AGE) if self.kinds[place] == "aggregate" else self.aux[rows, 2]
        if not rows.any() or not np.isin(ages, [NO_AGE, *self.ages]).all() or len(self.ages) > MAX_AGES:
            raise Malformed(f"{self.names[place]} has no observations, or has them at ages that the fit lacks")
        ages = ages.astype(int)
        table = pd.DataFrame(np.nan, range(years.min(), years.max() + 1), range(ages.min(), ages.max() + 1))
        cells = table.to_numpy(copy=True)
        cells[years - years.min(), ages - ages.min()] = values[rows]
        return pd.DataFrame(cells, table.index, table.columns)

    def _fleet(self, place: int) -> Fleet:
        kind = self.kinds[place]
        with np.errstate(over="ignore"):
            values = self._by_year_and_age(place, np.exp(self.logs))
        weights = self._by_year_and_age(place, self.weights)
        extras: dict[str, Any] = {"weights": weights if weights.notna().any(axis=None) else None}
        extras["covariances"] = self._correlations(place, values)
        if kind == "catch":
            number = self.kinds[:place].count("catch")
            extras |= {name: self._table(key, number) for name, key in _CATCH_TABLES.items()}
            if self.kinds.count("catch") == 1 and not extras["covariances"]:
                # SAM drops the catches of ages without F, which may have been the stock's only data there.
                values = values.reindex(columns=self.ages)
        elif kind == "sum":
            members = self.data.get("sumKey").numbers("sumKey", axes=2)
            if members.shape != (len(self.kinds), len(self.kinds)):
                raise Malformed("sumKey is not fleet by fleet")
            extras["parts"] = [name for name, flag in zip(self.names, members[place], strict=True) if flag == 1]
        else:
            extras["time"] = self._time(place)
        values.attrs["path"] = str(self.path)
        return Fleet(self.names[place], kind, values, **extras)  # type: ignore[arg-type]

    def _time(self, place: int) -> float:
        keys = ["sampleTimesStart", "sampleTimesEnd"] if self.data.get("sampleTimes").is_empty else ["sampleTimes"]
        times = [self.data.get(key).numbers(key, axes=1) for key in keys]
        if any(len(each) != len(self.kinds) for each in times):
            raise Malformed("sampleTimes is not by fleet")
        if np.isnan(times[0][place]) and self.kinds[place] == "aggregate":
            return 0.0
        if times[0][place] != times[-1][place]:
            raise InputError(f"{self.names[place]} is averaged over an interval, which is not supported", self.path)
        return float(times[0][place])

    def _correlations(self, place: int, values: pd.DataFrame) -> dict[int, np.ndarray]:
        matrices = [item for _, item in self.data.get("corList").items()]
        if not matrices:
            return {}
        positions = self.data.get("idxCor").numbers("idxCor", axes=2)
        if len(positions) <= place or positions.shape[1] != len(self.years):
            raise Malformed("idxCor is not fleet by year")
        found = {}
        for year, position in zip(self.years, positions[place], strict=True):
            if np.isnan(position) or year not in values.index:
                continue
            if position not in range(len(matrices)):
                raise Malformed("idxCor points outside corList")
            found[year] = matrices[int(position)].numbers("corList", axes=2)
        return found

    def _tags(self) -> pd.DataFrame | None:
        rows = np.isin(self.aux[:, 1] - 1, [place for place, kind in enumerate(self.kinds) if kind == "tags"])
        if not rows.any():
            return None
        unrounded = self.data.get("auxData")
        further = self.aux[:, 3:] if unrounded.is_empty else unrounded.numbers("auxData", axes=2)
        if further.shape[0] != len(rows) or further.shape[1] < _TAG_COLUMNS:
            raise Malformed("aux lacks the columns of the tags")
        columns = [self.aux[rows, 0], *further[rows, :4].T, self.logs[rows], further[rows, 4]]
        table = pd.DataFrame(dict(zip(COLUMNS, columns, strict=True)))
        table.attrs["path"] = self.path
        return table
