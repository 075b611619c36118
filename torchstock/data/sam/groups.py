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
_RUN = re.compile(r"\s*([0-9]{1,6})\s*(?:[-–:]\s*([0-9]{1,6})\s*)?")  # a number, or a first and a last
Labels = dict[int, Hashable]
"""A label for each age; equal labels share a parameter."""


def parse_span(item: Any) -> list[int] | None:
    """The numbers of 3, "3-6" or "1, 3-6"; None for anything else. "all" is an aggregate index's one column."""
    if item in ("all", NO_AGE, str(NO_AGE)):
        return [NO_AGE]
    numbers: list[int] = []
    for run in str(item).split(","):
        found = _RUN.fullmatch(run)
        if not found:
            return None
        first = int(found[1])
        last = int(found[2] or found[1])
        if last < first or len(numbers) + last - first >= MAX_YEARS:
            return None
        numbers += range(first, last + 1)
    return numbers


def ages_text(ages: Sequence[int]) -> str:
    return "all" if list(ages) == [NO_AGE] else span(ages)


def ages_phrase(ages: list[int]) -> str:
    """To follow a name, so it starts with a space."""
    if ages == [NO_AGE]:
        return ""
    noun = "ages" if len(ages) > 1 else "age"
    return f" {noun} {span(ages)}"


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
            known = ages_text(allowed) or "none"
            raise error(f"has {item!r}, but its ages are {known}; give an age or a range of them")
        if twice := [age for age in ages if age in labels]:
            raise error(f"has age {span(twice)} twice; put each age in one group")
        labels |= dict.fromkeys(ages, label)
    if lacking := [age for age in needed if age not in labels]:
        raise error(f"leaves out age {ages_text(lacking)}; put each age in a group")
    return labels


def number_labels(tables: Sequence[Labels]) -> list[dict[int, int]]:
    """Parameter numbers from 0: whole-number labels in their order, as SAM has them, then the rest as they come."""
    in_order = [table[age] for table in tables for age in sorted(table)]
    labels = [label for label in dict.fromkeys(in_order) if label != NONE]
    whole_numbers = sorted(label for label in labels if isinstance(label, int))
    others = [label for label in labels if not isinstance(label, int)]
    numbers = {label: number for number, label in enumerate([*whole_numbers, *others])}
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
    # Lists can only give each group the next number, so nothing may be shared between tables or be left out.
    if keys == list(range(len(keys))):
        return [_as_list(table) for table in grouped]
    return [_as_mapping(table) for table in grouped]


def _as_list(ages_by_key: dict[int, list[int]]) -> list[int | str]:
    groups: list[int | str] = []
    for ages in ages_by_key.values():
        is_one_age = len(ages) == 1 and ages != [NO_AGE]
        groups.append(ages[0] if is_one_age else ages_text(ages))
    return groups


def _as_mapping(ages_by_key: dict[int, list[int]]) -> dict[str, int | str]:
    return {ages_text(ages): NONE if key == NO_KEY else key for key, ages in ages_by_key.items()}


def key_array(keys: Mapping[int, int], ages: Sequence[int]) -> np.ndarray:
    return np.array([keys.get(age, NO_KEY) for age in ages], dtype=np.int64)
