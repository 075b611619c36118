"""Growth in length and weight, during which fish mature."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchstock.gadget.files import functions
from torchstock.gadget.files.definition import Function, Growth, Maturation, Value
from torchstock.gadget.model.frame import Frame, middles, regrouping
from torchstock.gadget.model.simulation import BIOMASS, NUMBERS, Process, Sender, Simulation, Step, receivers
from torchstock.gadget.model.values import ZERO, Values, ratio

_LEAST = 1e-100  # keeps an empty cell from a division by zero


class _Movement(NamedTuple):
    """The matrices [..., origin, destination] of one step's growth."""

    shares: Tensor  # G
    of_numbers: Tensor  # side by side: to the new numbers, to the weight gained and, if ages are alike, to the mature
    maturing_by_age: Tensor


def beta_binomial(groups: Tensor, beta: Tensor, jumps: Tensor, log_choices: Tensor) -> Tensor:
    """G [..., length, jump], the shares that move up by each of the `jumps` 0 to n, whose mean is `groups`."""
    most = len(jumps) - 1
    rises = jumps[:-1]
    # As in Gadget, the mean stays just under the longest jump, at which α would be infinite.
    groups = torch.where(groups < ZERO, 0.0, groups)
    groups = torch.where(groups >= most, most - 0.1, groups)[..., None]
    beta = beta[..., None]
    alpha = beta * groups / (most - groups)
    # G(x) = (n choose x) (α)_x (β)_{n−x} / (α + β)_n, in rising factorials.
    # The first factor of (α)_x stays out of the logs, so that α = 0 is exact.
    log_alphas = pad((alpha + rises[1:]).log().cumsum(-1), (2, 0))
    log_betas = pad((beta + rises).log().cumsum(-1), (1, 0)).flip(-1)
    log_total = (alpha + beta + rises).log().sum(-1, keepdim=True)
    first_factor = torch.where(jumps > 0, alpha, 1.0)
    return torch.exp(log_choices + (log_alphas + log_betas) - log_total) * first_factor


def length_vb(p: Sequence[Tensor], length: Tensor, share: Tensor) -> Tensor:
    """ΔL in the `share` Δt of a year, from L∞ and k."""
    return (p[0] - length) * -torch.expm1(-p[1] * share)


def length_power(q: Sequence[Tensor], length: Tensor, share: Tensor) -> Tensor:
    """ΔL in the `share` Δt of a year, as Gadget computes it. Its guide prints exp(q₁ Δt) in place of q₁ Δt."""
    return q[1] * share * length ** q[0]


def weight_vb(q: Sequence[Tensor], weight: Tensor, temperature: Tensor) -> Tensor:
    """ΔW per year."""
    return q[0] * torch.exp(q[1] * temperature) * ((weight / q[2]) ** q[4] - (weight / q[3]) ** q[5])


def weight_jones(q: Sequence[Tensor], weight: Tensor, temperature: Tensor, consumption: Tensor) -> Tensor:
    """ΔW per year, from each fish's consumption ψ M."""
    return consumption / (q[0] * weight ** q[1]) - q[2] * weight ** q[3] * torch.exp(q[4] * temperature + q[5])


class Growing(Process):
    """Flows are [..., length, jump]. The `schedule` holds β, the growth parameters and the maturity coefficients."""

    lengths: Tensor
    coarse: Tensor
    interpolation: Tensor
    gathering: Tensor
    reference: Tensor
    temperature: Tensor
    jumps: Tensor
    log_choices: Tensor
    targets: Tensor
    ogive_lengths: Tensor
    ages: Tensor
    allowed: Tensor
    old_enough: Tensor

    def __init__(self, frame: Frame, stock: int, growth: Growth) -> None:
        super().__init__()
        own = frame.stocks[stock]
        edges = frame.edges[stock]
        coarse = frame.own_edges(stock, "growth_lengths")
        self.stock = stock
        self.step = float(edges[1] - edges[0])
        self.count = len(growth.parameters)
        function = Function(growth.function, growth.parameters, place=growth.place)
        self.function = frame.checked(function, functions.GROWTH)
        if growth.max_jump < 1:
            raise growth.error("maxlengthgroupgrowth must be 1 or more; raise it")
        if self.function == "weightjones" and own.predation is None:
            raise growth.error("weightjones follows consumption, so the stock must eat; set doeseat 1")
        jumps = np.arange(min(growth.max_jump, len(coarse) - 1) + 1)
        lengths = middles(edges)
        origins = np.arange(len(lengths))[:, None]
        targets = np.minimum(origins + jumps, len(lengths) - 1)  # the top group keeps all that would outgrow it
        self.keep(lengths=lengths, coarse=middles(coarse), jumps=jumps.astype(float), targets=targets)
        # Growth is computed on the coarse grid, and carried to the stock's own by straight lines.
        self.keep(interpolation=[np.interp(lengths, middles(coarse), row) for row in np.eye(len(coarse) - 1)])
        self.keep(
            log_choices=scipy.special.gammaln(len(jumps))
            - scipy.special.gammaln(jumps + 1)
            - scipy.special.gammaln(jumps[::-1] + 1)
        )
        if (self.function in functions.GROWTH_WITH_TABLE) != (growth.weights is not None):
            raise growth.error(f"{' and '.join(functions.GROWTH_WITH_TABLE)}, and no other, have a table of weights")
        self.weights = None if growth.weights is None else _weight_table(frame, stock, growth, growth.weights)
        if self.function in functions.GROWTH_BY_WEIGHT:
            self.keep(gathering=regrouping(edges, coarse), temperature=frame.temperature[..., None])
            self.keep(reference=frame.reference_weight(own, middles(coarse)))
        self.maturity = ""
        self.matures = [False] * len(frame.times)
        values = [growth.beta, *growth.parameters]
        if own.maturation is not None:
            values += self._add_maturation(frame, own.maturation, jumps, targets)
        self.schedule = frame.schedule(values, growth, by_length=True)

    def _add_maturation(
        self, frame: Frame, maturation: Maturation, jumps: np.ndarray, targets: np.ndarray
    ) -> list[Value]:
        """Set up the ogive and the way to the mature stocks, and give the values that the schedule must hold."""
        function = Function(maturation.function, maturation.coefficients, place=maturation.place)
        self.maturity = frame.checked(function, functions.MATURATION)
        self.matures = [self.maturity == "continuous" or step in maturation.steps for _, step in frame.times]
        edges = frame.edges[self.stock]
        ages = frame.ages[self.stock]
        mature = receivers(frame, maturation.into, maturation)
        # Gadget's ogive is at the group reached, but at the one left for flows into the top group.
        origins = np.arange(len(targets))[:, None]
        seen = np.where(targets == len(targets) - 1, origins, targets)

        values = list(maturation.coefficients)
        if self.maturity == "fixedlength":
            values.append(_maturity_lengths(frame, maturation))
            allowed = np.ones(seen.shape)
            old_enough = np.ones(len(ages))
            by_age = False
        else:
            # Only fish of a length and an age that the mature stocks have can mature.
            first_group = np.searchsorted(edges, mature.shortest + 1e-9) - 1
            reached = seen + jumps if self.maturity == "continuous" else seen
            allowed = (reached >= first_group).astype(float)
            old_enough = (ages >= mature.youngest).astype(float)
            by_age = maturation.coefficients[2] != 0
        self.keep(ogive_lengths=middles(edges)[seen], allowed=allowed, old_enough=old_enough[:, None])
        # Without an effect of age, one matrix serves all ages.
        ogive_ages = ages if by_age else ages[:1]
        self.keep(ages=ogive_ages[:, None, None].astype(float))
        self.sender = Sender(frame, maturation.into, ages, edges, maturation)
        return values

    def _matrix(self, flows: Tensor) -> Tensor:
        """[..., origin, destination]"""
        empty = flows.new_zeros(*flows.shape[:-1], len(self.lengths))
        return empty.scatter_add(-1, self.targets.expand_as(flows), flows)

    def _maturing(self, coefficients: Sequence[Tensor]) -> Tensor:
        """R [member, epoch, age or 1, length, jump]"""
        if self.maturity == "fixedlength":
            return (self.ogive_lengths >= coefficients[0]).to(self.lengths)
        length_slope, l50, age_slope, a50 = coefficients
        ogive = torch.sigmoid(length_slope * (self.ogive_lengths - l50) + age_slope * (self.ages - a50)) * self.allowed
        if self.maturity != "continuous":
            return ogive
        # The rate among the immature is dM / (1 − M), which is M times the rise of its logit in this step.
        logit_rise = length_slope * self.jumps * self.step + age_slope * self.schedule.share.view(-1, 1, 1, 1)
        return (ogive * logit_rise).clamp(0, 1)

    def _flows(self, increments: Tensor, beta: Tensor) -> Tensor:
        """G, from the mean growth in cm on the coarse grid."""
        groups = increments @ self.interpolation / self.step
        return beta_binomial(groups, beta, self.jumps, self.log_choices)

    def _by_length(self, beta: Tensor, *p: Tensor) -> tuple[Tensor, Tensor]:
        """G and the weight gained, [member, epoch, length, jump]."""
        curve = length_power if self.function == "lengthpower" else length_vb
        flows = self._flows(curve(p, self.coarse, self.schedule.share[:, None]), beta)
        if self.weights is not None:
            return flows, torch.zeros_like(flows)
        weights = p[2] * self.lengths ** p[3]
        return flows, weights[..., self.targets] - weights[..., None]

    def _by_weight(self, run: Simulation, time: int, beta: Tensor, *parameters: Tensor) -> tuple[Tensor, Tensor]:
        """The same, [member, area, length, jump], from the mean weights that the step began with."""
        # As in Gadget's guide, q is of the growth in weight and p of that in length.
        q = parameters[:6]
        p = parameters[6:]
        totals = run.before[time][self.stock].sum(3)
        numbers, biomass = (totals @ self.gathering).unbind(2)
        present = (numbers >= ZERO) & (biomass >= ZERO * numbers)
        weight = torch.where(present, ratio(biomass, numbers), 1.0)  # 1 keeps the powers of an empty group finite
        if self.function == "weightvb":
            feeding_level = p[8]
            rate = weight_vb(q, weight, self.temperature[time])
        else:
            feeding_level, max_consumption = run.feeding[self.stock]
            rate = weight_jones(q, weight, self.temperature[time], feeding_level * max_consumption)
        gain = rate * self.schedule.share[self.schedule.epochs[time]]
        gain = torch.where(present & (gain >= ZERO), gain, 0.0)

        # A fish that is heavy for its length puts more of its gain into growing longer.
        surplus = 1 - (p[0] + feeding_level * (p[1] + p[2] * feeding_level)) * self.reference / weight
        into_length = torch.minimum((p[3] + p[4] * surplus).clamp(min=0), p[5])
        weight_per_cm = p[6] * p[7] * self.coarse ** (p[7] - 1)
        flows = self._flows(into_length * gain / weight_per_cm, beta)

        # Fish that jump further than the mean gain more than the mean, and the others less.
        per_jump = ratio(totals[:, :, BIOMASS], totals[:, :, NUMBERS]) * p[7] * self.step / self.lengths
        mean_gain = (gain @ self.interpolation)[..., None]
        beyond_mean = self.jumps - (flows @ self.jumps)[..., None]
        return flows, mean_gain + beyond_mean * per_jump[..., None]

    def _movement(self, flows: Tensor, gained: Tensor, maturing: Tensor | None) -> _Movement:
        shares = self._matrix(flows)
        parts = [shares, self._matrix(flows * gained)]
        if maturing is None:
            by_age = shares[:, :, None]  # a stand-in, which is never read
        else:
            by_age = self._matrix(flows[:, :, None] * maturing)
            if by_age.shape[2] == 1:
                parts.append(by_age[:, :, 0])
        return _Movement(shares, torch.cat(torch.broadcast_tensors(*parts), 3), by_age)

    def _movements(self, run: Simulation) -> Callable[[int], _Movement]:
        """The function that gives a step's matrices, with members and areas as one axis of rows."""
        schedule = self.schedule
        members, areas = run.fish[self.stock].shape[:2]
        values = schedule.columns(run.switches)
        of_growth = values[: self.count + 1]
        of_maturity = [each[..., None, None] for each in values[self.count + 1 :]]
        maturing = self._maturing(of_maturity) if self.maturity else None

        if self.function not in functions.GROWTH_BY_WEIGHT:
            # This growth does not depend on the fish, so each epoch's matrices are made once.
            by_epoch = self._movement(*self._by_length(*of_growth), maturing)
            rows = [each.expand(members, *each.shape[1:]).repeat_interleave(areas, 0) for each in by_epoch]
            by_step = [_Movement(*matrices) for matrices in zip(*map(schedule.by_step, rows), strict=True)]
            return lambda time: by_step[time]

        parameters = list(zip(*(schedule.by_step(each[..., None]) for each in of_growth), strict=True))
        shares = [None] * len(parameters) if maturing is None else schedule.by_step(maturing[:, :, None])

        def by_weight(time: int) -> _Movement:
            flows, gained = self._by_weight(run, time, *parameters[time])
            movement = self._movement(flows, gained, shares[time])
            return _Movement(*(each.flatten(0, 1) for each in movement))

        return by_weight

    def start(self, run: Simulation) -> Step:
        shape = run.fish[self.stock].shape
        ages, lengths = shape[-2:]
        movement_at = self._movements(run)
        send = self.sender.start(run) if self.maturity else None
        weights = () if self.weights is None else (self.weights(run.switches) @ self.interpolation).unbind(1)

        def step(time: int) -> None:
            movement = movement_at(time)
            # With members and areas as rows, a step is two plain products.
            numbers, biomass = run.fish[self.stock].reshape(-1, 2, ages, lengths).unbind(1)
            grown, gained, *mature = torch.bmm(numbers, movement.of_numbers).split(lengths, 2)
            if weights:
                heavier = (grown.view(*shape[:2], ages, lengths) * weights[time][:, :, None]).flatten(0, 1)
            else:
                heavier = torch.baddbmm(gained, biomass, movement.shares)
            # As in Gadget, a cell with no numbers or no weight is emptied of both.
            present = torch.minimum(grown.detach(), heavier.detach()) >= ZERO
            fish = torch.where(present[:, None], torch.stack([grown, heavier], 1), 0.0)
            if send is not None and self.matures[time]:
                maturing = mature[0] if mature else (numbers[:, :, None] @ movement.maturing_by_age)[:, :, 0]
                share_leaving = maturing * self.old_enough / (grown + _LEAST)
                leavers = fish * share_leaving[:, None]
                send(leavers.view(shape))
                fish = fish - leavers
            run.fish[self.stock] = fish.view(shape)

        return step


def _weight_table(frame: Frame, stock: int, growth: Growth, table: pd.DataFrame) -> Values:
    """W [step, area, growth group]. Gadget sets the weights to these, though its guide calls them increases."""
    own = frame.stocks[stock]
    groups = len(frame.own_edges(stock, "growth_lengths")) - 1
    if not {"year", "step", "weight"} <= set(table):
        raise growth.error("a table of weights needs the columns year, step, area, group and weight")
    rows = frame.indexed(table, own, {"area": own.areas, "group": range(1, groups + 1)})
    formulas = np.full((len(frame.times), len(own.areas), groups), 0.0, dtype=object)
    formulas[rows["time"], rows["area"], rows["group"]] = rows["weight"]
    if len(lacking := np.argwhere(formulas == 0)):
        time, area, group = lacking[0]
        year, step = frame.times[time]
        cell = f"{year}, step {step}, area {own.areas[area]}, length group {group + 1}"
        raise growth.error(f"{own.name} has no weight in {cell}, so its fish would weigh nothing; add that row")
    everywhere = np.full((len(frame.times), len(frame.areas), groups), 0.0, dtype=object)
    everywhere[:, [frame.areas.index(area) for area in own.areas]] = formulas
    return frame.values(everywhere, growth)


def _maturity_lengths(frame: Frame, maturation: Maturation) -> Value:
    """The fixed lengths as a time variable. The steps without one are not among those in which fish mature."""
    if len(maturation.lengths) != len(maturation.steps):
        raise maturation.error("fixedlength needs a length for each of its steps; give them")
    by_step = dict(zip(maturation.steps, maturation.lengths, strict=True))
    return [(year, step, by_step.get(step, 0.0)) for year, step in frame.times]
