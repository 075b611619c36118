"""The components of the objective: what each compares its data with."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.nn.functional import threshold

from torchstock.gadget.files.definition import COLUMNS, Component
from torchstock.gadget.files.functions import SCORES
from torchstock.gadget.model import scores
from torchstock.gadget.model.consumption import Preys, Takings
from torchstock.gadget.model.frame import MAX_CELLS, Frame, middles, regrouping
from torchstock.gadget.model.simulation import Piece, Simulation
from torchstock.gadget.model.values import ZERO, ratio

Labels = dict[str, list[str]]


@dataclass
class FinishedRun:
    """A finished simulation."""

    run: Simulation
    takings: Takings = field(init=False)
    caught: dict[tuple[object, ...], Tensor] = field(default_factory=dict)
    """Catches by age and length, which the components of one fleet often have in common."""

    def __post_init__(self) -> None:
        self.takings = Takings(self.run.eaten)


def _members(groups: Mapping[str, Sequence[int]], known: Iterable[int]) -> np.ndarray:
    """[label, area or age]"""
    return 1.0 * np.array([np.isin(list(known), members) for members in groups.values()])


class _Source(Piece):
    """From one stock's cells to a component's labels."""

    ages: Tensor
    lengths: Tensor

    def __init__(self, stock: int, span: slice, ages: np.ndarray, lengths: np.ndarray) -> None:
        super().__init__()
        self.stock, self.span = stock, span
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
        self.name, self.kind, self.function = component.name, component.kind.casefold(), component.function.casefold()
        self.epsilon, self.capped, self.yearly = component.epsilon, component.overconsumption, component.yearly
        if self.function not in SCORES[self.kind] or (self.yearly and self.function == "multinomial"):
            known = ", ".join(SCORES[self.kind])
            raise component.error(
                f"{self.name} cannot be scored by {self.function}{' by year' * self.yearly}; choose from {known}"
            )
        self.labels, data = {"area": list(component.areas), **labels}, component.data
        if data is None or not {"year", "value"} <= {*data} or not all(self.labels.values()) or not component.stocks:
            raise component.error(f"{self.name} needs stocks, labels, and data with {', '.join(COLUMNS[self.kind])}")
        if not (component.epsilon > 0 and 0 <= component.weight < math.inf):
            raise component.error(f"{self.name} needs an epsilon above zero, and a weight of zero or more")
        names = [fleet.name for fleet in frame.definition.fleets]
        self.fleets = [frame.find(name, names, component, "fleet") for name in component.fleets]
        axes = self.labels | self._other_labels(component)
        self.rows = rows = frame.indexed(data, component, axes, adds_up=self.kind == "catchinkilos")
        if len(bad := rows.index[~(rows["value"] >= 0)]):
            raise component.error(
                f"{self.name} has a negative or missing value on line {bad[0]} of its data; correct it"
            )
        if rows.empty:
            frame.notes.append(f"{self.name} has no data within the model, and scores 0.")
        self.times = self._times(frame, np.unique(rows["time"]).tolist()) or [0]
        self.shape = (len(self.times), *map(len, self.labels.values()))
        if math.prod(self.shape) > MAX_CELLS:
            raise component.error(f"{self.name} has over the limit of {MAX_CELLS:,} cells; use fewer labels")
        self.table = self.filled("value") if len(rows) else np.full(self.shape, np.nan)
        years = np.array([frame.times[time][0] - frame.years[0] for time in self.times])
        self.keep(steps=self.times, years=years, areas=_members(component.areas, frame.areas))
        self.same_areas = np.array_equal(self.areas, np.eye(len(frame.areas)))
        self.keep(by_year=1.0 * np.equal.outer(np.unique(years), years) if self.yearly else np.zeros((0, 0)))
        stocks = [frame.stock(name, component) for name in component.stocks]
        ages = [_members(component.ages or {"all": frame.ages[x].tolist()}, frame.ages[x]) for x in stocks]
        lengths = [self._lengths(frame, preys, component, stock) for stock in stocks]
        self.hold("source", [_Source(x, preys.spans[x], y, z) for x, y, z in zip(stocks, ages, lengths, strict=True)])

    def _other_labels(self, component: Component) -> Labels:
        return {}

    def _times(self, frame: Frame, with_rows: list[int]) -> list[int]:
        return with_rows

    def _lengths(self, frame: Frame, preys: Preys, component: Component, stock: int) -> np.ndarray:
        """[the stock's length, label]"""
        return np.ones((len(frame.edges[stock]) - 1, 1))

    def filled(self, column: str) -> np.ndarray:
        table, rows = np.zeros(self.shape), self.rows
        cells = (np.searchsorted(self.times, rows["time"]), *(rows[name].to_numpy() for name in self.labels))
        if self.kind == "catchinkilos":
            np.add.at(table, cells, rows[column].to_numpy(float))
        else:
            table[cells] = rows[column].to_numpy(float)
        return table

    def _labelled(self, source: _Source, cells: Tensor) -> Tensor:
        """From [member, time, area, age, length]."""
        grouped = (source.ages @ cells) @ source.lengths
        return grouped if self.same_areas else torch.einsum("ka,btail->btkil", self.areas, grouped)

    def _caught(self, outcome: FinishedRun, part: int = 0) -> list[Tensor]:
        """For each stock [member, time, area, age, length] by label, in numbers or, as `part` 1, in weight."""
        asked, found = outcome.takings.fished(self.fleets, self.steps, self.capped), []
        for source in self.held("source"):
            if (key := (source.stock, part, self.capped, *self.fleets, None, *self.times)) not in outcome.caught:
                fish = torch.stack([outcome.run.before[time][source.stock][:, :, part] for time in self.times], 1)
                outcome.caught[key] = threshold(fish * asked[..., None, source.span], ZERO, 0.0, inplace=True)
            found.append(self._labelled(source, outcome.caught[key]))
        return found

    def modelled(self, outcome: FinishedRun) -> Tensor:
        raise NotImplementedError

    def distances(self, o: Tensor, m: Tensor, counts: Tensor) -> Tensor:
        """[member, time, ...], to be summed."""
        raise NotImplementedError

    def expected(self, o: Tensor, m: Tensor, counts: Tensor) -> Tensor:
        """What the observations would be without error."""
        return m

    def prepared(self, observed: Tensor, year_counts: Tensor) -> tuple[Tensor, Tensor]:
        """The observations with 0 for NaN, and how often each time counts [member, time, 1, ...]."""
        o = observed.view(-1, *self.shape)
        counts = year_counts[:, self.years] * ~o.flatten(2).isnan().any(2)
        return o.nan_to_num(posinf=torch.inf), counts.view(*counts.shape, *[1] * len(self.labels))

    def score_by_time(self, o: Tensor, m: Tensor, counts: Tensor) -> Tensor:
        """[member, time]. A year's score, where steps are added up, is shared among them."""
        if not self.yearly:
            return (self.distances(o, m, counts) * counts).flatten(2).sum(2)
        o, m = (torch.einsum("yt,bt...->by...", self.by_year, x * (counts > 0)) for x in (o, m))
        steps = (counts.flatten(1) > 0).to(m) @ self.by_year.T
        return ratio(self.distances(o, m, counts).flatten(2).sum(2), steps) @ self.by_year * counts.flatten(1)


class Distribution(Data):
    """Over ages and lengths, or over stocks within each of those."""

    def __init__(self, frame: Frame, preys: Preys, component: Component) -> None:
        self.of_stocks = component.kind.casefold() == "stockdistribution"
        labels = {"stock": list(component.stocks)} if self.of_stocks else {}
        super().__init__(
            frame, preys, component, labels | {"age": list(component.ages), "length": list(component.lengths)}
        )
        by_length = self.function == "stratified" or (self.function == "multinomial" and len(component.ages) > 1)
        self.axes = (3,) if self.of_stocks or by_length else (3, 4)

    def _lengths(self, frame: Frame, preys: Preys, component: Component, stock: int) -> np.ndarray:
        return preys.grouping(stock)[preys.spans[stock]] @ regrouping(preys.edges(stock), edges_of(component))

    def modelled(self, outcome: FinishedRun) -> Tensor:
        caught = self._caught(outcome)
        return torch.stack(caught, 3) if self.of_stocks else sum(caught[1:], caught[0])

    def distances(self, o: Tensor, m: Tensor, counts: Tensor) -> Tensor:
        return scores.distance(self.function, o, m, self.axes, self.epsilon)

    def expected(self, o: Tensor, m: Tensor, counts: Tensor) -> Tensor:
        absolute = self.function in ("pearson", "gamma", "log")
        return m if absolute else scores.proportions(m, self.axes) * o.sum(self.axes, keepdim=True)


def edges_of(component: Component) -> np.ndarray:
    lows, highs = np.array(list(component.lengths.values()), dtype=float).T
    if (highs <= lows).any() or not np.allclose(lows[1:], highs[:-1]):
        raise component.error(f"each length group of {component.name} must rise, and start where the one before ends")
    return np.append(lows, highs[-1])


class Statistics(Data):
    """Mean length or weight at age. `modelled` has the mean and the variance along a last axis."""

    samples: Tensor
    variance: Tensor

    def __init__(self, frame: Frame, preys: Preys, component: Component) -> None:
        super().__init__(frame, preys, component, {"age": list(component.ages)})
        if not {"count", *["sd"] * ("given" in self.function)} <= {*self.rows}:
            raise component.error(f"{self.name} needs the columns {', '.join(COLUMNS[self.kind])}")
        self.keep(samples=self.filled("count"), variance=self.filled("sd") ** 2 if "given" in self.function else 1.0)

    def _lengths(self, frame: Frame, preys: Preys, component: Component, stock: int) -> np.ndarray:
        return preys.grouping(stock)[preys.spans[stock]] @ middles(preys.edges(stock))[:, None] ** np.arange(3)

    def modelled(self, outcome: FinishedRun) -> Tensor:
        count, first, second = torch.stack(self._caught(outcome)).sum(0).unbind(-1)
        if self.function.startswith("weight"):
            first = torch.stack(self._caught(outcome, 1)).sum(0)[..., 0]
        mean = ratio(first, count)
        spread = ratio(second, count) - mean**2
        spread = torch.where(spread > 1e-12 * mean**2, spread, 0.0)  # what is left of one length is rounding
        return torch.stack([mean, spread if "calc" in self.function else self.variance.expand_as(mean)], -1)

    def distances(self, o: Tensor, m: Tensor, counts: Tensor) -> Tensor:
        return ratio(self.samples * (m[..., 0] - o) ** 2, m[..., 1])

    def expected(self, o: Tensor, m: Tensor, counts: Tensor) -> Tensor:
        return m[..., 0] * (self.samples > 0)


class Kilos(Data):
    def __init__(self, frame: Frame, preys: Preys, component: Component) -> None:
        super().__init__(frame, preys, component, {})

    def _other_labels(self, component: Component) -> Labels:
        return {"fleet": list(component.fleets)}

    def _times(self, frame: Frame, with_rows: list[int]) -> list[int]:
        years = {frame.times[time][0] for time in with_rows}
        return [time for time, (year, _) in enumerate(frame.times) if year in years] if self.yearly else with_rows

    def modelled(self, outcome: FinishedRun) -> Tensor:
        taken = outcome.takings.fished(self.fleets, self.steps, True) * outcome.takings.present[:, self.steps, :, 1]
        return torch.stack([taken[..., source.span].sum(3) for source in self.held("source")]).sum(0) @ self.areas.T

    def distances(self, o: Tensor, m: Tensor, counts: Tensor) -> Tensor:
        return (torch.log(m + self.epsilon) - torch.log(o + self.epsilon)) ** 2


class IndexComponent(Data):
    """Each area and label has its own line through time."""

    def __init__(self, frame: Frame, preys: Preys, component: Component) -> None:
        super().__init__(frame, preys, component, {"label": list(component.ages or component.lengths)})
        self.part, self.slope, self.intercept = int(component.biomass), component.slope, component.intercept
        wanted = [self.function.startswith("fixed") and other not in self.function for other in ("intercept", "slope")]
        if (
            wanted != [self.slope is not None, self.intercept is not None]
            or (component.ages and component.lengths)
            or self.yearly
        ):
            raise component.error(f"{self.name} needs ages or lengths, and just the slope or intercept that it fixes")
        if len(self.rows) and (lacking := math.prod(self.shape) - len(self.rows)):
            frame.notes.append(f"{self.name} lacks {lacking} row(s) at steps that have others; each is an index of 0.")

    def _lengths(self, frame: Frame, preys: Preys, component: Component, stock: int) -> np.ndarray:
        whole = super()._lengths(frame, preys, component, stock)
        return regrouping(frame.edges[stock], edges_of(component)) if component.lengths else whole

    def modelled(self, outcome: FinishedRun) -> Tensor:
        found = []
        for source in self.held("source"):
            fish = torch.stack([outcome.run.after[time][source.stock] for time in self.times], 1)
            found.append(self._labelled(source, fish[:, :, :, self.part]).flatten(3))
        return sum(found[1:], found[0])

    def regression(self, o: Tensor, m: Tensor, counts: Tensor) -> tuple[Tensor, ...]:
        """a, b, the fitted values, and the residuals, which are 0 for a time that is dropped."""
        x, y, used = m, o, torch.ones_like(m)
        if "log" in self.function:
            x, y, used = scores.floored_log(m), scores.floored_log(o), ((m >= ZERO) | (o >= ZERO)).to(m)
        a, b = scores.line(x, y, counts * used, self.slope, self.intercept)
        return a, b, a + b * x, (y - a - b * x) * used

    def distances(self, o: Tensor, m: Tensor, counts: Tensor) -> Tensor:
        return self.regression(o, m, counts)[3] ** 2

    def expected(self, o: Tensor, m: Tensor, counts: Tensor) -> Tensor:
        fitted = self.regression(o, m, counts)[2]
        return fitted.exp() if "log" in self.function else fitted


KINDS: dict[str, type[Distribution | Statistics | Kilos | IndexComponent]] = {
    "catchdistribution": Distribution,
    "stockdistribution": Distribution,
    "catchstatistics": Statistics,
    "catchinkilos": Kilos,
    "surveyindices": IndexComponent,
}


class Understocking(Piece):
    def __init__(self, component: Component) -> None:
        super().__init__()
        self.power = component.power

    def score(self, outcome: FinishedRun) -> Tensor:
        lacking = outcome.takings.overconsumption()
        return torch.where(lacking < ZERO, 0.0, lacking.clamp(min=ZERO) ** self.power).sum((1, 2))


class Penalty(Piece):
    """On switches outside their bounds, where no search of ours goes."""

    settings: Tensor

    def __init__(self, component: Component, names: Sequence[str]) -> None:
        super().__init__()
        rows = pd.DataFrame(columns=COLUMNS["penalty"]) if component.data is None else component.data
        given = {str(name).casefold(): rest for name, *rest in rows[list(COLUMNS["penalty"])].itertuples(index=False)}
        settings = [given.get(name.casefold(), given.get("default", [1.0, 0.0, 0.0])) for name in names]
        self.keep(settings=np.array(settings, dtype=float).reshape(-1, 3).T)

    def score(self, excess: Tensor) -> Tensor:
        """`excess` [member, switch] is negative below the lower bound."""
        (power, lower, upper), distance = self.settings, excess.abs().clamp(min=ZERO)
        size = distance ** torch.where(distance >= 1, power, 1 / power)
        return (size * (lower * (excess < 0) + upper * (excess > 0))).sum(1)
