"""Tables of samples, in the forms that people keep them."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np
import pandas as pd

from torchstock.data.frames import numbers_in, read_frame
from torchstock.data.records import Source
from torchstock.data.stock import MAX_AGES
from torchstock.errors import InputError
from torchstock.regression.formula import Formula, read_formula
from torchstock.regression.syntax import Node

SAMPLE = "sample"
_AGE_COLUMN = re.compile(r"(?:age|a|n)?[ _.]?([0-9]{1,2})\+?")
_COUNTS = ("count", "number", "n", "fish")


def right_side(text: str) -> Formula:
    formula = read_formula(text)
    if formula.response is not None:
        raise InputError(
            f"the formula {text!r} needs no left side; give just its terms, as in factor(year) + (1 | area)"
        )
    return formula


def column_names(*formulas: Formula) -> list[str]:
    def names(node: Node) -> Iterator[str]:
        yield from [node.value] if node.kind == "name" else (name for part in node.parts for name in names(part))

    return list(dict.fromkeys(name for formula in formulas for node in formula.variables() for name in names(node)))


@contextmanager
def about(table: pd.DataFrame) -> Iterator[None]:
    """Put the table's file in front of any error. A row's number is then its line."""
    try:
        yield
    except InputError as error:
        path = table.attrs.get("path")
        raise error if str(error).startswith(str(path)) else InputError(str(error), path) from None


def filled_in(table: pd.DataFrame, columns: Sequence[str]) -> pd.DataFrame:
    for name in columns:
        if (empty := table[name].isna()).any():
            raise InputError(
                f"this row has no {name}; fill it in or remove it", table.attrs.get("path"), empty.idxmax()
            )
    return table


def counts_of(table: pd.DataFrame) -> pd.Series:
    """How many fish each row stands for: its count, or else one."""
    named = [name for name in _COUNTS if name in table]
    if len(named) > 1:
        raise InputError(f"has both the columns {named[0]} and {named[1]}; keep one", table.attrs.get("path"))
    return numbers_in(table, named[0]) if named else pd.Series(1.0, table.index)


def read_ages(source: Source, columns: Sequence[str], ages: Sequence[int] | None) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The samples' `columns`, and their numbers [sample, age]. Older fish join the last of `ages`.

    The wide form has a row for each sample, and columns age0, age1 and so on. The long form has a column age, and
    a column count unless each row is one fish.
    """
    table = read_frame(source, [name for name in columns if name != SAMPLE])
    path, wide = (
        table.attrs["path"],
        {name: int(x[1]) for name in table if (x := _AGE_COLUMN.fullmatch(name.casefold()))},
    )
    if "age" in table:
        if SAMPLE in columns and SAMPLE not in table:
            raise InputError("has no column sample, to say which fish were taken together; add it", path)
        age = numbers_in(table, "age", 0, MAX_AGES)
        if (age % 1 > 0).any():
            raise InputError("the age must be a whole number", path, (age % 1 > 0).idxmax())
        counts = pd.get_dummies(age.astype(int)).mul(counts_of(table), axis=0)
    elif len(set(wide.values())) == len(wide) > 1:
        counts = pd.DataFrame({age: numbers_in(table.fillna({name: 0}), name) for name, age in wide.items()})
        table = table if SAMPLE in table else table.assign(**{SAMPLE: table.index})
    else:
        raise InputError("needs a column age, or one column for each age, named age0, age1 and so on", path)
    present = counts.columns[counts.sum() > 0]
    first, last = (present.min(), present.max()) if ages is None else (ages[0], ages[-1])
    if not (len(present) and first < last <= MAX_AGES and first <= present.min()):
        raise InputError(f"has the ages {sorted(present)}; the model needs two or more, from the youngest on", path)
    counts = (
        counts[present]
        .T.groupby(np.minimum(present, last))
        .sum()
        .T.reindex(columns=range(first, last + 1), fill_value=0)
    )
    keys = list(dict.fromkeys([*columns, *[SAMPLE] * (SAMPLE in table)]))
    groups = filled_in(table, keys).groupby(keys, sort=False).ngroup() if keys else pd.Series(0, table.index)
    firsts = ~groups.duplicated()
    samples = table.loc[firsts, keys]
    return samples, counts.groupby(groups).sum().set_axis(samples.index).astype(float)
