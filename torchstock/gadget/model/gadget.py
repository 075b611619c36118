"""Gadget as a torch module."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchstock.engine.autodiff.densities import Density
from torchstock.engine.autodiff.terms import Expression
from torchstock.engine.batched import tensor_of
from torchstock.engine.capabilities import HasComponents
from torchstock.engine.optimise.estimates import Estimates
from torchstock.engine.parameters import Parameter
from torchstock.errors import InputError
from torchstock.fitting.at_age import AgeTable
from torchstock.fitting.capabilities import HasAgeTables, HasOneStepRules, HasOwnQuantities, ResamplesYears
from torchstock.fitting.model import Diagnostic, Observed
from torchstock.gadget.files.definition import Arrivals, Definition, from_plain, is_counted, to_plain
from torchstock.gadget.files.parameter_file import SWITCH_COLUMNS
from torchstock.gadget.model import life
from torchstock.gadget.model.age_tables import stock_tables
from torchstock.gadget.model.component_data import Data, FinishedRun
from torchstock.gadget.model.components import IndexComponent
from torchstock.gadget.model.consumption import Consuming, Preys
from torchstock.gadget.model.counted import AddingCounted
from torchstock.gadget.model.frame import Frame
from torchstock.gadget.model.growth import Growing
from torchstock.gadget.model.kinds import scorer_of
from torchstock.gadget.model.penalties import Penalty
from torchstock.gadget.model.sampling import sampled
from torchstock.gadget.model.simulation import BIOMASS, Piece, Process, Simulation
from torchstock.gadget.model.switches import switch_table
from torchstock.gadget.model.values import ZERO, Switches, ratio
from torchstock.studies.random_starts import HasRandomStarts

_SHORTFALL = 1.0  # kg
_CELLS_FOR_FREE = 350_000
_LOG_OF_ZERO = -800.0  # finite, so that differences of it are too, yet its exponential is exactly 0


class Compared(NamedTuple):
    """One component's arrays [member, time, ...]. `counts` say how often each time counts."""

    observed: Tensor
    modelled: Tensor
    counts: Tensor


def _adding(frame: Frame, stock: int, arrivals: Arrivals, first: bool) -> Process:
    kind = AddingCounted if is_counted(arrivals) else life.Adding
    return kind(frame, stock, arrivals, first)


def processes(frame: Frame, preys: Preys) -> list[Process]:
    """A step, in order. Each stage is done for all stocks before the next."""
    stocks = list(enumerate(frame.stocks))
    for stock in frame.stocks:
        if stock.maturation and not stock.growth:
            raise stock.error(f"fish mature as they grow, so {stock.name} needs growth; set doesgrow 1")
    return [
        *(life.Migrating(frame, number, stock.migration) for number, stock in stocks if stock.migration),
        Consuming(frame, preys),
        *(life.Dying(frame, number) for number, _ in stocks),
        *(Growing(frame, number, stock.growth) for number, stock in stocks if stock.growth),
        *(life.Spawn(frame, number, stock.spawning) for number, stock in stocks if stock.spawning),
        life.Arriving(),
        *(_adding(frame, number, stock.renewal, first=False) for number, stock in stocks if stock.renewal),
        life.Recording(),
        *(life.Moving(frame, number, stock.transition) for number, stock in stocks if stock.transition),
        *(life.Ageing(frame, number) for number, _ in stocks),
        life.Arriving(),
    ]


class Gadget(
    HasAgeTables, HasOneStepRules, HasOwnQuantities, ResamplesYears, HasComponents, HasRandomStarts, family="gadget"
):
    """Its parameters are the switches, and calling it gives Gadget's total: the weighted sum of the scores.

    That is no likelihood, so take the uncertainty from a bootstrap. A component counts as a fleet in the studies.
    """

    has_likelihood = False
    curvature_interval = 80
    settling_years = 0
    yearly_quantities = "all"
    weights: Tensor
    """[member, component]"""
    year_counts: Tensor
    """[member, component, year], how often its data count."""
    step_years: Tensor
    """[step, year], 1 where the step is in the year."""

    def __init__(self, definition: Definition) -> None:
        if not isinstance(definition, Definition):
            raise InputError("Gadget takes a Definition, as from read_gadget(folder)")
        frame = Frame(definition)
        preys = Preys(frame)
        life_cycle = Piece()
        first_fish = [_adding(frame, number, stock.initial, first=True) for number, stock in enumerate(frame.stocks)]
        life_cycle.hold("first", first_fish)
        life_cycle.hold("process", processes(frame, preys))
        parts = [scorer_of(frame, preys, component) for component in definition.components]
        # Only now has the frame met every formula, and so every switch.
        switches = switch_table(frame)
        for part in parts:
            if isinstance(part, Penalty):
                part.cover(list(switches["switch"]))
        tables = [part.table.ravel() for part in parts if isinstance(part, Data)]
        data = {
            "observed": np.concatenate([np.zeros(0), *tables]),
            "weights": np.array([each.weight for each in definition.components], dtype=float),
            "year_counts": np.ones((len(parts), len(frame.years))),
        }
        advice = "narrow its bounds, or set its optimise flag to 0"
        parameters = {
            row.switch: Parameter(row.value, row.lower, row.upper, advice=advice) for row in switches.itertuples()
        }
        tensors = {name: tensor_of(values)[None] for name, values in data.items()}
        super().__init__(parameters, None, tensors, frame.years)
        is_estimated = switches["optimise"].astype(bool) & switches["used"]
        self.theta.fixed = tensor_of(~is_estimated.to_numpy(bool))[None]
        self.theta.search_by_logs()
        self.labels = [definition.name]
        self.frame = frame
        self.life_cycle = life_cycle
        self.scoring = Piece()
        self.component_names = [each.name for each in definition.components]
        self.preys = preys
        self.switches = switches[list(SWITCH_COLUMNS)]
        self._random_starts = switches["switch"][switches["random"] & is_estimated].tolist()
        self.scoring.hold("component", parts)
        step_years = np.equal.outer([year for year, _ in frame.times], frame.years).astype(float)
        self.register_buffer("step_years", tensor_of(step_years))
        self._structure = {"definition": to_plain(definition)}

    def data_parts(self) -> list[tuple[int, Data, slice]]:
        """The components that have observations: the position of each, and its cells."""
        found = []
        start = 0
        for number, part in enumerate(self.scoring.held("component")):
            if isinstance(part, Data):
                end = start + math.prod(part.shape)
                found.append((number, part, slice(start, end)))
                start = end
        return found

    def simulation(self, theta: dict[str, Tensor]) -> FinishedRun:
        """A switch outside its bounds counts as the bound."""
        inside = self._values(theta).clamp(self.theta.lower, self.theta.upper)
        by_name = {name.casefold(): value for name, value in zip(theta, inside.unbind(1), strict=True)}
        no_fish = [
            inside.new_zeros(len(inside), len(self.frame.areas), 2, len(ages), len(edges) - 1)
            for ages, edges in zip(self.frame.ages, self.frame.edges, strict=True)
        ]
        run = Simulation(Switches(by_name, inside), no_fish)
        for first in self.life_cycle.held("first"):
            add_fish = first.start(run)
            add_fish(life.BEFORE_START)
        stages = [process.start(run) for process in self.life_cycle.held("process")]
        for time in range(len(self.frame.times)):
            for stage in stages:
                stage(time)
        return FinishedRun(run)

    def _values(self, theta: dict[str, Tensor]) -> Tensor:
        return torch.stack(list(theta.values()), 1) if theta else self.theta.values

    def _compared(self, outcome: FinishedRun, number: int, part: Data, cells: slice) -> Compared:
        observed, counts = part.prepared(self.observed[:, cells], self.year_counts[:, number])
        return Compared(observed, part.modelled(outcome), counts)

    def compared(self, outcome: FinishedRun) -> dict[int, Compared]:
        """For each data component, by its position."""
        return {number: self._compared(outcome, number, part, cells) for number, part, cells in self.data_parts()}

    def scores(self, theta: dict[str, Tensor], outcome: FinishedRun) -> list[Tensor]:
        values = self._values(theta)
        compared = self.compared(outcome)
        excess = values - values.clamp(self.theta.lower, self.theta.upper)
        scores = []
        for number, part in enumerate(self.scoring.held("component")):
            if isinstance(part, Data):
                scores.append(part.score_by_time(*compared[number]).sum(1))
            elif isinstance(part, Penalty):
                scores.append(part.score(excess))
            else:
                scores.append(part.score(outcome))
        return scores

    def components(self, theta: dict[str, Tensor]) -> dict[str, Tensor]:
        return dict(zip(self.component_names, self.scores(theta, self.simulation(theta)), strict=True))

    def terms(self, theta: dict[str, Tensor]) -> Sequence[Density]:
        return [weight * score for weight, score in zip(self.weights.T, self.components(theta).values(), strict=True)]

    def observations(self, theta: dict[str, Tensor]) -> Sequence[Observed]:
        compared = self.compared(self.simulation(theta))
        every = torch.arange(self.observed.shape[1], device=self.observed.device)
        found = []
        for number, part, cells in self.data_parts():
            expected = part.expected(*compared[number])
            found.append(sampled(part, every[cells], expected, compared[number].modelled))
        return found

    def terms_so_far(self, theta: dict[str, Tensor], observed: Tensor, included: Tensor) -> Sequence[Density]:
        raise InputError("one-step residuals need a likelihood, which gadget lacks; see its plot of residuals")

    def age_tables(self) -> list[AgeTable]:
        return list(stock_tables(self))

    def derived(self, theta: dict[str, Tensor]) -> Mapping[str, Expression]:
        """Biomass is in kg at the start of each year's first step; the catch is that of all fleets."""
        outcome = self.simulation(theta)
        found = {}
        for name, values in self._series(outcome).items():
            # A series can be zero, as the catch is in a year without fishing.
            found[f"log_{name}"] = torch.where(values < ZERO, _LOG_OF_ZERO, values.clamp(min=ZERO).log())
        for name, score in zip(self.component_names, self.scores(theta, outcome), strict=True):
            found[f"score {name}"] = score
        found |= self._index_slopes(outcome)
        found["shortfall"] = outcome.takings.overconsumption().sum((1, 2))
        return found

    def _series(self, outcome: FinishedRun) -> dict[str, Tensor]:
        """Each [member, year]."""
        takings = outcome.takings
        first_steps = self.step_years.argmax(0)
        by_group = takings.present[:, first_steps, :, BIOMASS].sum(2)
        by_stock = {
            stock.name: by_group[..., self.preys.spans[number]].sum(2) for number, stock in enumerate(self.frame.stocks)
        }
        biomass = torch.stack(list(by_stock.values())).sum(0)

        fleets = range(len(self.frame.definition.fleets))
        caught = takings.fished(fleets, slice(None), capped=True) * takings.present[:, :, :, BIOMASS]
        catch = caught.sum((2, 3)) @ self.step_years

        recruitment = torch.zeros_like(catch)
        for time, numbers in outcome.run.recruits:
            recruitment = recruitment + numbers[:, None] * self.step_years[time]

        series = {"biomass": biomass, "harvest_rate": ratio(catch, biomass), "recruitment": recruitment, "catch": catch}
        if len(by_stock) > 1:
            series |= {f"biomass {name}": values for name, values in by_stock.items()}
        return series

    def _index_slopes(self, outcome: FinishedRun) -> dict[str, Tensor]:
        """The slope [member] of every index's line that estimates one."""
        found = {}
        for number, part, cells in self.data_parts():
            if not isinstance(part, IndexComponent) or part.slope is not None:
                continue
            slopes = part.regression(*self._compared(outcome, number, part, cells)).slope.flatten(1)
            names = [f"{part.name} {area} {label}" for area in part.labels["area"] for label in part.labels["label"]]
            if len(names) == 1:
                names = [part.name]
            for name, slope in zip(names, slopes.T, strict=True):
                found[f"slope {name}"] = slope
        return found

    def diagnostics(self, estimates: Estimates) -> list[Diagnostic]:
        text = "the stocks cannot supply all that fleets and predators ask for; see the quantity shortfall, in kg"
        return [Diagnostic(estimates.derived["shortfall"] > _SHORTFALL, text)]

    def headline(self, year: float) -> tuple[str | tuple[str, float], str | tuple[str, float]]:
        return ("biomass", year), ("harvest_rate", year)

    def observation_table(self) -> pd.DataFrame:
        """A cell's `age` is its number among those of its year."""
        tables = [pd.DataFrame({"fleet": [], "year": []})]
        for _, part, _ in self.data_parts():
            years = np.repeat([self.frame.times[time][0] for time in part.times], math.prod(part.shape[1:]))
            tables.append(pd.DataFrame({"fleet": part.name, "year": years}))
        table = pd.concat(tables, ignore_index=True).astype({"year": int})
        return table.assign(kind="index", age=table.groupby(["fleet", "year"]).cumcount())

    def year_noise_shape(self) -> tuple[int, ...]:
        return tuple(self.year_counts.shape[1:])

    def with_years_drawn(self, uniform: Tensor) -> Self:
        """Each component draws from its own years, and the landings stay."""
        counts = torch.ones_like(self.year_counts).repeat(len(uniform), 1, 1)
        for number, part, _ in self.data_parts():
            years = part.years.unique()
            picks = (uniform[:, number, : len(years)] * len(years)).long()
            ones = torch.ones_like(uniform[:, 0])
            counts[:, number] = torch.zeros_like(counts[:, number]).scatter_add(1, years[picks], ones)
        return self.replace({"year_counts": counts})

    def random_starts(self) -> list[str]:
        return self._random_starts

    def free_starts(self) -> int:
        """How many starts cost little more than one, because a small model's time goes to calling operators."""
        return min(max(_CELLS_FOR_FREE // self.frame.cells, 1), 12)

    def notes(self) -> list[str]:
        return [*self.frame.notes, *self.frame.row_use.notes()]

    def extra_numbers(self) -> int:
        return 25 * self.frame.cells

    @classmethod
    def restore(cls, structure: dict[str, Any], tensors: Mapping[str, Tensor]) -> Self:
        return cls(from_plain(structure["definition"]))
