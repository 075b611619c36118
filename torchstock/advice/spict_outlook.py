"""A SPiCT fit's future under a factor on F, with the uncertainty that SPiCT gives it.

No data lie in the future, so there the mode of the states follows the equations without noise, and their variance
is that of the fit's last state and parameters carried forward, plus that of the noise to come. This is exactly the
delta method of the Laplace approximation on a longer grid, but it needs no further search for a mode.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchstock.engine.batched import to_numpy
from torchstock.engine.laplace.curvature import STATES, Curvature
from torchstock.engine.laplace.marginal import Laplace
from torchstock.engine.laplace.uncertainty import covariance_of
from torchstock.models.biomass.continuous import drift
from torchstock.models.biomass.productivity import GROWTH_STATE, VaryingGrowth, reference_points
from torchstock.models.biomass.spict import SPiCT


class ManagementPeriod(NamedTuple):
    """Positions on the model's grid, past whose end they may lie."""

    start: int
    end: int
    evaluation: int


class ManagedFuture(NamedTuple):
    """Logs, each [member]. F is without season. The catch and the Fs after the start are per unit of the factor on F.

    Attributes:
        f_start, f_ratio_start, b_ratio_start: F, F/Fmsy and B/Bmsy as the period starts.
        b, b_ratio, f, f_ratio: at the evaluation time.
        b_change, f_change: from the step before the period to its end.
    """

    catch: Tensor
    f_start: Tensor
    f_ratio_start: Tensor
    b_ratio_start: Tensor
    b: Tensor
    b_ratio: Tensor
    f: Tensor
    f_ratio: Tensor
    b_change: Tensor
    f_change: Tensor


class Outlook:
    """From the `anchor`, the first grid point by which all the data are known.

    Attributes:
        known: [member, 2, state], the path at the point before the anchor and at it.
        covariance: [member, n, n], of θ and then the path at the anchor.
    """

    def __init__(self, model: SPiCT, curvature: Curvature, period: ManagementPeriod) -> None:
        self.model = model
        self.period = period
        self.anchor = model.first_free_point()
        self.values = model.theta.values.detach()
        self.known = model.grid.path(model.member_states())[:, self.anchor - 1 : self.anchor + 1]
        self.covariance = _covariance_at(model, curvature, self.anchor)
        steps = max(period.end, period.evaluation) - self.anchor
        self._calm = self.known.new_zeros(len(model), steps, self.known.shape[2])
        self._first_phase = int(to_numpy(model.grid.phases[self.anchor]))

    def expected(self, factor: Tensor) -> ManagedFuture:
        """At the mode, if F is multiplied by `factor` [member] as the period starts."""
        return self._future(self.values, self.known[:, 1], self._calm, factor)

    def sds(self, factor: Tensor, names: Sequence[str]) -> dict[str, Tensor]:
        """Of these logs. The factor counts as a constant."""
        sources = [each.clone().requires_grad_() for each in (self.values, self.known[:, 1], self._calm)]
        found = {}
        with torch.enable_grad():
            future = self._future(sources[0], sources[1], sources[2], factor)
            for name in names:
                total = getattr(future, name).sum()
                *of_fit, of_noise = torch.autograd.grad(total, sources, retain_graph=True, materialize_grads=True)
                slopes = torch.cat(of_fit, 1)
                from_fit = torch.einsum("bi,bij,bj->b", slopes, self.covariance, slopes)
                found[name] = (from_fit + of_noise.square().sum((1, 2))).sqrt()
        return found

    def _future(self, values: Tensor, first: Tensor, noise: Tensor, factor: Tensor) -> ManagedFuture:
        """`first` [member, state] is the path at the anchor, and `noise` [member, step, state] is standard normal."""
        model = self.model
        theta = model.theta.unpack(values)
        step = model.euler_step
        start, end, evaluation = (position - self.anchor for position in self.period)
        phases = (self._first_phase + torch.arange(-1, noise.shape[1] + 1, device=noise.device)) % model.grid.steps
        seasons = model.seasons.log_relative(theta)[:, phases]
        season_before = seasons[:, 0]
        seasons = seasons[:, 1:]

        # F and growth do not depend on the biomass, so their whole paths come first.
        walk = (noise[:, :, 1] * theta["logsdf"].exp()[:, None] * math.sqrt(step)).cumsum(1)
        log_f = (first[:, 1] - seasons[:, 0])[:, None] + torch.nn.functional.pad(walk, (1, 0))
        curve = model.curve(theta)
        log_r = curve.log_r[:, None].expand_as(log_f)
        if isinstance(model.growth, VaryingGrowth):
            log_r = log_r + model.growth.deviations(theta, first[:, GROWTH_STATE], noise[:, :, GROWTH_STATE])

        variance = torch.exp(2 * theta["logsdb"])
        shocks = noise[:, :, 0] * theta["logsdb"].exp()[:, None] * math.sqrt(step)
        unmanaged = torch.exp(log_f + seasons)
        path = [first[:, 0]]
        for point in range(noise.shape[1]):
            f = unmanaged[:, point] * factor if point >= start else unmanaged[:, point]
            change = drift(path[-1], f, curve._replace(log_r=log_r[:, point]), variance)
            path.append(path[-1] + step * change + shocks[:, point])
        log_b = torch.stack(path, 1)

        def log_fmsy(point: int) -> Tensor:
            return reference_points(curve._replace(log_r=log_r[:, point]), model.reference_variance(theta))["log_fmsy"]

        log_bmsy = reference_points(curve, model.reference_variance(theta))["log_bmsy"]
        log_b_before = log_b[:, start - 1] if start else self.known[:, 0, 0]
        log_f_before = log_f[:, start - 1] if start else self.known[:, 0, 1] - season_before
        return ManagedFuture(
            catch=(log_b + log_f + seasons)[:, start:end].logsumexp(1) + math.log(step),
            f_start=log_f[:, start],
            f_ratio_start=log_f[:, start] - log_fmsy(start),
            b_ratio_start=log_b[:, start] - log_bmsy,
            b=log_b[:, evaluation],
            b_ratio=log_b[:, evaluation] - log_bmsy,
            f=log_f[:, evaluation],
            f_ratio=log_f[:, evaluation] - log_fmsy(evaluation),
            b_change=log_b[:, end] - log_b_before,
            f_change=log_f[:, end] - log_f_before,
        )


def _covariance_at(model: SPiCT, curvature: Curvature, point: int) -> Tensor:
    """Of θ and the path at a point, which follows from the states there and at the point before."""
    members, count = model.theta.values.shape
    width = model.states.shape[2]
    chosen: list[tuple[str | None, int]] = [(None, element) for element in range(count)]
    chosen += [(STATES, place) for place in range((point - 1) * width, (point + 1) * width)]
    of_states = covariance_of(Laplace(), model, curvature, chosen)

    states = model.member_states().clone().requires_grad_()
    slopes = states.new_zeros(members, count + width, len(chosen))
    slopes[:, :count, :count] = torch.eye(count, dtype=states.dtype, device=states.device)
    with torch.enable_grad():
        path = model.grid.path(states)[:, point]
        for state in range(width):
            (row,) = torch.autograd.grad(path[:, state].sum(), states, retain_graph=True)
            slopes[:, count + state, count:] = row[:, point - 1 : point + 1].flatten(1).detach()
    return slopes @ of_states @ slopes.mT
