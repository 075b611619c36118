"""The state of one simulation, and what a process is."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchstock.engine.batched import Batched, tensor_of
from torchstock.gadget.files.definition import Formula, Part
from torchstock.gadget.model.frame import Frame, check_no_finer, regrouping
from torchstock.gadget.model.values import Switches, ratio

Step = Callable[[int], None]


@dataclass
class Simulation:
    """A stock's fish are [member, area, 2, age, length]: the numbers N, and the biomass N W, which merge by adding.

    Attributes:
        fish: each stock's, now.
        arriving: fish that have been set aside for a stock, and will join it.
        before, after: every step's `fish` as consumption finds them, and as the likelihood does.
        feeding: for a predator, its feeding level ψ and its maximum consumption M [member, area, length] in this step.
        recruits: the step and the numbers [member] of each addition.
        eaten: what consumption keeps for the likelihood.
    """

    switches: Switches
    fish: list[Tensor]
    arriving: list[tuple[int, Tensor]] = field(default_factory=list)
    before: list[list[Tensor]] = field(default_factory=list)
    after: list[list[Tensor]] = field(default_factory=list)
    feeding: dict[int, tuple[Tensor, Tensor]] = field(default_factory=dict)
    recruits: list[tuple[int, Tensor]] = field(default_factory=list)
    eaten: Any = None


class Piece(Batched):
    """A part of the model, with constant arrays and other parts."""

    def keep(self, **arrays: Any) -> None:
        for name, array in arrays.items():
            self.register_buffer(name, tensor_of(array))

    def hold(self, kind: str, parts: Sequence[Batched]) -> None:
        for number, part in enumerate(parts):
            self.add_module(f"{kind}_{number}", part)

    def held(self, kind: str) -> list[Any]:
        return [part for name, part in self._modules.items() if name.rpartition("_")[0] == kind]


class Process(Piece):
    def start(self, run: Simulation) -> Step:
        """Compute what depends on the switches alone, and give the function that takes `run` through a step."""
        raise NotImplementedError


class Route(Piece):
    """From ages and a length grid into a stock. Fish of an age, length or area that it lacks are lost."""

    lengths: Tensor
    areas: Tensor

    def __init__(self, frame: Frame, ages: np.ndarray, edges: np.ndarray, stock: int, owner: Part) -> None:
        super().__init__()
        self.stock, own, name = stock, frame.ages[stock], frame.stocks[stock].name
        check_no_finer(edges, frame.edges[stock], owner, f"sending fish to {name}")
        matrix, self.ages = regrouping(edges, frame.edges[stock]), [int(ages[0] - own[0]), int(own[-1] - ages[-1])]
        if not matrix.any() or ages[0] > own[-1] or ages[-1] < own[0]:
            self.ages, matrix = [0, len(own) - len(ages)], 0 * matrix
        shift = int(np.diff(np.argwhere(matrix)[0])[0]) if matrix.any() else 0
        is_shift = np.array_equal(matrix, np.eye(len(matrix), matrix.shape[1], shift))
        self.sides = [shift, matrix.shape[1] - matrix.shape[0] - shift] if is_shift else None
        self.keep(lengths=matrix, areas=frame.lives_in(frame.stocks[stock].areas)[:, None, None, None])
        self.everywhere = len(frame.stocks[stock].areas) == len(frame.areas)

    def forward(self, fish: Tensor) -> Tensor:
        fish = fish if self.everywhere else fish * self.areas
        return (
            pad(fish @ self.lengths, [0, 0, *self.ages]) if self.sides is None else pad(fish, [*self.sides, *self.ages])
        )


class Sender(Piece):
    """Shares fish out among stocks by their ratios."""

    def __init__(
        self, frame: Frame, into: Mapping[str, Formula], ages: np.ndarray, edges: np.ndarray, owner: Part
    ) -> None:
        super().__init__()
        self.ratios = frame.values(list(into.values()), owner)
        self.hold("route", [Route(frame, ages, edges, frame.stock(name, owner), owner) for name in into])

    def start(self, run: Simulation) -> Callable[[Tensor], None]:
        ratios, routes = self.ratios(run.switches), self.held("route")
        shares = ratio(ratios, ratios.sum(1, keepdim=True)).T[..., None, None, None, None].unbind()

        def send(fish: Tensor) -> None:
            for route, share in zip(routes, shares, strict=True):
                run.arriving.append((route.stock, route(fish if len(routes) == 1 else fish * share)))

        return send


def receivers(frame: Frame, into: Mapping[str, Formula], owner: Part) -> tuple[int, float, float, float]:
    """Among these stocks: the lowest age, the least and greatest length, and the finest step."""
    stocks = [frame.stock(name, owner) for name in into]
    if not stocks:
        raise owner.error("no stock is named to receive the fish; name one")
    edges = [frame.edges[stock] for stock in stocks]
    youngest = min(int(frame.ages[stock][0]) for stock in stocks)
    return youngest, min(x[0] for x in edges), max(x[-1] for x in edges), min(x[1] - x[0] for x in edges)


def normal_lengths(lengths: Tensor, mean: Tensor, sd: Tensor) -> Tensor:
    """The density at the middles, made to sum to 1 along the last axis."""
    made = (mean.abs() >= 1e-20) & (sd >= 0.04)
    density = torch.exp(-(((lengths - mean) / sd.clamp(min=0.04)) ** 2) / 2) * made
    return ratio(density, density.sum(-1, keepdim=True))
