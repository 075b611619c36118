"""How the truth departs from what an assessment assumes: the settings, and what each does to observations."""

from __future__ import annotations

import difflib
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd
import scipy
import torch
from torch import Tensor

from torchstock.errors import InputError

Change = Callable[[pd.DataFrame, np.random.Generator], pd.DataFrame]

KINDS = {
    "catchability_drift": ("index",),
    "natural_mortality_factor": (),
    "reported_catch": ("catch",),
    "error_factor": ("catch", "index"),
    "recruitment_factor": (),
    "hyperstability": ("index",),
    "ageing_error": ("catch", "index"),
    "survey_every": ("index",),
    "without": ("index",),
}
"""Each key, and the kinds of fleet to which it can apply. Those without any change the stock itself."""
KEYS = tuple(KINDS)
NOT_LOGS = ("tags", "split")
"""Fleets of counts and shares, which can only be left out."""
_OF_SAMPLING = ("survey_every", "without")
_ROW_SUM = 1e-3  # how far from 1; a printed matrix is rounded
_LARGEST = 1000.0


class DepartureError(InputError):
    """It knows its `key`, so that the reader of a file can give the line."""

    def __init__(self, key: str, problem: str) -> None:
        super().__init__(f"{key} {problem}")
        self.key = key
        self.wording = problem


@dataclass(frozen=True)
class Departure:
    """One key's setting.

    Attributes:
        value: a number, or a matrix of ageing error [true age, read age].
        fleets, first_year: None for all that it can apply to.
        is_step: a drift that is one factor from the first year on, and no yearly rate.
    """

    key: str
    value: Any
    fleets: tuple[str, ...] | None = None
    first_year: int | None = None
    is_step: bool = False

    def __str__(self) -> str:
        fleets = "+".join(self.fleets or ())
        if self.key == "without":
            text = f"without={(fleets or 'all') if self.value else 'none'}"
        else:
            value = "matrix" if np.ndim(self.value) else f"{self.value:g}"
            text = f"{self.key}={'x' if self.is_step else ''}{value}" + (f" in {fleets}" if fleets else "")
        return text if self.first_year is None else f"{text} from {self.first_year}"

    def can_apply(self, table: pd.DataFrame) -> np.ndarray:
        """[cell] of an observation table, whatever the fleets and the year that were chosen."""
        cells = table["kind"].isin(KINDS[self.key])
        if self.key not in _OF_SAMPLING:
            cells &= ~table["fleet"].isin(NOT_LOGS)
        if self.key == "ageing_error":
            cells &= table.groupby("fleet")["age"].transform("nunique") > 1
        return cells.to_numpy()

    def cells(self, table: pd.DataFrame) -> np.ndarray:
        """[cell], where it applies."""
        is_named = True if self.fleets is None else table["fleet"].isin(self.fleets).to_numpy()
        return self.can_apply(table) & is_named & self.in_force(table["year"])

    def in_force(self, years: Any) -> np.ndarray:
        return np.asarray(years, dtype=float) >= (-math.inf if self.first_year is None else self.first_year)

    def elapsed(self, table: pd.DataFrame) -> np.ndarray:
        """[cell], whole years since the first, which by default is each fleet's own."""
        years = np.floor(table["year"].astype(float))
        first = years.groupby(table["fleet"]).transform("min") if self.first_year is None else self.first_year
        return (years - first).to_numpy()

    def check(self, table: pd.DataFrame) -> None:
        """A setting that changes nothing would pass for one that does no harm."""
        possible = table["fleet"][self.can_apply(table)].unique().tolist() if KINDS[self.key] else []
        if KINDS[self.key] and not possible:
            raise DepartureError(self.key, "applies to no fleet of this model; remove it")
        for fleet in self.fleets or ():
            if fleet not in possible:
                raise DepartureError(self.key, f"cannot apply to {fleet}; choose from {', '.join(possible)}")
        is_reached = self.cells(table) if KINDS[self.key] else self.in_force(table["year"])
        if not is_reached.any():
            raise DepartureError(self.key, f"starts in {self.first_year}, after its data end; give an earlier year")


def alternatives(key: str, given: Any) -> list[Departure]:
    """What a user gave for a key: a value, a table, or a list of either."""
    if key not in KEYS:
        close = difflib.get_close_matches(str(key)[:50], KEYS, n=1)
        remedy = f"did you mean {close[0]}?" if close else f"choose from {', '.join(KEYS)}"
        raise DepartureError(key, f"is not a supported setting; {remedy}")
    found = []
    for each in _listed(key, given):
        found += _from_table(key, each) if isinstance(each, Mapping) else [_from_value(key, each)]
    return found


def _listed(key: str, given: Any) -> list[Any]:
    if isinstance(given, np.ndarray | pd.DataFrame | pd.Series | range):
        given = np.asarray(given).tolist()
    if not isinstance(given, list | tuple):
        return [given]
    if not given:
        raise DepartureError(key, "is an empty list; give a value, or remove it")
    is_matrix = all(isinstance(row, list | tuple) and row and isinstance(row[0], Real) for row in given)
    return [given] if is_matrix and key == "ageing_error" else list(given)


def _from_value(key: str, value: Any) -> Departure:
    if key == "without" and isinstance(value, str):
        return Departure(key, True, (value,))
    return Departure(key, _checked(key, value))


def _from_table(key: str, table: Mapping[str, Any]) -> list[Departure]:
    values = {"catchability_drift": ["value", "step"], "without": []}.get(key, ["value"])
    allowed = [*values, "fleets", "first_year"] if KINDS[key] else [*values, "first_year"]
    for name in table:
        if name not in allowed:
            raise DepartureError(key, f"has no setting {name}; choose from {', '.join(allowed)}")
    given = [name for name in values if name in table]
    if values and len(given) != 1:
        raise DepartureError(key, f"needs one {' or '.join(values)} in its table")

    fleets = table.get("fleets")
    if fleets is not None:
        fleets = (fleets,) if isinstance(fleets, str) else fleets
        if not (isinstance(fleets, list | tuple) and fleets and all(isinstance(name, str) for name in fleets)):
            raise DepartureError(key, 'needs names as its fleets, as in fleets = ["Spring"]')
        fleets = tuple(fleets)
    first_year = table.get("first_year")
    if first_year is not None and not _is_whole(first_year):
        raise DepartureError(key, f"has the first_year {first_year!r}; give a whole year")
    is_step = given == ["step"]
    if is_step and first_year is None:
        raise DepartureError(key, "needs the first_year of its step")

    first_year = None if first_year is None else int(first_year)
    listed = _listed(key, table[given[0]]) if given else [True]
    return [Departure(key, _checked(key, value, is_step), fleets, first_year, is_step) for value in listed]


def _is_whole(value: Any) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)


def _checked(key: str, value: Any, is_step: bool = False) -> Any:
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    if key == "without":
        is_valid = isinstance(value, bool)
        wanted = "a survey's name, or a table with its fleets"
    elif key == "survey_every":
        is_valid = _is_whole(value) and value >= 1
        wanted = "a whole number of years, 1 or more"
    elif key == "ageing_error":
        if isinstance(value, list | tuple | np.ndarray | pd.DataFrame):
            return _checked_matrix(value)
        is_valid = is_number and 0 <= value <= _LARGEST
        wanted = "an sd in years, or a matrix"
    elif key == "catchability_drift" and not is_step:
        is_valid = is_number and -1 < value < 1
        wanted = "a yearly rate between -1 and 1, as in 0.03 for 3%"
    elif key == "reported_catch":
        is_valid = is_number and 0 < value <= 10
        wanted = "a share above zero, as in 0.8 for 80%"
    else:
        is_valid = is_number and 0 < value <= _LARGEST
        wanted = f"a number above zero, up to {_LARGEST:g}"
    if not is_valid:
        raise DepartureError(key, f"is {value!r}; give {wanted}")
    return value if key == "without" else float(value)


def _checked_matrix(value: Any) -> tuple[tuple[float, ...], ...]:
    try:
        matrix = np.array(value, dtype=float)
    except (ValueError, TypeError):
        matrix = np.zeros(0)
    is_square = matrix.ndim == 2 and matrix.shape[0] == matrix.shape[1]
    if not (is_square and (matrix >= 0).all() and np.allclose(matrix.sum(1), 1, rtol=0, atol=_ROW_SUM)):
        problem = "must be a square matrix with a row for each true age, of the shares read as each age, which sum to 1"
        raise DepartureError("ageing_error", problem)
    return tuple(map(tuple, (matrix / matrix.sum(1, keepdims=True)).tolist()))


def ageing_matrix(value: Any, ages: Sequence[int], stock_ages: Sequence[int]) -> np.ndarray:
    """[true age, read age] over a fleet's `ages`. A fish read as outside them counts for the nearest."""
    own = np.array(ages)
    if np.ndim(value) == 0:
        if value == 0:
            return np.eye(len(own))
        edges = np.concatenate([[-np.inf], (own[1:] + own[:-1]) / 2, [np.inf]])
        return np.diff(scipy.special.ndtr((edges - own[:, None]) / value), axis=1)
    if len(value) != len(stock_ages):
        problem = f"has {len(value)} rows; give one for each age from {stock_ages[0]} to {stock_ages[-1]}"
        raise DepartureError("ageing_error", problem)
    nearest = np.abs(np.array(stock_ages)[:, None] - own).argmin(1)
    rows = np.array(value)[[list(stock_ages).index(age) for age in ages]]
    return rows @ np.eye(len(own))[nearest]


@dataclass(frozen=True)
class Departures:
    """At most one setting of each key, and a user's own `change` of the data. Empty, it changes nothing.

    A `table` has a row for each cell, with its fleet, kind, year and age. Observations are logs [member, cell].
    """

    settings: Mapping[str, Departure] = field(default_factory=dict)
    change: Change | None = None

    def __bool__(self) -> bool:
        return bool(self.settings) or self.change is not None

    def __contains__(self, key: str) -> bool:
        return key in self.settings

    def identity(self) -> list[str]:
        """What tells a stored study apart. An edit to the function shows when its results are computed again."""
        described = [repr(each) for each in self.settings.values()]
        return described if self.change is None else [*described, getattr(self.change, "__name__", "change")]

    def starting(self, year: int) -> Departures:
        """With this first year wherever none was given."""
        dated = {key: replace(each, first_year=each.first_year or year) for key, each in self.settings.items()}
        return replace(self, settings=dated)

    def check(self, table: pd.DataFrame) -> None:
        for setting in self.settings.values():
            setting.check(table)

    def yearly_factors(self, key: str, years: Sequence[float]) -> np.ndarray:
        """[year], for natural_mortality_factor and recruitment_factor."""
        if key not in self:
            return np.ones(len(years))
        return np.where(self.settings[key].in_force(years), self.settings[key].value, 1.0)

    def factors(self, key: str, table: pd.DataFrame) -> np.ndarray:
        """[cell], for error_factor, reported_catch and hyperstability."""
        if key not in self:
            return np.ones(len(table))
        return np.where(self.settings[key].cells(table), self.settings[key].value, 1.0)

    def log_catchability(self, table: pd.DataFrame) -> np.ndarray:
        """[cell], over that which is assumed."""
        drift = self.settings.get("catchability_drift")
        if drift is None:
            return np.zeros(len(table))
        change = math.log(drift.value) if drift.is_step else math.log1p(drift.value) * drift.elapsed(table)
        return np.where(drift.cells(table), change, 0.0)

    def is_sampled(self, table: pd.DataFrame) -> np.ndarray:
        """[cell]"""
        kept = np.ones(len(table), dtype=bool)
        every = self.settings.get("survey_every")
        if every is not None:
            kept &= ~every.cells(table) | (every.elapsed(table) % every.value == 0)
        without = self.settings.get("without")
        if without is not None and without.value:
            kept &= ~without.cells(table)
        return kept

    def observed(
        self, table: pd.DataFrame, expected: Tensor, drawn: Tensor, typical: Tensor, ages: Sequence[int] = ()
    ) -> Tensor:
        """What is seen in place of `drawn`, which is `expected` plus errors as the assessment assumes them.

        Args:
            typical: [1, cell], the level of its series at which a hyperstable index is as it would be otherwise.
            ages: the stock's, to which the rows of a matrix of ageing error belong.
        """
        as_tensor = drawn.new_tensor
        shift = as_tensor(self.log_catchability(table) + np.log(self.factors("reported_catch", table)))
        if "hyperstability" in self:
            power = as_tensor(self.factors("hyperstability", table))
            shift = shift + ((power - 1) * (expected - typical)).nan_to_num()
        if "ageing_error" in self:
            shift = shift + self._misread(table, expected + shift, ages)
        if "error_factor" in self:
            factor = as_tensor(self.factors("error_factor", table))
            shift = shift + ((factor - 1) * (drawn - expected)).nan_to_num()
        return (drawn + shift).masked_fill(as_tensor(self.is_sampled(table)) == 0, torch.nan)

    def _misread(self, table: pd.DataFrame, expected: Tensor, stock_ages: Sequence[int]) -> Tensor:
        """The change in the log numbers at age. The total of each fleet and year stays."""
        ageing = self.settings["ageing_error"]
        change = torch.zeros_like(expected)
        chosen = table.reset_index(drop=True)[ageing.cells(table)].sort_values("age")
        for _, sample in chosen.groupby(["fleet", "year"]):
            cells = sample.index.tolist()
            matrix = expected.new_tensor(ageing_matrix(ageing.value, sample["age"].tolist(), stock_ages))
            read = expected[:, cells].exp().nan_to_num() @ matrix
            change[:, cells] = (read.log() - expected[:, cells]).nan_to_num(neginf=-torch.inf)
        return change
