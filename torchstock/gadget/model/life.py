"""The processes other than consumption and growth."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchstock.gadget.files import functions
from torchstock.gadget.files.definition import Arrivals, Function, Migration, Spawning, Transition
from torchstock.gadget.model.flows import alive
from torchstock.gadget.model.frame import Frame, grid, middles
from torchstock.gadget.model.simulation import (
    BIOMASS,
    NUMBERS,
    Process,
    Route,
    Sender,
    Simulation,
    Step,
    normal_lengths,
    receivers,
)
from torchstock.gadget.model.values import ratio

_UNIT = 10_000  # fish
BEFORE_START = -1
"""The step at which the first fish are added."""


class Adding(Process):
    """The first fish, at the step `BEFORE_START`, or renewal."""

    lengths: Tensor
    reference: Tensor
    cells: Tensor

    def __init__(self, frame: Frame, stock: int, arrivals: Arrivals, first: bool) -> None:
        super().__init__()
        own = frame.stocks[stock]
        ages = frame.ages[stock]
        self.by_power = "condition" not in arrivals.rows
        weight_columns = ["alpha", "beta"] if self.by_power else ["condition"]
        columns = ["number", "mean", "sd", *weight_columns]
        needed = columns if first else [*columns, "year", "step"]
        if not set(needed) <= set(arrivals.rows):
            raise arrivals.error(f"new fish need the columns {', '.join(columns)}, and later ones a year and a step")
        rows = frame.indexed(arrivals.rows, arrivals, {"area": own.areas, "age": ages}, adds_up=not first)
        if first:
            rows = rows.assign(time=BEFORE_START).drop_duplicates(["area", "age"], keep="last")
        edges = grid(arrivals.lengths or own.lengths, arrivals)
        self.values = frame.values(rows[columns], arrivals)
        self.route = Route(frame, ages, edges, stock)
        self.times, times = np.unique(rows["time"], return_inverse=True)
        areas = np.array([frame.areas.index(area) for area in own.areas])[rows["area"]]
        self.shape = (len(self.times), len(frame.areas), len(ages))
        reference = middles(edges) if self.by_power else frame.reference_weight(own, middles(edges))
        self.keep(
            lengths=middles(edges),
            reference=reference,
            cells=np.ravel_multi_index((times, areas, rows["age"]), self.shape),
        )

    def start(self, run: Simulation) -> Step:
        number, mean, sd, factor, *power = self.values(run.switches)[..., None].unbind(2)
        numbers = _UNIT * number.clamp(min=0) * normal_lengths(self.lengths, mean, sd)
        # The factor is α of α l^β, or the condition on the reference weight.
        weight_shape = self.lengths ** power[0] if self.by_power else self.reference
        by_row = torch.stack([numbers, numbers * factor * weight_shape], 2)
        by_cell = by_row.new_zeros(len(by_row), int(np.prod(self.shape)), *by_row.shape[2:])
        by_cell = by_cell.index_add(1, self.cells, by_row)
        # [member, time, area, 2, age, length]
        fish = self.route(by_cell.unflatten(1, self.shape).transpose(3, 4))
        added = dict(zip(self.times.tolist(), fish.unbind(1), strict=True))
        totals = fish.select(3, NUMBERS).sum((2, 3, 4)).unbind(1)
        run.recruits += [(time, total) for time, total in zip(added, totals, strict=True) if time != BEFORE_START]

        def step(time: int) -> None:
            if time in added:
                run.fish[self.route.stock] = run.fish[self.route.stock] + added[time]

        return step


class Migrating(Process):
    """`embedding` [the model's area, the stock's area] places the stock's matrices among all areas."""

    embedding: Tensor

    def __init__(self, frame: Frame, stock: int, migration: Migration) -> None:
        super().__init__()
        areas = frame.stocks[stock].areas
        names = list(migration.matrices)
        square = (len(areas), len(areas))
        if not names or any(np.shape(matrix) != square for matrix in migration.matrices.values()):
            raise migration.error("migration needs matrices with a row and a column for each of the stock's areas")
        # A name that is unknown is refused even in a row outside the model's time.
        for name in set(migration.steps["matrix"]):
            frame.find(name, names, migration, "migration matrix")
        rows = frame.indexed(migration.steps, migration, {})
        matrices = [frame.find(name, names, migration, "migration matrix") for name in rows["matrix"]]
        self.stock = stock
        self.chosen = dict(zip(rows["time"].tolist(), matrices, strict=True))
        self.values = frame.values(list(migration.matrices.values()), migration)
        self.keep(embedding=np.equal.outer(frame.areas, areas).astype(float))

    def start(self, run: Simulation) -> Step:
        shares = self.values(run.switches).clamp(0, 1)
        # The shares from each origin are made to sum to 1, so that no fish are lost.
        shares = ratio(shares, shares.sum(2, keepdim=True))
        matrices = (self.embedding @ shares @ self.embedding.T).unbind(1)

        def step(time: int) -> None:
            if time in self.chosen:
                fish = run.fish[self.stock]
                run.fish[self.stock] = (matrices[self.chosen[time]] @ fish.flatten(2)).view_as(fish)

        return step


class Dying(Process):
    """Natural mortality. The dead and the eaten are taken away here or, if the stock grows, in one pass with that."""

    def __init__(self, frame: Frame, stock: int) -> None:
        super().__init__()
        own = frame.stocks[stock]
        if len(own.natural_mortality) != len(frame.ages[stock]):
            raise own.error(f"{own.name} has {len(own.natural_mortality)} natural mortalities; give one for each age")
        self.stock = stock
        self.grows = own.growth is not None
        self.schedule = frame.schedule(own.natural_mortality, own, by_length=True)

    def start(self, run: Simulation) -> Step:
        members, areas = run.fish[self.stock].shape[:2]
        mortality = self.schedule(run.switches).clamp(min=0)
        by_age = torch.exp(-mortality * self.schedule.share[:, None])
        surviving = self.schedule.by_step(by_age[:, :, None].expand(members, -1, areas, -1).contiguous())

        def step(time: int) -> None:
            run.surviving[self.stock] = surviving[time]
            if not self.grows:
                run.fish[self.stock] = alive(run.fish[self.stock], run.uneaten[self.stock], surviving[time])

        return step


def _of_length(name: str, lengths: Tensor, a: Tensor, b: Tensor | float = 0.0) -> Tensor:
    if name == "exponential":
        return torch.sigmoid(-a * (lengths - b))
    if name == "straightline":
        return a * lengths + b
    return a * torch.ones_like(lengths)


def _recruits(name: str, spawners: Tensor, r0: Tensor, r1: Tensor | float = 0.0) -> Tensor:
    if name == "hockeystick":
        return _UNIT * r0 * (spawners / r1).clamp(max=1)
    if name == "bevertonholt":
        return r0 * spawners / (r1 + spawners)
    return r0 * spawners * torch.exp(-r1 * spawners)  # Ricker's, which is simplessb at r1 = 0


class Spawn(Process):
    """The spawners' losses, and their recruits, which arrive in the same step."""

    lengths: Tensor
    areas: Tensor
    recruit_lengths: Tensor

    def __init__(self, frame: Frame, stock: int, spawning: Spawning) -> None:
        super().__init__()
        parts: list[Function] = [spawning.proportion, spawning.mortality, spawning.weight_loss]
        self.stock = stock
        self.names = [frame.checked(part, functions.SPAWNING) for part in parts]
        years = spawning.years
        self.active = [step in spawning.steps and years[0] <= year <= years[1] for year, step in frame.times]
        self.hold("function", [frame.schedule(each.parameters, each) for each in parts])
        self.keep(lengths=middles(frame.edges[stock]), areas=frame.lives_in(spawning.areas)[:, None, None])
        self.curve = ""
        if spawning.into:
            if spawning.recruitment is None or len(spawning.recruits) != 4:
                raise spawning.error("spawning into a stock needs a recruitment function, and four stock parameters")
            young = receivers(frame, spawning.into, spawning)
            self.curve = frame.checked(spawning.recruitment, functions.RECRUITMENT)
            edges = grid([young.shortest, young.longest, young.finest_step], spawning)
            self.schedule = frame.schedule([*spawning.recruits, *spawning.recruitment.parameters], spawning)
            self.sender = Sender(frame, spawning.into, np.array([young.youngest]), edges, spawning)
            self.keep(recruit_lengths=middles(edges))

    def _recruiting(self, run: Simulation) -> Callable[[int, Tensor], None]:
        """The function that sends off a step's recruits, given the spawners' biomass [member, area]."""
        mean, sd, alpha, beta, *curve = self.schedule.columns(run.switches)
        by_length = normal_lengths(self.recruit_lengths, mean, sd)
        send = self.sender.start(run)
        # The numbers and the biomass that a single recruit adds to each length.
        one_recruit = torch.stack([by_length, by_length * alpha * self.recruit_lengths**beta], 2)
        one_by_step = self.schedule.by_step(one_recruit)
        curve_by_step = list(zip(*map(self.schedule.by_step, curve), strict=True))

        def recruit(time: int, spawners: Tensor) -> None:
            born = _recruits(self.curve, spawners, *curve_by_step[time])
            run.recruits.append((time, born.sum(1)))
            send(born[:, :, None, None, None] * one_by_step[time][:, None, :, None])

        return recruit

    def start(self, run: Simulation) -> Step:
        share, mortality, weight_loss = (
            schedule.by_step(_of_length(name, self.lengths, *schedule.columns(run.switches, 3)))
            for name, schedule in zip(self.names, self.held("function"), strict=True)
        )
        recruit = self._recruiting(run) if self.curve else None

        def step(time: int) -> None:
            if not self.active[time]:
                return
            fish = run.fish[self.stock]
            spawning = share[time].clamp(0, 1) * self.areas
            numbers_kept = spawning * torch.exp(-mortality[time])
            biomass_kept = numbers_kept * (1 - weight_loss[time].clamp(0, 1))
            kept = torch.stack(torch.broadcast_tensors(numbers_kept, biomass_kept), 2)
            run.fish[self.stock] = fish * (1 - spawning[:, :, None] + kept)
            if recruit is not None:
                recruit(time, (fish[:, :, BIOMASS] * spawning).sum((2, 3)))

        return step


class Moving(Process):
    """The oldest age is set aside for other stocks."""

    leaves: Tensor

    def __init__(self, frame: Frame, stock: int, transition: Transition) -> None:
        super().__init__()
        ages = frame.ages[stock]
        edges = frame.edges[stock]
        self.stock = stock
        self.active = [step == transition.step for _, step in frame.times]
        # Fish that move at the end of the year miss the ageing, so they are aged on the way.
        at_year_end = transition.step == len(frame.definition.months)
        new_ages = ages + 1 if at_year_end else ages
        self.sender = Sender(frame, transition.into, new_ages, edges, transition)
        shortest = receivers(frame, transition.into, transition).shortest
        is_oldest = ages == ages[-1]
        is_long_enough = edges[1:] > shortest + 1e-9
        self.keep(leaves=np.outer(is_oldest, is_long_enough).astype(float))
        for name in transition.into:
            if new_ages[-1] not in frame.ages[frame.stock(name, transition)]:
                origin = frame.stocks[stock].name
                frame.notes.append(f"The fish that move from {origin} are lost: {name} has no age {new_ages[-1]}.")

    def start(self, run: Simulation) -> Step:
        send = self.sender.start(run)
        stays = 1 - self.leaves

        def step(time: int) -> None:
            if self.active[time]:
                send(run.fish[self.stock] * self.leaves)
                run.fish[self.stock] = run.fish[self.stock] * stays

        return step


class Ageing(Process):
    next_ages: Tensor

    def __init__(self, frame: Frame, stock: int) -> None:
        super().__init__()
        self.stock = stock
        self.active = frame.closing
        ages = len(frame.ages[stock])
        self.keep(next_ages=np.minimum(np.arange(ages) + 1, ages - 1)[:, None])  # the oldest is a plus group

    def start(self, run: Simulation) -> Step:
        def step(time: int) -> None:
            if self.active[time]:
                fish = run.fish[self.stock]
                run.fish[self.stock] = torch.zeros_like(fish).scatter_add_(3, self.next_ages.expand_as(fish), fish)

        return step


class Arriving(Process):
    """The fish that were set aside join their stocks."""

    def start(self, run: Simulation) -> Step:
        def step(time: int) -> None:
            while run.arriving:
                stock, fish = run.arriving.pop()
                run.fish[stock] = run.fish[stock] + fish

        return step


class Recording(Process):
    """Keeps the fish as the likelihood sees them: after renewal, and before ageing."""

    def start(self, run: Simulation) -> Step:
        return lambda time: run.after.append(list(run.fish))
