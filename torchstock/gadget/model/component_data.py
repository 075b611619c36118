"""What all the components with observations share: their labels, their table, and the catches to compare it with."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.nn.functional import threshold

from torchstock.errors import warn
from torchstock.gadget.files.definition import COLUMNS, Component
from torchstock.gadget.files.functions import NEVER_YEARLY, SCORES
from torchstock.gadget.model.consumption import Preys, Takings
from torchstock.gadget.model.frame import MAX_CELLS, Frame
from torchstock.gadget.model.simulation import NUMBERS, Piece, Simulation, over_steps
from torchstock.gadget.model.values import ZERO, ratio

Labels = dict[str, list[str]]


class _CatchKey(NamedTuple):
    """All that a catch by age and length depends on."""

    stock: int
    part: int
    capped: bool
    fleets: tuple[int, ...]
    times: tuple[int, ...]


@dataclass
class FinishedRun:
    """A finished simulation."""

    run: Simulation
    takings: Takings = field(init=False)
    caught: dict[_CatchKey, Tensor] = field(default_factory=dict)
    """Catches by age and length, which the components of one fleet often have in common."""

    def __post_init__(self) -> None:
        self.takings = Takings(self.run.eaten)
        self._after: dict[tuple[int, ...], Tensor] = {}

    def after(self, stock: int, part: int, times: Sequence[int]) -> Tensor:
        """The fish [member, time, area, age, length] at the end of these steps, which a survey's indices share."""
        key = (stock, part, *times)
        if key not in self._after:
            self._after[key] = over_steps(self.run.after, stock, part, times)
        return self._after[key]


def rows_of(
    frame: Frame, times: Sequence[int], axes: Mapping[str, Any], arrays: Mapping[str, np.ndarray]
) -> pd.DataFrame:
    """A row for each cell of the arrays [time, *axes], with its year, step and labels."""
    table = pd.MultiIndex.from_product([times, *axes.values()], names=["time", *axes]).to_frame(index=False)
    when = pd.DataFrame(np.array(frame.times)[table.pop("time")], columns=["year", "step"])
    return pd.concat([when, table], axis=1).assign(**{name: array.ravel() for name, array in arrays.items()})


def _members(groups: Mapping[str, Sequence[int]], known: Iterable[int]) -> np.ndarray:
    """[label, area or age]"""
    return np.array([np.isin(list(known), members) for members in groups.values()], dtype=float)


class _Source(Piece):
    """From one stock's cells to a component's labels."""

    ages: Tensor
    lengths: Tensor

    def __init__(self, stock: int, span: slice, ages: np.ndarray, lengths: np.ndarray) -> None:
        super().__init__()
        self.stock = stock
        self.span = span
        self.joins_all_ages = len(ages) == 1 and bool(ages.all())
        self.keep(ages=ages, lengths=lengths)


class Data(Piece):
    """A component with observations [member, time, area, *other labels], in which a masked time is NaN.

    Attributes:
        labels: by axis, after that of time.
        table: the observations as an array, with 0 where there is no row.
        steps, years: the position of each of its times, and of their years.
    """

    steps: Tensor
    years: Tensor
    areas: Tensor
    by_year: Tensor

    def __init__(self, frame: Frame, preys: Preys, component: Component, labels: Labels) -> None:
        super().__init__()
        self.name = component.name
        self.kind = component.kind.casefold()
        self.function = component.function.casefold()
        self.epsilon = component.epsilon
        self.capped = component.overconsumption
        self.yearly = component.yearly
        self.labels = {"area": list(component.areas), **labels}
        data = self._checked_data(component)
        fleet_names = [fleet.name for fleet in frame.definition.fleets]
        self.fleets = [frame.find(name, fleet_names, component, "fleet") for name in component.fleets]
        self.rows = self._rows_within(frame, component, data)
        # Without rows there is still one time, all NaN, so that no array is empty.
        self.times = self._times(frame, np.unique(self.rows["time"]).tolist()) or [0]
        self.shape = (len(self.times), *map(len, self.labels.values()))
        if math.prod(self.shape) > MAX_CELLS:
            raise component.error(f"{self.name} has over the limit of {MAX_CELLS:,} cells; use fewer labels")
        self.table = self.filled("value") if len(self.rows) else np.full(self.shape, np.nan)

        years = np.array([frame.times[time][0] - frame.years[0] for time in self.times])
        self.keep(steps=self.times, years=years, areas=_members(component.areas, frame.areas))
        self.same_areas = np.array_equal(self.areas, np.eye(len(frame.areas)))
        # [year, time], 1 where the time is in the year.
        by_year = np.equal.outer(np.unique(years), years).astype(float) if self.yearly else np.zeros((0, 0))
        self.keep(by_year=by_year)
        if self.yearly:
            self._warn_if_years_are_partial(frame)
        stocks = [frame.stock(name, component) for name in component.stocks]
        self.hold("source", [self._source(frame, preys, component, stock) for stock in stocks])

    def _checked_data(self, component: Component) -> pd.DataFrame:
        """The component's data, once its settings are known to be complete and supported."""
        if self.function not in SCORES[self.kind] or (self.yearly and self.function in NEVER_YEARLY):
            known = ", ".join(SCORES[self.kind])
            method = f"{self.function} by year" if self.yearly else self.function
            raise component.error(f"{self.name} cannot be scored by {method}; choose from {known}")
        data = component.data
        has_labels = all(self.labels.values())
        if data is None or not {"year", "value"} <= set(data) or not has_labels or not component.stocks:
            raise component.error(f"{self.name} needs stocks, labels, and data with {', '.join(COLUMNS[self.kind])}")
        for names in (component.stocks, component.fleets):
            if len({name.casefold() for name in names}) < len(names):
                raise component.error(f"{self.name} names a stock or a fleet twice, which would count twice; keep one")
        if not (component.epsilon > 0 and 0 <= component.weight < math.inf):
            raise component.error(f"{self.name} needs an epsilon above zero, and a weight of zero or more")
        return data

    def _warn_if_years_are_partial(self, frame: Frame) -> None:
        """Gadget empties its sums only at a first step with data, and scores them only at a last step with data."""
        compared = {frame.times[time] for time in self.times}
        ends = {(year, step) for year, _ in compared for step in (1, len(frame.definition.months))}
        # The sums are empty to begin with.
        lacking = sorted(ends - compared - {(min(compared)[0], 1)})
        if lacking and len(self.rows) and self.kind != "catchinkilos":
            year, step = lacking[0]
            warn(
                f"{self.name} is summed by year but has no data in step {step} of {year}, so Gadget skips or merges "
                "years; torchstock scores each year, so its results differ from Gadget's"
            )

    def _rows_within(self, frame: Frame, component: Component, data: pd.DataFrame) -> pd.DataFrame:
        """The rows that the model knows, as `Frame.indexed` gives them."""
        axes = self.labels | self._other_labels(component)
        rows = frame.indexed(data, component, axes, adds_up=self.kind == "catchinkilos")
        bad = rows.index[~(rows["value"] >= 0)]
        if len(bad):
            problem = f"{self.name} has a negative or missing value on line {bad[0]} of its data"
            raise component.error(f"{problem}; correct it")
        if rows.empty:
            frame.notes.append(f"{self.name} has no data within the model, and scores 0.")
        return rows

    def _source(self, frame: Frame, preys: Preys, component: Component, stock: int) -> _Source:
        age_groups = component.ages or {"all": frame.ages[stock].tolist()}
        ages = _members(age_groups, frame.ages[stock])
        return _Source(stock, preys.spans[stock], ages, self._lengths(frame, preys, component, stock))

    def _other_labels(self, component: Component) -> Labels:
        """Those that pick rows of the data, but are no axis of the table."""
        return {}

    def _times(self, frame: Frame, with_rows: list[int]) -> list[int]:
        """The steps that are compared."""
        return with_rows

    def _lengths(self, frame: Frame, preys: Preys, component: Component, stock: int) -> np.ndarray:
        """[the stock's length, label]"""
        return np.ones((len(frame.edges[stock]) - 1, 1))

    def filled(self, column: str) -> np.ndarray:
        """A column of the rows, as an array of the table's shape."""
        table = np.zeros(self.shape)
        rows = self.rows
        cells = (np.searchsorted(self.times, rows["time"]), *(rows[name].to_numpy() for name in self.labels))
        if self.kind == "catchinkilos":
            np.add.at(table, cells, rows[column].to_numpy(float))
        else:
            table[cells] = rows[column].to_numpy(float)
        return table

    def _labelled(self, source: _Source, cells: Tensor) -> Tensor:
        """From [member, time, area, age, length]."""
        # With the times beside the lengths, one large product groups the ages of all times.
        by_age = cells.movedim(1, 3)
        if source.joins_all_ages:
            by_label = by_age.sum(2, keepdim=True)
        else:
            by_label = (source.ages @ by_age.flatten(3)).unflatten(3, by_age.shape[3:])
        grouped = (by_label @ source.lengths).movedim(3, 1)
        return grouped if self.same_areas else torch.einsum("ka,btail->btkil", self.areas, grouped)

    def _present(self, outcome: FinishedRun, part: int = NUMBERS) -> Tensor:
        """All its stocks at the end of each step, [member, time, area, age, length] by label."""
        found = []
        for source in self.held("source"):
            found.append(self._labelled(source, outcome.after(source.stock, part, self.times)))
        return sum(found[1:], found[0])

    def _caught(self, outcome: FinishedRun, part: int = NUMBERS) -> list[Tensor]:
        """For each stock [member, time, area, age, length] by label. `part` is `NUMBERS` or `BIOMASS`."""
        asked = outcome.takings.fished(self.fleets, self.steps, self.capped)
        found = []
        for source in self.held("source"):
            key = _CatchKey(source.stock, part, self.capped, tuple(self.fleets), tuple(self.times))
            if key not in outcome.caught:
                fish = over_steps(outcome.run.before, source.stock, part, self.times)
                caught = fish * asked[..., None, source.span]
                outcome.caught[key] = threshold(caught, ZERO, 0.0, inplace=True)
            found.append(self._labelled(source, outcome.caught[key]))
        return found

    def modelled(self, outcome: FinishedRun) -> Tensor:
        raise NotImplementedError

    def distances(self, observed: Tensor, modelled: Tensor, counts: Tensor) -> Tensor:
        """[member, time, ...], to be summed."""
        raise NotImplementedError

    def expected(self, observed: Tensor, modelled: Tensor, counts: Tensor) -> Tensor:
        """What the observations would be without error."""
        return modelled

    def prepared(self, observed: Tensor, year_counts: Tensor) -> tuple[Tensor, Tensor]:
        """The observations with 0 for NaN, and how often each time counts [member, time, 1, ...]."""
        observed = observed.view(-1, *self.shape)
        is_masked = observed.flatten(2).isnan().any(2)
        counts = year_counts[:, self.years] * ~is_masked
        label_axes = [1] * len(self.labels)
        return observed.nan_to_num(posinf=torch.inf), counts.view(*counts.shape, *label_axes)

    def score_by_time(self, observed: Tensor, modelled: Tensor, counts: Tensor) -> Tensor:
        """[member, time]. A year's score, where steps are added up, is shared among them."""
        if not self.yearly:
            return (self.distances(observed, modelled, counts) * counts).flatten(2).sum(2)
        counted = counts > 0
        observed = torch.einsum("yt,bt...->by...", self.by_year, observed * counted)
        modelled = torch.einsum("yt,bt...->by...", self.by_year, modelled * counted)
        year_scores = self.distances(observed, modelled, counts).flatten(2).sum(2)
        steps_in_year = counted.flatten(1).to(modelled) @ self.by_year.T
        return ratio(year_scores, steps_in_year) @ self.by_year * counts.flatten(1)
