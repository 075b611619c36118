"""One source of observations of a stock: a catch at age, or a survey."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import InitVar, dataclass, field, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from torchstock.data.axes import NO_AGE, span
from torchstock.data.year_by_age import aligned, labelled, observations, spread_over
from torchstock.display import Described, Description
from torchstock.errors import InputError

CATCH_TABLES = ("catch_weight", "landing_weight", "discard_weight", "landed_fraction")
SUPPLIED_TABLES = ("weights", "variances")
ORDER_OF_KINDS = {"catch": 0, "survey": 1, "aggregate": 1, "sum": 2}
_ROUNDING = 1e-9


class UnstatedTime(float):
    """The default time, which counts as 1 January. A stock warns of a survey that has it."""


@dataclass(frozen=True, eq=False, repr=False)
class Fleet(Described):
    """One source of observations. Its tables have a row per year and a column per age.

    A DataFrame may have its years as the index or in a column "year", and headings such as "age 1" or "6+". It may also
    be long, with the columns year, age and one more.

    Attributes:
        name: by which the configuration and the results refer to it.
        kind: "catch" in numbers at age, "survey" index at age, "aggregate" index without ages, or the "sum" of the
            catch fleets that are its `parts`, for years in which they cannot be told apart.
        values: the observations. NaN, zero and negative cells are missing. An aggregate index may be a Series.
        time: τ, when in the year a survey is taken, from 0 to 1.
        weights: SAM's observation weights: relative precisions, or variances if the configuration says so.
        variances: of the log observations, known from sampling. They take precedence over `weights`.
        covariances: by year, a matrix over the fleet's ages for the log observations. One whose diagonal is all
            ones gives correlations only.
        catch_weight: the mean weight of a fish in the catch, which a catch fleet needs. Like the three tables that
            follow, it may also be one number, a value for each age, or an array in the shape of `values`.
        landing_weight: the mean weight of a landed fish.
        discard_weight: the mean weight of a discarded fish.
        landed_fraction: the share of the catch in numbers that is landed.
        plus_group: the last age is known to hold all older ones, though the stock may have more ages. A heading such
            as "6+" sets it.
        duration: of a survey, in years, with `time` in its middle.
        effort: by year, that which the values were divided by, if it varies.
        parts: the names of the fleets in a sum.
        first_year: of the first row, where `values` is an array.
        first_age: of its first column.
    """

    name: str
    kind: Literal["catch", "survey", "aggregate", "sum"]
    values: pd.DataFrame
    time: float = UnstatedTime(0.0)
    weights: pd.DataFrame | None = None
    variances: pd.DataFrame | None = None
    covariances: Mapping[int, np.ndarray] = field(default_factory=dict)
    catch_weight: pd.DataFrame | None = None
    landing_weight: pd.DataFrame | None = None
    discard_weight: pd.DataFrame | None = None
    landed_fraction: pd.DataFrame | None = None
    plus_group: bool = False
    duration: float = 0.0
    effort: pd.Series | None = None
    parts: Sequence[str] = ()
    first_year: InitVar[int | None] = None
    first_age: InitVar[int | None] = None

    def __post_init__(self, first_year: int | None, first_age: int | None) -> None:
        room_in_year = min(self.time, 1 - self.time) + _ROUNDING
        if self.kind not in ORDER_OF_KINDS or not 0 <= self.duration / 2 <= room_in_year:
            kinds = ", ".join(ORDER_OF_KINDS)
            raise InputError(f"fleet {self.name} needs a kind of {kinds}, and a time within the year")
        if not is_index(self):
            self._set("time", float(self.time))
        self._take_values(first_year, first_age)
        if self.kind == "catch" and self.catch_weight is None:
            raise InputError(f"the catch fleet {self.name} needs catch_weight")
        for name, table in tables_of(self, *CATCH_TABLES).items():
            self._set(name, self._catch_table(table, name))
        for name, table in tables_of(self, *SUPPLIED_TABLES).items():
            self._set(name, self._supplied(table, name))
        for year, matrix in self.covariances.items():
            self._check_covariance(year, np.asarray(matrix, dtype=float))

    @property
    def years(self) -> list[int]:
        return self.values.index.tolist()

    @property
    def ages(self) -> list[int]:
        return self.values.columns.tolist()

    def up_to(self, year: int) -> Fleet:
        """Without the later years."""
        tables = tables_of(self, "values", *SUPPLIED_TABLES, "effort")
        shorter = {name: table.loc[:year] for name, table in tables.items()}
        matrices = {own_year: matrix for own_year, matrix in self.covariances.items() if own_year <= year}
        return replace(self, **shorter, covariances=matrices)

    def log_values(self) -> np.ndarray:
        """[year, age], NaN where missing."""
        return np.log(self.values.where(self.values > 0).to_numpy())

    def _set(self, name: str, value: Any) -> None:
        object.__setattr__(self, name, value)

    def _take_values(self, first_year: int | None, first_age: int | None) -> None:
        has_ages = self.kind != "aggregate"
        # A table from a file says so in its attributes, and there the reader has made the choice.
        was_marked = "plus_group" in getattr(self.values, "attrs", {})
        values = observations(self.values, f"the values of {self.name}", has_ages, first_year, first_age)
        if not has_ages and list(values.columns) != [NO_AGE]:
            raise InputError(f"the aggregate index {self.name} must be a Series, or have the single column {NO_AGE}")
        if has_ages and values.columns[0] < 0:
            raise InputError(f"fleet {self.name} has a negative age; an index without ages is of kind aggregate")
        self._set("values", values)
        if values.attrs.get("plus_group") and not was_marked:
            self._set("plus_group", True)

    def _catch_table(self, given: Any, name: str) -> pd.DataFrame:
        """Further years and ages stay until the stock is known: other fleets may be fishing there."""
        what = name.replace("_", " ")
        table = labelled(spread_over(given, what, self.years, self.ages), what)
        oldest = max(self.ages[-1], table.columns[-1])
        aligned(table, name, self.years, list(range(self.ages[0], oldest + 1)), "the catch has")
        return table

    def _supplied(self, table: pd.DataFrame, name: str) -> pd.DataFrame:
        table = spread_over(table, f"the {name} of {self.name}", self.years, self.ages)
        if not (table.index.isin(self.years).all() and table.columns.isin(self.ages).all()):
            raise InputError(f"the {name} of {self.name} must lie in {span(self.years)}, ages {span(self.ages)}")
        table = table.reindex(index=self.years, columns=self.ages).astype(float)
        is_unusable = ((table <= 0) | np.isinf(table)).to_numpy()
        faults = np.argwhere(is_unusable & np.isfinite(self.log_values()))
        if len(faults):
            row, column = faults[0]
            place = f"{self.years[row]}, age {self.ages[column]}"
            raise InputError(f"the {name} of {self.name} must be above zero, unlike that of {place}; use NA for none")
        return table.mask(is_unusable)

    def _check_covariance(self, year: int, matrix: np.ndarray) -> None:
        if year not in self.years or matrix.shape != (len(self.ages), len(self.ages)):
            raise InputError(f"the matrix of {self.name} for {year} must be of its years, over ages {span(self.ages)}")
        if np.isnan(matrix).any():
            return
        is_symmetric = np.isfinite(matrix).all() and np.allclose(matrix, matrix.T, rtol=1e-6, atol=1e-12)
        if not is_symmetric or np.linalg.eigvalsh(matrix)[0] <= 0:
            raise InputError(f"the matrix of {self.name} for {year} is not symmetric and positive definite; correct it")

    def _description(self) -> Description:
        return Description(f"Fleet {self.name}", overview([self]), ["The observations are in .values."])


def is_index(fleet: Fleet) -> bool:
    return fleet.kind in ("survey", "aggregate")


def tables_of(fleet: Fleet, *names: str) -> dict[str, Any]:
    """Those of these attributes that it has."""
    return {name: getattr(fleet, name) for name in names if getattr(fleet, name) is not None}


def overview(fleets: Sequence[Fleet]) -> pd.DataFrame:
    """A row for each fleet."""
    rows = []
    for fleet in fleets:
        ages = "" if fleet.kind == "aggregate" else span(fleet.ages)
        rows.append(
            {
                "fleet": fleet.name,
                "kind": fleet.kind,
                "years": span(fleet.years),
                "ages": f"{ages}+" if ages and fleet.plus_group else ages,
                "time": float(fleet.time) if is_index(fleet) else np.nan,
                "missing": int(np.isnan(fleet.log_values()).sum()),
            }
        )
    return pd.DataFrame(rows)
