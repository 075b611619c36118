"""What fleets and predators take. Each asks for a share ρ of a length group, and at most 95% of it goes."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchstock.errors import warn
from torchstock.gadget.files import functions
from torchstock.gadget.files.definition import Fleet, Part, Predation, Stock
from torchstock.gadget.model.frame import Frame, check_no_finer, middles, regrouping
from torchstock.gadget.model.simulation import BIOMASS, Piece, Process, Simulation, Step
from torchstock.gadget.model.suitability import Suitability
from torchstock.gadget.model.values import ZERO, Values, ratio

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
        self._present_by_step = eaten.present
        self.effort = torch.stack(eaten.effort, 1)
        self.suitable = eaten.suitable
        self.hunted = [torch.stack(each, 1) for each in eaten.hunted]

    @cached_property
    def present(self) -> Tensor:
        return torch.stack(self._present_by_step, 1)

    def _asked_by(self, fleets: list[int] | slice, steps: Tensor | slice) -> Tensor:
        effort = self.effort[:, steps][..., fleets]
        if self.suitable.shape[1] > 1:
            return effort @ self.suitable[:, steps][:, :, fleets]
        # One product for all steps is far cheaper than one for each.
        return (effort.flatten(1, 2) @ self.suitable[:, 0, fleets]).unflatten(1, effort.shape[1:3])

    def asked(self, steps: Tensor | slice = slice(None)) -> Tensor:
        """ρ [member, step, area, group] of all consumers together."""
        return sum((each[:, steps] for each in self.hunted), self._asked_by(slice(None), steps))

    def fished(self, fleets: Sequence[int], steps: Tensor | slice, capped: bool) -> Tensor:
        """These fleets' ρ [member, step, area, group]."""
        asked = self._asked_by(list(fleets), steps)
        return asked * self.granted(steps) if capped else asked

    def granted(self, steps: Tensor | slice = slice(None)) -> Tensor:
        """The share of what is asked that is given, [member, step, area, group]."""
        return CAP / self.asked(steps).clamp(min=CAP)

    def overconsumption(self) -> Tensor:
        """[member, step, area], in kg."""
        # Only the steps in which some member reaches the cap are worked out. The first is too, so that there is one.
        with torch.no_grad():
            is_plentiful = self.asked().amax((0, 2, 3)) <= CAP
            is_plentiful[0] = False
            (steps,) = torch.nonzero(~is_plentiful, as_tuple=True)
        present = torch.stack([self._present_by_step[time] for time in steps.tolist()], 1)
        excess = (self.asked(steps) - CAP).clamp(min=0)
        lacking = (present[:, :, :, BIOMASS] * excess).sum(3)
        return lacking.new_zeros(self.effort.shape[:3]).index_copy(1, steps, lacking)


class Preys:
    """The stocks and then the other foods: their `names`, the `edges` of their prey groups, and their `spans`."""

    def __init__(self, frame: Frame) -> None:
        foods = frame.definition.other_food
        self.frame = frame
        self.parts = [*frame.stocks, *foods]
        self.names = [part.name for part in self.parts]  # type: ignore[attr-defined]
        sizes = [len(edges) - 1 for edges in frame.edges] + [1] * len(foods)
        ends = np.cumsum([0, *sizes]).tolist()
        self.spans = [slice(*pair) for pair in pairwise(ends)]
        self.groups = ends[-1]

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
        self.suitability = suitability
        self.schedule = preys.frame.schedule(values, owner)  # type: ignore[arg-type]
        self.keep(grouping=preys.grouping(prey), epochs=self.schedule.epochs)

    def suitable(self, run: Simulation) -> Tensor:
        """S [member, step or 1, predator length, prey length]"""
        return _over_steps(self.suitability(run.switches), self.suitability.epochs)

    def numbers(self, run: Simulation) -> list[Tensor]:
        """The consumer's own numbers, each [member, step or 1, 1, 1]."""
        return [_over_steps(each, self.epochs) for each in self.schedule.columns(run.switches, 2)]


def _over_steps(table: Tensor, epochs: Tensor) -> Tensor:
    """[member, step or 1, ...] from [member, epoch, ...]."""
    return table if table.shape[1] == 1 else table[:, epochs]


def _at(by_step: Sequence[Tensor], time: int) -> Tensor:
    """From a tensor for each step, or a single one that holds for all."""
    return by_step[0] if len(by_step) == 1 else by_step[time]


class _Hunter(Piece):
    """A stock that eats."""

    gathering: Tensor
    lengths: Tensor
    temperature: Tensor
    months: Tensor
    epochs: Tensor

    def __init__(self, preys: Preys, stock: int, predation: Predation) -> None:
        super().__init__()
        frame = preys.frame
        edges = preys.frame.own_edges(stock, "growth_lengths")
        if len(predation.max_consumption) != 4 or not predation.suitability:
            raise predation.error("a predator needs a prey, and four numbers for its maximum consumption")
        self.stock = stock
        self.span = preys.spans[stock]
        self.schedule = frame.schedule([*predation.max_consumption, predation.half_feeding], predation)
        preference = {preys.find(name, predation): value for name, value in predation.preference.items()}
        meals = []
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
            months=frame.months[:, None, None],
            epochs=self.schedule.epochs,
        )

    def start(self, run: Simulation) -> Callable[[int, Tensor], Tensor]:
        """The function that gives its ρ [member, area, group], from the step and what is `Eaten.present`."""
        meals = self.held("meal")
        appeals = []
        energies = []
        powers = []
        for meal in meals:
            energy, power = meal.numbers(run)
            suitable = meal.suitable(run) * energy
            # (S E)^d. The clamp keeps its derivative finite where a prey is not suitable at all.
            appeals.append(torch.where(suitable > 0, suitable.clamp(min=1e-300) ** power, 0.0))
            energies.append(energy.expand(-1, -1, -1, suitable.shape[3]))
            powers.append(power.expand(-1, -1, -1, suitable.shape[3]))
        members = len(run.fish[self.stock])
        appeal = _joined(appeals).expand(members, -1, -1, -1)
        appeal_by_step = appeal.unbind(1)
        appeal_by_prey = appeal.mT.unbind(1)
        energy_by_step = _joined(energies).unbind(1)
        power_by_step = _joined(powers).unbind(1)
        grouping = torch.cat([meal.grouping for meal in meals], 1)
        ungrouping = grouping.T
        columns = self.schedule.columns(run.switches, 2)
        m0, m1, m2, m3, half_feeding = (_over_steps(each, self.epochs) for each in columns)
        warmth = torch.exp(m1 * self.temperature - m2 * self.temperature**3)
        max_consumption = (m0 * self.months * warmth * self.lengths**m3).unbind(1)
        half_fed = (half_feeding * self.months).unbind(1)

        def asked(time: int, present: Tensor) -> Tensor:
            numbers, by_group = present.unbind(2)
            biomass = torch.threshold(by_group @ grouping, ZERO, ZERO)
            preferred = torch.exp(_at(power_by_step, time) * biomass.log())  # B^d
            food = torch.bmm(preferred, _at(appeal_by_prey, time))
            # The feeding level is ψ = food / (food + H Δt).
            hunger = ratio(1.0, food + half_fed[time])
            run.feeding[self.stock] = (food * hunger, max_consumption[time])
            predators = numbers[..., self.span] @ self.gathering
            # Each prey gives its part of the food. Over its energy that is a weight, and over its biomass a share.
            demand = torch.bmm(predators * max_consumption[time] * hunger, _at(appeal_by_step, time))
            share = demand * preferred / (biomass * _at(energy_by_step, time))
            return share @ ungrouping

        return asked


def _joined(tables: Sequence[Tensor]) -> Tensor:
    """Along the last axis, with members and steps broadcast."""
    members = max(table.shape[0] for table in tables)
    steps = max(table.shape[1] for table in tables)
    return torch.cat([table.expand(members, steps, -1, -1) for table in tables], 3)


def _fleet_meals(preys: Preys, fleet: Fleet) -> list[_Meal]:
    """One for each of its preys, with the catchability as its number."""
    kind = fleet.kind.casefold()
    own = [preys.find(name, function) for name, function in fleet.suitability.items()]
    if kind not in functions.FLEETS or not own:
        raise fleet.error(f"{fleet.name} needs a prey, and a kind among {', '.join(functions.FLEETS)}")
    catchability = {preys.find(name, fleet): value for name, value in fleet.catchability.items()}
    if set(catchability) != (set(own) if kind == "effortfleet" else set()):
        raise fleet.error(f"an effortfleet, and no other, has a catchability for each prey, unlike {fleet.name}")
    # Where a suitability asks for the predator's length, a fleet's is the middle of its preys' range.
    shortest = min(preys.edges(prey)[0] for prey in own)
    longest = max(preys.edges(prey)[-1] for prey in own)
    length = np.array([(shortest + longest) / 2])
    meals = []
    for prey, function in zip(own, fleet.suitability.values(), strict=True):
        suitability = Suitability(preys.frame, function, middles(preys.edges(prey)), length)
        meals.append(_Meal(preys, prey, suitability, [catchability.get(prey, 1.0)], fleet))
    return meals


def _amounts(frame: Frame, parts: Sequence[Any]) -> Values:
    """[step, area, part], of fleets or of other foods."""
    formulas = np.array([frame.amounts(part) for part in parts], dtype=object)
    formulas = formulas.reshape(-1, len(frame.times), len(frame.areas))  # also where there is no part
    return frame.values(formulas.transpose(1, 2, 0), frame.definition)


class Consuming(Process):
    """A fleet's h is its amount over what it finds suitable, in weight or in numbers, or else its amount × Δt."""

    measures: Tensor
    """[2, fleet], 1 where the fleet's amount is in numbers, and where it is in biomass."""
    shares: Tensor
    kinds: Tensor

    def __init__(self, frame: Frame, preys: Preys) -> None:
        super().__init__()
        fleets = frame.definition.fleets
        meals = []
        self.spans = preys.spans[: len(frame.stocks)]
        self.groups = preys.groups
        self.owners: list[int] = []  # each meal's fleet
        for number, fleet in enumerate(fleets):
            own = _fleet_meals(preys, fleet)
            meals += own
            self.owners += [number] * len(own)
        self.hold("meal", meals)
        hunters = [
            _Hunter(preys, number, stock.predation) for number, stock in enumerate(frame.stocks) if stock.predation
        ]
        self.hold("hunter", hunters)
        self.multipliers = frame.values([fleet.multiplier for fleet in fleets], frame.definition)
        self.amounts = _amounts(frame, fleets)
        self.foods = _amounts(frame, frame.definition.other_food)
        kinds = np.array([fleet.kind.casefold() for fleet in fleets], dtype=str)
        measures = np.stack([kinds == "numberfleet", kinds == "totalfleet"]).astype(float)
        self.keep(measures=measures, shares=frame.shares)
        _warn_of_defects(frame, preys)

    def suitable(self, run: Simulation) -> Tensor:
        """S [member, step or 1, fleet, group], with an effort fleet's catchability."""
        fleet_count = self.measures.shape[1]
        if not fleet_count:
            return self.shares.new_zeros(1, 1, 0, self.groups)
        rows = [self.shares.new_zeros(1, 1, 1, self.groups)] * fleet_count
        for fleet, meal in zip(self.owners, self.held("meal"), strict=True):
            suitable = meal.suitable(run) @ meal.grouping.T
            (catchability,) = meal.numbers(run)
            rows[fleet] = rows[fleet] + suitable * catchability
        return torch.cat(torch.broadcast_tensors(*rows), 2)

    def _fleet_amounts(self, run: Simulation, by_effort: Tensor) -> Sequence[Tensor]:
        """For each step [member, area, fleet]. An effort is per year, so it is taken times Δt."""
        amounts = self.amounts(run.switches) * self.multipliers(run.switches)[:, None, None]
        return (amounts * torch.where(by_effort > 0, self.shares[:, None, None], 1.0)).unbind(1)

    def _other_food(self, run: Simulation, members: int) -> Sequence[Tensor]:
        """For each step [member, area, 2, food], with a biomass but no numbers. Empty if there is no other food."""
        biomass = self.foods(run.switches).expand(members, -1, -1, -1)
        if not biomass.shape[3]:
            return ()
        return torch.stack([torch.zeros_like(biomass), biomass], 3).unbind(1)

    def start(self, run: Simulation) -> Step:
        members = len(run.fish[0])
        by_effort = 1 - self.measures.sum(0)  # [fleet], 1 where its amount is neither numbers nor biomass
        amounts = self._fleet_amounts(run, by_effort)
        foods = self._other_food(run, members)
        suitable = self.suitable(run).expand(members, -1, -1, -1)
        hunters = [hunter.start(run) for hunter in self.held("hunter")]
        eaten = Eaten(suitable, [[] for _ in hunters])
        run.eaten = eaten
        taking = (-suitable).unbind(1)
        whole = suitable.new_ones(())
        # [member, numbers then biomass of each group, fleet]: one product gives each fleet what it finds, in its unit.
        finding = (suitable.mT[:, :, None] * self.measures[:, None]).flatten(2, 3).unbind(1)
        stock_sizes = [span.stop - span.start for span in self.spans]
        sizes = [*stock_sizes, self.groups - sum(stock_sizes)] if foods else stock_sizes  # the other foods come last

        def step(time: int) -> None:
            run.before.append(list(run.fish))
            preys = [fish.sum(3) for fish in run.fish]
            if foods:
                preys.append(foods[time])
            present = torch.cat(preys, 3)
            # A fleet that goes by effort finds 0, and so has its amount divided by 1.
            found = torch.baddbmm(by_effort, present.flatten(2), _at(finding, time))
            effort = ratio(amounts[time], found)
            left = torch.baddbmm(whole, effort, _at(taking, time))  # 1 − ρ
            for hunter, record in zip(hunters, eaten.hunted, strict=True):
                hunted = hunter(time, present)
                record.append(hunted)
                left = left - hunted
            eaten.present.append(present)
            eaten.effort.append(effort)
            run.uneaten = torch.threshold(left, 1 - CAP, 1 - CAP).split_with_sizes(sizes, 2)

        return step


def _feels_temperature(stock: Stock) -> bool:
    grows_by_weight = stock.growth is not None and stock.growth.function.casefold() in functions.GROWTH_BY_WEIGHT
    return stock.predation is not None or grows_by_weight


def _warn_of_defects(frame: Frame, preys: Preys) -> None:
    """Where Gadget 2.3.11 computes something else than its files say."""
    differs = "torchstock follows the files, so its results differ from Gadget's"
    for stock, edges in zip(frame.stocks, frame.edges, strict=True):
        given = np.array(stock.prey_lengths if stock.prey_lengths is not None else ())
        has_same_step = len(given) > 1 and np.allclose(np.diff(given), edges[1] - edges[0])
        if has_same_step and given[0] < edges[0] - 1e-9:
            warn(f"the preylengths of {stock.name} start below its own, so Gadget thins the wrong groups; {differs}")
    if any(map(_feels_temperature, frame.stocks)) and frame.temperature[:, 1:].any():
        warn(f"Gadget takes the temperature of every area but the first one step too early; {differs}")
    for food in frame.definition.other_food:
        is_there = frame.amounts(food, quiet=True) != 0
        has_been_there = np.maximum.accumulate(is_there)
        if (has_been_there & ~is_there).any():
            warn(f"{food.name} has an amount of 0 in some step, where Gadget keeps the one before; {differs}")
