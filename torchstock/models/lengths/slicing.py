"""Cohort slicing: ages from lengths alone, by cutting each length distribution (Stefansson 2018, 7.1 and 9.2)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torchstock.checks import check_number
from torchstock.data import lowestoft, supplied
from torchstock.data.axes import MAX_AGES, span
from torchstock.data.fleet import Fleet
from torchstock.data.records import Source
from torchstock.display import Described, Description
from torchstock.errors import InputError, warn
from torchstock.files import PathLike, remove, write_csv, write_text, written_together
from torchstock.models.lengths.table import WHOLE_YEAR, Lengths, read_lengths

_MOST_TOO_YOUNG = 0.05  # of the first age's fish
_MOST_OVER_LINF = 0.25  # of all fish
_LOWESTOFT_FILES = ("survey.dat", "cn.dat", "cw.dat", "matrices.csv")


@dataclass(frozen=True, eq=False, repr=False)
class SlicedCohorts(Described):
    """Numbers at age from `slice_cohorts`. The last age is a plus group.

    Attributes:
        numbers, mean_lengths: [year, age]. A year without data is NaN, as is the mean length of no fish.
        mean_weights: likewise, if a length-weight relation was given. A cell without fish has its age's mean.
        cuts: [time of the year, age], the length at which each age but the first begins.
        survey_time: None for a catch.
        notes: what was assumed, and what to beware of.
    """

    numbers: pd.DataFrame
    mean_lengths: pd.DataFrame
    mean_weights: pd.DataFrame | None
    cuts: pd.DataFrame
    survey_time: float | None
    notes: list[str]

    def fleet(self, name: str, catch_weight: pd.DataFrame | None = None) -> Fleet:
        """For `Stock.with_fleet`. A catch has the `mean_weights`, unless it is given others."""
        if self.survey_time is not None:
            if catch_weight is not None:
                raise InputError("a survey has no catch weights; remove catch_weight")
            return Fleet(name, "survey", self.numbers, self.survey_time, plus_group=True)
        if catch_weight is None and self.mean_weights is None:
            raise InputError("a catch needs weights at age; give catch_weight, or slice with a length_weight")
        weights = self.mean_weights if catch_weight is None else catch_weight
        return Fleet(name, "catch", self.numbers, catch_weight=weights, plus_group=True)

    def write(self, folder: PathLike, name: str = "survey") -> None:
        """sliced.csv and cuts.csv, and as Lowestoft files either the survey `name`, or cn.dat and any cw.dat."""
        folder = Path(folder)
        supplied.refuse_stock_folder(folder)
        held = [file for file in _LOWESTOFT_FILES if (folder / file).exists()]
        if held and not (folder / "sliced.csv").exists():
            raise InputError(
                f"holds {held[0]}, which is no result of slicing and would be lost; choose another", folder
            )
        texts = self._lowestoft_texts(name)
        with written_together():
            write_csv(folder / "sliced.csv", self._long_table())
            write_csv(folder / "cuts.csv", self.cuts.melt(value_name="from_length", ignore_index=False).reset_index())
            # What an earlier result left would be read as part of this one.
            for file in _LOWESTOFT_FILES:
                if file in texts:
                    write_text(folder / file, texts[file])
                else:
                    remove(folder / file)

    def _lowestoft_texts(self, name: str) -> dict[str, str]:
        if self.survey_time is not None:
            return {"survey.dat": lowestoft.surveys_text("Index by cohort slicing", [self.fleet(name)])}
        texts = {"cn.dat": lowestoft.table_text("Catch numbers by cohort slicing", self.numbers)}
        if self.mean_weights is not None:
            texts["cw.dat"] = lowestoft.table_text("Catch weights by cohort slicing", self.mean_weights)
        return texts

    def _long_table(self) -> pd.DataFrame:
        tables = {"number": self.numbers, "mean_length": self.mean_lengths, "mean_weight": self.mean_weights}
        columns = {name: table.to_numpy().ravel() for name, table in tables.items() if table is not None}
        cells = pd.MultiIndex.from_product([self.numbers.index, self.numbers.columns])
        return pd.DataFrame(columns, cells).reset_index()

    def _description(self) -> Description:
        kind = "catch" if self.survey_time is None else "survey"
        headline = f"Sliced {kind}: {span(self.numbers.index.tolist())}, ages {span(self.numbers.columns.tolist())}+"
        return Description(headline, self.numbers.reset_index(), self.notes)


def slice_cohorts(
    lengths: Source,
    ages: Sequence[int],
    *,
    cuts: Sequence[float] | None = None,
    growth: Sequence[float] | None = None,
    survey_time: float | None = None,
    width: float | None = None,
    length_weight: Sequence[float] | None = None,
) -> SlicedCohorts:
    """Give each fish the age whose range of lengths it is in. A class that a cut divides is shared in proportion.

    Ages overlap in length, so a strong year class leaks into its neighbours, and more so the older it is.

    Args:
        lengths: a table with the columns year, length and number; or year and a column for each length; or length and
            a column for each year. A length is its class's lower edge, unless the column is named midpoint. A catch
            may have a column quarter, and classes of unequal size need a column width.
        ages: the first and the last, which is a plus group. The first takes all smaller fish too.
        cuts: the length at which each age but the first begins.
        growth: instead, von Bertalanffy's L∞, K and t0, with birthdays on 1 January. At the time τ of the year, the age
            a then begins at the length of a fish that is a + τ − ½ years old.
        survey_time: τ, from 0 to 1, if the table is of a survey. A catch is taken in the middle of its year or quarter.
        width: of the length classes; by default the least step between them.
        length_weight: a and b of W = a Lᵇ, for the mean weights at age.
    """
    every_age = _ages(ages)
    if (cuts is None) == (growth is None):
        raise InputError("slicing needs either the cuts between the ages or a growth curve; give one of them")
    if survey_time is not None:
        check_number("survey_time", survey_time, 0, 1)
    if width is not None:
        check_number("width", width, 1e-9)
    table = read_lengths(lengths, width)
    classes = table.classes.assign(time=_times(table, survey_time))
    times = np.unique(classes["time"])

    if growth is None:
        by_time = np.tile(_checked_cuts(cuts, every_age), (len(times), 1))
        doubts = ["the same cuts serve every quarter, though the fish grow"] if len(times) > 1 else []
    else:
        curve = _Growth.checked(growth)
        by_time = curve.lower_cuts(np.array(every_age[1:]), times[:, None])
        doubts = _doubts_of_curve(curve, classes, every_age[0])
    slices = _Slices.of(classes, by_time[np.searchsorted(times, classes["time"])], every_age)
    numbers = slices.total(1.0)
    doubts += _doubts_of_slices(numbers, by_time, classes)
    for doubt in doubts:
        warn(f"{table.path}: {doubt}")
    return SlicedCohorts(
        numbers=numbers,
        mean_lengths=slices.total(slices.mean_power(1)) / numbers,
        mean_weights=None if length_weight is None else _mean_weights(slices, numbers, length_weight),
        cuts=pd.DataFrame(by_time, pd.Index(times, name="time"), numbers.columns[1:]),
        survey_time=survey_time,
        notes=[*table.notes, *(f"{table.path.name}: {doubt}." for doubt in doubts)],
    )


def _numbers(name: str, given: Any, count: int, meaning: str) -> list[Any]:
    values = np.ravel(np.array(given, dtype=object)).tolist()
    if len(values) != count:
        raise InputError(f"{name} has {len(values)} value(s); give {count}: {meaning}")
    return values


def _ages(ages: Sequence[int]) -> list[int]:
    first, last = _numbers("ages", ages, 2, "the first and the last")
    check_number("the first age", first, 0, MAX_AGES - 1, whole=True)
    check_number("the last age", last, first + 1, MAX_AGES, whole=True)
    return list(range(first, last + 1))


def _checked_cuts(cuts: Any, ages: list[int]) -> np.ndarray:
    lengths = _numbers("cuts", cuts, len(ages) - 1, f"the length at which each of the ages {span(ages[1:])} begins")
    for length in lengths:
        check_number("a cut", length, 0)
    if (np.diff(lengths) <= 0).any():
        raise InputError("each of the cuts must be above the one before; put them in order")
    return np.array(lengths, dtype=float)


def _times(table: Lengths, survey_time: float | None) -> pd.Series | float:
    """Of each class, as a fraction of the year."""
    quarters = table.classes["quarter"]
    if survey_time is None:
        return ((quarters - 0.5) / 4).where(quarters != WHOLE_YEAR, 0.5)
    if quarters.nunique() > 1:
        raise InputError("has several quarters, and a survey is of one time; slice each on its own", table.path)
    return float(survey_time)


@dataclass(frozen=True)
class _Growth:
    linf: float
    k: float
    t0: float

    @classmethod
    def checked(cls, growth: Any) -> _Growth:
        linf, k, t0 = _numbers("growth", growth, 3, "von Bertalanffy's Linf, K and t0")
        check_number("the growth's Linf", linf, 1e-9)
        check_number("the growth's K", k, 1e-3, 10)
        check_number("the growth's t0", t0, -20, 20)
        return cls(linf, k, t0)

    def lower_cuts(self, ages: Any, times: Any) -> Any:
        """The length at which an age begins: that of a fish half a year younger than its own are at that time."""
        return self.linf * -np.expm1(-self.k * (ages + times - 0.5 - self.t0))


@dataclass(frozen=True)
class _Slices:
    """The part of each length class that falls to each age. `low`, `high` and `numbers` are [class, age]."""

    years: np.ndarray
    ages: list[int]
    low: np.ndarray
    high: np.ndarray
    numbers: np.ndarray

    @classmethod
    def of(cls, classes: pd.DataFrame, cuts: np.ndarray, ages: list[int]) -> _Slices:
        """`cuts` is [class, age but the first]. Within a class, every length is taken to be equally common."""
        low = classes[["low"]].to_numpy()
        high = classes[["high"]].to_numpy()
        edges = np.hstack([low, cuts.clip(low, high), high])
        numbers = classes[["number"]].to_numpy() * np.diff(edges) / (high - low)
        return cls(classes["year"].to_numpy(), ages, edges[:, :-1], edges[:, 1:], numbers)

    def mean_power(self, power: float) -> np.ndarray:
        """[class, age], the mean of length ** power, by Simpson's rule, which is exact up to the cube."""
        low = self.low.clip(0)
        high = self.high.clip(0)
        middle = (low + high) / 2
        return (low**power + 4 * middle**power + high**power) / 6

    def total(self, per_fish: np.ndarray | float) -> pd.DataFrame:
        """[year, age]"""
        by_class = pd.DataFrame(self.numbers * per_fish, columns=pd.Index(self.ages, name="age"))
        every_year = pd.RangeIndex(self.years.min(), self.years.max() + 1, name="year")
        return by_class.groupby(self.years).sum().reindex(every_year)


def _mean_weights(slices: _Slices, numbers: pd.DataFrame, length_weight: Any) -> pd.DataFrame:
    factor, power = _numbers("length_weight", length_weight, 2, "a and b of W = a L^b")
    check_number("the a of length_weight", factor, 1e-30)
    check_number("the b of length_weight", power, 1, 5)
    biomass = slices.total(factor * slices.mean_power(power))
    return (biomass / numbers).fillna(biomass.sum() / numbers.sum())


def _share_under(classes: pd.DataFrame, lengths: Any) -> float:
    """Of all the fish."""
    part = ((lengths - classes["low"]) / (classes["high"] - classes["low"])).clip(0, 1)
    return float((part * classes["number"]).sum() / classes["number"].sum())


def _doubts_of_curve(curve: _Growth, classes: pd.DataFrame, first_age: int) -> list[str]:
    doubts = []
    too_young = _share_under(classes, curve.lower_cuts(first_age, classes["time"]))
    in_first_age = _share_under(classes, curve.lower_cuts(first_age + 1, classes["time"]))
    if first_age > 0 and too_young > _MOST_TOO_YOUNG * in_first_age:
        problem = f"{too_young / in_first_age:.0%} of the fish given the age {first_age} are younger by the curve"
        doubts.append(f"{problem}; start at a lower age")
    over_linf = 1 - _share_under(classes, curve.linf)
    if over_linf > _MOST_OVER_LINF:
        doubts.append(f"{over_linf:.0%} of the fish are longer than Linf; check that both are in the same unit")
    return doubts


def _doubts_of_slices(numbers: pd.DataFrame, cuts: np.ndarray, classes: pd.DataFrame) -> list[str]:
    """`cuts` is [time, age but the first]."""
    doubts = []
    empty = numbers.columns[numbers.sum() == 0]
    if len(empty):
        doubts.append(f"no fish has the age(s) {span(empty.tolist())}; check the ages, and the unit of length")
    usual_width = (classes["high"] - classes["low"]).median()
    narrow = numbers.columns[1:-1][(np.diff(cuts) < usual_width).any(0)]
    if len(narrow):
        problem = f"the age(s) {span(narrow.tolist())} span less than a length class, so they cannot be told apart"
        doubts.append(f"{problem}; end at a lower age")
    missing = numbers.index[numbers.isna().all(axis=1)]
    if len(missing):
        doubts.append(f"there are no numbers for {span(missing.tolist())}, which stay missing")
    return doubts
