"""Tables of samples, in the forms that people keep them."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
import pandas as pd

from torchstock.data.accounting import Ledger
from torchstock.data.cells import shown
from torchstock.data.frames import frame_and_ledger, numbers_in, remark_on_spellings
from torchstock.data.records import Source
from torchstock.data.stock import MAX_AGES
from torchstock.errors import InputError
from torchstock.regression.formula import Formula, read_formula
from torchstock.regression.syntax import Syntax
from torchstock.samples.counting import counts_of
from torchstock.samples.identity import SAMPLE, with_own_samples

# R's read.csv turns age3+ into age3. and 3+ into X3.
_AGE_COLUMN = re.compile(r"(?:(?P<prefix>age|a|n)?[ _.-]?|x)(?P<age>[0-9]{1,2})(?P<plus>[ _.]?(?:\+|plus|p|pg)|\.)?")
_NEARLY_AN_AGE = re.compile(
    r"age[\W_]*[0-9].*|(?:age)?[\W_]*(?:plus[\W_]*(?:group|grp?)?|pg|older|\+gp)|[0-9]{1,2}\D.*"
)


@dataclass(frozen=True)
class AgeSamples:
    """`counts` [sample, age] go with the rows of `samples`. `notes` say what was not used, and what was assumed."""

    samples: pd.DataFrame
    counts: pd.DataFrame
    notes: list[str]


def right_side(text: str) -> Formula:
    formula = read_formula(text)
    if formula.response is not None:
        remedy = "give just its terms, as in factor(year) + (1 | area)"
        raise InputError(f"the formula {text!r} needs no left side; {remedy}")
    return formula


def column_names(*formulas: Formula) -> list[str]:
    """The columns that the right sides read, each once."""
    variables = [node for formula in formulas for node in formula.variables()]
    return list(dict.fromkeys(name for node in variables for name in _names_in(node)))


def _names_in(node: Syntax) -> Iterator[str]:
    if node.kind == "name":
        yield node.value
    for part in node.parts:
        yield from _names_in(part)


@contextmanager
def about(table: pd.DataFrame) -> Iterator[None]:
    """Put the table's file in front of any error. A row's number is then its line."""
    try:
        yield
    except InputError as error:
        path = table.attrs.get("path")
        if str(error).startswith(str(path)):
            raise error from None
        raise InputError(str(error), path) from None


def filled_in(table: pd.DataFrame, columns: Sequence[str]) -> pd.DataFrame:
    """The table, once it is sure that these columns have no empty cell."""
    for name in columns:
        empty = table[name].isna()
        if empty.any():
            problem = f"this row has no {name}; fill it in or remove it"
            raise InputError(problem, table.attrs.get("path"), empty.idxmax())
    return table


def read_ages(source: Source, columns: Sequence[str], ages: Sequence[int] | None) -> AgeSamples:
    """The samples' `columns`, and their numbers at age. Older fish join the last of `ages`.

    The wide form has a row for each sample, and columns age0, age1 and so on. The long form has a column age, and
    a column count unless each row is one fish.
    """
    variables = [name for name in columns if name != SAMPLE]
    table, ledger = frame_and_ledger(source, variables)
    remark_on_spellings(table, ledger, variables)
    if "age" in table:
        if SAMPLE in columns and SAMPLE not in table:
            raise InputError("has no column sample, to say which fish were taken together; add it", ledger.path)
        table = with_own_samples(table, ledger, variables)
        counts = _long_counts(table, ledger, variables)
    else:
        counts = _wide_counts(table, ledger)
        ledger.use("the sample", SAMPLE)
        table = with_own_samples(table, ledger, [*variables, *ledger.open_columns()])
        if SAMPLE not in table:
            table = table.assign(**{SAMPLE: table.index})
    counts = _with_plus_group(counts, ages, ledger)
    # Rows of the same sample and variables are added up, under the line of the first.
    keys = [*variables, SAMPLE] if SAMPLE in table else variables
    groups = filled_in(table, keys).groupby(keys, sort=False).ngroup() if keys else pd.Series(0, table.index)
    samples = table.loc[~groups.duplicated(), keys]
    summed = counts.groupby(groups).sum().set_axis(samples.index).astype(float)
    return AgeSamples(samples, summed, ledger.close(quietly=True))


def _long_counts(table: pd.DataFrame, ledger: Ledger, variables: Sequence[str]) -> pd.DataFrame:
    ledger.use("the age", "age")
    age = numbers_in(table, "age", 0, MAX_AGES)
    fractional = age % 1 > 0
    if fractional.any():
        raise InputError("the age must be a whole number", ledger.path, fractional.idxmax())
    cell = [name for name in dict.fromkeys([*variables, SAMPLE, "age"]) if name in table]
    return pd.get_dummies(age.astype(int)).mul(counts_of(table, ledger, cell), axis=0)


def _wide_counts(table: pd.DataFrame, ledger: Ledger) -> pd.DataFrame:
    matches = _age_columns(ledger)
    ages = {key: int(match["age"]) for key, match in matches.items()}
    has_repeats = len(set(ages.values())) < len(ages)
    if has_repeats or len(ages) < 2:
        raise InputError("needs a column age, or one column for each age, named age0, age1 and so on", ledger.path)
    ledger.use("the numbers at an age", *ages)
    _refuse_unclear_ages(matches, max(ages.values()), ledger)
    return pd.DataFrame({age: numbers_in(table.fillna({key: 0}), key) for key, age in ages.items()})


def _age_columns(ledger: Ledger) -> dict[str, re.Match[str]]:
    """The columns that are named for an age."""
    matches = {key: match for key in ledger.open_columns() if (match := _AGE_COLUMN.fullmatch(key))}
    spelt_out = [key for key, match in matches.items() if match["prefix"] == "age"]
    if len(spelt_out) > 1:
        # Beside age1 and age2, a column n3 or x3 is something else, or should be renamed.
        strays = [key for key in matches if key not in spelt_out and not key[0].isdigit()]
        for key in strays:
            ledger.leave(key, "not named as the other ages are")
            del matches[key]
    return matches


def _refuse_unclear_ages(matches: dict[str, re.Match[str]], oldest: int, ledger: Ledger) -> None:
    """An unused column that looks like an age would lose its fish, and an early plus group would count some twice."""
    for key in ledger.open_columns():
        if _NEARLY_AN_AGE.fullmatch(key):
            remedy = f"name it as in age{oldest + 1} or age{oldest + 1}+, or else something quite different"
            raise InputError(f"the column {shown(ledger.titles[key])} has no clear age; {remedy}", ledger.path)
    for key, match in matches.items():
        # A point alone may also be what R made of "age1 ".
        if match["plus"] not in (None, ".") and int(match["age"]) < oldest:
            problem = f"the plus group {shown(ledger.titles[key])} overlaps age {oldest}; keep one of them"
            raise InputError(problem, ledger.path)


def _with_plus_group(counts: pd.DataFrame, ages: Sequence[int] | None, ledger: Ledger) -> pd.DataFrame:
    present = counts.columns[counts.sum() > 0]
    first = present.min() if ages is None else ages[0]
    last = present.max() if ages is None else ages[-1]
    if not (len(present) and first < last <= MAX_AGES and first <= present.min()):
        problem = f"has the ages {sorted(present)}; the model needs two or more, from the youngest on"
        raise InputError(problem, ledger.path)
    pooled = counts[present].T.groupby(np.minimum(present, last)).sum().T
    return pooled.reindex(columns=range(first, last + 1), fill_value=0)
