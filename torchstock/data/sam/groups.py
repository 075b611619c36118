"""Between groups of ages, as people write them, and the parameter numbers that the model indexes with."""

from __future__ import annotations

import re
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from torchstock.data.axes import MAX_YEARS, NO_AGE, span
from torchstock.errors import InputError

NONE = "none"
NO_KEY = -1
Labels = dict[int, Hashable]
"""A label for each age; equal labels share a parameter."""


def parse_span(item: Any) -> list[int] | None:
    """The numbers of 3, "3-6" or "1, 3-6"; None for anything else. "all" is an aggregate index's one column."""
    if item in ("all", NO_AGE, str(NO_AGE)):
        return [NO_AGE]
    numbers: list[int] = []
    for run in str(item).split(","):
        found = re.fullmatch(r"\s*([0-9]{1,6})\s*(?:[-–:]\s*([0-9]{1,6})\s*)?", run)
        if not found or not 0 <= int(found[2] or found[1]) - int(found[1]) < MAX_YEARS - len(numbers):
            return None
        numbers += range(int(found[1]), int(found[2] or found[1]) + 1)
    return numbers


def ages_text(ages: Sequence[int]) -> str:
    return "all" if list(ages) == [NO_AGE] else span(ages)


def ages_phrase(ages: list[int]) -> str:
    return "" if ages == [NO_AGE] else f" age{'s' * (len(ages) > 1)} {span(ages)}"


def labels_of(
    groups: Any, owner: Hashable, needed: Sequence[int], allowed: Sequence[int], error: Callable[[str], InputError]
) -> Labels:
    """Each age's label. A list's groups get labels that are private to `owner`."""
    if isinstance(groups, Mapping) and all(isinstance(label, int | str) for label in groups.values()):
        pairs = list(groups.items())
    elif isinstance(groups, list | tuple):
        pairs = [(ages, (owner, place)) for place, ages in enumerate(groups)]
    else:
        raise error('must be a list of ages and ranges such as [1, 2, "3-6"], or a table from those to labels')
    labels: Labels = {}
    for item, label in pairs:
        ages = parse_span(item)
        if ages is None or not set(ages) <= set(allowed):
            raise error(
                f"has {item!r}, but its ages are {ages_text(allowed) or 'none'}; give an age or a range of them"
            )
        if twice := [age for age in ages if age in labels]:
            raise error(f"has age {span(twice)} twice; put each age in one group")
        labels |= dict.fromkeys(ages, label)
    if lacking := [age for age in needed if age not in labels]:
        raise error(f"leaves out age {ages_text(lacking)}; put each age in a group")
    return labels


def number_labels(tables: Sequence[Labels]) -> list[dict[int, int]]:
    """Parameter numbers from 0: whole-number labels in their order, as SAM has them, then the rest as they come."""
    labels = dict.fromkeys(table[age] for table in tables for age in sorted(table) if table[age] != NONE)
    ordered = sorted(labels, key=lambda label: (0, label) if isinstance(label, int) else (1, 0))
    numbers = {label: number for number, label in enumerate(ordered)}
    return [{age: numbers.get(table[age], NO_KEY) for age in sorted(table)} for table in tables]


def members_of(keys: Mapping[int, int]) -> dict[int, list[int]]:
    """The ages of each parameter number."""
    ages: dict[int, list[int]] = {}
    for age, key in keys.items():
        ages.setdefault(key, []).append(age)
    return ages


def groups_of(tables: Sequence[Mapping[int, int]]) -> list[Any]:
    """The inverse of `number_labels`, as lists where those say the same and as mappings otherwise."""
    grouped = [members_of(table) for table in tables]
    keys = [key for table in grouped for key in table]
    if keys == list(range(len(keys))):
        return [[x[0] if len(x) == 1 and x != [NO_AGE] else ages_text(x) for x in table.values()] for table in grouped]
    return [{ages_text(ages): NONE if key == NO_KEY else key for key, ages in table.items()} for table in grouped]


def key_array(keys: Mapping[int, int], ages: Sequence[int]) -> np.ndarray:
    return np.array([keys.get(age, NO_KEY) for age in ages], dtype=np.int64)
