"""The components without data, which keep a search away from what cannot be."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchstock.gadget.files.definition import COLUMNS, Component
from torchstock.gadget.model.component_data import FinishedRun
from torchstock.gadget.model.frame import Frame
from torchstock.gadget.model.simulation import BIOMASS, Piece
from torchstock.gadget.model.values import ZERO

_ROUNDING = 1e-12  # of a sum of shares


def _power(values: Tensor, power: float) -> Tensor:
    """0 at zero, with a finite derivative."""
    return torch.where(values < ZERO, 0.0, values.clamp(min=ZERO) ** power)


class Understocking(Piece):
    """On what fleets and predators ask for, but the stocks cannot supply. It counts all of them, or those named."""

    def __init__(self, frame: Frame, component: Component) -> None:
        super().__init__()
        self.power = component.power
        fleets = [fleet.name for fleet in frame.definition.fleets]
        hunters = [stock.name for stock in frame.stocks if stock.predation]
        named = {frame.find(name, [*fleets, *hunters], component, "fleet or predator") for name in component.fleets}
        self.fleets = sorted(number for number in named if number < len(fleets))
        self.hunters = sorted(number - len(fleets) for number in named if number >= len(fleets))

    def _lacking(self, outcome: FinishedRun) -> Tensor:
        """[member, step, area], in kg."""
        takings = outcome.takings
        if not self.fleets and not self.hunters:
            return takings.overconsumption()
        fished = takings.fished(self.fleets, slice(None), capped=False)
        asked = sum((takings.hunted[number] for number in self.hunters), fished)
        return (takings.present[:, :, :, BIOMASS] * asked * (1 - takings.granted())).sum(3)

    def score(self, outcome: FinishedRun) -> Tensor:
        return _power(self._lacking(outcome), self.power).sum((1, 2))


class MigrationPenalty(Piece):
    """(Σ |x|^p0)^p1, over each share outside 0 to 1, and each origin's sum of shares that is not 1."""

    def __init__(self, frame: Frame, component: Component) -> None:
        super().__init__()
        powers = component.parameters
        if len(component.stocks) != 1 or len(powers) != 2 or not all(isinstance(x, int | float) for x in powers):
            raise component.error(f"{component.name} needs one stock, and two numbers as its powers")
        self.inner_power, self.outer_power = np.array(powers, dtype=float).tolist()
        stock = frame.stocks[frame.stock(component.stocks[0], component)]
        matrices = []
        if stock.migration is not None:
            rows = frame.indexed(stock.migration.steps, component, {}, quiet=True)
            used = {name.casefold() for name in rows["matrix"]}
            matrices = [matrix for name, matrix in stock.migration.matrices.items() if name.casefold() in used]
        self.shares = frame.values(matrices or [[[1.0]]], component)

    def score(self, outcome: FinishedRun) -> Tensor:
        shares = self.shares(outcome.run.switches)  # [member, matrix, destination, origin]
        is_outside = (shares < -_ROUNDING) | (shares > 1 + _ROUNDING)
        sums = shares.clamp(0, 1).sum(2)
        is_unbalanced = (sums - 1).abs() > _ROUNDING
        sums = torch.where(sums < ZERO, 1.0, sums)  # as in Gadget, an origin without any share costs 1
        of_shares = (_power(shares.abs(), self.inner_power) * is_outside).sum((1, 2, 3))
        of_sums = (_power(sums, self.inner_power) * is_unbalanced).sum((1, 2))
        return _power(of_shares + of_sums, self.outer_power).expand(len(outcome.run.switches.like))


class Penalty(Piece):
    """On switches outside their bounds, where no search of ours goes."""

    settings: Tensor

    def __init__(self, component: Component) -> None:
        super().__init__()
        rows = pd.DataFrame(columns=COLUMNS["penalty"]) if component.data is None else component.data
        rows = rows[list(COLUMNS["penalty"])]
        self.given = {str(name).casefold(): rest for name, *rest in rows.itertuples(index=False)}

    def cover(self, names: Sequence[str]) -> None:
        """Take the model's switches, which are known only when all its components are."""
        default = self.given.get("default", [1.0, 0.0, 0.0])  # the power, and the weights below and above
        settings = [self.given.get(name.casefold(), default) for name in names]
        self.keep(settings=np.array(settings, dtype=float).reshape(-1, 3).T)

    def score(self, excess: Tensor) -> Tensor:
        """`excess` [member, switch] is negative below the lower bound."""
        power, lower_weight, upper_weight = self.settings
        distance = excess.abs().clamp(min=ZERO)
        # Under 1, Gadget takes the root, so that a small excess is not made smaller still.
        size = distance ** torch.where(distance >= 1, power, 1 / power)
        weight = lower_weight * (excess < 0) + upper_weight * (excess > 0)
        return (size * weight).sum(1)
