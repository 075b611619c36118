"""A component's data from a warehouse, by the component's own areas, ages and length groups."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from torchstock.errors import InputError, warn
from torchstock.gadget.files.definition import Component, Definition, data_columns
from torchstock.gadget.model.component_data import Labels, rows_of
from torchstock.gadget.model.components import edges_of
from torchstock.gadget.model.frame import Frame
from torchstock.gadget.warehouse.raising import NUMBER, Raising, Sought, with_masses
from torchstock.gadget.warehouse.samples import Warehouse, sampled_of
from torchstock.gadget.warehouse.tallies import Bins, SampledCells, placed, quotient

_INDICES = ("surveyindices", "surveydistribution")
_KINDS = ("catchdistribution", "stockdistribution", "catchstatistics", *_INDICES)
_OF_NUMBERS = ("pearson", "gamma", "log")  # the other functions of a distribution compare proportions
_MASS = ("mass", 1)
_SLACK = 1e-9  # cm
_MUCH = 0.1  # of the fish; leaving out more than this gets a warning


class Aggregated(NamedTuple):
    """`columns` are the arrays [time, area, ...] of a data file. `is_usable` [time] is false where it lacks samples."""

    columns: dict[str, np.ndarray]
    is_usable: np.ndarray


class Aggregation:
    """Calling it with weights on the warehouse's hauls gives one component's data at the steps `times`."""

    def __init__(self, frame: Frame, component: Component, warehouse: Warehouse) -> None:
        self.frame = frame
        self.component = component
        self.kind = component.kind.casefold()
        self.function = component.function.casefold()
        self.labels = self._checked_labels()
        self.notes: list[str] = []
        self.stocks = [frame.stock(name, component) for name in component.stocks]
        sampled = sampled_of(warehouse)
        self.hauls = placed(sampled.hauls, frame)
        self.cells = SampledCells(self.hauls, component.areas)
        self.times = self.cells.times
        if not self.times:
            raise InputError(f"no haul is within the time and the areas of {component.name}; check the years")

        own_ages = {int(age) for stock in self.stocks for age in frame.ages[stock]}
        age_groups = list(component.ages.values())
        self.is_by_age = any(not own_ages <= set(members) for members in age_groups)
        # The model's oldest age is a plus group. Fish that are younger than its first stay so, and belong to no label.
        self.ages = np.arange(max(own_ages) + 1 if self.is_by_age else 1)
        by_label = [np.isin(self.ages, members) | (not self.is_by_age) for members in age_groups or [()]]
        self.to_age_labels = np.array(by_label, dtype=float).T

        measured = sampled.measured
        self.is_by_stock = self.kind == "stockdistribution" or self._has_other_stocks(sampled.examined)
        examined = self._examined(sampled.examined)
        if component.biomass and self.kind == "surveyindices":
            measured, note = with_masses(measured, sampled.examined)
            examined, _ = with_masses(examined, sampled.examined)
            self.notes += [note] if note else []
        edges = edges_of(component) if component.lengths and self.kind != "catchstatistics" else np.array([0, np.inf])
        bins = Bins(np.append(measured["length"], examined["length"]), edges.tolist())
        self.longest = max(frame.edges[stock][-1] for stock in self.stocks)
        self.to_length_labels = self._length_labels(bins, edges)
        self.raising = Raising(measured, examined, self.cells, bins, self._sought(), warehouse.stratified)

    def _checked_labels(self) -> Labels:
        component = self.component
        if self.kind not in _KINDS or component.index_type.casefold() == "effort":
            raise InputError(f"samples of fish give no data for {component.name}; choose among {', '.join(_KINDS)}")
        axes = {
            "area": component.areas,
            "stock": component.stocks,
            "age": component.ages,
            "length": component.lengths,
            "label": component.ages or component.lengths,
        }
        labels = {name: list(axes[name]) for name in data_columns(self.kind, self.function) if name in axes}
        if not all(labels.values()) or not component.stocks:
            raise component.error(f"{component.name} needs stocks, and labels of {' and '.join(labels)}")
        if self.kind == "surveyindices" and "weight" in self.function:
            raise component.error(f"samples give no weights for the rows of {component.name}; choose another fit type")
        return labels

    def _has_other_stocks(self, fish: pd.DataFrame) -> bool:
        """Whether some fish are of a stock of the model that the component does not compare."""
        given = set(fish["stock"].astype(str).str.casefold()) - {""}
        known = {stock.name.casefold() for stock in self.frame.stocks}
        own = {name.casefold() for name in self.component.stocks}
        has_others = bool((given & known) - own)
        if not has_others and len(given) > 1 and (unknown := sorted(given - known)):
            text = f"the fish of the stock {unknown[0]}, which the model lacks, are counted with the others"
            self.notes.append(text)
            warn(f"{self.component.name}: {text}")
        return has_others

    def _averaged(self) -> str:
        """What a catchstatistics has the mean of."""
        return "weight" if self.function.startswith("weight") else "length"

    def _sought(self) -> Sought:
        quantities = [NUMBER]
        if self.kind == "catchstatistics":
            quantities += [(self._averaged(), 1), (self._averaged(), 2)]
        elif self.kind == "surveyindices" and self.component.biomass:
            quantities.append(_MASS)
        categories = len(self.ages) * (self._stock_places() + self.is_by_stock)
        return Sought(quantities, categories if self._needs() else 0, per_effort=self.kind in _INDICES)

    def _stock_places(self) -> int:
        """How many the component tells apart. The model's other stocks together have the place after those."""
        return len(self.labels.get("stock", [""]))

    def _needs(self) -> list[str]:
        """What a fish must have besides its length."""
        needs = ["age"] if self.is_by_age else []
        if self.is_by_stock:
            needs.append("stock")
        if self.kind == "catchstatistics" and self._averaged() == "weight":
            needs.append("weight")
        return needs

    def _examined(self, fish: pd.DataFrame) -> pd.DataFrame:
        """Those that have all that is needed, each with its `category`: the stocks in turn, and the ages of each."""
        needs = self._needs()
        if "stock" in needs:
            names = pd.Index([name.casefold() for name in self.component.stocks])
            given = fish["stock"].astype(str).str.casefold()
            known = ["", *(stock.name.casefold() for stock in self.frame.stocks)]
            if unknown := sorted(set(given) - set(known)):
                raise InputError(f"a fish is of the stock {unknown[0]}; choose from {', '.join(known[1:])}")
            places = names.get_indexer(given)
            others = self._stock_places()
            fish = fish.assign(stock=np.where(places < 0, others, places.clip(max=others - 1)))[given != ""]
        fish = fish.dropna(subset=needs)
        if needs and fish.empty:
            raise InputError(
                f"{self.component.name} needs fish with their {' and '.join(needs)}; the samples have none"
            )
        if self.is_by_age and "or_older" in fish:
            self._check_plus_groups(fish["age"][fish["or_older"]])
        ages = fish["age"].clip(upper=self.ages[-1]).astype(int) if self.is_by_age else 0
        stocks = fish["stock"] if "stock" in needs else 0
        return fish.assign(category=stocks * len(self.ages) + ages)

    def _check_plus_groups(self, ages: pd.Series) -> None:
        """A fish of "6 or older" is safe only if all the ages from 6 on have the same labels."""
        is_split = (self.to_age_labels != self.to_age_labels[-1]).any(1)
        split = ages[ages <= self.ages[is_split].max(initial=-1)]
        if len(split):
            age = int(split.min())
            text = f"fish recorded as {age} or older count as just that age; give the ages from {age} on one label"
            self.notes.append(text)
            warn(f"{self.component.name}: {text}")

    def _length_labels(self, bins: Bins, edges: np.ndarray) -> np.ndarray:
        """[bin, label]. The stocks' longest group is a plus group."""
        groups = np.searchsorted(edges, np.minimum(bins.lower + _SLACK, self.longest - _SLACK)) - 1
        return np.equal.outer(groups, np.arange(len(edges) - 1)).astype(float)

    def _labelled(self, values: np.ndarray) -> np.ndarray:
        """[time, area, stock, age, length] by label, from [time, area, bin, category]."""
        by_group = np.moveaxis(values, 2, 3) @ self.to_length_labels
        by_category = by_group.reshape(*self.cells.shape, -1, len(self.ages), by_group.shape[-1])
        return self.to_age_labels.T @ by_category[:, :, : self._stock_places()]

    def _means(self, weights: np.ndarray) -> dict[str, np.ndarray]:
        numbers, sums, squares = (
            self._labelled(self.raising(each, weights)) for each in self.raising.sought.quantities
        )
        is_of_all = not self._needs()
        sizes = numbers if is_of_all else self._labelled(self.raising.sample_sizes(weights)) * (numbers > 0)
        mean = quotient(sums, numbers)
        variance = quotient(squares, numbers) - mean**2
        variance = np.where(variance > 1e-12 * mean**2, variance, 0.0)  # what is left of one length is rounding
        return {"count": sizes, "value": mean, "sd": np.sqrt(variance * quotient(sizes, sizes - 1))}

    def _distribution(self, weights: np.ndarray) -> np.ndarray:
        """Where proportions are compared, the raised numbers are scaled back to the number of fish examined."""
        numbers = self._labelled(self.raising(NUMBER, weights))
        if not self._needs() or self.function in _OF_NUMBERS:
            return numbers
        has_several_ages = len(self.component.ages) > 1
        is_within_lengths = (
            self.kind == "stockdistribution"
            or self.function == "stratified"
            or (self.function == "multinomial" and has_several_ages)
        )
        axes = (2, 3) if is_within_lengths else (2, 3, 4)
        sizes = self._labelled(self.raising.sample_sizes(weights)).sum(axes, keepdims=True)
        return numbers * quotient(sizes, numbers.sum(axes, keepdims=True))

    def _index(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean over the hauls, and whether each [time, area] has one."""
        hauls = self.cells.shares(weights)
        quantity = self.raising.sought.quantities[-1]
        raised = self.raising(quantity, weights)
        index = quotient(self._labelled(raised), hauls[:, :, None, None, None])
        has_fish = self.raising.measured[NUMBER](weights).any((2, 3))
        lacks_key = has_fish & ~raised.any((2, 3))
        is_known = (hauls > 0) & ~lacks_key
        if "log" in self.function:
            # Gadget takes −20 for the log of 0, which would outweigh all other years.
            is_positive = np.all if self.kind == "surveyindices" else np.any
            is_known &= is_positive(index > 0, axis=(2, 3, 4))
        return index, is_known

    def __call__(self, weights: np.ndarray) -> Aggregated:
        # Gadget takes an area without samples for one with zeros, if another has samples. Only a mean is safe.
        if self.kind == "catchstatistics":
            columns = self._means(weights)
            is_usable = columns["count"].any((1, 2, 3, 4))
        elif self.kind in _INDICES:
            index, is_known = self._index(weights)
            columns = {"value": index}
            is_usable = is_known.all(1)
        else:
            columns = {"value": self._distribution(weights)}
            is_usable = (columns["value"].sum((2, 3, 4)) > 0).all(1)
        shape = (len(self.times), *map(len, self.labels.values()))
        return Aggregated({name: values.reshape(shape) for name, values in columns.items()}, np.asarray(is_usable))

    def rows(self) -> pd.DataFrame:
        """The component's data."""
        columns, is_usable = self(np.ones(self.cells.hauls))
        name = self.component.name
        if not is_usable.all():
            year, step = self.frame.times[self.times[is_usable.argmin()]]
            reason = "an area has no samples that serve, or a log index is 0"
            steps = f"{(~is_usable).sum()} step(s) with hauls, from step {step} of {year}"
            if not is_usable.any():
                raise InputError(f"{name} has no data, because in every step {reason}; check its groups and units")
            warn(f"{name} leaves out {steps}: {reason}. Wider groups, or a component for each area, would keep them")
        steps_of_year = sorted({self.frame.times[time][1] for time in np.array(self.times)[is_usable]})
        if self.kind in _INDICES and len(steps_of_year) > 1:
            warn(f"{name} has hauls in the steps {steps_of_year} of the year, which all get one catchability")
        kept = {column: values[is_usable] for column, values in columns.items()}
        rows = rows_of(self.frame, np.array(self.times)[is_usable].tolist(), self.labels, kept)
        if self.kind not in _INDICES:
            rows = rows[rows["value"] > 0]
        return rows[data_columns(self.kind, self.function)].reset_index(drop=True)

    def remarks(self) -> Iterator[str]:
        """What was assumed or left out."""
        name = self.component.name
        yield from (f"{name}: {note}." for note in self.notes)
        if outside := int(self.hauls["is_used"].sum()) - self.cells.pairs["haul"].nunique():
            yield f"{name}: {outside} haul(s) outside its time or areas are not used."
        if self.is_by_age and len(self.component.ages) == 1 and self.kind.endswith("distribution"):
            yield f"{name}: its one age label lacks some of its stocks' ages, so it rests on the fish that were aged."
        for share, what in self._shares():
            if share:
                text = f"{name}: {float(f'{100 * share:.2g}'):g}% of the fish {what}"
                yield f"{text}."
                if share > _MUCH:
                    warn(text)

    def _shares(self) -> Iterator[tuple[float, str]]:
        """Of the fish, each with what becomes of those."""
        ones = np.ones(self.cells.hauls)
        yield self.raising.borrowed_share(), "take the key of the nearest length, as theirs has none"
        by_bin = self.raising.measured[NUMBER](ones).sum((0, 1, 3))
        is_too_long = self.raising.bins.lower >= self.longest
        yield _share(by_bin, is_too_long), f"are longer than the model's {self.longest:g} cm; check the unit of length"
        if self.kind == "surveyindices":
            return  # an index is often of just some lengths or ages
        yield _share(by_bin, self.to_length_labels.sum(1) == 0), "are outside its length groups, and are not used"
        if self.is_by_age:
            by_age = self.raising(NUMBER, ones).sum((0, 1, 2)).reshape(-1, len(self.ages))[: self._stock_places()]
            yield _share(by_age.sum(0), self.to_age_labels.sum(1) == 0), "are outside its ages, and are not used"


def _share(numbers: np.ndarray, is_marked: np.ndarray) -> float:
    return float(quotient(numbers[is_marked].sum(), numbers.sum()))


def aggregations(frame: Frame, sources: Mapping[str, Warehouse]) -> dict[int, tuple[Aggregation, Warehouse]]:
    """By the position of each component that has a source, in the model's order."""
    if not isinstance(sources, Mapping) or not sources or not all(isinstance(x, Warehouse) for x in sources.values()):
        raise InputError('the sources must give components their warehouses, as in {"ldist.survey": warehouse}')
    components = frame.definition.components
    names = [component.name for component in components]
    unplaced = replace(frame.definition, place=(None, None))
    by_position = {frame.find(name, names, unplaced, "component"): own for name, own in sources.items()}
    return {number: (Aggregation(frame, components[number], own), own) for number, own in sorted(by_position.items())}


def aggregate(definition: Definition, sources: Mapping[str, Warehouse]) -> Definition:
    """The definition, with the data of some components made from samples. Its notes say what was left out.

    Each component's type and labels say what it gets: a length distribution, an age-length table, proportions of
    stocks, mean lengths or weights at age, or an index as the mean catch per effort. Its former data are dropped.

    Args:
        sources: for each of those components, by name, the warehouse of its samples.
    """
    if not isinstance(definition, Definition):
        raise InputError("aggregate takes a Definition, as from read_gadget(folder)")
    components = list(definition.components)
    notes = list(definition.notes)
    for number, (aggregation, warehouse) in aggregations(Frame(definition), sources).items():
        components[number] = replace(components[number], data=aggregation.rows())
        notes += [*warehouse.notes, *aggregation.remarks()]
    return replace(definition, components=components, notes=list(dict.fromkeys(notes)))
