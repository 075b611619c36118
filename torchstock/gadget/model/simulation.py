"""The state of one simulation, and what a process is."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchstock.engine.batched import Batched, tensor_of
from torchstock.gadget.files.definition import Formula, Part
from torchstock.gadget.model.frame import Frame, conversion
from torchstock.gadget.model.values import Switches, ratio

Step = Callable[[int], None]

# The two places along the third axis of a stock's fish.
NUMBERS = 0
BIOMASS = 1
_CHEAP_TO_COPY = 16_000  # numbers; to copy fewer costs less than an operator that leaves half of them out
_LEAST_SD = 0.04  # cm; Gadget makes no fish whose lengths vary less


@dataclass
class Simulation:
    """A stock's fish are [member, area, 2, age, length]: the numbers N, and the biomass N W, which merge by adding.

    Attributes:
        fish: each stock's, now.
        uneaten: for each stock, the share [member, area, length] that this step's consumption leaves.
        surviving: the same [member, area, age] of natural mortality, exp(−M Δt).
        arriving: fish that have been set aside for a stock, and will join it.
        before, after: every step's `fish` as consumption finds them, and as the likelihood does.
        feeding: for a predator, its feeding level ψ and its maximum consumption M [member, area, length] in this step.
        recruits: the step and the numbers [member] of each addition.
        eaten: what consumption keeps for the likelihood.
    """

    switches: Switches
    fish: list[Tensor]
    uneaten: Sequence[Tensor] = ()
    surviving: dict[int, Tensor] = field(default_factory=dict)
    arriving: list[tuple[int, Tensor]] = field(default_factory=list)
    before: list[list[Tensor]] = field(default_factory=list)
    after: list[list[Tensor]] = field(default_factory=list)
    feeding: dict[int, tuple[Tensor, Tensor]] = field(default_factory=dict)
    recruits: list[tuple[int, Tensor]] = field(default_factory=list)
    eaten: Any = None


def over_steps(record: Sequence[Sequence[Tensor]], stock: int, part: int, times: Sequence[int]) -> Tensor:
    """[member, time, area, age, length] of a run's `before` or `after`. In memory the times follow the ages."""
    by_step = [record[time][stock] for time in times]
    if by_step[0].numel() < _CHEAP_TO_COPY:
        return torch.stack(by_step, 4).select(2, part).movedim(3, 1)
    return torch.stack([fish.select(2, part) for fish in by_step], 3).movedim(3, 1)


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

    def __init__(self, frame: Frame, ages: np.ndarray, edges: np.ndarray, stock: int) -> None:
        super().__init__()
        self.stock = stock
        own = frame.ages[stock]
        matrix = conversion(edges, frame.edges[stock])
        # The ages to pad with at each end; a negative number cuts some off.
        self.ages = [int(ages[0] - own[0]), int(own[-1] - ages[-1])]
        if not matrix.any() or ages[0] > own[-1] or ages[-1] < own[0]:
            # Nothing arrives, but the result must still have the stock's shape.
            self.ages = [0, len(own) - len(ages)]
            matrix = np.zeros_like(matrix)
        self.sides = _as_padding(matrix)
        self.keep(lengths=matrix, areas=frame.lives_in(frame.stocks[stock].areas)[:, None, None, None])
        self.everywhere = len(frame.stocks[stock].areas) == len(frame.areas)

    def forward(self, fish: Tensor) -> Tensor:
        if not self.everywhere:
            fish = fish * self.areas
        if self.sides is None:
            return pad(fish @ self.lengths, [0, 0, *self.ages])
        return pad(fish, [*self.sides, *self.ages])


def _as_padding(matrix: np.ndarray) -> list[int] | None:
    """If the matrix only shifts the length groups, the padding at each end that does so without a product."""
    rows, columns = matrix.shape
    shift = 0
    if matrix.any():
        origin, target = np.argwhere(matrix)[0]
        shift = int(target - origin)
    if not np.array_equal(matrix, np.eye(rows, columns, shift)):
        return None
    return [shift, columns - rows - shift]


class Sender(Piece):
    """Shares fish out among stocks by their ratios."""

    def __init__(
        self, frame: Frame, into: Mapping[str, Formula], ages: np.ndarray, edges: np.ndarray, owner: Part
    ) -> None:
        super().__init__()
        self.ratios = frame.values(list(into.values()), owner)
        self.hold("route", [Route(frame, ages, edges, frame.stock(name, owner)) for name in into])

    def start(self, run: Simulation) -> Callable[[Tensor], None]:
        ratios = self.ratios(run.switches)
        routes = self.held("route")
        shares = ratio(ratios, ratios.sum(1, keepdim=True)).T[..., None, None, None, None].unbind()

        def send(fish: Tensor) -> None:
            for route, share in zip(routes, shares, strict=True):
                own = fish if len(routes) == 1 else fish * share
                run.arriving.append((route.stock, route(own)))

        return send


class Receivers(NamedTuple):
    """The ages and lengths that some stocks span between them."""

    youngest: int
    shortest: float
    longest: float
    finest_step: float


def receivers(frame: Frame, into: Mapping[str, Formula], owner: Part) -> Receivers:
    stocks = [frame.stock(name, owner) for name in into]
    if not stocks:
        raise owner.error("no stock is named to receive the fish; name one")
    grids = [frame.edges[stock] for stock in stocks]
    return Receivers(
        youngest=min(int(frame.ages[stock][0]) for stock in stocks),
        shortest=min(edges[0] for edges in grids),
        longest=max(edges[-1] for edges in grids),
        finest_step=min(edges[1] - edges[0] for edges in grids),
    )


def normal_lengths(lengths: Tensor, mean: Tensor, sd: Tensor) -> Tensor:
    """The density at the middles, made to sum to 1 along the last axis."""
    are_made = (mean.abs() >= 1e-20) & (sd >= _LEAST_SD)
    z = (lengths - mean) / sd.clamp(min=_LEAST_SD)
    density = torch.exp(-(z**2) / 2) * are_made
    return ratio(density, density.sum(-1, keepdim=True))
