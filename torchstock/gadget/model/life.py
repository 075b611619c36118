"""The processes other than consumption and growth."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from torchstock.gadget.files import functions
from torchstock.gadget.files.definition import Arrivals, Function, Migration, Spawning, Transition
from torchstock.gadget.model.frame import Frame, grid, middles
from torchstock.gadget.model.simulation import Process, Route, Sender, Simulation, Step, normal_lengths, receivers
from torchstock.gadget.model.values import ratio

_UNIT = 10_000  # fish


class Adding(Process):
    """The first fish, at step −1, or renewal."""

    lengths: Tensor
    reference: Tensor
    cells: Tensor

    def __init__(self, frame: Frame, stock: int, arrivals: Arrivals, first: bool) -> None:
        super().__init__()
        own, ages = frame.stocks[stock], frame.ages[stock]
        self.by_power = "condition" not in arrivals.rows
        columns = ["number", "mean", "sd", *(["alpha", "beta"] if self.by_power else ["condition"])]
        if not {*columns, *["year", "step"] * (not first)} <= {*arrivals.rows}:
            raise arrivals.error(f"new fish need the columns {', '.join(columns)}, and later ones a year and a step")
        rows = frame.indexed(arrivals.rows, arrivals, {"area": own.areas, "age": ages}, adds_up=not first)
        rows = rows.assign(time=-1).drop_duplicates(["area", "age"], keep="last") if first else rows
        edges = grid(arrivals.lengths or own.lengths, arrivals)
        self.values, self.route = frame.values(rows[columns], arrivals), Route(frame, ages, edges, stock, arrivals)
        times, self.times = np.unique(rows["time"], return_inverse=True)[::-1]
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
        fish = torch.stack([numbers, numbers * factor * (self.lengths ** power[0] if power else self.reference)], 2)
        table = fish.new_zeros(len(fish), int(np.prod(self.shape)), *fish.shape[2:]).index_add(1, self.cells, fish)
        table = self.route(table.unflatten(1, self.shape).transpose(3, 4))
        totals = table.select(3, 0).sum((2, 3, 4)).unbind(1)
        added = dict(zip(self.times.tolist(), table.unbind(1), strict=True))
        run.recruits += [(time, total) for time, total in zip(added, totals, strict=True) if time >= 0]

        def step(time: int) -> None:
            if time in added:
                run.fish[self.route.stock] = run.fish[self.route.stock] + added[time]

        return step


class Migrating(Process):
    embedding: Tensor

    def __init__(self, frame: Frame, stock: int, migration: Migration) -> None:
        super().__init__()
        areas, names = frame.stocks[stock].areas, list(migration.matrices)
        if not names or any(np.shape(x) != (len(areas),) * 2 for x in migration.matrices.values()):
            raise migration.error("migration needs matrices with a row and a column for each of the stock's areas")
        for name in set(migration.steps["matrix"]):
            frame.find(name, names, migration, "migration matrix")
        rows = frame.indexed(migration.steps, migration, {})
        matrices = [frame.find(name, names, migration, "migration matrix") for name in rows["matrix"]]
        self.stock = stock
        self.chosen = dict(zip(rows["time"].tolist(), matrices, strict=True))
        self.values = frame.values(list(migration.matrices.values()), migration)
        self.keep(embedding=1.0 * np.equal.outer(frame.areas, areas))

    def start(self, run: Simulation) -> Step:
        shares = self.values(run.switches).clamp(0, 1)
        matrices = (self.embedding @ ratio(shares, shares.sum(2, keepdim=True)) @ self.embedding.T).unbind(1)

        def step(time: int) -> None:
            if time in self.chosen:
                fish = run.fish[self.stock]
                run.fish[self.stock] = (matrices[self.chosen[time]] @ fish.flatten(2)).view_as(fish)

        return step


class Dying(Process):
    def __init__(self, frame: Frame, stock: int) -> None:
        super().__init__()
        own = frame.stocks[stock]
        if len(own.natural_mortality) != len(frame.ages[stock]):
            raise own.error(f"{own.name} has {len(own.natural_mortality)} natural mortalities; give one for each age")
        self.stock, self.schedule = stock, frame.schedule(own.natural_mortality, own, by_length=True)

    def start(self, run: Simulation) -> Step:
        m = self.schedule(run.switches).clamp(min=0)
        survival = self.schedule.by_step(torch.exp(-m * self.schedule.share[:, None])[:, :, None, None, :, None])

        def step(time: int) -> None:
            run.fish[self.stock] = run.fish[self.stock] * survival[time]

        return step


def _of_length(name: str, lengths: Tensor, a: Tensor, b: Tensor | float = 0.0) -> Tensor:
    if name == "exponential":
        return torch.sigmoid(-a * (lengths - b))
    return a * lengths + b if name == "straightline" else a + 0 * lengths


def _recruits(name: str, spawners: Tensor, r0: Tensor, r1: Tensor | float = 0.0) -> Tensor:
    if name == "hockeystick":
        return _UNIT * r0 * (spawners / r1).clamp(max=1)
    return r0 * spawners / (r1 + spawners) if name == "bevertonholt" else r0 * spawners * torch.exp(-r1 * spawners)


class Spawn(Process):
    """The spawners' losses, and their recruits, which arrive in the same step."""

    lengths: Tensor
    areas: Tensor
    recruit_lengths: Tensor

    def __init__(self, frame: Frame, stock: int, spawning: Spawning) -> None:
        super().__init__()
        parts: list[Function] = [spawning.proportion, spawning.mortality, spawning.weight_loss]
        self.stock, self.names, years = stock, [frame.checked(x, functions.SPAWNING) for x in parts], spawning.years
        self.active = [step in spawning.steps and years[0] <= year <= years[1] for year, step in frame.times]
        self.hold("function", [frame.schedule(each.parameters, each) for each in parts])
        self.keep(lengths=middles(frame.edges[stock]), areas=frame.lives_in(spawning.areas)[:, None, None])
        self.curve = ""
        if spawning.into:
            if spawning.recruitment is None or len(spawning.recruits) != 4:
                raise spawning.error("spawning into a stock needs a recruitment function, and four stock parameters")
            youngest, *lengths = receivers(frame, spawning.into, spawning)
            self.curve, edges = frame.checked(spawning.recruitment, functions.RECRUITMENT), grid(lengths, spawning)
            self.schedule = frame.schedule([*spawning.recruits, *spawning.recruitment.parameters], spawning)
            self.sender = Sender(frame, spawning.into, np.array([youngest]), edges, spawning)
            self.keep(recruit_lengths=middles(edges))

    def start(self, run: Simulation) -> Step:
        share, mortality, loss = (
            each.by_step(_of_length(name, self.lengths, *each.columns(run.switches, 3)))
            for name, each in zip(self.names, self.held("function"), strict=True)
        )
        if self.curve:
            mean, sd, alpha, beta, *curve = self.schedule.columns(run.switches)
            spread, send = normal_lengths(self.recruit_lengths, mean, sd), self.sender.start(run)
            each_recruit = self.schedule.by_step(torch.stack([spread, spread * alpha * self.recruit_lengths**beta], 2))
            curves = list(zip(*map(self.schedule.by_step, curve), strict=True))

        def step(time: int) -> None:
            if not self.active[time]:
                return
            fish, spawning = run.fish[self.stock], share[time].clamp(0, 1) * self.areas
            alive = spawning * torch.exp(-mortality[time])
            kept = torch.stack(torch.broadcast_tensors(alive, alive * (1 - loss[time].clamp(0, 1))), 2)
            run.fish[self.stock] = fish * (1 - spawning[:, :, None] + kept)
            if self.curve:
                born = _recruits(self.curve, (fish[:, :, 1] * spawning).sum((2, 3)), *curves[time])
                run.recruits.append((time, born.sum(1)))
                send(born[:, :, None, None, None] * each_recruit[time][:, None, :, None])

        return step


class Moving(Process):
    """The oldest age is set aside for other stocks."""

    leaves: Tensor

    def __init__(self, frame: Frame, stock: int, transition: Transition) -> None:
        super().__init__()
        ages, edges = frame.ages[stock], frame.edges[stock]
        self.stock, self.active = stock, [step == transition.step for _, step in frame.times]
        older = ages + (transition.step == len(frame.definition.months))
        self.sender = Sender(frame, transition.into, older, edges, transition)
        shortest = receivers(frame, transition.into, transition)[1]
        self.keep(leaves=1.0 * np.outer(ages == ages[-1], edges[1:] > shortest + 1e-9))
        for name in (x for x in transition.into if older[-1] not in frame.ages[frame.stock(x, transition)]):
            frame.notes.append(
                f"The fish that move from {frame.stocks[stock].name} are lost: {name} has no age {older[-1]}."
            )

    def start(self, run: Simulation) -> Step:
        send = self.sender.start(run)

        def step(time: int) -> None:
            if self.active[time]:
                send(run.fish[self.stock] * self.leaves)
                run.fish[self.stock] = run.fish[self.stock] * (1 - self.leaves)

        return step


class Ageing(Process):
    matrix: Tensor

    def __init__(self, frame: Frame, stock: int) -> None:
        super().__init__()
        self.stock, self.active, matrix = stock, frame.closing, np.eye(len(frame.ages[stock]), k=-1)
        matrix[-1, -1] = 1
        self.keep(matrix=matrix)

    def start(self, run: Simulation) -> Step:
        def step(time: int) -> None:
            if self.active[time]:
                run.fish[self.stock] = self.matrix @ run.fish[self.stock]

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
    def start(self, run: Simulation) -> Step:
        return lambda time: run.after.append(list(run.fish))
