"""Fish that are given as a number and a weight for each age and length group, as in a numberfile."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from torchstock.gadget.files.definition import Arrivals
from torchstock.gadget.model.frame import Frame, grid
from torchstock.gadget.model.life import BEFORE_START
from torchstock.gadget.model.simulation import NUMBERS, Process, Route, Simulation, Step

_SLACK = 1e-9  # cm; keeps a length on an edge from being rounded into the group below


class AddingCounted(Process):
    """The first fish, at the step `BEFORE_START`, or renewal. `cells` has each row's place in `shape`."""

    cells: Tensor

    def __init__(self, frame: Frame, stock: int, arrivals: Arrivals, first: bool) -> None:
        super().__init__()
        own = frame.stocks[stock]
        ages = frame.ages[stock]
        needed = ["length", "number", "weight"] if first else ["year", "step", "length", "number", "weight"]
        if not set(needed) <= set(arrivals.rows):
            raise arrivals.error(f"these fish need the columns area, age, {', '.join(needed)}")
        edges = grid(arrivals.lengths or own.lengths, arrivals)
        groups = np.searchsorted(edges, arrivals.rows["length"].to_numpy(float) + _SLACK) - 1
        labels = {"area": own.areas, "age": ages, "length": range(len(edges) - 1)}
        rows = frame.indexed(arrivals.rows.assign(length=groups), arrivals, labels)
        if first:
            rows = rows.assign(time=BEFORE_START).drop_duplicates(list(labels), keep="last")
        if rows.empty:
            frame.notes.append(f"{own.name} gets no fish from its numberfile, which has no row within the model.")
        self.values = frame.values(rows[["number", "weight"]], arrivals)
        self.route = Route(frame, ages, edges, stock)
        self.times, times = np.unique(rows["time"], return_inverse=True)
        areas = np.array([frame.areas.index(area) for area in own.areas])[rows["area"]]
        self.shape = (len(self.times), len(frame.areas), len(ages), len(edges) - 1)
        self.keep(cells=np.ravel_multi_index((times, areas, rows["age"], rows["length"]), self.shape))

    def start(self, run: Simulation) -> Step:
        number, weight = self.values(run.switches).unbind(2)
        number = number.clamp(min=0)
        by_row = torch.stack([number, number * weight], 2)
        by_cell = by_row.new_zeros(len(by_row), math.prod(self.shape), 2).index_add(1, self.cells, by_row)
        # [member, time, area, 2, age, length]
        fish = self.route(by_cell.unflatten(1, self.shape).movedim(-1, 3))
        added = dict(zip(self.times.tolist(), fish.unbind(1), strict=True))
        for time, own in added.items():
            if time != BEFORE_START:
                run.recruits.append((time, own[:, :, NUMBERS].sum((1, 2, 3))))

        def step(time: int) -> None:
            if time in added:
                run.fish[self.route.stock] = run.fish[self.route.stock] + added[time]

        return step
