"""Gadget as a torch module."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any, Self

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
from torchstock.errors import InputError, warn
from torchstock.fitting.at_age import AgeTable
from torchstock.fitting.capabilities import HasAgeTables, HasOneStepRules, HasOwnQuantities, ResamplesYears
from torchstock.fitting.model import Diagnostic, Observed
from torchstock.gadget.files.definition import COLUMNS, Definition, from_plain, to_plain
from torchstock.gadget.files.formulas import SWITCH
from torchstock.gadget.files.reading import SWITCH_COLUMNS
from torchstock.gadget.model import life
from torchstock.gadget.model.age_tables import stock_tables
from torchstock.gadget.model.components import KINDS, Data, FinishedRun, IndexComponent, Penalty, Understocking
from torchstock.gadget.model.consumption import Consuming, Preys
from torchstock.gadget.model.frame import Frame
from torchstock.gadget.model.growth import Growing
from torchstock.gadget.model.sampling import sampled
from torchstock.gadget.model.simulation import Piece, Process, Simulation
from torchstock.gadget.model.values import Switches

_SHORTFALL = 1.0  # kg
_CELLS_FOR_FREE = 350_000


def processes(frame: Frame, preys: Preys) -> list[Process]:
    """A step, in order. Each stage is done for all stocks before the next."""
    stocks = list(enumerate(frame.stocks))
    for stock in (stock for stock in frame.stocks if stock.maturation and not stock.growth):
        raise stock.error(f"fish mature as they grow, so {stock.name} needs growth; set doesgrow 1")
    return [
        *(life.Migrating(frame, number, stock.migration) for number, stock in stocks if stock.migration),
        Consuming(frame, preys),
        *(life.Dying(frame, number) for number, _ in stocks),
        *(Growing(frame, number, stock.growth) for number, stock in stocks if stock.growth),
        *(life.Spawn(frame, number, stock.spawning) for number, stock in stocks if stock.spawning),
        life.Arriving(),
        *(life.Adding(frame, number, stock.renewal, False) for number, stock in stocks if stock.renewal),
        life.Recording(),
        *(life.Moving(frame, number, stock.transition) for number, stock in stocks if stock.transition),
        *(life.Ageing(frame, number) for number, _ in stocks),
        life.Arriving(),
    ]


def _switches(frame: Frame) -> pd.DataFrame:
    """Those of the parameter file, and then any that the model uses and the file lacks."""
    table = frame.definition.switches
    path = table.attrs.get("path")
    if not {*SWITCH_COLUMNS} <= {*table}:
        raise InputError(f"the switches need the columns {', '.join(SWITCH_COLUMNS)}")
    names = table["switch"].astype(str).str.casefold()
    for wrong, problem in (
        (~names.str.fullmatch(SWITCH.pattern), "has a name of other signs than letters, digits, _ and ."),
        (names.duplicated(), "is listed twice"),
        (~table["value"].between(table["lower"], table["upper"]), "has a value outside its bounds"),
        (~table["optimise"].isin([0, 1]), "has another optimise flag than 0 or 1"),
    ):
        if wrong.any():
            line = wrong.idxmax()
            raise InputError(f"the switch {table['switch'][line]} {problem}; correct it", path, line if path else None)
    if unused := table["switch"][~names.isin(frame.switches)].tolist():
        frame.notes.append(f"The model does not use the switch(es) {', '.join(unused)}.")
    absent = [[name, x, -math.inf, math.inf, 0] for name, x in frame.switches.items() if name not in set(names)]
    if absent:
        warn(f"the parameters lack {', '.join(f'{x[0]} (held at {x[1]:g})' for x in absent)}; add them")
    rows = table[list(SWITCH_COLUMNS)].assign(used=names.isin(frame.switches)).to_numpy().tolist()
    return pd.DataFrame([*rows, *([*row, True] for row in absent)], columns=[*SWITCH_COLUMNS, "used"])


class Gadget(HasAgeTables, HasOneStepRules, HasOwnQuantities, ResamplesYears, HasComponents, family="gadget"):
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

    def __init__(self, definition: Definition) -> None:
        if not isinstance(definition, Definition):
            raise InputError("Gadget takes a Definition, as from read_gadget(folder)")
        frame = Frame(definition)
        preys, life_cycle = Preys(frame), Piece()
        life_cycle.hold("first", [life.Adding(frame, n, x.initial, True) for n, x in enumerate(frame.stocks)])
        life_cycle.hold("process", processes(frame, preys))
        switches, parts = _switches(frame), list[Piece]()
        for each in definition.components:
            if (kind := each.kind.casefold()) not in COLUMNS:
                raise each.error(f"the type {kind} is not supported; choose from {', '.join(COLUMNS)}")
            special = (
                Understocking(each)
                if kind == "understocking"
                else Penalty(each, list(switches["switch"]))
                if kind == "penalty"
                else None
            )
            parts.append(special or KINDS[kind](frame, preys, each))
        tables = [part.table.ravel() for part in parts if isinstance(part, Data)]
        data = {
            "observed": np.concatenate([np.zeros(0), *tables]),
            "weights": np.array([each.weight for each in definition.components], dtype=float),
            "year_counts": np.ones((len(parts), len(frame.years))),
        }
        advice = "narrow its bounds, or set its optimise flag to 0"
        parameters = {x.switch: Parameter(x.value, x.lower, x.upper, advice=advice) for x in switches.itertuples()}
        super().__init__(parameters, None, {name: tensor_of(x)[None] for name, x in data.items()}, frame.years)
        self.theta.fixed = tensor_of(~(switches["optimise"].astype(bool) & switches["used"]).to_numpy(bool))[None]
        self.theta.search_by_logs()
        self.labels, self.frame, self.life_cycle, self.scoring = [definition.name], frame, life_cycle, Piece()
        self.component_names, self.preys = [each.name for each in definition.components], preys
        self.switches = switches[list(SWITCH_COLUMNS)]
        self.scoring.hold("component", parts)
        self.register_buffer("step_years", tensor_of(1.0 * np.equal.outer([x for x, _ in frame.times], frame.years)))
        self._structure = {"definition": to_plain(definition)}

    def data_parts(self) -> list[tuple[int, Data, slice]]:
        """The components that have observations: the position of each, and its cells."""
        found, end = [], 0
        for number, part in enumerate(self.scoring.held("component")):
            if isinstance(part, Data):
                found.append((number, part, slice(end, end := end + math.prod(part.shape))))
        return found

    def simulation(self, theta: dict[str, Tensor]) -> FinishedRun:
        """A switch outside its bounds counts as the bound."""
        inside = self._values(theta).clamp(self.theta.lower, self.theta.upper)
        switches = Switches(dict(zip(map(str.casefold, theta), inside.unbind(1), strict=True)), inside)
        shapes = [(len(ages), len(edges) - 1) for ages, edges in zip(self.frame.ages, self.frame.edges, strict=True)]
        run = Simulation(switches, [inside.new_zeros(len(inside), len(self.frame.areas), 2, *x) for x in shapes])
        for first in self.life_cycle.held("first"):
            first.start(run)(-1)
        stages = [process.start(run) for process in self.life_cycle.held("process")]
        for time in range(len(self.frame.times)):
            for stage in stages:
                stage(time)
        return FinishedRun(run)

    def _values(self, theta: dict[str, Tensor]) -> Tensor:
        return torch.stack(list(theta.values()), 1) if theta else self.theta.values

    def compared(self, outcome: FinishedRun) -> dict[int, tuple[Tensor, Tensor, Tensor]]:
        """By position, each data component's observed and modelled values, and its counts."""
        found = {}
        for number, part, cells in self.data_parts():
            observed, counts = part.prepared(self.observed[:, cells], self.year_counts[:, number])
            found[number] = observed, part.modelled(outcome), counts
        return found

    def scores(self, theta: dict[str, Tensor], outcome: FinishedRun) -> list[Tensor]:
        values, compared = self._values(theta), self.compared(outcome)
        excess = values - values.clamp(self.theta.lower, self.theta.upper)
        return [
            part.score_by_time(*compared[number]).sum(1)
            if isinstance(part, Data)
            else part.score(excess if isinstance(part, Penalty) else outcome)
            for number, part in enumerate(self.scoring.held("component"))
        ]

    def components(self, theta: dict[str, Tensor]) -> dict[str, Tensor]:
        return dict(zip(self.component_names, self.scores(theta, self.simulation(theta)), strict=True))

    def terms(self, theta: dict[str, Tensor]) -> Sequence[Density]:
        return [weight * score for weight, score in zip(self.weights.T, self.components(theta).values(), strict=True)]

    def observations(self, theta: dict[str, Tensor]) -> Sequence[Observed]:
        compared, every = (
            self.compared(self.simulation(theta)),
            torch.arange(self.observed.shape[1], device=self.observed.device),
        )
        return [sampled(x, every[cells], x.expected(*compared[n]), compared[n][1]) for n, x, cells in self.data_parts()]

    def terms_so_far(self, theta: dict[str, Tensor], observed: Tensor, included: Tensor) -> Sequence[Density]:
        raise InputError("one-step residuals need a likelihood, which gadget lacks; see its plot of residuals")

    def age_tables(self) -> list[AgeTable]:
        return list(stock_tables(self))

    def derived(self, theta: dict[str, Tensor]) -> Mapping[str, Expression]:
        """Biomass is in kg at the start of each year's first step; the catch is that of all fleets."""
        outcome, years = self.simulation(theta), self.step_years
        takings, firsts = outcome.takings, years.argmax(0)
        biomass = takings.present[:, firsts, :, 1].sum(2)
        stocks = {
            x.name: biomass[..., span].sum(2) for x, span in zip(self.frame.stocks, self.preys.spans, strict=False)
        }
        fleets = range(len(self.frame.definition.fleets))
        caught = (takings.fished(fleets, slice(None), True) * takings.present[:, :, :, 1]).sum((2, 3))
        born = sum((numbers[:, None] * years[time] for time, numbers in outcome.run.recruits), 0 * caught @ years)
        total = torch.stack(list(stocks.values())).sum(0)
        found = {"biomass": total, "harvest_rate": caught @ years / total, "recruitment": born, "catch": caught @ years}
        found |= {f"biomass {name}": each for name, each in stocks.items() if len(stocks) > 1}
        found = {f"log_{name}": each.clamp(min=1e-30).log() for name, each in found.items()}
        found |= {f"score {x}": y for x, y in zip(self.component_names, self.scores(theta, outcome), strict=True)}
        for number, part, cells in self.data_parts():
            if isinstance(part, IndexComponent) and part.slope is None:
                observed, counts = part.prepared(self.observed[:, cells], self.year_counts[:, number])
                slopes = part.regression(observed, part.modelled(outcome), counts)[1].flatten(1)
                names = [
                    f"{part.name} {area} {label}" for area in part.labels["area"] for label in part.labels["label"]
                ]
                found |= {
                    f"slope {x}": y for x, y in zip([part.name] if len(names) == 1 else names, slopes.T, strict=True)
                }
        return found | {"shortfall": takings.overconsumption().sum((1, 2))}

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
            drawn = years[(uniform[:, number, : len(years)] * len(years)).long()]
            counts[:, number] = torch.zeros_like(counts[:, number]).scatter_add(
                1, drawn, torch.ones_like(uniform[:, 0])
            )
        return self.replace({"year_counts": counts})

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
