"""The components of the objective: what each compares its data with."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchstock.gadget.files.definition import COLUMNS, Component
from torchstock.gadget.files.functions import fixed_in_fit
from torchstock.gadget.model import scores
from torchstock.gadget.model.component_data import Data, FinishedRun, Labels
from torchstock.gadget.model.consumption import Preys
from torchstock.gadget.model.frame import Frame, middles, regrouping
from torchstock.gadget.model.simulation import BIOMASS, NUMBERS, Piece
from torchstock.gadget.model.values import ZERO, ratio


class Distribution(Data):
    """Over ages and lengths, or over stocks within each of those."""

    def __init__(self, frame: Frame, preys: Preys, component: Component) -> None:
        self.of_stocks = component.kind.casefold() == "stockdistribution"
        labels = {"stock": list(component.stocks)} if self.of_stocks else {}
        labels |= {"age": list(component.ages), "length": list(component.lengths)}
        super().__init__(frame, preys, component, labels)
        # The axes of the vectors that are compared: the first label after the area, or ages and lengths together.
        by_length = self.function == "stratified" or (self.function == "multinomial" and len(component.ages) > 1)
        self.axes = (3,) if self.of_stocks or by_length else (3, 4)

    def _lengths(self, frame: Frame, preys: Preys, component: Component, stock: int) -> np.ndarray:
        # As in Gadget, fish reach the labels by way of the groups in which they are caught.
        to_prey_groups = preys.grouping(stock)[preys.spans[stock]]
        return to_prey_groups @ regrouping(preys.edges(stock), edges_of(component))

    def modelled(self, outcome: FinishedRun) -> Tensor:
        caught = self._caught(outcome)
        return torch.stack(caught, 3) if self.of_stocks else sum(caught[1:], caught[0])

    def distances(self, observed: Tensor, modelled: Tensor, counts: Tensor) -> Tensor:
        return scores.distance(self.function, observed, modelled, self.axes, self.epsilon)

    def expected(self, observed: Tensor, modelled: Tensor, counts: Tensor) -> Tensor:
        if self.function in ("pearson", "gamma", "log"):
            return modelled
        # The other functions compare proportions, so the sample's size is given.
        return scores.proportions(modelled, self.axes) * observed.sum(self.axes, keepdim=True)


def edges_of(component: Component) -> np.ndarray:
    lows, highs = np.array(list(component.lengths.values()), dtype=float).T
    if (highs <= lows).any() or not np.allclose(lows[1:], highs[:-1]):
        raise component.error(f"each length group of {component.name} must rise, and start where the one before ends")
    return np.append(lows, highs[-1])


class Statistics(Data):
    """Mean length or weight at age. `modelled` has the mean and the variance along a last axis."""

    samples: Tensor
    variance: Tensor

    def __init__(self, frame: Frame, preys: Preys, component: Component) -> None:
        super().__init__(frame, preys, component, {"age": list(component.ages)})
        has_sd = "given" in self.function
        needed = {"count", "sd"} if has_sd else {"count"}
        if not needed <= set(self.rows):
            raise component.error(f"{self.name} needs the columns {', '.join(COLUMNS[self.kind])}")
        self.keep(samples=self.filled("count"), variance=self.filled("sd") ** 2 if has_sd else 1.0)

    def _lengths(self, frame: Frame, preys: Preys, component: Component, stock: int) -> np.ndarray:
        """Its three labels are 1, l and l², so that a catch by label is the count and two sums for the moments."""
        powers = middles(preys.edges(stock))[:, None] ** np.arange(3)
        return preys.grouping(stock)[preys.spans[stock]] @ powers

    def modelled(self, outcome: FinishedRun) -> Tensor:
        count, total, total_of_squares = torch.stack(self._caught(outcome)).sum(0).unbind(-1)
        if self.function.startswith("weight"):
            total = torch.stack(self._caught(outcome, BIOMASS)).sum(0)[..., 0]
        mean = ratio(total, count)
        if "calc" in self.function:
            variance = ratio(total_of_squares, count) - mean**2
            variance = torch.where(variance > 1e-12 * mean**2, variance, 0.0)  # what is left of one length is rounding
        else:
            variance = self.variance.expand_as(mean)
        return torch.stack([mean, variance], -1)

    def distances(self, observed: Tensor, modelled: Tensor, counts: Tensor) -> Tensor:
        mean, variance = modelled.unbind(-1)
        return ratio(self.samples * (mean - observed) ** 2, variance)

    def expected(self, observed: Tensor, modelled: Tensor, counts: Tensor) -> Tensor:
        return modelled[..., 0] * (self.samples > 0)


class Kilos(Data):
    """The weight that some fleets land."""

    def __init__(self, frame: Frame, preys: Preys, component: Component) -> None:
        super().__init__(frame, preys, component, {})

    def _other_labels(self, component: Component) -> Labels:
        return {"fleet": list(component.fleets)}

    def _times(self, frame: Frame, with_rows: list[int]) -> list[int]:
        if not self.yearly:
            return with_rows
        # A year's catch is that of all its steps, with a row or without.
        years = {frame.times[time][0] for time in with_rows}
        return [time for time, (year, _) in enumerate(frame.times) if year in years]

    def modelled(self, outcome: FinishedRun) -> Tensor:
        takings = outcome.takings
        taken = takings.fished(self.fleets, self.steps, capped=True) * takings.present[:, self.steps, :, BIOMASS]
        by_stock = [taken[..., source.span].sum(3) for source in self.held("source")]
        return torch.stack(by_stock).sum(0) @ self.areas.T

    def distances(self, observed: Tensor, modelled: Tensor, counts: Tensor) -> Tensor:
        return (torch.log(modelled + self.epsilon) - torch.log(observed + self.epsilon)) ** 2


class IndexLine(NamedTuple):
    """The regression of an index on the model, in logs if its function says so."""

    intercept: Tensor
    slope: Tensor
    fitted: Tensor
    residuals: Tensor  # 0 for a time that is dropped


class IndexComponent(Data):
    """Each area and label has its own line through time."""

    def __init__(self, frame: Frame, preys: Preys, component: Component) -> None:
        super().__init__(frame, preys, component, {"label": list(component.ages or component.lengths)})
        self.part = BIOMASS if component.biomass else NUMBERS
        self.slope = component.slope
        self.intercept = component.intercept
        given = [name for name in ("slope", "intercept") if getattr(component, name) is not None]
        has_both_labels = component.ages and component.lengths
        if given != fixed_in_fit(self.function) or has_both_labels or self.yearly:
            raise component.error(f"{self.name} needs ages or lengths, and just the slope or intercept that it fixes")
        lacking = math.prod(self.shape) - len(self.rows)
        if len(self.rows) and lacking:
            frame.notes.append(f"{self.name} lacks {lacking} row(s) at steps that have others; each is an index of 0.")

    def _lengths(self, frame: Frame, preys: Preys, component: Component, stock: int) -> np.ndarray:
        if component.lengths:
            return regrouping(frame.edges[stock], edges_of(component))
        return super()._lengths(frame, preys, component, stock)

    def modelled(self, outcome: FinishedRun) -> Tensor:
        found = []
        for source in self.held("source"):
            fish = torch.stack([outcome.run.after[time][source.stock] for time in self.times], 1)
            found.append(self._labelled(source, fish[:, :, :, self.part]).flatten(3))
        return sum(found[1:], found[0])

    def regression(self, observed: Tensor, modelled: Tensor, counts: Tensor) -> IndexLine:
        x = modelled
        y = observed
        used = torch.ones_like(modelled)
        if "log" in self.function:
            x = scores.floored_log(modelled)
            y = scores.floored_log(observed)
            # A time at which both are zero says nothing of the line.
            used = ((modelled >= ZERO) | (observed >= ZERO)).to(modelled)
        intercept, slope = scores.line(x, y, counts * used, self.slope, self.intercept)
        residuals = (y - intercept - slope * x) * used
        return IndexLine(intercept, slope, intercept + slope * x, residuals)

    def distances(self, observed: Tensor, modelled: Tensor, counts: Tensor) -> Tensor:
        return self.regression(observed, modelled, counts).residuals ** 2

    def expected(self, observed: Tensor, modelled: Tensor, counts: Tensor) -> Tensor:
        fitted = self.regression(observed, modelled, counts).fitted
        return fitted.exp() if "log" in self.function else fitted


KINDS: dict[str, type[Distribution | Statistics | Kilos | IndexComponent]] = {
    "catchdistribution": Distribution,
    "stockdistribution": Distribution,
    "catchstatistics": Statistics,
    "catchinkilos": Kilos,
    "surveyindices": IndexComponent,
}


class Understocking(Piece):
    """On what fleets and predators ask for, but the stocks cannot supply."""

    def __init__(self, component: Component) -> None:
        super().__init__()
        self.power = component.power

    def score(self, outcome: FinishedRun) -> Tensor:
        lacking = outcome.takings.overconsumption()
        return torch.where(lacking < ZERO, 0.0, lacking.clamp(min=ZERO) ** self.power).sum((1, 2))


class Penalty(Piece):
    """On switches outside their bounds, where no search of ours goes."""

    settings: Tensor

    def __init__(self, component: Component, names: Sequence[str]) -> None:
        super().__init__()
        rows = pd.DataFrame(columns=COLUMNS["penalty"]) if component.data is None else component.data
        rows = rows[list(COLUMNS["penalty"])]
        given = {str(name).casefold(): rest for name, *rest in rows.itertuples(index=False)}
        default = given.get("default", [1.0, 0.0, 0.0])  # the power, and the weights below and above
        settings = [given.get(name.casefold(), default) for name in names]
        self.keep(settings=np.array(settings, dtype=float).reshape(-1, 3).T)

    def score(self, excess: Tensor) -> Tensor:
        """`excess` [member, switch] is negative below the lower bound."""
        power, lower_weight, upper_weight = self.settings
        distance = excess.abs().clamp(min=ZERO)
        # Under 1, Gadget takes the root, so that a small excess is not made smaller still.
        size = distance ** torch.where(distance >= 1, power, 1 / power)
        weight = lower_weight * (excess < 0) + upper_weight * (excess > 0)
        return (size * weight).sum(1)
