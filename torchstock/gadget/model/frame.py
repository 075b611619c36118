"""A definition's time steps, areas and length grids, checked, and the means to index its tables by them."""

from __future__ import annotations

import math
from bisect import bisect_right
from collections.abc import Iterable, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from torchstock.errors import InputError
from torchstock.gadget.files.definition import Definition, Function, Part, Stock, Value
from torchstock.gadget.files.formulas import FormulaError, Tree, parse, switches_of
from torchstock.gadget.model.row_use import RowUse
from torchstock.gadget.model.values import Schedule, Values

MAX_STEPS = 5000
MAX_AREAS = 100
MAX_AGES = 200
MAX_LENGTHS = 1000
MAX_CELLS = 10**8
"""Of steps × areas × ages × lengths over all stocks, and of each component's data."""
_SLACK = 1e-9  # cm; edges that differ by less are the same


def grid(lengths: Sequence[float], owner: Part) -> np.ndarray:
    """The edges, from the least, the greatest and the step."""
    low, high, step = lengths
    # The small addition keeps rounding from losing the last group.
    groups = (high - low) / step + 1e-10 if step > 0 else 0
    if not (low >= 0 and 1 <= groups < MAX_LENGTHS + 1):
        raise owner.error(f"lengths {low:g} to {high:g} by {step:g} must give 1 to {MAX_LENGTHS} groups; correct them")
    return low + step * np.arange(math.floor(groups) + 1)


def middles(edges: np.ndarray) -> np.ndarray:
    return (edges[1:] + edges[:-1]) / 2


def regrouping(fine: np.ndarray, coarse: np.ndarray) -> np.ndarray:
    """[fine, coarse]. A group counts if it is wholly within the coarse grid, and goes where its middle is."""
    within = (fine[:-1] >= coarse[0] - _SLACK) & (fine[1:] <= coarse[-1] + _SLACK)
    target = np.searchsorted(coarse, middles(fine) + _SLACK) - 1
    is_target = target[:, None] == np.arange(len(coarse) - 1)
    return (within[:, None] & is_target).astype(float)


def is_split(source: np.ndarray, target: np.ndarray) -> bool:
    """Whether both grids are even, and the target is the finer."""
    source_steps = np.diff(source)
    target_steps = np.diff(target)
    are_even = max(np.ptp(source_steps), np.ptp(target_steps)) < _SLACK
    return bool(are_even and target_steps[0] < source_steps[0] - _SLACK)


def conversion(source: np.ndarray, target: np.ndarray) -> np.ndarray:
    """[source, target]. As `regrouping`, but a group that `is_split` is shared equally among those within it."""
    if not is_split(source, target):
        return regrouping(source, target)
    holds = regrouping(target, source).T
    return holds / np.maximum(holds.sum(1, keepdims=True), 1)


def check_no_finer(fine: np.ndarray, coarse: np.ndarray, owner: Part, what: str) -> None:
    if np.diff(coarse).min() < np.diff(fine).max() - _SLACK:
        raise owner.error(f"{what} would have to split length groups, which is not supported; make the grids agree")


def _steps(definition: Definition) -> list[tuple[int, int]]:
    """The year and step of each of the model's steps."""
    per_year = len(definition.months)
    first_year, first_step = definition.first
    last_year, last_step = definition.last
    total = (last_year - first_year) * per_year + last_step - first_step + 1
    ends_exist = 1 <= first_step <= per_year and 1 <= last_step <= per_year
    if not (ends_exist and 1 <= total <= MAX_STEPS and min(definition.months) > 0):
        raise definition.error(f"the time must span 1 to {MAX_STEPS:,} steps, each of some months; correct it")
    since_new_year = range(first_step - 1, first_step - 1 + total)
    return [(first_year + count // per_year, count % per_year + 1) for count in since_new_year]


def _refuse_same_names(parts: Iterable[Any]) -> None:
    seen = set()
    for part in parts:
        if part.name.casefold() in seen:
            raise part.error(f"two parts of the model are named {part.name}; rename one")
        seen.add(part.name.casefold())


def _check_parts(definition: Definition) -> None:
    """Their names, areas and ages."""
    areas = list(definition.areas)
    if not len(definition.stocks) or not 1 <= len(set(areas)) == len(areas) <= MAX_AREAS:
        raise InputError(f"a Gadget model needs a stock, and 1 to {MAX_AREAS} areas, each listed once")
    inhabitants: list[Any] = [*definition.stocks, *definition.fleets, *definition.other_food]
    _refuse_same_names([*definition.stocks, *definition.other_food])
    _refuse_same_names([*(stock for stock in definition.stocks if stock.predation), *definition.fleets])
    _refuse_same_names(definition.components)
    for part in inhabitants:
        if not 1 <= len(part.areas) == len(set(part.areas) & set(areas)):
            raise part.error(f"{part.name} must live in some of the areas {areas}, each once; correct livesonareas")
    for stock in definition.stocks:
        if not 0 <= stock.ages[0] <= stock.ages[1] < stock.ages[0] + MAX_AGES:
            raise stock.error(f"{stock.name} must have 1 to {MAX_AGES} ages; correct minage and maxage")


class Frame:
    """Stocks go by position. It gathers the `switches` that are used, `notes`, and the `row_use` of its tables."""

    def __init__(self, definition: Definition) -> None:
        self.definition = definition
        self.stocks = list(definition.stocks)
        self.areas = list(definition.areas)
        self.switches: dict[str, float] = {}
        self.notes = list(definition.notes)
        self.row_use = RowUse()
        self.times = _steps(definition)
        self.years = list(range(definition.first[0], definition.last[0] + 1))
        self.months = np.array([definition.months[step - 1] for _, step in self.times], dtype=float)
        self.shares = (self.months / sum(definition.months)).tolist()  # Δt, of the year
        self.closing = [step == len(definition.months) for _, step in self.times]  # whether a step ends its year
        _check_parts(definition)
        self.ages = [np.arange(stock.ages[0], stock.ages[1] + 1) for stock in self.stocks]
        self.edges = [grid(stock.lengths, stock) for stock in self.stocks]
        per_area = sum(len(ages) * len(edges) for ages, edges in zip(self.ages, self.edges, strict=True))
        self.cells = len(self.times) * len(self.areas) * per_area
        if self.cells > MAX_CELLS:
            raise InputError(f"the stocks have over the limit of {MAX_CELLS:,} cells in all steps; use coarser groups")
        self.temperature = np.zeros((len(self.times), len(self.areas)))
        if definition.temperature is not None:
            rows = self.indexed(definition.temperature, definition, {"area": self.areas}, quiet=True)
            self.temperature[rows["time"], rows["area"]] = rows["temperature"]

    def stock(self, name: str, owner: Part) -> int:
        return self.find(name, [stock.name for stock in self.stocks], owner, "stock")

    @staticmethod
    def find(name: str, names: Sequence[str], owner: Part, what: str) -> int:
        folded = [each.casefold() for each in names]
        if name.casefold() not in folded:
            raise owner.error(f"there is no {what} {name}; choose from {', '.join(names) or 'none'}")
        return folded.index(name.casefold())

    def own_edges(self, stock: int, which: str) -> np.ndarray:
        """Of its `growth_lengths` or `prey_lengths`."""
        given = getattr(self.stocks[stock], which)
        if given is None:
            return self.edges[stock]
        if not 2 <= len(given) <= MAX_LENGTHS + 1 or (np.diff(given) <= 0).any():
            owner = self.stocks[stock]
            raise owner.error(f"{owner.name} needs 1 to {MAX_LENGTHS} rising {which}; a prey also needs iseaten 1")
        return np.array(given, dtype=float)

    def reference_weight(self, stock: Stock, lengths: np.ndarray) -> np.ndarray:
        pairs = np.array(stock.reference_weights, dtype=float).reshape(-1, 2)
        if len(pairs) < 2 or (np.diff(pairs[:, 0]) <= 0).any():
            raise stock.error(f"{stock.name} needs reference weights at two or more rising lengths; give them")
        return np.interp(lengths, *pairs.T)

    def lives_in(self, areas: Iterable[int]) -> np.ndarray:
        """[area], 1 for these."""
        return np.isin(self.areas, list(areas)).astype(float)

    def tree(self, formula: Any, owner: Part) -> Tree:
        if not isinstance(formula, str | Real):
            raise owner.error(f"{formula!r} is not a formula; give a number, or text such as (* 0.001 #k)")
        try:
            tree = parse(formula if isinstance(formula, str) else float(formula))
        except FormulaError as error:
            raise owner.error(str(error)) from None
        for switch in switches_of(tree):
            self.switches.setdefault(switch.name, switch.default)
        return tree

    def values(self, formulas: Any, owner: Part) -> Values:
        array = np.array(formulas, dtype=object)
        return Values([self.tree(each, owner) for each in array.ravel()], array.shape)

    def schedule(self, values: Sequence[Value], owner: Part, by_length: bool = False) -> Schedule:
        """With `by_length`, steps of different lengths are of different epochs."""
        columns = [self._trees_by_step(value, owner) for value in values]
        by_step = [tuple(column[time] for column in columns) for time in range(len(self.times))]
        return Schedule(by_step, self.shares if by_length else [0.0] * len(self.times))

    def _trees_by_step(self, value: Value, owner: Part) -> list[Tree]:
        if not isinstance(value, list | tuple):
            return [self.tree(value, owner)] * len(self.times)
        starts = [(year, step) for year, step, _ in value]
        formulas = [formula for _, _, formula in value]
        if not starts or starts[0] > self.times[0] or starts != sorted(starts):
            raise owner.error(f"a time variable must rise from the first step, {self.times[0]}; add that row")
        # Each row holds until the next one starts.
        return [self.tree(formulas[bisect_right(starts, time) - 1], owner) for time in self.times]

    @staticmethod
    def checked(function: Function, counts: Mapping[str, int]) -> str:
        """Its name in lower case."""
        name = function.name.casefold()
        given = len(function.parameters)
        if counts.get(name) != given:
            listed = ", ".join(f"{each} ({count})" for each, count in counts.items())
            raise function.error(f"{name} with {given} parameter(s) is not supported; choose from {listed}")
        return name

    def indexed(
        self,
        table: pd.DataFrame,
        owner: Part,
        labels: Mapping[str, Iterable[Any]],
        quiet: bool = False,
        adds_up: bool = False,
    ) -> pd.DataFrame:
        """The rows that the model knows, with positions in place of the `labels`, and the step's as `time`.

        As in Gadget, a row replaces an earlier one for the same cell, unless the table `adds_up`.
        """
        if lacking := [name for name in labels if name not in table]:
            raise owner.error(f"a table lacks the column {lacking[0]}; add it")
        found = {}
        if "year" in table:
            # A table without steps is by year, and counts at the year's last step.
            steps = table["step"] if "step" in table else np.full(len(table), len(self.definition.months))
            keys = pd.MultiIndex.from_arrays([table["year"], steps])
            found["time"] = pd.MultiIndex.from_tuples(self.times).get_indexer(keys)
        for name, known in labels.items():
            folded = pd.Index([str(each).casefold() for each in known])
            found[name] = folded.get_indexer(table[name].astype(str).str.casefold())
        # Each row that is not used gets the first reason that applies.
        reasons = np.full(len(table), "", dtype=object)
        for name, places in found.items():
            reason = "outside the model's time" if name == "time" else f"with an unknown {name}"
            reasons[(reasons == "") & (places < 0)] = reason
        if not adds_up:
            is_replaced = pd.DataFrame(found).duplicated(keep="last").to_numpy()
            reasons[(reasons == "") & is_replaced] = "that a later row replaces"
        if not quiet:
            self.row_use.record(table, getattr(owner, "name", "a table"), reasons)
        return table.assign(**found)[reasons == ""]

    def amounts(self, part: Any, quiet: bool = False) -> np.ndarray:
        """A fleet's or a food's formulas [step, area]."""
        rows = self.indexed(part.amounts, part, {"area": part.areas}, quiet)
        table = np.full((len(self.times), len(self.areas)), 0.0, dtype=object)
        areas = [self.areas.index(part.areas[place]) for place in rows["area"]]
        table[rows["time"], areas] = rows["amount"]
        return table
