"""The components of the objective: what each compares its data with."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchstock.errors import warn
from torchstock.gadget.files.definition import COLUMNS, Component
from torchstock.gadget.files.functions import SURVEY_FITS, fixed_in_fit
from torchstock.gadget.model import scores
from torchstock.gadget.model.component_data import Data, FinishedRun, Labels
from torchstock.gadget.model.consumption import Preys
from torchstock.gadget.model.frame import Frame, conversion, is_split, middles
from torchstock.gadget.model.simulation import BIOMASS, NUMBERS
from torchstock.gadget.model.suitability import Suitability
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
        return _by_way_of_prey_groups(preys, component, stock)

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


class SurveyDistribution(Distribution):
    """An index by age and length: q0 S (N + q1), or q0 S N^q1. It removes no fish."""

    epochs: Tensor
    suitability_epochs: Tensor

    def __init__(self, frame: Frame, preys: Preys, component: Component) -> None:
        super().__init__(frame, preys, component)
        self.axes = (3, 4)
        self.fit_type = component.index_type.casefold()
        function = component.suitability
        if self.fit_type not in SURVEY_FITS or len(component.parameters) != 2 or function is None or self.yearly:
            needs = f"the fit type {' or '.join(SURVEY_FITS)}, its two parameters and a suitability, step by step"
            raise component.error(f"{self.name} needs {needs}")
        if function.name.casefold() == "andersen":
            raise function.error("andersen needs a predator's length, which a survey lacks; use andersenfleet")
        self.schedule = frame.schedule(component.parameters, component)
        self.suitability = Suitability(frame, function, middles(edges_of(component)), predator=np.zeros(1))
        self.keep(
            epochs=np.array(self.schedule.epochs)[self.times],
            suitability_epochs=np.array(self.suitability.schedule.epochs)[self.times],
        )

    def _lengths(self, frame: Frame, preys: Preys, component: Component, stock: int) -> np.ndarray:
        return _to_labels(frame.edges[stock], component)

    def modelled(self, outcome: FinishedRun) -> Tensor:
        switches = outcome.run.switches
        numbers = self._present(outcome)
        q0, q1 = (each[:, self.epochs] for each in self.schedule.columns(switches, 3))
        suitable = self.suitability(switches)[:, self.suitability_epochs, None]
        if self.fit_type == "linearfit":
            return q0 * suitable * (numbers + q1)
        # The clamp keeps the derivative finite in an empty cell.
        return q0 * suitable * torch.where(numbers < ZERO, 0.0, numbers.clamp(min=ZERO) ** q1)

    def distances(self, observed: Tensor, modelled: Tensor, counts: Tensor) -> Tensor:
        return scores.survey_distance(self.function, observed, modelled, self.axes, self.epsilon)


def _to_labels(edges: np.ndarray, component: Component) -> np.ndarray:
    """[the model's group, label]"""
    labelled = edges_of(component)
    matrix = conversion(edges, labelled)
    if is_split(edges, labelled):
        shared = "so each of those is shared out equally, and the score may differ from Gadget's"
        warn(f"the length groups of {component.name} are narrower than the model's, {shared}; use wider ones")
    is_within = (labelled[:-1] >= edges[0]) & (labelled[1:] <= edges[-1])
    if len(empty := np.flatnonzero(is_within & ~matrix.any(0))):
        label = list(component.lengths)[empty[0]]
        warn(f"the length group {label} of {component.name} holds none of the model's, so it has no fish; widen it")
    return matrix


def _by_way_of_prey_groups(preys: Preys, component: Component, stock: int) -> np.ndarray:
    """[the stock's length, label]. As in Gadget, a catch reaches the labels from the groups in which it is taken."""
    to_prey_groups = preys.grouping(stock)[preys.spans[stock]]
    return to_prey_groups @ _to_labels(preys.edges(stock), component)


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
    """Each area and label has its own line through time. Weights count in the score, but not in that line."""

    row_weights: Tensor

    def __init__(self, frame: Frame, preys: Preys, component: Component) -> None:
        super().__init__(frame, preys, component, {"label": self._labels_of(component)})
        is_weighted = "weight" in self.function
        if is_weighted and not ("weight" in self.rows and (self.rows["weight"] >= 0).all()):
            raise component.error(f"{self.name} needs a weight of zero or more in each row of its data")
        self.keep(row_weights=self.filled("weight") if is_weighted else 1.0)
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

    def _labels_of(self, component: Component) -> list[str]:
        return list(component.ages or component.lengths)

    def _lengths(self, frame: Frame, preys: Preys, component: Component, stock: int) -> np.ndarray:
        if component.lengths:
            return _to_labels(frame.edges[stock], component)
        return super()._lengths(frame, preys, component, stock)

    def modelled(self, outcome: FinishedRun) -> Tensor:
        return self._present(outcome, self.part).flatten(3)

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
        return self.row_weights * self.regression(observed, modelled, counts).residuals ** 2

    def expected(self, observed: Tensor, modelled: Tensor, counts: Tensor) -> Tensor:
        fitted = self.regression(observed, modelled, counts).fitted
        return fitted.exp() if "log" in self.function else fitted


class CatchIndex(IndexComponent):
    """Of what some fleets ask for, by length."""

    def _lengths(self, frame: Frame, preys: Preys, component: Component, stock: int) -> np.ndarray:
        if not component.lengths or not component.fleets:
            raise component.error(f"{self.name} is an index of a catch, so it needs lengths and fleets")
        return _by_way_of_prey_groups(preys, component, stock)

    def modelled(self, outcome: FinishedRun) -> Tensor:
        return torch.stack(self._caught(outcome, self.part)).sum(0).flatten(3)


class EffortIndex(IndexComponent):
    """Of each fleet's h, the share that it takes of fully suitable fish. As in Gadget, h counts once for each stock."""

    stocks_fished: Tensor
    """[area, fleet]"""

    def __init__(self, frame: Frame, preys: Preys, component: Component) -> None:
        super().__init__(frame, preys, component)
        listed = [source.stock for source in self.held("source")]
        stocks_fished = np.zeros((len(frame.areas), len(self.fleets)))
        for column, number in enumerate(self.fleets):
            fleet = frame.definition.fleets[number]
            if fleet.kind.casefold() == "effortfleet":
                raise component.error(f"an index of the effort of an effortfleet is not supported; remove {fleet.name}")
            for prey in (preys.find(name, fleet) for name in fleet.suitability):
                if prey in listed:
                    stocks_fished[:, column] += frame.lives_in(frame.stocks[prey].areas)
        self.keep(stocks_fished=stocks_fished)

    def _labels_of(self, component: Component) -> list[str]:
        return list(component.fleets)

    def modelled(self, outcome: FinishedRun) -> Tensor:
        rates = outcome.takings.effort[:, self.steps][..., self.fleets]
        return self.areas @ (rates * self.stocks_fished)
