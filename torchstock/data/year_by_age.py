"""Tables with a row for each year and a column for each age: the forms they may be given in, and their faults."""

from __future__ import annotations

import base64
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from torchstock.data.axes import NO_AGE, span
from torchstock.errors import InputError

MUST_BE_FRACTIONS = ("maturity", "f_before_spawning", "m_before_spawning", "landed_fraction")

# R's read.csv turns the headings 6 and 6+ into X6 and X6.
_AGE_HEADING = re.compile(r"(?P<prefix>age|a|x)?[ _.]?(?P<age>-?[0-9]{1,3})(?:\.0+)? ?(?P<plus>[+.])?", re.IGNORECASE)
_ROW_NAMES = "unnamed: 0"  # what pandas calls the first column of R's write.csv
_AS_READ = "as_read"
_OF_THE_FILE = ("path", "lines", _AS_READ)


def by_year(table: pd.DataFrame, what: str) -> pd.DataFrame:
    """With its year column, if it has one, as the index. A long table of year, age and value is made wide."""
    names = {str(name).strip().casefold(): name for name in table.columns}
    year = names.get("year", names.get(_ROW_NAMES))
    if year is None:
        return table
    if "age" not in names:
        return table.set_index(year)
    others = [name for name in table.columns if name not in (year, names["age"])]
    if len(others) != 1 or table.duplicated([year, names["age"]]).any():
        raise InputError(f"{what} has the columns year and age, so it needs just one more, and one row for each pair")
    return table.pivot(index=year, columns=names["age"], values=others[0])


def with_whole_ages(table: pd.DataFrame, what: str) -> pd.DataFrame:
    """Headings such as "age 3" and "6+" as numbers. The latter sets the table's attribute "plus_group"."""
    if not any(isinstance(heading, str) for heading in table.columns):
        return table
    ages = []
    plus_ages = []
    for heading in table.columns:
        found = _AGE_HEADING.fullmatch(str(heading).strip())
        if found is None:
            raise InputError(f"{what} has the column {heading!r}, which is neither the year nor an age; remove it")
        ages.append(int(found["age"]))
        if found["plus"] == "+" or (found["plus"] and found["prefix"]):
            plus_ages.append(ages[-1])
    if any(age != max(ages) for age in plus_ages):
        raise InputError(f"{what} has a plus group at age {plus_ages[0]}, which is not its oldest; correct the heading")
    table = table.set_axis(ages, axis=1)
    if plus_ages:
        table.attrs["plus_group"] = True
    return table


def labelled(table: pd.DataFrame, what: str) -> pd.DataFrame:
    """As floats, with consecutive whole years and ages in order."""
    wanted = f"{what} must be a DataFrame of finite numbers, with years as its index and ages as columns"
    if not isinstance(table, pd.DataFrame) or table.empty:
        raise InputError(wanted)
    result = table.copy() if _is_labelled(table) else _relabelled(table, what, wanted)
    _check_against_file(result)
    return result


def _is_labelled(table: pd.DataFrame) -> bool:
    """Whether `_relabelled` would change nothing. Most tables pass here several times, and pandas' steps are slow."""
    if (table.index.name, table.columns.name) != ("year", "age"):
        return False
    if any(axis.dtype != np.int64 or (np.diff(axis.to_numpy()) != 1).any() for axis in table.axes):
        return False
    return all(dtype == np.float64 for dtype in table.dtypes.to_numpy()) and not np.isinf(table.to_numpy()).any()


def _relabelled(table: pd.DataFrame, what: str, wanted: str) -> pd.DataFrame:
    table = with_whole_ages(by_year(table, what), what)
    try:
        is_whole = all((axis.astype(float) == axis.astype(int)).all() for axis in table.axes)
        result = table.astype(float).set_axis(table.index.astype(int)).set_axis(table.columns.astype(int), axis=1)
    except (TypeError, ValueError):
        raise InputError(wanted) from None
    if not is_whole or result.empty or np.isinf(result.to_numpy()).any():
        raise InputError(wanted)
    result = result.sort_index().sort_index(axis=1).rename_axis(index="year", columns="age")
    if any((np.diff(axis) != 1).any() for axis in result.axes):
        raise InputError(f"{what} must have each year and age once, without gaps; use NaN for missing values")
    return result


def observations(values: Any, what: str, has_ages: bool, first_year: int | None, first_age: int | None) -> pd.DataFrame:
    """A fleet's values from a DataFrame, a Series by year, or an array whose first year and age are given."""
    if isinstance(values, pd.Series):
        if has_ages:
            raise InputError(f"{what} are a Series, which has no ages; give a DataFrame, or the kind aggregate")
        values = values.to_frame(NO_AGE)
    if isinstance(values, pd.DataFrame):
        if first_year is not None or first_age is not None:
            raise InputError(f"{what} have their own years and ages; first_year and first_age are for an array")
        table = by_year(values, what)
        is_named = table.shape[1] == 1 and not _AGE_HEADING.fullmatch(str(table.columns[0]))
        return labelled(table.set_axis([NO_AGE], axis=1) if is_named and not has_ages else table, what)

    array = _numbers(values, what)
    if first_year is None or (has_ages and first_age is None):
        needed = "first_year and first_age" if has_ages else "first_year"
        raise InputError(f"{what} are an array, which has no labels; give {needed}, or a DataFrame")
    if array.ndim != (2 if has_ages else 1):
        raise InputError(f"{what} have the shape {array.shape}; give {'[year, age]' if has_ages else '[year]'}")
    years = first_year + np.arange(len(array))
    ages = first_age + np.arange(array.shape[1]) if has_ages and first_age is not None else [NO_AGE]
    return labelled(pd.DataFrame(array, years, ages), what)


def spread_over(given: Any, what: str, years: Sequence[int], ages: Sequence[int]) -> pd.DataFrame:
    """A table from one number, a value for each age, or an array [year, age]. A DataFrame stays as it is."""
    if isinstance(given, pd.DataFrame):
        return given
    if isinstance(given, Mapping | pd.Series):
        by_age = pd.Series(given)
        row = labelled(by_age.to_frame(0).T, f"{what}, which is taken to be by age,")
        if row.columns.tolist() != list(ages):
            raise InputError(f"{what} is labelled {span(row.columns.tolist())}; label it by the ages, {span(ages)}")
        given = row.to_numpy()[0]
    array = _numbers(given, what)
    if array.shape not in ((), (len(ages),), (len(years), len(ages))):
        choices = f"one number, {len(ages)} for the ages {span(ages)}, or {len(years)} such rows for {span(years)}"
        raise InputError(f"{what} has the shape {array.shape}; give {choices}")
    return pd.DataFrame(np.broadcast_to(array, (len(years), len(ages))).copy(), years, ages)


def _numbers(given: Any, what: str) -> np.ndarray:
    try:
        if given is not None and not isinstance(given, str | bool):
            return np.array(given, dtype=float)
    except (TypeError, ValueError):
        pass
    raise InputError(f"{what} must be numbers or a DataFrame, not this {type(given).__name__}")


def _as_read(table: pd.DataFrame) -> pd.DataFrame:
    first_year, first_age, width, encoded = table.attrs[_AS_READ]
    values = np.frombuffer(base64.b64decode(encoded), dtype="<f8").reshape(-1, width)
    return pd.DataFrame(values, range(first_year, first_year + len(values)), range(first_age, first_age + width))


def _check_against_file(table: pd.DataFrame) -> None:
    """Remember what a file held, and forget the file once the numbers are others.

    pandas hands `attrs` on through arithmetic and copies, so the path alone does not show that a fault is the file's.
    They must stay plain JSON, or the table could not be written to Parquet.
    """
    if "path" not in table.attrs:
        return
    if _AS_READ not in table.attrs:
        encoded = base64.b64encode(table.to_numpy().astype("<f8").tobytes()).decode()
        table.attrs[_AS_READ] = [int(table.index[0]), int(table.columns[0]), table.shape[1], encoded]
        return
    in_file = _as_read(table).reindex(index=table.index, columns=table.columns)
    if not np.array_equal(in_file, table, equal_nan=True):
        table.attrs = {key: value for key, value in table.attrs.items() if key not in _OF_THE_FILE}


def place_of(table: pd.DataFrame, part: str | int) -> tuple[str | None, int | None]:
    """The file and line of a table's "years", its "ages" or one year's row, if it came from a file."""
    return table.attrs.get("path"), table.attrs.get("lines", {}).get(part)


def alignment_faults(
    table: pd.DataFrame, name: str, years: list[int], ages: list[int], owner: str, complete: bool
) -> Iterator[InputError]:
    """Of a table that should cover these years and ages. Older ages are refused: they would change the plus group.

    Args:
        owner: whose years and ages these are, as in "the catch has".
        complete: whether a missing value is a fault.
    """
    what = name.replace("_", " ")
    table = labelled(table, what)
    # Where the file has the years or ages, they were cut off later.
    in_file = _as_read(table) if _AS_READ in table.attrs else table
    lacking = [year for year in years if year not in table.index]
    if lacking:
        problem = f"{what} covers {span(table.index.tolist())}, but {owner} {span(years)}; add {span(lacking)}"
        is_files_fault = not set(lacking) <= set(in_file.index)
        yield InputError(problem, *place_of(table, "years")) if is_files_fault else InputError(problem)
    if not _has_ages(table, ages):
        problem = f"{what} has ages {span(table.columns.tolist())}, but {owner} ages {span(ages)}; make them agree"
        yield InputError(problem) if _has_ages(in_file, ages) else InputError(problem, *place_of(table, "ages"))

    table = table.loc[years[0] : years[-1], ages[0] : ages[-1]]
    values = table.to_numpy()
    is_fraction = name in MUST_BE_FRACTIONS
    is_wrong = (values < 0) | (values > (1 if is_fraction else np.inf))
    if complete:
        is_wrong |= np.isnan(values)
    allowed = "from 0 to 1" if is_fraction else "of 0 or more"
    for row, column in np.argwhere(is_wrong):
        year = table.index[row]
        value = "missing" if np.isnan(values[row, column]) else values[row, column]
        problem = f"{what} is {value} in {year} at age {table.columns[column]}; give a value {allowed}"
        yield InputError(problem, *place_of(table, year))


def _has_ages(table: pd.DataFrame, ages: list[int]) -> bool:
    return table.columns[0] <= ages[0] and table.columns[-1] == ages[-1]


def aligned(
    table: pd.DataFrame, name: str, years: list[int], ages: list[int], owner: str, complete: bool = False
) -> pd.DataFrame:
    """Cut to these years and ages. The first of its `alignment_faults` is raised."""
    fault = next(alignment_faults(table, name, years, ages, owner, complete), None)
    if fault is not None:
        raise fault
    return labelled(table, name).loc[years, ages]
