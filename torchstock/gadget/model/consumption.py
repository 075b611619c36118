"""What fleets and predators take. Each asks for a share ρ of a length group, and at most 95% of it goes."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from torchstock.errors import warn
from torchstock.gadget.files import functions
from torchstock.gadget.files.definition import Part, Predation
from torchstock.gadget.model.frame import Frame, check_no_finer, middles, regrouping
from torchstock.gadget.model.simulation import Piece, Process, Simulation, Step
from torchstock.gadget.model.suitability import Suitability
from torchstock.gadget.model.values import ZERO, ratio

CAP = 0.95


@dataclass
class Eaten:
    """Over the length groups of all preys, end to end, each on the stock's own grid.

    Attributes:
        present: N0 and N0 W0 [member, area, 2, group], by step.
        effort: h [member, area, fleet], by step.
        suitable: S [member, step or 1, fleet, group].
        hunted: for each predator, its ρ [member, area, group], by step.
    """

    suitable: Tensor
    hunted: list[list[Tensor]]
    present: list[Tensor] = field(default_factory=list)
    effort: list[Tensor] = field(default_factory=list)


class Takings:
    """The same with the steps as axis 1, and what follows from it."""

    def __init__(self, eaten: Eaten) -> None:
        self.present, self.effort = torch.stack(eaten.present, 1), torch.stack(eaten.effort, 1)
        self.suitable, self.hunted = eaten.suitable, [torch.stack(each, 1) for each in eaten.hunted]
        self.asked = sum(self.hunted, self.effort @ self.suitable)

    def fished(self, fleets: Sequence[int], steps: Tensor | slice, capped: bool) -> Tensor:
        """These fleets' ρ [member, step, area, group]."""
        suitable = self.suitable if self.suitable.shape[1] == 1 else self.suitable[:, steps]
        asked = self.effort[:, steps][..., list(fleets)] @ suitable[:, :, list(fleets)]
        return asked * self.granted(steps) if capped else asked

    def granted(self, steps: Tensor | slice = slice(None)) -> Tensor:
        return CAP / self.asked[:, steps].clamp(min=CAP)

    def overconsumption(self) -> Tensor:
        """[member, step, area], in kg."""
        return (self.present[:, :, :, 1] * (self.asked - CAP).clamp(min=0)).sum(3)


class Preys:
    """The stocks and then the other foods: their `names`, the `edges` of their prey groups, and their `spans`."""

    def __init__(self, frame: Frame) -> None:
        foods, self.frame = frame.definition.other_food, frame
        self.parts = [*frame.stocks, *foods]
        self.names = [part.name for part in self.parts]  # type: ignore[attr-defined]
        ends = np.cumsum([0, *(len(edges) - 1 for edges in frame.edges), *[1] * len(foods)]).tolist()
        self.spans, self.groups = [slice(*pair) for pair in pairwise(ends)], ends[-1]

    def edges(self, prey: int) -> np.ndarray:
        if prey < len(self.frame.stocks):
            return self.frame.own_edges(prey, "prey_lengths")
        return np.array(self.frame.definition.other_food[prey - len(self.frame.stocks)].lengths, dtype=float)

    def grouping(self, prey: int) -> np.ndarray:
        """[group of all preys, prey group of this one]"""
        edges = self.edges(prey)
        own = self.frame.edges[prey] if prey < len(self.frame.stocks) else edges
        check_no_finer(own, edges, self.parts[prey], f"the preylengths of {self.names[prey]}")
        matrix = np.zeros((self.groups, len(edges) - 1))
        matrix[self.spans[prey]] = regrouping(own, edges)
        return matrix

    def find(self, name: str, owner: Part) -> int:
        return self.frame.find(name, self.names, owner, "prey")


class _Meal(Piece):
    """One consumer's one prey. The `schedule` holds the consumer's own numbers for it."""

    grouping: Tensor
    epochs: Tensor

    def __init__(
        self, preys: Preys, prey: int, suitability: Suitability, values: Sequence[object], owner: Part
    ) -> None:
        super().__init__()
        self.suitability, self.schedule = suitability, preys.frame.schedule(values, owner)  # type: ignore[arg-type]
        self.keep(grouping=preys.grouping(prey), epochs=self.schedule.epochs)


def _over_steps(table: Tensor, epochs: Tensor) -> Tensor:
    """[member, step or 1, ...] from [member, epoch, ...]."""
    return table if table.shape[1] == 1 else table[:, epochs]


class _Hunter(Piece):
    """A stock that eats."""

    gathering: Tensor
    lengths: Tensor
    temperature: Tensor

    def __init__(self, preys: Preys, stock: int, predation: Predation) -> None:
        super().__init__()
        frame, edges = preys.frame, preys.frame.own_edges(stock, "growth_lengths")
        if len(predation.max_consumption) != 4 or not predation.suitability:
            raise predation.error("a predator needs a prey, and four numbers for its maximum consumption")
        self.stock, self.span, self.months = stock, preys.spans[stock], frame.months.tolist()
        self.schedule = frame.schedule([*predation.max_consumption, predation.half_feeding], predation)
        preference, meals = {preys.find(name, predation): x for name, x in predation.preference.items()}, []
        for name, function in predation.suitability.items():
            prey = preys.find(name, function)
            suitability = Suitability(frame, function, middles(preys.edges(prey)), middles(edges))
            values = [preys.parts[prey].energy, preference.get(prey, 1.0)]  # type: ignore[attr-defined]
            meals.append(_Meal(preys, prey, suitability, values, predation))
        self.hold("meal", meals)
        self.keep(
            gathering=regrouping(frame.edges[stock], edges),
            lengths=middles(edges),
            temperature=frame.temperature[..., None],
        )

    def start(self, run: Simulation) -> Callable[[int, Tensor], Tensor]:
        meals = self.held("meal")
        appeal, energies, powers = [], [], []
        for meal in meals:
            energy, power = (_over_steps(each, meal.epochs) for each in meal.schedule.columns(run.switches, 2))
            suitable = _over_steps(meal.suitability(run.switches), meal.suitability.epochs) * energy
            appeal.append(torch.where(suitable > 0, suitable.clamp(min=1e-300) ** power, 0.0))
            energies.append(energy.expand(-1, -1, -1, suitable.shape[3]))
            powers.append(power.expand(-1, -1, -1, suitable.shape[3]))
        tables = [_joined(each).unbind(1) for each in (appeal, energies, powers)]
        grouping = torch.cat([meal.grouping for meal in meals], 1)
        m0, m1, m2, m3, half = (self.schedule.by_step(each) for each in self.schedule.columns(run.switches, 2))

        def asked(time: int, present: Tensor) -> Tensor:
            attraction, energy, power = (each[time % len(each)] for each in tables)
            biomass, heat, months = (
                (present[:, :, 1] @ grouping).clamp(min=ZERO),
                self.temperature[time],
                self.months[time],
            )
            food = biomass**power @ attraction.mT
            most = m0[time] * months * torch.exp(m1[time] * heat - m2[time] * heat**3) * self.lengths ** m3[time]
            hunger = ratio(1.0, food + half[time] * months)
            run.feeding[self.stock] = food * hunger, most
            predators = present[:, :, 0, self.span] @ self.gathering
            return ((predators * most * hunger) @ attraction * biomass ** (power - 1) / energy) @ grouping.T

        return asked


def _joined(tables: Sequence[Tensor]) -> Tensor:
    """Along the last axis, with members and steps broadcast."""
    members, steps = (max(table.shape[axis] for table in tables) for axis in (0, 1))
    return torch.cat([table.expand(members, steps, -1, -1) for table in tables], 3)


class Consuming(Process):
    """A fleet's h is its amount over what it finds suitable, in weight or in numbers, or else its amount × Δt."""

    measures: Tensor
    shares: Tensor
    kinds: Tensor

    def __init__(self, frame: Frame, preys: Preys) -> None:
        super().__init__()
        fleets, meals = frame.definition.fleets, []
        self.spans, self.groups, self.owners = preys.spans[: len(frame.stocks)], preys.groups, []
        for number, fleet in enumerate(fleets):
            own = [preys.find(name, function) for name, function in fleet.suitability.items()]
            if fleet.kind.casefold() not in functions.FLEETS or not own:
                raise fleet.error(f"{fleet.name} needs a prey, and a kind among {', '.join(functions.FLEETS)}")
            catchability = {preys.find(name, fleet): x for name, x in fleet.catchability.items()}
            if set(catchability) != (set(own) if fleet.kind.casefold() == "effortfleet" else set()):
                raise fleet.error(
                    f"an effortfleet, and no other, has a catchability for each prey, unlike {fleet.name}"
                )
            middle = (min(preys.edges(prey)[0] for prey in own) + max(preys.edges(prey)[-1] for prey in own)) / 2
            for prey, function in zip(own, fleet.suitability.values(), strict=True):
                suitability = Suitability(frame, function, middles(preys.edges(prey)), np.array([middle]))
                meals.append(_Meal(preys, prey, suitability, [catchability.get(prey, 1.0)], fleet))
                self.owners.append(number)
        self.hold("meal", meals)
        self.hold("hunter", [_Hunter(preys, n, x.predation) for n, x in enumerate(frame.stocks) if x.predation])
        self.multipliers = frame.values([fleet.multiplier for fleet in fleets], frame.definition)
        self.amounts, self.foods = (
            frame.values(
                np.array([frame.amounts(x) for x in parts], dtype=object)
                .reshape(-1, *frame.temperature.shape)
                .transpose(1, 2, 0),
                frame.definition,
            )
            for parts in (fleets, frame.definition.other_food)
        )
        kinds = np.array([fleet.kind.casefold() for fleet in fleets], dtype=str)
        self.keep(measures=1.0 * np.stack([kinds == "numberfleet", kinds == "totalfleet"]), shares=frame.shares)
        _warn_of_defects(frame, preys)

    def suitable(self, run: Simulation) -> Tensor:
        """S [member, step or 1, fleet, group], with an effort fleet's catchability."""
        rows = [self.shares.new_zeros(1, 1, 1, self.groups)] * self.measures.shape[1]
        for fleet, meal in zip(self.owners, self.held("meal"), strict=True):
            own = _over_steps(meal.suitability(run.switches), meal.suitability.epochs) @ meal.grouping.T
            rows[fleet] = rows[fleet] + own * _over_steps(meal.schedule.columns(run.switches, 2)[0], meal.epochs)
        return torch.cat(torch.broadcast_tensors(*rows), 2) if rows else self.shares.new_zeros(1, 1, 0, self.groups)

    def start(self, run: Simulation) -> Step:
        members, by_effort = len(run.fish[0]), 1 - self.measures.sum(0)
        amounts = self.amounts(run.switches) * self.multipliers(run.switches)[:, None, None]
        amounts = (amounts * torch.where(by_effort > 0, self.shares[:, None, None], 1.0)).unbind(1)
        foods = self.foods(run.switches).expand(members, -1, -1, -1)
        foods = torch.stack([0 * foods, foods], 3).unbind(1) if foods.shape[3] else None
        suitable, hunters = self.suitable(run).expand(members, -1, -1, -1), [x.start(run) for x in self.held("hunter")]
        eaten = run.eaten = Eaten(suitable, [[] for _ in hunters])
        taking = suitable.unbind(1)
        finding = (suitable.mT[:, :, None] * self.measures[:, None]).flatten(2, 3).unbind(1)
        sizes = [span.stop - span.start for span in self.spans]

        def step(time: int) -> None:
            run.before.append(list(run.fish))
            present = torch.cat([*(fish.sum(3) for fish in run.fish), *([foods[time]] if foods else [])], 3)
            effort = ratio(amounts[time], present.flatten(2) @ finding[time % len(finding)] + by_effort)
            asked = effort @ taking[time % len(taking)]
            for hunter, record in zip(hunters, eaten.hunted, strict=True):
                record.append(hunter(time, present))
                asked = asked + record[-1]
            eaten.present.append(present)
            eaten.effort.append(effort)
            left = (1 - asked.clamp(max=CAP))[:, :, None, None].split([*sizes, self.groups - sum(sizes)], 4)
            run.fish[:] = [fish * share for fish, share in zip(run.fish, left, strict=False)]

        return step


def _warn_of_defects(frame: Frame, preys: Preys) -> None:
    """Where Gadget 2.3.11 computes something else than its files say."""
    differs = "torchstock follows the files, so its results differ from Gadget's"
    for stock, edges in zip(frame.stocks, frame.edges, strict=True):
        given = np.array(stock.prey_lengths if stock.prey_lengths is not None else ())
        if len(given) > 1 and np.allclose(np.diff(given), edges[1] - edges[0]) and given[0] < edges[0] - 1e-9:
            warn(f"the preylengths of {stock.name} start below its own, so Gadget thins the wrong groups; {differs}")
    heated = any(x.predation or (x.growth and x.growth.function.casefold() != "lengthvbsimple") for x in frame.stocks)
    if heated and frame.temperature[:, 1:].any():
        warn(f"Gadget takes the temperature of every area but the first one step too early; {differs}")
    for food in frame.definition.other_food:
        fed = frame.amounts(food, quiet=True) != 0
        if (np.maximum.accumulate(fed) & ~fed).any():
            warn(f"{food.name} has an amount of 0 in some step, where Gadget keeps the one before; {differs}")
