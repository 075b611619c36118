"""Growth in length and weight, during which fish mature."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from scipy.special import gammaln
from torch import Tensor
from torch.nn.functional import pad

from torchstock.gadget.files import functions
from torchstock.gadget.files.definition import Function, Growth
from torchstock.gadget.model.frame import Frame, middles, regrouping
from torchstock.gadget.model.simulation import Process, Sender, Simulation, Step, receivers
from torchstock.gadget.model.values import ZERO, ratio

_LEAST = 1e-100  # keeps an empty cell from a division by zero


def beta_binomial(groups: Tensor, beta: Tensor, jumps: Tensor, log_choices: Tensor) -> Tensor:
    """G [..., length, jump], the shares that move up by each of the `jumps` 0 to n, whose mean is `groups`."""
    most, rises = len(jumps) - 1, jumps[:-1]
    groups = torch.where(groups >= most, most - 0.1, torch.where(groups < ZERO, 0.0, groups))[..., None]
    alpha, beta = beta[..., None] * groups / (most - groups), beta[..., None]
    # The first factor of (α)_x stays out of the logs, so that α = 0 is exact.
    logs = pad((alpha + rises[1:]).log().cumsum(-1), (2, 0)) + pad((beta + rises).log().cumsum(-1), (1, 0)).flip(-1)
    total = (alpha + beta + rises).log().sum(-1, keepdim=True)
    return torch.exp(log_choices + logs - total) * torch.where(jumps > 0, alpha, 1.0)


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
        own, edges, coarse = frame.stocks[stock], frame.edges[stock], frame.own_edges(stock, "growth_lengths")
        self.stock, self.step, self.count = stock, float(edges[1] - edges[0]), len(growth.parameters)
        self.function = frame.checked(
            Function(growth.function, growth.parameters, place=growth.place), functions.GROWTH
        )
        if growth.max_jump < 1:
            raise growth.error("maxlengthgroupgrowth must be 1 or more; raise it")
        if self.function == "weightjones" and own.predation is None:
            raise growth.error("weightjones follows consumption, so the stock must eat; set doeseat 1")
        jumps, lengths = np.arange(min(growth.max_jump, len(coarse) - 1) + 1), middles(edges)
        origins = np.arange(len(lengths))[:, None]
        targets = np.minimum(origins + jumps, len(lengths) - 1)
        self.keep(lengths=lengths, coarse=middles(coarse), jumps=1.0 * jumps, targets=targets)
        self.keep(interpolation=[np.interp(lengths, middles(coarse), row) for row in np.eye(len(coarse) - 1)])
        self.keep(log_choices=gammaln(len(jumps)) - gammaln(jumps + 1) - gammaln(jumps[::-1] + 1))
        if self.function != "lengthvbsimple":
            self.keep(gathering=regrouping(edges, coarse), temperature=frame.temperature[..., None])
            self.keep(reference=frame.reference_weight(own, middles(coarse)))
        self.maturity, self.matures, values = "", [False] * len(frame.times), [growth.beta, *growth.parameters]
        if (maturation := own.maturation) is not None:
            given = Function(maturation.function, maturation.coefficients, place=maturation.place)
            self.maturity, values = frame.checked(given, functions.MATURATION), [*values, *maturation.coefficients]
            self.matures = [self.maturity == "continuous" or step in maturation.steps for _, step in frame.times]
            youngest, shortest, *_ = receivers(frame, maturation.into, maturation)
            # Gadget's ogive is at the group reached, but at the one left for flows into the top group.
            seen = np.where(targets == len(lengths) - 1, origins, targets)
            allowed = seen + jumps * (self.maturity == "continuous") >= np.searchsorted(edges, shortest + 1e-9) - 1
            old_enough = frame.ages[stock] >= youngest
            if self.maturity == "fixedlength":
                if len(maturation.lengths) != len(maturation.steps):
                    raise maturation.error("fixedlength needs a length for each of its steps; give them")
                by_step = dict(zip(maturation.steps, maturation.lengths, strict=True))
                values.append([(year, step, by_step.get(step, 0.0)) for year, step in frame.times])
                allowed, old_enough = allowed | True, old_enough | True
            # Without an effect of age, one matrix serves all ages.
            by_age = self.maturity != "fixedlength" and maturation.coefficients[2] != 0
            self.keep(ogive_lengths=lengths[seen], allowed=1.0 * allowed, old_enough=1.0 * old_enough[:, None])
            self.keep(ages=1.0 * frame.ages[stock][: None if by_age else 1, None, None])
            self.sender = Sender(frame, maturation.into, frame.ages[stock], edges, maturation)
        self.schedule = frame.schedule(values, growth, by_length=True)

    def _matrix(self, flows: Tensor) -> Tensor:
        """[..., origin, destination]"""
        return flows.new_zeros(*flows.shape[:-1], len(self.lengths)).scatter_add(
            -1, self.targets.expand_as(flows), flows
        )

    def _maturing(self, coefficients: Sequence[Tensor]) -> Tensor:
        """R [member, epoch, age or 1, length, jump]"""
        if self.maturity == "fixedlength":
            return (self.ogive_lengths >= coefficients[0]).to(self.lengths)
        c0, c1, c2, c3 = coefficients
        ogive = torch.sigmoid(c0 * (self.ogive_lengths - c1) + c2 * (self.ages - c3)) * self.allowed
        if self.maturity != "continuous":
            return ogive
        return (ogive * (c0 * self.jumps * self.step + c2 * self.schedule.share.view(-1, 1, 1, 1))).clamp(0, 1)

    def _by_length(self, beta: Tensor, linf: Tensor, k: Tensor, a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
        """G and the weight gained, [member, epoch, length, jump]."""
        increments = (linf - self.coarse) * -torch.expm1(-k * self.schedule.share[:, None])
        weights = a * self.lengths**b
        flows = beta_binomial(increments @ self.interpolation / self.step, beta, self.jumps, self.log_choices)
        return flows, weights[..., self.targets] - weights[..., None]

    def _by_weight(self, run: Simulation, time: int, beta: Tensor, *parameters: Tensor) -> tuple[Tensor, Tensor]:
        """The same, [member, area, length, jump], from the mean weights that the step began with."""
        q, p, totals = parameters[:6], parameters[6:], run.before[time][self.stock].sum(3)
        numbers, biomass = (totals @ self.gathering).unbind(2)
        present = (numbers >= ZERO) & (biomass >= ZERO * numbers)
        weight = torch.where(present, ratio(biomass, numbers), 1.0)
        if self.function == "weightvb":
            level, rate = p[8], weight_vb(q, weight, self.temperature[time])
        else:
            level, most = run.feeding[self.stock]
            rate = weight_jones(q, weight, self.temperature[time], level * most)
        gain = rate * self.schedule.share[self.schedule.epochs[time]]
        gain = torch.where(present & (gain >= ZERO), gain, 0.0)
        surplus = 1 - (p[0] + level * (p[1] + p[2] * level)) * self.reference / weight
        increments = (
            torch.minimum((p[3] + p[4] * surplus).clamp(min=0), p[5]) * gain / (p[6] * p[7] * self.coarse ** (p[7] - 1))
        )
        flows = beta_binomial(increments @ self.interpolation / self.step, beta, self.jumps, self.log_choices)
        per_jump = ratio(totals[:, :, 1], totals[:, :, 0]) * p[7] * self.step / self.lengths
        return flows, (gain @ self.interpolation)[..., None] + (
            self.jumps - (flows @ self.jumps)[..., None]
        ) * per_jump[..., None]

    def _matrices(self, flows: Tensor, gained: Tensor, maturing: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
        """G; what turns numbers into the new numbers, the weight gained and the mature; and the last by age."""
        parts = [self._matrix(flows), self._matrix(flows * gained)]
        by_age = parts[0][:, :, None] if maturing is None else self._matrix(flows[:, :, None] * maturing)
        parts += [by_age[:, :, 0]] * (maturing is not None and by_age.shape[2] == 1)
        return parts[0], torch.cat(torch.broadcast_tensors(*parts), 3), by_age

    def start(self, run: Simulation) -> Step:
        schedule, (members, areas, _, ages, count) = self.schedule, run.fish[self.stock].shape
        values = schedule.columns(run.switches)
        own, coefficients = values[: self.count + 1], [each[..., None, None] for each in values[self.count + 1 :]]
        maturing = self._maturing(coefficients) if self.maturity else None
        send = self.sender.start(run) if self.maturity else None
        if self.function == "lengthvbsimple":
            # Rows of members and areas, so that a step is two plain products.
            found = self._matrices(*self._by_length(*own), maturing)
            rows = (x.expand(members, *x.shape[1:]).repeat_interleave(areas, 0) for x in found)
            fixed = list(zip(*map(schedule.by_step, rows), strict=True))
        else:
            parameters = list(zip(*(schedule.by_step(each[..., None]) for each in own), strict=True))
            shares = [None] * len(parameters) if maturing is None else schedule.by_step(maturing[:, :, None])

        def step(time: int) -> None:
            if self.function == "lengthvbsimple":
                moving, of_numbers, by_age = fixed[time]
            else:
                found = self._matrices(*self._by_weight(run, time, *parameters[time]), shares[time])
                moving, of_numbers, by_age = (each.flatten(0, 1) for each in found)
            numbers, biomass = run.fish[self.stock].reshape(-1, 2, ages, count).unbind(1)
            grown, gained, *mature = torch.bmm(numbers, of_numbers).split(count, 2)
            heavier = torch.baddbmm(gained, biomass, moving)
            present = torch.minimum(grown.detach(), heavier.detach()) >= ZERO
            fish = torch.where(present[:, None], torch.stack([grown, heavier], 1), 0.0)
            if send is not None and self.matures[time]:
                maturing = mature[0] if mature else (numbers[:, :, None] @ by_age)[:, :, 0]
                leavers = fish * (maturing * self.old_enough / (grown + _LEAST))[:, None]
                send(leavers.view(members, areas, 2, ages, count))
                fish = fish - leavers
            run.fish[self.stock] = fish.view(members, areas, 2, ages, count)

        return step
