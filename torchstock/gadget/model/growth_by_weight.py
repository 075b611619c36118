"""The mean growth of weightvb and weightjones, which follows the weights that a step begins with."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchstock.gadget.model.frame import Frame, middles, regrouping
from torchstock.gadget.model.simulation import Piece, Simulation
from torchstock.gadget.model.values import ZERO, ratio


class WeightCurve(NamedTuple):
    """ΔW = uptake W^m − loss W^n in a year. Under weightjones the uptake is for each unit of consumption ψ M."""

    uptake: Tensor
    m: Tensor
    loss: Tensor
    n: Tensor


def weight_vb(q: Sequence[Tensor], temperature: Tensor) -> WeightCurve:
    """ΔW = q₀ exp(q₁ T) ((W / q₂)^q₄ − (W / q₃)^q₅)"""
    pace = q[0] * torch.exp(q[1] * temperature)
    return WeightCurve(pace / q[2] ** q[4], q[4], pace / q[3] ** q[5], q[5])


def weight_jones(q: Sequence[Tensor], temperature: Tensor) -> WeightCurve:
    """ΔW = ψ M / (q₀ W^q₁) − q₂ W^q₃ exp(q₄ T + q₅)"""
    return WeightCurve(1 / q[0], -q[1], q[2] * torch.exp(q[4] * temperature + q[5]), q[3])


def _usual_condition(p: Sequence[Tensor], feeding_level: Tensor) -> Tensor:
    """The multiple of the reference weight above which a fish is heavy for its length."""
    return p[0] + feeding_level * (p[1] + p[2] * feeding_level)


class MeanGrowth(NamedTuple):
    """ΔL and ΔW [member, area, growth group], and the weight [member, area, length] that one more jump adds."""

    length: Tensor
    weight: Tensor
    per_jump: Tensor


class GrowthByWeight(Piece):
    coarse: Tensor
    gathering: Tensor
    reference: Tensor
    relative_steps: Tensor
    temperature: Tensor
    shares: Tensor

    def __init__(self, frame: Frame, stock: int, function: str) -> None:
        super().__init__()
        edges = frame.edges[stock]
        coarse = frame.own_edges(stock, "growth_lengths")
        self.stock = stock
        self.follows_food = function == "weightjones"
        self.keep(
            coarse=middles(coarse),
            gathering=regrouping(edges, coarse),
            reference=frame.reference_weight(frame.stocks[stock], middles(coarse)),
            relative_steps=(edges[1] - edges[0]) / middles(edges),
            temperature=frame.temperature[..., None],
            shares=frame.shares,
        )

    def start(self, run: Simulation, parameters: Sequence[Tensor]) -> Callable[[int], MeanGrowth]:
        """From the parameters [member, step, 1, 1]. As in Gadget's guide, q is of the weight and p of the length."""
        q = parameters[:6]
        p = parameters[6:]
        # What does not depend on the fish is computed for all steps at once.
        curve = weight_jones(q, self.temperature) if self.follows_food else weight_vb(q, self.temperature)
        share = self.shares[:, None, None]
        curves = [WeightCurve(*each) for each in _by_step(share * curve.uptake, curve.m, share * curve.loss, curve.n)]
        p_by_step = _by_step(*p[:6])
        weight_per_cm = (p[6] * p[7] * self.coarse ** (p[7] - 1)).unbind(1)
        relative_jump = (p[7] * self.relative_steps).unbind(1)
        usual_weights = () if self.follows_food else (_usual_condition(p, p[8]) * self.reference).unbind(1)

        def mean_growth(time: int) -> MeanGrowth:
            p = p_by_step[time]
            uptake, m, loss, n = curves[time]
            if self.follows_food:
                feeding_level, max_consumption = run.feeding[self.stock]
                uptake = uptake * feeding_level * max_consumption
                usual_weight = _usual_condition(p, feeding_level) * self.reference
            else:
                usual_weight = usual_weights[time]

            totals = run.before[time][self.stock].sum(3)
            numbers, biomass = (totals @ self.gathering).unbind(2)
            present = (numbers >= ZERO) & (biomass >= ZERO * numbers)
            weight = torch.where(present, ratio(biomass, numbers), 1.0)  # 1 keeps the log of an empty group finite
            log_weight = weight.log()
            gain = uptake * torch.exp(m * log_weight) - loss * torch.exp(n * log_weight)
            gain = torch.where(present & (gain >= ZERO), gain, 0.0)

            # A fish that is heavy for its length puts more of its gain into growing longer.
            surplus = 1 - usual_weight / weight
            into_length = torch.minimum((p[3] + p[4] * surplus).clamp(min=0), p[5])
            own_numbers, own_biomass = totals.unbind(2)
            per_jump = ratio(own_biomass, own_numbers) * relative_jump[time]
            return MeanGrowth(into_length * gain / weight_per_cm[time], gain, per_jump)

        return mean_growth


def _by_step(*tables: Tensor) -> list[tuple[Tensor, ...]]:
    """From tensors [member, step, ...], each step's part of them all."""
    return list(zip(*(table.unbind(1) for table in tables), strict=True))
