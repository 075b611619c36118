"""Growth in length and weight of the fish that survive a step, during which they mature."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import scipy
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchstock.errors import warn
from torchstock.gadget.files import functions
from torchstock.gadget.files.definition import Function, Growth, Maturation, Value
from torchstock.gadget.model.flows import Flow, flow_for
from torchstock.gadget.model.frame import Frame, middles
from torchstock.gadget.model.growth_by_weight import GrowthByWeight, MeanGrowth
from torchstock.gadget.model.simulation import NUMBERS, Piece, Process, Sender, Simulation, Step, receivers
from torchstock.gadget.model.values import ZERO, Values


class BetaBinomial(Piece):
    """G(x) = (n choose x) (α)_x (β)_{n−x} / (α + β)_n in rising factorials, for the `jumps` x from 0 to n."""

    jumps: Tensor
    rises: Tensor
    log_choices: Tensor

    def __init__(self, jumps: np.ndarray) -> None:
        super().__init__()
        log_factorials = scipy.special.gammaln(jumps + 1)
        log_choices = log_factorials[-1] - log_factorials - log_factorials[::-1]
        self.keep(jumps=jumps.astype(float), rises=jumps[:-1].astype(float), log_choices=log_choices)

    def given(self, beta: Tensor) -> Callable[[Tensor], Tensor]:
        """The function from the mean jump [..., length] to G [..., length, jump]. Many steps may share it."""
        most = len(self.rises)
        beta = beta[..., None]
        betas = beta + self.rises
        log_constant = self.log_choices + pad(betas.log().cumsum(-1), (1, 0)).flip(-1)
        later_rises = self.rises[1:]
        moves = self.jumps > 0

        def shares(mean: Tensor) -> Tensor:
            # As in Gadget, the mean stays just under the longest jump, at which α would be infinite.
            mean = torch.where(mean >= most, most - 0.1, torch.threshold(mean, ZERO, 0.0))[..., None]
            alpha = beta * mean / (most - mean)
            # The first factor of (α)_x stays out of the logs, so that α = 0 is exact.
            log_alphas = pad((alpha + later_rises).log().cumsum(-1), (2, 0))
            log_total = (alpha + betas).log().sum(-1, keepdim=True)
            return torch.exp(log_constant + log_alphas - log_total) * torch.where(moves, alpha, 1.0)

        return shares


def length_vb(p: Sequence[Tensor], length: Tensor, share: Tensor) -> Tensor:
    """ΔL in the `share` Δt of a year, from L∞ and k."""
    return (p[0] - length) * -torch.expm1(-p[1] * share)


def length_power(q: Sequence[Tensor], length: Tensor, share: Tensor) -> Tensor:
    """ΔL in the `share` Δt of a year, as Gadget computes it. Its guide prints exp(q₁ Δt) in place of q₁ Δt."""
    return q[1] * share * length ** q[0]


class Growing(Process):
    """Flows are [..., length, jump]. The `schedule` holds β, the growth parameters and the maturity coefficients."""

    lengths: Tensor
    coarse: Tensor
    interpolation: Tensor
    jumps: Tensor
    epochs: Tensor
    targets: Tensor
    band_places: Tensor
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
        self.keep(band_places=((targets - origins) * len(lengths) + targets).ravel())
        # Growth is computed on the coarse grid, and carried to the stock's own by straight lines.
        self.keep(interpolation=[np.interp(lengths, middles(coarse), row) for row in np.eye(len(coarse) - 1)])
        self.spread = BetaBinomial(jumps)
        if (self.function in functions.GROWTH_WITH_TABLE) != (growth.weights is not None):
            raise growth.error(f"{' and '.join(functions.GROWTH_WITH_TABLE)}, and no other, have a table of weights")
        self.weights = None if growth.weights is None else _weight_table(frame, stock, growth, growth.weights)
        is_by_weight = self.function in functions.GROWTH_BY_WEIGHT
        self.by_weight = GrowthByWeight(frame, stock, self.function) if is_by_weight else None
        self.maturity = ""
        self.matures = [False] * len(frame.times)
        values = [growth.beta, *growth.parameters]
        if own.maturation is not None:
            values += self._add_maturation(frame, own.maturation, jumps, targets)
        self.schedule = frame.schedule(values, growth, by_length=True)
        self.keep(epochs=self.schedule.epochs)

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
        self.keep(ogive_lengths=middles(edges)[seen], allowed=allowed, old_enough=old_enough)
        # Without an effect of age, one matrix serves all ages.
        ogive_ages = ages if by_age else ages[:1]
        self.keep(ages=ogive_ages[:, None, None].astype(float))
        self.sender = Sender(frame, maturation.into, ages, edges, maturation)
        return values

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

    def _in_groups(self, increments: Tensor) -> Tensor:
        """The mean jump [..., length], from the mean growth in cm on the coarse grid."""
        return increments @ self.interpolation / self.step

    def _by_length(self, beta: Tensor, *p: Tensor) -> Tensor:
        """G [member, epoch, length, jump]"""
        curve = length_power if self.function == "lengthpower" else length_vb
        increments = curve(p, self.coarse, self.schedule.share[:, None])
        return self.spread.given(beta)(self._in_groups(increments))

    def _by_weight(self, mean: MeanGrowth, spread: Callable[[Tensor], Tensor]) -> tuple[Tensor, Tensor]:
        """G and the weight gained, [member, area, length, jump]."""
        flows = spread(self._in_groups(mean.length))
        # Fish that jump further than the mean gain more than the mean, and the others less.
        mean_jump = (flows * self.jumps).sum(3)
        without_jump = mean.weight @ self.interpolation - mean_jump * mean.per_jump
        return flows, torch.addcmul(without_jump[..., None], mean.per_jump[..., None], self.jumps)

    def _bands(self, flows: Tensor, gained: Tensor, maturing: Tensor | None) -> Tensor:
        """[member, :, kind, jump, length reached] as in `flows.py`, from G and the gain [member, :, length, jump]."""
        by_origin = torch.stack(torch.broadcast_tensors(flows, flows * gained), 2)
        if maturing is not None:
            kinds = [by_origin, flows[:, :, None] * maturing]
            leading = np.broadcast_shapes(*(each.shape[:2] for each in kinds))
            by_origin = torch.cat([each.expand(*leading, -1, -1, -1) for each in kinds], 2)
        by_origin = by_origin.flatten(3)
        bands = torch.zeros_like(by_origin).scatter_add(3, self.band_places.expand_as(by_origin), by_origin)
        return bands.unflatten(3, (len(self.jumps), len(self.lengths)))

    def _movements(self, run: Simulation, flow: Flow) -> Callable[[int], Any]:
        """The function that gives a step's bands, as the `flow` takes them."""
        schedule = self.schedule
        members, areas = run.fish[self.stock].shape[:2]
        values = schedule.columns(run.switches)
        of_growth = values[: self.count + 1]
        of_maturity = [each[..., None, None] for each in values[self.count + 1 :]]
        maturing = self._maturing(of_maturity) if self.maturity else None

        def prepared(bands: Tensor) -> Any:
            return flow.prepared(bands.expand(members, areas, -1, -1, -1))

        if self.function == "lengthvbsimple":
            # This growth does not depend on the fish, so each epoch's bands are made once.
            a, b = of_growth[3:]
            weights = a * self.lengths**b
            bands = self._bands(self._by_length(*of_growth), weights[..., self.targets] - weights[..., None], maturing)
            by_epoch = [prepared(each) for each in bands.split(1, 1)]
            return lambda time: by_epoch[schedule.epochs[time]]

        shares = [None] * len(schedule.epochs) if maturing is None else schedule.by_step(maturing[:, :, None])
        if self.by_weight is not None:
            beta, *parameters = (each[..., None] for each in of_growth)
            mean_at = self.by_weight.start(run, [each[:, self.epochs] for each in parameters])
            spreads = [self.spread.given(each) for each in beta.unbind(1)]

            def by_weight(time: int) -> Any:
                flows, gained = self._by_weight(mean_at(time), spreads[schedule.epochs[time]])
                return flow.prepared(self._bands(flows, gained, shares[time]))

            return by_weight

        assert self.weights is not None
        by_step = schedule.by_step(self._by_length(*of_growth)[:, :, None])
        table = (self.weights(run.switches) @ self.interpolation).unbind(1)
        return lambda time: prepared(self._bands(by_step[time], table[time][..., self.targets], shares[time]))

    def start(self, run: Simulation) -> Step:
        kinds = 2 + len(self.ages) if self.maturity else 2
        flow = flow_for(run.fish[self.stock], kinds, len(self.jumps))
        bands_at = self._movements(run, flow)
        send = self.sender.start(run) if self.maturity else None
        old_enough = [self.old_enough if matures else None for matures in self.matures]

        def step(time: int) -> None:
            fish = run.fish[self.stock]
            if self.weights is not None:
                # Fish that get the table's weight as their gain bring none with them.
                numbers = fish[:, :, NUMBERS]
                fish = torch.stack([numbers, torch.zeros_like(numbers)], 2)
            uneaten = run.uneaten[self.stock]
            stayers, *leavers = flow(fish, uneaten, run.surviving[self.stock], bands_at(time), old_enough[time])
            run.fish[self.stock] = stayers
            if send is not None and leavers:
                send(leavers[0])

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
    if any("#" in str(length) for length in maturation.lengths):
        warn("a switch in maturitylengths acts only in jumps, so its gradient is 0; hold it, or search with annealing")
    by_step = dict(zip(maturation.steps, maturation.lengths, strict=True))
    return [(year, step, by_step.get(step, 0.0)) for year, step in frame.times]
