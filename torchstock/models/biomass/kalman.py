"""The continuous-time Schaefer model as Paper VI fits it, by the extended Kalman filter."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torchstock.checks import check_number, check_positive
from torchstock.data.catches import CATCH, Catches
from torchstock.engine.autodiff.densities import Density
from torchstock.engine.autodiff.terms import Expression, Term
from torchstock.engine.batched import tensor_of
from torchstock.engine.capabilities import HasSmoother
from torchstock.engine.kalman import Diffusion, Filtered, Sighting, extended_kalman, runge_kutta
from torchstock.engine.parameters import Parameter
from torchstock.fitting.model import Observed
from torchstock.models.biomass.base import BIOMASS_SERIES, CONTRAST, observation_list, plain_data
from torchstock.models.biomass.continuous import Continuous, catchabilities, noise_parameters
from torchstock.models.biomass.curves import ProductionCurve
from torchstock.models.biomass.solved_schaefer import SolvedSchaefer
from torchstock.models.biomass.starts import rough_history

_FIRST_SPREAD = 0.5  # years for which the first covariance has grown from zero
_FINE_STEP = 1 / 32  # of that growth, where nothing else takes steps


def _drift(log_b: Tensor, log_f: Tensor, r: Tensor, log_k: Tensor, variance: Tensor) -> Tensor:
    """Equation 6."""
    return r * (1 - torch.exp(log_b - log_k)) - log_f.exp() - variance / 2


def _mid_catch(log_b: Tensor, log_f: Tensor, log_duration: Tensor) -> Tensor:
    """Equation 7: the rate of catching in the middle of the period, times its length."""
    return log_b + log_f + log_duration


class KalmanSchaefer(Continuous, HasSmoother, family="kalman-schaefer"):
    """The states are log B and log F at each new year, index value and middle of a catch period.

    Args:
        alpha, beta: sdi / sdb and sdc / sdf, or None to estimate them. The paper's α = 4 is on variances, so 2 here.
        steps: of the integration in a year, at least. They fail where r is near their number or above it. None takes
            the equations' exact solution, which does not.
    """

    yearly_quantities = BIOMASS_SERIES
    euler_step = 1 / 16
    points: Tensor
    year_points: Tensor
    log_durations: Tensor

    def __init__(
        self, data: Catches, *, alpha: float | None = 2.0, beta: float | None = 1.0, steps: int | None = 4
    ) -> None:
        data = plain_data(data, "KalmanSchaefer")
        # A TOML file says false for None.
        self.is_solved = steps is None or steps is False
        if not self.is_solved:
            check_number("steps", steps, 1, 1000, whole=True)
        self.alpha = alpha or None
        self.beta = beta or None
        self.step = 1 / steps if steps else _FINE_STEP
        check_positive(alpha=self.alpha, beta=self.beta)
        table = observation_list(data, with_catches=True)
        years = range(data.start, math.ceil(data.end - 1e-3) + 1)
        is_catch = (table["kind"] == "catch").to_numpy()
        durations = data.lengths(CATCH)
        when = table["year"].to_numpy(copy=True)
        when[is_catch] += durations / 2
        times = np.unique(np.round([*years, *when], 9))
        log_r, log_k, log_b, log_f = rough_history(data, times, 2)
        parameters = {
            "logr": Parameter(log_r, meanings=["log intrinsic growth rate"], advice=CONTRAST),
            "logK": Parameter(log_k, meanings=["log carrying capacity"], advice=CONTRAST),
            "logq": catchabilities(data, times, log_b),
            **noise_parameters(data, self.alpha, self.beta),
            "logB0": Parameter(log_b[0], meanings=["log first biomass"], advice=CONTRAST),
            "logF0": Parameter(log_f[0], meanings=["log first F"], advice=CONTRAST),
        }
        options = {"alpha": self.alpha, "beta": self.beta, "steps": steps or None}
        super().__init__(data, table, options, parameters, np.stack([log_b, log_f], 1), years, {})
        self.times = times.tolist()
        self._is_catch = is_catch.tolist()
        self._points = np.searchsorted(times, np.round(when, 9)).tolist()
        self._periods = np.rint((np.c_[data.catch.index, data.catch_ends] - data.start) / self.euler_step).astype(int)
        self._register_catches(table)
        self.register_buffer("points", tensor_of(self._points))
        self.register_buffer("year_points", tensor_of(np.searchsorted(times, years)))
        self.register_buffer("log_durations", tensor_of(np.log(durations))[None])

    def curve(self, theta: dict[str, Tensor]) -> ProductionCurve:
        return ProductionCurve(theta["logr"], theta["logK"], torch.ones_like(theta["logr"]))

    def observations(self, theta: dict[str, Tensor]) -> Sequence[Observed]:
        at_catches = self.latent[self.points[self.catch_cells]]
        log_catch = Term(_mid_catch, at_catches[:, 0], at_catches[:, 1], self.log_durations)
        log_biomass = self.latent[self.points[self.index_cells], 0]
        log_index = Term(torch.add, log_biomass, theta["logq"][:, self.index_numbers])
        return [
            Observed(self.catch_cells, log_catch, self.log_sd_catch(theta)),
            Observed(self.index_cells, log_index, self.log_sd_index(theta)[:, self.index_numbers]),
        ]

    def _sightings(self, theta: dict[str, Tensor], members: int) -> list[list[Sighting]]:
        """At each time. Less its offset, an index measures log B, and a catch log B + log F."""
        offset = self.observed.new_zeros(members, len(self._points))
        offset[:, self.catch_cells] = self.log_durations
        offset[:, self.index_cells] = theta["logq"][:, self.index_numbers]
        log_sd = torch.zeros_like(offset)
        log_sd[:, self.catch_cells] = self.log_sd_catch(theta)[:, None]
        log_sd[:, self.index_cells] = self.log_sd_index(theta)[:, self.index_numbers]
        values = (self.observed - offset).unbind(1)
        variances = torch.exp(2 * log_sd).unbind(1)
        of_index, of_catch = offset.new_tensor([[1, 0], [1, 1]])
        sightings: list[list[Sighting]] = [[] for _ in self.times]
        for point, is_catch, value, variance in zip(self._points, self._is_catch, values, variances, strict=True):
            sightings[point].append(Sighting(value, of_catch if is_catch else of_index, variance))
        return sightings

    def _filtered(self, theta: dict[str, Tensor], for_smoothing: bool = False) -> Filtered:
        members = max(len(theta["logr"]), len(self.observed))
        variance = torch.exp(2 * torch.stack([theta["logsdb"], theta["logsdf"]], 1))
        kind = SolvedSchaefer if self.is_solved else Diffusion
        system = kind([_drift, lambda *_: 0.0], [theta["logr"].exp(), theta["logK"], variance[:, 0]], variance)
        mean = torch.stack([theta["logB0"], theta["logF0"]], 1).expand(members, 2)
        _, jacobian = system.linearised(mean)
        certain = mean.new_zeros(members, 2, 2)
        (covariance,) = runge_kutta(lambda now: [system.spread(jacobian, now)], [certain], _FIRST_SPREAD, self.step)
        sightings = self._sightings(theta, members)
        return extended_kalman(system, mean, covariance, self.times, sightings, self.step, for_smoothing)

    def terms(self, theta: dict[str, Tensor]) -> Sequence[Density]:
        return [self._filtered(theta).nll]

    def smoothed(self, theta: dict[str, Tensor]) -> tuple[Tensor, Tensor]:
        return self._filtered(theta, for_smoothing=True).smoothed()

    def derived(self, theta: dict[str, Tensor]) -> Mapping[str, Expression]:
        """Ratios are to the stochastic reference points."""
        log_b = self.latent[self.year_points, 0]
        log_f = self.latent[self.year_points, 1]
        curve = self.curve(theta)
        points = curve.stochastic_points(torch.exp(2 * theta["logsdb"]))
        return {
            "log_biomass": log_b,
            "log_f": log_f,
            "log_b_over_bmsy": Term(torch.sub, log_b, points["log_bmsy"]),
            "log_f_over_fmsy": Term(torch.sub, log_f, points["log_fmsy"]),
            **points,
            **{f"{name}_deterministic": value for name, value in curve.deterministic_points().items()},
            "log_r": curve.log_r,
            "log_k": curve.log_k,
        }

    def state_noise_shape(self) -> tuple[int, ...]:
        return math.ceil((self.times[-1] - self.times[0]) / self.euler_step) + 1, 2

    def simulated(self, state_noise: Tensor | None, observation_noise: Tensor) -> Self:
        """New states come from Euler steps, and their catches are sums, which the filter only approximates."""
        if state_noise is None:
            return super().simulated(None, observation_noise)
        theta = self.theta.unpack(self.theta.values.detach())
        path = torch.stack(self.euler_path(theta, (theta["logB0"], theta["logF0"]), state_noise), 2)
        nearest = [round((time - self.times[0]) / self.euler_step) for time in self.times]
        model = self.replace({"states": path[:, nearest]}).simulated(None, observation_noise)
        # Those catches were drawn about the rate in the middle of each period, and now move to its mean rate.
        # The mean is taken in logs, since the catch of a stock that has collapsed may be too small for a float.
        log_rates = path.sum(2)
        by_period = [log_rates[:, begin : max(end, begin + 1)] for begin, end in self._periods.tolist()]
        log_means = [own.logsumexp(1) - math.log(own.shape[1]) for own in by_period]
        log_mid_rates = model.states[:, self.points[self.catch_cells]].sum(2)
        model.observed[:, self.catch_cells] += torch.stack(log_means, 1) - log_mid_rates
        return model

    def state_names(self) -> list[str]:
        return ["logB", "logF"]

    def extra_numbers(self) -> int:
        steps = 0 if self.is_solved else len(self.years) / self.step
        return round(400 * (len(self.times) + steps))
